//! Divides the rows that FINAL reads into those that need no merge, and ranges of keys that are merged on their own.
//!
//! A granule needs no merge if its part has no key twice, and no other part reaches into its range of keys. The other
//! granules are cut by key into *layers*. A granule that spans a cut is read by the layers on both sides.

use std::ops::Range;

use hothouse_core::{Result, Value, column};
use hothouse_scan::{FileRows, blocks_of, join_spans};
use hothouse_storage::footer_value;
use hothouse_storage::table::KeyIndex;
use itertools::Itertools;
use parquet::file::metadata::ParquetMetaData;

use super::key_index::mark_types;
use crate::merging::{Keys, Sorter};
use crate::spec::keys::Key;

/// A layer has at least this many granules for each part that it shares with the next.
const MIN_GRANULES_PER_CUT: usize = 4;

/// The rows to merge, from the oldest part to the newest, and the keys to keep of them.
pub(super) struct Layer {
    pub files: Vec<FileRows>,
    /// Included.
    pub start: Option<Keys>,
    /// Not included.
    pub end: Option<Keys>,
}

#[derive(Default)]
pub(super) struct Division {
    pub unmerged: Vec<FileRows>,
    pub layers: Vec<Layer>,
}

struct Granule {
    file: usize,
    rows: Range<usize>,
    is_unique: bool,
    /// Whether it comes right after the granule before it.
    continues: bool,
    /// The positions of its marks.
    marks: [usize; 2],
}

/// Granules, by file and row, with their marks put in one order.
struct Granules {
    all: Vec<Granule>,
    marks: Keys,
    /// For each mark, how many different ones are less.
    ranks: Vec<usize>,
}

impl Division {
    /// Adds files whose rows are merged with each other alone.
    pub fn add_whole(&mut self, files: &[(FileRows, &ParquetMetaData)]) {
        self.layers.push(Layer {
            files: files.iter().map(|(rows, _)| rows.clone()).collect(),
            start: None,
            end: None,
        });
    }

    /// The same, but divided if all have an index. `indexed_key` is how an index names `key`.
    pub fn add(
        &mut self,
        files: &[(FileRows, &ParquetMetaData)],
        key: &Key,
        indexed_key: &[String],
        layer_rows: usize,
    ) -> Result<()> {
        let Some(granules) = Granules::read(files, key, indexed_key)? else {
            self.add_whole(files);
            return Ok(());
        };
        let (shared, alone): (Vec<_>, Vec<_>) = granules.all.iter().partition(granules.needs_merge());
        self.unmerged.extend(file_rows(&alone));
        let cuts = granules.cuts(&shared, layer_rows);
        let mut layers = vec![Vec::new(); if shared.is_empty() { 0 } else { cuts.len() + 1 }];
        for granule in shared {
            let [first, last] =
                granules.span(granule).map(|rank| cuts.partition_point(|cut| granules.ranks[*cut] <= rank));
            layers[first..=last].iter_mut().for_each(|layer| layer.push(granule));
        }
        let bound = |cut: Option<&usize>| cut.map(|mark| granules.marks.copied(*mark..mark + 1)).transpose();
        for (number, layer) in layers.iter().enumerate() {
            let (start, end) = (bound(cuts[..number].last())?, bound(cuts.get(number))?);
            self.layers.push(Layer { files: file_rows(layer), start, end });
        }
        Ok(())
    }
}

impl Granules {
    /// Those that hold any of the rows. `None` if a file has no index.
    fn read(
        files: &[(FileRows, &ParquetMetaData)],
        key: &Key,
        indexed_key: &[String],
    ) -> Result<Option<Self>> {
        let (mut all, mut marks) = (Vec::<Granule>::new(), Vec::new());
        let mut width = mark_types(key).count();
        for (FileRows { file, spans }, footer) in files {
            let rows = footer.file_metadata().num_rows() as usize;
            let index =
                footer_value(footer, KeyIndex::FOOTER_KEY).and_then(|text| KeyIndex::parse(text, rows));
            let Some(index) = index else { return Ok(None) };
            // After MODIFY ORDER BY, a part may have been written with another key.
            let (own_key, size) = (&index.header.key, index.header.granule_rows);
            width =
                width.min(own_key.iter().zip(indexed_key).take_while(|(own, other)| own == other).count());
            let is_unique = index.header.is_unique && own_key.iter().all(|item| indexed_key.contains(item));
            for number in blocks_of(spans, size) {
                let rows = number * size..rows.min((number + 1) * size);
                let continues =
                    all.last().is_some_and(|last| (last.file, last.rows.end) == (*file, rows.start));
                marks.extend((number + usize::from(continues)..=number + 1).map(|number| index.mark(number)));
                all.push(Granule {
                    file: *file,
                    rows,
                    is_unique,
                    continues,
                    marks: [marks.len() - 2, marks.len() - 1],
                });
            }
        }
        let marks = marks.into_iter().map(|mark| mark.filter(|values| values.len() >= width));
        let Some(marks) = marks.collect::<Option<Vec<Vec<Value>>>>() else { return Ok(None) };
        let columns = mark_types(key).take(width).enumerate().map(|(position, data_type)| {
            column::from_values(data_type, &marks.iter().map(|mark| mark[position].clone()).collect_vec())
        });
        let (count, marks) = (marks.len(), Keys::new(key, columns.try_collect()?));
        let ranks = Sorter::new(&marks.0)?.sort((0..count as u32).collect()).numbers(count);
        let is_sorted = all.iter().all(|granule| ranks[granule.marks[0]] <= ranks[granule.marks[1]]);
        Ok(is_sorted.then_some(Self { all, marks, ranks }))
    }

    /// The ranks of a granule's least and greatest key.
    fn span(&self, granule: &Granule) -> [usize; 2] {
        granule.marks.map(|mark| self.ranks[mark])
    }

    fn needs_merge(&self) -> impl Fn(&&Granule) -> bool {
        let mut changes = vec![0i32; self.ranks.len() + 1];
        for stretch in self.all.chunk_by(|_, next| next.continues) {
            changes[self.span(&stretch[0])[0]] += 1;
            changes[self.span(&stretch[stretch.len() - 1])[1] + 1] -= 1;
        }
        // For each rank, how many of those below it lie in several stretches.
        let (mut stretches, mut shared_below) = (0, vec![0]);
        for (rank, change) in changes.iter().enumerate() {
            stretches += change;
            shared_below.push(shared_below[rank] + usize::from(stretches > 1));
        }
        move |granule| {
            let [least, greatest] = self.span(granule);
            !granule.is_unique || shared_below[least] < shared_below[greatest + 1]
        }
    }

    /// The marks at which layers begin, but for the first.
    fn cuts(&self, shared: &[&Granule], layer_rows: usize) -> Vec<usize> {
        let by_start = shared.iter().sorted_by_key(|granule| self.span(granule)[0]).collect_vec();
        let ends = shared.iter().map(|granule| self.span(granule)[1]).sorted().collect_vec();
        let (mut cuts, mut rows, mut first) = (Vec::new(), 0, 0);
        for (position, pair) in (1..).zip(by_start.windows(2)) {
            rows += pair[0].rows.len();
            let rank = self.span(pair[1])[0];
            let spanning = position - ends.partition_point(|end| *end < rank);
            let pays = position - first >= MIN_GRANULES_PER_CUT * spanning;
            if rows >= layer_rows && pays && self.span(pair[0])[0] < rank {
                cuts.push(pair[1].marks[0]);
                (rows, first) = (0, position);
            }
        }
        cuts
    }
}

fn file_rows(granules: &[&Granule]) -> Vec<FileRows> {
    let of_file = |granules: &[&Granule]| FileRows {
        file: granules[0].file,
        spans: join_spans(granules.iter().map(|granule| granule.rows.clone())),
    };
    granules.chunk_by(|first, next| first.file == next.file).map(of_file).collect()
}
