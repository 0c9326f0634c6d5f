//! Separates what moves in a query from what stays.
//!
//! One column, the *axis*, divides the rows into time buckets. Its comparisons with constants cut it into *zones*, in
//! each of which they all have one value. So a bucket inside a zone has the same states wherever the constants lie,
//! and the key has only placeholders for them.

use std::collections::HashMap;
use std::hash::Hash;
use std::io::Write;

use arrow::datatypes::Schema;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, ident};
use hothouse_core::{DataType, NamedType, Result, Value};
use hothouse_functions::{KernelFacts, SEMANTICS_VERSION, kernel_facts};
use hothouse_scan::{ColumnCondition, Threshold};
use hothouse_storage::{StatesKey, TimeSpan};
use itertools::Itertools;

use super::reduction::ReductionKind;
use super::request::{Feed, Request};
use crate::row_transforms::RowTransform;

/// Prefixes of the settings that cannot change a state. Every other changed setting is in the key.
const NEUTRAL_SETTINGS: &[&str] = &[
    "default_format",
    "distributed_plan_",
    "enable_filesystem_cache",
    "enable_group_by_top_k_optimization",
    "enable_http_",
    "enable_page_cache_",
    "enable_reads_from_",
    "enable_writes_to_",
    "http_",
    "idle_connection_timeout",
    "interactive_delay",
    "log_",
    "make_distributed_plan",
    "max_execution_time",
    "max_insert_threads",
    "max_memory_usage",
    "max_result_",
    "max_threads",
    "network_",
    "optimize_move_to_prewhere",
    "page_cache_",
    "priority",
    "query_cache_",
    "query_results_cache_",
    "read_from_",
    "read_through_distributed_cache",
    "readonly",
    "receive_timeout",
    "result_overflow_mode",
    "select_sequential_consistency",
    "send_",
    "table_refresh_interval_ms",
    "use_columns_cache",
    "use_page_cache_",
    "use_partial_aggregate_cache",
    "use_query_cache",
    "write_through_distributed_cache",
];
/// An expression of the axis is followed through projections while it has at most this many nodes.
const MAX_INLINED_NODES: usize = 64;

/// What is taken out of the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Folding {
    /// The comparisons of this column, and the filters on other times.
    Axis(usize),
    /// The filters on times, and on this column. A part is one bucket.
    Filters(Option<usize>),
    Nothing,
}

pub(super) struct Shape {
    pub key: StatesKey,
    /// The key without the values that may be computed from other rows, if it has any.
    pub family: Option<StatesKey>,
    pub axis: Option<usize>,
    /// The filters that the axis decides. Rows are never tested against them.
    window: Vec<ColumnCondition>,
    /// The comparisons in those.
    window_edges: Vec<Threshold>,
    /// Those elsewhere. A zone's number has a bit for each.
    inner_edges: Vec<Threshold>,
    /// Columns with filters that are not in the key, and those filters.
    pub guarded: Vec<(usize, Vec<Threshold>)>,
    pub row_filters: Vec<Expr>,
    /// Those that may skip rows unseen.
    pub pruning_filters: Vec<Expr>,
    /// Whether the key still holds what looks like the time of day.
    pub has_moving_constant: bool,
    /// Whether the top rows are first of all ordered by the axis.
    pub is_ordered_by_axis: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Zone {
    pub span: TimeSpan,
    pub number: u64,
}

/// The columns that a filter confines by comparisons with constants alone, with the position of that filter.
fn bounds_in(columns: &[NamedType], filters: &[Expr]) -> Vec<(usize, usize)> {
    let bounded = |(position, filter): (usize, &Expr)| {
        let name = &filter.column_refs().into_iter().exactly_one().ok()?.name;
        let column = columns.iter().position(|column| column.name == *name)?;
        let base = columns[column].data_type.base();
        let is_candidate = base.is_temporal() || (base.is_integer() && base.to_arrow().is_integer());
        (is_candidate && thresholds_of(filter, &columns[column]).is_some()).then_some((column, position))
    };
    filters.iter().enumerate().filter_map(bounded).collect()
}

/// The columns that could be the time of a window, the likeliest first. `time_columns` are those of the table's keys.
pub fn bounded_columns(columns: &[NamedType], filters: &[Expr], time_columns: &[String]) -> Vec<usize> {
    let rank = |(column, filter): (usize, usize)| {
        let in_key = time_columns.iter().position(|name| *name == columns[column].name);
        let precision = match columns[column].data_type.base() {
            DataType::DateTime64 { scale, .. } => 4 + scale,
            DataType::DateTime(_) => 3,
            DataType::Date | DataType::Date32 => 1,
            _ if has_timestamp(&filters[filter]) => 2,
            _ => in_key.map(|_| 0)?,
        };
        Some((std::cmp::Reverse(precision), in_key.unwrap_or(usize::MAX), column))
    };
    bounds_in(columns, filters)
        .into_iter()
        .filter_map(rank)
        .sorted()
        .map(|(.., column)| column)
        .dedup()
        .collect()
}

/// The column to divide the rows by.
pub(super) fn choose_axis(request: &Request) -> Option<usize> {
    let (columns, time_columns) = (request.feed.columns(), &request.feed.origin().time_columns);
    let bounded = bounded_columns(columns, request.feed.filters(), time_columns);
    let of_keys =
        time_columns.iter().filter_map(|name| columns.iter().position(|column| column.name == *name));
    let others = columns.iter().positions(|column| column.data_type.is_temporal());
    let unbounded = of_keys.chain(others).filter(|column| {
        !columns[*column].data_type.is_nullable() && request.reduction.kind != ReductionKind::MatchingRows
    });
    bounded.into_iter().chain(unbounded).find(|column| match &request.feed {
        Feed::Files { .. } => true,
        Feed::Final { parts, .. } => parts.reach[*column].is_some(),
    })
}

/// The thresholds of an expression that uses its one column nowhere else.
fn thresholds_of(expr: &Expr, column: &NamedType) -> Option<Vec<Threshold>> {
    let mut found = Vec::new();
    let visit = |node: &Expr| {
        let threshold = has_only(node, column).then(|| Threshold::new(node, column)).flatten();
        Ok(match threshold {
            Some(threshold) => {
                found.push(threshold);
                TreeNodeRecursion::Jump
            }
            None if matches!(node, Expr::Column(_)) => TreeNodeRecursion::Stop,
            None => TreeNodeRecursion::Continue,
        })
    };
    let is_whole = expr.apply(visit).is_ok_and(|end| end != TreeNodeRecursion::Stop);
    (is_whole && !found.is_empty()).then_some(found)
}

fn has_only(expr: &Expr, column: &NamedType) -> bool {
    expr.column_refs().into_iter().exactly_one().is_ok_and(|only| only.name == column.name)
}

/// Whether a constant looks like a recent Unix time in any unit, rather than like a length of time.
fn has_timestamp(expr: &Expr) -> bool {
    let is_timestamp = |number: u64| {
        let unit = 1000u64.pow(number.max(1).ilog(1000).saturating_sub(3));
        (1_000_000_000..4_200_000_000).contains(&(number / unit)) && !number.is_multiple_of(unit * 10_000_000)
    };
    let found = expr.exists(|node| {
        Ok(match node.as_literal() {
            Some(&ScalarValue::UInt32(Some(number))) => is_timestamp(number.into()),
            Some(&ScalarValue::UInt64(Some(number))) => is_timestamp(number),
            Some(&ScalarValue::Int64(Some(number))) => is_timestamp(number.unsigned_abs()),
            _ => false,
        })
    });
    found.unwrap_or(false)
}

impl Shape {
    /// `None` if rows without a time may pass.
    pub fn new(request: &Request, folding: Folding) -> Result<Option<Self>> {
        let (columns, schema) = (request.feed.columns(), schema_of(request.feed.columns()));
        let axis = if let Folding::Axis(axis) = folding { Some(axis) } else { None };
        let mut digester = Digester::new(request, folding)?;
        let (mut window, mut window_edges, mut guarded) =
            (Vec::new(), Vec::new(), HashMap::<_, Vec<_>>::new());
        let (mut row_filters, mut pruning_filters) = (Vec::new(), Vec::new());
        let bounds = bounds_in(columns, request.feed.filters());
        for (position, filter) in request.feed.filters().iter().enumerate() {
            let column = bounds.iter().find(|(_, own)| *own == position).map(|(column, _)| *column);
            let may_guard = |column: &usize| match (folding, &request.feed) {
                (Folding::Nothing, _) | (_, Feed::Final { .. }) => false,
                _ => {
                    columns[*column].data_type.base().is_temporal()
                        || folding == Folding::Filters(Some(*column))
                }
            };
            if let Some(axis) = column.filter(|_| column == axis).map(|axis| &columns[axis])
                && let Some(condition) = ColumnCondition::new(filter, axis)
            {
                window.push(condition);
                window_edges.extend(thresholds_of(filter, axis).into_iter().flatten());
                continue;
            }
            row_filters.push(filter.clone());
            match column.filter(may_guard).and_then(|own| Some((own, Threshold::new(filter, &columns[own])?)))
            {
                Some((column, threshold)) => {
                    guarded.entry(column).or_default().push(threshold);
                    pruning_filters.extend(axis.is_none().then(|| filter.clone()));
                }
                None => {
                    digester.add(filter, &schema)?;
                    pruning_filters.push(filter.clone());
                }
            }
        }
        if axis.is_some_and(|axis| columns[axis].data_type.is_nullable())
            && window.iter().all(ColumnCondition::may_pass_null)
        {
            return Ok(None);
        }
        let guarded = guarded.into_iter().sorted_by_key(|(column, _)| *column).collect_vec();
        digester.note((guarded.iter().map(|(column, _)| *column).collect_vec(), request.width));
        request.steps.iter().try_for_each(|step| digester.add_step(step))?;
        let reduction = &request.reduction;
        digester.note(&reduction.kind);
        reduction.exprs.iter().try_for_each(|expr| digester.add(expr, &reduction.input))?;
        let is_ordered_by_axis = matches!(&reduction.kind, ReductionKind::TopRows { order, .. }
            if matches!(digester.of_axis.get(reduction.input.field(order[0].0).name()), Some(Expr::Column(_))));
        Ok(Some(Self {
            key: digester
                .computed
                .0
                .clone()
                .update(digester.hasher.0.finalize().as_bytes())
                .finalize()
                .into(),
            family: (digester.computed.0.count() > 0).then(|| digester.hasher.0.finalize().into()),
            inner_edges: digester.edges,
            has_moving_constant: digester.has_moving_constant,
            axis,
            window,
            window_edges,
            guarded,
            row_filters,
            pruning_filters,
            is_ordered_by_axis,
        }))
    }

    pub fn has_window(&self) -> bool {
        !self.window.is_empty() || !self.inner_edges.is_empty()
    }

    /// The zones whose rows pass the window, in order, if all rows are in `domain`. `None` if a comparison may wrap
    /// around or fail there.
    pub fn zones(&self, domain: TimeSpan) -> Option<Vec<Zone>> {
        if domain.is_empty() {
            return Some(Vec::new());
        }
        let edges = self.inner_edges.iter().chain(&self.window_edges);
        let spans: Vec<_> = edges.map(|edge| edge.true_span(domain)).collect::<Option<_>>()?;
        let ends = spans
            .iter()
            .filter(|span| !span.is_empty())
            .flat_map(|span| [span.min, span.max.saturating_add(1)]);
        let cuts = ends.filter(|cut| domain.min < *cut && *cut <= domain.max && *cut != i64::MAX);
        let starts = cuts.chain([domain.min]).sorted().dedup().collect_vec();
        let passes: Vec<_> =
            self.window.iter().map(|filter| filter.passes(starts.clone())).collect::<Option<_>>()?;
        let zone = |index: usize| Zone {
            span: TimeSpan {
                min: if index == 0 { i64::MIN } else { starts[index] },
                max: starts.get(index + 1).map_or(i64::MAX, |next| next - 1),
            },
            number: spans[..self.inner_edges.len()]
                .iter()
                .fold(0, |bits, span| bits << 1 | u64::from(span.has(starts[index]))),
        };
        let zones = (0..starts.len()).filter(|index| passes.iter().all(|passes| passes[*index])).map(zone);
        let join = |first: Zone, next: Zone| match first.number == next.number
            && first.span.max + 1 == next.span.min
        {
            true => Ok(Zone { span: first.span.hull(next.span), ..first }),
            false => Err((first, next)),
        };
        Some(zones.coalesce(join).collect())
    }
}

pub(super) fn schema_of(columns: &[NamedType]) -> Schema {
    Schema::new(columns.iter().map(NamedType::arrow_field).collect_vec())
}

struct Digester<'a> {
    hasher: Hasher,
    /// Takes what is left out of the family.
    computed: Hasher,
    axis: Option<&'a NamedType>,
    /// The current columns that are computed from the axis alone, as expressions of it.
    of_axis: HashMap<String, Expr>,
    /// Those that are computed from any time.
    of_time: Vec<String>,
    edges: Vec<Threshold>,
    has_moving_constant: bool,
}

impl<'a> Digester<'a> {
    fn new(request: &'a Request, folding: Folding) -> Result<Self> {
        let (context, columns) = (&request.context, request.feed.columns());
        let mut text = blake3::Hasher::new();
        writeln!(text, "{} {SEMANTICS_VERSION} {folding:?}", env!("CARGO_PKG_VERSION"))?;
        writeln!(
            text,
            "{} {} {}",
            context.time_zone(),
            context.engine.time_zone,
            request.feed.origin().identity
        )?;
        for setting in context.settings.changed() {
            if !NEUTRAL_SETTINGS.iter().any(|prefix| setting.name.starts_with(prefix)) {
                writeln!(text, "{} = {}", setting.name, setting.value(&context.settings))?;
            }
        }
        let axis = if let Folding::Axis(axis) = folding { Some(&columns[axis]) } else { None };
        let times = columns.iter().filter(|column| column.data_type.base().is_temporal()).chain(axis);
        let mut digester = Self {
            hasher: Hasher(text),
            computed: Hasher(blake3::Hasher::new()),
            axis,
            of_axis: axis.iter().map(|axis| (axis.name.clone(), ident(&axis.name))).collect(),
            of_time: times.map(|column| column.name.clone()).collect(),
            edges: Vec::new(),
            has_moving_constant: false,
        };
        digester.note((columns, matches!(request.feed, Feed::Final { .. })));
        Ok(digester)
    }

    fn note(&mut self, fact: impl Hash) {
        fact.hash(&mut self.hasher);
    }

    fn add_step(&mut self, step: &RowTransform) -> Result<()> {
        self.note(std::mem::discriminant(step));
        match step {
            RowTransform::Filter(filter) => self.add(&filter.condition, &filter.input)?,
            RowTransform::Project(project) => {
                project.exprs.iter().try_for_each(|expr| self.add(expr, &project.input))?;
                let named =
                    || project.output.fields().iter().map(|field| field.name().clone()).zip(&project.exprs);
                let of_time =
                    named().filter(|(_, expr)| self.uses_time(expr)).map(|(name, _)| name).collect();
                self.of_axis = named().filter_map(|(name, expr)| Some((name, self.inlined(expr)?))).collect();
                self.of_time = of_time;
            }
            RowTransform::ArrayJoin(join, [input, _]) => {
                for array in &join.arrays {
                    self.note((input.index_of(&array.name)?, &array.data_type, join.keeps_empty));
                    self.of_axis.remove(&array.name);
                }
            }
            RowTransform::Join(join) => {
                self.note(join.kind);
                join.fingerprint.hash(&mut self.computed);
                join.probe_keys.iter().try_for_each(|key| self.add(key, &join.input))?;
            }
        }
        Ok(())
    }

    fn uses_time(&self, expr: &Expr) -> bool {
        expr.column_refs().iter().any(|column| self.of_time.contains(&column.name))
    }

    /// Over the scan's axis column, if it uses no other.
    fn inlined(&self, expr: &Expr) -> Option<Expr> {
        let mut nodes = 0;
        let mut is_foreign = |node: &Expr| {
            nodes += 1;
            Ok(nodes > MAX_INLINED_NODES
                || node.try_as_col().is_some_and(|column| !self.of_axis.contains_key(&column.name)))
        };
        if expr.exists(&mut is_foreign).ok()? || !expr.any_column_refs() {
            return None;
        }
        let inline = |node: Expr| match node {
            Expr::Column(column) => Ok(Transformed::yes(self.of_axis[&column.name].clone())),
            Expr::Alias(alias) => Ok(Transformed::yes(*alias.expr)),
            other => Ok(Transformed::no(other)),
        };
        let inlined = expr.clone().transform_up(inline).ok()?.data;
        let mut nodes = 0..;
        (!inlined.exists(|_| Ok(nodes.next() > Some(MAX_INLINED_NODES))).ok()?).then_some(inlined)
    }

    fn add(&mut self, expr: &Expr, input: &Schema) -> Result<()> {
        let uses_time = self.uses_time(expr);
        let by_position = |node: Expr| {
            let may_fold = matches!(node, Expr::BinaryExpr(_) | Expr::ScalarFunction(_))
                && self.edges.len() < u64::BITS as usize;
            let axis = self.axis.filter(|_| may_fold && uses_time);
            let replacement = match (axis.and_then(|axis| Threshold::new(&self.inlined(&node)?, axis)), node)
            {
                (Some(edge), _) => {
                    self.edges.push(edge);
                    ident("edge")
                }
                // The binder's column names depend on the rest of the query.
                (_, Expr::Column(column)) => ident(input.index_of(&column.name)?.to_string()),
                (_, Expr::InList(mut list))
                    if list.list.iter().all(|member| member.as_literal().is_some()) =>
                {
                    list.list.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
                    return Ok(Transformed::yes(Expr::InList(list)));
                }
                (_, other) => return Ok(Transformed::no(other)),
            };
            Ok(Transformed::new(replacement, true, TreeNodeRecursion::Jump))
        };
        let expr = expr.clone().unalias_nested().data.transform_down(by_position)?.data;
        self.has_moving_constant |= uses_time && has_timestamp(&expr);
        let is_computed = |node: &Expr| {
            let has_float = |call: &KernelFacts| {
                call.call.iter().any(|(_, value)| matches!(value, Some(Value::Float(_))))
            };
            Ok(matches!(node, Expr::InList(_))
                || kernel_facts(node)
                    .is_some_and(|call| matches!(call.function, "in" | "notIn") || has_float(&call)))
        };
        let is_computed = expr.exists(is_computed)?;
        self.note(is_computed);
        let hasher = if is_computed { &mut self.computed } else { &mut self.hasher };
        // A function's name covers its types, constants and time zone.
        writeln!(hasher.0, "{expr:?}")?;
        expr.hash(hasher);
        Ok(())
    }
}

/// Lets `Hash` feed a digest that resists collisions.
struct Hasher(blake3::Hasher);

impl std::hash::Hasher for Hasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        self.0.finalize().as_bytes().first_chunk().map_or(0, |&bytes| u64::from_le_bytes(bytes))
    }
}

/// The same on every server.
pub(super) fn id_of(value: impl Hash) -> u128 {
    let mut hasher = Hasher(blake3::Hasher::new());
    value.hash(&mut hasher);
    hasher.0.finalize().as_bytes().first_chunk().map_or(0, |&bytes| u128::from_le_bytes(bytes))
}
