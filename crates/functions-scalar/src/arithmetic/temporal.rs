//! Arithmetic on dates, times and intervals.

use hothouse_core::{DataType, IntervalKind, Result, bail};
use hothouse_functions::columns::numbers;
use hothouse_functions::{Call, Kernel, TypedExpr, cast};

use super::{Operator, decimal, wrapping};
use crate::tuples;

pub(super) fn bind(call: &Call, operator: Operator) -> Result<TypedExpr> {
    use DataType::{Date, DateTime, DateTime64, Interval};
    let (left, right) = (call.data_type(0), call.data_type(1));
    let is_native = |side: &DataType| side.is_integer() || side.is_float();
    let is_start = |side: &DataType| side.is_temporal() || *side == DataType::String;
    match (operator, left, right) {
        (Operator::Remainder | Operator::PositiveRemainder, Date | DateTime(_), _) if is_native(right) => {
            let number = call.arguments[0].retyped(DataType::integer(false, super::size(left)));
            let remainder = call.call(call.name, vec![number, call.argument(1)])?;
            if right.is_signed_integer() { cast(remainder, right, call.context) } else { Ok(remainder) }
        }
        (Operator::Plus, _, _) if is_start(right) && !is_start(left) => {
            call.call(call.name, vec![call.argument(1), call.argument(0)])
        }
        (Operator::Minus, Date, Date) | (Operator::Minus, DateTime(_), DateTime(_)) => {
            wrapping(call, operator, DataType::Int32)
        }
        (Operator::Minus, _, _) if left.is_date_time() && right.is_date_time() => {
            let scale = |side: &DataType| if let DateTime64 { scale, .. } = side { *scale } else { 0 };
            decimal::compute(
                call,
                operator,
                DataType::Decimal { precision: 18, scale: scale(left).max(scale(right)) },
            )
        }
        (Operator::Plus | Operator::Minus, _, _) => match (left, right) {
            (_, Interval(kind)) if is_start(left) => shift(call, operator, *kind),
            (Interval(_), Interval(_)) if left == right => wrapping(call, operator, left.clone()),
            (Interval(_) | DataType::Tuple(_), Interval(_)) => interval_tuple(call, operator),
            (_, DataType::Tuple(steps)) if left.is_temporal() && steps.elements.iter().all(is_interval) => {
                let mut steps = tuples::elements(call, &call.arguments[1])?.into_iter();
                steps.try_fold(call.argument(0), |time, step| call.call(call.name, vec![time, step]))
            }
            (_, DataType::Float32 | DataType::Float64 | DataType::UInt64) if left.is_temporal() => {
                call.call(call.name, vec![call.argument(0), whole(call)?])
            }
            (DateTime64 { .. }, _) if is_native(right) => decimal::compute(call, operator, left.clone()),
            _ if left.is_temporal() && is_native(right) => wrapping(call, operator, left.clone()),
            _ => Err(call.illegal_types()),
        },
        _ => Err(call.illegal_types()),
    }
}

pub(super) fn with_time_of_day(call: &Call, operator: Operator) -> Result<TypedExpr> {
    let (left, right) = (call.data_type(0), call.data_type(1));
    let scale = left.scale().max(right.scale());
    let with = |left: TypedExpr, right: TypedExpr, result: DataType| {
        let call = call.with_arguments(vec![left, right]);
        if result.scale().is_some() {
            decimal::compute(&call, operator, result)
        } else {
            wrapping(&call, operator, result)
        }
    };
    match (operator, right) {
        (Operator::Plus, _) if right.is_date() || left.is_integer() || is_interval(left) => {
            call.call(call.name, vec![call.argument(1), call.argument(0)])
        }
        (Operator::Plus, _) if left.is_date() => {
            let result =
                scale.map_or(DataType::DateTime(None), |scale| DataType::DateTime64 { scale, zone: None });
            with(call.cast(0, &result)?, call.argument(1), result)
        }
        (Operator::Minus, _) if left.is_time_of_day() && right.is_time_of_day() => with(
            call.argument(0),
            call.argument(1),
            scale.map_or(DataType::Int32, |scale| DataType::Decimal { precision: 18, scale }),
        ),
        (
            Operator::Plus | Operator::Minus,
            DataType::Interval(IntervalKind::Second | IntervalKind::Minute | IntervalKind::Hour),
        ) => with(call.argument(0), call.cast(1, &DataType::Interval(IntervalKind::Second))?, left.clone()),
        (Operator::Plus | Operator::Minus, _) if right.is_integer() => {
            with(call.argument(0), call.argument(1), left.clone())
        }
        _ => Err(call.illegal_types()),
    }
}

fn is_interval(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Interval(_))
}

/// The second argument as an `Int64`. NaN counts as 0.
fn whole(call: &Call) -> Result<TypedExpr> {
    let is_float = call.data_type(1).is_float();
    let kernel = Kernel::new(DataType::Int64, move |input| {
        let mut fits = true;
        let mut narrowed = |whole: i128| i64::try_from(whole).inspect_err(|_| fits = false).unwrap_or(0);
        let wholes = match is_float {
            true => input.numbers(0)?.map(|value: f64| narrowed(value as i128)),
            false => input.numbers(0)?.map(|value: u64| narrowed(value.into())),
        };
        if !fits {
            bail!(DecimalOverflow, "Numeric overflow");
        }
        Ok(numbers(wholes))
    });
    call.apply(kernel, vec![call.argument(1)])
}

fn shift(call: &Call, operator: Operator, kind: IntervalKind) -> Result<TypedExpr> {
    let verb = if operator == Operator::Plus { "add" } else { "subtract" };
    call.call(
        &format!("{verb}{}s", kind.name()),
        vec![call.argument(0), call.arguments[1].retyped(DataType::Int64)],
    )
}

/// Intervals of different units add up to a tuple of them.
fn interval_tuple(call: &Call, operator: Operator) -> Result<TypedExpr> {
    let mut steps = match call.data_type(0) {
        DataType::Tuple(_) => tuples::elements(call, &call.arguments[0])?,
        _ => vec![call.argument(0)],
    };
    if !steps.iter().all(|step| is_interval(&step.data_type)) {
        return Err(call.illegal_types());
    }
    let last = match steps.pop_if(|step| step.data_type == *call.data_type(1)) {
        Some(same_unit) => call.call(call.name, vec![same_unit, call.argument(1)])?,
        None if operator == Operator::Minus => call.call("negate", vec![call.argument(1)])?,
        None => call.argument(1),
    };
    steps.push(last);
    call.call("tuple", steps)
}
