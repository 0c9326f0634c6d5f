//! Keeps the results of SELECT queries, by syntax tree.
//!
//! Start at [`QueryCache::lookup`]. It gives a stored [`Entry`], or a [`Claim`] to run the query; once the
//! query is planned, the claim becomes a [`Writer`] that copies the result as it passes.
//!
//! - An entry serves its writer alone, unless it is shared. Each user has a slot of their own under a key.
//! - Every hit is put to a [`Validator`] first, with the record of what the query read.
//! - Equal queries that arrive together run once. A writer that is dropped stores nothing.
//! - No lock is held while a block is compressed or decompressed.
//!
//! Protocols, plans and the meaning of privileges belong to the server.

mod block;
mod cache;
mod entry;
mod key;
mod lookup;
mod rules;
mod single_flight;
mod store;
#[cfg(test)]
mod tests;
mod writer;

pub use cache::{QueryCache, Request};
pub use entry::{Entry, Owner};
pub use key::Key;
pub use lookup::{Lookup, Validator};
pub use rules::{Admission, Mode, Reason, admission, check_overflow_modes};
pub use store::{EvictionPolicy, Limits};
pub use writer::{Claim, Writer};
