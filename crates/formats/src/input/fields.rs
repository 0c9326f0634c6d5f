//! What the text of one field means in each syntax.

use std::borrow::Cow;

use arrow::array::Array;
use hothouse_core::{DataType, Result, Settings, bail, column};

use super::split::Span;
use crate::format::Syntax;
use crate::text::{ColumnBuilder, Cursor, Guess, Guesser, RAW_NULL, Spelling, json, unescape};

#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub syntax: Syntax,
    /// As it is written, but without CSV's quotes.
    pub text: &'a [u8],
    /// In CSV, the quotation mark around the field, or 0.
    pub quote: u8,
}

/// What reading a field did to its column.
#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Appended,
    /// The field gives no value, and nothing was appended.
    Omitted,
}

impl<'a> Field<'a> {
    #[inline]
    pub fn new(syntax: Syntax, record: &'a [u8], span: Span) -> Self {
        Self { syntax, text: &record[span.start..span.end], quote: span.quote }
    }

    pub fn is_blank(&self) -> bool {
        self.quote == 0 && self.text.trim_ascii().is_empty()
    }

    #[inline]
    pub fn is_null(&self, settings: &Settings) -> bool {
        match self.syntax {
            Syntax::Csv => self.quote == 0 && self.text == settings.format_csv_null_representation.as_bytes(),
            Syntax::Tsv { .. } | Syntax::Tskv => {
                self.text == settings.format_tsv_null_representation.as_bytes()
            }
            Syntax::Values | Syntax::Json { .. } => self.text.eq_ignore_ascii_case(b"null"),
            Syntax::Lines | Syntax::JsonAsString => false,
        }
    }

    /// The field as a string, with its quoting and escaping undone.
    #[inline]
    pub fn plain(&self) -> Result<Cow<'a, [u8]>> {
        Ok(match (self.syntax, self.text) {
            (Syntax::Csv, text) if self.quote != 0 && text.contains(&self.quote) => {
                let mut is_second = false;
                let is_kept = |byte: &u8| {
                    is_second = *byte == self.quote && !is_second;
                    !is_second
                };
                text.iter().copied().filter(is_kept).collect()
            }
            (Syntax::Tsv { raw: false } | Syntax::Tskv, text) if text.contains(&b'\\') => {
                let mut plain = Vec::with_capacity(text.len());
                unescape(text, &mut plain)?;
                plain.into()
            }
            (Syntax::Json { .. }, [b'"', inside @ .., _]) => json::unescape(inside)?,
            (_, text) => text.into(),
        })
    }

    pub fn name(&self) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.plain()?).into_owned())
    }

    pub fn guess(&self, guesser: &Guesser) -> Guess {
        let is_csv = self.syntax == Syntax::Csv;
        if self.is_null(guesser.settings) {
            return Guess::NULL;
        } else if self.is_blank()
            && (is_csv || (matches!(self.syntax, Syntax::Tsv { .. }) && self.text.is_empty()))
        {
            return Guess::default();
        }
        let Ok(plain) = self.plain() else { return Guess::TEXT };
        let text = match self.syntax {
            Syntax::Json { strings: false, .. } => return guesser.of_json(self.text),
            Syntax::Values => return guesser.of_literal(self.text),
            Syntax::Tsv { .. } | Syntax::Tskv => self.text,
            _ => &plain,
        };
        let is_code = matches!(text, [b'0', b'0'..=b'9', ..]) && !guesser.takes_codes_for_numbers;
        let may_be_number = !is_code && (self.quote == 0 || guesser.looks_into_quotes);
        guesser.of_field(text, &plain, !is_csv, may_be_number)
    }

    /// After a failure the builder may hold half a value, which the caller must truncate.
    #[inline]
    pub fn read(&self, builder: &mut ColumnBuilder) -> Result<Outcome> {
        let settings = &*builder.options.settings;
        if self.is_null(settings) {
            return read_null(builder);
        }
        if self.text.is_empty() && self.is_omitted_when_empty(&builder.base, settings) {
            return Ok(Outcome::Omitted);
        }
        match self.syntax {
            Syntax::Json { .. } if settings.input_format_json_empty_as_default && self.text == b"\"\"" => {
                return Ok(Outcome::Omitted);
            }
            Syntax::Csv if self.quote != 0 && builder.base.is_dynamic() => {
                builder.parse_dynamic(&self.plain()?, Spelling::InQuotes)?
            }
            Syntax::Csv => {
                let (plain, is_forgiving) =
                    (self.plain()?, settings.input_format_csv_use_default_on_bad_values);
                let is_text = builder.base.is_string()
                    || builder.base.as_enum().is_some()
                    || builder.base.is_aggregate_state();
                match builder.parse(if is_text { &plain } else { plain.trim_ascii() }) {
                    Err(_) if is_forgiving => return Ok(Outcome::Omitted),
                    parsed => parsed?,
                }
            }
            Syntax::Tsv { raw: false } | Syntax::Tskv => builder.parse_escaped(self.text)?,
            Syntax::Tsv { raw: true } | Syntax::Lines | Syntax::JsonAsString => builder.parse(self.text)?,
            Syntax::Json { strings: true, .. } => match self.plain()? {
                plain if builder.is_nullable && *plain == *RAW_NULL.as_bytes() => builder.push_default(),
                plain => builder.parse(&plain)?,
            },
            Syntax::Json { .. } if builder.base.is_composite() => {
                builder.read_json(&mut Cursor::new(self.text))?
            }
            Syntax::Json { .. } => builder.parse_json_scalar(self.text)?,
            Syntax::Values => return self.read_expression(builder),
        }
        Ok(Outcome::Appended)
    }

    fn is_omitted_when_empty(&self, base: &DataType, settings: &Settings) -> bool {
        let has_no_empty_value = !can_be_empty(base);
        match self.syntax {
            Syntax::Csv => {
                settings.input_format_csv_empty_as_default && (self.quote == 0 || has_no_empty_value)
            }
            Syntax::Tsv { .. } | Syntax::Tskv => {
                settings.input_format_tsv_empty_as_default || has_no_empty_value
            }
            _ => false,
        }
    }

    /// Tries the cell as a literal of the column's type, which is fast, and then as any expression.
    fn read_expression(&self, builder: &mut ColumnBuilder) -> Result<Outcome> {
        let literal = builder.or_roll_back(|builder| {
            let mut cursor = Cursor::new(self.text);
            builder.read_quoted(&mut cursor)?;
            if cursor.peek().is_some() { Err(cursor.expected("the end of the value")) } else { Ok(()) }
        });
        let evaluator = builder
            .options
            .evaluator
            .as_ref()
            .filter(|_| builder.options.settings.input_format_values_interpret_expressions);
        let array = match (literal, evaluator) {
            (Ok(()), _) => return Ok(Outcome::Appended),
            _ if self.text.eq_ignore_ascii_case(b"default") => return Ok(Outcome::Omitted),
            (Err(error), None) => return Err(error),
            (Err(_), Some(evaluate)) => evaluate(self.text, &builder.base.nullable_if(builder.is_nullable))?,
        };
        if array.len() == 1 && array.logical_null_count() == 1 {
            return read_null(builder);
        }
        if array.len() != 1 || *array.data_type() != builder.base.to_arrow() {
            bail!(LogicalError, "An expression did not give one value of type {}", builder.base);
        }
        builder.push_value(&column::value_at(&builder.base, &array, 0));
        Ok(Outcome::Appended)
    }
}

pub fn can_be_empty(base: &DataType) -> bool {
    base.is_string() || base.as_enum().is_some() || base.is_dynamic()
}

fn read_null(builder: &mut ColumnBuilder) -> Result<Outcome> {
    if !builder.is_nullable && builder.options.settings.input_format_null_as_default {
        return Ok(Outcome::Omitted);
    }
    builder.push_null().map(|()| Outcome::Appended)
}
