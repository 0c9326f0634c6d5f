//! What all the statements of one server share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use hothouse_core::memory::{Consumer, MemoryTracker};
use hothouse_core::{Clock, Events, Metrics, SuffixLists, TimeZone};
use hothouse_storage::Storage;

/// The ClickHouse release that Hothouse matches and reports. Clients enable features by this version.
pub const VERSION: &str = "26.11.1.1";

pub struct Engine {
    pub storage: Arc<Storage>,
    /// Counts the rows of Memory tables.
    pub table_memory: Arc<MemoryTracker>,
    pub clock: Arc<dyn Clock>,
    pub events: Events,
    pub metrics: Metrics,
    pub time_zone: TimeZone,
    pub macros: Arc<BTreeMap<String, String>>,
    pub top_level_domains: Arc<SuffixLists>,
    pub started_at: SystemTime,
    pub host_name: String,
    pub display_name: String,
    pub tcp_port: u16,
}

impl Engine {
    /// Shares the clock and the counters of `storage`.
    pub fn new(storage: Arc<Storage>) -> Self {
        Self {
            table_memory: storage.memory().polled_tracker(Consumer::Table),
            clock: storage.clock().clone(),
            events: storage.events().clone(),
            metrics: storage.metrics().clone(),
            time_zone: TimeZone::UTC,
            macros: Arc::default(),
            top_level_domains: Arc::default(),
            host_name: "localhost".into(),
            display_name: "localhost".into(),
            tcp_port: 0,
            started_at: storage.clock().now(),
            storage,
        }
    }
}
