//! The numbers and names that both ends of a connection must agree on.

/// The packets that a client sends.
pub mod client {
    pub const HELLO: u8 = 0;
    pub const QUERY: u8 = 1;
    pub const DATA: u8 = 2;
    pub const CANCEL: u8 = 3;
    pub const PING: u8 = 4;
    pub const TABLES_STATUS: u8 = 5;
    pub const SCALAR: u8 = 7;
}

/// The packets that the server sends.
pub mod server {
    pub const HELLO: u8 = 0;
    pub const DATA: u8 = 1;
    pub const EXCEPTION: u8 = 2;
    pub const PROGRESS: u8 = 3;
    pub const PONG: u8 = 4;
    pub const END_OF_STREAM: u8 = 5;
    pub const PROFILE_INFO: u8 = 6;
    pub const TOTALS: u8 = 7;
    pub const EXTREMES: u8 = 8;
    pub const TABLES_STATUS: u8 = 9;
    pub const LOG: u8 = 10;
    pub const TABLE_COLUMNS: u8 = 11;
    pub const PROFILE_EVENTS: u8 = 14;
}

/// The stage of a query that gives its final result.
pub const COMPLETE_STAGE: u64 = 2;
/// The flag of a setting that the server must not skip if it does not know it.
pub const IMPORTANT: u64 = 1;

/// Our own addition, sent as a setting. The blocks of the INSERT then hold its data still in the statement's
/// format, as pieces in one String column, so that the server reads it exactly as it would an HTTP body.
pub const SENDS_UNPARSED_DATA: &str = "hothouse_sends_unparsed_data";

/// The revision that brought each field or packet.
pub mod since {
    pub const CLIENT_INFO: u64 = 54_032;
    pub const TIME_ZONE: u64 = 54_058;
    pub const QUOTA_KEY: u64 = 54_060;
    pub const DISPLAY_NAME: u64 = 54_372;
    pub const VERSION_PATCH: u64 = 54_401;
    pub const LOGS: u64 = 54_406;
    /// ClickHouse says 54410, but client 18.16, which is 54412, does not expect the packet.
    pub const TABLE_COLUMNS: u64 = 54_413;
    pub const WRITTEN_ROWS: u64 = 54_420;
    pub const SETTINGS_AS_TEXT: u64 = 54_429;
    pub const INTERSERVER_SECRET: u64 = 54_441;
    pub const TRACING: u64 = 54_442;
    pub const FORWARDED_FOR: u64 = 54_443;
    pub const REFERER: u64 = 54_447;
    pub const DISTRIBUTED_DEPTH: u64 = 54_448;
    pub const START_TIME: u64 = 54_449;
    pub const PROFILE_EVENTS: u64 = 54_451;
    pub const PARALLEL_REPLICAS: u64 = 54_453;
    pub const PROFILE_EVENTS_IN_INSERT: u64 = 54_456;
    pub const ADDENDUM: u64 = 54_458;
    pub const PARAMETERS: u64 = 54_459;
    pub const ELAPSED_TIME: u64 = 54_460;
    pub const PASSWORD_RULES: u64 = 54_461;
    pub const NONCE: u64 = 54_462;
    pub const TOTAL_BYTES: u64 = 54_463;
}
