//! Checks a log, and recovers what is left of a damaged one.

use std::sync::Arc;

use futures::{StreamExt, stream};
use hothouse_core::{Error, Result, bail};

use super::files::Rivalry;
use super::record::Record;
use super::{Log, Snapshot, State};
use crate::damage::is_damage;

const PARALLEL_READS: usize = 64;

/// What can still be read of a damaged log.
pub struct Salvage<S: State> {
    /// The newest state that is known whole.
    pub base: S,
    /// The changes since, without those that are lost.
    pub changes: Vec<S::Change>,
    /// Changes that `base` includes, as far as they are still stored.
    pub earlier_changes: Vec<S::Change>,
    /// The number of the last entry.
    pub end: u64,
}

impl<S: State> Log<S> {
    /// Reads what a server that starts now would read, and fails if any of it is damaged.
    pub async fn check(&self) -> Result<()> {
        let (known, other) =
            (self.current().version, Self::new(self.files.store.clone(), self.files.prefix.clone()));
        if let Some((_, error)) = other.skip_to_checkpoint(&mut other.current()).await? {
            return Err(error);
        }
        match other.refresh_to_end().await?.version {
            version if version < known => Err(self.files.lost_entry(version + 1, known)),
            _ => Ok(()),
        }
    }

    /// `None` if this server has the newest state. It then writes a checkpoint, which leads others past any damage.
    pub async fn salvage(&self) -> Result<Option<Salvage<S>>> {
        match self.refresh_to_end().await {
            Ok(Snapshot { version: 0, .. }) => return Ok(None),
            Ok(Snapshot { version, state }) => {
                return self.files.write_checkpoint(version, &*state).await.map(|()| None);
            }
            Err(error) if !is_damage(&error) => return Err(error),
            Err(_) => {}
        }
        let mut base = self.current();
        let bad_checkpoint = self.skip_to_checkpoint(&mut base).await?.map(|(version, _)| version);
        let numbers = self.files.entries_after(0).await?;
        let end = numbers.iter().copied().chain(bad_checkpoint).fold(base.version, u64::max);
        let state = Arc::unwrap_or_clone(base.state);
        let mut salvage = Salvage { base: state, changes: Vec::new(), earlier_changes: Vec::new(), end };
        let read = |number| async move { (number, self.files.read_entry::<S>(number).await) };
        let mut entries = stream::iter(numbers).map(read).buffered(PARALLEL_READS);
        while let Some((number, entry)) = entries.next().await {
            match entry.or_else(pass_over)? {
                Some(entry) if number <= base.version => salvage.earlier_changes.extend(entry.changes),
                Some(Record { state: Some(state), .. }) => {
                    salvage.base = state;
                    salvage.earlier_changes.append(&mut salvage.changes);
                }
                Some(entry) => salvage.changes.extend(entry.changes),
                None => {}
            }
        }
        Ok(Some(salvage))
    }

    /// Continues the log after entry `end` with `state`, on every server.
    pub async fn restore(&self, end: u64, state: S) -> Result<()> {
        self.files.store.check_writable().await?;
        if !self.files.create_entry(end + 1, Record::whole(&state), Rivalry::None, || async {}).await? {
            bail!(
                Aborted,
                "Another server committed to {} meanwhile; run the statement there",
                self.files.prefix
            );
        }
        self.files.write_checkpoint(end + 1, &state).await?;
        tracing::warn!("Restored the log of {} as entry {}", self.files.prefix, end + 1);
        self.refresh_to_end().await.map(drop)
    }

    /// If the log is damaged, continues it with the state that `rebuild` makes of what is left.
    pub async fn restore_with(&self, rebuild: impl FnOnce(Salvage<S>) -> S) -> Result<()> {
        match self.salvage().await? {
            Some(salvage) => self.restore(salvage.end, rebuild(salvage)).await,
            None => Ok(()),
        }
    }
}

fn pass_over<T>(error: Error) -> Result<Option<T>> {
    if is_damage(&error) { Ok(None) } else { Err(error) }
}
