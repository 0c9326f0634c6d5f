//! The syntax tree, in ClickHouse's shape.
//!
//! Every node prints as SQL that parses back to an equal tree. Equality ignores layout, comments and
//! the case of keywords, and nothing else.

mod access;
mod backup;
mod definition;
mod dictionary;
mod query;
mod statement;
mod view;

pub use access::*;
pub use backup::*;
pub use definition::*;
pub use dictionary::*;
pub use query::*;
pub use statement::*;
pub use view::*;
