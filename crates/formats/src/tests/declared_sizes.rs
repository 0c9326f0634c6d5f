//! Small Parquet and Arrow files that stand for much, or say that they do.

use std::alloc::System;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryArray, DictionaryArray, FixedSizeBinaryArray, Int8Array, Int64Array, ListViewArray,
    NullArray, RecordBatch,
};
use arrow::compute::concat_batches;
use arrow::datatypes::{DataType as Arrow, Field};
use arrow::ipc::CompressionType;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use hothouse_core::ErrorCode::{
    IncorrectData, MemoryLimitExceeded, TooDeepRecursion, TooLargeArraySize, TooLargeSizeCompressed,
};
use hothouse_core::memory::{Consumer, Counting, MemoryBudget, QueryLimits};
use hothouse_core::{ErrorCode, Header, Value, column};
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, Encoding};
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder, WriterVersion};

use super::{options, read};

#[global_allocator]
static ALLOCATOR: Counting<System> = Counting(System);

const MEMORY: usize = 8 << 20;

fn batch(values: ArrayRef) -> RecordBatch {
    RecordBatch::try_from_iter([("a", values)]).unwrap()
}

fn parquet(values: ArrayRef, properties: WriterPropertiesBuilder) -> Vec<u8> {
    let batch = batch(values);
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties.build())).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

fn arrow(values: ArrayRef, codec: Option<CompressionType>) -> Vec<u8> {
    let (batch, options) = (batch(values), IpcWriteOptions::default().try_with_compression(codec).unwrap());
    let mut writer = StreamWriter::try_new_with_options(Vec::new(), &batch.schema(), options).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

fn refusal(format: &str, data_type: &str, bytes: &[u8], changes: &[(&str, &str)]) -> ErrorCode {
    let memory = MemoryBudget::unlimited().polled_tracker(Consumer::Query);
    memory.set_limits(QueryLimits { max_memory_usage: MEMORY as u64, ..QueryLimits::default() });
    let outcome =
        memory.run(|| read(format, &format!("a {data_type}").parse().unwrap(), bytes, &options(changes)));
    outcome.map(drop).unwrap_err().code()
}

fn read_values(format: &str, data_type: &str, bytes: &[u8]) -> Vec<Value> {
    let header: Header = format!("a {data_type}").parse().unwrap();
    let batches = read(format, &header, bytes, &options(&[])).unwrap();
    let all = concat_batches(&header.arrow_schema(), &batches).unwrap();
    (0..all.num_rows()).map(|row| column::value_at(&header[0].data_type, all.column(0), row)).collect()
}

fn zeros(rows: usize, length: usize) -> ArrayRef {
    Arc::new(BinaryArray::from_iter_values(std::iter::repeat_n(vec![0; length], rows)))
}

fn replace_once(bytes: &mut [u8], old: &[u8], new: &[u8]) {
    let start = memchr::memmem::find(bytes, old).unwrap();
    bytes[start..start + old.len()].copy_from_slice(new);
}

#[test]
fn a_parquet_footer_is_not_believed() {
    let huge = b"\xff\xff\xff\xff\x07";
    let nested_groups = [&b"\x29\xfc\xa0\x8d\x06"[..], &b"\x48\x01a\x15\x02\x00".repeat(100_000)].concat();
    for (what, footer, code) in [
        ("row groups", [&b"\x49\xfc"[..], huge].concat(), IncorrectData),
        ("row groups under the type of a number", [&b"\x45\xfc"[..], huge].concat(), IncorrectData),
        ("columns", [&b"\x29\xfc"[..], huge].concat(), IncorrectData),
        ("children", b"\x29\x1c\x48\x01a\x15\xfe\xff\xff\xff\x07\x00".to_vec(), IncorrectData),
        ("truths in an unknown field", [&b"\xf9\xf1"[..], huge].concat(), IncorrectData),
        ("nested groups", nested_groups, TooDeepRecursion),
    ] {
        let file = [b"PAR1", &footer[..], &[0], &(footer.len() as u32 + 1).to_le_bytes(), b"PAR1"].concat();
        assert_eq!(refusal("Parquet", "String", &file, &[]), code, "{what}");
    }
}

#[test]
fn a_parquet_page_reserves_what_it_expands_to() {
    let plain = || WriterProperties::builder().set_dictionary_enabled(false);
    let compressed =
        parquet(zeros(1, 4 * MEMORY), plain().set_compression(Compression::ZSTD(Default::default())));
    let prefixes = parquet(zeros(1000, MEMORY / 250), plain().set_encoding(Encoding::DELTA_BYTE_ARRAY));
    let elements = Arc::new(Int64Array::from_value(0, MEMORY / 2));
    let one_array = column::list(column::offsets([MEMORY / 2]).unwrap(), elements).unwrap();
    let runs = parquet(one_array, WriterProperties::builder());
    for (data_type, file) in [("String", &compressed), ("String", &prefixes), ("Array(Int64)", &runs)] {
        assert!(file.len() < MEMORY / 8);
        assert_eq!(refusal("Parquet", data_type, file, &[]), MemoryLimitExceeded);
    }
    let small_blocks = [("max_decompressed_block_size", "1000")];
    assert_eq!(refusal("Parquet", "String", &compressed, &small_blocks), TooLargeSizeCompressed);
}

#[test]
fn parquet_of_every_codec_version_and_encoding_is_read() {
    let text = |row: u64| (!row.is_multiple_of(7)).then(|| format!("{}{row}", "x".repeat(row as usize % 40)));
    let rows: Vec<Value> = (0..700).map(|row| (row..row + row % 4).map(text).collect()).collect();
    let values = column::from_values(&"Array(Nullable(String))".parse().unwrap(), &rows).unwrap();
    let encodings = [
        None,
        Some(Encoding::PLAIN),
        Some(Encoding::DELTA_LENGTH_BYTE_ARRAY),
        Some(Encoding::DELTA_BYTE_ARRAY),
    ];
    for codec in ["uncompressed", "snappy", "gzip(1)", "brotli(1)", "lz4", "lz4_raw", "zstd(1)"] {
        for version in [WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0] {
            for encoding in encodings {
                let properties = WriterProperties::builder()
                    .set_compression(codec.parse().unwrap())
                    .set_writer_version(version)
                    .set_dictionary_enabled(encoding.is_none())
                    .set_encoding(encoding.unwrap_or(Encoding::PLAIN))
                    .set_write_batch_size(200)
                    .set_data_page_row_count_limit(200);
                let found =
                    read_values("Parquet", "Array(Nullable(String))", &parquet(values.clone(), properties));
                assert!(found == rows, "{codec} {version:?} {encoding:?}");
            }
        }
    }
}

fn list_views(offsets: Vec<i32>, sizes: Vec<i32>, elements: i64) -> ArrayRef {
    let (field, elements) =
        (Field::new("item", Arrow::Int64, false), Int64Array::from_iter_values(0..elements));
    Arc::new(ListViewArray::new(field.into(), offsets.into(), sizes.into(), Arc::new(elements), None))
}

#[test]
fn an_arrow_batch_reserves_what_it_expands_to() {
    let wide = FixedSizeBinaryArray::try_from_iter([vec![0; 100_000]].into_iter()).unwrap();
    let dictionary = DictionaryArray::new(Int8Array::from_value(0, 1000), Arc::new(wide));
    for (data_type, values, codec) in [
        ("String", zeros(1, 2 * MEMORY), Some(CompressionType::ZSTD)),
        ("String", zeros(1, 2 * MEMORY), Some(CompressionType::LZ4_FRAME)),
        ("FixedString(100000)", zeros(1000, 0), None),
        ("FixedString(100000)", Arc::new(NullArray::new(1000)), None),
        ("FixedString(100000)", Arc::new(dictionary), None),
        ("Array(Int64)", list_views(vec![0; 2000], vec![2000; 2000], 2000), None),
    ] {
        let stream = arrow(values, codec);
        assert!(stream.len() < MEMORY / 8);
        assert_eq!(
            refusal("ArrowStream", data_type, &stream, &[]),
            MemoryLimitExceeded,
            "{data_type} {codec:?}"
        );
    }
}

#[test]
fn an_arrow_buffer_stops_at_the_size_that_it_declares() {
    let mut stream = arrow(zeros(1, 1_000_003), Some(CompressionType::LZ4_FRAME));
    assert_eq!(read_values("ArrowStream", "String", &stream), [Value::from(&[0; 1_000_003][..])]);
    let small_blocks = [("max_decompressed_block_size", "1000")];
    assert_eq!(refusal("ArrowStream", "String", &stream, &small_blocks), TooLargeSizeCompressed);
    let lz4_magic = b"\x04\x22\x4d\x18";
    let [declared, less] = [1_000_003u64, 10].map(|size| [&size.to_le_bytes()[..], lz4_magic].concat());
    replace_once(&mut stream, &declared, &less);
    assert_eq!(refusal("ArrowStream", "String", &stream, &[]), ErrorCode::CannotDecompress);
}

#[test]
fn arrow_lists_may_share_their_elements() {
    let views = list_views(vec![1, 0, 2], vec![2, 2, 0], 3);
    let expected = [&[1i64, 2][..], &[0, 1], &[]].map(|items| items.iter().copied().collect::<Value>());
    assert_eq!(read_values("ArrowStream", "Array(Int64)", &arrow(views.clone(), None)), expected);
    let dictionary = DictionaryArray::new(Int8Array::from(vec![Some(1), None, Some(0)]), views);
    let found = read_values("ArrowStream", "Array(Int64)", &arrow(Arc::new(dictionary), None));
    assert_eq!(found, [1, 2, 0].map(|row| expected[row].clone()));
}

#[test]
fn short_rows_of_wide_values_need_memory() {
    let wide = "Array(Nullable(FixedString(100000)))";
    for (format, data_type, row) in [
        ("TSV", wide, format!("[{}]", ["''"; 1000].join(",")).into_bytes()),
        ("JSONEachRow", wide, format!("{{\"a\":[{}]}}", ["null"; 1000].join(",")).into_bytes()),
        ("RowBinary", wide, [&b"\xe8\x07"[..], &[1; 1000]].concat()),
        ("RowBinary", "Array(Tuple())", b"\xff\xff\xff\x7f".to_vec()),
        ("JSONEachRow", "Tuple(FixedString(9000000), FixedString(9000000))", b"{}".to_vec()),
    ] {
        assert_eq!(refusal(format, data_type, &row, &[]), MemoryLimitExceeded, "{format} {data_type}");
    }
    let short_arrays = [("format_binary_max_array_size", "2")];
    assert_eq!(refusal("RowBinary", "Array(UInt8)", b"\x03abc", &short_arrays), TooLargeArraySize);
}
