//! Decides who gives way when the consumers under one limit want more than it allows.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::consumer::{Consumer, ConsumerState};

/// How long a cancelled consumer is trusted to free its memory before another is chosen.
pub(super) const CANCEL_GRACE: Duration = Duration::from_secs(2);
/// Cancelling a smaller one frees nothing that matters, and would keep an operator from running `DROP` or `KILL`.
const MIN_VICTIM_BYTES: i64 = 2 << 20;

/// One consumer's counters at one moment.
pub(super) struct Claim<'a> {
    pub consumer: &'a ConsumerState,
    /// What it has now.
    pub used: i64,
    /// What it has been granted, or is asking for, on top of that.
    pub promised: i64,
    /// What must stay free on top of both, for its buffers to double.
    pub headroom: i64,
    pub spillable: i64,
    pub is_asking: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Decision {
    Fits,
    /// It will fit once the claims at these positions, and those cancelled earlier, have ended.
    Cancel(Vec<usize>),
    /// The one that asks is the biggest that is left to give way.
    Refuse,
}

impl<'a> Claim<'a> {
    pub fn of(consumer: &'a ConsumerState, asked: Option<i64>) -> Self {
        let account = &consumer.account;
        let promised = account.promised.load(Relaxed) + asked.unwrap_or(0);
        Self {
            consumer,
            used: account.used() + account.borrowed.load(Relaxed),
            promised,
            headroom: (account.headroom() - promised).max(0),
            spillable: consumer.spillable.load(Relaxed),
            is_asking: asked.is_some(),
        }
    }

    /// The headroom that spilling will not provide. It is negative if spilling frees memory for others too.
    pub fn unspillable_headroom(&self) -> i64 {
        (self.headroom - 2 * self.spillable).max(0) - self.spillable
    }

    pub fn can_spill(&self) -> bool {
        self.spillable >= MIN_VICTIM_BYTES
    }

    fn size(&self) -> i64 {
        self.used + self.promised
    }

    fn freed_by_cancelling(&self) -> i64 {
        self.size() + self.unspillable_headroom().max(0)
    }

    fn is_ending(&self) -> bool {
        self.consumer.stopped.get().is_some_and(|(_, since)| since.elapsed() < CANCEL_GRACE)
    }

    fn can_be_cancelled(&self) -> bool {
        self.consumer.kind != Consumer::Table
            && self.consumer.stopped.get().is_none()
            && self.size() >= MIN_VICTIM_BYTES
    }
}

/// Finds `excess` bytes, from the biggest consumer down. Nobody is cancelled for a request that is then refused.
pub(super) fn decide(claims: &[Claim], mut excess: i64) -> Decision {
    if excess <= 0 {
        return Decision::Fits;
    }
    excess -= claims.iter().filter(|claim| claim.is_ending()).map(Claim::freed_by_cancelling).sum::<i64>();
    let mut by_size: Vec<_> = claims.iter().enumerate().collect();
    by_size.sort_by_key(|(_, claim)| Reverse(claim.size()));
    let mut victims = Vec::new();
    for (position, claim) in by_size {
        if excess <= 0 {
            break;
        } else if claim.is_asking {
            return Decision::Refuse;
        } else if claim.can_be_cancelled() {
            victims.push(position);
            excess -= claim.freed_by_cancelling();
        }
    }
    Decision::Cancel(victims)
}
