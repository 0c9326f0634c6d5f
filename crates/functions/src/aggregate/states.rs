//! The states of all groups of one aggregate.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use hothouse_core::{DataType, Result, column};

use super::serialization::Layout;

/// Groups are numbered from 0, and a new one has seen no rows.
pub trait States: Send + Sync {
    /// Adds new groups, up to `count` in all.
    fn grow(&mut self, count: usize);

    /// Takes in rows of the arguments, of which there is at least one.
    fn add(&mut self, arguments: &[ArrayRef], groups: Groups) -> Result<()>;

    /// Takes in rows of the form that [`States::save`] gives. They may come from a client, so values that no
    /// state can hold are an error.
    fn merge(&mut self, saved: &ArrayRef, groups: Groups) -> Result<()>;

    /// The states of the first `count` groups.
    fn save(&mut self, count: usize) -> Result<ArrayRef>;

    /// The results of the first `count` groups. More rows may follow.
    fn finish(&mut self, count: usize) -> Result<ArrayRef>;

    /// Drops the first `count` groups, and numbers the rest from 0.
    fn forget(&mut self, count: usize) -> Result<()>;

    /// The bytes held, in constant time.
    fn size(&self) -> usize;
}

/// The group of each row.
#[derive(Clone, Copy)]
pub enum Groups<'a> {
    /// All rows belong to group 0.
    One,
    Each(&'a [usize]),
}

impl Groups<'_> {
    #[inline]
    pub fn of(self, row: usize) -> usize {
        match self {
            Self::One => 0,
            Self::Each(groups) => groups[row],
        }
    }

    /// Calls `use_them` with the groups of derived rows. `sources` gives the original row of each.
    pub fn of_rows<R>(self, sources: impl Iterator<Item = usize>, use_them: impl FnOnce(Groups) -> R) -> R {
        match self {
            Self::One => use_them(Self::One),
            Self::Each(groups) => use_them(Groups::Each(&sources.map(|row| groups[row]).collect::<Vec<_>>())),
        }
    }
}

/// An aggregate whose types are settled.
#[derive(Clone)]
pub struct Bound {
    pub result: DataType,
    /// How the saved states are written.
    pub layout: Layout,
    /// If a saved state is an array of words that holds a set, and the result is its size: the words of one member.
    pub member_words: Option<usize>,
    create: Arc<dyn Fn() -> Box<dyn States> + Send + Sync>,
}

impl Bound {
    pub fn new<S: States + 'static>(
        result: DataType,
        layout: Layout,
        create: impl Fn() -> S + Send + Sync + 'static,
    ) -> Self {
        Self { result, layout, member_words: None, create: Arc::new(move || Box::new(create())) }
    }

    /// Starts each set of states as a copy of `empty`.
    pub fn like<S: States + Clone + 'static>(result: DataType, layout: Layout, empty: S) -> Self {
        Self::new(result, layout, move || empty.clone())
    }

    /// The same saved states, in other bytes.
    #[must_use]
    pub fn serialized_as(self, layout: Layout) -> Self {
        Self { layout, ..self }
    }

    /// The results of `count` groups that see only these rows.
    pub fn reduce(&self, arguments: &[ArrayRef], groups: &[usize], count: usize) -> Result<ArrayRef> {
        let mut states = self.create(count);
        states.add(arguments, Groups::Each(groups))?;
        states.finish(count)
    }

    pub fn create(&self, groups: usize) -> Box<dyn States> {
        let mut states = (self.create)();
        states.grow(groups);
        states
    }
}

/// A state for each group, with a running total of their heap bytes.
#[derive(Clone)]
pub struct PerGroup<S> {
    states: Vec<S>,
    heap: usize,
    empty: S,
}

pub trait HeapSize {
    /// In constant time.
    fn heap_size(&self) -> usize;
}

impl<S: HeapSize + Clone> PerGroup<S> {
    pub fn new(empty: S) -> Self {
        Self { states: Vec::new(), heap: 0, empty }
    }

    pub fn grow(&mut self, count: usize) {
        if let Some(new) = count.checked_sub(self.states.len()) {
            self.heap += new * self.empty.clone().heap_size();
            self.states.resize(count, self.empty.clone());
        }
    }

    #[inline]
    pub fn get(&self, group: usize) -> &S {
        &self.states[group]
    }

    pub fn first(&self, count: usize) -> &[S] {
        &self.states[..count]
    }

    pub(super) fn len(&self) -> usize {
        self.states.len()
    }

    #[inline]
    pub fn change<R>(&mut self, group: usize, change: impl FnOnce(&mut S) -> R) -> R {
        let state = &mut self.states[group];
        let before = state.heap_size();
        let result = change(state);
        self.heap = self.heap + state.heap_size() - before;
        result
    }

    pub fn forget(&mut self, count: usize) {
        self.heap -= self.states[..count].iter().map(S::heap_size).sum::<usize>();
        forget_first(&mut self.states, count);
    }

    pub fn size(&self) -> usize {
        self.heap + self.states.heap_size()
    }
}

/// Counts the vector's own buffer, and nothing that its items point to.
impl<T> HeapSize for Vec<T> {
    #[inline]
    fn heap_size(&self) -> usize {
        self.capacity() * size_of::<T>()
    }
}

pub fn forget_first<T>(states: &mut Vec<T>, count: usize) {
    if count == states.len() {
        *states = Vec::new();
    } else {
        states.drain(..count);
    }
}

/// The elements of a column of arrays, and for each the row that it is in.
pub fn flatten(lists: &ArrayRef) -> (ArrayRef, impl Iterator<Item = usize>) {
    let lists = lists.as_list::<i32>();
    let (start, end) = (lists.offsets()[0] as usize, lists.offsets()[lists.len()] as usize);
    let rows =
        lists.offsets().lengths().enumerate().flat_map(|(row, length)| std::iter::repeat_n(row, length));
    (lists.values().slice(start, end - start), rows)
}

/// Several columns as one.
pub fn pack(columns: Vec<ArrayRef>) -> Result<ArrayRef> {
    let rows = columns.first().map_or(0, |first| first.len());
    column::tuple(columns, None, rows)
}

pub fn unpack(packed: &ArrayRef) -> &[ArrayRef] {
    packed.as_struct().columns()
}
