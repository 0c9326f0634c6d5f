//! The state of the cache, which look-ups and writers share.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use hothouse_core::memory::Reclaimable;
use hothouse_core::{Clock, Events, Metrics, Settings};
use parking_lot::Mutex;

use crate::single_flight::SingleFlight;
use crate::store::Store;
use crate::{Entry, Key, Limits, Mode, Owner};

#[derive(Debug)]
pub struct QueryCache {
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) store: Mutex<Store>,
    pub(crate) single_flight: SingleFlight,
    /// For `query_cache_min_query_runs`.
    runs: Mutex<HashMap<Key, u64>>,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub key: Key,
    pub mode: Mode,
    pub owner: Owner,
    pub settings: Arc<Settings>,
    pub query_id: String,
    pub started_at: SystemTime,
    pub events: Events,
}

impl QueryCache {
    pub fn new(limits: Limits, clock: Arc<dyn Clock>, metrics: Metrics) -> Arc<Self> {
        let store = Mutex::new(Store::new(limits, metrics));
        Arc::new(Self { clock, store, single_flight: SingleFlight::default(), runs: Mutex::default() })
    }

    /// Counts a run of a query, and returns how many there were before it.
    pub(crate) fn count_run(&self, key: Key) -> u64 {
        const MAX_KEYS: usize = 10_000;
        let mut runs = self.runs.lock();
        if runs.len() > MAX_KEYS {
            runs.clear();
        }
        let count = runs.entry(key).or_default();
        std::mem::replace(count, *count + 1)
    }

    pub fn entries(&self) -> Vec<Arc<Entry>> {
        self.store.lock().entries().cloned().collect()
    }

    pub fn remove_where(&self, condition: impl Fn(&Entry) -> bool) {
        self.store.lock().remove_where(condition);
    }

    pub fn forget_runs(&self) {
        self.runs.lock().clear();
    }

    pub fn limits(&self) -> Limits {
        self.store.lock().limits
    }

    /// Removes nothing by itself: lower limits take hold when the next entry is stored.
    pub fn set_limits(&self, limits: Limits) {
        self.store.lock().limits = limits;
    }

    pub fn can_store(&self) -> bool {
        let limits = self.limits();
        ![
            limits.max_size_in_bytes,
            limits.max_entries,
            limits.max_entry_size_in_bytes,
            limits.max_entry_size_in_rows,
        ]
        .contains(&0)
    }
}

impl Reclaimable for QueryCache {
    fn bytes(&self) -> u64 {
        self.store.lock().usage().bytes
    }

    fn fit(&self, budget: u64) {
        self.store.lock().fit(budget, self.clock.now());
    }
}
