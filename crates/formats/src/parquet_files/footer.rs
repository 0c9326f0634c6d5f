//! Finds a file's footer and page index, and parses them once their counts are known to be true and to fit.

use std::ops::Range;

use bytes::Bytes;
use hothouse_core::{Error, ErrorCode, Result, bail, err, memory};
use parquet::DecodeResult;
use parquet::file::FOOTER_SIZE;
use parquet::file::metadata::{
    ColumnChunkMetaData, FooterTail, KeyValue, PageIndexPolicy, ParquetMetaData, ParquetMetaDataPushDecoder,
    ParquetMetaDataReader, RowGroupMetaData,
};
use parquet::file::page_index::offset_index::PageLocation;

use super::parquet_error;
use super::thrift::Shape::{Any, Binary, Bool, Byte, Double, Integer, List, Struct};
use super::thrift::{Kind, Shape, Thrift};
use crate::arrow_types::MAX_DEPTH;

const MAX_FOOTER_BYTES: u64 = 256 << 20;
/// What a node of the schema takes in all its forms, Parquet's and Arrow's, apart from its path.
const SCHEMA_NODE_BYTES: u64 = 1024;

// The structs of parquet.thrift.
const EMPTY: Shape = Struct(&[]);
const INTEGERS: Shape = List(&Integer, size_of::<i64>());
const BINARIES: Shape = List(&Binary, 4 * size_of::<usize>());
const TIME: Shape = Struct(&[Bool, Struct(&[EMPTY; 3])]);
#[rustfmt::skip]
const LOGICAL_TYPE: Shape = Struct(&[
    EMPTY, EMPTY, EMPTY, EMPTY, Struct(&[Integer; 2]), EMPTY, TIME, TIME, Any, Struct(&[Byte, Bool]),
    EMPTY, EMPTY, EMPTY, EMPTY, EMPTY, Struct(&[Byte]), Struct(&[Binary]), Struct(&[Binary, Integer]),
]);
const SCHEMA_ELEMENT: &[Shape] =
    &[Integer, Integer, Integer, Binary, Integer, Integer, Integer, Integer, Integer, LOGICAL_TYPE];
const STATISTICS: Shape = Struct(&[Binary, Binary, Integer, Integer, Binary, Binary, Bool, Bool]);
const ENCODING_STATISTICS: Shape = List(&Struct(&[Integer; 3]), 3 * size_of::<i32>());
const SIZE_STATISTICS: Shape = Struct(&[Integer, INTEGERS, INTEGERS]);
const GEOSPATIAL_STATISTICS: Shape = Struct(&[Struct(&[Double; 8]), INTEGERS]);
#[rustfmt::skip]
const COLUMN_METADATA: Shape = Struct(&[
    Integer, INTEGERS, Any, Integer, Integer, Integer, Integer, Any, Integer, Integer,
    Integer, STATISTICS, ENCODING_STATISTICS, Integer, Integer, SIZE_STATISTICS, GEOSPATIAL_STATISTICS,
]);
const COLUMN_CHUNK: Shape = Struct(&[Binary, Integer, COLUMN_METADATA, Integer, Integer, Integer, Integer]);
const COLUMN_CHUNKS: Shape = List(&COLUMN_CHUNK, size_of::<ColumnChunkMetaData>());
const SORTING_COLUMNS: Shape = List(&Struct(&[Integer, Bool, Bool]), size_of::<i64>());
const ROW_GROUP: Shape = Struct(&[COLUMN_CHUNKS, Integer, Integer, SORTING_COLUMNS, Integer, Any, Integer]);
const ROW_GROUPS: Shape = List(&ROW_GROUP, size_of::<RowGroupMetaData>());
const KEY_VALUES: Shape = List(&Struct(&[Binary; 2]), size_of::<KeyValue>());
const FILE_METADATA: &[Shape] =
    &[Integer, Any, Integer, ROW_GROUPS, KEY_VALUES, Binary, List(&Struct(&[EMPTY]), size_of::<i16>())];
const COLUMN_INDEX: Shape =
    Struct(&[List(&Bool, 1), BINARIES, BINARIES, Integer, INTEGERS, INTEGERS, INTEGERS]);
const OFFSET_INDEX: Shape = Struct(&[List(&Struct(&[Integer; 3]), size_of::<PageLocation>()), INTEGERS]);

/// Where the footer lies in a file of `size` bytes that ends with `tail`.
pub fn footer_range(tail: &[u8], size: u64) -> Result<Range<u64>> {
    let Some(tail) = tail.last_chunk::<FOOTER_SIZE>() else {
        bail!(IncorrectData, "{size} bytes are too few for a Parquet file");
    };
    let tail = FooterTail::try_new(tail).map_err(parquet_error)?;
    if tail.is_encrypted_footer() {
        return Err(Error::unsupported("Encrypted Parquet"));
    }
    let (length, end) = (tail.metadata_length() as u64, size.saturating_sub(FOOTER_SIZE as u64));
    if length > end.min(MAX_FOOTER_BYTES) {
        bail!(
            IncorrectData,
            "The Parquet footer claims {length} bytes, of at most {}",
            end.min(MAX_FOOTER_BYTES)
        );
    }
    memory::reserve(length)?;
    Ok(end - length..end)
}

pub fn decode_footer(bytes: &[u8]) -> Result<ParquetMetaData> {
    const SCHEMA: i16 = 2;
    let mut thrift = Thrift::new(bytes);
    let walk = thrift.fields(Kind::Struct, FILE_METADATA, |thrift, field, kind| match field {
        SCHEMA => walk_schema(thrift, kind).map(|()| true),
        _ => Ok(false),
    });
    walk.map_err(|error| match error.code() {
        ErrorCode::CannotReadAllData => err!(IncorrectData, "The Parquet footer declares more than it holds"),
        _ => error,
    })?;
    memory::reserve(thrift.parsed_bytes)?;
    ParquetMetaDataReader::decode_metadata(bytes).and_then(without_false_dictionaries).map_err(parquet_error)
}

/// Some writers give a chunk that has no dictionary the offset 0 for it, where only the file's magic can be.
fn without_false_dictionaries(footer: ParquetMetaData) -> parquet::errors::Result<ParquetMetaData> {
    let is_false = |chunk: &ColumnChunkMetaData| chunk.dictionary_page_offset() == Some(0);
    if !footer.row_groups().iter().flat_map(RowGroupMetaData::columns).any(is_false) {
        return Ok(footer);
    }
    let mut footer = footer.into_builder();
    let mut groups = footer.take_row_groups();
    for chunk in groups.iter_mut().flat_map(|group| group.columns_mut()).filter(|chunk| is_false(chunk)) {
        *chunk = chunk.clone().into_builder().set_dictionary_page_offset(None).build()?;
    }
    Ok(footer.set_row_groups(groups).build())
}

/// The schema is a tree, listed depth first. The crate builds it by recursion, and gives each leaf its path.
fn walk_schema(thrift: &mut Thrift, kind: Kind) -> Result<()> {
    const NAME: i16 = 4;
    const CHILDREN: i16 = 5;
    struct Group {
        children_left: u32,
        path_bytes: u64,
    }
    let (kind, count) = thrift.list(kind)?;
    let mut groups: Vec<Group> = Vec::new();
    for _ in 0..count {
        let (mut name, mut children) = (0, 0);
        thrift.fields(kind, SCHEMA_ELEMENT, |thrift, field, kind| {
            match field {
                NAME => name = thrift.binary(kind)?.len(),
                CHILDREN => children = thrift.count(kind)?,
                _ => return Ok(false),
            }
            Ok(true)
        })?;
        let mut path_bytes = (size_of::<String>() + name) as u64;
        if let Some(parent) = groups.last_mut() {
            parent.children_left -= 1;
            path_bytes += parent.path_bytes;
        }
        thrift.parsed_bytes += SCHEMA_NODE_BYTES + 2 * path_bytes;
        groups.push(Group { children_left: children, path_bytes });
        // A list takes two levels.
        if groups.len() > 2 * MAX_DEPTH + 1 {
            bail!(TooDeepRecursion, "The Parquet schema is nested more than {MAX_DEPTH} deep");
        }
        while groups.pop_if(|group| group.children_left == 0).is_some() {}
    }
    if !groups.is_empty() {
        bail!(IncorrectData, "The Parquet schema declares more columns than it holds");
    }
    Ok(())
}

fn indexes(footer: &ParquetMetaData) -> impl Iterator<Item = (Range<u64>, Shape)> {
    let chunks = footer.row_groups().iter().flat_map(RowGroupMetaData::columns);
    let places = chunks.flat_map(|chunk| {
        [
            (chunk.column_index_offset(), chunk.column_index_length(), COLUMN_INDEX),
            (chunk.offset_index_offset(), chunk.offset_index_length(), OFFSET_INDEX),
        ]
    });
    places.filter_map(|(offset, length, shape)| {
        let (offset, length) = (u64::try_from(offset?).ok()?, u64::try_from(length?).ok()?);
        Some((offset..offset + length, shape))
    })
}

/// Where the page index of a file of `size` bytes lies, if it has one.
pub fn page_index_range(footer: &ParquetMetaData, size: u64) -> Result<Option<Range<u64>>> {
    let ranges = || indexes(footer).map(|(range, _)| range);
    let hull = ranges().reduce(|hull, range| hull.start.min(range.start)..hull.end.max(range.end));
    let Some(hull) = hull else { return Ok(None) };
    let (length, total) = (hull.end - hull.start, ranges().map(|range| range.end - range.start).sum::<u64>());
    // Columns that share one index would each parse it again.
    if hull.end > size || total > length {
        bail!(IncorrectData, "The Parquet footer misplaces its page index");
    }
    // An oversized page index is ignored, since the file can be read without it.
    if length > MAX_FOOTER_BYTES {
        return Ok(None);
    }
    memory::reserve(length)?;
    Ok(Some(hull))
}

/// `bytes` are those of [`page_index_range`], which begins at `start`.
pub fn add_page_index(footer: ParquetMetaData, start: u64, bytes: Bytes) -> Result<ParquetMetaData> {
    let parsed_bytes = indexes(&footer).map(|(range, shape)| {
        let mut thrift =
            Thrift::new(bytes.get((range.start - start) as usize..(range.end - start) as usize)?);
        thrift.walk(Kind::Struct, shape).ok().map(|()| thrift.parsed_bytes)
    });
    // A damaged index is not used.
    let Some(parsed_bytes) = parsed_bytes.sum() else { return Ok(footer) };
    memory::reserve(parsed_bytes)?;
    let end = start + bytes.len() as u64;
    let decoder = ParquetMetaDataPushDecoder::try_new_with_metadata(end + FOOTER_SIZE as u64, footer);
    let mut decoder = decoder.map_err(parquet_error)?.with_page_index_policy(PageIndexPolicy::Optional);
    decoder.push_range(start..end, bytes).map_err(parquet_error)?;
    match decoder.try_decode().map_err(parquet_error)? {
        DecodeResult::Data(footer) => Ok(footer),
        _ => bail!(IncorrectData, "The Parquet footer misplaces its page index"),
    }
}
