//! FROM: tables, views, subqueries and table functions, each under its row policies.

use std::sync::Arc;

use hothouse_core::{
    DataType, Error, ErrorCode, Nondeterminism, Result, TableDependency, TableName, Value, bail, err,
};
use hothouse_functions::{self as functions, FunctionKind, TypedExpr};
use hothouse_sql::{
    Expr, ExprKind, FromItem, Query, Select, TableFunctionCall, TablePath, TableReference, TableSource,
    Visitor,
};

use super::environment::{Definition, NameSearch};
use super::rows::Rows;
use super::sample::Sampling;
use super::scope::Scope;
use super::sources::{SourceColumn, SourceTable};
use super::{Environment, Named, Relation};
use crate::context::no_versions;
use crate::{DefaultKind, Moment, QueryContext, Source, Table, TableColumn, View};

/// What one item of FROM provides.
pub(super) struct Opened {
    pub relation: Relation,
    /// For a table, a declaration for each column of the relation.
    pub declared: Vec<TableColumn>,
    /// The name in the catalog, if it has one.
    stored_name: Option<TableName>,
    /// For a proxy, the tables that its rows come from.
    pub behind: Vec<TableName>,
}

impl From<Relation> for Opened {
    fn from(relation: Relation) -> Self {
        Self {
            declared: TableColumn::from_header(&relation.header()),
            relation,
            stored_name: None,
            behind: Vec::new(),
        }
    }
}

impl Opened {
    /// Adds a virtual column, unless the name is taken.
    pub fn add_constant(&mut self, name: &str, value: Value, data_type: DataType) -> Result<()> {
        if self.declared.iter().all(|column| column.name != name) {
            self.relation
                .columns
                .push(Named { name: name.into(), value: TypedExpr::constant(&value, data_type.clone())? });
            self.declared.push(TableColumn { is_virtual: true, ..TableColumn::new(name, data_type) });
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Reading {
    pub is_final: bool,
    /// FINAL holds for the table if it can.
    pub prefers_final: bool,
    pub in_order: bool,
    pub sampling: Option<Sampling>,
    pub is_behind_view: bool,
    pub as_of: Option<Moment>,
}

impl Scope<'_> {
    pub(super) fn bind_from(&mut self, select: &Select) -> Result<Rows> {
        let Some(from) = &select.from else {
            let dummy = TypedExpr::constant(&Value::UInt(0), DataType::UInt8)?;
            self.sources.columns.push(Named { name: "dummy".into(), value: dummy }.into());
            return Rows::one();
        };
        let joined = from
            .joins
            .iter()
            .filter_map(|item| if let FromItem::Join(join) = item { Some(&join.table) } else { None });
        if joined.clone().next().is_some() {
            self.check_aliases(&std::iter::once(&from.table).chain(joined).collect::<Vec<_>>())?;
        }
        let mut search = NameSearch { names: vec!["_table".into(), "_database".into()], found: false };
        select.walk(&mut search);
        self.names_origin = search.found;
        let mut rows = self.add_table(
            &from.table,
            OrderUse::of(select).matters(),
            select.filter.is_some() || select.prewhere.is_some(),
        )?;
        for item in &from.joins {
            match item {
                FromItem::Join(join) => self.join(&mut rows, join, select.filter.is_some())?,
                FromItem::ArrayJoin { left, arrays } => self.array_join_clause(&mut rows, arrays, *left)?,
            }
        }
        Ok(rows)
    }

    fn check_aliases(&self, tables: &[&TableReference]) -> Result<()> {
        for (position, table) in tables.iter().enumerate() {
            match &table.alias {
                Some(alias) if tables[..position].iter().any(|earlier| earlier.alias == table.alias) => {
                    bail!(MultipleExpressionsForAlias, "Two tables have the alias {alias}")
                }
                None if !matches!(table.source, TableSource::Table(_))
                    && self.settings().joined_subquery_requires_alias =>
                {
                    bail!(
                        AliasRequired,
                        "A subquery or table function in a join needs an alias, or joined_subquery_requires_alias = 0"
                    )
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Adds a table's columns to the scope, and returns its rows.
    pub(super) fn add_table(
        &mut self,
        reference: &TableReference,
        in_order: bool,
        is_filtered: bool,
    ) -> Result<Rows> {
        let sampling =
            reference.sample.as_ref().map(|sample| Sampling::new(sample, is_filtered)).transpose()?;
        let mut reading = Reading { is_final: reference.is_final, in_order, sampling, ..Reading::default() };
        if let Some(as_of) = &reference.as_of {
            let value =
                Scope::new(self.binder, self.environment.clone()).bind(&as_of.as_integer())?.whole_value()?;
            reading.as_of = Some(Moment::new(as_of, value.as_ref())?);
        }
        let Opened { mut relation, declared, stored_name, behind } = self.open(&reference.source, reading)?;
        if reading.as_of.is_some() && stored_name.is_none() {
            return Err(no_versions());
        }
        rename(&mut relation, &reference.column_aliases)?;
        settle_namesakes(&mut relation);
        let values = relation.columns.iter_mut().map(|column| &mut column.value);
        relation.rows.compute(self.binder, values.filter(|value| !value.is_constant()))?;
        let (table, first_column) = (Some(self.sources.tables.len()), self.sources.columns.len());
        self.sources.tables.push(SourceTable {
            alias: reference.alias.clone(),
            database: stored_name.as_ref().map(|name| name.database.clone()),
            name: if let TableSource::Table(path) = &reference.source {
                Some(path.table.clone())
            } else {
                None
            },
        });
        for (column, declared) in relation.columns.into_iter().zip(declared) {
            let in_asterisk = match declared.default_kind() {
                Some(DefaultKind::Materialized) => self.settings().asterisk_include_materialized_columns,
                Some(DefaultKind::Ephemeral) => continue,
                Some(DefaultKind::Alias) => self.settings().asterisk_include_alias_columns,
                _ => !declared.is_virtual,
            };
            let behind = if declared.is_virtual { Vec::new() } else { behind.clone() };
            let origin =
                stored_name.clone().filter(|_| !declared.is_virtual).map(|table| (table, declared.name));
            self.sources.columns.push(SourceColumn { table, origin, behind, in_asterisk, ..column.into() });
        }
        for filter in self.additional_filters(reference, stored_name.as_ref())? {
            let mut scope = Scope::new(self.binder, self.environment.clone());
            let own = self.sources.columns[first_column..].iter().cloned();
            scope.sources.columns = own.map(|column| SourceColumn { table: None, ..column }).collect();
            relation.rows.filter(functions::condition(scope.bind_alone(&filter, None)?)?)?;
        }
        Ok(relation.rows)
    }

    /// What the setting `additional_table_filters` has for a table.
    fn additional_filters(&self, reference: &TableReference, name: Option<&TableName>) -> Result<Vec<Expr>> {
        let Some(TableName { database, table }) = name else { return Ok(Vec::new()) };
        let is_for_it = |key: &String| {
            Some(key) == reference.alias.as_ref()
                || (key == table && *database == self.environment.context.database)
                || key.split_once('.') == Some((database, table))
        };
        let filters = self.settings().additional_table_filters.0.iter();
        let filters = filters.filter(|(key, text)| is_for_it(key) && !text.is_empty());
        filters.map(|(_, text)| hothouse_sql::parse_expression(text)).collect()
    }

    /// For DESCRIBE.
    pub fn declared_columns(&mut self, source: &TableSource) -> Result<Vec<TableColumn>> {
        Ok(self.open(source, Reading { in_order: true, ..Reading::default() })?.declared)
    }

    fn open(&mut self, source: &TableSource, reading: Reading) -> Result<Opened> {
        match source {
            TableSource::Table(path) => self.open_named(path, reading),
            TableSource::Function(call) => self.open_function(call, reading),
            TableSource::Subquery(_) if reading.is_final => {
                bail!(IllegalFinal, "A subquery does not support FINAL")
            }
            TableSource::Subquery(_) if reading.sampling.is_some() => {
                bail!(SamplingNotSupported, "A subquery does not support SAMPLE")
            }
            TableSource::Subquery(query) => self.open_subquery(&self.environment, query).map(Into::into),
        }
    }

    fn open_subquery(&self, environment: &Environment, query: &Query) -> Result<Relation> {
        let relation = self.binder.subquery(environment, query)?;
        if !relation.correlation.is_empty() {
            return Err(Error::unsupported("A correlated subquery in FROM"));
        }
        Ok(relation)
    }

    fn open_named(&mut self, path: &TablePath, reading: Reading) -> Result<Opened> {
        let context = &self.environment.context;
        if path.database.is_none() {
            if let Some((definition, environment)) = self.environment.table(&path.table) {
                if reading.sampling.is_some() {
                    bail!(SamplingNotSupported, "A subquery does not support SAMPLE");
                }
                return self.open_definition(&path.table, &definition, &environment);
            }
            let temporary = context.temporary_tables.lock().get(&path.table).cloned();
            if let Some(table) = temporary {
                context.dependencies.lock().reads_session_data = true;
                return self.open_source(&self.environment, &path.table, Source::Table(table), reading);
            }
        }
        self.open_stored(&self.environment, path.resolve(&context.database), reading)
    }

    fn open_definition(
        &self,
        name: &str,
        definition: &Definition,
        environment: &Environment,
    ) -> Result<Opened> {
        let relation = match definition {
            Definition::Query { query, column_aliases, is_recursive } => {
                let recursive = is_recursive
                    .then(|| self.binder.recursive_query(environment, name, column_aliases, query));
                let mut relation = match recursive.transpose()?.flatten() {
                    Some(relation) => relation,
                    None => self.open_subquery(environment, query)?,
                };
                rename(&mut relation, column_aliases)?;
                relation
            }
            Definition::Rows(table) => self.binder.scan(environment, name, table.clone(), false)?,
            Definition::Expression(_) | Definition::Value(_) => bail!(UnknownTable, "{name} is not a table"),
        };
        Ok(relation.into())
    }

    pub(super) fn open_stored(
        &self,
        environment: &Environment,
        name: TableName,
        reading: Reading,
    ) -> Result<Opened> {
        let context = &environment.context;
        let mut source = self.binder.wait(context.catalog.table(context, &name, reading.in_order))?;
        let row_filter = context.host.row_filter(&name)?;
        match (&mut source, reading.as_of) {
            (Source::Table(table), Some(moment)) => *table = earlier(context, &name, &**table, moment)?,
            (Source::View(_), Some(_)) => return Err(no_versions()),
            _ => {}
        }
        let version = match &source {
            Source::Table(table) => table.version(),
            Source::View(view) => view.version,
            Source::Proxy(proxy) => proxy.version,
        };
        let read = TableDependency {
            version,
            row_filter: row_filter.as_ref().map(Expr::to_string),
            is_behind_view: reading.is_behind_view,
            ..Default::default()
        };
        context.dependencies.lock().add_table(name.clone(), read);
        self.binder.check_access(context)?;
        let names_origin = self.names_origin && !matches!(source, Source::Proxy(_));
        let records_uses = row_filter.is_none() && matches!(source, Source::Table(_));
        let mut opened = self.open_source(environment, &name.to_string(), source, reading)?;
        if records_uses {
            self.binder.assign_aliases(&name);
        }
        if let Some(row_filter) = row_filter {
            let mut scope = Scope::over(
                self.binder,
                environment.isolated(&name.database),
                opened.relation.columns.clone(),
            );
            opened.relation.rows.filter(functions::condition(scope.bind_alone(&row_filter, None)?)?)?;
            opened.relation.rows.totals = None;
        }
        if names_origin {
            for (column, text) in [("_table", &name.table), ("_database", &name.database)] {
                opened.add_constant(column, text.as_str().into(), DataType::String.low_cardinality())?;
            }
        }
        for column in crate::absent::blank_columns(&name)?.iter() {
            opened.add_constant(&column.name, column.data_type.default_value(), column.data_type.clone())?;
        }
        Ok(Opened { stored_name: Some(name), ..opened })
    }

    fn open_source(
        &self,
        environment: &Environment,
        name: &str,
        source: Source,
        reading: Reading,
    ) -> Result<Opened> {
        match source {
            Source::Table(table) if table.supports_final() || !reading.is_final => {
                self.open_table(environment, name, table, reading)
            }
            Source::View(view) if !reading.is_final => self.open_view(environment, &view).map(Into::into),
            Source::Proxy(proxy) => self.open_proxy(environment, &proxy, reading),
            _ => bail!(IllegalFinal, "Table {name} does not support FINAL"),
        }
    }

    fn open_table(
        &self,
        environment: &Environment,
        name: &str,
        table: Arc<dyn Table>,
        reading: Reading,
    ) -> Result<Opened> {
        let is_final =
            table.supports_final() && (reading.is_final || reading.prefers_final || self.settings().r#final);
        let clauses = || ["FROM"].into_iter().chain(is_final.then_some("FINAL")).map(Into::into).collect();
        self.settings().check_use(clauses)?;
        let relation = self.binder.scan(environment, name, table.clone(), is_final)?;
        let mut opened =
            Opened { declared: table.columns().to_vec(), relation, stored_name: None, behind: Vec::new() };
        let mut factor = 1.0;
        match (table.sampling_key(), reading.sampling) {
            (None, None) => return Ok(opened),
            (None, Some(_)) => {
                bail!(SamplingNotSupported, "SAMPLE needs a table with SAMPLE BY, which {name} lacks")
            }
            (Some(_), None) => {}
            (Some(key), Some(sampling)) => {
                let mut scope = Scope::over(
                    self.binder,
                    environment.isolated(&environment.context.database),
                    opened.relation.columns.clone(),
                );
                let bits = scope.bind_alone(key, None)?.data_type.to_arrow().primitive_width().unwrap_or(8)
                    as u32
                    * 8;
                if let Some((condition, share)) =
                    sampling.condition(key, bits, table.statistics().map_or(0, |known| known.rows))
                {
                    opened
                        .relation
                        .rows
                        .filter(functions::condition(scope.bind_alone(&condition, None)?)?)?;
                    factor = share;
                }
            }
        }
        opened.add_constant("_sample_factor", Value::Float(factor), DataType::Float64).map(|()| opened)
    }

    fn open_view(&self, environment: &Environment, view: &View) -> Result<Relation> {
        let mut environment = environment.isolated(&view.database);
        if let Some(security) = &view.security {
            // A cached result is checked against its reader's rights alone.
            environment.context.dependencies.lock().reads_session_data = true;
            let context = &environment.context;
            environment.context = self.binder.wait(context.catalog.with_security(context, Some(security)))?;
        }
        let mut relation = self.open_subquery(&environment, &view.query)?;
        if view.security.is_some() {
            self.binder.check_access(&environment.context)?;
        }
        let Some(declared) = &view.columns else { return Ok(relation) };
        let convert = |wanted: &hothouse_core::NamedType| {
            let found = relation.columns.iter().find(|column| column.name == wanted.name);
            let found = found
                .ok_or_else(|| err!(ThereIsNoColumn, "The view's query has no column {}", wanted.name))?;
            Ok(Named { name: wanted.name.clone(), value: self.cast(found.value.clone(), &wanted.data_type)? })
        };
        relation.columns = declared.iter().map(convert).collect::<Result<_>>()?;
        Ok(relation)
    }

    fn open_function(&mut self, call: &TableFunctionCall, reading: Reading) -> Result<Opened> {
        match (call.name.to_ascii_lowercase().as_str(), &call.arguments[..]) {
            ("values", arguments) => return self.values(arguments).map(Into::into),
            ("view", [Expr { kind: ExprKind::Subquery(query), .. }]) => {
                return self.open_subquery(&self.environment, query).map(Into::into);
            }
            ("viewifpermitted", [Expr { kind: ExprKind::Subquery(query), .. }, otherwise]) => {
                return self.open_if_permitted(query, otherwise, reading);
            }
            _ => {}
        }
        self.check_settings(&call.name, &[])?;
        let call = TableFunctionCall { name: call.name.clone(), arguments: self.fold_arguments(call)? };
        let context = &self.environment.context;
        context.dependencies.lock().table_functions.insert(call.name.clone());
        self.binder.check_access(context)?;
        match self.binder.wait(context.catalog.table_function(context, &call, reading.in_order)) {
            Ok(source) => self.open_source(&self.environment, &call.name, source, reading),
            Err(unknown) if unknown.code() == ErrorCode::UnknownFunction => {
                context.dependencies.lock().table_functions.remove(&call.name);
                self.open_view_with_parameters(&call, reading)
                    .map_err(|error| if error.code() == ErrorCode::UnknownTable { unknown } else { error })
            }
            Err(error) => Err(error),
        }
    }

    fn open_if_permitted(&mut self, query: &Query, otherwise: &Expr, reading: Reading) -> Result<Opened> {
        let Some(otherwise) = otherwise.as_function() else {
            bail!(BadArguments, "viewIfPermitted needs a table function after ELSE");
        };
        let dependencies = self.environment.context.dependencies.clone();
        // The answer depends on who asks, so no cache may keep it.
        dependencies.lock().reads_session_data = true;
        let before = dependencies.lock().clone();
        let opened = self.open_subquery(&self.environment, query);
        match opened
            .and_then(|relation| self.binder.check_access(&self.environment.context).map(|()| relation))
        {
            Err(error) if error.code() == ErrorCode::AccessDenied => {
                *dependencies.lock() = before;
                let call = TableFunctionCall {
                    name: otherwise.name.clone(),
                    arguments: otherwise.arguments.clone(),
                };
                self.open_function(&call, reading)
            }
            relation => relation.map(Into::into),
        }
    }

    /// Folds arguments that use names from WITH into constants, since a table function cannot see those names.
    fn fold_arguments(&mut self, call: &TableFunctionCall) -> Result<Vec<Expr>> {
        let mut arguments = call.arguments.clone();
        if call.name == "viewExplain" {
            return Ok(arguments);
        }
        for argument in arguments.iter_mut().filter(|argument| argument.arguments_of("equals").is_none()) {
            if self.environment.is_used_by(|visitor| visitor.expr(argument)) {
                let value = self.bind(argument)?.whole_value()?;
                *argument = Expr::literal(
                    value.ok_or_else(|| err!(BadArguments, "A table function takes only constants"))?,
                );
            }
        }
        Ok(arguments)
    }

    /// `view(name = value, ...)` fills in the `{name:Type}` of a view's query.
    fn open_view_with_parameters(&mut self, call: &TableFunctionCall, reading: Reading) -> Result<Opened> {
        let mut environment = self.environment.clone();
        for argument in &call.arguments {
            let Some([name, value]) = argument.arguments_of("equals") else {
                bail!(UnknownTable, "{} is no view with parameters", call.name);
            };
            let value = self.bind(value)?;
            let is_composite = value.data_type.is_composite();
            let text = match self.call("toString", vec![value])?.value() {
                Some(Value::String(text)) if is_composite => String::from_utf8_lossy(&text).into_owned(),
                Some(Value::String(text)) => {
                    let quoted = hothouse_core::quoting::quote_string(text);
                    quoted[1..quoted.len() - 1].to_owned()
                }
                Some(_) => "\\N".to_owned(),
                None => bail!(BadArguments, "The parameter {name} of a view must be a constant"),
            };
            Arc::make_mut(&mut environment.context.parameters).insert(name.column_name(), text);
        }
        let (database, view) =
            call.name.split_once('.').unwrap_or((&environment.context.database, &call.name));
        self.open_stored(&environment, TableName::new(database, view), reading)
    }
}

/// Of the columns that share a name, the first is found by it. With a constant among them, ClickHouse gives all the
/// value of the last.
fn settle_namesakes(relation: &mut Relation) {
    let columns = &mut relation.columns;
    let positions =
        itertools::Itertools::into_group_map_by(0..columns.len(), |own| columns[*own].name.clone());
    for namesakes in positions.into_values() {
        if let [earlier @ .., last] = &namesakes[..]
            && namesakes.iter().any(|own| columns[*own].value.is_constant())
        {
            let value = columns[*last].value.clone();
            earlier.iter().for_each(|own| columns[*own].value = value.clone());
        }
    }
}

/// Applies the `(a, b)` of `AS t (a, b)`.
pub(super) fn rename(relation: &mut Relation, names: &[String]) -> Result<()> {
    if !names.is_empty() && names.len() != relation.columns.len() {
        bail!(
            BadArguments,
            "{} column aliases are given for {} columns",
            names.len(),
            relation.columns.len()
        );
    }
    relation.columns.iter_mut().zip(names).for_each(|(column, name)| column.name.clone_from(name));
    Ok(())
}

/// Finds out whether a SELECT's result depends on the order of its input rows.
#[derive(Default)]
struct OrderUse {
    aggregates: bool,
    is_sensitive: bool,
}

impl OrderUse {
    const INSENSITIVE: [&str; 9] =
        ["count", "sum", "avg", "min", "max", "uniq", "uniqExact", "countDistinct", "quantileExact"];

    fn of(select: &Select) -> Self {
        let mut found = Self { aggregates: select.group_by.is_some(), is_sensitive: false };
        select.walk(&mut found);
        found
    }

    fn matters(&self) -> bool {
        !self.aggregates || self.is_sensitive
    }
}

impl Visitor for OrderUse {
    fn expr(&mut self, expr: &Expr) {
        if let Some(function) = expr.as_function() {
            match functions::find(&function.name) {
                Some(info) if info.kind == FunctionKind::Scalar => {
                    self.is_sensitive |= info.nondeterminism == Some(Nondeterminism::Row);
                }
                Some(info) if function.window.is_none() && Self::INSENSITIVE.contains(&info.name) => {
                    self.aggregates = true
                }
                _ => self.is_sensitive = true,
            }
        }
        expr.walk(self);
    }

    fn query(&mut self, _: &Query) {}
}

/// Grants and row policies are today's, and name today's columns.
fn earlier(
    context: &QueryContext,
    name: &TableName,
    table: &dyn Table,
    moment: Moment,
) -> Result<Arc<dyn Table>> {
    let (earlier, has_other_names) = table.as_of(context, moment)?;
    if has_other_names && !context.sees_all_of(name, table.columns()) {
        bail!(
            AccessDenied,
            "Columns of {name} were renamed since that version, so only a user who sees all of it may read that"
        );
    }
    // Its versions come and go without a change to its rows.
    context.dependencies.lock().reads_session_data = true;
    Ok(earlier)
}
