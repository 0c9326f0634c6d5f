//! The bytes of an entry or a checkpoint. All of this is stored format.

use std::collections::BTreeSet;

use bytes::Bytes;
use hothouse_core::{Result, bail, err};
use object_store::path::Path;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::State;

/// Written into every stored file. A file with a greater one is refused.
pub const FORMAT_VERSION: u32 = 2;

/// From version 2 on, a file ends with this, eight hexadecimal digits and `"}`. They check all bytes before it.
const CHECKSUM_KEY: &str = r#","crc32":""#;
const TRAILER_LENGTH: usize = CHECKSUM_KEY.len() + 10;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, bound = "")]
pub(super) struct Record<S: State> {
    format_version: u32,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    features: BTreeSet<String>,
    /// Lets a writer recognize its own entry when the store's reply was lost.
    #[serde(skip_serializing_if = "Option::is_none")]
    commit_id: Option<Uuid>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub changes: Vec<S::Change>,
    /// In a checkpoint, and in the entry that restores a damaged log.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<S>,
    #[serde(default, rename = "crc32", skip_serializing)]
    _checksum: IgnoredAny,
}

impl<S: State> Record<S> {
    /// `result` is the state after the changes.
    pub fn entry(changes: Vec<S::Change>, result: &S) -> Self {
        Self {
            format_version: FORMAT_VERSION,
            features: result.features(),
            commit_id: Some(Uuid::new_v4()),
            changes,
            state: None,
            _checksum: IgnoredAny,
        }
    }

    pub fn whole(state: &S) -> Self {
        Self { state: Some(state.clone()), ..Self::entry(Vec::new(), state) }
    }

    pub fn apply_to(self, state: &mut S) {
        if let Some(whole) = self.state {
            *state = whole;
        }
        self.changes.iter().for_each(|change| state.apply(change));
    }

    pub fn encode(&self) -> Result<Bytes> {
        let mut bytes = serde_json::to_vec(self)
            .map_err(|error| err!(LogicalError, "Cannot encode a commit: {error}"))?;
        bytes.pop();
        bytes.extend(trailer(&bytes).bytes());
        Ok(bytes.into())
    }

    pub fn decode(path: &Path, bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Requirements {
            format_version: u64,
            #[serde(default)]
            features: Vec<String>,
        }
        // The checksum comes first, so that damage is not taken for a newer format.
        let (checked, end) = bytes.split_at(bytes.len().saturating_sub(TRAILER_LENGTH));
        let is_intact = end.starts_with(CHECKSUM_KEY.as_bytes()).then(|| end == trailer(checked).as_bytes());
        if is_intact == Some(false) {
            bail!(ChecksumDoesntMatch, "{path} is damaged: its checksum does not match");
        }
        let corrupt = |error| err!(CorruptedData, "Cannot read {path}: {error}");
        let Requirements { format_version, features } = serde_json::from_slice(bytes).map_err(corrupt)?;
        if format_version > FORMAT_VERSION.into() {
            bail!(
                UnknownFormatVersion,
                "{path} has format version {format_version}, and this server knows only up to {FORMAT_VERSION}: upgrade it"
            );
        } else if format_version != 1 && is_intact.is_none() {
            bail!(CorruptedData, "{path} is damaged: it lacks its checksum");
        } else if let Some(feature) = features.iter().find(|feature| !S::FEATURES.contains(&feature.as_str()))
        {
            bail!(
                UnknownFormatVersion,
                "{path} needs the feature '{feature}', which this server lacks: upgrade it"
            );
        }
        match serde_json::from_slice::<Self>(bytes) {
            Ok(record) if record.changes.is_empty() && record.state.is_none() => {
                bail!(CorruptedData, "{path} is damaged: it holds nothing")
            }
            Ok(record) => Ok(record),
            Err(error) if is_intact.is_some() => {
                bail!(
                    UnknownFormatVersion,
                    "{path} was written by a newer server ({error}): upgrade this one"
                )
            }
            Err(error) => Err(corrupt(error)),
        }
    }
}

fn trailer(checked: &[u8]) -> String {
    format!(r#"{CHECKSUM_KEY}{:08x}"}}"#, crc32fast::hash(checked))
}
