//! What this server knows of each refreshable view, besides what is stored.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use hothouse_storage::table::{RefreshClaim, RefreshStatus};
use hothouse_tables::merge_tree::MergeTree;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

/// By the view's id.
#[derive(Default)]
pub struct Refreshers(Mutex<HashMap<Uuid, Arc<Refresher>>>);

#[derive(Default)]
pub struct Refresher {
    /// Held while this server looks whether a refresh is due, and makes it.
    pub turn: Arc<tokio::sync::Mutex<()>>,
    pub state: Mutex<RefresherState>,
}

#[derive(Default)]
pub struct RefresherState {
    pub is_stopped: bool,
    /// By SYSTEM REFRESH VIEW.
    pub is_requested: bool,
    pub is_waiting_for_dependencies: bool,
    pub running: Option<CancellationToken>,
    /// The table whose log has the status.
    pub home: Weak<MergeTree>,
    /// For a view that writes to no table with a log.
    pub own_status: RefreshStatus,
    /// Another server's claim, and when it was first seen as it is.
    pub foreign_claim: Option<(RefreshClaim, Duration)>,
    /// The store is not asked about the view again before this time.
    pub quiet_until: Duration,
}

impl Refreshers {
    pub fn of(&self, view: Uuid) -> Arc<Refresher> {
        self.0.lock().entry(view).or_default().clone()
    }

    /// Cancels the refreshes of the others.
    pub fn retain(&self, exists: impl Fn(&Uuid) -> bool) {
        for (_, gone) in self.0.lock().extract_if(|view, _| !exists(view)) {
            gone.state.lock().running.iter().for_each(CancellationToken::cancel);
        }
    }
}

impl Refresher {
    /// As far as this server knows. Makes no store request.
    pub fn status(&self, view: Uuid) -> RefreshStatus {
        let state = self.state.lock();
        match state.home.upgrade() {
            Some(table) => table.stored.current().refreshes.get(&view).cloned().unwrap_or_default(),
            None => state.own_status.clone(),
        }
    }
}
