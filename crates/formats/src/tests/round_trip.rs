//! Whatever a format writes, it reads back unchanged; and damaged input is an error, never a panic.

use arrow::array::RecordBatch;
use hothouse_core::{Header, NamedType, Value, column};
use parquet::file::properties::WriterProperties;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::random::Values;
use super::{options, read, trickle, write};
use crate::Format;
use crate::native::{BlockDecoder, write_block};
use crate::parquet_files::ParquetWriter;

const FORMATS: &str = "TSV TSVWithNames TSVWithNamesAndTypes CSV CSVWithNames CSVWithNamesAndTypes TSKV Values JSON \
    JSONCompact JSONEachRow JSONStringsEachRow JSONCompactEachRow JSONCompactStringsEachRowWithNamesAndTypes Native \
    RowBinary RowBinaryWithNamesAndTypes Parquet Arrow ArrowStream";

const TYPES: &str = "Bool; UInt8; UInt16; UInt32; UInt64; Int8; Int16; Int32; Int64; Float32; Float64; Decimal(1, 0); \
    Decimal(5, 2); Decimal(18, 18); Decimal(22, 3); Decimal(38, 10); String; String; String; FixedString(3); Date; \
    Date32; DateTime; DateTime('Asia/Kolkata'); DateTime64(0); DateTime64(2); DateTime64(7, 'Etc/GMT+5'); UUID; IPv4; \
    IPv6; Enum8('a' = -128, 'b,\\'' = 3, '' = 4); Enum16('1' = 1000, '1000' = 1); Nullable(String); Nullable(Int32); \
    Nullable(UUID); Nullable(Nothing); Nullable(Enum8('x' = 7)); Nullable(DateTime); LowCardinality(String); \
    LowCardinality(Nullable(String)); LowCardinality(UUID); Array(String); Array(Array(Nullable(Decimal(9, 1)))); \
    Array(LowCardinality(Nullable(FixedString(2)))); Tuple(Date, Tuple(String, Bool)); Nullable(Tuple(Int8, String)); \
    Tuple(a Nullable(IPv4), b Array(Float64)); Map(String, Array(DateTime)); Map(LowCardinality(String), UUID); \
    Array(Map(Int8, Tuple(x String))); Int128; Nullable(UInt256); Array(Int256); Decimal(76, 30); BFloat16; Time; \
    Time64(2); Point; Polygon; JSON; Array(JSON(a.b UInt8, max_dynamic_paths = 1)); Nullable(JSON(n Nullable(Int8)))";

/// Text does not say which member a value is of.
const ONLY_BINARY: &str = "Dynamic; Dynamic(max_types = 1); Array(Dynamic); Variant(Array(Int8), LowCardinality(String), UInt8); \
    Map(String, Variant(Date, JSON))";

struct Sample {
    header: Header,
    rows: Vec<Vec<Value>>,
    /// Slices, so their offsets do not start at 0.
    batches: Vec<RecordBatch>,
}

fn sample(seed: u64, format: &str, row_count: usize) -> Sample {
    let is_tame = format.starts_with("JSON") || format.starts_with("Arrow");
    let mut values = Values { rng: StdRng::seed_from_u64(seed), is_tame };
    let is_exact = format == "Native" || format == "Part" || format.starts_with("RowBinary");
    let types: Vec<_> = TYPES.split("; ").chain(ONLY_BINARY.split("; ").filter(|_| is_exact)).collect();
    let column =
        |index| NamedType::new(format!("n{index}"), types.choose(&mut values.rng).unwrap().parse().unwrap());
    let header: Header = (0..=seed % 5).map(column).collect();
    let rows: Vec<Vec<_>> =
        (0..row_count).map(|_| header.iter().map(|column| values.of(&column.data_type)).collect()).collect();
    let batch = column::batch_from_rows(&header, &rows).unwrap();
    let batches = vec![batch.slice(0, row_count / 3), batch.slice(row_count / 3, row_count - row_count / 3)];
    Sample { header, rows, batches }
}

impl Sample {
    fn assert_is(&self, batches: &[RecordBatch], context: &str) {
        let row = |batch: &RecordBatch, row| -> Vec<_> {
            self.header
                .iter()
                .zip(batch.columns())
                .map(|(column, array)| column::value_at(&column.data_type, array, row))
                .collect()
        };
        let rows: Vec<_> =
            batches.iter().flat_map(|batch| (0..batch.num_rows()).map(|index| row(batch, index))).collect();
        assert_eq!(rows.len(), self.rows.len(), "{context}, {:?}", self.header);
        rows.iter()
            .zip(&self.rows)
            .for_each(|(read, written)| assert_eq!(read, written, "{context}, {:?}", self.header));
    }
}

#[test]
fn every_format_reads_back_what_it_wrote() {
    let options = options(&[("max_block_size", "7")]);
    for format in FORMATS.split(' ') {
        for seed in 0..120 {
            let sample = sample(seed, format, seed as usize % 13);
            let bytes = write(format, &sample.header, &sample.batches, &options);
            let context = format!("{format}, seed {seed}");
            let batches = read(format, &sample.header, &bytes, &options)
                .unwrap_or_else(|error| panic!("{context}: {error}"));
            sample.assert_is(&batches, &context);
        }
    }
}

#[test]
fn every_binary_layout_of_json_reads_back() {
    for (format, settings) in [
        ("Native", &["output_format_native_use_flattened_dynamic_and_json_serialization"][..]),
        ("Native", &["output_format_native_write_json_as_string"]),
        (
            "RowBinary",
            &["output_format_binary_write_json_as_string", "input_format_binary_read_json_as_string"],
        ),
    ] {
        let options = options(&Vec::from_iter(settings.iter().map(|name| (*name, "1"))));
        for seed in 0..120 {
            let sample = sample(seed, format, 9);
            let bytes = write(format, &sample.header, &sample.batches, &options);
            sample.assert_is(&read(format, &sample.header, &bytes, &options).unwrap(), settings[0]);
        }
    }
}

#[test]
fn records_may_straddle_the_buffer() {
    for format in FORMATS.split(' ') {
        let sample = sample(4, format, 3000);
        let bytes = write(format, &sample.header, &sample.batches, &options(&[]));
        sample.assert_is(&read(format, &sample.header, &bytes, &options(&[])).unwrap(), format);
    }
}

#[test]
fn inferred_columns_can_read_the_data() {
    for format in FORMATS.split(' ').filter(|&format| format != "RowBinary" && format != "Values") {
        for seed in 0..60 {
            let sample = sample(seed, format, 9);
            let bytes = write(format, &sample.header, &sample.batches, &options(&[]));
            let inferred = Format::from_name(format).unwrap().infer_header(&options(&[]), trickle(&bytes));
            let header = inferred.unwrap_or_else(|error| panic!("{format}, seed {seed}: {error}")).unwrap();
            let batches = read(format, &header, &bytes, &options(&[]))
                .unwrap_or_else(|error| panic!("{format}, seed {seed}: {error}"));
            assert_eq!(batches.iter().map(RecordBatch::num_rows).sum::<usize>(), 9, "{format}, seed {seed}");
        }
    }
}

#[test]
fn a_part_reads_back_exactly() {
    for seed in 0..120 {
        let sample = sample(seed, "Part", if seed % 2 == 0 { 11 } else { 200 });
        let mut writer =
            ParquetWriter::for_part(&sample.header, &sample.batches[1], WriterProperties::new()).unwrap();
        let mut file = Vec::new();
        sample.batches.iter().for_each(|batch| writer.write(batch, &mut file).unwrap());
        writer.finish(&mut file).unwrap();
        sample.assert_is(
            &read("Parquet", &sample.header, &file, crate::FormatOptions::stored()).unwrap(),
            &format!("seed {seed}"),
        );
    }
}

#[test]
fn a_native_block_is_found_at_its_last_byte_in_every_revision() {
    for (seed, revision) in (0..120).zip([0, 54_400, 54_412, 54_460].into_iter().cycle()) {
        let sample = sample(seed, "Native", 2);
        let mut bytes = Vec::new();
        write_block(&sample.header, &sample.batches[1], revision, &mut bytes).unwrap();
        let mut decoder = BlockDecoder::new(revision);
        assert!((0..bytes.len()).all(|length| decoder.decode(&bytes[..length]).unwrap().is_none()));
        let (block, length) = decoder.decode(&bytes).unwrap().unwrap();
        assert_eq!(length, bytes.len());
        sample.assert_is(&[block.batch], &format!("seed {seed}"));
    }
}

#[test]
fn damage_is_never_a_panic() {
    for format in FORMATS.split(' ').filter(|format| !format.starts_with("Arrow") && *format != "Parquet") {
        let mut refused = 0;
        for seed in 0..150 {
            let (sample, mut rng) = (sample(seed, format, 4), StdRng::seed_from_u64(seed));
            let mut bytes = write(format, &sample.header, &sample.batches, &options(&[]));
            let position = rng.random_range(0..bytes.len());
            match seed % 3 {
                0 => bytes.truncate(position),
                1 => bytes[position] = rng.random(),
                _ => bytes.insert(position, *b"\"'\\[{(,\n\xff".choose(&mut rng).unwrap()),
            }
            let _ = Format::from_name(format).unwrap().infer_header(&options(&[]), trickle(&bytes));
            refused += usize::from(read(format, &sample.header, &bytes, &options(&[])).is_err());
        }
        assert!(refused > 20, "{format} refused only {refused}");
    }
}
