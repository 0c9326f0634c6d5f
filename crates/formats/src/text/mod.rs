//! Values as text, in ClickHouse's spelling.
//!
//! [`ColumnWriter`] writes the rows of a column in a [`Style`], and [`ColumnBuilder`] parses text into a
//! column. The free functions do the same for one scalar; each `parse_*` must use up all of its text.

mod addresses;
mod best_effort;
mod builder;
mod cursor;
mod escapes;
mod guess;
pub(crate) mod json;
mod numbers;
mod quoted;
mod scalars;
mod times;
mod writer;

use std::sync::Arc;

pub use addresses::{parse_ipv4, parse_ipv6, parse_uuid, write_ipv4, write_ipv6, write_uuid};
use arrow::array::{Array, ArrayRef, BinaryViewBuilder};
pub use best_effort::parse_best_effort;
pub use builder::{ColumnBuilder, string_column};
pub(crate) use builder::{Spelling, Values, fixed_column};
pub(crate) use cursor::Cursor;
pub use escapes::{unescape, write_csv_string, write_escaped, write_json_string};
pub(crate) use guess::{Guess, Guesser};
use hothouse_core::{DataType, Result};
pub use numbers::{
    parse_bool, parse_decimal, parse_float, parse_integer, parse_wide, to_bfloat16, write_decimal,
    write_float32, write_float64, write_integer, write_wide,
};
pub use times::{MAX_TIME_OF_DAY, ParsedTime, parse_date, parse_date_time, write_date, write_date_time};
pub use writer::{ColumnWriter, Style};
pub(crate) use writer::{Indent, RAW_NULL, null_text, write_string};

use crate::FormatOptions;

/// `toString` of each row. NULL stays NULL.
pub fn to_strings(data_type: &DataType, column: &dyn Array, options: &FormatOptions) -> ArrayRef {
    to_styled_strings(data_type, column, Style::Raw, options)
}

pub fn to_styled_strings(
    data_type: &DataType,
    column: &dyn Array,
    style: Style,
    options: &FormatOptions,
) -> ArrayRef {
    let mut writer = ColumnWriter::new(data_type, column, options);
    let mut strings = BinaryViewBuilder::with_capacity(column.len());
    let mut text = Vec::new();
    for row in 0..column.len() {
        if writer.is_null(row) {
            strings.append_null();
        } else {
            text.clear();
            writer.write(row, style, &mut text);
            strings.append_value(&text);
        }
    }
    Arc::new(strings.finish())
}

/// One row from its TabSeparated text, as query parameters are given: `\N` is NULL.
pub fn parse_escaped(data_type: &DataType, text: &[u8], options: &FormatOptions) -> Result<ArrayRef> {
    let mut builder = ColumnBuilder::new(data_type, options);
    if text == br"\N" && data_type.is_nullable() {
        builder.push_default();
    } else {
        builder.parse_escaped(text)?;
    }
    builder.finish()
}

/// One row from a JSON value.
pub fn parse_json(data_type: &DataType, text: &[u8], options: &FormatOptions) -> Result<ArrayRef> {
    let mut builder = ColumnBuilder::new(data_type, options);
    builder.read_json(&mut Cursor::new(text))?;
    builder.finish()
}

/// The start of some input, fit for an error message.
pub(crate) fn excerpt(text: &[u8]) -> String {
    const MAX_LENGTH: usize = 60;
    let quoted = hothouse_core::quoting::quote_string(&text[..text.len().min(MAX_LENGTH)]);
    if text.len() > MAX_LENGTH { quoted + "..." } else { quoted }
}
