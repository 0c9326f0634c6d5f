//! Every query setting that has an effect. Names and defaults are ClickHouse's wherever it has one.

use std::num::NonZeroU64;
use std::time::Duration;

use super::SettingInfo;
use super::kinds::{SettingKind, SettingType, choices, settings};
use crate::{Result, TimeZone, Value, bail};

/// A number of threads, where 0 or `auto` means one for each core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Threads(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Milliseconds(pub u64);

impl Milliseconds {
    pub fn duration(self) -> Duration {
        Duration::from_millis(self.0)
    }
}

const fn non_zero(value: u64) -> NonZeroU64 {
    NonZeroU64::MIN.saturating_add(value - 1)
}

choices! {
    // The dialect
    SetOperationMode { Unset = "", All = "ALL", Distinct = "DISTINCT" }
    JoinStrictness { Unset = "", All = "ALL", Any = "ANY" }

    // Formats
    DateTimeOutputFormat { Simple = "simple", Iso = "iso", UnixTimestamp = "unix_timestamp" }

    // Limits
    OverflowMode { Throw = "throw", Break = "break" }

    // Query cache
    /// What to do with a query whose result should not be cached.
    UncacheableHandling { Throw = "throw", Save = "save", Ignore = "ignore" }
}

settings! {
    // Execution
    /// The most threads that one query uses; 0 means one for each core.
    max_threads: Threads = Threads(0);
    /// The most rows in a block of a result.
    max_block_size: NonZeroU64 = non_zero(65_409);
    /// The time zone of times that name none; empty means the server's.
    session_timezone: Option<TimeZone> = None;

    // The dialect
    /// Fill the unmatched side of an outer join with NULL instead of default values.
    join_use_nulls: bool = false;
    /// The strictness of a JOIN that names none.
    join_default_strictness: JoinStrictness = JoinStrictness::All;
    /// The meaning of a bare UNION; empty makes it an error.
    union_default_mode: SetOperationMode = SetOperationMode::Unset;
    /// The meaning of a bare INTERSECT; empty makes it an error.
    intersect_default_mode: SetOperationMode = SetOperationMode::All;
    /// The meaning of a bare EXCEPT; empty makes it an error.
    except_default_mode: SetOperationMode = SetOperationMode::All;
    /// Also return the least and the greatest value of each result column.
    extremes: bool = false;

    // Functions
    /// Keep `Nullable` when CAST is given a type without it.
    cast_keep_nullable: bool = false;

    // Formats
    /// How times are written as text.
    date_time_output_format: DateTimeOutputFormat = DateTimeOutputFormat::Simple;
    /// The separator between CSV fields.
    format_csv_delimiter: char = ',';

    // Limits
    /// The longest text of a statement, in bytes, not counting the data of an INSERT.
    max_query_size: u64 = 262_144;
    /// The deepest nesting that the parser accepts.
    max_parser_depth: u64 = 1000;

    // Sessions and protocols
    /// 1 allows only reading; 2 also allows changing settings.
    readonly: u64 = 0;

    // Tables
    /// See every commit of other servers, at the cost of a request to the store.
    select_sequential_consistency: bool = false;

    // Stores and the page cache
    /// Read the objects of `s3()` and its kin through the page cache.
    use_page_cache_for_object_storage: bool = false;
    /// The bytes in a block of the page cache.
    page_cache_block_size: u64 = 1_048_576;

    // Query cache
    /// Answer a repeated SELECT from the query cache.
    use_query_cache: bool = false;
    /// How long a stored result may be served, in seconds.
    query_cache_ttl: Duration = Duration::from_secs(60);
}
