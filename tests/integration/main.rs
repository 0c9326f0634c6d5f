//! End-to-end tests, a module for each topic.

mod files;
mod memory;
mod s3_function;
mod scan;
mod scripts;
mod storage_caches;
