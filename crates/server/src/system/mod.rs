//! The system tables that describe the server. Each is made from rows of values when a query names it.
//!
//! To add one, declare a [`SystemTable`] in the list of its topic.

mod access;
mod cluster;
mod counters;
mod dialect;
mod logs;
mod statements;

use hothouse_core::{Header, Result, Value};
use hothouse_planner::{QueryContext, RowsTable, Source};

use crate::cells::{row, seconds};
use crate::reader::Reader;

const TOPICS: &[&[SystemTable]] =
    &[access::TABLES, cluster::TABLES, counters::TABLES, dialect::TABLES, statements::TABLES];

type Rows = Vec<Vec<Value>>;

struct SystemTable {
    name: &'static str,
    /// As in CREATE TABLE.
    columns: &'static str,
    rows: fn(&Reader, &QueryContext) -> Rows,
}

pub fn names() -> impl Iterator<Item = &'static str> {
    TOPICS.iter().copied().flatten().map(|table| table.name).chain(logs::NAMES)
}

pub async fn open(reader: &Reader, context: &QueryContext, name: &str) -> Result<Option<Source>> {
    let Some(table) = TOPICS.iter().copied().flatten().find(|table| table.name == name) else {
        return logs::open(reader, context, name).await;
    };
    if name == "functions" || access::TABLES.iter().any(|table| table.name == name) {
        reader.refresh(&context.settings).await?;
    }
    let header: Header = table.columns.parse()?;
    Ok(Some(RowsTable::from_values(&header, &(table.rows)(&reader.current()?, context))?.into()))
}
