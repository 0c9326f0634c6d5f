//! A table over the files that a [`FileSpec`] matched.

use std::fmt;
use std::sync::Arc;

use arrow::array::ArrayRef;
use async_trait::async_trait;
use datafusion::physical_plan::ExecutionPlan;
use hothouse_core::{Header, Result, TableVersion};
use hothouse_planner::{QueryContext, ScanRequest, Table, TableColumn};
use hothouse_scan::{Bounds, ColumnSource, Pruner, Scan, ScanFile, ScanOrigin, footer};
use hothouse_storage::{ListedFile, StatesFolder};

use crate::FileSpec;
use crate::format::FileFormat;
use crate::input::file_options;
use crate::listing::{FileListing, fingerprint};
use crate::path_columns::{hive_columns, virtual_columns};
use crate::streamed::StreamedFiles;
use crate::structure::{Declared, FillDefaults};

pub(crate) struct FileTable {
    files: Vec<ListedFile>,
    format: FileFormat,
    /// The columns in the files.
    header: Header,
    fill: Option<FillDefaults>,
    version: TableVersion,
    /// The path or URL that matched them.
    pattern: String,
    columns: Vec<TableColumn>,
    /// For each column that comes from the paths, its value for each file.
    path_values: Vec<Option<ArrayRef>>,
}

impl fmt::Debug for FileTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} files in {}", self.files.len(), self.format.format.name())
    }
}

impl FileTable {
    pub async fn open(context: &QueryContext, spec: &FileSpec, declared: Option<Declared>) -> Result<Self> {
        let files = spec.list(context).await?;
        let format = FileFormat::for_reading(spec, &files).await?;
        let is_declared = declared.is_some();
        let Declared { columns, header, fill, version } = match declared {
            Some(declared) => {
                format.check_columns(context, &files, &declared.header).await.map(|()| declared)?
            }
            None => format.infer_for_insertion(context, &files).await?.into(),
        };
        FileListing::record(context, version.id, fingerprint(&files), spec, |spec, context| async move {
            Ok(fingerprint(&spec.list(&context).await?))
        });
        let mut table = Self {
            path_values: vec![None; columns.len()],
            files,
            format,
            header,
            fill,
            version,
            pattern: spec.location.name().into(),
            columns,
        };
        if context.settings.use_hive_partitioning {
            let options = file_options(context);
            for (column, values) in hive_columns(&table.files, &table.columns, &options)? {
                match table.position(&column.name) {
                    Some(position) => table.path_values[position] = Some(values),
                    None => table.push(TableColumn { is_virtual: is_declared, ..column }, values),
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

    /// Whether a file may give no value for a column. Only the footers of Parquet can rule that out.
    async fn may_omit(&self, context: &QueryContext, columns: &[&TableColumn]) -> Result<bool> {
        if columns.is_empty() || !self.format.is_scannable(&self.files) {
            return Ok(!columns.is_empty());
        }
        for file in &self.files {
            let footer = footer(context, &file.object).await?;
            let is_given = |column: &&TableColumn| {
                let field = footer.schema().field_with_name(&column.name);
                field.is_ok_and(|field| !field.is_nullable() || column.data_type.is_nullable())
            };
            if !columns.iter().all(is_given) {
                return Ok(true);
            }
        }
        Ok(false)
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

    fn version(&self) -> TableVersion {
        self.version
    }

    async fn scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Arc<dyn ExecutionPlan>> {
        let (scan, files, fill) = self.pruned(context, request).await?;
        if fill.is_none() && self.format.is_scannable(&self.files) {
            return scan.plan(context).await;
        }
        let options = file_options(context);
        StreamedFiles { format: self.format, header: self.header.clone(), fill, options }
            .plan(context, scan, files)
    }

    async fn parquet_scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Option<Scan>> {
        if !self.format.is_scannable(&self.files) {
            return Ok(None);
        }
        let (scan, _, fill) = self.pruned(context, request).await?;
        Ok(fill.is_none().then_some(scan))
    }

    fn reads_elements(&self) -> bool {
        self.format.is_scannable(&self.files) && self.fill.is_none()
    }
}

impl FileTable {
    /// The files whose paths pass the filters, as a scan and as they were listed, and the defaults that they may need.
    async fn pruned(
        &self,
        context: &QueryContext,
        request: ScanRequest,
    ) -> Result<(Scan, Vec<ListedFile>, Option<FillDefaults>)> {
        let states = StatesFolder::new(context.engine.storage.database_disk()?, Default::default());
        let origin =
            ScanOrigin { identity: self.pattern.clone(), states: Some(states), ..ScanOrigin::default() };
        let ScanRequest { columns: wanted, schema, filters, limit, .. } = request;
        let columns: Vec<_> = wanted.iter().map(|&column| self.columns[column].named_type()).collect();
        let bounds = |column: usize| self.path_values[wanted[column]].clone().map(Bounds::exactly);
        let kept = Pruner::new(&columns, &filters).keep(self.files.len(), &bounds);
        let file = |file: usize| {
            let source = |&column: &usize| match &self.path_values[column] {
                Some(values) => ColumnSource::Constant(values.slice(file, 1)),
                None => ColumnSource::Named(self.columns[column].name.clone()),
            };
            ScanFile {
                object: self.files[file].object.clone(),
                columns: wanted.iter().map(source).collect(),
                deleted_rows: None,
                slices: None,
            }
        };
        let scan = Scan {
            schema,
            columns,
            files: kept.set_indices().map(file).collect(),
            filters,
            limit,
            shared: None,
            origin: Arc::new(origin),
        };
        let with_defaults: Vec<_> = wanted
            .iter()
            .map(|&column| &self.columns[column])
            .filter(|column| column.default.is_some())
            .collect();
        let fill = if self.may_omit(context, &with_defaults).await? { self.fill.clone() } else { None };
        Ok((scan, kept.set_indices().map(|file| self.files[file].clone()).collect(), fill))
    }
}
