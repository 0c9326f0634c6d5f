//! Sessions that last from one request to the next, by `session_id`.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hothouse_access::{Id, Principal};
use hothouse_core::{Clock, Result, bail};
use parking_lot::Mutex;

use crate::session::Session;
use crate::shared::Shared;

const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

pub struct WantedSession {
    pub id: String,
    pub must_exist: bool,
    /// How long it is kept after the request. `None` closes it.
    pub timeout: Option<Duration>,
}

/// Each user has session ids of their own.
type Name = (Id, String);

enum State {
    InUse,
    Idle { session: Arc<Session>, until: SystemTime },
}

pub struct Sessions {
    clock: Arc<dyn Clock>,
    states: Mutex<HashMap<Name, State>>,
}

/// The use of a session by one request.
pub struct Lease {
    pub session: Arc<Session>,
    sessions: Arc<Sessions>,
    name: Name,
    timeout: Option<Duration>,
}

impl Sessions {
    pub fn start(clock: Arc<dyn Clock>) -> Arc<Self> {
        let sessions = Arc::new(Self { clock, states: Mutex::default() });
        let watched = Arc::downgrade(&sessions);
        tokio::spawn(async move {
            while watched.upgrade().map(|sessions| sessions.sweep()).is_some() {
                tokio::time::sleep(SWEEP_INTERVAL).await;
            }
        });
        sessions
    }

    pub fn lease(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        user: &Principal,
        wanted: WantedSession,
    ) -> Result<Lease> {
        let name = (user.id, wanted.id);
        let mut states = self.states.lock();
        let session = match states.get(&name) {
            Some(State::InUse) => {
                bail!(SessionIsLocked, "Session {} is locked by a concurrent client", name.1)
            }
            Some(State::Idle { session, until }) if self.clock.now() <= *until => session.clone(),
            _ if wanted.must_exist => bail!(SessionNotFound, "Session {} not found", name.1),
            _ => Session::new(shared, user),
        };
        states.insert(name.clone(), State::InUse);
        Ok(Lease { session, sessions: self.clone(), name, timeout: wanted.timeout })
    }

    fn sweep(&self) {
        let now = self.clock.now();
        self.states.lock().retain(|_, state| !matches!(state, State::Idle { until, .. } if *until < now));
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let (now, mut states) = (self.sessions.clock.now(), self.sessions.states.lock());
        match self.timeout {
            Some(timeout) => states.insert(
                self.name.clone(),
                State::Idle { session: self.session.clone(), until: now + timeout },
            ),
            None => states.remove(&self.name),
        };
    }
}
