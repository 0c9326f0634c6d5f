//! ClickHouse's functions, lowered onto DataFusion.
