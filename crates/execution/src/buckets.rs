//! Partial groups, or the rows of a join or a window, split by the hash of their keys, in memory or on disk.
//!
//! Each bucket is merged or joined on its own. Its table is small enough for a core's cache, all cores can take
//! buckets, and only a few need to be in memory at once.

use std::fs::File;
use std::io::{Cursor, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, ByteView, MAX_INLINE_VIEW_LEN, RecordBatch, UInt32Array,
    make_array,
};
use arrow::buffer::Buffer;
use arrow::compute::{concat_batches, take};
use arrow::datatypes::DataType;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use hothouse_context::{ExecutionContext, batch};
use hothouse_core::{Error, Result, err};

pub const BUCKETS: usize = 128;
/// Splitting fewer rows at a time would give chunks that are mostly overhead.
const SPLIT_ROWS: usize = BUCKETS * 1024;

#[derive(Clone)]
pub enum BucketChunk {
    Held(RecordBatch),
    Spilled { file: Arc<File>, offset: u64, length: usize },
}

impl BucketChunk {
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

    pub fn loaded_bytes(&self) -> usize {
        if let Self::Spilled { length, .. } = self { *length } else { self.bytes() }
    }
}

fn spill_error(cause: std::io::Error) -> Error {
    err!(SystemError, "Cannot use the temporary file of an aggregation, a join or a window: {cause}")
}

/// Within a bucket, chunks stay in arrival order.
pub struct Buckets {
    /// The positions of the columns that decide a row's bucket.
    keys: Vec<usize>,
    unsplit: Vec<RecordBatch>,
    unsplit_rows: usize,
    unsplit_bytes: usize,
    pieces: Vec<Vec<BucketChunk>>,
    bytes: usize,
    file: Option<(Arc<File>, u64)>,
}

impl Buckets {
    /// By the first columns.
    pub fn new(key_count: usize) -> Self {
        Self::by((0..key_count).collect())
    }

    pub fn by(keys: Vec<usize>) -> Self {
        let pieces = (0..BUCKETS).map(|_| Vec::new()).collect();
        Self { keys, unsplit: Vec::new(), unsplit_rows: 0, unsplit_bytes: 0, pieces, bytes: 0, file: None }
    }

    pub fn push(&mut self, rows: RecordBatch) -> Result<()> {
        self.hold(rows);
        if self.is_due() { self.split() } else { Ok(()) }
    }

    /// Takes rows without splitting any yet.
    pub fn hold(&mut self, rows: RecordBatch) {
        self.unsplit_rows += rows.num_rows();
        self.unsplit_bytes += hothouse_context::batch_bytes(&rows);
        self.unsplit.push(rows);
    }

    pub fn is_due(&self) -> bool {
        self.unsplit_rows >= SPLIT_ROWS
    }

    /// Takes the pieces of other buckets, which came after its own.
    pub fn absorb(&mut self, pieces: Vec<Vec<BucketChunk>>) {
        self.bytes += pieces.iter().flatten().map(BucketChunk::bytes).sum::<usize>();
        self.pieces.iter_mut().zip(pieces).for_each(|(own, more)| own.extend(more));
    }

    pub fn bytes(&self) -> usize {
        self.bytes + self.unsplit_bytes
    }

    /// Splitting rows briefly takes twice their bytes again.
    pub fn reserved_bytes(&self) -> usize {
        self.bytes + 3 * self.unsplit_bytes
    }

    pub fn has_spilled(&self) -> bool {
        self.file.is_some()
    }

    pub fn into_pieces(mut self) -> Result<Vec<Vec<BucketChunk>>> {
        self.split()?;
        Ok(self.pieces)
    }

    fn split(&mut self) -> Result<()> {
        let unsplit = std::mem::take(&mut self.unsplit);
        let Some(first) = unsplit.first() else { return Ok(()) };
        let rows = concat_batches(first.schema_ref(), &unsplit)?;
        drop(unsplit);
        (self.unsplit_rows, self.unsplit_bytes) = (0, 0);
        let mut hashes = vec![0; rows.num_rows()];
        create_hashes(
            self.keys.iter().map(|key| rows.column(*key)),
            &RandomState::with_seed(BUCKETS as u64),
            &mut hashes,
        )?;
        let bucket_of_row: Vec<_> = hashes.iter().map(|hash| (hash >> 32) as usize % BUCKETS).collect();
        let mut members = vec![Vec::new(); BUCKETS];
        (0u32..).zip(&bucket_of_row).for_each(|(row, &bucket)| members[bucket].push(row));
        let members: Vec<_> = members.into_iter().map(UInt32Array::from).collect();
        let split = |column: &ArrayRef| match column.as_binary_view_opt() {
            Some(strings) if strings.null_count() == 0 && strings.total_buffer_bytes_used() < 1 << 31 => {
                scatter(strings, &bucket_of_row)
            }
            _ => members.iter().map(|members| compact(take(column, members, None)?)).collect(),
        };
        let columns = rows.columns().iter().map(split).collect::<Result<Vec<_>>>()?;
        for (bucket, members) in members.iter().enumerate().filter(|(_, members)| !members.is_empty()) {
            let own = columns.iter().map(|column| column[bucket].clone()).collect();
            let piece = BucketChunk::Held(batch(rows.schema_ref(), own, members.len())?);
            self.bytes += piece.bytes();
            self.pieces[bucket].push(piece);
        }
        Ok(())
    }

    /// Moves every chunk to disk.
    pub fn spill(&mut self, context: &ExecutionContext) -> Result<()> {
        self.split()?;
        let (file, end) = match &mut self.file {
            Some(open) => open,
            none => none.insert((Arc::new(hothouse_context::memory::spill_file(context)?), 0)),
        };
        for pieces in &mut self.pieces {
            let first_held = pieces.partition_point(|piece| matches!(piece, BucketChunk::Spilled { .. }));
            let held =
                pieces.drain(first_held..).map(BucketChunk::load).collect::<Result<Vec<_>>>()?.concat();
            let Some(first) = held.first() else { continue };
            let mut writer = StreamWriter::try_new(Vec::new(), first.schema_ref())?;
            held.iter().try_for_each(|batch| writer.write(batch))?;
            let bytes = writer.into_inner()?;
            (&**file).write_all(&bytes).map_err(spill_error)?;
            pieces.push(BucketChunk::Spilled { file: file.clone(), offset: *end, length: bytes.len() });
            *end += bytes.len() as u64;
        }
        self.bytes = 0;
        Ok(())
    }
}

/// Copies each string to its bucket in one sequential pass, which is faster than a `take` for each bucket.
fn scatter(strings: &BinaryViewArray, bucket_of_row: &[usize]) -> Result<Vec<ArrayRef>> {
    let long_length = |view: u128| if view as u32 > MAX_INLINE_VIEW_LEN { view as u32 as usize } else { 0 };
    let mut sizes = [(0, 0); BUCKETS];
    for (&view, &bucket) in strings.views().iter().zip(bucket_of_row) {
        sizes[bucket] = (sizes[bucket].0 + 1, sizes[bucket].1 + long_length(view));
    }
    let mut parts =
        sizes.map(|(rows, bytes)| (Vec::<u128>::with_capacity(rows), Vec::<u8>::with_capacity(bytes)));
    for (row, (&view, &bucket)) in strings.views().iter().zip(bucket_of_row).enumerate() {
        let (views, bytes) = &mut parts[bucket];
        if long_length(view) == 0 {
            views.push(view);
        } else {
            views.push(ByteView::from(view).with_buffer_index(0).with_offset(bytes.len() as u32).as_u128());
            bytes.extend_from_slice(strings.value(row));
        }
    }
    let array = |(views, bytes): (Vec<u128>, Vec<u8>)| {
        Ok(Arc::new(BinaryViewArray::try_new(views.into(), vec![Buffer::from_vec(bytes)], None)?) as _)
    };
    parts.into_iter().map(array).collect()
}

/// Gives strings buffers of their own, so that a few do not keep the bytes of all the others alive.
fn compact(array: ArrayRef) -> Result<ArrayRef> {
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
