//! The allocator, and what the memory budget needs to know of it.

use hothouse_core::memory::{Counting, ProcessMemory, Resident, install_process_memory};
use mimalloc::MiMalloc;

#[global_allocator]
static ALLOCATOR: Counting<MiMalloc> = Counting(MiMalloc);

pub fn report_to_memory_budget() {
    install_process_memory(Process);
}

struct Process;

impl ProcessMemory for Process {
    fn resident(&self) -> Resident {
        hothouse_storage::resident_memory().unwrap_or_default()
    }

    /// Left alone, mimalloc keeps freed memory for a second, and only gives it up while it is in use.
    #[expect(unsafe_code, reason = "mimalloc has no safe call for this")]
    fn release_freed(&self) {
        // SAFETY: it takes no pointer, touches only memory that is free, and may be called on any thread.
        unsafe { libmimalloc_sys::mi_collect(true) }
    }
}
