//! Columns of numbers. A kernel converts its arguments to one working type and loops over slices.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, AsArray, PrimitiveArray};
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::{
    DataType as Arrow, Decimal128Type, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type, Int64Type,
    UInt8Type, UInt16Type, UInt32Type, UInt64Type,
};
use hothouse_core::{DataType, MAX_DECIMAL_PRECISION, Result, bail};

use super::Column;

/// The stored form of a number. `i128` holds the units of a decimal.
pub trait Number: ArrowNativeTypeOp {
    type Arrow: ArrowPrimitiveType<Native = Self>;
    const IS_FLOAT: bool;

    /// Keeps the low bits.
    fn from_i128(value: i128) -> Self;
    fn from_f64(value: f64) -> Self;
    fn to_i128(self) -> i128;
    fn to_f64(self) -> f64;

    /// A cast as in C.
    #[inline]
    fn convert<T: Number>(self) -> T {
        if Self::IS_FLOAT { T::from_f64(self.to_f64()) } else { T::from_i128(self.to_i128()) }
    }
}

/// What x86-64 gives, and hence ClickHouse: the least value for any that does not fit.
#[inline]
fn truncate_to_i32(value: f64) -> i32 {
    if value < 2_147_483_648.0 { value as i32 } else { i32::MIN }
}

#[inline]
fn truncate_to_i64(value: f64) -> i64 {
    if value < 9_223_372_036_854_775_808.0 { value as i64 } else { i64::MIN }
}

#[inline]
fn truncate_to_u64(value: f64) -> u64 {
    if (0.0..18_446_744_073_709_551_616.0).contains(&value) {
        value as u64
    } else {
        truncate_to_i64(value) as u64
    }
}

macro_rules! number {
    ($($native:ty: $arrow:ty, $is_float:literal, $from_float:expr;)+) => {$(
        impl Number for $native {
            type Arrow = $arrow;
            const IS_FLOAT: bool = $is_float;

            #[inline]
            fn from_i128(value: i128) -> Self {
                value as _
            }

            #[inline]
            fn from_f64(value: f64) -> Self {
                $from_float(value) as _
            }

            #[inline]
            fn to_i128(self) -> i128 {
                self as _
            }

            #[inline]
            fn to_f64(self) -> f64 {
                self as _
            }
        }
    )+};
}

number! {
    u8: UInt8Type, false, truncate_to_i32;
    u16: UInt16Type, false, truncate_to_i32;
    u32: UInt32Type, false, truncate_to_i64;
    u64: UInt64Type, false, truncate_to_u64;
    i8: Int8Type, false, truncate_to_i32;
    i16: Int16Type, false, truncate_to_i32;
    i32: Int32Type, false, truncate_to_i32;
    i64: Int64Type, false, truncate_to_i64;
    i128: Decimal128Type, false, f64::trunc;
    f32: Float32Type, true, f64::from;
    f64: Float64Type, true, f64::from;
}

/// Evaluates `$body` with `$T` as the [`Number`] that an Arrow type stores, or else `$otherwise`.
#[macro_export]
macro_rules! with_number {
    ($arrow:expr, $T:ident => $body:expr, else $otherwise:expr) => {
        $crate::with_number!(@ $arrow, $T, $body, $otherwise, UInt8 u8, UInt16 u16, UInt32 u32, UInt64 u64,
            Int8 i8, Int16 i16, Int32 i32, Int64 i64, Float32 f32, Float64 f64, Decimal128 i128)
    };
    (@ $arrow:expr, $T:ident, $body:expr, $otherwise:expr, $($variant:ident $native:ty),+) => {
        match $arrow {
            $(arrow::datatypes::DataType::$variant { .. } => {
                type $T = $native;
                $body
            })+
            _ => $otherwise,
        }
    };
}

/// The values of any array of numbers as `T`, without a copy if that is what they are.
pub fn converted<T: Number>(values: &dyn Array) -> Result<ScalarBuffer<T>> {
    if let Some(same) = values.as_primitive_opt::<T::Arrow>() {
        return Ok(same.values().clone());
    }
    with_number!(values.data_type(), From => {
        let values = values.as_primitive::<<From as Number>::Arrow>().values();
        Ok(values.iter().map(|value| value.convert::<T>()).collect::<Vec<_>>().into())
    }, else match values.data_type() {
        Arrow::Null => Ok(vec![T::ZERO; values.len()].into()),
        other => bail!(LogicalError, "Expected numbers, but got {other}"),
    })
}

/// Any array of numbers in the stored form of `to`, converted as in C. NULLs stay.
pub fn recast(values: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let form = to.to_arrow();
    if *values.data_type() == form {
        return Ok(values.clone());
    }
    with_number!(form, T => {
        let array = PrimitiveArray::<<T as Number>::Arrow>::new(converted::<T>(values)?, values.logical_nulls());
        Ok(Arc::new(array.with_data_type(form)))
    }, else bail!(LogicalError, "{to} is not stored as a number"))
}

/// A numeric argument of a kernel.
#[derive(Clone, Debug)]
pub struct Numbers<T: Number> {
    values: ScalarBuffer<T>,
    mask: usize,
    rows: usize,
}

impl<T: Number> Numbers<T> {
    pub fn new(column: &Column, rows: usize) -> Result<Self> {
        Ok(Self { values: converted(column.values())?, mask: column.mask(), rows })
    }

    #[inline]
    pub fn get(&self, row: usize) -> T {
        self.values[row & self.mask]
    }

    pub fn as_constant(&self) -> Option<T> {
        (self.mask == 0).then(|| self.values[0])
    }

    /// A value for each row, in a loop that can be vectorised.
    pub fn map<R: Clone>(&self, mut compute: impl FnMut(T) -> R) -> Vec<R> {
        match self.as_constant() {
            Some(value) => vec![compute(value); self.rows],
            None => self.values.iter().map(|&value| compute(value)).collect(),
        }
    }

    /// As [`Numbers::map`], for two arguments.
    pub fn zip<U: Number, R: Clone>(&self, other: &Numbers<U>, mut compute: impl FnMut(T, U) -> R) -> Vec<R> {
        match (self.as_constant(), other.as_constant()) {
            (_, Some(right)) => self.map(|left| compute(left, right)),
            (Some(left), None) => other.values.iter().map(|&right| compute(left, right)).collect(),
            (None, None) => self.values.iter().zip(&other.values).map(|(&a, &b)| compute(a, b)).collect(),
        }
    }
}

/// A column of integers or floats.
pub fn numbers<T: Number>(values: Vec<T>) -> ArrayRef {
    Arc::new(PrimitiveArray::<T::Arrow>::new(values.into(), None))
}

/// A column of decimals, from their units.
pub fn decimals(units: impl Into<ScalarBuffer<i128>>, scale: u8) -> ArrayRef {
    let form = Arrow::Decimal128(MAX_DECIMAL_PRECISION, scale as i8);
    Arc::new(PrimitiveArray::<Decimal128Type>::new(units.into(), None).with_data_type(form))
}

/// A column of any type that is stored as a number, converted as in C. A decimal takes its units.
pub fn stored_as<T: Number>(values: Vec<T>, data_type: &DataType) -> Result<ArrayRef> {
    recast(&numbers(values), data_type)
}

/// A column of integers or floats whose rows can fail.
pub fn try_numbers<T: Number>(rows: usize, mut compute: impl FnMut(usize) -> Result<T>) -> Result<ArrayRef> {
    let mut values = Vec::with_capacity(rows);
    for row in 0..rows {
        values.push(compute(row)?);
    }
    Ok(numbers(values))
}

/// A nullable column of integers or floats.
pub fn optional_numbers<T: Number>(rows: usize, compute: impl FnMut(usize) -> Option<T>) -> ArrayRef {
    Arc::new((0..rows).map(compute).collect::<PrimitiveArray<T::Arrow>>())
}
