//! ClickHouse's backslash escapes, for string literals and quoted identifiers.

use std::borrow::Cow;
use std::fmt::Write;

/// `'text'` as a SQL literal. Bytes that are not UTF-8 become `\xNN`.
pub fn quote_string(bytes: impl AsRef<[u8]>) -> String {
    quote(bytes.as_ref(), '\'')
}

/// The name itself where it is a plain word, and in backticks otherwise.
pub fn quote_identifier(name: &str) -> Cow<'_, str> {
    let is_word = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    let is_reserved = [
        "null", "true", "false", "inf", "infinity", "nan", "all", "distinct", "select", "from", "table",
        "values",
    ]
    .iter()
    .any(|word| name.eq_ignore_ascii_case(word));
    if is_word && !is_reserved { name.into() } else { quote(name.as_bytes(), '`').into() }
}

pub fn quote(bytes: &[u8], mark: char) -> String {
    let mut quoted = String::from(mark);
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match u8::try_from(character).ok().and_then(escape_letter) {
                Some(letter) => quoted.extend(['\\', char::from(letter)]),
                None if character == mark => quoted.extend(['\\', mark]),
                None => quoted.push(character),
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(quoted, "\\x{byte:02X}");
        }
    }
    quoted.push(mark);
    quoted
}

/// The letter that follows a backslash to stand for `byte`.
pub fn escape_letter(byte: u8) -> Option<u8> {
    Some(match byte {
        0x08 => b'b',
        0x0c => b'f',
        b'\n' => b'n',
        b'\r' => b'r',
        b'\t' => b't',
        0 => b'0',
        b'\\' => b'\\',
        _ => return None,
    })
}

/// Decodes the escape whose backslash came just before `rest`, and returns how many bytes of `rest`
/// it took, or `None` if it is cut short or malformed.
pub fn read_escape(rest: &[u8], output: &mut Vec<u8>) -> Option<usize> {
    let byte = match *rest.first()? {
        b'x' => {
            let digit = |index: usize| char::from(*rest.get(index)?).to_digit(16);
            output.push((digit(1)? * 16 + digit(2)?) as u8);
            return Some(3);
        }
        b'N' => return Some(1),
        b'a' => 0x07,
        b'b' => 0x08,
        b'e' => 0x1b,
        b'f' => 0x0c,
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'v' => 0x0b,
        b'0' => 0,
        byte @ (b'\\' | b'\'' | b'"' | b'`' | b'/' | b'=' | ..=0x1f) => byte,
        // An unknown escape keeps its backslash, so that `\%` and `\d` reach LIKE and match().
        byte => {
            output.push(b'\\');
            byte
        }
    };
    output.push(byte);
    Some(1)
}

/// Reads the quoted text at the start of `input`, whose first byte is the quotation mark.
/// Returns its value and its length with both marks, or `None` if it is malformed or never closed.
pub fn read_quoted(input: &[u8]) -> Option<(Vec<u8>, usize)> {
    let mark = *input.first()?;
    let mut value = Vec::new();
    let mut position = 1;
    loop {
        let byte = *input.get(position)?;
        position += 1;
        if byte == b'\\' {
            position += read_escape(&input[position..], &mut value)?;
        } else if byte != mark {
            value.push(byte);
        } else if input.get(position) == Some(&mark) {
            value.push(mark);
            position += 1;
        } else {
            return Some((value, position));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_survives_quoting() {
        let bytes: Vec<u8> = (0..=255).collect();
        let quoted = quote_string(&bytes);
        assert_eq!(read_quoted(quoted.as_bytes()), Some((bytes, quoted.len())));
    }

    #[test]
    fn reads_doubled_marks_and_keeps_unknown_escapes() {
        assert_eq!(read_quoted(br"'a''b\%' tail"), Some((br"a'b\%".to_vec(), 8)));
        assert_eq!(read_quoted(b"'open"), None);
    }

    #[test]
    fn quotes_identifiers_only_where_needed() {
        assert_eq!(["a_1", "1a", "a`b", "NULL"].map(quote_identifier), ["a_1", "`1a`", "`a\\`b`", "`NULL`"]);
    }
}
