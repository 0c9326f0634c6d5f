//! The first schema of a table.

use std::sync::Arc;

use hothouse_core::Result;
use hothouse_planner::QueryContext;
use hothouse_sql::{ColumnDeclaration, CreateTable, DefaultKind, IfExists, TablePath};
use hothouse_storage::table::{Schema, StoredColumn};

use super::TableSpec;

pub fn is_stored(column: &ColumnDeclaration) -> bool {
    !matches!(column.default, Some((DefaultKind::Alias | DefaultKind::Ephemeral, _)))
}

pub fn first_spec(context: &QueryContext, mut create: CreateTable) -> Result<Arc<TableSpec>> {
    create.table = TablePath { database: None, table: "_".into() };
    create.if_exists = IfExists::Fail;
    let stored = create.columns.iter().filter(|column| is_stored(column));
    let columns: Vec<_> = (1..)
        .zip(stored)
        .filter_map(|(id, column)| Some(StoredColumn::new(id, &column.name, column.data_type.clone()?)))
        .collect();
    let schema = Schema {
        version: 1,
        definition: create.to_string(),
        time_zone: context.engine.time_zone.to_string(),
        database: context.database.clone(),
        next_column_id: columns.len() as u32 + 1,
        columns,
    };
    Ok(Arc::new(TableSpec::parse(Arc::new(schema))?))
}
