//! Applies a table's TTL rules to a stream of sorted rows.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::{AsArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use arrow::datatypes::Int64Type;
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_context::Batches;
use hothouse_core::Result;
use hothouse_execution::expr::RowExpression;
use hothouse_planner::QueryContext;
use hothouse_sql::Expr;

use super::rollup::Rollup;
use crate::mutation::Assignments;
use crate::spec::TableSpec;
use crate::spec::keys::key_context;
use crate::spec::ttl::TtlEffect;

pub struct Expiry {
    steps: Vec<(Test, Action)>,
}

/// Finds the expired rows.
struct Test {
    deadline: RowExpression,
    now: i64,
}

enum Action {
    Delete,
    RollUp(Box<Rollup>),
    Reset(Assignments),
}

impl Expiry {
    /// For the rows of one partition, as of the second `now`.
    pub async fn bind(context: &QueryContext, spec: &TableSpec, now: u64) -> Result<Self> {
        let mut steps = Vec::new();
        for (rule, deadline) in spec.ttl.iter().zip(spec.deadlines(context).await?) {
            let context = &key_context(context, spec)?;
            let action = match &rule.effect {
                TtlEffect::Delete { .. } => Action::Delete,
                TtlEffect::GroupBy { keys, assignments } => {
                    Action::RollUp(Box::new(Rollup::bind(context, spec, keys.len(), assignments).await?))
                }
                TtlEffect::Reset { column } => {
                    let values = spec.column(column).map(|column| match &column.default {
                        Some(default) => spec.expand(&default.expr),
                        None => Ok(Expr::call(
                            "defaultValueOfTypeName",
                            vec![Expr::literal(column.data_type.to_string())],
                        )),
                    });
                    let assignments = values.transpose()?.map(|value| (column.clone(), value));
                    Action::Reset(Assignments::bind(context, spec, Vec::from_iter(assignments)).await?)
                }
            };
            steps.push((Test { deadline: deadline.clone(), now: now as i64 }, action));
        }
        Ok(Self { steps })
    }

    /// Sets `has_expired` once it meets an expired row.
    pub fn apply(self, rows: Batches, has_expired: &Arc<AtomicBool>) -> Batches {
        self.steps.into_iter().fold(rows, |rows, (test, action)| {
            let has_expired = has_expired.clone();
            let tested = rows.map(move |batch| {
                let (batch, now) = (batch?, test.now);
                let times = test.deadline.evaluate(&batch)?;
                let times = times.as_primitive::<Int64Type>().values();
                let expired =
                    BooleanBuffer::collect_bool(times.len(), |row| times[row] != 0 && times[row] <= now);
                has_expired.fetch_or(expired.count_set_bits() > 0, Ordering::Relaxed);
                Ok((batch, expired))
            });
            action.apply(tested.boxed())
        })
    }
}

impl Action {
    fn apply(self, rows: stream::BoxStream<'static, Result<(RecordBatch, BooleanBuffer)>>) -> Batches {
        match self {
            Self::Delete => rows
                .and_then(async |(batch, expired)| Ok(filter_record_batch(&batch, &(!&expired).into())?))
                .boxed(),
            Self::Reset(values) => {
                rows.map(move |rows| rows.and_then(|(batch, expired)| values.apply(batch, &expired))).boxed()
            }
            Self::RollUp(mut rollup) => {
                let ended = rows.map(Some).chain(stream::iter([None]));
                let rolled = ended.map(move |rows| match rows.transpose()? {
                    Some((batch, expired)) => rollup.add(&batch, &expired),
                    None => rollup.finish(),
                });
                rolled.boxed()
            }
        }
    }
}
