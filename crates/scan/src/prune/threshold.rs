//! Turns a comparison with a constant into the exact span of a column's stored values for which it is true.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, new_null_array};
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::logical_expr::{Expr, Operator, binary_expr};
use datafusion::physical_expr::PhysicalExpr;
use hothouse_core::{DataType, NamedType};
use hothouse_functions::columns::stored_as;
use hothouse_storage::TimeSpan;

use super::monotonic::{Monotonic, compile, evaluate};

/// Each round of a search evaluates the condition at this many values.
const PROBES: i128 = 64;

/// Any condition on one column that is stored as integers.
pub struct ColumnCondition {
    data_type: DataType,
    schema: SchemaRef,
    expr: Arc<dyn PhysicalExpr>,
}

/// A monotonic expression of the column, compared with a constant.
pub struct Threshold {
    operand: Monotonic,
    /// Each flips at most once, and it is true where all are.
    sides: Vec<ColumnCondition>,
}

fn schema_of(column: &NamedType) -> SchemaRef {
    Arc::new(Schema::new(vec![column.arrow_field().with_nullable(true)]))
}

impl ColumnCondition {
    pub fn new(expr: &Expr, column: &NamedType) -> Option<Self> {
        let schema = schema_of(column);
        Some(Self { data_type: column.data_type.base().clone(), expr: compile(expr, &schema)?, schema })
    }

    /// `None` on an error.
    pub fn passes(&self, values: Vec<i64>) -> Option<Vec<bool>> {
        self.test(&stored_as(values, &self.data_type).ok()?)
    }

    pub fn may_pass_null(&self) -> bool {
        self.test(&new_null_array(&self.data_type.to_arrow(), 1)).is_none_or(|passes| passes[0])
    }

    fn test(&self, values: &ArrayRef) -> Option<Vec<bool>> {
        let answers = evaluate(&self.expr, &self.schema, values)?;
        Some(answers.as_boolean_opt()?.iter().map(|answer| answer == Some(true)).collect())
    }

    fn true_span(&self, domain: TimeSpan) -> Option<TimeSpan> {
        let ends = self.passes(vec![domain.min, domain.max])?;
        if ends[0] == ends[1] {
            return Some(if ends[0] { TimeSpan::ALL } else { TimeSpan::EMPTY });
        }
        let (mut before, mut after) = (i128::from(domain.min), i128::from(domain.max));
        while after - before > 1 {
            let probe = |number: i128| before + (after - before) * number / PROBES;
            let answers = self.passes((0..=PROBES).map(|number| probe(number) as i64).collect())?;
            let flip = answers.iter().position(|answer| *answer == ends[1])? as i128;
            (before, after) = (probe(flip - 1), probe(flip));
        }
        Some(match ends[0] {
            true => TimeSpan { max: before as i64, ..TimeSpan::ALL },
            false => TimeSpan { min: after as i64, ..TimeSpan::ALL },
        })
    }
}

impl Threshold {
    /// `expr` must name no other column. Equality counts only for times, as in `toDate(at) = today()`.
    pub fn new(expr: &Expr, column: &NamedType) -> Option<Self> {
        use Operator::{Eq, Gt, GtEq, Lt, LtEq};
        let schema = schema_of(column);
        let Expr::BinaryExpr(binary) = expr else {
            let operand = Monotonic::of_ordering(expr, &schema)?;
            return Some(Self { operand, sides: vec![ColumnCondition::new(expr, column)?] });
        };
        let operators = match binary.op {
            _ if binary.right.as_literal()?.is_null() => return None,
            Gt | GtEq | Lt | LtEq => vec![binary.op],
            Eq if column.data_type.base().is_temporal() => vec![GtEq, LtEq],
            _ => return None,
        };
        let side = |operator| {
            ColumnCondition::new(
                &binary_expr((*binary.left).clone(), operator, (*binary.right).clone()),
                column,
            )
        };
        let operand = Monotonic::of(&binary.left, &schema)?;
        Some(Self { operand, sides: operators.into_iter().map(side).collect::<Option<_>>()? })
    }

    /// Exact within `domain`, and open where it is true at an end of that. `None` if the operand may wrap around there.
    pub fn true_span(&self, domain: TimeSpan) -> Option<TimeSpan> {
        let ColumnCondition { data_type, schema, .. } = &self.sides[0];
        let ends = stored_as(vec![domain.min, domain.max], data_type).ok()?;
        if self.operand.holds_at(&ends, schema).count_set_bits() < ends.len() {
            return None;
        }
        self.sides
            .iter()
            .try_fold(TimeSpan::ALL, |span, side| Some(span.intersection(side.true_span(domain)?)))
    }
}
