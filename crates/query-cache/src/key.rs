//! What makes two queries equal.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};

use hothouse_core::{Settings, Value};
use hothouse_sql::{Query, QueryBody, VisitorMut};

/// A BLAKE3 hash, so that nobody can make two queries collide on purpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    hash: [u8; 32],
    pub is_subquery: bool,
}

impl Key {
    pub fn new(
        query: &Query,
        is_subquery: bool,
        database: &str,
        settings: &Settings,
        parameters: &BTreeMap<String, String>,
    ) -> Self {
        let mut query = query.clone();
        NeutralSettingsRemover.query(&mut query);
        let mut bytes = Recorder(Vec::with_capacity(1024));
        (query, is_subquery, database, parameters).hash(&mut bytes);
        for setting in settings.changed().filter(|setting| shapes_result(setting.name)) {
            (setting.name, setting.value(settings)).hash(&mut bytes);
        }
        Self { hash: blake3::hash(&bytes.0).into(), is_subquery }
    }

    pub fn low_bits(&self) -> u64 {
        self.hash.first_chunk().copied().map_or(0, u64::from_le_bytes)
    }
}

/// False for the settings of the cache itself, and for those that only say how a result travels.
fn shapes_result(setting: &str) -> bool {
    const PREFIXES: [&str; 7] =
        ["query_cache_", "query_results_cache_", "output_format_", "http_", "send_", "network_", "log_"];
    const NAMES: [&str; 8] = [
        "allow_ddl",
        "default_format",
        "enable_http_compression",
        "idle_connection_timeout",
        "interactive_delay",
        "readonly",
        "receive_timeout",
        "replace_running_query",
    ];
    // The second of these changes the output of `toString`.
    ["query_cache_tag", "output_format_decimal_trailing_zeros"].contains(&setting)
        || !(PREFIXES.iter().any(|prefix| setting.starts_with(prefix))
            || setting.ends_with("_query_cache")
            || NAMES.contains(&setting))
}

/// These are left out of the key, so that one entry serves every format. They still affect functions that
/// write JSON.
pub(crate) fn json_settings(settings: &Settings) -> Vec<(&'static str, Value)> {
    let changed = settings.changed().filter(|setting| setting.name.starts_with("output_format_json_"));
    changed.map(|setting| (setting.name, setting.value(settings))).collect()
}

struct NeutralSettingsRemover;

impl VisitorMut for NeutralSettingsRemover {
    fn query(&mut self, query: &mut Query) {
        if let QueryBody::Select(select) = &mut query.body {
            select.settings.retain(|change| shapes_result(&change.name));
        }
        query.walk_mut(self);
    }
}

/// Collects what `Hash` writes, in which no value is a prefix of another.
struct Recorder(Vec<u8>);

impl Hasher for Recorder {
    fn write(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    fn finish(&self) -> u64 {
        self.0.len() as u64
    }
}
