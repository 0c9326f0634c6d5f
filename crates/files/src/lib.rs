//! The table functions and engines whose rows are outside the server: files, buckets, URLs, Iceberg and Delta Lake
//! tables, and other servers.
//!
//! Arguments become a [`FileSpec`], which is opened into a table over the files that exist at that moment.
//!
//! - Every query asks the store what exists and in which version, so no cache can hide a change.
//! - No error quotes an argument that may be a secret.
//!
//! The catalog, sessions and the cluster are not known here.

mod arguments;
pub mod engine;
mod format;
mod inline;
pub mod input;
mod lake;
mod listing;
mod open;
mod path_columns;
mod piped;
mod random;
mod remote;
mod spec;
mod streamed;
mod structure;
mod table;
mod upload;
mod write;

pub use inline::inline_table;
pub use lake::RestCatalog;
pub use listing::FileListing;
pub use piped::{ClientData, input_table};
pub use random::random_table;
pub use spec::{FileSpec, Location};
