//! Prunes by a condition on one column, by evaluating the condition or its operand at the column's bounds.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, Scalar, make_comparator};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp;
use arrow::compute::{sort_to_indices, take};
use arrow::datatypes::{DataType as Arrow, Float64Type, Int64Type, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::{Expr, Operator};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use hothouse_core::{DataType, NamedType};
use hothouse_functions::{Intervals, KernelFacts, kernel_facts};

use super::{Bounds, Truth, valid};

/// Monotonically non-decreasing functions of a date or a time.
const MONOTONIC: &[&str] = &[
    "dateTrunc",
    "toMonday",
    "toStartOfDay",
    "toStartOfFifteenMinutes",
    "toStartOfFiveMinutes",
    "toStartOfHour",
    "toStartOfInterval",
    "toStartOfMinute",
    "toStartOfMonth",
    "toStartOfQuarter",
    "toStartOfTenMinutes",
    "toStartOfWeek",
    "toStartOfYear",
    "toUnixTimestamp",
    "toYYYYMM",
    "toYYYYMMDD",
    "toYear",
];
/// Also non-decreasing, if the result is a date or a time.
const CONVERSIONS: &[&str] = &["CAST", "toDate", "toDate32", "toDateTime", "toDateTime64"];
/// With one constant argument, these flip at most once as the other argument increases.
const ORDERINGS: &[&str] = &["greater", "greaterOrEquals", "less", "lessOrEquals"];

#[derive(Debug)]
pub(super) struct Leaf {
    pub column: usize,
    data_type: DataType,
    schema: SchemaRef,
    whole: Arc<dyn PhysicalExpr>,
    shape: Shape,
    /// Whether the condition calls a function in [`MONOTONIC`], or converts to a date or a time.
    uses_calendar: bool,
}

#[derive(Debug)]
enum Shape {
    IsNull(bool),
    /// True if `operand op constant` holds for any of the constants. The operand is non-decreasing in the column.
    Comparison {
        operand: Arc<dyn PhysicalExpr>,
        op: Operator,
        constants: Vec<ArrayRef>,
        negated: bool,
    },
    /// Flips at most once as the column increases, so its values at the two bounds cover all rows.
    Monotonic,
    /// True only within these sorted intervals.
    Within(Intervals),
    Opaque,
}

impl Leaf {
    pub fn new(expr: &Expr, columns: &[NamedType]) -> Option<Self> {
        let references = expr.column_refs();
        let name = &references.iter().next().filter(|_| references.len() == 1 && !expr.is_volatile())?.name;
        let column = columns.iter().position(|column| column.name == *name)?;
        let data_type = columns[column].data_type.base().clone();
        let schema = Arc::new(Schema::new(vec![columns[column].arrow_field()]));
        let compile = |expr: &Expr| compile(expr, &schema);
        let is_monotonic = |expr: &Expr| is_monotonic(expr, &data_type);
        let comparison = |operand: &Expr, op, constants: &[Expr], negated| {
            let constants = constants.iter().map(|constant| constant.as_literal()?.to_array().ok());
            let (constants, operand) =
                (constants.collect::<Option<_>>()?, Some(operand).filter(|expr| is_monotonic(expr))?);
            Some(Shape::Comparison { operand: compile(operand)?, op, constants, negated })
        };
        let shape = match expr {
            Expr::IsNull(inner) | Expr::IsNotNull(inner) if matches!(**inner, Expr::Column(_)) => {
                Some(Shape::IsNull(matches!(expr, Expr::IsNull(_))))
            }
            Expr::BinaryExpr(binary) => comparison(
                &binary.left,
                binary.op,
                std::slice::from_ref(&binary.right),
                false,
            )
            .or_else(|| {
                comparison(&binary.right, binary.op.swap()?, std::slice::from_ref(&binary.left), false)
            }),
            Expr::InList(list) => comparison(&list.expr, Operator::Eq, &list.list, list.negated),
            _ if data_type.is_number() || data_type.is_temporal() => {
                sole_argument(expr, |call| ORDERINGS.contains(&call.function))
                    .filter(|operand| is_monotonic(operand))
                    .map(|_| Shape::Monotonic)
            }
            _ => None,
        };
        let uses_calendar = expr.exists(|node| Ok(sole_argument(node, is_calendar_step).is_some())).ok()?;
        let (whole, shape) = (
            compile(expr)?,
            shape.or_else(|| sorted_intervals(expr).map(Shape::Within)).unwrap_or(Shape::Opaque),
        );
        Some(Self { column, data_type, schema, whole, shape, uses_calendar })
    }

    pub fn truth(&self, bounds: &Bounds) -> Truth {
        let count = bounds.min.len();
        let ranged = match &self.shape {
            &Shape::IsNull(wants_null) => {
                let (may_be_true, may_be_false) =
                    (bounds.may_have_nulls.clone(), bounds.may_have_values.clone());
                let truth = Truth { may_be_true, may_be_false };
                return if wants_null { truth } else { truth.negated() };
            }
            Shape::Comparison { operand, op, constants, negated } => self
                .compare(operand, *op, constants, bounds)
                .map(|truth| if *negated { truth.negated() } else { truth }),
            Shape::Monotonic => self.at_bounds(bounds).map(|mut truth| {
                // A NaN lies outside the bounds, and fails every ordering.
                if self.data_type.is_float() {
                    truth.may_be_false = BooleanBuffer::new_set(count);
                }
                truth
            }),
            Shape::Within(intervals) => meets(intervals, bounds),
            Shape::Opaque => return self.on_single_values(bounds).unwrap_or_else(|| Truth::unknown(count)),
        };
        let Some(ranged) = ranged else { return Truth::unknown(count) };
        let is_known = &self.is_usable(&bounds.min) & &self.is_usable(&bounds.max);
        let only_nulls = Truth {
            may_be_true: bounds.may_have_values.clone(),
            may_be_false: bounds.may_have_values.clone(),
        };
        ranged.or_else(&is_known, only_nulls)
    }

    fn compare(
        &self,
        operand: &Arc<dyn PhysicalExpr>,
        op: Operator,
        constants: &[ArrayRef],
        bounds: &Bounds,
    ) -> Option<Truth> {
        let (low, high) = (self.evaluate(operand, &bounds.min)?, self.evaluate(operand, &bounds.max)?);
        let (count, is_known) = (low.len(), &valid(&low) & &valid(&high));
        let (low, high) = (comparable(low)?, comparable(high)?);
        // The truth of "no constant so far matches".
        let mut none = Truth {
            may_be_true: BooleanBuffer::new_set(count),
            may_be_false: BooleanBuffer::new_unset(count),
        };
        for constant in constants {
            let constant =
                Scalar::new(comparable(Some(constant).filter(|one| one.null_count() == 0)?.clone())?);
            let bits =
                |compared: Result<BooleanArray, _>| compared.ok().map(|compared| compared.values().clone());
            let (some_below, some_above) =
                (bits(cmp::lt(&low, &constant))?, bits(cmp::gt(&high, &constant))?);
            let (all_above, all_below) = (bits(cmp::gt(&low, &constant))?, bits(cmp::lt(&high, &constant))?);
            let equal =
                Truth { may_be_true: !&(&all_above | &all_below), may_be_false: &some_below | &some_above };
            let less = Truth { may_be_true: some_below, may_be_false: !&all_below };
            let greater = Truth { may_be_true: some_above, may_be_false: !&all_above };
            let mut truth = match op {
                Operator::Eq => equal,
                Operator::NotEq => equal.negated(),
                Operator::Lt => less,
                Operator::GtEq => less.negated(),
                Operator::Gt => greater,
                Operator::LtEq => greater.negated(),
                _ => return None,
            };
            if self.data_type.is_float() {
                // A NaN lies outside the bounds, and passes only `!=`.
                truth.may_be_false = BooleanBuffer::new_set(count);
                if op == Operator::NotEq {
                    return None;
                }
            }
            none = none.and(truth.negated());
        }
        Some(none.negated().or_else(&is_known, Truth::unknown(count)))
    }

    fn at_bounds(&self, bounds: &Bounds) -> Option<Truth> {
        let (first, last) = (self.answers(&bounds.min)?, self.answers(&bounds.max)?);
        Some(Truth {
            may_be_true: &first.may_be_true | &last.may_be_true,
            may_be_false: &first.may_be_false | &last.may_be_false,
        })
    }

    /// Evaluates any condition exactly for containers that hold a single value.
    fn on_single_values(&self, bounds: &Bounds) -> Option<Truth> {
        let same = cmp::eq(&bounds.min, &bounds.max).ok().filter(|_| !self.data_type.is_float())?;
        let is_single = &(same.values() & &valid(&same)) & &!&bounds.may_have_nulls;
        let answers = (is_single.count_set_bits() > 0).then(|| self.answers(&bounds.min))??;
        Some(answers.or_else(&is_single, Truth::unknown(is_single.len())))
    }

    fn answers(&self, values: &ArrayRef) -> Option<Truth> {
        let answers = self.evaluate(&self.whole, values)?;
        let bits = answers.as_boolean_opt()?.values();
        let truth = Truth { may_be_true: bits.clone(), may_be_false: !bits };
        Some(truth.or_else(&valid(&answers), Truth::unknown(bits.len())))
    }

    /// `None` on an error, which is raised later if a real row causes it.
    fn evaluate(&self, expr: &Arc<dyn PhysicalExpr>, values: &ArrayRef) -> Option<ArrayRef> {
        let batch = RecordBatch::try_new(self.schema.clone(), vec![values.clone()]).ok()?;
        expr.evaluate(&batch).ok()?.into_array(values.len()).ok()
    }

    /// A bound is of no use if it is a NaN, or a time so far out that calendar functions wrap around.
    fn is_usable(&self, ends: &ArrayRef) -> BooleanBuffer {
        /// From 1971 to 2105.
        const SAFE_DAYS: std::ops::Range<i64> = 365..49_300;
        let days_per = |ticks: i64, values: &[i64]| {
            values.iter().map(|tick| SAFE_DAYS.contains(&(tick / ticks))).collect()
        };
        let widened = |form| arrow::compute::cast(ends, &form).ok();
        let is_usable = match self.data_type {
            DataType::Float32 | DataType::Float64 => widened(Arrow::Float64).map(|ends| {
                ends.as_primitive::<Float64Type>().values().iter().map(|end| !end.is_nan()).collect()
            }),
            _ if self.uses_calendar => widened(Arrow::Int64).map(|ends| {
                let ticks = match self.data_type {
                    DataType::DateTime64 { scale, .. } => 86_400 * 10i64.pow(scale.into()),
                    DataType::DateTime(_) => 86_400,
                    _ => 1,
                };
                days_per(ticks, ends.as_primitive::<Int64Type>().values())
            }),
            _ => return valid(ends),
        };
        &is_usable.unwrap_or_else(|| BooleanBuffer::new_unset(ends.len())) & &valid(ends)
    }
}

fn compile(expr: &Expr, schema: &SchemaRef) -> Option<Arc<dyn PhysicalExpr>> {
    let unqualified = expr.clone().transform(|node| match node {
        Expr::Column(column) => Ok(Transformed::yes(Expr::Column(Column::new_unqualified(column.name)))),
        node => Ok(Transformed::no(node)),
    });
    let schema = DFSchema::try_from(schema.clone()).ok()?;
    create_physical_expr(&unqualified.ok()?.data, &schema, &ExecutionProps::new(), &Default::default()).ok()
}

/// Whether `expr` never decreases while its column, of type `column`, increases.
fn is_monotonic(mut expr: &Expr, column: &DataType) -> bool {
    loop {
        expr = match expr {
            Expr::Column(_) => return true,
            // Arrow's casts between numbers fail rather than wrap.
            Expr::Cast(cast) if cast.field.data_type().is_numeric() && column.to_arrow().is_numeric() => {
                &cast.expr
            }
            _ => match sole_argument(expr, is_calendar_step) {
                Some(argument @ Expr::Column(_)) if column.is_temporal() => argument,
                _ => return false,
            },
        };
    }
}

/// The only non-constant argument, if `expr` calls a function that `is_wanted` accepts.
fn sole_argument(expr: &Expr, is_wanted: impl Fn(&KernelFacts) -> bool) -> Option<&Expr> {
    let call = kernel_facts(expr).filter(is_wanted)?;
    let mut varying = call.arguments.iter().filter(|argument| argument.as_literal().is_none());
    varying.next().filter(|_| varying.next().is_none())
}

fn is_calendar_step(call: &KernelFacts) -> bool {
    MONOTONIC.contains(&call.function) || (CONVERSIONS.contains(&call.function) && call.result.is_temporal())
}

/// The sorted intervals in which a predicate on a bare column can be true.
fn sorted_intervals(expr: &Expr) -> Option<Intervals> {
    /// Sorting more would take longer than pruning is likely to save.
    const MAX: usize = 100_000;
    let call = kernel_facts(expr).filter(|call| matches!(call.arguments.first(), Some(Expr::Column(_))))?;
    let [lows, highs] = call.true_within.filter(|[lows, _]| lows.len() <= MAX && lows.null_count() == 0)?;
    let order = sort_to_indices(lows, None, None).ok()?;
    Some([take(lows, &order, None).ok()?, take(highs, &order, None).ok()?])
}

/// Whether any of the sorted intervals overlaps the bounds.
fn meets([lows, highs]: &Intervals, bounds: &Bounds) -> Option<Truth> {
    let high_to_min = make_comparator(highs, &bounds.min, Default::default()).ok()?;
    let low_to_max = make_comparator(lows, &bounds.max, Default::default()).ok()?;
    let intervals: Vec<_> = (0..lows.len()).collect();
    let may_be_true = BooleanBuffer::collect_bool(bounds.min.len(), |container| {
        let first = intervals.partition_point(|&interval| high_to_min(interval, container).is_lt());
        first < lows.len() && low_to_max(first, container).is_le()
    });
    Some(Truth { may_be_true, ..Truth::unknown(bounds.min.len()) })
}

/// Arrow orders -0.0 below 0.0, and SQL does not.
fn comparable(values: ArrayRef) -> Option<ArrayRef> {
    if !values.data_type().is_floating() {
        return Some(values);
    }
    let values = arrow::compute::cast(&values, &Arrow::Float64).ok()?;
    Some(Arc::new(values.as_primitive::<Float64Type>().unary::<_, Float64Type>(|value| value + 0.0)))
}
