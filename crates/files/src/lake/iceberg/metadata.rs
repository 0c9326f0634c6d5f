//! A table's `metadata.json`.

use std::collections::HashMap;
use std::io::Read;

use hothouse_core::{Error, Result, Settings, bail, err};
use hothouse_formats::compression::recognising;
use serde::Deserialize;

use super::partitions::{PartitionField, Spec};
use super::schema::Schema;

const NEWEST_FORMAT: u32 = 3;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Metadata {
    format_version: u32,
    #[serde(default)]
    pub table_uuid: String,
    pub location: String,
    #[serde(default)]
    pub last_updated_ms: i64,
    #[serde(default)]
    pub schemas: Vec<Schema>,
    current_schema_id: Option<i32>,
    #[serde(default)]
    partition_specs: Vec<Spec>,
    /// Version 1 may have only one of each.
    schema: Option<Schema>,
    #[serde(default)]
    partition_spec: Vec<PartitionField>,
    #[serde(default)]
    pub properties: HashMap<String, String>,
    current_snapshot_id: Option<i64>,
    #[serde(default)]
    snapshots: Vec<Commit>,
    #[serde(default)]
    snapshot_log: Vec<Moment>,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Commit {
    snapshot_id: i64,
    schema_id: Option<i32>,
    pub manifest_list: Option<String>,
    key_id: Option<String>,
    #[serde(default)]
    summary: serde_json::Value,
}

impl Commit {
    pub fn has_files(&self) -> bool {
        self.summary["total-data-files"].as_str().is_some_and(|count| count != "0")
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Moment {
    snapshot_id: i64,
    timestamp_ms: i64,
}

impl Metadata {
    /// The text may be compressed.
    pub fn parse(bytes: bytes::Bytes) -> Result<Self> {
        let mut text = Vec::new();
        hothouse_core::memory::CheckedReader(recognising(Box::new(std::io::Cursor::new(bytes))))
            .read_to_end(&mut text)?;
        let malformed =
            |cause| err!(IcebergSpecificationViolation, "The table's metadata is malformed: {cause}");
        let document: serde_json::Value = serde_json::from_slice(&text).map_err(malformed)?;
        if let Some(version) =
            document["format-version"].as_u64().filter(|version| *version > NEWEST_FORMAT.into())
        {
            return Err(Error::unsupported(format_args!("Version {version} of Iceberg's format")));
        }
        let mut metadata = Self::deserialize(document).map_err(malformed)?;
        metadata.schemas.extend(metadata.schema.take().filter(|_| metadata.format_version == 1));
        Ok(metadata)
    }

    pub fn partition_fields(&self, spec_id: i32) -> &[PartitionField] {
        self.partition_specs
            .iter()
            .find(|spec| spec.spec_id == spec_id)
            .map_or(&self.partition_spec, |spec| &spec.fields)
    }

    /// The snapshot that the settings ask for, and the position of its schema. A table that is empty has no snapshot.
    pub fn choose(&self, settings: &Settings) -> Result<(Option<Commit>, usize)> {
        let id = match (settings.iceberg_snapshot_id, settings.iceberg_timestamp_ms) {
            (0, 0) => self.current_snapshot_id.filter(|id| *id != -1),
            (id, 0) => Some(id),
            (0, time) => match self.snapshot_log.iter().rfind(|moment| moment.timestamp_ms <= time) {
                Some(moment) => Some(moment.snapshot_id),
                None => {
                    bail!(BadArguments, "The table has no snapshot from before iceberg_timestamp_ms = {time}")
                }
            },
            _ => bail!(BadArguments, "Set iceberg_snapshot_id or iceberg_timestamp_ms, not both"),
        };
        let find = |id| {
            let commit = self.snapshots.iter().find(|commit| commit.snapshot_id == id).cloned();
            commit.ok_or_else(|| err!(IcebergSpecificationViolation, "The table has no snapshot {id}"))
        };
        let commit = id.map(find).transpose()?;
        if commit.as_ref().is_some_and(|commit| commit.key_id.is_some()) {
            return Err(Error::unsupported("An encrypted Iceberg table"));
        }
        // The past is read with the columns of its time.
        let is_past = settings.iceberg_snapshot_id != 0 || settings.iceberg_timestamp_ms != 0;
        let schema_id = commit
            .as_ref()
            .and_then(|commit| commit.schema_id)
            .filter(|_| is_past)
            .or(self.current_schema_id);
        let schema = self.schemas.iter().position(|schema| schema_id.is_none_or(|id| id == schema.schema_id));
        Ok((
            commit,
            schema.ok_or_else(|| {
                err!(IcebergSpecificationViolation, "The table's metadata lacks its schema")
            })?,
        ))
    }
}
