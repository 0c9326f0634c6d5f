//! Numbers as European spreadsheets save them in CSV: `1.234,5`. A comma can be a decimal mark only where it is not the
//! delimiter, unless `input_format_csv_decimal_separator` says so.

use hothouse_core::settings::DecimalSeparator;
use hothouse_core::{Result, Settings, bail};

use super::fields::{Field, Outcome};
use super::header_rows::{Found, split_lines};
use super::records::Records;
use crate::format::Syntax;
use crate::text::{ColumnBuilder, excerpt};

#[derive(Clone, Copy, PartialEq)]
pub enum DecimalMark {
    Point,
    Comma,
    /// The first rows do not tell, so each number must. ClickHouse can have written the file if it quotes all text,
    /// and its header or the setting gives the delimiter.
    Unknown {
        may_be_ours: bool,
    },
}

/// What a number's spelling shows.
#[derive(Clone, Copy, PartialEq)]
enum Spelling {
    Point,
    Comma,
    /// As `1.200`.
    Either,
}

fn spelling(text: &[u8]) -> Option<Spelling> {
    let text = str::from_utf8(text).ok()?.trim().trim_start_matches(['-', '+']);
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let is_grouped = |text: &str| {
        text.split('.').enumerate().all(|(index, group)| {
            is_digits(group)
                && if index == 0 { group.len() <= 3 && !group.starts_with('0') } else { group.len() == 3 }
        })
    };
    match (text.split_once(','), text.matches('.').count()) {
        (Some((whole, fraction)), _) => {
            let fraction = fraction.split(['e', 'E']).next()?;
            ((is_digits(whole) || is_grouped(whole)) && is_digits(fraction)).then_some(Spelling::Comma)
        }
        (None, 0) => None,
        (None, 3) if text.parse::<std::net::Ipv4Addr>().is_ok() => None,
        (None, 1) if is_grouped(text) => Some(Spelling::Either),
        (None, 1) => text.split('.').all(is_digits).then_some(Spelling::Point),
        (None, _) => is_grouped(text).then_some(Spelling::Comma),
    }
}

impl DecimalMark {
    /// Looks at the fields that `is_number` in the rows that come next.
    pub fn of(
        records: &mut Records,
        header: &Found,
        settings: &Settings,
        is_number: impl Fn(usize) -> bool,
    ) -> Result<Self> {
        let splitter = records.splitter;
        match settings.input_format_csv_decimal_separator {
            _ if splitter.syntax != Syntax::Csv => return Ok(Self::Point),
            DecimalSeparator::Comma => return Ok(Self::Comma),
            DecimalSeparator::Auto if splitter.delimiter == b';' => {}
            _ => return Ok(Self::Point),
        }
        let (sample, is_complete) = records.sample()?;
        let lines = split_lines(&splitter, sample, is_complete);
        let numbers = lines
            .iter()
            .flat_map(|line| line.fields.iter().enumerate())
            .filter(|(field, _)| is_number(*field));
        let spellings: Vec<_> = numbers.filter_map(|(_, field)| spelling(field.text)).collect();
        Ok(match [Spelling::Point, Spelling::Comma].map(|own| spellings.contains(&own)) {
            [true, false] => Self::Point,
            [false, true] => Self::Comma,
            [is_mixed, _] => Self::Unknown {
                may_be_ours: !is_mixed
                    && (header.names.is_some() || settings.format_csv_delimiter == ';')
                    && !header.has_bare_names
                    && !lines.iter().any(|line| line.has_bare_text()),
            },
        })
    }

    /// The number with a point and without groups, if it is spelled otherwise.
    pub fn respelled(self, text: &[u8]) -> Option<Vec<u8>> {
        let has_comma = match spelling(text)? {
            Spelling::Comma => self != Self::Point,
            Spelling::Either => self == Self::Comma,
            Spelling::Point => false,
        };
        let bytes = text.iter().filter(|byte| **byte != b'.');
        has_comma.then(|| bytes.map(|&byte| if byte == b',' { b'.' } else { byte }).collect())
    }

    pub fn read(self, field: Field, builder: &mut ColumnBuilder) -> Result<Outcome> {
        if !builder.base.is_number() {
            return field.read(builder);
        }
        // ClickHouse ends a fraction with a zero only to fill the scale of a Decimal.
        let is_as_we_write = !field.text.ends_with(b"0") || builder.base.scale() == Some(3);
        if let Self::Unknown { may_be_ours } = self
            && spelling(field.text) == Some(Spelling::Either)
            && !(may_be_ours && is_as_we_write && !builder.base.is_integer())
        {
            bail!(
                CannotParseInputAssertionFailed,
                "The point in {} could mark decimals or thousands: set input_format_csv_decimal_separator to '.' or ','",
                excerpt(field.text)
            );
        }
        Field { text: self.respelled(field.text).as_deref().unwrap_or(field.text), ..field }.read(builder)
    }
}
