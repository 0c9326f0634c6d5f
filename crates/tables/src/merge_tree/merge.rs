//! Merges neighbouring parts into one.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt8Array};
use arrow::datatypes::{DataType as Arrow, Field, SchemaBuilder, UInt8Type};
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_context::Batches;
use hothouse_core::{Event, Metric, Result, bail};
use hothouse_planner::QueryContext;
use hothouse_storage::table::{Part, Replacement, TableChange, TableState};
use parking_lot::Mutex;

use super::activity::Activity;
use super::part_file::PartWriter;
use super::policy::MAX_PARTS;
use super::{MAX_ATTEMPTS, MergeTree, Snapshot, Versioning};
use crate::merging::{Keyed, KeyedBatches, MergeRule, Purpose, deduplicate, keyed, merge};
use crate::spec::engine::MergeMode;
use crate::spec::keys::TableKeys;

/// A merge of more rows does not remember where each came from, so a DELETE in its sources makes it start over.
const MAX_TRACED_ROWS: u64 = 64 << 20;

/// What a merge does beyond the engine's rule and the table's TTL.
#[derive(Clone, Debug, Default)]
pub(super) struct MergeOptions {
    /// Of rows that are equal in these columns, keep the first.
    pub deduplicate_by: Option<Vec<String>>,
    /// Drop the rows of a ReplacingMergeTree that are marked as deleted.
    pub cleanup: bool,
}

/// For each merged row so far, the number of its source.
type Origins = Arc<Mutex<Vec<u8>>>;

impl MergeTree {
    /// When stopping, waits until no merge that began before can commit. With `only_ttl`, merges go on, but expire nothing.
    pub async fn set_merges_stopped(&self, only_ttl: bool, stopped: bool) {
        let flag = if only_ttl { &self.ttl_merges_are_stopped } else { &self.merges_are_stopped };
        flag.store(stopped, Ordering::SeqCst);
        if stopped {
            self.activities.wait_for_merges(|_| true).await;
        }
    }

    pub(super) fn check_merges_allowed(&self) -> Result<()> {
        if self.merges_are_stopped.load(Ordering::SeqCst) || self.stored.current().moved_to.is_some() {
            bail!(Aborted, "Merges of the table are stopped");
        }
        Ok(())
    }

    /// The parts as they are now, unless one is gone.
    fn find_all(&self, parts: &[Arc<Part>]) -> Option<Vec<Arc<Part>>> {
        let state = self.stored.current();
        parts.iter().map(|part| state.find(part).cloned()).collect()
    }
}

impl Snapshot {
    /// How many of `parts` one merge can read side by side. Each takes at least a few pages of every column.
    pub(super) fn merge_width(&self, context: &QueryContext, parts: &[Arc<Part>]) -> usize {
        const PAGE_BYTES: u64 = 1 << 20;
        const ALLOWANCE_DIVISOR: u64 = 16;
        let page_bytes = |part: &Arc<Part>| -> u64 {
            let pages = part.rows.div_ceil(self.spec.settings.index_granularity).max(1);
            let bytes = part.columns.iter().map(|column| column.uncompressed_bytes);
            bytes.map(|bytes| (bytes / pages).min(PAGE_BYTES).max(bytes / part.rows.max(1))).sum()
        };
        let each = parts.iter().map(page_bytes).max().unwrap_or(0).max(1);
        (context.memory.allowance() / ALLOWANCE_DIVISOR / each).clamp(2, MAX_PARTS as u64) as usize
    }

    /// Merges the sources of `activity`, which this server has claimed. False if one of them was replaced first, or
    /// the table altered.
    pub(super) async fn merge(
        &self,
        context: &QueryContext,
        activity: &Arc<Activity>,
        options: &MergeOptions,
    ) -> Result<bool> {
        let _running = context.engine.metrics.track(Metric::Merge);
        let work = Box::pin(self.write_and_commit(context, activity, options));
        let has_merged = self.table.keeping_claim(&activity.sources, work).await?;
        context.events.increment(if has_merged { Event::Merge } else { Event::MergesDiscarded });
        context.events.add(Event::MergedRows, activity.rows_read.load(Ordering::Relaxed));
        Ok(has_merged)
    }

    async fn write_and_commit(
        &self,
        context: &QueryContext,
        activity: &Arc<Activity>,
        options: &MergeOptions,
    ) -> Result<bool> {
        let (sources, like) = (&activity.sources, Part::succeeding(&activity.sources));
        let context = &self.keeping_cached(context, sources).await;
        let mut writer = PartWriter::new(context, &self.table).await?;
        let purpose = if options.cleanup { Purpose::Cleanup } else { Purpose::Merge };
        let rule = MergeRule::bind(&self.spec, &self.spec.header, purpose)?;
        let keeps_values = rule.as_ref().is_none_or(|rule| !rule.changes_values());
        if keeps_values {
            let only_replaces = matches!(self.spec.merge_mode(), MergeMode::Replacing { .. })
                && !options.cleanup
                && options.deduplicate_by.is_none();
            writer.lineage = self.lineage(context, sources, only_replaces).await?;
        }
        let is_traced = keeps_values && like.rows <= MAX_TRACED_ROWS.min(context.memory.allowance() / 32);
        let origins = is_traced.then(Origins::default);
        let (key, table, watched) =
            (TableKeys::of(context, &self.spec).await?.sorting.clone(), self.table.clone(), sources.clone());
        let inputs = sources.iter().map(|part| {
            let (snapshot, context, part, inputs) =
                (self.clone(), context.clone(), part.clone(), sources.len());
            let rows = stream::once(async move { snapshot.read_whole(&context, &part, inputs).await });
            keyed(activity.count(rows.try_flatten().boxed()), &key)
        });
        let rows = match &origins {
            Some(origins) => merge_tracing(inputs, rule, origins.clone()),
            None => merge(inputs.collect(), rule),
        };
        let mut rows = rows
            .map(move |batch| match table.find_all(&watched) {
                Some(_) => table.check_merges_allowed().and(batch),
                None => bail!(Aborted, "A source of the merge was replaced"),
            })
            .boxed();
        if let Some(names) = &options.deduplicate_by {
            rows = deduplicate(
                rows,
                key,
                names.iter().filter_map(|name| self.spec.header.position(name)).collect(),
            );
        }
        let rows_read = like.rows;
        let (merged, has_expired) =
            match self.write_unexpired(&writer, like, rows, self.table.expiry_time()).await {
                Err(_) if self.table.find_all(sources).is_none() => return Ok(false),
                merged => merged?,
            };

        let keeps_rows =
            keeps_values && !has_expired && merged.as_ref().is_some_and(|part| part.rows == rows_read);
        let origins = origins.filter(|_| keeps_rows).map(|origins| std::mem::take(&mut *origins.lock()));
        // Rows must not be lost to a TTL or a sorting key that the table no longer has.
        let schema_version = (!keeps_rows).then_some(self.spec.schema.version);
        let (mut expected, mut result) = (sources.clone(), merged.clone());
        for _ in 0..MAX_ATTEMPTS {
            self.table.check_merges_allowed()?;
            if commit(&writer, expected.clone(), result, schema_version).await? {
                return Ok(true);
            }
            let now = self.table.find_all(sources).filter(|now| *now != expected);
            let (Some(now), Some(merged), Some(origins)) = (now, &merged, &origins) else { break };
            result = Some(writer.carry_over_deletions(merged, sources, &now, origins).await?);
            expected = now;
        }
        Ok(false)
    }

    /// A context that writes the merged part to the distributed cache, if its largest source is cached there.
    async fn keeping_cached(&self, context: &QueryContext, sources: &[Arc<Part>]) -> QueryContext {
        let mut context = context.clone();
        if let Some(largest) = sources.iter().max_by_key(|part| part.bytes) {
            let path = self.table.stored.part_path(&largest.file);
            if self.table.disk.is_in_distributed_cache(&path, largest.bytes, &context.events).await {
                Arc::make_mut(&mut context.settings).write_through_distributed_cache = true;
            }
        }
        context
    }
}

/// Each row carries the number of its input through the merge, in a column of its own.
fn merge_tracing(
    inputs: impl Iterator<Item = KeyedBatches>,
    rule: Option<Arc<MergeRule>>,
    origins: Origins,
) -> Batches {
    let numbered = inputs.zip(0..).map(|(input, number)| {
        let add_number = move |Keyed { rows, keys }| {
            let mut fields = SchemaBuilder::from(rows.schema_ref().fields());
            fields.push(Field::new("", Arrow::UInt8, false));
            let numbers: ArrayRef = Arc::new(UInt8Array::from_value(number, rows.num_rows()));
            let rows = RecordBatch::try_new(fields.finish().into(), [rows.columns(), &[numbers]].concat())?;
            Ok(Keyed { rows, keys })
        };
        input.map(move |batch| batch.and_then(add_number)).boxed()
    });
    let take_numbers = move |mut rows: RecordBatch| {
        let numbers = rows.remove_column(rows.num_columns() - 1);
        origins.lock().extend_from_slice(numbers.as_primitive::<UInt8Type>().values());
        rows
    };
    merge(numbered.collect(), rule).map_ok(take_numbers).boxed()
}

/// A merge that changes the rows gives the `schema_version` by which it did.
async fn commit(
    writer: &PartWriter,
    sources: Vec<Arc<Part>>,
    result: Option<Arc<Part>>,
    schema_version: Option<u64>,
) -> Result<bool> {
    let parts = Replacement::new(&sources, Vec::from_iter(result));
    let prepare = move |state: &TableState| {
        let still_fits = state.has_all(&sources)
            && schema_version.is_none_or(|version| version == state.schema.version)
            && parts.added.iter().all(|part| state.schema.can_read(part));
        Ok(still_fits
            .then(|| TableChange::Merge { parts: parts.clone(), keeps_rows: schema_version.is_none() }))
    };
    // OPTIMIZE can drop rows, as with DEDUPLICATE.
    let versioning =
        if writer.context.statement.is_empty() { Versioning::None } else { Versioning::Statement };
    let outcome = writer.table.commit(&writer.context, Some(&writer.lease), versioning, prepare).await;
    writer.table.request_collection();
    outcome
}
