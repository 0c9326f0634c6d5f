//! The earlier versions of a table. All of this is stored format.
//!
//! A statement that changes rows or columns begins a version. Merges and expiry do not: the newest version drifts with
//! them. Each older one is kept as its difference from the next, so it holds only the parts that are gone since.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Part, Schema};

/// Who began a version. Times are in microseconds since 1970, by the writer's clock.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Stamp {
    pub at: u64,
    pub user: String,
    pub statement: String,
    pub kind: VersionKind,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum VersionKind {
    Insert,
    #[default]
    Change,
    /// A return to an earlier version.
    Restore,
}

/// What a table's settings let its history keep.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Retention {
    pub ended_after: u64,
    /// Of the versions that an INSERT has ended.
    pub max_inserts: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct History {
    /// Oldest first. The last is the table as it is.
    pub versions: Vec<Arc<Version>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Version {
    pub number: u64,
    pub stamp: Stamp,
    /// When the next began, and its kind. That one may be forgotten by now.
    pub end: Option<(u64, VersionKind)>,
    pub rows: u64,
    /// If the next has another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    schema: Option<Arc<Schema>>,
    /// The parts that the next lacks.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub own_parts: Vec<Arc<Part>>,
    /// The next one's parts that it lacks.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    later_parts: BTreeSet<String>,
}

/// A part that is detached and attached keeps its identity, but not its blocks.
fn key(part: &Part) -> String {
    format!("{} {}", part.identity(), part.min_block)
}

impl Version {
    /// The next version has lost and gained these parts.
    fn follow(&mut self, lost: &[Arc<Part>], gained: impl IntoIterator<Item = String>) {
        for part in lost {
            if !self.later_parts.remove(&key(part)) {
                self.own_parts.push(part.clone());
            }
        }
        for gained in gained {
            match self
                .own_parts
                .iter()
                .position(|own| gained.starts_with(own.identity()) && key(own) == gained)
            {
                Some(position) => drop(self.own_parts.swap_remove(position)),
                None => drop(self.later_parts.insert(gained)),
            }
        }
    }
}

impl History {
    pub fn is_empty(&self) -> bool {
        self.versions.is_empty()
    }

    /// `rows` are those of the table before the change, unless that creates it.
    pub(super) fn begin(&mut self, stamp: &Stamp, retention: Retention, rows: Option<u64>) {
        if self.is_empty() && rows.is_some() {
            // Nothing is known of how the table came to be.
            self.versions.push(Arc::new(Version {
                number: 1,
                stamp: Stamp { at: stamp.at, ..Stamp::default() },
                ..Version::default()
            }));
        }
        let mut next = Version { number: 1, stamp: stamp.clone(), ..Version::default() };
        if let Some(last) = self.versions.last_mut().map(Arc::make_mut) {
            (next.number, next.stamp.at) = (last.number + 1, stamp.at.max(last.stamp.at));
            (last.end, last.rows) = (Some((next.stamp.at, stamp.kind)), rows.unwrap_or(0));
        }
        self.versions.push(Arc::new(next));
        self.forget_ended_by(retention.ended_after);
        // The version before any other change is kept, however many inserts follow. So is the one that is ending now.
        let is_thinned = |version: &Arc<Version>| matches!(version.end, Some((_, VersionKind::Insert)));
        let excess = self
            .versions
            .iter()
            .filter(|own| is_thinned(own))
            .count()
            .saturating_sub(retention.max_inserts.max(1));
        for _ in 0..excess {
            let Some(position) = self.versions.iter().position(is_thinned) else { break };
            let gone = self.versions.remove(position);
            if let Some(earlier) =
                position.checked_sub(1).map(|earlier| Arc::make_mut(&mut self.versions[earlier]))
            {
                earlier.follow(&gone.own_parts, gone.later_parts.iter().cloned());
                earlier.schema = earlier.schema.take().or(gone.schema.clone());
            }
        }
    }

    pub(super) fn forget_ended_by(&mut self, time: u64) {
        let count = self
            .versions
            .iter()
            .take_while(|version| version.end.is_some_and(|(end, _)| end <= time))
            .count();
        self.versions.drain(..count);
    }

    fn last_ended(&mut self) -> Option<&mut Version> {
        self.versions.iter_mut().nth_back(1).map(Arc::make_mut)
    }

    pub(super) fn on_replace(&mut self, lost: &[Arc<Part>], gained: &[Arc<Part>]) {
        self.last_ended()
            .into_iter()
            .for_each(|version| version.follow(lost, gained.iter().map(|part| key(part))));
    }

    pub(super) fn on_new_schema(&mut self, old: &Arc<Schema>) {
        self.last_ended().map(|version| version.schema.get_or_insert_with(|| old.clone()));
    }

    /// The parts that only earlier versions have.
    pub fn parts(&self) -> impl Iterator<Item = &Arc<Part>> {
        self.versions.iter().flat_map(|version| &version.own_parts)
    }

    /// Turns today's schema and parts into those of the version at this position.
    pub(super) fn rewind(&self, position: usize, schema: &mut Arc<Schema>, parts: &mut Vec<Arc<Part>>) {
        for version in self.versions[position..].iter().rev() {
            parts.retain(|part| !version.later_parts.contains(&key(part)));
            parts.extend_from_slice(&version.own_parts);
            version.schema.iter().for_each(|own| schema.clone_from(own));
        }
        parts.sort_by(|first, second| {
            (&first.partition_id, first.min_block).cmp(&(&second.partition_id, second.min_block))
        });
    }
}
