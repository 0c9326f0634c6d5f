//! What a SELECT inherits from those around it.

use std::rc::Rc;
use std::sync::Arc;

use hothouse_context::ExecutionContext;
use hothouse_core::{Result, bail};
use hothouse_functions::TypedExpr;
use hothouse_sql::{Expr, ExprKind, Query, Select, SettingChange, TableSource, Visitor, WithItem};

use super::sources::Sources;
use crate::{QueryContext, Table};

#[derive(Clone)]
pub struct Environment {
    pub context: QueryContext,
    /// Outermost first.
    definitions: Vec<(Rc<str>, Rc<Definition>)>,
    /// The columns of the enclosing SELECT, for a correlated subquery.
    pub(super) outer: Option<Rc<Sources>>,
    depth: u64,
}

/// What a name from WITH, or from an outer SELECT, stands for.
pub(super) enum Definition {
    Expression(Expr),
    Value(TypedExpr),
    Query {
        query: Query,
        column_aliases: Vec<String>,
        is_recursive: bool,
    },
    /// The rows of the last step of a recursive query.
    Rows(Arc<dyn Table>),
}

impl Definition {
    fn is_table(&self) -> bool {
        matches!(self, Self::Query { .. } | Self::Rows(_))
    }
}

impl Environment {
    pub(super) fn new(context: QueryContext) -> Self {
        Self { context, definitions: Vec::new(), outer: None, depth: 0 }
    }

    /// For a stored definition, whose names must not be captured by the query that uses it.
    pub(super) fn isolated(&self, database: &str) -> Self {
        let (database, temporary_tables) = (database.to_owned(), Arc::default());
        Self {
            depth: self.depth,
            ..Self::new(QueryContext {
                execution: ExecutionContext { database, ..self.context.execution.clone() },
                temporary_tables,
                ..self.context.clone()
            })
        }
    }

    pub(super) fn for_subquery(&self) -> Result<Self> {
        let most = self.context.settings.max_subquery_depth;
        if self.depth >= most && most > 0 {
            bail!(
                TooDeepSubqueries,
                "Subqueries are nested more than max_subquery_depth = {most} levels deep"
            );
        }
        Ok(Self { depth: self.depth + 1, ..self.clone() })
    }

    pub(super) fn with_settings(&self, changes: &[SettingChange]) -> Result<Self> {
        let mut changed = self.clone();
        if !changes.is_empty() {
            self.context.host.change_settings(Arc::make_mut(&mut changed.context.settings), changes)?;
        }
        Ok(changed)
    }

    pub(super) fn define(&mut self, name: &str, definition: Definition) {
        self.definitions.push((name.into(), Rc::new(definition)));
    }

    pub(super) fn define_with_clause(&mut self, select: &Select) {
        for item in &select.with {
            match item {
                WithItem::Expression(expr) => {
                    expr.alias
                        .iter()
                        .for_each(|alias| self.define(alias, Definition::Expression(expr.clone())));
                }
                WithItem::Table { name, column_aliases, query } => {
                    let (query, column_aliases) = (query.clone(), column_aliases.clone());
                    self.define(
                        name,
                        Definition::Query { query, column_aliases, is_recursive: select.with_recursive },
                    );
                }
            }
        }
    }

    /// Whether the syntax that `visit` walks mentions any name that is defined here.
    pub(super) fn is_used_by(&self, visit: impl FnOnce(&mut NameSearch)) -> bool {
        let mut search = NameSearch {
            names: self.definitions.iter().map(|(name, _)| name.clone()).collect(),
            found: false,
        };
        visit(&mut search);
        search.found
    }

    pub(super) fn expression(&self, name: &str) -> Option<Rc<Definition>> {
        self.position(name, false).map(|index| self.definitions[index].1.clone())
    }

    /// A CTE, and the environment to bind its query in. That omits the CTE itself, so the name has its outer meaning.
    pub(super) fn table(&self, name: &str) -> Option<(Rc<Definition>, Self)> {
        let index = self.position(name, true)?;
        let mut inner = self.clone();
        Some((inner.definitions.remove(index).1, inner))
    }

    fn position(&self, name: &str, is_table: bool) -> Option<usize> {
        self.definitions.iter().rposition(|(defined, what)| **defined == *name && what.is_table() == is_table)
    }
}

pub(super) struct NameSearch {
    pub names: Vec<Rc<str>>,
    pub found: bool,
}

impl NameSearch {
    fn meet(&mut self, name: &str) {
        self.found |= self.names.iter().any(|wanted| **wanted == *name);
    }
}

impl Visitor for NameSearch {
    fn expr(&mut self, expr: &Expr) {
        match &expr.kind {
            ExprKind::Identifier(parts) => {
                self.meet(&parts[0]);
                // A virtual column may follow its table's name.
                parts.iter().filter(|part| part.starts_with('_')).for_each(|part| self.meet(part));
            }
            ExprKind::Function(function) => self.meet(&function.name),
            _ => {}
        }
        expr.walk(self);
    }

    fn table(&mut self, source: &TableSource) {
        if let TableSource::Table(path) = source {
            self.meet(&path.table);
        }
        source.walk(self);
    }
}
