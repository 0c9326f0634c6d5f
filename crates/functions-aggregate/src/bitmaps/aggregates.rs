//! Aggregates that build a bitmap, and give the number of its members.

use arrow::array::{Array, ArrayRef};
use hothouse_core::{DataType, Result, memory};
use hothouse_functions::aggregate::states::{HeapSize, PerGroup};
use hothouse_functions::aggregate::{Aggregate, Bound, Groups, Signature, States, fold};
use hothouse_functions::columns::{Strings, numbers};
use roaring::RoaringTreemap;

use super::bitmap::{SAVED, load, member_type, members, save};

pub const AGGREGATES: &[Aggregate] = &[
    Aggregate::new(
        "groupBitmap",
        (1, 1),
        "The number of different integers. Its state is a bitmap.",
        |call| {
            let member = call.expect(0, DataType::is_integer, "an integer")?;
            Ok(counted_in(member, bitmaps(Some(member.clone()), |all, next| *all |= next)))
        },
    ),
    Aggregate::new("groupBitmapAnd", (1, 1), "The size of the intersection of bitmaps.", |call| {
        combined(call, |all, next| *all &= next)
    })
    .combines_states(),
    Aggregate::new("groupBitmapOr", (1, 1), "The size of the union of bitmaps.", |call| {
        combined(call, |all, next| *all |= next)
    })
    .combines_states(),
    Aggregate::new("groupBitmapXor", (1, 1), "The size of the symmetric difference of bitmaps.", |call| {
        combined(call, |all, next| *all ^= next)
    })
    .combines_states(),
];

type Combine = fn(&mut RoaringTreemap, RoaringTreemap);

fn combined(call: &Signature, combine: Combine) -> Result<Bound> {
    let member = member_type(&call.types[0]).ok_or_else(|| call.illegal_type(0, "a bitmap"))?;
    Ok(counted_in(member, bitmaps(None, combine)))
}

/// ClickHouse gives the count in the type of the members.
fn counted_in(member: &DataType, bitmaps: Bound) -> Bound {
    fold::narrowed(bitmaps, if *member == DataType::Bool { &DataType::UInt8 } else { member })
}

fn bitmaps(member: Option<DataType>, combine: Combine) -> Bound {
    Bound::like(DataType::UInt64, SAVED, Bitmaps { groups: PerGroup::new(Group::default()), member, combine })
}

#[derive(Clone, Default)]
struct Group {
    /// `None` before the first row, which for an intersection is not the empty set.
    bitmap: Option<RoaringTreemap>,
    /// An estimate, since the true size takes a walk over the containers.
    bytes: usize,
}

impl HeapSize for Group {
    fn heap_size(&self) -> usize {
        self.bytes
    }
}

#[derive(Clone)]
struct Bitmaps {
    groups: PerGroup<Group>,
    /// `None` if the rows are bitmaps themselves.
    member: Option<DataType>,
    combine: Combine,
}

impl Bitmaps {
    fn take_in(&mut self, group: usize, saved: &[u8]) -> Result<()> {
        memory::check()?;
        let next = load(saved)?;
        self.groups.change(group, |group| {
            match &mut group.bitmap {
                Some(all) => (self.combine)(all, next),
                none => *none = Some(next),
            }
            group.bytes = group.bytes.max(saved.len());
        });
        Ok(())
    }
}

impl States for Bitmaps {
    fn grow(&mut self, count: usize) {
        self.groups.grow(count);
    }

    fn add(&mut self, arguments: &[ArrayRef], groups: Groups) -> Result<()> {
        let Some(member) = &self.member else {
            let saved = SAVED.marked().decode(&arguments[0])?;
            let bitmaps = Strings::of(&saved)?;
            return (0..saved.len()).try_for_each(|row| self.take_in(groups.of(row), bitmaps.get(row)));
        };
        for (row, value) in members(&arguments[0], member)?.into_iter().enumerate() {
            self.groups.change(groups.of(row), |group| {
                if group.bitmap.get_or_insert_default().insert(value) {
                    // A wide number is likely to need a container of its own.
                    group.bytes += if value > u32::MAX.into() { 128 } else { 2 };
                }
            });
        }
        Ok(())
    }

    fn merge(&mut self, saved: &ArrayRef, groups: Groups) -> Result<()> {
        let bitmaps = Strings::of(saved)?;
        let mut rows = (0..saved.len()).filter(|&row| !bitmaps.get(row).is_empty());
        rows.try_for_each(|row| self.take_in(groups.of(row), bitmaps.get(row)))
    }

    fn save(&mut self, count: usize) -> Result<ArrayRef> {
        save(count, |group| Ok(self.groups.get(group).bitmap.as_ref()))
    }

    fn finish(&mut self, count: usize) -> Result<ArrayRef> {
        let size = |group: &Group| group.bitmap.as_ref().map_or(0, RoaringTreemap::len);
        Ok(numbers(self.groups.first(count).iter().map(size).collect()))
    }

    fn forget(&mut self, count: usize) -> Result<()> {
        self.groups.forget(count);
        Ok(())
    }

    fn size(&self) -> usize {
        self.groups.size()
    }
}
