//! EXPLAIN AST: a line for each node, named as in ClickHouse. Of a statement other than SELECT, only the expressions show.

use hothouse_core::Value;

use crate::{
    Expr, ExprKind, FromItem, GroupBy, JoinConstraint, Query, QueryBody, Select, SetOperator, Statement,
    TableReference, TableSource, Visitor, WithItem,
};

struct Node(String, Vec<Node>);

impl Statement {
    pub fn tree_lines(&self) -> Vec<String> {
        let (mut roots, mut lines) = (Roots(Vec::new()), Vec::new());
        self.walk(&mut roots);
        let mut waiting: Vec<_> = roots.0.into_iter().rev().map(|root| (0, root)).collect();
        while let Some((depth, Node(label, children))) = waiting.pop() {
            let count =
                if children.is_empty() { String::new() } else { format!(" (children {})", children.len()) };
            lines.push(format!("{:depth$}{label}{count}", ""));
            waiting.extend(children.into_iter().rev().map(|child| (depth + 1, child)));
        }
        lines
    }
}

struct Roots(Vec<Node>);

impl Visitor for Roots {
    fn expr(&mut self, own: &Expr) {
        self.0.push(expr(own));
    }

    fn query(&mut self, own: &Query) {
        self.0.push(query(own));
    }
}

fn node(label: impl Into<String>, children: impl IntoIterator<Item = Node>) -> Node {
    Node(label.into(), children.into_iter().collect())
}

fn list(items: impl IntoIterator<Item = Node>) -> Node {
    node("ExpressionList", items)
}

fn exprs(items: &[Expr]) -> Node {
    list(items.iter().map(expr))
}

fn aliased(Node(label, children): Node, alias: Option<&String>) -> Node {
    Node(alias.map_or(label.clone(), |alias| format!("{label} (alias {alias})")), children)
}

fn literal(value: &Value) -> String {
    let all = |items: &[Value]| items.iter().map(literal).collect::<Vec<_>>().join(", ");
    match value {
        Value::Bool(truth) => format!("Bool_{}", u8::from(*truth)),
        Value::UInt(number) => format!("UInt64_{number}"),
        Value::Int(number) => format!("Int64_{number}"),
        Value::Float(_) => format!("Float64_{}", value.to_string().trim_end_matches('.')),
        Value::Array(items) => format!("Array_[{}]", all(items)),
        Value::Tuple(items) => format!("Tuple_({})", all(items)),
        _ => value.to_string(),
    }
}

fn expr(own: &Expr) -> Node {
    let name = |parts: &[String]| node(format!("Identifier {}", parts.join(".")), []);
    let bare = crate::with_stack(|| match &own.kind {
        ExprKind::Literal(value) => node(format!("Literal {}", literal(value)), []),
        ExprKind::Identifier(parts) => name(parts),
        ExprKind::Function(call) => node(
            format!("Function {}", call.name),
            [&call.arguments].into_iter().chain(&call.parameters).map(|own| exprs(own)),
        ),
        ExprKind::Lambda { parameters, body } => {
            let head = node("Function tuple", [list(parameters.chunks(1).map(name))]);
            node("Function lambda", [list([head, expr(body)])])
        }
        ExprKind::Asterisk(all) if all.qualifier.is_empty() => node("Asterisk", []),
        ExprKind::Asterisk(all) => node("QualifiedAsterisk", [name(&all.qualifier)]),
        ExprKind::Subquery(inner) => node("Subquery", [query(inner)]),
        ExprKind::Parameter { name, type_name } => node(format!("QueryParameter {name}:{type_name}"), []),
    });
    aliased(bare, own.alias.as_ref())
}

fn query(own: &Query) -> Node {
    fn operands(own: &Query) -> Vec<Node> {
        crate::with_stack(|| match &own.body {
            QueryBody::Select(inner) => vec![select(inner)],
            QueryBody::SetOperation { operator, left, right, .. } => {
                let both = operands(left).into_iter().chain(operands(right));
                if *operator == SetOperator::Union {
                    both.collect()
                } else {
                    vec![node("SelectIntersectExceptQuery", both)]
                }
            }
        })
    }
    node("SelectWithUnionQuery", [list(operands(own))])
}

fn table(own: &TableReference) -> Node {
    let source = match &own.source {
        TableSource::Table(path) => node(format!("TableIdentifier {path}"), []),
        TableSource::Function(call) => node(format!("Function {}", call.name), [exprs(&call.arguments)]),
        TableSource::Subquery(inner) => node("Subquery", [query(inner)]),
    };
    node("TableExpression", [aliased(source, own.alias.as_ref())])
}

fn joined(item: &FromItem) -> Vec<Node> {
    match item {
        FromItem::ArrayJoin { arrays, .. } => vec![node("ArrayJoin", [exprs(arrays)])],
        FromItem::Join(join) => {
            let constraint = match &join.constraint {
                JoinConstraint::On(condition) => Some(expr(condition)),
                JoinConstraint::Using(keys) => Some(exprs(keys)),
                JoinConstraint::None | JoinConstraint::Natural => None,
            };
            vec![table(&join.table), node("TableJoin", constraint)]
        }
    }
}

fn select(own: &Select) -> Node {
    let with = own.with.iter().map(|item| match item {
        WithItem::Expression(own) => expr(own),
        WithItem::Table { query: inner, .. } => node("WithElement", [node("Subquery", [query(inner)])]),
    });
    let from = own.from.as_ref().map(|from| {
        let elements = [vec![table(&from.table)]].into_iter().chain(from.joins.iter().map(joined));
        node("TablesInSelectQuery", elements.map(|parts| node("TablesInSelectQueryElement", parts)))
    });
    let keys = match &own.group_by {
        Some(GroupBy::Keys(keys) | GroupBy::Rollup(keys) | GroupBy::Cube(keys)) => Some(exprs(keys)),
        Some(GroupBy::Sets(sets)) => Some(list(sets.iter().map(|keys| exprs(keys)))),
        _ => None,
    };
    let order = list(own.order_by.iter().map(|item| node("OrderByElement", [expr(&item.expr)])));
    let (filled, single) =
        (|own: Node| Some(own).filter(|own| !own.1.is_empty()), |own: &Option<Expr>| own.as_ref().map(expr));
    let by = own.limit_by.as_ref();
    let clauses = [
        filled(list(with)),
        Some(exprs(&own.columns)),
        from,
        single(&own.prewhere),
        single(&own.filter),
        keys,
        single(&own.having),
        single(&own.qualify),
        filled(order),
        by.and_then(|by| single(&by.offset)),
        by.map(|by| expr(&by.limit)),
        by.map(|by| exprs(&by.keys)),
        single(&own.offset),
        single(&own.limit),
        own.settings.first().map(|_| node("Set", [])),
    ];
    node("SelectQuery", clauses.into_iter().flatten())
}
