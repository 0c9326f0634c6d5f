//! ClickHouse SQL text to syntax tree, and back.
//!
//! Start at [`parse`].
//!
//! - Bad text is error 62 with its position; valid ClickHouse SQL that Hothouse lacks is error 48.
//! - A tree's depth and size are bounded whatever the settings say, so recursion over one is safe.
//! - `Display` prints SQL that parses back to an equal tree; `{:#}` lays it out on several lines.
//! - No error quotes a secret, and [`text_for_log`] and [`Statement::masked`] hide them elsewhere.
//!
//! Tables and the types of expressions belong to the crates above this one.

mod ast;
mod column_name;
mod lexer;
mod operators;
mod parser;
mod print;
mod qualify;
mod script;
mod secret_words;
mod secrets;
mod sources;
mod walk;

pub use ast::*;
pub use parser::{
    Parameters, is_unfinished, parse, parse_expression, parse_select, parse_stored, parse_with_parameters,
};
pub use script::{parameter_text, placeholders, statement_length};
pub use secret_words::without_keys;
pub use secrets::text_for_log;
pub use sources::{DATA_LAKE_CATALOG, Lake, OutsideSource, Place};
pub use walk::{Visitor, VisitorMut};

/// Runs one level of a recursion over a tree, on a new stack if this one is nearly used up.
fn with_stack<T>(level: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(256 << 10, 4 << 20, level)
}
