//! Functions of real numbers.

use std::f64::consts;

use hothouse_core::{DataType, Result};
use hothouse_functions::columns::{bits, numbers};
use hothouse_functions::{Call, Function, Kernel, TypedExpr, check_node_count};

/// Declares functions from one float to another.
macro_rules! unary {
    ($($name:literal $compute:expr, $description:literal;)+) => {
        &[$(Function::new($name, (1, 1), $description, |call| unary(call, $compute)).case_insensitive(),)+]
    };
}

pub(super) const UNARY: &[Function] = unary! {
    "sqrt" f64::sqrt, "The square root.";
    "cbrt" libm::cbrt, "The cube root.";
    "exp" f64::exp, "e to a power.";
    "exp2" f64::exp2, "2 to a power.";
    "exp10" power_of_ten, "10 to a power.";
    "log2" f64::log2, "The logarithm to base 2.";
    "log10" f64::log10, "The logarithm to base 10.";
    "log1p" f64::ln_1p, "log(1 + x), accurate near 0.";
    "sin" f64::sin, "The sine.";
    "cos" f64::cos, "The cosine.";
    "tan" f64::tan, "The tangent.";
    "asin" f64::asin, "The arc sine.";
    "acos" f64::acos, "The arc cosine.";
    "atan" f64::atan, "The arc tangent.";
    "sinh" f64::sinh, "The hyperbolic sine.";
    "cosh" f64::cosh, "The hyperbolic cosine.";
    "tanh" f64::tanh, "The hyperbolic tangent.";
    "asinh" libm::asinh, "The inverse hyperbolic sine.";
    "acosh" libm::acosh, "The inverse hyperbolic cosine.";
    "atanh" libm::atanh, "The inverse hyperbolic tangent.";
    "erf" libm::erf, "The error function.";
    "erfc" libm::erfc, "1 - erf(x), accurate for large x.";
    "lgamma" libm::lgamma, "The logarithm of the gamma function.";
    "tgamma" libm::tgamma, "The gamma function.";
    "sigmoid" |x| 1.0 / (1.0 + (-x).exp()), "1 / (1 + exp(-x)).";
    "degrees" |radians| radians * (180.0 / consts::PI), "Radians as degrees.";
    "radians" |degrees| degrees * (consts::PI / 180.0), "Degrees as radians.";
};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("log", (1, 1), "The natural logarithm.", |call| unary(call, f64::ln))
        .aliases(&["ln"])
        .case_insensitive(),
    Function::new("pow", (2, 2), "a to the power b.", |call| binary(call, f64::powf))
        .aliases(&["power"])
        .case_insensitive(),
    Function::new("atan2", (2, 2), "The angle of the point (x, y), given y first.", |call| {
        binary(call, f64::atan2)
    })
    .case_insensitive(),
    Function::new("hypot", (2, 2), "The hypotenuse.", |call| binary(call, f64::hypot)).case_insensitive(),
    Function::new("pi", (0, 0), "The number π.", |_| TypedExpr::literal(consts::PI)).case_insensitive(),
    Function::new("e", (0, 0), "Euler's number.", |_| TypedExpr::literal(consts::E)),
    Function::new("isFinite", (1, 1), "Whether a number is neither infinite nor NaN.", |call| {
        classify(call, f64::is_finite)
    })
    .aliases(&["is_finite"]),
    Function::new("isInfinite", (1, 1), "Whether a number is infinite.", |call| {
        classify(call, f64::is_infinite)
    })
    .aliases(&["is_infinite"]),
    Function::new("isNaN", (1, 1), "Whether a number is NaN.", |call| classify(call, f64::is_nan))
        .aliases(&["is_nan"]),
    Function::new(
        "ifNotFinite",
        (2, 2),
        "The first argument if it is finite, or else the second.",
        if_not_finite,
    )
    .sees_nulls(),
];

pub(super) fn floats(call: &Call) -> Result<Vec<TypedExpr>> {
    (0..call.count()).try_for_each(|index| {
        call.expect(index, |own| own.is_number() || own.is_wide(), "a number").map(drop)
    })?;
    call.cast_all(&DataType::Float64)
}

fn unary(call: &Call, compute: fn(f64) -> f64) -> Result<TypedExpr> {
    let kernel = Kernel::new(DataType::Float64, move |input| Ok(numbers(input.numbers(0)?.map(compute))));
    call.apply(kernel.cheap(), floats(call)?)
}

fn binary(call: &Call, compute: fn(f64, f64) -> f64) -> Result<TypedExpr> {
    let kernel = Kernel::new(DataType::Float64, move |input| {
        Ok(numbers(input.numbers(0)?.zip(&input.numbers(1)?, compute)))
    });
    call.apply(kernel.cheap(), floats(call)?)
}

fn classify(call: &Call, test: fn(f64) -> bool) -> Result<TypedExpr> {
    call.expect_native_number(0)?;
    let kernel = Kernel::predicate(move |input| {
        let values = input.numbers(0)?;
        Ok(bits(input.rows(), |row| test(values.get(row))))
    });
    call.apply(kernel.cheap(), call.arguments.clone())
}

fn if_not_finite(call: &Call) -> Result<TypedExpr> {
    check_node_count(&call.arguments[0].expr)?;
    call.call("if", vec![call.call("isFinite", vec![call.argument(0)])?, call.argument(0), call.argument(1)])
}

/// `powf` is off in the last digit for some whole powers.
fn power_of_ten(power: f64) -> f64 {
    let is_inexact = power.fract() == 0.0 && !(0.0..=22.0).contains(&power);
    is_inexact.then(|| format!("1e{power}").parse().ok()).flatten().unwrap_or_else(|| 10f64.powf(power))
}
