//! What a node holds for one distributed plan: the query's context and memory account, which all its tasks on
//! this node have in common, and the functions that they call.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use datafusion::common::Result as PlanResult;
use datafusion::error::DataFusionError;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::prelude::SessionConfig;
use datafusion_distributed::{
    BroadcastExec, DistributedExt, ExecuteTaskRequest, ProducerHead, TaskKey, Worker, WorkerPlanRewriteEvent,
    WorkerPlanRewriteEventResponse, WorkerQueryContext,
};
use futures::FutureExt;
use hothouse_context::ExecutionContext;
use hothouse_core::{Error, Event, Result, err};
use hothouse_execution::guards::{unshare_strings, unshared};
use hothouse_execution::operators::with_inputs;
use hothouse_execution::session::configure;
use parking_lot::Mutex;

use crate::codec::Codec;
use crate::enclosed::Enclosed;
use crate::functions::Functions;
use crate::transport::{ChannelSource, Transport};
use crate::wire::malformed;

/// Carries the id of the [`DistributedQuery`] in each of datafusion-distributed's calls.
const HEADER: &str = "x-hothouse-share";

#[derive(Default)]
pub struct DistributedQueries(Mutex<HashMap<String, Weak<DistributedQuery>>>);

pub struct DistributedQuery {
    pub id: String,
    pub context: ExecutionContext,
    pub runtime: Arc<RuntimeEnv>,
    pub codec: Arc<Codec>,
    transport: Arc<Transport>,
    queries: Arc<DistributedQueries>,
}

impl DistributedQuery {
    /// Registers the query, so that tasks can find it until it is dropped.
    pub fn open(
        queries: &Arc<DistributedQueries>,
        transport: &Arc<Transport>,
        id: String,
        context: ExecutionContext,
    ) -> Result<Arc<Self>> {
        let runtime = hothouse_context::memory::runtime(&context)?;
        let (none, config) = (HashMap::new, SessionConfig::new());
        let empty = TaskContext::new(
            None,
            String::new(),
            config,
            none(),
            HashMap::new(),
            HashMap::new(),
            HashMap::new(),
            runtime.clone(),
        );
        let codec = Arc::new(Codec::new(&context, Functions::new(&context, empty)));
        let (transport, queries) = (transport.clone(), queries.clone());
        let query = Arc::new(Self { id, context, runtime, codec, transport, queries });
        query.queries.0.lock().insert(query.id.clone(), Arc::downgrade(&query));
        Ok(query)
    }

    /// Adds what any stage needs to run, and to call on the stages below it.
    pub fn configure(&self, config: SessionConfig) -> Result<SessionConfig> {
        let mut headers = self.transport.headers();
        headers.insert(HEADER, self.id.parse().map_err(malformed)?);
        configure(config, &self.context)
            .with_distributed_user_codec_arc(self.codec.clone())
            .with_distributed_channel_resolver(ChannelSource(self.transport.clone()))
            .with_distributed_passthrough_headers(headers)
            .map_err(Error::from)
    }

    fn task_session(&self, config: SessionConfig) -> Result<SessionState> {
        self.context.events.increment(Event::DistributedPlanTasks);
        let context = self.context.clone();
        let guard = move |event: WorkerPlanRewriteEvent| {
            enclose(&context, event.plan).map(WorkerPlanRewriteEventResponse::new)
        };
        let config = self.configure(config)?.with_distributed_worker_plan_rewrite_handler(guard);
        let session = SessionStateBuilder::new().with_config(config).with_runtime_env(self.runtime.clone());
        Ok(session.with_scalar_functions(self.codec.functions.all()).build())
    }
}

impl Drop for DistributedQuery {
    fn drop(&mut self) {
        self.queries.0.lock().remove(&self.id);
    }
}

/// Wraps a stage in [`Enclosed`]. An exchange at the top stays outside, since the library must see it to replace it.
fn enclose(context: &ExecutionContext, top: Arc<dyn ExecutionPlan>) -> PlanResult<Arc<dyn ExecutionPlan>> {
    let top = unshare_strings(context, top)?;
    // Sending writes a shared string once for each row, so copy those in small batches first.
    let enclosed =
        |rows| PlanResult::Ok(Arc::new(Enclosed(unshared(context, rows)?)) as Arc<dyn ExecutionPlan>);
    if top.is::<RepartitionExec>() || top.is::<BroadcastExec>() {
        return with_inputs(&top, vec![enclosed(top.children()[0].clone())?]);
    }
    enclosed(top)
}

pub fn worker(queries: Arc<DistributedQueries>) -> Worker {
    Worker::from_session_builder(move |mut task: WorkerQueryContext| {
        let id = task.headers.get(HEADER).and_then(|id| id.to_str().ok()).unwrap_or_default();
        let query = queries.0.lock().get(id).cloned();
        let query =
            query.and_then(|query| query.upgrade()).ok_or_else(|| err!(Aborted, "The plan has ended"));
        let config = task.builder.config().take().unwrap_or_default();
        std::future::ready(query.and_then(|query| query.task_session(config)).map_err(DataFusionError::from))
    })
}

/// datafusion-distributed frees finished tasks only when its task table is next used, and they may hold a join's build
/// side. So this keeps using the table, by requesting a task that does not exist.
pub async fn sweep(worker: &Worker) {
    loop {
        tokio::time::sleep(Duration::from_millis(350)).await;
        let request = ExecuteTaskRequest {
            task_key: TaskKey { query_id: uuid::Uuid::nil(), stage_id: 0, task_number: 0 },
            target_partition_start: 0,
            target_partition_end: 0,
            producer_head: ProducerHead::None,
        };
        worker.execute_task(request).now_or_never();
    }
}
