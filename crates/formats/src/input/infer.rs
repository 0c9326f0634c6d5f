//! Infers the columns of a text format from its first rows.

use hothouse_core::{Header, NamedType, Result, bail};

use super::decimal_mark::DecimalMark;
use super::fields::Field;
use crate::text::{Guess, Guesser};

use super::header_rows::read_header_rows;
use super::records::{Fault, Records};
use crate::arrow_types::hinted;
use crate::format::{HeaderRows, Syntax};
use crate::{FormatOptions, Input};

const MAX_COLUMNS: usize = 100_000;

#[derive(Default)]
struct Columns {
    names: Vec<String>,
    guesses: Vec<Guess>,
    positions: foldhash::HashMap<String, usize>,
}

impl Columns {
    fn position(&mut self, name: String) -> Result<usize> {
        if let Some(&known) = self.positions.get(&name) {
            return Ok(known);
        }
        if self.names.len() == MAX_COLUMNS {
            bail!(IncorrectData, "The data has more than {MAX_COLUMNS} columns");
        }
        self.positions.insert(name.clone(), self.names.len());
        self.names.push(name);
        self.guesses.push(Guess::default());
        Ok(self.names.len() - 1)
    }

    fn add(&mut self, column: usize, field: &Field, guesser: &Guesser) {
        let merge = if matches!(field.syntax, Syntax::Json { strings: false, .. }) {
            Guess::merge_json
        } else {
            Guess::merge_or_text
        };
        self.guesses[column] = merge(std::mem::take(&mut self.guesses[column]), field.guess(guesser));
    }
}

pub fn infer_header(
    syntax: Syntax,
    header_rows: HeaderRows,
    options: &FormatOptions,
    input: Input,
) -> Result<Option<Header>> {
    let mut records = Records::open(syntax, &options.settings, input)?;
    if records.declared.is_some() {
        return Ok(records.declared);
    }
    let found = read_header_rows(&mut records, header_rows, None, options)?;
    records.drop_mark();
    let mut columns = Columns::default();
    for (index, name) in found.names.iter().flatten().enumerate() {
        if columns.position(name.trim().into())? != index {
            bail!(IncorrectData, "The header names column '{name}' twice");
        }
    }
    if let Some(types) = found.types.clone().filter(|types| types.len() == columns.names.len()) {
        return Ok(Some(
            columns
                .names
                .into_iter()
                .zip(types)
                .map(|(name, data_type)| NamedType::new(name, data_type))
                .collect(),
        ));
    }
    let decimal_mark = DecimalMark::of(&mut records, &found, &options.settings, |_| true)?;
    sample_rows(&mut records, &mut columns, found.names.is_some(), decimal_mark, options)?;
    if columns.names.is_empty() {
        return Ok(None);
    }
    let keeps_empty_composites = matches!(syntax, Syntax::Json { strings: false, .. } | Syntax::Values);
    let guesses = columns
        .guesses
        .into_iter()
        .map(|guess| if keeps_empty_composites { guess } else { guess.or_text_if_incomplete() });
    let types =
        guesses.map(|guess| Ok(guess.to_type(options.settings.schema_inference_make_columns_nullable.0)));
    hinted(columns.names.into_iter().zip(types), &options.settings).map(Some)
}

/// A row that is malformed or of the wrong width shows no types. Reading it will report it, with its place.
fn sample_rows(
    records: &mut Records,
    columns: &mut Columns,
    has_header: bool,
    decimal_mark: DecimalMark,
    options: &FormatOptions,
) -> Result<()> {
    let settings = &*options.settings;
    let guesser = Guesser::new(settings);
    let is_ragged = settings.input_format_csv_allow_variable_number_of_columns
        || settings.input_format_tsv_allow_variable_number_of_columns;
    let mut bytes = 0;
    for _ in 0..settings.input_format_max_rows_to_read_for_schema_inference {
        match records.advance() {
            Ok(true) => {}
            Ok(false) => break,
            Err(Fault::Row { .. }) if !columns.names.is_empty() => continue,
            Err(fault) => return Err(fault.into()),
        }
        let fields: Vec<_> = records
            .fields
            .iter()
            .map(|&span| Field::new(records.splitter.syntax, records.text(), span))
            .collect();
        if records.splitter.is_keyed() {
            for pair in fields.chunks_exact(2) {
                let column = columns.position(pair[0].name()?)?;
                columns.add(column, &pair[1], &guesser);
            }
        } else if fields.len() > 1 || !fields.iter().all(Field::is_blank) {
            if !has_header && (is_ragged || columns.names.is_empty()) {
                (columns.names.len()..fields.len())
                    .try_for_each(|index| columns.position(format!("c{}", index + 1)).map(drop))?;
            }
            if is_ragged || fields.len() >= columns.names.len() {
                fields.iter().take(columns.names.len()).enumerate().for_each(|(column, field)| {
                    let number = decimal_mark.respelled(field.text);
                    columns.add(
                        column,
                        &Field { text: number.as_deref().unwrap_or(field.text), ..*field },
                        &guesser,
                    );
                });
            }
        }
        bytes += records.text().len() as u64;
        if bytes >= settings.input_format_max_bytes_to_read_for_schema_inference {
            break;
        }
    }
    Ok(())
}
