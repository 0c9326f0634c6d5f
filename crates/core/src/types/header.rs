//! The names and types of a result's or a table's columns.

use std::ops::Deref;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema, SchemaRef};

use super::DataType;
use crate::Result;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct NamedType {
    pub name: String,
    pub data_type: DataType,
}

impl NamedType {
    pub fn new(name: impl Into<String>, data_type: DataType) -> Self {
        Self { name: name.into(), data_type }
    }

    pub fn arrow_field(&self) -> Field {
        Field::new(&self.name, self.data_type.to_arrow(), true)
    }
}

/// Describes record batches by position: the names in a batch's own schema carry no meaning, and
/// the names here may repeat.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Header(Arc<[NamedType]>);

impl Header {
    pub fn position(&self, name: &str) -> Option<usize> {
        self.iter().position(|column| column.name == name)
    }

    pub fn arrow_schema(&self) -> SchemaRef {
        Arc::new(Schema::new(self.iter().map(NamedType::arrow_field).collect::<Vec<_>>()))
    }

    /// Checks that the columns have this header's Arrow forms and `rows` rows each.
    pub fn batch(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(self.arrow_schema(), columns, &options)?)
    }
}

impl Deref for Header {
    type Target = [NamedType];

    fn deref(&self) -> &[NamedType] {
        &self.0
    }
}

impl From<Vec<NamedType>> for Header {
    fn from(columns: Vec<NamedType>) -> Self {
        Self(columns.into())
    }
}

impl FromIterator<NamedType> for Header {
    fn from_iter<I: IntoIterator<Item = NamedType>>(columns: I) -> Self {
        Self(columns.into_iter().collect())
    }
}
