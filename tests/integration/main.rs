//! End-to-end tests, a module for each topic.

// So that clippy allows `unwrap` in the helpers, as it does in the tests.
#![cfg(test)]

mod aggregate_states;
mod aggregation;
mod backups;
mod bad_input;
mod dashboard_model;
mod dictionaries;
mod docs;
mod executable_functions;
mod files;
mod freshness_model;
mod history;
mod http;
mod joins;
mod layers;
mod memory;
mod monitoring;
mod native;
mod overload;
mod partial_aggregates;
mod query_cache;
mod reload;
mod s3_function;
mod scan;
mod scripts;
mod shortcuts;
mod skip_indexes;
mod storage_caches;
mod system_logs;
mod tls;
mod top_rows;
