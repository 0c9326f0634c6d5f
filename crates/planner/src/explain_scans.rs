//! What is left of each table after pruning, for `EXPLAIN ESTIMATE` and `EXPLAIN indexes = 1`.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::LogicalPlan;
use hothouse_core::{Result, TableName};
use hothouse_scan::{Scan, ScanOrigin, blocks_of};
use itertools::Itertools;

use crate::provider::Provider;
use crate::{QueryContext, ScanRequest};

pub struct TablePruning {
    pub table: TableName,
    /// The whole table, then what the statistics leave, and then each skip index, with its heading.
    steps: Vec<(String, Amount)>,
}

#[derive(Clone, Copy, Default)]
pub struct Amount {
    pub parts: usize,
    pub rows: usize,
    pub granules: usize,
}

impl TablePruning {
    /// One for each scan of a MergeTree in an optimized plan.
    pub async fn of_plan(context: &QueryContext, plan: &LogicalPlan) -> Result<Vec<Self>> {
        let (mut scans, mut all) = (Vec::new(), Vec::new());
        plan.apply(|node| {
            scans.extend(if let LogicalPlan::TableScan(scan) = node { Some(scan.clone()) } else { None });
            Ok(TreeNodeRecursion::Continue)
        })?;
        let tables = context.dependencies.lock().tables.clone();
        for (provider, scan) in scans.iter().filter_map(|scan| Provider::of(scan).ok()) {
            let Some((table, _)) = tables.iter().find(|(_, read)| read.version.id == provider.table_id())
            else {
                continue;
            };
            let mut request = scan.request;
            if std::mem::take(&mut request.is_final) {
                // Other conditions must wait for the merge.
                request.filters.retain(|filter| {
                    filter.column_refs().iter().all(|own| provider.is_time_in_key(&own.name))
                });
            }
            let whole =
                provider.ranges(ScanRequest { filters: Vec::new(), limit: None, ..request.clone() }).await?;
            let Some(whole) = whole.filter(|scan| scan.origin.granule_rows > 0) else { continue };
            let Some(scan) = provider.ranges(ScanRequest { limit: None, ..request }).await? else { continue };
            all.push(Self { table: table.clone(), steps: steps(provider.context(), whole, scan).await? });
        }
        Ok(all)
    }

    pub fn left(&self) -> Amount {
        self.steps.last().map(|(_, amount)| *amount).unwrap_or_default()
    }
}

async fn steps(context: &QueryContext, whole: Scan, scan: Scan) -> Result<Vec<(String, Amount)>> {
    let used = scan.index_pruner(&scan.filters, &context.settings).map_or(Vec::new(), |own| own.indexes);
    let (granule_rows, mut indexes) = (scan.origin.granule_rows, Vec::new());
    let with = |indexes| Scan {
        origin: Arc::new(ScanOrigin { indexes, ..ScanOrigin::clone(&scan.origin) }),
        ..scan.clone()
    };
    let mut scans = vec![(String::new(), whole), ("PrimaryKey".into(), with(Vec::new()))];
    for index in used.iter().unique_by(|index| &index.name) {
        indexes.extend(used.iter().filter(|own| own.name == index.name).cloned());
        let heading = format!("Skip\n      Name: {}\n      Description: {}", index.name, index.description);
        scans.push((heading, with(indexes.clone())));
    }
    let mut steps = Vec::new();
    for (heading, scan) in scans {
        let ranges = scan.open(context).await?;
        let granules = ranges.files().map(|(rows, _)| blocks_of(&rows.spans, granule_rows).count());
        steps.push((
            heading,
            Amount { parts: ranges.files().count(), rows: ranges.rows(), granules: granules.sum() },
        ));
    }
    Ok(steps)
}

impl fmt::Display for TablePruning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ReadFromMergeTree ({})\n  Indexes:", self.table)?;
        self.steps.iter().tuple_windows().try_for_each(|((_, before), (heading, after))| {
            write!(f, "\n    {heading}\n      Parts: {}/{}", after.parts, before.parts)?;
            write!(f, "\n      Granules: {}/{}", after.granules, before.granules)
        })
    }
}
