//! The rows of dictionaries and Join tables that this server holds in memory.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hothouse_core::{Dependencies, Error};
use hothouse_functions::dictionary::Dictionary;
use parking_lot::Mutex;
use uuid::Uuid;

/// By the table's id.
#[derive(Default)]
pub struct LoadedTables(Mutex<HashMap<Uuid, Arc<Slot>>>);

#[derive(Default)]
pub struct Slot {
    /// Held during a load, so that statements share one.
    pub loading: tokio::sync::Mutex<()>,
    pub state: Mutex<LoadState>,
}

#[derive(Clone, Default)]
pub struct LoadState {
    pub loaded: Option<Loaded>,
    /// Since the last load that succeeded.
    pub failure: Option<Failure>,
}

#[derive(Clone)]
pub struct Loaded {
    pub rows: Arc<Dictionary>,
    /// A dictionary's schema version, or a Join table's content version.
    pub version: u64,
    /// When the rows were last known to be those of the source.
    pub current_at: SystemTime,
    pub duration: Duration,
    pub read: Arc<Dependencies>,
}

#[derive(Clone)]
pub struct Failure {
    pub error: Error,
    pub at: SystemTime,
    pub count: u64,
}

impl LoadedTables {
    pub fn slot(&self, id: Uuid) -> Arc<Slot> {
        self.0.lock().entry(id).or_default().clone()
    }

    pub fn retain(&self, exists: impl Fn(&Uuid) -> bool) {
        self.0.lock().retain(|id, _| exists(id));
    }
}
