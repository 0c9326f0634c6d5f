//! Aggregates that wrap another, to change the rows that reach it or the result that leaves it.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Scalar, new_null_array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::FilterBuilder;
use arrow::compute::kernels::zip::zip;
use hothouse_core::{DataType, Result, bail, column};

use super::states::{flatten, forget_first, pack, unpack};
use super::{Bound, Groups, Layout, States};
use crate::columns::{converted, with_nulls};

type MapInput = dyn Fn(&mut dyn States, &[ArrayRef], Groups) -> Result<()> + Send + Sync;
type Finish = dyn Fn(&mut dyn States, usize) -> Result<ArrayRef> + Send + Sync;

/// Has the same state as `inner`.
struct Wrapped {
    inner: Box<dyn States>,
    map_input: Arc<MapInput>,
    finish: Arc<Finish>,
}

impl Bound {
    /// The same aggregate, with `map_input` to transform its arguments and add them to the states.
    pub fn map_input(
        self,
        map_input: impl Fn(&mut dyn States, &[ArrayRef], Groups) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        let (result, member_words) = (self.result.clone(), self.member_words);
        let mut mapped =
            self.wrapped(result, Arc::new(map_input), Arc::new(|inner, count| inner.finish(count)));
        mapped.member_words = member_words;
        mapped
    }

    /// The same aggregate, with `map_result` applied to its result.
    pub fn map(
        self,
        result: DataType,
        map_result: impl Fn(ArrayRef) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Self {
        self.finished_by(result, move |inner, count| map_result(inner.finish(count)?))
    }

    /// The same states, with another way to their results.
    pub(super) fn finished_by(
        self,
        result: DataType,
        finish: impl Fn(&mut dyn States, usize) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Self {
        self.wrapped(
            result,
            Arc::new(|inner, arguments, groups| inner.add(arguments, groups)),
            Arc::new(finish),
        )
    }

    fn wrapped(self, result: DataType, map_input: Arc<MapInput>, finish: Arc<Finish>) -> Self {
        Self::new(result, self.layout.clone(), move || Wrapped {
            inner: self.create(0),
            map_input: map_input.clone(),
            finish: finish.clone(),
        })
    }
}

impl States for Wrapped {
    fn grow(&mut self, count: usize) {
        self.inner.grow(count);
    }

    fn add(&mut self, arguments: &[ArrayRef], groups: Groups) -> Result<()> {
        (self.map_input)(&mut *self.inner, arguments, groups)
    }

    fn merge(&mut self, saved: &ArrayRef, groups: Groups) -> Result<()> {
        self.inner.merge(saved, groups)
    }

    fn save(&mut self, count: usize) -> Result<ArrayRef> {
        self.inner.save(count)
    }

    fn finish(&mut self, count: usize) -> Result<ArrayRef> {
        (self.finish)(&mut *self.inner, count)
    }

    fn forget(&mut self, count: usize) -> Result<()> {
        self.inner.forget(count)
    }

    fn size(&self) -> usize {
        self.inner.size()
    }
}

pub fn add_where(
    states: &mut dyn States,
    arguments: &[ArrayRef],
    groups: Groups,
    keep: BooleanBuffer,
) -> Result<()> {
    with_rows_where(arguments, groups, keep, |kept, groups| states.add(kept, groups))
}

pub(super) fn merge_where(
    states: &mut dyn States,
    saved: &ArrayRef,
    groups: Groups,
    keep: BooleanBuffer,
) -> Result<()> {
    with_rows_where(std::slice::from_ref(saved), groups, keep, |kept, groups| states.merge(&kept[0], groups))
}

fn with_rows_where(
    arguments: &[ArrayRef],
    groups: Groups,
    keep: BooleanBuffer,
    use_them: impl FnOnce(&[ArrayRef], Groups) -> Result<()>,
) -> Result<()> {
    match keep.count_set_bits() {
        0 => Ok(()),
        kept if kept == keep.len() => use_them(arguments, groups),
        _ => {
            let filter = FilterBuilder::new(&BooleanArray::new(keep.clone(), None)).build();
            let kept =
                arguments.iter().map(|argument| filter.filter(argument)).collect::<Result<Vec<_>, _>>()?;
            groups.of_rows(keep.set_indices(), |groups| use_them(&kept, groups))
        }
    }
}

pub(super) fn skip_nulls(inner: Bound) -> Bound {
    inner.map_input(|inner, arguments, groups| {
        let union = |all: Option<NullBuffer>, argument: &ArrayRef| {
            NullBuffer::union(all.as_ref(), argument.logical_nulls().as_ref())
        };
        match arguments.iter().fold(None, union) {
            Some(nulls) => add_where(inner, arguments, groups, nulls.into_inner()),
            None => inner.add(arguments, groups),
        }
    })
}

/// The last argument is a condition, in which NULL is false.
pub(super) fn only_if(inner: Bound) -> Bound {
    inner.map_input(|inner, arguments, groups| {
        let (others, condition) = arguments.split_at(arguments.len() - 1);
        let flags = converted::<u8>(&condition[0])?;
        let mut keep = BooleanBuffer::collect_bool(flags.len(), |row| flags[row] != 0);
        if let Some(nulls) = condition[0].logical_nulls() {
            keep = &keep & nulls.inner();
        }
        add_where(inner, if others.is_empty() { condition } else { others }, groups, keep)
    })
}

/// The arguments are arrays, and each element is a row.
pub fn over_elements(inner: Bound) -> Bound {
    inner.map_input(|inner, arguments, groups| {
        check_equal_lengths(arguments)?;
        let elements: Vec<_> = arguments.iter().map(|argument| flatten(argument).0).collect();
        groups.of_rows(flatten(&arguments[0]).1, |groups| inner.add(&elements, groups))
    })
}

pub(super) fn check_equal_lengths(arrays: &[ArrayRef]) -> Result<()> {
    let offsets = |index: usize| arrays[index].as_list::<i32>().offsets();
    if (1..arrays.len()).any(|index| !offsets(index).lengths().eq(offsets(0).lengths())) {
        bail!(SizesOfArraysDontMatch, "The arrays passed to an aggregate function have different sizes");
    }
    Ok(())
}

/// Over no rows, gives the default value of `result`, which is NULL if that is nullable.
pub(super) fn or_default(inner: Bound, result: DataType) -> Bound {
    with_seen(inner, Some(result))
}

/// Saves whether each group has seen a row. Without a `result`, that changes no result.
pub(super) fn with_seen(inner: Bound, result: Option<DataType>) -> Bound {
    let layout = Layout::Optional(inner.layout.clone().into());
    Bound::new(result.as_ref().unwrap_or(&inner.result).clone(), layout, move || OrDefault {
        inner: inner.create(0),
        seen: Vec::new(),
        result: result.clone(),
    })
}

struct OrDefault {
    inner: Box<dyn States>,
    seen: Vec<bool>,
    result: Option<DataType>,
}

impl OrDefault {
    fn seen(&self, count: usize) -> BooleanBuffer {
        BooleanBuffer::from(&self.seen[..count])
    }
}

impl States for OrDefault {
    fn grow(&mut self, count: usize) {
        self.inner.grow(count);
        self.seen.resize(count, false);
    }

    fn add(&mut self, arguments: &[ArrayRef], groups: Groups) -> Result<()> {
        match groups {
            Groups::One => self.seen[0] |= !arguments[0].is_empty(),
            Groups::Each(groups) => groups.iter().for_each(|&group| self.seen[group] = true),
        }
        self.inner.add(arguments, groups)
    }

    fn merge(&mut self, saved: &ArrayRef, groups: Groups) -> Result<()> {
        let saved = unpack(saved);
        let seen = saved[1].as_boolean().values();
        seen.set_indices().for_each(|row| self.seen[groups.of(row)] = true);
        merge_where(&mut *self.inner, &saved[0], groups, seen.clone())
    }

    fn save(&mut self, count: usize) -> Result<ArrayRef> {
        pack(vec![self.inner.save(count)?, Arc::new(BooleanArray::new(self.seen(count), None))])
    }

    fn finish(&mut self, count: usize) -> Result<ArrayRef> {
        let Some(result) = &self.result else { return self.inner.finish(count) };
        if result.is_null() {
            return Ok(new_null_array(&result.to_arrow(), count));
        }
        let values = self.inner.finish(count)?;
        if result.is_nullable() {
            return with_nulls(&values, &NullBuffer::new(self.seen(count)));
        }
        let default = Scalar::new(column::defaults(result, 1)?);
        Ok(zip(&BooleanArray::new(self.seen(count), None), &values, &default)?)
    }

    fn forget(&mut self, count: usize) -> Result<()> {
        forget_first(&mut self.seen, count);
        self.inner.forget(count)
    }

    fn size(&self) -> usize {
        self.inner.size() + self.seen.capacity()
    }
}
