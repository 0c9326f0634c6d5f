//! Copies a result into the query cache as it streams.

use futures::{StreamExt, TryStreamExt};
use hothouse_core::{Result, memory};
use hothouse_planner::{Output, Select};
use hothouse_query_cache::Writer;

use crate::process::Process;

/// Dropping it stores nothing.
pub(super) struct Recorder(pub Writer);

impl Recorder {
    pub fn record(&mut self, output: &Output) -> Result<()> {
        memory::charge_to_server(|| match output {
            Output::Rows(batch) => self.0.rows(batch),
            Output::Totals(batch) => self.0.totals(batch),
            Output::Extremes(batch) => self.0.extremes(batch),
            Output::RowsBeforeLimit(rows) => {
                self.0.rows_before_limit(*rows);
                Ok(())
            }
        })
    }

    pub fn release_waiters(&mut self) {
        self.0.release_waiters();
    }

    pub fn finish(self, process: Option<&Process>) -> Result<()> {
        if let (Some(refusal), Some(process)) = (memory::charge_to_server(|| self.0.finish())?, process) {
            process.cache.lock().refuse(refusal);
        }
        Ok(())
    }

    /// The same result, which is stored if it is read to its end.
    pub fn attach(self, result: Select) -> Select {
        let output =
            futures::stream::try_unfold((result.output, self), |(mut outputs, mut recorder)| async move {
                match outputs.try_next().await? {
                    Some(output) => recorder.record(&output).map(|()| Some((output, (outputs, recorder)))),
                    None => recorder.finish(None).map(|()| None),
                }
            });
        Select { header: result.header, output: output.boxed() }
    }
}
