//! Splits SQL bytes into tokens, on demand, so that the data after an INSERT is left alone.
//!
//! Words and operators come from sqlparser's tokenizer. Literals and comments are read here, because
//! ClickHouse's differ: strings are bytes, `0x1F` is a number, `t.1.2` holds no float.

use std::collections::VecDeque;

use hothouse_core::quoting::read_quoted;
use sqlparser::dialect::Dialect;
pub use sqlparser::tokenizer::Token as Symbol;
use sqlparser::tokenizer::Tokenizer;

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    Word,
    QuotedName(String),
    Number,
    String(Vec<u8>),
    Symbol(Symbol),
    /// Says what is wrong. Like the next two, it ends the tokens.
    Invalid(&'static str),
    PastSizeLimit,
    End,
}

#[derive(Clone, Debug)]
pub struct Token {
    pub kind: Kind,
    pub start: usize,
    pub end: usize,
}

pub struct Lexer<'a> {
    text: &'a [u8],
    is_cut_short: bool,
    position: usize,
    ready: VecDeque<Token>,
    previous: Previous,
}

/// What the last token was, as far as that decides how a dot or a digit is read.
#[derive(Clone, Copy, PartialEq)]
enum Previous {
    Operand { end: usize },
    Dot,
    Other,
}

#[derive(Debug)]
struct Words;

impl Dialect for Words {
    fn is_identifier_start(&self, character: char) -> bool {
        character.is_ascii_alphabetic() || character == '_'
    }

    fn is_identifier_part(&self, character: char) -> bool {
        u8::try_from(character).is_ok_and(is_word_byte)
    }
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a [u8], size_limit: usize) -> Self {
        // One byte more shows whether a token that ends at the limit goes on.
        let visible = text.len().min(size_limit.saturating_add(1));
        Self {
            text: &text[..visible],
            is_cut_short: text.len() > size_limit,
            position: 0,
            ready: VecDeque::new(),
            previous: Previous::Other,
        }
    }

    pub fn next_token(&mut self) -> Token {
        let mut token = self.ready.pop_front().unwrap_or_else(|| self.scan());
        if self.is_cut_short && token.end == self.text.len() {
            token.kind = Kind::PastSizeLimit;
        }
        self.previous = match token.kind {
            Kind::Symbol(Symbol::Period) => Previous::Dot,
            Kind::Word
            | Kind::QuotedName(_)
            | Kind::Number
            | Kind::Symbol(Symbol::RParen | Symbol::RBracket) => Previous::Operand { end: token.end },
            _ => Previous::Other,
        };
        token
    }

    fn scan(&mut self) -> Token {
        while let Some(length) = blank_length(&self.text[self.position..]) {
            self.position += length;
        }
        let start = self.position;
        let rest = &self.text[start..];
        let (kind, length) = match self.special(rest) {
            Some(found) => found,
            None => match self.tokenize_plain_stretch() {
                Some(token) => return token,
                None => (Kind::Invalid("an unexpected character"), 1),
            },
        };
        self.position = if matches!(kind, Kind::Invalid(_)) { self.text.len() } else { start + length };
        Token { kind, start, end: start + length }
    }

    /// Reads a token of the kinds that sqlparser would read differently.
    fn special(&self, rest: &[u8]) -> Option<(Kind, usize)> {
        let follows_operand = self.previous == Previous::Operand { end: self.position };
        Some(match rest {
            [] => (Kind::End, 0),
            [b'/', b'*', ..] => (Kind::Invalid("a comment that is never closed"), rest.len()),
            [b'\'', ..] => quoted(rest, Kind::String),
            [b'"' | b'`', ..] => quoted(rest, quoted_name),
            [b'x' | b'X', b'\'', ..] => digit_string(rest, 16),
            [b'b' | b'B', b'\'', ..] => digit_string(rest, 2),
            [b'$', ..] => heredoc(rest),
            [b'0'..=b'9', ..] => number(rest, self.previous == Previous::Dot),
            [b'.', b'0'..=b'9', ..] if !follows_operand => number(rest, false),
            [b'.', ..] => (Kind::Symbol(Symbol::Period), 1),
            [b'^', ..] if self.previous == Previous::Dot => (Kind::Symbol(Symbol::Caret), 1),
            [b'?', ..] => (Kind::Symbol(Symbol::Question), 1),
            [b'~', ..] | [b'!', b'~', ..] => {
                let length = 1 + usize::from(rest[0] == b'!');
                (Kind::Symbol(Symbol::Tilde), length + usize::from(rest.get(length) == Some(&b'*')))
            }
            _ if rest.starts_with("−".as_bytes()) => (Kind::Symbol(Symbol::Minus), 3),
            _ if rest.starts_with("‘".as_bytes()) => enclosed(rest, 3, "’".as_bytes(), Kind::String),
            _ if rest.starts_with("“".as_bytes()) => enclosed(rest, 3, "”".as_bytes(), quoted_name),
            _ => return None,
        })
    }

    /// Tokenizes up to the next literal, comment or line end, and returns the first token.
    fn tokenize_plain_stretch(&mut self) -> Option<Token> {
        let start = self.position;
        self.position += plain_length(&self.text[start..]);
        let stretch = std::str::from_utf8(&self.text[start..self.position]).ok()?;
        let tokens = Tokenizer::new(&Words, stretch).tokenize_with_location().ok()?;
        // A stretch is one line of ASCII, so its columns count bytes.
        let offset = |column: u64| start + column as usize - 1;
        self.ready.extend(tokens.into_iter().filter_map(|token| {
            let kind = match token.token {
                Symbol::Whitespace(_) => return None,
                Symbol::Word(_) => Kind::Word,
                symbol => Kind::Symbol(symbol),
            };
            Some(Token { kind, start: offset(token.span.start.column), end: offset(token.span.end.column) })
        }));
        self.ready.pop_front()
    }
}

pub fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'$'
}

fn run_length(bytes: &[u8], belongs: impl Fn(u8) -> bool) -> usize {
    bytes.iter().take_while(|byte| belongs(**byte)).count()
}

fn plain_length(text: &[u8]) -> usize {
    let mut length = 0;
    loop {
        length += match &text[length..] {
            [b'x' | b'X' | b'b' | b'B', b'\'', ..]
            | [b'!', b'~', ..]
            | [b'-', b'-', ..]
            | [b'/', b'*' | b'/', ..] => {
                return length;
            }
            rest @ [b'a'..=b'z' | b'A'..=b'Z' | b'_', ..] => run_length(rest, is_word_byte),
            [byte, ..] if b" ()[]{},;:+-*/%=<>!|@".contains(byte) => 1,
            _ => return length,
        };
    }
}

/// The length of the space or comment at the start of `text`.
fn blank_length(text: &[u8]) -> Option<usize> {
    match text {
        [b' ' | b'\t'..=b'\r', ..] => Some(1),
        [b'-', b'-', ..] | [b'/', b'/', ..] | [b'#', b' ' | b'!', ..] => {
            Some(run_length(text, |byte| byte != b'\n'))
        }
        [b'/', b'*', ..] => block_comment_length(text),
        [0x80..=0xff, ..] => {
            let character = text[..text.len().min(4)].utf8_chunks().next()?.valid().chars().next()?;
            let is_invisible = matches!(character, '\u{feff}' | '\u{200b}'..='\u{200d}' | '\u{2060}');
            (character.is_whitespace() || is_invisible).then(|| character.len_utf8())
        }
        _ => None,
    }
}

fn block_comment_length(text: &[u8]) -> Option<usize> {
    let (mut length, mut depth) = (2, 1);
    while depth > 0 {
        let (step, change) = match text.get(length..length + 2)? {
            b"/*" => (2, 1),
            b"*/" => (2, -1),
            _ => (1, 0),
        };
        length += step;
        depth += change;
    }
    Some(length)
}

fn quoted_name(bytes: Vec<u8>) -> Kind {
    match String::from_utf8(bytes) {
        Ok(name) if !name.is_empty() => Kind::QuotedName(name),
        _ => Kind::Invalid("a quoted name that is empty or not UTF-8"),
    }
}

const NEVER_CLOSED: Kind = Kind::Invalid("quoted text that is never closed or has a bad escape");

fn quoted(text: &[u8], kind: fn(Vec<u8>) -> Kind) -> (Kind, usize) {
    read_quoted(text).map_or((NEVER_CLOSED, text.len()), |(value, length)| (kind(value), length))
}

/// Text without escapes, from `opening` bytes in up to `closing`.
fn enclosed(text: &[u8], opening: usize, closing: &[u8], kind: fn(Vec<u8>) -> Kind) -> (Kind, usize) {
    let body = &text[opening..];
    match body.windows(closing.len()).position(|window| window == closing) {
        Some(length) => (kind(body[..length].to_vec()), opening + length + closing.len()),
        None => (NEVER_CLOSED, text.len()),
    }
}

/// `$tag$text$tag$`, or else a word that starts with `$`.
fn heredoc(text: &[u8]) -> (Kind, usize) {
    let tag_end = 1 + run_length(&text[1..], |byte| is_word_byte(byte) && byte != b'$');
    match text
        .get(tag_end)
        .filter(|byte| **byte == b'$')
        .map(|_| enclosed(text, tag_end + 1, &text[..=tag_end], Kind::String))
    {
        Some(string @ (Kind::String(_), _)) => string,
        _ => (Kind::Word, run_length(text, is_word_byte)),
    }
}

/// `x'4142'` or `b'0100'`. Missing digits are leading zeros.
fn digit_string(text: &[u8], radix: u32) -> (Kind, usize) {
    let digits: Vec<u32> = text[2..].iter().map_while(|byte| char::from(*byte).to_digit(radix)).collect();
    if text.get(2 + digits.len()) != Some(&b'\'') {
        return (Kind::Invalid("a hexadecimal or binary string with a wrong digit"), 2 + digits.len());
    }
    let per_byte = 8 / radix.ilog2() as usize;
    let bytes = digits
        .rchunks(per_byte)
        .rev()
        .map(|byte| byte.iter().fold(0, |sum, digit| sum * radix + digit) as u8);
    (Kind::String(bytes.collect()), digits.len() + 3)
}

/// A number, or a word that starts with a digit. After a dot, only digits are taken: `t.1.2`.
fn number(text: &[u8], follows_dot: bool) -> (Kind, usize) {
    let (radix, mut length) = match text {
        [b'0', b'x' | b'X', digit, ..] if digit.is_ascii_hexdigit() => (16, 2),
        [b'0', b'b' | b'B', b'0' | b'1', ..] => (2, 2),
        _ => (10, 0),
    };
    length += digits_length(&text[length..], radix);
    let whole_length = length;
    if !follows_dot && radix != 2 {
        if text.get(length) == Some(&b'.') {
            length += 1 + digits_length(&text[length + 1..], radix);
        }
        let marker = if radix == 16 { b'p' } else { b'e' };
        if text.get(length).is_some_and(|byte| byte.eq_ignore_ascii_case(&marker)) {
            let digits_start = length + 1 + usize::from(matches!(text.get(length + 1), Some(b'+' | b'-')));
            let digits = digits_length(&text[digits_start..], 10);
            length = if digits > 0 { digits_start + digits } else { length };
        }
    }
    match run_length(&text[length..], is_word_byte) {
        0 => (Kind::Number, length),
        more if text[whole_length..length].iter().copied().all(is_word_byte) => (Kind::Word, length + more),
        more => (Kind::Invalid("a malformed number"), length + more),
    }
}

/// Digits, with single underscores between them.
fn digits_length(text: &[u8], radix: u32) -> usize {
    let is_digit = |index: usize| text.get(index).is_some_and(|byte| char::from(*byte).is_digit(radix));
    let mut length = 0;
    while is_digit(length) || (length > 0 && text.get(length) == Some(&b'_') && is_digit(length + 1)) {
        length += 1;
    }
    length
}
