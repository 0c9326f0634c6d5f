//! Builds columns in their Arrow form, and moves single [`Value`]s in and out of them.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, ArrowPrimitiveType, AsArray, BinaryViewArray, Decimal128Array, FixedSizeBinaryArray,
    ListArray, NullArray, PrimitiveArray, RecordBatch, StructArray, UInt32Array, UInt64Array,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::take;
use arrow::datatypes::{
    DataType as Arrow, Decimal128Type, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type, Int64Type,
    UInt8Type, UInt16Type, UInt32Type, UInt64Type,
};

use crate::copies::{copied_bytes, picked_bytes, reserve_rows, value_bytes};
use crate::types::arrow_form::{list_field, struct_fields};
use crate::{DataType, Header, Result, Value, bail, err, memory};

/// A column of arrays, or of maps if the elements are pairs.
pub fn list(offsets: OffsetBuffer<i32>, elements: ArrayRef) -> Result<ArrayRef> {
    Ok(Arc::new(ListArray::try_new(list_field(elements.data_type().clone()), offsets, elements, None)?))
}

/// The offsets of arrays with these lengths.
pub fn offsets(lengths: impl IntoIterator<Item = usize>) -> Result<OffsetBuffer<i32>> {
    let mut ends = vec![0];
    let mut end = 0i32;
    for length in lengths {
        match i32::try_from(length).ok().and_then(|length| end.checked_add(length)) {
            Some(next) => end = next,
            None => bail!(TooLargeArraySize, "The arrays of one block hold more than {} elements", i32::MAX),
        }
        ends.push(end);
    }
    Ok(OffsetBuffer::new(ends.into()))
}

/// Fails unless each array has the length of a `QBit`. With `fills_empty`, an empty one becomes zeros.
pub fn fit_dimension(arrays: &ArrayRef, data_type: &DataType, fills_empty: bool) -> Result<ArrayRef> {
    let Some((_, dimension)) = data_type.as_qbit() else { return Ok(arrays.clone()) };
    let lengths = || arrays.as_list::<i32>().offsets().lengths();
    if let Some(length) = lengths().find(|length| *length != dimension && !(fills_empty && *length == 0)) {
        bail!(SizesOfArraysDontMatch, "A {data_type} cannot be made of {length} elements");
    } else if lengths().all(|length| length > 0) {
        return Ok(arrays.clone());
    }
    memory::reserve((arrays.len() * dimension * size_of::<f64>()) as u64)?;
    let sources: Vec<_> =
        lengths().enumerate().map(|(row, length)| if length > 0 { (0, row) } else { (1, 0) }).collect();
    Ok(arrow::compute::interleave(&[arrays, &defaults(data_type, 1)?], &sources)?)
}

/// A column of tuples.
pub fn tuple(elements: Vec<ArrayRef>, nulls: Option<NullBuffer>, rows: usize) -> Result<ArrayRef> {
    let fields = struct_fields(elements.iter().map(|element| element.data_type().clone()));
    Ok(Arc::new(StructArray::try_new_with_length(fields, elements, nulls, rows)?))
}

/// `rows` times the type's default value.
pub fn defaults(data_type: &DataType, rows: usize) -> Result<ArrayRef> {
    reserve_rows(&data_type.to_arrow(), rows.max(1))?;
    repeat(&from_values(data_type, &[data_type.default_value()])?, rows)
}

/// `rows` times the first value of `single`.
pub fn repeat(single: &dyn Array, rows: usize) -> Result<ArrayRef> {
    if let Some(list) = single.as_list_opt::<i32>() {
        offsets(std::iter::repeat_n(list.value_length(0) as usize, rows))?;
    }
    memory::reserve(
        (copied_bytes(single, 0..1) as u64 + size_of::<u32>() as u64).saturating_mul(rows as u64),
    )?;
    Ok(take(single, &UInt32Array::from_value(0, rows), None)?)
}

/// The values at `positions`, which must be in bounds. Reserves memory for the result.
pub fn pick(values: &dyn Array, positions: &UInt64Array) -> Result<ArrayRef> {
    memory::reserve(picked_bytes(values, positions.iter().map(|position| Some(position? as usize))))?;
    Ok(take(values, positions, None)?)
}

/// A batch from rows of values, as system tables have them.
pub fn batch_from_rows(header: &Header, rows: &[Vec<Value>]) -> Result<RecordBatch> {
    let types: Vec<_> = header.iter().map(|column| column.data_type.clone()).collect();
    let rows: Vec<_> = rows.iter().map(|row| Some(row.as_slice())).collect();
    header.batch(transpose(&types, &rows)?, rows.len())
}

/// Fails unless each value is already a stored form of the type; this does not parse or round.
pub fn from_values(data_type: &DataType, values: &[Value]) -> Result<ArrayRef> {
    build(data_type, &values.iter().collect::<Vec<_>>())
}

fn build(data_type: &DataType, values: &[&Value]) -> Result<ArrayRef> {
    let form = data_type.to_arrow();
    reserve_rows(&form, values.len())?;
    Ok(match form {
        Arrow::Null => Arc::new(NullArray::new(values.len())),
        Arrow::UInt8 => integers::<UInt8Type>(data_type, values)?,
        Arrow::UInt16 => integers::<UInt16Type>(data_type, values)?,
        Arrow::UInt32 => integers::<UInt32Type>(data_type, values)?,
        Arrow::UInt64 => integers::<UInt64Type>(data_type, values)?,
        Arrow::Int8 => integers::<Int8Type>(data_type, values)?,
        Arrow::Int16 => integers::<Int16Type>(data_type, values)?,
        Arrow::Int32 => integers::<Int32Type>(data_type, values)?,
        Arrow::Int64 => integers::<Int64Type>(data_type, values)?,
        Arrow::Float32 => Arc::new(PrimitiveArray::<Float32Type>::from(cells(data_type, values, |value| {
            Some(value.as_f64()? as f32)
        })?)),
        Arrow::Float64 => {
            Arc::new(PrimitiveArray::<Float64Type>::from(cells(data_type, values, Value::as_f64)?))
        }
        decimal @ Arrow::Decimal128(_, wanted) => {
            let units = cells(data_type, values, |value| match *value {
                Value::Decimal { units, scale } if scale as i8 == wanted => Some(units),
                _ => None,
            })?;
            Arc::new(Decimal128Array::from(units).with_data_type(decimal))
        }
        Arrow::BinaryView => Arc::new(BinaryViewArray::from(cells(data_type, values, Value::as_bytes)?)),
        Arrow::FixedSizeBinary(size) => {
            let strings = cells(data_type, values, Value::as_bytes)?;
            Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(strings.into_iter(), size)?)
        }
        _ => {
            let rows = cells(data_type, values, Value::as_items)?;
            if let Some(shape) = data_type.base().fields() {
                let nulls = rows.contains(&None).then(|| rows.iter().map(Option::is_some).collect());
                return tuple(transpose(&shape.elements, &rows)?, nulls, rows.len());
            }
            let element = data_type.element().unwrap_or(DataType::Nothing);
            let elements: Vec<_> = rows.iter().flatten().copied().flatten().collect();
            list(offsets(rows.iter().map(|row| row.map_or(0, <[_]>::len)))?, build(&element, &elements)?)?
        }
    })
}

/// A column for each type. An absent row gets default values.
fn transpose(types: &[DataType], rows: &[Option<&[Value]>]) -> Result<Vec<ArrayRef>> {
    if let Some(row) = rows.iter().flatten().find(|row| row.len() != types.len()) {
        bail!(TypeMismatch, "Expected {} values, but got {}", types.len(), row.len());
    }
    let column = |(index, data_type): (usize, &DataType)| {
        let default = data_type.default_value();
        build(data_type, &rows.iter().map(|row| row.map_or(&default, |row| &row[index])).collect::<Vec<_>>())
    };
    types.iter().enumerate().map(column).collect()
}

fn integers<T: ArrowPrimitiveType<Native: TryFrom<i128>>>(
    data_type: &DataType,
    values: &[&Value],
) -> Result<ArrayRef> {
    let numbers = cells(data_type, values, |value| T::Native::try_from(value.as_i128()?).ok())?;
    Ok(Arc::new(numbers.into_iter().collect::<PrimitiveArray<T>>()))
}

fn cells<'a, T>(
    data_type: &DataType,
    values: &[&'a Value],
    read: impl Fn(&'a Value) -> Option<T>,
) -> Result<Vec<Option<T>>> {
    let cell = |value: &&'a Value| match value {
        Value::Null if data_type.is_nullable() => Ok(None),
        _ => read(value)
            .map(Some)
            .ok_or_else(|| err!(TypeMismatch, "{value} is not a value of type {data_type}")),
    };
    values.iter().map(cell).collect()
}

/// The first value of a column. Reserves memory, since an array is many times larger as a [`Value`].
pub fn first_value(data_type: &DataType, column: &dyn Array) -> Result<Value> {
    memory::reserve(value_bytes(&column.slice(0, 1)))?;
    Ok(value_at(data_type, column, 0))
}

/// The value in one row of a column that has the Arrow form of `data_type`.
pub fn value_at(data_type: &DataType, column: &dyn Array, row: usize) -> Value {
    if column.is_null(row) {
        return Value::Null;
    }
    match (data_type.base(), column.data_type()) {
        (DataType::Bool, _) => Value::Bool(column.as_primitive::<UInt8Type>().value(row) != 0),
        (_, Arrow::UInt8) => column.as_primitive::<UInt8Type>().value(row).into(),
        (_, Arrow::UInt16) => column.as_primitive::<UInt16Type>().value(row).into(),
        (_, Arrow::UInt32) => column.as_primitive::<UInt32Type>().value(row).into(),
        (_, Arrow::UInt64) => column.as_primitive::<UInt64Type>().value(row).into(),
        (_, Arrow::Int8) => column.as_primitive::<Int8Type>().value(row).into(),
        (_, Arrow::Int16) => column.as_primitive::<Int16Type>().value(row).into(),
        (_, Arrow::Int32) => column.as_primitive::<Int32Type>().value(row).into(),
        (_, Arrow::Int64) => column.as_primitive::<Int64Type>().value(row).into(),
        (_, Arrow::Float32) => column.as_primitive::<Float32Type>().value(row).into(),
        (_, Arrow::Float64) => column.as_primitive::<Float64Type>().value(row).into(),
        (&DataType::Decimal { scale, .. }, _) => {
            Value::Decimal { units: column.as_primitive::<Decimal128Type>().value(row), scale }
        }
        (_, Arrow::BinaryView) => column.as_binary_view().value(row).into(),
        (_, Arrow::FixedSizeBinary(_)) => column.as_fixed_size_binary().value(row).into(),
        (base, _) if let Some(tuple) = base.fields() => {
            let elements = tuple.elements.iter().zip(column.as_struct().columns());
            Value::Tuple(elements.map(|(element, column)| value_at(element, column, row)).collect())
        }
        (base, _) => base.element().map_or(Value::Null, |element| {
            let items = column.as_list::<i32>().value(row);
            (0..items.len()).map(|index| value_at(&element, &items, index)).collect()
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn defaults_have_the_arrow_form_and_read_back() {
        let header: Header = "a Bool, b Nullable(Int8), c Decimal(9, 2), d FixedString(3), e Map(String, Array(Date)), \
                              f Tuple(UUID, Enum8('x' = 5)), g Nullable(Tuple(Int8)), h Nullable(Nothing), i Tuple()"
            .parse()
            .unwrap();
        for data_type in header.iter().map(|column| &column.data_type) {
            let column = defaults(data_type, 3).unwrap();
            assert_eq!((column.data_type(), column.len()), (&data_type.to_arrow(), 3));
            assert_eq!(value_at(data_type, &column, 2), data_type.default_value());
        }
    }

    #[test]
    fn nested_values_make_a_round_trip() {
        let pair = |key: &str, items: &[Option<i64>]| {
            Value::Tuple(vec![key.into(), items.iter().copied().collect()])
        };
        let rows = [Value::Array(vec![pair("a", &[Some(1), None]), pair("", &[])]), Value::Array(vec![])];
        let data_type = "Map(String, Array(Nullable(Int16)))".parse().unwrap();
        let column = from_values(&data_type, &rows).unwrap();
        assert_eq!([0, 1].map(|row| value_at(&data_type, &column, row)), rows);
    }

    #[test]
    fn a_value_that_does_not_fit_is_refused() {
        assert!(from_values(&DataType::UInt8, &[Value::UInt(256)]).is_err());
        assert!(from_values(&DataType::String, &[Value::Null]).is_err());
    }
}
