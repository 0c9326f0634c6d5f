//! `system.query_log` and `system.part_log` as tables: the stored rows, and then those in memory.

use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use async_trait::async_trait;
use datafusion::physical_plan::ExecutionPlan;
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_access::{Id, Privilege};
use hothouse_context::stream_source;
use hothouse_core::{Header, Result, column};
use hothouse_planner::{QueryContext, ScanRequest, Source, Table, TableColumn};
use hothouse_tables::merge_tree::Snapshot;

use crate::reader::Reader;
use crate::system_log::{Record, SystemLog};

pub const NAMES: [&str; 2] = ["query_log", "part_log"];

const USER_ID: &str = "user_id";

pub async fn open(reader: &Reader, context: &QueryContext, name: &str) -> Result<Option<Source>> {
    let only_user =
        Some(reader.principal.id).filter(|_| !reader.principal.has(Privilege::Select, &["system", name]));
    match name {
        "query_log" => contents(&reader.shared.query_log, context, only_user).await.map(Some),
        "part_log" => contents(&reader.shared.part_log, context, None).await.map(Some),
        _ => Ok(None),
    }
}

async fn contents<R: Record>(
    log: &SystemLog<R>,
    context: &QueryContext,
    only_user: Option<Id>,
) -> Result<Source> {
    let (stored, records) = log.contents(hothouse_catalog::max_age(&context.settings)).await?;
    let recent = log.batch(&context.with_own_dependencies(), &records).await?;
    Ok(Source::Table(Arc::new(Log {
        columns: TableColumn::from_header(&log.header),
        stored,
        recent,
        only_user,
    })))
}

#[derive(Debug)]
struct Log {
    columns: Vec<TableColumn>,
    stored: Option<Snapshot>,
    recent: RecordBatch,
    only_user: Option<Id>,
}

#[async_trait]
impl Table for Log {
    fn columns(&self) -> &[TableColumn] {
        &self.columns
    }

    async fn scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Arc<dyn ExecutionPlan>> {
        let schema = request.schema.clone();
        let user = self.only_user.and(self.columns.iter().position(|column| column.name == USER_ID));
        let mut positions = request.columns.clone();
        positions.extend(user.filter(|user| !positions.contains(user)));
        let header: Header = positions.iter().map(|position| self.columns[*position].named_type()).collect();
        let mut scan = None;
        if let Some(stored) = &self.stored {
            // The stored table gets a new release's columns only with its first write.
            let known: Vec<_> = header
                .iter()
                .filter_map(|own| stored.columns().iter().position(|column| column.name == own.name))
                .collect();
            let schema = known
                .iter()
                .map(|own| stored.columns()[*own].named_type())
                .collect::<Header>()
                .arrow_schema();
            scan = stored
                .parquet_scan(context, ScanRequest { columns: known, schema, limit: None, ..request.clone() })
                .await?;
        }
        let (recent, only_user, execution) =
            (self.recent.project(&positions)?, self.only_user, context.execution.clone());
        let shape = Arc::new(move |batch: RecordBatch| {
            let column = |own: &hothouse_core::NamedType| {
                batch
                    .column_by_name(&own.name)
                    .cloned()
                    .map_or_else(|| column::defaults(&own.data_type, batch.num_rows()), Ok)
            };
            let mut batch =
                header.batch(header.iter().map(column).collect::<Result<_>>()?, batch.num_rows())?;
            if let Some((user, ids)) = only_user.zip(batch.column_by_name(USER_ID)) {
                let is_own: BooleanArray =
                    ids.as_fixed_size_binary().iter().map(|id| Some(id == Some(user.as_bytes()))).collect();
                batch = filter_record_batch(&batch, &is_own)?;
            }
            ScanRequest { columns: (0..request.columns.len()).collect(), ..request.clone() }.project(&batch)
        });
        stream_source(context, schema, 1, move |_| {
            let (execution, shape) = (execution.clone(), shape.clone());
            let open = move |scan: hothouse_scan::Scan| {
                let execution = execution.clone();
                async move { scan.stream(&execution).await }
            };
            let stored = stream::iter(scan.clone()).then(open).try_flatten();
            stored.chain(stream::iter([Ok(recent.clone())])).map(move |batch| shape(batch?)).boxed()
        })
    }
}
