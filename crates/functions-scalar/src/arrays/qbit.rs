//! Distances from a `QBit` whose elements are cut to their highest bits, and the codes that a `QBit(Int8)` holds.

use std::sync::LazyLock;

use hothouse_core::{DataType, Result, bail};
use hothouse_functions::columns::{converted, stored_as};
use hothouse_functions::{Call, Function, Kernel, TypedExpr, cast};

const fn distance(name: &'static str, description: &'static str) -> Function {
    Function::new(name, (3, 3), description, cut_distance).sees_type_names()
}

pub(crate) const FUNCTIONS: &[Function] = &[
    distance("L2DistanceTransposed", "`L2Distance` from so many bits of a `QBit`.")
        .aliases(&["distanceL2Transposed"]),
    distance("cosineDistanceTransposed", "`cosineDistance` likewise.").aliases(&["distanceCosineTransposed"]),
    distance("dotProductTransposed", "`dotProduct` likewise.").aliases(&["scalarProductTransposed"]),
    distance(
        "L2DistanceTransposedQuantized",
        "`L2Distance` from so many bits of a `QBit` of Lloyd-Max codes.",
    ),
    distance("cosineDistanceTransposedQuantized", "`cosineDistance` from Lloyd-Max codes."),
    distance("dotProductTransposedQuantized", "`dotProduct` from Lloyd-Max codes."),
    Function::new(
        "quantizeBFloat16ToInt8",
        (1, 1),
        "The Lloyd-Max code of a number, or of each in a vector.",
        |call| recode(call, DataType::BFloat16, DataType::Int8, quantize),
    )
    .sees_type_names(),
    Function::new("dequantizeInt8ToBFloat16", (1, 1), "What a Lloyd-Max code stands for.", |call| {
        recode(call, DataType::Int8, DataType::BFloat16, |code| dequantize(code, 8))
    })
    .sees_type_names(),
];

/// ClickHouse's quantizer for a normal distribution: a line of positive levels for each number of bits, and then where
/// each of the finest cells starts.
static LLOYD_MAX: LazyLock<Vec<Vec<f32>>> = LazyLock::new(|| {
    include_str!("lloyd_max.txt").lines().map(|line| line.split(' ').flat_map(str::parse).collect()).collect()
});

fn quantize(value: f64) -> f64 {
    let cell =
        LLOYD_MAX[8].partition_point(|start| f64::from(*start) <= value.abs()).saturating_sub(1) as f64;
    if value.is_sign_negative() && !value.is_nan() { -1.0 - cell } else { cell }
}

fn dequantize(code: f64, bits: u32) -> f64 {
    let cell = if code < 0.0 { -1.0 - code } else { code } as usize;
    f64::from(LLOYD_MAX[bits as usize - 1][cell >> (8 - bits)]).copysign(code)
}

/// The middle of the values that share the highest `bits`. A float cut within its exponent, or to zero, takes the least.
fn cut(value: f64, element: &DataType, bits: u32) -> f64 {
    let (pattern, exponent) = match element {
        DataType::Int8 => ((value as i64 as u64) << 56, None),
        DataType::Float64 => (value.to_bits(), Some(11)),
        _ => (u64::from((value as f32).to_bits()) << 32, Some(8)),
    };
    if bits as usize == 8 * element.fixed_size().unwrap_or(8) {
        return value;
    }
    let kept = pattern & !(u64::MAX >> bits);
    let is_centred =
        exponent.is_none_or(|width| bits == 1 || (bits > width && kept << 1 != 0 && value.is_finite()));
    let pattern = kept | u64::from(is_centred) << (63 - bits);
    match element {
        DataType::Int8 => (pattern as i64 >> 56) as f64,
        DataType::Float64 => f64::from_bits(pattern),
        _ => f32::from_bits((pattern >> 32) as u32).into(),
    }
}

fn each_element(
    call: &Call,
    vector: TypedExpr,
    element: DataType,
    change: impl Fn(f64) -> f64 + Send + Sync + 'static,
) -> Result<TypedExpr> {
    let is_vector = vector.data_type.element().is_some();
    let result = if is_vector {
        DataType::array(element.clone())
    } else {
        element.nullable_if(vector.data_type.is_nullable())
    };
    let kernel = Kernel::new(result, move |input| {
        let changed = |values: &dyn arrow::array::Array| {
            stored_as(converted::<f64>(values)?.iter().map(|value| change(*value)).collect(), &element)
        };
        let values = input.array(0)?;
        if !is_vector {
            return changed(&values);
        }
        let lists = hothouse_functions::columns::Lists::of(&values)?;
        lists.with_elements(changed(&lists.elements)?)
    });
    call.apply(kernel.propagating_nulls(true), vec![vector])
}

fn recode(call: &Call, from: DataType, to: DataType, change: fn(f64) -> f64) -> Result<TypedExpr> {
    let given = call.data_type(0);
    if *given.base() != from && given.element() != Some(from.clone()) {
        return Err(call.illegal_type(0, &format!("{from}, or a vector of it")));
    }
    let result = each_element(call, call.argument(0), to.clone(), change)?;
    Ok(given.as_qbit().map_or(result.clone(), |(_, dimension)| result.retyped(DataType::qbit(to, dimension))))
}

fn cut_distance(call: &Call) -> Result<TypedExpr> {
    let (plain, rest) = call.name.split_once("Transposed").unwrap_or_default();
    let is_quantized = !rest.is_empty();
    let Some((element, _)) =
        call.data_type(0).as_qbit().filter(|(own, _)| !is_quantized || *own == DataType::Int8)
    else {
        return Err(call.illegal_type(0, if is_quantized { "a QBit(Int8)" } else { "a QBit" }));
    };
    let (bits, width) = (call.constant_integer(2)?, 8 * element.fixed_size().unwrap_or(8) as u32);
    let Some(bits) = u32::try_from(bits).ok().filter(|bits| (1..=width).contains(bits)) else {
        bail!(BadArguments, "Function {} takes from 1 to {width} bits of a {}", call.name, call.data_type(0));
    };
    // ClickHouse rounds the other vector to the narrowest float that holds the cut elements.
    let rounded = match bits + u32::from(bits < width) {
        _ if element == DataType::Int8 => DataType::Float32,
        ..=16 if element != DataType::Float64 => DataType::BFloat16,
        ..=32 => DataType::Float32,
        _ => DataType::Float64,
    };
    let other = match call.data_type(1).element() {
        Some(DataType::Int8) if is_quantized => {
            each_element(call, call.argument(1), DataType::Float32, |code| dequantize(code, 8))?
        }
        _ => call.cast(1, &DataType::array(rounded.clone()))?,
    };
    let read = move |value| if is_quantized { dequantize(value, bits) } else { cut(value, &element, bits) };
    let own = each_element(call, call.argument(0), DataType::Float64, read)?;
    let measured =
        call.call(plain, vec![own, cast(other, &DataType::array(DataType::Float64), call.context)?])?;
    let precision = if rounded == DataType::Float64 { rounded } else { DataType::Float32 };
    cast(cast(measured, &precision, call.context)?, &DataType::Float64, call.context)
}
