//! Hash functions, bit for bit as in ClickHouse.

pub(crate) mod city;
pub(crate) mod mix;
