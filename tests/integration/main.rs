//! End-to-end tests, a module for each topic.

mod bad_input;
mod docs;
mod files;
mod http;
mod memory;
mod native;
mod query_cache;
mod s3_function;
mod scan;
mod scripts;
mod storage_caches;
