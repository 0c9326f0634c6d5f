//! The table functions and engines whose rows are outside the server, and the targets of `INSERT INTO FUNCTION`.

use std::sync::Arc;

use hothouse_context::Batches;
use hothouse_core::{Header, Result, TableVersion, bail};
use hothouse_planner::{QueryContext, Source, Table, TableColumn, select_header};
use hothouse_sql::{
    ColumnDeclaration, CreateTable, Expr, Insert, InsertSource, OutsideSource, TableFunctionCall,
};
use hothouse_tables::definition::declarations;
use hothouse_tables::spec::TableSpec;
use hothouse_tables::spec::references::referenced;

use crate::FileSpec;
use crate::remote::RemoteTable;
use crate::structure::{Declared, declared, spec_of, structure_columns};

async fn files_of(context: &QueryContext, create: &CreateTable) -> Result<FileSpec> {
    let Some(engine) = &create.storage.engine else { bail!(LogicalError, "A table of files has no engine") };
    FileSpec::from_engine(context, engine).await
}

/// Checks the engine's arguments, and takes the columns from the files if the statement gives none.
pub async fn complete(context: &QueryContext, create: &mut CreateTable) -> Result<()> {
    let files = files_of(context, create).await?;
    if create.columns.is_empty() {
        create.columns = declarations(&files.infer_header(context).await?);
    }
    files.check(context)
}

pub async fn open(context: &QueryContext, spec: &TableSpec, version: TableVersion) -> Result<Source> {
    let declared = Declared { version, ..declared(context, spec).await? };
    files_of(context, &spec.create).await?.open_as(context, Some(declared)).await
}

pub async fn insert(context: &QueryContext, spec: &TableSpec, rows: Batches) -> Result<()> {
    let partition_by = spec.create.storage.partition_by.as_ref().map(|key| spec.expand(key)).transpose()?;
    files_of(context, &spec.create).await?.write(context, &spec.header, partition_by.as_ref(), rows).await
}

/// `call` names an [`OutsideSource`].
pub async fn function(context: &QueryContext, call: &TableFunctionCall) -> Result<Source> {
    match RemoteTable::open(context, call).await? {
        Some(table) => Ok(Source::Table(Arc::new(table))),
        None => FileSpec::from_call(context, call).await?.open(context).await,
    }
}

pub enum FunctionTarget {
    /// With the PARTITION BY.
    Files(Box<FileSpec>, Option<Expr>),
    Server(Box<RemoteTable>),
    Null,
}

impl FunctionTarget {
    pub async fn write(&self, context: &QueryContext, header: &Header, rows: Batches) -> Result<()> {
        match self {
            Self::Files(files, partition_by) => {
                files.write(context, header, partition_by.as_ref(), rows).await
            }
            Self::Server(table) => table.insert(context, header, rows).await,
            Self::Null => futures::TryStreamExt::try_for_each(rows, |_| std::future::ready(Ok(()))).await,
        }
    }
}

/// The target of `INSERT INTO FUNCTION`. Without `declared` columns or a structure, files have the columns of the
/// SELECT, or else of the file that exists.
pub async fn function_target(
    context: &QueryContext,
    call: &TableFunctionCall,
    partition_by: Option<&Expr>,
    Insert { source, columns: listed, .. }: &Insert,
    declared: Option<Vec<ColumnDeclaration>>,
) -> Result<(Arc<TableSpec>, FunctionTarget)> {
    if call.name == "null" {
        let arguments = hothouse_planner::table_function_arguments(context, &call.arguments).await?;
        let columns = match (arguments.first().and_then(|text| text.as_str()), source) {
            (None, InsertSource::Select(query)) => declarations(&select_header(context, query).await?),
            (structure, _) => structure_columns(structure.unwrap_or_default(), &context.settings)?,
        };
        return Ok((spec_of(context, columns).await?, FunctionTarget::Null));
    } else if !OutsideSource::functions().any(|name| name == call.name) {
        return Err(hothouse_core::Error::unsupported(format_args!("INSERT INTO FUNCTION {}", call.name)));
    } else if let Some(table) = RemoteTable::open(context, call).await? {
        // The other server fills in the defaults of the rest.
        let listed: Option<Vec<_>> = listed.iter().map(Expr::as_name).collect();
        let is_sent =
            |name: &str| listed.as_ref().is_none_or(|names| names.is_empty() || names.contains(&name));
        let sent = table.columns().iter().filter(|column| !column.is_virtual && is_sent(&column.name));
        let header: Header = sent.clone().map(TableColumn::named_type).collect();
        let mut columns = declarations(&header);
        // Data may leave fields out of single rows, whose defaults must be filled in here.
        for (column, own) in
            columns.iter_mut().zip(sent).filter(|_| matches!(source, InsertSource::Data { .. }))
        {
            let is_computable =
                |(_, expr): &(_, Expr)| referenced([expr]).iter().all(|name| header.position(name).is_some());
            column.default =
                own.default.clone().map(|default| (default.kind, default.expr)).filter(is_computable);
        }
        let spec = spec_of(context, columns).await?;
        return Ok((spec, FunctionTarget::Server(table.into())));
    }
    let files = FileSpec::from_call(context, call).await?;
    let columns = match (&files.structure, source) {
        _ if let Some(declared) = declared => declared,
        (Some(structure), _) => structure_columns(structure, &context.settings)?,
        (None, InsertSource::Select(query)) => declarations(&select_header(context, query).await?),
        (None, InsertSource::Data { .. } | InsertSource::Input { .. }) => {
            declarations(&files.infer_header(context).await?)
        }
    };
    let spec = spec_of(context, columns).await?;
    let is_repeated = |&(index, name): &(usize, &String)| spec.header.position(name) != Some(index);
    if let Some((_, name)) = spec.header.iter().map(|column| &column.name).enumerate().find(is_repeated) {
        bail!(IllegalColumn, "There are two columns named {name}");
    }
    Ok((spec, FunctionTarget::Files(files.into(), partition_by.cloned())))
}
