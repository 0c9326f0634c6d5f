//! Drops, on each thread and before the sort, the rows that a LIMIT BY after it cannot keep.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::buffer::BooleanBuffer;
use arrow::compute::{SortOptions, filter_record_batch};
use arrow::row::{RowConverter, SortField};
use futures::StreamExt;
use hothouse_context::Batches;
use hothouse_core::Result;

use super::{Operator, OperatorContext, columns_named};
use crate::group_keys::GroupKeys;

/// With more memory than this, it lets all further rows pass.
const MAX_BYTES: usize = 8 << 20;

/// Keeps a row unless it has seen `count` rows with the same keys that come before it by `order`.
#[derive(Debug)]
pub struct BestPerKey {
    /// At least one.
    pub keys: Vec<String>,
    pub order: (String, SortOptions),
    /// From 1 to [`Self::MAX_COUNT`].
    pub count: usize,
}

impl BestPerKey {
    pub const MAX_COUNT: usize = 128;
}

impl Operator for BestPerKey {
    fn reads(&self) -> Vec<String> {
        self.keys.iter().chain([&self.order.0]).cloned().collect()
    }

    fn is_serial(&self) -> bool {
        false
    }

    fn encodes_keys(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, input: Batches, run: OperatorContext) -> Result<Batches> {
        let type_of = |name: &String| run.schema.field_with_name(name).map(|field| field.data_type());
        let groups = GroupKeys::new(self.keys.iter().map(type_of).collect::<Result<Vec<_>, _>>()?)?;
        let format = RowConverter::new(vec![SortField::new_with_options(
            type_of(&self.order.0)?.clone(),
            self.order.1,
        )])?;
        let mut best = Some(Best { groups, format, ranks: Vec::new() });
        let narrow = move |rows: Result<RecordBatch>| {
            let rows = rows.and_then(|rows| run.batch(rows.columns().to_vec(), rows.num_rows()))?;
            best.take_if(|best| best.groups.bytes() + size_of_val(&best.ranks[..]) > MAX_BYTES);
            let Some(best) = &mut best else { return Ok(rows) };
            Ok(filter_record_batch(&rows, &best.contenders(&self, &rows)?.into())?)
        };
        Ok(input.map(narrow).boxed())
    }
}

struct Best {
    groups: GroupKeys,
    format: RowConverter,
    /// For each group, the least `count` ranks, ascending. A rank is the start of a value in Arrow's row format.
    ranks: Vec<u128>,
}

impl Best {
    fn contenders(&mut self, operator: &BestPerKey, rows: &RecordBatch) -> Result<BooleanBuffer> {
        let (count, mut groups) = (operator.count, Vec::new());
        self.groups.intern(&columns_named(rows, &operator.keys)?, &mut groups)?;
        self.ranks.resize(self.groups.len() * count, u128::MAX);
        let values =
            self.format.convert_columns(&columns_named(rows, std::slice::from_ref(&operator.order.0))?)?;
        let rank = |value: &[u8]| {
            (value.iter().zip((0..u128::BITS).step_by(8).rev()))
                .fold(0, |rank, (byte, shift)| rank | u128::from(*byte) << shift)
        };
        let ranks: Vec<u128> = values.iter().map(|value| rank(value.data())).collect();
        for (&group, &rank) in groups.iter().zip(&ranks) {
            let least = &mut self.ranks[group * count..][..count];
            if rank < least[count - 1] {
                let place = least.partition_point(|other| *other <= rank);
                least.copy_within(place..count - 1, place + 1);
                least[place] = rank;
            }
        }
        Ok(BooleanBuffer::collect_bool(ranks.len(), |row| {
            ranks[row] <= self.ranks[(groups[row] + 1) * count - 1]
        }))
    }
}

impl fmt::Display for BestPerKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "BestPerKey: keys=[{}], order={}, count={}", self.keys.join(", "), self.order.0, self.count)
    }
}
