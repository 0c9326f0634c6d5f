//! States that fold the rows of a group into one number: a count, a sum or a bitwise operation.

use std::marker::PhantomData;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{
    ArrowPrimitiveType, Int8Type, Int16Type, Int32Type, UInt8Type, UInt16Type, UInt32Type,
};
use hothouse_core::{DataType, Result};

use super::states::{HeapSize, forget_first};
use super::{Bound, Groups, Layout, States};
use crate::columns::cpu::vectorised;
use crate::columns::{Number, converted, stored_as};

pub fn count() -> Bound {
    Bound::like(DataType::UInt64, Layout::Varint, FoldStates::<u64, Count>::new(DataType::UInt64))
}

/// Adds up in `T`, whatever the type of the argument.
pub fn sum_in<T: Number>(result: DataType) -> Bound {
    Bound::like(result.clone(), Layout::value(&result), FoldStates::<T, Add>::new(result))
}

/// Folds the bits of integers with [`And`], [`Or`] or [`Xor`].
pub fn fold_bits<O: Operation<u64>>() -> Bound {
    Bound::like(
        DataType::UInt64,
        Layout::value(&DataType::UInt64),
        FoldStates::<u64, O>::new(DataType::UInt64),
    )
}

/// The result cut down to a narrower type of its kind.
pub fn narrowed(wide: Bound, result: &DataType) -> Bound {
    let narrow = result.clone();
    wide.map(result.clone(), move |values| match narrow.is_float() {
        true => stored_as(converted::<f64>(&values)?.to_vec(), &narrow),
        false => stored_as(converted::<i128>(&values)?.to_vec(), &narrow),
    })
}

pub trait Operation<T: Number>: Clone + Send + Sync + 'static {
    const START: T = T::ZERO;
    /// Whether each row stands for 1, whatever it holds.
    const COUNTS: bool = false;
    const ADDS: bool = false;

    fn combine(left: T, right: T) -> T;
}

#[derive(Clone)]
struct Add;
#[derive(Clone)]
struct Count;
#[derive(Clone)]
pub struct And;
#[derive(Clone)]
pub struct Or;
#[derive(Clone)]
pub struct Xor;

impl<T: Number> Operation<T> for Add {
    const ADDS: bool = true;

    #[inline]
    fn combine(left: T, right: T) -> T {
        left.add_wrapping(right)
    }
}

impl Operation<u64> for Count {
    const COUNTS: bool = true;

    #[inline]
    fn combine(left: u64, right: u64) -> u64 {
        left.wrapping_add(right)
    }
}

impl Operation<u64> for And {
    const START: u64 = u64::MAX;

    #[inline]
    fn combine(left: u64, right: u64) -> u64 {
        left & right
    }
}

impl Operation<u64> for Or {
    #[inline]
    fn combine(left: u64, right: u64) -> u64 {
        left | right
    }
}

impl Operation<u64> for Xor {
    #[inline]
    fn combine(left: u64, right: u64) -> u64 {
        left ^ right
    }
}

#[derive(Clone)]
struct FoldStates<T, O> {
    totals: Vec<T>,
    result: DataType,
    operation: PhantomData<O>,
}

impl<T: Number, O: Operation<T>> FoldStates<T, O> {
    fn new(result: DataType) -> Self {
        Self { totals: Vec::new(), result, operation: PhantomData }
    }

    /// Rows of one group wait for each other's sums. So where the groups are few, integers are added in several lanes.
    #[inline(always)]
    fn fold_each(&mut self, groups: &[usize], value: impl Fn(usize) -> T) {
        const LANES: usize = 4;
        const FEW_GROUPS: usize = 128;
        let (totals, mut done) = (self.totals.as_mut_slice(), 0);
        if totals.len() <= FEW_GROUPS && groups.len() >= 8 * FEW_GROUPS && !self.result.is_float() {
            let mut lanes = [[O::START; LANES]; FEW_GROUPS];
            for run in groups.as_chunks::<LANES>().0 {
                for (lane, group) in run.iter().enumerate() {
                    let total = &mut lanes[group % FEW_GROUPS][lane];
                    *total = O::combine(*total, value(done + lane));
                }
                done += LANES;
            }
            totals
                .iter_mut()
                .zip(lanes)
                .for_each(|(total, lanes)| *total = lanes.into_iter().fold(*total, O::combine));
        }
        for (row, &group) in groups.iter().enumerate().skip(done) {
            totals[group] = O::combine(totals[group], value(row));
        }
    }

    /// Floats are added in the same lanes of 128 bytes as in ClickHouse, so that they round alike.
    fn fold(total: T, values: &[T]) -> T {
        let width = 128 / size_of::<T>();
        let (mut lanes, chunks) = ([O::START; 32], values.chunks_exact(width));
        let rest = chunks.remainder();
        for chunk in chunks {
            lanes.iter_mut().zip(chunk).for_each(|(lane, &value)| *lane = O::combine(*lane, value));
        }
        lanes.iter().take(width).chain(rest).copied().fold(total, O::combine)
    }
}

/// Widens integers while it adds them, without a wide copy of each.
fn narrow_sum<T: Number>(values: &ArrayRef) -> Option<T> {
    fn sum<N: ArrowPrimitiveType<Native: Into<i64>>>(values: &ArrayRef) -> Option<i64> {
        let values = values.as_primitive_opt::<N>().filter(|values| values.len() <= 1 << 20)?.values();
        Some(vectorised(
            #[inline(always)]
            || values.iter().fold(0, |sum, &value| sum + value.into()),
        ))
    }
    let sums = [
        sum::<UInt8Type>,
        sum::<Int8Type>,
        sum::<UInt16Type>,
        sum::<Int16Type>,
        sum::<UInt32Type>,
        sum::<Int32Type>,
    ];
    sums.iter().find_map(|sum| sum(values)).map(Number::convert)
}

impl<T: Number, O: Operation<T>> States for FoldStates<T, O> {
    fn grow(&mut self, count: usize) {
        self.totals.resize(count, O::START);
    }

    fn add(&mut self, arguments: &[ArrayRef], groups: Groups) -> Result<()> {
        if !O::COUNTS {
            return self.merge(&arguments[0], groups);
        }
        let totals = self.totals.as_mut_slice();
        match groups {
            Groups::One => totals[0] = O::combine(totals[0], T::usize_as(arguments[0].len())),
            Groups::Each(groups) => self.fold_each(groups, |_| T::ONE),
        }
        Ok(())
    }

    fn merge(&mut self, saved: &ArrayRef, groups: Groups) -> Result<()> {
        if let (Groups::One, Some(sum)) = (groups, O::ADDS.then(|| narrow_sum::<T>(saved)).flatten()) {
            self.totals[0] = O::combine(self.totals[0], sum);
            return Ok(());
        }
        let (totals, values) = (self.totals.as_mut_slice(), converted::<T>(saved)?);
        match groups {
            Groups::One => totals[0] = Self::fold(totals[0], &values),
            Groups::Each(groups) => {
                let values = &values[..groups.len()];
                self.fold_each(groups, |row| values[row]);
            }
        }
        Ok(())
    }

    fn save(&mut self, count: usize) -> Result<ArrayRef> {
        stored_as(self.totals[..count].to_vec(), &self.result)
    }

    fn finish(&mut self, count: usize) -> Result<ArrayRef> {
        self.save(count)
    }

    fn forget(&mut self, count: usize) -> Result<()> {
        forget_first(&mut self.totals, count);
        Ok(())
    }

    fn size(&self) -> usize {
        self.totals.heap_size()
    }
}
