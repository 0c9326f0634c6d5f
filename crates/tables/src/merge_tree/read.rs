//! Reading a snapshot: which parts a query can skip, and how the others go to the scan.

use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray};
use async_trait::async_trait;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr as PlanExpr, ident};
use datafusion::physical_plan::ExecutionPlan;
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_context::Batches;
use hothouse_core::{
    DataType, Event, Header, NamedType, Result, Settings, TableVersion, Value, bail, column, err,
};
use hothouse_execution::expr::RowExpression;
use hothouse_execution::incremental::FinalParts;
use hothouse_functions::TypedExpr;
use hothouse_planner::{Moment, QueryContext, ScanRequest, Statistics, Table, TableColumn};
use hothouse_scan::{Bounds, ColumnSource, Pruner, Scan, ScanFile, ScanOrigin, SharedParts, SkipIndex};
use hothouse_storage::table::{Part, StoredColumn, StoredValue, table_prefix};
use hothouse_storage::{Object, Reader, StatesFolder};
use itertools::Itertools;

use super::{MergeTree, Snapshot};
use crate::spec::engine::MergeMode;
use crate::spec::indexes::TableIndexes;
use crate::spec::keys::{Key, TableKeys};
use crate::spec::references::referenced;

/// A column for mutations, which no query can name.
pub(super) const ROW_NUMBER: &str = "\0row number";

impl MergeTree {
    pub(super) fn part_object(&self, reader: &Reader, part: &Part) -> Object {
        reader.immutable(self.stored.part_path(&part.file), part.bytes).with_checksum(part.checksum)
    }

    pub(super) fn deleted_rows_object(&self, reader: &Reader, part: &Part) -> Option<Object> {
        let deleted = part.deleted.as_ref()?;
        let object = reader.immutable(self.stored.part_path(&deleted.file), deleted.checksum.bytes);
        Some(object.with_checksum(Some(deleted.checksum)))
    }
}

#[async_trait]
impl Table for Snapshot {
    fn columns(&self) -> &[TableColumn] {
        self.spec.readable.as_slice()
    }

    fn version(&self) -> TableVersion {
        TableVersion { id: self.table.id.as_u128(), content: Some(self.state.content_version) }
    }

    fn indexes(&self) -> &[hothouse_sql::IndexDeclaration] {
        &self.spec.create.indexes
    }

    fn sampling_key(&self) -> Option<&hothouse_sql::Expr> {
        self.spec.create.storage.sample_by.as_ref()
    }

    fn supports_final(&self) -> bool {
        *self.spec.merge_mode() != MergeMode::Ordinary
    }

    fn statistics(&self) -> Option<Statistics> {
        let span = |stored: &StoredColumn| {
            let summaries =
                self.state.parts.iter().flat_map(|part| &part.columns).filter(|own| own.id == stored.id);
            let bounds = summaries.flat_map(|own| own.min.iter().chain(&own.max));
            let (least, greatest) = bounds.filter_map(|bound| bound.0.as_i128()).minmax().into_option()?;
            Some((stored.name.clone(), (greatest - least + 1) as f64))
        };
        let rows = self.state.parts.iter().map(|part| part.live_rows()).sum();
        Some(Statistics { rows, spans: self.spec.schema.columns.iter().filter_map(span).collect() })
    }

    async fn scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Arc<dyn ExecutionPlan>> {
        match self.parquet_scan(context, request.clone()).await? {
            Some(scan) => scan.plan(context).await,
            None => self.scan_final(context, request).await,
        }
    }

    async fn parquet_scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Option<Scan>> {
        let indexes = TableIndexes::of(context, &self.spec).await?;
        indexes.check(&self.spec, &request.filters, &context.settings)?;
        if request.is_final {
            return Ok(None);
        }
        let parts = self.prune(context, &self.state.parts, &request.filters).await?;
        self.check_read_limits(&context.settings, request.columns.len(), &parts)?;
        self.record_scan(context, &parts, &request.filters, &self.wanted(&request));
        context.events.add(Event::SelectedParts, parts.len() as u64);
        let reader = self.table.disk.reader(&context.settings, &context.events);
        let scan = self.parts_scan(&reader, &parts, &self.wanted(&request).into(), request.filters)?;
        let (disk, rows) = (&self.table.disk, parts.iter().map(|part| part.rows).sum());
        let shared = disk.is_remote().then(|| SharedParts { disk: disk.name().into(), rows });
        let origin = self.origin(&scan.columns, indexes.for_scans());
        Ok(Some(Scan { schema: request.schema, limit: request.limit, shared, origin, ..scan }))
    }

    fn as_of(&self, _: &QueryContext, moment: Moment) -> Result<(Arc<dyn Table>, bool)> {
        let earlier = self.earlier(moment)?;
        let has_other_names = self.has_other_names_than(&earlier);
        Ok((Arc::new(earlier), has_other_names))
    }

    fn reads_elements(&self) -> bool {
        true
    }

    async fn final_parts(&self, context: &QueryContext, request: &ScanRequest) -> Result<Option<FinalParts>> {
        self.parts_with_reach(context, request).await.map(Some)
    }

    fn time_columns(&self) -> Vec<String> {
        let keys = referenced(self.spec.sorting_key().iter().chain(self.spec.partition_key()));
        let names =
            self.spec.time_columns().into_iter().map(|position| self.spec.header[position].name.clone());
        names.filter(|name| keys.contains(name)).collect()
    }
}

impl Snapshot {
    pub(super) fn origin(&self, columns: &[NamedType], indexes: Vec<Arc<SkipIndex>>) -> Arc<ScanOrigin> {
        let (table, version) = (&self.table, self.spec.schema.version);
        let is_stored = |column: &NamedType| self.spec.header.position(&column.name).is_some();
        Arc::new(ScanOrigin {
            identity: format!("{} {version} {}", table.id, self.spec.schema.definition),
            time_columns: self.time_columns(),
            schema_version: columns.iter().all(is_stored).then_some(version),
            states: Some(StatesFolder::new(table.disk.clone(), table_prefix(table.id))),
            indexes,
            granule_rows: self.spec.granule_rows(),
            elements: Vec::new(),
        })
    }

    pub(super) fn wanted(&self, request: &ScanRequest) -> Vec<NamedType> {
        request.columns.iter().map(|position| self.spec.readable[*position].named_type()).collect()
    }

    /// `header` has stored and virtual columns.
    pub(super) fn parts_scan(
        &self,
        reader: &Reader,
        parts: &[Arc<Part>],
        header: &Header,
        filters: Vec<PlanExpr>,
    ) -> Result<Scan> {
        let stored = |column: &NamedType| {
            self.spec.header.position(&column.name).map(|position| &self.spec.schema.columns[position])
        };
        let stored: Vec<_> = header.iter().map(stored).collect();
        let file = |part: &Arc<Part>| {
            let columns = header.iter().zip(&stored).map(|(column, stored)| source(part, column, *stored));
            let (object, deleted_rows) =
                (self.table.part_object(reader, part), self.table.deleted_rows_object(reader, part));
            Ok(ScanFile { object, deleted_rows, columns: columns.collect::<Result<_>>()?, slices: None })
        };
        let files = parts.iter().map(file).collect::<Result<_>>()?;
        Ok(Scan {
            schema: header.arrow_schema(),
            columns: header.to_vec(),
            files,
            filters,
            limit: None,
            shared: None,
            origin: Arc::default(),
        })
    }

    /// Reads a part that is about to be replaced, in order and bypassing the caches. Rows that fail `filters` may be
    /// left out. `inputs` parts are read side by side, and share the memory.
    pub(super) async fn read_uncached(
        &self,
        context: &QueryContext,
        part: &Arc<Part>,
        header: &Header,
        filters: Vec<PlanExpr>,
        inputs: usize,
    ) -> Result<Batches> {
        const ALLOWANCE_DIVISOR: u64 = 32;
        let max_bytes = (context.memory.allowance() / ALLOWANCE_DIVISOR / inputs as u64).max(1 << 20);
        // Default settings, so that a user's settings cannot change the rows that are rewritten.
        let mut settings = Settings::default();
        settings.use_columns_cache = false;
        let context = context.with_settings(settings);
        let reader = self.table.disk.uncached_reader(&context.events);
        self.parts_scan(&reader, std::slice::from_ref(part), header, filters)?
            .stream_within(&context, max_bytes)
            .await
    }

    /// All stored columns of the rows that are not deleted. A file with another number of rows than its commit says is an error.
    pub(super) async fn read_whole(
        &self,
        context: &QueryContext,
        part: &Arc<Part>,
        inputs: usize,
    ) -> Result<Batches> {
        let rows = self.read_uncached(context, part, &self.spec.header, Vec::new(), inputs).await?;
        let source = (self.table.clone(), part.clone());
        let counted = stream::try_unfold((rows, 0, source), |(mut rows, count, (table, part))| async move {
            match rows.try_next().await? {
                Some(batch) => {
                    Ok(Some((batch.clone(), (rows, count + batch.num_rows() as u64, (table, part)))))
                }
                None if count == part.live_rows() => Ok(None),
                None => {
                    let error = err!(
                        CorruptedData,
                        "Part {} has {count} rows instead of {}",
                        part.name(),
                        part.live_rows()
                    );
                    table.damaged_files().report(&table.stored.part_path(&part.file), &error);
                    Err(error)
                }
            }
        });
        Ok(counted.boxed())
    }

    pub(super) fn check_read_limits(
        &self,
        settings: &Settings,
        columns: usize,
        parts: &[Arc<Part>],
    ) -> Result<()> {
        let (max_columns, max_partitions) = (
            settings.max_columns_to_read,
            if settings.is_changed("max_partitions_to_read") {
                settings.max_partitions_to_read
            } else {
                self.spec.settings.max_partitions_to_read
            },
        );
        if max_columns > 0 && columns as u64 > max_columns {
            bail!(
                TooManyColumns,
                "The query reads {columns} columns, over max_columns_to_read = {max_columns}"
            );
        } else if max_partitions > 0
            && parts.iter().unique_by(|part| &part.partition_id).count() as i64 > max_partitions
        {
            bail!(
                TooManyPartitions,
                "The query reads more partitions than max_partitions_to_read = {max_partitions}"
            );
        }
        Ok(())
    }

    /// Those of `parts` that may hold a row that meets all `filters`.
    pub(super) async fn prune(
        &self,
        context: &QueryContext,
        parts: &[Arc<Part>],
        filters: &[PlanExpr],
    ) -> Result<Vec<Arc<Part>>> {
        if filters.is_empty() || parts.is_empty() {
            return Ok(parts.to_vec());
        }
        let bounds = |position: usize| bounds(&self.spec.schema.columns[position], parts).ok();
        let mut keep: Vec<bool> =
            Pruner::new(&self.spec.header, filters).keep(parts.len(), &bounds).iter().collect();
        if !self.spec.partition_key().is_empty() {
            let key = &TableKeys::of(context, &self.spec).await?.partition;
            // A condition that cannot be evaluated here prunes nothing.
            for verdicts in filters.iter().filter_map(|filter| evaluate_on_partitions(key, parts, filter)) {
                keep.iter_mut().zip(&verdicts).for_each(|(keep, verdict)| *keep &= verdict == Some(true));
            }
        }
        Ok(parts.iter().zip(keep).filter(|(_, keep)| *keep).map(|(part, _)| part.clone()).collect())
    }
}

fn source(part: &Part, column: &NamedType, stored: Option<&StoredColumn>) -> Result<ColumnSource> {
    let constant = match stored.map(|stored| (part.position(stored.id), &stored.fill)) {
        Some((Some(position), _)) => return Ok(ColumnSource::Position(position)),
        Some((None, Some(fill))) => fill.0.clone(),
        Some((None, None)) => {
            return Err(err!(CorruptedData, "Part {} lacks the column {}", part.name(), column.name));
        }
        None if column.name == ROW_NUMBER || column.name == "_part_offset" => {
            return Ok(ColumnSource::RowNumber);
        }
        None if column.name == "_part" => part.name().into(),
        None => part.partition_id.as_str().into(),
    };
    column::from_values(&column.data_type, &[constant]).map(ColumnSource::Constant)
}

fn bounds(column: &StoredColumn, parts: &[Arc<Part>]) -> Result<Bounds> {
    let (mut least, mut greatest, mut nulls) = (Vec::new(), Vec::new(), Vec::new());
    for part in parts {
        let summary = part.position(column.id).map(|position| &part.columns[position]);
        let value = |bound: Option<&StoredValue>| bound.map_or(Value::Null, |bound| bound.0.clone());
        least.push(value(summary.and_then(|summary| summary.min.as_ref())));
        greatest.push(value(summary.and_then(|summary| summary.max.as_ref())));
        nulls.push(summary.map(|summary| (summary.nulls, part.rows)));
    }
    let data_type = column.data_type.nullable();
    let (min, max) = (column::from_values(&data_type, &least)?, column::from_values(&data_type, &greatest)?);
    let may_have_nulls = nulls.iter().map(|counts| counts.is_none_or(|(nulls, _)| nulls > 0)).collect();
    let may_have_values =
        nulls.iter().map(|counts| counts.is_none_or(|(nulls, rows)| nulls < rows)).collect();
    Ok(Bounds { min, max, may_have_nulls, may_have_values })
}

/// The value of a condition in each part, if it is on the partition key's expressions alone.
fn evaluate_on_partitions(key: &Key, parts: &[Arc<Part>], filter: &PlanExpr) -> Option<BooleanArray> {
    let name = |index: usize| format!("\0partition {index}");
    let on_values =
        filter.clone().transform_down(|expr| match key.exprs.iter().position(|item| item.expr == expr) {
            Some(index) => Ok(Transformed::yes(ident(name(index)))),
            None => Ok(Transformed::no(expr)),
        });
    let on_values = on_values.ok().filter(|on_values| on_values.transformed && !filter.is_volatile())?.data;
    let header: Header = key
        .types()
        .enumerate()
        .map(|(index, data_type)| NamedType::new(name(index), data_type.clone()))
        .collect();
    let condition =
        RowExpression::new(&header, TypedExpr { expr: on_values, data_type: DataType::Bool }).ok()?;
    let rows: Vec<Vec<_>> =
        parts.iter().map(|part| part.partition.iter().map(|value| value.0.clone()).collect()).collect();
    condition.evaluate(&column::batch_from_rows(&header, &rows).ok()?).ok()?.as_boolean_opt().cloned()
}
