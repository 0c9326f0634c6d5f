//! Arrays and tuples of numbers as vectors: their norms, and the distances between them.

use hothouse_core::{DataType, Result, common_type};
use hothouse_functions::columns::{converted, stored_as};
use hothouse_functions::{Call, Cost, Function, Kernel, Lambda, TypedExpr, call_with_lambda, cast};

use super::build::parallel_arrays;
use crate::tuples;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("L1Norm", (1, 1), "The sum of the absolute values.", |call| measure(call, manhattan))
        .aliases(&["normL1"]),
    Function::new("L2Norm", (1, 1), "The Euclidean length.", |call| {
        measure(call, |a, b| squared(a, b).sqrt())
    })
    .aliases(&["normL2"]),
    Function::new("L2SquaredNorm", (1, 1), "The sum of the squares.", |call| measure(call, squared))
        .aliases(&["normL2Squared"]),
    Function::new("LinfNorm", (1, 1), "The greatest absolute value.", |call| measure(call, greatest))
        .aliases(&["normLinf"]),
    Function::new("L1Distance", (2, 2), "The sum of the absolute differences.", |call| {
        measure(call, manhattan)
    })
    .aliases(&["distanceL1"]),
    Function::new("L2Distance", (2, 2), "The Euclidean distance.", |call| {
        measure(call, |a, b| squared(a, b).sqrt())
    })
    .aliases(&["distanceL2"]),
    Function::new("L2SquaredDistance", (2, 2), "The sum of the squared differences.", |call| {
        measure(call, squared)
    })
    .aliases(&["distanceL2Squared"]),
    Function::new("LinfDistance", (2, 2), "The greatest absolute difference.", |call| {
        measure(call, greatest)
    })
    .aliases(&["distanceLinf"]),
    Function::new("cosineDistance", (2, 2), "1 minus the cosine of the angle between two vectors.", |call| {
        measure(call, |a, b| 1.0 - dot(a, b) / (dot(a, a) * dot(b, b)).sqrt())
    })
    .aliases(&["distanceCosine"]),
    Function::new("LpNorm", (2, 2), "The p-norm.", with_power).aliases(&["normLp"]),
    Function::new("LpDistance", (3, 3), "The distance in the p-norm.", with_power).aliases(&["distanceLp"]),
    Function::new("dotProduct", (2, 2), "The sum of the products.", dot_product)
        .aliases(&["scalarProduct", "arrayDotProduct"]),
];

/// A norm has no second vector, and is the distance from the origin.
fn differences<'a>(a: &'a [f64], b: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
    a.iter().zip(b.iter().chain(std::iter::repeat(&0.0))).map(|(a, b)| (a - b).abs())
}

fn manhattan(a: &[f64], b: &[f64]) -> f64 {
    differences(a, b).fold(0.0, |sum, difference| sum + difference)
}

fn squared(a: &[f64], b: &[f64]) -> f64 {
    differences(a, b).fold(0.0, |sum, difference| sum + difference * difference)
}

fn greatest(a: &[f64], b: &[f64]) -> f64 {
    differences(a, b).fold(0.0, f64::max)
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).fold(0.0, |sum, (a, b)| sum + a * b)
}

/// The arguments as arrays, and the types of their elements.
fn vectors(call: &Call) -> Result<(Vec<TypedExpr>, Vec<DataType>)> {
    let vector = |index: usize| {
        let array = match call.data_type(index) {
            DataType::Tuple(_) => call.call("array", tuples::elements(call, &call.arguments[index])?)?,
            _ => call.argument(index),
        };
        match array.data_type.element() {
            Some(DataType::BFloat16) => {
                Ok((array.retyped(DataType::array(DataType::Float32)), DataType::Float32))
            }
            Some(element) if element.is_integer() || element.is_float() => Ok((array, element)),
            _ => Err(call.illegal_type(index, "an array or a tuple of integers or floats")),
        }
    };
    (0..call.count()).map(vector).collect()
}

fn with_power(call: &Call) -> Result<TypedExpr> {
    let last = call.count() - 1;
    call.expect_native_number(last)?;
    let Some(power) = call
        .constant(last)?
        .as_f64()
        .filter(|power| (1.0..f64::INFINITY).contains(power) || call.only_types_matter())
    else {
        hothouse_core::bail!(
            ArgumentOutOfBound,
            "The power of function {} must be finite, and at least 1",
            call.name
        );
    };
    let vectors = call.arguments[..last].to_vec();
    measure_of(call, &call.with_arguments(vectors), move |a, b| {
        differences(a, b).map(|own| own.powf(power)).sum::<f64>().powf(power.recip())
    })
}

fn measure(call: &Call, compute: fn(&[f64], &[f64]) -> f64) -> Result<TypedExpr> {
    measure_of(call, call, compute)
}

/// The arguments of `of_vectors` are those of `call` that are vectors.
fn measure_of(
    call: &Call,
    of_vectors: &Call,
    compute: impl Fn(&[f64], &[f64]) -> f64 + Send + Sync + 'static,
) -> Result<TypedExpr> {
    let (arguments, elements) = vectors(of_vectors)?;
    let result = common_type(&elements).ok().filter(DataType::is_float).unwrap_or(DataType::Float64);
    let kernel = Kernel::new(result.clone(), move |input| {
        let arrays = parallel_arrays(input, input.columns().len())?;
        let values =
            arrays.iter().map(|array| converted::<f64>(&array.elements)).collect::<Result<Vec<_>>>()?;
        let measures = arrays[0].ranges().map(|range| {
            compute(&values[0][range.clone()], values.get(1).map_or(&[], |second| &second[range]))
        });
        stored_as(measures.collect(), &result)
    });
    call.apply(kernel.costing(Cost::Fallible), arguments)
}

fn dot_product(call: &Call) -> Result<TypedExpr> {
    if matches!(call.data_type(0), DataType::Tuple(_)) {
        return call.call("multiply", call.arguments.clone());
    }
    let (arrays, elements) = vectors(call)?;
    let parameters: Vec<_> = elements.iter().map(Lambda::parameter).collect();
    let body = call.call("multiply", parameters.clone())?;
    let is_single = elements.iter().all(|element| *element == DataType::Float32);
    let result = if is_single { DataType::Float32 } else { body.data_type.clone() };
    cast(
        call_with_lambda("arraySum", Lambda { parameters, body }, arrays, call.context)?,
        &result,
        call.context,
    )
}
