//! What a commit records of a part.

use serde::{Deserialize, Serialize};

use super::{ColumnId, StoredValue};

/// One Parquet file, sorted by the table's key, with rows of one partition.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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
    pub rows: u64,
    pub bytes: u64,
    /// In seconds since 1970, by its writer's clock. It is only shown.
    pub written_at: u64,
    /// In the file's order.
    pub columns: Vec<ColumnSummary>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ColumnSummary {
    pub id: ColumnId,
    pub bytes: u64,
    pub uncompressed_bytes: u64,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub nulls: u64,
    /// Bounds of the values that are not NULL, where known. Those of long strings are not values themselves.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min: Option<StoredValue>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max: Option<StoredValue>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Part {
    /// As in ClickHouse: `202401_1_5_2`.
    pub fn name(&self) -> String {
        format!("{}_{}_{}_{}", self.partition_id, self.min_block, self.max_block, self.level)
    }

    /// Where the file holds a column, if it does.
    pub fn position(&self, id: ColumnId) -> Option<usize> {
        self.columns.iter().position(|column| column.id == id)
    }

    pub fn uncompressed_bytes(&self) -> u64 {
        self.columns.iter().map(|column| column.uncompressed_bytes).sum()
    }
}
