//! What CREATE and ALTER make of a view's clauses, and POPULATE.

use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{ErrorCode, Header, Result, TableName, bail};
use hothouse_planner::{QueryContext, Source, select_header};
use hothouse_sql::{
    AlterAction, CreateSource, CreateTable, Query, SqlSecurity, TableKind, TablePath, TableSource, WithItem,
};
use hothouse_storage::catalog::{TableEntry, ViewLinks};
use hothouse_storage::table::PopulatedView;
use hothouse_tables::definition::declarations;
use hothouse_tables::spec::TableSpec;

use crate::databases::{DatabaseCatalog, ResolvedTable};
use crate::edits::Edits;
use crate::routes::Routes;
use crate::schedule;

/// Names the definer, and the database of each table in the clauses.
pub fn complete(context: &QueryContext, create: &mut CreateTable) -> Result<()> {
    let (is_materialized, view) = (create.kind == TableKind::MaterializedView, &mut create.view);
    match &view.security {
        Some(SqlSecurity::Invoker) if is_materialized => {
            bail!(
                QueryIsNotSupportedInMaterializedView,
                "A materialized view cannot have SQL SECURITY INVOKER"
            )
        }
        None if !is_materialized => {}
        None | Some(SqlSecurity::Definer(None)) => {
            view.security = Some(SqlSecurity::Definer(Some(context.user.clone())))
        }
        Some(_) => {}
    }
    let dependencies = view.refresh.iter_mut().flat_map(|refresh| &mut refresh.depends_on);
    for path in view.to.iter_mut().chain(dependencies) {
        *path = path.resolve(&context.database).into();
    }
    if view.to.is_some() && create.storage != Default::default() {
        bail!(SyntaxError, "A materialized view has either TO or an ENGINE");
    } else if view.populate && view.refresh.is_some() {
        bail!(SyntaxError, "A refreshable view is filled at once, and takes no POPULATE");
    }
    view.refresh.iter().try_for_each(schedule::check_settings)
}

/// The columns of a view's query, bound with its definer's rights.
pub async fn header(context: &QueryContext, create: &CreateTable, query: &Query) -> Result<Header> {
    let mut context = context.catalog.with_security(context, create.view.security.as_ref()).await?;
    if create.kind == TableKind::MaterializedView {
        // It is a stored definition, which no session's tables are part of.
        context.temporary_tables = Arc::default();
    }
    let mut settings = hothouse_core::Settings::clone(&context.settings);
    context.host.change_settings(&mut settings, &query.last_select().settings)?;
    select_header(&context.with_settings(settings), query).await
}

/// Refuses a materialized view whose rows `target` could not take.
pub async fn check_target(
    context: &QueryContext,
    name: &TableName,
    target: &TableName,
    header: &Header,
) -> Result<()> {
    if target == name {
        bail!(BadArguments, "A materialized view cannot write to itself");
    }
    let found = match DatabaseCatalog::of(context).find(context, target, Duration::ZERO).await {
        Err(error)
            if error.code() == ErrorCode::UnknownTable
                && context.settings.allow_materialized_view_with_bad_select =>
        {
            return Ok(());
        }
        found => found?,
    };
    check_columns(context, &found.spec, header)
}

pub fn check_columns(context: &QueryContext, target: &TableSpec, header: &Header) -> Result<()> {
    match header.iter().find(|column| target.column(&column.name).is_none()) {
        Some(column) if !context.settings.allow_materialized_view_with_bad_select => bail!(
            ThereIsNoColumn,
            "The view's query has the column {}, which its target lacks (allow_materialized_view_with_bad_select ignores that)",
            column.name
        ),
        _ => Ok(()),
    }
}

/// Refuses to drop a column of `source` that one of its materialized views reads.
pub async fn check_dropped_columns(
    context: &QueryContext,
    source: &TableName,
    actions: &[AlterAction],
) -> Result<()> {
    let tables = DatabaseCatalog::of(context);
    for action in actions {
        let AlterAction::DropColumn { name: dropped, .. } = action else { continue };
        let catalog = tables.catalog.current();
        let graph = tables.graph(&catalog);
        for (name, _) in graph.views_of(source) {
            let Some(view) = tables.load(&catalog, name, Duration::ZERO).await? else { continue };
            let Some(query) = view.spec.query() else { continue };
            let mut own = tables.unrestricted(&context.with_own_dependencies());
            (own.database, own.temporary_tables) = (view.spec.schema.database.clone(), Arc::default());
            own.snapshots = Arc::default();
            // A view that is broken already must not stand in the way.
            if select_header(&own, query).await.is_err() {
                continue;
            }
            let goes = |column: &String| {
                column
                    .strip_prefix(dropped.as_str())
                    .is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
            };
            if own.dependencies.lock().tables.get(source).is_some_and(|read| read.columns.iter().any(goes)) {
                bail!(
                    AlterOfColumnIsForbidden,
                    "Cannot drop column {dropped}, which the materialized view {name} reads"
                );
            }
        }
    }
    Ok(())
}

/// Gives a materialized view another query.
pub async fn modify_query(
    context: &QueryContext,
    found: &ResolvedTable,
    create: &mut CreateTable,
    query: &Query,
) -> Result<()> {
    // Its author must be able to read it too, or could read anything through the definer.
    select_header(context, query).await?;
    let header = header(context, create, query).await?;
    match found.entry.inner_table(&found.name) {
        // As in ClickHouse, a TO table may get its new columns afterwards.
        None => create.columns = declarations(&header),
        Some(inner) => {
            let inner = DatabaseCatalog::of(context).find(context, &inner, Duration::ZERO).await?.spec;
            if let Some(column) = header.iter().find(|column| inner.column(&column.name).is_none()) {
                bail!(NoSuchColumnInTable, "The view's own table has no column {}", column.name);
            }
            create.columns.clone_from(&inner.create.columns);
        }
    }
    create.source = Some(CreateSource::Select { query: query.clone(), empty: false });
    Ok(())
}

/// `None` unless it is a materialized view.
pub fn links(spec: &TableSpec, is_populating: bool) -> Option<ViewLinks> {
    let (view, database) = (&spec.create.view, &spec.schema.database);
    let query = spec.query().filter(|_| spec.create.kind == TableKind::MaterializedView)?;
    let resolve = |path: &TablePath| {
        let TableName { database, table } = path.resolve(database);
        (database, table)
    };
    Some(ViewLinks {
        source: leftmost_table(query, &[]).filter(|_| view.refresh.is_none()).map(resolve),
        target: view.to.as_ref().map(resolve),
        is_refreshable: view.refresh.is_some(),
        is_populating,
    })
}

/// `outer` are the CTEs of the enclosing queries.
fn leftmost_table<'a>(query: &'a Query, outer: &[(&'a String, &'a Query)]) -> Option<&'a TablePath> {
    let select = query.first_select();
    let own = select.with.iter().filter_map(|item| {
        if let WithItem::Table { name, query, .. } = item { Some((name, query)) } else { None }
    });
    let mut definitions: Vec<_> = outer.iter().copied().chain(own).collect();
    match &select.from.as_ref()?.table.source {
        TableSource::Subquery(inner) => leftmost_table(inner, &definitions),
        TableSource::Table(path) => {
            match definitions.iter().rposition(|(name, _)| path.database.is_none() && **name == path.table) {
                Some(position) => leftmost_table(definitions.remove(position).1, &definitions),
                None => Some(path),
            }
        }
        TableSource::Function(_) => None,
    }
}

/// Gives a new view the rows that were inserted without feeding it. If that fails, the view is dropped.
pub async fn populate(context: &QueryContext, name: &TableName, id: uuid::Uuid) -> Result<()> {
    let (outcome, name) = (fill(context, name, id).await, name.clone());
    let is_filled = outcome.is_ok();
    let conclude = Edits::commit(context, move |edits| {
        let own = edits
            .catalog()
            .entries()
            .find(|(_, entry)| entry.id == id)
            .map(|(name, entry)| (name, entry.clone()));
        match own {
            Some((name, entry)) if is_filled => {
                let view = entry.view.clone().map(|view| ViewLinks { is_populating: false, ..view });
                edits.set(&name, Some(Arc::new(TableEntry { view, ..TableEntry::clone(&entry) })));
            }
            Some((name, _)) => edits.drop_table(&name),
            None => bail!(TableIsDropped, "View {name} was dropped while it was being populated"),
        }
        Ok(())
    });
    outcome.and(conclude.await)
}

async fn fill(context: &QueryContext, name: &TableName, id: uuid::Uuid) -> Result<()> {
    let tables = DatabaseCatalog::of(context);
    let catalog = tables.catalog.current();
    let Some(view) = tables.load(&catalog, name, Duration::ZERO).await?.filter(|view| view.entry.id == id)
    else {
        bail!(TableIsDropped, "View {name} was dropped or renamed while it was being populated");
    };
    let mut source = None;
    if let Some(name) = view.entry.source().filter(|name| !name.is_system()) {
        let behind = tables.graph(&catalog).reached_from(&name, false)?.pop().unwrap_or(name);
        if let Some(snapshot) = tables.find(context, &behind, Duration::ZERO).await?.snapshot() {
            let mark = PopulatedView { view: id, catalog_version: catalog.version };
            source = Some(Source::Table(Arc::new(snapshot.table.begin_population(mark).await?)));
        }
    }
    let context = QueryContext { snapshots: Arc::default(), ..context.clone() };
    let mut routes = Routes::open(&context, view, true).await?;
    let mut insert = routes.begin().await?;
    routes.feed(&mut insert, name, source).await?;
    insert.commit(false, async { Ok(()) }).await?;
    routes.write_unlogged(false).await
}
