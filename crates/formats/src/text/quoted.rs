//! Parses values spelled as SQL literals: the cells of Values, and the insides of arrays, tuples and maps.

use hothouse_core::{DataType, Error, ErrorCode, Result, bail};

use super::builder::{ColumnBuilder, Spelling, Values};
use super::cursor::Cursor;

impl ColumnBuilder {
    /// After a failure the builder holds half a value, which the caller must truncate.
    pub(crate) fn read_quoted(&mut self, cursor: &mut Cursor) -> Result<()> {
        if cursor.skip_null() {
            return self.push_null();
        }
        match &mut self.values {
            Values::List { elements, .. } if matches!(self.base, DataType::Map(..)) => {
                cursor.list(*b"{}", |cursor| {
                    elements.checked()?.read_pair(cursor, Self::read_quoted, Self::read_quoted)
                })?;
            }
            Values::List { .. } if cursor.peek() != Some(b'[') => {
                return Err(Error::new(ErrorCode::CannotReadArrayFromText, cursor.expected("'['").message()));
            }
            Values::List { elements, .. } => {
                cursor.list(*b"[]", |cursor| elements.checked()?.read_quoted(cursor))?
            }
            Values::Tuple(_) if self.base.is_composite() => {
                return self.read_tuple(*b"()", cursor, Self::read_quoted);
            }
            _ if self.base.is_dynamic() => return self.parse_dynamic(cursor.literal()?, Spelling::Literal),
            _ if cursor.peek() == Some(b'\'') => return self.parse_scalar(&cursor.quoted()?),
            _ if self.base.is_string() || self.base.is_aggregate_state() => {
                let error = cursor.expected("an opening quote");
                return Err(Error::new(ErrorCode::CannotParseQuotedString, error.message()));
            }
            _ => return self.parse_bare(cursor.word()),
        }
        self.end_row();
        Ok(())
    }

    /// NULL, or the default value where the type has no NULL and the settings allow that.
    pub(crate) fn push_null(&mut self) -> Result<()> {
        let as_default = self.options.strict && self.options.settings.input_format_null_as_default;
        if !self.is_nullable && !as_default {
            bail!(CannotInsertNullInOrdinaryColumn, "NULL is not a value of type {}", self.base);
        }
        self.push_default();
        Ok(())
    }

    /// Reads `key: value` into a builder of pairs.
    pub(crate) fn read_pair(&mut self, cursor: &mut Cursor, read_key: Read, read_value: Read) -> Result<()> {
        if let Values::Tuple(sides) = &mut self.values {
            read_key(&mut sides[0], cursor)?;
            cursor.expect(b':')?;
            read_value(&mut sides[1], cursor)?;
        }
        self.end_row();
        Ok(())
    }

    pub(crate) fn read_tuple(
        &mut self,
        [open, close]: [u8; 2],
        cursor: &mut Cursor,
        read: Read,
    ) -> Result<()> {
        cursor.expect(open)?;
        if let Values::Tuple(elements) = &mut self.values {
            for (index, element) in elements.iter_mut().enumerate() {
                if index > 0 {
                    cursor.expect(b',')?;
                }
                read(element, cursor)?;
            }
        }
        cursor.skip(b',');
        cursor.expect(close)?;
        self.end_row();
        Ok(())
    }
}

type Read = fn(&mut ColumnBuilder, &mut Cursor) -> Result<()>;
