//! What must hold for every aggregate, whichever way the engine splits the rows.

use arrow::array::ArrayRef;
use hothouse_core::{DataType, Value, column};
use hothouse_functions::aggregate::{Bound, Groups, bind};
use hothouse_functions::columns::numbers;
use hothouse_functions::{FunctionContext, TypedExpr, register};

use crate::{AGGREGATES, FAMILY};

const ROWS: usize = 200;
const GROUPS: usize = 5;

fn sample(data_type: &DataType, row: usize) -> Value {
    let number = row * row % 17;
    match data_type {
        DataType::Nullable(_) if row.is_multiple_of(3) => Value::Null,
        DataType::Nullable(inner) => sample(inner, row),
        DataType::String => format!("a longer string, number {number}").into(),
        DataType::Decimal { scale, .. } => Value::Decimal { units: number as i128 - 5, scale: *scale },
        DataType::Tuple(tuple) => Value::Tuple(tuple.elements.iter().map(|each| sample(each, row)).collect()),
        _ => match data_type.element() {
            Some(element) => (0..row % 3).map(|index| sample(&element, row + index)).collect(),
            None => number.into(),
        },
    }
}

/// Every function and suffix, with each list of argument types that it accepts.
fn calls() -> Vec<(String, Bound, Vec<ArrayRef>)> {
    register(&[FAMILY]);
    let lists = [
        "UInt8",
        "Nullable(Float64)",
        "Decimal(9, 2)",
        "String",
        "Array(Nullable(Int16))",
        "Map(String, UInt8)",
        "UInt8, UInt8",
        "String, Nullable(UInt8)",
        "Array(UInt8), Array(Int32)",
    ];
    let mut calls = Vec::new();
    for function in AGGREGATES.iter().copied().flatten() {
        let parameter = match function.info.name {
            name if name.starts_with("quantile") => Value::Float(0.3),
            // With fewer bins than values, a histogram depends on the order of its rows.
            "histogram" => Value::UInt(32),
            _ => Value::UInt(3),
        };
        let parameters = vec![parameter; function.parameters.0];
        let before = calls.len();
        for (suffix, list) in
            itertools::iproduct!(["", "If", "Distinct", "Array", "Map", "ForEach", "OrNull"], lists)
        {
            let DataType::Tuple(tuple) = format!("Tuple({list})").parse().unwrap() else { continue };
            let column =
                |each| column::from_values(each, &Vec::from_iter((0..ROWS).map(|row| sample(each, row))));
            let argument = |each: &DataType| TypedExpr::new(datafusion::prelude::col("x"), each.clone());
            let name = format!("{}{suffix}", function.info.name);
            let arguments = tuple.elements.iter().map(argument).collect();
            if let Ok(call) = bind(&name, &parameters, arguments, &FunctionContext::default()) {
                calls.push((
                    call.name,
                    call.bound,
                    tuple.elements.iter().map(|each| column(each).unwrap()).collect(),
                ));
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

#[test]
fn merged_states_give_the_result_of_one_pass() {
    let groups = Vec::from_iter((0..ROWS).map(|row| row * 7 % (GROUPS - 1)));
    for (name, bound, arguments) in calls() {
        // Fractions add up to another rounding in another order.
        if name.contains("Decimal") && bound.result.base().is_float() {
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
        assert_eq!(values(&bound, &merged.finish(GROUPS).unwrap()), expected, "{name}");
        assert!(merged.size() > 0, "{name}");

        merged.forget(2).unwrap();
        assert_eq!(values(&bound, &merged.finish(GROUPS - 2).unwrap()), expected[2..], "{name}");
    }
}

#[test]
fn a_single_group_gives_what_one_of_many_does() {
    for (name, bound, arguments) in
        calls().into_iter().filter(|(_, bound, _)| !bound.result.base().is_float())
    {
        let [alone, among_many] = [Groups::One, Groups::Each(&[0; ROWS])].map(|groups| {
            let mut states = bound.create(1);
            states.add(&arguments, groups).unwrap();
            values(&bound, &states.finish(1).unwrap())
        });
        assert_eq!(alone, among_many, "{name}");
    }
}

#[test]
fn the_size_of_a_state_grows_with_what_it_holds() {
    register(&[FAMILY]);
    let numbers = numbers(Vec::from_iter(0..100_000u64));
    for name in ["groupArray", "groupUniqArray", "uniqExact", "quantileExact", "sumDistinct"] {
        let argument = TypedExpr::new(datafusion::prelude::col("x"), DataType::UInt64);
        let mut states =
            bind(name, &[], vec![argument], &FunctionContext::default()).unwrap().bound.create(1);
        states.add(std::slice::from_ref(&numbers), Groups::One).unwrap();
        assert!(states.size() >= 800_000, "{name}");
        states.forget(1).unwrap();
        assert_eq!(states.size(), 0, "{name}");
    }
}
