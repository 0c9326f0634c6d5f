//! Reads values as RowBinary has them.

use std::io::Read;

use hothouse_core::{DataType, Result, bail};

use super::check_depth;
use super::paths::{Gathered, repeated_path};
use super::scalar_bytes::swap_uuid_halves;
use super::type_codes::{read_head, write_type};
use super::write::BinaryColumn;
use crate::FormatOptions;
use crate::text::{ColumnBuilder, Values};
use crate::wire::{append_string, read_array, read_string, read_varint, write_string};

impl ColumnBuilder {
    /// After a failure the builder holds half a value. `depth` counts the `Dynamic` values and documents around this one.
    pub(crate) fn read_binary(&mut self, input: &mut impl Read, depth: usize) -> Result<()> {
        if self.base.is_dynamic() {
            return self.read_dynamic(input, depth);
        }
        if self.is_nullable && read_array(input)? != [0] {
            self.push_default();
            return Ok(());
        }
        match (&mut self.values, &self.base) {
            (Values::Strings { bytes, .. }, DataType::AggregateFunction(states)) => {
                states.format.read(input, bytes)?
            }
            (Values::Strings { bytes, .. }, _) => {
                append_string(input, longest_string(&self.options), bytes)?;
            }
            (Values::List { elements, .. }, _) => {
                let (length, longest) =
                    (read_varint(input)?, self.options.settings.format_binary_max_array_size);
                if longest != 0 && length > longest {
                    bail!(
                        TooLargeArraySize,
                        "An array of {length} elements is longer than format_binary_max_array_size ({longest})"
                    );
                }
                (0..length).try_for_each(|_| elements.checked()?.read_binary(input, depth))?;
            }
            (_, DataType::Json(_)) => return self.read_document(input, depth),
            (_, DataType::BFloat16) => {
                self.put_number(i128::from(u16::from_le_bytes(read_array(input)?)) << 16)
            }
            (Values::Tuple(elements), _) => {
                elements.iter_mut().try_for_each(|element| element.read_binary(input, depth))?
            }
            (_, DataType::Decimal { precision: ..=9, .. }) => {
                self.put_number(i32::from_le_bytes(read_array(input)?).into())
            }
            (_, DataType::Decimal { precision: ..=18, .. }) => {
                self.put_number(i64::from_le_bytes(read_array(input)?).into())
            }
            (_, DataType::Bool) => self.put_number((read_array(input)? != [0]).into()),
            (_, base @ (DataType::Enum8(members) | DataType::Enum16(members))) => {
                let is_narrow = matches!(base, DataType::Enum8(_));
                let number = if is_narrow {
                    i8::from_le_bytes(read_array(input)?).into()
                } else {
                    i16::from_le_bytes(read_array(input)?)
                };
                if members.name_of(number).is_none() {
                    bail!(UnknownElementOfEnum, "Unexpected value {number} in a column of type {base}");
                }
                self.put_number(number.into());
            }
            (Values::Fixed { bytes, width }, base) => {
                let start = bytes.len();
                bytes.extend_zeros(*width);
                input.read_exact(&mut bytes[start..])?;
                if *base == DataType::Uuid {
                    swap_uuid_halves(&mut bytes[start..]);
                }
                base.wide_form().inspect(|form| form.make_stored(&mut bytes[start..]));
            }
        }
        self.end_row();
        Ok(())
    }

    fn read_dynamic(&mut self, input: &mut impl Read, depth: usize) -> Result<()> {
        let mut value = Vec::new();
        copy_dynamic(&self.base, input, &self.options, depth, &mut value)?;
        self.push_dynamic(&value);
        Ok(())
    }

    /// Takes a value with its head, or nothing for NULL.
    pub(super) fn push_dynamic(&mut self, value: &[u8]) {
        if value.is_empty() {
            return self.push_default();
        }
        self.put_bytes(value);
        self.end_row();
    }

    fn read_document(&mut self, input: &mut impl Read, depth: usize) -> Result<()> {
        let (rows, longest) = (self.rows(), longest_string(&self.options));
        if self.options.settings.input_format_binary_read_json_as_string {
            return self.parse_document(&read_string(input, longest)?);
        }
        let (DataType::Json(json), Values::Tuple(fields)) = (&self.base, &mut self.values) else {
            return Ok(());
        };
        let (mut others, dynamic) = (Gathered::default(), DataType::Dynamic { max_types: json.max_types });
        for _ in 0..read_varint(input)? {
            let path = read_string(input, longest)?;
            let mut copy = |out: &mut Vec<u8>| copy_dynamic(&dynamic, input, &self.options, depth, out);
            match json.position(&path) {
                Some(typed) if fields[typed].rows() > rows => return repeated_path(&path),
                Some(typed) => fields[typed].read_binary(input, depth + 1)?,
                None if json.skips(&path) => copy(&mut Vec::new())?,
                None => others.add(&path, copy)?,
            }
        }
        self.end_document(others)
    }

    /// Ends a row whose typed paths have been put in their fields, where it has them.
    pub(super) fn end_document(&mut self, mut others: Gathered) -> Result<()> {
        let rows = self.rows();
        if let Values::Tuple(fields) = &mut self.values
            && let Some((last, typed)) = fields.split_last_mut()
            && let Values::Strings { bytes, .. } = &mut last.values
        {
            others.finish(self.options.settings.type_json_skip_duplicated_paths, bytes)?;
            last.end_row();
            typed.iter_mut().filter(|field| field.rows() == rows).for_each(Self::push_default);
        }
        self.end_row();
        Ok(())
    }
}

fn longest_string(options: &FormatOptions) -> u64 {
    Some(options.settings.format_binary_max_string_size).filter(|longest| *longest > 0).unwrap_or(u64::MAX)
}

/// Checks one value of a `Variant` or a `Dynamic`, and appends it in its one spelling. NULL is nothing.
pub(crate) fn copy_dynamic(
    base: &DataType,
    input: &mut impl Read,
    options: &FormatOptions,
    depth: usize,
    out: &mut Vec<u8>,
) -> Result<()> {
    check_depth(depth)?;
    let Some(data_type) = read_head(base, input)? else { return Ok(()) };
    write_head(base, &data_type, out)?;
    match data_type {
        DataType::String => write_string(read_string(input, longest_string(options))?, out),
        DataType::Int64 | DataType::UInt64 | DataType::Float64 => out.extend(read_array::<8>(input)?),
        _ => write_built(&data_type, options, out, |builder| builder.read_binary(input, depth + 1))?,
    }
    Ok(())
}

/// What a value of `data_type` starts with in a `Variant` or a `Dynamic`.
pub(super) fn write_head(base: &DataType, data_type: &DataType, out: &mut Vec<u8>) -> Result<()> {
    let DataType::Variant(members) = base else {
        write_type(data_type, out);
        return Ok(());
    };
    let plain = data_type.without_low_cardinality();
    let alike = || members.iter().position(|member| member.without_low_cardinality() == plain);
    match members.iter().position(|member| member == data_type).or_else(alike) {
        Some(number) => out.push(number as u8),
        None => bail!(CannotConvertType, "Cannot convert {data_type} to {base}, of which it is no member"),
    }
    Ok(())
}

/// Appends the one value that `fill` gives to a builder.
pub(super) fn write_built(
    data_type: &DataType,
    options: &FormatOptions,
    out: &mut Vec<u8>,
    fill: impl FnOnce(&mut ColumnBuilder) -> Result<()>,
) -> Result<()> {
    let mut builder = ColumnBuilder::new(data_type, options);
    fill(builder.checked()?)?;
    BinaryColumn::new(data_type, &builder.finish()?, FormatOptions::stored()).write(0, out);
    Ok(())
}
