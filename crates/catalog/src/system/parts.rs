//! `system.parts`, `system.parts_columns` and `system.merges`.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use hothouse_core::{DataType, Result, Value, column};
use hothouse_formats::FormatOptions;
use hothouse_formats::text::ColumnWriter;
use hothouse_planner::QueryContext;
use hothouse_storage::table::{Part, StoredColumn};
use hothouse_tables::merge_tree::{Activity, ActivityKind};
use hothouse_tables::spec::keys::TableKeys;
use hothouse_tables::spec::ttl::{Ttl, TtlEffect};

use super::inventory::{Detail, Listed, list};
use super::{Request, SystemTable, zero};

#[derive(Clone)]
pub struct PartRow {
    table: Arc<Listed>,
    part: Arc<Part>,
    partition: String,
    disk: String,
    /// The rows in a page.
    granularity: u64,
    /// In `system.parts_columns`, a position in the table, and the compressed and uncompressed bytes.
    column: (usize, u64, u64),
}

pub(super) static PARTS: SystemTable<PartRow> = SystemTable {
    columns: &[
        ("partition String", |row| row.partition.as_str().into()),
        ("name String", |row| row.part.name().into()),
        ("part_type String", |_| "Parquet".into()),
        ("active UInt8", |_| true.into()),
        ("marks UInt64", |row| row.part.rows.div_ceil(row.granularity).into()),
        ("rows UInt64", |row| row.part.live_rows().into()),
        ("bytes_on_disk UInt64", |row| row.part.bytes.into()),
        ("data_compressed_bytes UInt64", |row| {
            row.part.columns.iter().map(|column| column.bytes).sum::<u64>().into()
        }),
        ("data_uncompressed_bytes UInt64", |row| row.part.uncompressed_bytes().into()),
        ("primary_key_bytes_in_memory UInt64", zero),
        ("modification_time DateTime", |row| row.part.written_at.into()),
        ("min_date Date", |row| row.bound(|data_type| *data_type == DataType::Date, false)),
        ("max_date Date", |row| row.bound(|data_type| *data_type == DataType::Date, true)),
        ("min_time DateTime", |row| row.bound(|data_type| matches!(data_type, DataType::DateTime(_)), false)),
        ("max_time DateTime", |row| row.bound(|data_type| matches!(data_type, DataType::DateTime(_)), true)),
        ("partition_id String", |row| row.part.partition_id.as_str().into()),
        ("min_block_number Int64", |row| row.part.min_block.into()),
        ("max_block_number Int64", |row| row.part.max_block.into()),
        ("level UInt32", |row| row.part.level.into()),
        ("database String", |row| row.table.name.database.as_str().into()),
        ("table String", |row| row.table.name.table.as_str().into()),
        ("engine String", |row| row.table.engine().into()),
        ("disk_name String", |row| row.disk.as_str().into()),
        ("path String", |row| row.table.part_path(&row.part).into()),
        ("delete_ttl_info_min DateTime", |row| {
            row.deadlines(Ttl::deletes_every_row, false).sum::<u64>().into()
        }),
        ("delete_ttl_info_max DateTime", |row| {
            row.deadlines(Ttl::deletes_every_row, true).sum::<u64>().into()
        }),
        ("`group_by_ttl_info.expression` Array(String)", |row| row.ttl_texts(rolls_up)),
        ("`group_by_ttl_info.min` Array(DateTime)", |row| row.deadlines(rolls_up, false).collect()),
        ("`group_by_ttl_info.max` Array(DateTime)", |row| row.deadlines(rolls_up, true).collect()),
        ("`rows_where_ttl_info.expression` Array(String)", |row| row.ttl_texts(deletes_some)),
        ("`rows_where_ttl_info.min` Array(DateTime)", |row| row.deadlines(deletes_some, false).collect()),
        ("`rows_where_ttl_info.max` Array(DateTime)", |row| row.deadlines(deletes_some, true).collect()),
        ("has_lightweight_delete UInt8", |row| row.part.deleted.is_some().into()),
        ("deleted_rows UInt64", |row| (row.part.rows - row.part.live_rows()).into()),
    ],
    aliases: &[("bytes", "bytes_on_disk"), ("part_name", "name")],
    rows: |context, wanted| Box::pin(part_rows(context, wanted)),
};

/// These follow the columns of [`PARTS`].
pub(super) static PARTS_COLUMNS: SystemTable<PartRow> = SystemTable {
    columns: &[
        ("column String", |row| row.stored_column().map(|own| own.name.as_str()).unwrap_or_default().into()),
        ("type String", |row| {
            row.stored_column().map(|own| own.data_type.to_string()).unwrap_or_default().into()
        }),
        ("column_position UInt64", |row| (row.column.0 + 1).into()),
        ("column_bytes_on_disk UInt64", |row| row.column.1.into()),
        ("column_data_compressed_bytes UInt64", |row| row.column.1.into()),
        ("column_data_uncompressed_bytes UInt64", |row| row.column.2.into()),
        ("column_marks_bytes UInt64", zero),
        ("serialization_kind String", |_| "Default".into()),
    ],
    aliases: PARTS.aliases,
    rows: |context, wanted| {
        Box::pin(async {
            let mut rows = Vec::new();
            for row in part_rows(context, wanted).await? {
                for (position, stored) in
                    row.table.spec.iter().flat_map(|spec| &spec.schema.columns).enumerate()
                {
                    let summary = row.part.position(stored.id).map(|at| &row.part.columns[at]);
                    rows.extend(summary.map(|own| PartRow {
                        column: (position, own.bytes, own.uncompressed_bytes),
                        ..row.clone()
                    }));
                }
            }
            Ok(rows)
        })
    },
};

async fn part_rows(context: &QueryContext, wanted: &Request) -> Result<Vec<PartRow>> {
    let mut rows = Vec::new();
    for table in list(context, wanted, "table", Detail::Stored).await? {
        let Some(snapshot) = &table.parts else { continue };
        let keys = TableKeys::of(context, &snapshot.spec).await?;
        let options = FormatOptions::new(&Default::default(), snapshot.spec.schema.time_zone.parse()?);
        for part in &snapshot.state.parts {
            rows.push(PartRow {
                table: table.clone(),
                part: part.clone(),
                partition: partition_text(&keys, part, &options)?,
                disk: snapshot.table.disk.name().to_owned(),
                granularity: snapshot.spec.settings.index_granularity,
                column: Default::default(),
            });
        }
    }
    Ok(rows)
}

fn partition_text(keys: &TableKeys, part: &Part, options: &FormatOptions) -> Result<String> {
    let mut types: Vec<_> = keys.partition.types().cloned().collect();
    let mut values: Vec<_> = part.partition.iter().map(|value| value.0.clone()).collect();
    let (data_type, value) = match (types.len(), values.len()) {
        (0, _) => return Ok("tuple()".into()),
        (1, 1) => (types.swap_remove(0), values.swap_remove(0)),
        _ => (DataType::tuple(types), Value::Tuple(values)),
    };
    let array = column::from_values(&data_type, &[value])?;
    Ok(String::from_utf8_lossy(ColumnWriter::new(&data_type, &array, options).raw_text(0)).into_owned())
}

fn rolls_up(rule: &Ttl) -> bool {
    matches!(rule.effect, TtlEffect::GroupBy { .. })
}

fn deletes_some(rule: &Ttl) -> bool {
    rule.deletes() && !rule.deletes_every_row()
}

impl PartRow {
    fn stored_column(&self) -> Option<&StoredColumn> {
        self.table.spec.as_ref()?.schema.columns.get(self.column.0)
    }

    fn ttl_rules(&self, is_wanted: fn(&Ttl) -> bool) -> impl Iterator<Item = &Ttl> {
        self.table.spec.iter().flat_map(|spec| &spec.ttl).filter(move |rule| is_wanted(rule))
    }

    fn ttl_texts(&self, is_wanted: fn(&Ttl) -> bool) -> Value {
        self.ttl_rules(is_wanted).map(|rule| rule.expr.to_string()).collect()
    }

    /// For each such rule, when the part's first or last row expires, as far as a DateTime can say; or 0.
    fn deadlines(&self, is_wanted: fn(&Ttl) -> bool, is_last: bool) -> impl Iterator<Item = u64> {
        self.ttl_rules(is_wanted).map(move |rule| {
            let span = self.part.ttl.as_ref().and_then(|ttl| *ttl.deadlines.get(&rule.id)?);
            span.map_or(0, |span| if is_last { span.max } else { span.min }).clamp(0, u32::MAX.into()) as u64
        })
    }

    /// The part's minimum or maximum in the first partition key column whose type matches.
    fn bound(&self, has_type: fn(&DataType) -> bool, is_upper: bool) -> Value {
        let bound = self.table.spec.as_ref().and_then(|spec| {
            let names = hothouse_tables::spec::references::referenced(spec.partition_key());
            let column = spec
                .schema
                .columns
                .iter()
                .find(|column| names.contains(&column.name) && has_type(&column.data_type))?;
            let summary = &self.part.columns[self.part.position(column.id)?];
            if is_upper { summary.max.clone() } else { summary.min.clone() }
        });
        bound.map_or(Value::UInt(0), |bound| bound.0)
    }
}

pub struct MergeRow {
    table: Arc<Listed>,
    activity: Arc<Activity>,
    elapsed: f64,
}

pub(super) static MERGES: SystemTable<MergeRow> = SystemTable {
    columns: &[
        ("database String", |row| row.table.name.database.as_str().into()),
        ("table String", |row| row.table.name.table.as_str().into()),
        ("elapsed Float64", |row| row.elapsed.into()),
        ("progress Float64", |row| (row.rows_read() as f64 / row.sum(Part::live_rows).max(1) as f64).into()),
        ("num_parts UInt64", |row| row.activity.sources.len().into()),
        ("source_part_names Array(String)", |row| {
            row.activity.sources.iter().map(|part| part.name()).collect()
        }),
        ("result_part_name String", |row| Part::succeeding(&row.activity.sources).name().into()),
        ("partition_id String", |row| Part::succeeding(&row.activity.sources).partition_id.into()),
        ("is_mutation UInt8", |row| (row.activity.kind == ActivityKind::Mutation).into()),
        ("total_size_bytes_compressed UInt64", |row| row.sum(|part| part.bytes).into()),
        ("total_size_bytes_uncompressed UInt64", |row| row.sum(Part::uncompressed_bytes).into()),
        ("rows_read UInt64", |row| row.rows_read().into()),
    ],
    aliases: &[],
    rows: |context, wanted| {
        Box::pin(async {
            let (now, mut rows) = (context.engine.clock.now(), Vec::new());
            for table in list(context, wanted, "table", Detail::Stored).await? {
                for activity in table.parts.iter().flat_map(|snapshot| snapshot.table.activities.running()) {
                    let elapsed = now.duration_since(activity.started_at).unwrap_or_default().as_secs_f64();
                    let is_working = activity.kind != ActivityKind::Reservation;
                    rows.extend(is_working.then(|| MergeRow { table: table.clone(), activity, elapsed }));
                }
            }
            Ok(rows)
        })
    },
};

impl MergeRow {
    fn rows_read(&self) -> u64 {
        self.activity.rows_read.load(Ordering::Relaxed)
    }

    fn sum(&self, measure: fn(&Part) -> u64) -> u64 {
        self.activity.sources.iter().map(|part| measure(part)).sum()
    }
}
