//! How often statements have failed with each error code, for `system.errors`.

use std::collections::BTreeMap;

use hothouse_core::{Error, Value};
use parking_lot::Mutex;

#[derive(Default)]
pub struct Errors(Mutex<BTreeMap<&'static str, Failures>>);

struct Failures {
    count: u64,
    last: Error,
    /// In seconds since 1970.
    last_time: u64,
    query_id: String,
}

impl Errors {
    pub const COLUMNS: &str = "name String, code Int32, value UInt64, last_error_time DateTime, last_error_message String, \
        remote UInt8, query_id String";

    pub fn add(&self, error: &Error, query_id: &str, last_time: u64) {
        let (mut all, name) = (self.0.lock(), error.code().name());
        let count = 1 + all.get(name).map_or(0, |own| own.count);
        all.insert(name, Failures { count, last: error.clone(), last_time, query_id: query_id.into() });
    }

    pub fn rows(&self) -> Vec<Vec<Value>> {
        let cells = |(name, own): (&&str, &Failures)| {
            let (code, message) = (own.last.code() as i32, own.last.message());
            vec![
                (*name).into(),
                code.into(),
                own.count.into(),
                own.last_time.into(),
                message.into(),
                false.into(),
                own.query_id.as_str().into(),
            ]
        };
        self.0.lock().iter().map(cells).collect()
    }
}
