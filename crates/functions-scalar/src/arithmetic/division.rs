//! Whole quotients and remainders. A constant divisor becomes a multiplication.

use arrow::array::ArrayRef;
use hothouse_core::{DataType, Error, Result, err};
use hothouse_functions::cast::integer_range;
use hothouse_functions::columns::{Input, Numbers, numbers, recast, stored_as, try_numbers};
use hothouse_functions::{Call, Cost, Kernel, TypedExpr};

use super::{Operator, native_operands, size};

pub(super) fn division_by_zero() -> Error {
    err!(IllegalDivision, "Division by zero")
}

fn quotient_overflow() -> Error {
    err!(IllegalDivision, "Division of minimal signed number by minus one")
}

/// A division that can fail on some rows and not on others must wait for the conditions around it.
pub(super) fn division_cost(call: &Call) -> Cost {
    let is_safe =
        call.arguments[1].value().and_then(|divisor| divisor.as_f64()).is_some_and(|divisor| divisor >= 1.0);
    if is_safe || call.name.ends_with("OrZero") { Cost::Cheap } else { Cost::Fallible }
}

/// Divides by one number with a multiplication and two shifts (Granlund and Montgomery, 1994).
#[derive(Clone, Copy, Debug)]
struct Divisor {
    value: u64,
    multiplier: u64,
    shifts: (u32, u32),
}

impl Divisor {
    fn new(value: u64) -> Option<Self> {
        let bits = u64::BITS - value.checked_sub(1)?.leading_zeros();
        let multiplier = ((((1u128 << bits) - u128::from(value)) << 64) / u128::from(value) + 1) as u64;
        Some(Self { value, multiplier, shifts: (bits.min(1), bits.saturating_sub(1)) })
    }

    #[inline]
    fn quotient(self, dividend: u64) -> u64 {
        let high = ((u128::from(self.multiplier) * u128::from(dividend)) >> 64) as u64;
        (high + ((dividend - high) >> self.shifts.0)) >> self.shifts.1
    }

    #[inline]
    fn remainder(self, dividend: u64) -> u64 {
        dividend - self.quotient(dividend) * self.value
    }
}

/// Applies `compute` to the magnitudes of 64-bit numbers, and gives each result its number's sign.
fn by_magnitude(dividends: &Numbers<u64>, is_signed: bool, compute: impl Fn(u64) -> u64) -> Vec<u64> {
    if !is_signed {
        return dividends.map(compute);
    }
    dividends.map(|bits| {
        let result = compute((bits as i64).unsigned_abs());
        if (bits as i64) < 0 { result.wrapping_neg() } else { result }
    })
}

fn positive_constant(divisors: &Numbers<i128>) -> Option<Divisor> {
    Divisor::new(divisors.as_constant()?.try_into().ok()?)
}

pub(super) fn quotient(call: &Call, left: &DataType, right: &DataType) -> Result<TypedExpr> {
    let is_signed = !left.is_unsigned_integer() || !right.is_unsigned_integer();
    let result = DataType::integer(is_signed, size(left));
    let gives_zero = call.name.ends_with("OrZero");
    if !left.is_integer() || !right.is_integer() {
        let to = result.clone();
        let kernel = Kernel::new(result, move |input| float_quotient(input, &to, gives_zero));
        return call.apply(kernel.costing(Cost::Fallible), call.arguments.clone());
    }
    // ClickHouse makes both sides signed if one is, without widening them.
    let working = [size(left), size(left).max(size(right))].map(|bytes| DataType::integer(is_signed, bytes));
    let (to, min) = (result.clone(), *integer_range(&result).start());
    let kernel = Kernel::new(result, move |input| {
        let side = |index: usize| input.column(index).map(|values| recast(values, &working[index]));
        let input = Input::new(vec![side(0)?, side(1)?], input.rows());
        let divisors = input.numbers::<i128>(1)?;
        if let Some(divisor) = positive_constant(&divisors) {
            let quotients =
                by_magnitude(&input.numbers(0)?, is_signed, |dividend| divisor.quotient(dividend));
            return stored_as(quotients, &to);
        }
        let dividends = input.numbers::<i128>(0)?;
        let quotients = try_numbers(input.rows(), |row| {
            let (dividend, divisor) = (dividends.get(row), divisors.get(row));
            Ok(if check(dividend, divisor, min, gives_zero)? { (dividend / divisor) as u64 } else { 0 })
        });
        recast(&quotients?, &to)
    });
    call.apply(kernel.costing(division_cost(call)), call.arguments.clone())
}

/// Whether the division can be done. If not, that is an error unless the function gives zero.
#[inline]
fn check(dividend: i128, divisor: i128, min: i128, gives_zero: bool) -> Result<bool> {
    match divisor {
        0 if !gives_zero => Err(division_by_zero()),
        -1 if dividend == min && min < 0 && !gives_zero => Err(quotient_overflow()),
        _ => Ok(divisor != 0 && !(divisor == -1 && dividend == min && min < 0)),
    }
}

fn float_quotient(input: &Input, to: &DataType, gives_zero: bool) -> Result<ArrayRef> {
    let (dividends, divisors) = (input.numbers::<f64>(0)?, input.numbers::<f64>(1)?);
    let is_single = |index| *input.column(index).values().data_type() == arrow::datatypes::DataType::Float32;
    let is_double = |index| *input.column(index).values().data_type() == arrow::datatypes::DataType::Float64;
    let in_single = (is_single(0) || is_single(1)) && !is_double(0) && !is_double(1);
    let range = integer_range(to);
    let quotients = try_numbers(input.rows(), |row| {
        let (dividend, divisor) = (dividends.get(row), divisors.get(row));
        if divisor == 0.0 {
            return if gives_zero { Ok(0) } else { Err(division_by_zero()) };
        }
        let quotient =
            if in_single { f64::from(dividend as f32 / divisor as f32) } else { dividend / divisor };
        let fits = divisor.is_finite() && quotient > *range.start() as f64 && quotient < *range.end() as f64;
        fits.then_some(quotient as i64).ok_or_else(|| {
            err!(IllegalDivision, "Cannot perform integer division: {dividend} / {divisor} does not fit {to}")
        })
    });
    recast(&quotients?, to)
}

pub(super) fn remainder(
    call: &Call,
    operator: Operator,
    left: &DataType,
    right: &DataType,
) -> Result<TypedExpr> {
    let is_positive = operator == Operator::PositiveRemainder;
    let gives_zero = call.name.ends_with("OrZero");
    if !left.is_integer() || !right.is_integer() {
        let kernel = Kernel::new(DataType::Float64, move |input| {
            Ok(numbers(input.numbers(0)?.zip(&input.numbers(1)?, |a: f64, b: f64| {
                let remainder = a - (a / b).trunc() * b;
                if is_positive && remainder < 0.0 { remainder + b.abs() } else { remainder }
            })))
        });
        return call.apply(kernel.cheap(), call.arguments.clone());
    }
    let is_signed = left.is_signed_integer();
    let result = match is_signed && !is_positive {
        true => DataType::integer(true, 2 * size(right)),
        false => DataType::integer(false, size(right)),
    };
    let (to, min) = (result.clone(), *integer_range(left).start());
    let kernel = Kernel::new(result, move |input| {
        let divisors = input.numbers::<i128>(1)?;
        if let Some(divisor) = positive_constant(&divisors).filter(|_| !(is_positive && is_signed)) {
            let remainders =
                by_magnitude(&input.numbers(0)?, is_signed, |dividend| divisor.remainder(dividend));
            return stored_as(remainders, &to);
        }
        let dividends = input.numbers::<i128>(0)?;
        let remainders = try_numbers(input.rows(), |row| {
            let (dividend, divisor) = (dividends.get(row), divisors.get(row));
            Ok(match check(dividend, divisor, min, gives_zero)? {
                true if is_positive => dividend.rem_euclid(divisor) as u64,
                true => (dividend % divisor) as u64,
                false => 0,
            })
        });
        recast(&remainders?, &to)
    });
    call.apply(kernel.costing(division_cost(call)), call.arguments.clone())
}

fn greatest_divisor<T: Copy + Default + PartialEq + std::ops::Rem<Output = T>>(
    mut divisor: T,
    mut rest: T,
) -> T {
    while rest != T::default() {
        (divisor, rest) = (rest, divisor % rest);
    }
    divisor
}

/// `gcd` and `lcm`.
pub(super) fn common_factor(call: &Call) -> Result<TypedExpr> {
    if crate::wide::is_called_for(call) {
        let wants_multiple = call.name == "lcm";
        return crate::wide::apply(call, crate::wide::widest(call, false)?, move |[a, b]| {
            let (a, b) = Some((a.abs(), b.abs()))
                .filter(|_| !a.is_zero() && !b.is_zero())
                .ok_or_else(division_by_zero)?;
            let divisor = greatest_divisor(a, b);
            Ok(if wants_multiple { (a / divisor).wrapping_mul(b) } else { divisor })
        });
    }
    let [left, right] = native_operands(call)?;
    if left.is_float() || right.is_float() {
        return Err(call.illegal_types());
    }
    let is_signed = left.is_signed_integer() || right.is_signed_integer();
    let result = DataType::integer(is_signed, 2 * size(&left).max(size(&right)));
    let (to, wants_multiple) = (result.clone(), call.name == "lcm");
    let kernel = Kernel::new(result, move |input| {
        let (left, right) = (input.numbers::<i128>(0)?, input.numbers::<i128>(1)?);
        let results = try_numbers(input.rows(), |row| {
            let (a, b) = (left.get(row).unsigned_abs() as u64, right.get(row).unsigned_abs() as u64);
            if a == 0 || b == 0 {
                return Err(division_by_zero());
            }
            let divisor = greatest_divisor(a, b);
            Ok(if wants_multiple { (a / divisor).wrapping_mul(b) } else { divisor })
        });
        recast(&results?, &to)
    });
    call.apply(kernel.costing(Cost::Fallible), call.arguments.clone())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_divisor_agrees_with_the_processor(dividend: u64, bits: u64, shift in 0..64u32) {
            for value in [(bits >> shift).max(1), 1 << shift, u64::MAX >> shift] {
                let divisor = Divisor::new(value).unwrap();
                for dividend in [dividend, u64::MAX, value - 1, value] {
                    prop_assert_eq!(divisor.quotient(dividend), dividend / value);
                    prop_assert_eq!(divisor.remainder(dividend), dividend % value);
                }
            }
        }
    }
}
