//! A [`Table`] as DataFusion sees it. It takes over the filters that reach it: the table uses them to
//! skip rows, and they are then applied exactly.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::DefaultTableSource;
use datafusion::error::{DataFusionError, Result as PlanResult};
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableScan, TableType, lit};
use datafusion::physical_plan::ExecutionPlan;
use hothouse_core::{Error, Header, Result, err};
use hothouse_execution::distributed_scan::DistributedScanExec;
use hothouse_execution::expr::in_order;
use hothouse_execution::filter::Filter;
use hothouse_execution::operators::apply_physical;
use hothouse_scan::{Ranges, Scan};
use itertools::Itertools;

use crate::{QueryContext, ScanRequest, Statistics, Table};

#[derive(Debug)]
pub struct Provider {
    table: Arc<dyn Table>,
    /// The table's position of each field of `schema`.
    stored: Vec<usize>,
    schema: SchemaRef,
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
        Self { schema: header.arrow_schema(), table, stored, is_final, context: context.clone() }
    }

    pub fn of(scan: &TableScan) -> Result<(&Self, FilteredScan)> {
        let source = scan.source.downcast_ref::<DefaultTableSource>();
        let provider = source.and_then(|source| source.table_provider.downcast_ref::<Self>());
        let provider =
            provider.ok_or_else(|| err!(LogicalError, "{} is no table of ours", scan.table_name))?;
        Ok((provider, provider.filtered(scan.projection.as_ref(), &scan.filters, scan.fetch)?))
    }

    pub fn context(&self) -> &QueryContext {
        &self.context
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

    pub async fn unfiltered(
        &self,
        session: &dyn Session,
        request: ScanRequest,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let context = &self.context;
        let scan = if DistributedScanExec::may_distribute(session, context) {
            self.ranges(request.clone()).await?
        } else {
            None
        };
        match scan {
            Some(scan) if DistributedScanExec::should_distribute(session, context, &scan) => {
                DistributedScanExec::plan(context, scan, context.settings.threads())
            }
            Some(scan) => scan.plan(context).await,
            None => self.table.scan(context, request).await,
        }
    }

    pub async fn ranges(&self, request: ScanRequest) -> Result<Option<Scan>> {
        self.table.parquet_scan(&self.context, request).await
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

    async fn plan(
        &self,
        session: &dyn Session,
        FilteredScan { request, condition, width }: FilteredScan,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let rows = self.unfiltered(session, request).await?;
        let Some(condition) = condition else { return Ok(rows) };
        apply_physical(Filter::new(&condition, &rows.schema(), width)?, rows).map_err(Error::from)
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
        self.plan(session, scan).await.map_err(DataFusionError::from)
    }
}
