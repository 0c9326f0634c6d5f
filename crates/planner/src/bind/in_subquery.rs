//! IN with a subquery or a table, which runs during binding and becomes a set.

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::concat_batches;
use futures::TryStreamExt;
use hothouse_context::memory::spill_file;
use hothouse_context::{BATCH_ROWS, batch_bytes};
use hothouse_core::memory::readable_size;
use hothouse_core::{DataType, Error, Result, bail, column};
use hothouse_execution::operators::SizeLimit;
use hothouse_functions::{LargeSetBuilder, TypedExpr, in_set};
use hothouse_sql::{Expr, ExprKind, Query, Select, TablePath, TableSource};

use super::Relation;
use super::rows::names_of;
use super::scope::Scope;

/// A set is kept as values up to this share of the query's memory, and beyond that as hashes.
const VALUES_DIVISOR: u64 = 8;
const HASHES_DIVISOR: u64 = 3;
/// What a member takes in a set of values, beside two copies of itself.
const BYTES_PER_MEMBER: usize = 32;
/// A set whose hashes take more times the memory is refused, since it may be endless.
const MAX_TIMES_MEMORY: u64 = 16;

impl Scope<'_> {
    /// `None` if the right side is neither a subquery nor the name of a table.
    pub(super) fn in_subquery(
        &mut self,
        operator: &str,
        left: &Expr,
        right: &Expr,
    ) -> Result<Option<TypedExpr>> {
        let Some(query) = self.set_query(right)? else { return Ok(None) };
        let left = self.bind(left)?;
        if let Some((set, set_type, width)) =
            self.subqueries.sets.get(&query).filter(|_| self.lambdas.is_empty())
        {
            check_width(&left, set_type, *width)?;
            return in_set(operator, left, set, set_type, &self.functions).map(Some);
        }
        let relation = self.distinct_rows(&query)?;
        let mut types: Vec<_> = relation.values().into_iter().map(|value| value.data_type).collect();
        let (width, context) = (types.len(), &self.environment.context);
        let set_type = if width == 1 { types.remove(0) } else { DataType::tuple(types) };
        check_width(&left, &set_type, width)?;
        let (mut rows, allowance) = (self.binder.stream(context, &relation)?, context.memory.allowance());
        let (mut held, mut bytes) = (Vec::new(), 0);
        while bytes <= allowance / VALUES_DIVISOR {
            let Some(batch) = self.binder.wait(rows.try_next())? else {
                let set = as_one_column(&concat_batches(
                    &relation.header().arrow_schema(),
                    &std::mem::take(&mut held),
                )?)?;
                let bound = in_set(operator, left, &set, &set_type, &self.functions)?;
                self.subqueries.sets.insert(query, (set, set_type, width));
                return Ok(Some(bound));
            };
            bytes += (2 * batch_bytes(&batch) + BYTES_PER_MEMBER * batch.num_rows()) as u64;
            held.push(batch);
        }
        let mut set = LargeSetBuilder::new(operator, left, set_type, spill_file(context)?, &self.functions);
        let (most, mut hashed) = (allowance.saturating_mul(MAX_TIMES_MEMORY), 0);
        while let Some(batch) =
            held.pop().map_or_else(|| self.binder.wait(rows.try_next()), |batch| Ok(Some(batch)))?
        {
            hashed += (batch.num_rows() * size_of::<u128>()) as u64;
            if hashed > most {
                bail!(
                    MemoryLimitExceeded,
                    "Memory limit exceeded: the set of an IN would take over {}",
                    readable_size(most)
                );
            }
            for start in (0..batch.num_rows()).step_by(BATCH_ROWS) {
                context.check_cancelled()?;
                set.add(&as_one_column(&batch.slice(start, BATCH_ROWS.min(batch.num_rows() - start)))?)?;
            }
        }
        drop(rows);
        set.finish(allowance.saturating_sub(context.memory.used()) / HASHES_DIVISOR).map(Some)
    }

    fn set_query(&mut self, right: &Expr) -> Result<Option<Query>> {
        let parts = match &right.kind {
            ExprKind::Subquery(query) => return Ok(Some((**query).clone())),
            ExprKind::Identifier(parts) => parts,
            _ => return Ok(None),
        };
        let path = match &parts[..] {
            _ if self.resolve(parts)?.is_some() => return Ok(None),
            [table] => TablePath { database: None, table: table.clone() },
            [database, table] => TablePath { database: Some(database.clone()), table: table.clone() },
            _ => return Ok(None),
        };
        let from = Some(TableSource::Table(path).into());
        Ok(Some(Select { columns: vec![Expr::asterisk()], from, ..Select::default() }.into()))
    }

    fn distinct_rows(&mut self, query: &Query) -> Result<Relation> {
        let mut relation = self.bind_subquery(query)?;
        if !relation.correlation.is_empty() {
            return Err(Error::unsupported("A correlated subquery after IN"));
        }
        relation.rows.totals = None;
        if relation.constant_row()?.is_none() {
            relation
                .rows
                .compute(self.binder, relation.columns.iter_mut().map(|column| &mut column.value))?;
            relation.rows.group(&names_of(&relation.values()), Vec::new())?;
            relation.rows.limit_size(SizeLimit::of_set(self.settings()))?;
        }
        Ok(relation)
    }
}

fn as_one_column(rows: &RecordBatch) -> Result<ArrayRef> {
    match rows.columns() {
        [only] => Ok(only.clone()),
        columns => column::tuple(columns.to_vec(), None, rows.num_rows()),
    }
}

fn check_width(left: &TypedExpr, set_type: &DataType, width: usize) -> Result<()> {
    let left_width = match left.data_type.base() {
        DataType::Tuple(tuple) if width > 1 || !matches!(set_type.base(), DataType::Tuple(_)) => {
            tuple.elements.len()
        }
        _ => 1,
    };
    if left_width != width {
        bail!(NumberOfColumnsDoesntMatch, "IN has {left_width} columns on its left and {width} on its right");
    }
    Ok(())
}
