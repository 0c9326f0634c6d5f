//! Finds the tables that a system table such as `system.parts` has to describe.

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryViewArray};
use arrow::buffer::BooleanBuffer;
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_core::{DataType, Error, NamedType, Result, TableName};
use hothouse_planner::QueryContext;
use hothouse_scan::{Bounds, Pruner};
use hothouse_sql::{CreateTable, Expr, IfExists, TableKind, TablePath};
use hothouse_storage::catalog::TableEntry;
use hothouse_storage::is_unreadable;
use hothouse_storage::table::Part;
use hothouse_tables::memory::MemoryRows;
use hothouse_tables::merge_tree::Snapshot;
use hothouse_tables::spec::TableSpec;
use itertools::Itertools;

use super::{BUILT_IN_DATABASES, Request, built_in_names, declaration};
use crate::databases::{DatabaseCatalog, ResolvedTable, TableData, max_age};
use crate::lakes;

const OPENED_AT_ONCE: usize = 32;

pub struct Listed {
    /// A temporary table's name has an empty database.
    pub name: TableName,
    pub entry: Option<Arc<TableEntry>>,
    /// With its secrets hidden.
    pub create: CreateTable,
    pub spec: Option<Arc<TableSpec>>,
    pub parts: Option<Snapshot>,
    pub memory: Option<MemoryRows>,
    /// The materialized views that it feeds.
    pub views: Vec<TableName>,
    /// Why its log cannot be read. It then has no definition and no parts.
    pub damage: Option<Error>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Detail {
    Names,
    /// Only the tables in the catalog.
    Stored,
    All,
}

/// `name_column` is the system table's column for table names.
pub async fn list(
    context: &QueryContext,
    wanted: &Request,
    name_column: &str,
    detail: Detail,
) -> Result<Vec<Arc<Listed>>> {
    let catalog = DatabaseCatalog::of(context).catalog(max_age(&context.settings)).await?;
    let mut names: Vec<_> = catalog.state.tables().map(|(name, _)| name).collect();
    if detail != Detail::Stored {
        names.extend(built_in_names(context));
        for database in catalog.state.databases.keys().filter(|database| catalog.state.is_lake(database)) {
            // A lake's catalog is slow to list, so only a query that picks its database waits for it.
            let verdicts =
                may_match(&[database, "\0"].map(|database| TableName::new(database, "")), wanted, "");
            let is_asked_for =
                !verdicts.value(1) || context.settings.show_data_lake_catalogs_in_system_tables;
            if verdicts.value(0) && is_asked_for && context.host.can_see(database, None) {
                names.extend(lakes::table_names(context, database).await?);
            }
        }
    }
    names.retain(|name| context.host.can_see(&name.database, Some(&name.table)));
    names.sort();
    if detail != Detail::Stored {
        names.extend(context.temporary_tables.lock().keys().map(|name| TableName::new("", name)));
    }
    let keep = may_match(&names, wanted, name_column);
    let mut opening = Vec::new();
    for (name, _) in names.into_iter().zip(&keep).filter(|(_, keep)| *keep) {
        let catalog = &catalog;
        opening.push(async move {
            let create = CreateTable::new(name.clone().into(), TableKind::Table, IfExists::Fail);
            let entry = catalog.state.table(&name).cloned();
            let views = DatabaseCatalog::of(context)
                .graph(catalog)
                .views_of(&name)
                .iter()
                .map(|(view, _)| view.clone())
                .sorted()
                .collect();
            let mut listed =
                Listed { name, entry, create, spec: None, parts: None, memory: None, views, damage: None };
            if detail != Detail::Names {
                match listed.open(context, catalog).await {
                    Err(error) if is_unreadable(&error) => listed.damage = Some(error),
                    outcome => outcome?,
                }
            }
            Ok(Arc::new(listed))
        });
    }
    stream::iter(opening).buffered(OPENED_AT_ONCE).try_collect().await
}

fn may_match(names: &[TableName], wanted: &Request, name_column: &str) -> BooleanBuffer {
    let columns = ["database", name_column].map(|column| NamedType::new(column, DataType::String));
    let bounds = |position: usize| {
        let texts = names.iter().map(|name| if position == 0 { &name.database } else { &name.table });
        let values: ArrayRef = Arc::new(BinaryViewArray::from_iter_values(texts));
        let (may_have_nulls, may_have_values) =
            (BooleanBuffer::new_unset(names.len()), BooleanBuffer::new_set(names.len()));
        Some(Bounds { min: values.clone(), max: values, may_have_nulls, may_have_values })
    };
    Pruner::new(&columns, &wanted.filters).keep(names.len(), &bounds)
}

impl Listed {
    async fn open(
        &mut self,
        context: &QueryContext,
        catalog: &hothouse_storage::log::Snapshot<hothouse_storage::catalog::Catalog>,
    ) -> Result<()> {
        if self.name.database.is_empty() {
            self.memory = MemoryRows::temporary(context, &self.name.table);
            self.spec = self.memory.as_ref().map(|rows| rows.spec.clone());
            if let Some(found) = ResolvedTable::temporary(
                context,
                &TablePath { database: None, table: self.name.table.clone() },
            ) {
                (self.parts, self.spec) = (found.snapshot().cloned(), Some(found.spec));
            }
        } else if BUILT_IN_DATABASES.contains(&self.name.database.as_str())
            || catalog.state.is_lake(&self.name.database)
        {
            // A table that the user may see but not read is listed without its columns.
            self.create = declaration(context, &self.name).await.unwrap_or_else(|_| self.create.clone());
        } else if let Some(mut found) =
            DatabaseCatalog::of(context).load(catalog, &self.name, max_age(&context.settings)).await?
        {
            ResolvedTable::align(std::slice::from_mut(&mut found), max_age(&context.settings)).await?;
            self.spec = Some(found.spec);
            match found.rows {
                TableData::MergeTree(snapshot) => self.parts = Some(snapshot),
                TableData::Inline(table) => self.memory = table.current(),
            }
        }
        if let Some(spec) = &self.spec {
            self.create = spec.shown(&self.name);
        }
        Ok(())
    }

    pub fn engine(&self) -> &str {
        match (&self.create.storage.engine, self.create.kind) {
            (_, TableKind::MaterializedView) => "MaterializedView",
            (Some(engine), _) => &engine.name,
            (None, TableKind::View) => "View",
            (None, _) => self.spec.as_ref().map_or("", |spec| spec.engine_name()),
        }
    }

    /// Of a materialized view.
    pub fn target(&self) -> Option<TableName> {
        self.entry.as_ref()?.target(&self.name)
    }

    pub fn key(&self, items: fn(&TableSpec) -> &[Expr]) -> &[Expr] {
        self.spec.as_deref().map_or(&[], items)
    }

    pub fn part_path(&self, part: &Part) -> String {
        format!("{}parts/{}", self.path().unwrap_or_default(), part.file)
    }

    /// The folder of a table that has parts.
    pub fn path(&self) -> Option<String> {
        let table = &self.parts.as_ref()?.table;
        Some(format!(
            "{}/{}/",
            table.disk.location().trim_end_matches('/'),
            hothouse_storage::table::table_prefix(table.id)
        ))
    }
}
