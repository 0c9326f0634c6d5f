//! Blocks of columns, as the native protocol and the Native format carry them.
//!
//! A revision of 0 is the plain format, with no block info and no serialization flags. Reading takes two
//! passes: [`BlockDecoder`] finds where the block ends as its bytes arrive, and only then builds columns, so
//! no declared length is allocated on trust and no socket is read from here.

mod bit_planes;
mod decode;
mod encode;
mod layout;
mod measure;
mod sparse;

use std::io::BufRead;

use arrow::array::RecordBatch;
pub use decode::decode_values;
pub use encode::{write_block, write_block_with, write_empty, write_header};
use hothouse_core::{Header, Result, bail};
pub use measure::BlockDecoder;

/// The revision of the protocol that we speak. Later ones bring chunked framing.
pub const REVISION: u64 = 54_468;

const WITH_ZONE_IN_TYPE_NAME: u64 = 54_337;
const WITH_LOW_CARDINALITY: u64 = 54_405;
const WITH_SERIALIZATION_FLAG: u64 = 54_454;

const MAX_ROWS: u64 = i32::MAX as u64;

/// The one version of LowCardinality's layout.
const DICTIONARY_VERSION: u64 = 1;
const NEEDS_SHARED_DICTIONARY: u64 = 1 << 8;
const HAS_OWN_DICTIONARY: u64 = 1 << 9;
const REPLACES_DICTIONARY: u64 = 1 << 10;

/// The layouts of `Dynamic` and JSON. The second of each lacks a count that the first has, and a flattened one has a
/// column for every type or path, in place of one that the rare ones share.
const DYNAMIC_V1: u64 = 1;
const DYNAMIC_V2: u64 = 2;
const JSON_V1: u64 = 0;
const JSON_AS_STRING: u64 = 1;
const JSON_V2: u64 = 2;
const FLATTENED: u64 = 3;
/// Among the members of a `Dynamic`, the strings that hold values with their types.
const SHARED_VARIANT: &str = "SharedVariant";

/// The bytes of a number up to `greatest`.
fn index_width(greatest: usize) -> usize {
    [1, 2, 4].into_iter().find(|width| greatest >> (8 * width) == 0).unwrap_or(8)
}

#[derive(Clone, Debug)]
pub struct Block {
    pub header: Header,
    pub batch: RecordBatch,
}

impl Block {
    /// The block with no columns, which ends a stream of blocks.
    pub fn is_terminator(&self) -> bool {
        self.header.is_empty()
    }
}

/// Takes exactly one block from blocking input.
pub fn read_block(input: &mut impl BufRead, revision: u64) -> Result<Block> {
    read_block_with(input, BlockDecoder::new(revision))
}

pub(crate) fn read_block_with(input: &mut impl BufRead, mut decoder: BlockDecoder) -> Result<Block> {
    let mut bytes = Vec::new();
    loop {
        let (before, arrived) = (bytes.len(), input.fill_buf()?);
        if arrived.is_empty() {
            bail!(CannotReadAllData, "The data ends in the middle of a Native block");
        }
        // Doubling keeps the copying linear when one buffer holds many small blocks.
        bytes.extend_from_slice(&arrived[..arrived.len().min(before + 4096)]);
        if let Some((block, length)) = decoder.decode(&bytes)? {
            input.consume(length - before);
            return Ok(block);
        }
        input.consume(bytes.len() - before);
    }
}
