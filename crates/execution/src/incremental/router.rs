//! Divides a batch among spans of its time column.

use std::ops::Range;

use arrow::array::{Array, RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use hothouse_core::{Result, bail};
use hothouse_functions::columns::converted;
use hothouse_functions::columns::cpu::vectorised;
use hothouse_storage::TimeSpan;
use itertools::Itertools;

use crate::row_transforms::RowTransform;

/// With more runs in a batch, copying its rows apart is quicker than slicing it.
const MAX_RUNS: usize = 64;
const CHUNK: usize = 32;
const LOOKUP_BITS: u32 = 10;

/// Its spans are sorted and disjoint.
pub(super) struct Router(Vec<TimeSpan>);

/// A batch whose rows come in runs, each of one span.
pub(super) struct Runs {
    pub rows: RecordBatch,
    /// The position of its span, and its length.
    pub runs: Vec<(usize, usize)>,
}

impl Router {
    pub fn new(spans: Vec<TimeSpan>) -> Self {
        Self(spans)
    }

    /// With neighbouring spans joined.
    pub fn coarse(&self) -> Self {
        let join = |a: TimeSpan, b: TimeSpan| if a.max + 1 == b.min { Ok(a.hull(b)) } else { Err((a, b)) };
        Self(self.0.iter().copied().coalesce(join).collect())
    }

    pub fn spans(&self) -> &[TimeSpan] {
        &self.0
    }

    /// Leaves out the rows in no span, and puts those of one span together if they are scattered.
    pub fn split(&self, rows: RecordBatch, column: usize) -> Result<Runs> {
        let times = rows.column(column);
        let (values, mut runs, mut start) = (converted::<i64>(times)?, Vec::new(), 0);
        while start < values.len() {
            let position = self.0.partition_point(|span| span.max < values[start]);
            let span = self.0.get(position).filter(|span| span.has(values[start]));
            let Some(span) = span.filter(|_| runs.len() < MAX_RUNS && times.null_count() == 0) else {
                return self.scatter(&rows, times, &values);
            };
            let length = vectorised(
                #[inline(always)]
                || leading(&values[start..], *span),
            );
            runs.push((position, length));
            start += length;
        }
        Ok(Runs { rows, runs })
    }

    fn scatter(&self, rows: &RecordBatch, times: &dyn Array, values: &[i64]) -> Result<Runs> {
        let all = self.0.iter().copied().fold(TimeSpan::EMPTY, TimeSpan::hull);
        // For each of many equal steps, the first span that ends in it or later.
        let shift = (all.width().max(1).ilog2() + 1).saturating_sub(LOOKUP_BITS);
        let mut firsts = Vec::with_capacity(1 << LOOKUP_BITS);
        for (position, span) in self.0.iter().enumerate() {
            firsts.resize((span.max.abs_diff(all.min) >> shift) as usize + 1, position);
        }
        let (mut members, nulls) = (vec![Vec::new(); self.0.len()], times.nulls());
        for (row, &value) in values.iter().enumerate() {
            if all.has(value) && nulls.is_none_or(|nulls| nulls.is_valid(row)) {
                let mut position = firsts[(value.abs_diff(all.min) >> shift) as usize];
                while self.0[position].max < value {
                    position += 1;
                }
                if self.0[position].min <= value {
                    members[position].push(row as u32);
                }
            }
        }
        let runs = members.iter().map(Vec::len).enumerate().filter(|(_, length)| *length > 0).collect();
        Ok(Runs { rows: take_record_batch(rows, &UInt32Array::from(members.concat()))?, runs })
    }
}

/// How many of the first values are in `span`.
#[inline(always)]
fn leading(values: &[i64], span: TimeSpan) -> usize {
    let mut whole = 0;
    for chunk in values.as_chunks::<CHUNK>().0 {
        let mut outside = 0u64;
        for value in chunk {
            outside |= u64::from(!span.has(*value));
        }
        if outside != 0 {
            break;
        }
        whole += CHUNK;
    }
    whole + values[whole..].iter().take_while(|value| span.has(**value)).count()
}

impl Runs {
    /// Runs filters and projections on all runs at once.
    pub fn apply(&mut self, steps: &[RowTransform]) -> Result<()> {
        for step in steps {
            match step {
                _ if self.rows.num_rows() == 0 => {}
                RowTransform::Filter(filter) => {
                    let (passing, mut start) = (filter.passing(&self.rows)?, 0);
                    for (_, length) in &mut self.runs {
                        (start, *length) = (start + *length, passing.slice(start, *length).count_set_bits());
                    }
                    self.rows = filter.gather(&self.rows, passing)?;
                }
                RowTransform::Project(project) => self.rows = project.apply(&self.rows)?,
                _ => bail!(LogicalError, "A step may add rows"),
            }
        }
        Ok(())
    }

    pub fn ranges(&self) -> impl Iterator<Item = (usize, Range<usize>)> {
        self.runs.iter().scan(0, |start, &(position, length)| {
            *start += length;
            Some((position, *start - length..*start))
        })
    }
}
