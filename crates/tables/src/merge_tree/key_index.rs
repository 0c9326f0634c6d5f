//! Builds the index of a part's sorting key, by which FINAL finds the rows that need no merge.

use std::sync::Arc;

use arrow::array::RecordBatch;
use hothouse_core::{DataType, Result, column};
use hothouse_storage::table::{KeyIndex, KeyIndexHeader, KeyMarks};

use crate::merging::{Keyed, Keys};
use crate::spec::TableSpec;
use crate::spec::keys::Key;

pub(super) struct KeyIndexer {
    key: Arc<Key>,
    header: KeyIndexHeader,
    marks: KeyMarks,
    rows: usize,
    last: Option<Keys>,
}

/// The sorting key as an index names it.
pub(super) fn indexed_key(spec: &TableSpec) -> Result<Vec<String>> {
    spec.sorting_key().iter().map(|item| spec.text_with_column_ids(item)).collect()
}

/// The types of a mark's values. They end before any that may hold a NaN, whose place in the order JSON would lose.
pub(super) fn mark_types(key: &Key) -> impl Iterator<Item = &DataType> {
    key.types().take_while(|data_type| !data_type.base().is_float() && !data_type.base().is_composite())
}

impl KeyIndexer {
    pub fn new(spec: &TableSpec, key: Arc<Key>, granule_rows: usize) -> Result<Self> {
        let header = KeyIndexHeader { key: indexed_key(spec)?, granule_rows, is_unique: true };
        Ok(Self { key, header, marks: KeyMarks::default(), rows: 0, last: None })
    }

    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let (count, granule_rows) = (batch.num_rows(), self.header.granule_rows);
        if count == 0 {
            return Ok(());
        }
        let keyed = Keyed::of(&self.key, batch.clone())?;
        for row in (self.rows.next_multiple_of(granule_rows) - self.rows..count).step_by(granule_rows) {
            self.mark(&keyed.keys, row);
        }
        if self.header.is_unique {
            let across = self.last.as_ref().map(|last| last.comparator(&keyed.keys)).transpose()?;
            self.header.is_unique =
                across.is_none_or(|compare| compare(0, 0).is_ne()) && keyed.runs()?.count() == count;
        }
        (self.rows, self.last) = (self.rows + count, Some(keyed.keys.copied(count - 1..count)?));
        Ok(())
    }

    pub fn finish(mut self) -> Option<String> {
        let last = self.last.take()?;
        self.mark(&last, 0);
        KeyIndex::text(&self.header, &self.marks)
    }

    fn mark(&mut self, keys: &Keys, row: usize) {
        let columns = mark_types(&self.key).zip(&keys.0);
        self.marks.push(columns.map(|(data_type, key)| column::value_at(data_type, &key.values, row)));
    }
}
