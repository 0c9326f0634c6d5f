//! Statements on names: databases, DROP, RENAME and EXCHANGE. Each is one commit to the catalog.

use std::time::Duration;

use hothouse_core::{Result, TableName, bail, err};
use hothouse_planner::QueryContext;
use hothouse_sql::{AlterAction, Definition, ObjectName, TableKind, TablePath};
use hothouse_storage::catalog::{Database, Location, TableEntry};
use hothouse_tables::memory::MemoryRows;
use hothouse_tables::spec::{TableEngine, TableSpec};
use uuid::Uuid;

use crate::databases::{
    BUILT_IN_DATABASES, DatabaseCatalog, ResolvedTable, TableData, check_writable, max_age,
    refresh_temporary, unknown,
};
use crate::dictionaries::{self, check_unreferenced, is_dictionary};
use crate::edits::Edits;
use crate::{alter, create, lakes};

/// Runs a statement that defines or changes databases, tables or views.
pub async fn define(context: &QueryContext, statement: &Definition) -> Result<()> {
    let outcome = run(context, statement).await;
    outcome.and(refresh_temporary(context).await)
}

async fn run(context: &QueryContext, statement: &Definition) -> Result<()> {
    let resolve = |pairs: &[(TablePath, TablePath)]| -> Vec<_> {
        pairs
            .iter()
            .map(|(first, second)| (first.resolve(&context.database), second.resolve(&context.database)))
            .collect()
    };
    let mut statement = statement.clone();
    dictionaries::qualify_names(&mut statement, &context.database);
    match statement {
        Definition::CreateTable(create) => Box::pin(create::create_table(context, &create)).await,
        Definition::Alter { table, actions } => Box::pin(alter::alter(context, &table, &actions)).await,
        Definition::Truncate { table, temporary, if_exists } => {
            truncate(context, table, temporary, if_exists).await
        }
        Definition::TruncateDatabase { name, if_exists, keeps_tables } => {
            Box::pin(truncate_database(context, &name, if_exists, keeps_tables)).await
        }
        Definition::DropTables { tables, kind, if_exists } => {
            drop_tables(context, tables, kind, if_exists).await
        }
        Definition::Optimize { table, partition, is_final, deduplicate, deduplicate_by, cleanup } => {
            let found = DatabaseCatalog::of(context).find_rows(context, &table).await?;
            let TableData::MergeTree(snapshot) = &found.rows else {
                // A Buffer has nothing to flush.
                return if found.spec.engine_name() == "Buffer" {
                    Ok(())
                } else {
                    Err(found.unsupported("OPTIMIZE"))
                };
            };
            let request = hothouse_tables::merge_tree::Optimize {
                partition,
                is_final,
                deduplicate,
                deduplicate_by,
                cleanup,
            };
            Box::pin(snapshot.optimize(context, request)).await
        }
        Definition::DetachTables { tables, if_exists } => {
            let names: Vec<_> = tables.iter().map(|table| table.resolve(&context.database)).collect();
            check_unreferenced(context, |name| names.contains(name)).await?;
            DatabaseCatalog::of(context).flush_inserts().await;
            Edits::commit(context, move |edits| {
                for name in &names {
                    check_writable(&name.database)?;
                    edits.catalog().check_not_lake(&name.database)?;
                    match edits.catalog().table(name) {
                        Some(_) => edits.set_detached(name, true),
                        None if if_exists => {}
                        None => return Err(unknown(edits.catalog(), name, None)),
                    }
                }
                Ok(())
            })
            .await
        }
        Definition::Undrop { table, uuid } => {
            let id = uuid
                .map(|text| text.parse().map_err(|_| err!(CannotParseUuid, "{text} is no UUID")))
                .transpose()?;
            let name = table.resolve(&context.database);
            Edits::commit(context, move |edits| edits.undrop(&name, id)).await
        }
        Definition::AttachTable { table, if_not_exists } => {
            let name = table.resolve(&context.database);
            Edits::commit(context, move |edits| {
                match edits.catalog().entry(&name).map(|entry| entry.is_detached) {
                    Some(true) => edits.set_detached(&name, false),
                    Some(false) if if_not_exists => {}
                    Some(false) => bail!(TableAlreadyExists, "Table {name} already exists"),
                    None => bail!(CannotGetCreateTableQuery, "There is no detached table {name}"),
                }
                Ok(())
            })
            .await
        }
        Definition::CreateDatabase { name, if_not_exists, engine, comment } => {
            if let Some(engine) =
                engine.as_ref().filter(|engine| engine.name == hothouse_sql::DATA_LAKE_CATALOG)
            {
                hothouse_files::RestCatalog::new(engine)?;
            }
            let database = Database {
                id: Uuid::new_v4(),
                comment: comment.unwrap_or_default(),
                engine: engine.map(|engine| engine.to_string()),
                ..Database::default()
            };
            Edits::commit(context, move |edits| match if_not_exists && edits.has_database(&name) {
                true => Ok(()),
                false => edits.add_database(&name, database.clone()),
            })
            .await
        }
        Definition::DropDatabase { name, if_exists } => {
            check_unreferenced(context, |table| table.database == name).await?;
            check_sizes_to_drop(context, |table| table.database == name).await?;
            Edits::commit(context, move |edits| match if_exists && !edits.has_database(&name) {
                true => Ok(()),
                false => edits.take_database(&name).map(|database| {
                    database
                        .tables
                        .iter()
                        .for_each(|(table, entry)| edits.unlink(&TableName::new(&name, table), entry, None))
                }),
            })
            .await
        }
        Definition::RenameDatabase { from, to } => {
            Edits::commit(context, move |edits| {
                edits.take_database(&from).and_then(|database| edits.add_database(&to, database))
            })
            .await
        }
        Definition::RenameTables { pairs, if_exists } => {
            let pairs = resolve(&pairs);
            // A name that another table takes in the same statement stays.
            let goes = |name: &TableName| {
                pairs
                    .iter()
                    .rfind(|(from, to)| from == name || to == name)
                    .is_some_and(|(from, _)| from == name)
            };
            check_unreferenced(context, goes).await?;
            Edits::commit(context, move |edits| {
                pairs.iter().try_for_each(|(from, to)| edits.rename(from, to, if_exists))
            })
            .await
        }
        Definition::ExchangeTables(pairs) => {
            let pairs = resolve(&pairs);
            Edits::commit(context, move |edits| {
                pairs.iter().try_for_each(|(first, second)| edits.exchange(first, second))
            })
            .await
        }
    }
}

fn is_temporary(context: &QueryContext, table: &TablePath) -> bool {
    table.database.is_none() && context.temporary_tables.lock().contains_key(&table.table)
}

fn unknown_temporary(name: &str) -> hothouse_core::Error {
    err!(UnknownTable, "Temporary table {name} does not exist")
}

async fn truncate(context: &QueryContext, table: TablePath, temporary: bool, if_exists: bool) -> Result<()> {
    let is_missing = match is_temporary(context, &table) {
        true => false,
        false => {
            temporary
                || (if_exists
                    && !crate::databases::exists(context, &ObjectName::Table(table.clone())).await?)
        }
    };
    match (is_missing, if_exists) {
        (true, true) => Ok(()),
        (true, false) => Err(unknown_temporary(&table.table)),
        (false, _) => Box::pin(alter::alter(context, &table, &[AlterAction::TRUNCATE])).await,
    }
}

async fn truncate_database(
    context: &QueryContext,
    database: &str,
    if_exists: bool,
    keeps_tables: bool,
) -> Result<()> {
    check_writable(database)?;
    let catalog = DatabaseCatalog::of(context).catalog(Duration::ZERO).await?;
    catalog.state.check_not_lake(database)?;
    if !crate::databases::exists(context, &ObjectName::Database(database.into())).await? {
        return if if_exists {
            Ok(())
        } else {
            Err(err!(UnknownDatabase, "Database {database} does not exist"))
        };
    }
    let names: Vec<_> =
        catalog.state.tables().map(|(name, _)| name).filter(|name| name.database == database).collect();
    check_sizes_to_drop(context, |name| names.contains(name)).await?;
    if !keeps_tables {
        check_unreferenced(context, |name| names.contains(name)).await?;
        return Edits::commit(context, move |edits| {
            names.iter().for_each(|name| edits.drop_table(name));
            Ok(())
        })
        .await;
    }
    for name in names {
        let path = name.into();
        let found = DatabaseCatalog::of(context).find_to_write(context, &path).await?;
        // Other engines show rows that are kept elsewhere.
        if found.snapshot().is_some() || found.spec.engine == TableEngine::Memory {
            drop(found);
            alter::alter(context, &path, &[AlterAction::TRUNCATE]).await?;
        }
    }
    Ok(())
}

async fn drop_tables(
    context: &QueryContext,
    tables: Vec<TablePath>,
    kind: TableKind,
    if_exists: bool,
) -> Result<()> {
    let (temporary, lasting): (Vec<_>, Vec<_>) = tables.into_iter().partition(|table| {
        kind == TableKind::Temporary || (kind == TableKind::Table && is_temporary(context, table))
    });
    for table in temporary {
        if context.temporary_tables.lock().remove(&table.table).is_none() && !if_exists {
            return Err(unknown_temporary(&table.table));
        }
    }
    let names: Vec<_> = lasting.iter().map(|table| table.resolve(&context.database)).collect();
    if names.is_empty() {
        return Ok(());
    }
    check_unreferenced(context, |name| names.contains(name)).await?;
    check_sizes_to_drop(context, |name| names.contains(name)).await?;
    Edits::commit(context, move |edits| {
        for name in &names {
            check_writable(&name.database)?;
            edits.catalog().check_not_lake(&name.database)?;
            match edits.catalog().table(name) {
                None if if_exists => {}
                None => return Err(unknown(edits.catalog(), name, None)),
                Some(entry) if kind.is_view() && !is_view(entry)? => {
                    bail!(IncorrectQuery, "Table {name} is not a view")
                }
                Some(entry) if kind == TableKind::Dictionary && !is_dictionary(entry) => {
                    bail!(IncorrectQuery, "Table {name} is not a dictionary")
                }
                Some(entry) if kind != TableKind::Dictionary && is_dictionary(entry) => {
                    bail!(CannotDetachDictionaryAsTable, "{name} is a dictionary: use DROP DICTIONARY")
                }
                Some(_) => edits.drop_table(name),
            }
        }
        Ok(())
    })
    .await
}

async fn check_sizes_to_drop(context: &QueryContext, is_dropped: impl Fn(&TableName) -> bool) -> Result<()> {
    if context.settings.max_table_size_to_drop == 0 {
        return Ok(());
    }
    let tables = DatabaseCatalog::of(context);
    let names: Vec<_> = tables
        .catalog(Duration::ZERO)
        .await?
        .state
        .tables()
        .map(|(name, _)| name)
        .filter(is_dropped)
        .collect();
    for name in names {
        tables
            .find_rows(context, &name.into())
            .await?
            .snapshot()
            .map_or(Ok(()), |snapshot| snapshot.check_may_be_dropped(context))?;
    }
    Ok(())
}

fn is_view(entry: &TableEntry) -> Result<bool> {
    let Location::Inline(schema) = &entry.location else { return Ok(false) };
    Ok(TableSpec::parse(schema.clone())?.engine.is_view())
}

/// The text of SHOW CREATE, with secrets hidden.
pub async fn show_create(context: &QueryContext, object: &ObjectName) -> Result<String> {
    let (tables, max_age) = (DatabaseCatalog::of(context), max_age(&context.settings));
    let temporary = |name: &str| {
        let with_parts = || {
            Some(ResolvedTable::temporary(context, &TablePath { database: None, table: name.into() })?.spec)
        };
        let spec = MemoryRows::temporary(context, name).map(|rows| rows.spec).or_else(with_parts);
        Ok(format!("{:#}", spec.ok_or_else(|| unknown_temporary(name))?.shown(&TableName::new("", name))))
    };
    match object {
        ObjectName::Database(name) => {
            if !crate::databases::exists(context, object).await? {
                return Err(unknown(
                    &tables.catalog.current().state,
                    &TableName::new(name, ""),
                    Some(context),
                ));
            }
            let catalog = tables.catalog.current().state;
            let database = catalog.databases.get(name);
            let comment =
                database.map(|database| database.comment.clone()).filter(|comment| !comment.is_empty());
            let engine = database.and_then(lakes::engine_of).map(|engine| engine.masked());
            Ok(format!(
                "{:#}",
                Definition::CreateDatabase { name: name.clone(), if_not_exists: false, engine, comment }
            ))
        }
        ObjectName::TemporaryTable(name) => temporary(name),
        ObjectName::Table(path) if is_temporary(context, path) => temporary(&path.table),
        ObjectName::Table(path) | ObjectName::View(path) | ObjectName::Dictionary(path) => {
            let name = path.resolve(&context.database);
            if BUILT_IN_DATABASES.contains(&name.database.as_str())
                || lakes::catalog_of(context, &name.database).await?.is_some()
            {
                return Ok(format!("{:#}", crate::system::declaration(context, &name).await?));
            }
            let Some(found) = tables.look_up(&name, max_age).await? else {
                let error = unknown(&tables.catalog.current().state, &name, Some(context));
                let is_table = error.code() == hothouse_core::ErrorCode::UnknownTable;
                return Err(if is_table {
                    err!(CannotGetCreateTableQuery, "{}", error.message())
                } else {
                    error
                });
            };
            if matches!(object, ObjectName::View(_)) && !found.spec.engine.is_view() {
                bail!(BadArguments, "Table {name} is not a view");
            }
            if matches!(object, ObjectName::Dictionary(_)) && !is_dictionary(&found.entry) {
                bail!(BadArguments, "Table {name} is not a dictionary");
            }
            Ok(format!("{:#}", found.spec.shown(&name)))
        }
    }
}
