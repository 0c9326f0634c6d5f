//! EXPLAIN and DESCRIBE.

use std::sync::Arc;
use std::time::Instant;

use datafusion::logical_expr::LogicalPlan;
use futures::TryStreamExt;
use hothouse_core::memory::readable_size;
use hothouse_core::{DataType, Error, Header, NamedType, Result, Settings, TableName, Value, column, err};
use hothouse_execution::analysis::Analysis;
use hothouse_sql::{Explain, ExplainKind, Expr, ExprKind, Query, StatementKind, TableSource};
use itertools::Itertools;

use crate::bind::{Scope, bind, with_binder};
use crate::explain_scans::{Amount, TablePruning};
use crate::planner::Planner;
use crate::{QueryContext, RowsTable, Select, Source, TableColumn};

/// PLAN and PIPELINE show DataFusion's logical and physical plans, so their text is not ClickHouse's.
/// Under `make_distributed_plan`, both show the stages.
pub async fn explain(context: &QueryContext, explain: &Explain) -> Result<Select> {
    if let Some(form) = ["json", "graph"].into_iter().find(|form| is_on(explain, form)) {
        return Err(Error::unsupported(format_args!("EXPLAIN with {form} = 1")));
    }
    let statement = explain.statement.masked();
    if let (true, StatementKind::Select(query)) =
        (is_on(explain, "run_query_tree_passes"), &explain.statement.kind)
    {
        // Clients check an expression in this way.
        bind(context, query).await?;
    }
    let text = match (explain.kind, &explain.statement.kind) {
        (ExplainKind::Syntax, _) => {
            return text_table(
                &["explain"],
                vec![vec![statement.spelled_out(is_on(explain, "oneline")).into()]],
            );
        }
        (ExplainKind::Ast, _) => statement.tree_lines().join("\n"),
        (ExplainKind::Analyze, StatementKind::Select(query)) => analyze(context, query).await?,
        (ExplainKind::Estimate, StatementKind::Select(query)) => {
            return estimate(&pruning(context, query).await?.1);
        }
        (ExplainKind::Plan, StatementKind::Select(query)) if is_on(explain, "indexes") => {
            let (plan, tables) = pruning(context, query).await?;
            tables.iter().fold(plan.display_indent().to_string(), |text, table| format!("{text}\n{table}"))
        }
        (ExplainKind::Plan, StatementKind::Select(query)) if !context.settings.make_distributed_plan => {
            let plan = bind(context, query).await?.plan()?;
            Planner::new(context)?.optimize(plan).await?.display_indent().to_string()
        }
        (ExplainKind::Plan | ExplainKind::Pipeline, StatementKind::Select(query)) => {
            Planner::new(context)?.explain(bind(context, query).await?.plan()?).await?
        }
        (ExplainKind::Plan | ExplainKind::Pipeline | ExplainKind::Estimate | ExplainKind::Analyze, _) => {
            return Err(Error::unsupported("EXPLAIN of anything but a SELECT"));
        }
        (kind, _) => return Err(Error::unsupported(format!("EXPLAIN {kind:?}").to_uppercase())),
    };
    text_table(&["explain"], text.lines().map(|line| vec![line.into()]).collect())
}

/// `viewExplain(kind, options, (query))`.
pub async fn explain_as_table(context: &QueryContext, arguments: &[Expr]) -> Result<Source> {
    let misuse = || err!(BadArguments, "viewExplain takes a kind of EXPLAIN, its options and a subquery");
    let [kind, options, Expr { kind: ExprKind::Subquery(query), .. }] = arguments else {
        return Err(misuse());
    };
    let [kind, options] = [kind, options].map(|text| text.as_literal()?.as_str());
    let heading = format!("{} {} SELECT 1", kind.ok_or_else(misuse)?, options.ok_or_else(misuse)?);
    let StatementKind::Explain(mut own) = hothouse_sql::parse_stored(&heading)?.kind else {
        return Err(misuse());
    };
    if matches!(own.kind, ExplainKind::Plan | ExplainKind::Pipeline) {
        // Such a query looks for ClickHouse's words in the plan, and would quietly find none.
        return Err(Error::unsupported("EXPLAIN PLAN or PIPELINE as a subquery"));
    }
    own.statement = StatementKind::Select(Query::clone(query)).into();
    let lines = explain(context, &own).await?;
    let columns = TableColumn::from_header(&lines.header);
    Ok(RowsTable::new(columns, lines.into_rows().try_collect().await?).into())
}

fn is_on(explain: &Explain, name: &str) -> bool {
    let values = explain.options.iter().filter(|option| option.name == name).flat_map(|option| &option.value);
    values.into_iter().any(|value| value.as_u64() != Some(0) && *value != false.into())
}

/// Runs the query on this server alone, and drops its rows.
async fn analyze(context: &QueryContext, query: &Query) -> Result<String> {
    let (analysis, started) = (Arc::new(Analysis::default()), Instant::now());
    let mut context = QueryContext { analysis: Some(analysis.clone()), ..context.clone() };
    Arc::make_mut(&mut context.settings).make_distributed_plan = false;
    let mut batches = crate::select(&context, query).await?.into_rows();
    let (planned, mut rows) = (started.elapsed(), 0);
    while let Some(batch) = batches.try_next().await? {
        rows += batch.num_rows();
    }
    let [planning, all] = [planned, started.elapsed()].map(|time| time.as_secs_f64() * 1e3);
    Ok(format!(
        "{}Total: {all:.2} ms, {planning:.2} of them before the last plan began; {} rows read, {rows} returned; peak memory {}",
        analysis.report(&context.events),
        context.progress.values().read_rows,
        readable_size(context.memory.peak())
    ))
}

async fn pruning(context: &QueryContext, query: &Query) -> Result<(LogicalPlan, Vec<TablePruning>)> {
    // Cached states would hide the scans.
    let mut settings = Settings::clone(&context.settings);
    settings.use_partial_aggregate_cache = false;
    // The table is also counted without its filters, which no index could serve.
    settings.force_data_skipping_indices.clear();
    settings.set("max_partitions_to_read", &0u64.into())?;
    let context = &context.with_settings(settings);
    let plan = Planner::new(context)?.optimize(bind(context, query).await?.plan()?).await?;
    let tables = TablePruning::of_plan(context, &plan).await?;
    Ok((plan, tables))
}

fn estimate(tables: &[TablePruning]) -> Result<Select> {
    let header: Header = "database String, table String, parts UInt64, rows UInt64, marks UInt64".parse()?;
    let row = |(name, scans): (&TableName, Vec<Amount>)| {
        let sum = |of: fn(&Amount) -> usize| Value::UInt(scans.iter().map(of).sum::<usize>() as u64);
        let sums = [sum(|left| left.parts), sum(|left| left.rows), sum(|left| left.granules)];
        [name.database.as_str().into(), name.table.as_str().into()].into_iter().chain(sums).collect()
    };
    let by_table = tables.iter().map(|scan| (&scan.table, scan.left())).into_group_map();
    let rows: Vec<Vec<_>> = by_table.into_iter().sorted_by_key(|(name, _)| *name).map(row).collect();
    Ok(Select::from_batch(header.clone(), column::batch_from_rows(&header, &rows)?))
}

/// The columns of a table, a table function or a subquery, with their defaults.
pub async fn declared_columns(context: &QueryContext, source: &TableSource) -> Result<Vec<TableColumn>> {
    let source = source.clone();
    with_binder(context, move |binder, environment| {
        Scope::over(binder, environment, []).declared_columns(&source)
    })
    .await
}

pub async fn describe(context: &QueryContext, source: &TableSource) -> Result<Select> {
    if context.settings.describe_include_subcolumns {
        return Err(Error::unsupported("describe_include_subcolumns = 1"));
    }
    let columns = declared_columns(context, source).await?;
    let width = if context.settings.describe_compact_output { 2 } else { 7 };
    let row = |column: &TableColumn| {
        let (kind, expr) = column
            .default
            .as_ref()
            .map(|default| (default.kind.keyword(), default.expr.masked().to_string()))
            .unwrap_or_default();
        [
            &column.name,
            &column.data_type.shown_name(context.settings.print_pretty_type_names),
            kind,
            &expr,
            &column.comment,
            &column.codecs,
            &column.ttl,
        ]
        .map(Value::from)[..width]
            .to_vec()
    };
    let names = [
        "name",
        "type",
        "default_type",
        "default_expression",
        "comment",
        "codec_expression",
        "ttl_expression",
    ];
    text_table(&names[..width], columns.iter().filter(|column| !column.is_virtual).map(row).collect())
}

fn text_table(names: &[&str], rows: Vec<Vec<Value>>) -> Result<Select> {
    let header: Header = names.iter().map(|&name| NamedType::new(name, DataType::String)).collect();
    let batch = column::batch_from_rows(&header, &rows)?;
    Ok(Select::from_batch(header, batch))
}
