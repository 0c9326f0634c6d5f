//! Writes the rows of a column as text.

use arrow::array::{Array, AsArray, BinaryViewArray, FixedSizeBinaryArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{
    Decimal128Type, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type, Int64Type, UInt8Type,
    UInt16Type, UInt32Type, UInt64Type,
};
use hothouse_core::settings::DateTimeOutputFormat;
use hothouse_core::{DataType, EnumType, JsonType, Settings, WideForm, ZoneCursor};

use super::numbers::write_wide;
use super::times::{write_fraction, write_time_of_day};
use super::{
    write_csv_string, write_date, write_date_time, write_decimal, write_escaped, write_float32,
    write_float64, write_integer, write_ipv4, write_ipv6, write_json_string, write_uuid,
};
use crate::FormatOptions;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// As `toString` gives it, with `ᴺᵁᴸᴸ` for NULL.
    Raw,
    /// As in TabSeparated.
    Escaped,
    /// As in Values, and inside arrays, tuples and maps.
    Quoted,
    /// A tuple takes a field for each element.
    Csv,
    Json,
}

/// A column with its type resolved once, so that writing a row only dispatches on a tag.
pub struct ColumnWriter<'a> {
    nulls: Option<&'a NullBuffer>,
    is_nullable: bool,
    values: Values<'a>,
    options: &'a FormatOptions,
    settings: &'a Settings,
    scratch: Vec<u8>,
}

enum Values<'a> {
    Nothing,
    Bool(&'a [u8]),
    Integer(Integers<'a>),
    UInt64(&'a [u64]),
    Float32(&'a [f32]),
    Float64(&'a [f64]),
    Decimal(&'a [i128], u8),
    String(&'a BinaryViewArray),
    FixedString(&'a FixedSizeBinaryArray),
    Enum(Integers<'a>, &'a EnumType),
    Date(Integers<'a>),
    Time(Integers<'a>, u8, ZoneCursor),
    Uuid(&'a FixedSizeBinaryArray),
    IPv4(&'a [u32]),
    IPv6(&'a FixedSizeBinaryArray),
    Array(&'a [i32], Box<ColumnWriter<'a>>),
    Map(&'a [i32], Box<[ColumnWriter<'a>; 2]>),
    Tuple(Vec<ColumnWriter<'a>>, Option<&'a [String]>),
    Wide(&'a FixedSizeBinaryArray, WideForm, Option<u8>),
    TimeOfDay(Integers<'a>, u8),
    Dynamic(&'a BinaryViewArray, &'a DataType),
    /// The typed paths, and the others.
    Json(&'a JsonType, Vec<ColumnWriter<'a>>, &'a BinaryViewArray),
}

#[derive(Clone, Copy)]
enum Integers<'a> {
    U8(&'a [u8]),
    U16(&'a [u16]),
    U32(&'a [u32]),
    I8(&'a [i8]),
    I16(&'a [i16]),
    I32(&'a [i32]),
    I64(&'a [i64]),
}

impl<'a> Integers<'a> {
    fn new(column: &'a dyn Array) -> Self {
        use arrow::datatypes::DataType as Arrow;
        match column.data_type() {
            Arrow::UInt8 => Self::U8(column.as_primitive::<UInt8Type>().values()),
            Arrow::UInt16 => Self::U16(column.as_primitive::<UInt16Type>().values()),
            Arrow::UInt32 => Self::U32(column.as_primitive::<UInt32Type>().values()),
            Arrow::Int8 => Self::I8(column.as_primitive::<Int8Type>().values()),
            Arrow::Int16 => Self::I16(column.as_primitive::<Int16Type>().values()),
            Arrow::Int32 => Self::I32(column.as_primitive::<Int32Type>().values()),
            _ => Self::I64(column.as_primitive::<Int64Type>().values()),
        }
    }

    #[inline]
    fn at(self, row: usize) -> i64 {
        match self {
            Self::U8(values) => values[row].into(),
            Self::U16(values) => values[row].into(),
            Self::U32(values) => values[row].into(),
            Self::I8(values) => values[row].into(),
            Self::I16(values) => values[row].into(),
            Self::I32(values) => values[row].into(),
            Self::I64(values) => values[row],
        }
    }
}

impl<'a> ColumnWriter<'a> {
    /// `column` must have the Arrow form of `data_type`.
    pub fn new(data_type: &'a DataType, column: &'a dyn Array, options: &'a FormatOptions) -> Self {
        let time = |scale| Values::Time(Integers::new(column), scale, options.zone_of(data_type).cursor());
        let values = match data_type.base() {
            DataType::Nothing => Values::Nothing,
            DataType::Bool => Values::Bool(column.as_primitive::<UInt8Type>().values()),
            DataType::UInt64 => Values::UInt64(column.as_primitive::<UInt64Type>().values()),
            DataType::BFloat16 | DataType::Float32 => {
                Values::Float32(column.as_primitive::<Float32Type>().values())
            }
            DataType::Float64 => Values::Float64(column.as_primitive::<Float64Type>().values()),
            DataType::Decimal { scale, .. } => {
                Values::Decimal(column.as_primitive::<Decimal128Type>().values(), *scale)
            }
            DataType::String | DataType::AggregateFunction(_) => Values::String(column.as_binary_view()),
            DataType::FixedString(_) => Values::FixedString(column.as_fixed_size_binary()),
            DataType::Enum8(members) | DataType::Enum16(members) => {
                Values::Enum(Integers::new(column), members)
            }
            DataType::Date | DataType::Date32 => Values::Date(Integers::new(column)),
            DataType::DateTime(_) => time(0),
            DataType::DateTime64 { scale, .. } => time(*scale),
            DataType::Uuid => Values::Uuid(column.as_fixed_size_binary()),
            DataType::IPv4 => Values::IPv4(column.as_primitive::<UInt32Type>().values()),
            DataType::IPv6 => Values::IPv6(column.as_fixed_size_binary()),
            DataType::Array(element) => {
                let list = column.as_list::<i32>();
                Values::Array(list.value_offsets(), Box::new(Self::new(element, list.values(), options)))
            }
            DataType::Map(key, value) => {
                let list = column.as_list::<i32>();
                let pairs = list.values().as_struct();
                let sides =
                    [Self::new(key, pairs.column(0), options), Self::new(value, pairs.column(1), options)];
                Values::Map(list.value_offsets(), Box::new(sides))
            }
            DataType::Tuple(tuple) => {
                let elements = tuple.elements.iter().zip(column.as_struct().columns());
                let writers = elements.map(|(element, column)| Self::new(element, column, options));
                Values::Tuple(writers.collect(), tuple.names.as_deref())
            }
            DataType::Json(json) => {
                let fields = column.as_struct().columns();
                let typed =
                    json.typed().zip(fields).map(|((_, own), values)| Self::new(own, values, options));
                Values::Json(json, typed.collect(), fields[json.typed_paths.len()].as_binary_view())
            }
            base if base.is_dynamic() => Values::Dynamic(column.as_binary_view(), base),
            base if base.is_time_of_day() => {
                Values::TimeOfDay(Integers::new(column), base.scale().unwrap_or(0))
            }
            base if let Some(form) = base.wide_form() => {
                Values::Wide(column.as_fixed_size_binary(), form, base.scale())
            }
            _ => Values::Integer(Integers::new(column)),
        };
        Self {
            nulls: column.nulls(),
            is_nullable: data_type.is_nullable(),
            values,
            options,
            settings: &options.settings,
            scratch: Vec::new(),
        }
    }

    #[inline]
    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.is_some_and(|nulls| nulls.is_null(row)) || matches!(self.values, Values::Nothing)
    }

    pub fn write(&mut self, row: usize, style: Style, out: &mut Vec<u8>) {
        let settings = self.settings;
        if self.is_null(row) {
            return out.extend_from_slice(null_text(style, settings).as_bytes());
        }
        match &self.values {
            Values::String(strings) => write_string(strings.value(row), style, settings, out),
            Values::FixedString(strings) => write_string(strings.value(row), style, settings, out),
            Values::Enum(numbers, members) => match members.name_of(numbers.at(row) as i16) {
                Some(name) => write_string(name.as_bytes(), style, settings, out),
                None => write_integer(numbers.at(row), out),
            },
            Values::Dynamic(values, base) => self.options.write_dynamic(base, values.value(row), style, out),
            Values::Json(..) if style == Style::Json => self.write_json_composite(row, out),
            Values::Json(..) => {
                let mut text = Vec::new();
                self.write_json_composite(row, &mut text);
                write_string(&text, style, settings, out);
            }
            Values::Array(..) | Values::Map(..) | Values::Tuple(..) => match style {
                Style::Json => self.write_json_composite(row, out),
                Style::Csv => self.write_csv_composite(row, out),
                _ => self.write_quoted_composite(row, out),
            },
            _ if style == Style::Json
                && !self.is_finite(row)
                && !settings.output_format_json_quote_denormals =>
            {
                out.extend_from_slice(b"null");
            }
            _ => match self.quotation_mark(row, style) {
                Some(mark) => {
                    out.push(mark);
                    self.write_plain(row, out);
                    out.push(mark);
                }
                None => self.write_plain(row, out),
            },
        }
    }

    fn is_finite(&self, row: usize) -> bool {
        match self.values {
            Values::Float32(values) => values[row].is_finite(),
            Values::Float64(values) => values[row].is_finite(),
            _ => true,
        }
    }

    #[inline]
    fn quotation_mark(&self, row: usize, style: Style) -> Option<u8> {
        let settings = self.settings;
        let (mark, is_json) = match style {
            Style::Raw | Style::Escaped => return None,
            Style::Quoted => (b'\'', false),
            Style::Csv => (b'"', false),
            Style::Json => (b'"', true),
        };
        let is_quoted = match self.values {
            Values::UInt64(_) | Values::Integer(Integers::I64(_)) | Values::Wide(.., None) => {
                is_json && settings.output_format_json_quote_64bit_integers
            }
            Values::Float64(_) if settings.output_format_json_quote_64bit_floats => is_json,
            Values::Float32(_) | Values::Float64(_) => is_json && !self.is_finite(row),
            Values::Decimal(..) | Values::Wide(..) => is_json && settings.output_format_json_quote_decimals,
            Values::Bool(_) | Values::Integer(_) => false,
            _ => true,
        };
        is_quoted.then_some(mark)
    }

    /// A scalar whose text never needs an escape.
    #[inline]
    fn write_plain(&mut self, row: usize, out: &mut Vec<u8>) {
        match &mut self.values {
            Values::Bool(values) => out.extend_from_slice(if values[row] == 0 { b"false" } else { b"true" }),
            Values::Integer(values) => write_integer(values.at(row), out),
            Values::UInt64(values) => write_integer(values[row], out),
            Values::Float32(values) => write_float32(values[row], out),
            Values::Float64(values) => write_float64(values[row], out),
            Values::Decimal(values, scale) => {
                write_decimal(values[row], *scale, self.settings.output_format_decimal_trailing_zeros, out);
            }
            Values::Wide(values, form, scale) => {
                let has_zeros = self.settings.output_format_decimal_trailing_zeros;
                write_wide(form.read(values.value(row)), scale.unwrap_or(0), has_zeros, out);
            }
            Values::TimeOfDay(values, scale) => write_time_of_day(values.at(row), *scale, out),
            Values::Date(values) => write_date(values.at(row), out),
            Values::Time(values, scale, zone) => {
                write_time(values.at(row), *scale, zone, self.settings.date_time_output_format, out);
            }
            Values::Uuid(values) => write_uuid(values.value(row), out),
            Values::IPv4(values) => write_ipv4(values[row], out),
            Values::IPv6(values) => write_ipv6(values.value(row), out),
            _ => {}
        }
    }

    fn write_quoted_composite(&mut self, row: usize, out: &mut Vec<u8>) {
        match &mut self.values {
            Values::Array(offsets, elements) => {
                write_list(*b"[]", span(offsets, row), out, |index, out| {
                    elements.write(index, Style::Quoted, out)
                });
            }
            Values::Map(offsets, sides) => write_list(*b"{}", span(offsets, row), out, |index, out| {
                sides[0].write(index, Style::Quoted, out);
                out.push(b':');
                sides[1].write(index, Style::Quoted, out);
            }),
            Values::Tuple(elements, _) => {
                write_list(*b"()", elements, out, |element, out| element.write(row, Style::Quoted, out));
            }
            _ => {}
        }
    }

    fn write_csv_composite(&mut self, row: usize, out: &mut Vec<u8>) {
        if let Values::Tuple(elements, _) = &mut self.values
            && !self.is_nullable
        {
            for (index, element) in elements.iter_mut().enumerate() {
                if index > 0 {
                    out.push(self.settings.format_csv_delimiter as u8);
                }
                element.write(row, Style::Csv, out);
            }
        } else {
            write_csv_string(self.raw_text(row), out);
        }
    }

    fn write_json_composite(&mut self, row: usize, out: &mut Vec<u8>) {
        let settings = self.settings;
        match &mut self.values {
            Values::Array(offsets, elements) => {
                write_list(*b"[]", span(offsets, row), out, |index, out| {
                    elements.write(index, Style::Json, out)
                });
            }
            Values::Map(offsets, sides) => write_list(*b"{}", span(offsets, row), out, |index, out| {
                write_string(sides[0].raw_text(index), Style::Json, settings, out);
                out.push(b':');
                sides[1].write(index, Style::Json, out);
            }),
            Values::Json(json, typed, others) => {
                self.options.write_document(json, typed, row, others.value(row), out)
            }
            Values::Tuple(elements, Some(names)) if settings.output_format_json_named_tuples_as_objects => {
                write_list(*b"{}", names.iter().zip(elements), out, |(name, element), out| {
                    write_string(name.as_bytes(), Style::Json, settings, out);
                    out.push(b':');
                    element.write(row, Style::Json, out);
                });
            }
            Values::Tuple(elements, _) => {
                write_list(*b"[]", elements, out, |element, out| element.write(row, Style::Json, out));
            }
            _ => {}
        }
    }

    /// JSON with a line for each member of a tuple or a map, and of an array that holds composites.
    pub(crate) fn write_indented_json(&mut self, row: usize, indent: Indent, out: &mut Vec<u8>) {
        let (settings, inner) = (self.settings, Indent { depth: indent.depth + 1, ..indent });
        let write_key = |key: &[u8], out: &mut Vec<u8>| {
            write_string(key, Style::Json, settings, out);
            out.extend_from_slice(b": ");
        };
        let is_null = self.is_null(row);
        match &mut self.values {
            Values::Array(offsets, elements) if elements.is_composite() && !span(offsets, row).is_empty() => {
                indent.write_list(*b"[]", span(offsets, row), out, |index, out| {
                    elements.write_indented_json(index, inner, out)
                });
            }
            Values::Map(offsets, sides) if !span(offsets, row).is_empty() => {
                indent.write_list(*b"{}", span(offsets, row), out, |index, out| {
                    write_key(sides[0].raw_text(index), out);
                    sides[1].write_indented_json(index, inner, out);
                });
            }
            Values::Tuple(elements, names) if !is_null => {
                let names = names.filter(|_| settings.output_format_json_named_tuples_as_objects);
                let brackets = if names.is_some() { *b"{}" } else { *b"[]" };
                indent.write_list(brackets, 0..elements.len(), out, |index, out| {
                    names.inspect(|names| write_key(names[index].as_bytes(), out));
                    elements[index].write_indented_json(row, inner, out);
                });
            }
            _ => self.write(row, Style::Json, out),
        }
    }

    fn is_composite(&self) -> bool {
        matches!(self.values, Values::Array(..) | Values::Map(..) | Values::Tuple(..))
    }

    /// The row in [`Style::Raw`], valid until the next call.
    pub fn raw_text(&mut self, row: usize) -> &[u8] {
        let mut text = std::mem::take(&mut self.scratch);
        text.clear();
        self.write(row, Style::Raw, &mut text);
        self.scratch = text;
        &self.scratch
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Indent {
    pub unit: &'static str,
    pub depth: usize,
}

impl Indent {
    fn write_list(
        self,
        [open, close]: [u8; 2],
        items: std::ops::Range<usize>,
        out: &mut Vec<u8>,
        mut write: impl FnMut(usize, &mut Vec<u8>),
    ) {
        let pad = |depth, out: &mut Vec<u8>| (0..depth).for_each(|_| out.extend(self.unit.bytes()));
        out.extend([open, b'\n']);
        for index in items.clone() {
            if index > items.start {
                out.extend(b",\n");
            }
            pad(self.depth + 1, out);
            write(index, out);
        }
        out.push(b'\n');
        pad(self.depth, out);
        out.push(close);
    }
}

pub(crate) const RAW_NULL: &str = "ᴺᵁᴸᴸ";

pub(crate) fn null_text(style: Style, settings: &Settings) -> &str {
    match style {
        Style::Raw => RAW_NULL,
        Style::Escaped => &settings.format_tsv_null_representation,
        Style::Quoted => "NULL",
        Style::Csv => &settings.format_csv_null_representation,
        Style::Json => "null",
    }
}

#[inline]
pub(crate) fn write_string(text: &[u8], style: Style, settings: &Settings, out: &mut Vec<u8>) {
    match style {
        Style::Raw => out.extend_from_slice(text),
        Style::Escaped => write_escaped(text, out),
        Style::Quoted => {
            out.push(b'\'');
            write_escaped(text, out);
            out.push(b'\'');
        }
        Style::Csv => write_csv_string(text, out),
        Style::Json => write_json_string(text, settings.output_format_json_escape_forward_slashes, out),
    }
}

fn write_time(ticks: i64, scale: u8, zone: &mut ZoneCursor, format: DateTimeOutputFormat, out: &mut Vec<u8>) {
    let per_second = 10i64.pow(scale.into());
    let (seconds, fraction) =
        if scale == 0 { (ticks, 0) } else { (ticks.div_euclid(per_second), ticks.rem_euclid(per_second)) };
    match format {
        DateTimeOutputFormat::Simple => {
            write_date_time(zone.to_local(seconds), b' ', out);
            write_fraction(fraction, scale, out);
        }
        DateTimeOutputFormat::Iso => {
            write_date_time(seconds, b'T', out);
            write_fraction(fraction, scale, out);
            out.push(b'Z');
        }
        DateTimeOutputFormat::UnixTimestamp => write_decimal(ticks.into(), scale, true, out),
    }
}

fn span(offsets: &[i32], row: usize) -> std::ops::Range<usize> {
    offsets[row] as usize..offsets[row + 1] as usize
}

fn write_list<T>(
    [open, close]: [u8; 2],
    items: impl IntoIterator<Item = T>,
    out: &mut Vec<u8>,
    mut write: impl FnMut(T, &mut Vec<u8>),
) {
    out.push(open);
    for (index, item) in items.into_iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        write(item, out);
    }
    out.push(close);
}
