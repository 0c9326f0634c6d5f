//! One version of a table, whatever its format.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::logical_expr::Expr;
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_core::{DataType, NamedType, Result, Value, column};
use hothouse_planner::QueryContext;
use hothouse_scan::{Bounds, ColumnSource, FieldSource, LakeField, Pruner};
use hothouse_storage::ListedFile;
use roaring::RoaringTreemap;

const READS_AT_ONCE: usize = 64;

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    pub data_type: DataType,
    pub field: Arc<LakeField>,
}

#[async_trait]
pub trait Snapshot: Send + Sync {
    /// The same for all versions whose columns mean the same.
    fn identity(&self) -> String;

    fn columns(&self) -> &[Column];

    /// The files that `sieve` keeps, with the sources of `wanted` columns, which are given by position.
    async fn files(&self, context: &QueryContext, wanted: &[usize], sieve: &Sieve) -> Result<Vec<DataFile>>;
}

pub struct DataFile {
    pub file: ListedFile,
    pub columns: Vec<ColumnSource>,
    pub deleted_rows: Option<Arc<RoaringTreemap>>,
}

impl Column {
    /// `otherwise` is its value in a file that lacks it.
    pub fn source(&self, otherwise: Option<Value>) -> Result<ColumnSource> {
        let otherwise = otherwise.unwrap_or_else(|| self.data_type.default_value());
        let otherwise = column::from_values(&self.data_type, &[otherwise])?;
        Ok(ColumnSource::Field(FieldSource { field: self.field.clone(), otherwise }))
    }
}

/// What the metadata says of one column in some files.
#[derive(Clone)]
pub struct ValueRange {
    /// NULL where unknown.
    pub ends: [Value; 2],
    pub may_have_nulls: bool,
    pub may_have_values: bool,
}

impl ValueRange {
    pub const ANY: Self =
        Self { ends: [Value::Null, Value::Null], may_have_nulls: true, may_have_values: true };

    pub fn exactly(value: Value) -> Self {
        Self {
            may_have_nulls: value.is_null(),
            may_have_values: !value.is_null(),
            ends: [value.clone(), value],
        }
    }
}

/// A query's conditions, over the columns of a snapshot.
pub struct Sieve {
    columns: Vec<NamedType>,
    /// The position of each among the snapshot's.
    positions: Vec<usize>,
    pruner: Pruner,
}

impl Sieve {
    pub fn new(columns: Vec<NamedType>, positions: Vec<usize>, filters: &[Expr]) -> Self {
        Self { pruner: Pruner::new(&columns, filters), columns, positions }
    }

    /// Those of `items` that may hold a wanted row. `range` is asked about a column's position in the snapshot.
    pub fn keep<T>(&self, items: Vec<T>, range: impl Fn(&T, usize) -> ValueRange) -> Vec<T> {
        let bounds = |column: usize| {
            let ranges: Vec<_> = items.iter().map(|item| range(item, self.positions[column])).collect();
            let data_type = &self.columns[column].data_type;
            let ends = |end: usize| {
                let values: Vec<_> = ranges.iter().map(|range| range.ends[end].clone()).collect();
                column::from_values(&data_type.nullable(), &values).ok()
            };
            let may_have_nulls =
                ranges.iter().map(|range| range.may_have_nulls && data_type.is_nullable()).collect();
            let may_have_values = ranges.iter().map(|range| range.may_have_values).collect();
            Some(Bounds { min: ends(0)?, max: ends(1)?, may_have_nulls, may_have_values })
        };
        let kept = self.pruner.keep(items.len(), &bounds);
        items.into_iter().zip(&kept).filter_map(|(item, is_kept)| is_kept.then_some(item)).collect()
    }
}

/// In order, with many requests in flight.
pub fn all<'a, T: Send + 'a>(reads: Vec<BoxFuture<'a, Result<T>>>) -> BoxFuture<'a, Result<Vec<T>>> {
    Box::pin(stream::iter(reads).buffered(READS_AT_ONCE).try_collect())
}

/// A deletion vector as both formats store it: a length, a magic number, the bitmap, and a CRC-32 of those two.
pub fn deletion_vector(blob: &[u8]) -> Option<RoaringTreemap> {
    let (length, rest) = blob.split_first_chunk()?;
    let (body, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
    bare_deletion_vector(body).filter(|_| rest.first_chunk() == Some(&crc32fast::hash(body).to_be_bytes()))
}

pub fn bare_deletion_vector(body: &[u8]) -> Option<RoaringTreemap> {
    RoaringTreemap::deserialize_from(body.strip_prefix(&[0xd1, 0xd3, 0x39, 0x64])?).ok()
}

/// One value from its text, as JSON metadata has it. A time without an offset is in UTC.
pub fn parse_value(text: &[u8], data_type: &DataType) -> Result<Value> {
    let data_type = match data_type.base() {
        &DataType::DateTime64 { scale, .. } => {
            DataType::DateTime64 { scale, zone: Some(hothouse_core::TimeZone::UTC) }
        }
        other => other.clone(),
    };
    let (text, options) =
        (column::from_values(&DataType::String, &[text.into()])?, hothouse_formats::FormatOptions::stored());
    column::first_value(
        &data_type,
        &hothouse_formats::arrow_types::convert(&text, &DataType::String, &data_type, options)?,
    )
}
