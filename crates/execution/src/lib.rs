//! Runs statements: binds a syntax tree to a DataFusion plan, and executes it.
//!
//! Start at [`select`]. An [`Engine`] is shared by a server's statements, and each statement has a
//! [`QueryContext`]. Rows come from a [`Table`].
//!
//! - Every expression carries its ClickHouse type; DataFusion sees only Arrow forms and never coerces.
//! - A result streams, and stops when it is dropped or its context is cancelled.
//!
//! Users, sessions and protocols belong to the server, which answers questions through [`Host`].

mod aggregation;
mod bind;
mod cluster;
mod context;
mod engine;
mod error;
mod explain;
mod extremes;
mod files;
mod filter;
mod freshness;
mod guards;
mod host;
mod input;
mod joins;
mod memory;
mod numbers;
mod operators;
mod planning;
mod provider;
mod resolve;
mod row_expression;
pub mod scan;
mod select;
mod source;
mod table;
pub mod tables;
mod top_rows;

pub use cluster::{Cluster, ClusterConfig, NodeStatus, Trust};
pub use context::QueryContext;
pub use engine::{Engine, VERSION};
pub use error::{from_datafusion, to_datafusion};
pub use explain::{describe, explain, partial_aggregate_cache_refusal};
pub use files::{FILE_FUNCTIONS, FileSpec, Location};
pub use freshness::{Change, find_change};
pub use host::{Host, OpenHost};
pub use resolve::table_functions;
pub use row_expression::{RowExpression, evaluate_constant, table_function_arguments};
pub use select::{Output, Select, select, select_header};
pub use source::{Batches, batch_bytes, stream_source};
pub use table::{
    ColumnDefault, DefaultKind, RowsTable, ScanRequest, Source, Statistics, Table, TableColumn, View,
};
