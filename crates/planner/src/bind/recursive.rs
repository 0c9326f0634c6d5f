//! WITH RECURSIVE, which runs step by step while it is bound.

use std::sync::Arc;

use arrow::array::RecordBatch;
use hothouse_core::{Error, Header, Result, bail};
use hothouse_sql::{Query, QueryBody, SetMode, SetOperator, Visitor};

use super::environment::{Definition, NameSearch};
use super::from::rename;
use super::set_operation::common_header;
use super::{Binder, Environment, Relation};
use crate::{RowsTable, TableColumn};

/// Enough for an integer to widen from 8 bits to 64, and to become nullable.
const MAX_WIDENINGS: usize = 10;

impl Binder {
    /// `None` if the query does not refer to itself after all.
    pub(super) fn recursive_query(
        &self,
        environment: &Environment,
        name: &str,
        column_aliases: &[String],
        query: &Query,
    ) -> Result<Option<Relation>> {
        let mut search = NameSearch { names: vec![name.into()], found: false };
        search.query(query);
        let QueryBody::SetOperation { operator: SetOperator::Union, mode, left, right } = &query.body else {
            return Ok(None);
        };
        if !search.found {
            return Ok(None);
        }
        if *mode != Some(SetMode::All) {
            return Err(Error::unsupported("A recursive WITH without UNION ALL"));
        }
        let environment = &environment.for_subquery()?;
        let step = |header: &Header, rows: Vec<RecordBatch>| {
            let mut environment = environment.clone();
            environment.define(
                name,
                Definition::Rows(Arc::new(RowsTable::new(TableColumn::from_header(header), rows))),
            );
            self.query(&environment, right)
        };
        let mut next = self.query(environment, left)?;
        rename(&mut next, column_aliases)?;
        for _ in 0..MAX_WIDENINGS {
            let header = common_header(
                &[next.clone(), step(&next.header(), Vec::new())?],
                &environment.context.settings,
            )?;
            self.convert(environment, &mut next, &header)?;
        }
        let (header, max_steps) =
            (next.header(), environment.context.settings.max_recursive_cte_evaluation_depth);
        let mut batches = Vec::new();
        loop {
            let rows = self.collect(&environment.context, &next)?;
            if rows.num_rows() == 0 {
                return self.scan_batches(environment, &header, batches).map(Some);
            }
            if batches.len() as u64 >= max_steps {
                bail!(
                    TooDeepRecursion,
                    "{name} takes more than max_recursive_cte_evaluation_depth = {max_steps} steps"
                );
            }
            batches.push(rows.clone());
            next = step(&header, vec![rows])?;
            self.convert(environment, &mut next, &header)?;
        }
    }
}
