//! Commits new parts to one table, or to several at once. `hothouse_storage::table::Transactions` has the protocol.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use hothouse_core::{Error, ErrorCode, Result, bail, err};
use hothouse_storage::table::{
    Committed, Part, Prepared, TableChange, TableState, Transaction, TransactionStep,
};
use itertools::Itertools;
use uuid::Uuid;

use super::part_file::PartWriter;
use super::{MergeTree, Snapshot, Versioning};

/// The coordinator's own change, given its state and its numbered new parts. No changes means that nothing is committed.
pub(super) type Decision = Arc<dyn Fn(&TableState, Vec<Arc<Part>>) -> Result<Vec<TableChange>> + Send + Sync>;

/// A table that a statement writes to.
#[derive(Clone)]
pub struct Target {
    pub snapshot: Snapshot,
    /// The views whose POPULATE the statement has accounted for. `None` if its rows feed no views.
    pub known_views: Option<BTreeSet<Uuid>>,
}

/// Parts that no commit names yet.
#[derive(Clone)]
pub(super) struct Written {
    pub target: Target,
    pub writer: PartWriter,
    pub parts: Vec<Arc<Part>>,
}

impl Target {
    /// Whether rows for the one can be written together with rows for the other.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        self.snapshot.table.id == other.snapshot.table.id
            && self.snapshot.spec.schema.version == other.snapshot.spec.schema.version
            && self.known_views == other.known_views
    }

    /// The views that took the table's rows after the statement began.
    pub(super) fn missed_views(&self, state: &TableState) -> Vec<Uuid> {
        let Some(known) = &self.known_views else { return Vec::new() };
        state
            .populated_views
            .iter()
            .map(|populated| populated.view)
            .filter(|view| !known.contains(view))
            .collect()
    }
}

/// The statement must adapt to the table's newest state, and try again.
fn outdated() -> Error {
    err!(CannotAssignAlter, "The table was altered while the statement ran")
}

pub(super) fn is_outdated(error: &Error) -> bool {
    error.code() == ErrorCode::CannotAssignAlter
}

impl Written {
    fn table(&self) -> &Arc<MergeTree> {
        &self.target.snapshot.table
    }

    /// Commits what `change` makes of the parts, if they still fit the table.
    async fn commit(
        &self,
        change: impl Fn(&TableState, &[Arc<Part>]) -> Result<Vec<TableChange>> + Send + 'static,
    ) -> Result<bool> {
        let (target, parts) = (self.target.clone(), self.parts.clone());
        let prepare = move |state: &TableState| {
            let changes = change(state, &parts)?;
            let fits = parts.is_empty()
                || (parts.iter().all(|part| state.schema.can_read(part))
                    && target.missed_views(state).is_empty());
            if fits || changes.is_empty() { Ok(TableChange::batch(changes)) } else { Err(outdated()) }
        };
        self.table()
            .commit(&self.writer.context, Some(&self.writer.lease), Versioning::Statement, prepare)
            .await
    }

    /// Rewrites the parts that the table's newest schema cannot read, or all if it has moved to another disk.
    pub(super) async fn convert(&mut self) -> Result<()> {
        let (written, mut newest) = (&self.target.snapshot, self.table().snapshot(Duration::ZERO).await?);
        let (has_moved, context) = (newest.state.moved_to.is_some(), self.writer.context.clone());
        // The old files last as long as their writer.
        let _old_writer = self.writer.clone();
        if let Some(tables) = newest.table.peers.upgrade().filter(|_| has_moved) {
            newest = tables.successor(&context, &newest).await?;
            self.writer = PartWriter::new(&context, &newest.table).await?;
        }
        for part in self.parts.iter_mut().filter(|part| has_moved || !newest.spec.schema.can_read(part)) {
            let converted = written.convert(&self.writer, part, Part::clone(part), &newest.spec).await?;
            *part = converted.ok_or_else(|| err!(LogicalError, "A conversion lost a part's rows"))?;
        }
        self.target.snapshot = newest;
        Ok(())
    }
}

/// One attempt. The first of `written` is the coordinator. Returns false if `decide` declines.
pub(super) async fn commit(written: &[Written], decide: Decision) -> Result<bool> {
    let Some((coordinator, participants)) = written.split_first() else { return Ok(true) };
    let participants: Vec<_> =
        participants.iter().filter(|participant| !participant.parts.is_empty()).collect();
    let tables: BTreeMap<_, _> =
        participants.iter().map(|own| (own.table().id, own.table().clone())).collect();
    // In the order of ids, so that two ALTERs cannot make two transactions wait for each other.
    let mut passages = Vec::new();
    for table in tables
        .values()
        .chain([coordinator.table()])
        .unique_by(|table| table.id)
        .sorted_by_key(|table| table.id)
    {
        passages.push(table.insert_gate.read().await);
    }
    let transaction = coordinator.table().stored.current().begin(coordinator.table().id);
    let outcome = async {
        join_all(participants.iter().map(|own| prepare(own, transaction)))
            .await
            .into_iter()
            .try_collect::<_, (), _>()?;
        coordinator.writer.context.check_cancelled()?;
        let tables = tables.clone();
        let change = move |state: &TableState, parts: &[Arc<Part>]| {
            let mut changes = decide(state, Part::numbered(state.last_block + 1, parts))?;
            if !changes.is_empty() && !tables.is_empty() {
                changes.push(commit_step(state, transaction, &tables)?);
            }
            Ok(changes)
        };
        coordinator.commit(change).await
    };
    let outcome = outcome.await;
    drop(passages);
    let may_have_committed =
        outcome.clone().unwrap_or_else(|error| error.code() == ErrorCode::UnknownStatusOfInsert);
    if !may_have_committed {
        // If this fails, the participants abort the transaction later.
        join_all(tables.values().map(|table| discard(table, transaction))).await;
    }
    coordinator.table().on_write();
    tables.values().for_each(MergeTree::request_settlement);
    outcome
}

async fn prepare(participant: &Written, transaction: Transaction) -> Result<()> {
    // Also if this statement is cancelled before it comes to that.
    participant.table().request_recovery();
    let step = move |_: &TableState, parts: &[Arc<Part>]| {
        let prepared = Arc::new(Prepared { transaction, parts: parts.to_vec() });
        Ok(vec![TableChange::Transaction(TransactionStep::Prepare(prepared))])
    };
    match participant.commit(step).await {
        Err(error) if error.code() == ErrorCode::UnknownStatusOfInsert => {
            bail!(Aborted, "Nothing was stored, since one of the tables did not answer: {}", error.message())
        }
        outcome => outcome.map(drop),
    }
}

fn commit_step(
    state: &TableState,
    transaction: Transaction,
    participants: &BTreeMap<Uuid, Arc<MergeTree>>,
) -> Result<TableChange> {
    if state.has_aborted(&transaction) {
        return Err(outdated());
    }
    let peers = participants.values().find_map(|table| table.peers.upgrade());
    let is_finished = |earlier: &&Arc<Committed>| {
        earlier.participants.iter().all(|id| {
            let table = participants.get(id).cloned().or_else(|| peers.as_ref()?.open_table(*id));
            table.is_some_and(|table| {
                table.stored.current().transactions.last_finished(transaction.coordinator) >= earlier.number
            })
        })
    };
    let forgets =
        state.transactions.committed.iter().filter(is_finished).map(|earlier| earlier.number).collect();
    let committed = Committed {
        id: transaction.id,
        number: state.transactions.last_number + 1,
        participants: participants.keys().copied().collect(),
    };
    Ok(TableChange::Transaction(TransactionStep::Commit { committed: Arc::new(committed), forgets }))
}

async fn discard(table: &MergeTree, transaction: Transaction) -> Result<bool> {
    let step = move |state: &TableState| {
        let is_prepared = state.transactions.prepared.iter().any(|own| own.transaction == transaction);
        Ok(is_prepared.then_some(TableChange::Transaction(TransactionStep::Discard(transaction))))
    };
    table.stored.commit(step).await
}

/// Makes each of `written` fit its table again, after [`commit`] found one outdated.
pub(super) async fn convert_all(written: &mut [Written]) -> Result<()> {
    try_join_all(written.iter_mut().map(Written::convert)).await.map(drop)
}
