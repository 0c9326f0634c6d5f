//! Reads Arrow's stream format, and its file format as the stream that it contains.

use std::io::{BufRead, BufReader, Read};

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::{Message, root_as_message};
use hothouse_core::{Result, bail, err};

use crate::Input;
use crate::wire::read_array;

const FILE_MAGIC: [u8; 4] = *b"ARRO";
const CONTINUATION: [u8; 4] = [0xff; 4];
/// The library allocates what a compressed buffer declares.
const LARGEST_BUFFER: i64 = i32::MAX as i64;
const LARGEST_MESSAGE: u64 = 1 << 32;

pub struct ArrowStream {
    input: BufReader<Input>,
    decoder: StreamDecoder,
    /// A file must have its end marker; a stream may just stop.
    is_file: bool,
    is_finished: bool,
    pub schema: SchemaRef,
}

impl ArrowStream {
    /// `None` if the input is empty.
    pub fn open(input: Input) -> Result<Option<Self>> {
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
        let mut stream = Self { input, decoder: StreamDecoder::new(), is_file, is_finished: false, schema };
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
        check_declared_sizes(&message, &body)?;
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
        if length > LARGEST_MESSAGE {
            bail!(
                IncorrectData,
                "An Arrow message declares {length} bytes, which is more than {LARGEST_MESSAGE}"
            );
        }
        let mut bytes = Vec::new();
        if (self.input.by_ref().take(length).read_to_end(&mut bytes)? as u64) < length {
            bail!(CannotReadAllData, "The Arrow data ends in the middle of a message");
        }
        Ok(bytes)
    }
}

fn check_declared_sizes(message: &Message, body: &[u8]) -> Result<()> {
    let Some(batch) =
        message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data())
    else {
        return Ok(());
    };
    let buffers = batch.buffers().filter(|_| batch.compression().is_some()).into_iter().flatten();
    let declared = buffers.filter(|buffer| buffer.length() > 0).filter_map(|buffer| {
        Some(i64::from_le_bytes(*body.get(usize::try_from(buffer.offset()).ok()?..)?.first_chunk()?))
    });
    let lengths = batch.nodes().into_iter().flatten().map(|node| node.length()).chain([batch.length()]);
    if let Some(size) = declared.chain(lengths).find(|size| !(-1..=LARGEST_BUFFER).contains(size)) {
        bail!(IncorrectData, "The Arrow data declares a size of {size}, which is too large");
    }
    Ok(())
}
