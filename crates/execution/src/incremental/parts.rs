//! Finds the kept states of each of a scan's parts. A merged part takes over those of its sources, and a DELETE costs
//! the buckets in which its rows lie.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use hothouse_context::{ExecutionContext, estimated_bytes};
use hothouse_core::{Result, column};
use hothouse_functions::columns::converted;
use hothouse_scan::{ColumnSource, FieldSource, FileRows, Scan, ScanFile, ScanFiles, join_spans};
use hothouse_storage::table::{Ancestor, Lineage};
use hothouse_storage::{Object, TimeSpan, read_deleted_rows};
use itertools::Itertools;
use roaring::RoaringTreemap;

use super::entry::{Entry, PartStates, TimeBucket};
use super::shape::{Shape, id_of};

/// If more than one row in this many was deleted, no bucket is likely to be left.
const MAX_DELETED_DIVISOR: u64 = 4;

pub(super) struct PartFinder<'a> {
    pub context: &'a ExecutionContext,
    pub scan: &'a Scan,
    pub shape: &'a Shape,
    pub entry: &'a Entry,
    /// A merge reorders the rows.
    pub keeps_order: bool,
}

impl PartFinder<'_> {
    /// The id and the states of each file.
    pub async fn find(&self, files: &mut ScanFiles<'_>) -> Result<Vec<(u128, Arc<PartStates>)>> {
        let known = |file: &ScanFile| {
            let (id, reading) = (self.id(&file.object), self.reading(file));
            (
                id,
                reading,
                self.entry.parts.get(&id).map(|(part, _)| part).filter(|part| part.reading == reading),
            )
        };
        let known = self.scan.files.iter().map(known).collect_vec();
        files.open(known.iter().positions(|(.., part)| part.is_none()).collect()).await?;
        let files = &*files;
        let find = async |position: usize, (id, reading, part): (u128, u128, Option<&Arc<PartStates>>)| {
            let part = part.cloned().unwrap_or_else(|| Arc::new(self.new_part(files, position, reading)));
            Result::<_>::Ok((id, self.with_deletions(part, &self.scan.files[position]).await?))
        };
        let mut finding = Vec::new();
        for (position, known) in known.into_iter().enumerate() {
            finding.push(find(position, known));
        }
        futures::future::try_join_all(finding).await
    }

    /// A lineage knows parts by their names.
    fn id(&self, object: &Object) -> u128 {
        match self.scan.origin.schema_version {
            Some(_) => id_of(object.path().filename().unwrap_or_default()),
            None => object.key().map_or(0, |key| key.0),
        }
    }

    fn reading(&self, file: &ScanFile) -> u128 {
        let constant = |(position, source): (usize, &ColumnSource)| match source {
            ColumnSource::Constant(value) | ColumnSource::Field(FieldSource { otherwise: value, .. }) => {
                Some(column::value_at(&self.scan.columns[position].data_type, value, 0))
            }
            _ => None,
        };
        let constants = file.columns.iter().enumerate().filter_map(constant).collect_vec();
        let slices =
            file.slices.as_ref().map(|slices| (slices, hothouse_scan::slice_bytes(&self.context.settings)));
        if constants.is_empty() && slices.is_none() { 0 } else { id_of((constants, slices)) }
    }

    fn new_part(&self, files: &ScanFiles, position: usize, reading: u128) -> PartStates {
        let mut part = PartStates {
            reading,
            rows: files.rows(position),
            span: self.shape.axis.map_or(Some(TimeSpan::ALL), |axis| files.span(position, axis)),
            guarded_spans: self
                .shape
                .guarded
                .iter()
                .map(|(column, _)| files.span(position, *column))
                .collect(),
            ..PartStates::default()
        };
        let version =
            self.scan.origin.schema_version.filter(|_| !self.keeps_order && !self.entry.parts.is_empty());
        if let Some(lineage) = version
            .and_then(|version| Lineage::parse(files.footer_value(position, Lineage::FOOTER_KEY)?, version))
        {
            let span = part.span();
            part.buckets = self.inherited(&lineage.sources);
            part.buckets.retain(|bucket| bucket.facts.span.overlaps(span));
        }
        part
    }

    /// The buckets in which the rows of all `sources` have states.
    fn inherited(&self, sources: &[Ancestor]) -> Vec<TimeBucket> {
        let of_source = |source: &Ancestor| {
            let known = self.entry.parts.get(&id_of(source.file.as_str())).map(|(part, _)| part);
            match known.filter(|part| part.deleted_id() == source.deleted.as_deref().map(id_of)) {
                Some(part) => (part.span(), part.buckets.clone()),
                None => {
                    let span =
                        self.shape.axis.and_then(|axis| source.bounds.get(&self.scan.columns[axis].name));
                    (span.copied().unwrap_or(TimeSpan::ALL), self.inherited(&source.sources))
                }
            }
        };
        let sources = sources.iter().map(of_source).collect_vec();
        let candidates =
            sources.iter().flat_map(|(_, buckets)| buckets).map(|own| (own.facts.zone, own.facts.span));
        let mut accepted = BTreeMap::<(u64, i64), TimeBucket>::new();
        for (zone, span) in candidates.unique().sorted_by_key(|(_, span)| Reverse(span.width())) {
            let before = accepted.range((zone, i64::MIN)..=(zone, span.max)).next_back();
            if before.is_some_and(|(_, wider)| wider.facts.span.overlaps(span)) {
                continue;
            }
            let within = sources.iter().map(|(bounds, buckets)| covering(buckets, zone, span, *bounds));
            if let Some(within) = within.collect::<Option<Vec<_>>>() {
                accepted
                    .insert((zone, span.min), TimeBucket::joining(span, zone, within.into_iter().flatten()));
            }
        }
        accepted.into_values().collect()
    }

    async fn with_deletions(&self, mut part: Arc<PartStates>, file: &ScanFile) -> Result<Arc<PartStates>> {
        let id = file.deleted_rows.as_ref().map(|object| self.id(object));
        if part.deleted_id() == id {
            return Ok(part);
        }
        let now = match &file.deleted_rows {
            Some(object) => read_deleted_rows(object).await?,
            None => RoaringTreemap::new(),
        };
        let own = Arc::make_mut(&mut part);
        let changed = own.deleted.take().map_or_else(|| now.clone(), |(_, then)| &*then ^ &now);
        own.deleted = id.map(|id| (id, Arc::new(now)));
        match self.shape.axis {
            Some(axis) => {
                let rows = ChangedRows { scan: self.scan, file, rows: &changed, of_all: own.rows };
                rows.drop_buckets(&mut own.buckets, axis, self.context, |_| true).await?;
            }
            None => own.buckets.clear(),
        }
        Ok(part)
    }
}

/// Rows of one of a scan's files that a DELETE has hit.
pub(super) struct ChangedRows<'a> {
    pub scan: &'a Scan,
    pub file: &'a ScanFile,
    pub rows: &'a RoaringTreemap,
    pub of_all: u64,
}

impl ChangedRows<'_> {
    /// Drops the buckets in which any of them lies. If they are many, it drops all whose span `may_have` one.
    pub async fn drop_buckets(
        &self,
        buckets: &mut Vec<TimeBucket>,
        axis: usize,
        context: &ExecutionContext,
        may_have: impl Fn(TimeSpan) -> bool,
    ) -> Result<()> {
        if buckets.is_empty() || self.rows.len() > self.of_all / MAX_DELETED_DIVISOR {
            buckets.retain(|bucket| !may_have(bucket.facts.span));
            return Ok(());
        }
        let times = self.times(axis, context).await?;
        buckets.retain(|bucket| {
            let span = bucket.facts.span;
            times.get(times.partition_point(|time| *time < span.min)).is_none_or(|time| *time > span.max)
        });
        Ok(())
    }

    /// Sorted.
    async fn times(&self, axis: usize, context: &ExecutionContext) -> Result<Vec<i64>> {
        let files = vec![ScanFile { deleted_rows: None, ..self.file.clone() }];
        let scan = Scan { files, filters: Vec::new(), limit: None, ..self.scan.clone() }.projected(&[axis]);
        let spans = join_spans(self.rows.iter().map(|row| row as usize..row as usize + 1));
        let (queue, mut times) =
            (scan.open(context).await?.within(&[FileRows { file: 0, spans }]).queue(), Vec::new());
        while let Some(mut range) = queue.take().await? {
            while let Some(batch) = range.next_batch()? {
                context.record_read(batch.num_rows(), estimated_bytes(&batch))?;
                times.extend_from_slice(&converted::<i64>(batch.column(0))?);
            }
        }
        times.sort_unstable();
        Ok(times)
    }
}

/// Those of a part's buckets that lie within `span`, if they have all of its rows there. `bounds` are the part's.
pub(super) fn covering(
    buckets: &[TimeBucket],
    zone: u64,
    span: TimeSpan,
    bounds: TimeSpan,
) -> Option<&[TimeBucket]> {
    let needed = span.intersection(bounds);
    if needed.is_empty() {
        return Some(&[]);
    }
    let start = buckets.partition_point(|own| (own.facts.zone, own.facts.span.max) < (zone, needed.min));
    let end = buckets.partition_point(|own| (own.facts.zone, own.facts.span.min) <= (zone, needed.max));
    let spans = buckets[start..end].iter().map(|own| own.facts.span);
    let covered: i128 =
        spans.filter(|own| span.contains(*own)).map(|own| own.intersection(needed).width()).sum();
    (covered == needed.width()).then(|| &buckets[start..end])
}
