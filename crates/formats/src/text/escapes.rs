//! The ways of writing a string inside other text.

use hothouse_core::quoting::{escape_letter, read_escape};
use hothouse_core::{Result, bail};

use super::excerpt;

/// Copies `text`, handing each special byte and what follows it to `replace`, which says how many
/// bytes it used.
#[inline]
fn write_replacing(
    mut text: &[u8],
    out: &mut Vec<u8>,
    is_special: impl Fn(u8) -> bool,
    replace: impl Fn(&[u8], &mut Vec<u8>) -> usize,
) {
    // A test without an early exit vectorises, and most strings have nothing to replace.
    if text.iter().fold(false, |found, &byte| found | is_special(byte)) {
        while let Some(position) = text.iter().position(|&byte| is_special(byte)) {
            out.extend_from_slice(&text[..position]);
            text = &text[position + replace(&text[position..], out)..];
        }
    }
    out.extend_from_slice(text);
}

/// With backslash escapes, as in TabSeparated and between single quotes.
pub fn write_escaped(text: &[u8], out: &mut Vec<u8>) {
    let is_special = |byte| (byte <= b'\r') | (byte == b'\\') | (byte == b'\'');
    write_replacing(text, out, is_special, |rest, out| {
        match escape_letter(rest[0]) {
            Some(letter) => out.extend([b'\\', letter]),
            None if rest[0] == b'\'' => out.extend(br"\'"),
            None => out.push(rest[0]),
        }
        1
    });
}

/// Undoes [`write_escaped`].
pub fn unescape(text: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let mut rest = text;
    while let Some(position) = memchr::memchr(b'\\', rest) {
        out.extend_from_slice(&rest[..position]);
        let Some(length) = read_escape(&rest[position + 1..], out) else {
            bail!(CannotParseEscapeSequence, "Malformed escape sequence in {}", excerpt(text));
        };
        rest = &rest[position + 1 + length..];
    }
    out.extend_from_slice(rest);
    Ok(())
}

/// In double quotes, which are doubled inside.
pub fn write_csv_string(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    write_replacing(
        text,
        out,
        |byte| byte == b'"',
        |_, out| {
            out.extend(b"\"\"");
            1
        },
    );
    out.push(b'"');
}

/// In double quotes. Invalid UTF-8 is left as it is.
pub fn write_json_string(text: &[u8], escape_slashes: bool, out: &mut Vec<u8>) {
    let is_special =
        |byte| (byte < b' ') | (byte == b'"') | (byte == b'\\') | (byte == b'/') | (byte == 0xe2);
    out.push(b'"');
    write_replacing(text, out, is_special, |rest, out| {
        match *rest {
            // JavaScript reads these two separators as line ends.
            [0xe2, 0x80, last @ (0xa8 | 0xa9), ..] => {
                out.extend(if last == 0xa8 { br"\u2028" } else { br"\u2029" });
                return 3;
            }
            [b'"', ..] => out.extend(b"\\\""),
            [b'/', ..] if escape_slashes => out.extend(br"\/"),
            _ => match escape_letter(rest[0]).filter(|_| rest[0] != 0) {
                Some(letter) => out.extend([b'\\', letter]),
                None if rest[0] < b' ' => out.extend(format!("\\u{:04X}", rest[0]).bytes()),
                None => out.push(rest[0]),
            },
        }
        1
    });
    out.push(b'"');
}
