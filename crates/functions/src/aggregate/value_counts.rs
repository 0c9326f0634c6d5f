//! States that count each distinct value, in the order in which the values were first seen.

use std::borrow::Borrow;
use std::cmp::Reverse;
use std::hash::BuildHasher;

use arrow::array::{ArrayRef, AsArray};
use foldhash::fast::FixedState;
use hashbrown::HashTable;
use hothouse_core::{DataType, Result, column};

use super::keys::{Codec, Key, NullsOrder};
use super::states::{HeapSize, PerGroup, flatten, pack, unpack};
use super::{Bound, Groups, Layout, States};
use crate::columns::{converted, numbers};
use crate::with_key;

#[derive(Clone, Copy)]
pub enum Report {
    /// The first N distinct values.
    First(usize),
    /// All values in their own order.
    Sorted,
    /// The `count` most frequent values. Rare ones are dropped when there are twice `counters`.
    TopK { count: usize, counters: usize },
}

/// The result is an array of (value, count, error in the count). A second argument is the row's weight.
pub fn value_counts(value: &DataType, report: Report) -> Result<Bound> {
    let codec = Codec::new(value, NullsOrder::Last)?;
    let entry = [("item", value.clone()), ("count", DataType::UInt64), ("error", DataType::UInt64)];
    let result =
        DataType::array(DataType::named_tuple(entry.map(|(name, data_type)| (name.into(), data_type))));
    let layout = Layout::list(Layout::Tuple(vec![Layout::value(value), Layout::Varint, Layout::Varint]));
    with_key!(value, K => Ok(Bound::new(result, layout, move || ValueCountStates::<K> {
        per_group: PerGroup::new(ValueCounts::default()),
        codec: codec.clone(),
        report,
    })))
}

pub fn first_distinct(value: &DataType, limit: usize) -> Result<Bound> {
    Ok(without_counts(value_counts(value, Report::First(limit))?, value))
}

pub fn without_counts(counts: Bound, value: &DataType) -> Bound {
    counts.map(DataType::array(value.clone()), |entries| {
        let entries = entries.as_list::<i32>();
        column::list(entries.offsets().clone(), unpack(entries.values())[0].clone())
    })
}

/// Counts the tuples of the arguments, or the argument if there is only one.
pub fn row_counts(types: &[DataType]) -> Result<Bound> {
    match types {
        [single] => value_counts(single, Report::First(usize::MAX)),
        _ => Ok(value_counts(&DataType::tuple(types.to_vec()), Report::First(usize::MAX))?
            .map_input(|inner, arguments, groups| inner.add(&[pack(arguments.to_vec())?], groups))),
    }
}

/// The suffix `Distinct`: `inner` sees each different row once.
pub(super) fn distinct(inner: Bound, types: &[DataType]) -> Result<Bound> {
    let is_packed = types.len() > 1;
    Ok(row_counts(types)?.map(inner.result.clone(), move |lists| {
        let (entries, groups) = flatten(&lists);
        let values = &unpack(&entries)[..1];
        inner.reduce(
            if is_packed { unpack(&values[0]) } else { values },
            &Vec::from_iter(groups),
            lists.len(),
        )
    }))
}

#[derive(Clone)]
struct Entry<T> {
    key: T,
    count: u64,
    error: u64,
}

struct ValueCounts<K: Key + ?Sized> {
    entries: Vec<Entry<K::Owned>>,
    positions: HashTable<usize>,
    /// The largest dropped count. A new value may have been seen this often before.
    dropped: u64,
    /// The heap bytes of the keys.
    bytes: usize,
}

fn hash<K: Key + ?Sized>(key: &K) -> u64 {
    FixedState::default().hash_one(key)
}

impl<K: Key + ?Sized> ValueCounts<K> {
    fn add(&mut self, key: &K, count: u64, error: u64, report: Report) {
        let found = self.positions.find(hash(key), |&position| self.entries[position].key.borrow() == key);
        if let Some(&position) = found {
            let entry = &mut self.entries[position];
            (entry.count, entry.error) = (entry.count.wrapping_add(count), entry.error.wrapping_add(error));
            return;
        }
        match report {
            Report::First(limit) if self.entries.len() >= limit => return,
            Report::TopK { counters, .. } if self.entries.len() >= 2 * counters => self.drop_rare(counters),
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
            Report::TopK { count, .. } => {
                entries.sort_by_key(|entry| (Reverse(entry.count.wrapping_sub(entry.error)), entry.error));
                entries.truncate(count);
            }
        }
        entries
    }
}

impl<K: Key + ?Sized> Default for ValueCounts<K> {
    fn default() -> Self {
        Self { entries: Vec::new(), positions: HashTable::new(), dropped: 0, bytes: 0 }
    }
}

impl<K: Key + ?Sized> Clone for ValueCounts<K> {
    fn clone(&self) -> Self {
        Self { entries: self.entries.clone(), positions: self.positions.clone(), ..*self }
    }
}

impl<K: Key + ?Sized> HeapSize for ValueCounts<K> {
    fn heap_size(&self) -> usize {
        self.entries.heap_size() + self.positions.allocation_size() + self.bytes
    }
}

struct ValueCountStates<K: Key + ?Sized> {
    per_group: PerGroup<ValueCounts<K>>,
    codec: Codec,
    report: Report,
}

impl<K: Key + ?Sized> ValueCountStates<K> {
    fn column(&self, count: usize, report: Report) -> Result<ArrayRef> {
        let lists: Vec<_> = self.per_group.first(count).iter().map(|counts| counts.report(report)).collect();
        let entries = || lists.iter().flatten();
        let columns = vec![
            K::decode(&self.codec, entries().map(|entry| entry.key.borrow()))?,
            numbers(entries().map(|entry| entry.count).collect()),
            numbers(entries().map(|entry| entry.error).collect()),
        ];
        column::list(column::offsets(lists.iter().map(Vec::len))?, pack(columns)?)
    }
}

impl<K: Key + ?Sized> States for ValueCountStates<K> {
    fn grow(&mut self, count: usize) {
        self.per_group.grow(count);
    }

    fn add(&mut self, arguments: &[ArrayRef], groups: Groups) -> Result<()> {
        let optional = |index: usize| arguments.get(index).map(|column| converted::<u64>(column)).transpose();
        let (counts, errors) = (optional(1)?, optional(2)?);
        K::each(&self.codec, &arguments[0], |row, key| {
            let count = counts.as_ref().map_or(1, |counts| counts[row]);
            let error = errors.as_ref().map_or(0, |errors| errors[row]);
            self.per_group.change(groups.of(row), |counts| counts.add(key, count, error, self.report));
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
        self.per_group.forget(count);
        Ok(())
    }

    fn size(&self) -> usize {
        self.per_group.size()
    }
}
