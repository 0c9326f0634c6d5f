//! Writes one part's file, and collects its column statistics for the commit.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BinaryViewArray, RecordBatch};
use arrow::compute::concat;
use arrow::datatypes::DataType as Arrow;
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_context::Batches;
use hothouse_core::{DataType, NamedType, Result, Value, column};
use hothouse_formats::parquet_files::ParquetWriter;
use hothouse_functions::columns::converted;
use hothouse_planner::QueryContext;
use hothouse_scan::{IndexWriter, extremes};
use hothouse_storage::log::FORMAT_VERSION;
use hothouse_storage::table::{ColumnId, ColumnSummary, KeyIndex, PART_EXTENSION, Part, StoredValue, Writer};
use hothouse_storage::{RunFinder, SortedRuns, TailChecksum, Upload, footer_value};
use itertools::Itertools;
use parquet::basic::{Compression, Encoding, ZstdLevel};
use parquet::file::metadata::{KeyValue, ParquetMetaData};
use parquet::file::properties::WriterProperties;

use super::MergeTree;
use super::encodings::{ColumnEncoding, choose};
use super::key_index::KeyIndexer;
use super::lineage::PendingLineage;
use crate::definition::codec_name;
use crate::spec::engine::MergeMode;
use crate::spec::indexes::TableIndexes;
use crate::spec::keys::TableKeys;
use crate::spec::{ROW_GROUP_ROWS, TableSpec};
use crate::ttl::Deadlines;

const ROW_GROUP_BYTES: usize = 64 << 20;
/// Scans work on the entries of a dictionary of strings, if it serves the whole row group.
const STRING_DICTIONARY_BYTES: usize = 4 << 20;
/// The footer's key for a line with the id and type of each column.
const COLUMNS_KEY: &str = "hothouse.columns";
/// String bounds are truncated to this length.
const MAX_BOUND_LENGTH: usize = 64;

/// Writes the parts of one statement or merge.
#[derive(Clone)]
pub struct PartWriter {
    pub context: QueryContext,
    pub table: Arc<MergeTree>,
    pub lease: Arc<Writer>,
    pub lineage: Option<Arc<PendingLineage>>,
}

/// The multipart chunk size. S3 and GCS allow 10,000 chunks, and R2 requires them to be of one size. This lets a part
/// come out twice as large as expected.
fn piece_bytes(expected: u64) -> usize {
    (expected / 5000).clamp(10 << 20, 4000 << 20) as usize
}

impl PartWriter {
    pub async fn new(context: &QueryContext, table: &Arc<MergeTree>) -> Result<Self> {
        table.request_collection();
        let lease = Arc::new(table.stored.writer(table.grace()).await?);
        Ok(Self { context: context.clone(), table: table.clone(), lease, lineage: None })
    }

    /// The Parquet crate's delta encoder takes 1 MiB for each column, however few rows it gets.
    fn max_delta_columns(&self, rows: u64) -> u64 {
        const MIN_ROWS: u64 = 1024;
        const MAX_COLUMNS: u64 = 256;
        let memory = &self.context.memory;
        let free = (memory.allowance() / 2).saturating_sub(memory.allocated());
        if rows < MIN_ROWS { 0 } else { ((free / 8) >> 20).min(MAX_COLUMNS) }
    }

    /// Before compression. A row group is held whole while it is written, and by the columns cache.
    fn max_row_group_bytes(&self) -> usize {
        (self.context.engine.storage.memory().limit() / 32).clamp(8 << 20, 256 << 20) as usize
    }

    /// Stores sorted rows with the columns of `spec` as a part. `like` gives its partition, blocks and level, and the
    /// expected rows and bytes, and when TTL rules were applied to the rows. Returns `None` if there are no rows.
    pub async fn write(
        &self,
        spec: &TableSpec,
        like: Part,
        mut batches: Batches,
    ) -> Result<Option<Arc<Part>>> {
        let mut first = batches.try_next().await?;
        while first.as_ref().is_some_and(|first| first.num_rows() == 0) {
            first = batches.try_next().await?;
        }
        let Some(first) = first else { return Ok(None) };
        let properties = properties(spec, &first, self.max_delta_columns(like.rows));
        let mut encoder = ParquetWriter::for_part(&spec.header, &first, properties)?;
        let mut batches = stream::iter([Ok(first)]).chain(batches);
        let file = self.lease.new_file(PART_EXTENSION);
        let store = self.table.disk.store(&self.context.events);
        let path = self.table.stored.part_path(&file);
        let mut cached = self.table.disk.write_through(&path, &self.context.settings, &self.context.events);
        let mut upload = Upload::new(store, path, piece_bytes(like.bytes));
        let mut bounds: Vec<_> = spec.header.iter().map(|_| Bounds::default()).collect();
        let key = TableKeys::of(&self.context, spec).await?.sorting.clone();
        let mut index = (*spec.merge_mode() != MergeMode::Ordinary)
            .then(|| KeyIndexer::new(spec, key, spec.granule_rows()))
            .transpose()?;
        let searched =
            spec.time_columns().into_iter().filter(|own| !spec.header[*own].data_type.is_nullable());
        let mut runs: Vec<_> = searched.map(RunFinder::new).collect();
        let declared = TableIndexes::of(&self.context, spec).await?;
        let is_indexed = like.level > 0 || self.context.settings.materialize_skip_indexes_on_insert;
        let built =
            declared.built.iter().filter(|_| is_indexed).unique_by(|(index, _)| &index.id).collect_vec();
        let mut skip_indexes =
            IndexWriter::new(built.iter().map(|(index, _)| index.clone()), spec.granule_rows());
        let applied_at = like.ttl.as_ref().map_or(0, |ttl| ttl.applied_at);
        let mut deadlines = Deadlines::new(&self.context, spec, &spec.header, applied_at).await?;
        let (mut rows, mut bytes, mut encoded) = (0, 0, Vec::new());
        let (max_group_bytes, mut group_bytes) = (self.max_row_group_bytes(), 0);
        while let Some(batch) = batches.try_next().await? {
            rows += batch.num_rows() as u64;
            index.iter_mut().try_for_each(|index| index.add(&batch))?;
            deadlines.add(&batch)?;
            runs.retain_mut(|runs| {
                converted(batch.column(runs.position)).is_ok_and(|values| runs.add(&values))
            });
            let batch_bytes = bounds.iter_mut().zip(batch.columns()).map(|(bounds, array)| bounds.add(array));
            let row_bytes = batch_bytes.sum::<Result<usize>>()? / batch.num_rows().max(1) + 1;
            let step = (max_group_bytes / 4 / row_bytes).max(1);
            for start in (0..batch.num_rows()).step_by(step) {
                self.context.check_cancelled()?;
                let slice = batch.slice(start, step.min(batch.num_rows() - start));
                encoder.write(&slice, &mut encoded)?;
                skip_indexes.add(slice.num_rows(), |position| built[position].1.evaluate(&slice));
                skip_indexes.write_if_large(&mut encoder, &mut encoded)?;
                group_bytes = match encoder.buffered_rows() {
                    buffered if buffered <= slice.num_rows() => buffered * row_bytes,
                    _ => group_bytes + slice.num_rows() * row_bytes,
                };
                if group_bytes >= max_group_bytes {
                    encoder.end_row_group(&mut encoded)?;
                }
                bytes += encoded.len() as u64;
                cached.push(&encoded).await;
                upload.put(std::mem::take(&mut encoded).into()).await?;
                tokio::task::yield_now().await;
            }
        }
        encoder.end_row_group(&mut encoded)?;
        skip_indexes.finish(&mut encoder, &mut encoded)?;
        for (key, value) in [
            (KeyIndex::FOOTER_KEY, index.and_then(KeyIndexer::finish)),
            (SortedRuns::FOOTER_KEY, RunFinder::text(&runs)),
            self.lineage.as_ref().map(|lineage| lineage.entry(rows)).unwrap_or_default(),
        ] {
            value.into_iter().for_each(|value| encoder.add_to_footer(key, value));
        }
        let mut tail = Vec::new();
        let footer = encoder.finish(&mut tail)?;
        let checksum = Some(TailChecksum::of(&tail));
        for piece in [encoded, tail] {
            bytes += piece.len() as u64;
            cached.push(&piece).await;
            upload.put(piece.into()).await?;
        }
        cached.finish().await;
        upload.finish().await?;
        for (position, bounds) in bounds.iter_mut().enumerate() {
            bounds.take_strings_from(&footer, position, &spec.header[position].data_type);
        }
        let columns = spec.schema.columns.iter().zip(spec.header.iter()).zip(bounds).enumerate();
        let columns = columns.map(|(position, ((stored, column), bounds))| ColumnSummary {
            id: stored.id,
            ..bounds.summary(column, compressed_bytes(&footer, position))
        });
        let written_at = self.context.engine.clock.since_epoch().as_secs();
        Ok(Some(Arc::new(Part {
            file,
            rows,
            bytes,
            written_at,
            columns: columns.collect(),
            checksum,
            deleted: None,
            ttl: deadlines.finish(),
            ..like
        })))
    }
}

fn properties(spec: &TableSpec, sample: &RecordBatch, mut delta_columns: u64) -> WriterProperties {
    let page_rows = spec.granule_rows();
    let structure = spec
        .header
        .iter()
        .zip(&spec.schema.columns)
        .map(|(column, stored)| format!("{} {}", stored.id, column.data_type));
    let mut properties = WriterProperties::builder()
        .set_compression(Compression::LZ4_RAW)
        .set_max_row_group_row_count(Some(ROW_GROUP_ROWS))
        .set_max_row_group_bytes(Some(ROW_GROUP_BYTES))
        .set_data_page_row_count_limit(page_rows)
        .set_write_batch_size(page_rows.min(1024))
        .set_key_value_metadata(Some(vec![
            KeyValue::new("hothouse.format_version".into(), FORMAT_VERSION.to_string()),
            KeyValue::new(COLUMNS_KEY.into(), structure.collect::<Vec<_>>().join("\n")),
        ]));
    for column in &spec.create.columns {
        let path = || column.name.as_str().into();
        let Some(position) = spec.header.position(&column.name) else { continue };
        let chosen = match spec.header[position].data_type.is_low_cardinality() {
            true => ColumnEncoding::Dictionary,
            false => choose(sample.column(position)),
        };
        if chosen != ColumnEncoding::Dictionary {
            let has_deltas = chosen == ColumnEncoding::Deltas && delta_columns > 0;
            delta_columns -= u64::from(has_deltas);
            let encoding = if has_deltas { Encoding::DELTA_BINARY_PACKED } else { Encoding::PLAIN };
            properties =
                properties.set_column_dictionary_enabled(path(), false).set_column_encoding(path(), encoding);
        } else if *sample.column(position).data_type() == Arrow::BinaryView {
            properties = properties.set_column_dictionary_page_size_limit(path(), STRING_DICTIONARY_BYTES);
        }
        if let Some(compression) = column.codecs.iter().find_map(compression) {
            properties = properties.set_column_compression(path(), compression);
        }
    }
    properties.build()
}

/// The ids of a part's columns, in the file's order.
pub fn column_ids(footer: &ParquetMetaData) -> Option<Vec<ColumnId>> {
    footer_value(footer, COLUMNS_KEY)?.lines().map(|line| line.split(' ').next()?.parse().ok()).collect()
}

fn compression(codec: &hothouse_sql::Expr) -> Option<Compression> {
    let level = codec.as_function().and_then(|call| call.arguments.first()?.as_literal()?.as_i64());
    match codec_name(codec).to_ascii_uppercase().as_str() {
        "NONE" => Some(Compression::UNCOMPRESSED),
        "ZSTD" => ZstdLevel::try_new(level.unwrap_or(1).clamp(1, 22) as i32).ok().map(Compression::ZSTD),
        _ => None,
    }
}

/// The Parquet leaf columns of a top-level column.
fn leaves(footer: &ParquetMetaData, position: usize) -> impl Iterator<Item = usize> {
    let schema = footer.file_metadata().schema_descr();
    (0..schema.num_columns()).filter(move |leaf| schema.get_column_root_idx(*leaf) == position)
}

fn compressed_bytes(footer: &ParquetMetaData, position: usize) -> u64 {
    leaves(footer, position)
        .flat_map(|leaf| {
            footer.row_groups().iter().map(move |group| group.column(leaf).compressed_size() as u64)
        })
        .sum()
}

#[derive(Default)]
struct Bounds {
    /// The least value so far and the greatest, for a type that has them.
    extremes: Option<ArrayRef>,
    nulls: u64,
    uncompressed_bytes: u64,
}

impl Bounds {
    /// Returns the array's bytes.
    fn add(&mut self, array: &ArrayRef) -> Result<usize> {
        let bytes = hothouse_core::sharing::array_bytes(array);
        self.nulls += array.null_count() as u64;
        self.uncompressed_bytes += bytes as u64;
        let own = Some(array)
            .filter(|array| *array.data_type() != Arrow::BinaryView)
            .and_then(|array| extremes(array));
        self.extremes = match (self.extremes.take(), own) {
            (Some(earlier), Some(later)) => extremes(&concat(&[&earlier, &later])?),
            (_, first) => first,
        };
        Ok(bytes)
    }

    /// Takes string bounds from the footer, since the Parquet writer has already done the slow comparisons.
    fn take_strings_from(&mut self, footer: &ParquetMetaData, position: usize, data_type: &DataType) {
        let Some(leaf) = leaves(footer, position).next().filter(|_| *data_type.base() == DataType::String)
        else {
            return;
        };
        let statistics: Option<Vec<_>> =
            footer.row_groups().iter().map(|group| group.column(leaf).statistics()).collect();
        let ends =
            statistics.into_iter().flatten().flat_map(|own| [own.min_bytes_opt(), own.max_bytes_opt()]);
        self.extremes = extremes(&BinaryViewArray::from_iter(ends));
    }

    fn summary(self, column: &NamedType, bytes: u64) -> ColumnSummary {
        let at = |row| {
            self.extremes
                .as_ref()
                .map_or(Value::Null, |extremes| column::value_at(&column.data_type, extremes, row))
        };
        let (min, max) = match (at(0), at(1), column.data_type.base()) {
            // NaN is outside every range, and Arrow's order puts it at either end.
            (Value::Float(least), Value::Float(greatest), _) if least.is_nan() || greatest.is_nan() => {
                (Value::Null, Value::Null)
            }
            (Value::String(least), Value::String(greatest), DataType::String) => (
                least[..least.len().min(MAX_BOUND_LENGTH)].into(),
                short_upper_bound(greatest).map_or(Value::Null, Value::String),
            ),
            (_, _, DataType::FixedString(length)) if *length > MAX_BOUND_LENGTH => (Value::Null, Value::Null),
            (least, greatest, _) => (least, greatest),
        };
        let [min, max] = [min, max].map(|bound| (!bound.is_null()).then_some(StoredValue(bound)));
        ColumnSummary {
            bytes,
            uncompressed_bytes: self.uncompressed_bytes,
            nulls: self.nulls,
            min,
            max,
            ..ColumnSummary::default()
        }
    }
}

fn short_upper_bound(mut greatest: Vec<u8>) -> Option<Vec<u8>> {
    if greatest.len() > MAX_BOUND_LENGTH {
        let last = greatest[..MAX_BOUND_LENGTH].iter().rposition(|byte| *byte < u8::MAX)?;
        greatest.truncate(last + 1);
        greatest[last] += 1;
    }
    Some(greatest)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bounds_of(type_name: &str, batches: &[&[Value]]) -> [Option<Value>; 2] {
        let column = NamedType::new("c", type_name.parse().unwrap());
        let (header, mut bounds) = (hothouse_core::Header::from(vec![column.clone()]), Bounds::default());
        let mut file = ParquetWriter::for_part(
            &header,
            &RecordBatch::new_empty(header.arrow_schema()),
            Default::default(),
        )
        .unwrap();
        for values in batches {
            let array = column::from_values(&column.data_type, values).unwrap();
            bounds.add(&array).unwrap();
            file.write(&header.batch(vec![array], values.len()).unwrap(), &mut Vec::new()).unwrap();
        }
        bounds.take_strings_from(&file.finish(&mut Vec::new()).unwrap(), 0, &column.data_type);
        let summary = bounds.summary(&column, 0);
        [summary.min, summary.max].map(|bound| bound.map(|bound| bound.0))
    }

    #[test]
    fn the_largest_parts_fit_the_pieces_of_an_upload() {
        for bytes in [0, 150 << 30, 5 << 40] {
            assert!(piece_bytes(bytes) >= 5 << 20 && piece_bytes(bytes) as u64 * 10_000 >= bytes);
        }
    }

    #[test]
    fn bounds_span_batches_and_skip_nulls() {
        let bounds =
            bounds_of("Nullable(Int8)", &[&[Value::Null], &[Value::Int(3)], &[Value::Int(-1), Value::Null]]);
        assert_eq!(bounds, [Some(Value::Int(-1)), Some(Value::Int(3))]);
    }

    #[test]
    fn a_nan_leaves_no_bounds() {
        assert_eq!(bounds_of("Float64", &[&[Value::Float(f64::NAN)], &[Value::Float(1.0)]]), [None, None]);
    }

    #[test]
    fn a_long_string_is_bounded_by_short_ones() {
        let [least, greatest] = bounds_of("String", &[&["a".repeat(100).into()]]);
        assert_eq!(
            (least, greatest),
            (Some("a".repeat(64).into()), Some(format!("{}b", "a".repeat(63)).into()))
        );
        assert_eq!(bounds_of("String", &[&[Value::String(vec![0xff; 100])]])[1], None);
    }
}
