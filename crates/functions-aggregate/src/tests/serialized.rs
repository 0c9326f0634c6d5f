//! States as values: they read back, their bytes stay as they are, and no bytes cause a panic.

use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, AsArray, BinaryViewArray};
use hothouse_core::{AggregateCall, AggregateType, DataType, ErrorCode, Result, column};
use hothouse_functions::aggregate::{ColumnMerger, bind_call, bind_merge};
use hothouse_functions::columns::numbers;
use hothouse_functions::{FunctionContext, register};
use itertools::Itertools;
use proptest::prelude::*;
use xxhash_rust::xxh3::xxh3_64;

use super::{GROUPS, ROWS, assert_same, calls, columns, values};
use crate::{AGGREGATES, FAMILY};

fn states_of(
    call: &AggregateCall,
    arguments: &[ArrayRef],
    groups: &[usize],
    count: usize,
) -> (Arc<AggregateType>, ArrayRef) {
    let call = AggregateCall { function: format!("{}State", call.function), ..call.clone() };
    let bound = bind_call(&call, &FunctionContext::default()).unwrap();
    let DataType::AggregateFunction(states) = bound.result.clone() else { panic!("{call:?}") };
    (states, bound.reduce(arguments, groups, count).unwrap())
}

fn parsed(name: &str) -> Arc<AggregateType> {
    register(&[FAMILY]);
    let DataType::AggregateFunction(states) = name.parse().unwrap() else { panic!("{name}") };
    states
}

/// The result of the states together.
fn merged(states: &Arc<AggregateType>, bytes: &[&[u8]]) -> Result<String> {
    let column: ArrayRef = Arc::new(BinaryViewArray::from_iter_values(bytes));
    let bound = bind_merge(states, "Merge", &FunctionContext::default())?;
    Ok(column::value_at(&bound.result, &bound.reduce(&[column], &vec![0; bytes.len()], 1)?, 0).to_string())
}

#[test]
fn states_that_are_written_merged_and_read_give_the_result_of_one_pass() {
    // Each group but the last is spread over two states.
    let halves = Vec::from_iter((0..ROWS).map(|row| row * 7 % (GROUPS - 1) + row / (ROWS / 2) * GROUPS));
    let whole = |groups: &[usize]| Vec::from_iter(groups.iter().map(|group| group % GROUPS));
    // With several arguments the first name is only an alias of `uniqExact`. A type cannot name the other's parameter.
    let has_states = |name: &str| name != "countDistinct" && !name.starts_with("sumMapFiltered");
    for (call, bound, arguments) in calls().into_iter().filter(|(call, ..)| has_states(&call.function)) {
        let (states, column) = states_of(&call, &arguments, &halves, 2 * GROUPS);
        assert_eq!(parsed(&states.to_string()), states);
        assert_eq!(column.as_binary_view().value(GROUPS - 1), states.empty, "{call:?}");
        states.format.check(&column).unwrap();

        let mut stream = &column.as_binary_view().iter().flatten().collect_vec().concat()[..];
        for state in column.as_binary_view().iter().flatten() {
            let mut read = Vec::new();
            states.format.read(&mut stream, &mut read).unwrap();
            assert_eq!(read, state, "{call:?}");
        }

        let merger = ColumnMerger::of_type(&DataType::AggregateFunction(states.clone())).unwrap().unwrap();
        let column = merger.merge(&column, &whole(&Vec::from_iter(0..2 * GROUPS)), GROUPS).unwrap();
        let finalize = bind_merge(&states, "Merge", &FunctionContext::default()).unwrap();
        let results = finalize.reduce(&[column], &Vec::from_iter(0..GROUPS), GROUPS).unwrap();
        // Fractions add up to another rounding in another order.
        if !(call.arguments[0].is_decimal() && bound.result.base().is_float()) {
            let expected = bound.reduce(&arguments, &whole(&halves), GROUPS).unwrap();
            assert_same(&call, &values(&finalize, &results), &values(&bound, &expected));
        }
    }
}

/// Each line has a type, the bytes of its state of five sample rows, and their result. Tables hold such bytes,
/// so the lines are only ever added to.
fn pinned() -> Vec<(Arc<AggregateType>, Vec<u8>, &'static str)> {
    let read = |line: &'static str| {
        let (name, bytes, result) = line.split('\t').collect_tuple().unwrap_or((line, "", ""));
        (parsed(name), hex::decode(bytes).unwrap(), result)
    };
    include_str!("pinned_states.tsv").lines().map(read).collect()
}

#[test]
fn stored_states_keep_their_bytes_and_their_meaning() {
    let (pinned, mut changed) = (pinned(), Vec::new());
    for (states, bytes, result) in &pinned {
        let column = states_of(&states.call, &columns(&states.call.arguments, 5), &[0; 5], 1).1;
        let written = column.as_binary_view().value(0);
        let read = merged(states, &[written]).unwrap_or_else(|error| format!("{:?}", error.code()));
        if written != bytes || read != *result {
            changed.push(format!("{states}\t{}\t{read}", hex::encode(written)));
        }
    }
    assert!(changed.is_empty(), "These states are new or have changed:\n{}", changed.join("\n"));
    for name in AGGREGATES.iter().copied().flatten().map(|function| function.info.name) {
        // These have the states of `quantile` and its kin, and of `groupBitmap`.
        let is_shared = name.starts_with("quantiles") || name.starts_with("groupBitmap");
        // A type cannot name their parameters.
        let has_no_state = name.starts_with("sumMapFiltered") || name == "timeSeriesQuantileToGrid";
        assert!(
            is_shared || has_no_state || pinned.iter().any(|(states, ..)| states.call.function == name),
            "{name} is not pinned"
        );
    }
}

/// The states of many different numbers, which sketches hold in another way than few.
static LARGE: LazyLock<Vec<(Arc<AggregateType>, Vec<u8>)>> = LazyLock::new(|| {
    register(&[FAMILY]);
    let rows = numbers(Vec::from_iter((0..70_000u64).map(|row| row * row % 1_000_003)));
    let state = |function| {
        let call = AggregateCall::parse(function, vec![DataType::UInt64]).unwrap();
        let (states, column) = states_of(&call, std::slice::from_ref(&rows), &vec![0; rows.len()], 1);
        (states, column.as_binary_view().value(0).to_vec())
    };
    ["uniq", "uniqCombined(12)", "uniqHLL12", "quantile", "quantileTDigest", "quantileTiming", "groupBitmap"]
        .map(state)
        .into()
});

#[test]
fn large_states_keep_their_bytes_and_their_meaning() {
    let summary = |(states, bytes): &(_, Vec<u8>)| {
        format!("{:016x} {}", xxh3_64(bytes), merged(states, &[bytes]).unwrap())
    };
    assert_eq!(
        LARGE.iter().map(summary).collect_vec(),
        [
            "d9c946664b006690 70099",
            "a8884901282ab916 70262",
            "379cc5613fb96390 70510",
            "c9fb3246a0230d2f 498860.",
            "809f5204fa879416 495828.84375",
            "506d02809a34b3f7 30000.",
            "83927d7424ecf227 70000"
        ]
    );
}

#[test]
fn states_of_clickhouse_and_of_later_versions_are_refused() {
    let states = parsed("AggregateFunction(uniq, UInt8)");
    let refusal = |bytes: &[u8]| merged(&states, &[bytes]).unwrap_err().code();
    assert_eq!(refusal(&hex::decode("00012ccbc234").unwrap()), ErrorCode::IncorrectData);
    assert_eq!(refusal(&[0, 0]), ErrorCode::IncorrectData);
    assert_eq!(
        refusal(&[&states.empty[..4], &[2], &states.empty[5..]].concat()),
        ErrorCode::UnknownFormatVersion
    );
    let versioned = "AggregateFunction(1, sum, UInt8)".parse::<DataType>();
    assert_eq!(versioned.unwrap_err().code(), ErrorCode::NotImplemented);
}

static SEEDS: LazyLock<Vec<(Arc<AggregateType>, Vec<u8>)>> =
    LazyLock::new(|| pinned().into_iter().map(|(states, bytes, _)| (states, bytes)).collect());

/// What passes the check at an INSERT must also merge, or it would stop the merges of its table.
fn damage(states: &Arc<AggregateType>, sound: &[u8], edits: &[(usize, u8)], cut: Option<usize>) {
    let mut bytes = sound.to_vec();
    edits.iter().for_each(|&(place, byte)| bytes[place % sound.len()] = byte);
    bytes.truncate(cut.map_or(usize::MAX, |cut| cut % sound.len()));
    let _ = states.format.read(&mut bytes.as_slice(), &mut Vec::new());
    let column: ArrayRef = Arc::new(BinaryViewArray::from_iter_values([&bytes, sound, &bytes]));
    let merger = ColumnMerger::of_type(&DataType::AggregateFunction(states.clone())).unwrap().unwrap();
    let together = merger.merge(&column, &[0; 3], 1);
    assert_eq!(states.format.check(&column).is_ok(), together.is_ok(), "{states}");
    if let Ok(together) = together {
        states.format.check(&together).unwrap();
        let _ = merged(states, &[&bytes]);
        let _ = merged(states, &[together.as_binary_view().value(0)]);
    }
}

fn edits(places: usize) -> impl Strategy<Value = Vec<(usize, u8)>> {
    let byte = prop_oneof![any::<u8>(), 0..3u8, Just(0x7f), Just(0x80), Just(0xff)];
    prop::collection::vec((0..places, byte), 1..5)
}

proptest! {
    #[test]
    fn damaged_states_are_never_a_panic(edits in edits(1000), cut in prop::option::weighted(0.1, 0..1000usize)) {
        SEEDS.iter().for_each(|(states, sound)| damage(states, sound, &edits, cut));
    }

    #[test]
    fn damaged_heads_of_large_states_are_never_a_panic(which in 0..7usize, edits in edits(40)) {
        damage(&LARGE[which].0, &LARGE[which].1, &edits, None);
    }
}
