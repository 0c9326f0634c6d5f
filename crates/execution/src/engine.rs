//! What all the statements of one server share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use hothouse_core::{Clock, Events, Metrics, SystemClock, TimeZone};

/// The ClickHouse release whose answers these are. Clients choose their features by it.
pub const VERSION: &str = "26.11.1.1";

pub struct Engine {
    pub clock: Arc<dyn Clock>,
    pub events: Events,
    pub metrics: Metrics,
    pub time_zone: TimeZone,
    pub macros: Arc<BTreeMap<String, String>>,
    pub started_at: SystemTime,
    pub host_name: String,
    pub display_name: String,
}

impl Default for Engine {
    fn default() -> Self {
        Self {
            clock: Arc::new(SystemClock),
            events: Events::default(),
            metrics: Metrics::default(),
            time_zone: TimeZone::UTC,
            macros: Arc::default(),
            started_at: SystemTime::now(),
            host_name: "localhost".into(),
            display_name: "localhost".into(),
        }
    }
}
