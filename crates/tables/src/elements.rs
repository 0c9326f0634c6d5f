//! What a table declares besides columns and keys: indexes, projections, constraints and the sampling key.
//!
//! Projections are checked and recorded, but not built. They cannot change a result.

use std::collections::BTreeSet;

use hothouse_core::{DataType, Result, bail, err};
use hothouse_planner::{QueryContext, bind_expression};
use hothouse_sql::{
    ColumnPosition, CreateTable, Element, ElementKind, Expr, ExprKind, Projection, Query, QueryBody,
    TtlAction,
};
use itertools::Itertools;

use crate::spec::TableSpec;
use crate::spec::references::{referenced, substitute};

const INDEX_TYPES: &[&str] = &[
    "bloom_filter",
    "full_text",
    "gin",
    "hypothesis",
    "inverted",
    "minmax",
    "ngrambf_v1",
    "set",
    "sparse_grams",
    "text",
    "tokenbf_v1",
    "vector_similarity",
];

pub async fn check(context: &QueryContext, spec: &TableSpec) -> Result<()> {
    for index in &spec.create.indexes {
        bind_expression(context, &spec.header, &spec.expand(&index.expr)?, None).await?;
    }
    if let Some(name) = names(&spec.create, ElementKind::Projection).into_iter().duplicates().next() {
        bail!(IllegalProjection, "There are two projections named {name}");
    }
    spec.create.projections.iter().try_for_each(|projection| check_projection(spec, projection))?;
    let Some(key) = &spec.create.storage.sample_by else { return Ok(()) };
    let is_lenient = |name| spec.create.storage.settings.iter().any(|change| change.name == name);
    if !spec.primary_key().contains(key)
        && !is_lenient("compatibility_allow_sampling_expression_not_in_primary_key")
    {
        bail!(BadArguments, "The sampling expression {key} must be in the primary key");
    }
    match bind_expression(context, &spec.header, key, None).await?.data_type {
        DataType::UInt8 | DataType::UInt16 | DataType::UInt32 | DataType::UInt64 => Ok(()),
        other => bail!(
            IllegalTypeOfColumnForFilter,
            "The sampling expression must be an unsigned integer, not {other}"
        ),
    }
}

fn check_projection(spec: &TableSpec, Projection { name, query }: &Projection) -> Result<()> {
    let QueryBody::Select(select) = &query.body else {
        bail!(IllegalProjection, "Projection {name} must be one SELECT")
    };
    if select.from.is_some() || !spec.engine.is_merge_tree() {
        bail!(IllegalProjection, "Projection {name} must belong to a MergeTree, and have no FROM");
    } else if select.group_by.is_some() && !select.order_by.is_empty() {
        bail!(IllegalProjection, "Projection {name} cannot have both GROUP BY and ORDER BY");
    }
    let mut known: BTreeSet<_> = spec.readable.iter().map(|column| column.name.clone()).collect();
    known.insert("_part_offset".into());
    query.for_each_expr(|expr| {
        known.extend(expr.alias.clone());
        if let ExprKind::Lambda { parameters, .. } = &expr.kind {
            known.extend(parameters.iter().cloned());
        }
    });
    let is_known =
        |parts: &&Vec<String>| (1..=parts.len()).any(|count| known.contains(&parts[..count].join(".")));
    match identifiers(query).iter().find(|parts| !is_known(parts)) {
        Some(parts) => bail!(
            UnknownIdentifier,
            "Projection {name} needs the column {}, which the table lacks",
            parts.join(".")
        ),
        None => Ok(()),
    }
}

fn identifiers(query: &Query) -> Vec<Vec<String>> {
    let mut found = Vec::new();
    query.for_each_expr(|expr| {
        if let ExprKind::Identifier(parts) = &expr.kind {
            found.push(parts.clone());
        }
    });
    found
}

fn names(create: &CreateTable, kind: ElementKind) -> Vec<&String> {
    match kind {
        ElementKind::Index => create.indexes.iter().map(|index| &index.name).collect(),
        ElementKind::Constraint => create.constraints.iter().map(|constraint| &constraint.name).collect(),
        ElementKind::Projection => create.projections.iter().map(|projection| &projection.name).collect(),
    }
}

pub fn position(create: &CreateTable, kind: ElementKind, name: &str) -> Result<usize> {
    names(create, kind).iter().position(|own| *own == name).ok_or_else(|| match kind {
        ElementKind::Projection => {
            err!(NoSuchProjectionInTable, "There is no projection {name} in the table")
        }
        _ => err!(BadArguments, "There is no {} {name} in the table", kind.keyword().to_lowercase()),
    })
}

pub fn add(
    create: &mut CreateTable,
    element: &Element,
    if_not_exists: bool,
    place: Option<&ColumnPosition>,
) -> Result<()> {
    let (kind, name) = match element {
        Element::Index(index) => (ElementKind::Index, &index.name),
        Element::Constraint(constraint) => (ElementKind::Constraint, &constraint.name),
        Element::Projection(projection) => (ElementKind::Projection, &projection.name),
    };
    let at = match (position(create, kind, name), place) {
        (Ok(_), _) if if_not_exists => return Ok(()),
        (Ok(_), _) if kind == ElementKind::Projection => {
            bail!(IllegalProjection, "Projection {name} already exists")
        }
        (Ok(_), _) => bail!(IllegalColumn, "The {} {name} already exists", kind.keyword().to_lowercase()),
        (_, None) => names(create, kind).len(),
        (_, Some(ColumnPosition::First)) => 0,
        (_, Some(ColumnPosition::After(other))) => 1 + position(create, kind, other)?,
    };
    match element.clone() {
        Element::Index(index) => {
            let kind = index.type_name().to_lowercase();
            if !INDEX_TYPES.contains(&kind.as_str()) {
                bail!(IncorrectQuery, "Unknown index type {kind}");
            }
            create.indexes.insert(at, index)
        }
        Element::Constraint(constraint) => create.constraints.insert(at, constraint),
        Element::Projection(projection) => create.projections.insert(at, projection),
    }
    Ok(())
}

pub fn remove(create: &mut CreateTable, kind: ElementKind, name: &str) -> Result<()> {
    let at = position(create, kind, name)?;
    match kind {
        ElementKind::Index => drop(create.indexes.remove(at)),
        ElementKind::Constraint => drop(create.constraints.remove(at)),
        ElementKind::Projection => drop(create.projections.remove(at)),
    }
    Ok(())
}

pub fn forget_column(create: &mut CreateTable, name: &str) {
    create.indexes.retain(|index| !referenced([&index.expr]).contains(name));
}

pub fn rename_column(create: &mut CreateTable, from: &str, to: &str) {
    let rename = |expr: &mut Expr| substitute(expr, |name| (name == from).then(|| Expr::identifier(to)));
    create.constraints.iter_mut().for_each(|constraint| rename(&mut constraint.condition));
    create.indexes.iter_mut().for_each(|index| rename(&mut index.expr));
    create.columns.iter_mut().flat_map(|column| &mut column.ttl).for_each(rename);
    for rule in &mut create.storage.ttl {
        rename(&mut rule.expr);
        match &mut rule.action {
            TtlAction::Delete { filter } => filter.iter_mut().for_each(rename),
            TtlAction::GroupBy { assignments, .. } => {
                for (name, value) in assignments {
                    rename(value);
                    if name == from {
                        to.clone_into(name);
                    }
                }
            }
            _ => {}
        }
    }
    for projection in &mut create.projections {
        projection.query.for_each_expr_mut(|expr| {
            if matches!(expr.kind, ExprKind::Identifier(_)) {
                rename(expr);
            }
        });
    }
}
