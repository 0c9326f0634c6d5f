//! Refuses a result that is too large, before it is allocated, and stops a kernel whose query is cancelled.

use std::cell::RefCell;
use std::ops::Range;

use arrow::array::{Array, AsArray};
use arrow::datatypes::DataType as Arrow;
use hothouse_core::memory::readable_size;
use hothouse_core::room::check_room;
use hothouse_core::{Result, bail};
use tokio_util::sync::CancellationToken;

/// The most bytes that a function may produce for one block. Arrow's offsets have 31 bits.
const LARGEST_RESULT: u64 = i32::MAX as u64;

thread_local! {
    /// Of the query whose kernel runs on this thread.
    static CANCELLATION: RefCell<Option<CancellationToken>> = const { RefCell::new(None) };
}

/// Error 241 unless there is room for `count` things of `size` bytes. Caches shrink to make it.
#[inline]
pub fn check_size(count: u128, size: usize) -> Result<()> {
    let bytes = u64::try_from(count.saturating_mul(size as u128)).unwrap_or(u64::MAX);
    if bytes > LARGEST_RESULT {
        bail!(
            MemoryLimitExceeded,
            "A function would need {} for one block, and may have {}. A smaller max_block_size may help",
            readable_size(bytes),
            readable_size(LARGEST_RESULT)
        );
    }
    check_room(bytes)
}

/// For a kernel in which one row can take long.
pub fn check_cancelled() -> Result<()> {
    if CANCELLATION.with_borrow(|token| token.as_ref().is_some_and(CancellationToken::is_cancelled)) {
        bail!(QueryWasCancelled, "Query was cancelled");
    }
    Ok(())
}

/// Has [`check_cancelled`] ask `token` until the result is dropped.
pub(crate) fn stop_with(token: &CancellationToken) -> impl Drop {
    struct Restore(Option<CancellationToken>);
    impl Drop for Restore {
        fn drop(&mut self) {
            CANCELLATION.set(self.0.take());
        }
    }
    Restore(CANCELLATION.replace(Some(token.clone())))
}

/// The bytes that a copy of some rows takes. Copies of strings share their bytes.
pub fn copied_bytes(values: &dyn Array, rows: Range<usize>) -> usize {
    match values.data_type() {
        Arrow::List(_) => {
            let lists = values.as_list::<i32>();
            let elements = lists.offsets()[rows.start] as usize..lists.offsets()[rows.end] as usize;
            copied_bytes(lists.values(), elements) + size_of::<i32>() * rows.len()
        }
        Arrow::Struct(_) => {
            values.as_struct().columns().iter().map(|field| copied_bytes(field, rows.clone())).sum()
        }
        Arrow::FixedSizeBinary(size) => *size as usize * rows.len(),
        other => other.primitive_width().unwrap_or(size_of::<u128>()) * rows.len(),
    }
}

pub(super) fn copied_size(values: &dyn Array) -> usize {
    copied_bytes(values, 0..values.len())
}

/// Error 241 unless there is room for a copy of each of these rows.
pub fn check_picks(values: &dyn Array, rows: impl Iterator<Item = usize>) -> Result<()> {
    if !values.data_type().is_nested() && !matches!(values.data_type(), Arrow::FixedSizeBinary(_)) {
        return Ok(());
    }
    check_size(rows.map(|row| copied_bytes(values, row..row + 1) as u128).sum(), 1)
}
