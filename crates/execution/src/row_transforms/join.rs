//! A join with a small table that has been read already, as a step on each batch of the large one.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array, make_comparator};
use arrow::compute::take;
use arrow::datatypes::SchemaRef;
use datafusion::common::JoinType;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{Expr, Join};
use datafusion::physical_expr::PhysicalExpr;
use foldhash::HashMap;
use hothouse_context::BATCH_ROWS;
use hothouse_core::sharing::reserve_unshared;
use hothouse_core::{Result, memory};
use hothouse_functions::columns::RowKeys;
use itertools::Itertools;

use crate::expr::{compile_all, evaluate_all};
use crate::operators::batch;

const NO_ROW: u32 = u32::MAX;

/// As in DataFusion, the small side is the left one.
pub struct LookupJoin {
    pub kind: JoinType,
    pub probe_keys: Vec<Expr>,
    pub input: SchemaRef,
    /// Stands for the rows of the small side.
    pub fingerprint: u128,
    compiled: Vec<Arc<dyn PhysicalExpr>>,
    output: SchemaRef,
    rows: RecordBatch,
    keys: Vec<ArrayRef>,
    /// The first row with each hash, and for each row the next one.
    first: HashMap<u64, u32>,
    next: Vec<u32>,
}

impl LookupJoin {
    /// Whether each row of the right side gives its output rows without regard to the others.
    pub fn can_run(join: &Join) -> bool {
        use JoinType::{Inner, Right, RightAnti, RightSemi};
        let is_plain = |(build, probe): &(Expr, Expr)| {
            use datafusion::logical_expr::ExprSchemable;
            let types = build.get_type(join.left.schema()).ok().zip(probe.get_type(join.right.schema()).ok());
            types.is_some_and(|(build, probe)| {
                build == probe && !probe.is_nested() && !probe.is_floating() && !probe.is_null()
            })
        };
        matches!(join.join_type, Inner | Right | RightSemi | RightAnti)
            && join.null_equality == datafusion::common::NullEquality::NullEqualsNothing
            && join.filter.is_none()
            && !join.on.is_empty()
            && join.on.iter().all(is_plain)
    }

    /// `rows` are those of the left side.
    pub fn new(join: &Join, rows: RecordBatch) -> Result<Self> {
        let (build_keys, probe_keys): (Vec<_>, Vec<_>) = join.on.iter().cloned().unzip();
        let (probe_keys, input) = (unnormalize_cols(probe_keys), join.right.schema().inner().clone());
        let keys =
            evaluate_all(&compile_all(&unnormalize_cols(build_keys), join.left.schema().inner())?, &rows)?;
        let (mut first, mut next) = (HashMap::default(), vec![NO_ROW; rows.num_rows()]);
        for (row, hash) in hashes(&keys)?.into_iter().enumerate().rev() {
            if keys.iter().all(|key| key.is_valid(row)) {
                next[row] = first.insert(hash, row as u32).unwrap_or(NO_ROW);
            }
        }
        let columns = [&keys, rows.columns()].concat();
        reserve_unshared(&columns)?;
        let values = RowKeys::new(&columns)?;
        // The order matters only among the rows of one key.
        let factor = if next.iter().all(|next| *next == NO_ROW) { 1 } else { 0x9e37_79b9_7f4a_7c15 };
        let fingerprint = (0..rows.num_rows())
            .fold(0u128, |all, row| all.wrapping_mul(factor).wrapping_add(values.fingerprint(row)));
        let (compiled, output) = (compile_all(&probe_keys, &input)?, join.schema.inner().clone());
        Ok(Self {
            kind: join.join_type,
            probe_keys,
            input,
            fingerprint,
            compiled,
            output,
            rows,
            keys,
            first,
            next,
        })
    }

    pub(super) fn apply(
        &self,
        rows: &RecordBatch,
        emit: &mut dyn FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let keys = evaluate_all(&self.compiled, rows)?;
        let comparators: Vec<_> = self
            .keys
            .iter()
            .zip(&keys)
            .map(|(own, other)| make_comparator(own, other, Default::default()))
            .try_collect()?;
        let (mut left, mut right) = (Vec::new(), Vec::new());
        let copies_left = matches!(self.kind, JoinType::Inner | JoinType::Right);
        for (row, hash) in hashes(&keys)?.into_iter().enumerate() {
            let first = self.first.get(&hash).copied();
            let candidates = std::iter::successors(first, |own| {
                Some(self.next[*own as usize]).filter(|next| *next != NO_ROW)
            });
            let mut matches = candidates
                .filter(|own| comparators.iter().all(|compare| compare(*own as usize, row).is_eq()));
            let first = matches.next();
            let is_kept = match self.kind {
                JoinType::Right => true,
                kind => first.is_some() != (kind == JoinType::RightAnti),
            };
            for own in
                is_kept.then_some(first).into_iter().chain(matches.take_while(|_| copies_left).map(Some))
            {
                left.push(own);
                right.push(row as u32);
                if right.len() == BATCH_ROWS {
                    emit(self.gather(rows, std::mem::take(&mut left), std::mem::take(&mut right))?)?;
                }
            }
        }
        emit(self.gather(rows, left, right)?)
    }

    fn gather(&self, rows: &RecordBatch, left: Vec<Option<u32>>, right: Vec<u32>) -> Result<RecordBatch> {
        memory::check()?;
        let is_every_row = right.iter().copied().eq(0..rows.num_rows() as u32);
        let (left, right) = (UInt32Array::from(left), UInt32Array::from(right));
        let left_columns = &self.rows.columns()[..self.output.fields().len() - rows.num_columns()];
        let left_columns = left_columns.iter().map(|column| take(column, &left, None));
        let right_columns = rows
            .columns()
            .iter()
            .map(|column| if is_every_row { Ok(column.clone()) } else { take(column, &right, None) });
        batch(&self.output, left_columns.chain(right_columns).try_collect()?, right.len())
    }
}

fn hashes(keys: &[ArrayRef]) -> Result<Vec<u64>> {
    let mut hashes = vec![0; keys[0].len()];
    create_hashes(keys, &RandomState::default(), &mut hashes)?;
    Ok(hashes)
}

impl fmt::Debug for LookupJoin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} LookupJoin: rows={}", self.kind, self.rows.num_rows())
    }
}
