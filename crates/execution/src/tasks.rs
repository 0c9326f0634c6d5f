//! Runs an operator's work on several threads.

use futures::FutureExt;
use futures::future::{BoxFuture, try_join_all};
use hothouse_core::{Result, err, memory};
use tokio_util::task::AbortOnDropHandle;

pub async fn in_parallel<T: Send + 'static>(mut work: Vec<BoxFuture<'static, Result<T>>>) -> Result<Vec<T>> {
    if work.len() == 1 {
        return Ok(vec![work.remove(0).await?]);
    }
    try_join_all(work.into_iter().map(spawn)).await
}

/// Starts `work` now, and stops it if the result is dropped.
pub fn spawn<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> impl Future<Output = Result<T>> {
    let task = AbortOnDropHandle::new(memory::spawn(work));
    task.map(|outcome| {
        outcome.map_err(|failure| err!(LogicalError, "A thread of the query failed: {failure}"))?
    })
}
