//! Arithmetic in which one side is a wide number. The result is no wider than the wider side.

use hothouse_core::{DataType, Result, Wide, WideForm};
use hothouse_functions::columns::wide_power_of_ten;
use hothouse_functions::{Call, TypedExpr, cast};

use super::division::division_by_zero;
use super::{Operator, decimal, size};
use crate::wide::{apply, is_exact, widest};

pub(super) fn bind(call: &Call, operator: Operator) -> Result<TypedExpr> {
    let (left, right) = (call.data_type(0), call.data_type(1));
    let has_scale = left.scale().or(right.scale()).is_some();
    if ![left, right].iter().all(|side| is_exact(side) || side.is_float()) {
        return Err(call.illegal_types());
    } else if left.is_float() || right.is_float() || (operator == Operator::Divide && !has_scale) {
        let result = call.call(call.name, call.cast_all(&DataType::Float64)?);
        return if has_scale || operator == Operator::Divide { result } else { Err(call.illegal_types()) };
    } else if has_scale {
        return of_decimals(call, operator);
    }
    let is_signed = |side: &DataType| side.integer_sign() == Some(true);
    let result = match operator {
        Operator::Quotient => DataType::wide_integer(is_signed(left) || is_signed(right), size(left)),
        Operator::Remainder if is_signed(left) => {
            DataType::wide_integer(true, size(right) * if size(right) < 8 { 2 } else { 1 })
        }
        Operator::Remainder | Operator::PositiveRemainder => DataType::wide_integer(false, size(right)),
        _ => widest(call, operator == Operator::Minus)?,
    };
    let gives_zero = call.name.ends_with("OrZero");
    apply(call, result, move |[a, b]| compute(operator, a, b, gives_zero))
}

fn compute(operator: Operator, a: Wide, b: Wide, gives_zero: bool) -> Result<Wide> {
    Ok(match operator {
        Operator::Plus => a.wrapping_add(b),
        Operator::Minus => a.wrapping_sub(b),
        Operator::Multiply => a.wrapping_mul(b),
        _ if b.is_zero() => return if gives_zero { Ok(b) } else { Err(division_by_zero()) },
        Operator::Divide | Operator::Quotient => a / b,
        Operator::Remainder => a % b,
        Operator::PositiveRemainder => a.rem_euclid(b),
    })
}

fn of_decimals(call: &Call, operator: Operator) -> Result<TypedExpr> {
    let (left, right) = (call.data_type(0), call.data_type(1));
    let result = decimal::result_type(operator, left, right)?;
    let factors = decimal::exponents(operator, left, right, &result).map(wide_power_of_ten);
    let (range, gives_zero) =
        (WideForm { bytes: size(&result), is_signed: true }, call.name.ends_with("OrZero"));
    let checks_overflow = call.context.settings.decimal_check_overflow;
    let bound = apply(call, result, move |[a, b]| {
        let scaled = a.checked_mul(factors[0]).zip(b.checked_mul(factors[1]));
        let scaled = scaled.filter(|(a, b)| operator != Operator::Multiply || a.checked_mul(*b).is_some());
        let (a, b) = scaled.ok_or_else(decimal::overflow)?;
        match compute(operator, a, b, gives_zero)? {
            units if checks_overflow && !range.holds(units) => Err(decimal::overflow()),
            units => Ok(units),
        }
    })?;
    match operator {
        Operator::Quotient => cast(bound, &DataType::wide_integer(true, size(left)), call.context),
        _ => Ok(bound),
    }
}

/// By default, at the greater scale of the two.
pub(super) fn at_scale(call: &Call, operator: Operator) -> Result<TypedExpr> {
    let scale = |index| {
        call.expect(index, |own| is_exact(own) && own.scale().is_some(), "a decimal")
            .map(|own| i128::from(own.scale().unwrap_or(0)))
    };
    let (left, right) = (scale(0)?, scale(1)?);
    let wanted = if call.count() == 3 { call.constant_integer(2)? } else { left.max(right) };
    let result: DataType = format!("Decimal256({wanted})").parse()?;
    let shift = wanted - left + if operator == Operator::Multiply { -right } else { right };
    let [up, down] = [shift, -shift].map(|exponent| wide_power_of_ten(exponent.clamp(0, 96) as u8));
    apply(call, result, move |[a, b]| {
        let scaled = a
            .checked_mul(up)
            .and_then(|a| if operator == Operator::Multiply { a.checked_mul(b) } else { Some(a) });
        let scaled = scaled.ok_or_else(decimal::overflow)?;
        let units =
            if operator == Operator::Multiply { scaled } else { compute(operator, scaled, b, false)? } / down;
        Some(units).filter(|units| units.abs() < wide_power_of_ten(76)).ok_or_else(decimal::overflow)
    })
}
