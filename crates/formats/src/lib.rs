//! ClickHouse's data formats and compression frames.
