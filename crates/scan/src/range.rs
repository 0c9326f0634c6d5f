//! The unit of a scan: some rows of one row group of one version of a file.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use hothouse_core::{Event, Result, bail};
use hothouse_storage::{RowMask, TimeSpan, guard_parquet};
use itertools::Itertools;
use parquet::file::page_index::offset_index::PageLocation;

use crate::file::{FileColumn, OpenFile};
use crate::scan::ScanState;
use crate::statistics::{ColumnStatistics, row_group_bounds};
use crate::{Pruner, Search};

#[derive(Clone)]
pub(crate) struct RowRange {
    pub file: Arc<OpenFile>,
    pub row_group: usize,
    /// Row offsets within the row group: sorted, disjoint and non-empty.
    pub spans: Vec<Range<usize>>,
    /// The rows, in the same form, of which only those that a search finds are wanted.
    pub search: Option<(Arc<Search>, Vec<Range<usize>>)>,
}

impl RowRange {
    /// The ranges that may hold a row which passes the filters.
    pub fn of_file(scan: &ScanState, file: &Arc<OpenFile>, pruner: &Pruner) -> Result<Vec<Self>> {
        let (groups, settings) = (file.footer.metadata().row_groups(), &scan.context.settings);
        if groups.iter().any(|group| u32::try_from(group.num_rows()).is_err()) {
            bail!(IncorrectData, "{} has a row group with an impossible number of rows", file.object);
        }
        let is_own = |row_group: &usize| file.owns(scan, *row_group);
        let ranges = guard_parquet(&file.object, || {
            let prunes = settings.input_format_parquet_filter_push_down;
            let bounds = |column| prunes.then(|| row_group_bounds(scan, file, column)).flatten();
            let whole = |row_group: usize| {
                let rows = Some(0..groups[row_group].num_rows() as usize).filter(|rows| !rows.is_empty());
                Self { file: file.clone(), row_group, spans: rows.into_iter().collect(), search: None }
            };
            let kept = pruner.keep(groups.len(), &bounds);
            let mut ranges: Vec<_> = kept.set_indices().filter(is_own).map(whole).collect();
            for column in pruner.columns().filter(|_| settings.input_format_parquet_page_filter_push_down) {
                if let Some(statistics) = ColumnStatistics::new(scan, file, column) {
                    prune_pages(scan, &mut ranges, pruner, &statistics);
                }
            }
            Ok(ranges)
        })?;
        let pruned = (0..groups.len()).filter(is_own).count() - ranges.len();
        scan.context.events.add(Event::ParquetPrunedRowGroups, pruned as u64);
        Ok(ranges)
    }

    pub fn rows(&self) -> usize {
        self.spans.iter().map(Range::len).sum()
    }

    pub fn row_group_rows(&self) -> usize {
        self.file.footer.metadata().row_group(self.row_group).num_rows() as usize
    }

    pub fn mask(&self) -> Option<&RowMask> {
        self.file.masks.as_ref()?[self.row_group].as_ref()
    }

    /// Keeps the first `rows` that are not deleted, and returns how many of them it has.
    pub fn truncate(&mut self, rows: usize) -> usize {
        let (live, mut left) = (self.mask().map(|mask| mask.live.clone()), rows);
        self.spans.retain_mut(|span| {
            let live = live.as_ref().map(|live| live.slice(span.start, span.len()));
            let count = live.as_ref().map_or(span.len(), |live| live.count_set_bits());
            if count > left {
                span.end = span.start + live.and_then(|live| live.set_indices().nth(left)).unwrap_or(left);
            }
            left -= count.min(left);
            span.start < span.end
        });
        rows - left
    }

    /// Cuts it, where pages begin, into ranges that decode to about `max_bytes` each.
    pub fn split(&self, max_bytes: u64) -> Vec<Self> {
        let group = self.file.footer.metadata().row_group(self.row_group);
        let roots: HashSet<_> = self.file.columns.iter().filter_map(FileColumn::root).collect();
        let schema = self.file.footer.parquet_schema();
        let mut pages = Vec::new();
        for leaf in
            (0..schema.num_columns()).filter(|leaf| roots.contains(&schema.get_column_root_idx(*leaf)))
        {
            // The writer ends a page by its size before compression, so the pages of a chunk are alike in that.
            let own = self.pages(leaf).unwrap_or_default();
            let bytes = group.column(leaf).uncompressed_size() as u64 / own.len().max(1) as u64;
            pages.extend(own.iter().map(|page| (page.first_row_index as usize, bytes)));
        }
        pages.sort_unstable();
        let (mut edges, mut bytes) = (vec![0], 0);
        for same_start in pages.chunk_by(|first, second| first.0 == second.0) {
            let more: u64 = same_start.iter().map(|(_, bytes)| bytes).sum();
            if bytes > 0 && bytes + more > max_bytes {
                edges.push(same_start[0].0);
                bytes = 0;
            }
            bytes += more;
        }
        edges.push(self.row_group_rows());
        let piece = |pair: &[usize]| Self {
            spans: overlaps(&self.spans, pair[0]..pair[1]).collect(),
            ..self.clone()
        };
        edges.windows(2).map(piece).filter(|piece| !piece.spans.is_empty()).collect()
    }

    /// Where the pages of a Parquet column lie, if the file says.
    pub fn pages(&self, leaf: usize) -> Option<&[PageLocation]> {
        let index = self.file.footer.metadata().offset_index()?;
        Some(index.get(self.row_group)?.get(leaf)?.page_locations())
    }

    /// The first row of each page and the end of the last, if there are several pages.
    pub fn page_edges(&self, leaf: usize) -> Option<Vec<usize>> {
        let starts = self.pages(leaf)?.iter().map(|page| page.first_row_index as usize);
        let edges: Vec<_> = starts.chain([self.row_group_rows()]).collect();
        Some(edges).filter(|edges| edges.len() > 2 && edges[0] == 0 && edges.is_sorted())
    }
}

/// Drops the row groups and pages of one file that have no match, and marks those that have other rows too.
pub(crate) fn narrow_to(search: &Arc<Search>, scan: &ScanState, ranges: &mut Vec<RowRange>) -> Result<()> {
    let Some(file) = ranges.first().map(|range| range.file.clone()) else { return Ok(()) };
    guard_parquet(&file.object, || {
        let Some(groups) = row_group_bounds(scan, &file, search.column).map(|bounds| bounds.spans()) else {
            return Ok(());
        };
        // Without bounds, an unsigned value may not fit the search's integers.
        if groups.contains(&None) {
            return Ok(());
        }
        ranges.retain(|range| search.may_match(groups[range.row_group]));
        let statistics = ColumnStatistics::new(scan, &file, search.column);
        for range in ranges.iter_mut().filter(|range| search.must_search(groups[range.row_group])) {
            let paged = statistics.as_ref().and_then(|statistics| {
                let pages = range.page_edges(statistics.leaf)?.into_iter().tuple_windows();
                let pages = pages.map(|(start, end)| start..end).collect_vec();
                let rows = pages.iter().map(Range::len).collect_vec();
                Some(
                    pages
                        .into_iter()
                        .zip(statistics.page_bounds(&[range.row_group], &rows)?.spans())
                        .collect(),
                )
            });
            let pages: Vec<_> = paged.unwrap_or_else(|| vec![(0..range.row_group_rows(), None)]);
            let rows_where = |test: fn(&Search, Option<TimeSpan>) -> bool| {
                let rows =
                    pages.iter().filter(|(_, bounds)| test(search, *bounds)).map(|(rows, _)| rows.clone());
                join_spans(rows)
            };
            let kept = rows_where(Search::may_match);
            range.spans = range.spans.iter().flat_map(|span| overlaps(&kept, span.clone())).collect();
            range.search = Some((search.clone(), rows_where(Search::must_search)));
        }
        ranges.retain(|range| !range.spans.is_empty());
        Ok(())
    })
}

/// Prunes the pages of one column in all of a file's ranges at once.
fn prune_pages(scan: &ScanState, ranges: &mut [RowRange], pruner: &Pruner, statistics: &ColumnStatistics) {
    let paged: Vec<_> =
        ranges.iter_mut().filter_map(|range| Some((range.page_edges(statistics.leaf)?, range))).collect();
    let row_groups: Vec<_> = paged.iter().map(|(_, range)| range.row_group).collect();
    let rows: Vec<_> =
        paged.iter().flat_map(|(edges, _)| edges.windows(2)).map(|pair| pair[1] - pair[0]).collect();
    if rows.is_empty() {
        return;
    }
    let bounds =
        |column| (column == statistics.column).then(|| statistics.page_bounds(&row_groups, &rows)).flatten();
    let kept = pruner.keep(rows.len(), &bounds);
    scan.context.events.add(Event::ParquetPrunedPages, (kept.len() - kept.count_set_bits()) as u64);
    let mut first_page = 0;
    for (edges, range) in paged {
        let pages = kept.slice(first_page, edges.len() - 1);
        first_page += pages.len();
        let kept_rows: Vec<_> = pages.set_slices().map(|(first, end)| edges[first]..edges[end]).collect();
        range.spans = range.spans.iter().flat_map(|span| overlaps(&kept_rows, span.clone())).collect();
    }
}

/// The parts of ordered `spans` that lie within `window`.
pub(crate) fn overlaps(spans: &[Range<usize>], window: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let first = spans.partition_point(|span| span.end <= window.start);
    let near = spans[first..].iter().take_while(move |span| span.start < window.end);
    near.map(move |span| span.start.max(window.start)..span.end.min(window.end))
        .filter(|span| !span.is_empty())
}

/// Joins those of ordered `spans` that touch.
pub fn join_spans(spans: impl IntoIterator<Item = Range<usize>>) -> Vec<Range<usize>> {
    let join =
        |a: Range<usize>, b: Range<usize>| if a.end == b.start { Ok(a.start..b.end) } else { Err((a, b)) };
    spans.into_iter().coalesce(join).collect()
}

/// The numbers of the blocks of `size` rows that ordered `spans` touch.
pub fn blocks_of(spans: &[Range<usize>], size: usize) -> impl Iterator<Item = usize> {
    spans.iter().flat_map(move |span| span.start / size..span.end.div_ceil(size)).dedup()
}
