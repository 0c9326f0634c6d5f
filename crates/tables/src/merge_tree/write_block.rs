//! Sorts a block of inserted rows, and writes it as one part for each partition.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_context::{BATCH_ROWS, Batches};
use hothouse_core::{Result, bail};
use hothouse_planner::QueryContext;
use hothouse_storage::table::Part;

use super::Snapshot;
use super::block::Block;
use super::part_file::PartWriter;
use crate::merging::{Keys, MergeRule, Purpose, Sorter, check_signs, keyed, merge, take_rows};
use crate::spec::keys::TableKeys;

const PARTS_IN_FLIGHT: usize = 32;

impl Snapshot {
    /// Also finds what is wrong with the block's keys, so that an INSERT fails before it joins others.
    pub(super) async fn partitions_of(
        &self,
        context: &QueryContext,
        block: &Block,
    ) -> Result<BTreeSet<String>> {
        if block.batches.is_empty() {
            return Ok(BTreeSet::new());
        }
        let keys = TableKeys::of(context, &self.spec).await?;
        let rows = concat_batches(&self.spec.header.arrow_schema(), &block.batches)?;
        keys.sorting.columns(&rows)?;
        check_signs(&self.spec, &rows)?;
        for deadline in self.spec.deadlines(context).await? {
            deadline.evaluate(&rows)?;
        }
        let (values, max_partitions) =
            (keys.partition.columns(&rows)?, context.settings.max_partitions_per_insert_block);
        let partitions = by_partition(&rows, &keys, max_partitions)?;
        Ok(partitions.iter().map(|rows| keys.partition_at(&values, rows[0] as usize).0).collect())
    }

    pub(super) async fn write_block(&self, writer: &PartWriter, mut block: Block) -> Result<Vec<Arc<Part>>> {
        if block.batches.is_empty() {
            return Ok(Vec::new());
        }
        let (spec, keys) = (&self.spec, TableKeys::of(&writer.context, &self.spec).await?);
        let rows = concat_batches(&spec.header.arrow_schema(), &std::mem::take(&mut block.batches))?;
        let partitions = split(&rows, &keys, writer.context.settings.max_partitions_per_insert_block)?;
        check_signs(spec, &rows)?;
        let rule = MergeRule::bind(spec, &spec.header, Purpose::Merge)?;
        let mut writes = Vec::new();
        for (like, order) in partitions {
            let mut batches = in_order(rows.clone(), order);
            if rule.is_some() && writer.context.settings.optimize_on_insert {
                batches = merge(vec![keyed(batches, &keys.sorting)], rule.clone());
            }
            writes.push(writer.write(spec, like, batches));
        }
        let parts: Vec<_> = stream::iter(writes).buffered(PARTS_IN_FLIGHT).try_collect().await?;
        Ok(parts.into_iter().flatten().collect())
    }
}

/// The rows of each partition.
fn by_partition(batch: &RecordBatch, keys: &TableKeys, max_partitions: u64) -> Result<Vec<Vec<u32>>> {
    let partition_keys = keys.partition.rows(batch)?;
    let mut partitions = BTreeMap::<_, Vec<u32>>::new();
    let mut rows = 0..batch.num_rows();
    // Adjacent rows mostly share a partition, so the map is searched once for each run.
    while let Some(first) = rows.next() {
        let key = partition_keys.row(first);
        let end = rows.clone().find(|row| partition_keys.row(*row) != key).unwrap_or(rows.end);
        partitions.entry(key).or_default().extend(first as u32..end as u32);
        rows.start = end;
        if (1..partitions.len() as u64).contains(&max_partitions) {
            bail!(
                TooManyParts,
                "One block of the INSERT has more than {max_partitions} partitions (max_partitions_per_insert_block)"
            );
        }
    }
    Ok(partitions.into_values().collect())
}

/// For each partition, its rows in the order of the sorting key. Equal keys keep their order.
fn split(batch: &RecordBatch, keys: &TableKeys, max_partitions: u64) -> Result<Vec<(Part, Vec<u32>)>> {
    let partitions = by_partition(batch, keys, max_partitions)?;
    let (values, sorting_keys) = (keys.partition.columns(batch)?, Keys::of(&keys.sorting, batch)?);
    let sorter = Sorter::new(&sorting_keys.0)?;
    let sorted = |rows: Vec<u32>| {
        let (partition_id, partition) = keys.partition_at(&values, rows[0] as usize);
        (
            Part { partition_id, partition, rows: rows.len() as u64, ..Part::default() },
            sorter.sort(rows).order,
        )
    };
    Ok(partitions.into_iter().map(sorted).collect())
}

fn in_order(batch: RecordBatch, order: Vec<u32>) -> Batches {
    let starts = stream::iter((0..order.len()).step_by(BATCH_ROWS));
    starts
        .map(move |start| take_rows(&batch, order[start..order.len().min(start + BATCH_ROWS)].to_vec()))
        .boxed()
}
