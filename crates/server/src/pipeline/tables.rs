//! Hands statements on databases, tables and storage to execution.

use hothouse_core::{Error, Result, TableName, TableVersion, bail};
use hothouse_execution::{QueryContext, Select};
use hothouse_sql::{Definition, Insert, ObjectName, System};

use super::Input;
use super::delivery::Delivery;

pub async fn check_database(_context: &QueryContext, database: &str) -> Result<()> {
    if !["default", "system"].contains(&database) {
        bail!(UnknownDatabase, "Database {database} does not exist");
    }
    Ok(())
}

/// What a name stands for now. The store is asked only if the answer must be `consistent`.
pub(super) async fn version(
    _context: &QueryContext,
    _name: &TableName,
    _consistent: bool,
) -> Result<Option<TableVersion>> {
    Ok(None)
}

pub(super) async fn insert(
    _context: &QueryContext,
    _insert: &Insert,
    input: Input,
    delivery: &mut Delivery,
) -> Result<()> {
    match input {
        Input::Bytes(data) => drop(data),
        Input::Blocks(blocks) => {
            delivery.ask_for_data(&Default::default()).await?;
            drop(blocks);
        }
    }
    Err(Error::unsupported("INSERT"))
}

pub(super) async fn define(_context: &QueryContext, _definition: &Definition) -> Result<()> {
    Err(Error::unsupported("A statement that defines a table"))
}

pub(super) async fn exists(_context: &QueryContext, _object: &ObjectName) -> Result<Select> {
    Err(Error::unsupported("EXISTS"))
}

pub(super) async fn show_create(_context: &QueryContext, _object: &ObjectName) -> Result<Select> {
    Err(Error::unsupported("SHOW CREATE"))
}

/// The SYSTEM statements on merges and on the caches of storage.
pub(super) async fn system(context: &QueryContext, command: &System) -> Result<()> {
    let storage = &context.engine.storage;
    match command {
        System::DropPageCache => storage.page_cache().clear(),
        System::DropColumnsCache => storage.columns().clear(),
        _ => return Err(Error::unsupported("This SYSTEM statement")),
    }
    Ok(())
}
