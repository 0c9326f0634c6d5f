//! One change to several tables: a two-phase commit that one of their logs decides. All of this is stored format.
//!
//! 1. `Prepare` records the new parts in each *participant*, where they are safe from its collector.
//! 2. `Commit` in the *coordinator*, beside that table's own change, is the commit point. It gives the transaction a number.
//! 3. `Finish` makes the parts active in each participant, in the order of those numbers. Until then, readers do so in memory.
//!
//! Anyone may `Abort` a transaction that has not committed. Its writer then begins another with the same parts.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Part;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Transaction {
    pub id: Uuid,
    pub coordinator: Uuid,
    /// The coordinator's epoch at the start. Once its fence is past this, the transaction cannot commit.
    pub epoch: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Prepared {
    pub transaction: Transaction,
    /// They get their block numbers when they become active.
    pub parts: Vec<Arc<Part>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Committed {
    pub id: Uuid,
    pub number: u64,
    pub participants: Vec<Uuid>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum TransactionStep {
    Prepare(Arc<Prepared>),
    /// `forgets` are the numbers of earlier transactions that all their participants have finished.
    Commit {
        committed: Arc<Committed>,
        forgets: Vec<u64>,
    },
    Abort(Transaction),
    Finish {
        transaction: Transaction,
        number: u64,
        first_block: u64,
    },
    /// In a participant, for a transaction that can no longer commit.
    Discard(Transaction),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Transactions {
    /// As a participant, oldest first.
    pub prepared: Vec<Arc<Prepared>>,
    /// For each coordinator, the number of its last transaction that was finished here.
    finished: BTreeMap<Uuid, u64>,
    /// As a coordinator.
    pub last_number: u64,
    pub committed: Vec<Arc<Committed>>,
    /// For each participant, the greatest number that has left `committed`.
    forgotten: BTreeMap<Uuid, u64>,
    aborted: Vec<Transaction>,
}

/// Which of two states, that were read apart, lacks a step that the other depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lagging {
    Coordinator,
    Participant,
}

impl Transactions {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn last_finished(&self, coordinator: Uuid) -> u64 {
        self.finished.get(&coordinator).copied().unwrap_or(0)
    }

    pub fn number_of(&self, transaction: &Transaction) -> Option<u64> {
        self.committed
            .iter()
            .find(|committed| committed.id == transaction.id)
            .map(|committed| committed.number)
    }

    pub(super) fn was_aborted(&self, transaction: &Transaction) -> bool {
        self.aborted.contains(transaction)
    }

    /// Each is a table's id and its transactions.
    pub fn lagging(
        (coordinator, decisions): (Uuid, &Self),
        (participant, own): (Uuid, &Self),
    ) -> Option<Lagging> {
        let finished = own.last_finished(coordinator);
        let is_missing = |committed: &Arc<Committed>| {
            committed.number > finished
                && committed.participants.contains(&participant)
                && !own.prepared.iter().any(|prepared| prepared.transaction.id == committed.id)
        };
        if finished > decisions.last_number {
            Some(Lagging::Coordinator)
        } else if decisions.forgotten.get(&participant).is_some_and(|number| *number > finished)
            || decisions.committed.iter().any(is_missing)
        {
            Some(Lagging::Participant)
        } else {
            None
        }
    }

    /// Returns the parts that become active.
    pub(super) fn apply(&mut self, step: &TransactionStep) -> Vec<Arc<Part>> {
        match step {
            TransactionStep::Prepare(prepared) => self.prepared.push(prepared.clone()),
            TransactionStep::Commit { committed, forgets } => {
                for gone in self.committed.extract_if(.., |earlier| forgets.contains(&earlier.number)) {
                    for participant in &gone.participants {
                        let greatest = self.forgotten.entry(*participant).or_default();
                        *greatest = gone.number.max(*greatest);
                    }
                }
                self.last_number = committed.number;
                self.committed.push(committed.clone());
            }
            TransactionStep::Abort(transaction) => self.aborted.push(*transaction),
            TransactionStep::Finish { transaction, number, first_block } => {
                self.finished.insert(transaction.coordinator, *number);
                let prepared: Vec<_> =
                    self.prepared.extract_if(.., |own| own.transaction == *transaction).collect();
                return Part::numbered(*first_block, prepared.iter().flat_map(|own| &own.parts));
            }
            TransactionStep::Discard(transaction) => {
                self.prepared.retain(|own| own.transaction != *transaction)
            }
        }
        Vec::new()
    }

    /// The fence now stands for these aborts.
    pub(super) fn on_fence(&mut self, fence: u64) {
        self.aborted.retain(|transaction| transaction.epoch >= fence);
    }

    /// After lost entries: no number may come twice.
    pub(super) fn skip_ahead(&mut self, gap: u64) {
        self.last_number += if self.last_number > 0 { gap } else { 0 };
    }
}
