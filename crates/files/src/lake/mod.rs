//! Iceberg and Delta Lake tables: their metadata says which Parquet files and rows count, and our one scan reads those.
//!
//! - Each query asks the store or the catalog for the newest version. All else is immutable, and is cached.
//! - A feature of a table that could change its rows, and that is not read here, is error 48.

mod delta;
mod folder;
mod iceberg;
mod rest;
mod snapshot;
mod table;

use hothouse_core::{Result, TableVersion};
use hothouse_planner::QueryContext;
use hothouse_sql::Lake;

use self::folder::Folder;
pub use self::rest::RestCatalog;
pub(crate) use self::table::LakeTable;
use crate::FileSpec;
use crate::listing::{FileListing, fingerprint};
use crate::structure::Declared;

impl LakeTable {
    /// A table with an engine has the lake's columns of the moment, whatever they were when it was created.
    pub async fn open(
        context: &QueryContext,
        spec: &FileSpec,
        lake: Lake,
        declared: Option<Declared>,
    ) -> Result<Self> {
        let version = declared.as_ref().map_or(TableVersion::default(), |declared| declared.version);
        let folder = Folder::open(context, &spec.location)?;
        let head = head(context, &folder, lake).await?;
        FileListing::record(
            context,
            version.id,
            fingerprint(&head),
            &(spec.location.clone(), lake),
            |(location, lake), context| async move {
                Ok(fingerprint(&self::head(&context, &Folder::open(&context, &location)?, lake).await?))
            },
        );
        let snapshot = match lake {
            Lake::Iceberg => iceberg::open_file(context, folder, &head[0]).await?,
            Lake::Delta => delta::open(context, folder, &head).await?,
        };
        Self::new(snapshot, declared.filter(|_| !spec.is_table).map(|declared| declared.header), version)
    }
}

/// The files that say what the table holds now.
async fn head(
    context: &QueryContext,
    folder: &Folder,
    lake: Lake,
) -> Result<Vec<hothouse_storage::ListedFile>> {
    match lake {
        Lake::Iceberg => Ok(vec![iceberg::newest_metadata(context, folder).await?]),
        Lake::Delta => delta::log_segment(context, folder).await,
    }
}
