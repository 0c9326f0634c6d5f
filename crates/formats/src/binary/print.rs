//! Writes the values of a `Variant`, a `Dynamic` or a JSON column as text.

use hothouse_core::{DataType, JsonType, Result};

use super::paths::entries;
use super::type_codes::read_head;
use crate::FormatOptions;
use crate::text::{ColumnBuilder, ColumnWriter, Style, null_text, write_integer, write_string};
use crate::wire::read_varint;

impl FormatOptions {
    pub(crate) fn write_dynamic(&self, base: &DataType, value: &[u8], style: Style, out: &mut Vec<u8>) {
        // Each value was checked when it came in, so only NULL does not decode.
        if value.is_empty() || !self.try_write_dynamic(base, value, style, out).unwrap_or(false) {
            out.extend(null_text(style, &self.settings).bytes());
        }
    }

    fn try_write_dynamic(
        &self,
        base: &DataType,
        mut value: &[u8],
        style: Style,
        out: &mut Vec<u8>,
    ) -> Result<bool> {
        let Some(data_type) = read_head(base, &mut value)? else { return Ok(false) };
        match (&data_type, value.first_chunk()) {
            (DataType::String, _) => {
                read_varint(&mut value).map(|_| write_string(value, style, &self.settings, out))?
            }
            (DataType::Int64, Some(bytes)) if !self.settings.output_format_json_quote_64bit_integers => {
                write_integer(i64::from_le_bytes(*bytes), out);
            }
            _ => {
                let mut builder = ColumnBuilder::new(&data_type, Self::stored());
                builder.read_binary(&mut value, 0)?;
                ColumnWriter::new(&data_type, &builder.finish()?, self).write(0, style, out);
            }
        }
        Ok(true)
    }

    /// Objects are nested again at the dots of their paths.
    pub(crate) fn write_document(
        &self,
        json: &JsonType,
        typed: &mut [ColumnWriter],
        row: usize,
        others: &[u8],
        out: &mut Vec<u8>,
    ) {
        let dynamic = DataType::Dynamic { max_types: json.max_types };
        let (mut typed, mut others) =
            (json.typed_paths.iter().zip(typed).peekable(), entries(others).peekable());
        let mut open: Vec<&[u8]> = Vec::new();
        out.push(b'{');
        let mut write_keys = |path, out: &mut Vec<u8>| {
            let mut keys: Vec<&[u8]> = <[u8]>::split(path, |byte| *byte == b'.').collect();
            let last = keys.pop().unwrap_or_default();
            let shared = open.iter().zip(&keys).take_while(|(a, b)| a == b).count();
            out.resize(out.len() + open.len() - shared, b'}');
            out.extend((out.last() != Some(&b'{')).then_some(b','));
            for key in &keys[shared..] {
                write_string(key, Style::Json, &self.settings, out);
                out.extend(b":{");
            }
            write_string(last, Style::Json, &self.settings, out);
            out.push(b':');
            open = keys;
        };
        loop {
            if let Some((path, values)) =
                typed.next_if(|(path, _)| others.peek().is_none_or(|other| path.as_bytes() < other.0))
            {
                write_keys(path.as_bytes(), out);
                values.write(row, Style::Json, out);
            } else if let Some((path, value)) = others.next() {
                write_keys(path, out);
                self.write_dynamic(&dynamic, value, Style::Json, out);
            } else {
                break;
            }
        }
        out.resize(out.len() + open.len() + 1, b'}');
    }
}
