//! What operators apply to: names, brackets, subqueries, CASE and asterisks.

use hothouse_core::{Result, Value};

use super::Parser;
use super::limits::CALL_LEVELS;
use crate::{Asterisk, ColumnMatcher, ColumnTransformer, Expr, ExprKind, Query};

impl Parser<'_> {
    pub fn operand(&mut self) -> Result<Expr> {
        if self.skip("(") {
            self.parentheses()
        } else if self.skip("[") || self.skip("ARRAY [") {
            let items = self.items_until("]", Self::aliased_expr)?;
            self.collection("array", items, Value::Array)
        } else if self.at_any(&["*", "COLUMNS ("]) {
            self.asterisk(Vec::new())
        } else if self.at("{") && !self.at_identifier_parameter() {
            let (name, type_name) = self.parameter()?;
            Ok(ExprKind::Parameter { name, type_name }.into())
        } else if self.skip("@@") {
            let _ = self.skip("session .") || self.skip("global .");
            let name = self.name()?;
            Ok(self.call("globalVariable", vec![Expr::literal(name.as_str())])?.aliased(format!("@@{name}")))
        } else if let Some(expr) = self.keyword_form()? {
            Ok(expr)
        } else if (self.at_name(0) && !self.at_from_clause(0)) || self.at_identifier_parameter() {
            self.name_or_call()
        } else {
            Err(self.missing("an expression"))
        }
    }

    /// FROM is a column's name too, as in `SELECT from, to` and `from + 1`.
    pub fn at_from_clause(&self, ahead: usize) -> bool {
        let next = ahead + 1;
        let names_table = self.at_name(next) || self.at_ahead(next, "(") || self.at_ahead(next, "{");
        self.at_ahead(ahead, "FROM")
            && names_table
            && ![
                "FROM", "AS", "IS", "IN", "NOT", "AND", "OR", "LIKE", "BETWEEN", "DESC", "ASC", "THEN", "END",
            ]
            .iter()
            .any(|word| self.at_ahead(next, word))
    }

    /// Forms whose first word may also be a column's name.
    fn keyword_form(&mut self) -> Result<Option<Expr>> {
        let stands_alone = [",", ")", ".", "=", "AS"].iter().any(|next| self.at_ahead(1, next));
        if self.at("CASE") && !stands_alone && !self.at_from_clause(1) {
            self.case().map(Some)
        } else if self.at("INTERVAL") && !stands_alone {
            self.attempt(Self::interval)
        } else if self.at_any(&["DATE", "TIMESTAMP"]) && self.at_string(1) {
            let function = if self.at("DATE") { "toDate" } else { "toDateTime" };
            self.advance();
            let text = Expr::literal(self.string()?);
            self.call(function, vec![text]).map(Some)
        } else {
            Ok(None)
        }
    }

    fn name_or_call(&mut self) -> Result<Expr> {
        if self.at_ahead(1, "(") {
            return self.function();
        }
        let mut parts = vec![self.name()?];
        loop {
            if self.skip(". :") {
                let name = if self.at_ahead(1, "(") { self.type_name()? } else { self.name()? };
                parts.push(format!(":`{name}`"));
            } else if self.skip(". ^") {
                parts.push(format!("^`{}`", self.name()?));
            } else if parts.len() > 1 && self.skip("[ ]") {
                // Each pair of brackets is one more array around the objects.
                let inner = parts.pop_if(|last| last.starts_with(":`Array(") && last.contains("JSON)"));
                parts.push(format!(
                    ":`Array({})`",
                    inner.as_deref().map_or("JSON", |inner| &inner[2..inner.len() - 1])
                ));
            } else if self.at(".") && (self.at_name(1) || self.at_ahead(1, "*") || self.at_ahead(1, "{")) {
                self.advance();
                if self.at_any(&["*", "COLUMNS ("]) {
                    return self.asterisk(parts);
                }
                parts.push(self.name()?);
            } else {
                break;
            }
        }
        self.add_nodes(1).map(|()| ExprKind::Identifier(parts).into())
    }

    /// After `(`: a subquery, a tuple or one expression.
    fn parentheses(&mut self) -> Result<Expr> {
        if self.skip(")") {
            return self.call("tuple", Vec::new());
        }
        let mut items = vec![self.expr_or_query()?];
        if self.eat(")") {
            return Ok(items.swap_remove(0));
        }
        while self.eat(",") && !self.at(")") {
            items.push(self.aliased_expr()?);
        }
        self.expect(")")?;
        if items.len() == 1 {
            self.call("tuple", items)
        } else {
            self.collection("tuple", items, Value::Tuple)
        }
    }

    /// Inside parentheses, where a query needs none of its own.
    pub fn expr_or_query(&mut self) -> Result<Expr> {
        let subquery = |query: Query| ExprKind::Subquery(Box::new(query)).into();
        if self.at_query(0) {
            return self.query().map(subquery);
        }
        match self.aliased_expr()? {
            Expr { kind: ExprKind::Subquery(first), alias: None } => {
                self.set_operations(*first).map(subquery)
            }
            expr => Ok(expr),
        }
    }

    fn collection(
        &mut self,
        function: &str,
        items: Vec<Expr>,
        literal: fn(Vec<Value>) -> Value,
    ) -> Result<Expr> {
        if !items.iter().all(|item| item.alias.is_none() && item.as_literal().is_some()) {
            return self.call(function, items);
        }
        self.add_parent(CALL_LEVELS)?;
        let values = items.into_iter().filter_map(|item| match item.kind {
            ExprKind::Literal(value) => Some(value),
            _ => None,
        });
        Ok(Expr::literal(literal(values.collect())))
    }

    fn case(&mut self) -> Result<Expr> {
        self.advance();
        let subject = if self.at("WHEN") { None } else { Some(self.aliased_expr()?) };
        let function = if subject.is_some() { "caseWithExpression" } else { "multiIf" };
        let mut arguments = Vec::from_iter(subject);
        self.expect("WHEN")?;
        loop {
            arguments.push(self.aliased_expr()?);
            self.expect("THEN")?;
            arguments.push(self.aliased_expr()?);
            if !self.eat("WHEN") {
                break;
            }
        }
        arguments.push(self.after("ELSE", Self::aliased_expr)?.unwrap_or(Expr::literal(Value::Null)));
        self.expect("END")?;
        self.call(function, arguments)
    }

    fn asterisk(&mut self, qualifier: Vec<String>) -> Result<Expr> {
        let matcher = if self.skip("*") {
            let ignores_case = self.at("ILIKE");
            if (ignores_case || self.at("LIKE")) && self.at_string(1) {
                self.advance();
                ColumnMatcher::Pattern(like_as_regexp(&self.string()?, ignores_case))
            } else {
                ColumnMatcher::All
            }
        } else {
            self.advance();
            self.parenthesized(|parser| {
                if parser.at_string(0) {
                    return parser.string().map(ColumnMatcher::Pattern);
                }
                let names = parser.list(Self::expr)?;
                if !names.iter().all(|name| matches!(name.kind, ExprKind::Identifier(_))) {
                    return Err(parser.syntax_error("COLUMNS takes a pattern or a list of names"));
                }
                Ok(ColumnMatcher::List(names))
            })?
        };
        let mut transformers = Vec::new();
        while let Some(transformer) = self.transformer()? {
            transformers.push(transformer);
        }
        self.add_parent(CALL_LEVELS)?;
        Ok(ExprKind::Asterisk(Box::new(Asterisk { qualifier, matcher, transformers })).into())
    }

    fn transformer(&mut self) -> Result<Option<ColumnTransformer>> {
        let is_set_operation =
            ["SELECT", "ALL", "DISTINCT", "( SELECT"].iter().any(|next| self.at_ahead(1, next));
        let transformer = if !is_set_operation && self.skip("EXCEPT") {
            let strict = self.skip("STRICT");
            self.one_or_parenthesized(|parser, many| {
                if parser.at_string(0) {
                    return parser.string().map(ColumnTransformer::ExceptPattern);
                }
                let names = if many { parser.list(Self::name)? } else { vec![parser.name()?] };
                Ok(ColumnTransformer::Except { names, strict })
            })
        } else if self.skip("REPLACE") {
            let strict = self.skip("STRICT");
            self.one_or_parenthesized(|parser, many| {
                let replacements =
                    if many { parser.list(Self::replacement)? } else { vec![parser.replacement()?] };
                Ok(ColumnTransformer::Replace { replacements, strict })
            })
        } else if self.skip("APPLY") {
            self.one_or_parenthesized(|parser, _| parser.applied_function())
        } else {
            return Ok(None);
        };
        transformer.map(Some)
    }

    /// Tells `rule` whether it is in parentheses.
    pub fn one_or_parenthesized<T>(&mut self, rule: impl FnOnce(&mut Self, bool) -> Result<T>) -> Result<T> {
        if self.at("(") { self.parenthesized(|parser| rule(parser, true)) } else { rule(self, false) }
    }

    fn replacement(&mut self) -> Result<(Expr, String)> {
        let expr = self.expr()?;
        self.expect("AS")?;
        Ok((expr, self.name()?))
    }

    fn applied_function(&mut self) -> Result<ColumnTransformer> {
        let name = self.name()?;
        if self.skip("->") {
            return Ok(ColumnTransformer::ApplyLambda { parameter: name, body: self.expr()? });
        }
        let parameters = self.skip("(").then(|| self.items_until(")", Self::expr)).transpose()?;
        Ok(ColumnTransformer::Apply { function: name, parameters })
    }
}

fn like_as_regexp(pattern: &str, ignores_case: bool) -> String {
    let mut regexp = String::from(if ignores_case { "(?is)^" } else { "(?s)^" });
    let mut characters = pattern.chars();
    while let Some(character) = characters.next() {
        match character {
            '%' => regexp.push_str(".*"),
            '_' => regexp.push('.'),
            _ => {
                let literal =
                    if character == '\\' { characters.next().unwrap_or(character) } else { character };
                regexp.extend(r"\.+*?()|[]{}^$".contains(literal).then_some('\\'));
                regexp.push(literal);
            }
        }
    }
    regexp + "$"
}
