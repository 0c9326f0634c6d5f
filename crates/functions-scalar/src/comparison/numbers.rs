//! Compares values that are stored as numbers.

use std::cmp::Ordering;

use datafusion::logical_expr::{Cast, Expr, Operator, binary_expr};
use hothouse_core::{DataType, Result, Value, bail, common_type};
use hothouse_functions::cast::{
    Mode, convert, decimal_range, integer_range, local_day, midnight, power_of_ten,
};
use hothouse_functions::columns::{Number, WideNumbers, bits, converted, stored_as, wide_power_of_ten};
use hothouse_functions::{Kernel, TypedExpr, cast, from_condition};

use super::{Comparison, Test};

pub(super) fn has_fraction(data_type: &DataType) -> bool {
    data_type.scale().is_some()
}

/// How many stored units make one.
fn unit(data_type: &DataType) -> i128 {
    power_of_ten(data_type.scale().unwrap_or(0))
}

fn goes_with(side: &DataType, other: &DataType) -> bool {
    match side {
        DataType::Date | DataType::Date32 => other.is_temporal(),
        DataType::Decimal { .. } => other.is_number() || has_fraction(other),
        DataType::Time | DataType::Time64 { .. } => other.is_number() || other.is_time_of_day(),
        DataType::DateTime64 { .. } => other.is_number() || other.is_temporal(),
        _ => side.to_arrow().is_numeric(),
    }
}

pub(super) fn lower(mut comparison: Comparison) -> Result<TypedExpr> {
    let (left, right) = (comparison.left.data_type.clone(), comparison.right.data_type.clone());
    if !goes_with(&left, &right) || !goes_with(&right, &left) {
        return Err(comparison.call.illegal_types());
    }
    if let (DataType::Interval(a), DataType::Interval(b)) = (&left, &right) {
        return comparison.converted(&DataType::Interval(*a.min(b)))?.native();
    }
    if left.is_date() != right.is_date() {
        return date_with_time(comparison);
    }
    if let Some((floor, is_exact)) = decimal_below_float(&comparison) {
        return with_bound(comparison, floor, is_exact);
    }
    if left.is_float() || right.is_float() {
        if has_fraction(&left) || has_fraction(&right) {
            comparison = comparison.converted(&DataType::Float64)?;
        }
        return with_float(comparison);
    }
    if let Some(checked) = within_decimal(&comparison, &comparison.left, &right)? {
        comparison.left = checked;
    }
    if let Some(checked) = within_decimal(&comparison, &comparison.right, &left)? {
        comparison.right = checked;
    }
    match stored::<i128>(&comparison.right) {
        Some(units) => {
            let (own, wanted) = (unit(&right), unit(&left));
            let (floor, is_exact) = match own > wanted {
                true => (units.div_euclid(own / wanted), units % (own / wanted) == 0),
                false => (units.saturating_mul(wanted / own), true),
            };
            with_bound(comparison, floor, is_exact)
        }
        None => exact_columns(comparison),
    }
}

pub(super) fn with_wide(comparison: Comparison) -> Result<TypedExpr> {
    let Comparison { left, right, call, .. } = &comparison;
    let types = [left.data_type.clone(), right.data_type.clone()];
    if types[0] == types[1] {
        return comparison.native();
    } else if types.iter().any(DataType::is_float) {
        return lower(comparison.converted(&DataType::Float64)?);
    } else if !types.iter().all(crate::wide::is_exact) {
        return Err(call.illegal_types());
    }
    // As a value of the column's type, a constant can prune.
    if right.is_constant()
        && types[0].is_wide()
        && types[1].scale() <= types[0].scale()
        && let Ok(right) = convert(right.clone(), &types[0], Mode::Accurate, call.context)
    {
        return Comparison { right, ..comparison }.native();
    }
    let scales = types.each_ref().map(|side| side.scale().unwrap_or(0));
    let (test, factors) =
        (Test::new(comparison.operator), scales.map(|own| wide_power_of_ten(scales[0].max(scales[1]) - own)));
    comparison.apply(Kernel::predicate(move |input| {
        let sides =
            [WideNumbers::new(input.column(0), &types[0])?, WideNumbers::new(input.column(1), &types[1])?];
        let units = |side: usize, row| sides[side].get(row).saturating_mul(factors[side]);
        Ok(bits(input.rows(), |row| test.passes(Some(units(0, row).cmp(&units(1, row))))))
    }))
}

/// A decimal is compared with a float as a float. That conversion keeps the order, so a float constant can
/// become a decimal instead: the largest whose float is not above it. Also tells whether the two are equal.
fn decimal_below_float(Comparison { left, right, .. }: &Comparison) -> Option<(i128, bool)> {
    /// Below this, different units convert to different floats.
    const LIMIT: f64 = (1u64 << 50) as f64;
    let is_such = left.data_type.is_decimal() && right.data_type.is_float();
    let (number, unit) = (stored::<f64>(right).filter(|_| is_such)?, unit(&left.data_type) as f64);
    let near = Some(number * unit).filter(|near| near.abs() < LIMIT && unit < LIMIT)? as i128;
    let floor = (near - 2..=near + 2).rfind(|&units| units as f64 / unit <= number)?;
    Some((floor, floor as f64 / unit == number))
}

/// ClickHouse refuses to compare a decimal with an integer that does not fit the decimal's bits.
fn within_decimal(comparison: &Comparison, side: &TypedExpr, other: &DataType) -> Result<Option<TypedExpr>> {
    let (allowed, own) = (decimal_range(other), integer_range(&side.data_type));
    if !other.is_decimal() || !side.data_type.is_integer() || allowed.contains(own.end()) {
        return Ok(None);
    }
    let kernel = Kernel::new(side.data_type.clone(), move |input| {
        if input.numbers(0)?.map(|value: i128| allowed.contains(&value)).contains(&false) {
            bail!(DecimalOverflow, "Can't compare decimal number due to overflow");
        }
        input.array(0)
    });
    comparison.call.apply(kernel, vec![side.clone()]).map(Some)
}

fn stored<T: Number>(constant: &TypedExpr) -> Option<T> {
    converted::<T>(&constant.to_array()?).ok()?.first().copied()
}

/// A date stands for its midnight in the zone of the time. But a `Date32` and a `DateTime` meet in a type of
/// neither, which has no zone of its own.
fn date_with_time(comparison: Comparison) -> Result<TypedExpr> {
    let Comparison { left, right, call, .. } = &comparison;
    let (date, time) =
        if left.data_type.is_date() { (left, &right.data_type) } else { (right, &left.data_type) };
    let loses_zone = matches!((&date.data_type, time), (DataType::Date32, DataType::DateTime(_)));
    let zone = if loses_zone { call.context.time_zone } else { call.context.zone_of(time) };
    if let Some(ticks) = stored::<i64>(right).filter(|_| left.data_type.is_date()) {
        let (mut zone, unit) = (zone.cursor(), unit(time) as i64);
        let day = local_day(&mut zone, ticks.div_euclid(unit));
        let is_exact = midnight(&mut zone, day).checked_mul(unit) == Some(ticks);
        return with_bound(comparison, day.into(), is_exact);
    }
    let instant = |side: &TypedExpr| match side.data_type.is_date() {
        true => {
            let day = cast(side.clone(), &DataType::Date32, call.context)?;
            cast(day, &DataType::DateTime64 { scale: 0, zone: Some(zone) }, call.context)
        }
        false => Ok(side.clone()),
    };
    lower(Comparison { left: instant(left)?, right: instant(right)?, ..comparison })
}

/// Compares with a constant that is `floor` stored units of the left side, or a fraction more.
fn with_bound(comparison: Comparison, floor: i128, is_exact: bool) -> Result<TypedExpr> {
    let (test, data_type) = (Test::new(comparison.operator), comparison.left.data_type.clone());
    let range = integer_range(&data_type);
    // A comparison with the least value stands for a known answer, and keeps NULL.
    let known = |answer| (if answer { Operator::GtEq } else { Operator::Lt }, *range.start());
    let (operator, bound) = match () {
        () if floor < *range.start() => known(test.greater),
        () if floor > *range.end() => known(test.less),
        () if is_exact => (comparison.operator, floor),
        () if test.less == test.greater => known(test.less),
        () => (if test.less { Operator::LtEq } else { Operator::Gt }, floor),
    };
    let right = TypedExpr::from_array(&stored_as(vec![bound], &data_type)?, data_type)?;
    Comparison { operator, right, ..comparison }.native()
}

fn exact_columns(mut comparison: Comparison) -> Result<TypedExpr> {
    let (left, right) = (comparison.left.data_type.clone(), comparison.right.data_type.clone());
    let units = (unit(&left), unit(&right));
    if left.to_arrow() == right.to_arrow() && units.0 == units.1 {
        return comparison.native();
    }
    if left.is_integer()
        && right.is_integer()
        && let Ok(shared) = common_type(&[left, right])
    {
        for side in [&mut comparison.left, &mut comparison.right] {
            if side.data_type.to_arrow() != shared.to_arrow() {
                side.expr = Expr::Cast(Cast::new(Box::new(side.expr.clone()), shared.to_arrow()));
            }
        }
        return comparison.native();
    }
    let finest = units.0.max(units.1);
    let (test, factors) = (Test::new(comparison.operator), (finest / units.0, finest / units.1));
    comparison.apply(Kernel::predicate(move |input| {
        let (left, right) = (input.numbers::<i128>(0)?, input.numbers::<i128>(1)?);
        let order =
            |row| left.get(row).saturating_mul(factors.0).cmp(&right.get(row).saturating_mul(factors.1));
        Ok(bits(input.rows(), |row| test.passes(Some(order(row)))))
    }))
}

fn with_float(comparison: Comparison) -> Result<TypedExpr> {
    let Comparison { left, right, operator, .. } = &comparison;
    let constant = stored::<f64>(right).filter(|number| !number.is_nan());
    if !left.data_type.is_float()
        && let Some(number) = constant
    {
        return with_bound(comparison, number.floor() as i128, number.fract() == 0.0);
    }
    // A float holds any narrower integer exactly.
    let is_long = |side: &TypedExpr| {
        let is_small =
            stored::<f64>(side).is_some_and(|number| number.abs() < (1u64 << f64::MANTISSA_DIGITS) as f64);
        !side.data_type.is_float() && side.data_type.fixed_size() == Some(8) && !is_small
    };
    let long_side = [left, right].into_iter().position(is_long);
    if long_side.is_none()
        && let Some(prunable) = constant.and_then(|number| prunable(left, *operator, number))
    {
        return Ok(from_condition(prunable, false));
    }
    let test = Test::new(*operator);
    comparison.apply(Kernel::predicate(move |input| {
        let Some(long_side) = long_side else {
            let (left, right) = (input.numbers::<f64>(0)?, input.numbers::<f64>(1)?);
            return Ok(bits(input.rows(), |row| {
                let (a, b) = (left.get(row), right.get(row));
                let unordered = test.less & test.greater & (a != b);
                (test.less & (a < b)) | (test.equal & (a == b)) | (test.greater & (a > b)) | unordered
            }));
        };
        let (integers, floats) = (input.numbers::<i128>(long_side)?, input.numbers::<f64>(1 - long_side)?);
        Ok(bits(input.rows(), |row| {
            let order = compare_with_float(integers.get(row), floats.get(row));
            test.passes(if long_side == 0 { order } else { order.map(Ordering::reverse) })
        }))
    }))
}

/// Arrow sorts NaN beyond the infinities, so a second bound keeps it out of a range.
fn prunable(column: &TypedExpr, operator: Operator, number: f64) -> Option<Expr> {
    if !matches!(column.expr, Expr::Column(_)) || !column.data_type.is_float() {
        return None;
    }
    let compare = |operator, number: f64| {
        let bound = TypedExpr::constant(&number.into(), column.data_type.clone()).ok()?;
        let is_exact = bound.value() == Some(Value::Float(number));
        is_exact.then(|| binary_expr(column.expr.clone(), operator, bound.expr))
    };
    let guard = match operator {
        Operator::Eq => return compare(operator, number),
        Operator::Gt | Operator::GtEq => compare(Operator::LtEq, f64::INFINITY)?,
        Operator::Lt | Operator::LtEq => compare(Operator::GtEq, f64::NEG_INFINITY)?,
        _ => return None,
    };
    Some(compare(operator, number)?.and(guard))
}

fn compare_with_float(integer: i128, float: f64) -> Option<Ordering> {
    Some((integer as f64).partial_cmp(&float)?.then_with(|| integer.cmp(&(float as i128))))
}
