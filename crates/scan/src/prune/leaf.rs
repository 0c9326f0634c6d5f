//! Prunes by a condition on one column, by evaluating the condition or its operand at the column's bounds.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Scalar, make_comparator};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp;
use arrow::compute::{sort_to_indices, take};
use arrow::datatypes::{DataType as Arrow, Float64Type, Schema, SchemaRef};
use datafusion::logical_expr::{Expr, Operator};
use datafusion::physical_expr::PhysicalExpr;
use hothouse_core::{DataType, NamedType};
use hothouse_functions::columns::converted;
use hothouse_functions::{Intervals, kernel_facts};

use super::monotonic::{Monotonic, compile, evaluate};
use super::{Bounds, Truth, valid};

#[derive(Debug)]
pub(crate) struct Leaf {
    pub column: usize,
    data_type: DataType,
    schema: SchemaRef,
    whole: Arc<dyn PhysicalExpr>,
    shape: Shape,
    /// What a comparison does to the column first.
    operand: Monotonic,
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
        let comparison = |operand: &Expr, op, constants: &[Expr], negated| {
            let constants = constants.iter().map(|constant| constant.as_literal()?.to_array().ok());
            let (constants, steps) = (constants.collect::<Option<_>>()?, Monotonic::of(operand, &schema)?);
            Some((Shape::Comparison { operand: compile(operand)?, op, constants, negated }, steps))
        };
        let shape = match expr {
            Expr::IsNull(inner) | Expr::IsNotNull(inner) if matches!(**inner, Expr::Column(_)) => {
                Some((Shape::IsNull(matches!(expr, Expr::IsNull(_))), Monotonic::default()))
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
                Monotonic::of_ordering(expr, &schema).map(|steps| (Shape::Monotonic, steps))
            }
            _ => None,
        };
        let otherwise =
            || (sorted_intervals(expr).map_or(Shape::Opaque, Shape::Within), Monotonic::default());
        let (whole, (shape, operand)) = (compile(expr)?, shape.unwrap_or_else(otherwise));
        Some(Self { column, data_type, schema, whole, shape, operand })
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
        let (low, high) =
            (evaluate(operand, &self.schema, &bounds.min)?, evaluate(operand, &self.schema, &bounds.max)?);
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
        let answers = evaluate(&self.whole, &self.schema, values)?;
        let bits = answers.as_boolean_opt()?.values();
        let truth = Truth { may_be_true: bits.clone(), may_be_false: !bits };
        Some(truth.or_else(&valid(&answers), Truth::unknown(bits.len())))
    }

    /// A bound is of no use if it is a NaN, or so far out that the operand wraps around.
    fn is_usable(&self, ends: &ArrayRef) -> BooleanBuffer {
        let is_usable = match self.data_type.is_float().then(|| converted::<f64>(ends)) {
            Some(Ok(numbers)) => numbers.iter().map(|end| !end.is_nan()).collect(),
            Some(Err(_)) => BooleanBuffer::new_unset(ends.len()),
            None => self.operand.holds_at(ends, &self.schema),
        };
        &is_usable & &valid(ends)
    }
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
