//! A [`Table`] as DataFusion sees it. It takes over the filters that reach it: the table uses them to
//! skip rows, and they are then applied exactly.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::DefaultTableSource;
use datafusion::error::{DataFusionError, Result as PlanResult};
use datafusion::logical_expr::expr_rewriter::{unnormalize_col, unnormalize_cols};
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableScan, TableType, lit};
use datafusion::physical_plan::ExecutionPlan;
use futures::FutureExt;
use hothouse_context::BATCH_ROWS;
use hothouse_core::{Error, Header, Result, bail, err};
use hothouse_execution::distributed_scan::DistributedScanExec;
use hothouse_execution::expr::in_order;
use hothouse_execution::filter::Filter;
use hothouse_execution::incremental::{
    Feed, IncrementalScan, Planned, Reduction, ReductionKind, Request, bounded_columns, matching_rows,
    refusal,
};
use hothouse_execution::operators::apply_physical;
use hothouse_scan::{ColumnSource, Element, Ranges, Scan, over_containers};
use itertools::Itertools;

use crate::{QueryContext, ScanRequest, Statistics, Table, TableColumn};

/// A smaller table is just as fast to read whole.
pub const LARGE_TABLE: u64 = 200_000;

#[derive(Clone, Debug)]
pub struct Provider {
    table: Arc<dyn Table>,
    /// The table's position of each field of `schema`.
    stored: Vec<usize>,
    schema: SchemaRef,
    /// The last fields of `schema`. Their positions are those of their containers.
    elements: Vec<Arc<Element>>,
    is_final: bool,
    context: QueryContext,
}

/// A scan request, and the filter and projection to apply to its rows.
pub struct FilteredScan {
    /// The wanted columns, then those that only `condition` needs.
    pub request: ScanRequest,
    pub condition: Option<Expr>,
    /// How many columns are wanted.
    pub width: usize,
}

impl Provider {
    pub fn new(context: &QueryContext, table: Arc<dyn Table>, stored: Vec<usize>, is_final: bool) -> Self {
        let header: Header = stored.iter().map(|&index| table.columns()[index].named_type()).collect();
        let (schema, elements) = (header.arrow_schema(), Vec::new());
        Self { schema, elements, table, stored, is_final, context: context.clone() }
    }

    pub fn reads_elements(&self) -> bool {
        let settings = &self.context.settings;
        self.table.reads_elements()
            && !self.is_final
            && settings.optimize_functions_to_subcolumns
            && !settings.make_distributed_plan
    }

    /// The position of a field that has this element of one of the table's columns. It is added unless it is there.
    pub fn add_element(&mut self, expr: &Expr) -> Result<usize> {
        let expr = unnormalize_col(expr.clone());
        if let Some((position, _)) = self.schema.fields().find(&expr.to_string()) {
            return Ok(position);
        }
        let container =
            Element::container_of(&expr).ok_or_else(|| err!(LogicalError, "{expr} is no element"))?;
        let stored = self.stored[self.schema.index_of(&container.name)?];
        let element = Element::new(expr, self.table.columns()[stored].named_type())?;
        self.schema = Arc::new(Schema::new(
            [&self.schema.fields()[..], &[element.column.arrow_field().into()]].concat(),
        ));
        self.stored.push(stored);
        self.elements.push(element.into());
        Ok(self.stored.len() - 1)
    }

    pub fn of(scan: &TableScan) -> Result<(&Self, FilteredScan)> {
        let source = scan.source.downcast_ref::<DefaultTableSource>();
        let provider = source.and_then(|source| source.table_provider.downcast_ref::<Self>());
        let provider =
            provider.ok_or_else(|| err!(LogicalError, "{} is no table of ours", scan.table_name))?;
        Ok((provider, provider.filtered(scan.projection.as_ref(), &scan.filters, scan.fetch)?))
    }

    pub fn field_name(&self, position: usize) -> &str {
        self.schema.field(position).name()
    }

    pub fn context(&self) -> &QueryContext {
        &self.context
    }

    pub fn table_id(&self) -> u128 {
        self.table.version().id
    }

    pub fn statistics(&self) -> Option<Statistics> {
        self.table.statistics()
    }

    /// For sampling during planning: the ranges left after pruning by `filters`, and a [`Filter`] that applies them and
    /// keeps `columns`. `None` unless the rows come straight from Parquet.
    pub async fn preview(&self, columns: &[&str], filters: &[Expr]) -> Result<Option<(Ranges, Filter)>> {
        let fields = columns.iter().map(|name| self.schema.index_of(name)).try_collect()?;
        let FilteredScan { request, condition, .. } = self.filtered(Some(&fields), filters, None)?;
        let filter = Filter::new(&condition.unwrap_or(lit(true)), &request.schema, columns.len())?;
        match self.ranges(request).await? {
            Some(scan) => Ok(Some((scan.open(&self.context).await?, filter))),
            None => Ok(None),
        }
    }

    /// With `filter`, the rows must go straight to that, since their strings may be encoded.
    pub async fn unfiltered(
        &self,
        session: &dyn Session,
        request: ScanRequest,
        filter: Option<&Filter>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let context = &self.context;
        match self.ranges(request.clone()).await? {
            Some(scan) if DistributedScanExec::should_distribute(session, context, &scan) => {
                DistributedScanExec::plan(context, scan, context.settings.threads())
            }
            Some(scan) => self.plan_ranges(session, scan.open(context).await?, filter),
            None => self.table.scan(context, request).await,
        }
    }

    fn plan_ranges(
        &self,
        session: &dyn Session,
        ranges: Ranges,
        filter: Option<&Filter>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let filter = filter.filter(|_| !DistributedScanExec::may_distribute(session, &self.context));
        ranges.read_as(filter.map(|filter| filter.reading(&self.context.settings)).unwrap_or_default()).plan()
    }

    pub async fn ranges(&self, request: ScanRequest) -> Result<Option<Scan>> {
        if self.elements.is_empty() {
            return self.table.parquet_scan(&self.context, request).await;
        }
        let containers = request.columns.iter().copied().unique().collect_vec();
        let header: Header = containers.iter().map(|&own| self.table.columns()[own].named_type()).collect();
        let positions = request
            .columns
            .iter()
            .flat_map(|own| containers.iter().position(|other| other == own))
            .collect_vec();
        let filters = over_containers(&request.filters, &self.elements);
        let whole = ScanRequest { columns: containers, schema: header.arrow_schema(), filters, ..request };
        let Some(scan) = self.table.parquet_scan(&self.context, whole).await? else {
            bail!(LogicalError, "A table cannot read the elements of its columns");
        };
        let mut scan = scan.projected(&positions);
        for (position, field) in request.schema.fields().iter().enumerate() {
            let Some(element) = self.elements.iter().find(|own| own.column.name == *field.name()) else {
                continue;
            };
            scan.columns[position] = element.column.clone();
            for file in &mut scan.files {
                if let ColumnSource::Constant(value) = &mut file.columns[position] {
                    *value = element.extract(value.clone(), 0)?;
                }
            }
        }
        Arc::make_mut(&mut scan.origin).elements.clone_from(&self.elements);
        Ok(Some(Scan { schema: request.schema, filters: request.filters, ..scan }))
    }

    /// Whether the partial aggregate cache is on, and the scan runs on this server.
    pub fn may_cache_locally(&self) -> bool {
        let QueryContext { execution, distributor, .. } = &self.context;
        refusal(&execution.settings).is_none()
            && !(execution.settings.make_distributed_plan && distributor.is_some())
    }

    /// Whether it may also keep rows of this table.
    pub fn may_cache_rows(&self) -> bool {
        self.may_cache_locally()
            && self.statistics().is_none_or(|table| table.rows >= LARGE_TABLE)
            && self.context.settings.max_block_size.get() >= BATCH_ROWS as u64
    }

    /// The column that `filters` confine as a dashboard does its time.
    fn window_column(&self, filters: &[Expr]) -> Option<String> {
        let used = filters.iter().flat_map(Expr::column_refs).map(|column| &column.name).unique();
        let columns = used.filter_map(|name| self.column(name)).map(TableColumn::named_type).collect_vec();
        bounded_columns(&columns, filters, &[]).first().map(|column| columns[*column].name.clone())
    }

    pub fn has_window(&self, filters: &[Expr]) -> bool {
        self.window_column(filters).is_some()
    }

    pub fn is_time_in_key(&self, name: &str) -> bool {
        self.column(name).is_some_and(|column| column.data_type.is_temporal())
            && self.table.time_columns().iter().any(|own| own == name)
    }

    fn column(&self, name: &str) -> Option<&TableColumn> {
        Some(&self.table.columns()[self.stored[self.schema.index_of(name).ok()?]])
    }

    /// The rows as the partial aggregate cache reads them. With `may_add_time`, a large table's time column is added
    /// unless the request has one.
    pub async fn feed(&self, mut request: ScanRequest, may_add_time: bool) -> Result<Option<Feed>> {
        let (times, fields) = (self.table.time_columns(), request.schema.fields());
        let lacks_time = may_add_time
            && self.statistics().is_some_and(|table| table.rows >= LARGE_TABLE / 4)
            && times.first().is_some_and(|time| fields.find(time).is_none())
            && !self.has_window(&request.filters);
        let spare = times.first().filter(|_| lacks_time).and_then(|time| self.schema.index_of(time).ok());
        let filters = request.filters.clone();
        if let Some(field) = spare {
            request.schema =
                Arc::new(Schema::new([&fields[..], &self.schema.fields()[field..=field]].concat()));
            request.columns.push(self.stored[field]);
        }
        if !request.is_final {
            return Ok(self
                .ranges(request)
                .await?
                .map(|scan| Feed::Files { scan, has_spare_column: spare.is_some() }));
        }
        let Some(parts) = self.table.final_parts(&self.context, &request).await? else { return Ok(None) };
        let (table, context) = (self.table.clone(), self.context.clone());
        let read = move |filter: Expr| {
            let (table, context, mut request) = (table.clone(), context.clone(), request.clone());
            request.filters.push(filter);
            async move { table.scan(&context, request).await }.boxed()
        };
        Ok(Some(Feed::Final { parts: Arc::new(parts), filters, read: Arc::new(read) }))
    }

    fn filtered(
        &self,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<FilteredScan> {
        let filters = unnormalize_cols(filters.iter().cloned());
        let mut fields = projection.cloned().unwrap_or_else(|| (0..self.stored.len()).collect());
        let width = fields.len();
        for name in filters.iter().flat_map(Expr::column_refs).map(|column| &column.name).sorted() {
            let field = self.schema.index_of(name)?;
            fields.extend((!fields.contains(&field)).then_some(field));
        }
        let condition = in_order(filters.clone())?;
        let request = ScanRequest {
            columns: fields.iter().map(|&field| self.stored[field]).collect(),
            schema: Arc::new(self.schema.project(&fields)?),
            limit: limit.filter(|_| filters.is_empty()),
            filters,
            is_final: self.is_final,
        };
        Ok(FilteredScan { request, condition, width })
    }

    /// Whether the cache should remember which rows pass.
    fn is_search(&self, filters: &[Expr]) -> bool {
        if filters.is_empty() || !self.may_cache_rows() || filters.iter().any(Expr::is_volatile) {
            return false;
        }
        let window = self.window_column(filters);
        filters.iter().flat_map(Expr::column_refs).any(|column| Some(&column.name) != window.as_ref())
    }

    async fn plan(
        &self,
        session: &dyn Session,
        FilteredScan { request, condition, width }: FilteredScan,
        has_limit: bool,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut opened = None;
        if !has_limit
            && self.is_search(&request.filters)
            && let Some(feed) = self.feed(request.clone(), false).await?
        {
            let kept = Arc::new(request.schema.project(&Vec::from_iter(0..width))?);
            let (context, reduction) =
                (self.context.execution.clone(), Reduction::of_rows(ReductionKind::MatchingRows, kept));
            match IncrementalScan::plan(Request { context, feed, width, steps: Vec::new(), reduction })
                .await?
            {
                Planned::Cached(scan) => {
                    return Ok(matching_rows(scan)?.scan(session, None, &[], None).await?);
                }
                Planned::Plain(ranges) => opened = ranges,
            }
        }
        let filter =
            condition.map(|condition| Filter::new(&condition, &request.schema, width)).transpose()?;
        let rows = match opened {
            Some(ranges) => self.plan_ranges(session, ranges, filter.as_ref())?,
            None => self.unfiltered(session, request, filter.as_ref()).await?,
        };
        let Some(filter) = filter else { return Ok(rows) };
        apply_physical(filter, rows).map_err(Error::from)
    }
}

#[async_trait]
impl TableProvider for Provider {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> PlanResult<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Exact; filters.len()])
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> PlanResult<Arc<dyn ExecutionPlan>> {
        let scan = self.filtered(projection, filters, limit)?;
        self.plan(session, scan, limit.is_some()).await.map_err(DataFusionError::from)
    }
}
