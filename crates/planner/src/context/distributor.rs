//! How the planner hands a plan to a cluster.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::logical_expr::LogicalPlan;
use hothouse_context::Batches;
use hothouse_core::Result;

use super::QueryContext;

#[async_trait]
pub trait Distributor: Send + Sync {
    /// Takes an optimized plan after `wrap_aggregates`. The error says why it must run locally.
    async fn distribute(
        self: Arc<Self>,
        context: &QueryContext,
        plan: &LogicalPlan,
    ) -> Result<Box<dyn DistributedPlan>, &'static str>;
}

#[async_trait]
pub trait DistributedPlan: Send {
    /// The stages as text.
    async fn explain(self: Box<Self>) -> Result<String>;

    /// Starts no work until the stream is polled.
    async fn run(self: Box<Self>, delivery: Delivery) -> Result<Batches>;
}

/// When a plan's rows are passed on. Until then, the plan can be retried.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    Streamed,
    AtTheEnd,
}
