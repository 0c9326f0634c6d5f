//! Rebuilds a table's state from what is left of its log, and from the files in its folder.

use std::collections::HashSet;
use std::sync::Arc;

use hothouse_core::{Result, bail};

use super::writer::{PART_EXTENSION, origin};
use super::{BlockRange, DetachedPart, Part, Replacement, StoredTable, TableChange, TableState};
use crate::log::State;

/// A state that is not committed yet.
pub struct Restoration {
    pub state: TableState,
    /// The Parquet files that nothing names, with their sizes: those of lost entries, and of failed writes.
    pub unexpected: Vec<(String, u64)>,
    end: u64,
}

impl StoredTable {
    /// See [`crate::log::Log::check`].
    pub async fn check_log(&self) -> Result<()> {
        self.log.check().await
    }

    /// `None` if nothing is lost.
    pub async fn salvage(&self) -> Result<Option<Restoration>> {
        let Some(left) = self.log.salvage().await? else { return Ok(None) };
        let mut known: HashSet<String> = left.base.files().into_iter().map(Into::into).collect();
        for change in left.earlier_changes.iter().chain(&left.changes).flat_map(TableChange::members) {
            known.extend(change.added().iter().map(|part| part.file.clone()));
            known.extend(change.replacement().iter().flat_map(|parts| parts.removed.iter().cloned()));
        }
        let mut state = left.base;
        for change in left.changes.iter().flat_map(TableChange::members) {
            // A lost merge leaves its sources, whose rows a later part holds too, or a later change has dropped.
            let mut newer: Vec<_> =
                change.added().into_iter().map(|part| BlockRange::of(std::slice::from_ref(part))).collect();
            newer.extend(change.replacement().iter().flat_map(|parts| parts.emptied.clone()));
            state.parts.retain(|part| !newer.iter().any(|blocks| blocks.overlaps(part)));
            state.apply(change);
        }
        if state.schema.version == 0 {
            bail!(
                CorruptedData,
                "The definition of the table in {} is lost; its parts can still be read as Parquet",
                self.prefix
            );
        }
        let listing = self.list_files().await?;
        let stored: HashSet<&str> = listing.iter().map(|(file, _)| file.as_str()).collect();
        // Whether a lost entry finished them is unknown, so these are set aside with the other unexpected files.
        for prepared in std::mem::take(&mut state.transactions.prepared) {
            prepared.parts.iter().for_each(|part| drop(known.take(&part.file)));
        }
        let mut parts = Replacement::default();
        for part in &state.parts {
            if !part.files().all(|file| stored.contains(file)) || !state.schema.can_read(part) {
                parts.removed.push(part.file.clone());
                let deleted = part.deleted.clone().filter(|deleted| stored.contains(deleted.file.as_str()));
                let broken = || DetachedPart {
                    part: Arc::new(Part { deleted, ..Part::clone(part) }),
                    reason: "broken".into(),
                };
                parts.detached.extend(stored.contains(part.file.as_str()).then(broken));
            }
        }
        state.apply(&TableChange::Alter { schema: None, parts });
        let is_unexpected =
            |file: &String| file.ends_with(PART_EXTENSION) && origin(file).is_some() && !known.contains(file);
        let unexpected = listing.iter().filter(|(file, _)| is_unexpected(file)).cloned().collect();
        Ok(Some(Restoration { state, unexpected, end: left.end }))
    }

    /// Commits the state, with `unexpected` as detached parts.
    pub async fn restore(&self, restoration: Restoration, unexpected: Vec<Part>) -> Result<()> {
        let Restoration { mut state, end, .. } = restoration;
        let mut parts = Replacement::default();
        for part in unexpected {
            state.last_block += 1;
            let part = Arc::new(Part { min_block: state.last_block, max_block: state.last_block, ..part });
            parts.detached.push(DetachedPart { part, reason: "unexpected".into() });
        }
        state.apply(&TableChange::Alter { schema: None, parts });
        state.skip_ahead();
        self.log.restore(end, state).await
    }
}
