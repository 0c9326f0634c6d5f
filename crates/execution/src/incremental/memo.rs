//! Keeps the number of states that a refresh merges small.

use std::sync::Arc;

use foldhash::HashSet;
use hothouse_core::Result;
use itertools::Itertools;

use super::cover::{Coverer, align_down, span_of};
use super::entry::{Memo, PartStates, States, TimeBucket};
use super::parts::covering;
use super::request::Request;

/// Viewers with different windows need different ones.
const MAX_MEMOS: usize = 3;
const MAX_LOOSE_STATES: usize = 16;
/// Small parts are soon merged away, so this many of the newest small states are left out of a memo.
const YOUNG_STATES: usize = 32;
const MAX_STATES_PER_BUCKET: usize = 8;
const MAX_BUCKETS_PER_PART: usize = 512;

/// A state that a query needs.
pub(super) struct Hit {
    /// The position of its part.
    pub part: usize,
    pub states: Arc<States>,
    /// Its bucket is about to leave the window, or is that of a small part.
    pub is_leaving: bool,
    pub is_small: bool,
}

/// Replaces most of `hits` by a memo, and makes a new one if that pays.
pub(super) fn shorten(hits: &mut Vec<Hit>, memos: &mut Vec<Arc<Memo>>, request: &Request) -> Result<()> {
    let needed: HashSet<_> = hits.iter().map(|hit| hit.states.id).collect();
    let usable = memos.iter().filter(|memo| memo.sources.is_subset(&needed));
    let mut best = usable.max_by_key(|memo| memo.sources.len()).cloned();
    let is_loose = |hit: &Hit, best: &Option<Arc<Memo>>| {
        best.as_ref().is_none_or(|memo| !memo.sources.contains(&hit.states.id))
    };
    let young =
        hits.iter().filter(|hit| hit.is_small).map(|hit| hit.states.id).k_largest(YOUNG_STATES).collect_vec();
    let steady =
        hits.iter().filter(|hit| is_loose(hit, &best) && !hit.is_leaving && !young.contains(&hit.states.id));
    let mut all = steady.map(|hit| hit.states.clone()).collect_vec();
    let loose_bytes: usize = all.iter().map(|states| states.bytes).sum();
    let is_heavy =
        all.len() > 2 && loose_bytes > best.as_ref().map_or(0, |memo| memo.states.bytes / 2).max(1 << 20);
    if all.len() > MAX_LOOSE_STATES || is_heavy {
        let mut sources: HashSet<_> = all.iter().map(|states| states.id).collect();
        all.splice(0..0, best.iter().map(|memo| memo.states.clone()));
        if let Some(states) = States::merged(&all, &request.reduction, &request.context)? {
            sources.extend(best.iter().flat_map(|memo| &memo.sources));
            // One that is mostly the same was made for this window before it moved.
            memos.retain(|old| {
                2 * old.sources.intersection(&sources).count() < old.sources.len().max(sources.len())
            });
            memos.truncate(MAX_MEMOS - 1);
            best = Some(Arc::new(Memo { sources, states }));
            memos.splice(0..0, best.clone());
        }
    }
    hits.retain(|hit| is_loose(hit, &best));
    hits.splice(
        0..0,
        best.map(|memo| Hit { part: 0, states: memo.states.clone(), is_leaving: false, is_small: false }),
    );
    Ok(())
}

/// Merges the states that merges have piled up in a bucket, and the small buckets that a moving edge leaves behind.
pub(super) fn compact(part: &mut Arc<PartStates>, coverer: &Coverer, request: &Request) -> Result<()> {
    if let Some(grid) = coverer.grid.filter(|_| part.buckets.len() > MAX_BUCKETS_PER_PART) {
        let part = Arc::make_mut(part);
        let is_current = |bucket: &TimeBucket| {
            let facts = &bucket.facts;
            coverer.zones.iter().any(|zone| zone.number == facts.zone && zone.span.overlaps(facts.span))
                && facts.version == coverer.version_of(facts.span)
        };
        let (bounds, old) =
            (part.span(), std::mem::take(&mut part.buckets).into_iter().filter(is_current).collect_vec());
        let parent =
            |bucket: &TimeBucket| (bucket.facts.zone, align_down(bucket.facts.span.min.into(), grid.widest));
        for buckets in old.chunk_by(|first, next| parent(first) == parent(next)) {
            let (zone, start) = parent(&buckets[0]);
            let span = span_of(start..start + grid.widest);
            // Under FINAL a bucket must not reach past the last row.
            match covering(buckets, zone, span, coverer.version.map_or(bounds, |_| span)) {
                Some(all) if all.len() > 1 => {
                    let mut joined = TimeBucket::joining(span, zone, all);
                    joined.facts.version = coverer.version_of(span);
                    part.buckets.push(joined);
                }
                _ => part.buckets.extend_from_slice(buckets),
            }
        }
    }
    let is_piled = |bucket: &TimeBucket| bucket.states.len() > MAX_STATES_PER_BUCKET;
    if part.buckets.iter().any(is_piled) {
        for bucket in Arc::make_mut(part).buckets.iter_mut().filter(|bucket| is_piled(bucket)) {
            if let Some(states) = States::merged(&bucket.states, &request.reduction, &request.context)? {
                bucket.states = vec![states];
            }
        }
    }
    Ok(())
}
