//! Bar charts in text.

use hothouse_core::{DataType, Result, bail};
use hothouse_functions::columns::strings;
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

pub(super) const FUNCTIONS: &[Function] = &[Function::new(
    "bar",
    (3, 4),
    "A bar for a value between a least and a greatest, 80 wide unless told.",
    bar,
)];

const EIGHTHS: [&str; 8] = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];

fn bar(call: &Call) -> Result<TypedExpr> {
    (0..call.count()).try_for_each(|index| call.expect_number(index).map(drop))?;
    let width = if call.count() == 4 { call.constant(3)?.as_f64().unwrap_or(f64::NAN) } else { 80.0 };
    if width.is_nan() {
        return Err(call.illegal_type(3, "a width that is a number"));
    }
    if !(1.0..=1000.0).contains(&width) && !call.only_types_matter() {
        bail!(ArgumentOutOfBound, "The width of a bar must be from 1 to 1000");
    }
    let kernel = Kernel::new(DataType::String, move |input| {
        let (values, min, max) =
            (input.numbers::<f64>(0)?, input.numbers::<f64>(1)?, input.numbers::<f64>(2)?);
        strings(input.rows(), |row, out| {
            let (value, min, max) = (values.get(row), min.get(row), max.get(row));
            let length = match value {
                _ if value.is_nan() || min.is_nan() || max.is_nan() || value <= min => 0.0,
                _ if value >= max => width,
                _ => (value - min) / (max - min) * width,
            };
            if !length.is_finite() {
                bail!(BadArguments, "The length of a bar must be finite");
            }
            (0..length as usize).for_each(|_| out.extend_from_slice("█".as_bytes()));
            out.extend_from_slice(EIGHTHS[(length.fract() * 8.0) as usize % 8].as_bytes());
            Ok(())
        })
    });
    call.apply(kernel, call.cast_all(&DataType::Float64)?)
}
