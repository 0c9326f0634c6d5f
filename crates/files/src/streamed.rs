//! Reads files sequentially, as every format but plain Parquet requires.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use datafusion::physical_plan::ExecutionPlan;
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_context::{Batches, stream_source};
use hothouse_core::{Header, Result, column, err};
use hothouse_formats::FormatOptions;
use hothouse_planner::QueryContext;
use hothouse_scan::{ColumnSource, Scan};
use hothouse_storage::ListedFile;
use itertools::Itertools;

use crate::format::{FileFormat, open_input};
use crate::input::blocks;
use crate::structure::FillDefaults;

/// Fewer bytes are not worth another thread, and one thread keeps the rows in order.
const BYTES_PER_PARTITION: u64 = 4 << 20;
/// Small files are opened well ahead, since request latency is most of their cost.
const BYTES_OPENED_AHEAD: u64 = 4 << 20;
const MAX_FILES_AHEAD: u64 = 16;

pub(crate) struct StreamedFiles {
    pub format: FileFormat,
    /// All the columns in each file.
    pub header: Header,
    pub fill: Option<FillDefaults>,
    pub options: FormatOptions,
}

impl StreamedFiles {
    /// `files` are those of `scan`.
    pub fn plan(
        self,
        context: &QueryContext,
        scan: Scan,
        files: Vec<ListedFile>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let bytes: u64 = files.iter().map(|file| file.object.size()).sum();
        let partitions =
            context.settings.threads().min(files.len()).min((bytes / BYTES_PER_PARTITION) as usize).max(1);
        let ahead =
            (BYTES_OPENED_AHEAD * files.len() as u64 / bytes.max(1)).clamp(1, MAX_FILES_AHEAD) as usize;
        let files: Arc<[_]> =
            files.into_iter().zip(scan.files.into_iter().map(|file| file.columns)).collect();
        let (this, schema) = (Arc::new(self), scan.schema);
        stream_source(context, schema.clone(), partitions, move |partition| {
            let (this, files, schema) = (this.clone(), files.clone(), schema.clone());
            let share = stream::iter((partition..files.len()).step_by(partitions));
            let opened = share
                .map(move |index| std::future::ready(this.read(&files[index].0, &files[index].1, &schema)));
            opened.buffered(ahead).try_flatten().boxed()
        })
    }

    fn read(&self, file: &ListedFile, sources: &[ColumnSource], schema: &SchemaRef) -> Result<Batches> {
        let position = |source: &ColumnSource| match source {
            ColumnSource::Named(name) => self.header.position(name),
            _ => None,
        };
        let projection = sources.iter().filter_map(position).collect_vec();
        let input = open_input(file, self.format.codec(&file.path)?)?;
        // A default may read any other column.
        let parsed = if self.fill.is_some() { (0..self.header.len()).collect() } else { projection.clone() };
        let reader = self.format.format.projected_reader(&self.header, &parsed, &self.options, input)?;
        let (path, sources, schema, fill) =
            (file.path.clone(), sources.to_vec(), schema.clone(), self.fill.clone());
        let batches = blocks(reader).map(move |block| {
            let block = block.map_err(|error| error.context(format_args!("in {path}")))?;
            let batch = match &fill {
                Some(fill) => fill(&block)?.project(&projection)?,
                None => block.batch,
            };
            with_constants(&batch, &sources, &schema)
        });
        Ok(batches.boxed())
    }
}

/// Puts the columns that come from a file's name among those that were read from it.
fn with_constants(read: &RecordBatch, sources: &[ColumnSource], schema: &SchemaRef) -> Result<RecordBatch> {
    let mut stored = read.columns().iter().cloned();
    let column = |source: &ColumnSource| match source {
        ColumnSource::Constant(value) => column::repeat(value, read.num_rows()),
        _ => stored.next().ok_or_else(|| err!(LogicalError, "A column of a file was not read")),
    };
    let rows = RecordBatchOptions::new().with_row_count(Some(read.num_rows()));
    Ok(RecordBatch::try_new_with_options(schema.clone(), sources.iter().map(column).try_collect()?, &rows)?)
}
