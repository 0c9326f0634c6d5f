//! Keeps two servers from doing the same merge: each commits a claim on the parts first.
//!
//! A claim is only advice. If two servers do merge the same parts, the second commit finds them gone.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hothouse_core::Result;
use hothouse_storage::table::{BlockRange, Claim, Part, TableChange, TableState};
use parking_lot::Mutex;
use uuid::Uuid;

use super::MergeTree;

const RENEWAL_INTERVAL: Duration = Duration::from_secs(5);
/// A claim that stays unchanged for this long, by the observer's clock, is that of a server that gave up or died.
const LIFETIME: Duration = Duration::from_secs(15);

pub(super) struct Claims {
    server: Uuid,
    first_seen: Mutex<HashMap<Uuid, SystemTime>>,
}

impl Claims {
    pub fn new() -> Self {
        Self { server: Uuid::new_v4(), first_seen: Mutex::default() }
    }
}

impl MergeTree {
    pub(super) fn claimed_by_others(&self, state: &TableState) -> Vec<BlockRange> {
        let (now, mut first_seen) = (self.scheduler.engine.clock.now(), self.claims.first_seen.lock());
        first_seen.retain(|id, _| state.claims.iter().any(|claim| claim.id == *id));
        let is_alive = |claim: &&Claim| {
            let age = now.duration_since(*first_seen.entry(claim.id).or_insert(now)).unwrap_or_default();
            claim.server != self.claims.server && age < LIFETIME
        };
        state.claims.iter().filter(is_alive).map(|claim| claim.blocks.clone()).collect()
    }

    /// False if a part is gone, or, unless it `insists`, if another server has claimed one.
    pub(super) async fn claim(self: &Arc<Self>, parts: &[Arc<Part>], insists: bool) -> Result<bool> {
        let claim = Claim { server: self.claims.server, id: Uuid::new_v4(), blocks: BlockRange::of(parts) };
        let (table, parts) = (self.clone(), parts.to_vec());
        let prepare = move |state: &TableState| {
            let taken = if insists { Vec::new() } else { table.claimed_by_others(state) };
            let is_free = |part: &Arc<Part>| {
                state.find(part).is_some() && !taken.iter().any(|blocks| blocks.overlaps(part))
            };
            Ok(parts.iter().all(is_free).then(|| TableChange::Claim(claim.clone())))
        };
        self.stored.commit(prepare).await
    }

    /// Renews a claim for as long as `work` runs.
    pub(super) async fn keeping_claim<T>(
        self: &Arc<Self>,
        parts: &[Arc<Part>],
        work: impl Future<Output = T>,
    ) -> T {
        let renew = async {
            loop {
                tokio::time::sleep(RENEWAL_INTERVAL).await;
                let _ = self.claim(parts, true).await;
            }
        };
        tokio::select! {
            outcome = work => outcome,
            never = renew => never,
        }
    }
}
