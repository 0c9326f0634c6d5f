//! What a commit records of a part.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::temporal_conversions::date32_to_datetime;
use hothouse_core::{DataType, Value};
use hothouse_formats::parquet_files::TailChecksum;
use serde::{Deserialize, Serialize};

use super::StoredValue;
use crate::TimeSpan;

/// Never reused in a table. A column keeps it when it is renamed, and gets another when its stored
/// values are converted.
pub type ColumnId = u32;

/// One Parquet file, sorted by the table's key, with rows of one partition.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Part {
    /// Its name in the table's `parts` folder, which is never used again.
    pub file: String,
    pub partition_id: String,
    /// The value of each expression of the partition key.
    pub partition: Vec<StoredValue>,
    /// Inserted parts are numbered in the order of their commits. This part holds the rows of its
    /// partition from these.
    pub min_block: u64,
    pub max_block: u64,
    /// The number of merges and mutations behind it.
    pub level: u32,
    /// In the file, deleted or not.
    pub rows: u64,
    pub bytes: u64,
    /// In seconds since 1970, by its writer's clock. It is only shown.
    pub written_at: u64,
    /// In the file's order.
    pub columns: Vec<ColumnSummary>,
    /// A part of format version 1 has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checksum: Option<TailChecksum>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deleted: Option<DeletedRows>,
    /// It means nothing in another table.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl: Option<PartTtl>,
}

/// When a part's rows expire. Times are in seconds since 1970.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PartTtl {
    /// By the id of a TTL rule. `None` if the rule has nothing to do here; no entry if that is not known.
    pub deadlines: BTreeMap<String, Option<TimeSpan>>,
    /// When the merge that wrote the part expired some of its rows or values, or 0.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub applied_at: u64,
}

/// The file in the `parts` folder that numbers all of a part's deleted rows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DeletedRows {
    pub file: String,
    pub rows: u64,
    /// Of the whole file.
    pub checksum: TailChecksum,
}

/// A part that queries and merges pass over, and whose files are kept.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DetachedPart {
    pub part: Arc<Part>,
    /// As in ClickHouse: empty after DETACH, else `broken` or `unexpected`.
    pub reason: String,
}

impl DetachedPart {
    pub fn name(&self) -> String {
        format!("{}{}{}", self.reason, if self.reason.is_empty() { "" } else { "_" }, self.part.name())
    }
}

/// The inserts of one partition that a run of parts holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BlockRange {
    pub partition_id: String,
    pub min_block: u64,
    pub max_block: u64,
}

impl BlockRange {
    pub fn of(parts: &[Arc<Part>]) -> Self {
        let Part { partition_id, min_block, max_block, .. } = Part::succeeding(parts);
        Self { partition_id, min_block, max_block }
    }

    pub fn overlaps(&self, part: &Part) -> bool {
        self.min_block <= part.max_block
            && part.min_block <= self.max_block
            && self.partition_id == part.partition_id
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ColumnSummary {
    pub id: ColumnId,
    pub bytes: u64,
    pub uncompressed_bytes: u64,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub nulls: u64,
    /// Bounds of the non-NULL values, where known. For long strings, a bound need not be a value of the
    /// column.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min: Option<StoredValue>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max: Option<StoredValue>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Part {
    /// The partition, blocks and level of the part that replaces these neighbours.
    pub fn succeeding(sources: &[Arc<Self>]) -> Self {
        let (Some(first), Some(last)) = (sources.first(), sources.last()) else { return Self::default() };
        let level = 1 + sources.iter().map(|part| part.level).max().unwrap_or(0);
        let bytes = sources.iter().map(|part| part.bytes).sum();
        let rows = sources.iter().map(|part| part.live_rows()).sum();
        Self { max_block: last.max_block, level, rows, bytes, deleted: None, ttl: None, ..Self::clone(first) }
    }

    /// New parts, with block numbers from `first_block` on.
    pub fn numbered<'a>(first_block: u64, parts: impl IntoIterator<Item = &'a Arc<Self>>) -> Vec<Arc<Self>> {
        let number = |(block, part): (u64, &Arc<Self>)| {
            Arc::new(Self { min_block: block, max_block: block, level: 0, ..Self::clone(part) })
        };
        (first_block..).zip(parts).map(number).collect()
    }

    /// As in ClickHouse: `202401_1_5_2`.
    pub fn name(&self) -> String {
        format!("{}_{}_{}_{}", self.partition_id, self.min_block, self.max_block, self.level)
    }

    pub fn live_rows(&self) -> u64 {
        self.rows - self.deleted.as_ref().map_or(0, |deleted| deleted.rows)
    }

    /// Its Parquet file, and those beside it.
    pub fn files(&self) -> impl Iterator<Item = &str> {
        [&self.file].into_iter().chain(self.deleted.iter().map(|deleted| &deleted.file)).map(String::as_str)
    }

    /// Differs between any two parts with different rows: it is the newest of its files.
    pub fn identity(&self) -> &str {
        self.deleted.as_ref().map_or(&self.file, |deleted| &deleted.file)
    }

    /// Where the file holds a column, if it does.
    pub fn position(&self, id: ColumnId) -> Option<usize> {
        self.columns.iter().position(|column| column.id == id)
    }

    /// The bounds of a column that is stored as integers.
    pub fn span(&self, id: ColumnId) -> Option<TimeSpan> {
        let summary = &self.columns[self.position(id)?];
        let stored = |bound: &Option<StoredValue>| match &bound.as_ref()?.0 {
            Value::Decimal { units, .. } => i64::try_from(*units).ok(),
            other => other.as_i64(),
        };
        Some(TimeSpan { min: stored(&summary.min)?, max: stored(&summary.max)? })
    }

    pub fn uncompressed_bytes(&self) -> u64 {
        self.columns.iter().map(|column| column.uncompressed_bytes).sum()
    }
}

/// The name of the partition with these values of the key. Numbers and dates are spelled as in
/// ClickHouse; a key with anything else is hashed.
pub fn partition_id(key: &[(&DataType, &Value)]) -> String {
    let spell = |(data_type, value): &(&DataType, &Value)| match (data_type.base(), value.as_i128()?) {
        (DataType::Date, days) => Some(date32_to_datetime(days as i32)?.format("%Y%m%d").to_string()),
        (_, number) => Some(number.to_string()),
    };
    match key.iter().map(spell).collect::<Option<Vec<_>>>() {
        Some(_) if key.is_empty() => "all".into(),
        Some(fields) => fields.join("-"),
        None => {
            let values = key.iter().map(|(_, value)| StoredValue((*value).clone())).collect::<Vec<_>>();
            short_hash(&serde_json::to_vec(&values).unwrap_or_default())
        }
    }
}

/// The first 128 bits of BLAKE3, in hexadecimal.
pub fn short_hash(bytes: &[u8]) -> String {
    hex::encode(&blake3::hash(bytes).as_bytes()[..16])
}
