//! The sparse index of a part's sorting key, which its footer holds as lines of JSON.

use hothouse_core::Value;
use serde::{Deserialize, Serialize};

use super::StoredValue;

/// A part with a larger index gets none.
const MAX_BYTES: usize = 16 << 20;

/// The first line. Each of the others is a *mark*: the key of the first row of a granule, or of the part's last row.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyIndexHeader {
    /// The key's expressions, with ids in place of the names of columns. A mark has the values of the first few.
    pub key: Vec<String>,
    pub granule_rows: usize,
    /// No two rows have the same key.
    pub is_unique: bool,
}

/// Marks are parsed only when they are asked for.
pub struct KeyIndex<'a> {
    pub header: KeyIndexHeader,
    marks: Vec<&'a str>,
}

impl<'a> KeyIndex<'a> {
    pub const FOOTER_KEY: &'static str = "hothouse.key_index";

    pub fn text(header: &KeyIndexHeader, marks: &KeyMarks) -> Option<String> {
        let header = serde_json::to_string(header).ok()?;
        (marks.0.len() <= MAX_BYTES).then(|| header + &marks.0)
    }

    /// `None` unless it is an index of that many rows.
    pub fn parse(text: &'a str, rows: usize) -> Option<Self> {
        let mut lines = text.split('\n');
        let header: KeyIndexHeader = serde_json::from_str(lines.next()?).ok()?;
        let marks: Vec<_> = lines.collect();
        (header.granule_rows > 0 && marks.len() == rows.div_ceil(header.granule_rows) + 1)
            .then_some(Self { header, marks })
    }

    /// The keys of granule `n` lie between the marks `n` and `n + 1`, both included.
    pub fn mark(&self, number: usize) -> Option<Vec<Value>> {
        let values: Vec<StoredValue> = serde_json::from_str(self.marks.get(number)?).ok()?;
        Some(values.into_iter().map(|value| value.0).collect())
    }
}

#[derive(Default)]
pub struct KeyMarks(String);

impl KeyMarks {
    pub fn push(&mut self, values: impl Iterator<Item = Value>) {
        if self.0.len() <= MAX_BYTES {
            self.0.push('\n');
            self.0 +=
                &serde_json::to_string(&values.map(StoredValue).collect::<Vec<_>>()).unwrap_or_default();
        }
    }
}
