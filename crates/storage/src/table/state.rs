//! The state of a table, and the changes that commits make to it. All of this is stored format.

use std::collections::{BTreeMap, BTreeSet, HashSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize};
use uuid::Uuid;

use super::{
    BlockRange, DetachedPart, History, Part, PopulatedView, RefreshStatus, Retention, Schema, Stamp,
    Transaction, TransactionStep, Transactions, VersionKind,
};
use crate::log::State;

const DELETED_ROWS: &str = "deleted_rows";
const DETACHED_PARTS: &str = "detached_parts";
const VIEWS: &str = "views";
const BLOCK_HASHES: &str = "block_hashes";
const TTL: &str = "ttl";
const HISTORY: &str = "history";
const COPIES: &str = "copies";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TableState {
    pub schema: Arc<Schema>,
    /// By partition, and in each from the oldest rows to the newest.
    pub parts: Vec<Arc<Part>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub detached: Vec<DetachedPart>,
    pub last_block: u64,
    /// Grows whenever the rows or the schema change; a merge that keeps the rows leaves it alone.
    pub content_version: u64,
    /// The content version that the last `alter` made. No other change gives an old row new values.
    #[serde(default)]
    pub altered_at: u64,
    /// For each partition that has rows, the content version at which they last changed.
    pub partition_versions: BTreeMap<String, u64>,
    /// Of recent inserts, oldest first.
    tokens: VecDeque<Arc<Token>>,
    /// The collector starts new epochs. A writer's epoch is the one in which it began or last took a lease.
    /// It can commit only while its epoch is at or above the fence.
    pub(super) epoch: u64,
    fence: u64,
    leases: BTreeMap<Uuid, u64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub claims: Vec<Claim>,
    #[serde(default, skip_serializing_if = "Transactions::is_empty")]
    pub transactions: Transactions,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub populated_views: Vec<PopulatedView>,
    /// By view.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub refreshes: BTreeMap<Uuid, RefreshStatus>,
    #[serde(default, skip_serializing_if = "History::is_empty")]
    pub history: History,
    /// The table that has taken over its rows, on another disk. Nothing changes them here any more.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub moved_to: Option<Uuid>,
    /// How many of the content versions are of transactions that only this reader has finished. The log may give those
    /// versions to other changes.
    #[serde(skip)]
    pub provisional_versions: u64,
    /// Each stays from its first use on.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    features: BTreeSet<String>,
}

/// A server's notice that it is merging some parts, so that others need not. Nothing relies on it for correctness.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Claim {
    pub server: Uuid,
    /// Changes whenever the claim is renewed.
    pub id: Uuid,
    pub blocks: BlockRange,
}

/// An `insert_deduplication_token`, or the rows of a block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Token {
    pub hash: String,
    /// Where the insert's rows went. The token is forgotten once all of these are dropped.
    pub partitions: BTreeSet<String>,
    /// For a block that is remembered for a limited time, when it was inserted, in seconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum TableChange {
    /// The table then remembers `token_window` tokens.
    Insert {
        parts: Vec<Arc<Part>>,
        /// Format version 1 has at most one.
        #[serde(alias = "token", deserialize_with = "one_or_many")]
        tokens: Vec<Arc<Token>>,
        token_window: usize,
    },
    Merge {
        parts: Replacement,
        keeps_rows: bool,
    },
    /// DELETE FROM: parts are dropped, or replaced by the same with more deleted rows.
    Delete {
        parts: Replacement,
    },
    /// Replaces the claims that it overlaps. A claim also ends with any of its parts.
    Claim(Claim),
    /// CREATE, ALTER, UPDATE and TRUNCATE.
    Alter {
        schema: Option<Arc<Schema>>,
        parts: Replacement,
    },
    Lease {
        writer: Uuid,
    },
    /// Starts an epoch, with leases for the collector's own server.
    Fence {
        below: u64,
        writers: Vec<Uuid>,
    },
    Transaction(TransactionStep),
    Populate(PopulatedView),
    Refresh {
        view: Uuid,
        status: RefreshStatus,
    },
    /// Of the blocks from before this time.
    ExpireTokens {
        before: u64,
    },
    /// Comes before the change that makes the version.
    BeginVersion {
        stamp: Stamp,
        retention: Retention,
    },
    ForgetVersions {
        ended_by: u64,
    },
    /// A table that has no name yet takes the definition, the parts and the tokens of another, whose files were copied.
    Adopt(Box<TableState>),
    /// `None` takes a move back.
    Move(Option<Uuid>),
    /// In order, and as one.
    Batch(Vec<TableChange>),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Replacement {
    /// Active or detached parts, by file.
    pub removed: Vec<String>,
    pub added: Vec<Arc<Part>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub detached: Vec<DetachedPart>,
    /// Of the removed parts that had replaced others, and that nothing replaces. A restore needs them if it has lost the
    /// entry that made such a part.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub emptied: Vec<BlockRange>,
}

impl Replacement {
    pub fn new(old: &[Arc<Part>], added: Vec<Arc<Part>>) -> Self {
        let blocks =
            old.iter().filter(|part| part.level > 0).map(|part| BlockRange::of(std::slice::from_ref(part)));
        let emptied = blocks.filter(|blocks| !added.iter().any(|part| blocks.overlaps(part))).collect();
        Self {
            removed: old.iter().map(|part| part.file.clone()).collect(),
            added,
            detached: Vec::new(),
            emptied,
        }
    }
}

fn one_or_many<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Arc<Token>>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Tokens {
        Many(Vec<Arc<Token>>),
        One(Option<Arc<Token>>),
    }
    Ok(match Tokens::deserialize(deserializer)? {
        Tokens::Many(tokens) => tokens,
        Tokens::One(token) => Vec::from_iter(token),
    })
}

impl TableChange {
    /// `None` if there are no changes.
    pub fn batch(changes: impl IntoIterator<Item = Self>) -> Option<Self> {
        let mut changes = Vec::from_iter(changes);
        if changes.len() > 1 { Some(Self::Batch(changes)) } else { changes.pop() }
    }

    /// Whether a table that has moved still takes it.
    pub(super) fn outlives_move(&self) -> bool {
        self.members().iter().all(|own| {
            matches!(own, Self::Move(_) | Self::Lease { .. } | Self::Transaction(TransactionStep::Abort(_)))
        })
    }

    /// The schema that it gives the table.
    pub fn schema(&self) -> Option<&Arc<Schema>> {
        self.members().into_iter().find_map(|own| match own {
            Self::Alter { schema, .. } => schema.as_ref(),
            Self::Adopt(other) => Some(&other.schema),
            _ => None,
        })
    }

    /// `None` if it changes no row and no column.
    pub fn version_kind(&self) -> Option<VersionKind> {
        self.members().into_iter().find_map(|own| match own {
            Self::Insert { parts, .. } if parts.is_empty() => None,
            Self::Insert { .. } | Self::Transaction(TransactionStep::Finish { .. }) => {
                Some(VersionKind::Insert)
            }
            Self::Alter { schema: None, parts } if parts.removed.is_empty() => Some(VersionKind::Insert),
            Self::Alter { .. }
            | Self::Delete { .. }
            | Self::Adopt(_)
            | Self::Merge { keeps_rows: false, .. } => Some(VersionKind::Change),
            _ => None,
        })
    }

    /// Itself, or what a batch is made of.
    pub fn members(&self) -> Vec<&Self> {
        if let Self::Batch(changes) = self {
            changes.iter().flat_map(Self::members).collect()
        } else {
            vec![self]
        }
    }

    /// The parts that it adds: active, detached or prepared.
    pub fn added(&self) -> Vec<&Arc<Part>> {
        match (self, self.replacement()) {
            (Self::Batch(changes), _) => changes.iter().flat_map(Self::added).collect(),
            (Self::Transaction(TransactionStep::Prepare(prepared)), _) => prepared.parts.iter().collect(),
            (Self::Insert { parts, .. }, _) => parts.iter().collect(),
            (Self::Adopt(other), _) => other.stored_parts().collect(),
            (_, Some(parts)) => {
                parts.added.iter().chain(parts.detached.iter().map(|own| &own.part)).collect()
            }
            (_, None) => Vec::new(),
        }
    }

    pub fn replacement(&self) -> Option<&Replacement> {
        match self {
            Self::Merge { parts, .. } | Self::Delete { parts } | Self::Alter { parts, .. } => Some(parts),
            _ => None,
        }
    }
}

impl TableState {
    pub fn has_token(&self, hash: &str) -> bool {
        self.tokens.iter().any(|token| token.hash == hash)
    }

    pub fn has_token_before(&self, time: u64) -> bool {
        self.tokens.iter().any(|token| token.at.is_some_and(|at| at < time))
    }

    /// A transaction that this table, whose id is `coordinator`, decides.
    pub fn begin(&self, coordinator: Uuid) -> Transaction {
        Transaction { id: Uuid::new_v4(), coordinator, epoch: self.epoch }
    }

    /// For a transaction of this coordinator that has not committed. Once true, it stays so.
    pub fn has_aborted(&self, transaction: &Transaction) -> bool {
        transaction.epoch < self.fence || self.transactions.was_aborted(transaction)
    }

    /// The steps for the prepared transactions that their coordinators have decided. A coordinator whose state is `None` no
    /// longer exists.
    pub fn settlement(&self, coordinators: &BTreeMap<Uuid, Option<Arc<Self>>>) -> Vec<TransactionStep> {
        let (mut steps, mut committed) = (Vec::new(), Vec::new());
        for (position, prepared) in self.transactions.prepared.iter().enumerate() {
            let transaction = prepared.transaction;
            let Some(coordinator) = coordinators.get(&transaction.coordinator) else { continue };
            match coordinator.as_ref().and_then(|state| state.transactions.number_of(&transaction)) {
                Some(number) => committed.push((transaction.coordinator, number, position, prepared)),
                None if coordinator.as_ref().is_none_or(|state| state.has_aborted(&transaction)) => {
                    steps.push(TransactionStep::Discard(transaction));
                }
                None => {}
            }
        }
        // Rows replace each other in this order: a coordinator's by their numbers, and otherwise as they were prepared.
        committed.sort_by_key(|(coordinator, number, ..)| (*coordinator, *number));
        for next in 1..committed.len() {
            if committed[next].0 == committed[next - 1].0 {
                committed[next].2 = committed[next].2.max(committed[next - 1].2);
            }
        }
        committed.sort_by_key(|(_, _, position, _)| *position);
        let mut first_block = self.last_block + 1;
        for same in committed.chunk_by(|first, second| first.3.transaction == second.3.transaction) {
            steps.push(TransactionStep::Finish {
                transaction: same[0].3.transaction,
                number: same[0].1,
                first_block,
            });
            first_block += same.iter().map(|(.., prepared)| prepared.parts.len() as u64).sum::<u64>();
        }
        steps
    }

    /// The state as a reader must see it.
    pub fn settled(self: &Arc<Self>, coordinators: &BTreeMap<Uuid, Option<Arc<Self>>>) -> Arc<Self> {
        let mut state = self.clone();
        for step in self.settlement(coordinators) {
            let state = Arc::make_mut(&mut state);
            state.apply(&TableChange::Transaction(step));
            state.provisional_versions = state.content_version - self.content_version;
        }
        state
    }

    pub fn prepared_parts(&self) -> impl Iterator<Item = &Arc<Part>> {
        self.transactions.prepared.iter().flat_map(|prepared| &prepared.parts)
    }

    /// The active part with the same Parquet file. It may have more deleted rows.
    pub fn find(&self, part: &Part) -> Option<&Arc<Part>> {
        let key = (&part.partition_id, part.min_block);
        let first = self.parts.partition_point(|other| (&other.partition_id, other.min_block) < key);
        self.parts.get(first).filter(|found| found.file == part.file)
    }

    /// Whether these parts are all active, with the same rows.
    pub fn has_all(&self, parts: &[Arc<Part>]) -> bool {
        parts.iter().all(|part| self.find(part).is_some_and(|found| found.identity() == part.identity()))
    }

    pub fn partitions(&self) -> impl Iterator<Item = &[Arc<Part>]> {
        self.parts.chunk_by(|first, second| first.partition_id == second.partition_id)
    }

    /// The active and the detached ones.
    pub fn stored_parts(&self) -> impl Iterator<Item = &Arc<Part>> {
        self.parts.iter().chain(self.detached.iter().map(|own| &own.part))
    }

    pub(super) fn files(&self) -> HashSet<&str> {
        self.stored_parts()
            .chain(self.prepared_parts())
            .chain(self.history.parts())
            .flat_map(|part| part.files())
            .collect()
    }

    pub fn live_rows(&self) -> u64 {
        self.parts.iter().map(|part| part.live_rows()).sum()
    }

    /// The schema and the parts of the version at this position in the history.
    #[must_use]
    pub fn rewound(&self, position: usize) -> Self {
        let mut earlier = self.clone();
        self.history.rewind(position, &mut earlier.schema, &mut earlier.parts);
        earlier
    }

    /// Only these partitions of an image, or all.
    #[must_use]
    pub fn with_partitions(mut self, ids: Option<&[String]>) -> Self {
        if let Some(ids) = ids {
            self.parts.retain(|part| ids.contains(&part.partition_id));
            self.tokens.clear();
        }
        self
    }

    /// What another table needs to take its place, as [`TableChange::Adopt`] gives it.
    #[must_use]
    pub fn image(&self) -> Self {
        let Self {
            schema, parts, detached, last_block, tokens, populated_views, refreshes, features, ..
        } = self.clone();
        Self {
            schema,
            parts,
            detached,
            last_block,
            tokens,
            populated_views,
            refreshes,
            features,
            ..Self::default()
        }
    }

    /// After lost entries, whose effect on these counters is unknown: no version or epoch may come twice.
    pub(super) fn skip_ahead(&mut self) {
        const GAP: u64 = 1 << 32;
        self.content_version += GAP;
        self.altered_at = self.content_version;
        self.partition_versions =
            self.parts.iter().map(|part| (part.partition_id.clone(), self.content_version)).collect();
        self.epoch += GAP;
        self.fence = self.epoch;
        self.leases.clear();
        self.history = History { versions: self.history.versions.pop().into_iter().collect() };
        self.claims.clear();
        self.transactions.skip_ahead(GAP);
    }

    pub(super) fn epoch_of(&self, writer: Uuid, first_epoch: u64) -> u64 {
        self.leases.get(&writer).map_or(first_epoch, |leased| first_epoch.max(*leased))
    }

    /// Once true, it stays so.
    pub(super) fn is_fenced(&self, writer: Uuid, first_epoch: u64) -> bool {
        self.epoch_of(writer, first_epoch) < self.fence
    }

    fn replace(&mut self, parts: &Replacement, changes_rows: bool) {
        let Replacement { removed, added, detached, .. } = parts;
        let removed: HashSet<&String> = removed.iter().collect();
        let gone: Vec<_> = self.parts.extract_if(.., |part| removed.contains(&part.file)).collect();
        self.history.on_replace(&gone, added);
        let is_left = |part: &Part| added.iter().any(|own| own.file == part.file);
        self.claims.retain(|claim| !gone.iter().any(|part| claim.blocks.overlaps(part) && !is_left(part)));
        self.detached.retain(|own| !removed.contains(&own.part.file));
        self.detached.extend_from_slice(detached);
        self.features.extend((!detached.is_empty()).then(|| DETACHED_PARTS.into()));
        self.features.extend(added.iter().any(|part| part.deleted.is_some()).then(|| DELETED_ROWS.into()));
        self.features.extend(added.iter().any(|part| part.ttl.is_some()).then(|| TTL.into()));
        for part in added {
            let key = (&part.partition_id, part.min_block);
            let position = self.parts.partition_point(|other| (&other.partition_id, other.min_block) < key);
            self.parts.insert(position, part.clone());
            self.last_block = self.last_block.max(part.max_block);
        }
        if !changes_rows {
            return;
        }
        self.content_version += 1;
        let touched: BTreeSet<&String> = gone.iter().chain(added).map(|part| &part.partition_id).collect();
        for id in touched {
            if self.parts.binary_search_by(|part| part.partition_id.cmp(id)).is_ok() {
                self.partition_versions.insert(id.clone(), self.content_version);
            } else {
                self.partition_versions.remove(id);
                self.forget_tokens_of(id);
            }
        }
    }

    fn forget_tokens_of(&mut self, partition: &String) {
        self.tokens.retain_mut(|token| {
            if token.partitions.contains(partition) {
                Arc::make_mut(token).partitions.remove(partition);
                return !token.partitions.is_empty();
            }
            true
        });
    }
}

impl State for TableState {
    type Change = TableChange;

    const FEATURES: &[&str] = &[DELETED_ROWS, DETACHED_PARTS, VIEWS, BLOCK_HASHES, TTL, HISTORY, COPIES];

    fn features(&self) -> BTreeSet<String> {
        self.features.clone()
    }

    fn apply(&mut self, change: &TableChange) {
        match change {
            TableChange::Insert { parts, tokens, token_window } => {
                self.replace(&Replacement { added: parts.clone(), ..Replacement::default() }, true);
                self.tokens.extend(tokens.iter().cloned());
                self.features
                    .extend(tokens.iter().any(|token| token.at.is_some()).then(|| BLOCK_HASHES.into()));
                self.tokens.drain(..self.tokens.len().saturating_sub(*token_window));
            }
            TableChange::Merge { parts, keeps_rows } => self.replace(parts, !keeps_rows),
            TableChange::Delete { parts } => self.replace(parts, true),
            TableChange::Claim(claim) => {
                let BlockRange { partition_id, min_block, max_block } = claim.blocks.clone();
                let whole = Part { partition_id, min_block, max_block, ..Part::default() };
                self.claims.retain(|other| !other.blocks.overlaps(&whole));
                self.claims.push(claim.clone());
            }
            TableChange::Alter { schema, parts } => {
                self.replace(parts, true);
                self.altered_at = self.content_version;
                if let Some(schema) = schema {
                    self.history.on_new_schema(&self.schema);
                    self.schema = schema.clone();
                    self.partition_versions.values_mut().for_each(|version| *version = self.content_version);
                }
            }
            TableChange::Lease { writer } => {
                self.leases.insert(*writer, self.epoch);
            }
            TableChange::Fence { below, writers } => {
                self.epoch += 1;
                self.fence = self.fence.max(*below);
                self.leases.retain(|_, epoch| *epoch >= self.fence);
                self.leases.extend(writers.iter().map(|writer| (*writer, self.epoch)));
                self.transactions.on_fence(self.fence);
            }
            TableChange::Transaction(step) => {
                let added = self.transactions.apply(step);
                if !added.is_empty() {
                    self.replace(&Replacement { added, ..Replacement::default() }, true);
                }
            }
            TableChange::Populate(view) => self.populated_views.push(*view),
            TableChange::Refresh { view, status } => drop(self.refreshes.insert(*view, status.clone())),
            TableChange::ExpireTokens { before } => {
                self.tokens.retain(|token| token.at.is_none_or(|at| at >= *before))
            }
            TableChange::BeginVersion { stamp, retention } => {
                let rows = (self.schema.version > 0).then(|| self.live_rows());
                self.history.begin(stamp, *retention, rows);
                // An INSERT that was undone must not count as a repetition.
                self.tokens.retain(|_| stamp.kind != VersionKind::Restore);
                self.features.insert(HISTORY.into());
            }
            TableChange::ForgetVersions { ended_by } => self.history.forget_ended_by(*ended_by),
            TableChange::Adopt(other) => {
                let (old, new) = (Vec::from_iter(self.stored_parts().cloned()), other.image());
                self.replace(
                    &Replacement { detached: new.detached, ..Replacement::new(&old, new.parts) },
                    true,
                );
                self.history = History { versions: self.history.versions.pop().into_iter().collect() };
                (self.schema, self.last_block, self.tokens) = (new.schema, new.last_block, new.tokens);
                (self.populated_views, self.refreshes, self.altered_at) =
                    (new.populated_views, new.refreshes, self.content_version);
                self.features.extend(new.features.into_iter().chain([COPIES.into()]));
            }
            TableChange::Move(to) => {
                self.moved_to = *to;
                self.features.insert(COPIES.into());
            }
            TableChange::Batch(changes) => changes.iter().for_each(|change| self.apply(change)),
        }
        if matches!(
            change,
            TableChange::Transaction(_) | TableChange::Populate(_) | TableChange::Refresh { .. }
        ) {
            self.features.insert(VIEWS.into());
        }
    }
}
