//! Decides whether a query uses the cache, and what is taken out of its key.

use std::sync::Arc;

use hothouse_core::Result;
use hothouse_scan::{ROWS_PER_PARTITION, Ranges};
use hothouse_storage::Verdict;

use super::entry::Entry;
use super::plan::{Attempt, IncrementalScan};
use super::reduction::{ReductionKind, TOO_BIG};
use super::request::{Feed, Request};
use super::saved;
use super::shape::{Folding, Shape, choose_axis};

/// Fewer rows are not worth dividing by time.
const MIN_DIVIDED_ROWS: usize = 1 << 16;
/// Fewer are read by one thread, in the table's order.
const MIN_UNORDERED_ROWS: usize = 2 * ROWS_PER_PARTITION;
/// After this many misses in a row, a family's next new key is unlikely to come again.
const MAX_FAMILY_MISSES: u8 = 3;

pub enum Planned {
    Cached(Arc<IncrementalScan>),
    /// The cache cannot help. The scan's ranges come back if they were opened.
    Plain(Option<Ranges>),
}

impl IncrementalScan {
    pub async fn plan(request: Request) -> Result<Planned> {
        Box::pin(plan_round(request, 0)).await
    }
}

/// The top rows by time are first looked for near an end of the window, and further in each round.
pub(super) async fn plan_round(mut request: Request, round: u32) -> Result<Planned> {
    let context = request.context.clone();
    let note = |reason| context.progress.note_partial_aggregate_limit(reason);
    let refuse = |reason, ranges| {
        note(reason);
        Ok(Planned::Plain(ranges))
    };
    let is_final = match &request.feed {
        Feed::Files { scan, .. } if scan.files.iter().any(|file| file.object.key().is_none()) => {
            return refuse("a file has no ETag, so its version is unknown", None);
        }
        feed => matches!(feed, Feed::Final { .. }),
    };
    let (axis, is_aggregation) = (choose_axis(&request), request.reduction.kind == ReductionKind::Groups);
    let depends_on_order = request.reduction.depends_on_order;
    let (mut is_small, mut opened) = (false, None);
    for mut folding in axis.map(Folding::Axis).into_iter().chain([Folding::Filters(axis), Folding::Nothing]) {
        let is_divided = matches!(folding, Folding::Axis(_));
        if !is_divided {
            request.feed.drop_spare_column();
        }
        if let Folding::Filters(column) = &mut folding {
            column.take_if(|column| *column >= request.feed.columns().len());
        }
        let Some(shape) = Shape::new(&request, folding)?.filter(|_| is_divided || !is_final) else {
            continue;
        };
        let mut entry = Entry::find(&context.engine.storage, &shape.key);
        let verdict =
            context.engine.storage.partial_aggregates().verdict(&shape.key).filter(|_| entry.is_none());
        if verdict == Some(Verdict::TooBig) && round == 0 {
            return refuse(TOO_BIG, None);
        }
        // An entry shows that the rows were many, which need not be known again unless their order matters.
        let must_count = if is_aggregation {
            depends_on_order || (is_divided && entry.is_none())
        } else {
            entry.is_none()
        };
        if must_count && opened.is_none() {
            let rows = match &request.feed {
                Feed::Files { scan, .. } => opened.insert(scan.clone().open(&context).await?).rows(),
                Feed::Final { parts, .. } => parts.parts.iter().map(|(_, rows)| *rows as usize).sum(),
            };
            is_small = rows < if depends_on_order { MIN_UNORDERED_ROWS } else { MIN_DIVIDED_ROWS };
        }
        let keeps_order = depends_on_order && (is_small || context.settings.threads() == 1);
        if is_small && (is_final || !is_aggregation) && round == 0 {
            return refuse("it reads too few rows", opened);
        } else if is_divided && (keeps_order || is_small) {
            continue;
        }
        if entry.is_none() && !is_small {
            entry = saved::load(&request, &shape.key).await;
        }
        let is_new = entry.is_none() && verdict.is_none() && round == 0;
        if let Some(reason) = deferral(&request, &shape, !is_new) {
            return refuse(reason, None);
        }
        let entry = entry.unwrap_or_default();
        let is_lenient = entry.is_lenient || verdict.is_some() || shape.has_window() || !is_aggregation;
        let Some(scan) =
            (Attempt { shape, entry, is_lenient, is_new, keeps_order }).plan(&request, round).await?
        else {
            continue;
        };
        match axis {
            _ if is_divided || is_small => {}
            _ if keeps_order => note("one thread must see the rows in order, so each part is one bucket"),
            Some(_) => {
                note("the time's bounds are unknown or out of a function's range, so each part is one bucket")
            }
            None => note("no time column divides the rows, so each part is one bucket"),
        }
        return Ok(Planned::Cached(Arc::new(scan)));
    }
    refuse(
        "under FINAL, the time must be a column of the sorting key, or of partitions that are merged apart",
        None,
    )
}

/// Why a query's states are kept only if it comes again, if so.
fn deferral(request: &Request, shape: &Shape, is_known: bool) -> Option<&'static str> {
    let (cache, mut reason) = (request.context.engine.storage.partial_aggregates(), None);
    if let Some(family) = shape.family {
        let before = if let Some(Verdict::Missed(count)) = cache.verdict(&family) { count } else { 0 };
        let now = if is_known { 0 } else { MAX_FAMILY_MISSES.min(before + 1) };
        if now != before {
            cache.set_verdict(family, Verdict::Missed(now));
        }
        reason = (before == MAX_FAMILY_MISSES)
            .then_some("a set, a joined table or a computed constant differs at each run");
    }
    let moving = shape.has_moving_constant.then_some("a time constant is used other than as a bound");
    moving.or(reason).filter(|_| !is_known).inspect(|_| cache.set_verdict(shape.key, Verdict::IfRepeated))
}
