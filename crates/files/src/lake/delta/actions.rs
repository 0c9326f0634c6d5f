//! The actions in a Delta table's log, from JSON commits and from Parquet checkpoints.

use std::collections::HashMap;

use arrow::array::RecordBatch;
use bytes::Bytes;
use hothouse_core::{Error, Result, err, memory};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Action {
    pub add: Option<FileAction>,
    pub remove: Option<FileAction>,
    pub meta_data: Option<Metadata>,
    pub protocol: Option<Protocol>,
    /// A checkpoint's further file.
    pub sidecar: Option<FileAction>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FileAction {
    /// Percent-encoded.
    pub path: String,
    #[serde(default, alias = "sizeInBytes")]
    pub size: Option<u64>,
    #[serde(default)]
    pub partition_values: Option<HashMap<String, Option<String>>>,
    pub stats: Option<String>,
    pub deletion_vector: Option<DeletionVector>,
}

#[derive(Deserialize, PartialEq, Eq, Hash)]
#[serde(rename_all = "camelCase")]
pub struct DeletionVector {
    pub storage_type: String,
    pub path_or_inline_dv: String,
    pub offset: Option<u64>,
    pub size_in_bytes: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Metadata {
    pub id: String,
    pub schema_string: String,
    #[serde(default)]
    pub partition_columns: Vec<String>,
    #[serde(default)]
    pub configuration: Option<HashMap<String, Option<String>>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Protocol {
    min_reader_version: u32,
    reader_features: Option<Vec<String>>,
}

impl Protocol {
    pub fn check(&self) -> Result<()> {
        /// A column of the type variant is refused by itself.
        const KNOWN: &str = "columnMapping deletionVectors timestampNtz typeWidening typeWidening-preview v2Checkpoint \
            vacuumProtocolCheck variantType variantType-preview";
        match self
            .reader_features
            .iter()
            .flatten()
            .find(|feature| !KNOWN.split(' ').any(|known| known == *feature))
        {
            _ if self.min_reader_version > 3 => Err(Error::unsupported(format_args!(
                "Version {} of Delta Lake's protocol",
                self.min_reader_version
            ))),
            Some(feature) => Err(Error::unsupported(format_args!("The Delta Lake feature {feature}"))),
            None => Ok(()),
        }
    }
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    err!(DeltaKernelError, "The table's log is damaged: {cause}")
}

pub fn from_json(text: &[u8]) -> Result<Vec<Action>> {
    let actions = serde_json::Deserializer::from_slice(text).into_iter();
    actions.map(|action| memory::check().and_then(|()| action.map_err(damaged))).collect()
}

/// A checkpoint has the same actions as structs. Its `remove` actions are only for VACUUM.
pub fn from_parquet(bytes: Bytes) -> Result<Vec<Action>> {
    const USED: &str = "add.path add.size add.partitionValues add.stats add.deletionVector metaData protocol sidecar.path \
        sidecar.sizeInBytes";
    let builder = ParquetRecordBatchReaderBuilder::try_new(bytes).map_err(damaged)?;
    let is_used =
        |path: String| USED.split(' ').any(|used| path == used || path.starts_with(&format!("{used}.")));
    let leaves = builder
        .parquet_schema()
        .columns()
        .iter()
        .enumerate()
        .filter(|(_, leaf)| is_used(leaf.path().string()));
    let mask = ProjectionMask::leaves(builder.parquet_schema(), leaves.map(|(position, _)| position));
    let mut actions = Vec::new();
    for batch in builder.with_projection(mask).build().map_err(damaged)? {
        let (batch, mut writer): (RecordBatch, _) =
            (batch.map_err(damaged)?, arrow::json::LineDelimitedWriter::new(Vec::new()));
        writer.write(&batch).map_err(damaged)?;
        actions.extend(from_json(&writer.into_inner())?);
    }
    Ok(actions)
}
