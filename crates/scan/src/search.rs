//! Finds the rows whose time is in some spans, without looking at the others.
//!
//! Statistics narrow the search to pages. Within a batch it is a binary search: in each of the part's sorted runs, or
//! else through the batch's order, which is computed once and kept in the columns cache.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanBufferBuilder, UInt16Array};
use arrow::buffer::BooleanBuffer;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use hothouse_core::NamedType;
use hothouse_functions::columns::converted;
use hothouse_storage::TimeSpan;
use itertools::Itertools;

use crate::Bounds;

const MAX_SPANS: usize = 1024;

/// The wanted values of a column that is stored as integers.
#[derive(Debug)]
pub struct Search {
    pub column: usize,
    /// Sorted and disjoint.
    pub spans: Vec<TimeSpan>,
}

/// The rows of a batch that a search found, and how many values it looked at.
pub(crate) struct Found {
    pub rows: BooleanBuffer,
    pub probes: usize,
}

impl Bounds {
    /// For each container: empty if it has only NULLs, and `None` if nothing is known.
    pub(crate) fn spans(&self) -> Vec<Option<TimeSpan>> {
        let [min, max] = [&self.min, &self.max].map(|ends| converted::<i128>(ends).ok());
        let span = |row: usize| match self.may_have_values.value(row) {
            true if self.min.is_null(row) || self.max.is_null(row) => None,
            true => Some(TimeSpan {
                min: min.as_ref()?[row].try_into().ok()?,
                max: max.as_ref()?[row].try_into().ok()?,
            }),
            false => Some(TimeSpan::EMPTY),
        };
        (0..self.min.len()).map(span).collect()
    }
}

/// The values that pass, if `filter` only compares one column itself with integers.
fn spans_passing(filter: &Expr) -> Option<Vec<TimeSpan>> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = filter else { return None };
    let bound = || {
        let value = right
            .as_literal()
            .filter(|value| left.try_as_col().is_some() && value.data_type().is_integer())?;
        i64::try_from(converted::<i128>(&value.to_array().ok().filter(|_| !value.is_null())?).ok()?[0]).ok()
    };
    Some(match op {
        Operator::GtEq => vec![TimeSpan { min: bound()?, ..TimeSpan::ALL }],
        Operator::LtEq => vec![TimeSpan { max: bound()?, ..TimeSpan::ALL }],
        Operator::Or => [spans_passing(left)?, spans_passing(right)?].concat(),
        Operator::And => {
            let pairs = spans_passing(left)?.into_iter().cartesian_product(spans_passing(right)?);
            pairs
                .map(|(left, right)| left.intersection(right))
                .filter(|both| !both.is_empty())
                .take(MAX_SPANS + 1)
                .collect()
        }
        _ => return None,
    })
    .filter(|spans| spans.len() <= MAX_SPANS)
}

impl Search {
    /// For a filter that lists closed spans of one column.
    pub(crate) fn of_filter(filter: &Expr, columns: &[NamedType]) -> Option<Self> {
        let name = &filter.column_refs().into_iter().exactly_one().ok()?.name;
        let spans = spans_passing(filter)
            .filter(|spans| spans.iter().all(|span| span.min > i64::MIN && span.max < i64::MAX))?;
        let join = |a: TimeSpan, b: TimeSpan| if a.overlaps(b) { Ok(a.hull(b)) } else { Err((a, b)) };
        let spans = spans.into_iter().sorted_by_key(|span| span.min).coalesce(join).collect();
        Some(Self { column: columns.iter().position(|column| column.name == *name)?, spans })
    }

    pub(crate) fn may_match(&self, bounds: Option<TimeSpan>) -> bool {
        bounds.is_none_or(|bounds| self.spans.iter().any(|span| span.overlaps(bounds)))
    }

    pub(crate) fn must_search(&self, bounds: Option<TimeSpan>) -> bool {
        self.may_match(bounds)
            && !bounds.is_some_and(|bounds| self.spans.iter().any(|span| span.contains(bounds)))
    }

    /// `values` ascend but at `starts`, which count from `first_row`.
    pub(crate) fn in_runs(&self, values: &[i64], first_row: u64, starts: &[u64]) -> Found {
        let later = starts[starts.partition_point(|start| *start <= first_row)..].iter();
        let starts =
            later.map(|start| (start - first_row) as usize).take_while(|start| *start < values.len());
        let (mut rows, mut probes) = (BooleanBufferBuilder::new(values.len()), 0);
        for (start, end) in [0].into_iter().chain(starts).chain([values.len()]).tuple_windows() {
            for found in self.in_sorted(&values[start..end], |value| *value, &mut probes) {
                rows.append_n(start + found.start - rows.len(), false);
                rows.append_n(found.len(), true);
            }
        }
        rows.append_n(values.len() - rows.len(), false);
        Found { rows: rows.finish(), probes }
    }

    /// `order` is from [`order_of`].
    pub(crate) fn through_order(&self, values: &[i64], order: &[u16]) -> Found {
        let (mut rows, mut probes) = (BooleanBufferBuilder::new(values.len()), 0);
        rows.append_n(values.len(), false);
        for found in self.in_sorted(order, |row| values[usize::from(*row)], &mut probes) {
            order[found].iter().for_each(|row| rows.set_bit(usize::from(*row), true));
        }
        Found { rows: rows.finish(), probes }
    }

    fn in_sorted<T>(&self, items: &[T], value: impl Fn(&T) -> i64, probes: &mut usize) -> Vec<Range<usize>> {
        let mut probe = |item: &T| {
            *probes += 1;
            value(item)
        };
        let Some((first, last)) = items.first().zip(items.last()) else { return Vec::new() };
        let bounds = TimeSpan { min: probe(first), max: probe(last) };
        let find = |span: &TimeSpan| {
            items.partition_point(|item| probe(item) < span.min)
                ..items.partition_point(|item| probe(item) <= span.max)
        };
        self.spans.iter().filter(|span| span.overlaps(bounds)).map(find).collect()
    }
}

/// The offsets of a batch's rows, by ascending value.
pub(crate) fn order_of(values: &[i64]) -> ArrayRef {
    let mut order = Vec::from_iter(0..values.len() as u16);
    order.sort_unstable_by_key(|row| values[usize::from(*row)]);
    Arc::new(UInt16Array::from(order))
}
