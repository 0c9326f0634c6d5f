//! The backups and restores that this server has begun since it started.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use hothouse_access::Id;
use hothouse_catalog::backup::Totals;
use hothouse_core::{Result, Value, bail};
use parking_lot::Mutex;

use crate::cells::{microseconds, row};

const MAX_REMEMBERED: usize = 1000;

pub struct Operation {
    pub id: String,
    pub is_restore: bool,
    /// The place and that of the base, without secrets.
    pub places: [String; 2],
    pub query_id: String,
    pub user: Id,
    pub started_at: SystemTime,
    pub totals: Totals,
    pub end: OnceLock<(SystemTime, Result<()>)>,
}

#[derive(Default)]
pub struct Backups(Mutex<VecDeque<Arc<Operation>>>);

impl Backups {
    /// An id may be used again once its operation has ended.
    pub fn add(&self, operation: &Arc<Operation>) -> Result<()> {
        let mut all = self.0.lock();
        if all.iter().any(|own| own.id == operation.id && own.end.get().is_none()) {
            bail!(BadArguments, "A backup or a restore with the id {} is running", operation.id);
        }
        let excess = all.len().saturating_sub(MAX_REMEMBERED);
        all.drain(..excess);
        all.retain(|own| own.id != operation.id);
        all.push_back(operation.clone());
        Ok(())
    }

    pub fn all(&self) -> Vec<Arc<Operation>> {
        self.0.lock().iter().cloned().collect()
    }
}

impl Operation {
    /// As in the enum of `system.backups`.
    pub fn status(&self) -> u8 {
        3 * u8::from(self.is_restore)
            + self.end.get().map_or(0, |(_, outcome)| 1 + u8::from(outcome.is_err()))
    }

    pub fn row(&self) -> Vec<Value> {
        let Totals { files, bytes, copied_files, copied_bytes } = &self.totals;
        let [files, bytes, copied_files, copied_bytes] =
            [files, bytes, copied_files, copied_bytes].map(|own| own.load(Relaxed));
        let (error, read) =
            (self.end.get().and_then(|(_, outcome)| outcome.as_ref().err()), u64::from(self.is_restore));
        row![
            &*self.id,
            &*self.places[0],
            &*self.places[1],
            &*self.query_id,
            self.status(),
            error.map(ToString::to_string).unwrap_or_default(),
            microseconds(self.started_at),
            self.end.get().map_or(0, |(time, _)| microseconds(*time)),
            files,
            bytes,
            copied_files,
            copied_bytes,
            copied_bytes,
            read * copied_files,
            read * copied_bytes,
        ]
    }
}
