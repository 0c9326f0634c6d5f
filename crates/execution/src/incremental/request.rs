//! What a query asks of the cache.

use std::sync::Arc;

use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;
use hothouse_context::ExecutionContext;
use hothouse_core::{NamedType, Result, Settings};
use hothouse_scan::{Scan, ScanOrigin};
use hothouse_storage::TimeSpan;
use hothouse_storage::table::Ancestor;

use super::reduction::Reduction;
use crate::row_transforms::RowTransform;

#[derive(Clone)]
pub struct Request {
    pub context: ExecutionContext,
    pub feed: Feed,
    /// How many of the feed's columns are left after its filters.
    pub width: usize,
    pub steps: Vec<RowTransform>,
    pub reduction: Reduction,
}

#[derive(Clone)]
pub enum Feed {
    /// With `has_spare_column`, the last column is there only to divide the rows by time.
    Files {
        scan: Scan,
        has_spare_column: bool,
    },
    Final {
        parts: Arc<FinalParts>,
        filters: Vec<Expr>,
        read: ReadFinal,
    },
}

/// Plans a scan with FINAL, with one more filter.
pub type ReadFinal = Arc<dyn Fn(Expr) -> BoxFuture<'static, Result<Arc<dyn ExecutionPlan>>> + Send + Sync>;

/// The parts that a scan with FINAL merges.
pub struct FinalParts {
    pub origin: Arc<ScanOrigin>,
    pub columns: Vec<NamedType>,
    /// Each with a name that stands for its rows, and their number.
    pub parts: Vec<(String, u64)>,
    /// Their files, in the same order.
    pub scan: Scan,
    /// For each column. `None` if a part can reach any of its values.
    pub reach: Vec<Option<Reach>>,
    /// For a position in `parts`, those that it was merged from, if they give the same under FINAL.
    pub sources: Box<dyn Fn(usize) -> BoxFuture<'static, Result<Vec<Ancestor>>> + Send + Sync>,
}

pub struct Reach {
    /// For each part, the values of the rows that it can add or change.
    pub spans: Vec<TimeSpan>,
    /// Whether those are the part's own bounds, and not its partition's.
    pub is_own: bool,
}

impl Feed {
    pub(super) fn columns(&self) -> &[NamedType] {
        match self {
            Self::Files { scan, .. } => &scan.columns,
            Self::Final { parts, .. } => &parts.columns,
        }
    }

    /// Row policies are among them.
    pub(super) fn filters(&self) -> &[Expr] {
        match self {
            Self::Files { scan, .. } => &scan.filters,
            Self::Final { filters, .. } => filters,
        }
    }

    pub(super) fn origin(&self) -> &Arc<ScanOrigin> {
        match self {
            Self::Files { scan, .. } => &scan.origin,
            Self::Final { parts, .. } => &parts.origin,
        }
    }

    pub(super) fn drop_spare_column(&mut self) {
        if let Self::Files { scan, has_spare_column: has_one @ true } = self {
            *scan = scan.clone().projected(&Vec::from_iter(0..scan.columns.len() - 1));
            *has_one = false;
        }
    }
}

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
