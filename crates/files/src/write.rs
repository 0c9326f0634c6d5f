//! INSERT into files: one, or one for each partition.
//!
//! Nothing appears before the last row has been written, and a file that exists is replaced only if a setting
//! says so.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use futures::TryStreamExt;
use hothouse_context::{Batches, ExecutionContext};
use hothouse_core::sharing::{reserve_unshared, shared_bytes, small_slices};
use hothouse_core::{DataType, Error, Header, Result, bail, err};
use hothouse_execution::expr::RowExpression;
use hothouse_formats::compression::{Codec, Encoder, MAGIC_BYTES, codec_by_magic};
use hothouse_formats::{Format, FormatWriter, Statistics};
use hothouse_planner::{QueryContext, bind_expression};
use hothouse_sql::Expr;
use hothouse_storage::{Glob, Service, UserFiles, object_path, store_error};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};

use crate::format::{FileFormat, undetectable};
use crate::input::file_options;
use crate::spec::{PARTITION_ID, numbered};
use crate::upload::Upload;
use crate::{FileSpec, Location};

const COMPRESSION_LEVEL: i32 = 3;
/// Each partition holds a buffer until the INSERT ends.
const MAX_PARTITIONS: usize = 1000;

impl FileSpec {
    /// With `partition_by`, each value of it takes the place of `{_partition_id}` in the path.
    pub async fn write(
        &self,
        context: &QueryContext,
        header: &Header,
        partition_by: Option<&Expr>,
        mut rows: Batches,
    ) -> Result<()> {
        if self.lake.is_some() {
            return Err(Error::unsupported("Writing to an Iceberg or Delta Lake table"));
        } else if let Location::Url { .. } = self.location {
            return self.post(context, header, rows).await;
        }
        let target = Target::open(context, self, header)?;
        let key = match (partition_by, target.path.contains(PARTITION_ID)) {
            (Some(expr), true) => {
                Some(bind_expression(context, header, expr, Some(&DataType::String)).await?)
            }
            (None, true) => bail!(BadArguments, "A path with {PARTITION_ID} needs PARTITION BY"),
            (Some(_), false) => bail!(BadArguments, "PARTITION BY needs {PARTITION_ID} in the path"),
            (None, false) => None,
        };
        let mut sinks = BTreeMap::new();
        if key.is_none() {
            sinks.insert(String::new(), target.sink("").await?);
        }
        while let Some(batch) = rows.try_next().await? {
            for (partition, batch) in split(batch, key.as_ref())? {
                let is_full = sinks.len() >= MAX_PARTITIONS;
                let sink = match sinks.entry(partition) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(_) if is_full => {
                        bail!(TooManyParts, "One INSERT writes at most {MAX_PARTITIONS} files")
                    }
                    Entry::Vacant(new) => {
                        let sink = target.sink(new.key()).await?;
                        new.insert(sink)
                    }
                };
                sink.write(context, batch).await?;
            }
        }
        for sink in sinks.into_values() {
            sink.finish().await?;
        }
        if self.is_table && key.is_none() && target.replaces.0 {
            target.remove_numbered().await?;
        }
        Ok(())
    }
}

impl FileSpec {
    /// The rows wait in memory, and are sent as one request.
    async fn post(&self, context: &QueryContext, header: &Header, mut rows: Batches) -> Result<()> {
        let Ok([mut request]) = <[_; 1]>::try_from(self.location.requests(&context.settings)?) else {
            bail!(DatabaseAccessDenied, "A URL with braces is read-only");
        };
        let format = FileFormat::by_name(self, self.location.name())?.ok_or_else(undetectable)?;
        let (mut writer, mut body) = (format.format.writer(header, &file_options(context))?, Vec::new());
        while let Some(batch) = rows.try_next().await? {
            writer.batch(&batch, &mut body)?;
        }
        writer.finish(&Statistics::default(), &mut body)?;
        if let Some(codec) = format.codec(self.location.name())? {
            let mut encoder = codec.encoder(COMPRESSION_LEVEL)?;
            encoder.write(&std::mem::take(&mut body), &mut body)?;
            encoder.finish(&mut body)?;
            request.set("content-encoding", codec.name())?;
        }
        request.set("content-type", format.format.content_type())?;
        (request.method, request.body) = (http::Method::POST, body.into());
        context.engine.storage.web_client(&context.settings)?.send(request).await?.checked().await.map(drop)
    }
}

fn split(batch: RecordBatch, key: Option<&RowExpression>) -> Result<Vec<(String, RecordBatch)>> {
    let Some(key) = key else { return Ok(vec![(String::new(), batch)]) };
    let (keys, mut groups) = (key.evaluate(&batch)?, BTreeMap::<&[u8], Vec<u32>>::new());
    for (key, row) in keys.as_binary_view().iter().zip(0..) {
        groups.entry(key.unwrap_or_default()).or_default().push(row);
    }
    let partition = |(key, rows): (&[u8], Vec<u32>)| match str::from_utf8(key) {
        Ok(id)
            if !id.contains(|next: char| next.is_control() || "{}*?".contains(next))
                && !id.contains("..") =>
        {
            Ok((id.to_owned(), take_record_batch(&batch, &UInt32Array::from(rows))?))
        }
        _ => bail!(
            BadArguments,
            "The partition {} cannot be part of a file's name",
            hothouse_core::quoting::quote_string(key)
        ),
    };
    groups.into_iter().map(partition).collect()
}

/// Where an INSERT's files go, and what to do if one exists.
struct Target<'a> {
    context: &'a QueryContext,
    header: &'a Header,
    format: FileFormat,
    store: Arc<dyn ObjectStore>,
    /// For `file()`.
    folder: Option<UserFiles>,
    path: String,
    /// Whether to replace an existing file, or to write a numbered one beside it; each with its setting's name.
    replaces: (bool, &'static str),
    numbers: (bool, &'static str),
}

impl<'a> Target<'a> {
    fn open(context: &'a QueryContext, spec: &FileSpec, header: &'a Header) -> Result<Self> {
        let ExecutionContext { engine, settings, events, .. } = &context.execution;
        let (store, folder, path) = match &spec.location {
            Location::Local(paths) => {
                let [path] = &paths[..] else { bail!(DatabaseAccessDenied, "A list of files is read-only") };
                let folder = engine.storage.user_files(settings, events)?;
                (folder.reader().store().clone(), Some(folder), path.clone())
            }
            Location::Remote(remote) => {
                let (bucket, key) = engine.storage.bucket(remote.clone(), settings, events)?;
                (bucket.reader.store().clone(), None, key)
            }
            Location::Url { .. } => bail!(LogicalError, "A URL is in no store"),
        };
        if !Glob::parse(&path.replace(PARTITION_ID, "_"))?.is_plain() {
            bail!(DatabaseAccessDenied, "The path {path} has a glob, so it is read-only");
        }
        let (replaces, numbers) = match &spec.location {
            Location::Local(_) => (
                (settings.engine_file_truncate_on_insert, "engine_file_truncate_on_insert"),
                (settings.engine_file_allow_create_multiple_files, "engine_file_allow_create_multiple_files"),
            ),
            Location::Remote(remote) if remote.service == Service::Azure => (
                (settings.azure_truncate_on_insert, "azure_truncate_on_insert"),
                (settings.azure_create_new_file_on_insert, "azure_create_new_file_on_insert"),
            ),
            _ => (
                (settings.s3_truncate_on_insert, "s3_truncate_on_insert"),
                (settings.s3_create_new_file_on_insert, "s3_create_new_file_on_insert"),
            ),
        };
        let format = FileFormat::by_name(spec, &path)?.ok_or_else(undetectable)?;
        Ok(Self { context, header, format, store, folder, path, replaces, numbers })
    }

    async fn sink(&self, partition: &str) -> Result<Sink> {
        let path = self.path.replace(PARTITION_ID, partition);
        let codec = self.format.codec(&path)?;
        let (format, upload) = self.upload(path, codec).await?;
        let options = file_options(self.context);
        let encoder = codec.map(|codec| codec.encoder(COMPRESSION_LEVEL)).transpose()?;
        Ok(Sink { writer: format.writer(self.header, &options)?, encoder, upload })
    }

    async fn upload(&self, path: String, codec: Option<Codec>) -> Result<(Format, Upload)> {
        let format = self.format.format;
        let put =
            |path: &str, mode| Ok((format, Upload::object(self.store.clone(), self.locate(path)?, mode)));
        if self.replaces.0 {
            return put(&path, PutMode::Overwrite);
        }
        let existing = match self.look_up(&path).await? {
            None => return put(&path, PutMode::Create),
            Some(empty) if empty.size == 0 && self.folder.is_some() => return put(&path, PutMode::Overwrite),
            Some(existing) => existing,
        };
        let can_be_joined = match codec {
            // Plain text would spoil a file that is compressed although its name does not say so.
            None if self.folder.is_some() && format.has_lines() => {
                let start = self.store.get_range(&existing.location, 0..existing.size.min(MAGIC_BYTES)).await;
                codec_by_magic(&start.map_err(store_error)?) == Ok(None)
            }
            _ => !matches!(codec, Some(Codec::Brotli | Codec::Deflate)),
        };
        if let (Some(folder), Some(format), true) =
            (self.folder.clone(), format.continuation(), can_be_joined)
        {
            let as_lines = format.has_lines() && codec.is_none();
            return Ok((
                format,
                Upload::Append {
                    folder,
                    path,
                    spool: file_options(self.context).temporary_file()?,
                    as_lines,
                },
            ));
        }
        if !self.numbers.0 {
            let advice = format!(
                "set {} to replace it, or {} to write another beside it",
                self.replaces.1, self.numbers.1
            );
            return Err(match self.folder {
                Some(_) => {
                    err!(CannotAppendToFile, "The file {path} exists and cannot be added to; {advice}")
                }
                None => err!(BadArguments, "The object {path} already exists; {advice}"),
            });
        }
        put(&numbered(&path, self.first_free_number(&path).await?), PutMode::Create)
    }

    /// Deletes from the last number down, since readers stop at the first gap.
    async fn remove_numbered(&self) -> Result<()> {
        for number in (1..self.first_free_number(&self.path).await?).rev() {
            self.store.delete(&self.locate(&numbered(&self.path, number))?).await.map_err(store_error)?;
        }
        Ok(())
    }

    async fn first_free_number(&self, path: &str) -> Result<usize> {
        let mut number = 1;
        while self.look_up(&numbered(path, number)).await?.is_some() {
            number += 1;
        }
        Ok(number)
    }

    fn locate(&self, path: &str) -> Result<Path> {
        self.folder.as_ref().map_or_else(|| object_path(path), |folder| folder.resolve(path))
    }

    async fn look_up(&self, path: &str) -> Result<Option<ObjectMeta>> {
        match self.store.head(&self.locate(path)?).await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            found => found.map(Some).map_err(store_error),
        }
    }
}

struct Sink {
    writer: Box<dyn FormatWriter>,
    encoder: Option<Encoder>,
    upload: Upload,
}

impl Sink {
    async fn write(&mut self, context: &QueryContext, batch: RecordBatch) -> Result<()> {
        if shared_bytes(batch.columns()).is_none() {
            return self.write_whole(&batch).await;
        }
        for slice in small_slices(batch) {
            context.check_cancelled()?;
            reserve_unshared(slice.columns())?;
            self.write_whole(&slice).await?;
        }
        Ok(())
    }

    async fn write_whole(&mut self, batch: &RecordBatch) -> Result<()> {
        let mut bytes = Vec::new();
        self.writer.batch(batch, &mut bytes)?;
        if let Some(encoder) = &mut self.encoder {
            encoder.write(&std::mem::take(&mut bytes), &mut bytes)?;
        }
        self.upload.write(bytes).await
    }

    async fn finish(mut self) -> Result<()> {
        let mut bytes = Vec::new();
        self.writer.finish(&Statistics::default(), &mut bytes)?;
        if let Some(mut encoder) = self.encoder {
            encoder.write(&std::mem::take(&mut bytes), &mut bytes)?;
            encoder.finish(&mut bytes)?;
        }
        self.upload.write(bytes).await?;
        self.upload.finish().await
    }
}
