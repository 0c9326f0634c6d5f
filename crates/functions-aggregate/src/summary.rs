//! Aggregates whose state for a group is a small structure of its own, such as a sketch.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::{ArrowNativeType, UInt64Type};
use hothouse_core::{DataType, Result, bail, column, memory};
use hothouse_functions::aggregate::states::{HeapSize, PerGroup};
use hothouse_functions::aggregate::{Bound, Groups, Layout, States};
use hothouse_functions::columns::numbers;

/// The state of one group. It is saved as an array of words.
pub(super) trait Summary: HeapSize + Clone + Send + Sync + 'static {
    /// What it takes from a row.
    type Item: ArrowNativeType;
    type Output;

    /// Whether an item that it has taken before changes nothing.
    const IS_SET: bool = false;

    fn add(&mut self, item: Self::Item);

    /// For a set: whether adding `item` surely changes nothing. It takes no branch, and may miss some.
    #[inline]
    fn knows(&self, _item: Self::Item) -> bool {
        false
    }

    fn save(&self, words: &mut Vec<u64>);

    /// How many words `save` writes, for a state that can be large.
    fn saved_words(&self) -> usize {
        0
    }

    fn layout() -> Layout {
        Layout::WORDS
    }

    /// Whether [`Summary::merge`] can take these words, which may come from a client.
    fn accepts(&self, words: &[u64]) -> bool;

    fn merge(&mut self, words: &[u64]);

    /// Starts to load the memory that adding `item` will need.
    #[inline]
    fn touch(&self, _item: Self::Item) {}

    /// The bytes that it may allocate in one step while it takes `items` more.
    #[inline]
    fn growth(&self, _items: usize) -> usize {
        0
    }
}

type Read<S> = dyn Fn(&[ArrayRef]) -> Result<ScalarBuffer<<S as Summary>::Item>> + Send + Sync;
type Report<S> = dyn Fn(&mut S, &mut Vec<<S as Summary>::Output>) + Send + Sync;
type Present<S> = dyn Fn(Vec<<S as Summary>::Output>) -> Result<ArrayRef> + Send + Sync;

/// `read` makes an item of each row, `report` appends the outputs of one group, and `present` makes a
/// column of the outputs of all.
pub(super) fn summarize<S: Summary>(
    result: DataType,
    empty: S,
    read: impl Fn(&[ArrayRef]) -> Result<ScalarBuffer<S::Item>> + Send + Sync + 'static,
    report: impl Fn(&mut S, &mut Vec<S::Output>) + Send + Sync + 'static,
    present: impl Fn(Vec<S::Output>) -> Result<ArrayRef> + Send + Sync + 'static,
) -> Bound {
    let (read, report, present) = (Arc::new(read), Arc::new(report), Arc::new(present));
    Bound::like(result, S::layout(), Summaries { summaries: PerGroup::new(empty), read, report, present })
}

#[derive(Clone)]
struct Summaries<S: Summary> {
    summaries: PerGroup<S>,
    read: Arc<Read<S>>,
    report: Arc<Report<S>>,
    present: Arc<Present<S>>,
}

const TOUCHED_TOGETHER: usize = 128;

/// Finds the positions of the items that may change their summaries, and counts them.
#[inline(always)]
fn find_news<'s, S: Summary>(
    items: &[S::Item],
    groups: impl Fn(usize) -> (usize, &'s S),
    positions: &mut [u8; TOUCHED_TOGETHER],
) -> usize {
    let (mut count, mut last) = (0, None);
    for (row, &item) in items.iter().enumerate() {
        let group = groups(row).0;
        let repeats = last.replace((group, item)).is_some_and(|last| (last.0 == group) & (last.1 == item));
        positions[count % TOUCHED_TOGETHER] = row as u8;
        count += usize::from(!(S::IS_SET && repeats));
    }
    for row in positions[..count].iter().map(|row| usize::from(*row)) {
        groups(row).1.touch(items[row]);
    }
    if S::IS_SET {
        for index in 0..std::mem::take(&mut count) {
            let row = usize::from(positions[index]);
            positions[count % TOUCHED_TOGETHER] = row as u8;
            count += usize::from(!groups(row).1.knows(items[row]));
        }
    }
    count
}

fn add_to_one<S: Summary>(summaries: &mut PerGroup<S>, group: usize, items: &[S::Item]) -> Result<()> {
    memory::reserve(summaries.get(group).growth(items.len()) as u64)?;
    summaries.change(group, |summary| {
        let mut positions = [0; TOUCHED_TOGETHER];
        for run in items.chunks(TOUCHED_TOGETHER) {
            let count = find_news(run, |_| (0, &*summary), &mut positions);
            positions[..count].iter().for_each(|row| summary.add(run[usize::from(*row)]));
        }
    });
    Ok(())
}

impl<S: Summary> States for Summaries<S> {
    fn grow(&mut self, count: usize) {
        self.summaries.grow(count);
    }

    fn add(&mut self, arguments: &[ArrayRef], groups: Groups) -> Result<()> {
        let items = (self.read)(arguments)?;
        let summaries = &mut self.summaries;
        match groups {
            Groups::One => add_to_one(summaries, 0, &items)?,
            Groups::Each(groups) => {
                for (run, groups) in items.chunks(TOUCHED_TOGETHER).zip(groups.chunks(TOUCHED_TOGETHER)) {
                    // Sorted keys, such as time buckets, come in long runs.
                    if groups.iter().all(|group| *group == groups[0]) {
                        add_to_one(summaries, groups[0], run)?;
                        continue;
                    }
                    let mut positions = [0; TOUCHED_TOGETHER];
                    let count =
                        find_news(run, |row| (groups[row], summaries.get(groups[row])), &mut positions);
                    for row in positions[..count].iter().map(|row| usize::from(*row)) {
                        let (item, group) = (run[row], groups[row]);
                        // Groups of one size all double at about the same row.
                        memory::reserve(summaries.get(group).growth(1) as u64)?;
                        summaries.change(group, |summary| summary.add(item));
                    }
                }
            }
        }
        Ok(())
    }

    fn merge(&mut self, saved: &ArrayRef, groups: Groups) -> Result<()> {
        let saved = saved.as_list::<i32>();
        let words = saved.values().as_primitive::<UInt64Type>().values();
        for (row, ends) in saved.offsets().windows(2).enumerate() {
            let own = &words[ends[0] as usize..ends[1] as usize];
            if !self.summaries.get(groups.of(row)).accepts(own) {
                bail!(IncorrectData, "An aggregate state holds values that its function never gives");
            }
            memory::reserve(self.summaries.get(groups.of(row)).growth(own.len()) as u64)?;
            self.summaries.change(groups.of(row), |summary| summary.merge(own));
        }
        Ok(())
    }

    fn save(&mut self, count: usize) -> Result<ArrayRef> {
        let length = self.summaries.first(count).iter().map(S::saved_words).sum();
        memory::reserve_estimate((length * size_of::<u64>()) as u64)?;
        let mut words = Vec::with_capacity(length);
        let offsets = column::offsets(self.summaries.first(count).iter().map(|summary| {
            let start = words.len();
            summary.save(&mut words);
            words.len() - start
        }))?;
        column::list(offsets, numbers(words))
    }

    fn finish(&mut self, count: usize) -> Result<ArrayRef> {
        let mut outputs = Vec::with_capacity(count);
        (0..count)
            .for_each(|group| self.summaries.change(group, |summary| (self.report)(summary, &mut outputs)));
        (self.present)(outputs)
    }

    fn forget(&mut self, count: usize) -> Result<()> {
        self.summaries.forget(count);
        Ok(())
    }

    fn size(&self) -> usize {
        self.summaries.size()
    }
}

/// Two words as one item.
pub(super) fn pair(high: u64, low: u64) -> u128 {
    u128::from(high) << 64 | u128::from(low)
}

pub(super) fn halves(pair: u128) -> [u64; 2] {
    [(pair >> 64) as u64, pair as u64]
}
