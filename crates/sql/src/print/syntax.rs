//! EXPLAIN SYNTAX: a statement with its operators and its defaults spelled out.

use hothouse_core::Value;

use super::style::Style;
use crate::{
    Expr, ExprKind, FromItem, JoinConstraint, JoinStrictness, Query, QueryBody, SetMode, SetOperator,
    Statement, TablePath, TableSource, VisitorMut,
};

impl Statement {
    pub fn spelled_out(mut self, is_one_line: bool) -> String {
        self.walk_mut(&mut Speller);
        let style = Style { has_lines: !is_one_line, has_calls: true };
        style.during(|| if is_one_line { self.to_string() } else { format!("{self:#}") })
    }
}

struct Speller;

impl VisitorMut for Speller {
    fn expr(&mut self, expr: &mut Expr) {
        match &mut expr.kind {
            ExprKind::Literal(value @ (Value::Null | Value::Array(_) | Value::Tuple(_))) => {
                if let Ok(data_type) = value.literal_type() {
                    let arguments = vec![Expr::literal(value.clone()), Expr::literal(data_type.to_string())];
                    expr.kind = Expr::call("_CAST", arguments).kind;
                }
            }
            ExprKind::Function(function)
                if ["in", "notIn", "globalIn", "globalNotIn"].contains(&function.name.as_str())
                    && matches!(
                        function.arguments[..],
                        [_, Expr { kind: ExprKind::Literal(Value::Tuple(_)), .. }]
                    ) =>
            {
                self.expr(&mut function.arguments[0])
            }
            _ => expr.walk_mut(self),
        }
    }

    fn query(&mut self, query: &mut Query) {
        query.walk_mut(self);
        match &mut query.body {
            QueryBody::SetOperation { operator: SetOperator::Union, .. } => {}
            QueryBody::SetOperation { mode, .. } => *mode = mode.or(Some(SetMode::All)),
            QueryBody::Select(select) => {
                let one = TablePath { database: Some("system".into()), table: "one".into() };
                for item in &mut select.from.get_or_insert_with(|| TableSource::Table(one).into()).joins {
                    if let FromItem::Join(join) = item
                        && join.constraint != JoinConstraint::None
                    {
                        join.strictness.get_or_insert(JoinStrictness::All);
                    }
                }
            }
        }
    }
}
