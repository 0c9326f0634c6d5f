//! The first and the last time at which the rows of a part expire, and what follows from those.

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use hothouse_core::{Header, Result};
use hothouse_execution::expr::RowExpression;
use hothouse_planner::QueryContext;
use hothouse_storage::TimeSpan;
use hothouse_storage::table::{Part, PartTtl};

use crate::spec::TableSpec;
use crate::spec::ttl::Ttl;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Keep,
    /// It was written under other rules.
    Measure,
    Rewrite,
    Drop,
}

/// What is to be done with a part at the second `now`. A part that a TTL has rewritten rests for `timeout` seconds.
pub fn verdict(spec: &TableSpec, part: &Part, now: u64, timeout: u64) -> Verdict {
    let has_rested = part
        .ttl
        .as_ref()
        .is_none_or(|ttl| ttl.applied_at == 0 || ttl.applied_at.saturating_add(timeout) <= now);
    let (mut verdict, now) = (Verdict::Keep, now as i64);
    for rule in &spec.ttl {
        let Some(span) = part.ttl.as_ref().and_then(|ttl| ttl.deadlines.get(&rule.id)) else {
            return Verdict::Measure;
        };
        let Some(TimeSpan { min, max }) = *span else { continue };
        let is_due =
            if spec.settings.ttl_only_drop_parts == 0 { min <= now } else { max <= now && !rule.deletes() };
        if rule.deletes_every_row() && max <= now {
            return Verdict::Drop;
        } else if is_due && has_rested {
            verdict = Verdict::Rewrite;
        }
    }
    verdict
}

/// Gathers a [`PartTtl`] from rows.
pub struct Deadlines {
    rules: Vec<(Ttl, RowExpression, Option<TimeSpan>)>,
    applied_at: u64,
}

impl Deadlines {
    /// For rows with the columns of `header`, to which the rules were applied at `applied_at`, or never if that is 0.
    pub async fn new(
        context: &QueryContext,
        spec: &TableSpec,
        header: &Header,
        applied_at: u64,
    ) -> Result<Self> {
        let rules = spec.ttl.iter().zip(spec.deadlines(context).await?);
        let rules = rules.map(|(rule, deadline)| Ok((rule.clone(), deadline.over(header)?, None)));
        Ok(Self { rules: rules.collect::<Result<_>>()?, applied_at })
    }

    pub fn add(&mut self, rows: &RecordBatch) -> Result<()> {
        for (rule, deadline, span) in &mut self.rules {
            // Rows that were rolled up or reset are still there, and still expired.
            let done_until = (self.applied_at > 0 && !rule.deletes()).then_some(self.applied_at as i64);
            for &time in deadline.evaluate(rows)?.as_primitive::<Int64Type>().values() {
                let time = match time {
                    0 if rule.deletes_every_row() => i64::MAX,
                    _ if time == 0 || Some(time) <= done_until => continue,
                    _ => time,
                };
                let span = span.get_or_insert(TimeSpan { min: time, max: time });
                *span = TimeSpan { min: span.min.min(time), max: span.max.max(time) };
            }
        }
        Ok(())
    }

    /// `None` for a table without a TTL.
    pub fn finish(self) -> Option<PartTtl> {
        let deadlines = self.rules.into_iter().map(|(rule, _, span)| (rule.id, span)).collect();
        Some(PartTtl { deadlines, applied_at: self.applied_at }).filter(|ttl| !ttl.deadlines.is_empty())
    }
}
