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
    pub has_expired_rows: Arc<AtomicBool>,
}

impl PendingLineage {
    pub fn text(&self, written_rows: u64) -> Option<String> {
        (written_rows == self.rows && !self.has_expired_rows.load(Ordering::Relaxed))
            .then(|| self.text.clone())
    }
}

impl Snapshot {
    pub(super) async fn lineage(
        &self,
        context: &QueryContext,
        parts: &[Arc<Part>],
    ) -> Result<Option<Arc<PendingLineage>>> {
        let ancestors = parts.iter().map(|part| self.ancestor(context, part)).collect::<Vec<_>>();
        let lineage = Lineage {
            schema_version: self.spec.schema.version,
            sources: futures::future::try_join_all(ancestors).await?,
        };
        let rows = parts.iter().map(|part| part.live_rows()).sum();
        Ok(lineage
            .into_text()
            .map(|text| Arc::new(PendingLineage { text, rows, has_expired_rows: Arc::default() })))
    }

    async fn ancestor(&self, context: &QueryContext, part: &Part) -> Result<Ancestor> {
        let mut own = None;
        if part.level > 0 && part.deleted.is_none() {
            let object = self.table.part_object(&self.table.disk.uncached_reader(&context.events), part);
            let footer = hothouse_scan::footer(context, &object).await?;
            let text = footer_value(footer.metadata(), Lineage::FOOTER_KEY);
            own = text.and_then(|text| Lineage::parse(text, self.spec.schema.version));
        }
        let columns =
            self.spec.time_columns().into_iter().map(|position| &self.spec.schema.columns[position]);
        Ok(Ancestor {
            file: part.file.clone(),
            deleted: part.deleted.as_ref().map(|deleted| deleted.file.clone()),
            bounds: columns.filter_map(|column| Some((column.name.clone(), part.span(column.id)?))).collect(),
            sources: own.map(|own| own.sources).unwrap_or_default(),
        })
    }
}
