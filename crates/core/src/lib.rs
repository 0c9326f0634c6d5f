//! The vocabulary that every other crate shares.
//!
//! - [`DataType`] is a ClickHouse type. Each has exactly one Arrow form, so a column is an
//!   Arrow array plus its `DataType`, and a result is a [`Header`] plus record batches.
//! - [`Error`] carries a ClickHouse error code.
//! - [`Settings`], [`Event`] and [`Metric`] are each declared once, in one table.
//!
//! Nothing here knows of SQL or does I/O.

mod clock;
pub mod column;
pub mod copies;
mod counters;
#[cfg(feature = "datafusion")]
mod datafusion_errors;
mod dependencies;
mod error;
mod error_codes;
pub mod memory;
pub mod quoting;
pub mod scheduling;
pub mod settings;
pub mod sharing;
mod spelling;
mod time_zone;
mod types;

pub use clock::{Clock, ManualClock, SystemClock};
pub use counters::{Event, Events, Metric, MetricGuard, Metrics, Progress, ProgressValues};
pub use dependencies::{Dependencies, Nondeterminism, ScanRecord, TableDependency, TableName, TableVersion};
pub use error::{Error, Result};
pub use error_codes::ErrorCode;
pub use settings::Settings;
pub use spelling::{is_listed, suggestion};
pub use time_zone::{TimeZone, ZoneCursor};
pub use types::{
    AggregateCall, AggregateType, As, DataType, EnumType, Header, IntervalKind, JsonType,
    MAX_DECIMAL_PRECISION, NamedType, SimpleAggregateType, StateFormat, TupleType, TypeAlias, TypeBinder,
    Value, Wide, WideForm, common_type, float_text,
};

/// The rules of each list in the config's `top_level_domains_lists`.
pub type SuffixLists = std::collections::BTreeMap<String, std::sync::Arc<std::collections::HashSet<Vec<u8>>>>;
