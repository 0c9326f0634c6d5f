//! Which parts a merged part is made of, if it has exactly their rows. Its footer holds this as JSON, so that what was
//! computed from them holds for it too.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::TimeSpan;

/// Older ancestors are forgotten beyond this many.
const MAX_ANCESTORS: usize = 96;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Lineage {
    /// Of the schema by which the sources were read.
    pub schema_version: u64,
    pub sources: Vec<Ancestor>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ancestor {
    pub file: String,
    /// The file of its deleted rows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deleted: Option<String>,
    /// Of some columns, by name.
    pub bounds: BTreeMap<String, TimeSpan>,
    /// Empty unless it has exactly their rows.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sources: Vec<Ancestor>,
}

impl Lineage {
    pub const FOOTER_KEY: &'static str = "hothouse.lineage";
    /// For a part that has fewer rows than its sources, but the same under FINAL.
    pub const FINAL_FOOTER_KEY: &'static str = "hothouse.final_lineage";

    /// `None` unless it was written under this schema.
    pub fn parse(text: &str, schema_version: u64) -> Option<Self> {
        serde_json::from_str(text).ok().filter(|lineage: &Self| lineage.schema_version == schema_version)
    }

    pub fn into_text(mut self) -> Option<String> {
        let mut left = MAX_ANCESTORS.saturating_sub(self.sources.len());
        keep_newest(&mut self.sources, &mut left);
        serde_json::to_string(&self).ok()
    }
}

fn keep_newest(ancestors: &mut [Ancestor], left: &mut usize) {
    for ancestor in ancestors.iter_mut().rev() {
        match left.checked_sub(ancestor.sources.len()) {
            Some(rest) => *left = rest,
            None => ancestor.sources.clear(),
        }
        keep_newest(&mut ancestor.sources, left);
    }
}
