//! Partial groups split by the hash of their keys, in memory or on disk.
//!
//! Each bucket is merged on its own. Its table is small enough for a core's cache, all cores can take
//! buckets, and only a few need to be in memory at once.

use std::fs::File;
use std::io::{Cursor, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array, make_array};
use arrow::compute::{concat_batches, take};
use arrow::datatypes::DataType;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use hothouse_core::{Error, Result, err};

use crate::QueryContext;
use crate::error::Ours;
use crate::operators::batch;

pub const BUCKETS: usize = 128;
/// Splitting fewer rows at a time would make the pieces all overhead.
const SPLIT_ROWS: usize = BUCKETS * 1024;

pub enum Piece {
    Held(RecordBatch),
    Spilled { file: Arc<File>, offset: u64, length: usize },
}

impl Piece {
    pub fn load(self) -> Result<Vec<RecordBatch>> {
        match self {
            Self::Held(batch) => Ok(vec![batch]),
            Self::Spilled { file, offset, length } => {
                let mut bytes = vec![0; length];
                file.read_exact_at(&mut bytes, offset).map_err(spill_error)?;
                Ok(StreamReader::try_new(Cursor::new(bytes), None)?.collect::<Result<_, _>>()?)
            }
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Held(batch) => batch.get_array_memory_size(),
            Self::Spilled { .. } => 0,
        }
    }
}

fn spill_error(cause: std::io::Error) -> Error {
    err!(SystemError, "Cannot use the temporary file of an aggregation: {cause}")
}

/// Within a bucket, pieces stay in the order in which they came.
pub struct Buckets {
    key_count: usize,
    unsplit: Vec<RecordBatch>,
    unsplit_rows: usize,
    pieces: Vec<Vec<Piece>>,
    bytes: usize,
    file: Option<(Arc<File>, u64)>,
}

impl Buckets {
    pub fn new(key_count: usize) -> Self {
        let pieces = (0..BUCKETS).map(|_| Vec::new()).collect();
        Self { key_count, unsplit: Vec::new(), unsplit_rows: 0, pieces, bytes: 0, file: None }
    }

    pub fn push(&mut self, partial: RecordBatch) -> Result<()> {
        self.unsplit_rows += partial.num_rows();
        self.unsplit.push(partial);
        if self.unsplit_rows >= SPLIT_ROWS { self.split() } else { Ok(()) }
    }

    pub fn bytes(&self) -> usize {
        self.bytes + self.unsplit.iter().map(crate::batch_bytes).sum::<usize>()
    }

    pub fn has_spilled(&self) -> bool {
        self.file.is_some()
    }

    pub fn into_pieces(mut self) -> Result<Vec<Vec<Piece>>> {
        self.split()?;
        Ok(self.pieces)
    }

    fn split(&mut self) -> Result<()> {
        let unsplit = std::mem::take(&mut self.unsplit);
        let Some(first) = unsplit.first() else { return Ok(()) };
        let rows = concat_batches(first.schema_ref(), &unsplit)?;
        self.unsplit_rows = 0;
        let mut hashes = vec![0; rows.num_rows()];
        create_hashes(
            &rows.columns()[..self.key_count],
            &RandomState::with_seed(BUCKETS as u64),
            &mut hashes,
        )
        .ours()?;
        let mut members = vec![Vec::new(); BUCKETS];
        (0..)
            .zip(hashes)
            .for_each(|(row, hash): (u32, _)| members[(hash >> 32) as usize % BUCKETS].push(row));
        for (members, pieces) in
            members.into_iter().zip(&mut self.pieces).filter(|(members, _)| !members.is_empty())
        {
            let members = UInt32Array::from(members);
            let columns = rows.columns().iter().map(|column| compact(take(column, &members, None)?));
            let piece =
                Piece::Held(batch(rows.schema_ref(), columns.collect::<Result<_>>()?, members.len())?);
            self.bytes += piece.bytes();
            pieces.push(piece);
        }
        Ok(())
    }

    /// Moves every piece to disk.
    pub fn spill(&mut self, context: &QueryContext) -> Result<()> {
        self.split()?;
        let (file, end) = match &mut self.file {
            Some(open) => open,
            none => none.insert((Arc::new(crate::memory::spill_file(context)?), 0)),
        };
        for pieces in &mut self.pieces {
            let first_held = pieces.partition_point(|piece| matches!(piece, Piece::Spilled { .. }));
            let held = pieces.drain(first_held..).map(Piece::load).collect::<Result<Vec<_>>>()?.concat();
            let Some(first) = held.first() else { continue };
            let mut writer = StreamWriter::try_new(Vec::new(), first.schema_ref())?;
            held.iter().try_for_each(|batch| writer.write(batch))?;
            let bytes = writer.into_inner()?;
            (&**file).write_all(&bytes).map_err(spill_error)?;
            pieces.push(Piece::Spilled { file: file.clone(), offset: *end, length: bytes.len() });
            *end += bytes.len() as u64;
        }
        self.bytes = 0;
        Ok(())
    }
}

/// Gives strings buffers of their own, so that a few do not keep the bytes of all the others alive.
pub fn compact(array: ArrayRef) -> Result<ArrayRef> {
    match array.data_type() {
        DataType::BinaryView => Ok(Arc::new(array.as_binary_view().gc())),
        DataType::List(_) | DataType::Struct(_) => {
            let data = array.to_data();
            let children =
                data.child_data().iter().map(|child| Ok(compact(make_array(child.clone()))?.to_data()));
            let children = children.collect::<Result<_>>()?;
            Ok(make_array(data.into_builder().child_data(children).build()?))
        }
        _ => Ok(array),
    }
}
