//! Trees as SQL. `{}` gives one line and `{:#}` the layout of SHOW CREATE; both parse back to an equal tree.

mod access;
mod backup;
mod definition;
mod dictionary;
mod expr;
mod query;
mod statement;
mod style;
mod syntax;
mod tree;
mod view;

use std::fmt::{self, Display, Formatter};

use hothouse_core::quoting::{quote, quote_identifier, quote_string};

pub(crate) use self::query::ordering;

/// Words that the parser could take for syntax where a name is meant, besides those that are always quoted.
const KEYWORDS: &[&str] = &[
    "array",
    "case",
    "columns",
    "constraint",
    "cube",
    "current_user",
    "except",
    "function",
    "groups",
    "index",
    "interval",
    "none",
    "not",
    "partition",
    "primary",
    "profile",
    "projection",
    "range",
    "recursive",
    "rollup",
    "rows",
    "top",
    "with",
];

struct Name<'a>(&'a str);

impl Display for Name<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if KEYWORDS.iter().any(|word| word.eq_ignore_ascii_case(self.0)) {
            f.write_str(&quote(self.0.as_bytes(), '`'))
        } else {
            f.write_str(&quote_identifier(self.0))
        }
    }
}

struct Text<'a>(&'a str);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&quote_string(self.0))
    }
}

fn joined<I>(items: I, separator: &str) -> impl Display
where
    I: IntoIterator<Item: Display> + Clone,
{
    fmt::from_fn(move |f| {
        items.clone().into_iter().enumerate().try_for_each(|(index, item)| {
            f.write_str(if index == 0 { "" } else { separator })?;
            item.fmt(f)
        })
    })
}

fn list<I>(items: I) -> impl Display
where
    I: IntoIterator<Item: Display> + Clone,
{
    joined(items, ", ")
}

fn names(names: &[String]) -> impl Display {
    list(names.iter().map(|name| Name(name)))
}

/// ` (a, b)`, or nothing for no names.
fn optional_names(items: &[String]) -> impl Display {
    fmt::from_fn(move |f| if items.is_empty() { Ok(()) } else { write!(f, " ({})", names(items)) })
}

/// The introduction and the item, if there is one.
fn optional(introduction: &str, item: Option<impl Display>) -> impl Display {
    fmt::from_fn(move |f| item.as_ref().map_or(Ok(()), |item| write!(f, "{introduction}{item}")))
}

fn optional_list<'a>(introduction: &'a str, items: &'a [impl Display]) -> impl Display {
    optional(introduction, (!items.is_empty()).then(|| list(items)))
}

fn flag(is_set: bool, text: &str) -> &str {
    if is_set { text } else { "" }
}

/// What goes between clauses.
fn gap(f: &Formatter<'_>) -> &'static str {
    if f.alternate() { "\n" } else { " " }
}

/// A clause with its gap, if there is one.
fn clause(f: &mut Formatter<'_>, keyword: &str, body: Option<impl Display>) -> fmt::Result {
    body.map_or(Ok(()), |body| write!(f, "{}{keyword} {body}", gap(f)))
}

fn list_clause(f: &mut Formatter<'_>, keyword: &str, items: &[impl Display]) -> fmt::Result {
    clause(f, keyword, (!items.is_empty()).then(|| list(items)))
}

fn indented(item: impl Display) -> String {
    format!("\n{item:#}").replace('\n', "\n    ")
}
