//! What becomes of the parts that transactions have prepared in a table: readers see those that have committed, and a
//! job makes that lasting.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use hothouse_core::memory::Consumer;
use hothouse_core::{Result, bail};
use hothouse_storage::table::{
    Lagging, PopulatedView, TableChange, TableState, Transaction, TransactionStep, Transactions,
};
use itertools::Itertools;
use parking_lot::Mutex;
use uuid::Uuid;

use super::{MAX_ATTEMPTS, MergeTree, Snapshot, Versioning};

/// A transaction is finished no sooner than this after its commit. A reader then finds participants that are no further than
/// its coordinator, and one entry finishes many transactions.
const FINISH_DELAY: Duration = Duration::from_millis(500);
/// After this long, the server that prepared a transaction is taken to be gone.
const RECOVERY_DELAY: Duration = Duration::from_secs(10);

type States = BTreeMap<Uuid, Option<Arc<TableState>>>;

/// Brings snapshots that were taken apart to one moment: each transaction is in all of them or in none.
pub async fn align(snapshots: &mut [&mut Snapshot], max_age: Duration) -> Result<()> {
    if snapshots.iter().all(|snapshot| snapshot.state.transactions.is_empty()) {
        return Ok(());
    }
    let mut tables: BTreeMap<_, _> =
        snapshots.iter().map(|own| (own.table.id, Some(Snapshot::clone(own)))).collect();
    let wanted: Vec<_> = tables.keys().copied().collect();
    // A table whose newest state still lags has lost entries.
    let mut given_up = BTreeSet::new();
    for _ in 0..MAX_ATTEMPTS {
        let prepared =
            wanted.iter().flat_map(|id| &tables[id]).flat_map(|own| &own.state.transactions.prepared);
        let unknown = prepared
            .map(|own| own.transaction.coordinator)
            .filter(|id| !tables.contains_key(id))
            .unique()
            .collect_vec();
        let any = &snapshots[0].table;
        let opened = try_join_all(unknown.iter().map(|id| any.peer(*id, max_age))).await?;
        tables.extend(unknown.into_iter().zip(opened));

        let mut lagging = BTreeMap::new();
        for (coordinator, participant) in
            tables.values().flatten().cartesian_product(wanted.iter().flat_map(|id| &tables[id]))
        {
            let [decisions, own] =
                [coordinator, participant].map(|own| (own.table.id, &own.state.transactions));
            let behind = Transactions::lagging(decisions, own)
                .map(|side| if side == Lagging::Coordinator { coordinator } else { participant });
            lagging.extend(
                behind.filter(|own| !given_up.contains(&own.table.id)).map(|own| (own.table.id, own.clone())),
            );
        }
        if lagging.is_empty() {
            let states =
                tables.iter().map(|(id, own)| (*id, own.as_ref().map(|own| own.state.clone()))).collect();
            for snapshot in snapshots {
                let Some(newer) = &tables[&snapshot.table.id] else { continue };
                **snapshot = Snapshot {
                    state: newer.table.stored.hold(newer.state.settled(&states)),
                    ..newer.clone()
                };
            }
            return Ok(());
        }
        let advance = |old: &Snapshot| {
            let is_known = !Arc::ptr_eq(&old.table.stored.current(), &old.state);
            let table = old.table.clone();
            async move { table.snapshot(if is_known { Duration::MAX } else { Duration::ZERO }).await }
        };
        for newer in try_join_all(lagging.values().map(advance).collect_vec()).await? {
            given_up
                .extend(Arc::ptr_eq(&newer.state, &lagging[&newer.table.id].state).then_some(newer.table.id));
            tables.insert(newer.table.id, Some(newer));
        }
    }
    bail!(TimeoutExceeded, "The tables changed too fast to be read at one moment")
}

impl MergeTree {
    /// `None` if the table no longer exists.
    async fn peer(&self, id: Uuid, max_age: Duration) -> Result<Option<Snapshot>> {
        let Some(tables) = self.peers.upgrade() else { bail!(Aborted, "The server has stopped") };
        match tables.table_by_id(id).await? {
            Some(table) => table.snapshot(max_age).await.map(Some),
            None => Ok(None),
        }
    }

    /// The newest states of the tables that decide what is prepared here, once they have aborted the undecided
    /// transactions among `doomed`.
    async fn decisions(&self, doomed: &[Transaction]) -> Result<States> {
        let state = self.stored.current();
        let coordinators =
            state.transactions.prepared.iter().map(|own| own.transaction.coordinator).unique().collect_vec();
        let ask = |id: Uuid| async move {
            let Some(coordinator) = self.peer(id, Duration::ZERO).await? else { return Ok((id, None)) };
            let doomed =
                doomed.iter().filter(|transaction| transaction.coordinator == id).copied().collect_vec();
            let abort = move |state: &TableState| {
                let open = doomed
                    .iter()
                    .filter(|own| state.transactions.number_of(own).is_none() && !state.has_aborted(own));
                TableChange::batch(open.map(|own| TableChange::Transaction(TransactionStep::Abort(*own))))
            };
            if abort(&coordinator.state).is_some() {
                coordinator.table.stored.commit(move |state| Ok(abort(state))).await?;
            }
            Result::<_>::Ok((id, Some(coordinator.table.stored.current())))
        };
        Ok(try_join_all(coordinators.into_iter().map(ask)).await?.into_iter().collect())
    }

    async fn apply_decisions(self: &Arc<Self>, decisions: States) -> Result<()> {
        let steps = move |state: &TableState| {
            TableChange::batch(state.settlement(&decisions).into_iter().map(TableChange::Transaction))
        };
        let Some(mut context) = self.scheduler.context(Consumer::Merge) else {
            bail!(Aborted, "The server has stopped")
        };
        (context.execution.user, context.execution.statement) =
            (String::new(), "INSERT through a materialized view, or MOVE PARTITION".into());
        if steps(&self.stored.current()).is_some()
            && self.commit(&context, None, Versioning::Statement, move |state| Ok(steps(state))).await?
        {
            self.on_write();
        }
        Ok(())
    }

    fn prepared(&self) -> Vec<Transaction> {
        self.stored.current().transactions.prepared.iter().map(|own| own.transaction).collect()
    }

    /// Finishes the transactions that have committed, so that a change to the table finds their rows. Makes no store request
    /// if nothing is prepared.
    pub async fn settle(self: &Arc<Self>) -> Result<()> {
        self.apply_decisions(self.decisions(&[]).await?).await
    }

    /// The same, and aborts the others. Their statements try again.
    pub async fn settle_all(self: &Arc<Self>) -> Result<()> {
        self.apply_decisions(self.decisions(&self.prepared()).await?).await
    }

    /// Before the log of a dropped table is deleted, since no other says what has committed.
    pub async fn release_participants(self: &Arc<Self>) -> Result<()> {
        let state = self.stored.snapshot(Duration::ZERO).await?;
        for id in state
            .transactions
            .committed
            .iter()
            .flat_map(|committed| committed.participants.clone())
            .unique()
            .collect_vec()
        {
            if let Some(participant) = self.peer(id, Duration::ZERO).await? {
                participant.table.settle().await?;
            }
        }
        Ok(())
    }

    /// Returns the table with exactly the rows that were inserted without feeding the view.
    pub async fn begin_population(self: &Arc<Self>, view: PopulatedView) -> Result<Snapshot> {
        let _closed_gate = self.insert_gate.write().await;
        for _ in 0..MAX_ATTEMPTS {
            self.settle_all().await?;
            let (table, before) = (self.clone(), Arc::new(Mutex::new(None)));
            let seen = before.clone();
            let mark = move |state: &TableState| {
                *seen.lock() = Some(table.stored.hold(Arc::new(state.clone())));
                Ok(state.transactions.prepared.is_empty().then_some(TableChange::Populate(view)))
            };
            if self.stored.commit(mark).await?
                && let Some(state) = before.lock().take()
            {
                return Ok(Snapshot { table: self.clone(), spec: self.spec.get(&state.schema)?, state });
            }
        }
        bail!(CannotAssignAlter, "Other servers kept writing to the table; the view was not populated")
    }

    pub(super) fn request_settlement(self: &Arc<Self>) {
        let weak = Arc::downgrade(self);
        self.jobs.settling.request(
            &self.scheduler,
            || FINISH_DELAY,
            move |_| {
                let table = weak.upgrade();
                async move {
                    let Some(table) = table else { return Ok(false) };
                    let decisions = table.decisions(&[]).await?;
                    tokio::time::sleep(FINISH_DELAY).await;
                    table.apply_decisions(decisions).await.map(|()| false)
                }
            },
        );
    }

    /// Settles what stays prepared for long, whichever server prepared it.
    pub(super) fn request_recovery(self: &Arc<Self>) {
        let (weak, seen) = (Arc::downgrade(self), Arc::new(Mutex::new(self.prepared())));
        self.jobs.recovering.request(
            &self.scheduler,
            || RECOVERY_DELAY,
            move |_| {
                let (table, seen) = (weak.upgrade(), seen.clone());
                async move {
                    let Some(table) = table else { return Ok(false) };
                    let earlier = std::mem::replace(&mut *seen.lock(), table.prepared());
                    if table.prepared().iter().any(|transaction| earlier.contains(transaction)) {
                        table.stored.snapshot(Duration::ZERO).await?;
                        table.apply_decisions(table.decisions(&earlier).await?).await?;
                    }
                    Ok(!table.prepared().is_empty())
                }
            },
        );
    }
}
