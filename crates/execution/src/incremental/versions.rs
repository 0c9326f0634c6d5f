//! Under FINAL, a bucket belongs to all the parts that reach into its span. Its version stands for those.

use foldhash::{HashMap, HashSet};
use hothouse_context::ExecutionContext;
use hothouse_core::Result;
use hothouse_scan::ScanFile;
use hothouse_storage::table::Ancestor;
use hothouse_storage::{TimeSpan, read_deleted_rows};

use super::entry::{SeenPart, TimeBucket};
use super::parts::ChangedRows;
use super::request::FinalParts;
use super::shape::id_of;

/// The id of each part, and the values of the axis that it reaches.
#[derive(Default)]
pub(super) struct Reaches(Vec<(u128, TimeSpan)>);

fn file_id(file: &ScanFile) -> u128 {
    id_of(file.object.path().filename().unwrap_or_default())
}

impl Reaches {
    pub fn of(parts: &FinalParts, axis: usize) -> Self {
        let spans = parts.reach[axis].iter().flat_map(|reach| &reach.spans).copied();
        Self(parts.parts.iter().map(|(name, _)| id_of(name)).zip(spans).collect())
    }

    pub fn hull(&self) -> TimeSpan {
        self.0.iter().fold(TimeSpan::EMPTY, |all, (_, span)| all.hull(*span))
    }

    pub fn version(&self, span: TimeSpan) -> u128 {
        self.0.iter().filter(|(_, reach)| reach.overlaps(span)).fold(1, |all, (id, _)| all.wrapping_add(*id))
    }

    /// Renews the versions that only merges, or DELETEs of other rows, have outdated since a query saw the parts `seen`.
    /// Returns the parts of now.
    pub async fn follow_changes(
        &self,
        parts: &FinalParts,
        axis: usize,
        seen: &HashMap<u128, SeenPart>,
        buckets: &mut Vec<TimeBucket>,
        context: &ExecutionContext,
    ) -> Result<HashMap<u128, SeenPart>> {
        let mut now = HashMap::default();
        for (file, &(id, _)) in parts.scan.files.iter().zip(&self.0) {
            let deleted = match (seen.get(&file_id(file)).filter(|part| part.id == id), &file.deleted_rows) {
                (Some(part), _) => part.deleted.clone(),
                (None, Some(object)) => read_deleted_rows(object).await?.into(),
                (None, None) => Default::default(),
            };
            now.insert(file_id(file), SeenPart { id, deleted });
        }
        if seen.iter().all(|(file, part)| now.get(file).is_some_and(|own| own.id == part.id)) {
            return Ok(now);
        }
        let known: HashSet<_> = seen.values().map(|part| part.id).collect();
        let is_own = parts.reach[axis].as_ref().is_some_and(|reach| reach.is_own);
        let mut earlier = Self::default();
        for (position, (file, &(id, reach))) in parts.scan.files.iter().zip(&self.0).enumerate() {
            // Only if the time is in the key can a deleted row hide none of another time.
            if let Some(then) = seen.get(&file_id(file)).filter(|then| is_own && then.id != id) {
                let rows = &*then.deleted ^ &*now[&file_id(file)].deleted;
                let rows =
                    ChangedRows { scan: &parts.scan, file, rows: &rows, of_all: parts.parts[position].1 };
                rows.drop_buckets(buckets, axis, context, |span| span.overlaps(reach)).await?;
                earlier.0.push((then.id, reach));
                continue;
            }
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
        Ok(now)
    }
}
