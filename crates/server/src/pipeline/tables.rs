//! Hands statements on databases, tables and storage to execution.

use arrow::array::RecordBatch;
use futures::StreamExt;
use futures::stream::BoxStream;
use hothouse_access::Privilege;
use hothouse_catalog::{self as catalog, DatabaseCatalog, Insertion, Verdict};
use hothouse_context::Batches;
use hothouse_core::{Error, Header, NamedType, Result, TableName, Value, bail};
use hothouse_files::ClientData;
use hothouse_formats::native::Block;
use hothouse_functions::FunctionContext;
use hothouse_planner::{QueryContext, Select, TableColumn};
use hothouse_sql::{Insert, InsertSource, ObjectName, PartSelector, System, TablePath};

use super::delivery::Delivery;
use super::results::{lines, rows};
use super::storage_caches::{drop_filesystem_cache, sync_filesystem_cache};
use super::{Input, Scope};

pub(super) use hothouse_catalog::define;

pub async fn check_database(context: &QueryContext, database: &str) -> Result<()> {
    if !DatabaseCatalog::of(context).database_exists(database).await? {
        bail!(UnknownDatabase, "Database {database} does not exist");
    }
    Ok(())
}

pub(super) async fn insert(
    context: &QueryContext,
    insert: &Insert,
    input: Input,
    delivery: &mut Delivery,
) -> Result<()> {
    let insertion = Insertion::prepare(context, insert).await?;
    match (&insert.source, input) {
        (InsertSource::Select(query), _) => insertion.select(query).await,
        (InsertSource::Data { format }, Input::Bytes(data)) => insertion.data(format, data).await,
        (InsertSource::Data { .. }, Input::Blocks(blocks)) => {
            let batches =
                ask_for_blocks(context, insertion.header(), insertion.columns(), blocks, delivery).await?;
            insertion.blocks(batches).await
        }
        (InsertSource::Input { query, call, format }, input) => {
            let data = ClientData::declare(context, call, insertion.header()).await?;
            match input {
                Input::Bytes(bytes) => data.offer_bytes(context, format, bytes)?,
                Input::Blocks(blocks) => {
                    let batches =
                        ask_for_blocks(context, &data.0.header, &data.0.columns, blocks, delivery).await?;
                    data.offer(context, batches);
                }
            }
            insertion.select(query).await
        }
    }
}

async fn ask_for_blocks(
    context: &QueryContext,
    header: &Header,
    columns: &[TableColumn],
    blocks: BoxStream<'static, Result<Block>>,
    delivery: &mut Delivery,
) -> Result<Batches> {
    delivery.ask_for_data(header, columns).await?;
    let (header, functions) = (header.clone(), context.function_context());
    Ok(blocks.map(move |block| conform(&block?, &header, &functions)).boxed())
}

/// A client may send the columns in another order than it was told, or in other types. Columns
/// without names are taken by position.
fn conform(block: &Block, header: &Header, functions: &FunctionContext) -> Result<RecordBatch> {
    if block.header.len() != header.len() {
        bail!(
            IncorrectNumberOfColumns,
            "The INSERT has {} columns, but a block has {}",
            header.len(),
            block.header.len()
        );
    }
    let column = |(position, NamedType { name, data_type }): (usize, &NamedType)| {
        let Some(index) =
            block.header.position(name).or(block.header[position].name.is_empty().then_some(position))
        else {
            bail!(NotFoundColumnInBlock, "A block of the INSERT lacks the column {name}");
        };
        match (block.batch.column(index), &block.header[index].data_type) {
            (values, sent) if sent == data_type => Ok(values.clone()),
            (values, sent) => hothouse_functions::cast_array(values, sent, data_type, functions),
        }
    };
    header.batch(header.iter().enumerate().map(column).collect::<Result<_>>()?, block.batch.num_rows())
}

pub(super) async fn exists(context: &QueryContext, object: &ObjectName) -> Result<Select> {
    rows("result UInt8".parse()?, &[vec![catalog::exists(context, object).await?.into()]])
}

pub(super) async fn check(
    scope: &Scope,
    table: Option<&TablePath>,
    parts: Option<&PartSelector>,
) -> Result<Select> {
    let context = &scope.context;
    let is_allowed =
        |name: &TableName| scope.principal().check(Privilege::Check, &[&name.database, &name.table]).is_ok();
    let verdicts = match table {
        Some(path) => catalog::check_table(context, &path.resolve(&context.database), parts).await?,
        None => catalog::check_all_tables(context, is_allowed).await?,
    };
    if context.settings.check_query_single_value_result {
        return rows(
            "result UInt8".parse()?,
            &[vec![verdicts.iter().all(|verdict| verdict.damage.is_none()).into()]],
        );
    }
    let header: Header =
        "database String, table String, part_path String, is_passed UInt8, message String".parse()?;
    let skipped = if table.is_some() { 2 } else { 0 };
    let row = |Verdict { table, subject, damage }| {
        let (is_passed, message) = (damage.is_none(), damage.as_ref().map_or("", Error::message));
        let cells: [Value; 5] =
            [table.database.into(), table.table.into(), subject.into(), is_passed.into(), message.into()];
        cells[skipped..].to_vec()
    };
    rows(header.iter().skip(skipped).cloned().collect(), &verdicts.into_iter().map(row).collect::<Vec<_>>())
}

pub(super) async fn show_create(context: &QueryContext, object: &ObjectName) -> Result<Select> {
    lines("statement", [catalog::show_create(context, object).await?])
}

/// The SYSTEM statements on merges and on the caches of storage.
pub(super) async fn system(context: &QueryContext, command: &System) -> Result<()> {
    let storage = &context.engine.storage;
    match command {
        System::DropPageCache => storage.page_cache().clear(),
        System::StopMerges(table)
        | System::StartMerges(table)
        | System::StopTtlMerges(table)
        | System::StartTtlMerges(table) => {
            let only_ttl = matches!(command, System::StopTtlMerges(_) | System::StartTtlMerges(_));
            let stopped = matches!(command, System::StopMerges(_) | System::StopTtlMerges(_));
            catalog::set_merges_stopped(context, table.as_ref(), only_ttl, stopped).await?;
        }
        System::FlushAsyncInsertQueue(tables) => catalog::flush_inserts(context, tables).await?,
        System::View(command, view) => catalog::command_view(context, *command, view.as_ref()).await?,
        System::SyncReplica(table) => catalog::sync_table(context, table).await?,
        System::RestoreReplica(table) => {
            catalog::restore_table(context, &table.resolve(&context.database)).await?
        }
        System::DropDistributedCache => {
            if let Some(cache) = storage.distributed_cache() {
                cache.clear().await?;
            }
        }
        System::DropColumnsCache => storage.columns().clear(),
        System::DropPartialAggregateCache => storage.partial_aggregates().clear(),
        System::DropParquetMetadataCache => {
            storage.footers().clear();
            storage.deleted_rows().clear();
            storage.lake_metadata().clear();
        }
        System::DropFilesystemCache(scope) => drop_filesystem_cache(storage, scope).await?,
        System::SyncFilesystemCache(name) => sync_filesystem_cache(storage, name.as_deref()).await?,
        System::PrewarmPageCache { table, columns } => {
            catalog::prewarm_page_cache(context, &table.resolve(&context.database), columns).await?;
        }
        _ => return Err(Error::unsupported("This SYSTEM statement")),
    }
    Ok(())
}
