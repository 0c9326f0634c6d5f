//! Aggregates that count each different value, in the order in which they were first met.

use std::borrow::Borrow;
use std::cmp::Reverse;
use std::hash::BuildHasher;

use arrow::array::{ArrayRef, AsArray};
use foldhash::fast::FixedState;
use hashbrown::HashTable;
use hothouse_core::{DataType, ErrorCode, Result, Value, bail, column};

use super::keys::{Codec, Key, Missing, with_key};
use super::states::{HeapSize, PerGroup, flatten, pack, unpack};
use super::{Aggregate, Bound, Groups, Signature, States};
use crate::columns::{converted, numbers};

pub(super) const AGGREGATES: &[Aggregate] = &[
    Aggregate::new("topK", (1, 1), "An array of the most frequent values.", most_frequent).parameters(0, 3),
    Aggregate::new("topKWeighted", (2, 2), "An array of the values with the most weight.", |call| {
        call.expect(1, DataType::is_integer, "an integer")?;
        most_frequent(call)
    })
    .parameters(0, 3),
    Aggregate::new("anyHeavy", (1, 1), "A frequent value.", any_heavy),
    Aggregate::new("entropy", (1, Aggregate::MANY), "Shannon's entropy of the values, in bits.", entropy),
];

const MOST_COUNTERS: usize = 0xFF_FFFF;
/// Below this many different values, the most frequent ones are found exactly.
const FEWEST_COUNTERS: usize = 1024;

#[derive(Clone, Copy)]
pub(super) enum Report {
    /// The first so many values.
    First(usize),
    /// All values in their own order.
    Sorted,
    /// The `count` most frequent values. Rare ones are dropped when there are twice `counters`.
    Heaviest { count: usize, counters: usize },
}

/// The result is an array of (value, count, error in the count). A second argument is the row's weight.
pub(super) fn tally(value: &DataType, report: Report) -> Result<Bound> {
    let codec = Codec::new(value, Missing::Last)?;
    let entry = [("item", value.clone()), ("count", DataType::UInt64), ("error", DataType::UInt64)];
    let result =
        DataType::array(DataType::named_tuple(entry.map(|(name, data_type)| (name.into(), data_type))));
    with_key!(value, K => Ok(Bound::new(result, move || Tallies::<K> {
        tallies: PerGroup::new(Tally::default()),
        codec: codec.clone(),
        report,
    })))
}

pub(super) fn first_distinct(value: &DataType, limit: usize) -> Result<Bound> {
    Ok(values_alone(tally(value, Report::First(limit))?, value))
}

fn values_alone(tally: Bound, value: &DataType) -> Bound {
    tally.map(DataType::array(value.clone()), |entries| {
        let entries = entries.as_list::<i32>();
        column::list(entries.offsets().clone(), unpack(entries.values())[0].clone())
    })
}

/// Tallies the tuple of the arguments, or the argument if there is only one.
fn tally_rows(types: &[DataType]) -> Result<Bound> {
    match types {
        [single] => tally(single, Report::First(usize::MAX)),
        _ => Ok(tally(&DataType::tuple(types.to_vec()), Report::First(usize::MAX))?
            .fed_by(|inner, arguments, groups| inner.add(&[pack(arguments.to_vec())?], groups))),
    }
}

/// The suffix `Distinct`: `inner` sees each different row once.
pub(super) fn distinct(inner: Bound, types: &[DataType]) -> Result<Bound> {
    let is_packed = types.len() > 1;
    Ok(tally_rows(types)?.map(inner.result.clone(), move |lists| {
        let (entries, groups) = flatten(&lists);
        let values = &unpack(&entries)[..1];
        let mut states = inner.create(lists.len());
        states.add(
            if is_packed { unpack(&values[0]) } else { values },
            Groups::Each(&Vec::from_iter(groups)),
        )?;
        states.finish(lists.len())
    }))
}

fn most_frequent(call: &Signature) -> Result<Bound> {
    call.number_parameter(0)?;
    let size = |index| call.size_parameter(index, 1..=MOST_COUNTERS, ErrorCode::ArgumentOutOfBound);
    let count = size(0)?.unwrap_or(10);
    let counters = count * size(1)?.unwrap_or(3);
    if counters > MOST_COUNTERS {
        bail!(ArgumentOutOfBound, "Aggregate function {} may keep at most {MOST_COUNTERS} values", call.name);
    }
    let tally = tally(&call.types[0], Report::Heaviest { count, counters: counters.max(FEWEST_COUNTERS) })?;
    match call.parameters.get(2).map(Value::as_str) {
        None => Ok(values_alone(tally, &call.types[0])),
        Some(Some("counts")) => Ok(tally),
        Some(_) => bail!(BadArguments, "The third parameter of {} can only be 'counts'", call.name),
    }
}

fn any_heavy(call: &Signature) -> Result<Bound> {
    let value = call.types[0].clone();
    let heaviest =
        values_alone(tally(&value, Report::Heaviest { count: 1, counters: FEWEST_COUNTERS })?, &value);
    let default = column::defaults(&value, 1)?;
    Ok(heaviest.map(value, move |lists| super::quantiles::filled(&lists, 1, &default)))
}

fn entropy(call: &Signature) -> Result<Bound> {
    Ok(tally_rows(&call.types)?.map(DataType::Float64, |lists| {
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

#[derive(Clone)]
struct Entry<T> {
    key: T,
    count: u64,
    error: u64,
}

struct Tally<K: Key + ?Sized> {
    entries: Vec<Entry<K::Owned>>,
    positions: HashTable<usize>,
    /// The greatest count that was dropped, which a value that is new here may have had.
    dropped: u64,
    /// What the keys hold elsewhere.
    bytes: usize,
}

fn hash<K: Key + ?Sized>(key: &K) -> u64 {
    FixedState::default().hash_one(key)
}

impl<K: Key + ?Sized> Tally<K> {
    fn add(&mut self, key: &K, count: u64, error: u64, report: Report) {
        let found = self.positions.find(hash(key), |&position| self.entries[position].key.borrow() == key);
        if let Some(&position) = found {
            let entry = &mut self.entries[position];
            (entry.count, entry.error) = (entry.count.wrapping_add(count), entry.error.wrapping_add(error));
            return;
        }
        match report {
            Report::First(limit) if self.entries.len() >= limit => return,
            Report::Heaviest { counters, .. } if self.entries.len() >= 2 * counters => {
                self.drop_rare(counters)
            }
            _ => {}
        }
        let (count, error) = (count.wrapping_add(self.dropped), error.wrapping_add(self.dropped));
        self.push(Entry { key: key.to_owned(), count, error });
    }

    fn push(&mut self, entry: Entry<K::Owned>) {
        let (key, entries): (&K, _) = (entry.key.borrow(), &self.entries);
        self.bytes += key.heap_size();
        self.positions
            .insert_unique(hash(key), entries.len(), |&position| hash::<K>(entries[position].key.borrow()));
        self.entries.push(entry);
    }

    fn drop_rare(&mut self, counters: usize) {
        let mut entries = std::mem::take(self).entries;
        self.dropped = entries.select_nth_unstable_by_key(counters, |entry| Reverse(entry.count)).1.count;
        entries.into_iter().take(counters).for_each(|entry| self.push(entry));
    }

    fn report(&self, report: Report) -> Vec<&Entry<K::Owned>> {
        let mut entries = Vec::from_iter(&self.entries);
        match report {
            Report::First(_) => {}
            Report::Sorted => entries.sort_unstable_by_key(|entry| &entry.key),
            Report::Heaviest { count, .. } => {
                entries.sort_by_key(|entry| (Reverse(entry.count.wrapping_sub(entry.error)), entry.error));
                entries.truncate(count);
            }
        }
        entries
    }
}

impl<K: Key + ?Sized> Default for Tally<K> {
    fn default() -> Self {
        Self { entries: Vec::new(), positions: HashTable::new(), dropped: 0, bytes: 0 }
    }
}

impl<K: Key + ?Sized> Clone for Tally<K> {
    fn clone(&self) -> Self {
        Self { entries: self.entries.clone(), positions: self.positions.clone(), ..*self }
    }
}

impl<K: Key + ?Sized> HeapSize for Tally<K> {
    fn heap_size(&self) -> usize {
        self.entries.heap_size() + self.positions.allocation_size() + self.bytes
    }
}

struct Tallies<K: Key + ?Sized> {
    tallies: PerGroup<Tally<K>>,
    codec: Codec,
    report: Report,
}

impl<K: Key + ?Sized> Tallies<K> {
    fn column(&self, count: usize, report: Report) -> Result<ArrayRef> {
        let lists: Vec<_> = self.tallies.first(count).iter().map(|tally| tally.report(report)).collect();
        let entries = || lists.iter().flatten();
        let columns = vec![
            K::decode(&self.codec, entries().map(|entry| entry.key.borrow()))?,
            numbers(entries().map(|entry| entry.count).collect()),
            numbers(entries().map(|entry| entry.error).collect()),
        ];
        column::list(column::offsets(lists.iter().map(Vec::len))?, pack(columns)?)
    }
}

impl<K: Key + ?Sized> States for Tallies<K> {
    fn grow(&mut self, count: usize) {
        self.tallies.grow(count);
    }

    fn add(&mut self, arguments: &[ArrayRef], groups: Groups) -> Result<()> {
        let optional = |index: usize| arguments.get(index).map(|column| converted::<u64>(column)).transpose();
        let (counts, errors) = (optional(1)?, optional(2)?);
        K::each(&self.codec, &arguments[0], |row, key| {
            let count = counts.as_ref().map_or(1, |counts| counts[row]);
            let error = errors.as_ref().map_or(0, |errors| errors[row]);
            self.tallies.change(groups.of(row), |tally| tally.add(key, count, error, self.report));
        })
    }

    fn merge(&mut self, saved: &ArrayRef, groups: Groups) -> Result<()> {
        let (entries, rows) = flatten(saved);
        groups.of_rows(rows, |groups| self.add(unpack(&entries), groups))
    }

    fn save(&mut self, count: usize) -> Result<ArrayRef> {
        self.column(count, Report::First(usize::MAX))
    }

    fn finish(&mut self, count: usize) -> Result<ArrayRef> {
        self.column(count, self.report)
    }

    fn forget(&mut self, count: usize) -> Result<()> {
        self.tallies.forget(count);
        Ok(())
    }

    fn size(&self) -> usize {
        self.tallies.size()
    }
}
