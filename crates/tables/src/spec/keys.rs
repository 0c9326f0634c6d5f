//! A table's sorting and partition keys, bound to its stored columns.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt8Array};
use arrow::compute::SortOptions;
use arrow::datatypes::DataType as Arrow;
use arrow::row::{RowConverter, Rows, SortField};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::Expr as PlanExpr;
use hothouse_core::memory::Consumer;
use hothouse_core::{DataType, Header, Result, Settings, Value, bail, column, err};
use hothouse_execution::expr::RowExpression;
use hothouse_planner::{QueryContext, bind_expression};
use hothouse_sql::{Expr, ExprKind, Partition};
use hothouse_storage::table::{StoredValue, partition_id};

use crate::spec::TableSpec;
use crate::spec::engine::MergeMode;

#[derive(Debug)]
pub struct TableKeys {
    pub sorting: Arc<Key>,
    pub partition: Key,
}

#[derive(Debug)]
pub struct Key {
    pub exprs: Vec<RowExpression>,
    pub directions: Vec<SortOptions>,
    converter: RowConverter,
}

/// A context without the user's settings, so that a row's keys are the same whoever writes it.
pub fn key_context(context: &QueryContext, spec: &TableSpec) -> Result<QueryContext> {
    let mut settings = Settings::default();
    settings.session_timezone = Some(spec.schema.time_zone.parse()?);
    Ok(context.detached(Consumer::Query).with_settings(settings))
}

impl TableKeys {
    pub async fn of(context: &QueryContext, spec: &TableSpec) -> Result<Arc<Self>> {
        let bind = || async {
            let context = key_context(context, spec)?;
            let keys = Self {
                sorting: Arc::new(
                    Key::bind(&context, &spec.header, spec.sorting_key(), &spec.create.storage.descending)
                        .await?,
                ),
                partition: Key::bind(&context, &spec.header, spec.partition_key(), &[]).await?,
            };
            if let Some(function) = context.dependencies.lock().nondeterministic_functions.keys().next() {
                bail!(BadArguments, "A key must be deterministic, but {function} is not");
            }
            Ok(Arc::new(keys))
        };
        spec.keys.get_or_try_init(bind).await.cloned()
    }

    /// Validates the keys of a new schema.
    pub fn check(&self, spec: &TableSpec) -> Result<()> {
        let written = spec.sorting_key().iter().chain(spec.partition_key());
        for (text, bound) in written.zip(self.sorting.exprs.iter().chain(&self.partition.exprs)) {
            if matches!(bound.expr, PlanExpr::Literal(..)) {
                bail!(IllegalColumn, "A key cannot contain constants, but {text} is one");
            } else if !bound.data_type.has_order() {
                bail!(
                    DataTypeCannotBeUsedInKey,
                    "The key expression {text} has the type {}, which has no order",
                    bound.data_type
                );
            } else if bound.data_type.is_nullable() && spec.settings.allow_nullable_key == 0 {
                bail!(
                    IllegalColumn,
                    "The key expression {text} is Nullable, but the table setting allow_nullable_key is off"
                );
            }
        }
        if self.partition.types().any(|data_type| data_type.base().is_float())
            && spec.settings.allow_floating_point_partition_key == 0
        {
            bail!(
                BadArguments,
                "A partition key cannot be a float unless allow_floating_point_partition_key is on"
            );
        } else if !spec.sorting_key().starts_with(spec.primary_key()) {
            bail!(BadArguments, "The primary key must be a prefix of the sorting key");
        }
        check_engine_arguments(spec)
    }

    /// The id of the partition that SQL names, or `None` for all.
    pub async fn partition_id(
        &self,
        context: &QueryContext,
        partition: &Partition,
    ) -> Result<Option<String>> {
        let value = match partition {
            Partition::All => return Ok(None),
            Partition::Id(id) => return Ok(Some(id.clone())),
            Partition::Value(value) => value,
        };
        let fields: Vec<Expr> = match (&value.kind, value.arguments_of("tuple")) {
            (ExprKind::Literal(Value::Tuple(items)), _) => items.iter().cloned().map(Expr::literal).collect(),
            (_, Some(items)) => items.to_vec(),
            _ => vec![value.clone()],
        };
        let (given, wanted) = (fields.len(), self.partition.exprs.len());
        if given != wanted {
            bail!(
                InvalidPartitionValue,
                "The partition {value} has {given} fields, but the key has {wanted}"
            );
        }
        let (no_columns, mut values) = (Header::default(), Vec::new());
        for (field, data_type) in fields.iter().zip(self.partition.types()) {
            // A number that wrapped around would name another partition.
            let exact = Expr::call("accurateCast", vec![field.clone(), Expr::literal(data_type.to_string())]);
            let bound = bind_expression(context, &no_columns, &exact, Some(data_type)).await?;
            values.push(bound.evaluate(&no_columns.batch(Vec::new(), 1)?)?);
        }
        Ok(Some(self.partition_at(&values, 0).0))
    }

    /// The id and the values of the partition of a row, given the partition key's columns.
    pub fn partition_at(&self, columns: &[ArrayRef], row: usize) -> (String, Vec<StoredValue>) {
        let types = || self.partition.types();
        let values: Vec<_> =
            types().zip(columns).map(|(data_type, array)| column::value_at(data_type, array, row)).collect();
        (
            partition_id(&types().zip(&values).collect::<Vec<_>>()),
            values.into_iter().map(StoredValue).collect(),
        )
    }
}

/// Checks the columns that a merge rule names.
fn check_engine_arguments(spec: &TableSpec) -> Result<()> {
    let (mode, engine) = (spec.merge_mode(), spec.engine_name());
    let missing =
        |name| err!(NoSuchColumnInTable, "{engine} names the column {name}, which the table does not store");
    let require = |name: Option<&String>, role: &str, fits: fn(&DataType) -> bool, wanted: &str| {
        let Some(name) = name else { return Ok(()) };
        match spec.header.position(name).map(|position| &spec.header[position].data_type) {
            None => Err(missing(name.clone())),
            Some(data_type) if fits(data_type) => Ok(()),
            Some(_) => bail!(BadTypeOfField, "The {role} column of a {engine} must be {wanted}"),
        }
    };
    let (version, is_deleted, sign) = match mode {
        MergeMode::Replacing { version, is_deleted } => (version.as_ref(), is_deleted.as_ref(), None),
        MergeMode::Collapsing { sign } => (None, None, Some(sign)),
        MergeMode::VersionedCollapsing { sign, version } => (Some(version), None, Some(sign)),
        _ => (None, None, None),
    };
    require(version, "version", |own| own.is_integer() || own.is_temporal(), "an integer, a date or a time")?;
    require(is_deleted, "is_deleted", |own| matches!(own, DataType::UInt8 | DataType::Bool), "a UInt8")?;
    require(sign, "sign", |own| *own == DataType::Int8, "an Int8")?;
    for name in mode.folded_columns() {
        // It may be that of a Nested column.
        let is_named =
            |own: &str| own.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'));
        if !spec.header.iter().any(|column| is_named(&column.name)) {
            return Err(missing(name.clone()));
        } else if spec.key_columns().contains(name)
            && spec.settings.allow_summing_columns_in_partition_or_order_key == 0
        {
            bail!(BadArguments, "{engine} cannot merge the values of column {name}, which is part of a key");
        }
    }
    Ok(())
}

impl Key {
    /// `descending` has positions in `items`.
    async fn bind(
        context: &QueryContext,
        header: &Header,
        items: &[Expr],
        descending: &[usize],
    ) -> Result<Self> {
        let mut exprs = Vec::new();
        for item in items {
            let mut has_subquery = false;
            item.for_each_expr(|expr| has_subquery |= matches!(expr.kind, ExprKind::Subquery(_)));
            if has_subquery {
                bail!(BadArguments, "A key cannot contain a subquery");
            }
            exprs.push(bind_expression(context, header, item, None).await?);
        }
        let direction = |position| {
            let descending = descending.contains(&position);
            SortOptions { descending, nulls_first: descending }
        };
        Self::new(exprs, (0..items.len()).map(direction).collect())
    }

    fn new(exprs: Vec<RowExpression>, directions: Vec<SortOptions>) -> Result<Self> {
        let fields = exprs
            .iter()
            .zip(&directions)
            .map(|(expr, direction)| SortField::new_with_options(expr.data_type.to_arrow(), *direction));
        let fields = fields.chain(exprs.is_empty().then(|| SortField::new(Arrow::UInt8)));
        Ok(Self { converter: RowConverter::new(fields.collect())?, exprs, directions })
    }

    /// The same key, for batches that have its columns among those of `header`.
    pub fn over(&self, header: &Header) -> Result<Self> {
        Self::new(
            self.exprs.iter().map(|expr| expr.over(header)).collect::<Result<_>>()?,
            self.directions.clone(),
        )
    }

    /// Whether rows with equal keys have equal values of `expr`.
    pub fn determines(&self, expr: &PlanExpr) -> bool {
        let visit = |inner: &PlanExpr| {
            Ok(match inner {
                _ if self.exprs.iter().any(|item| item.expr == *inner) => TreeNodeRecursion::Jump,
                PlanExpr::Column(_) => TreeNodeRecursion::Stop,
                _ => TreeNodeRecursion::Continue,
            })
        };
        !expr.is_volatile() && expr.apply(visit).is_ok_and(|end| end != TreeNodeRecursion::Stop)
    }

    pub fn types(&self) -> impl Iterator<Item = &DataType> {
        self.exprs.iter().map(|expr| &expr.data_type)
    }

    pub fn columns(&self, batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
        self.exprs.iter().map(|expr| expr.evaluate(batch)).collect()
    }

    /// Bytes that compare as the rows' keys do. With an empty key, all are equal.
    pub fn rows(&self, batch: &RecordBatch) -> Result<Rows> {
        let mut columns = self.columns(batch)?;
        if columns.is_empty() {
            columns.push(Arc::new(UInt8Array::from_value(0, batch.num_rows())));
        }
        Ok(self.converter.convert_columns(&columns)?)
    }
}
