//! Text that is meant for a terminal: its width, its alignment and its highlights.

use hothouse_core::DataType;
use unicode_width::UnicodeWidthChar;

use crate::text::{ColumnWriter, parse_float};

pub const BOLD: &str = "\x1b[1m";
pub const GREY: &str = "\x1b[90m";
const UNDERLINED: &str = "\x1b[4m";
const RED_UNDERLINED: &str = "\x1b[31m\x1b[4m";
const RESET: &str = "\x1b[0m";
const TAB_STOP: usize = 8;

pub fn is_right_aligned(data_type: &DataType) -> bool {
    let base = data_type.base();
    (base.is_number() && *base != DataType::Bool)
        || base.is_wide()
        || base.is_time_of_day()
        || base.is_temporal()
        || matches!(base, DataType::Interval(_))
}

/// Control characters other than tabs, line feeds and escapes become their pictures.
pub fn visible(text: &[u8]) -> Vec<u8> {
    let mut shown = Vec::with_capacity(text.len());
    for &byte in text {
        match byte {
            b'\t' | b'\n' | 0x1b => shown.push(byte),
            ..b' ' => shown.extend([0xe2, 0x90, 0x80 + byte]),
            0x7f => shown.extend("␡".bytes()),
            _ => shown.push(byte),
        }
    }
    shown
}

pub fn visible_name(name: &str) -> Vec<u8> {
    visible(name.replace('\n', "␊").as_bytes())
}

pub fn visible_row(writers: &mut [ColumnWriter], row: usize) -> Vec<Vec<u8>> {
    writers.iter_mut().map(|writer| visible(writer.raw_text(row))).collect()
}

/// The cells that a line takes when it starts `offset` cells in.
pub fn width(line: &[u8], offset: usize) -> usize {
    fitting(line, offset, usize::MAX).1
}

/// The length and the width of as much of the line as fits in `limit` cells.
pub fn fitting(line: &[u8], offset: usize, limit: usize) -> (usize, usize) {
    let (mut length, mut width, mut in_escape) = (0, 0, false);
    for chunk in line.utf8_chunks() {
        for character in chunk.valid().chars() {
            let cells = match character {
                _ if in_escape => 0,
                '\t' => TAB_STOP - (offset + width) % TAB_STOP,
                _ => character.width().unwrap_or(0),
            };
            in_escape = character == '\x1b' || (in_escape && !character.is_ascii_alphabetic());
            if width + cells > limit {
                return (length, width);
            }
            (length, width) = (length + character.len_utf8(), width + cells);
        }
        length += chunk.invalid().len();
    }
    (length, width)
}

/// ` -- 1.23 million`, for a number that is long enough to need it.
pub fn number_tip(data_type: &DataType, text: &[u8]) -> Option<String> {
    const PREFIXES: [&str; 20] = [
        "m",
        "b",
        "tr",
        "quadr",
        "quint",
        "sext",
        "sept",
        "oct",
        "non",
        "dec",
        "undec",
        "duodec",
        "tredec",
        "quattuordec",
        "quindec",
        "sexdec",
        "septendec",
        "octodec",
        "novemdec",
        "vigint",
    ];
    let number: f64 = parse_float(text).filter(|_| data_type.base().is_number())?;
    // An integer this large is an identifier, not a quantity.
    let largest = if data_type.base().is_integer() { i64::MAX as f64 } else { f64::INFINITY };
    if number.is_nan() || number.abs() <= 1e6 || number.abs() >= largest {
        return None;
    }
    let step = (number.abs().log10() as usize / 3 - 2).min(PREFIXES.len() - 1);
    Some(format!(" -- {:.2} {}illion", number / 1e3f64.powi(step as i32 + 2), PREFIXES[step]))
}

/// Writes with ANSI escapes, or without.
#[derive(Clone, Copy)]
pub struct Painter {
    pub is_coloured: bool,
}

impl Painter {
    pub fn paint(self, style: &str, text: &[u8], out: &mut Vec<u8>) {
        let (style, reset) = if self.is_coloured { (style, RESET) } else { ("", "") };
        out.extend([style.as_bytes(), text, reset.as_bytes()].concat());
    }

    /// Underlines the digits that end a group of three, and any trailing spaces.
    pub fn value(self, data_type: &DataType, text: &[u8], out: &mut Vec<u8>) {
        let (body, spaces) =
            text.split_at(text.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1));
        let sign = usize::from(body.starts_with(b"-"));
        let digits = body[sign..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        let is_grouped = data_type.base().is_number() && digits > 4;
        for (index, byte) in body.iter().enumerate() {
            let digits_after = (sign + digits).saturating_sub(index + 1);
            if is_grouped && index >= sign && digits_after > 0 && digits_after.is_multiple_of(3) {
                self.paint(UNDERLINED, &[*byte], out);
            } else {
                out.push(*byte);
            }
        }
        if !spaces.is_empty() {
            self.paint(RED_UNDERLINED, spaces, out);
        }
    }
}
