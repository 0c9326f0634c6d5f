//! Where a part's time columns go back, which its footer holds. In between they ascend, so they can be searched.
//!
//! It is found from the data, so it serves any sorting key under which time happens to be ordered.

use std::fmt::Write;

use itertools::Itertools;

/// With shorter runs a search saves little, and their list is long.
const MIN_ROWS_PER_RUN: u64 = 32;
const ALWAYS_ALLOWED_RUNS: u64 = 1024;
const MAX_RUNS: u64 = 1 << 16;

/// For some top-level columns, the rows whose value is less than the one before.
#[derive(Debug, Default)]
pub struct SortedRuns(Vec<(usize, Vec<u64>)>);

impl SortedRuns {
    pub const FOOTER_KEY: &'static str = "hothouse.sorted_runs";

    /// Each line is a column's position, and the length of each run but the last.
    pub fn parse(text: &str) -> Option<Self> {
        let column = |line: &str| {
            let mut numbers = line.split(' ').map(|number| number.parse::<u32>().ok());
            let (position, mut row) = (numbers.next()?? as usize, 0);
            let starts = numbers.map(|length| {
                row += u64::from(length?);
                Some(row)
            });
            Some((position, starts.collect::<Option<_>>()?))
        };
        text.lines().map(column).collect::<Option<_>>().map(Self)
    }

    /// The first row of each run but the first.
    pub fn starts(&self, position: usize) -> Option<&[u64]> {
        self.0.iter().find(|(own, _)| *own == position).map(|(_, starts)| &starts[..])
    }

    pub fn memory_size(&self) -> usize {
        self.0.iter().map(|(_, starts)| size_of_val(&starts[..])).sum()
    }
}

/// Follows one column as it is written.
pub struct RunFinder {
    pub position: usize,
    starts: Vec<u64>,
    rows: u64,
    last: i64,
}

impl RunFinder {
    pub fn new(position: usize) -> Self {
        Self { position, starts: Vec::new(), rows: 0, last: i64::MIN }
    }

    /// False once there are too many runs.
    pub fn add(&mut self, values: &[i64]) -> bool {
        for (row, &value) in (self.rows..).zip(values) {
            if value < std::mem::replace(&mut self.last, value) {
                self.starts.push(row);
            }
        }
        self.rows += values.len() as u64;
        self.starts.len() as u64 <= (ALWAYS_ALLOWED_RUNS + self.rows / MIN_ROWS_PER_RUN).min(MAX_RUNS)
    }

    /// The text for the footer, unless it would say nothing useful.
    pub fn text(columns: &[Self]) -> Option<String> {
        let mut text = String::new();
        for column in columns.iter().filter(|own| (own.starts.len() as u64) < own.rows / MIN_ROWS_PER_RUN) {
            write!(text, "{}", column.position).ok()?;
            for (start, end) in [&0].into_iter().chain(&column.starts).tuple_windows() {
                write!(text, " {}", end - start).ok()?;
            }
            text.push('\n');
        }
        Some(text).filter(|text| !text.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_span_batches_and_noise_is_left_out() {
        let (mut time, mut noise) = (RunFinder::new(3), RunFinder::new(5));
        for batch in [0..60, 60..100, 10..50, 49..90, 0..1] {
            let values = Vec::from_iter(batch);
            assert!(time.add(&values));
            noise.add(&values.iter().map(|value| value % 2).collect_vec());
        }
        let runs = SortedRuns::parse(&RunFinder::text(&[time, noise]).unwrap()).unwrap();
        assert_eq!((runs.starts(3), runs.starts(5)), (Some(&[100, 181][..]), None));
    }
}
