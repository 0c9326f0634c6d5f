//! What a client must know of a text before any of it is parsed: where statements end, and where values go.

use hothouse_core::Settings;

use crate::lexer::{Kind, Lexer, Symbol, Token};
use crate::{InsertSource, Parameters, StatementKind, parse_with_parameters};

fn tokens(text: &[u8]) -> impl Iterator<Item = Token> {
    let mut lexer = Lexer::new(text, usize::MAX);
    std::iter::repeat_with(move || lexer.next_token()).take_while(|token| token.kind != Kind::End)
}

/// The length of a script's first statement, with its semicolon, or `None` if only blanks and comments are
/// left. Inline data in a format other than VALUES goes on up to an empty line.
pub fn statement_length(script: &[u8], settings: &Settings, parameters: &Parameters) -> Option<usize> {
    tokens(script).next()?;
    let semicolon = tokens(script).find(|token| token.kind == Kind::Symbol(Symbol::SemiColon));
    let end = semicolon.map_or(script.len(), |token| token.end);
    if let Ok(parsed) = parse_with_parameters(&script[..end], settings, parameters)
        && let (StatementKind::Insert(insert), Some(start)) = (&parsed.statement.kind, parsed.data_offset)
        && matches!(&insert.source, InsertSource::Data { format } | InsertSource::Input { format, .. } if !format.eq_ignore_ascii_case("Values"))
        && !(start == end && script[..end].ends_with(b";"))
    {
        let empty_line = script[start..].windows(2).position(|pair| pair == b"\n\n");
        return Some(empty_line.map_or(script.len(), |length| start + length + 1));
    }
    Some(end)
}

/// The offset of each `?` that stands for a value, as opposed to that of `condition ? a : b`.
pub fn placeholders(text: &[u8]) -> Vec<usize> {
    use Symbol::*;
    let mut marks = Vec::new();
    // For each open bracket, the `?` marks in it that a later colon would turn into ternary operators.
    let mut candidates: Vec<Vec<usize>> = vec![Vec::new()];
    let (mut tokens, mut follows_operand) = (tokens(text).peekable(), false);
    while let Some(token) = tokens.next() {
        let precedes_colon = tokens.peek().is_some_and(|next| next.kind == Kind::Symbol(Colon));
        match &token.kind {
            Kind::Symbol(Question) => {
                marks.push(token.start);
                candidates.last_mut().into_iter().for_each(|open| {
                    open.extend((follows_operand && !precedes_colon).then_some(token.start));
                });
            }
            Kind::Symbol(Colon) => {
                let operator = candidates.last_mut().and_then(Vec::pop);
                marks.retain(|mark| Some(*mark) != operator);
            }
            Kind::Symbol(LParen | LBracket | LBrace) => candidates.push(Vec::new()),
            Kind::Symbol(RParen | RBracket | RBrace) => drop(candidates.pop()),
            _ => {}
        }
        follows_operand = match token.kind {
            Kind::Symbol(symbol) => matches!(symbol, Question | RParen | RBracket | RBrace),
            _ => true,
        };
    }
    marks
}

/// The value of a query parameter as escaped text, in which bytes that are not UTF-8 can stand too.
pub fn parameter_text(value: &[u8]) -> String {
    let mut text = String::with_capacity(value.len());
    for chunk in value.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02X}")));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_script_is_cut_at_semicolons_but_not_in_strings_or_data() {
        let statements = [
            "SELECT ';' /* ; */;",
            " INSERT INTO t VALUES (';');",
            "\nINSERT INTO t FORMAT CSV;",
            "\nINSERT INTO t FORMAT CSV\n1,a;b\n2,it's\n",
            "\nSELEC;",
        ];
        let script = statements.concat() + " -- the end";
        let (mut rest, mut found) = (script.as_str(), Vec::new());
        while let Some(length) = statement_length(rest.as_bytes(), &Settings::default(), &Parameters::new()) {
            found.push(&rest[..length]);
            rest = &rest[length..];
        }
        assert_eq!(found, statements);
    }

    #[test]
    fn a_placeholder_is_told_from_the_conditional_operator() {
        for marked in ["SELECT @, '?' LIMIT @", "SELECT a = @ ? @ : @", "SELECT a ? f(@) : {b:UInt8} AND @"] {
            let expected: Vec<_> = marked.match_indices('@').map(|(offset, _)| offset).collect();
            assert_eq!(placeholders(marked.replace('@', "?").as_bytes()), expected, "{marked}");
        }
    }

    #[test]
    fn knows_a_statement_that_must_go_on() {
        for text in
            ["SELECT", "SELECT a,", "SELECT a +", "SELECT 'a", "CREATE TABLE t (", "SELECT 1 FROM t WHERE (a"]
        {
            assert!(crate::is_unfinished(text), "{text}");
        }
        for text in ["SELECT 1", "SELEC 1", "SELECT 1 2 3", "INSERT INTO t VALUES (1)"] {
            assert!(!crate::is_unfinished(text), "{text}");
        }
    }
}
