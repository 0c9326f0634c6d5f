//! The allocator, and what the memory budget needs to know of it.

use hothouse_core::memory::{Counting, ProcessMemory, Resident, install_process_memory};
use mimalloc::MiMalloc;

#[global_allocator]
static ALLOCATOR: Counting<MiMalloc> = Counting(MiMalloc);

pub fn report_to_memory_budget() {
    keep_freed_memory();
    install_process_memory(Process);
}

/// With the default of one second, the kernel's clearing of pages is up to 30% of a large GROUP BY. The budget takes freed
/// memory back when it needs it.
#[expect(unsafe_code, reason = "mimalloc has no safe call for this")]
fn keep_freed_memory() {
    const PURGE_DELAY_MS: libmimalloc_sys::mi_option_t = 15;
    // SAFETY: it stores a number, and the program has no other thread yet that could read it.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY_MS, 10_000) }
}

struct Process;

impl ProcessMemory for Process {
    fn resident(&self) -> Resident {
        hothouse_storage::resident_memory().unwrap_or_default()
    }

    /// Left alone, mimalloc gives freed memory up only after its delay, and only while it is in use.
    #[expect(unsafe_code, reason = "mimalloc has no safe call for this")]
    fn release_freed(&self) {
        // SAFETY: it takes no pointer, touches only memory that is free, and may be called on any thread.
        unsafe { libmimalloc_sys::mi_collect(true) }
    }
}
