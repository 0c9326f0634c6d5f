//! A window on a stream of text, as UTF-8, that knows which line it is on.

use std::io::{self, Read};

use encoding_rs::{DecoderResult, Encoding, UTF_16BE, UTF_16LE};
use hothouse_core::{Result, bail, err};

use crate::Input;

const READ_SIZE: usize = 1 << 17;
const ENCODING_SAMPLE: u64 = 4096;

pub struct TextInput {
    input: Input,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// Nothing follows what is buffered.
    pub is_complete: bool,
    /// The lines that ended before the buffer's first byte.
    lines_dropped: usize,
    bytes_dropped: usize,
    max_record_bytes: u64,
}

impl TextInput {
    pub fn new(mut input: Input, may_be_utf16: bool, max_record_bytes: u64) -> Result<Self> {
        let mut start = Vec::new();
        input.by_ref().take(ENCODING_SAMPLE).read_to_end(&mut start)?;
        let encoding = utf16_encoding(&start).filter(|_| may_be_utf16);
        let mut input: Input = Box::new(io::Cursor::new(start).chain(input));
        if let Some(encoding) = encoding {
            input = Box::new(Utf16 {
                input,
                decoder: Some(encoding.new_decoder_with_bom_removal()),
                decoded: Default::default(),
            });
        }
        Ok(Self {
            input,
            buffer: Vec::new(),
            start: 0,
            end: 0,
            is_complete: false,
            lines_dropped: 0,
            bytes_dropped: 0,
            max_record_bytes,
        })
    }

    /// Some text out of the middle of a stream. A record that runs past its end is an error.
    pub fn piece(text: &[u8]) -> Self {
        Self {
            input: Box::new(io::empty()),
            buffer: text.to_vec(),
            start: 0,
            end: text.len(),
            is_complete: false,
            lines_dropped: 0,
            bytes_dropped: 0,
            max_record_bytes: 0,
        }
    }

    /// How many bytes have been consumed.
    pub fn position(&self) -> usize {
        self.bytes_dropped + self.start
    }

    #[inline]
    pub fn rest(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Passes over some bytes, which stay valid until the next refill.
    #[inline]
    pub fn consume(&mut self, length: usize) {
        self.start += length;
    }

    /// The last `length` bytes that were consumed.
    #[inline]
    pub fn consumed(&self, length: usize) -> &[u8] {
        &self.buffer[self.start - length..self.start]
    }

    /// The number of the line that is `distance` bytes from the next unread byte.
    pub fn line_at(&self, distance: isize) -> usize {
        let position = self.start.saturating_add_signed(distance).min(self.end);
        self.lines_dropped + memchr::memchr_iter(b'\n', &self.buffer[..position]).count() + 1
    }

    /// Reads on, because the next record is not whole. A long one is given twice the bytes each time, so
    /// that splitting it again stays linear.
    pub fn refill(&mut self) -> Result<()> {
        let length = self.rest().len();
        if length as u64 > self.max_record_bytes {
            bail!(
                IncorrectData,
                "The row at line {} is longer than input_format_max_row_bytes ({}); is a quote left open?",
                self.line_at(0),
                self.max_record_bytes
            );
        }
        self.fill_to(if length < READ_SIZE { length + 1 } else { length * 2 })
    }

    /// Buffers at least `length` bytes, if the input has them.
    pub fn fill_to(&mut self, length: usize) -> Result<()> {
        if self.is_complete || self.rest().len() >= length {
            return Ok(());
        }
        self.lines_dropped = self.line_at(0) - 1;
        self.bytes_dropped += self.start;
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        while self.end < length && !self.is_complete {
            // Small inputs are common, so the buffer grows only as it is used.
            let spare = self.buffer.len().clamp(ENCODING_SAMPLE as usize, READ_SIZE);
            self.buffer.resize(self.buffer.len().max(self.end + spare), 0);
            let arrived = self.input.read(&mut self.buffer[self.end..])?;
            self.end += arrived;
            self.is_complete = arrived == 0;
            if self.end == self.buffer.len() && self.end < READ_SIZE {
                self.buffer.resize(READ_SIZE, 0);
            }
        }
        Ok(())
    }

    pub fn skip_lines(&mut self, count: u64) -> Result<()> {
        for _ in 0..count {
            while !self.rest().contains(&b'\n') && !self.is_complete {
                self.refill()?;
            }
            if self.rest().is_empty() {
                break;
            }
            self.consume(memchr::memchr(b'\n', self.rest()).map_or(self.rest().len(), |end| end + 1));
        }
        Ok(())
    }
}

/// UTF-16 has a zero beside each line feed, where the text that we write never does. Without a byte-order
/// mark it must also start with ASCII.
fn utf16_encoding(start: &[u8]) -> Option<&'static Encoding> {
    let (encoding, is_marked) = match start {
        [0xff, 0xfe, ..] => (UTF_16LE, true),
        [0xfe, 0xff, ..] => (UTF_16BE, true),
        [1..=0x7f, 0, 1..=0x7f, 0, ..] => (UTF_16LE, false),
        [0, 1..=0x7f, 0, 1..=0x7f, ..] => (UTF_16BE, false),
        _ => return None,
    };
    let line_feed = if encoding == UTF_16LE { [b'\n', 0] } else { [0, b'\n'] };
    let line_feeds = start.as_chunks().0.iter().filter(|&&unit| unit == line_feed).count();
    let has_line_feed =
        line_feeds > 0 && (is_marked || line_feeds == memchr::memchr_iter(b'\n', start).count());
    let is_one_line = !start.contains(&b'\n') && (is_marked || start.len() < ENCODING_SAMPLE as usize);
    (has_line_feed || (is_one_line && start.contains(&0)) || start.len() == 2).then_some(encoding)
}

struct Utf16 {
    input: Input,
    /// Until the input ends.
    decoder: Option<encoding_rs::Decoder>,
    decoded: io::Cursor<Vec<u8>>,
}

impl Read for Utf16 {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.decoded.position() == self.decoded.get_ref().len() as u64
            && let Some(decoder) = &mut self.decoder
        {
            let mut units = Vec::new();
            let is_last = self.input.by_ref().take(READ_SIZE as u64).read_to_end(&mut units)? < READ_SIZE;
            let mut text = vec![0; 2 * units.len() + 16];
            let (outcome, _, length) = decoder.decode_to_utf8_without_replacement(&units, &mut text, is_last);
            if outcome != DecoderResult::InputEmpty {
                return Err(err!(IncorrectData, "The UTF-16 text is malformed or cut short").into());
            }
            text.truncate(length);
            self.decoded = io::Cursor::new(text);
            self.decoder.take_if(|_| is_last);
        }
        self.decoded.read(buffer)
    }
}
