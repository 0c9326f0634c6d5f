//! Parses JSON text into the JSON type, giving each value of an undeclared path the type that ClickHouse gives it.

use hothouse_core::{DataType, Error, ErrorCode, JsonType, Result, bail};

use super::check_depth;
use super::paths::{Gathered, repeated_path};
use super::read::write_built;
use super::type_codes::write_type;
use crate::FormatOptions;
use crate::text::{ColumnBuilder, Cursor, Guesser, Values, excerpt, parse_float, parse_integer};
use crate::wire::{write_string, write_varint};

impl ColumnBuilder {
    pub(crate) fn parse_document(&mut self, text: &[u8]) -> Result<()> {
        let parsed = self.or_roll_back(|builder| {
            let (rows, mut cursor, mut others) = (builder.rows(), Cursor::new(text), Gathered::default());
            if let (DataType::Json(json), Values::Tuple(typed)) = (&builder.base, &mut builder.values)
                && !cursor.skip_null()
            {
                let reader = Reader { json, options: &builder.options };
                reader.object(&mut cursor, &mut Vec::new(), (typed, rows), &mut others, 0)?;
            }
            if cursor.peek().is_some() {
                return Err(cursor.expected("the end of the document"));
            }
            builder.end_document(others)
        });
        parsed.map_err(|error| match error.code() {
            ErrorCode::MemoryLimitExceeded | ErrorCode::TooDeepRecursion => error,
            _ => Error::new(
                ErrorCode::IncorrectData,
                format!("Cannot read {} as JSON: {}", excerpt(text), error.message()),
            ),
        })
    }
}

/// What the values seen so far have in common.
#[derive(Clone, PartialEq)]
enum Kind {
    Unseen,
    Null,
    Bool,
    Integer {
        is_negative: bool,
        is_huge: bool,
    },
    Float,
    /// `String`, or a date or a time.
    Text(DataType),
    Array(Box<Kind>),
    Object {
        has_null: bool,
    },
    Mixed,
}

impl Kind {
    fn merge(self, other: Self) -> Self {
        use Kind::*;
        match (self, other) {
            (Object { .. }, Null) | (Null, Object { .. }) => Object { has_null: true },
            (Unseen, kind) | (kind, Unseen) | (Null, kind) | (kind, Null) | (kind @ Bool, Bool) => kind,
            (Object { has_null: a }, Object { has_null: b }) => Object { has_null: a || b },
            (Integer { is_negative: a, is_huge: b }, Integer { is_negative: c, is_huge: d }) => {
                if (a || c) && (b || d) { Mixed } else { Integer { is_negative: a || c, is_huge: b || d } }
            }
            (Bool, number @ (Integer { .. } | Float)) | (number @ (Integer { .. } | Float), Bool) => number,
            (Integer { .. } | Float, Integer { .. } | Float) => Float,
            (Text(a), Text(b)) => Text(hothouse_core::common_type(&[a, b]).unwrap_or(DataType::String)),
            (Array(a), Array(b)) => Array(a.merge(*b).into()),
            _ => Mixed,
        }
    }
}

pub(super) struct Reader<'a> {
    pub json: &'a JsonType,
    pub options: &'a FormatOptions,
}

impl Reader<'_> {
    /// `typed` are the builders of the typed paths, with the rows that they had before this document.
    fn object(
        &self,
        cursor: &mut Cursor,
        path: &mut Vec<u8>,
        (typed, rows): (&mut [ColumnBuilder], usize),
        others: &mut Gathered,
        depth: usize,
    ) -> Result<()> {
        check_depth(depth)?;
        let (start, settings) = (path.len(), &self.options.settings);
        cursor.json_object(|key, cursor| {
            path.truncate(start);
            path.extend_from_slice(key);
            match self.json.position(path).map(|position| &mut typed[position]) {
                Some(field) if field.rows() > rows && !settings.type_json_skip_duplicated_paths => {
                    repeated_path(path)
                }
                Some(field) => match cursor.json_value()? {
                    value if value == b"null" || field.rows() > rows => Ok(()),
                    value => match field.or_roll_back(|field| field.read_json(&mut Cursor::new(value))) {
                        Err(error) if !settings.type_json_skip_invalid_typed_paths => {
                            Err(error.context(format_args!("at the path {}", excerpt(path))))
                        }
                        _ => Ok(()),
                    },
                },
                None if self.json.skips(path) => cursor.json_value().map(drop),
                None if cursor.peek() == Some(b'{') => {
                    path.push(b'.');
                    self.object(cursor, path, (typed, rows), others, depth + 1)
                }
                None => others.add(path, |out| self.write_dynamic(cursor, depth, out)),
            }
        })
    }

    /// Whether a value is an array whose elements have no common type.
    pub fn is_mixed(&self, text: &[u8]) -> bool {
        self.kind(&mut Cursor::new(text), 0).is_ok_and(|kind| kind == Kind::Array(Kind::Mixed.into()))
    }

    /// Appends the next value as a `Dynamic` has it.
    pub fn write_dynamic(&self, cursor: &mut Cursor, depth: usize, out: &mut Vec<u8>) -> Result<()> {
        let kind = self.kind(&mut cursor.clone(), depth)?;
        if cursor.skip_null() {
            write_type(&DataType::Nothing, out);
            return Ok(());
        }
        let data_type = self.data_type(&kind);
        write_type(&data_type, out);
        self.write(&data_type, cursor, depth, out)
    }

    fn kind(&self, cursor: &mut Cursor, depth: usize) -> Result<Kind> {
        check_depth(depth)?;
        Ok(match cursor.peek() {
            Some(b'[') => {
                let mut all = Kind::Unseen;
                cursor.list(*b"[]", |cursor| {
                    self.kind(cursor, depth + 1)
                        .map(|next| all = std::mem::replace(&mut all, Kind::Unseen).merge(next))
                })?;
                Kind::Array(all.into())
            }
            Some(b'"') => {
                Kind::Text(Guesser::new(&self.options.settings).type_of_string(&cursor.json_string()?))
            }
            _ => match cursor.json_value()? {
                [b'{', ..] => Kind::Object { has_null: false },
                b"null" => Kind::Null,
                b"true" | b"false" => Kind::Bool,
                word => match parse_integer(word)
                    .filter(|number| (i64::MIN.into()..=u64::MAX.into()).contains(number))
                {
                    Some(number) => {
                        Kind::Integer { is_negative: number < 0, is_huge: number > i64::MAX.into() }
                    }
                    None if parse_float(word).is_some_and(f64::is_finite) => Kind::Float,
                    None => bail!(IncorrectData, "{} is not a JSON value", excerpt(word)),
                },
            },
        })
    }

    fn data_type(&self, kind: &Kind) -> DataType {
        match kind {
            Kind::Unseen | Kind::Null => DataType::String,
            Kind::Bool => DataType::Bool,
            Kind::Integer { is_huge, .. } => DataType::integer(!is_huge, 8),
            Kind::Float => DataType::Float64,
            Kind::Text(data_type) => data_type.clone(),
            Kind::Array(element) => DataType::array(
                self.data_type(element).nullable_if(**element != Kind::Object { has_null: false }),
            ),
            Kind::Object { .. } => self.json.nested(),
            Kind::Mixed => DataType::dynamic(DataType::DEFAULT_MAX_TYPES),
        }
    }

    /// Appends the next value in RowBinary. Its type was found by [`Self::kind`].
    fn write(
        &self,
        data_type: &DataType,
        cursor: &mut Cursor,
        depth: usize,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        match data_type {
            DataType::Nullable(inner) if inner.is_dynamic() => self.write_dynamic(cursor, depth, out)?,
            DataType::Nullable(_) if cursor.skip_null() => out.push(1),
            DataType::Nullable(inner) => {
                out.push(0);
                self.write(inner, cursor, depth, out)?;
            }
            DataType::Array(_) if cursor.skip_null() => out.push(0),
            DataType::Array(element) => {
                let (mut count, mut elements) = (0, Vec::new());
                cursor.list(*b"[]", |cursor| {
                    self.write(element, cursor, depth + 1, &mut elements).map(|()| count += 1)
                })?;
                write_varint(count, out);
                out.append(&mut elements);
            }
            DataType::Json(json) => {
                let mut others = Gathered::default();
                Reader { json, ..*self }.object(
                    cursor,
                    &mut Vec::new(),
                    (&mut [], 0),
                    &mut others,
                    depth + 1,
                )?;
                let entries = others.sorted(self.options.settings.type_json_skip_duplicated_paths)?;
                write_varint(entries.len() as u64, out);
                for (path, value) in entries {
                    write_string(path, out);
                    out.extend_from_slice(value);
                }
            }
            DataType::String => write_string(cursor.json_string()?, out),
            DataType::Bool => out.push((cursor.json_value()? == b"true").into()),
            DataType::Float64 | DataType::Int64 | DataType::UInt64 => {
                let word = cursor.json_value()?;
                let truth = u8::from(word == b"true");
                out.extend(match data_type {
                    DataType::Float64 => parse_float(word).unwrap_or(f64::from(truth)).to_le_bytes(),
                    _ => (parse_integer(word).unwrap_or(truth.into()) as u64).to_le_bytes(),
                });
            }
            _ => {
                let options = FormatOptions {
                    date_time_input: self.options.settings.date_time_input_format,
                    ..self.options.clone()
                };
                write_built(data_type, &options, out, |builder| builder.parse(&cursor.json_string()?))?;
            }
        }
        Ok(())
    }
}
