//! Asks the memory budget for room before a large allocation, from code that holds no account of its own.
//!
//! A question reserves nothing for later. It needs no answer to be kept, since the budget also counts what
//! is resident.

use std::cell::{Cell, RefCell};
use std::io::{self, Read};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crate::Result;
use crate::memory::{MemoryBudget, QueryMemory};

/// Less is not worth a question.
const SMALL: u64 = 1 << 20;

thread_local! {
    static ACCOUNT: RefCell<Option<Arc<QueryMemory>>> = const { RefCell::new(None) };
    static NOTED: Cell<usize> = const { Cell::new(0) };
}

static PROCESS_ACCOUNT: OnceLock<Arc<QueryMemory>> = OnceLock::new();

/// Has [`check_room`] ask `budget` wherever no query is charged, if that is the budget of the whole process.
pub fn charge_process_to(budget: &Arc<MemoryBudget>) {
    if budget.resident_bytes().is_some() {
        PROCESS_ACCOUNT.get_or_init(|| budget.for_query(0));
    }
}

fn ask(question: impl FnOnce(&Arc<QueryMemory>) -> Result<()>) -> Result<()> {
    ACCOUNT.with_borrow(|account| account.as_ref().or(PROCESS_ACCOUNT.get()).map_or(Ok(()), question))
}

/// Has [`check_room`] ask `memory` on this thread until the result is dropped, so do not hold it across an await.
#[must_use]
pub fn charge_to(memory: Option<&Arc<QueryMemory>>) -> impl Drop + use<> {
    struct Restore(Option<Option<Arc<QueryMemory>>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            self.0.take().into_iter().for_each(|outer| ACCOUNT.set(outer));
        }
    }
    Restore(memory.map(|memory| ACCOUNT.replace(Some(memory.clone()))))
}

/// Error 241 unless `bytes` more would fit. Caches shrink to make room.
#[inline]
pub fn check_room(bytes: u64) -> Result<()> {
    if bytes <= SMALL {
        return Ok(());
    }
    ask(|memory| memory.reserve(bytes).map(drop))
}

/// For allocations that are each too small for a question. Error 241 once they have filled the server.
pub fn note_allocated(bytes: usize) -> Result<()> {
    let noted = NOTED.get() + bytes;
    let is_due = noted as u64 >= 16 * SMALL;
    NOTED.set(if is_due { 0 } else { noted });
    if is_due { ask(|memory| memory.check_resident()) } else { Ok(()) }
}

/// Watches a buffer that grows to a size that nobody knows beforehand.
#[derive(Clone, Debug, Default)]
pub struct Growth {
    checked: u64,
}

impl Growth {
    /// Each time the buffer has grown by a quarter, there must be room for that and for one copy of it all.
    #[inline]
    pub fn reach(&mut self, bytes: usize) -> Result<()> {
        let bytes = bytes as u64;
        if bytes > self.checked || bytes < self.checked / 2 {
            self.checked = SMALL.max(bytes.saturating_add(bytes / 4));
            check_room(if bytes > SMALL { self.checked.saturating_add(bytes / 4) } else { 0 })?;
        }
        Ok(())
    }
}

/// Input whose reader holds all that it has read. Whoever has `held` resets it when that is no longer so.
pub struct HeldInput<R> {
    input: R,
    pub held: Arc<AtomicU64>,
    growth: Growth,
}

impl<R> HeldInput<R> {
    pub fn new(input: R) -> Self {
        Self { input, held: Arc::default(), growth: Growth::default() }
    }
}

impl<R: Read> Read for HeldInput<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most = buffer.len().min(SMALL as usize);
        let length = self.input.read(&mut buffer[..most])?;
        self.growth.reach(self.held.fetch_add(length as u64, Relaxed) as usize + length)?;
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::MemoryBudget;
    use crate::{Error, ErrorCode};

    #[test]
    fn endless_input_is_refused_before_it_fills_the_account() {
        let _account = charge_to(Some(&MemoryBudget::unlimited().for_query(16 << 20)));
        let mut read = Vec::new();
        let refusal = HeldInput::new(io::repeat(0)).read_to_end(&mut read).unwrap_err();
        assert_eq!(Error::from(refusal).code(), ErrorCode::MemoryLimitExceeded);
        assert!((8 << 20..16 << 20).contains(&read.len()));
    }

    #[test]
    fn an_account_applies_until_its_guard_is_dropped() {
        let outer = charge_to(Some(&MemoryBudget::unlimited().for_query(2 * SMALL)));
        drop(charge_to(Some(&MemoryBudget::unlimited().for_query(0))));
        let inner = charge_to(None);
        assert!(check_room(3 * SMALL).is_err());
        drop(inner);
        drop(outer);
        assert!(check_room(3 * SMALL).is_ok());
    }
}
