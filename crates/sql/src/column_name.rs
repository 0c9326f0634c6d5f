//! The name that ClickHouse gives to a result column.

use hothouse_core::Value;
use hothouse_core::quoting::quote_identifier;

use crate::print::ordering;
use crate::{Expr, ExprKind, Function, Window, WindowDefinition};

impl Expr {
    /// The alias, or else the expression with operators as calls, such as `plus(a, 1)`.
    pub fn column_name(&self) -> String {
        self.numbered_column_name(&mut 0)
    }

    /// As [`Self::column_name`]. `subqueries` counts those named so far in the statement: the next is
    /// `_subquery_{subqueries + 1}`.
    pub fn numbered_column_name(&self, subqueries: &mut usize) -> String {
        if let Some(alias) = &self.alias {
            return alias.clone();
        }
        crate::with_stack(|| match &self.kind {
            ExprKind::Literal(value) => literal_name(value),
            ExprKind::Identifier(parts) => parts.join("."),
            ExprKind::Function(function) => function_name(function, subqueries),
            ExprKind::Lambda { parameters, body } => {
                format!("lambda(tuple({}), {})", parameters.join(", "), body.numbered_column_name(subqueries))
            }
            ExprKind::Subquery(_) => {
                *subqueries += 1;
                format!("_subquery_{subqueries}")
            }
            ExprKind::Asterisk(_) | ExprKind::Parameter { .. } => self.kind.to_string(),
        })
    }
}

/// An array's numbers are named as they are once converted to their common type.
fn literal_name(value: &Value) -> String {
    match value {
        Value::Array(items) if items.iter().any(|item| matches!(item, Value::Float(_))) => items
            .iter()
            .map(|item| item.as_f64().map_or_else(|| item.clone(), Value::Float))
            .collect::<Value>()
            .to_string(),
        _ => value.to_string(),
    }
}

fn names(exprs: &[Expr], subqueries: &mut usize) -> String {
    exprs.iter().map(|expr| expr.numbered_column_name(subqueries)).collect::<Vec<_>>().join(", ")
}

fn function_name(function: &Function, subqueries: &mut usize) -> String {
    let parameters =
        function.parameters.as_ref().map(|parameters| format!("({})", names(parameters, subqueries)));
    let arguments = names(&function.arguments, subqueries);
    let call = match function.name.as_str() {
        "array" => format!("[{arguments}]"),
        "tuple" => format!("({arguments})"),
        name => format!("{name}{}({arguments})", parameters.unwrap_or_default()),
    };
    match &function.window {
        None => call,
        Some(Window::Named(name)) => format!("{call} OVER {name}"),
        Some(Window::Definition(window)) => format!("{call} OVER ({})", window_name(window, subqueries)),
    }
}

fn window_name(window: &WindowDefinition, subqueries: &mut usize) -> String {
    let mut clauses: Vec<String> =
        window.parent.iter().map(|parent| quote_identifier(parent).into_owned()).collect();
    if !window.partition_by.is_empty() {
        clauses.push(format!("PARTITION BY {}", names(&window.partition_by, subqueries)));
    }
    if !window.order_by.is_empty() {
        let items = window
            .order_by
            .iter()
            .map(|item| format!("{} {}", item.expr.numbered_column_name(subqueries), ordering(item)));
        clauses.push(format!("ORDER BY {}", items.collect::<Vec<_>>().join(", ")));
    }
    clauses.extend(window.frame.as_ref().map(ToString::to_string));
    clauses.join(" ")
}
