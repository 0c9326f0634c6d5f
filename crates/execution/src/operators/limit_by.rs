//! Numbers the rows that share a key, as they arrive. LIMIT BY, DISTINCT, ANY joins and the set
//! operations that count duplicates are all built on this.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch, UInt64Array};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Field, FieldRef};
use futures::StreamExt;
use hothouse_context::Batches;
use hothouse_core::{Error, Result};

use super::{Operator, OperatorContext, columns_named};
use crate::group_keys::GroupKeys;

#[derive(Debug)]
pub struct LimitBy {
    /// With no keys, all rows form one group.
    pub keys: Vec<String>,
    /// The row numbers to keep within each key, counted from 0.
    pub keep: Range<u64>,
    /// The name of an added column that holds each row's number.
    pub number: Option<String>,
    /// Raised instead of dropping a row.
    pub on_excess: Option<Error>,
}

impl LimitBy {
    pub fn first(keys: Vec<String>) -> Self {
        Self { keys, keep: 0..1, number: None, on_excess: None }
    }

    pub fn numbered(keys: Vec<String>, number: String) -> Self {
        Self { keys, keep: 0..u64::MAX, number: Some(number), on_excess: None }
    }
}

impl Operator for LimitBy {
    fn reads(&self) -> Vec<String> {
        self.keys.clone()
    }

    fn output(&self, mut input: Vec<FieldRef>) -> Vec<FieldRef> {
        input.extend(self.number.iter().map(|name| Arc::new(Field::new(name, DataType::UInt64, true))));
        input
    }

    fn encodes_keys(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, input: Batches, run: OperatorContext) -> Result<Batches> {
        let positions =
            self.keys.iter().map(|key| run.schema.index_of(key)).collect::<Result<Vec<_>, _>>()?;
        let types = positions.iter().map(|&position| run.schema.field(position).data_type());
        let groups = (!positions.is_empty()).then(|| GroupKeys::new(types)).transpose()?;
        let mut counter = Counter { operator: self, groups, counts: Vec::new(), run };
        Ok(input.map(move |batch| counter.push(&batch?)).boxed())
    }
}

impl fmt::Display for LimitBy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LimitBy: keys=[{}]", self.keys.join(", "))?;
        match &self.number {
            Some(number) => write!(f, ", number={number}"),
            None => write!(f, ", keep={:?}", self.keep),
        }
    }
}

struct Counter {
    operator: Arc<LimitBy>,
    groups: Option<GroupKeys>,
    counts: Vec<u64>,
    run: OperatorContext,
}

impl Counter {
    fn push(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        let numbers = self.number_rows(batch)?;
        let keep = BooleanArray::from_unary(&numbers, |number| self.operator.keep.contains(&number));
        if let Some(error) = self.operator.on_excess.as_ref().filter(|_| keep.false_count() > 0) {
            return Err(error.clone());
        }
        let mut columns = batch.columns().to_vec();
        if self.operator.number.is_some() {
            columns.push(Arc::new(numbers));
        }
        Ok(filter_record_batch(&self.run.batch(columns, batch.num_rows())?, &keep)?)
    }

    fn number_rows(&mut self, batch: &RecordBatch) -> Result<UInt64Array> {
        let mut group_of_row = vec![0; batch.num_rows()];
        let mut group_count = 1;
        if let Some(groups) = &mut self.groups {
            groups.intern(&columns_named(batch, &self.operator.keys)?, &mut group_of_row)?;
            group_count = groups.len();
        }
        self.counts.resize(group_count, 0);
        Ok(UInt64Array::from_iter_values(group_of_row.into_iter().map(|group| {
            self.counts[group] += 1;
            self.counts[group] - 1
        })))
    }
}
