//! Several aggregates that run side by side.

use arrow::array::ArrayRef;
use hothouse_core::{DataType, Result};

use super::states::{pack, unpack};
use super::{Bound, Groups, Layout, States};

/// Gives each part the argument at its own position, and has the tuple of their results.
pub fn side_by_side(parts: Vec<Bound>) -> Bound {
    let result = DataType::tuple(parts.iter().map(|part| part.result.clone()).collect());
    let layout = Layout::Tuple(parts.iter().map(|part| part.layout.clone()).collect());
    Bound::new(result, layout, move || SideBySide(parts.iter().map(|part| part.create(0)).collect()))
}

struct SideBySide(Vec<Box<dyn States>>);

impl States for SideBySide {
    fn grow(&mut self, count: usize) {
        self.0.iter_mut().for_each(|part| part.grow(count));
    }

    fn add(&mut self, arguments: &[ArrayRef], groups: Groups) -> Result<()> {
        self.0.iter_mut().zip(arguments.chunks(1)).try_for_each(|(part, own)| part.add(own, groups))
    }

    fn merge(&mut self, saved: &ArrayRef, groups: Groups) -> Result<()> {
        self.0.iter_mut().zip(unpack(saved)).try_for_each(|(part, own)| part.merge(own, groups))
    }

    fn save(&mut self, count: usize) -> Result<ArrayRef> {
        pack(self.0.iter_mut().map(|part| part.save(count)).collect::<Result<_>>()?)
    }

    fn finish(&mut self, count: usize) -> Result<ArrayRef> {
        pack(self.0.iter_mut().map(|part| part.finish(count)).collect::<Result<_>>()?)
    }

    fn forget(&mut self, count: usize) -> Result<()> {
        self.0.iter_mut().try_for_each(|part| part.forget(count))
    }

    fn size(&self) -> usize {
        self.0.iter().map(|part| part.size()).sum()
    }
}
