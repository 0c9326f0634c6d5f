//! A recursive-descent parser for ClickHouse's grammar. This file has the entry points; each other
//! one adds the methods for a part of the grammar.

mod access;
mod alter;
mod backup;
mod call;
mod create_table;
mod cursor;
mod definition;
mod dictionary;
mod expression;
mod from;
mod interval;
mod limits;
mod literal;
mod operand;
#[cfg(test)]
mod round_trip;
mod select;
mod show;
mod statement;
#[cfg(test)]
mod tests;
mod view;

use std::collections::BTreeMap;

use hothouse_core::{ErrorCode, Result, Settings, bail};

use self::cursor::Parser;
use self::limits::Limits;
use crate::lexer::Kind;
use crate::{Expr, Parsed, Query, Statement};

/// The text of each `{name:Type}` parameter, by name.
pub type Parameters = BTreeMap<String, String>;

/// Parses one statement. `text` may be cut short anywhere past `max_query_size` or inside inline data.
pub fn parse(text: &[u8], settings: &Settings) -> Result<Parsed> {
    parse_with_parameters(text, settings, &Parameters::new())
}

/// As [`parse`], and fills in the parameters that stand for a name or for a setting's value.
pub fn parse_with_parameters(text: &[u8], settings: &Settings, parameters: &Parameters) -> Result<Parsed> {
    let mut parser = Parser::new(text, Limits::of(settings), parameters);
    if matches!(parser.peek().kind, Kind::End) {
        bail!(SyntaxError, "Empty query");
    }
    let statement = parser.statement()?;
    if parser.data_offset.is_none() {
        parser.end()?;
    }
    Ok(Parsed { statement, data_offset: parser.data_offset, file: parser.file })
}

/// Whether `text` is the start of a statement, which needs more to be whole.
pub fn is_unfinished(text: &str) -> bool {
    // A trailing comma is valid, but at a prompt it means that more input follows.
    if text.trim_end().ends_with(',') {
        return true;
    }
    let parameters = Parameters::new();
    let mut parser = Parser::new(text.as_bytes(), Limits::MAX, &parameters);
    let outcome =
        parser.statement().and_then(|_| if parser.data_offset.is_some() { Ok(()) } else { parser.end() });
    let next = parser.peek();
    outcome.is_err_and(|error| error.code() == ErrorCode::SyntaxError)
        && matches!(next.kind, Kind::End | Kind::Invalid(_))
        && next.end == text.len()
}

/// Parses a statement that was accepted before, whatever the limits were then.
pub fn parse_stored(text: &str) -> Result<Statement> {
    parse_whole(text, |parser| parser.statement())
}

pub fn parse_expression(text: &str) -> Result<Expr> {
    parse_whole(text, |parser| parser.aliased_expr())
}

pub fn parse_select(text: &str) -> Result<Query> {
    parse_whole(text, |parser| parser.query())
}

fn parse_whole<T>(text: &str, rule: fn(&mut Parser) -> Result<T>) -> Result<T> {
    let parameters = Parameters::new();
    let mut parser = Parser::new(text.as_bytes(), Limits::MAX, &parameters);
    let parsed = rule(&mut parser)?;
    parser.end().map(|()| parsed)
}
