//! The part of a partial aggregate cache key that identifies the aggregation, as opposed to its input rows.

use std::io::Write;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, ident};
use hothouse_context::ExecutionContext;
use hothouse_core::{Result, Settings};

pub type Digest = [u8; 32];

/// Prefixes of the settings that cannot change an aggregate's state. Every other changed setting is in the key.
const NEUTRAL_SETTINGS: &[&str] = &[
    "default_format",
    "distributed_plan_",
    "enable_http_",
    "enable_page_cache_",
    "http_",
    "log_",
    "make_distributed_plan",
    "max_execution_time",
    "max_memory_usage",
    "max_result_",
    "max_threads",
    "network_",
    "page_cache_",
    "query_cache_",
    "query_results_cache_",
    "read_through_distributed_cache",
    "readonly",
    "select_sequential_consistency",
    "send_",
    "use_columns_cache",
    "use_page_cache_",
    "use_query_cache",
    "write_through_distributed_cache",
];

/// Why a query with these settings cannot use the cache, if it cannot.
pub fn refusal(settings: &Settings) -> Option<&'static str> {
    if !settings.use_partial_aggregate_cache {
        Some("use_partial_aggregate_cache is off")
    } else if settings.max_rows_to_read > 0 || settings.max_bytes_to_read > 0 {
        Some("a read limit is set, which a hit would evade")
    } else {
        None
    }
}

/// Covers the aggregation, the steps `between` it and its scan, and the settings, but not the scan's
/// filters. Row policies are among those filters.
pub fn plan_digest(
    context: &ExecutionContext,
    aggregate: &Aggregate,
    between: &[&LogicalPlan],
) -> Result<Digest> {
    let mut hasher = blake3::Hasher::new();
    writeln!(hasher, "{}", context.time_zone())?;
    for setting in context.settings.changed() {
        if !NEUTRAL_SETTINGS.iter().any(|prefix| setting.name.starts_with(prefix)) {
            writeln!(hasher, "{} = {}", setting.name, setting.value(&context.settings))?;
        }
    }
    let top = LogicalPlan::Aggregate(aggregate.clone());
    for node in between.iter().copied().chain([&top]) {
        let input = node.inputs()[0].schema();
        writeln!(hasher, "{:?}", std::mem::discriminant(node))?;
        for expr in node.expressions() {
            // The binder's column names depend on the rest of the query, so hash positions instead.
            let by_position = |node| match node {
                Expr::Column(column) => {
                    Ok(Transformed::yes(ident(input.index_of_column(&column)?.to_string())))
                }
                Expr::Alias(alias) => Ok(Transformed::yes(*alias.expr)),
                other => Ok(Transformed::no(other)),
            };
            hasher.update(&expr_digest(&expr.transform_up(by_position)?.data)?);
        }
    }
    Ok(hasher.finalize().into())
}

/// A function's name covers its types, constants and time zone.
pub fn expr_digest(expr: &Expr) -> Result<Digest> {
    let mut hasher = Feed(blake3::Hasher::new());
    write!(hasher.0, "{expr:?}")?;
    std::hash::Hash::hash(expr, &mut hasher);
    Ok(hasher.0.finalize().into())
}

pub fn digest_of(value: impl std::hash::Hash) -> Digest {
    let mut hasher = Feed(blake3::Hasher::new());
    value.hash(&mut hasher);
    hasher.0.finalize().into()
}

/// Lets `Hash` feed a digest that resists collisions.
struct Feed(blake3::Hasher);

impl std::hash::Hasher for Feed {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        self.0.finalize().as_bytes().first_chunk().map_or(0, |&bytes| u64::from_le_bytes(bytes))
    }
}
