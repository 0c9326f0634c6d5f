//! Delta Lake, up to version 3 of its readers' protocol.

mod actions;
mod log;
mod schema;

use std::sync::Arc;

use async_trait::async_trait;
use futures::FutureExt;
use hothouse_core::{DataType, Result, Value, column, err};
use hothouse_planner::QueryContext;
use hothouse_scan::ColumnSource;
use hothouse_storage::ListedFile;
use itertools::Itertools;
use roaring::RoaringTreemap;

use self::actions::{DeletionVector, FileAction};
pub use self::log::log_segment;
use self::log::{Actions, decoded, live_files};
use super::folder::{Folder, cached};
use super::snapshot::{
    Column, DataFile, Sieve, Snapshot, ValueRange, all, bare_deletion_vector, deletion_vector, parse_value,
};

pub async fn open(
    context: &QueryContext,
    folder: Folder,
    segment: &[ListedFile],
) -> Result<Box<dyn Snapshot>> {
    let log = log::read(context, &folder, segment).await?;
    let newest_first = || log.iter().rev().flat_map(|actions| actions.iter().rev());
    let protocol = newest_first().find_map(|action| action.protocol.as_ref());
    let (protocol, metadata) =
        protocol.zip(newest_first().find_map(|action| action.meta_data.as_ref())).ok_or_else(|| {
            err!(DeltaKernelError, "The log of {} lacks its protocol or its metadata", folder.name())
        })?;
    protocol.check()?;
    let columns = schema::columns(metadata)?;
    let is_partition = |column: &Column| {
        metadata.partition_columns.iter().any(|name| name.eq_ignore_ascii_case(&column.name))
    };
    let (id, partitions) = (metadata.id.clone(), columns.iter().map(is_partition).collect());
    Ok(Box::new(Delta { folder, id, columns, partitions, log }))
}

struct Delta {
    folder: Folder,
    id: String,
    columns: Vec<Column>,
    /// For each column, whether its value is in the log and not in the files.
    partitions: Vec<bool>,
    log: Vec<Actions>,
}

fn partition_value(file: &FileAction, column: &Column) -> Result<Value> {
    let text = file.partition_values.iter().find_map(|values| values.get(&column.field.names[0])?.as_deref());
    match text.filter(|text| !text.is_empty()) {
        Some(text) => parse_value(text.as_bytes(), &column.data_type)
            .map_err(|error| error.context(format_args!("in the partition of {}", file.path))),
        None => Ok(column.data_type.default_value()),
    }
}

/// Writers cut strings short and times to milliseconds, and print decimals as floats.
fn statistics_range(statistics: &serde_json::Value, column: &Column) -> ValueRange {
    const MAX_WHOLE_STRING: usize = 31;
    let name = &column.field.names[0];
    let end = |key: &str, slack: i64| match (&statistics[key][name], column.data_type.base()) {
        (number, data_type) if data_type.is_integer() => number.as_i64().map(Value::Int),
        (text, DataType::String) => {
            text.as_str().filter(|text| text.len() <= MAX_WHOLE_STRING && text.is_ascii()).map(Value::from)
        }
        (text, DataType::Date32) => parse_value(text.as_str()?.as_bytes(), &DataType::Date32).ok(),
        (text, data_type @ DataType::DateTime64 { .. }) => {
            let time = parse_value(text.as_str()?.as_bytes(), data_type).ok()?.as_i64()?;
            // After 1970, a time that was cut is still a lower bound.
            time.checked_add(if time > 0 { slack.max(0) } else { slack }).map(Value::Int)
        }
        _ => None,
    };
    // With deleted rows, a count of NULLs is only a bound.
    let may_have_nulls = statistics["nullCount"][name].as_u64() != Some(0);
    let ends = [end("minValues", -999), end("maxValues", 999)].map(|end| end.unwrap_or(Value::Null));
    ValueRange { ends, may_have_nulls, may_have_values: true }
}

impl Delta {
    async fn deleted_rows(
        &self,
        context: &QueryContext,
        vector: &DeletionVector,
    ) -> Result<Arc<RoaringTreemap>> {
        const ID_LENGTH: usize = 20;
        let (text, damaged) = (&vector.path_or_inline_dv, || {
            err!(DeltaKernelError, "A deletion vector of {} is damaged", self.folder.name())
        });
        let path = match vector.storage_type.as_str() {
            "i" => {
                return z85::decode(text)
                    .ok()
                    .and_then(|body| bare_deletion_vector(&body))
                    .map(Arc::new)
                    .ok_or_else(damaged);
            }
            "u" => {
                let (prefix, id) =
                    text.split_at_checked(text.len().saturating_sub(ID_LENGTH)).ok_or_else(damaged)?;
                let id = z85::decode(id)
                    .ok()
                    .and_then(|id| uuid::Uuid::from_slice(&id).ok())
                    .ok_or_else(damaged)?;
                format!("{prefix}{}deletion_vector_{id}.bin", if prefix.is_empty() { "" } else { "/" })
            }
            _ => decoded(text),
        };
        // The log gives no size for the file. This one only tells its vectors apart.
        let start = vector.offset.unwrap_or(1);
        let end = start.saturating_add(vector.size_in_bytes).saturating_add(8);
        let object = self.folder.file(&path, end, &self.id)?.object;
        let read = async {
            let blob = self.folder.read_range(&object, start..end).await?;
            Ok((deletion_vector(&blob).ok_or_else(damaged)?, blob.len()))
        };
        cached(context, "deletion vector", &[&object], read).await
    }

    async fn data_file(
        &self,
        context: &QueryContext,
        add: &FileAction,
        wanted: &[usize],
    ) -> Result<DataFile> {
        let source = |&position: &usize| match (&self.columns[position], self.partitions[position]) {
            (own, true) => {
                column::from_values(&own.data_type, &[partition_value(add, own)?]).map(ColumnSource::Constant)
            }
            (own, false) => own.source(None),
        };
        let deleted_rows = match &add.deletion_vector {
            Some(vector) => Some(self.deleted_rows(context, vector).await?),
            None => None,
        };
        let file = self.folder.file(&decoded(&add.path), add.size.unwrap_or(0), &self.id)?;
        Ok(DataFile { file, columns: wanted.iter().map(source).try_collect()?, deleted_rows })
    }
}

#[async_trait]
impl Snapshot for Delta {
    fn identity(&self) -> String {
        format!("{} {} {:?}", self.folder.name(), self.id, self.columns)
    }

    fn columns(&self) -> &[Column] {
        &self.columns
    }

    async fn files(&self, context: &QueryContext, wanted: &[usize], sieve: &Sieve) -> Result<Vec<DataFile>> {
        let files = live_files(&self.log).into_iter().map(|add| (add, std::sync::OnceLock::new())).collect();
        let files = sieve.keep(files, |(add, statistics), position| {
            match (&self.columns[position], self.partitions[position]) {
                (own, true) => partition_value(add, own).map_or(ValueRange::ANY, ValueRange::exactly),
                (own, false) => {
                    let parse = || {
                        add.stats
                            .as_deref()
                            .and_then(|text| serde_json::from_str(text).ok())
                            .unwrap_or_default()
                    };
                    statistics_range(statistics.get_or_init(parse), own)
                }
            }
        });
        all(files.into_iter().map(|(add, _)| self.data_file(context, add, wanted).boxed()).collect_vec())
            .await
    }
}
