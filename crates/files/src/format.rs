//! Determines the format, compression and columns of a set of files.

use std::io::{self, Read};

use futures::TryStreamExt;
use hothouse_core::{ErrorCode, Header, Result, bail, err};
use hothouse_formats::arrow_types::{Source, infer_header};
use hothouse_formats::compression::{Codec, recognising};
use hothouse_formats::{ColumnNames, Format, Input};
use hothouse_planner::QueryContext;
use hothouse_scan::footer;
use hothouse_storage::ListedFile;
use tokio_util::io::{StreamReader, SyncIoBridge};

use crate::FileSpec;
use crate::input::{file_options, run_blocking};

const SNIFFED_BYTES: u64 = 4096;

/// Also true for ClickHouse formats that we lack, so that such a name is not mistaken for an access key.
pub(crate) fn is_format_name(word: &str) -> bool {
    Format::from_name(word).map_or_else(|error| error.code() == ErrorCode::NotImplemented, |_| true)
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct FileFormat {
    pub format: Format,
    /// `None` lets each file's extension decide. `Some(None)` means no compression.
    compression: Option<Option<Codec>>,
}

impl FileFormat {
    /// The format that is named, or else the one that the extension of `path` suggests.
    pub fn by_name(spec: &FileSpec, path: &str) -> Result<Option<Self>> {
        let format = spec.format.as_deref().map(Format::from_name).transpose()?.or(Format::from_path(path));
        format.map(|format| Self::new(spec, format)).transpose()
    }

    /// Like [`Self::by_name`], but falls back to the first bytes of the first non-empty file.
    pub async fn for_reading(spec: &FileSpec, files: &[ListedFile]) -> Result<Self> {
        if let Some(format) =
            Self::by_name(spec, files.first().map_or(spec.location.name(), |file| &file.path))?
        {
            return Ok(format);
        }
        let mut start = Vec::new();
        if let Some(file) = files.iter().find(|file| file.object.size() > 0) {
            let input = recognising(open_input(file, Self::new(spec, Format::NATIVE)?.codec(&file.path)?)?);
            start =
                run_blocking(move || Ok(input.take(SNIFFED_BYTES).read_to_end(&mut start).map(|_| start)?))
                    .await?;
        }
        Self::new(spec, Format::from_contents(&start).ok_or_else(undetectable)?)
    }

    fn new(spec: &FileSpec, format: Format) -> Result<Self> {
        Ok(Self { format, compression: spec.compression.as_deref().map(Codec::from_name).transpose()? })
    }

    pub fn codec(self, path: &str) -> Result<Option<Codec>> {
        self.compression.map_or_else(|| Codec::from_path(path), Ok)
    }

    /// Whether the files can be read in ranges, by the Parquet scan, rather than from start to end.
    pub fn is_scannable(self, files: &[ListedFile]) -> bool {
        self.format == Format::PARQUET && files.iter().all(|file| self.codec(&file.path) == Ok(None))
    }

    /// If the file or its table has only text, it is read as an INSERT would read it,
    /// so that no guess can take a row for a header.
    pub async fn infer_for_insertion(self, context: &QueryContext, files: &[ListedFile]) -> Result<Header> {
        let is_text = |header: &Header| header.iter().all(|column| column.data_type.base().is_string());
        let is_plain =
            ["CSV", "TSV", "TabSeparated", "TSVRaw", "TabSeparatedRaw"].contains(&self.format.name());
        let inferred = self.infer(context, files).await;
        let Some(table) = context.insertion.as_ref().filter(|_| is_plain) else { return inferred };
        match inferred {
            Ok(own) if (is_text(&own) || is_text(table)) && own.len() == table.len() => Ok(table.clone()),
            Err(error)
                if error.code() == ErrorCode::CannotExtractTableStructure
                    && !files.is_empty()
                    && is_text(table) =>
            {
                Ok(table.clone())
            }
            other => other,
        }
    }

    /// The columns of the first non-empty file.
    pub async fn infer(self, context: &QueryContext, files: &[ListedFile]) -> Result<Header> {
        if let Some(first) = files.first().filter(|_| self.is_scannable(files)) {
            let footer = footer(context, &first.object).await.map_err(|error| match error.code() {
                ErrorCode::IncorrectData => {
                    err!(
                        CannotExtractTableStructure,
                        "The table structure cannot be extracted: {}",
                        error.message()
                    )
                }
                _ => error,
            })?;
            return infer_header(footer.schema(), Source::Parquet, &context.settings);
        }
        for file in files {
            let options = file_options(context);
            let input = open_input(file, self.codec(&file.path)?)?;
            let inferred = run_blocking(move || self.format.infer_header(&options, input)).await;
            if let Some(header) = inferred.map_err(|error| error.context(format_args!("in {}", file.path)))? {
                return Ok(header);
            }
        }
        let cause = if files.is_empty() { "No file matches" } else { "The data is empty" };
        bail!(CannotExtractTableStructure, "{cause}, so the structure must be specified");
    }

    /// Fails if the first Parquet file has none of the declared columns, as the other formats' readers do.
    pub async fn check_columns(
        self,
        context: &QueryContext,
        files: &[ListedFile],
        declared: &Header,
    ) -> Result<()> {
        let Some(first) = files.first().filter(|_| self.is_scannable(files)) else { return Ok(()) };
        let footer = footer(context, &first.object).await?;
        let names = ColumnNames::new(footer.schema().fields().iter().map(|field| field.name().as_str()));
        let is_given =
            |name: &str| names.find(name.as_bytes()).is_some() || first.path.contains(&format!("/{name}="));
        if !declared.iter().any(|column| is_given(&column.name)) {
            bail!(
                ThereIsNoColumn,
                "No column of the structure, such as '{}', is in {}",
                declared[0].name,
                first.path
            );
        }
        Ok(())
    }
}

pub(crate) fn undetectable() -> hothouse_core::Error {
    err!(CannotDetectFormat, "The format cannot be told from the name or the contents; specify it")
}

/// The decompressed bytes of a file, to be read on a thread that may block.
pub(crate) fn open_input(file: &ListedFile, codec: Option<Codec>) -> Result<Input> {
    let input = Box::new(SyncIoBridge::new(StreamReader::new(file.object.stream().map_err(io::Error::from))));
    match codec {
        Some(codec) => codec.decoder(input, 0),
        None => Ok(input),
    }
}
