//! Function calls: those that the binder handles itself, lambdas, and the library's.

use std::borrow::Cow;

use datafusion::logical_expr::ident;
use hothouse_core::{DataType, Error, ErrorCode, Nondeterminism, Result, bail};
use hothouse_functions::{self as functions, FunctionInfo, FunctionKind, Lambda, TypedExpr};
use hothouse_sql::{Expr, ExprKind, Function, Visitor};
use itertools::Itertools;

use super::environment::Definition;
use super::scope::{Aliases, LambdaFrame, PARAMETER_PREFIX, Scope};

impl Scope<'_> {
    pub(super) fn bind_function(&mut self, function: &Function) -> Result<TypedExpr> {
        let name = function.name.as_str();
        let mut arguments = self.expand_arguments(function)?;
        if let Some(window) = &function.window {
            return self.window_function(function, &arguments, window);
        }
        let info = functions::find(name);
        if info.is_some_and(|info| info.kind != FunctionKind::Scalar) && self.named_lambda(name).is_none() {
            return self.aggregate_function(function, &arguments);
        }
        if function.nulls.is_some() {
            bail!(
                SyntaxError,
                "Function {name} is no aggregate, and takes neither RESPECT NULLS nor IGNORE NULLS"
            );
        } else if function.parameters.is_some()
            && (info.is_some()
                || self.environment.context.host.external_function(name).is_none()
                    && self.sql_function(name)?.is_some())
        {
            bail!(FunctionCannotHaveParameters, "Function {name} is not parametric");
        }
        if let Some(bound) = self.special_form(name, &arguments)? {
            return Ok(bound);
        }
        if info.is_none()
            && self.named_lambda(name).is_none()
            && let Some(external) = self.environment.context.host.external_function(name)
        {
            let parameters = function.parameters.as_deref().unwrap_or_default();
            return self.external_function(name, external, parameters, &arguments);
        }
        let definition = match self.named_lambda(name) {
            None if info.is_none() => self.sql_function(name)?,
            None => info.map_or(Ok(None), |info| built_in_lambda(&info, &mut arguments))?,
            local => local,
        };
        if let Some(ExprKind::Lambda { parameters, body }) = definition.map(|definition| definition.kind) {
            return self.apply_lambda(name, &parameters, &body, &arguments);
        }
        let bound = match self.lambda_argument(name, &arguments)? {
            _ if info.is_some() && function.is_lookup() => self.lookup(name, &arguments)?,
            Some(lambda) => self.higher_order(name, &lambda, &arguments[1..])?,
            None => {
                let arguments = self.bind_arguments(name, &arguments)?;
                match arguments {
                    Arguments::All(mut arguments) => {
                        let known = info.map_or(name, |info| info.name);
                        self.apply_text_index(known, &mut arguments)?;
                        self.check_settings(known, &arguments)?;
                        let bound = self.call(name, arguments)?;
                        self.check_settings(known, std::slice::from_ref(&bound)).map(|()| bound)?
                    }
                    Arguments::LiveBranch(branch) => return Ok(branch),
                }
            }
        };
        if info.is_some_and(|info| info.name == "toJSONString") {
            self.environment.context.dependencies.lock().writes_json = true;
        }
        let Some((name, kind)) = info.and_then(|info| Some((info.name, info.nondeterminism?))) else {
            return Ok(bound);
        };
        self.environment.context.dependencies.lock().nondeterministic_functions.insert(name.into(), kind);
        Ok(if kind == Nondeterminism::Row { self.once_per_row(bound) } else { bound })
    }

    pub(super) fn check_settings(&self, function: &str, values: &[TypedExpr]) -> Result<()> {
        self.settings().check_use_with(format_args!("{function}()"), values.iter().map(|own| &own.data_type))
    }

    fn special_form(&mut self, name: &str, arguments: &[Expr]) -> Result<Option<TypedExpr>> {
        Ok(Some(match (name, arguments) {
            ("arrayJoin", [array]) => self.array_join_function(array)?,
            ("exists", [Expr { kind: ExprKind::Subquery(query), .. }]) => self.exists(query)?,
            ("arrayJoin" | "exists", _) => {
                bail!(NumberOfArgumentsDoesntMatch, "Function {name} takes one argument")
            }
            ("untuple", _) => {
                bail!(UnsupportedMethod, "Function untuple stands where a single value is needed")
            }
            (
                "in" | "notIn" | "globalIn" | "globalNotIn" | "nullIn" | "notNullIn" | "globalNullIn"
                | "globalNotNullIn",
                [left, right],
            ) => {
                return self.in_subquery(name, left, right);
            }
            ("formatRow" | "formatRowNoNewline", [format, written @ ..]) if !written.is_empty() => {
                let (format, values) = (self.bind(format)?, self.bind_all(written)?);
                let named = written
                    .iter()
                    .zip(&values)
                    .map(|(own, value)| (own.column_name(), value.data_type.clone()));
                let row_type = DataType::named_tuple(named);
                self.call(name, vec![format, self.call("tuple", values)?.retyped(row_type)])?
            }
            ("tuple", [_, ..]) if self.settings().enable_named_columns_in_function_tuple => {
                let names: Option<Vec<_>> =
                    arguments.iter().map(|own| own.alias.as_deref().or(own.as_name())).collect();
                let Some(names) = names.filter(|names| names.iter().all_unique()) else { return Ok(None) };
                let values = self.bind_all(arguments)?;
                let named = names
                    .iter()
                    .zip(&values)
                    .map(|(name, value)| (name.to_string(), value.data_type.clone()));
                let data_type = DataType::named_tuple(named);
                self.call(name, values)?.retyped(data_type)
            }
            _ if name.eq_ignore_ascii_case("grouping") => self.grouping(arguments)?,
            _ => return Ok(None),
        }))
    }

    /// As in ClickHouse, errors are ignored in a branch that a constant condition rules out, as in
    /// `if(0, intDiv(1, 0), 1)`.
    fn bind_arguments(&mut self, name: &str, arguments: &[Expr]) -> Result<Arguments> {
        if !(name.eq_ignore_ascii_case("if") || name == "multiIf") || arguments.len().is_multiple_of(2) {
            return self.bind_all(arguments).map(Arguments::All);
        }
        let mut bound: Vec<_> = arguments.iter().map(|argument| self.bind(argument)).collect();
        let is_excusable = |code| {
            !matches!(code, ErrorCode::TooBigAst | ErrorCode::TooDeepAst | ErrorCode::QueryWasCancelled)
        };
        let mut failures = bound.iter().filter_map(|argument| argument.as_ref().err()).peekable();
        if failures.peek().is_some()
            && failures.all(|error| is_excusable(error.code()))
            && let Some(live) = live_branch(&bound)
        {
            return bound.swap_remove(live).map(Arguments::LiveBranch);
        }
        bound.into_iter().collect::<Result<_>>().map(Arguments::All)
    }

    /// A lambda that WITH or an alias has named.
    fn named_lambda(&self, name: &str) -> Option<Expr> {
        let inherited = self.environment.expression(name);
        let definition = match (self.aliases.0.get(name), inherited.as_deref()) {
            (Some(definition), _) | (None, Some(Definition::Expression(definition))) => definition,
            _ => return None,
        };
        (matches!(definition.kind, ExprKind::Lambda { .. }) && !self.is_expanding(name))
            .then(|| definition.clone())
    }

    fn sql_function(&self, name: &str) -> Result<Option<Expr>> {
        let context = &self.environment.context;
        let lambda = self.binder.wait(context.host.sql_function(name))?;
        if let Some(lambda) = &lambda {
            context.dependencies.lock().sql_functions.insert(name.into(), lambda.to_string());
        }
        Ok(lambda)
    }

    fn apply_lambda(
        &mut self,
        name: &str,
        parameters: &[String],
        body: &Expr,
        arguments: &[Expr],
    ) -> Result<TypedExpr> {
        if parameters.len() != arguments.len() {
            bail!(
                BadArguments,
                "Function {name} takes {} arguments, not {}",
                parameters.len(),
                arguments.len()
            );
        }
        let values = self.bind_all(arguments)?;
        // Each use of a parameter copies its argument, so nested calls can grow the tree exponentially.
        self.charge_copies(parameters, body, &values)?;
        let is_built_in = functions::find(name).is_some();
        let takes_null = is_built_in && values.iter().any(|value| value.data_type.is_null());
        // A function of an array or a map may look for a NULL in it.
        let is_strict = is_built_in && values.first().is_some_and(|first| !first.data_type.is_composite());
        let nullable: Vec<_> =
            values.iter().filter(|value| is_strict && value.data_type.is_nullable()).cloned().collect();
        self.expanding.push(name.into());
        let bound = self.outside_lambdas(|scope| scope.bind_body(parameters, values, body));
        self.expanding.pop();
        match bound? {
            // As with any other built-in function, that NULL has no type.
            bound if takes_null && bound.is_null_constant() => TypedExpr::default_of(DataType::null()),
            bound if bound.data_type.is_nullable() || bound.data_type.is_composite() => Ok(bound),
            // A definition that goes through an array has lost the NULLs.
            bound => nullable.into_iter().try_fold(bound, |bound, value| {
                let null = TypedExpr::default_of(DataType::null())?;
                self.call("if", vec![self.call("isNull", vec![value])?, null, bound])
            }),
        }
    }

    fn charge_copies(&self, parameters: &[String], body: &Expr, values: &[TypedExpr]) -> Result<()> {
        let sizes: Vec<_> = values.iter().map(|value| super::deferred::node_count(&value.expr)).collect();
        let mut copied = 0;
        body.for_each_expr(|expr| {
            let position = parameters.iter().position(|parameter| Some(parameter.as_str()) == expr.as_name());
            copied += position.map_or(0, |position| sizes[position]);
        });
        self.binder.nodes_bound.set(self.binder.nodes_bound.get() + copied);
        self.binder.descend(|| Ok(()))
    }

    pub(super) fn bind_body(
        &mut self,
        parameters: &[String],
        values: Vec<TypedExpr>,
        body: &Expr,
    ) -> Result<TypedExpr> {
        let aliases = Aliases::collect(|collector| collector.expr(body))?;
        let parameters = parameters.iter().cloned().zip(values).collect();
        self.lambdas.push(LambdaFrame { parameters, aliases, is_hidden: false });
        let bound = self.bind(body);
        self.lambdas.pop();
        bound
    }

    /// The first argument, if it is a lambda or the name of a function.
    fn lambda_argument(&mut self, callee: &str, arguments: &[Expr]) -> Result<Option<Expr>> {
        let Some(first) = arguments.first() else { return Ok(None) };
        if matches!(first.kind, ExprKind::Lambda { .. }) {
            return Ok(Some(first.clone()));
        }
        let Some(name) = first.as_name().filter(|_| arguments.len() > 1) else { return Ok(None) };
        if let Some(lambda) = self.named_lambda(name) {
            return Ok(Some(lambda));
        }
        let takes_lambdas = functions::lambda_parameter_types(callee, &[], 0)
            .map_or_else(|error| error.code() == ErrorCode::NumberOfArgumentsDoesntMatch, |_| true);
        if !takes_lambdas || self.resolve(&[name.to_owned()])?.is_some() {
            return Ok(None);
        }
        if functions::find(name).is_none() && self.environment.context.host.external_function(name).is_none()
        {
            return self.sql_function(name);
        }
        let parameters: Vec<_> =
            (1..arguments.len()).map(|position| format!("argument {position}")).collect();
        let body = Box::new(Expr::call(name, parameters.iter().map(Expr::identifier).collect()));
        Ok(Some(ExprKind::Lambda { parameters, body }.into()))
    }

    fn higher_order(&mut self, name: &str, lambda: &Expr, arrays: &[Expr]) -> Result<TypedExpr> {
        let ExprKind::Lambda { parameters: names, body } = &lambda.kind else {
            bail!(IllegalTypeOfArgument, "The first argument of {name} must be a lambda");
        };
        let arrays = self.bind_all(arrays)?;
        let types = functions::lambda_parameter_types(name, &arrays, names.len())?;
        // Named by depth, not by a counter, so that binding a lambda twice gives equal expressions.
        let depth = self.lambdas.len();
        let parameter = |(index, data_type)| {
            TypedExpr::new(ident(format!("{PARAMETER_PREFIX}{depth}_{index}")), data_type)
        };
        let parameters: Vec<_> = types.into_iter().enumerate().map(parameter).collect();
        let body = self.bind_body(names, parameters.clone(), body)?;
        functions::call_with_lambda(name, Lambda { parameters, body }, arrays, &self.functions)
    }
}

/// A definition whose last parameter is `mapped` takes a lambda, and gets its values for the arrays that come last.
fn built_in_lambda(info: &FunctionInfo, arguments: &mut Cow<[Expr]>) -> Result<Option<Expr>> {
    let mut takes_lambda = false;
    if let (Some(ExprKind::Lambda { parameters, .. }), [_, ..]) =
        (arguments.first().map(|first| &first.kind), info.lambdas)
    {
        let first_array = arguments.len().saturating_sub(parameters.len()).max(1).min(arguments.len() - 1);
        let mapped = Expr::call("arrayMap", [&arguments[..1], &arguments[first_array..]].concat());
        (*arguments, takes_lambda) = ([&arguments[1..=first_array], &[mapped]].concat().into(), true);
    }
    for text in info.lambdas.iter().filter(|text| text.contains("mapped)") == takes_lambda) {
        let lambda = hothouse_sql::parse_expression(text)?;
        if matches!(&lambda.kind, ExprKind::Lambda { parameters, .. } if parameters.len() == arguments.len())
        {
            return Ok(Some(lambda));
        }
    }
    match info.lambdas {
        [] => Ok(None),
        _ if arguments.is_empty() => {
            bail!(NumberOfArgumentsDoesntMatch, "Function {} needs arguments", info.name)
        }
        _ => Err(Error::unsupported(format_args!(
            "Function {} with these {} arguments",
            info.name,
            arguments.len()
        ))),
    }
}

enum Arguments {
    All(Vec<TypedExpr>),
    LiveBranch(TypedExpr),
}

/// The argument of `if` or `multiIf` that constant conditions choose.
fn live_branch(arguments: &[Result<TypedExpr>]) -> Option<usize> {
    for position in (0..arguments.len() - 1).step_by(2) {
        if arguments[position].as_ref().ok()?.value()?.as_f64().is_some_and(|truth| truth != 0.0) {
            return Some(position + 1);
        }
    }
    Some(arguments.len() - 1)
}
