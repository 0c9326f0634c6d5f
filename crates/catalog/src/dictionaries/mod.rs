//! Dictionaries, and the engines that are indexed in memory as they are: Join and Set.
//!
//! - A dictionary is loaded by the first statement that needs it, and again by the first after its LIFETIME. An idle
//!   server reads nothing.
//! - A statement sees one load of a dictionary, however often it asks.
//! - The source is read with the rights of the dictionary's definer, whoever's statement causes the load.

mod definition;
mod join;
mod load;
mod references;
mod table;

use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{ErrorCode, Result, TableName, bail, err};
use hothouse_planner::{QueryContext, Source};
use hothouse_sql::{Expr, TablePath};
use hothouse_storage::catalog::{Location, TableEntry};
use hothouse_storage::table::Schema;
use hothouse_tables::spec::{TableEngine, TableSpec};

pub use self::definition::{DictionaryDefinition, complete, is_dictionary};
pub use self::join::restrict_alter;
pub use self::references::{check_unreferenced, qualify_names};
use self::table::DictionaryTable;
use crate::databases::{DatabaseCatalog, ResolvedTable, max_age};
use crate::edits::Edits;

/// `None` if the table has none of this module's engines.
pub async fn open(context: &QueryContext, found: &ResolvedTable) -> Result<Option<Source>> {
    Ok(Some(match &found.spec.engine {
        TableEngine::Dictionary => Source::Table(Arc::new(DictionaryTable::new(context, found)?)),
        TableEngine::DictionaryTable(path) => {
            let dictionary = find(context, &path.resolve(&found.name.database)).await?;
            let table = dictionary.through(Some(&found.spec.columns), found.version())?;
            Source::Table(Arc::new(table))
        }
        _ => return join::open(context, found),
    }))
}

/// The table function `dictionary(name)`.
pub async fn table_function(context: &QueryContext, arguments: &[Expr]) -> Result<Source> {
    let [argument] = arguments else {
        bail!(NumberOfArgumentsDoesntMatch, "The table function dictionary takes the name of a dictionary");
    };
    let path = argument
        .as_table_path()
        .ok_or_else(|| err!(BadArguments, "{argument} is no name of a dictionary"))?;
    let name = path.resolve(&context.database);
    context.read_dictionary(&name)?;
    Ok(Source::Table(Arc::new(find(context, &name).await?.through(None, Default::default())?)))
}

/// The checks of a new table with the engine Dictionary, Join or Set.
pub async fn check(context: &QueryContext, name: &TableName, spec: &TableSpec) -> Result<()> {
    match &spec.engine {
        TableEngine::DictionaryTable(path) => {
            let name = path.resolve(&name.database);
            context.read_dictionary(&name)?;
            find(context, &name).await?.through(Some(&spec.columns), Default::default()).map(drop)
        }
        _ => join::structure(spec).map(drop),
    }
}

async fn find(context: &QueryContext, name: &TableName) -> Result<DictionaryTable> {
    // A table with the engine Dictionary could name itself, so look before opening.
    let found = DatabaseCatalog::of(context).look_up(name, max_age(&context.settings)).await?;
    let source = match found.filter(|found| found.spec.engine == TableEngine::Dictionary) {
        Some(_) => Some(context.catalog.table(context, name, false).await?),
        None => None,
    };
    source.and_then(DictionaryTable::of).ok_or_else(|| err!(BadArguments, "Dictionary {name} not found"))
}

/// SYSTEM RELOAD DICTIONARY, or without a name DICTIONARIES, which loads only those that were used here.
///
/// It commits a new version of each definition, so that the other servers load theirs again too.
pub async fn reload(context: &QueryContext, path: Option<&TablePath>) -> Result<()> {
    let tables = DatabaseCatalog::of(context);
    let only = path.map(|path| path.resolve(&context.database));
    let catalog = tables.catalog(Duration::ZERO).await?;
    let is_wanted = |name: &TableName, entry: &TableEntry| {
        only.as_ref().is_none_or(|only| only == name) && is_dictionary(entry)
    };
    let wanted: Vec<_> = catalog
        .state
        .tables()
        .filter(|(name, entry)| is_wanted(name, entry))
        .map(|(name, entry)| (name, entry.id))
        .collect();
    if let (Some(name), []) = (&only, &wanted[..]) {
        bail!(BadArguments, "Dictionary {name} not found");
    }
    let renewed = wanted.clone();
    Edits::commit(context, move |edits| {
        for (name, id) in &renewed {
            if let Some(entry) = edits.catalog().table(name).filter(|entry| entry.id == *id)
                && let Location::Inline(schema) = &entry.location
            {
                let schema = Arc::new(Schema { version: schema.version + 1, ..Schema::clone(schema) });
                let entry = TableEntry { location: Location::Inline(schema), ..TableEntry::clone(entry) };
                edits.set(name, Some(Arc::new(entry)));
            }
        }
        Ok(())
    })
    .await?;
    let mut outcome = Ok(());
    for (name, id) in wanted {
        let state = tables.loaded.slot(id).state.lock().clone();
        if only.is_some() || state.loaded.is_some() || state.failure.is_some() {
            let loaded = async { find(context, &name).await?.reload(context).await }.await;
            if loaded.as_ref().is_err_and(|error| error.code() == ErrorCode::QueryWasCancelled) {
                return loaded;
            }
            outcome = outcome.and(loaded);
        }
    }
    outcome
}
