//! The types that ClickHouse gives to foreign fields.

use arrow::datatypes::{DataType as Arrow, Field, Schema, TimeUnit};
use hothouse_core::{DataType, Error, Header, IntervalKind, NamedType, Result, Settings, TimeZone, bail};

use super::{MAX_DEPTH, UUID_EXTENSION, scale_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Arrow,
    /// A schema from [`crate::parquet_files::reader_metadata`].
    Parquet,
}

/// Honours `schema_inference_hints` and `schema_inference_make_columns_nullable`.
pub fn infer_header(schema: &Schema, source: Source, settings: &Settings) -> Result<Header> {
    let columns = schema.fields().iter().map(|field| {
        let inferred = infer_type(field, source, settings);
        (
            field.name().clone(),
            inferred.map_err(|error| error.context(format_args!("in column {}", field.name()))),
        )
    });
    hinted(columns, settings)
}

/// The inferred columns, with `schema_inference_hints` in place of what was inferred.
pub(crate) fn hinted(
    columns: impl Iterator<Item = (String, Result<DataType>)>,
    settings: &Settings,
) -> Result<Header> {
    let hints = &settings.schema_inference_hints;
    let hints: Header = if hints.is_empty() { Header::default() } else { hints.parse()? };
    let column = |(name, inferred): (String, Result<DataType>)| match hints.position(&name) {
        Some(index) => Ok(hints[index].clone()),
        None => Ok(NamedType::new(name, inferred?)),
    };
    columns.map(column).collect()
}

pub fn infer_type(field: &Field, source: Source, settings: &Settings) -> Result<DataType> {
    Inference { source, nullable: settings.schema_inference_make_columns_nullable.0 }.field(field, 0)
}

struct Inference {
    source: Source,
    nullable: u64,
}

impl Inference {
    fn field(&self, field: &Field, depth: usize) -> Result<DataType> {
        let is_uuid = field.extension_type_name() == Some(UUID_EXTENSION);
        let plain = match field.data_type() {
            Arrow::FixedSizeBinary(16) if is_uuid => DataType::Uuid,
            form => self.form(form, depth)?,
        };
        Ok(match self.nullable {
            _ if plain == DataType::Nothing => DataType::null(),
            _ if plain.is_composite() && self.source == Source::Parquet => plain,
            0 => plain,
            1 => plain.nullable(),
            _ => plain.nullable_if(field.is_nullable()),
        })
    }

    fn form(&self, form: &Arrow, depth: usize) -> Result<DataType> {
        if depth > MAX_DEPTH {
            bail!(TooDeepRecursion, "The type is nested more than {MAX_DEPTH} deep");
        }
        let child = |field: &Field| self.field(field, depth + 1);
        Ok(match form {
            Arrow::Null if self.source == Source::Parquet => DataType::Int32,
            Arrow::Timestamp(unit, _) if self.source == Source::Parquet => {
                DataType::DateTime64 { scale: scale_of(*unit), zone: Some(TimeZone::UTC) }
            }
            Arrow::List(element)
            | Arrow::LargeList(element)
            | Arrow::ListView(element)
            | Arrow::LargeListView(element)
            | Arrow::FixedSizeList(element, _) => DataType::array(child(element)?),
            Arrow::Struct(fields) if fields.is_empty() => DataType::tuple(Vec::new()),
            Arrow::Struct(fields) => {
                let elements = fields.iter().map(|field| Ok((field.name().clone(), child(field)?)));
                DataType::named_tuple(elements.collect::<Result<Vec<_>>>()?)
            }
            Arrow::Map(pairs, _) => match pairs.data_type() {
                Arrow::Struct(sides) if sides.len() == 2 => {
                    DataType::map(child(&sides[0])?.without_nullable(), child(&sides[1])?)
                }
                _ => bail!(IncorrectData, "A map must hold pairs"),
            },
            Arrow::Dictionary(_, values) => self.form(values, depth + 1)?.low_cardinality(),
            _ => scalar_type(form)?,
        })
    }
}

/// A time of day is text, unless another type is asked for.
pub(super) fn scalar_type(form: &Arrow) -> Result<DataType> {
    Ok(match *form {
        Arrow::Null => DataType::Nothing,
        Arrow::Boolean => DataType::Bool,
        _ if form.is_integer() => {
            DataType::integer(form.is_signed_integer(), form.primitive_width().unwrap_or(8))
        }
        Arrow::Float16 | Arrow::Float32 => DataType::Float32,
        Arrow::Float64 => DataType::Float64,
        Arrow::Decimal32(precision, scale)
        | Arrow::Decimal64(precision, scale)
        | Arrow::Decimal128(precision, scale)
        | Arrow::Decimal256(precision, scale)
            if (1..=76).contains(&precision) && (0..=precision as i8).contains(&scale) =>
        {
            DataType::decimal(precision, scale as u8)
        }
        Arrow::Utf8 | Arrow::LargeUtf8 | Arrow::Utf8View | Arrow::Time32(_) | Arrow::Time64(_) => {
            DataType::String
        }
        Arrow::Binary | Arrow::LargeBinary | Arrow::BinaryView => DataType::String,
        Arrow::FixedSizeBinary(length @ 1..=0xff_ffff) => DataType::FixedString(length as usize),
        Arrow::Date32 => DataType::Date32,
        Arrow::Date64 => DataType::DateTime(None),
        Arrow::Timestamp(unit, ref zone) => {
            DataType::DateTime64 { scale: scale_of(unit), zone: zone.as_deref().map(named_zone) }
        }
        Arrow::Duration(unit) => DataType::Interval(match unit {
            TimeUnit::Second => IntervalKind::Second,
            TimeUnit::Millisecond => IntervalKind::Millisecond,
            TimeUnit::Microsecond => IntervalKind::Microsecond,
            TimeUnit::Nanosecond => IntervalKind::Nanosecond,
        }),
        _ => return Err(Error::unsupported(format_args!("The Arrow type {form}"))),
    })
}

/// A whole-hour offset has a zone, whose name has the opposite sign. Any other is shown as UTC.
fn named_zone(name: &str) -> TimeZone {
    let from_offset =
        || format!("Etc/GMT{:+}", -name.strip_suffix(":00")?.parse::<i16>().ok()?.max(-24)).parse().ok();
    name.parse()
        .ok()
        .or_else(|| from_offset().filter(|zone: &TimeZone| zone.offset_at(0) != 0))
        .unwrap_or(TimeZone::UTC)
}
