//! A table's TTL rules, and the expressions that say when a row expires by each.

use hothouse_core::{DataType, Error, Result, bail};
use hothouse_execution::expr::RowExpression;
use hothouse_planner::{QueryContext, bind_expression};
use hothouse_sql::{Expr, ExprKind, TtlAction};
use hothouse_storage::table::short_hash;
use itertools::Itertools;

use crate::spec::TableSpec;
use crate::spec::keys::key_context;
use crate::spec::references::{referenced, substitute};

const SECONDS: DataType = DataType::DateTime64 { scale: 0, zone: None };

/// A rule that changes rows. Those that move or recompress parts do nothing here.
#[derive(Clone, Debug)]
pub struct Ttl {
    /// Names the rule in what is stored of a part. It changes with the rule's meaning, and not with a column's name.
    pub id: String,
    pub expr: Expr,
    pub effect: TtlEffect,
}

#[derive(Clone, Debug)]
pub enum TtlEffect {
    Delete { filter: Option<Expr> },
    GroupBy { keys: Vec<Expr>, assignments: Vec<(String, Expr)> },
    Reset { column: String },
}

impl Ttl {
    /// In the order in which they are applied.
    pub(super) fn all(spec: &TableSpec) -> Result<Vec<Self>> {
        let of_rows = spec.create.storage.ttl.iter().filter_map(|rule| {
            let effect = match rule.action.clone() {
                TtlAction::Delete { filter } => TtlEffect::Delete { filter },
                TtlAction::GroupBy { keys, assignments } => TtlEffect::GroupBy { keys, assignments },
                _ => return None,
            };
            Some((rule.expr.clone(), effect))
        });
        let of_columns = spec.create.columns.iter().filter_map(|column| {
            Some((column.ttl.clone()?, TtlEffect::Reset { column: column.name.clone() }))
        });
        let rule = |(expr, effect)| {
            let (kind, operands): (_, Vec<_>) = match &effect {
                TtlEffect::Delete { filter } => ("DELETE", filter.iter().cloned().collect()),
                TtlEffect::GroupBy { keys, assignments } => {
                    let values =
                        assignments.iter().flat_map(|(name, value)| [Expr::identifier(name), value.clone()]);
                    ("GROUP BY", [Expr::call("tuple", keys.clone())].into_iter().chain(values).collect())
                }
                TtlEffect::Reset { column } => ("RESET", vec![Expr::identifier(column)]),
            };
            let texts: Vec<_> = [&expr]
                .into_iter()
                .chain(&operands)
                .map(|expr| spec.text_with_column_ids(expr))
                .try_collect()?;
            let id = short_hash(format!("{kind} {}", texts.join(", ")).as_bytes())[..16].to_owned();
            Ok(Self { id, expr, effect })
        };
        of_rows
            .sorted_by_key(|(_, effect)| !matches!(effect, TtlEffect::Delete { .. }))
            .chain(of_columns)
            .map(rule)
            .collect()
    }

    pub fn deletes_every_row(&self) -> bool {
        matches!(self.effect, TtlEffect::Delete { filter: None })
    }

    pub fn deletes(&self) -> bool {
        matches!(self.effect, TtlEffect::Delete { .. })
    }

    async fn bind(&self, context: &QueryContext, spec: &TableSpec) -> Result<RowExpression> {
        let (context, time) = (&key_context(context, spec)?, bind_time(context, spec, &self.expr).await?);
        let TtlEffect::Delete { filter: Some(filter) } = &self.effect else {
            return bind_expression(context, &spec.header, &time, None).await;
        };
        refuse_subqueries(filter)?;
        let conditional =
            Expr::call("if", vec![spec.expand(filter)?, time, cast(Expr::literal(0u64), &SECONDS)]);
        let bound = bind_expression(context, &spec.header, &conditional, None).await?;
        match context.dependencies.lock().nondeterministic_functions.keys().next() {
            Some(function) => {
                Err(Error::unsupported(format_args!("The function {function} in the WHERE of a TTL")))
            }
            None => Ok(bound),
        }
    }
}

impl TableSpec {
    /// For each of [`Self::ttl`], an Int64: the second at which a row expires, or 0 for never.
    pub async fn deadlines(&self, context: &QueryContext) -> Result<&[RowExpression]> {
        let bind = || async {
            let mut bound = Vec::new();
            for rule in &self.ttl {
                bound.push(rule.bind(context, self).await?);
            }
            Result::<_>::Ok(bound)
        };
        self.bound_deadlines.get_or_try_init(bind).await.map(Vec::as_slice)
    }
}

/// Checks a TTL expression, and gives it in seconds.
pub async fn bind_time(context: &QueryContext, spec: &TableSpec, written: &Expr) -> Result<Expr> {
    refuse_subqueries(written)?;
    let (context, expr) = (&key_context(context, spec)?, spec.expand(written)?);
    let data_type = bind_expression(context, &spec.header, &expr, None).await?.data_type;
    if let Some(function) = context.dependencies.lock().nondeterministic_functions.keys().next() {
        bail!(BadArguments, "A TTL expression must be deterministic, but {function} is not");
    } else if referenced([&expr]).is_empty() {
        bail!(BadArguments, "The TTL expression {written} depends on no column");
    } else if !data_type.base().is_temporal() || data_type.is_nullable() {
        bail!(
            BadTtlExpression,
            "The TTL expression {written} must be a date or a time, but has the type {data_type}"
        );
    }
    // In its own type, `at + INTERVAL 100 YEAR` would wrap around into the past.
    let mut widened = expr.clone();
    substitute(&mut widened, |name| {
        let own = &spec.header[spec.header.position(name)?].data_type;
        let wider = match own.base() {
            DataType::Date => DataType::Date32,
            DataType::DateTime(zone) => DataType::DateTime64 { scale: 0, zone: *zone },
            _ => return None,
        };
        Some(cast(Expr::identifier(name), &wider.nullable_if(own.is_nullable())))
    });
    let bound = bind_expression(context, &spec.header, &widened, None).await;
    Ok(cast(
        if bound.is_ok_and(|bound| bound.data_type.base().is_temporal()) { widened } else { expr },
        &SECONDS,
    ))
}

fn cast(expr: Expr, data_type: &DataType) -> Expr {
    Expr::call("CAST", vec![expr, Expr::literal(data_type.to_string())])
}

fn refuse_subqueries(expr: &Expr) -> Result<()> {
    let mut has_any = false;
    expr.for_each_expr(|expr| {
        has_any |= matches!(expr.kind, ExprKind::Subquery(_) | ExprKind::Parameter { .. })
    });
    if has_any { Err(Error::unsupported("A subquery or a query parameter in a TTL")) } else { Ok(()) }
}
