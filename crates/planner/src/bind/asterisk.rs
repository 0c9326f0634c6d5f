//! Expands what stands for several columns: `*`, `t.*`, `COLUMNS(...)` and `untuple`.

use hothouse_core::{DataType, Result, Settings, bail};
use hothouse_functions::Regexp;
use hothouse_sql::{Asterisk, ColumnMatcher, ColumnTransformer, Expr, ExprKind, Function};

use super::scope::{Place, Scope};
use super::sources::Sources;

/// One column of an expansion.
struct Match {
    /// The name that EXCEPT and REPLACE match.
    name: String,
    expr: Expr,
}

impl Scope<'_> {
    pub(super) fn expand(&mut self, exprs: &[Expr]) -> Result<Vec<Expr>> {
        let mut expanded = Vec::with_capacity(exprs.len());
        for expr in exprs {
            match (&expr.kind, expr.arguments_of("untuple")) {
                (ExprKind::Asterisk(asterisk), _) => expanded.extend(self.expand_asterisk(asterisk)?),
                (_, Some([tuple])) => expanded.extend(self.untuple(tuple, expr.alias.as_deref())?),
                _ => expanded.push(expr.clone()),
            }
        }
        Ok(expanded)
    }

    pub(super) fn expand_arguments<'f>(
        &mut self,
        function: &'f Function,
    ) -> Result<std::borrow::Cow<'f, [Expr]>> {
        let counts_rows = function.name.get(..5).is_some_and(|start| start.eq_ignore_ascii_case("count"))
            && matches!(
                &function.name[5..],
                "" | "If" | "OrNull" | "OrDefault" | "State" | "StateIf" | "IfState"
            );
        let arguments = match &function.arguments[..] {
            [first, rest @ ..] if counts_rows && *first == Expr::asterisk() => rest,
            all => all,
        };
        let is_plural = |expr: &Expr| {
            matches!(expr.kind, ExprKind::Asterisk(_)) || expr.arguments_of("untuple").is_some()
        };
        Ok(if arguments.iter().any(is_plural) { self.expand(arguments)?.into() } else { arguments.into() })
    }

    fn expand_asterisk(&mut self, asterisk: &Asterisk) -> Result<Vec<Expr>> {
        let mut matches = match &asterisk.matcher {
            ColumnMatcher::All => self.candidates(&asterisk.qualifier, true)?,
            ColumnMatcher::Pattern(pattern) => {
                let mut candidates = self.candidates(&asterisk.qualifier, false)?;
                retain_matching(&mut candidates, |found| &found.name, pattern, true, self.settings())?;
                candidates
            }
            ColumnMatcher::List(names) => {
                names.iter().map(|name| Match { name: name.column_name(), expr: name.clone() }).collect()
            }
        };
        for transformer in &asterisk.transformers {
            self.transform(&mut matches, transformer)?;
        }
        Ok(matches.into_iter().map(|found| found.expr).collect())
    }

    fn candidates(&mut self, qualifier: &[String], is_asterisk: bool) -> Result<Vec<Match>> {
        let table = self.sources.table(qualifier);
        if table.is_none() && !qualifier.is_empty() {
            let tuple = ExprKind::Identifier(qualifier.to_vec()).into();
            let elements = self.untuple(&tuple, Some(&qualifier.join(".")))?.into_iter();
            let own_name = |expr: &Expr| expr.column_name().rsplit('.').next().unwrap_or_default().to_owned();
            return Ok(elements.map(|expr| Match { name: own_name(&expr), expr }).collect());
        }
        let columns = self.sources.columns.iter().enumerate();
        Ok(columns
            .filter(|(_, column)| if table.is_some() { column.table == table } else { !column.is_merged })
            .filter(|(_, column)| column.in_asterisk || (!is_asterisk && column.origin.is_some()))
            .map(|(index, column)| Match { name: column.name.clone(), expr: Sources::reference(index) })
            .collect())
    }

    fn transform(&mut self, matches: &mut Vec<Match>, transformer: &ColumnTransformer) -> Result<()> {
        let require = |matches: &[Match], name: &String, strict: bool| {
            if strict && !matches.iter().any(|found| found.name == *name) {
                bail!(
                    BadArguments,
                    "A STRICT column transformer names {name}, which is not among the columns"
                );
            }
            Result::<()>::Ok(())
        };
        match transformer {
            ColumnTransformer::Except { names, strict } => {
                names.iter().try_for_each(|name| require(matches, name, *strict))?;
                matches.retain(|found| !names.contains(&found.name));
            }
            ColumnTransformer::ExceptPattern(pattern) => {
                retain_matching(matches, |found| &found.name, pattern, false, self.settings())?;
            }
            ColumnTransformer::Replace { replacements, strict } => {
                for (replacement, name) in replacements {
                    require(matches, name, *strict)?;
                    for found in matches.iter_mut().filter(|found| found.name == *name) {
                        found.expr = replacement.clone().aliased(name);
                        self.aliases.0.entry(name.clone()).or_insert_with(|| found.expr.clone());
                    }
                }
            }
            ColumnTransformer::Apply { function, parameters } => {
                for found in matches {
                    let (name, parameters, arguments) =
                        (function.clone(), parameters.clone(), vec![self.without_replacement_alias(found)]);
                    found.expr = Function { name, parameters, arguments, window: None, nulls: None }.into();
                }
            }
            ColumnTransformer::ApplyLambda { parameter, body } => {
                for found in matches {
                    let column = self.without_replacement_alias(found);
                    found.expr = body.clone();
                    found.expr.for_each_expr_mut(|expr| {
                        if expr.as_name() == Some(parameter) {
                            *expr = column.clone();
                        }
                    });
                }
            }
        }
        Ok(())
    }

    /// Drops the alias that REPLACE added, since the result of APPLY does not keep the column's name.
    fn without_replacement_alias(&mut self, found: &Match) -> Expr {
        self.aliases.0.retain(|_, definition| *definition != found.expr);
        let is_replaced = found.expr.alias.as_ref() == Some(&found.name);
        Expr { alias: found.expr.alias.clone().filter(|_| !is_replaced), ..found.expr.clone() }
    }

    fn untuple(&mut self, tuple: &Expr, alias: Option<&str>) -> Result<Vec<Expr>> {
        let data_type = self.at(Place::Result, |scope| scope.bind(tuple))?.data_type;
        let DataType::Tuple(shape) = data_type.base() else {
            bail!(
                UnsupportedMethod,
                "Only a tuple can be expanded into columns, and {tuple} is a {data_type}"
            );
        };
        let tuple_name = self.result_name(tuple);
        let element = |index: usize| {
            let name =
                shape.names.as_ref().map_or_else(|| (index + 1).to_string(), |names| names[index].clone());
            let name = alias.map_or_else(
                || format!("tupleElement({tuple_name}, '{name}')"),
                |alias| format!("{alias}.{name}"),
            );
            Expr::call("tupleElement", vec![tuple.clone(), Expr::literal(index + 1)]).aliased(name)
        };
        Ok((0..shape.elements.len()).map(element).collect())
    }
}

/// Keeps the items whose names match `pattern`, or those that do not.
pub fn retain_matching<T>(
    items: &mut Vec<T>,
    name: fn(&T) -> &str,
    pattern: &str,
    keeps_matches: bool,
    settings: &Settings,
) -> Result<()> {
    let regexp = Regexp::new(pattern.as_bytes(), settings)?;
    let matching = regexp.matching_rows(items.len(), |index| name(&items[index]).as_bytes())?;
    let mut matching = matching.values().iter();
    items.retain(|_| matching.next() == Some(keeps_matches));
    Ok(())
}
