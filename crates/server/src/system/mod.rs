//! The system tables that describe the server. Each is made from rows of values when a query names it.
//!
//! To add one, declare a [`SystemTable`] in the list of its topic.

mod access;
mod cluster;
mod counters;
mod dialect;
mod statements;

use std::time::{SystemTime, UNIX_EPOCH};

use hothouse_core::{Header, Result, Value};
use hothouse_planner::{QueryContext, RowsTable, Source};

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

/// A row from values of any types.
macro_rules! row {
    ($($value:expr),+ $(,)?) => {
        vec![$(hothouse_core::Value::from($value)),+]
    };
}
use row;

pub fn names() -> impl Iterator<Item = &'static str> {
    TOPICS.iter().copied().flatten().map(|table| table.name)
}

pub async fn open(reader: &Reader, context: &QueryContext, name: &str) -> Result<Option<Source>> {
    let Some(table) = TOPICS.iter().copied().flatten().find(|table| table.name == name) else {
        return Ok(None);
    };
    if name == "functions" || access::TABLES.iter().any(|table| table.name == name) {
        reader.refresh(&context.settings).await?;
    }
    let header: Header = table.columns.parse()?;
    Ok(Some(RowsTable::from_values(&header, &(table.rows)(&reader.current()?, context))?.into()))
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().min(u32::MAX.into())
}

fn microseconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as i64
}

fn map<K: Into<Value>, V: Into<Value>>(pairs: impl Iterator<Item = (K, V)>) -> Value {
    pairs.map(|(key, value)| Value::Tuple(vec![key.into(), value.into()])).collect()
}
