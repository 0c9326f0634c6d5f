//! INSERT: from blocks, from data in a format, or from a SELECT.

use std::io::Read;
use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use hothouse_context::Batches;
use hothouse_core::settings::InsertDeduplication;
use hothouse_core::{Header, Result, Settings, TableName, bail, suggestion};
use hothouse_files::{engine as external, input};
use hothouse_formats::{Format, InputBlock};
use hothouse_planner::{QueryContext, TableColumn, retain_matching, select};
use hothouse_sql::{
    Asterisk, ColumnMatcher, ColumnTransformer, DefaultKind, Expr, ExprKind, Insert, InsertTarget, Query,
};
use hothouse_tables::memory::{self, MemoryRows};
use hothouse_tables::merge_tree::Block;
use hothouse_tables::shaper::RowShaper;
use hothouse_tables::spec::{TableEngine, TableSpec};
use uuid::Uuid;

use crate::databases::{DatabaseCatalog, ResolvedTable, max_age, refresh_temporary};
use crate::routes::{Routes, count_written};

/// An INSERT whose target is known. Nothing is stored unless one of its methods succeeds.
pub struct Insertion {
    context: QueryContext,
    destination: Destination,
    header: Header,
}

enum Destination {
    /// With its id, if it is in the catalog.
    Table(Box<Routes>, Option<Uuid>),
    Temporary(String, MemoryRows),
    Function(Arc<TableSpec>, Box<external::FunctionTarget>),
}

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Data,
    /// Only a SELECT with ORDER BY ALL gives the same blocks again when it is retried.
    Select {
        is_stable: bool,
    },
}

impl Destination {
    fn spec(&self) -> &Arc<TableSpec> {
        match self {
            Self::Table(routes, _) => routes.spec(),
            Self::Temporary(_, rows) => &rows.spec,
            Self::Function(spec, ..) => spec,
        }
    }
}

impl Insertion {
    pub async fn prepare(context: &QueryContext, insert: &Insert) -> Result<Self> {
        let destination = match &insert.target {
            InsertTarget::Function { call, partition_by } => {
                let (spec, target) =
                    Box::pin(external::function_target(context, call, partition_by.as_ref(), insert, None))
                        .await?;
                Destination::Function(spec, target.into())
            }
            InsertTarget::Table(path) => {
                let TableName { database, table } = path.resolve(&context.database);
                for item in &insert.columns {
                    if let ExprKind::Asterisk(asterisk) = &item.kind
                        && ![database.clone(), table.clone()].ends_with(&asterisk.qualifier)
                    {
                        bail!(
                            UnknownIdentifier,
                            "{item} names another table than {table}, which is inserted into"
                        );
                    }
                }
                match MemoryRows::temporary(context, &path.table).filter(|_| path.database.is_none()) {
                    Some(rows) => Destination::Temporary(path.table.clone(), rows),
                    None => {
                        let found = DatabaseCatalog::of(context).find_to_write(context, path).await?;
                        if matches!(found.spec.engine, TableEngine::View | TableEngine::Merge)
                            || found.spec.engine.is_dictionary()
                        {
                            return Err(found.unsupported("INSERT"));
                        }
                        if found.spec.engine_name() == "File"
                            && context.settings.engine_file_truncate_on_insert
                        {
                            return Err(found.unsupported("engine_file_truncate_on_insert"));
                        }
                        let id = Some(found.entry.id).filter(|_| !found.name.database.is_empty());
                        let routes = Routes::open(context, found, true).await?;
                        match routes.spec().table_function().as_ref().filter(|_| routes.is_direct()) {
                            Some(call) => {
                                let declared = Some(routes.spec().create.columns.clone());
                                let (spec, target) = Box::pin(external::function_target(
                                    context, call, None, insert, declared,
                                ))
                                .await?;
                                Destination::Function(spec, target.into())
                            }
                            None => Destination::Table(routes.into(), id),
                        }
                    }
                }
            }
        };
        let header = listed_columns(destination.spec(), &insert.columns, &context.settings)?;
        Ok(Self { context: context.clone(), destination, header })
    }

    /// The rows have their MATERIALIZED columns too.
    pub(crate) fn of_stored_rows(context: &QueryContext, table: ResolvedTable) -> Self {
        Self { header: table.spec.header.clone(), ..Self::into_new_table(context, table) }
    }

    pub(crate) fn into_new_table(context: &QueryContext, table: ResolvedTable) -> Self {
        let destination = Destination::Table(Routes::alone(context, table).into(), None);
        Self { context: context.clone(), header: ordinary_columns(destination.spec()), destination }
    }

    /// As with a list of columns.
    pub(crate) fn listing(self, columns: &[Expr]) -> Result<Self> {
        Ok(Self { header: listed_columns(self.destination.spec(), columns, &self.context.settings)?, ..self })
    }

    /// The columns that the data must have.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// All of the table's.
    pub fn columns(&self) -> &[TableColumn] {
        &self.destination.spec().columns
    }

    /// The batches match [`Self::header`] by position.
    pub async fn blocks(self, batches: Batches) -> Result<()> {
        let header = self.header.clone();
        self.store(&header, whole_blocks(batches), Origin::Data).await
    }

    /// `data` is read on a thread that may block.
    pub async fn data(self, format: &str, data: Box<dyn Read + Send>) -> Result<()> {
        let header = self.header.clone();
        let reader =
            Format::from_name(format)?.reader(&header, &input::input_options(&self.context), data)?;
        self.store(&header, input::blocks(reader), Origin::Data).await
    }

    /// The query's columns match [`Self::header`] by position, and are converted.
    pub async fn select(self, query: &Query) -> Result<()> {
        let insertion = names_no_column(query).then(|| self.header.clone());
        // These rows are no result, so its limits do not hold for them.
        let mut settings = Settings::clone(&self.context.settings);
        (settings.max_result_rows, settings.max_result_bytes) = (0, 0);
        let result =
            select(&QueryContext { insertion, ..self.context.with_settings(settings) }, query).await?;
        let (given, wanted) = (result.header.len(), self.header.len());
        if given != wanted {
            bail!(
                NumberOfColumnsDoesntMatch,
                "The SELECT has {given} columns, but the INSERT needs {wanted}"
            );
        }
        let header = result.header.clone();
        let is_stable = query.last_select().order_by_all;
        self.store(&header, whole_blocks(result.into_rows()), Origin::Select { is_stable }).await
    }

    async fn store(
        self,
        source: &Header,
        blocks: BoxStream<'static, Result<InputBlock>>,
        origin: Origin,
    ) -> Result<()> {
        let Self { context, destination, header } = self;
        let spec = destination.spec().clone();
        let null_as_default = origin != Origin::Data && context.settings.insert_null_as_default;
        let shaper =
            RowShaper::inserting(&context, &spec, source, |name| header.position(name), null_as_default)
                .await?;
        let counting = context.clone();
        let rows =
            blocks.try_filter(|block| std::future::ready(block.batch.num_rows() > 0)).map(move |block| {
                counting.check_cancelled()?;
                let batch = block.and_then(|block| shaper.shape(&block.batch, &block.omitted))?;
                count_written(&counting, &batch);
                Ok(batch)
            });
        Box::pin(deliver(&context, destination, rows.boxed(), origin)).await?;
        refresh_temporary(&context).await
    }
}

/// Whether it takes columns only by `*`. Virtual columns and the names of formats do not count.
fn names_no_column(query: &Query) -> bool {
    let mut has_names = false;
    query.for_each_expr(|part| {
        if let ExprKind::Identifier(parts) = &part.kind {
            has_names |= !["_file", "_path"].contains(&&*parts[0]) && Format::from_name(&parts[0]).is_err();
        }
    });
    !has_names
}

async fn deliver(
    context: &QueryContext,
    destination: Destination,
    rows: Batches,
    origin: Origin,
) -> Result<()> {
    match destination {
        Destination::Temporary(name, table) => {
            let added: Vec<_> = rows.map(|batch| memory::Block::new(context, batch?)).try_collect().await?;
            let (spec, append) = (table.spec.clone(), |blocks: &mut Vec<_>| {
                blocks.extend(added);
                Ok(())
            });
            table.changed(&spec, append).map(|table| table.into_temporary(context, &name))
        }
        Destination::Function(spec, target) => target.write(context, &spec.header, rows).await,
        Destination::Table(routes, _) if routes.is_direct() && routes.spec().engine.is_external() => {
            external::insert(context, routes.spec(), rows).await
        }
        Destination::Table(routes, id) => store_rows(context, *routes, id, rows, origin).await,
    }
}

async fn store_rows(
    context: &QueryContext,
    mut routes: Routes,
    id: Option<Uuid>,
    mut rows: Batches,
    origin: Origin,
) -> Result<()> {
    let (settings, mut insert) = (&context.settings, routes.begin().await?);
    // Several sources may keep their tokens in one target.
    let scope = if routes.stores_rows() { String::new() } else { routes.first().entry.id.to_string() };
    let deduplicates =
        settings.insert_deduplicate && settings.deduplicate_insert != InsertDeduplication::Disable;
    let token = Some(&settings.insert_deduplication_token).filter(|token| deduplicates && !token.is_empty());
    let is_known = token.is_some_and(|token| !insert.use_token(&format!("{scope}{token}")));
    let hashes_rows = deduplicates
        && token.is_none()
        && routes.stores_rows()
        && origin != Origin::Select { is_stable: false };
    let mut has_more = true;
    while has_more {
        let block;
        (block, has_more) = Block::gather(context, &mut rows).await?;
        if !is_known && !block.batches.is_empty() && (!hashes_rows || insert.use_rows(&block)?) {
            routes.push(&mut insert, block).await?;
        }
    }
    if insert.commit(origin == Origin::Data && id.is_some(), check_not_dropped(context, id)).await? {
        routes.write_unlogged(false).await?;
    }
    Ok(())
}

/// `id` is `None` for a table that is temporary or being created.
async fn check_not_dropped(context: &QueryContext, id: Option<Uuid>) -> Result<()> {
    let Some(id) = id else { return Ok(()) };
    let catalog = DatabaseCatalog::of(context).catalog(max_age(&context.settings)).await?;
    // The commit finds a table that has moved to another disk.
    let has_moved = catalog.state.dropped.get(&id).is_some_and(|own| own.moved_to.is_some());
    if !has_moved && !catalog.state.tables().any(|(_, entry)| entry.id == id) {
        bail!(TableIsDropped, "The table was dropped while the INSERT ran");
    }
    Ok(())
}

fn whole_blocks(batches: Batches) -> BoxStream<'static, Result<InputBlock>> {
    batches.map_ok(|batch| InputBlock { batch, omitted: Vec::new() }).boxed()
}

fn ordinary_columns(spec: &TableSpec) -> Header {
    let ordinary = spec
        .columns
        .iter()
        .filter(|column| matches!(column.default_kind(), None | Some(DefaultKind::Default)));
    ordinary.map(|column| column.named_type()).collect()
}

fn listed_columns(spec: &TableSpec, list: &[Expr], settings: &Settings) -> Result<Header> {
    let ordinary = ordinary_columns(spec);
    let mut names = Vec::new();
    for item in list {
        match &item.kind {
            ExprKind::Asterisk(asterisk) => names.extend(matching(&ordinary, asterisk, settings)?),
            _ => names.push(item.column_name()),
        }
    }
    let column = |(index, name): (usize, &String)| match ordinary.position(name) {
        _ if names[..index].contains(name) => {
            bail!(DuplicateColumn, "Column {name} is listed more than once")
        }
        Some(position) => Ok(ordinary[position].clone()),
        None if let Some(position) =
            spec.header.position(name).filter(|_| settings.insert_allow_materialized_columns) =>
        {
            Ok(spec.header[position].clone())
        }
        None if let Some(own) =
            spec.column(name).filter(|own| own.default_kind() == Some(DefaultKind::Ephemeral)) =>
        {
            Ok(own.named_type())
        }
        None if spec.header.position(name).is_some() => {
            bail!(IllegalColumn, "Cannot insert column {name}, because it is MATERIALIZED")
        }
        None => {
            let hint = suggestion(name, ordinary.iter().map(|column| column.name.as_str()));
            bail!(NoSuchColumnInTable, "No such column {name} in the table{hint}")
        }
    };
    let header: Header = if list.is_empty() {
        ordinary.clone()
    } else {
        names.iter().enumerate().map(column).collect::<Result<_>>()?
    };
    if header.is_empty() {
        bail!(EmptyListOfColumnsPassed, "The INSERT has no columns");
    }
    Ok(header)
}

fn matching(columns: &Header, asterisk: &Asterisk, settings: &Settings) -> Result<Vec<String>> {
    let mut names: Vec<String> = columns.iter().map(|column| column.name.clone()).collect();
    match &asterisk.matcher {
        ColumnMatcher::All => {}
        ColumnMatcher::Pattern(pattern) => {
            retain_matching(&mut names, String::as_str, pattern, true, settings)?
        }
        ColumnMatcher::List(list) => names = list.iter().map(Expr::column_name).collect(),
    }
    for transformer in &asterisk.transformers {
        match transformer {
            ColumnTransformer::Except { names: excepted, .. } => {
                names.retain(|name| !excepted.contains(name))
            }
            ColumnTransformer::ExceptPattern(pattern) => {
                retain_matching(&mut names, String::as_str, pattern, false, settings)?;
            }
            _ => bail!(BadArguments, "The columns of an INSERT take only EXCEPT"),
        }
    }
    Ok(names)
}
