//! Functions that read more than their arguments: `dictGet` and its kin, `joinGet`, and executable functions.

use std::sync::Arc;

use hothouse_core::{Error, ErrorCode, Nondeterminism, Result, TableDependency, TableName, Value, bail, err};
use hothouse_functions::dictionary::Dictionary;
use hothouse_functions::{self as functions, FunctionContext, TypedExpr};
use hothouse_sql::{Expr, ExprKind, TablePath};

use super::scope::Scope;
use crate::{ExternalFunction, Lookup, Source};

impl Scope<'_> {
    /// Binds a function whose first argument names a dictionary or a Join table.
    pub(super) fn lookup(&mut self, function: &str, arguments: &[Expr]) -> Result<TypedExpr> {
        let Some((first, rest)) = arguments.split_first() else { return self.call(function, Vec::new()) };
        let name = self.looked_up_name(function, first)?;
        let mut arguments = self.bind_all(rest)?;
        let dictionary = if function.starts_with("joinGet") {
            self.join_table(&name, arguments.first().and_then(TypedExpr::value))?
        } else {
            self.dictionary(&name)?
        };
        arguments.insert(0, TypedExpr::literal(dictionary.id.as_str())?);
        let context =
            FunctionContext { dictionary: Some(dictionary), ..FunctionContext::clone(&self.functions) };
        functions::call(function, arguments, &context)
    }

    fn looked_up_name(&mut self, function: &str, argument: &Expr) -> Result<TableName> {
        let path = match &argument.kind {
            ExprKind::Identifier(parts) if !self.is_constant_name(parts)? => argument.as_table_path(),
            _ => self.bind(argument)?.value().as_ref().and_then(Value::as_str).map(TablePath::from_text),
        };
        let wrong = || {
            err!(
                IllegalTypeOfArgument,
                "The first argument of {function} must be a name or a constant string"
            )
        };
        Ok(path.ok_or_else(wrong)?.resolve(&self.environment.context.database))
    }

    /// Whether an identifier stands for a constant, as after `WITH 'name' AS dictionary`.
    pub(super) fn is_constant_name(&mut self, parts: &[String]) -> Result<bool> {
        Ok(self.sources.find(parts)?.is_none()
            && self.resolve(parts)?.is_some_and(|value| value.is_constant()))
    }

    fn dictionary(&self, name: &TableName) -> Result<Arc<Dictionary>> {
        let context = &self.environment.context;
        context.read_dictionary(name)?;
        let not_found = || err!(BadArguments, "Dictionary {name} not found");
        let is_unknown =
            |error: &Error| matches!(error.code(), ErrorCode::UnknownTable | ErrorCode::UnknownDatabase);
        match self.binder.wait(context.catalog.table(context, name, false)) {
            Ok(Source::Table(table)) => {
                self.binder.wait(table.lookup(context, Lookup::DictGet))?.ok_or_else(not_found)
            }
            Err(error) if !is_unknown(&error) => Err(error),
            _ => Err(not_found()),
        }
    }

    /// Needs SELECT on the keys and on `column`.
    fn join_table(&self, name: &TableName, column: Option<Value>) -> Result<Arc<Dictionary>> {
        let context = &self.environment.context;
        let no_join =
            || err!(IncompatibleTypeOfJoin, "Table {name} must have the engine Join(ANY, LEFT, ...)");
        let Source::Table(table) = self.binder.wait(context.catalog.table(context, name, false))? else {
            return Err(no_join());
        };
        let read = |columns| {
            let mut dependencies = context.dependencies.lock();
            dependencies.add_table(
                name.clone(),
                TableDependency { version: table.version(), columns, ..TableDependency::default() },
            );
            context.host.check_read(&dependencies)
        };
        read(column.iter().filter_map(Value::as_str).map(str::to_owned).collect())?;
        if context.host.row_filter(name)?.is_some() {
            bail!(AccessDenied, "joinGet cannot read {name}, since a row policy applies to it");
        }
        let rows = self.binder.wait(table.lookup(context, Lookup::JoinGet))?.ok_or_else(no_join)?;
        read(rows.structure.keys().iter().map(|key| key.name.clone()).collect()).map(|()| rows)
    }

    pub(super) fn external_function(
        &mut self,
        name: &str,
        function: Arc<dyn ExternalFunction>,
        parameters: &[Expr],
        arguments: &[Expr],
    ) -> Result<TypedExpr> {
        let (parameters, arguments) = (self.bind_all(parameters)?, self.bind_all(arguments)?);
        let bound = function.clone().bind(parameters, arguments, &self.functions)?;
        let dependencies = self.environment.context.dependencies.clone();
        dependencies.lock().sql_functions.insert(name.into(), function.id().into());
        if function.is_deterministic() {
            return Ok(bound);
        }
        dependencies.lock().nondeterministic_functions.insert(name.into(), Nondeterminism::Row);
        Ok(self.once_per_row(bound))
    }
}
