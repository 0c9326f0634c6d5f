//! A bucket in memory with a clock, for the tests of everything that commits.

use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use hothouse_core::{Events, ManualClock};
use object_store::ObjectStore;
use object_store::memory::InMemory;

use super::LogStore;
use crate::{Call, Faults, Interceptor, intercept};

pub struct Bucket {
    /// Past the faults.
    pub objects: Arc<dyn ObjectStore>,
    pub faults: Arc<Faults>,
    pub clock: Arc<ManualClock>,
    pub events: Events,
}

/// A real store lets other tasks run while it answers.
#[derive(Debug)]
struct Yielding;

#[async_trait]
impl Interceptor for Yielding {
    async fn before(&self, _: &Call) -> object_store::Result<()> {
        tokio::task::yield_now().await;
        Ok(())
    }
}

impl Bucket {
    pub fn new() -> Self {
        let clock = Arc::new(ManualClock::starting_at(SystemTime::UNIX_EPOCH));
        let objects = intercept(Arc::new(InMemory::new()), Arc::new(Yielding));
        Self { objects, faults: Arc::default(), clock, events: Events::default() }
    }

    /// As one more server sees it.
    pub fn store(&self) -> Arc<LogStore> {
        let objects = intercept(self.objects.clone(), self.faults.clone());
        LogStore::new("test", objects, self.clock.clone(), self.events.clone())
    }
}
