//! Refuses a result that is too large, before it is allocated.

use std::cell::RefCell;
use std::sync::Arc;

use arrow::array::{Array, AsArray};
use arrow::datatypes::DataType as Arrow;
use hothouse_core::memory::{QueryMemory, readable_size};
use hothouse_core::{Result, bail};

/// The most bytes that a function may produce for one block. Arrow's offsets have 31 bits.
const LARGEST_RESULT: u64 = i32::MAX as u64;
/// A smaller result is not worth a question to the memory budget.
const SMALL_RESULT: u64 = 1 << 20;

thread_local! {
    /// The account of the query whose kernel runs on this thread.
    static ACCOUNT: RefCell<Option<Arc<QueryMemory>>> = const { RefCell::new(None) };
}

/// Error 241 unless there is room for `count` things of `size` bytes. Caches shrink to make it.
pub fn check_size(count: u128, size: usize) -> Result<()> {
    let bytes = u64::try_from(count.saturating_mul(size as u128)).unwrap_or(u64::MAX);
    if bytes <= SMALL_RESULT {
        return Ok(());
    }
    if bytes > LARGEST_RESULT {
        bail!(
            MemoryLimitExceeded,
            "A function would need {} for one block, and may have {}. A smaller max_block_size may help",
            readable_size(bytes),
            readable_size(LARGEST_RESULT)
        );
    }
    ACCOUNT.with_borrow(|account| account.as_ref().map_or(Ok(()), |memory| memory.reserve(bytes).map(drop)))
}

/// Has [`check_size`] ask `memory` until the result is dropped.
pub(crate) fn charge_to(memory: Option<Arc<QueryMemory>>) -> impl Drop {
    struct Restore(Option<Arc<QueryMemory>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            ACCOUNT.set(self.0.take());
        }
    }
    Restore(ACCOUNT.replace(memory))
}

/// The bytes that a copy takes. Copies of strings share their bytes.
pub(super) fn copied_size(values: &dyn Array) -> usize {
    match values.data_type() {
        Arrow::List(_) => {
            let lists = values.as_list::<i32>();
            let (start, end) = (lists.offsets()[0] as usize, lists.offsets()[lists.len()] as usize);
            copied_size(&lists.values().slice(start, end - start)) + size_of::<i32>() * values.len()
        }
        Arrow::Struct(_) => values.as_struct().columns().iter().map(|field| copied_size(field)).sum(),
        Arrow::FixedSizeBinary(size) => *size as usize * values.len(),
        other => other.primitive_width().unwrap_or(size_of::<u128>()) * values.len(),
    }
}
