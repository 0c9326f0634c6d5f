//! The file `.backup`, which says what a backup holds. All of this is stored format.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use hothouse_core::{Result, TableName, bail, err};
use hothouse_storage::catalog::Database;
use hothouse_storage::table::{Part, Schema, TableState};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub const MANIFEST: &str = ".backup";
const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Manifest {
    pub id: Uuid,
    /// Where the earlier backups are that hold some of its files, without their credentials.
    pub bases: BTreeMap<Uuid, String>,
    /// Without their tables.
    pub databases: BTreeMap<String, Database>,
    pub tables: Vec<SavedTable>,
    /// The users, roles, profiles, row policies and functions that SQL made.
    pub access: Option<serde_json::Value>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SavedTable {
    pub database: String,
    pub name: String,
    /// That of the table that was saved. A view's own table is named by it.
    pub id: Uuid,
    /// Its definition and its parts.
    pub image: TableState,
    /// For each of their files, the backup that holds it under `data/<backup>/<table>/`.
    pub files: BTreeMap<String, Uuid>,
    /// The CRC-32 of the file [`MEMORY_ROWS`], for a Memory table.
    pub memory_checksum: Option<u32>,
}

pub const MEMORY_ROWS: &str = "rows.native";

impl SavedTable {
    pub fn table_name(&self) -> TableName {
        TableName::new(&self.database, &self.name)
    }

    pub fn folder(&self, backup: Uuid) -> String {
        format!("data/{backup}/{}", self.id)
    }

    pub fn schema(&self) -> &Arc<Schema> {
        &self.image.schema
    }
}

/// Each with its size.
pub fn files_of(part: &Part) -> impl Iterator<Item = (&str, u64)> {
    [(part.file.as_str(), part.bytes)]
        .into_iter()
        .chain(part.deleted.iter().map(|own| (own.file.as_str(), own.checksum.bytes)))
}

/// The first line has the format and the CRC-32 of the rest, which is JSON.
impl Manifest {
    pub fn encode(&self) -> Result<Bytes> {
        let text = serde_json::to_string(self)
            .map_err(|cause| err!(LogicalError, "Cannot encode a manifest: {cause}"))?;
        Ok(format!("hothouse-backup {FORMAT} {:08x}\n{text}", crc32fast::hash(text.as_bytes())).into())
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let text = String::from_utf8_lossy(bytes);
        let (first, rest) = text.split_once('\n').unwrap_or((&text, ""));
        match first.split(' ').collect::<Vec<_>>()[..] {
            _ if first.starts_with('<') => bail!(
                NotImplemented,
                "Restoring a backup that ClickHouse made is not supported; copy its tables with remote()"
            ),
            ["hothouse-backup", format, checksum]
                if checksum == format!("{:08x}", crc32fast::hash(rest.as_bytes())) =>
            {
                let parsed = serde_json::from_str(rest).ok().filter(|_| format == FORMAT.to_string());
                parsed.ok_or_else(|| {
                    err!(BackupVersionNotSupported, "The backup was made by a newer server: upgrade this one")
                })
            }
            _ => bail!(
                BackupDamaged,
                "The backup is damaged: the checksum of its file {MANIFEST} does not match"
            ),
        }
    }
}
