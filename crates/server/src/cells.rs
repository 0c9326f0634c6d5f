//! Values for the rows of system tables.

use std::time::{SystemTime, UNIX_EPOCH};

use hothouse_core::{TimeZone, Value};

/// A row from values of any types.
macro_rules! row {
    ($($value:expr),+ $(,)?) => {
        vec![$(hothouse_core::Value::from($value)),+]
    };
}
pub(crate) use row;

pub fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().min(u32::MAX.into())
}

pub fn microseconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as i64
}

pub fn map<K: Into<Value>, V: Into<Value>>(pairs: impl Iterator<Item = (K, V)>) -> Value {
    pairs.map(|(key, value)| Value::Tuple(vec![key.into(), value.into()])).collect()
}

/// As `event_date`, `event_time` and `event_time_microseconds`.
pub fn event_times(time: SystemTime, zone: TimeZone) -> Vec<Value> {
    let day = (seconds(time) as i64 + zone.offset_at(seconds(time) as i64)).max(0) / 86_400;
    row![day, seconds(time), microseconds(time)]
}
