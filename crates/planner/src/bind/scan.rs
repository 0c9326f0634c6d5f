//! Puts a [`Table`] at the leaf of a plan.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{LogicalPlanBuilder, ident};
use hothouse_core::{Dependencies, Header, Result, TableName};
use hothouse_functions::TypedExpr;
use hothouse_sql::Expr as SqlExpr;

use super::rows::{Rows, name_of, project};
use super::{Binder, Environment, Named, Relation, Scope};
use crate::provider::Provider;
use crate::{DefaultKind, RowsTable, Table, TableColumn};

/// An ALIAS column is bound with its table. What it reads, and its error, count only once the query uses it.
pub(super) struct BoundAlias {
    /// `None` where uses of the column are not recorded, so that it counts as used.
    table: Option<TableName>,
    column: String,
    outcome: Result<Dependencies>,
}

impl Binder {
    /// Says that the ALIAS columns which were bound last are those of a table whose columns' uses are recorded.
    pub(super) fn assign_aliases(&self, table: &TableName) {
        for alias in self.unused_aliases.borrow_mut().iter_mut() {
            alias.table.get_or_insert_with(|| table.clone());
        }
    }

    pub(super) fn record_used_aliases(&self) -> Result<()> {
        let (mut read, mut aliases) = (self.context.dependencies.lock(), self.unused_aliases.borrow_mut());
        let is_used = |alias: &mut BoundAlias| {
            let table = alias.table.as_ref().and_then(|table| read.tables.get(table));
            table.is_none_or(|table| table.columns.contains(&alias.column))
        };
        let used: Vec<_> = aliases.extract_if(.., is_used).collect();
        used.into_iter().try_for_each(|alias| alias.outcome.map(|dependencies| read.add(dependencies)))
    }

    /// A relation with a column for each of the table's, in order.
    pub(super) fn scan(
        &self,
        environment: &Environment,
        name: &str,
        table: Arc<dyn Table>,
        is_final: bool,
    ) -> Result<Relation> {
        let named = |column: &TableColumn| Named {
            name: column.name.clone(),
            value: self.new_column(&column.name, column.data_type.clone()),
        };
        let mut columns: Vec<_> = table.columns().iter().map(named).collect();
        let (aliases, stored): (Vec<_>, Vec<_>) = (0..columns.len()).partition(|&index| {
            matches!(table.columns()[index].default_kind(), Some(DefaultKind::Alias | DefaultKind::Ephemeral))
        });
        let renamed = stored
            .iter()
            .map(|&index| ident(&columns[index].name).alias(name_of(&columns[index].value)))
            .collect();
        let mut context = environment.context.clone();
        if let Some(analysis) = &context.analysis {
            context.execution.events = analysis.add_read(name, &context.events);
        }
        let provider = Provider::new(&context, table.clone(), stored, is_final);
        let name = datafusion::common::TableReference::bare(name);
        let scan = LogicalPlanBuilder::scan(name, provider_as_source(Arc::new(provider)), None);
        let rows = Rows::from(project(scan.and_then(|scan| scan.build())?, renamed)?);
        if !aliases.is_empty() {
            self.bind_alias_columns(environment, table.columns(), &aliases, &mut columns)?;
        }
        self.note_text_indexes(environment, table.indexes(), &columns);
        Ok(Relation::new(rows, columns))
    }

    fn bind_alias_columns(
        &self,
        environment: &Environment,
        declared: &[TableColumn],
        aliases: &[usize],
        columns: &mut [Named],
    ) -> Result<()> {
        let stored =
            (0..columns.len()).filter(|index| !aliases.contains(index)).map(|index| columns[index].clone());
        let mut scope = Scope::over(self, environment.isolated(&environment.context.database), stored);
        for column in aliases.iter().map(|&index| &declared[index]) {
            let definition = column.default.iter().map(|default| default.expr.clone());
            let cast = SqlExpr::call(
                "CAST",
                definition.chain([SqlExpr::literal(column.data_type.to_string())]).collect(),
            );
            scope.aliases.0.insert(column.name.clone(), cast.aliased(&column.name));
        }
        let mut bound = Vec::new();
        for &index in aliases {
            let TableColumn { name, data_type, .. } = &declared[index];
            scope.environment.context.dependencies = Arc::default();
            scope.subqueries = Default::default();
            let value = scope.bind_alone(&SqlExpr::identifier(name), Some(data_type));
            columns[index].value = value.clone().or_else(|_| TypedExpr::default_of(data_type.clone()))?;
            // Privileges come first, since another error could quote what was read.
            let read = scope.environment.context.dependencies.lock().clone();
            let outcome = environment.context.host.check_read(&read).and(value).map(|_| read);
            bound.push(BoundAlias { table: None, column: name.clone(), outcome });
        }
        self.unused_aliases.borrow_mut().extend(bound);
        Ok(())
    }

    /// A relation over rows that the binder has computed. Their names may repeat.
    pub(super) fn scan_batches(
        &self,
        environment: &Environment,
        header: &Header,
        batches: Vec<RecordBatch>,
    ) -> Result<Relation> {
        let table = RowsTable::new(numbered_columns(header), batches);
        Ok(with_names(self.scan(environment, "values", Arc::new(table), false)?, header))
    }
}

/// Table columns with the types of `header`, and names that cannot repeat.
pub(super) fn numbered_columns(header: &Header) -> Vec<TableColumn> {
    header
        .iter()
        .enumerate()
        .map(|(index, column)| TableColumn::new(format!("c{index}"), column.data_type.clone()))
        .collect()
}

pub(super) fn with_names(mut relation: Relation, header: &Header) -> Relation {
    relation
        .columns
        .iter_mut()
        .zip(header.iter())
        .for_each(|(column, named)| column.name.clone_from(&named.name));
    relation
}
