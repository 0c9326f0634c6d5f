//! An aggregate for each key of a map: the suffixes `Map`, `ForEach` and `Resample`, and `sumMap`, `minMap`
//! and `maxMap` on arrays.

use std::collections::BTreeMap;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, UInt64Array};
use arrow::compute::{concat, filter, take};
use hothouse_core::{DataType, Result, Value, bail, column, err, memory};

use super::combinators::{add_where, check_equal_lengths, skip_nulls};
use super::keys::{Codec, Key, NullsOrder};
use super::side_by_side::side_by_side;
use super::states::{HeapSize, PerGroup, flatten, pack, unpack};
use super::{Bound, Groups, Layout, Signature, States, fold};
use crate::columns::{bits, converted, numbers};

/// `bind_value` binds the aggregate for the values of one key.
pub fn by_map_key(call: &Signature, mut bind_value: impl FnMut(&DataType) -> Result<Bound>) -> Result<Bound> {
    let takes_arrays = ["sumMap", "minMap", "maxMap"].iter().any(|name| call.name.starts_with(name));
    match call.types.as_slice() {
        [DataType::Map(key, value)] => {
            let inner = bind_value(value)?;
            let result = DataType::map((**key).clone(), inner.result.clone());
            keyed(key, inner, result)
        }
        [DataType::Tuple(tuple)] if takes_arrays => {
            Ok(by_array_key(&call.with_types(tuple.elements.clone()), bind_value)?
                .map_input(|inner, arguments, groups| inner.add(unpack(&arguments[0]), groups)))
        }
        _ if takes_arrays => by_array_key(call, bind_value),
        _ => Err(call.illegal_type(0, "one map")),
    }
}

/// Takes an array of keys and arrays of values, and gives a tuple of the same.
fn by_array_key(call: &Signature, mut bind_value: impl FnMut(&DataType) -> Result<Bound>) -> Result<Bound> {
    if call.types.len() < 2 {
        bail!(
            NumberOfArgumentsDoesntMatch,
            "Aggregate function {} needs a map, or keys and values",
            call.name
        );
    }
    let element = |index| match &call.types[index] {
        DataType::Array(element) => Ok((**element).clone()),
        _ => Err(call.illegal_type(index, "an array")),
    };
    let part = |index| {
        let value: DataType = element(index)?;
        let bound = skip_nulls(bind_value(value.base())?);
        Ok(if value.base().is_decimal() { fold::narrowed(bound, value.base()) } else { bound })
    };
    let (key, parts) = (element(0)?, (1..call.types.len()).map(part).collect::<Result<Vec<_>>>()?);
    let elements = std::iter::once(&key).chain(parts.iter().map(|part| &part.result));
    let result = DataType::tuple(elements.cloned().map(DataType::array).collect());
    // A sum goes if it is its type's default: NULL if that is nullable, and otherwise zero.
    let is_nullable = |values: &DataType| values.element().is_some_and(|value| value.is_nullable());
    let (is_sum, are_nullable) = (call.name.starts_with("sum"), call.types[1..].iter().all(is_nullable));
    let mut by_key = by_first_array(&key, side_by_side(parts))?;
    if is_sum && are_nullable {
        by_key =
            by_key.map_input(|inner, arguments, groups| inner.add(&without_null_values(arguments)?, groups));
    }
    Ok(by_key.map(result, move |maps| unzip_arrays(&maps, is_sum && !are_nullable)))
}

/// Leaves out each key whose values are all NULL.
fn without_null_values(arrays: &[ArrayRef]) -> Result<Vec<ArrayRef>> {
    check_equal_lengths(arrays)?;
    let elements = Vec::from_iter(arrays.iter().map(|array| flatten(array).0));
    let keep = (0..elements[0].len()).map(|pair| elements[1..].iter().any(|values| values.is_valid(pair)));
    keeping(&arrays[0], elements.iter(), keep.collect())
}

/// Arrays of some of `elements`, each of which has the shape of `lists`.
pub fn keeping<'a>(
    lists: &ArrayRef,
    elements: impl Iterator<Item = &'a ArrayRef>,
    keep: Vec<bool>,
) -> Result<Vec<ArrayRef>> {
    let mut lengths = vec![0; lists.len()];
    flatten(lists).1.zip(&keep).for_each(|(row, &kept)| lengths[row] += usize::from(kept));
    let (offsets, keep) = (column::offsets(lengths)?, BooleanArray::from(keep));
    elements.map(|elements| column::list(offsets.clone(), filter(elements, &keep)?)).collect()
}

/// The suffix `ForEach`: the key of an element is its position.
pub(super) fn by_position(inner: Bound) -> Result<Bound> {
    let result = DataType::array(inner.result.clone());
    let with_positions = by_first_array(&DataType::UInt32, inner)?.map_input(|inner, arrays, groups| {
        let lengths = || arrays[0].as_list::<i32>().offsets().lengths();
        let positions = numbers(lengths().flat_map(|length| 0..length as u32).collect());
        inner.add(&[&[column::list(column::offsets(lengths())?, positions)?], arrays].concat(), groups)
    });
    Ok(with_positions.map(result, |maps| {
        let maps = maps.as_list::<i32>();
        column::list(maps.offsets().clone(), unpack(maps.values())[1].clone())
    }))
}

/// The last three parameters of a function with the suffix `Resample`.
#[derive(Clone, Copy)]
pub(super) struct Intervals {
    start: i128,
    end: i128,
    step: i128,
}

impl Intervals {
    const MAX_COUNT: usize = 1 << 20;

    pub fn new(name: &str, parameters: &[Value; 3]) -> Result<Self> {
        let [start, end, step] = parameters.each_ref().map(|parameter| {
            parameter
                .as_i128()
                .ok_or_else(|| err!(BadArguments, "The range of {name} must be of integers, not {parameter}"))
        });
        let intervals = Self { start: start?, end: end?, step: step? };
        if intervals.step <= 0 || intervals.end <= intervals.start || intervals.count() > Self::MAX_COUNT {
            bail!(ArgumentOutOfBound, "The range of {name} must have from 1 to {} steps", Self::MAX_COUNT);
        }
        Ok(intervals)
    }

    fn count(self) -> usize {
        ((self.end - self.start + self.step - 1) / self.step).try_into().unwrap_or(usize::MAX)
    }
}

/// The suffix `Resample`: the key of a row is the interval that holds its last argument.
pub(super) fn by_interval(inner: Bound, intervals: Intervals) -> Result<Bound> {
    let (Intervals { start, end, step }, count) = (intervals, intervals.count());
    let (result, of_nothing) = (DataType::array(inner.result.clone()), inner.create(1).finish(1)?);
    let by_number = by_first_array(&DataType::UInt32, inner)?.map_input(move |inner, arguments, groups| {
        let (others, keys) = arguments.split_at(arguments.len() - 1);
        let points = converted::<i128>(&keys[0])?;
        let positions = numbers(points.iter().map(|point| ((point - start) / step) as u32).collect());
        let offsets = column::offsets(std::iter::repeat_n(1, points.len()))?;
        let columns = [&positions].into_iter().chain(if others.is_empty() { keys } else { others });
        let arrays = columns.map(|values| column::list(offsets.clone(), values.clone()));
        let is_inside = bits(points.len(), |row| (start..end).contains(&points[row])).into_parts().0;
        add_where(inner, &arrays.collect::<Result<Vec<_>>>()?, groups, is_inside)
    });
    Ok(by_number.map(result, move |maps| {
        let offsets = column::offsets(std::iter::repeat_n(count, maps.len()))?;
        memory::reserve((maps.len() * count * size_of::<u64>()) as u64)?;
        let (pairs, rows) = flatten(&maps);
        let (values, mut sources) =
            (concat(&[&unpack(&pairs)[1], &of_nothing])?, vec![pairs.len() as u64; maps.len() * count]);
        for (pair, (row, &position)) in rows.zip(&converted::<u32>(&unpack(&pairs)[0])?).enumerate() {
            match sources[row * count..][..count].get_mut(position as usize) {
                Some(source) => *source = pair as u64,
                None => bail!(IncorrectData, "An aggregate state has more than {count} intervals"),
            }
        }
        column::list(offsets, column::pick(&values, &sources.into())?)
    }))
}

/// Takes an array of keys and an array for each argument of `inner`, and gives a map.
fn by_first_array(key: &DataType, inner: Bound) -> Result<Bound> {
    let result = DataType::map(key.clone(), inner.result.clone());
    let inner = inner.map_input(|inner, arguments, groups| inner.add(unpack(&arguments[0]), groups));
    Ok(keyed(key, inner, result)?
        .map_input(|inner, arguments, groups| inner.add(&[zip_arrays(arguments)?], groups)))
}

/// Pairs each key with the tuple of its values.
fn zip_arrays(arrays: &[ArrayRef]) -> Result<ArrayRef> {
    check_equal_lengths(arrays)?;
    let values = pack(arrays[1..].iter().map(|array| flatten(array).0).collect())?;
    let offsets = column::offsets(arrays[0].as_list::<i32>().offsets().lengths())?;
    column::list(offsets, pack(vec![flatten(&arrays[0]).0, values])?)
}

fn unzip_arrays(maps: &ArrayRef, drops_zeros: bool) -> Result<ArrayRef> {
    let (pairs, _) = flatten(maps);
    let (keys, values) = (&unpack(&pairs)[0], unpack(&unpack(&pairs)[1]));
    let mut keep = vec![!drops_zeros; pairs.len()];
    for sums in values.iter().filter(|_| drops_zeros) {
        keep.iter_mut().zip(&converted::<f64>(sums)?).for_each(|(keep, &sum)| *keep |= sum != 0.0);
    }
    pack(keeping(maps, std::iter::once(keys).chain(values), keep)?)
}

fn keyed(key: &DataType, inner: Bound, result: DataType) -> Result<Bound> {
    let codec = Codec::of_bytes(key, NullsOrder::Last)?;
    let layout = Layout::list(Layout::Tuple(vec![Layout::value(key), inner.layout.clone()]));
    Ok(Bound::new(result, layout, move || Keyed::new(codec.clone(), inner.clone())))
}

/// For each key of one group, the number of its state in [`Keyed::values`].
#[derive(Clone, Default)]
struct Index {
    slots: BTreeMap<Vec<u8>, usize>,
    bytes: usize,
}

impl HeapSize for Index {
    fn heap_size(&self) -> usize {
        // A node of the tree has room for 11 entries, and is at least half full.
        const ENTRY: usize = size_of::<(Vec<u8>, usize)>();
        self.bytes + if self.slots.is_empty() { 0 } else { (11 + 2 * self.slots.len()) * ENTRY }
    }
}

struct Keyed {
    indexes: PerGroup<Index>,
    values: Box<dyn States>,
    slots: usize,
    codec: Codec,
    inner: Bound,
}

impl Keyed {
    fn new(codec: Codec, inner: Bound) -> Self {
        Self { indexes: PerGroup::new(Index::default()), values: inner.create(0), slots: 0, codec, inner }
    }

    /// The values of a column of maps, and the slot for each.
    fn place(&mut self, maps: &ArrayRef, groups: Groups) -> Result<(ArrayRef, Vec<usize>)> {
        let (pairs, rows) = flatten(maps);
        let mut slots: Vec<_> = rows.map(|row| groups.of(row)).collect();
        <[u8]>::each(&self.codec, &unpack(&pairs)[0], |pair, key| {
            slots[pair] = self.indexes.change(slots[pair], |index| {
                index.slots.get(key).copied().unwrap_or_else(|| {
                    index.slots.insert(key.to_vec(), self.slots);
                    index.bytes += Key::heap_size(key);
                    self.slots += 1;
                    self.slots - 1
                })
            });
        })?;
        self.values.grow(self.slots);
        Ok((unpack(&pairs)[1].clone(), slots))
    }

    fn maps(&self, count: usize, values: &ArrayRef) -> Result<ArrayRef> {
        let indexes = self.indexes.first(count);
        let pairs = || indexes.iter().flat_map(|index| &index.slots);
        let keys = <[u8]>::decode(&self.codec, pairs().map(|(key, _)| key.as_slice()))?;
        let values =
            take(values, &UInt64Array::from_iter_values(pairs().map(|(_, &slot)| slot as u64)), None)?;
        column::list(
            column::offsets(indexes.iter().map(|index| index.slots.len()))?,
            pack(vec![keys, values])?,
        )
    }
}

impl States for Keyed {
    fn grow(&mut self, count: usize) {
        self.indexes.grow(count);
    }

    fn add(&mut self, arguments: &[ArrayRef], groups: Groups) -> Result<()> {
        let (values, slots) = self.place(&arguments[0], groups)?;
        self.values.add(&[values], Groups::Each(&slots))
    }

    fn merge(&mut self, saved: &ArrayRef, groups: Groups) -> Result<()> {
        let (values, slots) = self.place(saved, groups)?;
        self.values.merge(&values, Groups::Each(&slots))
    }

    fn save(&mut self, count: usize) -> Result<ArrayRef> {
        let values = self.values.save(self.slots)?;
        self.maps(count, &values)
    }

    fn finish(&mut self, count: usize) -> Result<ArrayRef> {
        let values = self.values.finish(self.slots)?;
        self.maps(count, &values)
    }

    /// The slots of a group are scattered, so the groups that stay move to new ones.
    fn forget(&mut self, count: usize) -> Result<()> {
        let staying = self.indexes.len() - count;
        let saved = self.save(self.indexes.len())?.slice(count, staying);
        *self = Self::new(self.codec.clone(), self.inner.clone());
        self.grow(staying);
        self.merge(&saved, Groups::Each(&Vec::from_iter(0..staying)))
    }

    fn size(&self) -> usize {
        self.indexes.size() + self.values.size()
    }
}
