//! What a merge writes into its part's footer about the parts that it is made of.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hothouse_core::Result;
use hothouse_planner::QueryContext;
use hothouse_storage::footer_value;
use hothouse_storage::table::{Ancestor, Lineage, Part};

use super::Snapshot;

/// A lineage that holds if the merge turns out to keep the rows.
pub struct PendingLineage {
    text: String,
    rows: u64,
    /// Whether the rows that the merge rule drops are the only ones, and FINAL would drop them too.
    keeps_final: bool,
    pub has_expired_rows: Arc<AtomicBool>,
}

impl PendingLineage {
    /// The footer's key and value.
    pub fn entry(&self, written_rows: u64) -> (&'static str, Option<String>) {
        let keeps_rows = written_rows == self.rows;
        let holds = (keeps_rows || self.keeps_final) && !self.has_expired_rows.load(Ordering::Relaxed);
        (
            if keeps_rows { Lineage::FOOTER_KEY } else { Lineage::FINAL_FOOTER_KEY },
            holds.then(|| self.text.clone()),
        )
    }
}

impl Snapshot {
    pub(super) async fn lineage(
        &self,
        context: &QueryContext,
        parts: &[Arc<Part>],
        keeps_final: bool,
    ) -> Result<Option<Arc<PendingLineage>>> {
        let ancestors = parts.iter().map(|part| self.ancestor(context, part)).collect::<Vec<_>>();
        let lineage = Lineage {
            schema_version: self.spec.schema.version,
            sources: futures::future::try_join_all(ancestors).await?,
        };
        let rows = parts.iter().map(|part| part.live_rows()).sum();
        Ok(lineage.into_text().map(|text| {
            Arc::new(PendingLineage { text, rows, keeps_final, has_expired_rows: Arc::default() })
        }))
    }

    /// By the lineage under any of these keys of its footer.
    pub(super) async fn sources_of(
        &self,
        context: &QueryContext,
        part: &Part,
        keys: &[&str],
    ) -> Result<Vec<Ancestor>> {
        if part.level == 0 || part.deleted.is_some() {
            return Ok(Vec::new());
        }
        let object = self.table.part_object(&self.table.disk.uncached_reader(&context.events), part);
        let footer = hothouse_scan::footer(context, &object).await?;
        let text = keys.iter().find_map(|key| footer_value(footer.metadata(), key));
        Ok(text
            .and_then(|text| Lineage::parse(text, self.spec.schema.version))
            .map_or(Vec::new(), |own| own.sources))
    }

    async fn ancestor(&self, context: &QueryContext, part: &Part) -> Result<Ancestor> {
        let columns =
            self.spec.time_columns().into_iter().map(|position| &self.spec.schema.columns[position]);
        Ok(Ancestor {
            file: part.file.clone(),
            deleted: part.deleted.as_ref().map(|deleted| deleted.file.clone()),
            bounds: columns.filter_map(|column| Some((column.name.clone(), part.span(column.id)?))).collect(),
            sources: self.sources_of(context, part, &[Lineage::FOOTER_KEY]).await?,
        })
    }
}
