//! The columns that an expression over a table's rows refers to.

use std::collections::BTreeSet;

use hothouse_sql::{Expr, ExprKind, Query, VisitorMut};

/// Calls `visit` with each identifier that could be a column: not a lambda's parameter, nor in a subquery.
/// What `visit` leaves in its place is not searched.
fn for_each_identifier(expr: &mut Expr, visit: impl FnMut(&mut Expr, &[String])) {
    struct Search<F> {
        visit: F,
        parameters: Vec<String>,
    }

    impl<F: FnMut(&mut Expr, &[String])> VisitorMut for Search<F> {
        fn expr(&mut self, expr: &mut Expr) {
            let outer = self.parameters.len();
            match &expr.kind {
                ExprKind::Identifier(parts) if !self.parameters.contains(&parts[0]) => {
                    let parts = parts.clone();
                    return (self.visit)(expr, &parts);
                }
                ExprKind::Lambda { parameters, .. } => self.parameters.extend(parameters.iter().cloned()),
                _ => {}
            }
            expr.walk_mut(self);
            self.parameters.truncate(outer);
        }

        fn query(&mut self, _: &mut Query) {}
    }

    Search { visit, parameters: Vec::new() }.expr(expr);
}

/// Every name that could be a column's: `a.b` is that column, or an element of `a`.
pub fn referenced<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    for expr in exprs {
        for_each_identifier(&mut expr.clone(), |_, parts| names.extend([parts[0].clone(), parts.join(".")]));
    }
    names
}

/// Replaces each column reference for which `replacement` returns an expression.
pub fn substitute(expr: &mut Expr, mut replacement: impl FnMut(&str) -> Option<Expr>) {
    for_each_identifier(expr, |expr, parts| {
        let whole = replacement(&parts.join(".")).map(|column| (column, &[][..]));
        let Some((column, elements)) = whole.or_else(|| Some((replacement(&parts[0])?, &parts[1..]))) else {
            return;
        };
        let element =
            |tuple, name: &String| Expr::call("tupleElement", vec![tuple, Expr::literal(name.as_str())]);
        expr.kind = elements.iter().fold(column, element).kind;
    });
}

/// Drops the table's name from `table.column` and `database.table.column`.
pub fn unqualify(expr: &mut Expr, table: &hothouse_core::TableName, is_column: impl Fn(&str) -> bool) {
    for_each_identifier(expr, |expr, parts| match parts {
        [first, ..] if is_column(first) => {}
        [database, name, rest @ ..]
            if (database, name) == (&table.database, &table.table) && !rest.is_empty() =>
        {
            expr.kind = ExprKind::Identifier(rest.to_vec());
        }
        [name, rest @ ..] if *name == table.table && !rest.is_empty() => {
            expr.kind = ExprKind::Identifier(rest.to_vec())
        }
        _ => {}
    });
}
