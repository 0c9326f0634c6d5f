//! Walks over every expression, query and table of a tree, shared or mutable.

use crate::{
    AccessStatement, AlterAction, Asterisk, ColumnDeclaration, ColumnMatcher, ColumnTransformer,
    CreateSource, CreateTable, Definition, Element, Expr, ExprKind, FrameBound, FromItem, GroupBy,
    InsertSource, InsertTarget, JoinConstraint, OrderByItem, PartSelector, Partition, Query, QueryBody,
    Select, Show, Statement, StatementKind, TableFunctionCall, TableReference, TableSource, TtlAction,
    TtlRule, Window, WindowDefinition, WithItem,
};

/// The two walks differ in nothing but `mut`.
macro_rules! walks {
    ($visitor:ident, $walk:ident, $for_each:ident, $iter:ident $(, $mut:tt)?) => {
        /// Each method goes on to the node's children by default. An override does so by calling the
        /// node's own walk method, before or after its work, or leaves them out.
        pub trait $visitor: Sized {
            fn expr(&mut self, expr: &$($mut)? Expr) {
                expr.$walk(self);
            }

            fn query(&mut self, query: &$($mut)? Query) {
                query.$walk(self);
            }

            fn table(&mut self, source: &$($mut)? TableSource) {
                source.$walk(self);
            }

            /// A table function or an engine, wherever it stands.
            fn table_function(&mut self, call: &$($mut)? TableFunctionCall) {
                self.exprs(&$($mut)? call.arguments);
            }

            fn exprs<'a>(&mut self, exprs: impl IntoIterator<Item = &'a $($mut)? Expr>) {
                exprs.into_iter().for_each(|expr| self.expr(expr));
            }
        }

        impl<F: FnMut(&$($mut)? Expr)> $visitor for EachExpr<F> {
            fn expr(&mut self, expr: &$($mut)? Expr) {
                expr.$walk(self);
                (self.0)(expr);
            }
        }

        impl Expr {
            /// Calls `action` on this and every expression in it, subqueries included, children first.
            pub fn $for_each(&$($mut)? self, action: impl FnMut(&$($mut)? Expr)) {
                $visitor::expr(&mut EachExpr(action), self);
            }

            /// Visits the children.
            pub fn $walk(&$($mut)? self, visitor: &mut impl $visitor) {
                crate::with_stack(|| match &$($mut)? self.kind {
                    ExprKind::Function(function) => {
                        visitor.exprs(function.parameters.$iter().flatten());
                        visitor.exprs(&$($mut)? function.arguments);
                        if let Some(Window::Definition(window)) = &$($mut)? function.window {
                            window.$walk(visitor);
                        }
                    }
                    ExprKind::Lambda { body, .. } => visitor.expr(body),
                    ExprKind::Asterisk(asterisk) => asterisk.$walk(visitor),
                    ExprKind::Subquery(query) => visitor.query(query),
                    ExprKind::Literal(_) | ExprKind::Identifier(_) | ExprKind::Parameter { .. } => {}
                })
            }
        }

        impl Asterisk {
            fn $walk(&$($mut)? self, visitor: &mut impl $visitor) {
                if let ColumnMatcher::List(columns) = &$($mut)? self.matcher {
                    visitor.exprs(columns);
                }
                for transformer in &$($mut)? self.transformers {
                    match transformer {
                        ColumnTransformer::Replace { replacements, .. } => {
                            visitor.exprs(replacements.$iter().map(|(expr, _)| expr));
                        }
                        ColumnTransformer::Apply { parameters, .. } => visitor.exprs(parameters.$iter().flatten()),
                        ColumnTransformer::ApplyLambda { body, .. } => visitor.expr(body),
                        ColumnTransformer::Except { .. } | ColumnTransformer::ExceptPattern(_) => {}
                    }
                }
            }
        }

        impl WindowDefinition {
            pub fn $walk(&$($mut)? self, visitor: &mut impl $visitor) {
                visitor.exprs(&$($mut)? self.partition_by);
                self.order_by.$iter().for_each(|item| item.$walk(visitor));
                for bound in self.frame.$iter().flat_map(|frame| [&$($mut)? frame.start, &$($mut)? frame.end]) {
                    if let FrameBound::Preceding(offset) | FrameBound::Following(offset) = bound {
                        visitor.expr(offset);
                    }
                }
            }
        }

        impl OrderByItem {
            fn $walk(&$($mut)? self, visitor: &mut impl $visitor) {
                visitor.expr(&$($mut)? self.expr);
                if let Some(fill) = &$($mut)? self.fill {
                    visitor.exprs(fill.from.$iter().chain(&$($mut)? fill.to));
                    visitor.exprs(fill.step.$iter().chain(&$($mut)? fill.staleness));
                }
            }
        }

        impl Query {
            /// Calls `action` on every expression, subqueries included, children first.
            pub fn $for_each(&$($mut)? self, action: impl FnMut(&$($mut)? Expr)) {
                self.$walk(&mut EachExpr(action));
            }

            /// Visits the children.
            pub fn $walk(&$($mut)? self, visitor: &mut impl $visitor) {
                crate::with_stack(|| match &$($mut)? self.body {
                    QueryBody::Select(select) => select.$walk(visitor),
                    QueryBody::SetOperation { left, right, .. } => {
                        visitor.query(left);
                        visitor.query(right);
                    }
                })
            }
        }

        impl Select {
            /// Visits the clauses in the order written.
            pub fn $walk(&$($mut)? self, visitor: &mut impl $visitor) {
                for item in &$($mut)? self.with {
                    match item {
                        WithItem::Expression(expr) => visitor.expr(expr),
                        WithItem::Table { query, .. } => visitor.query(query),
                    }
                }
                visitor.exprs(&$($mut)? self.columns);
                if let Some(from) = &$($mut)? self.from {
                    from.table.$walk(visitor);
                    from.joins.$iter().for_each(|item| item.$walk(visitor));
                }
                visitor.exprs(self.prewhere.$iter().chain(&$($mut)? self.filter));
                match &$($mut)? self.group_by {
                    Some(GroupBy::Keys(keys) | GroupBy::Rollup(keys) | GroupBy::Cube(keys)) => visitor.exprs(keys),
                    Some(GroupBy::Sets(sets)) => visitor.exprs(sets.$iter().flatten()),
                    Some(GroupBy::All | GroupBy::AllWith { .. }) | None => {}
                }
                visitor.exprs(&$($mut)? self.having);
                self.windows.$iter().for_each(|(_, window)| window.$walk(visitor));
                visitor.exprs(&$($mut)? self.qualify);
                self.order_by.$iter().for_each(|item| item.$walk(visitor));
                visitor.exprs(self.interpolate.$iter().flatten().flat_map(|item| &$($mut)? item.expr));
                if let Some(limit_by) = &$($mut)? self.limit_by {
                    visitor.expr(&$($mut)? limit_by.limit);
                    visitor.exprs(limit_by.offset.$iter().chain(&$($mut)? limit_by.keys));
                }
                visitor.exprs(self.limit.$iter().chain(&$($mut)? self.offset));
            }
        }

        impl FromItem {
            fn $walk(&$($mut)? self, visitor: &mut impl $visitor) {
                match self {
                    Self::ArrayJoin { arrays, .. } => visitor.exprs(arrays),
                    Self::Join(join) => {
                        join.table.$walk(visitor);
                        match &$($mut)? join.constraint {
                            JoinConstraint::On(condition) => visitor.expr(condition),
                            JoinConstraint::Using(keys) => visitor.exprs(keys),
                            JoinConstraint::None | JoinConstraint::Natural => {}
                        }
                    }
                }
            }
        }

        impl TableReference {
            fn $walk(&$($mut)? self, visitor: &mut impl $visitor) {
                visitor.table(&$($mut)? self.source);
                if let Some(as_of) = &$($mut)? self.as_of {
                    visitor.expr(&$($mut)? as_of.value);
                }
                if let Some(sample) = &$($mut)? self.sample {
                    visitor.expr(&$($mut)? sample.size);
                    visitor.exprs(&$($mut)? sample.offset);
                }
            }
        }

        impl TableSource {
            /// Visits the children.
            pub fn $walk(&$($mut)? self, visitor: &mut impl $visitor) {
                match self {
                    Self::Table(_) => {}
                    Self::Function(call) => visitor.table_function(call),
                    Self::Subquery(query) => visitor.query(query),
                }
            }
        }

        impl Statement {
            /// Calls `action` on every expression, subqueries included, children first.
            pub fn $for_each(&$($mut)? self, action: impl FnMut(&$($mut)? Expr)) {
                self.$walk(&mut EachExpr(action));
            }

            /// Visits the children.
            pub fn $walk(&$($mut)? self, visitor: &mut impl $visitor) {
                match &$($mut)? self.kind {
                    StatementKind::Select(query) => visitor.query(query),
                    StatementKind::Insert(insert) => {
                        if let InsertTarget::Function { call, partition_by } = &$($mut)? insert.target {
                            visitor.table_function(call);
                            visitor.exprs(partition_by);
                        }
                        visitor.exprs(&$($mut)? insert.columns);
                        if let InsertSource::Select(query) | InsertSource::Input { query, .. } = &$($mut)? insert.source {
                            visitor.query(query);
                        }
                    }
                    StatementKind::Explain(explain) => explain.statement.$walk(visitor),
                    StatementKind::Describe(source) => visitor.table(source),
                    StatementKind::KillQuery { filter: expr, .. }
                    | StatementKind::Check { parts: Some(PartSelector::Partition(Partition::Value(expr))), .. }
                    | StatementKind::CreateFunction { definition: expr, .. } => visitor.expr(expr),
                    StatementKind::Definition(definition) => definition.$walk(visitor),
                    StatementKind::Access(access) => {
                        if let AccessStatement::RowPolicy { clauses, .. } = &$($mut)? **access {
                            visitor.exprs(clauses.condition.$iter().flatten());
                        }
                    }
                    StatementKind::Show(show) => {
                        if let Show::Databases(filter)
                        | Show::Functions(filter)
                        | Show::Merges(filter)
                        | Show::Dictionaries { filter, .. }
                        | Show::Tables { filter, .. }
                        | Show::Columns { filter, .. }
                        | Show::Settings { filter, .. } = &$($mut)? **show
                        {
                            visitor.exprs(filter.condition.$iter().chain(&$($mut)? filter.limit));
                        }
                    }
                    _ => {}
                }
            }
        }

        impl Definition {
            /// Visits the children.
            pub fn $walk(&$($mut)? self, visitor: &mut impl $visitor) {
                match self {
                    Self::CreateTable(create) => create.$walk(visitor),
                    Self::Alter { actions, .. } => actions.$iter().for_each(|action| action.$walk(visitor)),
                    Self::Optimize { partition: Some(Partition::Value(value)), .. } => visitor.expr(value),
                    _ => {}
                }
            }
        }

        impl CreateTable {
            /// Visits the children.
            pub fn $walk(&$($mut)? self, visitor: &mut impl $visitor) {
                self.columns.$iter().for_each(|column| column.$walk(visitor));
                visitor.exprs(self.indexes.$iter().map(|index| &$($mut)? index.expr));
                visitor.exprs(self.constraints.$iter().map(|constraint| &$($mut)? constraint.condition));
                self.projections.$iter().for_each(|projection| visitor.query(&$($mut)? projection.query));
                for options in self.dictionary.$iter().flat_map(|clauses| &$($mut)? clauses.attributes) {
                    visitor.exprs(options.default.$iter().chain(&$($mut)? options.expression));
                }
                let storage = &$($mut)? self.storage;
                storage.engine.$iter().for_each(|engine| visitor.table_function(engine));
                visitor.exprs(storage.partition_by.$iter().chain(&$($mut)? storage.primary_key));
                visitor.exprs(storage.order_by.$iter().chain(&$($mut)? storage.sample_by));
                storage.ttl.$iter().for_each(|rule| rule.$walk(visitor));
                match &$($mut)? self.source {
                    Some(CreateSource::Function(call)) => visitor.table_function(call),
                    Some(CreateSource::Select { query, .. }) => visitor.query(query),
                    Some(CreateSource::Table(_) | CreateSource::Clone(_)) | None => {}
                }
            }
        }

        impl ColumnDeclaration {
            fn $walk(&$($mut)? self, visitor: &mut impl $visitor) {
                visitor.exprs(self.default.$iter().map(|(_, expr)| expr).chain(&$($mut)? self.ttl));
            }
        }

        impl TtlRule {
            /// Visits the children.
            pub fn $walk(&$($mut)? self, visitor: &mut impl $visitor) {
                visitor.expr(&$($mut)? self.expr);
                match &$($mut)? self.action {
                    TtlAction::Delete { filter } => visitor.exprs(filter),
                    TtlAction::GroupBy { keys, assignments } => {
                        visitor.exprs(keys.$iter().chain(assignments.$iter().map(|(_, value)| value)));
                    }
                    TtlAction::Recompress(_) | TtlAction::ToDisk(_) | TtlAction::ToVolume(_) => {}
                }
            }
        }

        impl AlterAction {
            fn $walk(&$($mut)? self, visitor: &mut impl $visitor) {
                if let Self::Update { assignments, .. } = self {
                    visitor.exprs(assignments.$iter().map(|(_, value)| value));
                }
                match self {
                    Self::AddColumn { column, .. } | Self::ModifyColumn { column, .. } => column.$walk(visitor),
                    Self::Delete { partition, filter, .. } | Self::Update { partition, filter, .. } => {
                        if let Some(Partition::Value(value)) = partition {
                            visitor.expr(value);
                        }
                        visitor.expr(filter);
                    }
                    Self::AddElement { element: Element::Index(index), .. } => visitor.expr(&$($mut)? index.expr),
                    Self::AddElement { element: Element::Constraint(check), .. } => visitor.expr(&$($mut)? check.condition),
                    Self::AddElement { element: Element::Projection(added), .. } => visitor.query(&$($mut)? added.query),
                    Self::ModifyTtl(rules) => rules.$iter().for_each(|rule| rule.$walk(visitor)),
                    Self::ModifyQuery(query) => visitor.query(query),
                    Self::ModifyOrderBy { key: value, .. }
                    | Self::ModifySampleBy(Some(value))
                    | Self::MaterializeTtl(Some(Partition::Value(value)))
                    | Self::ResetColumn { partition: Some(Partition::Value(value)), .. }
                    | Self::RebuildElement { partition: Some(Partition::Value(value)), .. }
                    | Self::Transfer { partition: Partition::Value(value), .. }
                    | Self::Parts(_, PartSelector::Partition(Partition::Value(value))) => visitor.expr(value),
                    _ => {}
                }
            }
        }
    };
}

struct EachExpr<F>(F);

walks!(Visitor, walk, for_each_expr, iter);
walks!(VisitorMut, walk_mut, for_each_expr_mut, iter_mut, mut);
