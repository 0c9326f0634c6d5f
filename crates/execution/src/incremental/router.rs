//! Divides a batch among spans of its time column.

use arrow::array::{Array, RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use hothouse_core::Result;
use hothouse_functions::columns::converted;
use hothouse_storage::TimeSpan;
use itertools::Itertools;

/// With more runs in a batch, copying its rows apart is quicker than slicing it.
const MAX_RUNS: usize = 128;
const CHUNK: usize = 32;
const LOOKUP_BITS: u32 = 10;

/// Its spans are sorted and disjoint.
pub(super) struct Router(Vec<TimeSpan>);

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

    /// Pieces of the batch, each with the position of its span. Rows in no span are left out.
    pub fn split(&self, rows: &RecordBatch, column: usize) -> Result<Vec<(usize, RecordBatch)>> {
        let times = rows.column(column);
        let (values, mut runs, mut start) = (converted::<i64>(times)?, Vec::new(), 0);
        while start < values.len() {
            if runs.len() == MAX_RUNS || times.null_count() > 0 {
                return self.scatter(rows, times, &values);
            }
            let (position, span) = self.around(values[start]);
            let rest = &values[start..];
            let whole = rest
                .chunks_exact(CHUNK)
                .take_while(|chunk| chunk.iter().fold(true, |all, value| all & span.has(*value)));
            let whole = whole.count() * CHUNK;
            let length = whole + rest[whole..].iter().take_while(|value| span.has(**value)).count();
            runs.push((position, start, length));
            start += length;
        }
        Ok(runs
            .into_iter()
            .filter_map(|(position, start, length)| Some((position?, rows.slice(start, length))))
            .collect())
    }

    /// The span that has `value`, or else the gap that has it.
    fn around(&self, value: i64) -> (Option<usize>, TimeSpan) {
        let next = self.0.partition_point(|span| span.max < value);
        match self.0.get(next) {
            Some(span) if span.has(value) => (Some(next), *span),
            after => {
                let min = self.0[..next].last().map_or(i64::MIN, |before| before.max + 1);
                (None, TimeSpan { min, max: after.map_or(i64::MAX, |after| after.min - 1) })
            }
        }
    }

    fn scatter(
        &self,
        rows: &RecordBatch,
        times: &dyn Array,
        values: &[i64],
    ) -> Result<Vec<(usize, RecordBatch)>> {
        let Some(all) = self.0.iter().copied().reduce(TimeSpan::hull) else { return Ok(Vec::new()) };
        // For each of many equal steps, the first span that ends in it or later.
        let shift = (all.width().ilog2() + 1).saturating_sub(LOOKUP_BITS);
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
        let members = members.into_iter().enumerate().filter(|(_, members)| !members.is_empty());
        members
            .map(|(position, members)| Ok((position, take_record_batch(rows, &UInt32Array::from(members))?)))
            .collect()
    }
}
