//! Reads a source into an indexed [`Dictionary`].

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::physical_plan::ExecutionPlan;
use futures::TryStreamExt;
use hothouse_core::memory::{self, Consumer};
use hothouse_core::sharing::small_slices;
use hothouse_core::{Result, Settings, bail, err};
use hothouse_functions::cast_array;
use hothouse_functions::columns::RowKeys;
use hothouse_functions::dictionary::{Dictionary, Structure};
use hothouse_planner::{QueryContext, RowsTable, ScanRequest, Table, TableColumn, select};
use hothouse_sql::Query;

use crate::databases::without_shortcuts;

/// Runs `load` apart from the statement that waits for it, since others will use the rows too. It has its own memory
/// limit, and ends when the statement does.
pub async fn apart<T>(own: &QueryContext, load: impl Future<Output = Result<T>>) -> Result<T> {
    own.apply_limits();
    let _cancel = own.cancellation.clone().drop_guard();
    let outcome = own.memory.track(load).await;
    outcome.map_err(|error| own.memory.stop_cause().cloned().unwrap_or(error))
}

/// A context for [`apart`]. Nothing in `settings` may cut the rows short or make them stale.
pub fn context_for_load(statement: &QueryContext, settings: Settings) -> Result<QueryContext> {
    let mut settings = without_shortcuts(settings)?;
    settings.select_sequential_consistency = true;
    Ok(statement.detached(Consumer::Query).with_settings(settings))
}

/// With `matches_names`, the query's columns are matched by name if it has all the names. Otherwise they go by position.
pub async fn load(
    context: &QueryContext,
    structure: Structure,
    query: Option<&Query>,
    matches_names: bool,
    defaults: RecordBatch,
) -> Result<Arc<Dictionary>> {
    let mut batches = Vec::new();
    if let Some(query) = query {
        let (result, header) = (select(context, query).await?, &structure.header);
        let (source, functions) = (result.header.clone(), context.function_context());
        let by_name: Option<Vec<_>> = header.iter().map(|column| source.position(&column.name)).collect();
        let positions = match by_name.filter(|_| matches_names) {
            Some(positions) => positions,
            None if source.len() == header.len() => (0..header.len()).collect(),
            None => bail!(
                NumberOfColumnsDoesntMatch,
                "The source has {} columns, not {}",
                source.len(),
                header.len()
            ),
        };
        let mut rows = result.into_rows();
        while let Some(batch) = rows.try_next().await? {
            let columns = positions.iter().zip(header.iter()).map(|(position, column)| {
                cast_array(
                    batch.column(*position),
                    &source[*position].data_type,
                    &column.data_type,
                    &functions,
                )
            });
            batches.push(header.batch(columns.collect::<Result<_>>()?, batch.num_rows())?);
        }
    }
    let owner = context.engine.table_memory.clone();
    let indexing = memory::spawn_blocking(move || {
        Dictionary::new(fingerprint(&structure, &batches, &defaults)?, structure, &batches, &defaults, &owner)
    });
    indexing
        .await
        .map_err(|failure| err!(LogicalError, "Indexing a dictionary failed: {failure}"))?
        .map(Arc::new)
}

/// A reload that finds the same rows gives the same one, on any server, so that cached states stay in use.
fn fingerprint(structure: &Structure, batches: &[RecordBatch], defaults: &RecordBatch) -> Result<String> {
    let mut hasher = blake3::Hasher::new();
    hasher.update(format!("{structure:?}").as_bytes());
    for rows in batches.iter().chain([defaults]).cloned().flat_map(small_slices) {
        let keys = RowKeys::new(rows.columns())?;
        for row in 0..rows.num_rows() {
            hasher.update(keys.get(row));
        }
    }
    Ok(hasher.finalize().to_string())
}

/// A scan of `columns`, which are among the dictionary's.
pub async fn scan(
    context: &QueryContext,
    dictionary: &Dictionary,
    columns: &[TableColumn],
    mut request: ScanRequest,
) -> Result<Arc<dyn ExecutionPlan>> {
    let (header, rows) = (&dictionary.structure.header, dictionary.rows()?);
    request.columns =
        request.columns.iter().filter_map(|index| header.position(&columns[*index].name)).collect();
    let size = context.settings.max_block_size.get() as usize;
    let blocks =
        (0..rows.num_rows()).step_by(size).map(|start| rows.slice(start, size.min(rows.num_rows() - start)));
    RowsTable::new(TableColumn::from_header(header), blocks.collect()).scan(context, request).await
}
