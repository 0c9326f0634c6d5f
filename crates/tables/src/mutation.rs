//! DELETE and UPDATE, as a function from a table's rows to what is left of them.

use std::collections::BTreeSet;

use arrow::array::RecordBatch;
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use hothouse_core::{Header, Result, TableName, bail};
use hothouse_execution::expr::RowExpression;
use hothouse_planner::{QueryContext, bind_expression};
use hothouse_sql::{AlterAction, DefaultKind, Expr, Partition};

use crate::shaper::{Condition, overwrite};
use crate::spec::references::{referenced, unqualify};
use crate::spec::{TableSpec, dependency_order};

pub struct Mutation {
    pub partition: Option<Partition>,
    /// The stored columns that `matches` reads, and their positions.
    pub filter_header: Header,
    filter_columns: Vec<usize>,
    pub matches: Condition,
    /// Conditions that all matching rows meet, for skipping parts.
    pub pruning: Vec<datafusion::logical_expr::Expr>,
    /// `None` for DELETE.
    assignments: Option<Assignments>,
}

/// New values for some columns, and for the MATERIALIZED columns that depend on those.
pub struct Assignments {
    header: Header,
    /// Each sees the result of the one before.
    stages: Vec<Vec<(usize, RowExpression)>>,
    /// The key columns that would change too. They are left as they are.
    key_columns: Vec<String>,
}

impl Mutation {
    /// `None` for an action of another kind.
    pub async fn bind(
        context: &QueryContext,
        name: &TableName,
        spec: &TableSpec,
        action: &AlterAction,
    ) -> Result<Option<Self>> {
        let over_stored = |expr: &Expr| {
            let mut expr = expr.clone();
            unqualify(&mut expr, name, |name| spec.column(name).is_some());
            spec.expand(&expr)
        };
        let (partition, filter, assignments) = match action {
            AlterAction::Delete { partition, filter, .. } => (partition, filter, None),
            AlterAction::Update { assignments, partition, filter } => {
                let assignments =
                    assignments.iter().map(|(name, value)| Ok((name.clone(), over_stored(value)?)));
                (
                    partition,
                    filter,
                    Some(bind_update(context, spec, assignments.collect::<Result<_>>()?).await?),
                )
            }
            AlterAction::ResetColumn { name, if_exists, is_clear, partition } => {
                let value = match spec.column(name).map(|column| (column, &column.default)) {
                    None if *if_exists => return Ok(None),
                    None => bail!(NotFoundColumnInBlock, "There is no column {name} in the table"),
                    Some((_, None)) if !is_clear => {
                        bail!(BadArguments, "Column {name} has no default to materialize")
                    }
                    // Its default is in every row that gave no value, and the others keep theirs.
                    Some((_, Some(default))) if !is_clear && default.kind != DefaultKind::Materialized => {
                        return Ok(None);
                    }
                    Some((_, Some(default))) if !is_clear && spec.ephemeral_in(&default.expr).is_some() => {
                        bail!(
                            NoSuchColumnInTable,
                            "Column {name} is made from an EPHEMERAL one, which is not stored"
                        )
                    }
                    Some((_, Some(default))) => spec.expand(&default.expr)?,
                    Some((column, None)) => Expr::call(
                        "defaultValueOfTypeName",
                        vec![Expr::literal(column.data_type.to_string())],
                    ),
                };
                let assignments = Assignments::bind(context, spec, vec![(name.clone(), value)]).await?;
                if let Some(name) = assignments.key_columns.first() {
                    bail!(AlterOfColumnIsForbidden, "Cannot change column {name}, which is part of a key");
                }
                (partition, &Expr::literal(true), Some(assignments))
            }
            _ => return Ok(None),
        };
        let filter = over_stored(filter)?;
        let names = referenced([&filter]);
        let filter_columns: Vec<_> =
            (0..spec.header.len()).filter(|index| names.contains(&spec.header[*index].name)).collect();
        let filter_header: Header = filter_columns.iter().map(|index| spec.header[*index].clone()).collect();
        let matches = Condition::bind(context, &filter_header, &filter).await?;
        let (partition, pruning) = (partition.clone(), matches.conjuncts());
        Ok(Some(Self { partition, filter_header, filter_columns, matches, pruning, assignments }))
    }

    pub fn deletes(&self) -> bool {
        self.assignments.is_none()
    }

    pub fn apply(&self, batch: RecordBatch) -> Result<RecordBatch> {
        let chosen = self.matches.test(&batch.project(&self.filter_columns)?)?;
        match &self.assignments {
            Some(assignments) => assignments.apply(batch, &chosen),
            None => Ok(filter_record_batch(&batch, &(!&chosen).into())?),
        }
    }
}

async fn bind_update(
    context: &QueryContext,
    spec: &TableSpec,
    assignments: Vec<(String, Expr)>,
) -> Result<Assignments> {
    let mut changed = BTreeSet::new();
    for (name, _) in &assignments {
        match spec.column(name).map(|column| column.default_kind()) {
            Some(Some(DefaultKind::Materialized)) => {
                bail!(CannotUpdateColumn, "Cannot UPDATE the MATERIALIZED column {name}")
            }
            None | Some(Some(DefaultKind::Alias | DefaultKind::Ephemeral)) => {
                bail!(NoSuchColumnInTable, "There is no column {name} in the table")
            }
            _ if !changed.insert(name.clone()) => {
                bail!(MultipleExpressionsForAlias, "Column {name} is assigned more than once")
            }
            _ => {}
        }
    }
    let bound = Assignments::bind(context, spec, assignments).await?;
    match bound.key_columns.first() {
        Some(name) => bail!(CannotUpdateColumn, "Cannot UPDATE the key column {name}"),
        None => Ok(bound),
    }
}

impl Assignments {
    /// The values are over stored columns.
    pub async fn bind(
        context: &QueryContext,
        spec: &TableSpec,
        assignments: Vec<(String, Expr)>,
    ) -> Result<Self> {
        let mut changed: BTreeSet<_> = assignments.iter().map(|(name, _)| name.clone()).collect();
        let mut stages = vec![assignments];
        for column in
            dependency_order(&spec.create.columns)?.into_iter().map(|position| &spec.create.columns[position])
        {
            let Some((DefaultKind::Materialized, expr)) = &column.default else { continue };
            let (can_be_redone, expr) = (spec.ephemeral_in(expr).is_none(), spec.expand(expr)?);
            if can_be_redone && !referenced([&expr]).is_disjoint(&changed) {
                changed.insert(column.name.clone());
                stages.push(vec![(column.name.clone(), expr)]);
            }
        }
        let key_columns: Vec<_> = spec.key_columns().intersection(&changed).cloned().collect();
        let mut bound = Vec::new();
        for stage in stages {
            let mut values = Vec::new();
            for (name, value) in stage.into_iter().filter(|(name, _)| !key_columns.contains(name)) {
                let Some(position) = spec.header.position(&name) else { continue };
                let data_type = &spec.header[position].data_type;
                values
                    .push((position, bind_expression(context, &spec.header, &value, Some(data_type)).await?));
            }
            bound.push(values);
        }
        Ok(Self { header: spec.header.clone(), stages: bound, key_columns })
    }

    pub fn apply(&self, mut batch: RecordBatch, chosen: &BooleanBuffer) -> Result<RecordBatch> {
        for stage in &self.stages {
            let mut columns = batch.columns().to_vec();
            for (position, value) in stage {
                columns[*position] = overwrite(&batch, *position, chosen, value)?;
            }
            batch = self.header.batch(columns, batch.num_rows())?;
        }
        Ok(batch)
    }
}

pub async fn bind_mutations(
    context: &QueryContext,
    name: &TableName,
    spec: &TableSpec,
    actions: &[AlterAction],
) -> Result<Vec<Mutation>> {
    let mut mutations = Vec::new();
    for action in actions {
        mutations.extend(Mutation::bind(context, name, spec, action).await?);
    }
    Ok(mutations)
}
