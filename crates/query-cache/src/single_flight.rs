//! Single flight: equal queries that arrive together wait for one run, which prevents a thundering herd.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::Entry;
use crate::entry::Slot;

#[derive(Clone, Debug)]
pub(crate) enum Outcome {
    /// The leader failed or was cancelled, so one waiter takes over.
    Abandoned,
    /// There will be nothing to share, so every waiter runs the query.
    Released,
    /// The result, even if the cache was too full to store it.
    Finished(Arc<Entry>),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct SingleFlight(Arc<Mutex<HashMap<Slot, watch::Receiver<Outcome>>>>);

pub(crate) enum Role {
    Leader(Leader),
    Waiter(Waiter),
}

impl SingleFlight {
    pub fn join(&self, slot: Slot) -> Role {
        let mut running = self.0.lock();
        if let Some(receiver) = running.get(&slot) {
            return Role::Waiter(Waiter(receiver.clone()));
        }
        let (outcome, receiver) = watch::channel(Outcome::Abandoned);
        running.insert(slot.clone(), receiver);
        Role::Leader(Leader { single_flight: self.clone(), slot, outcome })
    }
}

/// Its waiters wake when it is dropped.
#[derive(Debug)]
pub(crate) struct Leader {
    single_flight: SingleFlight,
    slot: Slot,
    outcome: watch::Sender<Outcome>,
}

impl Leader {
    pub fn end(self, outcome: Outcome) {
        self.outcome.send_replace(outcome);
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        self.single_flight.0.lock().remove(&self.slot);
    }
}

pub(crate) struct Waiter(watch::Receiver<Outcome>);

impl Waiter {
    pub async fn outcome(mut self) -> Outcome {
        while self.0.changed().await.is_ok() {}
        self.0.borrow().clone()
    }
}
