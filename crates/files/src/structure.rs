//! The columns that a table function's `structure` argument or a table's definition declares for files.

use std::sync::Arc;

use arrow::array::RecordBatch;
use hothouse_core::{Header, Result, Settings, TableVersion};
use hothouse_formats::InputBlock;
use hothouse_planner::{QueryContext, TableColumn};
use hothouse_sql::{
    ColumnDeclaration, CreateTable, Definition, IfExists, StatementKind, TableKind, TablePath,
};
use hothouse_tables::definition::{declarations, first_spec, infer_types};
use hothouse_tables::shaper::RowShaper;
use hothouse_tables::spec::TableSpec;

/// Fills a block's omitted values with their columns' defaults. The block has all the stored columns.
pub type FillDefaults = Arc<dyn Fn(&InputBlock) -> Result<RecordBatch> + Send + Sync>;

/// The columns that a table or a structure gives its files.
pub struct Declared {
    pub columns: Vec<TableColumn>,
    /// The stored columns.
    pub header: Header,
    pub fill: Option<FillDefaults>,
    pub version: TableVersion,
}

impl From<Header> for Declared {
    fn from(header: Header) -> Self {
        Self {
            columns: TableColumn::from_header(&header),
            header,
            fill: None,
            version: TableVersion::default(),
        }
    }
}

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

pub fn structure_columns(structure: &str, settings: &Settings) -> Result<Vec<ColumnDeclaration>> {
    let columns = written_columns(structure, settings)?;
    Ok(if settings.flatten_nested {
        columns.into_iter().flat_map(ColumnDeclaration::flattened).collect()
    } else {
        columns
    })
}

fn written_columns(structure: &str, settings: &Settings) -> Result<Vec<ColumnDeclaration>> {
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

pub async fn spec_of(context: &QueryContext, mut columns: Vec<ColumnDeclaration>) -> Result<Arc<TableSpec>> {
    infer_types(context, &mut columns).await?;
    let table = TablePath { database: None, table: String::new() };
    let create = CreateTable { columns, ..CreateTable::new(table, TableKind::Table, IfExists::Fail) };
    first_spec(context, create)
}

pub async fn declared(context: &QueryContext, spec: &TableSpec) -> Result<Declared> {
    let mut declared = Declared { columns: spec.columns.clone(), ..spec.header.clone().into() };
    if spec.columns.iter().any(|column| column.default.is_some()) {
        let positions: Vec<_> = (0..spec.header.len()).map(Some).collect();
        let shaper = RowShaper::new(context, spec, &spec.header, &positions, false).await?;
        declared.fill = Some(Arc::new(move |block: &InputBlock| shaper.shape(&block.batch, &block.omitted)));
    }
    Ok(declared)
}
