//! A snapshot as a table.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::physical_plan::ExecutionPlan;
use hothouse_core::{DataType, Error, Header, NamedType, Result, TableVersion, column, err};
use hothouse_planner::{QueryContext, ScanRequest, Table, TableColumn};
use hothouse_scan::{ColumnSource, Scan, ScanFile, ScanOrigin};
use hothouse_storage::StatesFolder;
use itertools::Itertools;

use super::snapshot::{DataFile, Sieve, Snapshot};
use crate::path_columns::virtual_columns;

pub struct LakeTable {
    snapshot: Box<dyn Snapshot>,
    /// Those of the lake, and then the virtual ones.
    columns: Vec<TableColumn>,
    /// For each of the former, its position in the snapshot.
    positions: Vec<usize>,
    version: TableVersion,
}

impl fmt::Debug for LakeTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("LakeTable")
    }
}

impl LakeTable {
    pub(super) fn new(
        snapshot: Box<dyn Snapshot>,
        declared: Option<Header>,
        version: TableVersion,
    ) -> Result<Self> {
        let own: Header =
            snapshot.columns().iter().map(|own| NamedType::new(&own.name, own.data_type.clone())).collect();
        let header = declared.unwrap_or_else(|| own.clone());
        let position = |NamedType { name, data_type }: &NamedType| match own.position(name) {
            Some(at) if has_same_fields(&snapshot.columns()[at].data_type, data_type) => Ok(at),
            Some(_) => Err(Error::unsupported(format_args!("Reading {name} with other fields than its own"))),
            None => Err(err!(ThereIsNoColumn, "The table has no column {name}")),
        };
        let mut columns = TableColumn::from_header(&header);
        let virtuals = virtual_columns(&[])?.into_iter().map(|(column, _)| column);
        columns.extend(virtuals.filter(|own| {
            ["_path", "_file", "_size"].contains(&&*own.name) && header.position(&own.name).is_none()
        }));
        Ok(Self { positions: header.iter().map(position).try_collect()?, snapshot, columns, version })
    }

    pub fn header(&self) -> Header {
        self.columns[..self.positions.len()].iter().map(TableColumn::named_type).collect()
    }

    fn scan_file(&self, context: &QueryContext, own: DataFile, wanted: &[usize]) -> Result<ScanFile> {
        let mut stored = own.columns.into_iter();
        let source = |&position: &usize| {
            let column = &self.columns[position];
            let Some(&own_position) = self.positions.get(position) else {
                let values = virtual_columns(std::slice::from_ref(&own.file))?
                    .into_iter()
                    .find(|own| own.0.name == column.name);
                return values
                    .map(|own| ColumnSource::Constant(own.1))
                    .ok_or_else(|| err!(LogicalError, "No such virtual column"));
            };
            let mut source =
                stored.next().ok_or_else(|| err!(LogicalError, "A column of a lake has no source"))?;
            let own_type = &self.snapshot.columns()[own_position].data_type;
            if let ColumnSource::Constant(value)
            | ColumnSource::Field(hothouse_scan::FieldSource { otherwise: value, .. }) = &mut source
                && *own_type != column.data_type
            {
                // A nested column that a file lacks is always empty.
                *value = match value.logical_null_count() {
                    0 if !value.data_type().is_nested() => hothouse_functions::cast_array(
                        value,
                        own_type,
                        &column.data_type,
                        &context.function_context(),
                    )?,
                    _ => column::defaults(&column.data_type, 1)?,
                };
            }
            Ok(source)
        };
        let columns = wanted.iter().map(source).collect::<Result<_>>()?;
        let mut bitmap = Vec::new();
        own.deleted_rows
            .iter()
            .filter(|rows| !rows.is_empty())
            .try_for_each(|rows| rows.serialize_into(&mut bitmap))?;
        let deleted_rows = (!bitmap.is_empty()).then(|| own.file.object.companion(bitmap.into()));
        Ok(ScanFile { object: own.file.object, deleted_rows, columns, slices: None })
    }

    async fn files(&self, context: &QueryContext, request: ScanRequest) -> Result<Scan> {
        let ScanRequest { columns: wanted, schema, filters, limit, .. } = request;
        let stored = wanted
            .iter()
            .filter_map(|position| Some((&self.columns[*position], *self.positions.get(*position)?)));
        // The metadata bounds a column only in the type that the lake gives it.
        let (bounded, positions) = stored
            .clone()
            .filter(|(column, position)| column.data_type == self.snapshot.columns()[*position].data_type)
            .map(|(column, position)| (column.named_type(), position))
            .unzip();
        let (stored, sieve) =
            (stored.map(|(_, position)| position).collect_vec(), Sieve::new(bounded, positions, &filters));
        let files = self.snapshot.files(context, &stored, &sieve).await?;
        context.events.add(hothouse_core::Event::SelectedParts, files.len() as u64);
        let states = StatesFolder::new(context.engine.storage.database_disk()?, Default::default());
        Ok(Scan {
            schema,
            columns: wanted.iter().map(|position| self.columns[*position].named_type()).collect(),
            files: files.into_iter().map(|file| self.scan_file(context, file, &wanted)).try_collect()?,
            filters,
            limit,
            shared: None,
            origin: Arc::new(ScanOrigin {
                identity: self.snapshot.identity(),
                states: Some(states),
                ..ScanOrigin::default()
            }),
        })
    }
}

/// The scan pairs the elements of a tuple with the lake's fields by their order.
fn has_same_fields(own: &DataType, wanted: &DataType) -> bool {
    match (own.base(), wanted.base()) {
        (DataType::Tuple(own), DataType::Tuple(wanted)) => {
            own.names == wanted.names
                && own.elements.iter().zip(&wanted.elements).all(|(own, wanted)| has_same_fields(own, wanted))
        }
        (DataType::Array(own), DataType::Array(wanted)) => has_same_fields(own, wanted),
        (DataType::Map(own_key, own), DataType::Map(key, wanted)) => {
            has_same_fields(own_key, key) && has_same_fields(own, wanted)
        }
        _ => true,
    }
}

#[async_trait]
impl Table for LakeTable {
    fn columns(&self) -> &[TableColumn] {
        &self.columns
    }

    fn version(&self) -> TableVersion {
        self.version
    }

    async fn scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Arc<dyn ExecutionPlan>> {
        self.files(context, request).await?.plan(context).await
    }

    async fn parquet_scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Option<Scan>> {
        self.files(context, request).await.map(Some)
    }
}
