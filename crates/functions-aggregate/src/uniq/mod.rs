//! Counts of different values. The estimates use ClickHouse's hashes and sketches, to give its numbers.

mod hyperloglog;
mod sample;
mod set;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::DataType as Arrow;
use hothouse_core::{DataType, ErrorCode, Result};
use hothouse_functions::aggregate::keys::{Codec, Key, KeyWidth, NullsOrder};
use hothouse_functions::aggregate::states::{pack, unpack};
use hothouse_functions::aggregate::{Aggregate, Bound, Bytes, Layout, Nulls, Signature};
use hothouse_functions::columns::{Strings, converted, numbers};
use hothouse_functions::hash::{city, mix, sip};
use xxhash_rust::xxh3::xxh3_128;

use self::hyperloglog::HyperLogLog;
use self::sample::HashSample;
use self::set::{IntHashSet, SetKey};
use crate::summary::{Summary, summarize};

const ANY: (usize, usize) = (1, Aggregate::MANY);

pub(super) const AGGREGATES: &[Aggregate] = &[
    Aggregate::new("uniqExact", ANY, "The number of different values.", exact)
        .nulls(Nulls::Count)
        .bytes(Bytes::Flagged)
        .aliases(&["countDistinct"]),
    Aggregate::new("uniqUpTo", ANY, "The number of different values, or one more than a limit.", |call| {
        let limit = call.size_parameter(0, 0..=100, ErrorCode::ArgumentOutOfBound)?.unwrap_or(5) as u64;
        Ok(exact(call)?.map(DataType::UInt64, move |counts| {
            Ok(numbers(converted::<u64>(&counts)?.iter().map(|&count| count.min(limit + 1)).collect()))
        }))
    })
    .parameters(0, 1)
    .nulls(Nulls::Count),
    Aggregate::new("uniq", ANY, "An estimate of the number of different values, from a sample.", |call| {
        estimate(call, HashSample::default(), HashSample::estimate, |key| mix::murmur(key) as u32)
    })
    .version(1)
    .nulls(Nulls::Count),
    Aggregate::new("uniqCombined", ANY, "An estimate by HyperLogLog, on 32-bit hashes.", |call| {
        combined(call, 32)
    })
    .parameters(0, 1),
    Aggregate::new("uniqCombined64", ANY, "An estimate by HyperLogLog, on 64-bit hashes.", |call| {
        combined(call, 64)
    })
    .parameters(0, 1),
    Aggregate::new("uniqHLL12", ANY, "An estimate by HyperLogLog, with 4096 registers.", |call| {
        let (sketch, is_hashed) = (HyperLogLog::plain(12, 32, 16), is_variadic(&call.types));
        estimate(call, sketch, HyperLogLog::estimate, move |key| match is_hashed {
            true => u64::from(key as u32),
            false => mix::wang(key, 0).into(),
        })
    })
    .nulls(Nulls::Count),
];

fn counted<S: Summary<Output = u64>>(
    empty: S,
    read: impl Fn(&[ArrayRef]) -> Result<ScalarBuffer<S::Item>> + Send + Sync + 'static,
    count: fn(&S) -> u64,
) -> Bound {
    summarize(
        DataType::UInt64,
        empty,
        read,
        move |state, counts| counts.push(count(state)),
        |all| Ok(numbers(all)),
    )
}

fn in_set<T: SetKey>(read: impl Fn(&[ArrayRef]) -> Result<ScalarBuffer<T>> + Send + Sync + 'static) -> Bound {
    let mut bound = counted(IntHashSet::default(), read, |set| set.len() as u64);
    bound.member_words = Some(size_of::<T>() / size_of::<u64>());
    bound
}

/// Values wider than a word are told apart by a 128-bit hash, as in ClickHouse.
fn exact(call: &Signature) -> Result<Bound> {
    let value = match call.types.as_slice() {
        [single] => single.clone(),
        many => DataType::tuple(many.to_vec()),
    };
    let bound = match (KeyWidth::of(&value), value.fixed_size()) {
        (KeyWidth::U64, Some(bytes))
            if !(call.is_serialized
                && matches!(value, DataType::DateTime64 { .. } | DataType::Interval(_))) =>
        {
            let layout = Layout::Words { bytes, is_signed: value.to_arrow().is_signed_integer() };
            in_set(|arguments| words(&arguments[0])).serialized_as(layout)
        }
        _ if call.is_serialized => in_set(move |arguments| clickhouse_keys(&value, &arguments[0])),
        (KeyWidth::U128, _) => {
            in_set::<u128>(|arguments| Ok(converted::<i128>(&arguments[0])?.into_inner().into()))
        }
        _ => {
            let codec = Codec::new(&value, NullsOrder::Last)?;
            in_set(move |arguments| {
                let mut hashes = Vec::with_capacity(arguments[0].len());
                <[u8]>::each(&codec, &arguments[0], |_, key| hashes.push(xxh3_128(key)))?;
                Ok(hashes.into())
            })
        }
    };
    Ok(match call.types.len() {
        1 => bound,
        _ => bound.map_input(|inner, arguments, groups| inner.add(&[pack(arguments.to_vec())?], groups)),
    })
}

/// Slower than our own hash, but a state from ClickHouse and one from here must agree on each value.
fn clickhouse_keys(data_type: &DataType, column: &ArrayRef) -> Result<ScalarBuffer<u128>> {
    if data_type.is_string() {
        let strings = Strings::of(column)?;
        return Ok((0..column.len()).map(|row| sip::hash128(strings.get(row))).collect());
    }
    let key = |bytes: &[u8]| match (data_type, bytes.first_chunk()) {
        (DataType::Uuid, Some(&uuid)) => u128::from_le_bytes(uuid),
        _ => sip::hash128(bytes),
    };
    Ok(Layout::arena(data_type).map_rows(column, key).into())
}

fn combined(call: &Signature, bits: u32) -> Result<Bound> {
    let precision = call.size_parameter(0, 12..=20, ErrorCode::ArgumentOutOfBound)?.unwrap_or(17) as u32;
    let is_string = matches!(call.types.as_slice(), [single] if single.is_string());
    let is_hashed = is_string || is_variadic(&call.types);
    let bits = if is_string { 64 } else { bits };
    let sketch = HyperLogLog::corrected(precision, bits, 1 << (precision - 5 + u32::from(bits == 32)));
    estimate(call, sketch, HyperLogLog::estimate, move |key| {
        (if is_hashed { key } else { mix::murmur(key) }) & (u64::MAX >> (64 - bits))
    })
}

fn is_variadic(types: &[DataType]) -> bool {
    !matches!(types, [single] if single.is_string() || matches!(KeyWidth::of(single), KeyWidth::U64))
}

/// `hash` makes the sketch's item from a number's bits, or from the CityHash of anything else.
fn estimate<S: Summary<Output = u64>>(
    call: &Signature,
    empty: S,
    count: fn(&S) -> u64,
    hash: impl Fn(u64) -> S::Item + Send + Sync + 'static,
) -> Result<Bound> {
    let (types, is_packed) = match call.types.as_slice() {
        [DataType::Tuple(tuple)] if !tuple.elements.is_empty() => (tuple.elements.as_slice(), true),
        types => (types, false),
    };
    let is_word = matches!(call.types.as_slice(), [single] if matches!(KeyWidth::of(single), KeyWidth::U64));
    let hashers = Vec::from_iter(types.iter().map(CityHasher::new));
    let read = move |arguments: &[ArrayRef]| {
        if is_word {
            return Ok(words(&arguments[0])?.iter().map(|&word| hash(word)).collect());
        }
        let columns = if is_packed { unpack(&arguments[0]) } else { arguments };
        let mut keys = hashers[0].hash(&columns[0])?;
        for (hasher, column) in hashers.iter().zip(columns).skip(1) {
            keys.iter_mut()
                .zip(hasher.hash(column)?)
                .for_each(|(key, next)| *key = city::combine(next, *key));
        }
        Ok(keys.into_iter().map(&hash).collect())
    };
    Ok(counted(empty, read, count))
}

/// The bits of each number. An integer is extended by its sign.
fn words(column: &ArrayRef) -> Result<ScalarBuffer<u64>> {
    Ok(match column.data_type() {
        Arrow::Float32 => converted::<f32>(column)?.iter().map(|value| u64::from(value.to_bits())).collect(),
        Arrow::Float64 => converted::<f64>(column)?.into_inner().into(),
        Arrow::Int64 => converted::<i64>(column)?.into_inner().into(),
        _ => converted(column)?,
    })
}

enum CityHasher {
    /// With its size in bytes.
    Number(usize),
    Bytes,
    Uuid,
    /// Not the keys of a `Codec`, which may change with Arrow, for these hashes are stored in states.
    Other(Layout),
}

impl CityHasher {
    fn new(data_type: &DataType) -> Self {
        match (KeyWidth::of(data_type), data_type.fixed_size()) {
            (KeyWidth::U64, Some(size)) => Self::Number(size),
            _ if data_type.is_string() => Self::Bytes,
            _ if *data_type == DataType::Uuid => Self::Uuid,
            _ => Self::Other(Layout::arena(data_type)),
        }
    }

    fn hash(&self, column: &ArrayRef) -> Result<Vec<u64>> {
        let mut hashes = Vec::with_capacity(column.len());
        match self {
            Self::Number(size) => {
                hashes.extend(words(column)?.iter().map(|word| city::hash64(&word.to_le_bytes()[..*size])));
            }
            Self::Bytes => {
                let strings = Strings::of(column)?;
                hashes.extend((0..column.len()).map(|row| city::hash64(strings.get(row))));
            }
            // ClickHouse holds it as two little-endian halves.
            Self::Uuid => {
                hashes.extend(
                    column.as_fixed_size_binary().value_data().as_chunks().0.iter().map(|bytes| {
                        city::hash64(&u128::from_be_bytes(*bytes).rotate_left(64).to_le_bytes())
                    }),
                )
            }
            Self::Other(layout) => hashes = layout.map_rows(column, city::hash64),
        }
        Ok(hashes)
    }
}
