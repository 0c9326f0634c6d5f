//! Turns a row range into batches, from the columns cache or from fetched pages.
//!
//! The columns cache holds granules: aligned runs of 65,536 rows of one column. To use the cache, a range is widened to
//! whole granules, and the output batches are trimmed back to the range.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, BooleanBufferBuilder, RecordBatch, UInt64Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType as Arrow, SchemaRef, UInt16Type};
use hothouse_context::BATCH_ROWS;
use hothouse_core::{DataType, Event, Result, bail, column, memory};
use hothouse_formats::parquet_files::{Decoder, Selection, passes_skipped_pages_by};
use hothouse_functions::columns::converted;
use hothouse_functions::columns::encoded::{decoded_batch, encoded_batch};
use hothouse_storage::{ColumnKey, SparseBytes, guard_parquet};
use itertools::Itertools;
use parquet::arrow::arrow_reader::RowSelection;
use parquet::basic::Encoding;

use crate::feed::{ColumnFeed, Decoded, DictionaryHandle};
use crate::file::FileColumn;
use crate::range::{RowRange, blocks_of, overlaps};
use crate::scan::ScanState;
use crate::search::order_of;

const BATCHES_PER_GRANULE: usize = 8;
/// 65,536 rows, unlike ClickHouse's granule of `index_granularity` rows.
const GRANULE_ROWS: usize = BATCHES_PER_GRANULE * BATCH_ROWS;

pub(crate) struct RangeReader {
    pub scan: Arc<ScanState>,
    pub range: RowRange,
    /// The granules to read, if the columns cache is in use.
    granules: Option<Vec<usize>>,
    /// The rows that are decoded, which may be more than the range has.
    selection: RowSelection,
    /// The same from the next batch on, in reverse.
    spans_left: Vec<Range<usize>>,
    /// For each of those rows, whether it is not deleted.
    live: Option<BooleanBuffer>,
    /// Each with its position among the scan's columns.
    feeds: Vec<(usize, ColumnFeed)>,
    handles: Vec<DictionaryHandle>,
    /// That of the last batch.
    schema: SchemaRef,
    /// The file's top-level columns that are decoded, in order.
    roots: Vec<usize>,
    decoder: Option<Decoder>,
    is_widened: bool,
    rows_left: usize,
    batches_done: usize,
}

impl RangeReader {
    /// Reads some of the scan's columns, or all. It takes each from the columns cache if it is there.
    pub fn new(scan: Arc<ScanState>, range: RowRange, columns: Option<&[usize]>) -> Result<Self> {
        let schema = columns.map_or(Ok(scan.schema.clone()), |own| scan.schema.project(own).map(Arc::new))?;
        let columns = columns.map_or_else(|| (0..scan.columns.len()).collect(), <[_]>::to_vec);
        let total = range.row_group_rows();
        let stores_columns = columns.iter().any(|column| range.file.columns[*column].root().is_some());
        let uses_cache = scan.context.settings.use_columns_cache && range.file.object.key().is_some();
        let granules =
            (uses_cache && stores_columns).then(|| blocks_of(&range.spans, GRANULE_ROWS).collect());
        // A search needs each batch to be a run of rows.
        let block_rows =
            granules.as_ref().map(|_| GRANULE_ROWS).or(range.search.as_ref().map(|_| BATCH_ROWS));
        let spans = block_rows.map_or(range.spans.clone(), |size| {
            blocks_of(&range.spans, size).map(|block| block * size..total.min((block + 1) * size)).collect()
        });
        let selection = RowSelection::from_consecutive_ranges(spans.iter().cloned(), total);
        let live = range.mask().map(|mask| {
            let mut live = BooleanBufferBuilder::new(selection.row_count());
            spans.iter().for_each(|span| live.append_buffer(&mask.live.slice(span.start, span.len())));
            live.finish()
        });
        let mut reader = Self {
            scan,
            range,
            granules,
            rows_left: selection.row_count(),
            selection,
            spans_left: spans.iter().rev().cloned().collect(),
            live,
            feeds: Vec::new(),
            handles: vec![DictionaryHandle::default(); columns.len()],
            schema,
            roots: Vec::new(),
            decoder: None,
            is_widened: block_rows.is_some(),
            batches_done: 0,
        };
        let feed = |column| reader.feed(column, &spans).map(|feed| (column, feed));
        reader.feeds = columns.into_iter().map(feed).try_collect()?;
        reader.roots = reader.decoded().map(|(_, root)| root).sorted().dedup().collect();
        Ok(reader)
    }

    /// The scan's columns that are not cached, each with the file's.
    pub fn decoded(&self) -> impl Iterator<Item = (usize, usize)> {
        self.feeds.iter().filter_map(|(column, feed)| match feed {
            ColumnFeed::Decoded(own) => Some((*column, own.root)),
            _ => None,
        })
    }

    fn leaves(&self) -> impl Iterator<Item = usize> {
        self.decoded().flat_map(|(column, _)| self.range.file.leaves_of(column)).sorted().dedup()
    }

    /// What must be fetched for [`Self::start`].
    pub fn byte_ranges(&self) -> Result<Vec<Range<u64>>> {
        let file = &self.range.file;
        let skips_pages = self.selection.skipped_row_count() > 0 && passes_skipped_pages_by(&self.selection);
        guard_parquet(&file.object, || {
            let mut ranges = Vec::new();
            for leaf in self.leaves() {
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
        let start = || {
            let kept = self.decoded().filter(|(column, root)| self.keeps_dictionary(*column, *root));
            let selection = Selection {
                row_groups: self.range.row_group..self.range.row_group + 1,
                leaves: self.leaves().collect(),
                dictionaries: kept.map(|(_, root)| root).collect(),
                rows: Some(self.selection.clone()),
            };
            Decoder::new(bytes, &file.footer, selection, BATCH_ROWS, &self.scan.options)
        };
        self.decoder = Some(guard_parquet(&file.object, start)?);
        Ok(())
    }

    /// Whether a column of strings has no page but of codes, and something has a use for those.
    fn keeps_dictionary(&self, column: usize, root: usize) -> bool {
        let file = &self.range.file;
        let is_encoded = |leaf| {
            let pages = file
                .footer
                .metadata()
                .row_group(self.range.row_group)
                .column(leaf)
                .page_encoding_stats_mask();
            pages.is_some_and(|all| {
                all.is_only(Encoding::RLE_DICTIONARY) || all.is_only(Encoding::PLAIN_DICTIONARY)
            })
        };
        (self.scan.reading.keeps_dictionaries || self.fills_cache())
            && *self.scan.columns[column].data_type.base() == DataType::String
            && *file.footer.schema().field(root).data_type() == Arrow::BinaryView
            && file.leaves(root).all(is_encoded)
    }

    /// The next batch that has any of the range's rows, untrimmed, with the span from its first row to its last.
    pub fn next_whole_batch(&mut self) -> Result<Option<(Range<usize>, RecordBatch)>> {
        while self.rows_left > 0 {
            // A merge or FINAL decodes a batch of every part before it passes any on.
            memory::check()?;
            // Rows without columns take no memory, so they go in one batch.
            let is_free = self.feeds.is_empty() && !self.is_widened;
            let rows = if is_free { self.rows_left } else { self.rows_left.min(BATCH_ROWS) };
            let mut columns = match self.decoder.is_some() && self.fills_cache() {
                true => memory::charge_to_server(|| self.next_columns(rows))?,
                false => self.next_columns(rows)?,
            };
            let span = self.advance(rows);
            if overlaps(&self.range.spans, span.clone()).next().is_some() {
                self.handles
                    .iter_mut()
                    .zip(&mut columns)
                    .for_each(|(handle, column)| handle.put_into(column));
                let batch = encoded_batch(&self.schema, columns, rows)?;
                self.schema = batch.schema();
                return Ok(Some((span, batch)));
            }
        }
        Ok(None)
    }

    fn advance(&mut self, mut rows: usize) -> Range<usize> {
        self.rows_left -= rows;
        let start = self.spans_left.last().map_or(0, |span| span.start);
        let mut end = start;
        while let Some(span) = self.spans_left.pop_if(|_| rows > 0) {
            end = span.end.min(span.start + rows);
            rows -= end - span.start;
            self.spans_left.extend((end < span.end).then_some(end..span.end));
        }
        start..end
    }

    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        if self.batches_done == 0 {
            self.scan.context.events.increment(Event::ParquetReadRowGroups);
        }
        while let Some((span, batch)) = self.next_whole_batch()? {
            let rows = batch.num_rows();
            let wanted = match self.is_widened {
                true => overlaps(&self.range.spans, span.clone())
                    .map(|own| own.start - span.start..own.end - span.start)
                    .collect(),
                false => Vec::from_iter(Some(0..rows)),
            };
            let live = self.live.as_ref().map(|live| live.slice(live.len() - self.rows_left - rows, rows));
            let found = self.search(&batch, span.start)?;
            let kept = match (&wanted[..], live.into_iter().chain(found).reduce(|live, found| &live & &found))
            {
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
                return Ok(Some(if self.scan.reading.keeps_dictionaries {
                    kept
                } else {
                    decoded_batch(kept)?
                }));
            }
        }
        Ok(None)
    }

    /// The rows of a batch that the range's search finds, unless they need none. Those that it looks at and
    /// passes over are recorded as read.
    fn search(&self, batch: &RecordBatch, start: usize) -> Result<Option<BooleanBuffer>> {
        let Some((search, searched)) = &self.range.search else { return Ok(None) };
        let (file, rows) = (&self.range.file, batch.num_rows());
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
        self.granules.is_some()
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
            FileColumn::Stored { root, element, .. } => match self.cached(column) {
                Some(batches) => ColumnFeed::Cached(batches.into_iter()),
                None => ColumnFeed::Decoded(Decoded::new(*root, element.clone())),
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
        let FileColumn::Stored { root, conversion, .. } = file.columns[column] else { return None };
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

    /// Also stores the granule that they complete.
    fn next_columns(&mut self, rows: usize) -> Result<Vec<ArrayRef>> {
        let (object, group_rows) = (&self.range.file.object, self.range.row_group_rows());
        let decoded = guard_parquet(object, || self.decoder.as_mut().map_or(Ok(None), Decoder::next_batch))?;
        let (mut columns, fills_cache) = (Vec::with_capacity(self.feeds.len()), self.fills_cache());
        for (column, feed) in &mut self.feeds {
            let wanted = &self.scan.columns[*column];
            let values = match (feed, &decoded) {
                (ColumnFeed::Constant(values), _) => Some(values.slice(0, rows)),
                (ColumnFeed::Cached(batches), _) => batches.next(),
                (ColumnFeed::RowNumbers(numbers), _) => {
                    Some(Arc::new(UInt64Array::from(numbers.by_ref().take(rows).collect_vec())) as _)
                }
                (ColumnFeed::Decoded(own), Some(decoded)) => {
                    let stored = decoded.column(self.roots.partition_point(|other| *other < own.root));
                    let data_type = self.range.file.read_as(*column).unwrap_or(&wanted.data_type);
                    let values = own.convert(stored, data_type, group_rows, &self.scan.options);
                    let values = values.map_err(|error| {
                        error.context(format_args!("in column {} of {object}", wanted.name))
                    })?;
                    own.granule.extend(fills_cache.then(|| values.clone()));
                    Some(values)
                }
                (ColumnFeed::Decoded(_), None) => None,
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
        self.batches_done += 1;
        if fills_cache && (self.rows_left == rows || self.batches_done.is_multiple_of(BATCHES_PER_GRANULE)) {
            self.store_granule()?;
        }
        Ok(columns)
    }

    fn store_granule(&mut self) -> Result<()> {
        let Some(granules) = &self.granules else { return Ok(()) };
        let (context, number) = (&self.scan.context, granules[(self.batches_done - 1) / BATCHES_PER_GRANULE]);
        for position in 0..self.feeds.len() {
            let (column, ColumnFeed::Decoded(own)) = &mut self.feeds[position] else { continue };
            let (column, batches) = (*column, own.take_granule()?);
            if let Some(key) = self.key(column, number) {
                let (bytes, scan_id) = (allocated_bytes(&batches), self.range.file.object.scan_id());
                context.engine.storage.columns().insert(key, batches, bytes, scan_id);
            }
        }
        Ok(())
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
