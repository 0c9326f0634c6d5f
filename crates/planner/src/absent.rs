//! What ClickHouse's system tables say of machinery that Hothouse lacks. Monitoring queries name it, and it is truly
//! empty or zero here. `absent.txt` lists it.

use hothouse_core::{Header, Result, TableName};

/// ClickHouse's other virtual columns of a table with parts.
const LACKING_VIRTUAL: &str = "_block_number _block_offset _disk_name _part_data_version _part_granule_offset _part_index \
    _part_starting_offset _part_uuid _partition_value _row_exists";

fn line(kind: &str, table: &str) -> Option<&'static str> {
    include_str!("absent.txt")
        .lines()
        .find_map(|line| line.strip_prefix(kind)?.strip_prefix(' ')?.strip_prefix(table)?.strip_prefix(": "))
}

/// The columns of a system table that never has rows.
pub fn empty_table(name: &TableName) -> Result<Option<Header>> {
    line("empty", &name.table).filter(|_| name.is_system()).map(str::parse).transpose()
}

/// The columns that a system table has only for those who name them, each with its default value.
pub(crate) fn blank_columns(name: &TableName) -> Result<Header> {
    name.is_system().then(|| line("blank", &name.table)).flatten().map_or(Ok(Header::default()), str::parse)
}

/// Whether ClickHouse's table would have this column.
pub(crate) fn is_lacking(database: Option<&str>, table: Option<&str>, parts: &[String]) -> bool {
    let names = match (database, table) {
        (Some("system"), Some(table)) => line("lacking", table),
        (Some(_), _) => Some(LACKING_VIRTUAL),
        (None, _) => None,
    };
    names.is_some_and(|names| {
        (0..parts.len()).any(|start| hothouse_core::is_listed(names, &parts[start..].join(".")))
    })
}
