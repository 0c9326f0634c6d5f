//! The names of result columns.

use hothouse_core::Value;
use hothouse_sql::{Expr, ExprKind, Query, VisitorMut};

use super::scope::Scope;

impl Scope<'_> {
    /// ClickHouse names a column after its expression, once the names in that are resolved.
    pub(super) fn result_name(&mut self, expr: &Expr) -> String {
        let mut resolved = expr.clone();
        Resolver(self).expr(&mut resolved);
        let mut subqueries = self.binder.subqueries_named.get();
        let name = resolved.numbered_column_name(&mut subqueries);
        self.binder.subqueries_named.set(subqueries);
        name
    }
}

/// Errors are left for binding to report.
struct Resolver<'s, 'a>(&'s mut Scope<'a>);

impl VisitorMut for Resolver<'_, '_> {
    fn expr(&mut self, expr: &mut Expr) {
        if expr.alias.is_some() {
            return;
        }
        let scope = &mut *self.0;
        match &mut expr.kind {
            ExprKind::Identifier(parts) if parts.len() > 1 => {
                if let Ok(Some((index, rest))) = scope.sources.find(parts) {
                    let is_also_an_alias = scope.aliases.0.contains_key(&scope.sources.columns[index].name);
                    *parts = [&[scope.sources.result_name(index, is_also_an_alias)], rest].concat();
                }
            }
            ExprKind::Function(function) => {
                if let Ok(arguments) = scope.expand_arguments(function) {
                    function.arguments = arguments.into_owned();
                }
                if function.is_lookup()
                    && let Some(first) = function.arguments.first_mut()
                    && let ExprKind::Identifier(parts) = &first.kind
                    && scope.is_constant_name(parts) == Ok(false)
                {
                    *first = Expr::literal(parts.join("."));
                }
            }
            ExprKind::Parameter { name, type_name } => {
                if let Ok(constant) = scope.parameter(name, type_name) {
                    let type_name = Expr::literal(constant.data_type.to_string());
                    let written = scope.environment.context.parameters.get(name).map(String::as_str);
                    let is_plain = !constant.data_type.base().is_temporal();
                    let value = constant
                        .whole_value()
                        .ok()
                        .flatten()
                        .filter(|_| is_plain)
                        .unwrap_or_else(|| Value::from(written));
                    *expr = match value {
                        Value::String(_) if constant.data_type == hothouse_core::DataType::String => {
                            Expr::literal(value)
                        }
                        _ => Expr::call("_CAST", vec![Expr::literal(value), type_name]),
                    };
                }
            }
            _ => {}
        }
        expr.walk_mut(self);
    }

    fn query(&mut self, _: &mut Query) {}
}
