//! Reads serialized states, a column at a time, and trusts none of their bytes.

use std::io::Read;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use arrow::buffer::NullBuffer;
use hothouse_core::{Result, bail, column, memory};
use hothouse_formats::native::decode_values;
use hothouse_formats::text::string_column;
use hothouse_formats::wire;

use super::layout::{Layout, Length, MARK, VERSION};
use crate::columns::{numbers, with_nulls};

impl Layout {
    /// Undoes [`Layout::encode`].
    pub fn decode(&self, states: &ArrayRef) -> Result<ArrayRef> {
        let (states, mut decoder) = (states.as_binary_view(), Decoder::new(self));
        // Rows can share one string.
        memory::reserve(states.total_buffer_bytes_used() as u64)?;
        (0..states.len()).try_for_each(|row| decoder.read_whole(states.value(row)))?;
        decoder.finish()
    }

    /// Appends the bytes of the next state to `out`.
    pub fn copy_one(&self, input: &mut dyn Read, out: &mut Vec<u8>) -> Result<()> {
        let mut source = Recorded { input, out };
        match self {
            Self::Marked(_) => {
                source.mark()?;
                source.sized().map(drop)
            }
            _ => Decoder::new(self).read(&mut source),
        }
    }
}

trait Source {
    fn next_bytes(&mut self, length: u64) -> Result<&[u8]>;

    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        wire::read_array(&mut self.next_bytes(N as u64)?)
    }

    #[inline]
    fn varint(&mut self) -> Result<u64> {
        let mut value = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let [byte] = self.array()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        bail!(IncorrectData, "A number in an aggregate state has more than 64 bits");
    }

    #[inline]
    fn length(&mut self, length: Length) -> Result<u64> {
        if length == Length::Varint { self.varint() } else { self.array().map(u64::from_le_bytes) }
    }

    #[inline]
    fn sized(&mut self) -> Result<&[u8]> {
        let length = self.varint()?;
        self.next_bytes(length)
    }

    #[inline]
    fn flag(&mut self) -> Result<bool> {
        match self.array()? {
            [flag @ (0 | 1)] => Ok(flag == 1),
            [other] => bail!(IncorrectData, "A flag in an aggregate state is {other}, not 0 or 1"),
        }
    }

    /// Goes a byte at a time, so that a short foreign state is refused for what it is.
    #[inline]
    fn mark(&mut self) -> Result<()> {
        for expected in MARK {
            if self.array()? != [expected] {
                bail!(
                    IncorrectData,
                    "The aggregate state was not made by Hothouse, whose states of this function differ from \
                     ClickHouse's. Compute it again from the rows"
                );
            }
        }
        match self.array()? {
            [VERSION] => Ok(()),
            [other] => bail!(UnknownFormatVersion, "An aggregate state has version {other}, not {VERSION}"),
        }
    }
}

impl Source for &[u8] {
    #[inline]
    fn next_bytes(&mut self, length: u64) -> Result<&[u8]> {
        wire::take(self, length as usize)
    }
}

/// A stream that keeps what is read from it.
struct Recorded<'a> {
    input: &'a mut dyn Read,
    out: &'a mut Vec<u8>,
}

impl Source for Recorded<'_> {
    fn next_bytes(&mut self, length: u64) -> Result<&[u8]> {
        let start = self.out.len();
        wire::append_bytes(&mut self.input, length, self.out)?;
        Ok(&self.out[start..])
    }
}

/// Builds one column. A layout uses only the buffers that it needs.
struct Decoder<'a> {
    layout: &'a Layout,
    children: Vec<Self>,
    rows: usize,
    /// The size of a fixed value.
    width: usize,
    bytes: Vec<u8>,
    words: Vec<u64>,
    ends: Vec<usize>,
    is_present: Vec<bool>,
}

impl<'a> Decoder<'a> {
    fn new(layout: &'a Layout) -> Self {
        Self {
            layout,
            children: layout.children().iter().map(Self::new).collect(),
            rows: 0,
            width: if let Layout::Fixed(data_type) = layout {
                data_type.fixed_size().unwrap_or(0)
            } else {
                0
            },
            bytes: Vec::new(),
            words: Vec::new(),
            ends: Vec::new(),
            is_present: Vec::new(),
        }
    }

    #[inline]
    fn read_whole(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.read(&mut bytes)?;
        if !bytes.is_empty() {
            bail!(BadArguments, "An aggregate state is followed by {} more bytes", bytes.len());
        }
        Ok(())
    }

    /// Numbers are read without a call, since most states are one or two of them.
    #[inline(always)]
    fn read(&mut self, source: &mut impl Source) -> Result<()> {
        match self.layout {
            Layout::Fixed(_) if self.width == 8 => self.bytes.extend_from_slice(&source.array::<8>()?),
            Layout::Varint => self.words.push(source.varint()?),
            _ => self.read_any(source)?,
        }
        self.rows += 1;
        Ok(())
    }

    fn read_any(&mut self, source: &mut impl Source) -> Result<()> {
        match *self.layout {
            Layout::Fixed(_) => self.bytes.extend_from_slice(source.next_bytes(self.width as u64)?),
            Layout::Filler(_) => drop(source.flag()?),
            Layout::Varint => self.words.push(source.varint()?),
            Layout::Words { bytes, is_signed } => {
                let length = source.varint()?.saturating_mul(bytes as u64);
                read_words(source.next_bytes(length)?, bytes, is_signed, &mut self.words);
                self.ends.push(self.words.len());
            }
            Layout::String(Length::Varint) => self.push_string(source.sized()?),
            Layout::String(length) => {
                let length = source.length(length)?;
                self.push_string(unterminated(source.next_bytes(length)?));
            }
            Layout::List(length, _) => {
                self.children[0].read_many(source.length(length)?, source)?;
                self.ends.push(self.children[0].rows);
            }
            Layout::Tuple(_) => self.children.iter_mut().try_for_each(|part| part.read(source))?,
            Layout::Nullable(_) | Layout::Optional(_) => {
                let is_present = source.flag()? == matches!(self.layout, Layout::Optional(_));
                self.children[0].read_if(is_present, source)?;
                self.is_present.push(is_present);
            }
            Layout::Flagged(_) => self.children[0].read_if(source.flag()?, source)?,
            Layout::Picked(_) => {
                let is_present = self.children[0].read_picked(source)?;
                for part in &mut self.children[1..] {
                    if part.read_picked(source)? != is_present {
                        bail!(IncorrectData, "An aggregate state has only one of its two values");
                    }
                }
                self.is_present.push(is_present);
            }
            Layout::Sized(_) => self.children[0].read_whole(source.sized()?)?,
            Layout::Marked(_) => source.mark().and_then(|()| self.children[0].read(source))?,
        }
        Ok(())
    }

    fn read_many(&mut self, count: u64, source: &mut impl Source) -> Result<()> {
        if let Layout::Fixed(_) = self.layout {
            self.bytes.extend_from_slice(source.next_bytes(count.saturating_mul(self.width as u64))?);
            self.rows += count as usize;
            return Ok(());
        }
        (0..count).try_for_each(|_| self.read(source))
    }

    #[inline]
    fn read_if(&mut self, is_present: bool, source: &mut impl Source) -> Result<()> {
        if is_present { self.read(source) } else { self.push_absent() }
    }

    /// Returns whether there was a value.
    #[inline]
    fn read_picked(&mut self, source: &mut impl Source) -> Result<bool> {
        let Layout::String(_) = self.layout else {
            let is_present = source.flag()?;
            return self.read_if(is_present, source).map(|()| is_present);
        };
        let length = i32::from_le_bytes(source.array()?);
        self.push_string(unterminated(source.next_bytes(length.max(0) as u64)?));
        self.rows += 1;
        Ok(length > 0)
    }

    fn push_string(&mut self, text: &[u8]) {
        self.bytes.extend_from_slice(text);
        self.ends.push(self.bytes.len());
    }

    /// A row of zeros and empty lists.
    fn push_absent(&mut self) -> Result<()> {
        match self.layout {
            Layout::Fixed(data_type) => match data_type.as_enum() {
                Some(values) => self.bytes.extend(&values.members()[0].1.to_le_bytes()[..self.width]),
                None => {
                    // One byte of input can stand for a wide value.
                    memory::reserve(self.width as u64)?;
                    self.bytes.resize(self.bytes.len() + self.width, 0);
                }
            },
            Layout::Varint => self.words.push(0),
            Layout::Words { .. } | Layout::String(_) | Layout::List(..) => {
                self.ends.push(self.ends.last().copied().unwrap_or(0));
            }
            _ => {
                self.children.iter_mut().try_for_each(Self::push_absent)?;
                self.is_present.push(false);
            }
        }
        self.rows += 1;
        Ok(())
    }

    fn finish(self) -> Result<ArrayRef> {
        let Self { layout, rows, bytes, words, ends, is_present, .. } = self;
        let mut children = self.children.into_iter().map(Self::finish).collect::<Result<Vec<_>>>()?;
        let list = |elements| {
            let lengths = ends.iter().zip([&0].into_iter().chain(&ends)).map(|(end, start)| end - start);
            column::list(column::offsets(lengths)?, elements)
        };
        match layout {
            Layout::Fixed(data_type) => decode_values(data_type, rows, None, &mut bytes.as_slice()),
            Layout::Filler(data_type) => decode_values(data_type, rows, None, &mut vec![0; rows].as_slice()),
            Layout::Varint => Ok(numbers(words)),
            Layout::Words { .. } => list(numbers(words)),
            Layout::String(_) => string_column(bytes, &ends, None),
            Layout::List(..) => list(children.remove(0)),
            Layout::Tuple(_) => column::tuple(children, None, rows),
            Layout::Nullable(_) if !children[0].data_type().is_null() => {
                with_nulls(&children[0], &NullBuffer::from(is_present))
            }
            Layout::Optional(_) | Layout::Picked(_) => {
                let position = usize::from(matches!(layout, Layout::Optional(_)));
                children.insert(position, Arc::new(BooleanArray::from(is_present)));
                column::tuple(children, None, rows)
            }
            Layout::Nullable(_) | Layout::Flagged(_) | Layout::Sized(_) | Layout::Marked(_) => {
                Ok(children.remove(0))
            }
        }
    }
}

fn read_words(input: &[u8], bytes: usize, is_signed: bool, words: &mut Vec<u64>) {
    let unused_bits = if is_signed { 64 - 8 * bytes.min(8) } else { 0 };
    let extended = |word: u64| ((word << unused_bits) as i64 >> unused_bits) as u64;
    match bytes {
        1 => words.extend(input.iter().map(|&item| extended(item.into()))),
        2 => words.extend(input.as_chunks().0.iter().map(|&item| extended(u16::from_le_bytes(item).into()))),
        4 => words.extend(input.as_chunks().0.iter().map(|&item| extended(u32::from_le_bytes(item).into()))),
        _ => words.extend(input.as_chunks().0.iter().map(|&item| u64::from_le_bytes(item))),
    }
}

/// Some versions of ClickHouse left the zero byte out.
fn unterminated(text: &[u8]) -> &[u8] {
    text.strip_suffix(&[0]).unwrap_or(text)
}
