//! Dates and times as text, by MySQL's patterns and by Joda's.

use std::io::Write;

use hothouse_core::{DataType, Error, Result, TimeZone, bail};
use hothouse_functions::columns::{gather, strings};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

use crate::argument::{Moment, Reader, saturated};
use crate::calendar::{DAY, Date, HOUR, MINUTE, MONTH_NAMES, WEEKDAY_NAMES, WeekMode, weekday};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new(
        "formatDateTime",
        (2, 3),
        "A date or a time as text, by a pattern such as '%F %T'.",
        |call| {
            call.expect(0, DataType::is_temporal, "a date or a time")?;
            by_pattern(call, call.argument(0))
        },
    )
    .aliases(&["DATE_FORMAT"]),
    Function::new(
        "fromUnixTimestamp",
        (1, 3),
        "A time from seconds since 1970, or its text.",
        from_timestamp,
    )
    .aliases(&["FROM_UNIXTIME"]),
    Function::new("dateName", (2, 3), "The part of a date or a time that is named, as text.", date_name)
        .case_insensitive(),
    Function::new("monthName", (1, 1), "The name of the month.", |call| {
        call.expect(0, |found| found.is_date_time() || *found == DataType::Date, "a Date or a time")?;
        lower(call, call.argument(0), Moment::of(call, 0, 1)?, compile(b"%M")?)
    })
    .case_insensitive(),
    Function::new(
        "formatDateTimeInJodaSyntax",
        (2, 3),
        "As text, by a pattern such as 'yyyy-MM-dd'.",
        |call| {
            call.expect(0, DataType::is_temporal, "a date or a time")?;
            by_pattern(call, call.argument(0))
        },
    )
    .aliases(&["FORMAT_DATETIME"]),
    Function::new(
        "fromUnixTimestampInJodaSyntax",
        (1, 3),
        "As `fromUnixTimestamp`, by such a pattern.",
        from_timestamp,
    ),
];

/// The date and time fields of one row.
struct Fields {
    days: i64,
    date: Date,
    time: i64,
    nanoseconds: i64,
    offset: i64,
}

impl Fields {
    fn read(reader: &mut Reader, stored: i64) -> Self {
        let local = reader.local(stored);
        let (days, time) = (local.div_euclid(DAY), local.rem_euclid(DAY));
        let (nanoseconds, offset) = (reader.nanoseconds(stored), local - reader.unix(stored));
        Self { days, date: Date::of(days), time, nanoseconds, offset }
    }
}

enum Piece {
    Text(u8),
    /// With zeros in front, up to a width.
    Number(usize, fn(&Fields) -> i64),
    Word(fn(&Fields) -> &'static str),
    /// The fraction of a second, with this many digits.
    Fraction(usize),
    Offset,
}

impl Piece {
    fn with_width(self, width: usize) -> Self {
        if let Self::Number(_, number) = self { Self::Number(width, number) } else { self }
    }
}

/// The pattern that a letter is short for.
fn expansion(letter: u8) -> Option<&'static [u8]> {
    Some(match letter {
        b'D' => b"%m/%d/%y",
        b'F' => b"%Y-%m-%d",
        b'r' => b"%I:%i %p",
        b'R' => b"%H:%i",
        b'T' => b"%H:%i:%S",
        b'n' => b"\n",
        b't' => b"\t",
        _ => return None,
    })
}

/// Calls `visit` with each byte of a pattern, and whether it is a letter after `%`.
pub(super) fn walk_pattern(pattern: &[u8], visit: &mut dyn FnMut(u8, bool) -> Result<()>) -> Result<()> {
    let mut bytes = pattern.iter().copied();
    while let Some(byte) = bytes.next() {
        match (byte == b'%').then(|| bytes.next()) {
            None | Some(Some(b'%')) => visit(byte, false)?,
            Some(None) => bail!(BadArguments, "A pattern cannot end with '%'; write '%%'"),
            Some(Some(letter)) => match expansion(letter) {
                Some(longer) => walk_pattern(longer, visit)?,
                None => visit(letter, true)?,
            },
        }
    }
    Ok(())
}

pub(super) fn unknown_letter(letter: u8) -> Error {
    match letter {
        b'U' | b'v' | b'x' | b'X' => Error::unsupported(format!("The pattern %{}", char::from(letter))),
        _ => hothouse_core::err!(BadArguments, "A pattern cannot hold %{}", letter.escape_ascii()),
    }
}

fn compile(pattern: &[u8]) -> Result<Vec<Piece>> {
    let mut pieces = Vec::new();
    walk_pattern(pattern, &mut |byte, is_letter| {
        pieces.push(if is_letter { piece(byte)? } else { Piece::Text(byte) });
        Ok(())
    })?;
    Ok(pieces)
}

fn piece(letter: u8) -> Result<Piece> {
    use Piece::{Number, Word};
    Ok(match letter {
        b'Y' => Number(4, |at| at.date.year),
        b'y' => Number(2, |at| at.date.year % 100),
        b'C' => Number(2, |at| at.date.year / 100),
        b'G' => Number(4, |at| WeekMode::ISO.year_and_week(at.days).0),
        b'g' => Number(2, |at| WeekMode::ISO.year_and_week(at.days).0 % 100),
        b'Q' => Number(1, |at| at.date.quarter()),
        b'm' | b'c' => Number(2, |at| at.date.month),
        b'M' => Word(|at| MONTH_NAMES[at.date.month as usize - 1]),
        b'b' => Word(|at| &MONTH_NAMES[at.date.month as usize - 1][..3]),
        b'V' => Number(2, |at| WeekMode::ISO.week(at.days)),
        b'j' => Number(3, |at| at.date.day_of_year()),
        b'd' => Number(2, |at| at.date.day),
        b'e' => Number(1, |at| at.date.day),
        b'u' => Number(1, |at| weekday(at.days) + 1),
        b'w' => Number(1, |at| weekday(at.days + 1)),
        b'W' => Word(|at| WEEKDAY_NAMES[weekday(at.days) as usize]),
        b'a' => Word(|at| &WEEKDAY_NAMES[weekday(at.days) as usize][..3]),
        b'H' | b'k' => Number(2, |at| at.time / HOUR),
        b'h' | b'I' | b'l' => Number(2, |at| (at.time / HOUR + 11) % 12 + 1),
        b'p' => Word(|at| if at.time < 12 * HOUR { "AM" } else { "PM" }),
        b'i' => Number(2, |at| at.time / MINUTE % 60),
        b's' | b'S' => Number(2, |at| at.time % MINUTE),
        b'f' => Piece::Fraction(6),
        b'z' => Piece::Offset,
        _ => return Err(unknown_letter(letter)),
    })
}

fn compile_joda(pattern: &[u8]) -> Result<Vec<Piece>> {
    let mut pieces = Vec::new();
    walk_joda(pattern, &mut |byte, count| {
        pieces.push(if count == 0 { Piece::Text(byte) } else { joda_piece(byte, count)? });
        Ok(())
    })?;
    Ok(pieces)
}

/// Visits each letter with the length of its run, and each byte of plain text with 0.
pub(super) fn walk_joda(mut pattern: &[u8], visit: &mut dyn FnMut(u8, usize) -> Result<()>) -> Result<()> {
    let mut is_quoted = false;
    while let Some(&byte) = pattern.first() {
        let run = pattern.iter().take_while(|&&next| next == byte).count();
        match byte {
            b'\'' => {
                (0..run / 2).try_for_each(|_| visit(byte, 0))?;
                is_quoted ^= run % 2 == 1;
            }
            _ if is_quoted || !byte.is_ascii_alphabetic() => (0..run).try_for_each(|_| visit(byte, 0))?,
            _ => visit(byte, run)?,
        }
        pattern = &pattern[run..];
    }
    if is_quoted {
        bail!(BadArguments, "A quote in the pattern is not closed");
    }
    Ok(())
}

/// A letter that stands `count` times in a row.
fn joda_piece(letter: u8, count: usize) -> Result<Piece> {
    match letter {
        b'S' => Ok(Piece::Fraction(count)),
        b'K' => Ok(Piece::Number(count, |at| at.time / HOUR % 12)),
        b'k' => Ok(Piece::Number(count, |at| (at.time / HOUR + 23) % 24 + 1)),
        b'Z' => Err(Error::unsupported("The letter Z in a Joda pattern")),
        _ => Ok(piece(joda_letter(letter, count)?)?.with_width(count)),
    }
}

/// The letter that means the same to MySQL.
pub(super) fn joda_letter(letter: u8, count: usize) -> Result<u8> {
    Ok(match (letter, count) {
        (b'S', _) => b'f',
        (b'Z', _) => b'z',
        (b'y' | b'Y', 2) => b'y',
        (b'y' | b'Y', _) => b'Y',
        (b'M', 1 | 2) => b'm',
        (b'M', 3) => b'b',
        (b'E', ..=3) => b'a',
        (b'E', _) => b'W',
        (b'x', _) => b'G',
        (b'w', _) => b'V',
        (b'e', _) => b'u',
        (b'D', _) => b'j',
        (b'a', _) => b'p',
        (b'm', _) => b'i',
        (b'C' | b'M' | b'd' | b'h' | b'H' | b's', _) => letter,
        _ => return Err(Error::unsupported(format!("The letter {} in a Joda pattern", char::from(letter)))),
    })
}

fn write(pieces: &[Piece], at: &Fields, out: &mut Vec<u8>) -> Result<()> {
    for piece in pieces {
        match piece {
            Piece::Text(byte) => out.push(*byte),
            Piece::Word(word) => out.extend_from_slice(word(at).as_bytes()),
            Piece::Number(width, number) => {
                let mut digits = itoa::Buffer::new();
                let digits = digits.format(number(at));
                out.resize(out.len() + width.saturating_sub(digits.len()), b'0');
                out.extend_from_slice(digits.as_bytes());
            }
            Piece::Fraction(digits) => {
                let start = out.len();
                write!(out, "{:09}", at.nanoseconds)?;
                out.resize(start + digits, b'0');
            }
            Piece::Offset => {
                let (sign, minutes) = (if at.offset < 0 { '-' } else { '+' }, at.offset.abs() / MINUTE);
                write!(out, "{sign}{:02}{:02}", minutes / 60, minutes % 60)?;
            }
        }
    }
    Ok(())
}

/// The seconds of the finest field that the text shows. `None` for a fraction of a second.
fn finest_unit(pieces: &[Piece]) -> Result<Option<i64>> {
    let text = |time, nanoseconds| {
        let (at, mut out) = (Fields { days: 0, date: Date::of(0), time, nanoseconds, offset: 0 }, Vec::new());
        write(pieces, &at, &mut out).map(|()| out)
    };
    let midnight = text(0, 0)?;
    Ok(match [text(0, 999_999_999)?, text(1, 0)?, text(MINUTE, 0)?].map(|later| later != midnight) {
        [true, ..] => None,
        [_, true, _] => Some(1),
        [.., true] => Some(MINUTE),
        _ => Some(HOUR),
    })
}

fn lower(call: &Call, argument: TypedExpr, moment: Moment, pieces: Vec<Piece>) -> Result<TypedExpr> {
    let unit = finest_unit(&pieces)?;
    let kernel = Kernel::new(DataType::String, move |input| {
        let (values, mut reader) = (input.numbers::<i64>(0)?, moment.reader());
        // Neighbouring times mostly give one text.
        let (mut firsts, mut codes, mut same) = (Vec::new(), Vec::with_capacity(input.rows()), (0..0, 0));
        for stored in (0..input.rows()).map(|row| values.get(row)) {
            let local = reader.local(stored);
            let offset = local - reader.unix(stored);
            if !same.0.contains(&local) || same.1 != offset {
                let start = unit.map_or(local, |unit| local.saturating_sub(local.rem_euclid(unit)));
                same = (start..start.saturating_add(unit.unwrap_or(0)), offset);
                firsts.push(stored);
            }
            codes.push(firsts.len() as u32 - 1);
        }
        let texts =
            strings(firsts.len(), |run, out| write(&pieces, &Fields::read(&mut reader, firsts[run]), out))?;
        if firsts.len() == codes.len() { Ok(texts) } else { gather(&texts, codes) }
    });
    call.apply(kernel, vec![argument])
}

fn by_pattern(call: &Call, argument: TypedExpr) -> Result<TypedExpr> {
    call.expect(1, |found| *found == DataType::String, "a String")?;
    let compile = if call.name.ends_with("InJodaSyntax") { compile_joda } else { compile };
    let pieces = compile(&call.constant_bytes(1)?)?;
    if argument.data_type.is_date() && pieces.iter().any(|piece| matches!(piece, Piece::Offset)) {
        return Err(call.illegal_type(0, "a time, since the pattern has %z"));
    }
    if call.arguments.get(2).is_none_or(TypedExpr::is_constant) {
        let moment = Moment::new(call, &argument.data_type, 2)?;
        return lower(call, argument, moment, pieces);
    }
    call.expect_string(2)?;
    let moment = Moment::new(call, &argument.data_type, usize::MAX)?;
    let kernel = Kernel::new(DataType::String, move |input| {
        let (values, zones) = (input.numbers::<i64>(0)?, input.strings(1)?);
        strings(input.rows(), |row, out| {
            let zone: TimeZone = String::from_utf8_lossy(zones.get(row)).parse()?;
            write(
                &pieces,
                &Fields::read(&mut Moment { zone, ..moment.clone() }.reader(), values.get(row)),
                out,
            )
        })
    });
    call.apply(kernel, vec![argument, call.argument(2)])
}

fn from_timestamp(call: &Call) -> Result<TypedExpr> {
    if call.count() > 1 && call.data_type(0).is_temporal() {
        return by_pattern(call, call.argument(0));
    }
    let is_wide = call.expect_integer(0)?.fixed_size() == Some(8);
    match call.count() {
        1 => call.kernel(DataType::DateTime(None), |input| {
            let seconds = input.numbers::<i128>(0)?.map(|seconds| seconds.min(i64::MAX.into()) as i64);
            Ok(saturated(seconds, &DataType::DateTime(None)))
        }),
        _ if is_wide => by_pattern(
            call,
            call.cast(0, &DataType::Int64)?.retyped(DataType::DateTime64 { scale: 0, zone: None }),
        ),
        _ => by_pattern(call, call.cast(0, &DataType::UInt32)?.retyped(DataType::DateTime(None))),
    }
}

fn date_name(call: &Call) -> Result<TypedExpr> {
    let (name, moment) = (call.constant_string(0)?, Moment::of(call, 1, 2)?);
    let letter = match name.as_str() {
        "hour" | "minute" | "second" if moment.is_date() => return Err(call.illegal_type(1, "a time")),
        "year" => b'Y',
        "quarter" => b'Q',
        "month" => b'M',
        "week" => b'V',
        "dayofyear" => b'j',
        "day" => b'd',
        "weekday" => b'W',
        "hour" => b'H',
        "minute" => b'i',
        "second" => b'S',
        _ => bail!(BadArguments, "Function {} has no part '{name}'", call.name),
    };
    lower(call, call.argument(1), moment, vec![piece(letter)?.with_width(1)])
}
