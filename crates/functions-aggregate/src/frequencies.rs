//! Aggregates over how often each value occurs.

use arrow::array::AsArray;
use hothouse_core::{DataType, ErrorCode, Result, Value, bail, column};
use hothouse_functions::aggregate::states::unpack;
use hothouse_functions::aggregate::value_counts::{
    Report, first_distinct, row_counts, value_counts, without_counts,
};
use hothouse_functions::aggregate::{Aggregate, Bound, Nulls, Signature};
use hothouse_functions::columns::{converted, numbers};

use crate::quantiles::filled;

pub(super) const AGGREGATES: &[Aggregate] = &[
    Aggregate::new("topK", (1, 1), "An array of the most frequent values.", top_k).parameters(0, 3),
    Aggregate::new("topKWeighted", (2, 2), "An array of the values with the most weight.", |call| {
        call.expect(1, DataType::is_integer, "an integer")?;
        top_k(call)
    })
    .parameters(0, 3),
    Aggregate::new("approx_top_k", (1, 1), "The most frequent values, with their counts.", with_counts)
        .parameters(0, 2)
        .aliases(&["approx_top_count"]),
    Aggregate::new("approx_top_sum", (2, 2), "The values with the most weight, with their sums.", |call| {
        call.expect(1, DataType::is_integer, "an integer").and_then(|_| with_counts(call))
    })
    .parameters(0, 2),
    Aggregate::new("singleValueOrNull", (1, 1), "The value, if all are the same.", |call| {
        let value =
            call.expect(0, DataType::can_be_inside_nullable, "a type that can be Nullable")?.nullable();
        Ok(first_distinct(&call.types[0], 2)?.map(value, |lists| {
            let lists = lists.as_list::<i32>();
            let only =
                lists.offsets().windows(2).map(|ends| (ends[1] - ends[0] == 1).then_some(ends[0] as u64));
            column::pick(lists.values(), &only.collect())
        }))
    })
    .nulls(Nulls::Count),
    Aggregate::new("anyHeavy", (1, 1), "A frequent value.", any_heavy),
    Aggregate::new("entropy", (1, Aggregate::MANY), "Shannon's entropy of the values, in bits.", entropy),
];

const MAX_COUNTERS: usize = 0xFF_FFFF;
/// Below this many different values, the most frequent ones are found exactly.
const MIN_COUNTERS: usize = 1024;

fn top_k(call: &Signature) -> Result<Bound> {
    call.number_parameter(0)?;
    let size = |index| call.size_parameter(index, 1..=MAX_COUNTERS, ErrorCode::ArgumentOutOfBound);
    let count = size(0)?.unwrap_or(10);
    let counters = count * size(1)?.unwrap_or(3);
    if counters > MAX_COUNTERS {
        bail!(ArgumentOutOfBound, "Aggregate function {} may keep at most {MAX_COUNTERS} values", call.name);
    }
    let counts = value_counts(&call.types[0], Report::TopK { count, counters: counters.max(MIN_COUNTERS) })?;
    match call.parameters.get(2).map(Value::as_str) {
        None => Ok(without_counts(counts, &call.types[0])),
        Some(Some("counts")) => Ok(counts),
        Some(_) => bail!(BadArguments, "The third parameter of {} can only be 'counts'", call.name),
    }
}

fn with_counts(call: &Signature) -> Result<Bound> {
    let count = call.parameters.first().cloned().unwrap_or(Value::UInt(10));
    top_k(&Signature { parameters: &[count, Value::UInt(3), "counts".into()], ..call.clone() })
}

fn any_heavy(call: &Signature) -> Result<Bound> {
    let value = call.types[0].clone();
    let heaviest =
        without_counts(value_counts(&value, Report::TopK { count: 1, counters: MIN_COUNTERS })?, &value);
    let default = column::defaults(&value, 1)?;
    Ok(heaviest.map(value, move |lists| filled(&lists, 1, &default)))
}

fn entropy(call: &Signature) -> Result<Bound> {
    Ok(row_counts(&call.types)?.map(DataType::Float64, |lists| {
        let lists = lists.as_list::<i32>();
        let counts = converted::<f64>(&unpack(lists.values())[1])?;
        let of_group = |ends: &[i32]| {
            let counts = &counts[ends[0] as usize..ends[1] as usize];
            let total: f64 = counts.iter().sum();
            counts.iter().map(|count| count / total).fold(0.0, |bits, share| bits - share * share.log2())
        };
        Ok(numbers(lists.offsets().windows(2).map(of_group).collect()))
    }))
}
