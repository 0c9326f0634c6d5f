//! Converts rows from a client, a query or an older schema to a table's stored columns.

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{filter, filter_record_batch, interleave};
use datafusion::logical_expr::Expr as PlanExpr;
use datafusion::logical_expr::utils::split_conjunction_owned;
use hothouse_core::{DataType, Header, NamedType, Result, Value, bail, column};
use hothouse_execution::expr::RowExpression;
use hothouse_functions::TypedExpr;
use hothouse_planner::{QueryContext, bind_expression};
use hothouse_sql::{Constraint, Expr};

use crate::nested;
use crate::spec::{TableSpec, dependency_order};

pub struct RowShaper {
    header: Header,
    /// For each stored column.
    inputs: Vec<Option<Input>>,
    /// Each default with its column's position, in dependency order.
    defaults: Vec<(usize, RowExpression)>,
    constraints: Vec<(Constraint, Condition)>,
    nested_lengths: Vec<([String; 2], Condition)>,
    /// The positions of the stored columns, if `header` has EPHEMERAL ones too.
    stored: Option<Vec<usize>>,
}

struct Input {
    position: usize,
    nulls_are_omitted: bool,
    cast: Option<(Header, RowExpression)>,
}

impl RowShaper {
    /// `positions` says, for each stored column, which column of `source` it comes from. With
    /// `null_as_default`, a NULL that a column cannot hold counts as left out.
    pub async fn new(
        context: &QueryContext,
        spec: &TableSpec,
        source: &Header,
        positions: &[Option<usize>],
        null_as_default: bool,
    ) -> Result<Self> {
        let mut inputs = Vec::new();
        for (target, position) in spec.header.iter().zip(positions) {
            inputs.push(match *position {
                Some(position) => Some(
                    Input::new(context, position, &source[position].data_type, target, null_as_default)
                        .await?,
                ),
                None => None,
            });
        }
        let mut defaults = Vec::new();
        for column in
            dependency_order(&spec.create.columns)?.into_iter().map(|position| &spec.columns[position])
        {
            if let (Some(position), Some(default)) = (spec.header.position(&column.name), &column.default) {
                let expr = spec.expand(&default.expr)?;
                defaults.push((
                    position,
                    bind_expression(context, &spec.header, &expr, Some(&column.data_type)).await?,
                ));
            }
        }
        for group in nested::groups(&spec.header) {
            for &field in &group {
                let has_default = defaults.iter().any(|(position, _)| *position == field);
                if let Some(padding) = nested::padding(&spec.header, &group, field).filter(|_| !has_default) {
                    let bound =
                        bind_expression(context, &spec.header, &padding, Some(&spec.header[field].data_type));
                    defaults.push((field, bound.await?));
                }
            }
        }
        Ok(Self {
            header: spec.header.clone(),
            inputs,
            defaults,
            constraints: Vec::new(),
            nested_lengths: Vec::new(),
            stored: None,
        })
    }

    /// For an INSERT, which may give EPHEMERAL columns. `position` finds a column of the table in `source`.
    pub async fn inserting(
        context: &QueryContext,
        spec: &TableSpec,
        source: &Header,
        position: impl Fn(&str) -> Option<usize>,
        null_as_default: bool,
    ) -> Result<Self> {
        let mut widened: Option<std::sync::Arc<TableSpec>> = None;
        if spec.create.columns.iter().any(|column| column.is_ephemeral()) {
            let mut create = spec.create.clone();
            for column in create.columns.iter_mut().filter(|column| column.is_ephemeral()) {
                column.default.iter_mut().for_each(|(kind, _)| *kind = hothouse_sql::DefaultKind::Default);
            }
            widened = Some(crate::spec::first::first_spec(context, create)?);
        }
        let stored = widened
            .as_ref()
            .map(|all| spec.header.iter().filter_map(|column| all.header.position(&column.name)).collect());
        let spec = widened.as_deref().unwrap_or(spec);
        let positions: Vec<_> = spec.header.iter().map(|column| position(&column.name)).collect();
        let shaper = Self::new(context, spec, source, &positions, null_as_default).await?;
        Self { stored, ..shaper }.checking(context, spec).await
    }

    /// Also checks the table's constraints, as an INSERT does.
    pub async fn checking(mut self, context: &QueryContext, spec: &TableSpec) -> Result<Self> {
        for constraint in spec.create.constraints.iter().filter(|constraint| !constraint.is_assumed) {
            let condition =
                Condition::bind(context, &spec.header, &spec.expand(&constraint.condition)?).await?;
            self.constraints.push((constraint.clone(), condition));
        }
        for group in nested::groups(&spec.header) {
            for (fields, condition) in nested::conditions(&spec.header, &group).collect::<Vec<_>>() {
                self.nested_lengths.push((fields, Condition::bind(context, &spec.header, &condition).await?));
            }
        }
        Ok(self)
    }

    /// Takes rows that were stored under an earlier schema of the table.
    pub async fn between(context: &QueryContext, old: &TableSpec, new: &TableSpec) -> Result<Self> {
        let positions = new.schema.columns.iter().map(|column| {
            old.schema
                .columns
                .iter()
                .position(|before| before.id == column.id || column.former_ids.contains(&before.id))
        });
        Self::new(context, new, &old.header, &positions.collect::<Vec<_>>(), true).await
    }

    /// `omitted` marks, for the first columns of the source, the rows that gave no value.
    pub fn shape(&self, batch: &RecordBatch, omitted: &[Option<BooleanBuffer>]) -> Result<RecordBatch> {
        let rows = batch.num_rows();
        let (mut columns, mut gaps) = (Vec::new(), Vec::new());
        for (target, input) in self.header.iter().zip(&self.inputs) {
            let (values, gap) = match input {
                Some(input) => {
                    let (values, nulls) = input.convert(batch.column(input.position), target)?;
                    (values, nulls.or_else(|| omitted.get(input.position)?.clone()))
                }
                None => (absent_values(&target.data_type, rows)?, Some(BooleanBuffer::new_set(rows))),
            };
            columns.push(column::fit_dimension(&values, &target.data_type, true)?);
            gaps.push(gap);
        }
        for (position, default) in &self.defaults {
            if let Some(gap) = &gaps[*position] {
                let filled = overwrite(&self.header.batch(columns.clone(), rows)?, *position, gap, default);
                columns[*position] = filled.map_err(|error| {
                    error.context(format_args!("in the default of column {}", self.header[*position].name))
                })?;
            }
        }
        let shaped = self.header.batch(columns, rows)?;
        for (Constraint { name, condition: text, .. }, condition) in &self.constraints {
            if let Some(row) = condition.test(&shaped)?.iter().position(|holds| !holds) {
                bail!(
                    ViolatedConstraint,
                    "Constraint {name} ({}) is violated at row {} of a block",
                    text.masked(),
                    row + 1
                );
            }
        }
        for ([first, second], condition) in &self.nested_lengths {
            if condition.test(&shaped)?.count_set_bits() < rows {
                bail!(
                    SizesOfArraysDontMatch,
                    "The fields {first} and {second} of a Nested column have different lengths"
                );
            }
        }
        let Some(stored) = &self.stored else { return Ok(shaped) };
        let header: Header = stored.iter().map(|own| self.header[*own].clone()).collect();
        header.batch(stored.iter().map(|own| shaped.column(*own).clone()).collect(), rows)
    }
}

impl Input {
    async fn new(
        context: &QueryContext,
        position: usize,
        from: &DataType,
        to: &NamedType,
        null_as_default: bool,
    ) -> Result<Self> {
        let nulls_are_omitted = null_as_default && from.is_nullable() && !to.data_type.is_nullable();
        let from = if nulls_are_omitted { from.without_nullable() } else { from.clone() };
        let mut cast = None;
        if from.without_low_cardinality() != to.data_type.without_low_cardinality()
            && from != DataType::Nothing
        {
            let header = Header::from(vec![NamedType::new(&to.name, from)]);
            let bound =
                bind_expression(context, &header, &Expr::identifier(&to.name), Some(&to.data_type)).await;
            cast =
                Some((header, bound.map_err(|error| error.context(format_args!("for column {}", to.name)))?));
        }
        Ok(Self { position, nulls_are_omitted, cast })
    }

    /// The values, and the rows whose NULL was replaced.
    fn convert(&self, array: &ArrayRef, target: &NamedType) -> Result<(ArrayRef, Option<BooleanBuffer>)> {
        let cast = |array: ArrayRef| match &self.cast {
            Some((header, cast)) => {
                let converted = cast.evaluate(&header.batch(vec![array.clone()], array.len())?);
                converted.map_err(|error| error.context(format_args!("for column {}", target.name)))
            }
            None => Ok(array),
        };
        let Some(nulls) =
            array.logical_nulls().filter(|nulls| self.nulls_are_omitted && nulls.null_count() > 0)
        else {
            return Ok((cast(array.clone())?, None));
        };
        let mut values = absent_values(&target.data_type, array.len())?;
        if nulls.null_count() < array.len() {
            let given = cast(filter(array, &BooleanArray::from(nulls.inner().clone()))?)?;
            values = scatter(nulls.inner(), &given, &values)?;
        }
        Ok((values, Some(!nulls.inner())))
    }
}

/// The value of an omitted column that has no DEFAULT. Only here does ClickHouse use the minimum Date32, not day 0.
pub fn absent_value(data_type: &DataType) -> Value {
    const JANUARY_1_1900: i64 = -25_567;
    match data_type.values() {
        DataType::Date32 => Value::Int(JANUARY_1_1900),
        DataType::Tuple(tuple) => Value::Tuple(tuple.elements.iter().map(absent_value).collect()),
        _ => data_type.default_value(),
    }
}

fn absent_values(data_type: &DataType, rows: usize) -> Result<ArrayRef> {
    column::repeat(&column::from_values(data_type, &[absent_value(data_type)])?, rows)
}

/// A column of `batch`, with `value` in the chosen rows. No other row is evaluated, so none can fail.
pub fn overwrite(
    batch: &RecordBatch,
    position: usize,
    chosen: &BooleanBuffer,
    value: &RowExpression,
) -> Result<ArrayRef> {
    match chosen.count_set_bits() {
        0 => Ok(batch.column(position).clone()),
        count if count == batch.num_rows() => value.evaluate(batch),
        _ => {
            let values = value.evaluate(&filter_record_batch(batch, &chosen.clone().into())?)?;
            scatter(chosen, &values, batch.column(position))
        }
    }
}

/// `others`, with the chosen rows replaced by successive `values`.
fn scatter(chosen: &BooleanBuffer, values: &dyn Array, others: &dyn Array) -> Result<ArrayRef> {
    let mut taken = 0;
    let pick = |(row, is_chosen): (usize, bool)| {
        taken += usize::from(is_chosen);
        if is_chosen { (0, taken - 1) } else { (1, row) }
    };
    Ok(interleave(&[values, others], &chosen.iter().enumerate().map(pick).collect::<Vec<_>>())?)
}

/// A WHERE over rows.
pub struct Condition(RowExpression);

impl Condition {
    pub async fn bind(context: &QueryContext, header: &Header, expr: &Expr) -> Result<Self> {
        let bound = bind_expression(context, header, expr, None).await?;
        let data_type = bound.data_type.base();
        if !(data_type.is_integer()
            || data_type.is_float()
            || matches!(data_type, DataType::Bool | DataType::Nothing))
        {
            bail!(
                IllegalTypeOfColumnForFilter,
                "The condition {expr} has the type {}, not a number",
                bound.data_type
            );
        }
        Ok(Self(bound))
    }

    /// The conjuncts, for pruning a scan.
    pub fn conjuncts(&self) -> Vec<PlanExpr> {
        let typed = TypedExpr { expr: self.0.expr.clone(), data_type: self.0.data_type.clone() };
        hothouse_functions::condition(typed).map(split_conjunction_owned).unwrap_or_default()
    }

    /// NULL counts as false.
    pub fn test(&self, batch: &RecordBatch) -> Result<BooleanBuffer> {
        let truths = arrow::compute::cast(&self.0.evaluate(batch)?, &arrow::datatypes::DataType::Boolean)?;
        let values = truths.as_boolean().values();
        Ok(truths.nulls().map_or_else(|| values.clone(), |nulls| values & nulls.inner()))
    }
}
