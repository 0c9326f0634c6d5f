//! Reads Arrow's stream format, and its file format as the stream that it contains.

use std::io::{BufRead, BufReader, Read};

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::{CompressionType, Message, root_as_message};
use hothouse_core::{Result, bail, err, memory};

use crate::compression::{BlockMethod, check_block_size};
use crate::wire::read_array;
use crate::{FormatOptions, Input};

const FILE_MAGIC: [u8; 4] = *b"ARRO";
const CONTINUATION: [u8; 4] = [0xff; 4];
/// In place of a buffer's size.
const NOT_COMPRESSED: [u8; 8] = [0xff; 8];
const MAX_ROWS: i64 = i32::MAX as i64;
const MAX_MESSAGE_BYTES: u64 = 1 << 32;

pub struct ArrowStream {
    input: BufReader<Input>,
    decoder: StreamDecoder,
    /// A file must have its end marker; a stream may just stop.
    is_file: bool,
    is_finished: bool,
    max_buffer_bytes: u64,
    pub schema: SchemaRef,
}

impl ArrowStream {
    /// `None` if the input is empty.
    pub fn open(input: Input, options: &FormatOptions) -> Result<Option<Self>> {
        let mut input = BufReader::new(input);
        if input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut word = read_array(&mut input)?;
        let is_file = word == FILE_MAGIC;
        // The rest of the magic and its padding come before the first message.
        while is_file && matches!(&word, &FILE_MAGIC | b"W1\0\0" | [0, 0, 0, 0]) {
            word = read_array(&mut input)?;
        }
        let schema = arrow::datatypes::Schema::empty().into();
        let max_buffer_bytes = options.settings.max_decompressed_block_size;
        let mut stream = Self {
            input,
            decoder: StreamDecoder::new(),
            is_file,
            is_finished: false,
            max_buffer_bytes,
            schema,
        };
        stream.read_message(word)?;
        stream.schema = stream
            .decoder
            .schema()
            .ok_or_else(|| err!(IncorrectData, "The Arrow data does not start with a schema"))?;
        Ok(Some(stream))
    }

    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        while !self.is_finished && (self.is_file || !self.input.fill_buf()?.is_empty()) {
            let word = read_array(&mut self.input)?;
            if let Some(batch) = self.read_message(word)? {
                return Ok(Some(batch));
            }
        }
        Ok(None)
    }

    fn read_message(&mut self, first_word: [u8; 4]) -> Result<Option<RecordBatch>> {
        let size = if first_word == CONTINUATION { read_array(&mut self.input)? } else { first_word };
        if size == [0; 4] {
            self.is_finished = true;
            return Ok(None);
        }
        let metadata = self.read_bytes(u32::from_le_bytes(size).into())?;
        let message = root_as_message(&metadata)
            .map_err(|_| err!(IncorrectData, "The data is not in an Arrow format"))?;
        let body = self.read_bytes(message.bodyLength() as u64)?;
        check_declared_sizes(&message, &body, self.max_buffer_bytes)?;
        let mut batch = None;
        // The decoder finishes a message without a body only when it sees the start of the next.
        let start = if self.decoder.schema().is_none() { &CONTINUATION[..] } else { &[] };
        for bytes in [[start, &size, &metadata].concat(), body, CONTINUATION.into()] {
            let mut bytes = Buffer::from_vec(bytes);
            while !bytes.is_empty() {
                let decoded = self
                    .decoder
                    .decode(&mut bytes)
                    .map_err(|error| err!(IncorrectData, "Cannot read the Arrow data: {error}"))?;
                batch = batch.or(decoded);
            }
        }
        Ok(batch)
    }

    fn read_bytes(&mut self, length: u64) -> Result<Vec<u8>> {
        if length > MAX_MESSAGE_BYTES {
            bail!(
                IncorrectData,
                "An Arrow message declares {length} bytes, which is more than {MAX_MESSAGE_BYTES}"
            );
        }
        let mut bytes = Vec::new();
        if (self.input.by_ref().take(length).read_to_end(&mut bytes)? as u64) < length {
            bail!(CannotReadAllData, "The Arrow data ends in the middle of a message");
        }
        Ok(bytes)
    }
}

/// The library allocates what a compressed buffer declares, and lets LZ4 run past that.
fn check_declared_sizes(message: &Message, body: &[u8], max_buffer_bytes: u64) -> Result<()> {
    let Some(batch) =
        message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data())
    else {
        return Ok(());
    };
    let mut lengths = batch.nodes().into_iter().flatten().map(|node| node.length()).chain([batch.length()]);
    if let Some(length) = lengths.find(|&length| !(0..=MAX_ROWS).contains(&length)) {
        bail!(IncorrectData, "The Arrow data declares {length} values in one batch");
    }
    let codec = batch.compression().map(|compression| compression.codec());
    let (mut total, mut in_lz4) = (0u64, Vec::new());
    for buffer in batch.buffers().into_iter().flatten() {
        let stored =
            body.get(buffer.offset() as usize..).and_then(|rest| rest.get(..buffer.length() as usize));
        let stored = stored.ok_or_else(|| err!(IncorrectData, "An Arrow buffer lies outside its message"))?;
        let size = match stored.split_first_chunk().filter(|_| codec.is_some()) {
            Some((&size, compressed)) if size != NOT_COMPRESSED => {
                let size = u64::from_le_bytes(size);
                check_block_size(size, max_buffer_bytes)?;
                in_lz4.extend(
                    (codec == Some(CompressionType::LZ4_FRAME) && size > 0).then_some((compressed, size)),
                );
                size
            }
            // Buffers may overlap, and one that is not aligned is copied.
            _ => stored.len() as u64,
        };
        total = total.saturating_add(size);
    }
    memory::reserve(total)?;
    for (compressed, size) in in_lz4 {
        BlockMethod::Lz4Frame.decompress(compressed, size as usize, &mut Vec::new())?;
    }
    Ok(())
}
