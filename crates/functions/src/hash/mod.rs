//! The hashes that both the hash functions and the aggregates use, bit for bit as in ClickHouse.

pub mod city;
pub mod mix;
pub mod sip;
