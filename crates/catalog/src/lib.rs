//! Databases, tables and views by name: the statements that define them, INSERT, and their system tables.
//!
//! A [`DatabaseCatalog`] gives a query its table snapshots, [`Insertion`] adds rows, and [`define`] runs DDL.
//!
//! - A statement's change to a table is one commit: all of it is seen or none, and it is durable when the
//!   statement returns. An ALTER that mixes kinds of action makes one commit for each run of a kind.
//! - A read sees all commits of this server, and those of others within `table_refresh_interval_ms`.
//!   A write always starts from the newest catalog.
//!
//! The server checks privileges before it calls any of this. Protocols are not known here.

mod alter;
pub mod backup;
mod check;
mod create;
mod databases;
mod ddl;
mod dictionaries;
mod draft;
mod edits;
mod freshness;
mod graph;
mod insert;
mod lakes;
mod loaded;
mod maintenance;
mod moves;
mod proxies;
mod refresh;
mod refreshers;
mod resolve;
mod routes;
mod schedule;
mod system;
mod system_log;
#[cfg(test)]
mod tests;
mod unlinked;
mod views;

pub use check::{Verdict, check_all_tables, check_table};
pub use databases::{BUILT_IN_DATABASES, DatabaseCatalog, exists, max_age};
pub use ddl::{define, show_create};
pub use dictionaries::reload as reload_dictionaries;
pub use freshness::{Change, find_change};
pub use insert::Insertion;
pub use maintenance::{
    flush_inserts, maintain, prewarm_page_cache, restore_catalog, restore_table, serve, set_merges_stopped,
    start, sync_table,
};
pub use refresh::command as command_view;
pub use resolve::{open, table_functions};
pub use system_log::{LogTable, watch_parts};
