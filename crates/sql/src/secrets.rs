//! Hides passwords and keys in statements that are logged or shown.

use hothouse_core::Value;

use crate::secret_words::{HIDDEN, WITH_CREDENTIALS, is_secret_name, may_start_at, takes_credentials};
use crate::{
    AccessStatement, CreateTable, Definition, Expr, ExprKind, Identified, OutsideSource, Parsed, Place,
    Query, QueryBody, SettingChange, Statement, StatementKind, TableFunctionCall, VisitorMut,
    parse_expression, parse_stored,
};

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
        mask_dictionary(&mut masked);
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
        StatementKind::Backup(backup) => {
            backup.base.iter_mut().chain([&mut backup.place]).for_each(|place| Masker.table_function(place));
            changes.extend(&mut backup.settings);
        }
        StatementKind::Definition(definition) => match &mut **definition {
            Definition::CreateTable(create) => mask_dictionary(create),
            Definition::CreateDatabase { engine: Some(engine), .. } => Masker.table_function(engine),
            _ => {}
        },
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

/// A source's parameters are text, in which a query may have secrets of its own.
fn mask_dictionary(create: &mut CreateTable) {
    let Some(clauses) = &mut create.dictionary else { return };
    mask_settings(&mut clauses.settings);
    for (name, value) in clauses.source.iter_mut().flat_map(|source| source.parameters.iter_mut().flatten()) {
        let text = value.as_name().or_else(|| value.as_literal()?.as_str());
        if is_secret_name(name) {
            *value = Expr::literal(HIDDEN);
        } else if let Some(text) = text.filter(|text| may_start_at(text.as_bytes()).is_some()) {
            let masked = match parse_stored(text) {
                Ok(statement) => {
                    text_for_log(text.as_bytes(), Some(&Parsed { statement, data_offset: None, file: None }))
                }
                Err(_) if parse_expression(text).is_ok_and(|filter| filter.masked() == filter) => continue,
                Err(_) => text_for_log(text.as_bytes(), None),
            };
            *value = Expr::literal(masked);
        }
    }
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
    let source = OutsideSource::named(&name);
    let place = source.map(|source| source.place);
    if !takes_credentials(&name) && place != Some(Place::Url) {
        return;
    }
    let mut positional = Vec::new();
    for argument in arguments.iter_mut().skip(source.is_some_and(|own| own.takes_cluster).into()) {
        if !mask_named(argument) {
            positional.push(argument);
        }
    }
    let is_option = |index: usize| positional.get(index).is_none_or(|argument| is_format_or_nosign(argument));
    let secrets = match WITH_CREDENTIALS.iter().find(|(known, _)| *known == name) {
        Some((_, safe)) => *safe..usize::MAX,
        // The table is one argument or two, and the user comes between it and the password.
        None if matches!(place, Some(Place::Server { .. })) => 3..usize::MAX,
        None if place == Some(Place::Azure) => {
            if is_option(3) {
                0..0
            } else {
                4..5
            }
        }
        None if place == Some(Place::Url) || is_option(1) => 0..0,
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
