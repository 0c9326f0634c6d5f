//! Arithmetic on decimals, whose units must fit the 32, 64 or 128 bits that ClickHouse gives them.

use hothouse_core::{DataType, Error, Result, bail, err};
use hothouse_functions::cast::{decimal_range, power_of_ten};
use hothouse_functions::columns::{Input, Numbers, stored_as};
use hothouse_functions::{Call, Cost, Kernel, TypedExpr, cast};

use super::division::{division_by_zero, division_cost};
use super::{Operator, size};

pub(super) fn bind(call: &Call, operator: Operator) -> Result<TypedExpr> {
    let (left, right) = (call.data_type(0), call.data_type(1));
    if call.name == "moduloOrZero" {
        return Err(call.illegal_types());
    }
    let whole = DataType::wide_integer(true, size(left));
    if left.is_float() || right.is_float() {
        let result = call.call(call.name, call.cast_all(&DataType::Float64)?)?;
        return if operator == Operator::Quotient { cast(result, &whole, call.context) } else { Ok(result) };
    }
    let result = compute(call, operator, result_type(operator, left, right)?)?;
    if operator == Operator::Quotient { cast(result, &whole, call.context) } else { Ok(result) }
}

fn scale(data_type: &DataType) -> u8 {
    data_type.scale().unwrap_or(0)
}

fn max_digits(bytes: usize) -> u8 {
    match bytes {
        4 => 9,
        8 => 18,
        16 => 38,
        _ => 76,
    }
}

pub(super) fn result_type(operator: Operator, left: &DataType, right: &DataType) -> Result<DataType> {
    if left.scale().is_none() || right.scale().is_none() {
        return Ok(if left.scale().is_some() { left } else { right }.clone());
    }
    let precision = max_digits(size(left).max(size(right)));
    let scale = match operator {
        Operator::Plus | Operator::Minus => scale(left).max(scale(right)),
        Operator::Multiply => scale(left) + scale(right),
        _ if scale(left) + scale(right) > precision => {
            bail!(DecimalOverflow, "Overflow during decimal division")
        }
        _ if scale(right) > scale(left) => {
            bail!(ArgumentOutOfBound, "The scale of the divisor {right} is greater than that of {left}")
        }
        _ => scale(left),
    };
    if scale > precision {
        bail!(ArgumentOutOfBound, "Scale {scale} is out of bounds (max scale: {precision})");
    }
    Ok(DataType::decimal(precision, scale))
}

pub(super) fn overflow() -> Error {
    err!(DecimalOverflow, "Decimal math overflow")
}

/// The powers of ten that bring each side to the scale at which it is needed.
pub(super) fn exponents(operator: Operator, left: &DataType, right: &DataType, result: &DataType) -> [u8; 2] {
    let (left, right, wanted) = (scale(left), scale(right), scale(result));
    match operator {
        Operator::Plus | Operator::Minus => [wanted - left, wanted - right],
        Operator::Divide | Operator::Quotient => [wanted + right - left, 0],
        _ => [0, 0],
    }
}

/// Works on any two operands that are stored as scaled integers.
pub(super) fn compute(call: &Call, operator: Operator, result: DataType) -> Result<TypedExpr> {
    let exponents = exponents(operator, call.data_type(0), call.data_type(1), &result);
    let range = decimal_range(&result);
    let arithmetic = Arithmetic {
        operator,
        factors: exponents.map(power_of_ten),
        min: *range.start(),
        max: *range.end(),
        checks_overflow: call.context.settings.decimal_check_overflow,
        gives_zero: call.name.ends_with("OrZero"),
    };
    let divides = !matches!(operator, Operator::Plus | Operator::Minus | Operator::Multiply);
    let cost = if divides { division_cost(call).max(Cost::Costly) } else { Cost::Costly };
    let kernel = Kernel::new(result.clone(), move |input| stored_as(arithmetic.run(input)?, &result));
    call.apply(kernel.costing(cost), call.arguments.clone())
}

#[derive(Clone, Copy)]
struct Arithmetic {
    operator: Operator,
    /// What brings each side to the scale at which it is needed.
    factors: [i128; 2],
    min: i128,
    max: i128,
    checks_overflow: bool,
    gives_zero: bool,
}

impl Arithmetic {
    fn run(self, input: &Input) -> Result<Vec<i128>> {
        let (left, right) = (input.numbers::<i128>(0)?, input.numbers::<i128>(1)?);
        if let Some(units) = self.in_words(&left, &right) {
            return Ok(units);
        }
        let (mut overflows, mut divides_by_zero) = (false, false);
        let mut units = match self.operator {
            Operator::Plus => left.zip(&right, |a, b| {
                let (a, b) = self.scaled(a, b, &mut overflows);
                self.fitting(a.overflowing_add(b), &mut overflows)
            }),
            Operator::Minus => left.zip(&right, |a, b| {
                let (a, b) = self.scaled(a, b, &mut overflows);
                self.fitting(a.overflowing_sub(b), &mut overflows)
            }),
            Operator::Multiply => left.zip(&right, |a, b| self.product(a, b, &mut overflows)),
            operator => left.zip(&right, |a, b| {
                let (a, b) = self.scaled(a, b, &mut overflows);
                divides_by_zero |= b == 0;
                match operator {
                    Operator::Remainder => a.checked_rem(b),
                    Operator::PositiveRemainder => a.checked_rem_euclid(b),
                    _ => a.checked_div(b),
                }
                .unwrap_or(0)
            }),
        };
        if overflows && self.checks_overflow {
            return Err(overflow());
        }
        if divides_by_zero && !self.gives_zero {
            return Err(division_by_zero());
        }
        if overflows {
            let unused_bits = self.max.leading_zeros() - 1;
            units.iter_mut().for_each(|value| *value = *value << unused_bits >> unused_bits);
        }
        Ok(units)
    }

    /// The same in 64 bits, which is several times as fast. `None` unless every step fits them.
    fn in_words(self, left: &Numbers<i128>, right: &Numbers<i128>) -> Option<Vec<i128>> {
        let [first, second] = self.factors.map(|factor| i64::try_from(factor).ok());
        let (first, second) = first.zip(second).filter(|_| self.max >= i64::MAX.into())?;
        let mut fails = false;
        let mut word = |(value, overflows): (i64, bool), wide: i128| {
            fails |= overflows | (i128::from(wide as i64) != wide);
            value
        };
        let units = match self.operator {
            Operator::Multiply => left.zip(right, |a, b| {
                let (a, b) = (word((a as i64, false), a), word((b as i64, false), b));
                word(a.overflowing_mul(b), 0).into()
            }),
            Operator::Plus | Operator::Minus => {
                let second = if self.operator == Operator::Minus { -second } else { second };
                left.zip(right, |a, b| {
                    let (a, b) = (
                        word((a as i64).overflowing_mul(first), a),
                        word((b as i64).overflowing_mul(second), b),
                    );
                    // Negating this one would not have fitted.
                    word((0, b == i64::MIN), 0);
                    word(a.overflowing_add(b), 0).into()
                })
            }
            _ => return None,
        };
        (!fails).then_some(units)
    }

    #[inline]
    fn fitting(self, (units, wrapped): (i128, bool), overflows: &mut bool) -> i128 {
        *overflows |= wrapped | (units < self.min) | (units > self.max);
        units
    }

    /// As in ClickHouse, a product of 128 bits wraps around unnoticed.
    #[inline]
    fn product(self, a: i128, b: i128, overflows: &mut bool) -> i128 {
        let product = self.fitting((a, false), overflows).wrapping_mul(self.fitting((b, false), overflows));
        self.fitting((product, false), overflows)
    }

    #[inline]
    fn scaled(self, a: i128, b: i128, overflows: &mut bool) -> (i128, i128) {
        (self.product(a, self.factors[0], overflows), self.product(b, self.factors[1], overflows))
    }
}
