//! Under FINAL, a bucket belongs to all the parts that reach into its span. Its version stands for those.

use foldhash::HashSet;
use hothouse_core::Result;
use hothouse_storage::TimeSpan;
use hothouse_storage::table::Ancestor;

use super::entry::TimeBucket;
use super::request::FinalParts;
use super::shape::id_of;

/// The id of each part, and the values of the axis that it reaches.
#[derive(Default)]
pub(super) struct Reaches(Vec<(u128, TimeSpan)>);

impl Reaches {
    pub fn of(parts: &FinalParts, axis: usize) -> Self {
        let spans = parts.reach[axis].iter().flat_map(|reach| &reach.spans).copied();
        Self(parts.parts.iter().map(|(name, _)| id_of(name)).zip(spans).collect())
    }

    pub fn ids(&self) -> HashSet<u128> {
        self.0.iter().map(|(id, _)| *id).collect()
    }

    pub fn hull(&self) -> TimeSpan {
        self.0.iter().fold(TimeSpan::EMPTY, |all, (_, span)| all.hull(*span))
    }

    pub fn version(&self, span: TimeSpan) -> u128 {
        self.0.iter().filter(|(_, reach)| reach.overlaps(span)).fold(1, |all, (id, _)| all.wrapping_add(*id))
    }

    /// Renews the versions that only merges have outdated, since a query saw the parts `known`.
    pub async fn follow_merges(
        &self,
        parts: &FinalParts,
        axis: usize,
        known: &HashSet<u128>,
        buckets: &mut [TimeBucket],
    ) -> Result<()> {
        // A merge takes a known part away.
        if known.is_subset(&self.ids()) {
            return Ok(());
        }
        let is_own = parts.reach[axis].as_ref().is_some_and(|reach| reach.is_own);
        let mut earlier = Self::default();
        for (position, &(id, reach)) in self.0.iter().enumerate() {
            let sources = if known.contains(&id) { Vec::new() } else { (parts.sources)(position).await? };
            let reach_of = |source: &Ancestor| {
                source.bounds.get(&parts.columns[axis].name).filter(|_| is_own).copied().unwrap_or(reach)
            };
            earlier.0.extend(sources.is_empty().then_some((id, reach)));
            let mut pending = sources;
            while let Some(source) = pending.pop() {
                let id = id_of(source.deleted.as_ref().unwrap_or(&source.file));
                match known.contains(&id) || source.sources.is_empty() {
                    true => earlier.0.push((id, reach_of(&source))),
                    false => pending.extend(source.sources),
                }
            }
        }
        for facts in buckets.iter_mut().map(|bucket| &mut bucket.facts) {
            if facts.version == earlier.version(facts.span) {
                facts.version = self.version(facts.span);
            }
        }
        Ok(())
    }
}
