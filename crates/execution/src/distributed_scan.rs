//! A scan of parts on shared storage, divided among the nodes of a cluster.
//!
//! Each part is cut into slices by bytes, which are assigned to nodes by rendezvous hashing. So all coordinators agree
//! without communicating, and a node that joins or leaves moves only its own slices.

use std::fmt;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::Result as PlanResult;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{FutureExt, StreamExt, TryFutureExt};
use hothouse_context::{ExecutionContext, once_per_run, stream_source};
use hothouse_core::Result;
use hothouse_scan::{Queue, Scan, ScanFile, ScanOrigin, slice_bytes};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// Marks the config of a session whose scans may be distributed.
pub struct DistributedSession;

/// Reads no footer until it runs, so each node opens only the files in which it owns a slice.
pub struct DistributedScanExec {
    pub context: ExecutionContext,
    pub scan: Scan,
    source: Arc<dyn ExecutionPlan>,
}

impl DistributedScanExec {
    /// Whether `session` plans for a cluster, and `scan` is large enough to distribute.
    pub fn should_distribute(session: &dyn Session, context: &ExecutionContext, scan: &Scan) -> bool {
        let max_local_rows = context.settings.distributed_plan_max_rows_to_broadcast;
        let rows = scan
            .shared
            .as_ref()
            .map_or(0, |shared| shared.rows)
            .min(scan.limit.map_or(u64::MAX, |rows| rows as u64));
        Self::may_distribute(session, context) && rows > max_local_rows
    }

    pub fn may_distribute(session: &dyn Session, context: &ExecutionContext) -> bool {
        context.settings.make_distributed_plan
            && session.config().get_extension::<DistributedSession>().is_some()
    }

    /// Uses at least two partitions. With one, DataFusion would assume that one node has all the rows.
    pub fn plan(context: &ExecutionContext, scan: Scan, partitions: usize) -> Result<Arc<dyn ExecutionPlan>> {
        let partitions = partitions.max(2);
        let (running, opened) = (context.clone(), scan.clone());
        let queue = once_per_run(partitions, move || open(running.clone(), opened.clone()).boxed().shared());
        let source = stream_source(context, scan.schema.clone(), partitions, move |_| {
            queue().map_ok(Queue::batches).try_flatten_stream().boxed()
        })?;
        Ok(Arc::new(Self { context: context.clone(), scan, source }))
    }

    /// One scan for each named node, over the slices that it owns.
    pub fn per_node_scans(&self, nodes: &[&str]) -> Result<Vec<Arc<dyn ExecutionPlan>>> {
        let seeds: Vec<_> = nodes.iter().map(|name| xxh3_64(name.as_bytes())).collect();
        let mut files = vec![Vec::new(); nodes.len()];
        for file in &self.scan.files {
            let slices = file.object.size().div_ceil(slice_bytes(&self.context.settings)).max(1);
            for (files, own) in files.iter_mut().zip(assign(file.object.path().as_ref(), slices, &seeds)) {
                files.extend((!own.is_empty()).then(|| ScanFile { slices: Some(own), ..file.clone() }));
            }
        }
        // The coordinator's own share must be as one that has travelled: states of slices are neither saved nor inherited.
        let ScanOrigin { identity, time_columns, .. } = &*self.scan.origin;
        let origin = ScanOrigin {
            identity: identity.clone(),
            time_columns: time_columns.clone(),
            ..ScanOrigin::default()
        };
        let (partitions, empty) = (
            self.properties().partitioning.partition_count(),
            Scan { files: Vec::new(), origin: origin.into(), ..self.scan.clone() },
        );
        files
            .into_iter()
            .map(|files| Self::plan(&self.context, Scan { files, ..empty.clone() }, partitions))
            .collect()
    }
}

async fn open(context: ExecutionContext, scan: Scan) -> Result<Queue> {
    let ranges = scan.open(&context).await?;
    context.progress.add_rows_to_read(ranges.rows() as u64);
    Ok(ranges.queue())
}

/// The slices of one file that each node owns, in order.
fn assign(path: &str, slices: u64, nodes: &[u64]) -> Vec<Vec<u64>> {
    let (mut owned, file) = (vec![Vec::new(); nodes.len()], xxh3_64(path.as_bytes()));
    for slice in 0..slices {
        let unit = (u128::from(file) << 64 | u128::from(slice)).to_le_bytes();
        if let Some(owner) = (0..nodes.len()).max_by_key(|&node| xxh3_64_with_seed(&unit, nodes[node])) {
            owned[owner].push(slice);
        }
    }
    owned
}

impl ExecutionPlan for DistributedScanExec {
    fn name(&self) -> &str {
        "DistributedScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.source.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> PlanResult<TreeNodeRecursion>,
    ) -> PlanResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> PlanResult<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(&self, partition: usize, task: Arc<TaskContext>) -> PlanResult<SendableRecordBatchStream> {
        self.source.execute(partition, task)
    }
}

impl DisplayAs for DistributedScanExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let columns: Vec<_> = self.scan.columns.iter().map(|column| &*column.name).collect();
        write!(f, "Scan: parts={}, columns=[{}]", self.scan.files.len(), columns.join(", "))
    }
}

impl fmt::Debug for DistributedScanExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

#[cfg(test)]
mod tests {
    use super::assign;

    #[test]
    fn slices_spread_evenly_in_any_order_of_the_nodes() {
        let mut owned = assign("part", 3000, &[1, 2, 3]);
        assert!(owned.iter().all(|own| (900..1100).contains(&own.len())));
        owned.reverse();
        assert_eq!(assign("part", 3000, &[3, 2, 1]), owned);
    }

    #[test]
    fn a_new_node_takes_its_share_and_nothing_else_moves() {
        let (before, after) = (assign("part", 3000, &[1, 2, 3]), assign("part", 3000, &[1, 2, 3, 4]));
        assert!(
            before.iter().zip(&after).all(|(before, after)| after.iter().all(|slice| before.contains(slice)))
        );
        assert!((650..850).contains(&after[3].len()));
    }
}
