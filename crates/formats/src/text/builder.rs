//! Grows a column one value at a time, and can take back the last rows.

use std::sync::Arc;

use arrow::array::{
    ArrayData, ArrayRef, BinaryViewArray, NullArray, NullBufferBuilder, make_array, make_view,
};
use arrow::buffer::{Buffer, MutableBuffer, NullBuffer};
use arrow::datatypes::DataType as Arrow;
use hothouse_core::copies::row_bytes;
use hothouse_core::{DataType, Result, Value, ZoneCursor, bail, column, memory};

use super::cursor::Cursor;
use super::{excerpt, unescape};
use crate::FormatOptions;

/// Each `parse*` method appends one row, or fails and appends nothing.
pub struct ColumnBuilder {
    /// Without `Nullable` and `LowCardinality`.
    pub(crate) base: DataType,
    pub(crate) is_nullable: bool,
    pub(crate) values: Values,
    pub(crate) options: FormatOptions,
    pub(crate) zone: ZoneCursor,
    nulls: NullBufferBuilder,
    row_bytes: usize,
}

pub(crate) enum Values {
    /// Little-endian numbers and fixed strings, as Arrow stores them.
    Fixed {
        bytes: MutableBuffer,
        width: usize,
    },
    Strings {
        bytes: Vec<u8>,
        ends: Vec<usize>,
    },
    /// Arrays, and maps as arrays of pairs.
    List {
        elements: Box<ColumnBuilder>,
        ends: Vec<usize>,
    },
    /// Also `Nothing`, with no elements, and the fields of JSON.
    Tuple(Vec<ColumnBuilder>),
}

/// How a value is written whose type is yet to be found.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Spelling {
    Plain,
    Escaped,
    /// It was between CSV's quotes, and so is no number.
    InQuotes,
    Literal,
    Json,
}

impl ColumnBuilder {
    pub fn new(data_type: &DataType, options: &FormatOptions) -> Self {
        let base = data_type.base();
        let values = match (base, base.element()) {
            (_, Some(element)) => {
                Values::List { elements: Box::new(Self::new(&element, options)), ends: vec![] }
            }
            (DataType::Tuple(tuple), _) => {
                Values::Tuple(tuple.elements.iter().map(|element| Self::new(element, options)).collect())
            }
            (DataType::Json(json), _) => {
                let options = FormatOptions { strict: true, ..options.clone() };
                Values::Tuple(json.fields.elements.iter().map(|field| Self::new(field, &options)).collect())
            }
            (DataType::Nothing, _) => Values::Tuple(Vec::new()),
            _ if base.to_arrow() == Arrow::BinaryView => {
                Values::Strings { bytes: Vec::new(), ends: Vec::new() }
            }
            _ => {
                let width = base.to_arrow().primitive_width().or(base.fixed_size()).unwrap_or(0);
                Values::Fixed { bytes: MutableBuffer::new(0), width }
            }
        };
        Self {
            base: base.clone(),
            is_nullable: data_type.is_nullable(),
            values,
            options: options.clone(),
            zone: options.zone_of(base).cursor(),
            nulls: NullBufferBuilder::new(0),
            row_bytes: row_bytes(&data_type.to_arrow()),
        }
    }

    pub fn rows(&self) -> usize {
        self.nulls.len()
    }

    /// To be called before each element of an array, since a few bytes of input, or none, can stand for a wide value.
    #[inline]
    pub fn checked(&mut self) -> Result<&mut Self> {
        if (self.row_bytes > 256 || self.rows() % 4096 == 4095) && !self.options.is_stored {
            memory::check().and_then(|()| memory::reserve(((self.rows() + 1) * self.row_bytes) as u64))?;
        }
        Ok(self)
    }

    /// From the text that `toString` gives.
    pub fn parse(&mut self, text: &[u8]) -> Result<()> {
        if !self.base.is_composite() {
            return self.parse_scalar(text);
        }
        self.or_roll_back(|builder| {
            let mut cursor = Cursor::new(text);
            builder.read_quoted(&mut cursor)?;
            if cursor.peek().is_some() {
                bail!(
                    CannotParseText,
                    "Unexpected {} after a value of type {}",
                    excerpt(cursor.rest),
                    builder.base
                );
            }
            Ok(())
        })
    }

    /// From a TabSeparated field.
    pub fn parse_escaped(&mut self, text: &[u8]) -> Result<()> {
        if self.base.is_dynamic() {
            return self.parse_dynamic(text, Spelling::Escaped);
        } else if self.base.is_composite() || !text.contains(&b'\\') {
            return self.parse(text);
        }
        let mut plain = Vec::with_capacity(text.len());
        unescape(text, &mut plain)?;
        self.parse_scalar(&plain)
    }

    /// Appends NULL if the type has it, and otherwise its default value.
    pub fn push_default(&mut self) {
        match &mut self.values {
            Values::Fixed { .. } if let Some(members) = self.base.as_enum() => {
                self.put_number(members.members()[0].1.into());
            }
            Values::Fixed { bytes, width } => {
                let start = bytes.len();
                bytes.extend_zeros(*width);
                self.base.wide_form().inspect(|form| form.make_stored(&mut bytes[start..]));
            }
            Values::Strings { bytes, ends } => {
                if let DataType::AggregateFunction(states) = &self.base {
                    bytes.extend_from_slice(&states.empty);
                }
                ends.push(bytes.len());
            }
            Values::List { elements, ends } => ends.push(elements.rows()),
            Values::Tuple(elements) => elements.iter_mut().for_each(Self::push_default),
        }
        self.nulls.append(!self.is_nullable);
    }

    /// Appends a stored form of the type, as [`column::value_at`] gives it.
    pub fn push_value(&mut self, value: &Value) {
        match (value, &mut self.values) {
            (Value::Null, _) => return self.push_default(),
            (Value::Float(number), _) => self.put_float(*number),
            (Value::Decimal { units, .. }, _) => self.put_number(*units),
            (Value::String(bytes), _) => self.put_bytes(bytes),
            (Value::Array(items), Values::List { elements, .. }) => {
                items.iter().for_each(|item| elements.push_value(item));
            }
            (Value::Tuple(items), Values::Tuple(elements)) => {
                elements.iter_mut().zip(items).for_each(|(element, item)| element.push_value(item));
            }
            _ => self.put_number(value.as_i128().unwrap_or(0)),
        }
        self.end_row();
    }

    /// Forgets all after the first `rows` rows, including a value that is half read.
    pub fn truncate(&mut self, rows: usize) {
        let cut = |ends: &mut Vec<usize>| {
            ends.truncate(rows);
            ends.last().copied().unwrap_or(0)
        };
        match &mut self.values {
            Values::Fixed { bytes, width } => bytes.truncate(rows * *width),
            Values::Strings { bytes, ends } => bytes.truncate(cut(ends)),
            Values::List { elements, ends } => elements.truncate(cut(ends)),
            Values::Tuple(elements) => elements.iter_mut().for_each(|element| element.truncate(rows)),
        }
        self.nulls.truncate(rows);
    }

    /// Takes the rows so far, and leaves the builder empty.
    pub fn finish(&mut self) -> Result<ArrayRef> {
        let rows = self.rows();
        let nulls = std::mem::replace(&mut self.nulls, NullBufferBuilder::new(0)).finish();
        let nulls = nulls.filter(|nulls| nulls.null_count() > 0);
        match &mut self.values {
            Values::Fixed { bytes, .. } => {
                fixed_column(self.base.to_arrow(), std::mem::take(bytes).into(), rows, nulls)
            }
            Values::Strings { bytes, ends } => {
                let strings = string_column(std::mem::take(bytes), &std::mem::take(ends), nulls)?;
                match &self.base {
                    DataType::AggregateFunction(states) => states.format.check(&strings).map(|()| strings),
                    _ => Ok(strings),
                }
            }
            Values::List { elements, ends } => {
                let mut start = 0;
                let lengths = ends.drain(..).map(|end| end - std::mem::replace(&mut start, end));
                column::list(column::offsets(lengths)?, elements.finish()?)
            }
            Values::Tuple(_) if self.base == DataType::Nothing => Ok(Arc::new(NullArray::new(rows))),
            Values::Tuple(elements) => {
                column::tuple(elements.iter_mut().map(Self::finish).collect::<Result<_>>()?, nulls, rows)
            }
        }
    }

    pub(crate) fn or_roll_back(&mut self, read: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let rows = self.rows();
        read(self).inspect_err(|_| self.truncate(rows))
    }

    /// Ends a non-NULL row, made of what was put since the previous row.
    #[inline]
    pub(crate) fn end_row(&mut self) {
        match &mut self.values {
            Values::Strings { bytes, ends } => ends.push(bytes.len()),
            Values::List { elements, ends } => ends.push(elements.rows()),
            Values::Fixed { .. } | Values::Tuple(_) => {}
        }
        self.nulls.append_non_null();
    }

    /// Keeps as many low bytes as the type has.
    #[inline]
    pub(crate) fn put_number(&mut self, number: i128) {
        if let Values::Fixed { bytes, width } = &mut self.values {
            match width {
                1 => bytes.push(number as u8),
                2 => bytes.push(number as u16),
                4 => bytes.push(number as u32),
                8 => bytes.push(number as u64),
                _ => bytes.push(number),
            }
        }
    }

    fn put_float(&mut self, number: f64) {
        let is_single = self.base != DataType::Float64;
        self.put_number(if is_single { (number as f32).to_bits().into() } else { number.to_bits().into() });
    }

    /// A fixed string is padded with zeros, and must not be too long.
    #[inline]
    pub(crate) fn put_bytes(&mut self, text: &[u8]) {
        match &mut self.values {
            Values::Strings { bytes, .. } => bytes.extend_from_slice(text),
            Values::Fixed { bytes, width } => {
                bytes.extend_from_slice(text);
                bytes.extend_zeros(width.saturating_sub(text.len()));
            }
            Values::List { .. } | Values::Tuple(_) => {}
        }
    }
}

/// A column of fixed-width values.
pub(crate) fn fixed_column(
    form: Arrow,
    bytes: Buffer,
    rows: usize,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef> {
    let data = ArrayData::builder(form).len(rows).add_buffer(bytes).nulls(nulls).align_buffers(true);
    Ok(make_array(data.build()?))
}

/// A column of the strings that lie end to end in `bytes`.
pub fn string_column(bytes: Vec<u8>, ends: &[usize], nulls: Option<NullBuffer>) -> Result<ArrayRef> {
    const MAX_INLINE_BYTES: usize = 12;
    if i32::try_from(bytes.len()).is_err() {
        bail!(TooLargeStringSize, "The strings of one block take more than {} bytes", i32::MAX);
    }
    let (mut start, mut longest) = (0, 0);
    let view = |&end: &usize| {
        let start = std::mem::replace(&mut start, end);
        longest = longest.max(end - start);
        make_view(&bytes[start..end], 0, start as u32)
    };
    let views: Vec<u128> = ends.iter().map(view).collect();
    let buffers = if longest > MAX_INLINE_BYTES { vec![Buffer::from_vec(bytes)] } else { Vec::new() };
    Ok(Arc::new(BinaryViewArray::try_new(views.into(), buffers, nulls)?))
}
