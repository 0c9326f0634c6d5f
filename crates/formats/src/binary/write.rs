//! Writes values as RowBinary does.

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray};
use arrow::buffer::NullBuffer;
use hothouse_core::{DataType, JsonType};

use super::NO_MEMBER;
use super::paths::entries;
use super::scalar_bytes::ScalarBytes;
use super::type_codes::read_head;
use crate::FormatOptions;
use crate::text::{ColumnBuilder, Style, to_styled_strings};
use crate::wire::{write_string, write_varint};

pub enum BinaryColumn<'a> {
    Scalar(ScalarBytes<'a>),
    Nullable(Option<NullBuffer>, Box<Self>),
    List(&'a [i32], Box<Self>),
    Tuple(Vec<Self>),
    /// With what it has for NULL.
    Dynamic(&'a BinaryViewArray, u8),
    /// Values that may hold documents, which are to be written as text.
    DynamicWithTexts(&'a DataType, &'a BinaryViewArray, FormatOptions, Box<Self>),
    Json(&'a JsonType, Vec<Self>, &'a BinaryViewArray),
    Texts(ArrayRef),
}

impl<'a> BinaryColumn<'a> {
    pub fn new(data_type: &'a DataType, array: &'a dyn Array, options: &FormatOptions) -> Self {
        let list = |element| Self::List(array.as_list::<i32>().value_offsets(), Box::new(element));
        match data_type.values() {
            _ if data_type.base().is_dynamic() => {
                let (base, values) = (data_type.base(), array.as_binary_view());
                let stored =
                    Self::Dynamic(values, if matches!(base, DataType::Variant(_)) { NO_MEMBER } else { 0 });
                match options.settings.output_format_binary_write_json_as_string {
                    true => Self::DynamicWithTexts(base, values, options.clone(), stored.into()),
                    false => stored,
                }
            }
            DataType::Json(_) if options.settings.output_format_binary_write_json_as_string => {
                Self::Texts(to_styled_strings(data_type, array, Style::Json, options))
            }
            DataType::Json(json) => {
                let fields = array.as_struct().columns();
                let typed =
                    json.typed().zip(fields).map(|((_, own), values)| Self::new(own, values, options));
                Self::Json(json, typed.collect(), fields[json.typed_paths.len()].as_binary_view())
            }
            DataType::LowCardinality(inner) => Self::new(inner, array, options),
            DataType::Nullable(inner) => {
                Self::Nullable(array.logical_nulls(), Self::new(inner, array, options).into())
            }
            DataType::Array(element) => list(Self::new(element, array.as_list::<i32>().values(), options)),
            DataType::Map(key, value) => {
                let pairs = array.as_list::<i32>().values().as_struct();
                list(Self::Tuple(vec![
                    Self::new(key, pairs.column(0), options),
                    Self::new(value, pairs.column(1), options),
                ]))
            }
            DataType::Tuple(tuple) => {
                let elements = tuple.elements.iter().zip(array.as_struct().columns());
                Self::Tuple(elements.map(|(element, array)| Self::new(element, array, options)).collect())
            }
            DataType::Nothing => Self::Tuple(Vec::new()),
            base => Self::Scalar(ScalarBytes::new(base, array)),
        }
    }

    pub fn write(&self, row: usize, out: &mut Vec<u8>) {
        match self {
            Self::Dynamic(values, null) if values.is_null(row) || values.value(row).is_empty() => {
                out.push(*null)
            }
            Self::Dynamic(values, _) => out.extend_from_slice(values.value(row)),
            Self::DynamicWithTexts(base, values, options, stored) => {
                let value = Some(values.value(row)).filter(|_| values.is_valid(row));
                match value.and_then(|value| with_texts(base, value, options)) {
                    Some(bytes) => out.extend(bytes),
                    None => stored.write(row, out),
                }
            }
            Self::Texts(texts) => write_string(texts.as_binary_view().value(row), out),
            Self::Json(json, typed, others) => {
                write_varint((typed.len() + entries(others.value(row)).count()) as u64, out);
                for (path, values) in json.typed_paths.iter().zip(typed) {
                    write_string(path, out);
                    values.write(row, out);
                }
                for (path, value) in entries(others.value(row)) {
                    write_string(path, out);
                    out.extend_from_slice(value);
                }
            }
            Self::Scalar(values) => values.write_value(values.value(row), out),
            Self::Nullable(Some(nulls), _) if nulls.is_null(row) => out.push(1),
            Self::Nullable(_, values) => {
                out.push(0);
                values.write(row, out);
            }
            Self::List(offsets, elements) => {
                write_varint((offsets[row + 1] - offsets[row]) as u64, out);
                (offsets[row]..offsets[row + 1]).for_each(|index| elements.write(index as usize, out));
            }
            Self::Tuple(elements) => elements.iter().for_each(|element| element.write(row, out)),
        }
    }
}

/// The value again, if its type has room for a document.
fn with_texts(base: &DataType, value: &[u8], options: &FormatOptions) -> Option<Vec<u8>> {
    let mut body = value;
    let own = read_head(base, &mut body).ok()?.filter(|own| own.base().is_json() || own.is_composite())?;
    let mut out = value[..value.len() - body.len()].to_vec();
    let mut builder = ColumnBuilder::new(&own, FormatOptions::stored());
    builder.read_binary(&mut body, 0).ok()?;
    BinaryColumn::new(&own, &builder.finish().ok()?, options).write(0, &mut out);
    Some(out)
}
