//! Expressions, and the meaning of the names in them.

use hothouse_core::{DataType, Error, Result, Value, bail, err, suggestion};
use hothouse_formats::{FormatOptions, text};
use hothouse_functions::{self as functions, TypedExpr};
use hothouse_sql::{Expr, ExprKind, Visitor};

use super::environment::Definition;
use super::scope::{Aliases, Scope};
use super::sources::SourceColumn;
use crate::absent;

/// Standard SQL calls these without parentheses.
const BARE_FUNCTIONS: [&str; 7] = [
    "localtime",
    "current_database",
    "current_date",
    "current_schema",
    "current_timestamp",
    "current_user",
    "localtimestamp",
];

impl Scope<'_> {
    /// Binds an expression that stands outside any SELECT, with a CAST to `target` if that is given.
    pub fn bind_alone(&mut self, expr: &Expr, target: Option<&DataType>) -> Result<TypedExpr> {
        self.aliases.0.extend(Aliases::collect(|collector| collector.expr(expr))?.0);
        let bound = self.bind(expr)?;
        let bound = self.inline_deferred(bound)?;
        match target {
            Some(target) => self.cast(bound, target),
            None => Ok(bound),
        }
    }

    pub(super) fn bind(&mut self, expr: &Expr) -> Result<TypedExpr> {
        self.binder.descend(|| {
            self.expanding.extend(expr.alias.clone());
            let bound = self.bind_kind(&expr.kind);
            self.expanding.truncate(self.expanding.len() - usize::from(expr.alias.is_some()));
            Ok(self.replace_group_key(bound?))
        })
    }

    pub(super) fn bind_all(&mut self, exprs: &[Expr]) -> Result<Vec<TypedExpr>> {
        exprs.iter().map(|expr| self.bind(expr)).collect()
    }

    pub(super) fn call(&self, name: &str, arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
        functions::call(name, arguments, &self.functions)
    }

    pub(super) fn cast(&self, value: TypedExpr, target: &DataType) -> Result<TypedExpr> {
        if value.data_type == *target {
            return Ok(value);
        }
        Ok(functions::cast(value, target, &self.functions)?.retyped(target.clone()))
    }

    fn bind_kind(&mut self, kind: &ExprKind) -> Result<TypedExpr> {
        match kind {
            ExprKind::Literal(value) => TypedExpr::literal(value.clone()),
            ExprKind::Identifier(parts) => match (self.resolve(parts)?, &parts[..]) {
                (Some(value), _) => Ok(value),
                (None, [name]) if BARE_FUNCTIONS.iter().any(|bare| name.eq_ignore_ascii_case(bare)) => {
                    self.bind(&Expr::call(name, Vec::new()))
                }
                (None, _) => Err(self.unknown_identifier(parts)),
            },
            ExprKind::Function(function) => self.bind_function(function),
            ExprKind::Subquery(query) => self.scalar_subquery(query),
            ExprKind::Parameter { name, type_name } => self.parameter(name, type_name),
            ExprKind::Lambda { .. } => {
                bail!(BadArguments, "The lambda {kind} stands where a value is needed")
            }
            ExprKind::Asterisk(_) => bail!(UnsupportedMethod, "{kind} stands where a single value is needed"),
        }
    }

    /// Tries lambda parameters, aliases, columns, names from outer SELECTs, and the outer columns.
    pub(super) fn resolve(&mut self, parts: &[String]) -> Result<Option<TypedExpr>> {
        if let Some(value) = self.resolve_in_lambdas(&parts[0])? {
            return self.subcolumn(value, &parts[1..]);
        }
        let whole_name = parts.join(".");
        if !self.settings().prefer_column_name_to_alias
            && !self.leads_back(parts)?
            && let Some(value) = self.resolve_alias(&whole_name)?
        {
            return Ok(Some(value));
        }
        if let Some((index, rest)) = self.sources.find(parts)? {
            let value = self.read(&self.sources.columns[index]);
            if let Some(value) = self.subcolumn(self.replace_group_key(value), rest)? {
                return Ok(Some(value));
            }
        }
        if let Some(value) = self.resolve_alias(&parts[0])? {
            return self.subcolumn(value, &parts[1..]);
        }
        if let Some(value) = self.nested(parts)? {
            return Ok(Some(value));
        }
        if let Some(outer) = &self.environment.outer
            && parts.len() > 1
            && let Some((index, rest)) = outer.find(parts)?
        {
            return self.subcolumn(self.read(&outer.columns[index]), rest);
        }
        match self.resolve_inherited(&parts[0])? {
            Some(value) => self.subcolumn(value, &parts[1..]),
            None => Ok(None),
        }
    }

    /// Whether a name's alias needs one that is being expanded and is no column. The name then means its own column.
    fn leads_back(&self, parts: &[String]) -> Result<bool> {
        let Some(definition) = self.aliases.0.get(&parts[0]) else { return Ok(false) };
        let is_cyclic = |alias: &String| {
            definition.mentions(alias)
                && matches!(self.sources.find_bare(alias), Ok(None))
                && self.aliases.0.contains_key(alias)
        };
        Ok(self.expanding.iter().any(is_cyclic) && self.sources.find(parts)?.is_some())
    }

    fn resolve_in_lambdas(&mut self, name: &str) -> Result<Option<TypedExpr>> {
        for frame in self.lambdas.iter().rev().filter(|frame| !frame.is_hidden) {
            if let Some((_, value)) = frame.parameters.iter().find(|(parameter, _)| parameter == name) {
                return Ok(Some(value.clone()));
            }
            if let Some(definition) = frame.aliases.0.get(name).filter(|_| !self.is_expanding(name)).cloned()
            {
                return self.bind(&definition).map(Some);
            }
        }
        Ok(None)
    }

    fn resolve_alias(&mut self, name: &str) -> Result<Option<TypedExpr>> {
        let definition = self.aliases.0.get(name).filter(|_| !self.is_expanding(name)).cloned();
        definition.map(|definition| self.outside_lambdas(|scope| scope.bind(&definition))).transpose()
    }

    fn resolve_inherited(&mut self, name: &str) -> Result<Option<TypedExpr>> {
        match self.environment.expression(name).as_deref() {
            Some(Definition::Value(value)) => Ok(Some(value.clone())),
            Some(Definition::Expression(definition)) if !self.is_expanding(name) => {
                self.outside_lambdas(|scope| scope.bind(definition)).map(Some)
            }
            _ => {
                let Some(outer) = &self.environment.outer else { return Ok(None) };
                Ok(outer.find_bare(name)?.map(|index| self.read(&outer.columns[index])))
            }
        }
    }

    pub(super) fn is_expanding(&self, alias: &str) -> bool {
        self.expanding.iter().any(|name| name == alias)
    }

    pub(super) fn outside_lambdas<T>(&mut self, bind: impl FnOnce(&mut Self) -> T) -> T {
        let were_hidden: Vec<_> =
            self.lambdas.iter_mut().map(|frame| std::mem::replace(&mut frame.is_hidden, true)).collect();
        let bound = bind(self);
        self.lambdas.iter_mut().zip(were_hidden).for_each(|(frame, was_hidden)| frame.is_hidden = was_hidden);
        bound
    }

    /// A column's value. Records the column as read, for the privilege check.
    pub(super) fn read(&self, column: &SourceColumn) -> TypedExpr {
        let behind = column.behind.iter().map(|table| (table, &column.name));
        for (table, name) in column.origin.iter().map(|(table, name)| (table, name)).chain(behind) {
            let mut dependencies = self.environment.context.dependencies.lock();
            dependencies.tables.entry(table.clone()).or_default().columns.insert(name.clone());
        }
        column.value.clone()
    }

    pub(super) fn unknown_identifier(&self, parts: &[String]) -> Error {
        if self
            .sources
            .tables
            .iter()
            .any(|table| absent::is_lacking(table.database.as_deref(), table.name.as_deref(), parts))
        {
            return Error::unsupported(format_args!("The column {}", parts.join(".")));
        }
        let columns = self.sources.columns.iter().map(|column| &column.name);
        let known = columns.chain(self.aliases.0.keys()).filter(|name| !self.is_expanding(name));
        let hint = suggestion(parts.last().map_or("", String::as_str), known);
        err!(UnknownIdentifier, "Unknown expression identifier `{}`{hint}", parts.join("."))
    }

    pub(super) fn parameter(&self, name: &str, type_name: &str) -> Result<TypedExpr> {
        let context = &self.environment.context;
        let Some(written) = context.parameters.get(name) else {
            bail!(UnknownQueryParameter, "Substitution `{name}` is not set");
        };
        let data_type: DataType = type_name.parse()?;
        let options = FormatOptions::new(&context.settings, context.time_zone());
        let value = text::parse_escaped(&data_type, written.as_bytes(), &options).map_err(|cause| {
            let written = Value::from(written.as_str());
            err!(
                BadQueryParameter,
                "Value {written} of parameter '{name}' is no {data_type}: {}",
                cause.message()
            )
        })?;
        TypedExpr::from_array(&value, data_type)
    }
}
