//! `system.data_skipping_indices` and `system.projections`.

use std::sync::Arc;

use hothouse_core::Result;
use hothouse_planner::QueryContext;
use hothouse_sql::{CreateTable, Expr, GroupBy, IndexDeclaration, Projection};
use itertools::Itertools;

use super::inventory::{Detail, Listed, list};
use super::{Request, SystemTable, zero};

async fn elements<T: Clone>(
    context: &QueryContext,
    wanted: &Request,
    of: fn(&CreateTable) -> &Vec<T>,
) -> Result<Vec<(Arc<Listed>, T)>> {
    let tables = list(context, wanted, "table", Detail::Stored).await?;
    let tables = tables.iter().filter(|table| table.parts.is_some());
    Ok(tables
        .flat_map(|table| of(&table.create).iter().map(|element| (table.clone(), element.clone())))
        .collect())
}

pub(super) static INDICES: SystemTable<(Arc<Listed>, IndexDeclaration)> = SystemTable {
    columns: &[
        ("database String", |(table, _)| table.name.database.as_str().into()),
        ("table String", |(table, _)| table.name.table.as_str().into()),
        ("name String", |(_, index)| index.name.as_str().into()),
        ("type String", |(_, index)| index.type_name().into()),
        ("type_full String", |(_, index)| index.kind.to_string().into()),
        ("expr String", |(_, index)| {
            index
                .expr
                .arguments_of("tuple")
                .unwrap_or(std::slice::from_ref(&index.expr))
                .iter()
                .join(", ")
                .into()
        }),
        ("creation Enum8('Explicit' = 0, 'Implicit' = 1)", |_| 0i64.into()),
        ("granularity UInt64", |(_, index)| index.granularity.into()),
        ("data_compressed_bytes UInt64", zero),
        ("data_uncompressed_bytes UInt64", zero),
        ("marks_bytes UInt64", zero),
    ],
    aliases: &[],
    rows: |context, wanted| Box::pin(elements(context, wanted, |create| &create.indexes)),
};

fn sorting_key(projection: &Projection) -> Vec<&Expr> {
    let select = projection.query.first_select();
    let written: Vec<_> = match &select.group_by {
        Some(GroupBy::Keys(keys)) => keys.iter().collect(),
        _ => select.order_by.iter().map(|item| &item.expr).collect(),
    };
    written
        .into_iter()
        .flat_map(|key| key.arguments_of("tuple").unwrap_or(std::slice::from_ref(key)))
        .collect()
}

pub(super) static PROJECTIONS: SystemTable<(Arc<Listed>, Projection)> = SystemTable {
    columns: &[
        ("database String", |(table, _)| table.name.database.as_str().into()),
        ("table String", |(table, _)| table.name.table.as_str().into()),
        ("name String", |(_, projection)| projection.name.as_str().into()),
        ("type Enum8('Normal' = 0, 'Aggregate' = 1)", |(_, projection)| {
            i64::from(projection.query.first_select().order_by.is_empty()).into()
        }),
        ("sorting_key Array(String)", |(_, projection)| {
            sorting_key(projection).into_iter().map(ToString::to_string).collect()
        }),
        ("query String", |(_, projection)| projection.query_text().to_string().into()),
        ("settings Map(String, String)", |_| hothouse_core::Value::Array(Vec::new())),
    ],
    aliases: &[],
    rows: |context, wanted| Box::pin(elements(context, wanted, |create| &create.projections)),
};
