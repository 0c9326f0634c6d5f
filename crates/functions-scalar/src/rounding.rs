//! Rounding to a number of decimal places, which may be negative. The type stays.

use std::cmp::Ordering;

use arrow::array::ArrayRef;
use hothouse_core::{As, DataType, Result, Wide, err};
use hothouse_functions::cast::{decimal_range, integer_range};
use hothouse_functions::columns::{Input, numbers, recast, wide_power_of_ten};
use hothouse_functions::{Call, Cost, Function, Kernel, TypedExpr};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new(
        "round",
        (1, 2),
        "The nearest; a tie is even for floats and away from zero otherwise.",
        |call| bind(call, Mode::Nearest),
    )
    .case_insensitive(),
    Function::new("roundBankers", (1, 2), "The nearest; a tie is even.", |call| bind(call, Mode::Even)),
    Function::new("floor", (1, 2), "Rounds down.", |call| bind(call, Mode::Down)).case_insensitive(),
    Function::new("ceil", (1, 2), "Rounds up.", |call| bind(call, Mode::Up))
        .aliases(&["ceiling"])
        .case_insensitive(),
    Function::new("trunc", (1, 2), "Rounds towards zero.", |call| bind(call, Mode::TowardsZero))
        .aliases(&["truncate"])
        .case_insensitive(),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Nearest,
    Even,
    Down,
    Up,
    TowardsZero,
}

fn bind(call: &Call, mode: Mode) -> Result<TypedExpr> {
    let data_type = call.expect(0, |own| own.is_number() || own.is_wide(), "a number")?.clone();
    let places = if call.count() == 2 {
        call.expect_integer(1).map(|_| call.argument(1))?
    } else {
        TypedExpr::literal(0u8)?
    };
    if data_type.is_wide() {
        let (call, scale) =
            (call.with_arguments(vec![call.argument(0), places]), Wide::from(data_type.scale().unwrap_or(0)));
        return crate::wide::apply(&call, data_type, move |[units, places]| {
            let step = wide_power_of_ten((scale - places).clamp(Wide::ZERO, 90.into()).as_());
            let (steps, excess) = (units.div_euclid(step), units.rem_euclid(step));
            let goes_up = mode.goes_up(
                excess.cmp(&(step - excess)),
                excess.is_zero(),
                units.is_negative(),
                steps.bit(0),
            );
            Ok((steps + Wide::from(goes_up)) * step)
        });
    } else if data_type == DataType::BFloat16 {
        let single = call.call(call.name, vec![call.arguments[0].retyped(DataType::Float32), places])?;
        return hothouse_functions::cast(single, &data_type, call.context);
    }
    let cost = if places.is_constant() { Cost::Cheap } else { Cost::Costly };
    let kernel = Kernel::new(data_type.clone(), move |input| {
        let places = input.numbers::<i128>(1)?;
        let rows = if places.as_constant().is_some() { 1 } else { input.rows() };
        if (0..rows).any(|row| i16::try_from(places.get(row)).is_err()) {
            return Err(err!(ArgumentOutOfBound, "Scale argument for rounding function is too large"));
        }
        recast(&rounded(input, &data_type, mode)?, &data_type)
    });
    call.apply(kernel.costing(cost), vec![call.argument(0), places])
}

/// Floats are scaled in their own precision, by a power of ten that saturates at 64 bits.
macro_rules! round_floats {
    ($float:ty, $input:expr, $mode:expr) => {{
        let round = match $mode {
            Mode::Nearest | Mode::Even => <$float>::round_ties_even,
            Mode::Down => <$float>::floor,
            Mode::Up => <$float>::ceil,
            Mode::TowardsZero => <$float>::trunc,
        };
        let mut known = (0, 1.0);
        numbers($input.numbers::<$float>(0)?.zip(&$input.numbers::<i16>(1)?, |value, places| {
            if places != known.0 {
                known = (places, 10u64.saturating_pow(places.unsigned_abs().into()) as $float);
            }
            if places < 0 { round(value / known.1) * known.1 } else { round(value * known.1) / known.1 }
        }))
    }};
}

fn rounded(input: &Input, data_type: &DataType, mode: Mode) -> Result<ArrayRef> {
    let (scale, greatest) = match data_type {
        DataType::Float32 => return Ok(round_floats!(f32, input, mode)),
        DataType::Float64 => return Ok(round_floats!(f64, input, mode)),
        DataType::Decimal { scale, .. } => (i32::from(*scale), *decimal_range(data_type).end()),
        _ => (0, *integer_range(data_type).end()),
    };
    let is_unsigned = data_type.is_unsigned_integer();
    let mut known = (i16::MAX, Some(1));
    Ok(numbers(input.numbers::<i128>(0)?.zip(&input.numbers::<i16>(1)?, |units, places| {
        if places != known.0 {
            let step = 10i128.checked_pow((scale - i32::from(places)).max(0) as u32);
            known = (places, step.filter(|step| *step <= greatest));
        }
        known.1.map_or(0, |step| match round_to_step(units, step, mode) {
            too_large if is_unsigned && too_large > greatest => too_large - step,
            result => result,
        })
    })))
}

fn round_to_step(units: i128, step: i128, mode: Mode) -> i128 {
    let (steps, excess) = (units.div_euclid(step), units.rem_euclid(step));
    let goes_up = mode.goes_up(excess.cmp(&(step - excess)), excess == 0, units < 0, steps % 2 != 0);
    (steps + i128::from(goes_up)).wrapping_mul(step)
}

impl Mode {
    /// For a number between two steps, of which the lower may be odd. `half` compares it with their middle.
    #[inline]
    fn goes_up(self, half: Ordering, is_exact: bool, is_negative: bool, is_odd: bool) -> bool {
        match self {
            Mode::Down => false,
            Mode::Up => !is_exact,
            Mode::TowardsZero => !is_exact && is_negative,
            Mode::Nearest if half.is_eq() => !is_negative,
            Mode::Even if half.is_eq() => is_odd,
            Mode::Nearest | Mode::Even => half.is_gt(),
        }
    }
}
