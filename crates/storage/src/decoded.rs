//! What is remembered of Parquet files once they are parsed: footers and decoded columns.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use hothouse_core::{DataType, ErrorCode, Event, Events, Result, err};
use hothouse_formats::parquet_files::{
    PageChecksums, add_page_index, decode_footer, footer_range, page_index_range, reader_metadata,
};
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::file::FOOTER_SIZE;
use parquet::file::metadata::ParquetMetaData;

use crate::{MemoryCache, Object, ObjectKey, SortedRuns};

/// Most footers fit, page index included, and then one request is enough.
const TAIL_GUESS: u64 = 256 << 10;

pub type FooterCache = MemoryCache<ObjectKey, Footer>;

#[derive(Clone, Debug)]
pub struct Footer {
    /// With the page index, if the file has one.
    pub metadata: ArrowReaderMetadata,
    pub checksums: Option<Arc<PageChecksums>>,
    pub sorted_runs: Arc<SortedRuns>,
}

/// What was made of the metadata files of Iceberg and Delta Lake tables, by a hash of their keys.
pub type LakeMetadataCache = MemoryCache<blake3::Hash, Arc<dyn std::any::Any + Send + Sync>>;

/// A run of rows of one column, as consecutive arrays in the Arrow form of the key's type.
pub type ColumnsCache = MemoryCache<ColumnKey, Arc<[ArrayRef]>>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ColumnKey {
    pub object: ObjectKey,
    pub row_group: usize,
    /// Which run of rows of the row group.
    pub granule: usize,
    /// Its position among the file's top-level columns.
    pub column: usize,
    pub data_type: DataType,
    /// Stands for the settings under which it was converted to that type.
    pub conversion: u64,
    /// Not the values, but the offsets of one batch's rows in ascending order of them. `granule` then counts batches.
    pub is_order: bool,
}

pub fn footer_value<'a>(footer: &'a ParquetMetaData, key: &str) -> Option<&'a str> {
    footer.file_metadata().key_value_metadata()?.iter().find(|pair| pair.key == key)?.value.as_deref()
}

pub async fn read_footer(object: &Object, cache: Option<&FooterCache>, events: &Events) -> Result<Footer> {
    let slot = cache.zip(object.key());
    if let Some((cache, key)) = slot {
        let known = cache.get(&key, object.scan_id());
        events.increment(if known.is_some() {
            Event::ParquetMetadataCacheHits
        } else {
            Event::ParquetMetadataCacheMisses
        });
        if let Some(footer) = known {
            return Ok(footer);
        }
    }
    let footer = fetch_footer(object).await?;
    if let Some((cache, key)) = slot {
        let Footer { metadata, checksums, sorted_runs } = &footer;
        let bytes = metadata.metadata().memory_size()
            + metadata.schema().fields().size()
            + sorted_runs.memory_size()
            + checksums.as_ref().map_or(0, |checksums| checksums.memory_size());
        cache.insert(key, footer.clone(), bytes, object.scan_id());
    }
    Ok(footer)
}

/// Verifies every byte of a part that has checksums, and else its footer.
pub async fn check_part_file(object: &Object) -> Result<()> {
    const STEP: u64 = 16 << 20;
    let Some(checksums) = fetch_footer(object).await?.checksums else { return Ok(()) };
    let pages: Vec<_> = checksums.overlapping(0..object.size()).collect();
    for pages in pages.chunk_by(|first, second| first.0.start / STEP == second.0.start / STEP) {
        let bytes = object.fetch(pages.iter().map(|(range, _)| range.clone()).collect()).await?;
        object.verify(bytes, pages).await?;
    }
    Ok(())
}

async fn fetch_footer(object: &Object) -> Result<Footer> {
    let size = object.size();
    let guess = object.tail_guess(TAIL_GUESS).max(FOOTER_SIZE as u64);
    let tail_start = size.saturating_sub(object.checksum().map_or(guess, |tail| tail.bytes));
    let tail = object.read_checked(tail_start..size).await?;
    let checksums = object.checksum().map(|_| PageChecksums::read(&tail).map(Arc::new)).transpose()?;
    let read = async |range: Range<u64>| match range.start.checked_sub(tail_start) {
        Some(start) => Ok(tail.slice(start as usize..(range.end - tail_start) as usize)),
        None => object.read(range).await,
    };
    let bytes = read(guard_parquet(object, || footer_range(&tail, size))?).await?;
    let mut footer = guard_parquet(object, || decode_footer(&bytes))?;
    if let Some(range) = guard_parquet(object, || page_index_range(&footer, size))? {
        let bytes = read(range.clone()).await?;
        footer = guard_parquet(object, || add_page_index(footer, range.start, bytes))?;
    }
    // Only a part's own footer is believed.
    let sorted_runs = footer_value(&footer, SortedRuns::FOOTER_KEY).filter(|_| checksums.is_some());
    let sorted_runs = Arc::new(sorted_runs.and_then(SortedRuns::parse).unwrap_or_default());
    Ok(Footer { metadata: guard_parquet(object, || reader_metadata(footer))?, checksums, sorted_runs })
}

/// Runs a step of the Parquet reader, which panics on some corrupt files.
pub fn guard_parquet<T>(object: &Object, step: impl FnOnce() -> Result<T>) -> Result<T> {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(step));
    let outcome = outcome.unwrap_or_else(|_| Err(err!(IncorrectData, "its contents are corrupt")));
    outcome.map_err(|error| match error.code() {
        ErrorCode::IncorrectData | ErrorCode::CannotReadAllData => {
            object.damaged(err!(IncorrectData, "Cannot read {object} as Parquet: {}", error.message()))
        }
        _ => error.context(format_args!("in {object}")),
    })
}
