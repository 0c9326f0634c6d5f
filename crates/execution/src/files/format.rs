//! How the files of one format are read. The table above knows no format.

use std::sync::Arc;

use datafusion::physical_plan::ExecutionPlan;
use hothouse_core::{Error, Header, Result, bail, err};
use hothouse_formats::arrow_types::{Source, infer_header};
use hothouse_storage::ListedFile;

use super::FileSpec;
use crate::QueryContext;
use crate::scan::{Scan, footer};

pub(super) fn is_format_name(word: &str) -> bool {
    word == "Parquet"
}

#[derive(Debug)]
pub(super) enum FileFormat {
    Parquet,
}

impl FileFormat {
    /// The format that is named, or else the one that the name of the first file suggests.
    pub fn choose(spec: &FileSpec, files: &[ListedFile]) -> Result<Self> {
        let name = files.first().map_or(spec.location.name(), |file| &file.path);
        let format = match &spec.format {
            Some(format) => format.as_str(),
            None if name.to_ascii_lowercase().ends_with(".parquet") => "Parquet",
            None => bail!(CannotDetectFormat, "The format cannot be told from the file's name; specify it"),
        };
        match (format, spec.compression.as_deref()) {
            ("Parquet", None | Some("none")) => Ok(Self::Parquet),
            ("Parquet", _) => Err(Error::unsupported("Parquet inside a compressed stream")),
            _ => Err(Error::unsupported(format_args!("Reading files in the format {format}"))),
        }
    }

    /// The columns of the first file.
    pub async fn infer(&self, context: &QueryContext, files: &[ListedFile]) -> Result<Header> {
        let Some(first) = files.first() else {
            bail!(CannotExtractTableStructure, "No file matches, so the structure must be specified");
        };
        let footer = footer(context, &first.object).await.map_err(|error| match error.code() {
            hothouse_core::ErrorCode::IncorrectData => {
                err!(
                    CannotExtractTableStructure,
                    "The table structure cannot be extracted: {}",
                    error.message()
                )
            }
            _ => error,
        })?;
        infer_header(footer.schema(), Source::Parquet, &context.settings)
    }

    pub async fn plan(&self, context: &QueryContext, scan: Scan) -> Result<Arc<dyn ExecutionPlan>> {
        match self {
            Self::Parquet => scan.plan(context).await,
        }
    }
}
