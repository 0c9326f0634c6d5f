//! The suffixes `ArgMin` and `ArgMax`: an aggregate of the rows whose last argument is least, or greatest.

use std::cmp::Ordering;

use arrow::array::{ArrayRef, BooleanBufferBuilder, UInt64Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::take;
use hothouse_core::{DataType, Result};

use super::combinators::{add_where, merge_where, with_seen};
use super::keys::{Codec, Key, NullsOrder};
use super::states::{HeapSize, PerGroup, pack, unpack};
use super::{Bound, Groups, Layout, States};

/// `better` is how a key compares with one that it replaces.
pub(super) fn at_extreme(inner: Bound, key: &DataType, better: Ordering) -> Result<Bound> {
    let codec = Codec::of_bytes(key, if better.is_gt() { NullsOrder::First } else { NullsOrder::Last })?;
    let empty = Best { key: codec.default_key::<[u8]>()?.unwrap_or_default(), slot: Some(NO_ROWS) };
    let layout = Layout::Tuple(vec![Layout::value(key), inner.layout.clone()]);
    let create = {
        let inner = inner.clone();
        move || AtExtreme {
            best: PerGroup::new(empty.clone()),
            values: inner.create(1),
            slots: 1,
            inner: inner.clone(),
            codec: codec.clone(),
            better,
        }
    };
    Ok(with_seen(Bound::new(inner.result, layout, create), None))
}

/// The slot that all groups without rows share.
const NO_ROWS: usize = 0;

#[derive(Clone)]
struct Best {
    key: Vec<u8>,
    /// `None` while a batch is searched for a still better key.
    slot: Option<usize>,
}

impl HeapSize for Best {
    fn heap_size(&self) -> usize {
        self.key.heap_size()
    }
}

/// A state cannot be emptied, so a group that meets a better key moves to a new slot of `values`.
struct AtExtreme {
    best: PerGroup<Best>,
    values: Box<dyn States>,
    slots: usize,
    inner: Bound,
    codec: Codec,
    better: Ordering,
}

impl AtExtreme {
    /// The slot of each row, and which rows have their group's best key.
    fn place(&mut self, keys: &ArrayRef, groups: Groups) -> Result<(Vec<usize>, BooleanBuffer)> {
        if self.slots > 2 * self.best.len() + 8 {
            self.compact()?;
        }
        <[u8]>::each(&self.codec, keys, |row, key| {
            let held = self.best.get(groups.of(row));
            if held.slot == Some(NO_ROWS) || key.cmp(&held.key) == self.better {
                self.best.change(groups.of(row), |best| *best = Best { key: key.to_vec(), slot: None });
            }
        })?;
        let (mut slots, mut is_best) =
            (Vec::with_capacity(keys.len()), BooleanBufferBuilder::new(keys.len()));
        <[u8]>::each(&self.codec, keys, |row, key| {
            self.best.change(groups.of(row), |best| {
                is_best.append(key == best.key);
                slots.push(*best.slot.get_or_insert_with(|| {
                    self.slots += 1;
                    self.slots - 1
                }));
            });
        })?;
        self.values.grow(self.slots);
        Ok((slots, is_best.finish()))
    }

    fn of_groups(&self, of_slots: &ArrayRef, count: usize) -> Result<ArrayRef> {
        let slots = self.best.first(count).iter().map(|best| best.slot.unwrap_or(NO_ROWS) as u64);
        Ok(take(of_slots, &UInt64Array::from_iter_values(slots), None)?)
    }

    /// Drops the slots that were left behind.
    fn compact(&mut self) -> Result<()> {
        let (count, of_slots) = (self.best.len(), self.values.save(self.slots)?);
        let saved = self.of_groups(&of_slots, count)?;
        let has_rows = BooleanBuffer::collect_bool(count, |group| self.best.get(group).slot != Some(NO_ROWS));
        has_rows.set_indices().for_each(|group| self.best.change(group, |best| best.slot = Some(group + 1)));
        (self.values, self.slots) = (self.inner.create(count + 1), count + 1);
        merge_where(&mut *self.values, &saved, Groups::Each(&Vec::from_iter(1..=count)), has_rows)
    }
}

impl States for AtExtreme {
    fn grow(&mut self, count: usize) {
        self.best.grow(count);
    }

    fn add(&mut self, arguments: &[ArrayRef], groups: Groups) -> Result<()> {
        let (others, keys) = arguments.split_at(arguments.len() - 1);
        let (slots, is_best) = self.place(&keys[0], groups)?;
        add_where(
            &mut *self.values,
            if others.is_empty() { keys } else { others },
            Groups::Each(&slots),
            is_best,
        )
    }

    fn merge(&mut self, saved: &ArrayRef, groups: Groups) -> Result<()> {
        let (slots, is_best) = self.place(&unpack(saved)[0], groups)?;
        merge_where(&mut *self.values, &unpack(saved)[1], Groups::Each(&slots), is_best)
    }

    fn save(&mut self, count: usize) -> Result<ArrayRef> {
        let keys =
            <[u8]>::decode(&self.codec, self.best.first(count).iter().map(|best| best.key.as_slice()))?;
        let of_slots = self.values.save(self.slots)?;
        pack(vec![keys, self.of_groups(&of_slots, count)?])
    }

    fn finish(&mut self, count: usize) -> Result<ArrayRef> {
        let of_slots = self.values.finish(self.slots)?;
        self.of_groups(&of_slots, count)
    }

    fn forget(&mut self, count: usize) -> Result<()> {
        self.best.forget(count);
        Ok(())
    }

    fn size(&self) -> usize {
        self.best.size() + self.values.size()
    }
}
