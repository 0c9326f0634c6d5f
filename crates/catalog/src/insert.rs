//! INSERT: from blocks, from data in a format, or from a SELECT.

use std::io::Read;
use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use hothouse_context::{Batches, batch_bytes};
use hothouse_core::{Event, Header, Result, Settings, bail, suggestion};
use hothouse_files::{FileSpec, engine as external, input};
use hothouse_formats::{Format, InputBlock};
use hothouse_planner::{QueryContext, retain_matching, select};
use hothouse_sql::{
    Asterisk, ColumnMatcher, ColumnTransformer, DefaultKind, Expr, ExprKind, Insert, InsertTarget, Query,
};
use hothouse_tables::memory::{Block, MemoryRows};
use hothouse_tables::shaper::RowShaper;
use hothouse_tables::spec::{TableEngine, TableSpec};

use crate::databases::{DatabaseCatalog, ResolvedTable, TableData, max_age};

/// An INSERT whose target is known. Nothing is stored unless one of its methods succeeds.
pub struct Insertion {
    context: QueryContext,
    destination: Destination,
    header: Header,
}

pub(crate) enum Destination {
    Table(ResolvedTable),
    /// A table that is being created.
    Unnamed(ResolvedTable),
    Temporary(String, MemoryRows),
    /// With its PARTITION BY.
    Function(Arc<TableSpec>, Box<FileSpec>, Option<Expr>),
}

impl Destination {
    fn spec(&self) -> &Arc<TableSpec> {
        match self {
            Self::Table(found) | Self::Unnamed(found) => &found.spec,
            Self::Temporary(_, rows) => &rows.spec,
            Self::Function(spec, ..) => spec,
        }
    }
}

impl Insertion {
    pub async fn prepare(context: &QueryContext, insert: &Insert) -> Result<Self> {
        let destination = match &insert.target {
            InsertTarget::Function { call, partition_by } => {
                let (spec, files) =
                    Box::pin(external::function_target(context, call, &insert.source)).await?;
                Destination::Function(spec, files.into(), partition_by.clone())
            }
            InsertTarget::Table(path) => {
                match MemoryRows::temporary(context, &path.table).filter(|_| path.database.is_none()) {
                    Some(rows) => Destination::Temporary(path.table.clone(), rows),
                    None => {
                        let found = DatabaseCatalog::of(context)
                            .find_newest(context, &path.resolve(&context.database))
                            .await?;
                        if found.spec.engine == TableEngine::View || found.spec.engine.is_dictionary() {
                            return Err(found.unsupported("INSERT"));
                        }
                        Destination::Table(found)
                    }
                }
            }
        };
        let header = listed_columns(destination.spec(), &insert.columns, &context.settings)?;
        Ok(Self { context: context.clone(), destination, header })
    }

    pub(crate) fn into_new_table(context: &QueryContext, destination: Destination) -> Self {
        Self { context: context.clone(), header: ordinary_columns(destination.spec()), destination }
    }

    /// The columns that the data must have.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// The batches match [`Self::header`] by position.
    pub async fn blocks(self, batches: Batches) -> Result<()> {
        let header = self.header.clone();
        self.store(&header, whole_blocks(batches), false).await
    }

    /// `data` is read on a thread that may block.
    pub async fn data(self, format: &str, data: Box<dyn Read + Send>) -> Result<()> {
        let header = self.header.clone();
        let reader =
            Format::from_name(format)?.reader(&header, &input::input_options(&self.context), data)?;
        self.store(&header, input::blocks(reader), false).await
    }

    /// The query's columns match [`Self::header`] by position, and are converted.
    pub async fn select(self, query: &Query) -> Result<()> {
        let result = select(&self.context, query).await?;
        let (given, wanted) = (result.header.len(), self.header.len());
        if given != wanted {
            bail!(
                NumberOfColumnsDoesntMatch,
                "The SELECT has {given} columns, but the INSERT needs {wanted}"
            );
        }
        let header = result.header.clone();
        self.store(&header, whole_blocks(result.into_rows()), true).await
    }

    async fn store(
        self,
        source: &Header,
        blocks: BoxStream<'static, Result<InputBlock>>,
        is_select: bool,
    ) -> Result<()> {
        let Self { context, destination, header } = self;
        let spec = destination.spec().clone();
        let positions: Vec<_> = spec.header.iter().map(|column| header.position(&column.name)).collect();
        let null_as_default = is_select && context.settings.insert_null_as_default;
        let shaper = RowShaper::new(&context, &spec, source, &positions, null_as_default)
            .await?
            .checking(&context, &spec)
            .await?;
        let counting = context.clone();
        let rows =
            blocks.try_filter(|block| std::future::ready(block.batch.num_rows() > 0)).map(move |block| {
                counting.check_cancelled()?;
                let batch = block.and_then(|block| shaper.shape(&block.batch, &block.omitted))?;
                let (rows, bytes) = (batch.num_rows() as u64, batch_bytes(&batch) as u64);
                counting.progress.add_written(rows, bytes);
                counting.events.add(Event::InsertedRows, rows);
                counting.events.add(Event::InsertedBytes, bytes);
                Ok(batch)
            });
        Box::pin(deliver(&context, destination, rows.boxed(), !is_select)).await
    }
}

async fn deliver(
    context: &QueryContext,
    destination: Destination,
    rows: Batches,
    may_defer: bool,
) -> Result<()> {
    let gather = |rows: Batches| rows.map(|batch| Block::new(context, batch?)).try_collect::<Vec<_>>();
    let append = |added: Vec<Block>| {
        |blocks: &mut Vec<Block>| {
            blocks.extend(added);
            Ok(())
        }
    };
    let is_named = matches!(destination, Destination::Table(_));
    match destination {
        Destination::Temporary(name, table) => {
            let spec = table.spec.clone();
            table
                .changed(&spec, append(gather(rows).await?))
                .map(|table| table.into_temporary(context, &name))
        }
        Destination::Function(spec, files, partition_by) => {
            files.write(context, &spec.header, partition_by.as_ref(), rows).await
        }
        Destination::Table(found) | Destination::Unnamed(found) => match &found.rows {
            TableData::Inline(_) if found.spec.engine.is_external() => {
                external::insert(context, &found.spec, rows).await
            }
            TableData::MergeTree(snapshot) => {
                let id = is_named.then_some(found.entry.id);
                snapshot.insert(context, rows, may_defer && is_named, || check_not_dropped(context, id)).await
            }
            TableData::Inline(table) if found.spec.engine == TableEngine::Memory => {
                table
                    .change(context, &found.spec, found.entry.id.as_u128(), append(gather(rows).await?))
                    .await
            }
            TableData::Inline(_) => rows.try_for_each(|_| std::future::ready(Ok(()))).await,
        },
    }
}

/// `id` is `None` for a table that is being created, which is not in the catalog yet.
async fn check_not_dropped(context: &QueryContext, id: Option<uuid::Uuid>) -> Result<()> {
    let Some(id) = id else { return Ok(()) };
    let catalog = DatabaseCatalog::of(context).catalog(max_age(&context.settings)).await?;
    if !catalog.state.tables().any(|(_, entry)| entry.id == id) {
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
