//! Hides passwords and keys in statements that are logged or shown.

use hothouse_core::Value;

use crate::lexer::is_word_byte;
use crate::{
    AccessStatement, CreateTable, Expr, ExprKind, Identified, Parsed, Query, QueryBody, SettingChange,
    Statement, StatementKind, TableFunctionCall, VisitorMut,
};

pub(crate) const HIDDEN: &str = "[HIDDEN]";

/// Functions and engines whose arguments are a URL, then maybe a key, a secret and a token.
const S3_LIKE: &[&str] =
    &["s3", "gcs", "oss", "cosn", "s3queue", "iceberg", "icebergs3", "deltalake", "hudi"];

/// Others that take credentials, each with how many of its first arguments are safe to show.
const WITH_CREDENTIALS: &[(&str, usize)] = &[
    ("s3cluster", 3),
    ("azureblobstoragecluster", 1),
    ("azurequeue", 0),
    ("remote", 3),
    ("remotesecure", 3),
    ("mysql", 4),
    ("postgresql", 4),
    ("mongodb", 4),
    ("redis", 2),
    ("jdbc", 0),
    ("odbc", 0),
];

/// A format's name is made of these alone.
const FORMAT_WORDS: &[&str] = &[
    "auto",
    "csv",
    "tsv",
    "tskv",
    "tabseparated",
    "ndjson",
    "json",
    "parquet",
    "arrow",
    "native",
    "rowbinary",
    "values",
    "orc",
    "avro",
    "lineasstring",
    "rawblob",
    "raw",
    "withnames",
    "andtypes",
    "compact",
    "strings",
    "eachrow",
    "lines",
    "stream",
    "asstring",
    "columns",
    "l",
];

/// The text to log for a statement: as written and without its data, unless it holds a secret.
/// `parsed` is `None` for text that failed to parse, which is cut where a secret could begin.
pub fn text_for_log(text: &[u8], parsed: Option<&Parsed>) -> String {
    let shown = |end: usize| String::from_utf8_lossy(text.get(..end).unwrap_or(text)).into_owned();
    match parsed {
        Some(parsed) => {
            let written = shown(parsed.data_offset.unwrap_or(text.len()));
            let masked = may_start_at(written.as_bytes()).map(|_| parsed.statement.masked());
            masked.filter(|masked| *masked != parsed.statement).map_or(written, |masked| masked.to_string())
        }
        None => {
            may_start_at(text).map_or_else(|| shown(text.len()), |start| format!("{} {HIDDEN}", shown(start)))
        }
    }
}

/// The first offset in unparsed text at which a secret could start.
pub(crate) fn may_start_at(text: &[u8]) -> Option<usize> {
    let mut end = 0;
    for word in text.split(|byte| !is_word_byte(*byte)) {
        end += word.len();
        let rest = &text[end..];
        let next = rest.trim_ascii_start().first();
        let word = String::from_utf8_lossy(word).to_ascii_lowercase();
        // Anything but a column's name in a list or a path may be a call, with a comment or a typo in it.
        let is_call = takes_credentials(&word) && !matches!(next, None | Some(b',' | b'.' | b')'));
        let quotes_password = word == "by" && matches!(next, Some(b'\'' | b'"' | b'$'));
        let names_secret = word == "identified" || (is_secret_name(&word) && next == Some(&b'='));
        if is_call || quotes_password || names_secret || rest.starts_with(b"://") {
            return Some(end);
        }
        end += 1;
    }
    None
}

fn takes_credentials(name: &str) -> bool {
    S3_LIKE.contains(&name)
        || name == "azureblobstorage"
        || WITH_CREDENTIALS.iter().any(|(known, _)| *known == name)
}

fn is_secret_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    ["password", "secret", "session_token", "account_key", "connection_string"]
        .iter()
        .any(|part| name.contains(part))
}

impl Statement {
    /// A copy with each secret replaced by `'[HIDDEN]'`.
    #[must_use]
    pub fn masked(&self) -> Self {
        let mut masked = self.clone();
        masked.walk_mut(&mut Masker);
        mask_statement(&mut masked);
        masked
    }
}

impl CreateTable {
    /// A copy with each secret replaced by `'[HIDDEN]'`.
    #[must_use]
    pub fn masked(&self) -> Self {
        let mut masked = self.clone();
        masked.walk_mut(&mut Masker);
        masked
    }
}

impl Expr {
    /// A copy with each secret replaced by `'[HIDDEN]'`.
    #[must_use]
    pub fn masked(&self) -> Self {
        let mut masked = self.clone();
        Masker.expr(&mut masked);
        masked
    }
}

impl TableFunctionCall {
    /// A copy with each secret replaced by `'[HIDDEN]'`.
    #[must_use]
    pub fn masked(&self) -> Self {
        let mut masked = self.clone();
        Masker.table_function(&mut masked);
        masked
    }
}

/// Hides the secrets that are not expressions.
fn mask_statement(statement: &mut Statement) {
    let mut changes: Vec<_> = statement.settings.iter_mut().collect();
    match &mut statement.kind {
        StatementKind::Explain(explain) => mask_statement(&mut explain.statement),
        StatementKind::Set(own) => changes.extend(own),
        StatementKind::Access(access) => {
            if let AccessStatement::User { clauses, .. } = &mut **access {
                match &mut clauses.identified {
                    Some(Identified::Password(password)) => *password = HIDDEN.into(),
                    Some(Identified::Sha256Hash { hash, salt }) => (*hash, *salt) = (HIDDEN.into(), None),
                    Some(Identified::NoPassword) | None => {}
                }
            }
        }
        _ => {}
    }
    mask_settings(changes);
}

fn mask_settings<'a>(changes: impl IntoIterator<Item = &'a mut SettingChange>) {
    for change in changes.into_iter().filter(|change| is_secret_name(&change.name)) {
        change.value = Some(HIDDEN.into());
    }
}

struct Masker;

impl VisitorMut for Masker {
    fn expr(&mut self, expr: &mut Expr) {
        expr.walk_mut(self);
        // A table function may stand where an expression does, as in `x IN s3(...)`.
        if let ExprKind::Function(function) = &mut expr.kind {
            mask_arguments(&function.name, &mut function.arguments);
        }
    }

    fn query(&mut self, query: &mut Query) {
        query.walk_mut(self);
        if let QueryBody::Select(select) = &mut query.body {
            mask_settings(&mut select.settings);
        }
    }

    fn table_function(&mut self, call: &mut TableFunctionCall) {
        self.exprs(&mut call.arguments);
        mask_arguments(&call.name, &mut call.arguments);
    }
}

fn mask_arguments(name: &str, arguments: &mut [Expr]) {
    let name = name.to_ascii_lowercase();
    if !takes_credentials(&name) && name != "url" {
        return;
    }
    let mut positional = Vec::new();
    for argument in arguments {
        if !mask_named(argument) {
            positional.push(argument);
        }
    }
    let is_option = |index: usize| positional.get(index).is_none_or(|argument| is_format_or_nosign(argument));
    let secrets = match WITH_CREDENTIALS.iter().find(|(known, _)| *known == name) {
        Some((_, safe)) => *safe..usize::MAX,
        None if name == "azureblobstorage" => {
            if is_option(3) {
                0..0
            } else {
                4..5
            }
        }
        None if name == "url" || is_option(1) => 0..0,
        None => 2..if is_option(3) { 3 } else { 4 },
    };
    for (index, argument) in positional.into_iter().enumerate() {
        if secrets.contains(&index) {
            *argument = Expr::literal(HIDDEN);
        } else if index == 0 {
            argument.for_each_expr_mut(mask_location);
        }
    }
}

/// Handles `name = value` and `headers(name = value)`, and says whether the argument was one.
fn mask_named(argument: &mut Expr) -> bool {
    let ExprKind::Function(function) = &mut argument.kind else { return false };
    match (function.name.as_str(), &mut function.arguments[..]) {
        ("equals", [name, value]) => {
            if name.as_name().is_none_or(is_secret_name) {
                *value = Expr::literal(HIDDEN);
            }
            value.for_each_expr_mut(mask_location);
        }
        ("headers" | "extra_credentials", pairs) => pairs.iter_mut().for_each(|pair| {
            mask_named(pair);
        }),
        _ => return false,
    }
    true
}

fn is_format_or_nosign(argument: &Expr) -> bool {
    let text = argument
        .as_name()
        .or_else(|| argument.as_literal()?.as_str())
        .unwrap_or_default()
        .to_ascii_lowercase();
    let mut rest = text.as_str();
    while let Some(shorter) = FORMAT_WORDS.iter().find_map(|word| rest.strip_prefix(word)) {
        rest = shorter;
    }
    text == "nosign" || (text.len() > 2 && rest.is_empty())
}

/// Hides a connection string, and a URL's password and signature.
fn mask_location(expr: &mut Expr) {
    let Some(text) = expr.as_literal().and_then(Value::as_str) else { return };
    let lower = text.to_ascii_lowercase();
    let mut masked = match text.split_once('?') {
        _ if lower.contains("accountkey=") || lower.contains("sharedaccesssignature=") => HIDDEN.to_owned(),
        Some((path, query)) if query.contains('=') => format!("{path}?{HIDDEN}"),
        _ => text.to_owned(),
    };
    if let Some((scheme, rest)) = masked.split_once("://")
        && let Some((credentials, location)) = rest.rsplit_once('@')
        && let Some((user, _)) = credentials.split_once(':').filter(|_| !credentials.contains('/'))
    {
        masked = format!("{scheme}://{user}:{HIDDEN}@{location}");
    }
    expr.kind = ExprKind::Literal(masked.into());
}
