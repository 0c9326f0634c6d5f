//! Runs an operator's work on several threads.

use futures::FutureExt;
use futures::future::{BoxFuture, try_join_all};
use hothouse_core::{Result, err, memory};
use tokio_util::task::AbortOnDropHandle;

pub async fn in_parallel<T: Send + 'static>(mut work: Vec<BoxFuture<'static, Result<T>>>) -> Result<Vec<T>> {
    if work.len() == 1 {
        return Ok(vec![work.remove(0).await?]);
    }
    let spawn = |work| {
        let task = AbortOnDropHandle::new(memory::spawn(work));
        task.map(|outcome| {
            outcome.map_err(|failure| err!(LogicalError, "A thread of the query failed: {failure}"))?
        })
    };
    try_join_all(work.into_iter().map(spawn)).await
}
