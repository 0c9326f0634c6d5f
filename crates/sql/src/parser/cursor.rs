//! Moving over tokens within the limits, and saying what was expected where the text goes wrong.
//!
//! A *phrase* is keywords or symbols, one space apart, such as `"ORDER BY"` or `"("`.

use hothouse_core::{Error, ErrorCode, Result, bail, err};

use super::Parameters;
use super::limits::Limits;
use crate::lexer::{Kind, Lexer, Token};
use crate::secret_words;

/// The longest phrase, or other look ahead, in tokens.
const LOOKAHEAD: usize = 6;
/// The total bytes that backtracking may parse and discard.
const BACKTRACKING_BUDGET: usize = 16 << 20;

pub struct Parser<'a> {
    pub text: &'a [u8],
    limits: Limits,
    usage: Usage,
    pub data_offset: Option<usize>,
    pub file: Option<crate::ClientFile>,
    /// The last call of `input()`.
    pub input: Option<crate::TableFunctionCall>,
    parameters: &'a Parameters,
    lexer: Lexer<'a>,
    /// Always reaches [`LOOKAHEAD`] tokens past `index`.
    tokens: Vec<Token>,
    index: usize,
    /// What was tried at the current token.
    expected: Vec<&'static str>,
    backtracked: usize,
}

/// How much of the [`Limits`] is used.
#[derive(Clone, Copy, Default)]
struct Usage {
    nesting: usize,
    /// The height of the tallest tree built so far at this level of nesting.
    height: usize,
    nodes: usize,
}

impl<'a> Parser<'a> {
    pub fn new(text: &'a [u8], limits: Limits, parameters: &'a Parameters) -> Self {
        let mut lexer = Lexer::new(text, limits.size);
        let tokens = (0..LOOKAHEAD).map(|_| lexer.next_token()).collect();
        Self {
            text,
            limits,
            usage: Usage::default(),
            data_offset: None,
            file: None,
            input: None,
            parameters,
            lexer,
            tokens,
            index: 0,
            expected: Vec::new(),
            backtracked: 0,
        }
    }

    pub fn peek(&self) -> &Token {
        self.peek_at(0)
    }

    pub fn peek_at(&self, ahead: usize) -> &Token {
        &self.tokens[self.index + ahead]
    }

    /// Where the last token taken ends.
    pub fn consumed(&self) -> usize {
        self.index.checked_sub(1).map_or(0, |last| self.tokens[last].end)
    }

    pub fn advance(&mut self) {
        self.index += 1;
        self.expected.clear();
        if self.tokens.len() < self.index + LOOKAHEAD {
            self.tokens.push(self.lexer.next_token());
        }
    }

    /// The text of a word, symbol or number; empty for other tokens.
    pub fn spelling(&self, ahead: usize) -> &'a str {
        let token = self.peek_at(ahead);
        match token.kind {
            Kind::Word | Kind::Symbol(_) | Kind::Number => {
                std::str::from_utf8(&self.text[token.start..token.end]).unwrap_or_default()
            }
            _ => "",
        }
    }

    pub fn at(&self, phrase: &str) -> bool {
        self.at_ahead(0, phrase)
    }

    pub fn at_ahead(&self, mut ahead: usize, phrase: &str) -> bool {
        let mut wanted = phrase.as_bytes();
        loop {
            let token = self.peek_at(ahead);
            let Some((start, rest)) = wanted.split_at_checked(token.end - token.start) else { return false };
            let is_plain = matches!(token.kind, Kind::Word | Kind::Symbol(_));
            if !is_plain || !start.eq_ignore_ascii_case(&self.text[token.start..token.end]) {
                return false;
            }
            match rest {
                [b' ', more @ ..] => (wanted, ahead) = (more, ahead + 1),
                _ => return rest.is_empty(),
            }
        }
    }

    pub fn at_any(&self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.at(phrase))
    }

    /// Takes the phrase if it is next, without naming it in a later error.
    pub fn skip(&mut self, phrase: &str) -> bool {
        let found = self.at(phrase);
        if found {
            phrase.split(' ').for_each(|_| self.advance());
        }
        found
    }

    pub fn eat(&mut self, phrase: &'static str) -> bool {
        let found = self.skip(phrase);
        if !found {
            self.expected.push(phrase);
        }
        found
    }

    pub fn eat_any(&mut self, phrases: &[&'static str]) -> bool {
        phrases.iter().any(|phrase| self.eat(phrase))
    }

    /// The meaning of the first phrase that is next.
    pub fn choose<T: Clone>(&mut self, choices: &[(&'static str, T)]) -> Option<T> {
        choices.iter().find(|(phrase, _)| self.eat(phrase)).map(|(_, meaning)| meaning.clone())
    }

    pub fn expect(&mut self, phrase: &'static str) -> Result<()> {
        if self.eat(phrase) { Ok(()) } else { Err(self.unexpected()) }
    }

    /// Error 48 if one of these phrases is next.
    pub fn refuse(&self, context: &str, phrases: &[&str]) -> Result<()> {
        match phrases.iter().find(|phrase| self.at(phrase)) {
            Some(phrase) => Err(Error::unsupported(format!("{context} {phrase}").trim_start())),
            None => Ok(()),
        }
    }

    /// Parses `rule` if `phrase` introduces it.
    pub fn after<T>(
        &mut self,
        phrase: &'static str,
        rule: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<Option<T>> {
        self.eat(phrase).then(|| rule(self)).transpose()
    }

    /// One or more, with commas between.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn parenthesized<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect("(")?;
        let parsed = rule(self)?;
        self.expect(")").map(|()| parsed)
    }

    /// A list in parentheses, or nothing.
    pub fn optional_names(&mut self) -> Result<Vec<String>> {
        if self.at("(") { self.parenthesized(|parser| parser.list(Self::name)) } else { Ok(Vec::new()) }
    }

    /// Tries `rule`, and takes nothing if it meets a syntax error.
    pub fn attempt<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        let before = (self.index, self.usage);
        match rule(self) {
            Err(error) if error.code() == ErrorCode::SyntaxError => {
                // Building the error scanned all the text before it, so that text counts against the budget.
                self.backtracked += self.consumed() + 1024;
                if self.backtracked > BACKTRACKING_BUDGET {
                    bail!(TooSlowParsing, "The statement is too ambiguous to parse");
                }
                (self.index, self.usage) = before;
                self.expected.clear();
                Ok(None)
            }
            parsed => parsed.map(Some),
        }
    }

    /// Parses a subtree. Every cycle in the grammar passes through here.
    pub fn nested<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.usage.nesting >= self.limits.nesting {
            let limit = self.limits.nesting;
            bail!(
                TooDeepRecursion,
                "Maximum parse depth ({limit}) exceeded. Consider raising max_parser_depth"
            );
        }
        self.usage.nesting += 1;
        let siblings_height = std::mem::take(&mut self.usage.height);
        let parsed = crate::with_stack(|| rule(self));
        self.usage.height = self.usage.height.max(siblings_height);
        self.usage.nesting -= 1;
        parsed
    }

    /// Accounts for a node on top of all that this level has parsed. `a + b + c` grows without nesting.
    pub fn add_parent(&mut self, levels: usize) -> Result<()> {
        self.usage.height += levels;
        if self.usage.height > self.limits.height {
            bail!(TooDeepAst, "AST is too deep. Maximum: {} (max_ast_depth)", self.limits.height);
        }
        self.add_nodes(1)
    }

    pub fn add_nodes(&mut self, count: usize) -> Result<()> {
        self.usage.nodes += count;
        if self.usage.nodes > self.limits.nodes {
            bail!(TooBigAst, "AST is too big. Maximum: {} (max_ast_elements)", self.limits.nodes);
        }
        Ok(())
    }

    pub fn at_name(&self, ahead: usize) -> bool {
        matches!(self.peek_at(ahead).kind, Kind::Word | Kind::QuotedName(_))
    }

    pub fn at_string(&self, ahead: usize) -> bool {
        matches!(self.peek_at(ahead).kind, Kind::String(_))
    }

    pub fn at_identifier_parameter(&self) -> bool {
        self.at("{") && self.at_name(1) && self.at_ahead(2, ": Identifier }")
    }

    /// A word, a quoted name or `{parameter:Identifier}`.
    pub fn name(&mut self) -> Result<String> {
        if self.at_identifier_parameter() {
            let name = self.parameter_text()?;
            if name.is_empty() {
                bail!(BadQueryParameter, "A parameter of type Identifier is empty");
            }
            return Ok(name);
        }
        let name = match &self.peek().kind {
            Kind::Word => self.spelling(0).to_owned(),
            Kind::QuotedName(name) => name.clone(),
            _ => return Err(self.missing("a name")),
        };
        self.advance();
        Ok(name)
    }

    /// Takes `{name:Type}` and returns the text given for it.
    pub fn parameter_text(&mut self) -> Result<String> {
        let (name, _) = self.parameter()?;
        let text = self.parameters.get(&name).cloned();
        text.ok_or_else(|| err!(UnknownQueryParameter, "Substitution `{name}` is not set"))
    }

    pub fn string(&mut self) -> Result<String> {
        if self.at("{") {
            return self.parameter_text();
        }
        let text = match &self.peek().kind {
            Kind::String(bytes) => String::from_utf8(bytes.clone()).ok(),
            _ => None,
        };
        let text = text.ok_or_else(|| self.missing("a string literal of UTF-8 text"))?;
        self.advance();
        Ok(text)
    }

    pub fn name_or_string(&mut self) -> Result<String> {
        match &self.peek().kind {
            Kind::String(bytes) if !bytes.is_empty() => self.string(),
            _ => self.name(),
        }
    }

    pub fn at_end(&self) -> bool {
        matches!(self.peek().kind, Kind::End) || self.at(";")
    }

    pub fn end(&mut self) -> Result<()> {
        let mut had_semicolon = false;
        while self.skip(";") {
            had_semicolon = true;
        }
        match self.peek().kind {
            Kind::End => Ok(()),
            _ if had_semicolon => Err(self.syntax_error("Multi-statements are not allowed")),
            _ => Err(self.missing("the end of the query")),
        }
    }

    pub fn missing(&mut self, what: &'static str) -> Error {
        self.expected.push(what);
        self.unexpected()
    }

    pub fn unexpected(&self) -> Error {
        let mut names: Vec<String> = Vec::new();
        for phrase in &self.expected {
            let is_symbol = !phrase.starts_with(|first: char| first.is_ascii_alphabetic());
            let name = if is_symbol { format!("'{phrase}'") } else { (*phrase).to_owned() };
            if !names.contains(&name) {
                names.push(name);
            }
        }
        let several = if names.len() > 1 { " one of:" } else { "" };
        self.syntax_error(&format!("Expected{several} {}", names.join(", ")))
    }

    pub fn syntax_error(&self, problem: &str) -> Error {
        let token = self.peek();
        let before = &self.text[..token.start];
        let found = match &token.kind {
            Kind::PastSizeLimit => {
                let limit = self.limits.size;
                return err!(
                    SyntaxError,
                    "Max query size exceeded: the limit is {limit} bytes (max_query_size)"
                );
            }
            Kind::End => "end of query".to_owned(),
            Kind::Invalid(what) => (*what).to_owned(),
            Kind::String(_) => "a string literal".to_owned(),
            Kind::QuotedName(_) => "a quoted name".to_owned(),
            Kind::Word | Kind::Number if secret_words::may_start_at(before).is_some() => {
                secret_words::HIDDEN.to_owned()
            }
            _ => format!("'{:.80}'", self.spelling(0)),
        };
        let line = 1 + before.iter().filter(|byte| **byte == b'\n').count();
        let column = 1 + before.iter().rev().take_while(|byte| **byte != b'\n').count();
        let position = token.start + 1;
        err!(
            SyntaxError,
            "Syntax error: failed at position {position} ({found}) (line {line}, col {column}). {problem}"
        )
    }
}
