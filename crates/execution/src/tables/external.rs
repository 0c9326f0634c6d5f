//! Tables whose rows are files that others can read and write: the S3 and AzureBlobStorage engines, and the
//! structures of `file()`, `s3()` and their kin. What is done with the files is up to [`crate::files`].

use std::sync::Arc;

use hothouse_core::{Header, Result, Settings, TableVersion, bail};
use hothouse_formats::InputBlock;
use hothouse_sql::{
    ColumnDeclaration, CreateTable, Definition, IfExists, InsertSource, StatementKind, Storage,
    TableFunctionCall, TableKind, TablePath,
};

use super::create::{declarations, first_spec, infer_types};
use super::shaper::Shaper;
use super::spec::TableSpec;
use crate::files::{Declared, FileSpec};
use crate::{Batches, QueryContext, Source, select_header};

/// The columns of a table function's `structure` argument.
pub async fn declared_structure(context: &QueryContext, structure: &str) -> Result<Declared> {
    match structure.parse::<Header>() {
        Ok(header) => Ok(header.into()),
        Err(_) => {
            declared(context, &*spec_of(context, structure_columns(structure, &context.settings)?).await?)
                .await
        }
    }
}

fn structure_columns(structure: &str, settings: &Settings) -> Result<Vec<ColumnDeclaration>> {
    let not_a_list = match structure.parse::<Header>() {
        Ok(header) => return Ok(declarations(&header)),
        Err(error) => error,
    };
    // Only a table's definition can have defaults.
    let parsed = hothouse_sql::parse(format!("CREATE TABLE _ ({structure})").as_bytes(), settings);
    if let Ok(StatementKind::Definition(definition)) = parsed.map(|parsed| parsed.statement.kind)
        && let Definition::CreateTable(create) = *definition
    {
        return Ok(create.columns);
    }
    Err(not_a_list)
}

async fn spec_of(context: &QueryContext, mut columns: Vec<ColumnDeclaration>) -> Result<Arc<TableSpec>> {
    infer_types(context, &mut columns).await?;
    let create = CreateTable {
        table: TablePath { database: None, table: String::new() },
        kind: TableKind::Table,
        if_exists: IfExists::Fail,
        columns,
        indexes: Vec::new(),
        constraints: Vec::new(),
        storage: Storage::default(),
        source: None,
        comment: None,
    };
    first_spec(context, create)
}

async fn declared(context: &QueryContext, spec: &TableSpec) -> Result<Declared> {
    let mut declared = Declared { columns: spec.columns.clone(), ..spec.header.clone().into() };
    if spec.columns.iter().any(|column| column.default.is_some()) {
        let positions: Vec<_> = (0..spec.header.len()).map(Some).collect();
        let shaper = Shaper::new(context, spec, &spec.header, &positions, false).await?;
        declared.fill = Some(Arc::new(move |block: &InputBlock| shaper.shape(&block.batch, &block.omitted)));
    }
    Ok(declared)
}

async fn files_of(context: &QueryContext, create: &CreateTable) -> Result<FileSpec> {
    let Some(engine) = &create.storage.engine else { bail!(LogicalError, "A table of files has no engine") };
    FileSpec::from_engine(context, engine).await
}

/// Checks the engine's arguments, and takes the columns from the files if the statement gives none.
pub(super) async fn complete(context: &QueryContext, create: &mut CreateTable) -> Result<()> {
    let files = files_of(context, create).await?;
    if create.columns.is_empty() {
        create.columns = declarations(&files.infer_header(context).await?);
    }
    files.check(context)
}

pub(super) async fn open(context: &QueryContext, spec: &TableSpec, version: TableVersion) -> Result<Source> {
    let declared = Declared { version, ..declared(context, spec).await? };
    files_of(context, &spec.create).await?.open_as(context, Some(declared)).await
}

pub(super) async fn insert(context: &QueryContext, spec: &TableSpec, rows: Batches) -> Result<()> {
    let partition_by = spec.create.storage.partition_by.as_ref().map(|key| spec.expand(key)).transpose()?;
    files_of(context, &spec.create).await?.write(context, &spec.header, partition_by.as_ref(), rows).await
}

/// The target of `INSERT INTO FUNCTION`. Without a structure it has the columns of the SELECT, or else of the
/// file that exists.
pub(super) async fn function_target(
    context: &QueryContext,
    call: &TableFunctionCall,
    source: &InsertSource,
) -> Result<(Arc<TableSpec>, FileSpec)> {
    if !crate::FILE_FUNCTIONS.contains(&call.name.as_str()) {
        return Err(hothouse_core::Error::unsupported(format_args!("INSERT INTO FUNCTION {}", call.name)));
    }
    let files = FileSpec::from_call(context, call).await?;
    let columns = match (&files.structure, source) {
        (Some(structure), _) => structure_columns(structure, &context.settings)?,
        (None, InsertSource::Select(query)) => declarations(&select_header(context, query).await?),
        (None, InsertSource::Data { .. }) => declarations(&files.infer_header(context).await?),
    };
    let spec = spec_of(context, columns).await?;
    let is_repeated = |&(index, name): &(usize, &String)| spec.header.position(name) != Some(index);
    if let Some((_, name)) = spec.header.iter().map(|column| &column.name).enumerate().find(is_repeated) {
        bail!(IllegalColumn, "There are two columns named {name}");
    }
    Ok((spec, files))
}
