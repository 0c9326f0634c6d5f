//! The definition and the columns of a table. All of this is stored format.

use hothouse_core::DataType;
use serde::{Deserialize, Serialize};

use super::value::{present, type_name};
use super::{ColumnId, Part, StoredValue};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Schema {
    /// 1 when the table is created, and one more with each ALTER.
    pub version: u64,
    /// The CREATE statement, whose table name means nothing.
    pub definition: String,
    /// The time zone in which the sorting and partition keys are computed.
    pub time_zone: String,
    /// The database of the tables that a view names without one.
    pub database: String,
    /// All but the ALIAS columns.
    pub columns: Vec<StoredColumn>,
    pub next_column_id: ColumnId,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StoredColumn {
    pub id: ColumnId,
    /// The ids that it had before each conversion.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub former_ids: Vec<ColumnId>,
    pub name: String,
    #[serde(rename = "type", with = "type_name")]
    pub data_type: DataType,
    /// Its value in the parts that lack it. Without one, every part has the column.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "present")]
    pub fill: Option<StoredValue>,
}

impl Schema {
    /// Whether a part gives a value for each column.
    pub fn can_read(&self, part: &Part) -> bool {
        self.columns.iter().all(|column| column.fill.is_some() || part.position(column.id).is_some())
    }
}

impl StoredColumn {
    pub fn new(id: ColumnId, name: &str, data_type: DataType) -> Self {
        Self { id, former_ids: Vec::new(), name: name.to_owned(), data_type, fill: None }
    }
}
