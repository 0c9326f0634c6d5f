//! The readers of the input formats.
//!
//! Text goes through three stages: `text_input` buffers and decodes it, `split` cuts it into records of
//! fields, and `fields` parses each field into its column. `header_rows` decides first which record names the
//! columns, and `infer` guesses their types when none are given.

mod arrow_stream;
mod block_builder;
mod columnar;
mod decimal_mark;
mod fields;

mod header_rows;
mod infer;
mod names;
mod parallel;
mod records;
mod row_binary;
mod split;
mod text_header;
mod text_input;
mod text_rows;

use std::panic::{AssertUnwindSafe, catch_unwind};

use hothouse_core::{DataType, ErrorCode, Header, NamedType, Result, bail, err, memory};

pub use self::names::ColumnNames;
use crate::compression::recognising;
use crate::format::{Family, Syntax};
use crate::{Format, FormatOptions, FormatReader, Input, InputBlock};

impl Format {
    /// Nothing is read before the first block is asked for.
    pub fn reader(self, header: &Header, options: &FormatOptions, input: Input) -> Result<FormatReader> {
        self.projected_reader(header, &(0..header.len()).collect::<Vec<_>>(), options, input)
    }

    /// Gives only the columns at these positions in `header`. The text of the others is not parsed.
    pub fn projected_reader(
        self,
        header: &Header,
        projection: &[usize],
        options: &FormatOptions,
        input: Input,
    ) -> Result<FormatReader> {
        self.check_input()?;
        let types = projection.iter().map(|column| &header[*column].data_type);
        options.settings.check_use_with(format_args!("in:{}", self.name()), types)?;
        Ok(reader(self, header.clone(), projection.to_vec(), options.clone(), input))
    }

    /// The columns that the start of `input` shows, or `None` if it holds nothing.
    pub fn infer_header(self, options: &FormatOptions, input: Input) -> Result<Option<Header>> {
        self.check_input()?;
        options.settings.check_use(|| vec![format!("infer:{}", self.name())])?;
        infer_header(self, options, input).map_err(|error| match error.code() {
            ErrorCode::IncorrectData
            | ErrorCode::CannotParseInputAssertionFailed
            | ErrorCode::CannotReadAllData => {
                err!(
                    CannotExtractTableStructure,
                    "Cannot infer columns from the {} data: {}",
                    self.name(),
                    error.message()
                )
            }
            _ => error,
        })
    }

    fn check_input(self) -> Result<()> {
        if !self.is_input() {
            bail!(UnknownFormat, "The format {} is not suitable for input", self.name());
        }
        Ok(())
    }
}

/// Gives the next block, or `None` at the end.
type Blocks = Box<dyn FnMut() -> Result<Option<InputBlock>> + Send>;

/// The columns of the data, and which of them to read.
struct Request {
    header: Header,
    projection: Vec<usize>,
    options: FormatOptions,
}

impl Request {
    fn projected(&self) -> Header {
        self.projection.iter().map(|&index| self.header[index].clone()).collect()
    }
}

fn reader(
    format: Format,
    header: Header,
    projection: Vec<usize>,
    options: FormatOptions,
    input: Input,
) -> FormatReader {
    let mut unopened = Some((Request { header, projection, options }, checked(format, input)));
    let mut blocks: Option<Blocks> = None;
    Box::new(std::iter::from_fn(move || {
        let next = without_panic(format, || {
            if let Some((request, input)) = unopened.take() {
                blocks = Some(open(format, request, input)?);
            }
            memory::check()?;
            blocks.as_mut().map_or(Ok(None), |next| next())
        });
        if !matches!(next, Ok(Some(_))) {
            blocks = None;
        }
        next.transpose()
    }))
}

/// One row can be of any length.
fn checked(format: Format, input: Input) -> Input {
    Box::new(memory::CheckedReader(if format.family == Family::RawBlob { input } else { recognising(input) }))
}

fn open(format: Format, request: Request, input: Input) -> Result<Blocks> {
    match format.family {
        Family::Text(syntax) => {
            text_rows::open(syntax, format.header_rows, request, input).map(parallel::blocks)
        }
        Family::RowBinary { with_defaults } => {
            row_binary::open(format.header_rows, with_defaults, request, input)
        }
        _ => columnar::open(format.family, request, input),
    }
}

fn infer_header(format: Format, options: &FormatOptions, input: Input) -> Result<Option<Header>> {
    let input = checked(format, input);
    let one_string = |name| Ok(Some(vec![NamedType::new(name, DataType::String)].into()));
    without_panic(format, || match format.family {
        Family::Text(Syntax::Lines) => one_string("line"),
        _ if format == Format::JSON_AS_OBJECT => "json JSON".parse().map(Some),
        Family::Text(Syntax::JsonAsString) => one_string("json"),
        Family::RawBlob => one_string("raw_blob"),
        Family::Text(syntax) => infer::infer_header(syntax, format.header_rows, options, input),
        Family::RowBinary { .. } => row_binary::infer_header(format.header_rows, input),
        _ => columnar::infer_header(format.family, options, input),
    })
}

/// The Arrow and Parquet libraries panic on some corrupt input.
fn without_panic<T>(format: Format, read: impl FnOnce() -> Result<T>) -> Result<T> {
    if !matches!(format.family, Family::Parquet | Family::Arrow { .. }) {
        return read();
    }
    catch_unwind(AssertUnwindSafe(read))
        .unwrap_or_else(|_| Err(err!(IncorrectData, "The {} data is corrupt", format.name())))
}
