//! A query with its literals taken out, so that queries of one shape are equal.

use hothouse_core::Result;
use hothouse_functions::{Call, Function, TypedExpr};

use super::StringCall;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("normalizeQuery", (1, 1), "A query with ? for literals and generated names.", |call| {
        bind(call, &TEXT, false)
    }),
    Function::new("normalizeQueryKeepNames", (1, 1), "A query with ? for literals.", |call| {
        bind(call, &TEXT, true)
    }),
    Function::new("normalizedQueryHash", (1, 1), "A hash that is equal for queries of one shape.", |call| {
        call.call("sipHash64", vec![bind(call, &HASHED, false)?])
    }),
];

/// What stands for the parts that are taken out.
struct Marks {
    literal: &'static [u8],
    more_literals: &'static [u8],
    name: &'static [u8],
    blank: &'static [u8],
}

const TEXT: Marks = Marks { literal: b"?", more_literals: b"..", name: b"`?`", blank: b" " };
const HASHED: Marks = Marks { literal: b"\0", more_literals: b"\0", name: b"\x01", blank: b"" };

fn bind(call: &Call, marks: &'static Marks, keeps_names: bool) -> Result<TypedExpr> {
    call.expect_string_column(0)?;
    call.rewrite(move |query, out| {
        normalize(query, marks, keeps_names, out);
        Ok(())
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Token {
    Blank,
    Literal,
    Word,
    QuotedName,
    Symbol(u8),
}

/// Literals with commas between them, which are written as one.
#[derive(Default)]
struct Run {
    literals: usize,
    has_comma: bool,
    has_blank: bool,
}

impl Run {
    fn end(self, marks: &Marks, out: &mut Vec<u8>) {
        out.extend_from_slice(if self.literals > 1 { marks.more_literals } else { b"" });
        out.extend(self.has_comma.then_some(b','));
    }
}

/// Stops at the first text that is no token.
fn normalize(mut query: &[u8], marks: &Marks, keeps_names: bool, out: &mut Vec<u8>) {
    let (mut run, mut previous, mut significant) = (Run::default(), Token::Blank, Token::Blank);
    while let Some((token, length)) = next_token(query, significant) {
        let text;
        (text, query) = query.split_at(length);
        match token {
            Token::Blank if previous == Token::Blank => {}
            Token::Blank if run.literals > 0 => run.has_blank = true,
            Token::Blank => out.extend_from_slice(marks.blank),
            Token::Literal => {
                out.extend_from_slice(if run.literals == 0 { marks.literal } else { b"" });
                run = Run { literals: run.literals + 1, ..Run::default() };
            }
            Token::Symbol(b',') if run.literals > 0 => run.has_comma = true,
            Token::Symbol(b'-' | b'+') if run.has_comma && query.first().is_some_and(u8::is_ascii_digit) => {}
            _ => {
                let has_blank = run.has_blank;
                std::mem::take(&mut run).end(marks, out);
                out.extend_from_slice(if has_blank { marks.blank } else { b"" });
                let is_name =
                    token == Token::QuotedName || (token == Token::Word && !query.starts_with(b"("));
                out.extend_from_slice(if is_name && !keeps_names && looks_generated(text) {
                    marks.name
                } else {
                    text
                });
            }
        }
        previous = token;
        significant = if token == Token::Blank { significant } else { token };
    }
    run.end(marks, out);
}

fn looks_generated(name: &[u8]) -> bool {
    name.len() >= 36
        || name.iter().any(u8::is_ascii_whitespace)
        || name.iter().filter(|byte| byte.is_ascii_digit()).count() > 2
}

fn is_word_byte(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$')
}

fn next_token(text: &[u8], previous: Token) -> Option<(Token, usize)> {
    let span = |test: fn(&u8) -> bool| text.iter().take_while(|byte| test(byte)).count();
    let follows_operand =
        matches!(previous, Token::Word | Token::QuotedName | Token::Literal | Token::Symbol(b')' | b']'));
    Some(match text {
        [first, ..] if first.is_ascii_whitespace() => (Token::Blank, span(u8::is_ascii_whitespace)),
        [b'-', b'-', ..] | [b'/', b'/', ..] | [b'#', b' ' | b'!', ..] => {
            (Token::Blank, span(|byte| *byte != b'\n'))
        }
        [b'/', b'*', rest @ ..] => (Token::Blank, memchr::memmem::find(rest, b"*/")? + 4),
        [b'\'', ..] => (Token::Literal, quoted_length(text)?),
        [b'"' | b'`', ..] => (Token::QuotedName, quoted_length(text)?),
        [b'.', b'0'..=b'9', ..] if !follows_operand => (Token::Literal, number_length(text)),
        [b'0'..=b'9', ..] if previous == Token::Symbol(b'.') => (Token::Literal, span(u8::is_ascii_digit)),
        [b'0'..=b'9', ..] => match number_length(text) {
            length if text.get(length).is_some_and(is_word_byte) => (Token::Word, span(is_word_byte)),
            length => (Token::Literal, length),
        },
        [b'$', ..] if let Some(length) = heredoc_length(text) => (Token::Literal, length),
        [first, ..] if is_word_byte(first) => (Token::Word, span(is_word_byte)),
        [b'!', b'=', ..] => (Token::Symbol(b'!'), 2),
        [first, ..] if first.is_ascii_punctuation() && !b"!#&~\\".contains(first) => {
            (Token::Symbol(*first), 1)
        }
        _ => return None,
    })
}

fn quoted_length(text: &[u8]) -> Option<usize> {
    let mut end = 1;
    loop {
        end += memchr::memchr2(text[0], b'\\', text.get(end..)?)?;
        if text[end] != b'\\' && text.get(end + 1) != Some(&text[0]) {
            return Some(end + 1);
        }
        end += 2;
    }
}

fn heredoc_length(text: &[u8]) -> Option<usize> {
    let (tag, rest) = text.split_at(memchr::memchr(b'$', &text[1..])? + 2);
    Some(memchr::memmem::find(rest, tag).filter(|_| tag.iter().all(is_word_byte))? + 2 * tag.len())
}

fn number_length(text: &[u8]) -> usize {
    let is_hex = matches!(text, [b'0', b'x' | b'X', digit, ..] if digit.is_ascii_hexdigit());
    let is_digit = |byte: &&u8| if is_hex { byte.is_ascii_hexdigit() } else { byte.is_ascii_digit() };
    let digits_from = |start: usize| start + text[start..].iter().take_while(is_digit).count();
    let mut end = digits_from(if is_hex { 2 } else { 0 });
    if text.get(end) == Some(&b'.') {
        end = digits_from(end + 1);
    }
    match &text[end..] {
        [b'e' | b'E', b'+' | b'-', ..] => digits_from(end + 2),
        [b'e' | b'E', b'0'..=b'9', ..] => digits_from(end + 1),
        _ => end,
    }
}
