//! Splits ON and USING into pairs of equality keys and a residual filter.

use datafusion::logical_expr::Expr as PlanExpr;
use hothouse_core::{DataType, MAX_DECIMAL_PRECISION, Result, bail, common_type};
use hothouse_functions::{self as functions, TypedExpr};
use hothouse_sql::{Expr, JoinConstraint};

use super::rows::Rows;
use super::scope::{Place, Scope};

#[derive(Default)]
pub(super) struct JoinKeys {
    /// Left and right, converted to one type.
    pub pairs: Vec<(TypedExpr, TypedExpr)>,
    pub nulls_match: bool,
    pub filter: Vec<PlanExpr>,
    /// The inequality of an ASOF join, whose operands are the last pair.
    pub asof: Option<Inequality>,
    /// With USING: each key's name, and its positions among the scope's columns.
    pub merged: Vec<(String, Option<usize>, usize)>,
}

#[derive(Clone, Copy)]
pub(super) struct Inequality {
    pub right_is_greater: bool,
    pub allows_equal: bool,
}

impl Scope<'_> {
    /// The right table must be the last one added to the scope.
    pub(super) fn join_keys(
        &mut self,
        constraint: &JoinConstraint,
        sides: [&Rows; 2],
        is_asof: bool,
    ) -> Result<JoinKeys> {
        let mut keys = self.at(Place::Input("JOIN"), |scope| match constraint {
            JoinConstraint::None => Ok(JoinKeys::default()),
            JoinConstraint::On(condition) => scope.keys_of_on(condition, sides, is_asof),
            JoinConstraint::Using(names) => scope.keys_of_using(names),
            JoinConstraint::Natural => scope.keys_of_using(&scope.shared_names()),
        })?;
        if is_asof && !keys.merged.is_empty() {
            keys.asof = Some(Inequality { right_is_greater: false, allows_equal: true });
        }
        Ok(keys)
    }

    fn keys_of_on(&mut self, condition: &Expr, sides: [&Rows; 2], is_asof: bool) -> Result<JoinKeys> {
        let conditions = conjuncts(condition);
        let is_plain_equality = |condition: &&Expr| condition.arguments_of("equals").is_some();
        let mut keys = JoinKeys {
            nulls_match: !conditions.iter().any(is_plain_equality) && !is_asof,
            ..JoinKeys::default()
        };
        let equality = if keys.nulls_match { "isNotDistinctFrom" } else { "equals" };
        let mut compared = None;
        for condition in conditions {
            let name = condition.as_function().map_or("", |function| &function.name);
            let is_inequality =
                is_asof && matches!(name, "less" | "lessOrEquals" | "greater" | "greaterOrEquals");
            let operands = condition.arguments_of(name).filter(|_| name == equality || is_inequality);
            match operands.map(|operands| self.pair(operands, sides)).transpose()?.flatten() {
                Some((pair, _)) if !is_inequality => keys.pairs.push(pair),
                Some((pair, is_swapped)) if compared.is_none() => {
                    let right_is_greater = name.starts_with("less") != is_swapped;
                    keys.asof =
                        Some(Inequality { right_is_greater, allows_equal: name.ends_with("OrEquals") });
                    compared = Some(pair);
                }
                _ => {
                    let bound = self.bind(condition)?;
                    let is_known = |name: &str| sides.iter().any(|side| side.has(name));
                    let is_covered = bound.expr.column_refs().iter().all(|column| is_known(&column.name));
                    keys.filter.push(functions::condition(if is_covered {
                        bound
                    } else {
                        self.inline_deferred(bound)?
                    })?);
                }
            }
        }
        keys.pairs.extend(compared);
        Ok(keys)
    }

    /// Orders the operands as (left, right), if each uses only one side. The flag says whether they were swapped.
    fn pair(
        &mut self,
        operands: &[Expr],
        [left, right]: [&Rows; 2],
    ) -> Result<Option<((TypedExpr, TypedExpr), bool)>> {
        let Ok([first, second]) = <[_; 2]>::try_from(self.bind_all(operands)?) else { return Ok(None) };
        let belongs =
            |value: &TypedExpr, side: &Rows| value.expr.any_column_refs() && side.covers(&value.expr);
        let are_numbers = first.data_type.base().is_number() && second.data_type.base().is_number();
        let (pair, is_swapped) = match () {
            () if belongs(&first, left) && belongs(&second, right) => (self.unify(first, second), false),
            () if belongs(&second, left) && belongs(&first, right) => (self.unify(second, first), true),
            () => return Ok(None),
        };
        // Numbers with no common type can still be compared, one pair of rows at a time.
        if are_numbers { Ok(pair.ok().map(|pair| (pair, is_swapped))) } else { Ok(Some((pair?, is_swapped))) }
    }

    fn unify(&self, left: TypedExpr, right: TypedExpr) -> Result<(TypedExpr, TypedExpr)> {
        let bases = [left.data_type.base().clone(), right.data_type.base().clone()];
        if let Some(open) =
            bases.iter().find(|base| base.holds(|own| matches!(own, DataType::Dynamic { .. })))
        {
            bail!(
                IllegalTypeOfArgument,
                "A key of a join cannot be {open}: cast it to the type that is meant"
            );
        }
        let common = match common_type(&bases) {
            Err(_) if bases.iter().all(DataType::is_integer) => {
                DataType::Decimal { precision: MAX_DECIMAL_PRECISION, scale: 0 }
            }
            common => common?,
        };
        let convert = |value: TypedExpr| {
            let target = common.nullable_if(value.data_type.is_nullable());
            if *value.data_type.base() == common { Ok(value) } else { self.cast(value, &target) }
        };
        Ok((convert(left)?, convert(right)?))
    }

    fn keys_of_using(&mut self, names: &[Expr]) -> Result<JoinKeys> {
        let right_table = self.sources.tables.len() - 1;
        let mut keys = JoinKeys::default();
        for key in names {
            let name = key.column_name();
            self.aliases.0.retain(|_, definition| definition != key);
            let Some(right) = self.sources.find_in(right_table, &name) else {
                bail!(UnknownIdentifier, "The right table of the join has no column `{name}` for USING");
            };
            let left_name = Expr { alias: None, ..key.clone() }.column_name();
            let left = self.sources.columns.iter().position(|column| {
                column.name == left_name
                    && column.table != Some(right_table)
                    && !column.is_merged
                    && !column.is_shadowed
            });
            let Some(left_value) = left.map(|left| self.read(&self.sources.columns[left])) else {
                bail!(UnknownIdentifier, "The left table of the join has no column `{left_name}` for USING");
            };
            keys.pairs.push(self.unify(left_value, self.read(&self.sources.columns[right]))?);
            keys.merged.push((name, left.filter(|_| key.alias.is_none()), right));
        }
        Ok(keys)
    }

    fn shared_names(&self) -> Vec<Expr> {
        let right_table = self.sources.tables.len() - 1;
        let columns = self.sources.columns.iter();
        columns
            .filter(|column| column.table != Some(right_table) && column.in_asterisk && !column.is_merged)
            .filter(|column| self.sources.find_in(right_table, &column.name).is_some())
            .map(|column| Expr::identifier(&column.name))
            .collect()
    }
}

fn conjuncts(condition: &Expr) -> Vec<&Expr> {
    condition
        .arguments_of("and")
        .map_or_else(|| vec![condition], |parts| parts.iter().flat_map(conjuncts).collect())
}
