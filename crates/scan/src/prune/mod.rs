//! Decides from statistics which parts, row groups or pages ("containers") cannot hold a wanted row.
//!
//! For each condition, the pruner finds the containers in which it may be true and those in which it may be false. An
//! unsupported condition may be both, so pruning never drops a row that passes.

mod extremes;
mod leaf;
mod monotonic;
#[cfg(test)]
mod tests;
mod threshold;

use std::collections::BTreeSet;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::BooleanBuffer;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::utils::split_binary;
use datafusion::logical_expr::{Case, Expr, Operator};
pub use extremes::extremes;
use hothouse_core::NamedType;
pub(crate) use leaf::Leaf;
pub use threshold::{ColumnCondition, Threshold};

/// Conditions nested deeper are not looked into.
const MAX_DEPTH: usize = 16;

/// What is known of one column in each container.
#[derive(Clone, Debug)]
pub struct Bounds {
    /// In the column's Arrow form, and NULL where unknown. A NaN may lie outside them.
    pub min: ArrayRef,
    pub max: ArrayRef,
    pub may_have_nulls: BooleanBuffer,
    /// Unset where every row is NULL.
    pub may_have_values: BooleanBuffer,
}

impl Bounds {
    pub fn without_nulls(min: ArrayRef, max: ArrayRef) -> Self {
        let count = min.len();
        Self {
            min,
            max,
            may_have_nulls: BooleanBuffer::new_unset(count),
            may_have_values: BooleanBuffer::new_set(count),
        }
    }

    /// For containers whose rows all have one value.
    pub fn exactly(values: ArrayRef) -> Self {
        let may_have_values = valid(&values);
        Self { min: values.clone(), max: values, may_have_nulls: !&may_have_values, may_have_values }
    }
}

fn valid(array: &dyn Array) -> BooleanBuffer {
    array.logical_nulls().map_or_else(|| BooleanBuffer::new_set(array.len()), |nulls| nulls.into_inner())
}

#[derive(Debug)]
pub struct Pruner {
    condition: Condition<Box<Leaf>>,
    columns: BTreeSet<usize>,
}

#[derive(Debug)]
pub(crate) enum Condition<L> {
    All(Vec<Self>),
    Any(Vec<Self>),
    Not(Box<Self>),
    /// `CASE`: the conditions with their outcomes, and the outcome if none holds.
    Choice(Vec<[Self; 2]>, Box<Self>),
    Leaf(L),
    Unknown,
}

/// A condition's possible outcomes, one bit for each container. NULL is neither true nor false.
pub(crate) struct Truth {
    pub may_be_true: BooleanBuffer,
    pub may_be_false: BooleanBuffer,
}

impl Pruner {
    /// `filters` are conjuncts over the names of `columns`.
    pub fn new(columns: &[NamedType], filters: &[Expr]) -> Self {
        let mut used = BTreeSet::new();
        let mut leaf =
            |expr: &Expr| Leaf::new(expr, columns).inspect(|leaf| used.extend([leaf.column])).map(Box::new);
        Self { condition: Condition::all(filters, &mut leaf), columns: used }
    }

    /// The positions of the columns whose bounds can help.
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.columns.iter().copied()
    }

    /// Which of `count` containers must be read. Calls `bounds` once for each of [`Self::columns`].
    pub fn keep(&self, count: usize, bounds: &dyn Fn(usize) -> Option<Bounds>) -> BooleanBuffer {
        let known: Vec<_> = self.columns().filter_map(|column| Some((column, bounds(column)?))).collect();
        let of_leaf = |leaf: &Leaf| match known.iter().find(|(column, _)| *column == leaf.column) {
            Some((_, bounds)) => leaf.truth(bounds),
            None => Truth::unknown(count),
        };
        self.condition.truth(count, &|leaf| of_leaf(leaf)).may_be_true
    }
}

impl<L> Condition<L> {
    /// `leaf` is asked about each condition that is not made of others.
    pub fn all(filters: &[Expr], leaf: &mut dyn FnMut(&Expr) -> Option<L>) -> Self {
        Self::All(filters.iter().map(|filter| Self::new(filter, leaf, 0)).collect())
    }

    fn new(expr: &Expr, leaf: &mut dyn FnMut(&Expr) -> Option<L>, depth: usize) -> Self {
        let mut inner = |expr| Self::new(expr, leaf, depth + 1);
        match expr {
            _ if depth > MAX_DEPTH => Self::Unknown,
            Expr::BinaryExpr(binary) if binary.op == Operator::And => {
                Self::All(split_binary(expr, Operator::And).into_iter().map(inner).collect())
            }
            Expr::BinaryExpr(binary) if binary.op == Operator::Or => {
                Self::Any(split_binary(expr, Operator::Or).into_iter().map(inner).collect())
            }
            Expr::Not(negated) => Self::Not(Box::new(inner(negated))),
            Expr::Alias(alias) => inner(&alias.expr),
            Expr::Literal(ScalarValue::Boolean(Some(true)), _) => Self::All(Vec::new()),
            Expr::Literal(ScalarValue::Boolean(Some(false)), _) => Self::Any(Vec::new()),
            // AND and OR become this CASE when they must short-circuit around a function that can fail.
            Expr::Cast(cast)
                if let Expr::Case(Case { expr: None, when_then_expr, else_expr: Some(otherwise) }) =
                    &*cast.expr
                    && when_then_expr
                        .iter()
                        .all(|(_, then)| matches!(**then, Expr::Literal(ScalarValue::Boolean(_), _))) =>
            {
                let branches = when_then_expr.iter().map(|(when, then)| [inner(when), inner(then)]).collect();
                Self::Choice(branches, Box::new(inner(otherwise)))
            }
            _ => leaf(expr).map_or(Self::Unknown, Self::Leaf),
        }
    }

    pub fn truth(&self, count: usize, of_leaf: &dyn Fn(&L) -> Truth) -> Truth {
        let of = |part: &Self| part.truth(count, of_leaf);
        let always = || Truth {
            may_be_true: BooleanBuffer::new_set(count),
            may_be_false: BooleanBuffer::new_unset(count),
        };
        match self {
            Self::All(parts) => parts.iter().map(of).fold(always(), Truth::and),
            Self::Any(parts) => {
                parts.iter().map(|part| of(part).negated()).fold(always(), Truth::and).negated()
            }
            Self::Not(negated) => of(negated).negated(),
            Self::Choice(branches, otherwise) => branches.iter().fold(of(otherwise), |rest, [when, then]| {
                let (is_taken, then) = (of(when).may_be_true, of(then));
                Truth {
                    may_be_true: &rest.may_be_true | &(&is_taken & &then.may_be_true),
                    may_be_false: &rest.may_be_false | &(&is_taken & &then.may_be_false),
                }
            }),
            Self::Leaf(leaf) => of_leaf(leaf),
            Self::Unknown => Truth::unknown(count),
        }
    }
}

impl Truth {
    pub fn unknown(count: usize) -> Self {
        Self { may_be_true: BooleanBuffer::new_set(count), may_be_false: BooleanBuffer::new_set(count) }
    }

    /// Takes two judgements of one condition.
    pub fn refined(self, other: Self) -> Self {
        Self {
            may_be_true: &self.may_be_true & &other.may_be_true,
            may_be_false: &self.may_be_false & &other.may_be_false,
        }
    }

    fn negated(self) -> Self {
        Self { may_be_true: self.may_be_false, may_be_false: self.may_be_true }
    }

    fn and(self, other: Self) -> Self {
        Self {
            may_be_true: &self.may_be_true & &other.may_be_true,
            may_be_false: &self.may_be_false | &other.may_be_false,
        }
    }

    /// Takes `self` where `chosen` is set, and `other` elsewhere.
    fn or_else(self, chosen: &BooleanBuffer, other: Self) -> Self {
        let pick = |ours: BooleanBuffer, theirs: BooleanBuffer| &(&ours & chosen) | &(&theirs & &!chosen);
        Self {
            may_be_true: pick(self.may_be_true, other.may_be_true),
            may_be_false: pick(self.may_be_false, other.may_be_false),
        }
    }
}
