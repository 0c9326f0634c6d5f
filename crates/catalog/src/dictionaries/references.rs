//! The names of dictionaries in other definitions, and of tables in those of dictionaries.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use hothouse_core::{Result, TableName, bail};
use hothouse_planner::QueryContext;
use hothouse_sql::{Definition, Expr, ExprKind, Query, TablePath, TableSource, Visitor, VisitorMut};
use hothouse_storage::catalog::TableEntry;
use hothouse_storage::is_unreadable;
use hothouse_tables::spec::{TableEngine, TableSpec};

use super::definition::{DictionaryDefinition, is_dictionary};
use crate::databases::{DatabaseCatalog, max_age};

const OPENED_AT_ONCE: usize = 32;

/// Adds the database to the dictionaries that columns name, since others will use the columns from their own databases.
pub fn qualify_names(statement: &mut Definition, database: &str) {
    struct Qualifier<'a>(&'a str);

    impl VisitorMut for Qualifier<'_> {
        fn expr(&mut self, expr: &mut Expr) {
            expr.walk_mut(self);
            if let ExprKind::Function(function) = &mut expr.kind
                && function.is_lookup()
                && let Some(first) = function.arguments.first_mut()
                && let Some(path) = first.as_table_path()
            {
                let TableName { database, table } = path.resolve(self.0);
                first.kind = match database.contains('.') || table.contains('.') {
                    true => ExprKind::Identifier(vec![database, table]),
                    false => ExprKind::Literal(format!("{database}.{table}").into()),
                };
            }
        }

        // A view keeps its own database.
        fn query(&mut self, _: &mut Query) {}
    }

    statement.walk_mut(&mut Qualifier(database));
}

/// Fails if a name that is about to go is needed by something that stays.
pub async fn check_unreferenced(
    context: &QueryContext,
    goes: impl Fn(&TableName) -> bool + Sync,
) -> Result<()> {
    if !context.settings.check_table_dependencies {
        return Ok(());
    }
    let tables = DatabaseCatalog::of(context);
    let catalog = tables.catalog(max_age(&context.settings)).await?;
    // Opening every table is worth it only when a dictionary goes, which any column may name.
    let opens_all = catalog.state.tables().any(|(name, entry)| goes(&name) && is_dictionary(entry));
    let may_refer = |entry: &TableEntry| opens_all || is_dictionary(entry);
    let names: Vec<_> = catalog
        .state
        .tables()
        .filter(|(name, entry)| !goes(name) && may_refer(entry))
        .map(|(name, _)| name)
        .collect();
    let check = async |name: TableName| {
        let found = match tables.load(&catalog, &name, Duration::ZERO).await {
            Err(error) if is_unreadable(&error) => None,
            found => found?,
        };
        let needed = found.into_iter().flat_map(|found| references(&found.spec));
        let Some(needed) = needed
            .map(|path| path.resolve(&name.database))
            .find(|name| goes(name) && catalog.state.table(name).is_some())
        else {
            return Ok(());
        };
        let can_see = context.host.can_see(&name.database, Some(&name.table));
        let dependent = if can_see { name.to_string() } else { "another table".into() };
        bail!(HaveDependentObjects, "Cannot drop or rename {needed}, because {dependent} depends on it")
    };
    let checks: Vec<_> = names.into_iter().map(check).collect();
    stream::iter(checks).buffered(OPENED_AT_ONCE).try_collect().await
}

/// What a dictionary reads, or the dictionaries that a table's columns do.
fn references(spec: &TableSpec) -> Vec<TablePath> {
    struct Search(Vec<TablePath>);

    impl Visitor for Search {
        fn expr(&mut self, expr: &Expr) {
            let lookup = expr.as_function().filter(|function| function.is_lookup());
            self.0.extend(lookup.and_then(|function| function.arguments.first()?.as_table_path()));
            expr.walk(self);
        }

        fn table(&mut self, source: &TableSource) {
            match source {
                TableSource::Table(path) => self.0.push(path.clone()),
                _ => source.walk(self),
            }
        }
    }

    let mut search = Search(Vec::new());
    match &spec.engine {
        TableEngine::DictionaryTable(path) => search.0.push(path.clone()),
        TableEngine::Dictionary => {
            let query = DictionaryDefinition::new(&spec.create).and_then(|definition| definition.query());
            query.iter().flatten().for_each(|query| search.query(query));
        }
        _ => search.exprs(spec.columns.iter().filter_map(|column| Some(&column.default.as_ref()?.expr))),
    }
    search.0
}
