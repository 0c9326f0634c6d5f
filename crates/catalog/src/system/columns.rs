//! `system.columns`.

use std::sync::Arc;

use hothouse_core::{DataType, Value};
use hothouse_sql::{ColumnDeclaration, Expr};
use hothouse_storage::table::ColumnSummary;
use hothouse_tables::spec::TableSpec;
use hothouse_tables::spec::references::referenced;
use itertools::Itertools;

use super::inventory::{Detail, Listed, list};
use super::{SystemTable, zero};

pub struct Row {
    table: Arc<Listed>,
    position: usize,
}

pub(super) static COLUMNS: SystemTable<Row> = SystemTable {
    columns: &[
        ("database String", |row| row.table.name.database.as_str().into()),
        ("table String", |row| row.table.name.table.as_str().into()),
        ("name String", |row| row.column().name.as_str().into()),
        ("type String", |row| row.column().data_type.iter().join("").into()),
        ("position UInt64", |row| (row.position + 1).into()),
        ("default_kind String", |row| {
            row.column().default.as_ref().map_or("", |(kind, _)| kind.keyword()).into()
        }),
        ("default_expression String", |row| {
            row.column().default.iter().map(|(_, expr)| expr).join("").into()
        }),
        ("data_compressed_bytes UInt64", |row| row.sum(|summary| summary.bytes)),
        ("data_uncompressed_bytes UInt64", |row| row.sum(|summary| summary.uncompressed_bytes)),
        ("marks_bytes UInt64", zero),
        ("comment String", |row| row.column().comment.as_deref().unwrap_or_default().into()),
        ("is_in_partition_key UInt8", |row| row.is_in(TableSpec::partition_key)),
        ("is_in_sorting_key UInt8", |row| row.is_in(TableSpec::sorting_key)),
        ("is_in_primary_key UInt8", |row| row.is_in(TableSpec::primary_key)),
        ("is_in_sampling_key UInt8", |row| row.is_in(|spec| spec.create.storage.sample_by.as_slice())),
        ("compression_codec String", |row| match &row.column().codecs[..] {
            [] => "".into(),
            codecs => format!("CODEC({})", codecs.iter().join(", ")).into(),
        }),
        ("character_octet_length Nullable(UInt64)", |row| match row.base() {
            DataType::FixedString(length) => (*length).into(),
            _ => Value::Null,
        }),
        ("numeric_precision Nullable(UInt64)", |row| row.digits().map(|[precision, ..]| precision).into()),
        ("numeric_precision_radix Nullable(UInt64)", |row| row.digits().map(|[_, radix, _]| radix).into()),
        ("numeric_scale Nullable(UInt64)", |row| row.digits().map(|[.., scale]| scale).into()),
        ("datetime_precision Nullable(UInt64)", |row| match row.base() {
            DataType::DateTime64 { scale, .. } => (*scale).into(),
            other => other.is_temporal().then_some(0u8).into(),
        }),
    ],
    aliases: &[("column", "name")],
    rows: |context, wanted| {
        Box::pin(async {
            let rows = |table: Arc<Listed>| {
                (0..table.create.columns.len()).map(move |position| Row { table: table.clone(), position })
            };
            Ok(list(context, wanted, "table", Detail::All).await?.into_iter().flat_map(rows).collect())
        })
    },
};

impl Row {
    fn column(&self) -> &ColumnDeclaration {
        &self.table.create.columns[self.position]
    }

    fn base(&self) -> &DataType {
        self.column().data_type.as_ref().map_or(&DataType::Nothing, DataType::base)
    }

    /// The precision, its radix and the scale of an exact number.
    fn digits(&self) -> Option<[usize; 3]> {
        match self.base() {
            DataType::Decimal { precision, scale } => Some([(*precision).into(), 10, (*scale).into()]),
            other => other.fixed_size().filter(|_| other.is_integer()).map(|bytes| [8 * bytes, 2, 0]),
        }
    }

    fn is_in(&self, key: fn(&TableSpec) -> &[Expr]) -> Value {
        referenced(self.table.key(key)).contains(&self.column().name).into()
    }

    fn sum(&self, measure: fn(&ColumnSummary) -> u64) -> Value {
        let sum = self.table.parts.as_ref().and_then(|snapshot| {
            let id = snapshot.spec.schema.columns[snapshot.spec.header.position(&self.column().name)?].id;
            Some(
                snapshot
                    .state
                    .parts
                    .iter()
                    .filter_map(|part| Some(measure(&part.columns[part.position(id)?])))
                    .sum(),
            )
        });
        Value::UInt(sum.unwrap_or(0))
    }
}
