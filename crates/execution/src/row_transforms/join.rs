//! A join with a small table that has been read already, as a step on each batch of the large one.

use std::fmt;
use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array, make_comparator};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp;
use arrow::compute::take;
use arrow::datatypes::SchemaRef;
use datafusion::common::JoinType;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{Expr, Join};
use datafusion::physical_expr::PhysicalExpr;
use foldhash::HashMap;
use hothouse_context::{BATCH_ROWS, batch};
use hothouse_core::sharing::reserve_unshared;
use hothouse_core::{Result, err, memory};
use hothouse_functions::columns::RowKeys;
use itertools::Itertools;

use crate::expr::{compile_all, evaluate_all};

const NO_ROW: u32 = u32::MAX;
const MAX_SEEDS: u64 = 16;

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
    /// Under it, no two keys of the small side have the same hash.
    seed: u64,
    /// The first row with each hash, and for each row the next one.
    first: HashMap<u64, u32>,
    next: Vec<u32>,
}

impl LookupJoin {
    /// Whether each row of the right side gives its output rows without regard to the others. The join's filter
    /// is left to the caller.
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
            && (join.filter.is_none() || join.join_type == Inner)
            && !join.on.is_empty()
            && join.on.iter().all(is_plain)
    }

    /// `rows` are those of the left side.
    pub fn new(join: &Join, rows: RecordBatch) -> Result<Self> {
        let (build_keys, probe_keys): (Vec<_>, Vec<_>) = join.on.iter().cloned().unzip();
        let (probe_keys, input) = (unnormalize_cols(probe_keys), join.right.schema().inner().clone());
        let keys =
            evaluate_all(&compile_all(&unnormalize_cols(build_keys), join.left.schema().inner())?, &rows)?;
        let found = (0..MAX_SEEDS)
            .find_map(|seed| chains(&keys, seed).map(|chains| Some((seed, chains?))).transpose());
        let (seed, (first, next)) =
            found.ok_or_else(|| err!(LogicalError, "A join's keys cannot be hashed apart"))??;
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
            seed,
            first,
            next,
        })
    }

    pub(super) fn apply(
        &self,
        rows: &RecordBatch,
        emit: &mut dyn FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let (firsts, mut left, mut right) = (self.first_matches(rows)?, Vec::new(), Vec::new());
        let copies_left = matches!(self.kind, JoinType::Inner | JoinType::Right);
        for (row, mut own) in (0..).zip(firsts) {
            let mut is_kept =
                self.kind == JoinType::Right || (own == NO_ROW) == (self.kind == JoinType::RightAnti);
            while is_kept {
                left.push(own);
                right.push(row);
                if right.len() == BATCH_ROWS {
                    emit(self.gather(rows, std::mem::take(&mut left), std::mem::take(&mut right))?)?;
                }
                own = self.next.get(own as usize).copied().unwrap_or(NO_ROW);
                is_kept = copies_left && own != NO_ROW;
            }
        }
        if right.is_empty() { Ok(()) } else { emit(self.gather(rows, left, right)?) }
    }

    fn first_matches(&self, rows: &RecordBatch) -> Result<Vec<u32>> {
        let (keys, mut last) = (evaluate_all(&self.compiled, rows)?, None);
        let look_up = |hash: u64| match last {
            Some((known, row)) if known == hash => row,
            _ => last.insert((hash, self.first.get(&hash).copied().unwrap_or(NO_ROW))).1,
        };
        let mut firsts = hashes(&keys, self.seed)?.into_iter().map(look_up).collect_vec();
        let candidates = indices(firsts.clone());
        for (own, other) in self.keys.iter().zip(&keys) {
            let (equal, nulls) = cmp::eq(&take(own, &candidates, None)?, other)?.into_parts();
            let equal = nulls.map_or_else(|| equal.clone(), |nulls| &equal & nulls.inner());
            (!&equal).set_indices().for_each(|row| firsts[row] = NO_ROW);
        }
        Ok(firsts)
    }

    fn gather(&self, rows: &RecordBatch, left: Vec<u32>, right: Vec<u32>) -> Result<RecordBatch> {
        memory::check()?;
        let is_every_row = right.iter().copied().eq(0..rows.num_rows() as u32);
        let (left, right) = (indices(left), UInt32Array::from(right));
        let left_columns = &self.rows.columns()[..self.output.fields().len() - rows.num_columns()];
        let left_columns = left_columns.iter().map(|column| take(column, &left, None));
        let right_columns = rows
            .columns()
            .iter()
            .map(|column| if is_every_row { Ok(column.clone()) } else { take(column, &right, None) });
        batch(&self.output, left_columns.chain(right_columns).try_collect()?, right.len())
    }
}

/// With NULL for [`NO_ROW`].
fn indices(mut rows: Vec<u32>) -> UInt32Array {
    let nulls = rows
        .contains(&NO_ROW)
        .then(|| BooleanBuffer::collect_bool(rows.len(), |row| rows[row] != NO_ROW).into());
    rows.iter_mut().for_each(|row| *row = if *row == NO_ROW { 0 } else { *row });
    UInt32Array::new(rows.into(), nulls)
}

type Chains = (HashMap<u64, u32>, Vec<u32>);

/// `None` if two keys have the same hash.
fn chains(keys: &[ArrayRef], seed: u64) -> Result<Option<Chains>> {
    let comparators: Vec<_> =
        keys.iter().map(|key| make_comparator(key, key, Default::default())).try_collect()?;
    let (mut first, mut next) = (HashMap::default(), vec![NO_ROW; keys[0].len()]);
    for (row, hash) in hashes(keys, seed)?.into_iter().enumerate().rev() {
        if keys.iter().all(|key| key.is_valid(row))
            && let Some(later) = first.insert(hash, row as u32)
        {
            if comparators.iter().any(|compare| compare(row, later as usize).is_ne()) {
                return Ok(None);
            }
            next[row] = later;
        }
    }
    Ok(Some((first, next)))
}

/// Each column is hashed alone and mixed in, so that a collision does not outlast a change of the seed.
fn hashes(keys: &[ArrayRef], seed: u64) -> Result<Vec<u64>> {
    let (state, mut all) = (RandomState::with_seed(seed), Vec::new());
    for key in keys {
        let mut own = vec![0; key.len()];
        create_hashes([key], &state, &mut own)?;
        own.iter_mut().zip(&all).for_each(|(own, before)| *own = state.hash_one((*own, before)));
        all = own;
    }
    Ok(all)
}

impl fmt::Debug for LookupJoin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} LookupJoin: rows={}", self.kind, self.rows.num_rows())
    }
}
