//! Counts, sums, means and bitwise folds: aggregates whose state is one or two numbers.

use std::marker::PhantomData;

use arrow::array::ArrayRef;
use hothouse_core::{DataType, MAX_DECIMAL_PRECISION, Result};

use super::side_by_side::side_by_side;
use super::states::{HeapSize, forget_first, unpack};
use super::{Aggregate, Bound, Groups, Nulls, Signature, States};
use crate::columns::{Number, converted, numbers, stored_as};

pub(super) const AGGREGATES: &[Aggregate] = &[
    Aggregate::new("count", (0, 1), "The number of rows, or of values that are not NULL.", |_| Ok(count()))
        .nulls(Nulls::Count)
        .case_insensitive(),
    Aggregate::new("sum", (1, 1), "The sum, in the widest type of its kind.", sum).case_insensitive(),
    Aggregate::new("sumWithOverflow", (1, 1), "The sum, in the type of the argument.", |call| {
        let result = call.expect(0, DataType::is_number, "a number")?;
        Ok(narrowed(sum(call)?, result))
    }),
    Aggregate::new("sumCount", (1, 1), "The sum and the count, as a tuple.", |call| {
        Ok(with_count(sum(call)?))
    })
    .nulls(Nulls::Count),
    Aggregate::new("avg", (1, 1), "The arithmetic mean.", average).case_insensitive(),
    Aggregate::new("avgWeighted", (2, 2), "The mean, with weights.", weighted_average),
    Aggregate::new("groupBitAnd", (1, 1), "The bitwise AND.", bits::<And>).aliases(&["BIT_AND"]),
    Aggregate::new("groupBitOr", (1, 1), "The bitwise OR.", bits::<Or>).aliases(&["BIT_OR"]),
    Aggregate::new("groupBitXor", (1, 1), "The bitwise exclusive OR.", bits::<Xor>).aliases(&["BIT_XOR"]),
];

pub(super) fn count() -> Bound {
    Bound::like(DataType::UInt64, FoldStates::<u64, Count>::new(DataType::UInt64))
}

/// Adds up in `T`, whatever the type of the argument.
pub(super) fn sum_in<T: Number>(result: DataType) -> Bound {
    Bound::like(result.clone(), FoldStates::<T, Add>::new(result))
}

pub(super) fn sum(call: &Signature) -> Result<Bound> {
    Ok(match &call.types[0] {
        found if found.is_unsigned_integer() => sum_in::<u64>(DataType::UInt64),
        found if found.is_signed_integer() || found.as_enum().is_some() => sum_in::<i64>(DataType::Int64),
        found if found.is_float() => sum_in::<f64>(DataType::Float64),
        found @ DataType::Interval(_) => sum_in::<i64>(found.clone()),
        &DataType::Decimal { scale, .. } => {
            sum_in::<i128>(DataType::Decimal { precision: MAX_DECIMAL_PRECISION, scale })
        }
        _ => return Err(call.illegal_type(0, "a number")),
    })
}

/// The result cut down to a narrower type of its kind.
pub(super) fn narrowed(wide: Bound, result: &DataType) -> Bound {
    let narrow = result.clone();
    wide.map(result.clone(), move |values| match narrow.is_float() {
        true => stored_as(converted::<f64>(&values)?.to_vec(), &narrow),
        false => stored_as(converted::<i128>(&values)?.to_vec(), &narrow),
    })
}

fn with_count(sum: Bound) -> Bound {
    side_by_side(vec![sum, count()]).map_input(|inner, arguments, groups| {
        inner.add(&[arguments[0].clone(), arguments[0].clone()], groups)
    })
}

fn average(call: &Signature) -> Result<Bound> {
    let data_type = call.types[0].clone();
    if data_type.is_temporal() || matches!(data_type, DataType::Interval(_)) {
        let sum = sum_in::<i128>(DataType::Decimal { precision: MAX_DECIMAL_PRECISION, scale: 0 });
        return Ok(with_count(sum).map(data_type.clone(), move |parts| {
            let (sums, counts) = sums_and_counts::<i128>(&parts)?;
            stored_as(
                sums.into_iter().zip(counts).map(|(sum, count)| rounded_mean(sum, count)).collect(),
                &data_type,
            )
        }));
    }
    let unit = match call.expect(0, DataType::is_number, "a number or a time")? {
        DataType::Decimal { scale, .. } => 10i128.pow((*scale).into()) as f64,
        _ => 1.0,
    };
    Ok(mean(with_count(sum(call)?), unit))
}

/// ClickHouse computes in the type of the weights, so an integer weight drops the fraction of a value.
fn weighted_average(call: &Signature) -> Result<Bound> {
    fn in_type<T: Number>(sums: DataType) -> Bound {
        let sums = side_by_side(vec![sum_in::<T>(sums.clone()), sum_in::<T>(sums)]).map_input(
            |inner, arguments, groups| {
                let (values, weights) = (converted::<T>(&arguments[0])?, converted::<T>(&arguments[1])?);
                let products = values.iter().zip(&weights).map(|(value, &weight)| value.mul_wrapping(weight));
                inner.add(&[numbers(products.collect()), arguments[1].clone()], groups)
            },
        );
        mean(sums, 1.0)
    }
    call.expect_native_number(0)?;
    Ok(match call.expect_native_number(1)? {
        weight if weight.is_float() => in_type::<f64>(DataType::Float64),
        weight if weight.is_signed_integer() => in_type::<i64>(DataType::Int64),
        _ => in_type::<u64>(DataType::UInt64),
    })
}

/// The quotient of a pair, whose first is in `unit`ths.
fn mean(sum_and_count: Bound, unit: f64) -> Bound {
    sum_and_count.map(DataType::Float64, move |parts| {
        let (sums, counts) = sums_and_counts::<f64>(&parts)?;
        Ok(numbers(sums.iter().zip(counts).map(|(sum, count)| sum / unit / count).collect()))
    })
}

fn sums_and_counts<T: Number>(parts: &ArrayRef) -> Result<(Vec<T>, Vec<T>)> {
    Ok((converted(&unpack(parts)[0])?.to_vec(), converted(&unpack(parts)[1])?.to_vec()))
}

/// A half goes to the even neighbour.
fn rounded_mean(sum: i128, count: i128) -> i128 {
    let count = count.max(1);
    let (mean, twice_rest) = (sum.div_euclid(count), 2 * sum.rem_euclid(count));
    mean + i128::from(twice_rest > count || (twice_rest == count && mean & 1 == 1))
}

fn bits<O: Operation<u64>>(call: &Signature) -> Result<Bound> {
    let result = match call.expect(0, DataType::is_integer, "an integer")? {
        DataType::Bool => &DataType::UInt8,
        other => other,
    };
    Ok(narrowed(Bound::like(DataType::UInt64, FoldStates::<u64, O>::new(DataType::UInt64)), result))
}

trait Operation<T: Number>: Clone + Send + Sync + 'static {
    const START: T = T::ZERO;
    /// Whether each row stands for 1, whatever it holds.
    const COUNTS: bool = false;

    fn combine(left: T, right: T) -> T;
}

#[derive(Clone)]
struct Add;
#[derive(Clone)]
struct Count;
#[derive(Clone)]
struct And;
#[derive(Clone)]
struct Or;
#[derive(Clone)]
struct Xor;

impl<T: Number> Operation<T> for Add {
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
            Groups::Each(groups) => {
                groups.iter().for_each(|&group| totals[group] = O::combine(totals[group], T::ONE))
            }
        }
        Ok(())
    }

    fn merge(&mut self, saved: &ArrayRef, groups: Groups) -> Result<()> {
        let (totals, values) = (self.totals.as_mut_slice(), converted::<T>(saved)?);
        match groups {
            Groups::One => totals[0] = Self::fold(totals[0], &values),
            Groups::Each(groups) => {
                groups
                    .iter()
                    .zip(&values)
                    .for_each(|(&group, &value)| totals[group] = O::combine(totals[group], value));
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
