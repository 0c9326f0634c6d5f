//! Turns a row range into batches, from the columns cache or from fetched pages.
//!
//! The columns cache holds granules: aligned runs of 65,536 rows of one column. To use the cache, a range is widened to
//! whole granules, and the output batches are trimmed back to the range.

use std::collections::HashMap;
use std::iter::Flatten;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, BooleanBufferBuilder, RecordBatch, RecordBatchOptions, UInt64Array,
};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use arrow::datatypes::UInt16Type;
use hothouse_context::BATCH_ROWS;
use hothouse_core::{Event, Result, bail, column, memory};
use hothouse_formats::arrow_types::import;
use hothouse_formats::parquet_files::{Decoder, Selection, passes_skipped_pages_by};
use hothouse_functions::columns::converted;
use hothouse_storage::{ColumnKey, SparseBytes, guard_parquet};
use itertools::Itertools;
use parquet::arrow::arrow_reader::RowSelection;

use crate::file::FileColumn;
use crate::range::{RowRange, overlaps};
use crate::scan::ScanState;
use crate::search::order_of;

const BATCHES_PER_GRANULE: usize = 8;
/// 65,536 rows, unlike ClickHouse's granule of `index_granularity` rows.
const GRANULE_ROWS: usize = BATCHES_PER_GRANULE * BATCH_ROWS;

pub(crate) struct RangeReader {
    scan: Arc<ScanState>,
    range: RowRange,
    /// The granules to read, if the columns cache is in use.
    granules: Option<Vec<usize>>,
    /// The first row of each batch, if more rows are decoded than the range has.
    batch_starts: Option<Vec<usize>>,
    /// The rows that are decoded.
    selection: RowSelection,
    /// For each of those, whether it is not deleted.
    live: Option<BooleanBuffer>,
    /// One for each column of the scan.
    feeds: Vec<ColumnFeed>,
    /// The file's top-level columns that are decoded, in order.
    roots: Vec<usize>,
    decoder: Option<Decoder>,
    rows_left: usize,
    batches_done: usize,
}

enum ColumnFeed {
    /// The value, repeated to the length of the longest batch.
    Constant(ArrayRef),
    Cached(std::vec::IntoIter<ArrayRef>),
    RowNumbers(Flatten<std::vec::IntoIter<Range<u64>>>),
    /// Holds the batches of the current granule until it is complete.
    Decoded {
        root: usize,
        granule: Vec<ArrayRef>,
    },
}

impl RangeReader {
    /// Takes each column from the columns cache if it is there.
    pub fn new(scan: Arc<ScanState>, range: RowRange) -> Result<Self> {
        let total = range.row_group_rows();
        let stores_columns =
            range.file.columns.iter().any(|column| matches!(column, FileColumn::Stored { .. }));
        let uses_cache = scan.context.settings.use_columns_cache && range.file.object.key().is_some();
        let blocks = |size: usize| {
            range
                .spans
                .iter()
                .flat_map(|span| span.start / size..span.end.div_ceil(size))
                .dedup()
                .collect_vec()
        };
        let granules = (uses_cache && stores_columns).then(|| blocks(GRANULE_ROWS));
        // A search needs each batch to be a run of rows.
        let block_rows =
            granules.as_ref().map(|_| GRANULE_ROWS).or(range.search.as_ref().map(|_| BATCH_ROWS));
        let spans = block_rows.map_or(range.spans.clone(), |size| {
            blocks(size).into_iter().map(|block| block * size..total.min((block + 1) * size)).collect()
        });
        let batch_starts =
            block_rows.map(|_| spans.iter().flat_map(|span| span.clone().step_by(BATCH_ROWS)).collect());
        let selection = RowSelection::from_consecutive_ranges(spans.iter().cloned(), total);
        let live = range.mask().map(|mask| {
            let mut live = BooleanBufferBuilder::new(selection.row_count());
            spans.iter().for_each(|span| live.append_buffer(&mask.live.slice(span.start, span.len())));
            live.finish()
        });
        let (feeds, roots, decoder, rows_left) = (Vec::new(), Vec::new(), None, selection.row_count());
        let mut reader = Self {
            scan,
            range,
            granules,
            batch_starts,
            selection,
            live,
            feeds,
            roots,
            decoder,
            rows_left,
            batches_done: 0,
        };
        reader.feeds =
            (0..reader.scan.columns.len()).map(|column| reader.feed(column, &spans)).try_collect()?;
        let root =
            |feed: &ColumnFeed| if let ColumnFeed::Decoded { root, .. } = feed { Some(*root) } else { None };
        reader.roots = reader.feeds.iter().filter_map(root).sorted().dedup().collect();
        Ok(reader)
    }

    /// What must be fetched for [`Self::start`].
    pub fn byte_ranges(&self) -> Result<Vec<Range<u64>>> {
        let file = &self.range.file;
        let skips_pages = self.selection.skipped_row_count() > 0 && passes_skipped_pages_by(&self.selection);
        guard_parquet(&file.object, || {
            let mut ranges = Vec::new();
            for leaf in self.roots.iter().flat_map(|&root| file.leaves(root)) {
                let (start, length) =
                    file.footer.metadata().row_group(self.range.row_group).column(leaf).byte_range();
                match self.range.pages(leaf) {
                    Some(pages @ [first, ..]) if skips_pages => {
                        // The dictionary comes before the first page.
                        ranges.push(start..first.offset as u64);
                        ranges.extend(self.selection.scan_ranges(pages));
                    }
                    _ => ranges.push(start..start + length),
                }
            }
            Ok(ranges)
        })
    }

    /// `bytes` hold `ranges`, which are those of [`Self::byte_ranges`].
    pub async fn start(&mut self, mut bytes: SparseBytes, ranges: &[Range<u64>]) -> Result<()> {
        let file = self.range.file.clone();
        if let Some(checksums) = &file.checksums {
            let pages = ranges.iter().flat_map(|range| checksums.overlapping(range.clone())).collect_vec();
            bytes = file.object.verify(bytes, &pages).await?;
        }
        let selection = Selection {
            row_groups: self.range.row_group..self.range.row_group + 1,
            roots: self.roots.clone(),
            rows: Some(self.selection.clone()),
        };
        let start = || Decoder::new(bytes, &file.footer, selection, BATCH_ROWS, &self.scan.options);
        self.decoder = Some(guard_parquet(&file.object, start)?);
        Ok(())
    }

    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        if self.batches_done == 0 {
            self.scan.context.events.increment(Event::ParquetReadRowGroups);
        }
        while self.rows_left > 0 {
            // A merge or FINAL decodes a batch of every part before it passes any on.
            memory::check()?;
            // Rows without columns take no memory, so they go in one batch.
            let rows = if self.feeds.is_empty() { self.rows_left } else { self.rows_left.min(BATCH_ROWS) };
            let columns = match self.fills_cache() {
                true => memory::charge_to_server(|| self.next_columns(rows))?,
                false => self.next_columns(rows)?,
            };
            let options = RecordBatchOptions::new().with_row_count(Some(rows));
            let batch = RecordBatch::try_new_with_options(self.scan.schema.clone(), columns, &options)?;
            let wanted = self.wanted_rows(rows);
            let live = self.live.as_ref().map(|live| live.slice(live.len() - self.rows_left, rows));
            let found = if wanted.is_empty() { None } else { self.search(&batch)? };
            self.rows_left -= rows;
            self.batches_done += 1;
            if self.rows_left == 0 || self.batches_done.is_multiple_of(BATCHES_PER_GRANULE) {
                self.store_granule();
            }
            let kept = match (&wanted[..], live.into_iter().chain(found).reduce(|live, found| &live & &found))
            {
                ([], _) => continue,
                (_, Some(mask)) if mask.set_indices().next().is_none() => continue,
                ([span], None) if span.len() == rows => batch,
                ([span], None) => batch.slice(span.start, span.len()),
                ([span], Some(mask)) if span.len() == rows => filter_record_batch(&batch, &mask.into())?,
                (spans, mask) => {
                    let mut wanted = BooleanBufferBuilder::new(rows);
                    for span in spans.iter().chain([&(rows..rows)]) {
                        wanted.append_n(span.start - wanted.len(), false);
                        wanted.append_n(span.len(), true);
                    }
                    let wanted = wanted.finish();
                    filter_record_batch(&batch, &mask.map_or(wanted.clone(), |mask| &mask & &wanted).into())?
                }
            };
            if kept.num_rows() > 0 {
                return Ok(Some(kept));
            }
        }
        Ok(None)
    }

    /// The rows of the next batch that the range's search finds, unless they need none. Those that it looks at and
    /// passes over are recorded as read.
    fn search(&self, batch: &RecordBatch) -> Result<Option<BooleanBuffer>> {
        let (Some((search, searched)), Some(starts)) = (&self.range.search, &self.batch_starts) else {
            return Ok(None);
        };
        let (file, start, rows) = (&self.range.file, starts[self.batches_done], batch.num_rows());
        if overlaps(searched, start..start + rows).next().is_none() {
            return Ok(None);
        }
        let (context, values) = (&self.scan.context, converted::<i64>(batch.column(search.column))?);
        let key = self.key(search.column, start / BATCH_ROWS).filter(|_| self.granules.is_some());
        let found = match (file.run_starts(search.column), key.map(|key| ColumnKey { is_order: true, ..key }))
        {
            (Some(starts), _) => {
                search.in_runs(&values, (file.first_rows[self.range.row_group] + start) as u64, starts)
            }
            (None, Some(key)) => {
                let (cache, scan_id) = (context.engine.storage.columns(), file.object.scan_id());
                let Some(order) = cache.get(&key, scan_id) else {
                    if context.settings.enable_writes_to_columns_cache && cache.capacity() > 0 {
                        let order = memory::charge_to_server(|| Arc::from([order_of(&values)]));
                        cache.insert(key, order, rows * size_of::<u16>(), scan_id);
                    }
                    return Ok(None);
                };
                search.through_order(&values, order[0].as_primitive::<UInt16Type>().values())
            }
            (None, None) => return Ok(None),
        };
        let passed_over = found.probes.min(rows - found.rows.count_set_bits());
        context.record_read(passed_over, passed_over * size_of::<i64>())?;
        Ok(Some(found.rows))
    }

    fn fills_cache(&self) -> bool {
        let context = &self.scan.context;
        self.decoder.is_some()
            && self.granules.is_some()
            && context.settings.enable_writes_to_columns_cache
            && context.engine.storage.columns().capacity() > 0
    }

    fn feed(&self, column: usize, spans: &[Range<usize>]) -> Result<ColumnFeed> {
        Ok(match &self.range.file.columns[column] {
            FileColumn::RowNumber => {
                let first = self.range.file.first_rows[self.range.row_group] as u64;
                let spans = spans.iter().map(|span| first + span.start as u64..first + span.end as u64);
                ColumnFeed::RowNumbers(spans.collect_vec().into_iter().flatten())
            }
            FileColumn::Constant(value) => {
                ColumnFeed::Constant(column::repeat(value, self.rows_left.min(BATCH_ROWS))?)
            }
            &FileColumn::Stored { root, .. } => match self.cached(column) {
                Some(batches) => ColumnFeed::Cached(batches.into_iter()),
                None => ColumnFeed::Decoded { root, granule: Vec::new() },
            },
        })
    }

    /// A column's batches, if all of its granules are cached.
    fn cached(&self, column: usize) -> Option<Vec<ArrayRef>> {
        let context = &self.scan.context;
        let granules = self.granules.as_ref().filter(|_| context.settings.enable_reads_from_columns_cache)?;
        let (cache, scan_id) = (context.engine.storage.columns(), self.range.file.object.scan_id());
        let found: Option<Vec<_>> =
            granules.iter().map(|&granule| cache.get(&self.key(column, granule)?, scan_id)).collect();
        context.events.increment(if found.is_some() {
            Event::ColumnsCacheHits
        } else {
            Event::ColumnsCacheMisses
        });
        Some(found?.iter().flat_map(|batches| batches.iter().cloned()).collect())
    }

    fn key(&self, column: usize, granule: usize) -> Option<ColumnKey> {
        let RowRange { file, row_group, .. } = &self.range;
        let FileColumn::Stored { root, conversion } = file.columns[column] else { return None };
        let data_type = self.scan.columns[column].data_type.clone();
        Some(ColumnKey {
            object: file.object.key()?,
            row_group: *row_group,
            granule,
            column: root,
            data_type,
            conversion,
            is_order: false,
        })
    }

    fn next_columns(&mut self, rows: usize) -> Result<Vec<ArrayRef>> {
        let object = &self.range.file.object;
        let decoded = guard_parquet(object, || self.decoder.as_mut().map_or(Ok(None), Decoder::next_batch))?;
        let mut columns = Vec::with_capacity(self.feeds.len());
        for (feed, wanted) in self.feeds.iter_mut().zip(&self.scan.columns) {
            let values = match (feed, &decoded) {
                (ColumnFeed::Constant(values), _) => Some(values.slice(0, rows)),
                (ColumnFeed::Cached(batches), _) => batches.next(),
                (ColumnFeed::RowNumbers(numbers), _) => {
                    Some(Arc::new(UInt64Array::from(numbers.by_ref().take(rows).collect_vec())) as _)
                }
                (ColumnFeed::Decoded { root, granule }, Some(decoded)) => {
                    let stored = decoded.column(self.roots.partition_point(|other| other < root));
                    let values = import(stored, &wanted.data_type, &self.scan.options).map_err(|error| {
                        error.context(format_args!("in column {} of {object}", wanted.name))
                    })?;
                    granule.extend(self.granules.is_some().then(|| values.clone()));
                    Some(values)
                }
                (ColumnFeed::Decoded { .. }, None) => None,
            };
            match values {
                Some(values) if values.len() == rows => columns.push(values),
                _ => bail!(
                    IncorrectData,
                    "Column {} of {object} has fewer rows than its row group",
                    wanted.name
                ),
            }
        }
        Ok(columns)
    }

    /// The rows of the next batch that the range asked for.
    fn wanted_rows(&self, rows: usize) -> Vec<Range<usize>> {
        let Some(starts) = &self.batch_starts else { return Vec::from_iter(Some(0..rows)) };
        let start = starts[self.batches_done];
        overlaps(&self.range.spans, start..start + rows)
            .map(|span| span.start - start..span.end - start)
            .collect()
    }

    fn store_granule(&mut self) {
        let Some(granules) = &self.granules else { return };
        let (context, number) = (&self.scan.context, granules[(self.batches_done - 1) / BATCHES_PER_GRANULE]);
        for column in 0..self.feeds.len() {
            let ColumnFeed::Decoded { granule, .. } = &mut self.feeds[column] else { continue };
            let batches: Arc<[ArrayRef]> = std::mem::take(granule).into();
            if let Some(key) =
                self.key(column, number).filter(|_| context.settings.enable_writes_to_columns_cache)
            {
                let bytes = allocated_bytes(&batches);
                context.engine.storage.columns().insert(
                    key,
                    batches,
                    bytes,
                    self.range.file.object.scan_id(),
                );
            }
        }
    }
}

/// The size of all buffers that the arrays keep alive. Strings keep the whole pages that they were decoded from.
fn allocated_bytes(arrays: &[ArrayRef]) -> usize {
    let mut allocations = HashMap::new();
    let mut pending: Vec<ArrayData> = arrays.iter().map(|array| array.to_data()).collect();
    let mut bookkeeping = 0;
    while let Some(data) = pending.pop() {
        let buffers = data.buffers().iter().chain(data.nulls().map(|nulls| nulls.buffer()));
        allocations.extend(buffers.map(|buffer| (buffer.data_ptr(), buffer.capacity())));
        pending.extend_from_slice(data.child_data());
        bookkeeping += size_of::<ArrayData>();
    }
    allocations.values().sum::<usize>() + bookkeeping
}
