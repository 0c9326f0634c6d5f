//! The Avro files of a snapshot: the list of its manifests, and each manifest's data or delete files.

use std::collections::HashMap;

use apache_avro::types::Value as Avro;
use hothouse_core::{Error, Result, err, memory};

/// A value in the binary form of bounds.
pub type Bound = Option<Vec<u8>>;

#[derive(Default)]
pub struct Manifest {
    pub path: String,
    pub size: u64,
    pub spec_id: i32,
    pub has_deletes: bool,
    pub sequence_number: i64,
    /// For each field of its partition spec.
    pub partitions: Vec<Summary>,
}

#[derive(Clone, Default)]
pub struct Summary {
    pub ends: [Bound; 2],
    pub nulls: Option<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Content {
    Data,
    PositionDeletes,
    DeletionVector { offset: u64, length: u64 },
    EqualityDeletes,
}

pub struct Entry {
    pub content: Content,
    pub path: String,
    pub size: u64,
    pub rows: i64,
    /// `None` is that of its manifest.
    pub sequence_number: Option<i64>,
    pub partition: Vec<Bound>,
    /// By field id.
    pub columns: HashMap<i32, Summary>,
    pub equality_ids: Vec<i32>,
    pub referenced_file: Option<String>,
}

/// Avro has no end mark, so a file that was cut between its blocks looks whole.
fn cut_short() -> Error {
    err!(IcebergSpecificationViolation, "A manifest is cut short")
}

pub fn read_list(bytes: &[u8], has_files: bool) -> Result<Vec<Manifest>> {
    let manifests = read(bytes, |record| {
        let summary = |own: &Avro| {
            let own = Record(own);
            let has_nulls = own.get("contains_null") != Some(&Avro::Boolean(false));
            Summary {
                ends: ["lower_bound", "upper_bound"].map(|end| bound(own.get(end)?)),
                nulls: Some(has_nulls.into()),
            }
        };
        Ok(Some(Manifest {
            path: record.required("manifest_path", Record::text)?,
            size: record.required("manifest_length", Record::number)? as u64,
            spec_id: record.required("partition_spec_id", Record::number)? as i32,
            has_deletes: record.number("content").unwrap_or(0) != 0,
            sequence_number: record.number("sequence_number").unwrap_or(0),
            partitions: record.items("partitions").iter().map(summary).collect(),
        }))
    })?;
    if has_files && manifests.is_empty() { Err(cut_short()) } else { Ok(manifests) }
}

/// The files that count. `size` is what the list says of the manifest.
pub fn read_entries(bytes: &[u8], size: u64) -> Result<Vec<Entry>> {
    const DELETED: i64 = 2;
    if (bytes.len() as u64) < size {
        return Err(cut_short());
    }
    read(bytes, |record| {
        if record.required("status", Record::number)? == DELETED {
            return Ok(None);
        }
        let file = Record(record.get("data_file").unwrap_or(&Avro::Null));
        let (kind, format) =
            (file.number("content").unwrap_or(0), file.required("file_format", Record::text)?);
        let content = match (kind, &*format.to_ascii_lowercase()) {
            _ if file.get("key_metadata").is_some() => {
                return Err(Error::unsupported("An encrypted Iceberg table"));
            }
            (0, "parquet") => Content::Data,
            (1, "parquet") => Content::PositionDeletes,
            (1, "puffin") => Content::DeletionVector {
                offset: file.required("content_offset", Record::number)? as u64,
                length: file.required("content_size_in_bytes", Record::number)? as u64,
            },
            (2, "parquet") => Content::EqualityDeletes,
            _ => return Err(Error::unsupported(format_args!("An Iceberg file in the format {format}"))),
        };
        let mut columns = HashMap::<i32, Summary>::new();
        for (position, name) in ["lower_bounds", "upper_bounds", "null_value_counts"].into_iter().enumerate()
        {
            for pair in file.items(name).iter().map(Record) {
                let column = columns.entry(pair.required("key", Record::number)? as i32).or_default();
                match column.ends.get_mut(position) {
                    Some(end) => *end = pair.get("value").and_then(bound),
                    None => column.nulls = pair.number("value"),
                }
            }
        }
        let partition =
            if let Some(Avro::Record(fields)) = file.get("partition") { &fields[..] } else { &[] };
        Ok(Some(Entry {
            content,
            path: file.required("file_path", Record::text)?,
            size: file.required("file_size_in_bytes", Record::number)? as u64,
            rows: file.required("record_count", Record::number)?,
            sequence_number: record.number("sequence_number"),
            partition: partition.iter().map(|(_, value)| bound(value)).collect(),
            columns,
            equality_ids: file
                .items("equality_ids")
                .iter()
                .filter_map(|id| Some(number(id)? as i32))
                .collect(),
            referenced_file: file.text("referenced_data_file"),
        }))
    })
}

fn read<T>(bytes: &[u8], parse: impl Fn(Record) -> Result<Option<T>>) -> Result<Vec<T>> {
    let damaged = |cause| err!(IcebergSpecificationViolation, "Cannot read a manifest as Avro: {cause}");
    let records = apache_avro::Reader::new(bytes).map_err(damaged)?;
    records
        .filter_map(|record| {
            memory::check().and_then(|()| parse(Record(&record.map_err(damaged)?))).transpose()
        })
        .collect()
}

#[derive(Clone, Copy)]
struct Record<'a>(&'a Avro);

impl<'a> Record<'a> {
    /// `None` for a null too.
    fn get(self, name: &str) -> Option<&'a Avro> {
        let Avro::Record(fields) = plain(self.0) else { return None };
        Some(plain(&fields.iter().find(|field| field.0 == name)?.1)).filter(|value| **value != Avro::Null)
    }

    fn required<T>(self, name: &str, read: fn(Self, &str) -> Option<T>) -> Result<T> {
        read(self, name)
            .ok_or_else(|| err!(IcebergSpecificationViolation, "A manifest lacks the field {name}"))
    }

    fn number(self, name: &str) -> Option<i64> {
        number(self.get(name)?)
    }

    fn text(self, name: &str) -> Option<String> {
        if let Avro::String(text) = self.get(name)? { Some(text.clone()) } else { None }
    }

    fn items(self, name: &str) -> &'a [Avro] {
        if let Some(Avro::Array(items)) = self.get(name) { items } else { &[] }
    }
}

fn plain(value: &Avro) -> &Avro {
    if let Avro::Union(_, inner) = value { inner } else { value }
}

fn number(value: &Avro) -> Option<i64> {
    match *plain(value) {
        Avro::Int(number) => Some(number.into()),
        Avro::Long(number) => Some(number),
        _ => None,
    }
}

fn bound(value: &Avro) -> Bound {
    Some(match plain(value) {
        Avro::Null => return None,
        Avro::Boolean(flag) => vec![(*flag).into()],
        Avro::Int(number) | Avro::Date(number) => number.to_le_bytes().into(),
        Avro::Long(number)
        | Avro::TimeMicros(number)
        | Avro::TimestampMicros(number)
        | Avro::TimestampNanos(number)
        | Avro::LocalTimestampMicros(number)
        | Avro::LocalTimestampNanos(number) => number.to_le_bytes().into(),
        Avro::Float(number) => number.to_le_bytes().into(),
        Avro::Double(number) => number.to_le_bytes().into(),
        Avro::Uuid(id) => id.as_bytes().into(),
        Avro::String(text) => text.clone().into(),
        Avro::Bytes(bytes) | Avro::Fixed(_, bytes) => bytes.clone(),
        Avro::Decimal(number) => number.try_into().unwrap_or_default(),
        // These only have to tell partitions apart.
        other => format!("{other:?}").into(),
    })
}
