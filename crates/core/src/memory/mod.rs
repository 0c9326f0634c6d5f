//! The server's one memory budget.
//!
//! The [`Counting`] allocator charges each allocation to the [`MemoryTracker`] of the query or merge that is
//! running on its thread, and credits the same one when it is freed, wherever that happens. Code has only two duties:
//!
//! - Call [`check`] in a loop that may allocate without end. An allocator cannot refuse, so this is where a
//!   query learns that it has taken too much. Sources and function calls do so for each batch.
//! - Call [`reserve`] before one step whose size the data dictates, such as `repeat` or a decompression.
//!
//! When the server is short of memory, the [`MemoryBudget`] shrinks the caches, operators spill, and then the
//! biggest consumer is cancelled with error 241.

mod account;
mod allocator;
mod budget;
mod consumer;
mod overcommit;
mod scope;
#[cfg(test)]
mod tests;
mod tracker;

pub use allocator::Counting;
pub use budget::{MemoryBudget, MemoryLimits, ProcessMemory, Reclaimable, Resident, install_process_memory};
pub use consumer::{Consumer, QueryLimits, Usage};
pub use scope::{
    CheckedReader, Tracked, charge_to_server, check, current, inherit, inherit_blocking, reserve,
    reserve_estimate, spawn, spawn_blocking,
};
pub use tracker::{MemoryTracker, Reservation};

/// As in `1.50 GiB`.
pub fn readable_size(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = bytes.max(1).ilog(1024);
    format!("{:.2} {}", bytes as f64 / 1024f64.powi(power as i32), UNITS[power as usize])
}
