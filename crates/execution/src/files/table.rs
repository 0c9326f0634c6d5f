//! A table over the files that a [`FileSpec`] matched.

use std::sync::Arc;

use arrow::array::ArrayRef;
use async_trait::async_trait;
use datafusion::physical_plan::ExecutionPlan;
use hothouse_core::{Header, Result};
use hothouse_formats::FormatOptions;
use hothouse_storage::ListedFile;

use super::FileSpec;
use super::format::FileFormat;
use super::path_columns::{hive_columns, virtual_columns};
use super::streamed::StreamedFiles;
use crate::scan::{Bounds, ColumnSource, Pruner, Scan, ScanFile};
use crate::{QueryContext, ScanRequest, Table, TableColumn};

#[derive(Debug)]
pub(super) struct FileTable {
    files: Vec<ListedFile>,
    format: FileFormat,
    /// The columns in the files.
    header: Header,
    columns: Vec<TableColumn>,
    /// For each column that the files' names give, its value for each file.
    path_values: Vec<Option<ArrayRef>>,
}

impl FileTable {
    pub async fn open(context: &QueryContext, spec: &FileSpec) -> Result<Self> {
        let declared = spec.structure.as_deref().map(str::parse::<Header>).transpose()?;
        let files = spec.location.list(context).await?;
        let format = FileFormat::for_reading(spec, &files).await?;
        let header = match declared {
            Some(header) => format.check_columns(context, &files, &header).await.map(|()| header)?,
            None => format.infer(context, &files).await?,
        };
        let columns = TableColumn::from_header(&header);
        let mut table = Self { path_values: vec![None; columns.len()], files, format, header, columns };
        if context.settings.use_hive_partitioning {
            let options = FormatOptions::new(&context.settings, context.time_zone());
            for (column, values) in hive_columns(&table.files, &table.columns, &options)? {
                match table.position(&column.name) {
                    Some(position) => table.path_values[position] = Some(values),
                    None => {
                        table.push(TableColumn { is_virtual: spec.structure.is_some(), ..column }, values)
                    }
                }
            }
        }
        for (column, values) in virtual_columns(&table.files)? {
            if table.position(&column.name).is_none() {
                table.push(column, values);
            }
        }
        Ok(table)
    }

    fn position(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.name == name)
    }

    fn push(&mut self, column: TableColumn, values: ArrayRef) {
        self.columns.push(column);
        self.path_values.push(Some(values));
    }
}

#[async_trait]
impl Table for FileTable {
    fn columns(&self) -> &[TableColumn] {
        &self.columns
    }

    async fn scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Arc<dyn ExecutionPlan>> {
        let ScanRequest { columns: wanted, schema, filters, limit, .. } = request;
        let columns: Vec<_> = wanted.iter().map(|&column| self.columns[column].named_type()).collect();
        let bounds = |column: usize| self.path_values[wanted[column]].clone().map(Bounds::exactly);
        let kept = Pruner::new(&columns, &filters).keep(self.files.len(), &bounds);
        let file = |file: usize| {
            let source = |&column: &usize| match &self.path_values[column] {
                Some(values) => ColumnSource::Constant(values.slice(file, 1)),
                None => ColumnSource::Named(self.columns[column].name.clone()),
            };
            ScanFile { object: self.files[file].object.clone(), columns: wanted.iter().map(source).collect() }
        };
        let scan = Scan { schema, columns, files: kept.set_indices().map(file).collect(), filters, limit };
        if self.format.is_scannable(&self.files) {
            return scan.plan(context).await;
        }
        let options = FormatOptions::new(&context.settings, context.time_zone());
        let files = kept.set_indices().map(|file| self.files[file].clone()).collect();
        StreamedFiles { format: self.format, header: self.header.clone(), options }.plan(context, scan, files)
    }
}
