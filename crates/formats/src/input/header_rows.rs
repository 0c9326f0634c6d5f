//! Finds the record that names the columns, as people save it: perhaps under a title, and perhaps with
//! another delimiter.
//!
//! A line is skipped as a title, or detected as a header in a format without names, only if no writer of the
//! format could have produced it as a data row. As in ClickHouse, a first row that equals the column names is a
//! header all the same. So is one that `text_header` takes for names, when the columns are not known.

use hothouse_core::{DataType, NamedType, Result, Settings, bail};

use super::fields::Field;

use super::names::ColumnNames;
use super::records::Records;
use super::split::{Span, Splitter, Stop};
use super::text_header::{self, FirstLine};
use crate::FormatOptions;
use crate::format::{HeaderRows, Syntax};
use crate::text::{ColumnBuilder, Guess, Guesser};

const MAX_TITLE_LINES: usize = 20;
const SAMPLED_RECORDS: usize = 200;

#[derive(Default)]
pub struct Found {
    pub names: Option<Vec<String>>,
    pub types: Option<Vec<DataType>>,
    pub line: usize,
    pub has_bare_names: bool,
}

/// One of the first records, under one choice of delimiter.
pub struct Line<'a> {
    offset: usize,
    /// Empty if the line cannot be split.
    pub fields: Vec<Field<'a>>,
}

impl Line<'_> {
    fn filled(&self) -> usize {
        self.fields.iter().filter(|field| !field.is_blank()).count()
    }

    fn is_csv(&self) -> bool {
        self.fields.iter().all(|field| field.syntax == Syntax::Csv)
    }

    fn types(&self) -> Option<Vec<DataType>> {
        let types = self.fields.iter().map(|field| field.name().ok()?.parse().ok());
        types.collect::<Option<Vec<_>>>().filter(|types| !types.is_empty())
    }

    fn is_all_quoted(&self) -> bool {
        self.filled() > 0 && self.fields.iter().all(|field| field.quote != 0 || field.is_blank())
    }

    /// Whether an unquoted field is more than a number, as a word or a date is.
    pub fn has_bare_text(&self) -> bool {
        let is_plain = |field: &Field| {
            let text = String::from_utf8_lossy(field.text);
            field.quote != 0 || ["", "\\N", "true", "false"].contains(&&*text) || text.parse::<f64>().is_ok()
        };
        !self.fields.iter().all(is_plain)
    }

    /// CSV writers of ClickHouse's kind quote every name and every string.
    fn has_bare_word(&self) -> bool {
        let is_word =
            |field: &Field| field.text.iter().any(|byte| byte.is_ascii_alphabetic() || !byte.is_ascii());
        self.is_csv() && self.fields.iter().any(|field| field.quote == 0 && is_word(field))
    }
}

struct Choice {
    delimiter: u8,
    offset: usize,
    has_types: bool,
}

/// Reads the header rows, if there are any, and leaves `records` at the first row. Without `columns`, the header
/// is recognised by the rows under it.
pub fn read_header_rows(
    records: &mut Records,
    header_rows: HeaderRows,
    columns: Option<&[NamedType]>,
    options: &FormatOptions,
) -> Result<Found> {
    let settings = &*options.settings;
    let is_promised = header_rows != HeaderRows::None;
    let is_detected = match records.splitter.syntax {
        Syntax::Csv => settings.input_format_csv_detect_header,
        Syntax::Tsv { .. } => settings.input_format_tsv_detect_header,
        _ => false,
    };
    if records.splitter.syntax == (Syntax::Tsv { raw: false }) {
        heed_quotes(records, is_promised, columns, options)?;
    }
    let mut has_types = header_rows == HeaderRows::NamesAndTypes;
    let is_searched = if is_promised {
        records.splitter.is_linear() && settings.input_format_with_names_use_header
    } else {
        is_detected
    };
    let choice = if is_searched { choose(records, is_promised, columns, options)? } else { None };
    if choice.is_none() && !is_promised {
        if delimiters(&records.splitter, settings).len() > 1 && has_semicolons(records, columns, options)? {
            records.splitter.delimiter = b';';
        }
        return Ok(Found::default());
    }
    records.drop_mark();
    if let Some(choice) = choice {
        records.input.consume(choice.offset);
        records.splitter.delimiter = choice.delimiter;
        has_types |= choice.has_types && !is_promised;
    }
    let line = records.input.line_at(0);
    let mut names = read_texts(records)?;
    let has_bare_names = records.fields.iter().any(|field| field.quote == 0);
    for (name, number) in names.iter_mut().flatten().zip(1..).filter(|(name, _)| name.trim().is_empty()) {
        *name = format!("c{number}");
    }
    let types = if has_types { read_texts(records)? } else { None };
    let types = types.map(|names| names.iter().map(|name| name.parse()).collect()).transpose()?;
    Ok(Found { names, types, line, has_bare_names })
}

/// Reads TabSeparated as CSV with tabs if its first line is all in quotes, and those cannot be data.
fn heed_quotes(
    records: &mut Records,
    is_promised: bool,
    columns: Option<&[NamedType]>,
    options: &FormatOptions,
) -> Result<()> {
    let (plain, mut quoting) = (records.splitter, Splitter::new(Syntax::Csv, &options.settings));
    quoting.delimiter = b'\t';
    let (sample, is_complete) = records.sample()?;
    if !sample.starts_with(b"\"") {
        return Ok(());
    }
    let [as_written, lines] = [plain, quoting].map(|splitter| split_lines(&splitter, sample, is_complete));
    let Some((written, first)) =
        as_written.first().zip(lines.first()).filter(|(_, first)| first.is_all_quoted())
    else {
        return Ok(());
    };
    let is_quoted = match columns {
        None => is_promised || first.fields.len() > 1,
        Some(columns) => {
            let names = ColumnNames::of(columns);
            let has_names = |line: &Line| line.fields.iter().all(|field| names.find(field.text).is_some());
            !has_names(written)
                && (is_promised || has_names(first) || !could_be_row(written, columns, options))
        }
    };
    if is_quoted {
        records.drop_mark();
        records.splitter = quoting;
    }
    Ok(())
}

/// Whether CSV without a header has semicolons between its fields, and commas only within them.
fn has_semicolons(
    records: &mut Records,
    columns: Option<&[NamedType]>,
    options: &FormatOptions,
) -> Result<bool> {
    let (usual, mut other) = (records.splitter, records.splitter);
    other.delimiter = b';';
    let (sample, is_complete) = records.sample()?;
    if !sample.iter().take_while(|byte| **byte != b'\n').any(|byte| *byte == b';') {
        return Ok(false);
    }
    let [as_usual, lines] = [usual, other].map(|splitter| split_lines(&splitter, sample, is_complete));
    let Some(width) = lines.first().map(|first| first.fields.len()).filter(|width| *width > 1) else {
        return Ok(false);
    };
    let is_whole = |field: &Field| field.quote != 0 || !field.text.contains(&b',') || is_numeric(field);
    let is_regular = lines
        .iter()
        .all(|line| line.filled() == 0 || (line.fields.len() == width && line.fields.iter().all(is_whole)));
    Ok(columns.map_or(is_regular, |columns| {
        width == columns.len()
            && (is_regular || as_usual.first().is_none_or(|first| !could_be_row(first, columns, options)))
    }))
}

fn is_numeric(field: &Field) -> bool {
    field.text.iter().all(|byte| b"0123456789.,-".contains(byte))
}

/// An unquoted column name cannot be data, since CSV writers quote their strings.
fn could_be_row(line: &Line, columns: &[NamedType], options: &FormatOptions) -> bool {
    let names = ColumnNames::of(columns);
    let fits = |(field, column): (&Field, &NamedType)| {
        let is_bare_name = line.is_csv() && field.quote == 0 && names.find(field.text).is_some();
        !is_bare_name && field.read(&mut ColumnBuilder::new(&column.data_type, options)).is_ok()
    };
    line.fields.len() == columns.len() && line.fields.iter().zip(columns).all(fits)
}

fn read_texts(records: &mut Records) -> Result<Option<Vec<String>>> {
    if !records.advance()? {
        return Ok(None);
    }
    // In raw text a carriage return could be data, but not at the end of a header.
    if records.text().ends_with(b"\r\n")
        && !std::mem::replace(&mut records.splitter.drops_carriage_return, true)
    {
        records.fields.last_mut().into_iter().for_each(|last| last.end -= 1);
    }
    records
        .fields
        .iter()
        .map(|&span| Field::new(records.splitter.syntax, records.text(), span).name())
        .collect::<Result<_>>()
        .map(Some)
}

fn choose(
    records: &mut Records,
    is_promised: bool,
    columns: Option<&[NamedType]>,
    options: &FormatOptions,
) -> Result<Option<Choice>> {
    let splitter = records.splitter;
    let (sample, is_complete) = records.sample()?;
    let names = columns.map(|columns| (columns, ColumnNames::of(columns)));
    let mut best: Option<(usize, Choice)> = None;
    let mut is_unclear = false;
    for delimiter in delimiters(&splitter, &options.settings) {
        let is_usual = delimiter == splitter.delimiter;
        let mut splitter = splitter;
        (splitter.delimiter, splitter.drops_carriage_return) = (delimiter, true);
        let lines = split_lines(&splitter, sample, is_complete);
        let quotes_everything = lines.iter().all(|line| line.filled() == 0 || line.is_all_quoted());
        let search = Search { lines: &lines, is_promised, is_usual, quotes_everything, options };
        let found = match &names {
            Some((columns, names)) => search.by_names(columns, names),
            None => search.by_shape().or_else(|| search.by_words(&mut is_unclear)),
        };
        // Commas may be decimal marks, but CSV writers would quote a semicolon.
        let wins_ties = delimiter == b';' && columns.is_none();
        if let Some((index, score)) = found
            .filter(|(_, score)| best.as_ref().is_none_or(|(best, _)| score + usize::from(wins_ties) > *best))
        {
            let has_types = lines.get(index + 1).is_some_and(|next| search.declares_types(next, columns));
            best = Some((score, Choice { delimiter, offset: lines[index].offset, has_types }));
        }
    }
    if best.is_none() && is_unclear {
        let format = if splitter.syntax == Syntax::Csv { "CSV" } else { "TSV" };
        bail!(
            CannotExtractTableStructure,
            "All columns are text, and the first line could be their names or a row: use the format {format}WithNames for \
             names, or set input_format_{}_detect_header = 0 for a row",
            format.to_lowercase()
        );
    }
    Ok(best.map(|(_, choice)| choice))
}

fn delimiters(splitter: &Splitter, settings: &Settings) -> Vec<u8> {
    match splitter.syntax {
        Syntax::Csv if !settings.is_changed("format_csv_delimiter") => vec![splitter.delimiter, b';', b'\t'],
        _ => vec![splitter.delimiter],
    }
}

pub fn split_lines<'a>(splitter: &Splitter, sample: &'a [u8], is_complete: bool) -> Vec<Line<'a>> {
    let (mut lines, mut offset, mut spans) = (Vec::new(), 0, Vec::<Span>::new());
    while offset < sample.len() && lines.len() < SAMPLED_RECORDS {
        let text = &sample[offset..];
        let length =
            match (splitter.split(text, is_complete, &mut spans), memchr::memchr2(b'\n', b'\r', text)) {
                (Ok(length), _) => length,
                (Err(Stop::Malformed(..)), Some(end)) => {
                    spans.clear();
                    end + 1
                }
                _ => break,
            };
        lines.push(Line {
            offset,
            fields: spans.iter().map(|&span| Field::new(splitter.syntax, text, span)).collect(),
        });
        offset += length;
    }
    lines
}

/// Each search gives the position of the header, and a score by which to compare delimiters.
struct Search<'a> {
    lines: &'a [Line<'a>],
    is_promised: bool,
    /// The delimiter is the format's own.
    is_usual: bool,
    /// Quotes then say nothing of a field's type.
    quotes_everything: bool,
    options: &'a FormatOptions,
}

impl Search<'_> {
    fn by_names(&self, columns: &[NamedType], names: &ColumnNames) -> Option<(usize, usize)> {
        let count_matches = |line: &Line| {
            let matches = line.fields.iter().filter_map(|field| names.find(&field.plain().ok()?));
            matches.fold((0, 0), |(all, exact), found| (all + 1, exact + usize::from(found.distance == 0)))
        };
        let mut best = None;
        for (index, line) in self.lines.iter().enumerate().take(MAX_TITLE_LINES + 1) {
            let (matched, exact) = count_matches(line);
            let is_whole = |matched| matched > 0 && (matched == line.filled() || matched == columns.len());
            let is_header = if self.is_promised {
                is_whole(matched) || (matched > 0 && index == 0) || 2 * matched > line.filled()
            } else {
                (index == 0 && (self.is_usual || exact > 1) && is_whole(exact))
                    || (is_whole(matched) && !could_be_row(line, columns, self.options))
            };
            let is_title = |above: &Line| {
                let is_smaller = above.filled() < line.filled() && count_matches(above).0 < matched;
                let is_prose = above.has_bare_word() && is_whole(matched) && count_matches(above).0 == 0;
                let is_spacer = above.filled() == 0 && (above.offset > 0 || above.is_csv());
                is_spacer
                    || ((is_smaller || is_prose)
                        && (self.is_promised || !could_be_row(above, columns, self.options)))
            };
            if is_header
                && best.is_none_or(|(_, max_matched)| matched > max_matched)
                && self.lines[..index].iter().all(is_title)
            {
                best = Some((index, matched));
                if matched == line.filled() && matched > 1 {
                    break;
                }
            }
        }
        best
    }

    fn by_shape(&self) -> Option<(usize, usize)> {
        // A later line is preferred only if the lines before it could be titles.
        let index =
            (0..self.lines.len().min(MAX_TITLE_LINES + 1)).rfind(|&index| self.has_shape_of_header(index))?;
        Some((index, self.lines[index].fields.len()))
    }

    fn by_words(&self, is_unclear: &mut bool) -> Option<(usize, usize)> {
        let width = self.lines.first()?.fields.len();
        let is_regular = self.lines.iter().all(|row| row.filled() == 0 || row.fields.len() == width);
        // Plain TSV of only text is as likely to be ClickHouse's own, which has no header.
        let is_plain_tsv = matches!(self.lines[0].fields.first()?.syntax, Syntax::Tsv { .. });
        if self.is_promised
            || is_plain_tsv
            || !is_regular
            || (width == 1 && !self.is_usual)
            || !self.is_all_text(&self.lines[0])
        {
            return None;
        }
        let verdict = text_header::judge(&Vec::from_iter(self.lines.iter().map(|line| &line.fields[..])));
        *is_unclear |= verdict == FirstLine::Unclear;
        (verdict == FirstLine::Header).then_some((0, width))
    }

    fn has_shape_of_header(&self, index: usize) -> bool {
        let (above, line, below) = (&self.lines[..index], &self.lines[index], &self.lines[index + 1..]);
        let width = line.fields.len();
        let is_narrower = |title: &Line| title.fields.len() < width;
        let is_padded = |title: &Line| {
            title.filled() <= 1
                && (self.is_promised || title.has_bare_word() || (title.is_csv() && title.filled() == 0))
        };
        let is_title = |title: &Line| {
            (title.filled() == 0 || !title.fields[0].is_blank()) && (is_narrower(title) || is_padded(title))
        };
        let is_named = index == 0 || (width > 1 && line.filled() == width && self.is_all_text(line));
        let is_regular = self.is_usual
            || (width > 1 && below.iter().all(|row| row.filled() == 0 || row.fields.len() == width));
        let is_plain_to_see =
            self.is_promised && above.iter().all(|title| is_narrower(title) && title.filled() <= 1);
        is_named
            && is_regular
            && above.iter().all(is_title)
            && (is_plain_to_see || self.heads_typed_rows(index))
    }

    fn guess(&self, field: &Field) -> Guess {
        let usual = Guesser::new(&self.options.settings);
        let looks_into_quotes = usual.looks_into_quotes || self.quotes_everything;
        let is_dotted_date = field.text.len() >= 8 && field.text.split(|byte| *byte == b'.').count() == 3;
        let field = if is_numeric(field) && (field.text.contains(&b',') || is_dotted_date) {
            Field { text: b"0.5", ..*field }
        } else {
            *field
        };
        field.guess(&Guesser { takes_codes_for_numbers: true, looks_into_quotes, ..usual })
    }

    fn is_all_text(&self, line: &Line) -> bool {
        line.fields.iter().all(|field| self.guess(field).is_text() || field.is_blank())
    }

    /// Whether the line is all text, and some column under it is not.
    fn heads_typed_rows(&self, index: usize) -> bool {
        let (line, below) = (&self.lines[index], &self.lines[index + 1..]);
        let is_typed = |column: usize| {
            let fields = below.iter().filter_map(|row| row.fields.get(column));
            !line.fields[column].is_blank()
                && fields
                    .map(|field| self.guess(field))
                    .fold(Guess::default(), Guess::merge_or_text)
                    .is_typed()
        };
        let has_types = below
            .first()
            .is_some_and(|next| next.fields.len() == line.fields.len() && self.declares_types(next, None));
        line.filled() > 0 && self.is_all_text(line) && (has_types || (0..line.fields.len()).any(is_typed))
    }

    fn declares_types(&self, line: &Line, columns: Option<&[NamedType]>) -> bool {
        // Words such as `text` and `date` are aliases of types, but are more likely data.
        let is_spelled_out = |(field, data_type): (&Field, &DataType)| {
            field.name().is_ok_and(|name| name == data_type.to_string())
        };
        line.types().is_some_and(|types| {
            line.fields.iter().zip(&types).all(is_spelled_out)
                && columns.is_none_or(|columns| {
                    types.iter().all(|declared| columns.iter().any(|column| column.data_type == *declared))
                })
        })
    }
}
