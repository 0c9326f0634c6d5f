//! The table functions that read and write files: `file()`, `s3()`, `gcs()` and `azureBlobStorage()`.
//!
//! Arguments become a [`FileSpec`], which is opened into a table over the files that exist at that moment.
//!
//! - Every query asks the store what exists and in which version, so no cache can hide a change.
//! - No error quotes an argument that may be a secret.

mod arguments;
mod format;
mod inline;
mod path_columns;
mod streamed;
mod table;
mod upload;
mod write;

use std::sync::Arc;

use hothouse_core::Result;
use hothouse_sql::TableFunctionCall;
use hothouse_storage::{ListedFile, RemoteConfig};

use crate::{QueryContext, Source};
pub(crate) use inline::inline_table;
use table::FileTable;

pub const FILE_FUNCTIONS: [&str; 4] = ["file", "s3", "gcs", "azureBlobStorage"];

/// In the path of a partitioned INSERT, stands for the partition.
const PARTITION_ID: &str = "{_partition_id}";

/// What the arguments say. `None` stands for `auto`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileSpec {
    pub location: Location,
    pub format: Option<String>,
    pub structure: Option<String>,
    pub compression: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    /// Paths or globs under `user_files_path`.
    Local(Vec<String>),
    /// Its endpoint ends in a key or a glob.
    Remote(RemoteConfig),
}

impl FileSpec {
    /// `call` names one of [`FILE_FUNCTIONS`].
    pub async fn from_call(context: &QueryContext, call: &TableFunctionCall) -> Result<Self> {
        arguments::parse(context, call).await
    }

    pub async fn open(&self, context: &QueryContext) -> Result<Source> {
        Ok(Source::Table(Arc::new(FileTable::open(context, self).await?)))
    }
}

impl Location {
    /// The last part of it, whose extension hints at the format.
    fn name(&self) -> &str {
        match self {
            Self::Local(paths) => paths.first().map_or("", String::as_str),
            Self::Remote(remote) => &remote.endpoint,
        }
    }

    async fn list(&self, context: &QueryContext) -> Result<Vec<ListedFile>> {
        let QueryContext { engine, settings, events, .. } = context;
        match self {
            Self::Local(patterns) => {
                let (folder, mut files) = (engine.storage.user_files(settings, events)?, Vec::new());
                for pattern in patterns {
                    files.extend(folder.find(pattern, settings).await?);
                }
                Ok(files)
            }
            Self::Remote(remote) => {
                let (bucket, pattern) = engine.storage.bucket(remote.clone(), settings, events)?;
                bucket.find(&pattern, settings).await
            }
        }
    }
}
