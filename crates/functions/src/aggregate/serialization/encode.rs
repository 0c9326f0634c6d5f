//! Writes saved states.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::UInt64Type;
use hothouse_core::Result;
use hothouse_formats::binary::ScalarBytes;
use hothouse_formats::wire::{write_string, write_varint};

use super::layout::{Layout, Length, MARK, VERSION};
use crate::columns::strings;

type Writer<'a> = Box<dyn Fn(usize, &mut Vec<u8>) + 'a>;

fn boxed<'a>(write: impl Fn(usize, &mut Vec<u8>) + 'a) -> Writer<'a> {
    Box::new(write)
}

impl Layout {
    /// A string for each row.
    pub fn encode(&self, saved: &ArrayRef) -> Result<ArrayRef> {
        let write = self.writer(saved);
        strings(saved.len(), |row, out| {
            write(row, out);
            Ok(())
        })
    }

    /// What `read` makes of the bytes of each row.
    pub fn map_rows<T>(&self, column: &dyn Array, read: impl Fn(&[u8]) -> T) -> Vec<T> {
        let (write, mut bytes) = (self.writer(column), Vec::new());
        let of_row = |row| {
            bytes.clear();
            write(row, &mut bytes);
            read(&bytes)
        };
        (0..column.len()).map(of_row).collect()
    }

    /// Gives a function that appends one row of `column`.
    fn writer<'a>(&'a self, column: &'a dyn Array) -> Writer<'a> {
        match self {
            Self::Fixed(data_type) => {
                let values = ScalarBytes::new(data_type, column);
                boxed(move |row, out| values.write_value(values.value(row), out))
            }
            Self::Filler(_) => boxed(|_, out| out.push(0)),
            Self::Varint => {
                let values = column.as_primitive::<UInt64Type>().values();
                boxed(move |row, out| write_varint(values[row], out))
            }
            &Self::Words { bytes, .. } => {
                let lists = column.as_list::<i32>();
                let (ends, words) = (lists.value_offsets(), lists.values().as_primitive::<UInt64Type>());
                boxed(move |row, out| {
                    write_words(&words.values()[ends[row] as usize..ends[row + 1] as usize], bytes, out)
                })
            }
            Self::String(Length::Varint) => {
                let values = column.as_binary_view();
                boxed(move |row, out| write_string(values.value(row), out))
            }
            Self::String(Length::Word) => {
                let values = column.as_binary_view();
                boxed(move |row, out| write_terminated(values.value(row), size_of::<u64>(), out))
            }
            Self::List(length, element) => {
                let lists = column.as_list::<i32>();
                let (ends, element) = (lists.value_offsets(), element.writer(lists.values()));
                boxed(move |row, out| {
                    let count = (ends[row + 1] - ends[row]) as u64;
                    match length {
                        Length::Varint => write_varint(count, out),
                        Length::Word => out.extend(count.to_le_bytes()),
                    }
                    (ends[row]..ends[row + 1]).for_each(|index| element(index as usize, out));
                })
            }
            Self::Tuple(parts) => {
                let parts = parts.iter().zip(column.as_struct().columns());
                let parts = Vec::from_iter(parts.map(|(part, column)| part.writer(column)));
                boxed(move |row, out| parts.iter().for_each(|part| part(row, out)))
            }
            Self::Nullable(value) => {
                let (nulls, value) = (column.logical_nulls(), value.writer(column));
                boxed(move |row, out| {
                    let is_null = nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
                    out.push(is_null.into());
                    if !is_null {
                        value(row, out);
                    }
                })
            }
            Self::Optional(state) => {
                let pair = column.as_struct();
                flagged(state.writer(pair.column(0)), pair.column(1))
            }
            Self::Flagged(state) => prefixed(vec![1], state.writer(column)),
            Self::Picked(parts) => {
                let columns = column.as_struct().columns();
                let parts = parts.iter().zip(&columns[1..]);
                let parts = Vec::from_iter(parts.map(|(part, column)| picked(part, column, &columns[0])));
                boxed(move |row, out| parts.iter().for_each(|part| part(row, out)))
            }
            Self::Sized(value) => {
                let value = value.writer(column);
                boxed(move |row, out| {
                    let start = out.len();
                    value(row, out);
                    let length = out.len() - start;
                    write_varint(length as u64, out);
                    out[start..].rotate_left(length);
                })
            }
            Self::Marked(value) => prefixed([&MARK[..], &[VERSION]].concat(), value.writer(column)),
        }
    }
}

fn write_words(words: &[u64], bytes: usize, out: &mut Vec<u8>) {
    write_varint((words.len() / bytes.div_ceil(8)) as u64, out);
    out.reserve(words.len() * bytes.min(8));
    match bytes {
        1 => out.extend(words.iter().map(|&word| word as u8)),
        2 => out.extend(words.iter().flat_map(|&word| (word as u16).to_le_bytes())),
        4 => out.extend(words.iter().flat_map(|&word| (word as u32).to_le_bytes())),
        _ => out.extend(words.iter().flat_map(|word| word.to_le_bytes())),
    }
}

fn write_terminated(text: &[u8], length_bytes: usize, out: &mut Vec<u8>) {
    out.extend_from_slice(&(text.len() as u64 + 1).to_le_bytes()[..length_bytes]);
    out.extend_from_slice(text);
    out.push(0);
}

fn prefixed(prefix: Vec<u8>, value: Writer) -> Writer {
    boxed(move |row, out| {
        out.extend_from_slice(&prefix);
        value(row, out);
    })
}

fn flagged<'a>(value: Writer<'a>, is_present: &'a ArrayRef) -> Writer<'a> {
    let is_present = is_present.as_boolean();
    boxed(move |row, out| {
        out.push(is_present.value(row).into());
        if is_present.value(row) {
            value(row, out);
        }
    })
}

/// A string has a length of 32 bits, which is -1 if it is absent.
fn picked<'a>(layout: &'a Layout, column: &'a ArrayRef, is_present: &'a ArrayRef) -> Writer<'a> {
    let Layout::String(_) = layout else { return flagged(layout.writer(column), is_present) };
    let (values, is_present) = (column.as_binary_view(), is_present.as_boolean());
    boxed(move |row, out| match is_present.value(row) {
        true => write_terminated(values.value(row), size_of::<i32>(), out),
        false => out.extend((-1i32).to_le_bytes()),
    })
}
