//! What the end-to-end tests stand on: a server and an S3 endpoint in this process, a client, and the
//! runner of scripts.
//!
//! Everything blocks, and panics when it cannot do its job.

mod client;
mod s3;
pub mod script;
mod server;

use std::alloc::System;
use std::sync::LazyLock;

pub use client::{Client, Reply};
use hothouse_core::memory::Counting;
pub use s3::S3;
pub use server::{Setup, TestServer};
use tokio::runtime::Runtime;

/// For the clients and the S3 endpoints. Each server has threads of its own.
static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().expect("a runtime"));

/// Asks until something that another thread does has happened.
#[track_caller]
pub fn eventually(what: &str, mut has_happened: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !has_happened() {
        assert!(start.elapsed().as_secs() < 120, "gave up waiting until {what}");
        std::thread::park_timeout(std::time::Duration::from_millis(5));
    }
}

/// Without it, the servers of the tests would count only their reservations.
#[global_allocator]
static ALLOCATOR: Counting<System> = Counting(System);
