//! Parses text into a `Variant`, by trying its members, or into a `Dynamic`, by inferring a type.

use hothouse_core::{DataType, JsonType, Result, bail};

use super::document::Reader;
use super::read::{write_built, write_head};
use crate::FormatOptions;
use crate::text::{ColumnBuilder, Cursor, Guesser, Spelling, excerpt, unescape};

impl ColumnBuilder {
    pub(crate) fn parse_dynamic(&mut self, text: &[u8], spelling: Spelling) -> Result<()> {
        let (options, mut value) = (FormatOptions { strict: true, ..self.options.clone() }, Vec::new());
        let mut candidates = match &self.base {
            DataType::Variant(members) => members.to_vec(),
            _ if spelling == Spelling::Json
                && let reader = (Reader { json: &JsonType::default(), options: &options })
                && reader.is_mixed(text) =>
            {
                reader.write_dynamic(&mut Cursor::new(text), 0, &mut value)?;
                self.push_dynamic(&value);
                return Ok(());
            }
            _ => vec![inferred(text, spelling, &Guesser::new(&options.settings))?, DataType::String],
        };
        let is_truth = text == b"true" || text == b"false";
        candidates
            .sort_by_key(|own| if *own == DataType::Bool && !is_truth { (u8::MAX, 0) } else { rank(own) });
        for data_type in &candidates {
            value.clear();
            write_head(&self.base, data_type, &mut value)?;
            if write_built(data_type, &options, &mut value, |builder| builder.parse_spelled(text, spelling))
                .is_ok()
            {
                self.push_dynamic(&value);
                return Ok(());
            }
        }
        hothouse_core::memory::check()?;
        bail!(IncorrectData, "Cannot parse {} as {}", excerpt(text), self.base);
    }

    fn parse_spelled(&mut self, text: &[u8], spelling: Spelling) -> Result<()> {
        let mut cursor = Cursor::new(text);
        match spelling {
            // Any column takes these as its default, but they are strings.
            Spelling::Json if text == b"\"\"" => self.parse(b""),
            Spelling::Json => self.read_json(&mut cursor),
            Spelling::Literal if text.starts_with(b"'") && self.base.is_number() => Err(self.malformed(text)),
            Spelling::Literal => self.read_quoted(&mut cursor),
            Spelling::Escaped => self.parse_escaped(text),
            Spelling::Plain | Spelling::InQuotes => self.parse(text),
        }
    }
}

fn inferred(text: &[u8], spelling: Spelling, guesser: &Guesser) -> Result<DataType> {
    const ONLY_WHERE_NULL: u64 = 2;
    let guess = match spelling {
        Spelling::Json => guesser.of_json(text),
        Spelling::Literal => guesser.of_literal(text),
        Spelling::Escaped => {
            let mut plain = Vec::new();
            unescape(text, &mut plain)?;
            guesser.of_field(text, &plain, true, true)
        }
        Spelling::Plain | Spelling::InQuotes => {
            guesser.of_field(text, text, true, spelling == Spelling::Plain)
        }
    };
    Ok(guess.to_type(ONLY_WHERE_NULL).without_nullable())
}

/// The fewer texts a type takes, the sooner it is tried.
fn rank(data_type: &DataType) -> (u8, usize) {
    let base = data_type.base();
    let group = match base {
        DataType::String => 9,
        DataType::FixedString(_) => 8,
        DataType::Enum8(_) | DataType::Enum16(_) => 7,
        _ if base.is_temporal() || base.is_time_of_day() => 6,
        _ if base.is_float() => 5,
        _ if base.scale().is_some() => 4,
        _ if base.integer_sign().is_some() && *base != DataType::Bool => 3,
        _ => return (0, base.element().map_or(0, |element| rank(&element).0.into())),
    };
    (group, base.fixed_size().unwrap_or(0))
}
