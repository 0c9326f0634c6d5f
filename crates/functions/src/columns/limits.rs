//! Refuses a result that is too large, before it is allocated, and stops a kernel whose query is cancelled.

use std::cell::{Cell, RefCell};

use hothouse_core::memory::{self, readable_size};
use hothouse_core::{Result, bail};
use tokio_util::sync::CancellationToken;

/// The maximum size of a function's result for one block. Arrow's offsets have 31 bits.
const MAX_RESULT_BYTES: u64 = i32::MAX as u64;

thread_local! {
    /// The token of the query whose kernel is running on this thread.
    static CANCELLATION: RefCell<Option<CancellationToken>> = const { RefCell::new(None) };
    static STEPS: Cell<u64> = const { Cell::new(0) };
}

/// Reserves memory for a result of `count` values of `size` bytes.
#[inline]
pub fn reserve_result(count: u128, size: usize) -> Result<()> {
    let bytes = u64::try_from(count.saturating_mul(size as u128)).unwrap_or(u64::MAX);
    if bytes > MAX_RESULT_BYTES {
        bail!(
            MemoryLimitExceeded,
            "A function would need {} for one block, and may have {}. A smaller max_block_size may help",
            readable_size(bytes),
            readable_size(MAX_RESULT_BYTES)
        );
    }
    memory::reserve(bytes)
}

/// For a kernel in which one row can take long.
pub fn check_cancelled() -> Result<()> {
    memory::check()?;
    if CANCELLATION.with_borrow(|token| token.as_ref().is_some_and(CancellationToken::is_cancelled)) {
        bail!(QueryWasCancelled, "Query was cancelled");
    }
    Ok(())
}

/// Counts units of work of a few nanoseconds each, and calls [`check_cancelled`] after every 16 million.
#[inline]
pub fn count_steps(steps: u64) -> Result<()> {
    let counted = STEPS.get().saturating_add(steps);
    let is_due = counted > 1 << 24;
    STEPS.set(if is_due { 0 } else { counted });
    if is_due { check_cancelled() } else { Ok(()) }
}

/// Makes [`check_cancelled`] check `token` on this thread, until the returned guard is dropped.
pub fn set_cancellation(token: &CancellationToken) -> impl Drop {
    struct Restore(Option<CancellationToken>);
    impl Drop for Restore {
        fn drop(&mut self) {
            CANCELLATION.set(self.0.take());
        }
    }
    Restore(CANCELLATION.replace(Some(token.clone())))
}
