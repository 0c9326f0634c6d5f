//! Looking a query up.

use std::sync::Arc;

use async_trait::async_trait;
use hothouse_core::{Dependencies, Event};

use crate::rules::{Freshness, acceptance};
use crate::single_flight::{Leader, Outcome, Role};
use crate::{Claim, Entry, Mode, QueryCache, Reason, Request};

/// Checks whether a stored result with these dependencies may be served to the reader now.
#[async_trait]
pub trait Validator: Sync {
    async fn validate(&self, read: &Dependencies) -> Result<(), Reason>;
}

pub enum Lookup {
    Hit(Arc<Entry>),
    /// An expired entry, and the claim to replace it unless another run is already doing so.
    StaleHit(Arc<Entry>, Option<Claim>),
    Miss(Reason, Claim),
}

impl QueryCache {
    /// Waits while an equal query is running, for at most `query_cache_herd_wait_timeout`.
    pub async fn lookup(self: &Arc<Self>, request: Request, validator: &dyn Validator) -> Lookup {
        let settings = &request.settings;
        if settings.query_results_cache_force_refresh && request.mode != Mode::Ttl {
            return Lookup::Miss(Reason::ForcedRefresh, Claim::new(self, request, true, None));
        }
        if !settings.enable_reads_from_query_cache {
            return Lookup::Miss(Reason::ReadsOff, Claim::new(self, request, false, None));
        }
        let (entry, freshness) = match self.find_or_lead(&request, validator).await {
            Ok(found) => found,
            Err((reason, leader)) => {
                request.events.increment(Event::QueryCacheMisses);
                let replaces = reason != Reason::NoEntry;
                return Lookup::Miss(reason, Claim::new(self, request, replaces, leader));
            }
        };
        self.store.lock().touch(&entry.slot());
        request.events.increment(Event::QueryCacheHits);
        request.events.add(Event::QueryCacheAgeSeconds, entry.age(request.started_at).as_secs());
        if freshness == Freshness::Fresh {
            return Lookup::Hit(entry);
        }
        request.events.increment(Event::QueryCacheStaleHits);
        match settings.enable_writes_to_query_cache.then(|| self.single_flight.join(entry.slot())) {
            Some(Role::Leader(leader)) => {
                Lookup::StaleHit(entry, Some(Claim::new(self, request, true, Some(leader))))
            }
            _ => Lookup::StaleHit(entry, None),
        }
    }

    /// What a look-up would find, without counting it or waiting.
    pub async fn peek(&self, request: &Request, validator: &dyn Validator) -> Result<Arc<Entry>, Reason> {
        choose(self.candidates(request), request, validator).await.map(|(entry, _)| entry)
    }

    async fn find_or_lead(
        &self,
        request: &Request,
        validator: &dyn Validator,
    ) -> Result<(Arc<Entry>, Freshness), (Reason, Option<Leader>)> {
        let settings = &request.settings;
        let mut time_left = settings.query_cache_herd_wait_timeout;
        let mut handed_over = None;
        loop {
            let stored = self.candidates(request);
            let candidates = handed_over.take().into_iter().chain(stored.iter().cloned()).collect();
            let reason = match choose(candidates, request, validator).await {
                Ok(found) => return Ok(found),
                Err(reason) => reason,
            };
            // A subquery never waits: the leader could be an equal subquery of the same query, which would
            // deadlock.
            if time_left.is_zero() || request.key.is_subquery || !settings.enable_writes_to_query_cache {
                return Err((reason, None));
            }
            let slot = (request.key, (!request.mode.shares(settings)).then(|| request.owner.clone()));
            let waiter = match self.single_flight.join(slot) {
                Role::Waiter(waiter) => waiter,
                Role::Leader(leader)
                    if self
                        .candidates(request)
                        .iter()
                        .map(Arc::as_ptr)
                        .eq(stored.iter().map(Arc::as_ptr)) =>
                {
                    return Err((reason, Some(leader)));
                }
                // The previous leader finished while the candidates were being validated.
                Role::Leader(_) => continue,
            };
            request.events.increment(Event::QueryCacheHerdWaits);
            let waiting_since = tokio::time::Instant::now();
            match tokio::time::timeout(time_left, waiter.outcome()).await {
                Ok(Outcome::Abandoned) => {}
                Ok(Outcome::Finished(entry)) if entry.is_shared || entry.owner == request.owner => {
                    handed_over = Some(entry)
                }
                _ => return Err((reason, None)),
            }
            time_left = time_left.saturating_sub(waiting_since.elapsed());
        }
    }

    /// The reader's own entry and the shared one, newest first.
    fn candidates(&self, request: &Request) -> Vec<Arc<Entry>> {
        let slots = [(request.key, Some(request.owner.clone())), (request.key, None)];
        let store = self.store.lock();
        let mut entries: Vec<_> = slots.iter().filter_map(|slot| store.get(slot).cloned()).collect();
        entries.sort_by_key(|entry| std::cmp::Reverse(entry.started_at));
        entries
    }
}

/// The first usable candidate, or else the reason why the first one was rejected.
async fn choose(
    candidates: Vec<Arc<Entry>>,
    request: &Request,
    validator: &dyn Validator,
) -> Result<(Arc<Entry>, Freshness), Reason> {
    let mut first_reason = None;
    for entry in candidates {
        let checked = match acceptance(request.mode, &request.settings, &entry, request.started_at) {
            Ok(freshness) => validator.validate(&entry.dependencies).await.map(|()| freshness),
            refusal => refusal,
        };
        match checked {
            Ok(freshness) => return Ok((entry, freshness)),
            Err(reason) => first_reason = first_reason.or(Some(reason)),
        }
    }
    Err(first_reason.unwrap_or(Reason::NoEntry))
}
