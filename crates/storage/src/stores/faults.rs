//! Breaks chosen calls to a store, for tests of what a failure leaves behind.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use object_store::{Error, Result};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use super::{Call, Interceptor, Operation};

#[derive(Clone, Debug)]
pub enum Fault {
    /// The call fails before it reaches the store.
    Refuse,
    /// As `Refuse`, with the error of a conditional put that met another under way.
    Conflict,
    /// The store does the work, but the caller gets an error.
    LoseReply,
    /// The call waits for a permit, which lets a test stage a race.
    Hold(Arc<Semaphore>),
}

type Plan = Box<dyn FnMut(&Call) -> Option<Fault> + Send>;

/// Pass it to [`super::intercept`]. It breaks nothing until it has a plan.
#[derive(Default)]
pub struct Faults {
    plan: Mutex<Option<Plan>>,
    lost_replies: Mutex<Vec<Call>>,
    calls: watch::Sender<Vec<Call>>,
}

impl Faults {
    /// Asks `plan` about each later call.
    pub fn plan(&self, plan: impl FnMut(&Call) -> Option<Fault> + Send + 'static) {
        *self.plan.lock() = Some(Box::new(plan));
    }

    /// Breaks only the call that follows the next `skipped` ones.
    pub fn break_call(&self, skipped: usize, fault: Fault) {
        let mut numbers = 0..;
        self.plan(move |_| (numbers.next() == Some(skipped)).then(|| fault.clone()));
    }

    pub fn heal(&self) {
        *self.plan.lock() = None;
    }

    /// Every call so far, broken or not.
    pub fn calls(&self) -> Vec<Call> {
        self.calls.borrow().clone()
    }

    pub fn count(&self, operation: Operation) -> usize {
        count(&self.calls.borrow(), operation)
    }

    /// Returns once `calls` such calls have arrived in all.
    pub async fn wait_for(&self, operation: Operation, calls: usize) {
        drop(self.calls.subscribe().wait_for(|arrived| count(arrived, operation) >= calls).await);
    }
}

fn count(calls: &[Call], operation: Operation) -> usize {
    calls.iter().filter(|call| call.operation == operation).count()
}

fn injected() -> Error {
    Error::Generic { store: "test", source: "injected fault".into() }
}

impl fmt::Debug for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Faults")
    }
}

#[async_trait]
impl Interceptor for Faults {
    async fn before(&self, call: &Call) -> Result<()> {
        let fault = self.plan.lock().as_mut().and_then(|plan| plan(call));
        self.calls.send_modify(|calls| calls.push(call.clone()));
        match fault {
            Some(Fault::Refuse) => return Err(injected()),
            Some(Fault::Conflict) => {
                return Err(Error::AlreadyExists { path: call.path.to_string(), source: injected().into() });
            }
            Some(Fault::LoseReply) => self.lost_replies.lock().push(call.clone()),
            Some(Fault::Hold(gate)) => gate.acquire().await.map_err(|_| injected())?.forget(),
            None => {}
        }
        Ok(())
    }

    async fn after(&self, call: &Call, _bytes: u64) -> Result<()> {
        if self.take_lost_reply(call) { Err(injected()) } else { Ok(()) }
    }

    fn on_error(&self, call: &Call, error: Error) -> Error {
        if self.take_lost_reply(call) { injected() } else { error }
    }
}

impl Faults {
    fn take_lost_reply(&self, call: &Call) -> bool {
        let mut lost = self.lost_replies.lock();
        lost.iter().position(|other| other == call).map(|index| lost.swap_remove(index)).is_some()
    }
}
