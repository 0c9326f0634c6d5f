//! Function calls, their standard-SQL spellings, and windows.

use hothouse_core::{DataType, Result, Value};

use super::Parser;
use super::limits::CALL_LEVELS;
use super::literal::cast_source;
use crate::{
    Expr, ExprKind, Frame, FrameBound, FrameUnit, Function, NullsAction, TableFunctionCall, Window,
    WindowDefinition,
};

impl Parser<'_> {
    /// At a name that `(` follows.
    pub fn function(&mut self) -> Result<Expr> {
        let name = self.name()?;
        self.advance();
        if let Some(expr) = self.special_form(&name.to_ascii_lowercase())? {
            return self.expect(")").map(|()| expr);
        }
        let mut function =
            Function { name, parameters: None, arguments: Vec::new(), window: None, nulls: None };
        self.arguments(&mut function)?;
        if self.skip("(") {
            function.parameters = Some(std::mem::take(&mut function.arguments));
            self.arguments(&mut function)?;
        }
        if function.name.eq_ignore_ascii_case("count") && function.arguments == [Expr::asterisk()] {
            function.arguments.clear();
        }
        if self.skip("FILTER ( WHERE") {
            function.name.push_str("If");
            function.arguments.push(self.aliased_expr()?);
            self.expect(")")?;
        }
        function.nulls = self.nulls_action().or(function.nulls);
        if self.at("OVER") && (self.at_ahead(1, "(") || self.at_name(1)) && !self.at_from_clause(1) {
            self.advance();
            function.window = Some(if self.at("(") {
                Window::Definition(Box::new(self.window_definition()?))
            } else {
                Window::Named(self.name()?)
            });
        }
        self.add_parent(CALL_LEVELS).map(|()| function.into())
    }

    fn nulls_action(&mut self) -> Option<NullsAction> {
        let actions = [("RESPECT NULLS", NullsAction::Respect), ("IGNORE NULLS", NullsAction::Ignore)];
        actions.into_iter().find(|(phrase, _)| self.skip(phrase)).map(|(_, action)| action)
    }

    /// One list, after its `(` and with its `)`.
    fn arguments(&mut self, function: &mut Function) -> Result<()> {
        let is_name = self.at_ahead(1, ",") || self.at_ahead(1, ")");
        if !is_name && !self.skip("ALL") && self.skip("DISTINCT") {
            function.name.push_str("Distinct");
        }
        if !self.at(")") {
            function.arguments = self.list(Self::expr_or_query)?;
            gather_lambda_parameters(&mut function.arguments);
            function.nulls = self.nulls_action();
        }
        self.expect(")")
    }

    /// A table function or an engine: a name, and maybe arguments.
    pub fn table_function(&mut self) -> Result<TableFunctionCall> {
        let name = self.name()?;
        let mut arguments = Vec::new();
        if name == "viewIfPermitted" && self.skip("(") {
            arguments.push(self.expr_or_query()?);
            // The comma is how the call is printed.
            self.expect(if self.at(",") { "," } else { "ELSE" })?;
            let TableFunctionCall { name, arguments: own } = self.nested(Self::table_function)?;
            arguments.push(self.call(&name, own)?);
            self.expect(")")?;
        } else if self.skip("(") {
            arguments = self.items_until(")", |parser| {
                if parser.at_name(1) && parser.at_ahead(2, "=") {
                    parser.refuse("In a table function's arguments,", &["SETTINGS"])?;
                }
                parser.expr_or_query()
            })?;
        }
        let call = TableFunctionCall { name, arguments };
        if call.name == "input" {
            self.input = Some(call.clone());
        }
        self.add_parent(CALL_LEVELS).map(|()| call)
    }

    /// The inside of a call that has a grammar or a name of its own.
    fn special_form(&mut self, name: &str) -> Result<Option<Expr>> {
        if self.at(")") {
            return Ok(None);
        }
        let expr = match name {
            "cast" => self.cast(),
            "lambda" => {
                let head = self.expr()?;
                self.lambda(head, ",")
            }
            "exists" => self.expr_or_query().and_then(|query| self.call("exists", vec![query])),
            "extract" if self.at_ahead(1, "FROM") => self.extract_field(),
            "date_part" | "datepart" if self.at_string(0) && self.at_ahead(1, ",") => self.extract_field(),
            "extract" => self.separated("extract", &[]),
            "substring" => self.separated("substring", &["FROM", "FOR"]),
            "overlay" => self.separated("overlay", &["PLACING", "FROM", "FOR"]),
            "overlayutf8" => self.separated("overlayUTF8", &["PLACING", "FROM", "FOR"]),
            "ltrim" => self.separated("trimLeft", &[]),
            "rtrim" => self.separated("trimRight", &[]),
            "trim" => self.trim(),
            "position" => self.position(),
            "dateadd" | "date_add" | "timestampadd" | "timestamp_add" => self.date_arithmetic("plus"),
            "datesub" | "date_sub" | "timestampsub" | "timestamp_sub" => self.date_arithmetic("minus"),
            "datediff" | "date_diff" | "timestampdiff" | "timestamp_diff" => self.date_difference(),
            _ => return Ok(None),
        };
        expr.map(Some)
    }

    /// `x AS Type` or `x, 'Type'`; `x` may have an alias.
    fn cast(&mut self) -> Result<Expr> {
        let start = self.peek().start;
        let mut value = self.expr()?;
        let written = &self.text[start..self.consumed()];
        if self.at("AS") && self.at_name(1) && (self.at_ahead(2, "AS") || self.at_ahead(2, ",")) {
            self.advance();
            value.alias = Some(self.name()?);
        } else if self.at_name(0) && !self.at("AS") {
            value.alias = Some(self.name()?);
        }
        let mut arguments = vec![value];
        if self.eat("AS") {
            arguments.push(Expr::literal(self.type_name()?));
        } else {
            self.expect(",")?;
            arguments.extend(self.list(Self::aliased_expr)?);
        }
        // A decimal takes its digits from the text, since a float would lose some.
        if let [value, type_name] = arguments.as_mut_slice()
            && type_name.as_literal().and_then(Value::as_str).is_some_and(holds_decimals)
            && let Some(text) = value.as_literal().and_then(|literal| cast_source(literal, written))
        {
            value.kind = ExprKind::Literal(text);
        }
        self.call("CAST", arguments)
    }

    /// Arguments with either commas or these keywords between them.
    fn separated(&mut self, function: &str, keywords: &[&'static str]) -> Result<Expr> {
        let mut arguments = vec![self.aliased_expr()?];
        while self.eat(",") || keywords.get(arguments.len() - 1).is_some_and(|keyword| self.eat(keyword)) {
            arguments.push(self.aliased_expr()?);
        }
        self.call(function, arguments)
    }

    fn trim(&mut self) -> Result<Expr> {
        let sides = [("BOTH", "trimBoth"), ("LEADING", "trimLeft"), ("TRAILING", "trimRight")];
        let is_name = self.at_ahead(1, ")") || self.at_ahead(1, ",");
        let Some(function) = (!is_name).then(|| self.choose(&sides)).flatten() else {
            return self.separated("trimBoth", &[]);
        };
        let characters = self.aliased_expr()?;
        self.expect("FROM")?;
        let text = self.aliased_expr()?;
        self.call(function, vec![text, characters])
    }

    fn position(&mut self) -> Result<Expr> {
        let mut arguments = self.list(Self::aliased_expr)?;
        if let [Expr { kind: ExprKind::Function(test), alias: None }] = &mut arguments[..]
            && test.name == "in"
        {
            arguments = test.arguments.drain(..).rev().collect();
        }
        self.call("position", arguments)
    }

    pub fn window_definition(&mut self) -> Result<WindowDefinition> {
        const UNITS: &[(&str, FrameUnit)] =
            &[("ROWS", FrameUnit::Rows), ("RANGE", FrameUnit::Range), ("GROUPS", FrameUnit::Groups)];
        self.parenthesized(|parser| {
            let has_parent =
                parser.at_name(0) && !parser.at_any(&["PARTITION BY", "ORDER BY", "ROWS", "RANGE", "GROUPS"]);
            Ok(WindowDefinition {
                parent: has_parent.then(|| parser.name()).transpose()?,
                partition_by: parser
                    .after("PARTITION BY", |parser| parser.list(Self::aliased_expr))?
                    .unwrap_or_default(),
                order_by: parser
                    .after("ORDER BY", |parser| parser.list(Self::order_by_item))?
                    .unwrap_or_default(),
                frame: parser.choose(UNITS).map(|unit| parser.frame(unit)).transpose()?,
            })
        })
    }

    fn frame(&mut self, unit: FrameUnit) -> Result<Frame> {
        if !self.eat("BETWEEN") {
            return Ok(Frame { unit, start: self.frame_bound()?, end: FrameBound::CurrentRow });
        }
        let start = self.frame_bound()?;
        self.expect("AND")?;
        Ok(Frame { unit, start, end: self.frame_bound()? })
    }

    fn frame_bound(&mut self) -> Result<FrameBound> {
        if let Some(bound) = self.choose(&[
            ("CURRENT ROW", FrameBound::CurrentRow),
            ("UNBOUNDED PRECEDING", FrameBound::UnboundedPreceding),
            ("UNBOUNDED FOLLOWING", FrameBound::UnboundedFollowing),
        ]) {
            return Ok(bound);
        }
        let offset = self.expr()?;
        if self.eat("PRECEDING") {
            return Ok(FrameBound::Preceding(offset));
        }
        self.expect("FOLLOWING").map(|()| FrameBound::Following(offset))
    }
}

/// In `f(x, y -> x + y, a, b)`, the names before the lambda are its first parameters.
fn gather_lambda_parameters(arguments: &mut Vec<Expr>) {
    let names =
        arguments.iter().map_while(|argument| argument.as_name().filter(|_| argument.alias.is_none()));
    let names: Vec<String> = names.map(str::to_owned).collect();
    let count = names.len();
    if let Some(Expr { kind: ExprKind::Lambda { parameters, .. }, .. }) = arguments.get_mut(count)
        && parameters.len() == 1
    {
        parameters.splice(..0, names);
        arguments.drain(..count);
    }
}

fn holds_decimals(type_name: &str) -> bool {
    let innermost = std::iter::successors(type_name.parse().ok(), DataType::element).last();
    innermost.is_some_and(|found| found.base().is_decimal())
}
