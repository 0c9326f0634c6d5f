//! Divides a part's rows in the window into buckets that have states, and slots to read.
//!
//! Most buckets have one width. Towards an edge of the window they halve, so that little is left to read there. When
//! the edge moves into a bucket, that is read once and cut into smaller ones.

use std::ops::Range;

use hothouse_storage::TimeSpan;
use itertools::Itertools;

use super::entry::{BucketFacts, PartStates, TimeBucket};
use super::shape::Zone;

/// A changed row costs one bucket, and each bucket costs memory and time.
const BUCKETS_IN_WINDOW: f64 = 72.0;
const MIN_ROWS_PER_BUCKET: f64 = 4096.0;
const MIN_ROWS_WITHOUT_EDGES: f64 = 49_152.0;
/// At an edge, fewer rows are read at every refresh.
const EDGE_ROWS: f64 = 2048.0;
const MAX_NEW_BUCKETS_PER_PART: i128 = 256;

/// The widths of new buckets.
#[derive(Clone, Copy, Debug)]
pub(super) struct Grid {
    pub widest: i128,
    pub narrowest: i128,
    pub rows_per_bucket: u64,
}

/// Rows of one part to read.
#[derive(Clone)]
pub(super) struct Slot {
    pub span: TimeSpan,
    /// The bucket that they make, unless an edge cuts it.
    pub bucket: Option<BucketFacts>,
}

#[derive(Default)]
pub(super) struct Cover {
    /// Positions among the part's buckets.
    pub hits: Vec<usize>,
    /// Those that the slots replace.
    pub unusable: Vec<usize>,
    /// In order.
    pub slots: Vec<Slot>,
}

impl Grid {
    /// From the density of the part that has most rows in the window.
    pub fn new<'a>(parts: impl Iterator<Item = &'a PartStates>, zones: &[Zone], has_window: bool) -> Self {
        let (mut total, mut most, mut density) = (0.0, 0.0, 1.0);
        for part in parts.filter(|part| !part.span().is_empty()) {
            let own = part.rows as f64 / part.span().width() as f64;
            let rows = own
                * zones.iter().map(|zone| zone.span.intersection(part.span()).width()).sum::<i128>() as f64;
            total += rows;
            if rows > most {
                (most, density) = (rows, own);
            }
        }
        let rows = (total / BUCKETS_IN_WINDOW).max(if has_window {
            MIN_ROWS_PER_BUCKET
        } else {
            MIN_ROWS_WITHOUT_EDGES
        });
        let width = |rows: f64| 1 << (rows / density).log2().round().clamp(0.0, 62.0) as u32;
        Self { widest: width(rows), narrowest: width(EDGE_ROWS), rows_per_bucket: rows as u64 }
    }
}

pub(super) fn align_down(value: i128, width: i128) -> i128 {
    value & !(width - 1)
}

fn align_up(value: i128, width: i128) -> i128 {
    align_down(value + width - 1, width)
}

pub(super) fn span_of(range: Range<i128>) -> TimeSpan {
    let clamped = |value: i128| value.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
    TimeSpan { min: clamped(range.start), max: clamped(range.end - 1) }
}

pub(super) struct Coverer<'a> {
    /// `None` if a part is one bucket.
    pub grid: Option<Grid>,
    pub zones: &'a [Zone],
    /// Of each guarded column.
    pub allowed: &'a [TimeSpan],
    /// Under FINAL, gives a span's version. New rows change that, so no bucket reaches past the last row.
    pub version: Option<&'a (dyn Fn(TimeSpan) -> u128 + Sync)>,
}

impl Coverer<'_> {
    pub fn version_of(&self, span: TimeSpan) -> u128 {
        self.version.map_or(0, |version| version(span))
    }

    pub fn cover(&self, part: &PartStates) -> Cover {
        let (mut cover, bounds) = (Cover::default(), part.span());
        for zone in self.zones {
            let needed = zone.span.intersection(bounds);
            let is_near =
                |bucket: &&TimeBucket| bucket.facts.zone == zone.number && bucket.facts.span.overlaps(needed);
            let mut next = i128::from(needed.min);
            for position in part.buckets.iter().positions(|bucket| is_near(&bucket)) {
                let facts = &part.buckets[position].facts;
                if zone.span.contains(facts.span.intersection(bounds))
                    && facts.holds_for(self.allowed)
                    && facts.version == self.version_of(facts.span)
                {
                    self.cut(next..facts.span.min.into(), zone, bounds, &mut cover.slots);
                    next = i128::from(facts.span.max) + 1;
                    cover.hits.push(position);
                } else {
                    cover.unusable.push(position);
                }
            }
            self.cut(next..i128::from(needed.max) + 1, zone, bounds, &mut cover.slots);
        }
        cover
    }

    fn cut(&self, gap: Range<i128>, zone: &Zone, bounds: TimeSpan, slots: &mut Vec<Slot>) {
        if gap.is_empty() {
            return;
        }
        let mut push = |range: Range<i128>, is_bucket: bool| {
            let span = span_of(range.clone());
            let facts = || BucketFacts {
                span,
                zone: zone.number,
                version: self.version_of(span),
                rows: 0,
                guards: Vec::new(),
            };
            if !range.is_empty() && span.overlaps(bounds) {
                slots.push(Slot { span: span.intersection(bounds), bucket: is_bucket.then(facts) });
            }
        };
        let Some(Grid { widest, narrowest, .. }) = self.grid else { return push(gap, true) };
        let widest = widest
            .max((((gap.end - gap.start) / MAX_NEW_BUCKETS_PER_PART) as u128).next_power_of_two() as i128);
        let start = match gap.start {
            start if start == bounds.min.into() => align_down(start, widest),
            start if start == zone.span.min.into() => align_up(start, narrowest).min(gap.end),
            start => start,
        };
        let end = match gap.end {
            end if end - 1 == bounds.max.into() && self.version.is_none() => align_up(end, widest),
            end if end - 1 == zone.span.max.min(bounds.max).into() => align_down(end, narrowest),
            end => end,
        };
        if end <= start.max(gap.start) || start >= gap.end {
            return push(gap, false);
        }
        push(gap.start..start, false);
        let mut next = start;
        while next < end {
            let width = widest.min(1 << next.trailing_zeros().min(64)).min(1 << (end - next).ilog2());
            push(next..next + width, true);
            next += width;
        }
        push(end..gap.end, false);
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn every_value_of_a_moving_window_is_covered_once() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..300 {
            let bounds = TimeSpan { min: random.random_range(-300..0), max: random.random_range(0..300) };
            let mut part = PartStates { span: Some(bounds), ..PartStates::default() };
            for _ in 0..8 {
                let ends = [0; 3].map(|_| random.random_range(-400..400)).into_iter().sorted().collect_vec();
                let zone = |number: usize| Zone {
                    span: TimeSpan { min: ends[number] + 1, max: ends[number + 1] },
                    number: number as u64,
                };
                let grid = Grid { widest: 8 << random.random_range(0..4), narrowest: 4, rows_per_bucket: 1 };
                let zones = [zone(0), zone(1)];
                let cover =
                    Coverer { grid: Some(grid), zones: &zones, allowed: &[], version: None }.cover(&part);
                let hits = cover.hits.iter().map(|hit| part.buckets[*hit].facts.span);
                let spans = hits.chain(cover.slots.iter().map(|slot| slot.span)).collect_vec();
                for value in bounds.min..=bounds.max {
                    let times = spans.iter().filter(|span| span.has(value)).count();
                    assert_eq!(
                        times,
                        usize::from(ends[0] < value && value <= ends[2]),
                        "{value} of {ends:?}"
                    );
                }
                let mut positions = 0..;
                part.buckets.retain(|_| !cover.unusable.contains(&positions.next().unwrap()));
                let new = cover.slots.into_iter().filter_map(|slot| slot.bucket);
                part.buckets.extend(new.map(|facts| TimeBucket { facts, states: Vec::new() }));
                part.sort_buckets();
                let again =
                    Coverer { grid: Some(grid), zones: &zones, allowed: &[], version: None }.cover(&part);
                assert!(again.slots.iter().map(|slot| slot.span.width()).sum::<i128>() <= 4 * 3);
            }
        }
    }
}
