//! Cuts an aggregate in two, so that coarse groups can be merged from the states of fine ones.

use arrow::array::ArrayRef;
use hothouse_core::Result;

use super::states::{Bound, Groups, States};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AggregateStage {
    /// From arguments to the result.
    Whole,
    /// From arguments to the state, in its Arrow form.
    Save,
    /// From such states to the result.
    Merge,
}

pub(super) fn staged(bound: &Bound, stage: AggregateStage) -> Bound {
    let inner = bound.clone();
    Bound::new(bound.result.clone(), bound.layout.clone(), move || Staged(inner.create(0), stage))
}

struct Staged(Box<dyn States>, AggregateStage);

impl States for Staged {
    fn grow(&mut self, count: usize) {
        self.0.grow(count);
    }

    fn add(&mut self, arguments: &[ArrayRef], groups: Groups) -> Result<()> {
        match self.1 {
            AggregateStage::Merge => self.0.merge(&arguments[0], groups),
            _ => self.0.add(arguments, groups),
        }
    }

    fn merge(&mut self, saved: &ArrayRef, groups: Groups) -> Result<()> {
        self.0.merge(saved, groups)
    }

    fn save(&mut self, count: usize) -> Result<ArrayRef> {
        self.0.save(count)
    }

    fn finish(&mut self, count: usize) -> Result<ArrayRef> {
        if self.1 == AggregateStage::Save { self.0.save(count) } else { self.0.finish(count) }
    }

    fn forget(&mut self, count: usize) -> Result<()> {
        self.0.forget(count)
    }

    fn size(&self) -> usize {
        self.0.size()
    }
}
