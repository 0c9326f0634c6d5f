//! FINAL: threads take layers to merge, and then share the scan of the rows that need no merge.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::compute::filter_record_batch;
use datafusion::logical_expr::{Expr as PlanExpr, ident};
use datafusion::physical_plan::ExecutionPlan;
use futures::stream::FuturesOrdered;
use futures::{FutureExt, StreamExt, stream};
use hothouse_context::{BATCH_ROWS, Batches, once_per_run, stream_source};
use hothouse_core::{Event, Header, NamedType, Result};
use hothouse_execution::incremental::{FinalParts, Reach};
use hothouse_planner::{QueryContext, ScanRequest};
use hothouse_scan::{FileRows, Queue, ROWS_PER_PARTITION, Ranges};
use hothouse_storage::TimeSpan;
use hothouse_storage::table::{Lineage, Part};
use itertools::Itertools;

use super::Snapshot;
use super::key_index::indexed_key;
use super::layers::{Division, Layer};
use crate::merging::{Keyed, KeyedBatches, Keys, MergeRule, Purpose, merge};
use crate::spec::keys::{Key, TableKeys};
use crate::spec::references::referenced;

/// More than one, so that a thread with an easy layer can help with the rest.
const LAYERS_PER_THREAD: usize = 2;
/// All inputs together fetch ahead by at most the query's memory allowance divided by this.
const WINDOW_DIVISOR: u64 = 8;
const MAX_SMALL_INPUTS_AT_ONCE: usize = 64;

struct FinalScan {
    context: QueryContext,
    /// Its columns come first in both kinds of ranges.
    request: ScanRequest,
    threads: usize,
    /// What a thread takes at a time.
    tasks: Vec<Vec<Layer>>,
    merged: Ranges,
    key: Key,
    rule: Option<Arc<MergeRule>>,
    /// The columns of `merged` that the rule is bound to. The others serve only the key.
    rule_columns: Vec<usize>,
    unmerged: Ranges,
    rule_for_unmerged: Option<Arc<MergeRule>>,
}

/// What FINAL has to read.
struct Selection {
    parts: Vec<Arc<Part>>,
    /// Skipping a row by any other condition could expose the older one that it replaces.
    on_key: Vec<PlanExpr>,
    /// Whether each partition is merged on its own.
    by_partition: bool,
}

impl Snapshot {
    /// The parts that FINAL reads. A part can change only the rows that have its values of a key's column, or that
    /// are in its partition, if that is merged on its own.
    pub(super) async fn parts_with_reach(
        &self,
        context: &QueryContext,
        request: &ScanRequest,
    ) -> Result<FinalParts> {
        let (keys, columns) = (TableKeys::of(context, &self.spec).await?, self.wanted(request));
        let Selection { parts, by_partition, .. } = self.parts_for_final(context, request, &keys).await?;
        let of_partition = referenced(self.spec.partition_key());
        let reach = |column: &NamedType| {
            let id = self.spec.schema.columns[self.spec.header.position(&column.name)?].id;
            if keys.sorting.determines(&ident(&column.name)) {
                let spans = parts.iter().map(|part| part.span(id)).collect::<Option<_>>()?;
                return Some(Reach { spans, is_own: true });
            }
            let mut reach =
                Some(Vec::new()).filter(|_| by_partition && of_partition.contains(&column.name))?;
            for parts in parts.chunk_by(|first, next| first.partition_id == next.partition_id) {
                let hull =
                    parts.iter().try_fold(TimeSpan::EMPTY, |all, part| Some(all.hull(part.span(id)?)))?;
                reach.extend(parts.iter().map(|_| hull));
            }
            Some(Reach { spans: reach, is_own: false })
        };
        let (snapshot, own_context, own_parts) = (self.clone(), context.clone(), parts.clone());
        let sources = move |position: usize| {
            let (snapshot, context, part) =
                (snapshot.clone(), own_context.clone(), own_parts[position].clone());
            async move {
                snapshot.sources_of(&context, &part, &[Lineage::FOOTER_KEY, Lineage::FINAL_FOOTER_KEY]).await
            }
            .boxed()
        };
        let reader = self.table.disk.reader(&context.settings, &context.events);
        Ok(FinalParts {
            origin: self.origin(&columns, Vec::new()),
            reach: columns.iter().map(reach).collect(),
            parts: parts.iter().map(|part| (part.identity().to_owned(), part.rows)).collect(),
            sources: Box::new(sources),
            scan: self.parts_scan(&reader, &parts, &columns.clone().into(), Vec::new())?,
            columns,
        })
    }

    pub(super) async fn scan_final(
        &self,
        context: &QueryContext,
        request: ScanRequest,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (spec, keys) = (&self.spec, TableKeys::of(context, &self.spec).await?);
        let wanted = Header::from(self.wanted(&request));
        let for_rule = self.widened(&wanted, MergeRule::inputs(spec, &wanted));
        let for_key = self.widened(&for_rule, referenced(spec.sorting_key()));
        let Selection { parts, on_key, by_partition } =
            self.parts_for_final(context, &request, &keys).await?;
        context.events.add(Event::SelectedParts, parts.len() as u64);

        let reader = self.table.disk.reader(&context.settings, &context.events);
        let merged = self.parts_scan(&reader, &parts, &for_key, on_key)?.open(context).await?;
        let (files, rows, threads) =
            (merged.files().collect_vec(), merged.rows(), context.settings.threads());
        let layer_rows = if threads == 1 { usize::MAX } else { rows / (LAYERS_PER_THREAD * threads) };
        let partition = |rows: &FileRows| by_partition.then_some(&parts[rows.file].partition_id);
        let (mut division, indexed_key) = (Division::default(), indexed_key(spec)?);
        for files in files.chunk_by(|first, next| partition(&first.0) == partition(&next.0)) {
            // A small result stays in the order of its keys.
            match rows {
                ..=BATCH_ROWS => division.add_whole(files),
                _ => division.add(files, &keys.sorting, &indexed_key, layer_rows)?,
            }
        }

        let Division { mut unmerged, layers } = division;
        let hiding = MergeRule::hiding_column(spec);
        let for_unmerged = self.widened(&wanted, hiding.into_iter().cloned().collect());
        let mut own_parts = Vec::new();
        for rows in &mut unmerged {
            own_parts.push(parts[std::mem::replace(&mut rows.file, own_parts.len())].clone());
        }
        let scan = self.parts_scan(&reader, &own_parts, &for_unmerged, request.filters.clone())?;
        let unmerged = scan.open(context).await?.within(&unmerged);
        let merged_rows: usize = layers.iter().map(|layer| merged.within(&layer.files).rows()).sum();
        context.progress.add_rows_to_read((merged_rows + unmerged.rows()) as u64);
        context.events.add(Event::FinalMergedRows, merged_rows as u64);

        let threads =
            threads.min(layers.len().min(merged_rows / ROWS_PER_PARTITION).max(unmerged.partitions()));
        let scan = Arc::new(FinalScan {
            context: context.clone(),
            request: ScanRequest { columns: (0..wanted.len()).collect(), ..request },
            threads,
            tasks: tasks(layers),
            merged,
            key: keys.sorting.over(&for_key)?,
            rule: MergeRule::bind(spec, &for_rule, Purpose::Final)?,
            rule_columns: (0..for_rule.len()).collect(),
            unmerged,
            rule_for_unmerged: hiding
                .map_or(Ok(None), |_| MergeRule::bind(spec, &for_unmerged, Purpose::Final))?,
        });
        let (schema, shared) = (scan.request.schema.clone(), scan.clone());
        let work = once_per_run(threads, move || (Arc::new(AtomicUsize::new(0)), shared.unmerged.queue()));
        stream_source(context, schema, threads, move |_| {
            let (tasks_taken, unmerged) = work();
            scan.clone().rows(tasks_taken, unmerged)
        })
    }

    /// `header`, and after it those of the stored columns in `names` that it lacks.
    fn widened(&self, header: &Header, names: BTreeSet<String>) -> Header {
        let stored = self.spec.header.iter();
        let more =
            stored.filter(|column| names.contains(&column.name) && header.position(&column.name).is_none());
        header.iter().chain(more).cloned().collect()
    }

    /// Partitions that are merged on their own can also be skipped, whole, by conditions on their key's columns.
    async fn parts_for_final(
        &self,
        context: &QueryContext,
        request: &ScanRequest,
        keys: &TableKeys,
    ) -> Result<Selection> {
        let by_partition = context.settings.do_not_merge_across_partitions_select_final
            || keys.partition.exprs.iter().all(|item| keys.sorting.determines(&item.expr));
        let on_key =
            request.filters.iter().filter(|filter| keys.sorting.determines(filter)).cloned().collect_vec();
        let names = referenced(self.spec.partition_key());
        let is_on_partition = |filter: &&PlanExpr| {
            by_partition && filter.column_refs().iter().all(|column| names.contains(&column.name))
        };
        let on_partition = request.filters.iter().filter(is_on_partition).cloned().collect_vec();
        let mut parts = self.prune(context, &self.state.parts, &on_key).await?;
        let matching = self.prune(context, &parts, &on_partition).await?;
        let partitions: HashSet<_> = matching.iter().map(|part| &part.partition_id).collect();
        parts.retain(|part| partitions.contains(&part.partition_id));
        self.check_read_limits(&context.settings, request.columns.len(), &parts)?;
        self.record_scan(context, &parts, &on_key, &self.wanted(request));
        Ok(Selection { parts, on_key, by_partition })
    }
}

/// Small layers are begun together, so that their waits for the store overlap.
fn tasks(layers: Vec<Layer>) -> Vec<Vec<Layer>> {
    let (mut tasks, mut rows, mut inputs) = (Vec::<Vec<Layer>>::new(), 0, 0);
    for layer in layers {
        let own_rows: usize = layer.files.iter().flat_map(|file| &file.spans).map(|span| span.len()).sum();
        (rows, inputs) = (rows + own_rows, inputs + layer.files.len());
        match tasks.last_mut() {
            Some(task) if rows <= ROWS_PER_PARTITION && inputs <= MAX_SMALL_INPUTS_AT_ONCE => {
                task.push(layer)
            }
            _ => {
                (rows, inputs) = (own_rows, layer.files.len());
                tasks.push(vec![layer]);
            }
        }
    }
    tasks
}

impl FinalScan {
    /// One thread's share.
    fn rows(self: Arc<Self>, tasks_taken: Arc<AtomicUsize>, unmerged: Queue) -> Batches {
        let (scan, read) = (self.clone(), Arc::new(AtomicUsize::new(0)));
        let (counter, rule) = (read.clone(), self.rule_for_unmerged.clone());
        let layers = std::iter::from_fn(move || {
            let task = scan.tasks.get(tasks_taken.fetch_add(1, Ordering::Relaxed))?;
            let mut begun = FuturesOrdered::new();
            for layer in task {
                let inputs = layer.files.iter().map(|rows| scan.input(layer, rows, counter.clone()));
                begun.push_back(merge(inputs.collect(), scan.rule.clone()).into_future());
            }
            let whole: Batches = begun.flat_map(|(first, rest)| stream::iter(first).chain(rest)).boxed();
            Some(whole)
        });
        let (counter, wanted) = (read.clone(), self.request.columns.clone());
        let unmerged = unmerged.batches().map(move |batch| {
            let batch = batch?;
            counter.fetch_add(batch.num_rows(), Ordering::Relaxed);
            let Some(rule) = &rule else { return Ok(batch) };
            Ok(filter_record_batch(&batch.project(&wanted)?, &rule.shown_alone(&batch))?)
        });
        // The source reports the rows that it is given, and these are the others.
        let mut reported = 0;
        let shown = stream::iter(layers).flatten().chain(unmerged).map(move |batch| {
            let batch = self.request.project(&batch?)?;
            let dropped = read.load(Ordering::Relaxed).saturating_sub(reported + batch.num_rows());
            reported += batch.num_rows() + dropped;
            self.context.record_read(dropped, dropped)?;
            Ok(batch)
        });
        shown.boxed()
    }

    /// The rows of one part that belong to `layer`.
    fn input(self: &Arc<Self>, layer: &Layer, rows: &FileRows, read: Arc<AtomicUsize>) -> KeyedBatches {
        let window =
            self.context.memory.allowance() / WINDOW_DIVISOR / (self.threads * layer.files.len()) as u64;
        let batches = self.merged.within(std::slice::from_ref(rows)).queue_within(window).batches();
        let (scan, start, end) = (self.clone(), layer.start.clone(), layer.end.clone());
        let trimmed = batches.map(move |batch| {
            let batch = batch?;
            read.fetch_add(batch.num_rows(), Ordering::Relaxed);
            let all = Keyed { keys: Keys::of(&scan.key, &batch)?, rows: batch.project(&scan.rule_columns)? };
            let before = |bound: &Option<Keys>, otherwise| {
                bound
                    .as_ref()
                    .map_or(Ok(otherwise), |bound| all.count_before(bound, 0, std::cmp::Ordering::is_lt))
            };
            let start = before(&start, 0)?;
            Ok(all.slice(start..before(&end, all.count())?.max(start)))
        });
        trimmed.boxed()
    }
}
