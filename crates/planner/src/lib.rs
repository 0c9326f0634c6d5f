//! Turns a syntax tree into a running plan.
//!
//! Start at [`select`]. The binder resolves names and types as ClickHouse does, and gives a DataFusion plan. The
//! [`Planner`] optimizes it, and maps it onto DataFusion's operators and ours.
//!
//! - Every expression carries its ClickHouse type; DataFusion sees only Arrow forms and never coerces.
//! - Rows come from a [`Table`], which a [`Catalog`] finds. How they are stored is not known here.
//! - Users and sessions belong to the server, which the planner reaches through [`Host`].

pub mod absent;
mod aggregation;
mod barriers;
mod bind;
mod context;
mod dead_branches;
mod distinct;
mod elements;
mod explain;
mod explain_scans;
mod expression;
mod extremes;
mod incremental;
mod join_filters;
mod join_order;
mod optimizers;
mod planner;
mod provider;
mod select;
mod top_rows;
mod windows;

pub use aggregation::unwrap_aggregate;
pub use bind::retain_matching;
pub use context::{
    Catalog, ColumnDefault, DefaultKind, Delivery, DistributedPlan, Distributor, ExternalFunction, Host,
    Lookup, Moment, Output, Proxy, ProxyKind, QueryContext, RowsTable, ScanRequest, Select, Source,
    Statistics, Table, TableColumn, View,
};
pub use explain::{declared_columns, describe, explain, explain_as_table};
pub use expression::{bind_expression, evaluate_constant, table_function_arguments};
pub use hothouse_execution::incremental::refusal as partial_aggregate_cache_refusal;
pub use optimizers::distributed_rules;
pub use planner::{Planner, physical_planner};
pub use select::{select, select_header};
