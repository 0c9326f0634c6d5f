//! What must hold for every aggregate, whichever way the engine splits the rows.

mod serialized;

use arrow::array::ArrayRef;
use hothouse_core::{AggregateCall, DataType, Value, column};
use hothouse_formats::FormatOptions;
use hothouse_formats::text::ColumnBuilder;
use hothouse_functions::aggregate::{Bound, Groups, bind_call};
use hothouse_functions::columns::numbers;
use hothouse_functions::{FunctionContext, register};

use crate::{AGGREGATES, FAMILY, moments};

const ROWS: usize = 200;
const GROUPS: usize = 5;
const SUFFIXES: [&str; 9] = ["", "If", "Distinct", "Array", "Map", "ForEach", "OrNull", "Resample", "ArgMax"];

fn sample(data_type: &DataType, row: usize) -> Value {
    let number = row * row % 17;
    match data_type {
        DataType::Nullable(_) if row.is_multiple_of(3) => Value::Null,
        DataType::Nullable(inner) => sample(inner, row),
        DataType::String => format!("a longer string, number {number}").into(),
        DataType::Decimal { scale, .. } => Value::Decimal { units: number as i128 - 5, scale: *scale },
        DataType::Uuid => Value::String(vec![number as u8; 16]),
        DataType::Tuple(tuple) => Value::Tuple(tuple.elements.iter().map(|each| sample(each, row)).collect()),
        _ => match data_type.element() {
            Some(element) => (0..row % 3).map(|index| sample(&element, row + index)).collect(),
            None => number.into(),
        },
    }
}

fn columns(types: &[DataType], rows: usize) -> Vec<ArrayRef> {
    let values = |each: &DataType| Vec::from_iter((0..rows).map(|row| sample(each, row)));
    let parsed = |each: &DataType| {
        let mut builder = ColumnBuilder::new(each, &FormatOptions::default());
        for row in 0..rows {
            builder
                .parse(format!(r#"{{"key{}":{}}}"#, row % 7, ["1", "[true]"][row % 2]).as_bytes())
                .unwrap();
        }
        builder.finish().unwrap()
    };
    let column = |each: &DataType| match each.base() {
        DataType::Json(_) | DataType::Dynamic { .. } => parsed(each),
        _ => column::from_values(each, &values(each)).unwrap(),
    };
    types.iter().map(column).collect()
}

/// Every function and suffix, with each list of argument types that it accepts.
fn calls() -> Vec<(AggregateCall, Bound, Vec<ArrayRef>)> {
    register(&[FAMILY]);
    let lists = [
        "UInt8",
        "Nullable(Float64)",
        "Decimal(9, 2)",
        "String",
        "Array(Nullable(Int16))",
        "Map(String, UInt8)",
        "Dynamic",
        "JSON",
        "UInt8, UInt8",
        "UInt8, UInt8, UInt8",
        "String, Nullable(UInt8)",
        "Array(UInt8), Array(Int32)",
        "UInt32, Float64",
        "Float64, UInt8",
    ];
    let mut calls = Vec::new();
    for function in AGGREGATES.iter().copied().flatten() {
        let parameter = match function.info.name {
            // No column of these types is a bitmap.
            "groupBitmapAnd" | "groupBitmapOr" | "groupBitmapXor" => continue,
            // Its lots depend on the order of the rows, and the level of the other is no column.
            "groupArraySample" | "timeSeriesQuantileToGrid" => continue,
            // These refuse a group without rows.
            "analysisOfVariance" | "mannWhitneyUTest" | "kolmogorovSmirnovTest" => continue,
            name if name.starts_with("sumMapFiltered") => Value::Array(vec![Value::UInt(1), Value::UInt(4)]),
            name if name.starts_with("quantile") || name == "meanZTest" => Value::Float(0.3),
            // With fewer bins than values, a histogram depends on the order of its rows.
            "histogram" => Value::UInt(32),
            "sequenceMatch" | "sequenceCount" => "(?1)(?t<9)(?2)".into(),
            _ => Value::UInt(3),
        };
        let mut parameters = vec![parameter; function.parameters.0];
        match function.info.name {
            name if name.ends_with("GK") => parameters[0] = Value::UInt(100),
            name if name.ends_with("ToGrid") => {
                parameters[..4].clone_from_slice(&[2, 16, 7, 9].map(Value::UInt))
            }
            _ => {}
        }
        let before = calls.len();
        for (suffix, list) in itertools::iproduct!(SUFFIXES, lists) {
            let DataType::Tuple(tuple) = format!("Tuple({list})").parse().unwrap() else { continue };
            let range = [2, 16, 5].map(Value::UInt).into_iter().filter(|_| suffix == "Resample");
            let call = AggregateCall {
                function: format!("{}{suffix}", function.info.name),
                parameters: parameters.iter().cloned().chain(range).collect(),
                arguments: tuple.elements.clone(),
            };
            if let Ok(bound) = bind_call(&call, &FunctionContext::default()) {
                calls.push((call, bound, columns(&tuple.elements, ROWS)));
            }
        }
        assert!(calls.len() > before, "{} accepts none of the types", function.info.name);
    }
    calls
}

fn values(bound: &Bound, results: &ArrayRef) -> Vec<Value> {
    assert_eq!(results.data_type(), &bound.result.to_arrow());
    (0..results.len()).map(|row| column::value_at(&bound.result, results, row)).collect()
}

/// Running means are fractions even of integers, so their last digits depend on how the rows were split.
fn assert_same(call: &AggregateCall, found: &[Value], expected: &[Value]) {
    let mut of_means = moments::STATISTICS.iter().chain(moments::TESTS);
    let has_means = of_means.any(|function| call.function.starts_with(function.info.name));
    assert_eq!(found.len(), expected.len(), "{call:?}");
    for pair in found.iter().zip(expected) {
        match pair {
            (Value::Float(a), Value::Float(b)) if has_means && (a - b).abs() <= 1e-9 * b.abs().max(1.0) => {}
            (Value::Tuple(a), Value::Tuple(b)) | (Value::Array(a), Value::Array(b)) => {
                assert_same(call, a, b)
            }
            (found, expected) => assert_eq!(found, expected, "{call:?}"),
        }
    }
}

#[test]
fn merged_states_give_the_result_of_one_pass() {
    let groups = Vec::from_iter((0..ROWS).map(|row| row * 7 % (GROUPS - 1)));
    for (call, bound, arguments) in calls() {
        // Fractions add up to another rounding in another order.
        if call.arguments[0].is_decimal() && bound.result.base().is_float() {
            continue;
        }
        let mut whole = bound.create(GROUPS);
        whole.add(&arguments, Groups::Each(&groups)).unwrap();
        let expected = values(&bound, &whole.finish(GROUPS).unwrap());

        let mut merged = bound.create(GROUPS);
        for (start, length) in [(0, 3), (3, 0), (3, ROWS - 3)] {
            let mut part = bound.create(GROUPS);
            let slices = Vec::from_iter(arguments.iter().map(|argument| argument.slice(start, length)));
            part.add(&slices, Groups::Each(&groups[start..start + length])).unwrap();
            merged.merge(&part.save(GROUPS).unwrap(), Groups::Each(&Vec::from_iter(0..GROUPS))).unwrap();
        }
        assert_same(&call, &values(&bound, &merged.finish(GROUPS).unwrap()), &expected);
        assert!(merged.size() > 0, "{call:?}");

        merged.forget(2).unwrap();
        assert_same(&call, &values(&bound, &merged.finish(GROUPS - 2).unwrap()), &expected[2..]);
    }
}

#[test]
fn a_single_group_gives_what_one_of_many_does() {
    for (call, bound, arguments) in
        calls().into_iter().filter(|(_, bound, _)| !bound.result.base().is_float())
    {
        let [alone, among_many] = [Groups::One, Groups::Each(&[0; ROWS])].map(|groups| {
            let mut states = bound.create(1);
            states.add(&arguments, groups).unwrap();
            values(&bound, &states.finish(1).unwrap())
        });
        assert_eq!(alone, among_many, "{call:?}");
    }
}

#[test]
fn the_size_of_a_state_grows_with_what_it_holds() {
    register(&[FAMILY]);
    let numbers = numbers(Vec::from_iter(0..100_000u64));
    for name in ["groupArray", "groupUniqArray", "uniqExact", "quantileExact", "sumDistinct"] {
        let call = AggregateCall::parse(name, vec![DataType::UInt64]).unwrap();
        let mut states = bind_call(&call, &FunctionContext::default()).unwrap().create(1);
        states.add(std::slice::from_ref(&numbers), Groups::One).unwrap();
        assert!(states.size() >= 800_000, "{name}");
        states.forget(1).unwrap();
        assert_eq!(states.size(), 0, "{name}");
    }
}
