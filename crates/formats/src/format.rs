//! The table of formats, and what their readers and writers have in common.

use std::io::Read;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::buffer::BooleanBuffer;
use hothouse_core::{Error, Result, bail, suggestion};

use crate::compression::Codec;

pub(crate) const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// Appends a result to `out`, which the caller may drain between calls. The order is: batches, totals,
/// extremes, and then either `finish` or `exception`. A format that has no place for totals or extremes
/// drops them.
pub trait FormatWriter: Send {
    fn batch(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()>;

    /// A writer that gives the same bytes as this one for any later batch, so that it can work on another thread.
    fn fork(&self) -> Option<Box<dyn FormatWriter>> {
        None
    }

    /// One row.
    fn totals(&mut self, _totals: &RecordBatch, _out: &mut Vec<u8>) -> Result<()> {
        Ok(())
    }

    /// Two rows: the minimums and the maximums.
    fn extremes(&mut self, _extremes: &RecordBatch, _out: &mut Vec<u8>) -> Result<()> {
        Ok(())
    }

    fn finish(&mut self, statistics: &Statistics, out: &mut Vec<u8>) -> Result<()>;

    /// Ends the output with an error, as `http_write_exception_in_output_format` asks. Returns false, having
    /// written nothing, if the format has no way to say that.
    fn exception(&mut self, _message: &str, _out: &mut Vec<u8>) -> bool {
        false
    }
}

/// What the JSON formats report after the rows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Statistics {
    pub elapsed: Duration,
    pub rows_read: u64,
    pub bytes_read: u64,
    /// Only for a query with a LIMIT.
    pub rows_before_limit: Option<u64>,
}

pub type Input = Box<dyn Read + Send>;

/// Blocks on its input. Ends after the first error.
pub type FormatReader = Box<dyn Iterator<Item = Result<InputBlock>> + Send>;

#[derive(Clone, Debug)]
pub struct InputBlock {
    pub batch: RecordBatch,
    /// For each column, the rows that gave it no value, if there are any. They hold the type's default,
    /// which a column's DEFAULT expression should replace.
    pub omitted: Vec<Option<BooleanBuffer>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Format {
    name: &'static str,
    pub(crate) family: Family,
    pub(crate) header_rows: HeaderRows,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Family {
    Text(Syntax),
    PrettyJsonRows,
    Markdown,
    Vertical,
    Pretty { grid: Grid, escapes: bool },
    RawBlob,
    Native,
    RowBinary { with_defaults: bool },
    Parquet,
    Arrow { is_stream: bool },
    Null,
}

/// The text formats that are a sequence of rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Syntax {
    Csv,
    Tsv {
        raw: bool,
    },
    Tskv,
    Values,
    Lines,
    /// Each JSON value is one string.
    JsonAsString,
    /// A `document` has metadata around its rows, a `compact` row is an array, and `strings` quotes every value.
    Json {
        document: bool,
        compact: bool,
        strings: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Grid {
    Full,
    Compact,
    Space,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum HeaderRows {
    None,
    Names,
    NamesAndTypes,
}

const fn plain(name: &'static str, family: Family) -> Format {
    Format { name, family, header_rows: HeaderRows::None }
}

const fn json(document: bool, compact: bool, strings: bool) -> Family {
    Family::Text(Syntax::Json { document, compact, strings })
}

macro_rules! with_header_rows {
    ($name:literal, $family:expr) => {
        &[
            plain($name, $family),
            Format { name: concat!($name, "WithNames"), family: $family, header_rows: HeaderRows::Names },
            Format {
                name: concat!($name, "WithNamesAndTypes"),
                family: $family,
                header_rows: HeaderRows::NamesAndTypes,
            },
        ]
    };
}

/// Every table is one block here, so `MonoBlock` changes nothing.
macro_rules! pretty {
    ($name:literal, $grid:expr) => {
        &[
            plain($name, Family::Pretty { grid: $grid, escapes: true }),
            plain(concat!($name, "MonoBlock"), Family::Pretty { grid: $grid, escapes: true }),
            plain(concat!($name, "NoEscapes"), Family::Pretty { grid: $grid, escapes: false }),
            plain(concat!($name, "NoEscapesMonoBlock"), Family::Pretty { grid: $grid, escapes: false }),
        ]
    };
}

const FORMATS: &[&[Format]] = &[
    with_header_rows!("TabSeparated", Family::Text(Syntax::Tsv { raw: false })),
    with_header_rows!("TSV", Family::Text(Syntax::Tsv { raw: false })),
    with_header_rows!("TabSeparatedRaw", Family::Text(Syntax::Tsv { raw: true })),
    with_header_rows!("TSVRaw", Family::Text(Syntax::Tsv { raw: true })),
    with_header_rows!("Raw", Family::Text(Syntax::Tsv { raw: true })),
    with_header_rows!("CSV", Family::Text(Syntax::Csv)),
    with_header_rows!("JSONCompactEachRow", json(false, true, false)),
    with_header_rows!("JSONCompactStringsEachRow", json(false, true, true)),
    with_header_rows!("RowBinary", Family::RowBinary { with_defaults: false }),
    pretty!("Pretty", Grid::Full),
    pretty!("PrettyCompact", Grid::Compact),
    pretty!("PrettySpace", Grid::Space),
    &[
        Format::NATIVE,
        Format::PARQUET,
        Format::VALUES,
        Format::JSON_AS_OBJECT,
        plain("JSON", json(true, false, false)),
        plain("JSONStrings", json(true, false, true)),
        plain("JSONCompact", json(true, true, false)),
        plain("JSONCompactStrings", json(true, true, true)),
        plain("JSONEachRow", json(false, false, false)),
        plain("JSONLines", json(false, false, false)),
        plain("JSONL", json(false, false, false)),
        plain("NDJSON", json(false, false, false)),
        plain("JSONStringsEachRow", json(false, false, true)),
        plain("PrettyJSONEachRow", Family::PrettyJsonRows),
        plain("JSONAsString", Family::Text(Syntax::JsonAsString)),
        plain("LineAsString", Family::Text(Syntax::Lines)),
        plain("TSKV", Family::Text(Syntax::Tskv)),
        plain("Markdown", Family::Markdown),
        plain("MD", Family::Markdown),
        plain("Vertical", Family::Vertical),
        plain("RawBLOB", Family::RawBlob),
        plain("RowBinaryWithDefaults", Family::RowBinary { with_defaults: true }),
        plain("Arrow", Family::Arrow { is_stream: false }),
        plain("ArrowStream", Family::Arrow { is_stream: true }),
        plain("Null", Family::Null),
    ],
];

/// Name prefixes of the ClickHouse formats that are not supported.
const UNSUPPORTED: &str = "Avro BSONEachRow Buffers CapnProto CustomSeparated DWARF Form Freeform \
    GeoJSON Hash HiveText JSONColumns JSONCompactColumns JSONCompactEachRowWithProgress \
    JSONCompactStringsEachRowWithProgress JSONEachRowWithProgress JSONObjectEachRow \
    JSONStringsEachRowWithProgress LineAsStringWithNames MsgPack MySQL Npy ODBCDriver2 One ORC \
    ParquetMetadata PNG PostgreSQLWire PrettyJSONLines PrettyNDJSON Prometheus Protobuf Puffin Regexp \
    RowBinaryWithNamesAndTypesAndDefaults SQLInsert SQLite Template XML";

impl Format {
    pub const NATIVE: Self = plain("Native", Family::Native);
    pub const PARQUET: Self = plain("Parquet", Family::Parquet);
    pub const VALUES: Self = plain("Values", Family::Text(Syntax::Values));
    pub(crate) const JSON_AS_OBJECT: Self = plain("JSONAsObject", Family::Text(Syntax::JsonAsString));
    pub const TAB_SEPARATED: Self = FORMATS[0][0];

    pub fn all() -> impl Iterator<Item = Self> {
        FORMATS.iter().copied().flatten().copied()
    }

    /// In any case.
    pub fn from_name(name: &str) -> Result<Self> {
        if let Some(format) = Self::all().find(|format| format.name.eq_ignore_ascii_case(name)) {
            return Ok(format);
        }
        if UNSUPPORTED.split(' ').any(|start| name.starts_with(start)) {
            return Err(Error::unsupported(format_args!("The format {name}")));
        }
        bail!(UnknownFormat, "Unknown format {name}{}", suggestion(name, Self::all().map(Self::name)));
    }

    /// From a file's extension, looking past one that names a compression method.
    pub fn from_path(path: &str) -> Option<Self> {
        let (stem, extension) = path.rsplit_once('.')?;
        match &*extension.to_ascii_lowercase() {
            "bin" => Self::from_name("RowBinary").ok(),
            "parq" | "pq" => Some(Self::PARQUET),
            "feather" => Self::from_name("Arrow").ok(),
            "arrows" => Self::from_name("ArrowStream").ok(),
            _ if Codec::is_extension(extension) => Self::from_path(stem),
            _ => Self::from_name(extension).ok(),
        }
    }

    /// From the first bytes of some data.
    pub fn from_contents(start: &[u8]) -> Option<Self> {
        let text = start.strip_prefix(BYTE_ORDER_MARK).unwrap_or(start).trim_ascii_start();
        let first_line = text.split(|&byte| byte == b'\n').next()?;
        let name = match text {
            [] => return None,
            [b'P', b'A', b'R', b'1', ..] => "Parquet",
            [b'A', b'R', b'R', b'O', b'W', b'1', ..] => "Arrow",
            [0xff, 0xff, 0xff, 0xff, ..] => "ArrowStream",
            [b'{', ..] => "JSON",
            [b'[', rest @ ..] if rest.trim_ascii_start().starts_with(b"{") => "JSONEachRow",
            _ if first_line.contains(&b'\t') => "TSV",
            [b'[', ..] => "JSONCompactEachRow",
            [b'(', ..] => "Values",
            _ if first_line.contains(&b',') || !first_line.iter().any(|&byte| byte < b'\t') => "CSV",
            _ => return None,
        };
        Self::from_name(name).ok()
    }

    pub fn name(self) -> &'static str {
        self.name
    }

    pub fn is_input(self) -> bool {
        match self.family {
            Family::Text(Syntax::Json { document, strings, .. }) => !(document && strings),
            Family::PrettyJsonRows
            | Family::Markdown
            | Family::Vertical
            | Family::Pretty { .. }
            | Family::Null => false,
            _ => true,
        }
    }

    pub fn is_output(self) -> bool {
        !matches!(self.family, Family::Text(Syntax::JsonAsString) | Family::RowBinary { with_defaults: true })
    }

    /// The format in which to append rows to a file of this format. `None` if such a file cannot be extended.
    pub fn continuation(self) -> Option<Self> {
        match self.family {
            Family::Parquet | Family::Arrow { .. } | Family::Text(Syntax::Json { document: true, .. }) => {
                None
            }
            _ => Some(Self { header_rows: HeaderRows::None, ..self }),
        }
    }

    /// Whether each row ends with a line feed.
    pub fn has_lines(self) -> bool {
        matches!(self.family, Family::Text(syntax) if syntax != Syntax::Values)
    }

    pub fn content_type(self) -> &'static str {
        match self.family {
            Family::Text(Syntax::Csv) if self.header_rows == HeaderRows::None => {
                "text/csv; charset=UTF-8; header=absent"
            }
            Family::Text(Syntax::Csv) => "text/csv; charset=UTF-8; header=present",
            Family::Text(Syntax::Tsv { .. } | Syntax::Tskv | Syntax::Lines) => {
                "text/tab-separated-values; charset=UTF-8"
            }
            Family::Text(Syntax::Json { document: true, .. }) => "application/json; charset=UTF-8",
            Family::Text(Syntax::Json { compact: false, .. }) | Family::PrettyJsonRows => {
                "application/x-ndjson; charset=UTF-8"
            }
            Family::Native | Family::RowBinary { .. } | Family::Parquet | Family::Arrow { .. } => {
                "application/octet-stream"
            }
            _ => "text/plain; charset=UTF-8",
        }
    }
}
