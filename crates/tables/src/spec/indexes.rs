//! A table's skip indexes, bound to its stored columns.

use std::sync::Arc;

use datafusion::logical_expr::Expr as PlanExpr;
use hothouse_core::{DataType, Result, Settings, bail};
use hothouse_execution::expr::RowExpression;
use hothouse_functions::SEMANTICS_VERSION;
use hothouse_planner::{QueryContext, bind_expression};
use hothouse_scan::{IndexKind, IndexPruner, SkipIndex, names_in};
use hothouse_sql::{Expr, IndexDeclaration};
use itertools::Itertools;

use crate::spec::keys::key_context;
use crate::spec::references::referenced;
use crate::spec::{TableSpec, key_items};

#[derive(Debug, Default)]
pub struct TableIndexes {
    /// Each with the expression that gives its values.
    pub built: Vec<(Arc<SkipIndex>, RowExpression)>,
    /// The name and the column of each `minmax` that is not built, since the column's pages have their bounds anyway.
    left_to_pages: Vec<(String, String)>,
}

impl TableIndexes {
    pub async fn of(context: &QueryContext, spec: &TableSpec) -> Result<Arc<Self>> {
        let bind = || async {
            let mut indexes = Self::default();
            for declaration in &spec.create.indexes {
                for item in key_items(Some(&declaration.expr)) {
                    indexes.add(&key_context(context, spec)?, spec, declaration, item).await?;
                }
            }
            Ok(Arc::new(indexes))
        };
        spec.indexes.get_or_try_init(bind).await.cloned()
    }

    /// An index is not built if its values could come out otherwise later, or are of a type that it cannot hold.
    async fn add(
        &mut self,
        context: &QueryContext,
        spec: &TableSpec,
        declaration: &IndexDeclaration,
        item: &Expr,
    ) -> Result<()> {
        let mut item = spec.expand(item)?;
        let Ok(mut values) = bind_expression(context, &spec.header, &item, None).await else { return Ok(()) };
        if matches!(values.data_type, DataType::Map(..)) {
            item = Expr::call("mapKeys", vec![item]);
            values = bind_expression(context, &spec.header, &item, None).await?;
        }
        let tokenizer = declaration.option("tokenizer").map(name_of);

        let used = context.dependencies.lock();
        let is_fixed = used.nondeterministic_functions.is_empty()
            && used.sql_functions.is_empty()
            && used.dictionaries.is_empty()
            && used.tables.is_empty()
            && used.table_functions.is_empty();
        for kind in kinds(declaration, tokenizer) {
            if let (Some(column), IndexKind::MinMax) = (values.expr.try_as_col(), kind) {
                self.left_to_pages.push((declaration.name.clone(), column.name.clone()));
                continue;
            } else if !is_fixed || !kind.supports(&values.data_type) {
                continue;
            }
            let label = match kind {
                IndexKind::MinMax => "minmax".into(),
                IndexKind::Values => "values".into(),
                IndexKind::Tokens => "tokens".into(),
                IndexKind::Ngrams(length) => format!("ngrams{length}"),
            };
            let (text, data_type) =
                (spec.text_with_column_ids(&item)?, values.data_type.without_low_cardinality());
            let index = SkipIndex {
                name: declaration.name.clone(),
                description: format!("{} GRANULARITY {}", declaration.type_name(), declaration.granularity),
                id: format!(
                    "{label} {} {data_type} {text}",
                    if item.as_name().is_some() { 0 } else { SEMANTICS_VERSION }
                ),
                kind,
                expr: values.expr.clone(),
                data_type,
            };
            self.built.push((Arc::new(index), values.clone()));
        }
        Ok(())
    }

    pub fn for_scans(&self) -> Vec<Arc<SkipIndex>> {
        self.built.iter().map(|(index, _)| index.clone()).collect()
    }

    /// Refuses a scan that asks of the indexes what they cannot do.
    pub fn check(&self, spec: &TableSpec, filters: &[PlanExpr], settings: &Settings) -> Result<()> {
        let columns = || filters.iter().flat_map(PlanExpr::column_refs).map(|column| &column.name);
        for (setting, is_forced, key) in [
            ("force_primary_key", settings.force_primary_key, spec.primary_key()),
            (
                "force_index_by_date",
                settings.force_index_by_date && !spec.partition_key().is_empty(),
                spec.partition_key(),
            ),
        ] {
            if is_forced
                && spec.engine.is_merge_tree()
                && !columns().any(|name| referenced(key).contains(name))
            {
                bail!(
                    IndexNotUsed,
                    "No condition is on the key ({}), though {setting} is set",
                    key.iter().join(", ")
                );
            }
        }
        let forced = names_in(&settings.force_data_skipping_indices);
        if !forced.is_empty() {
            let used = IndexPruner::new(&self.for_scans(), filters, settings)
                .map_or(Vec::new(), |pruner| pruner.indexes);

            let by_pages = self
                .left_to_pages
                .iter()
                .filter(|(_, column)| columns().contains(column))
                .map(|(name, _)| name);
            let used: Vec<_> = used.iter().map(|index| &index.name).chain(by_pages).collect();
            if let Some(name) = forced.iter().find(|name| used.iter().all(|own| own != name)) {
                bail!(
                    IndexNotUsed,
                    "Index `{name}` is not used, though force_data_skipping_indices names it"
                );
            }
        }

        Ok(())
    }
}

fn arguments(expr: &Expr) -> &[Expr] {
    expr.as_function().map_or(&[], |call| &call.arguments)
}

fn name_of(tokenizer: &Expr) -> &str {
    let quoted = tokenizer.as_literal().and_then(|name| str::from_utf8(name.as_bytes()?).ok());
    quoted
        .or(tokenizer.as_name())
        .or(tokenizer.as_function().map(|call| call.name.as_str()))
        .unwrap_or_default()
}

/// Of the declared parameters, only the length of n-grams counts. Sizes follow from the data.
fn kinds(declaration: &IndexDeclaration, tokenizer: Option<&str>) -> Vec<IndexKind> {
    let ngrams = |call: Option<&Expr>| {
        let length = call.and_then(|call| arguments(call).first()?.as_literal()?.as_u64());
        vec![IndexKind::Ngrams(length.unwrap_or(3).clamp(1, 8) as usize)]
    };
    match (declaration.type_name().to_lowercase().as_str(), tokenizer) {
        ("minmax", _) => vec![IndexKind::MinMax],
        ("set", _) => vec![IndexKind::MinMax, IndexKind::Values],
        ("bloom_filter", _) | ("text", Some("array")) => vec![IndexKind::Values],
        ("ngrambf_v1" | "sparse_grams", _) => ngrams(Some(&declaration.kind)),
        ("text", Some(name)) if name.to_lowercase().contains("gram") => {
            ngrams(declaration.option("tokenizer"))
        }
        ("tokenbf_v1" | "text" | "full_text" | "inverted" | "gin", _) => vec![IndexKind::Tokens],
        _ => Vec::new(),
    }
}
