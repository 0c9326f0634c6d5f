//! Columns whose values come from a file's name and not its contents.

use std::collections::BTreeSet;
use std::time::UNIX_EPOCH;

use arrow::array::ArrayRef;
use hothouse_core::{DataType, Result, Value, column};
use hothouse_formats::FormatOptions;
use hothouse_formats::arrow_types::convert;
use hothouse_planner::TableColumn;
use hothouse_storage::ListedFile;

type Attribute = fn(&ListedFile) -> Value;
type Check<'a> = &'a dyn Fn(&str) -> bool;

/// A column, and its value for each file.
pub(crate) type PathColumn = (TableColumn, ArrayRef);

/// The virtual columns, such as `_path` and `_file`.
pub(crate) fn virtual_columns(files: &[ListedFile]) -> Result<Vec<PathColumn>> {
    let text = DataType::String.low_cardinality();
    let attributes: [(&str, DataType, Attribute); 5] = [
        ("_path", text.clone(), |file| file.path.as_str().into()),
        ("_file", text.clone(), |file| file.path.rsplit('/').next().unwrap_or_default().into()),
        ("_size", DataType::UInt64.nullable(), |file| file.object.size().into()),
        ("_time", DataType::DateTime(None).nullable(), |file| {
            file.modified.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().min(u32::MAX.into()).into()
        }),
        ("_etag", text, |file| file.e_tag.as_str().into()),
    ];
    let column = |(name, data_type, attribute): (&str, DataType, Attribute)| {
        let values = column::from_values(&data_type, &files.iter().map(attribute).collect::<Vec<_>>())?;
        Ok((TableColumn { is_virtual: true, ..TableColumn::new(name, data_type) }, values))
    };
    attributes.into_iter().map(column).collect()
}

/// A column for each `name=value` folder of the first file, sorted by name. A declared column keeps its type.
pub(crate) fn hive_columns(
    files: &[ListedFile],
    declared: &[TableColumn],
    options: &FormatOptions,
) -> Result<Vec<PathColumn>> {
    let names: BTreeSet<_> =
        files.iter().take(1).flat_map(|file| partitions(&file.path)).map(|(name, _)| name).collect();
    let column = |name: &str| {
        let texts: Vec<_> = files.iter().map(|file| partition_value(&file.path, name)).collect();
        let data_type = match declared.iter().find(|column| column.name == name) {
            Some(column) => column.data_type.clone(),
            None => infer(&texts, options),
        };
        let values = parse(&texts, &data_type, options);
        let values =
            values.map_err(|error| error.context(format_args!("in the folders named {name}=...")))?;
        Ok((TableColumn::new(name, data_type), values))
    };
    names.into_iter().map(column).collect()
}

fn partitions(path: &str) -> impl Iterator<Item = (&str, &str)> {
    // From the innermost folder outwards, without the file's own name.
    path.rsplit('/').skip(1).filter_map(|folder| folder.split_once('=')).filter(|(name, _)| !name.is_empty())
}

fn partition_value<'a>(path: &'a str, name: &str) -> Option<&'a str> {
    partitions(path).find(|(other, _)| *other == name).map(|(_, value)| value)
}

/// The first type that holds every value.
fn infer(texts: &[Option<&str>], options: &FormatOptions) -> DataType {
    let is_number = |text: &str| {
        let digits = text.strip_prefix('-').unwrap_or(text).as_bytes();
        digits.first().is_some_and(u8::is_ascii_digit)
    };
    let is_date = |text: &str, length| text.len() == length && text.as_bytes()[4] == b'-';
    let candidates: [(DataType, Check); 4] = [
        (DataType::Int64, &|text| is_number(text) && text.parse::<i64>().is_ok()),
        (DataType::Float64, &|text| is_number(text) && text.len() <= 16 && text.parse::<f64>().is_ok()),
        (DataType::Date, &|text| is_date(text, 10)),
        (DataType::DateTime(None), &|text| is_date(text, 19)),
    ];
    let fitting = candidates.into_iter().find(|(data_type, looks_right)| {
        texts.iter().flatten().all(|text| looks_right(text)) && parse(texts, data_type, options).is_ok()
    });
    fitting.map_or(DataType::String.low_cardinality(), |(data_type, _)| data_type)
}

fn parse(texts: &[Option<&str>], data_type: &DataType, options: &FormatOptions) -> Result<ArrayRef> {
    let text_type = DataType::String.nullable();
    let values: Vec<_> = texts.iter().map(|text| text.map_or(Value::Null, Value::from)).collect();
    convert(&column::from_values(&text_type, &values)?, &text_type, data_type, options)
}
