//! The last step of RESTORE. New names are one commit of the catalog, and the rows of existing tables one transaction.
//! The names come first, since they can be taken back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{Error, ErrorCode, Result, TableName, bail, err};
use hothouse_planner::QueryContext;
use hothouse_storage::catalog::{Database, TableEntry};
use hothouse_tables::merge_tree::Additions;
use uuid::Uuid;

use crate::databases::{ResolvedTable, TableData};
use crate::draft::Draft;
use crate::edits::Edits;
use crate::refresh;

/// What a restore has copied and verified, and no query sees yet.
pub struct Staged<'a> {
    context: &'a QueryContext,
    names: Names,
    new_tables: Vec<Draft<'a>>,
    additions: Additions,
    /// Each Memory table that exists, after the draft that holds its rows.
    in_memory: Vec<(Draft<'a>, ResolvedTable)>,
}

#[derive(Clone)]
struct Names {
    databases: Vec<(String, Database)>,
    tables: Vec<(TableName, Arc<TableEntry>)>,
}

impl<'a> Staged<'a> {
    pub(super) fn new(context: &'a QueryContext, databases: &BTreeMap<String, Database>) -> Self {
        let renewed = |(name, own): (&String, &Database)| {
            (name.clone(), Database { id: Uuid::new_v4(), ..own.clone() })
        };
        let names = Names { databases: databases.iter().map(renewed).collect(), tables: Vec::new() };
        Self {
            context,
            names,
            new_tables: Vec::new(),
            additions: Additions::default(),
            in_memory: Vec::new(),
        }
    }

    pub(super) fn add_table(&mut self, draft: Draft<'a>, entry: TableEntry) {
        self.names.tables.push((draft.table.name.clone(), Arc::new(entry)));
        self.new_tables.push(draft);
    }

    pub(super) async fn add_rows(&mut self, draft: Draft<'a>, found: ResolvedTable) -> Result<()> {
        let (Some(rows), Some(table)) = (draft.table.snapshot(), found.snapshot()) else {
            self.in_memory.push((draft, found));
            return Ok(());
        };
        Box::pin(self.additions.add(self.context, table, &rows.table.snapshot(Duration::MAX).await?)).await
    }

    pub async fn commit(self) -> Result<()> {
        let (context, names) = (self.context, self.names.clone());
        context.check_cancelled()?;
        let named = Edits::commit(context, move |edits| names.give(edits)).await;
        let is_unknown = |error: &Error| error.code() == ErrorCode::UnknownStatusOfInsert;
        match named {
            Err(error) if is_unknown(&error) => return Err(self.names.take_back(context, error).await),
            named => named?,
        }
        match Box::pin(self.additions.commit(context)).await {
            Err(error) if !is_unknown(&error) => return Err(self.names.take_back(context, error).await),
            added => added?,
        }
        for (draft, found) in &self.in_memory {
            if let (TableData::Inline(source), TableData::Inline(table)) = (&draft.table.rows, &found.rows)
                && let Some(rows) = source.current()
            {
                let appended =
                    table.append(context, &found.spec, found.entry.id.as_u128(), rows.blocks).await;
                appended.map_err(|error| {
                    err!(
                        UnknownStatusOfInsert,
                        "{}. All is restored but for Memory tables, such as {}",
                        error.message(),
                        found.name
                    )
                })?;
            }
        }
        self.new_tables
            .iter()
            .filter_map(|draft| draft.table.snapshot())
            .for_each(|own| own.table.on_write());
        // Everything is restored by now, so this must not fail the statement.
        if let Err(error) = refresh::begin_due(context).await {
            tracing::warn!("Cannot start the refreshes of restored views: {error}");
        }
        Ok(())
    }
}

impl Names {
    fn give(&self, edits: &mut Edits) -> Result<()> {
        for (name, own) in &self.databases {
            if !edits.has_database(name) {
                edits.add_database(name, own.clone())?;
            }
        }
        for (name, entry) in &self.tables {
            if !edits.has_database(&name.database) || edits.catalog().entry(name).is_some() {
                bail!(
                    CannotRestoreTable,
                    "The name {name} was taken meanwhile, or its database dropped; nothing was restored"
                );
            }
            edits.link(name, entry)?;
        }
        Ok(())
    }

    /// Returns the statement's error. The tables are dropped as by DROP, in case someone has already written to one.
    async fn take_back(self, context: &QueryContext, cause: Error) -> Error {
        let listed = self.tables.iter().map(|(name, _)| name.to_string()).collect::<Vec<_>>().join(", ");
        let undo = move |edits: &mut Edits| {
            for (name, entry) in &self.tables {
                if edits.catalog().entry(name).is_some_and(|own| own.id == entry.id) {
                    edits.drop_table(name);
                }
            }
            for (name, made) in &self.databases {
                if edits
                    .catalog()
                    .databases
                    .get(name)
                    .is_some_and(|own| own.id == made.id && own.tables.is_empty())
                {
                    edits.take_database(name)?;
                }
            }
            Ok(())
        };
        match Edits::commit(context, undo).await {
            Ok(()) => cause,
            Err(_) => err!(
                UnknownStatusOfInsert,
                "{}. No table that existed was changed, but these new ones may remain: {listed}",
                cause.message()
            ),
        }
    }
}
