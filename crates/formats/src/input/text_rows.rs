//! Reads the records of a text format into columns.

use std::ops::Range;

use arrow::buffer::BooleanBuffer;
use hothouse_core::{Error, ErrorCode, Header, NamedType, Result, bail, err};

use super::Request;
use super::block_builder::BlockBuilder;
use super::decimal_mark::DecimalMark;
use super::fields::{Field, Outcome, can_be_empty};
use super::header_rows::{Found, read_header_rows};
use super::names::{ColumnNames, check_any_match, check_types};
use super::records::{Fault, Records};
use crate::format::{HeaderRows, Syntax};
use crate::text::excerpt;
use crate::{FormatOptions, Input, InputBlock, csv_tuples};

pub struct TextRows {
    pub records: Records,
    pub options: FormatOptions,
    /// The columns that take one field each, which in CSV are the elements of tuples.
    columns: Vec<NamedType>,
    names: ColumnNames,
    /// For each of `columns`, the field of the current record that gives it.
    sources: Vec<Option<usize>>,
    /// Scratch space for keyed records: how closely each source matched.
    distances: Vec<u8>,
    flattens_tuples: bool,
    decimal_mark: DecimalMark,
    /// How many fields a record has, if they are not keyed.
    width: usize,
    has_header: bool,
    imports_nested: bool,
    /// Which of `columns` go into `block`.
    wanted: Vec<usize>,
    block: BlockBuilder,
    output: Header,
    pub rows_seen: u64,
    rows_refused: u64,
}

pub fn open(syntax: Syntax, header_rows: HeaderRows, request: Request, input: Input) -> Result<TextRows> {
    let Request { header, projection, options } = &request;
    if matches!(syntax, Syntax::Lines | Syntax::JsonAsString) && header.len() != 1 {
        bail!(BadArguments, "This format fills exactly one column, but there are {}", header.len());
    }
    let parts: Vec<_> = header.iter().map(|column| parts_of(syntax == Syntax::Csv, column)).collect();
    let positions = |index: usize| {
        let first: usize = parts[..index].iter().map(Vec::len).sum();
        first..first + parts[index].len()
    };
    let wanted: Vec<_> = projection.iter().flat_map(|&index| positions(index)).collect();
    let columns = parts.concat();
    let mut rows = TextRows {
        records: Records::open(syntax, &options.settings, input)?,
        options: options.clone(),
        names: ColumnNames::of(&columns),
        sources: (0..columns.len()).map(Some).collect(),
        distances: vec![0; columns.len()],
        flattens_tuples: syntax == Syntax::Csv,
        decimal_mark: DecimalMark::Point,
        width: columns.len(),
        has_header: false,
        imports_nested: options.settings.input_format_import_nested_json
            && syntax != Syntax::Tskv
            && columns.iter().any(|column| column.name.contains('.')),
        block: builder(&columns, &wanted, options)?,
        output: request.projected(),
        columns,
        wanted,
        rows_seen: 0,
        rows_refused: 0,
    };
    rows.read_header_rows(header_rows, header)?;
    Ok(rows)
}

fn builder(columns: &[NamedType], wanted: &[usize], options: &FormatOptions) -> Result<BlockBuilder> {
    BlockBuilder::new(&wanted.iter().map(|&index| columns[index].clone()).collect::<Vec<_>>(), options)
}

fn parts_of(flattens_tuples: bool, column: &NamedType) -> Vec<NamedType> {
    if flattens_tuples { csv_tuples::flatten(column) } else { vec![column.clone()] }
}

impl TextRows {
    fn read_header_rows(&mut self, header_rows: HeaderRows, header: &Header) -> Result<()> {
        let found = match &self.records.declared {
            Some(declared) => Found {
                names: Some(declared.iter().map(|column| column.name.clone()).collect()),
                line: 1,
                ..Found::default()
            },
            None => read_header_rows(&mut self.records, header_rows, Some(&self.columns), &self.options)?,
        };
        // A leading byte-order mark or a trailing carriage return can be data only in a string column.
        let is_string =
            |column: Option<&NamedType>| column.is_some_and(|column| column.data_type.base().is_string());
        if !is_string(self.columns.first()) {
            self.records.drop_mark();
        }
        self.records.splitter.drops_carriage_return |=
            found.names.is_none() && !is_string(self.columns.last());
        self.has_header = found.names.is_some();
        self.match_header(&found, header)
            .map_err(|error| error.context(format_args!("at line {}", found.line)))?;
        let numbers =
            self.columns.iter().zip(&self.sources).filter(|(column, _)| column.data_type.base().is_number());
        let numbers: Vec<_> = numbers.filter_map(|(_, field)| *field).collect();
        self.decimal_mark = DecimalMark::of(&mut self.records, &found, &self.options.settings, |field| {
            numbers.contains(&field)
        })?;
        Ok(())
    }

    fn match_header(&mut self, found: &Found, header: &Header) -> Result<()> {
        let settings = &*self.options.settings;
        if let Some(names) = found.names.as_ref().filter(|_| settings.input_format_with_names_use_header) {
            // Older servers name a tuple once, above all of its fields.
            let expand = |name: &String| match header.position(name) {
                Some(index) => {
                    parts_of(self.flattens_tuples, &header[index]).into_iter().map(|part| part.name).collect()
                }
                None => vec![name.clone()],
            };
            let names: Vec<_> = names.iter().flat_map(expand).collect();
            self.sources = self.names.sources(&names, settings)?;
            self.width = names.len();
            check_any_match(&self.sources, &names, &self.columns)?;
        }
        let types = found.types.as_deref().filter(|types| types.len() == self.width);
        check_types(&self.sources, types.unwrap_or_default(), &self.columns, settings)
    }

    pub fn next_block(&mut self) -> Result<Option<InputBlock>> {
        while !self.block.is_full() {
            let read = match self.records.advance() {
                Ok(true) => self.read_record(),
                Ok(false) => break,
                Err(Fault::Row { error, line }) => Err(self.placed(error, line, self.field_at_fault())),
                Err(Fault::Stream(error)) => return Err(error),
            };
            self.rows_seen += 1;
            if let Err(error) = read {
                self.block.drop_row();
                self.tolerate(error)?;
            }
        }
        if self.block.rows == 0 { Ok(None) } else { self.finish_block().map(Some) }
    }

    /// A reader of a piece of the unread text, on the guess that a record starts there.
    pub fn fork(&self, piece: Range<usize>) -> Result<Self> {
        Ok(Self {
            records: self.records.fork(piece),
            options: self.options.clone(),
            columns: self.columns.clone(),
            names: ColumnNames::of(&self.columns),
            sources: self.sources.clone(),
            distances: self.distances.clone(),
            wanted: self.wanted.clone(),
            block: builder(&self.columns, &self.wanted, &self.options)?,
            output: self.output.clone(),
            rows_seen: 0,
            ..*self
        })
    }

    /// The rows of a fork up to the first that is faulty or not whole, and the number of bytes after them.
    pub fn sound_rows(&mut self) -> Result<(InputBlock, usize)> {
        let mut left = self.records.input.rest().len();
        while !self.block.is_full() && matches!(self.records.advance(), Ok(true)) {
            if self.read_record().is_err() {
                self.block.drop_row();
                break;
            }
            self.rows_seen += 1;
            left = self.records.input.rest().len();
        }
        Ok((self.finish_block()?, left))
    }

    fn tolerate(&mut self, error: Error) -> Result<()> {
        let settings = &self.options.settings;
        self.rows_refused += 1;
        let share = self.rows_refused as f64 / self.rows_seen as f64;
        let is_allowed = self.rows_refused <= settings.input_format_allow_errors_num
            || share <= settings.input_format_allow_errors_ratio;
        if is_allowed && self.records.splitter.syntax != Syntax::Values { Ok(()) } else { Err(error) }
    }

    fn read_record(&mut self) -> Result<()> {
        if self.records.splitter.is_keyed() {
            if self.records.fields.is_empty() && self.records.splitter.is_linear() {
                return Ok(());
            }
            self.match_keys().map_err(|error| self.placed(error, self.records.line_of(0), None))?;
        } else if self.is_skipped_as_blank() {
            return Ok(());
        } else if self.records.fields.len() != self.width {
            self.check_width()?;
        }
        let (syntax, text) = (self.records.splitter.syntax, self.records.text());
        for (slot, &column) in self.wanted.iter().enumerate() {
            let Some(&span) = self.sources[column].and_then(|field| self.records.fields.get(field)) else {
                self.block.omit(slot);
                continue;
            };
            let (field, builder) = (Field::new(syntax, text, span), &mut self.block.columns[slot]);
            let outcome = match self.decimal_mark {
                DecimalMark::Point => field.read(builder),
                mark => mark.read(field, builder),
            };
            match outcome {
                Ok(Outcome::Appended) => {}
                Ok(Outcome::Omitted) => self.block.omit(slot),
                Err(error) => {
                    return Err(self.placed(error, self.records.line_of(span.start), self.sources[column]));
                }
            }
        }
        self.block.end_row(text.len());
        Ok(())
    }

    fn field(&self, index: usize) -> Field<'_> {
        Field::new(self.records.splitter.syntax, self.records.text(), self.records.fields[index])
    }

    fn is_blank_record(&self) -> bool {
        (0..self.records.fields.len()).all(|index| self.field(index).is_blank())
    }

    /// An empty line cannot be a row of several columns. A line of only separators can be a row if NULL is written as an
    /// empty field, and in TabSeparated if every column can be empty.
    #[inline]
    fn is_skipped_as_blank(&self) -> bool {
        let settings = &self.options.settings;
        let syntax = self.records.splitter.syntax;
        let has_no_empty_value = |(column, source): (&NamedType, &Option<usize>)| {
            source.is_some() && !can_be_empty(column.data_type.base())
        };
        let drops_separators = || match syntax {
            Syntax::Csv => {
                let is_usual = char::from(self.records.splitter.delimiter) == settings.format_csv_delimiter;
                (self.has_header || !is_usual) && !settings.format_csv_null_representation.is_empty()
            }
            _ => {
                !(settings.format_tsv_null_representation.is_empty()
                    || settings.input_format_tsv_empty_as_default)
                    && self.columns.iter().zip(&self.sources).any(has_no_empty_value)
            }
        };
        self.width > 1
            && self.records.splitter.is_linear()
            && self.is_blank_record()
            && (self.records.fields.len() == 1 || drops_separators())
            && (settings.input_format_csv_skip_blank_rows || syntax != Syntax::Csv)
    }

    #[cold]
    fn check_width(&self) -> Result<()> {
        let (settings, count, width) = (&self.options.settings, self.records.fields.len(), self.width);
        let (is_allowed, code) = match self.records.splitter.syntax {
            Syntax::Csv => {
                let has_blank_extras =
                    count > width && (width..count).all(|index| self.field(index).is_blank());
                let is_allowed = settings.input_format_csv_allow_variable_number_of_columns
                    || has_blank_extras
                    || self.is_blank_record();
                (
                    is_allowed,
                    if count > width {
                        ErrorCode::IncorrectData
                    } else {
                        ErrorCode::CannotParseInputAssertionFailed
                    },
                )
            }
            Syntax::Tsv { .. } => (
                settings.input_format_tsv_allow_variable_number_of_columns,
                ErrorCode::CannotParseInputAssertionFailed,
            ),
            Syntax::Values => (false, ErrorCode::SyntaxError),
            _ => (false, ErrorCode::CannotParseInputAssertionFailed),
        };
        if is_allowed {
            return Ok(());
        }
        let message = format!(
            "Expected {width} fields, but found {count} in {}",
            excerpt(self.records.text().trim_ascii_end())
        );
        Err(self.placed(Error::new(code, message), self.records.line_of(0), Some(count.min(width))))
    }

    /// The first of the closest keys wins.
    fn match_keys(&mut self) -> Result<()> {
        self.sources.fill(None);
        if self.imports_nested {
            return self.match_nested_keys(0..self.records.fields.len() / 2, b"");
        }
        let (syntax, text) = (self.records.splitter.syntax, self.records.text());
        for (pair, spans) in self.records.fields.chunks_exact(2).enumerate() {
            let key = Field::new(syntax, text, spans[0]).plain()?;
            // Keys mostly come in the order of the columns, which saves hashing them.
            let found = match self.columns.get(pair) {
                Some(column) if column.name.as_bytes() == &*key => Some((pair, 0)),
                _ => self.names.find(&key).map(|found| (found.column, found.distance)),
            };
            match found {
                Some((column, distance)) => {
                    Self::take(&mut self.sources, &mut self.distances, column, distance, pair)
                }
                None => self.check_unknown(&key)?,
            }
        }
        Ok(())
    }

    #[inline]
    fn take(sources: &mut [Option<usize>], distances: &mut [u8], column: usize, distance: u8, pair: usize) {
        if sources[column].is_none() || distance < distances[column] {
            (sources[column], distances[column]) = (Some(2 * pair + 1), distance);
        }
    }

    fn check_unknown(&self, key: &[u8]) -> Result<()> {
        match self.options.settings.input_format_skip_unknown_fields {
            true => Ok(()),
            false => Err(err!(IncorrectData, "The field {} matches no column", excerpt(key))),
        }
    }

    /// The members of an object that is named like the start of a column become fields of the record.
    fn match_nested_keys(&mut self, pairs: Range<usize>, prefix: &[u8]) -> Result<()> {
        for pair in pairs {
            let mut key = [prefix, &self.field(2 * pair).plain()?].concat();
            if let Some(found) = self.names.find(&key) {
                Self::take(&mut self.sources, &mut self.distances, found.column, found.distance, pair);
                continue;
            }
            key.push(b'.');
            let is_wanted = self.columns.iter().any(|column| column.name.as_bytes().starts_with(&key));
            let first = self.records.fields.len() / 2;
            match is_wanted && self.records.add_members_of(2 * pair + 1)? {
                true => self.match_nested_keys(first..self.records.fields.len() / 2, &key)?,
                false => self.check_unknown(&key[..key.len() - 1])?,
            }
        }
        Ok(())
    }

    /// The field in which splitting stopped.
    fn field_at_fault(&self) -> Option<usize> {
        (!self.records.splitter.is_keyed()).then_some(self.records.fields.len())
    }

    #[cold]
    fn placed(&self, error: Error, line: usize, field: Option<usize>) -> Error {
        let error = match error.code() {
            ErrorCode::CannotParseText if self.records.splitter.syntax != Syntax::Values => {
                Error::new(ErrorCode::CannotParseInputAssertionFailed, error.message())
            }
            _ => error,
        };
        let Some(field) = field else { return error.context(format_args!("at line {line}")) };
        let number = if self.records.splitter.is_keyed() { field / 2 } else { field } + 1;
        match self.sources.iter().position(|&source| source == Some(field)) {
            Some(column) => {
                error.context(format_args!("at line {line}, column {number} ({})", self.columns[column].name))
            }
            None => error.context(format_args!("at line {line}, column {number}")),
        }
    }

    fn finish_block(&mut self) -> Result<InputBlock> {
        let rows = self.block.rows;
        let (mut arrays, mut omitted) = self.block.finish()?;
        if self.flattens_tuples {
            let (mut fields, mut masks) = (arrays.into_iter(), omitted.into_iter());
            arrays = self
                .output
                .iter()
                .map(|column| csv_tuples::assemble(&column.data_type, &mut fields, rows))
                .collect::<Result<_>>()?;
            let in_all = |a: Option<BooleanBuffer>, b: Option<BooleanBuffer>| Some(&a? & &b?);
            let mask =
                |column| masks.by_ref().take(csv_tuples::flatten(column).len()).reduce(in_all).flatten();
            omitted = self.output.iter().map(mask).collect();
        }
        Ok(InputBlock { batch: self.output.batch(arrays, rows)?, omitted })
    }
}
