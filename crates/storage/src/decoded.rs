//! What is remembered of Parquet files once they are parsed: footers, decoded columns and
//! aggregate states.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use hothouse_core::{DataType, Error, Event, Events, Result, bail, err};
use hothouse_formats::parquet_files::reader_metadata;
use parquet::DecodeResult;
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::errors::ParquetError;
use parquet::file::metadata::{PageIndexPolicy, ParquetMetaData, ParquetMetaDataPushDecoder};

use crate::{MemoryCache, Object, ObjectKey};

/// Most footers fit, page index included, and then one request is enough.
const TAIL_GUESS: u64 = 256 << 10;
const LARGEST_FOOTER: u64 = 256 << 20;

pub type FooterCache = MemoryCache<ObjectKey, ArrowReaderMetadata>;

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
}

/// The keys and the mergeable states of one aggregation over some row groups.
pub type PartialAggregateCache = MemoryCache<PartialAggregateKey, RecordBatch>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PartialAggregateKey {
    pub object: ObjectKey,
    pub row_groups: Range<usize>,
    /// A digest of all else that the states depend on.
    pub aggregation: [u8; 32],
}

/// The footer of a Parquet file, with its page index if it has one.
pub async fn read_footer(
    object: &Object,
    cache: Option<&FooterCache>,
    events: &Events,
) -> Result<ArrowReaderMetadata> {
    let slot = cache.zip(object.key());
    if let Some((cache, key)) = slot {
        let known = cache.get(&key, object.visit());
        events.increment(if known.is_some() {
            Event::ParquetMetadataCacheHits
        } else {
            Event::ParquetMetadataCacheMisses
        });
        if let Some(footer) = known {
            return Ok(footer);
        }
    }
    let footer = reader_metadata(fetch_footer(object).await?)
        .map_err(|error| error.context(format_args!("in {object}")))?;
    if let Some((cache, key)) = slot {
        cache.insert(
            key,
            footer.clone(),
            footer.metadata().memory_size() + footer.schema().fields().size(),
            object.visit(),
        );
    }
    Ok(footer)
}

async fn fetch_footer(object: &Object) -> Result<ParquetMetaData> {
    let corrupt = |error| parquet_error(error, object);
    let decoder = ParquetMetaDataPushDecoder::try_new(object.size()).map_err(corrupt)?;
    let mut decoder = decoder.with_page_index_policy(PageIndexPolicy::Optional);
    let mut wanted: Vec<Range<u64>> = Vec::new();
    wanted.push(object.size().saturating_sub(object.tail_guess(TAIL_GUESS))..object.size());
    loop {
        for range in wanted {
            if range.end.saturating_sub(range.start) > LARGEST_FOOTER {
                bail!(IncorrectData, "The Parquet footer of {object} claims over {LARGEST_FOOTER} bytes");
            }
            decoder.push_range(range.clone(), object.read(range).await?).map_err(corrupt)?;
        }
        wanted = match guard_parquet(object, || decoder.try_decode())? {
            DecodeResult::Data(footer) => return Ok(footer),
            DecodeResult::NeedsData(ranges) => ranges,
            DecodeResult::Finished => bail!(IncorrectData, "{object} has no Parquet footer"),
        };
    }
}

/// Runs a step of the Parquet reader, which panics on some corrupt files.
pub fn guard_parquet<T>(object: &Object, step: impl FnOnce() -> Result<T, ParquetError>) -> Result<T> {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(step));
    let outcome = outcome.unwrap_or_else(|_| Err(ParquetError::General("its contents are corrupt".into())));
    outcome.map_err(|error| parquet_error(error, object))
}

fn parquet_error(error: ParquetError, object: &Object) -> Error {
    match error {
        ParquetError::NYI(feature) => Error::unsupported(format_args!("In {object}, '{feature}'")),
        _ => err!(IncorrectData, "Cannot read {object} as Parquet: {error}"),
    }
}
