//! Records which partitions a scan read, so that a change to the others does not invalidate a cached result.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::logical_expr::Expr as PlanExpr;
use hothouse_core::{NamedType, Result, ScanRecord};
use hothouse_planner::QueryContext;
use hothouse_storage::table::Part;

use super::Snapshot;
use crate::spec::references::referenced;

struct PartitionsRead {
    content_version: u64,
    /// The versions after this one were provisional, and may since stand for other changes.
    stored_version: u64,
    schema_version: u64,
    partitions: BTreeSet<String>,
    /// The scan's conditions on the columns of the partition key.
    filters: Vec<PlanExpr>,
    /// The names that it showed as `_part`, which a merge changes.
    part_names: Vec<String>,
}

impl Snapshot {
    /// `parts` are those left after pruning by `filters`.
    pub(crate) fn record_scan(
        &self,
        context: &QueryContext,
        parts: &[Arc<Part>],
        filters: &[PlanExpr],
        columns: &[NamedType],
    ) {
        let shows_names =
            columns.iter().any(|column| column.name == "_part" || column.name == "_part_offset");
        let key_columns = referenced(self.spec.partition_key().iter());
        let is_on_key =
            |filter: &&PlanExpr| filter.column_refs().iter().all(|column| key_columns.contains(&column.name));
        let detail = Arc::new(PartitionsRead {
            content_version: self.state.content_version,
            stored_version: self.state.content_version - self.state.provisional_versions,
            schema_version: self.spec.schema.version,
            partitions: BTreeSet::from_iter(parts.iter().map(|part| &part.partition_id))
                .into_iter()
                .cloned()
                .collect(),
            part_names: parts.iter().filter(|_| shows_names).map(|part| part.name()).collect(),
            filters: filters.iter().filter(is_on_key).cloned().collect(),
        });
        context.dependencies.lock().scans.push(ScanRecord { table_id: self.table.id.as_u128(), detail });
    }

    /// Whether an earlier scan would find the same rows in this snapshot: the partitions that it read are unchanged,
    /// and its filters prune all the changed ones.
    pub async fn gives_same_rows(&self, context: &QueryContext, scan: &ScanRecord) -> Result<bool> {
        let Some(read) = scan.detail.downcast_ref::<PartitionsRead>() else { return Ok(false) };
        if !read.part_names.is_empty() {
            let names: BTreeSet<_> = self.state.parts.iter().map(|part| part.name()).collect();
            if !read.part_names.iter().all(|name| names.contains(name)) {
                return Ok(false);
            }
        }
        if self.state.content_version == read.content_version {
            return Ok(true);
        }
        let is_unchanged =
            |id: &String| self.state.partition_versions.get(id).is_some_and(|at| *at <= read.stored_version);
        if self.spec.schema.version != read.schema_version || !read.partitions.iter().all(is_unchanged) {
            return Ok(false);
        }
        let changed: Vec<_> =
            self.state.parts.iter().filter(|part| !is_unchanged(&part.partition_id)).cloned().collect();
        Ok(self.prune(context, &changed, &read.filters).await?.is_empty())
    }
}
