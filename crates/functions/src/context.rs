//! What functions know about the query that calls them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hothouse_core::memory::QueryMemory;
use hothouse_core::{DataType, Settings, TimeZone};
use tokio_util::sync::CancellationToken;

use crate::Origin;

#[derive(Clone, Debug)]
pub struct FunctionContext {
    pub settings: Arc<Settings>,
    /// The zone of times that name none: the session's, or else the server's.
    pub time_zone: TimeZone,
    pub server_time_zone: TimeZone,
    pub user: String,
    pub database: String,
    pub query_id: String,
    pub host_name: String,
    pub display_name: String,
    /// What `version()` gives.
    pub version: String,
    /// When the query started.
    pub now: SystemTime,
    pub uptime: Duration,
    pub macros: Arc<BTreeMap<String, String>>,
    pub cancellation: CancellationToken,
    /// The account that must have room for a large result.
    pub memory: Option<Arc<QueryMemory>>,
    /// The origin of the call that is being bound. Callers from outside this crate give `None`.
    pub origin: Option<Arc<Origin>>,
}

impl FunctionContext {
    /// The zone in which values of a type are shown.
    pub fn zone_of(&self, data_type: &DataType) -> TimeZone {
        data_type.time_zone().unwrap_or(self.time_zone)
    }
}

impl Default for FunctionContext {
    fn default() -> Self {
        Self {
            settings: Arc::default(),
            time_zone: TimeZone::UTC,
            server_time_zone: TimeZone::UTC,
            user: "default".into(),
            database: "default".into(),
            query_id: String::new(),
            host_name: "localhost".into(),
            display_name: "localhost".into(),
            version: env!("CARGO_PKG_VERSION").into(),
            now: SystemTime::UNIX_EPOCH,
            uptime: Duration::ZERO,
            macros: Arc::default(),
            cancellation: CancellationToken::new(),
            memory: None,
            origin: None,
        }
    }
}
