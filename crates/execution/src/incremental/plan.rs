//! Works out for one query which states it takes from the cache, and which rows it reads.

use std::fmt;
use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, ident, lit};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use foldhash::HashMap;
use hothouse_core::{Event, NamedType, Result};
use hothouse_functions::columns::stored_as;
use hothouse_scan::{ROWS_PER_PARTITION, Ranges, ScanFiles, Search};
use hothouse_storage::TimeSpan;
use itertools::Itertools;

use super::cover::{Cover, Coverer, Grid, Slot, align_down, span_of};
use super::entry::{Entry, Memo, PartStates, SeenPart, States};
use super::memo::{Hit, compact, shorten};
use super::parts::PartFinder;
use super::reduction::ReductionKind;
use super::request::{Feed, Request};
use super::router::Router;
use super::shape::{Shape, Zone, schema_of};
use super::versions::Reaches;
use crate::expr::in_order;
use crate::filter::Filter;
use crate::row_transforms::RowTransform;

pub struct IncrementalScan {
    pub(super) request: Request,
    pub(super) shape: Shape,
    /// The filters that the rows are tested against, and the request's steps.
    pub(super) steps: Vec<RowTransform>,
    pub(super) entry: Arc<Entry>,
    pub(super) is_lenient: bool,
    /// Whether nothing shows yet that the query will come again.
    pub(super) is_new: bool,
    pub(super) parts: Vec<PartPlan>,
    pub(super) zones: Vec<Zone>,
    /// Of each guarded column.
    pub(super) allowed: Vec<TimeSpan>,
    pub(super) hits: Vec<Hit>,
    pub(super) memos: Vec<Arc<Memo>>,
    pub(super) final_parts: HashMap<u128, SeenPart>,
    pub(super) spared_rows: u64,
    pub(super) source: Source,
    /// Where the top rows are looked for, if that is not the whole window.
    pub(super) reach: Option<TimeSpan>,
}

pub(super) struct PartPlan {
    pub id: u128,
    /// Without the buckets that the slots replace.
    pub states: Arc<PartStates>,
    pub slots: Vec<Slot>,
    /// To the slots.
    pub router: Router,
    /// To the runs of slots without a gap.
    pub coarse_router: Router,
}

pub(super) enum Source {
    Ranges(Ranges),
    Final(Option<Arc<dyn ExecutionPlan>>),
}

pub(super) struct Attempt {
    pub shape: Shape,
    pub entry: Arc<Entry>,
    pub is_lenient: bool,
    pub is_new: bool,
    pub keeps_order: bool,
}

impl IncrementalScan {
    /// Those from the first that may add rows.
    pub(super) fn later_steps(&self) -> &[RowTransform] {
        let adds_none =
            |step: &&RowTransform| matches!(step, RowTransform::Filter(_) | RowTransform::Project(_));
        &self.steps[self.steps.iter().take_while(adds_none).count()..]
    }

    pub fn workers(&self) -> usize {
        /// Several workers must split their groups into buckets, which only many repay.
        const GROUPS_PER_WORKER: usize = 1 << 19;
        let settings = &self.request.context.settings;
        let groups: usize = self.hits.iter().map(|hit| hit.states.batch.num_rows()).sum();
        let in_slots = |part: &PartPlan| {
            let width: i128 = part.slots.iter().map(|slot| slot.span.width()).sum();
            part.states.rows as f64 * width as f64 / part.states.span().width().max(1) as f64
        };
        match &self.source {
            Source::Ranges(ranges) => {
                // A search passes over most rows of its pages, but may have to decode them.
                let rows: f64 = self.parts.iter().map(in_slots).sum();
                let reading =
                    if settings.use_columns_cache { rows as usize / ROWS_PER_PARTITION } else { usize::MAX };
                let merging =
                    if self.request.reduction.depends_on_order { 1 } else { groups / GROUPS_PER_WORKER };
                reading.min(ranges.partitions()).max(merging).clamp(1, settings.threads())
            }
            Source::Final(plan) => {
                plan.as_ref().map_or(1, |plan| plan.output_partitioning().partition_count())
            }
        }
    }
}

impl Attempt {
    /// `None` if the comparisons cannot be taken out of the key after all.
    pub async fn plan(self, request: &Request, round: u32) -> Result<Option<IncrementalScan>> {
        let (Self { shape, entry, is_lenient, is_new, keeps_order }, context) = (self, &request.context);
        let (mut files, mut reaches, mut final_parts) = (None, Reaches::default(), HashMap::default());
        let mut parts = match &request.feed {
            Feed::Files { scan, .. } => {
                let finder = PartFinder { context, scan, shape: &shape, entry: &entry, keeps_order };
                finder.find(files.insert(ScanFiles::new(scan, context))).await?
            }
            Feed::Final { parts, .. } => {
                let mut all =
                    entry.parts.get(&0).map(|(part, _)| PartStates::clone(part)).unwrap_or_default();
                if let Some(axis) = shape.axis {
                    reaches = Reaches::of(parts, axis);
                    final_parts = reaches
                        .follow_changes(parts, axis, &entry.final_parts, &mut all.buckets, context)
                        .await?;
                }
                (all.rows, all.span) = (parts.parts.iter().map(|(_, rows)| rows).sum(), Some(reaches.hull()));
                vec![(0, Arc::new(all))]
            }
        };
        let Some((zones, allowed)) = zones_and_guards(&shape, &parts) else { return Ok(None) };
        let version = |span| reaches.version(span);
        let grid = Grid::new(parts.iter().map(|(_, part)| &**part), &zones, shape.has_window());
        let coverer = Coverer {
            grid: shape.axis.map(|_| grid),
            zones: &zones,
            allowed: &allowed,
            version: files.is_none().then_some(&version),
        };
        parts.iter_mut().try_for_each(|(_, part)| compact(part, &coverer, request))?;
        let mut covers = parts.iter().map(|(_, part)| coverer.cover(part)).collect_vec();
        let reach = match &request.reduction.kind {
            ReductionKind::TopRows { order, limit } if shape.is_ordered_by_axis => keep_first_end(
                &parts,
                &mut covers,
                (order[0].1.descending, *limit),
                grid.widest << (2 * round).min(63),
            ),
            _ => None,
        };

        let (mut hits, mut found, mut spared_rows, mut plans) = (Vec::new(), 0, 0, Vec::new());
        for (position, ((id, mut states), Cover { hits: own, unusable, slots })) in
            parts.into_iter().zip(covers).enumerate()
        {
            for bucket in own.into_iter().map(|hit| &states.buckets[hit]) {
                let from_edge = |zone: &Zone| i128::from(bucket.facts.span.min) - i128::from(zone.span.min);
                let is_leaving = shape.axis.is_some()
                    && zones.iter().any(|zone| (0..grid.widest).contains(&from_edge(zone)));
                let hit = |states: &Arc<States>| Hit {
                    part: position,
                    states: states.clone(),
                    is_leaving,
                    is_small: bucket.facts.rows < grid.rows_per_bucket / 8,
                };
                hits.extend(bucket.states.iter().map(hit));
                (found, spared_rows) = (found + 1, spared_rows + bucket.facts.rows);
            }
            if !unusable.is_empty() {
                let mut positions = 0..;
                Arc::make_mut(&mut states)
                    .buckets
                    .retain(|_| positions.next().is_some_and(|own| !unusable.contains(&own)));
            }
            let router = Router::new(slots.iter().map(|slot| slot.span).collect());
            plans.push(PartPlan { id, states, slots, coarse_router: router.coarse(), router });
        }
        let mut memos = entry.memos.clone();
        if !keeps_order {
            shorten(&mut hits, &mut memos, request)?;
        }
        let condition = in_order(shape.row_filters.clone())?.unwrap_or(lit(true));
        let filter = Filter::new(&condition, &schema_of(request.feed.columns()), request.width)?;
        let source = open_source(request, &shape, files, &plans, &filter).await?;
        let missing = plans.iter().flat_map(|part| &part.slots).filter(|slot| slot.bucket.is_some()).count();
        context.events.add(Event::PartialAggregateCacheHits, found);
        context.events.add(Event::PartialAggregateCacheMisses, missing as u64);
        context.events.add(Event::PartialAggregateCacheSparedRows, spared_rows);
        Ok(Some(IncrementalScan {
            steps: [&[RowTransform::Filter(filter.into())], &request.steps[..]].concat(),
            request: request.clone(),
            parts: plans,
            shape,
            entry,
            is_lenient,
            is_new,
            zones,
            allowed,
            hits,
            memos,
            final_parts,
            spared_rows,
            source,
            reach,
        }))
    }
}

fn zones_and_guards(shape: &Shape, parts: &[(u128, Arc<PartStates>)]) -> Option<(Vec<Zone>, Vec<TimeSpan>)> {
    let hull = |span: &dyn Fn(&PartStates) -> Option<TimeSpan>| {
        parts.iter().try_fold(TimeSpan::EMPTY, |all, (_, part)| Some(all.hull(span(part)?)))
    };
    let mut allowed = Vec::new();
    for (index, (_, filters)) in shape.guarded.iter().enumerate() {
        let domain = hull(&|part| part.guarded_spans[index])?;
        let mut filters = filters.iter().filter(|_| !domain.is_empty());
        allowed.push(
            filters
                .try_fold(TimeSpan::ALL, |all, filter| Some(all.intersection(filter.true_span(domain)?)))?,
        );
    }
    Some((shape.zones(hull(&|part| part.span)?)?, allowed))
}

/// Leaves out what lies beyond the cached buckets that have enough rows, or else beyond `width`. Returns the span of
/// which nothing is left out, if anything is.
fn keep_first_end(
    parts: &[(u128, Arc<PartStates>)],
    covers: &mut [Cover],
    (descending, limit): (bool, usize),
    width: i128,
) -> Option<TimeSpan> {
    // Negating the time lets the wanted end be the least.
    let depths = |span: TimeSpan| if descending { [!span.max, !span.min] } else { [span.min, span.max] };
    let hits = parts.iter().zip(&*covers).flat_map(|((_, part), cover)| {
        cover.hits.iter().map(|hit| &part.buckets[*hit]).map(|bucket| {
            let rows: usize = bucket.states.iter().map(|states| states.batch.num_rows()).sum();
            (depths(bucket.facts.span.intersection(part.span())), rows)
        })
    });
    let slots = covers.iter().flat_map(|cover| &cover.slots).map(|slot| (depths(slot.span), 0));
    let (all, mut rows) = (hits.chain(slots).sorted_by_key(|([_, far], _)| *far).collect_vec(), 0);
    let enough = all.iter().find(|(_, own)| {
        rows += own;
        rows >= limit
    });
    let nearest = i128::from(all.iter().map(|([near, _], _)| *near).min()?);
    let depth = enough.map_or(span_of(nearest..align_down(nearest, width) + width).max, |([_, far], _)| *far);
    let reach = if descending {
        TimeSpan { min: !depth, ..TimeSpan::ALL }
    } else {
        TimeSpan { max: depth, ..TimeSpan::ALL }
    };
    for ((_, part), cover) in parts.iter().zip(covers) {
        cover.hits.retain(|hit| reach.overlaps(part.buckets[*hit].facts.span));
        cover.slots.retain(|slot| reach.overlaps(slot.span));
    }
    all.iter().any(|([near, _], _)| *near > depth).then_some(reach)
}

async fn open_source(
    request: &Request,
    shape: &Shape,
    files: Option<ScanFiles<'_>>,
    parts: &[PartPlan],
    filter: &Filter,
) -> Result<Source> {
    let needed = parts.iter().positions(|part| !part.slots.is_empty()).collect_vec();
    let Some(mut files) = files else {
        let (Feed::Final { parts: all, read, .. }, Some(axis)) = (&request.feed, shape.axis) else {
            return Ok(Source::Final(None));
        };
        let spans = needed.iter().flat_map(|part| parts[*part].coarse_router.spans());
        let filters: Vec<_> = spans.map(|span| within(&all.columns[axis], *span)).try_collect()?;
        return match filters.into_iter().tree_reduce(Expr::or) {
            Some(filter) => read(filter).await.map(|plan| Source::Final(Some(plan))),
            None => Ok(Source::Final(None)),
        };
    };
    files.open(needed.clone()).await?;
    let search = |part: &PartPlan| {
        let spans = part.coarse_router.spans().to_vec();
        shape.axis.filter(|_| spans != [part.states.span()]).map(|column| Search { column, spans })
    };
    let ranges = files
        .ranges(&shape.pruning_filters, needed.into_iter().map(|file| (file, search(&parts[file]))).collect())
        .await?;
    request.context.progress.add_rows_to_read(ranges.rows() as u64);
    let mut reading = filter.reading(&request.context.settings);
    // Rows must not be skipped by a filter that is not in the key.
    reading.prewhere.take_if(|_| shape.pruning_filters.len() < shape.row_filters.len());
    Ok(Source::Ranges(ranges.read_as(reading)))
}

fn within(column: &NamedType, span: TimeSpan) -> Result<Expr> {
    let ends = stored_as(vec![span.min, span.max], column.data_type.base())?;
    let (min, max) = (ScalarValue::try_from_array(&ends, 0)?, ScalarValue::try_from_array(&ends, 1)?);
    Ok(ident(&column.name).gt_eq(lit(min)).and(ident(&column.name).lt_eq(lit(max))))
}

impl fmt::Display for IncrementalScan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slots: usize = self.parts.iter().map(|part| part.slots.len()).sum();
        write!(f, "cached_states={}, ranges_to_read={slots}", self.hits.len())
    }
}
