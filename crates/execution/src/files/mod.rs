//! The table functions that read and write files: `file()`, `s3()`, `gcs()` and `azureBlobStorage()`.
//!
//! Arguments become a [`FileSpec`], which is opened into a table over the files that exist at that moment.
//!
//! - Every query asks the store what exists and in which version, so no cache can hide a change.
//! - No error quotes an argument that may be a secret.

mod arguments;
mod format;
mod inline;
mod listing;
mod path_columns;
mod streamed;
mod table;
mod upload;
mod write;

use std::sync::Arc;

use hothouse_core::{Header, Result, Settings, bail};
use hothouse_sql::TableFunctionCall;
use hothouse_storage::{Glob, ListedFile, RemoteConfig};

use crate::tables::declared_structure;
use crate::{QueryContext, Source};
use format::FileFormat;
pub(crate) use inline::inline_table;
pub(crate) use listing::Listing;
pub(crate) use table::Declared;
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
    /// The files are a table's, so `name.1.ext` and so on, which its INSERTs may write, belong to it.
    pub is_table: bool,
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

    /// `engine` is `S3(...)` or `AzureBlobStorage(...)`.
    pub(crate) async fn from_engine(context: &QueryContext, engine: &TableFunctionCall) -> Result<Self> {
        let name = if engine.name == "S3" { "s3" } else { "azureBlobStorage" };
        let mut spec =
            Self::from_call(context, &TableFunctionCall { name: name.into(), ..engine.clone() }).await?;
        // The S3 engine has the compression where the function has the structure.
        match (spec.structure.take(), &spec.compression) {
            (None, _) => {}
            (compression, None) if name == "s3" => spec.compression = compression,
            _ => bail!(NumberOfArgumentsDoesntMatch, "The engine {} has too many arguments", engine.name),
        }
        Ok(Self { is_table: true, ..spec })
    }

    /// Finds what is wrong with the arguments, without contacting the store.
    pub(crate) fn check(&self, context: &QueryContext) -> Result<()> {
        if let Location::Remote(remote) = &self.location {
            context.engine.storage.bucket(remote.clone(), &context.settings, &context.events)?;
        }
        FileFormat::by_name(self, self.location.name()).map(drop)
    }

    pub async fn open(&self, context: &QueryContext) -> Result<Source> {
        let declared = match &self.structure {
            Some(structure) => Some(Box::pin(declared_structure(context, structure)).await?),
            None => None,
        };
        self.open_as(context, declared).await
    }

    pub(crate) async fn open_as(&self, context: &QueryContext, declared: Option<Declared>) -> Result<Source> {
        Ok(Source::Table(Arc::new(FileTable::open(context, self, declared).await?)))
    }

    /// The columns in the files.
    pub(crate) async fn infer_header(&self, context: &QueryContext) -> Result<Header> {
        let files = self.list(context).await?;
        FileFormat::for_reading(self, &files).await?.infer(context, &files).await
    }

    async fn list(&self, context: &QueryContext) -> Result<Vec<ListedFile>> {
        let (Location::Remote(remote), true) = (&self.location, self.is_table) else {
            return self.location.list(context).await;
        };
        let QueryContext { engine, settings, events, .. } = context;
        let (bucket, key) = engine.storage.bucket(remote.clone(), settings, events)?;
        if key.contains(PARTITION_ID) || !Glob::parse(&key)?.is_plain() {
            return bucket.find(&key.replace(PARTITION_ID, "*"), settings).await;
        }
        // A table that has had no INSERT is empty.
        let mut lenient = Settings::clone(settings);
        (lenient.s3_ignore_file_doesnt_exist, lenient.s3_throw_on_zero_files_match) = (true, false);
        lenient.s3_skip_empty_files = false;
        let mut files = bucket.find(&key, &lenient).await?;
        while !files.is_empty()
            && let Some(next) = bucket.find(&numbered(&key, files.len()), &lenient).await?.pop()
        {
            files.push(next);
        }
        files.retain(|file| file.object.size() > 0);
        Ok(files)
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

/// `data.csv.gz` becomes `data.1.csv.gz`.
fn numbered(path: &str, number: usize) -> String {
    let name = path.rfind('/').map_or(0, |slash| slash + 1);
    let (stem, extensions) = path.split_at(path[name..].find('.').map_or(path.len(), |dot| name + dot));
    format!("{stem}.{number}{extensions}")
}
