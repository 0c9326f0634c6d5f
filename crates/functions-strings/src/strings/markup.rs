//! Text in other notations: entities, quoted-printable, other character sets and bases, and `printf`.

use hothouse_core::{DataType, Error, Result, bail, column, err};
use hothouse_formats::text::write_wide;
use hothouse_functions::columns::{WideNumbers, numbers, reserve_result, strings, wide_power_of_ten};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

use super::StringCall;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("decodeHTMLComponent", (1, 1), "Text with HTML's entities as characters.", |call| {
        entities(call, true)
    }),
    Function::new("decodeXMLComponent", (1, 1), "Text with XML's entities as characters.", |call| {
        entities(call, false)
    }),
    Function::new("encodeQuotedPrintable", (1, 1), "Bytes as quoted-printable text.", to_quoted_printable),
    Function::new(
        "decodeQuotedPrintable",
        (1, 1),
        "Bytes from quoted-printable text.",
        from_quoted_printable,
    ),
    Function::new("convertCharset", (3, 3), "Text from one character set in another.", convert_charset),
    Function::new("caseFoldUTF8", (1, 1), "Text without differences of case.", |call| {
        call.expect_plain_string(0)?;
        call.rewrite(|text, out| {
            out.extend(caseless::default_case_fold_str(&String::from_utf8_lossy(text)).bytes());
            Ok(())
        })
    }),
    Function::new("soundex", (1, 1), "The Soundex code of a name.", soundex).case_insensitive(),
    Function::new("conv", (3, 3), "The digits of a number, from one base in another.", change_base)
        .case_insensitive(),
    Function::new("toDecimalString", (2, 2), "A number with so many digits after its point.", decimal_string)
        .case_insensitive(),
    Function::new("printf", (1, Function::MANY), "Numbers and strings, by a constant format of C's.", printf),
    Function::new("sqidEncode", (1, Function::MANY), "Unsigned integers as a Sqid.", to_sqid)
        .aliases(&["sqid"]),
    Function::new("sqidDecode", (1, 1), "The numbers in a Sqid.", from_sqid),
];

fn entities(call: &Call, is_html: bool) -> Result<TypedExpr> {
    call.expect_plain_string(0)?;
    let meaning = move |name: &[u8]| match name {
        [b'#', b'x' | b'X', digits @ ..] => {
            Some(char::from_u32(u32::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?)?.to_string())
        }
        [b'#', digits @ ..] => Some(char::from_u32(str::from_utf8(digits).ok()?.parse().ok()?)?.to_string()),
        _ if is_html || matches!(name, b"lt" | b"gt" | b"amp" | b"quot" | b"apos") => {
            let all = &html_escape::NAMED_ENTITIES;
            Some(all[all.binary_search_by(|(own, _)| own.cmp(&name)).ok()?].1.to_owned())
        }
        _ => None,
    };
    call.rewrite(move |text, out| {
        let mut pieces = text.split(|byte| *byte == b'&');
        out.extend(pieces.next().unwrap_or_default());
        for piece in pieces {
            match memchr::memchr(b';', piece)
                .and_then(|end| Some((meaning(&piece[..end])?, &piece[end + 1..])))
            {
                Some((character, rest)) => out.extend(character.as_bytes().iter().chain(rest)),
                None => out.extend(b"&".iter().chain(piece)),
            }
        }
        Ok(())
    })
}

fn to_quoted_printable(call: &Call) -> Result<TypedExpr> {
    const MAX_LINE: usize = 75;
    call.expect_string(0)?;
    call.rewrite(|text, out| {
        let mut line = 0;
        for (at, &byte) in text.iter().enumerate() {
            let (before, after) = (&text[..at], &text[at + 1..]);
            if (byte == b'\r' && after.starts_with(b"\n")) || (byte == b'\n' && before.ends_with(b"\r")) {
                out.push(byte);
                line = out.len();
                continue;
            }
            let ends_line = after.is_empty() || after.starts_with(b"\r\n");
            let is_plain =
                (byte.is_ascii_graphic() && byte != b'=') || (matches!(byte, b' ' | b'\t') && !ends_line);
            if out.len() - line + if is_plain { 1 } else { 3 } > MAX_LINE {
                out.extend(b"=\r\n");
                line = out.len();
            }
            if is_plain { out.push(byte) } else { out.extend(format!("={byte:02X}").bytes()) }
        }
        Ok(())
    })
}

fn from_quoted_printable(call: &Call) -> Result<TypedExpr> {
    call.expect_string(0)?;
    call.rewrite(|text, out| {
        let mut pieces = text.split(|byte| *byte == b'=');
        out.extend(pieces.next().unwrap_or_default());
        for piece in pieces {
            match (piece, piece.get(..2).and_then(|digits| hex::decode(digits).ok())) {
                ([b'\r', b'\n', rest @ ..] | [b'\n', rest @ ..], _) => out.extend(rest),
                (_, Some(byte)) => out.extend(byte.iter().chain(&piece[2..])),
                _ => out.extend(b"=".iter().chain(piece)),
            }
        }
        Ok(())
    })
}

fn convert_charset(call: &Call) -> Result<TypedExpr> {
    call.expect_plain_string(0)?;
    let named = |index| {
        let name = call.constant_string(index)?;
        let label = name.to_ascii_lowercase().replace("utf16", "utf-16");
        // Without a stated byte order, ICU writes a mark.
        let is_written = |own: &&'static encoding_rs::Encoding| {
            own.output_encoding() == *own || ["utf-16le", "utf-16be"].contains(&&*label)
        };
        let found =
            encoding_rs::Encoding::for_label(label.as_bytes()).filter(|own| index == 1 || is_written(own));
        found.ok_or_else(|| Error::unsupported(format_args!("The character set {name} in this place")))
    };
    let (from, to) = (named(1)?, named(2)?);
    call.rewrite(move |text, out| {
        let text = from.decode_with_bom_removal(text).0;
        if to.output_encoding() != to {
            out.extend(text.encode_utf16().flat_map(if to == encoding_rs::UTF_16LE {
                u16::to_le_bytes
            } else {
                u16::to_be_bytes
            }));
            return Ok(());
        }
        let (bytes, _, is_lossy) = to.encode(&text);
        out.extend_from_slice(&bytes);
        if is_lossy {
            Err(Error::unsupported(format_args!("A character that {} lacks", to.name())))
        } else {
            Ok(())
        }
    })
}

fn soundex(call: &Call) -> Result<TypedExpr> {
    const DIGITS: &[u8; 26] = b"01230120022455012623010202";
    call.expect_string(0)?;
    call.rewrite(|text, out| {
        let mut last = 0;
        for letter in text.iter().filter(|byte| byte.is_ascii_alphabetic()).map(u8::to_ascii_uppercase) {
            let digit = DIGITS[usize::from(letter - b'A')];
            out.extend(if out.is_empty() {
                Some(letter)
            } else {
                Some(digit).filter(|_| digit != last && digit != b'0')
            });
            last = digit;
        }
        out.resize(4, b'0');
        Ok(())
    })
}

/// As in MySQL, it reads as far as it can, and a negative number wraps around.
fn change_base(call: &Call) -> Result<TypedExpr> {
    (1..3).try_for_each(|index| call.expect_integer(index).map(drop))?;
    let kernel = Kernel::new(DataType::String, |input| {
        let (texts, bases) = (input.strings(0)?, [input.numbers::<i128>(1)?, input.numbers::<i128>(2)?]);
        strings(input.rows(), |row, out| {
            let [from @ 2..=36, to @ 2..=36] = [bases[0].get(row), bases[1].get(row)] else {
                bail!(BadArguments, "A base must be from 2 to 36")
            };
            let text = texts.get(row).trim_ascii_start();
            let digits = text
                .strip_prefix(b"-")
                .unwrap_or(text)
                .iter()
                .map_while(|byte| char::from(*byte).to_digit(from as u32));
            let number =
                digits.fold(0u64, |all, digit| all.saturating_mul(from as u64).saturating_add(digit.into()));
            let number = if text.starts_with(b"-") { number.wrapping_neg() } else { number };
            let rests =
                std::iter::successors(Some(number), |rest| Some(rest / to as u64).filter(|rest| *rest > 0));
            out.extend(
                rests.map(|rest| b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ"[(rest % to as u64) as usize]),
            );
            out.reverse();
            Ok(())
        })
    });
    call.apply(kernel, vec![call.cast(0, &DataType::String)?, call.argument(1), call.argument(2)])
}

fn decimal_string(call: &Call) -> Result<TypedExpr> {
    let from = call.expect(0, |own| own.is_number() || own.is_wide(), "a number")?.clone();
    call.expect(1, |own| *own == DataType::UInt8, "a UInt8")?;
    call.kernel(DataType::String, move |input| {
        let (places, scale) = (input.numbers::<u8>(1)?, from.scale().unwrap_or(0));
        if from.is_float() {
            let values = input.numbers::<f64>(0)?;
            return strings(input.rows(), |row, out| {
                out.extend(format!("{:.*}", places.get(row).into(), values.get(row)).to_lowercase().bytes());
                Ok(())
            });
        }
        let values = WideNumbers::new(input.column(0), &from)?;
        strings(input.rows(), |row, out| {
            let (units, kept) = (values.get(row), places.get(row).min(scale));
            let step = wide_power_of_ten(scale - kept);
            write_wide((units + units.signum() * (step >> 1u32)) / step, kept, true, out);
            out.extend((kept == 0 && places.get(row) > 0).then_some(b'.'));
            out.resize(out.len() + usize::from(places.get(row) - kept), b'0');
            Ok(())
        })
    })
}

/// Each conversion becomes calls of other functions.
fn printf(call: &Call) -> Result<TypedExpr> {
    let format = call.constant_string(0)?;
    let (mut rest, mut next, mut pieces) = (format.as_str(), 1, vec![TypedExpr::literal("")?]);
    let with = |function: &str, value: TypedExpr, others: &[hothouse_core::Value]| {
        call.call(
            function,
            [Ok(value)]
                .into_iter()
                .chain(others.iter().cloned().map(TypedExpr::literal))
                .collect::<Result<_>>()?,
        )
    };
    while let Some((text, after)) = rest.split_once('%') {
        let end = after
            .find(|own: char| !matches!(own, '0'..='9' | '-' | '.' | 'l'))
            .filter(|end| after.is_char_boundary(end + 1));
        let end = end.ok_or_else(|| err!(BadArguments, "The format of printf ends in a conversion"))?;
        let (flags, letter) = (after[..end].trim_end_matches('l'), &after[end..=end]);
        rest = &after[end + 1..];
        pieces.push(TypedExpr::literal(if letter == "%" { format!("{text}%") } else { text.into() })?);
        if letter == "%" {
            continue;
        }
        let value = call
            .arguments
            .get(next)
            .cloned()
            .ok_or_else(|| call.wrong_count("one for each conversion, and the format"))?;
        let (width, places) =
            flags.split_once('.').map_or((flags, None), |(width, places)| (width, places.parse::<u8>().ok()));
        let is_signed = !value.data_type.is_unsigned_integer();
        let text = match (letter, places) {
            ("s", None) if value.data_type.is_string() => value,
            ("d" | "i" | "u", None) if value.data_type.is_integer() => with("toString", value, &[])?,
            ("X", None) if !is_signed => with("conv", value, &[10u8.into(), 16u8.into()])?,
            ("x" | "o", None) if !is_signed => with(
                "lower",
                with("conv", value, &[10u8.into(), if letter == "x" { 16u8 } else { 8 }.into()])?,
                &[],
            )?,
            ("f", _) if value.data_type.is_float() => {
                with("toDecimalString", value, &[places.unwrap_or(6).into()])?
            }
            _ => {
                return Err(Error::unsupported(format_args!(
                    "The conversion %{flags}{letter} of a {} in printf",
                    value.data_type
                )));
            }
        };
        let size = width.trim_start_matches('-').parse::<u16>().map_or(0, usize::from);
        let (on_right, fill) =
            (width.starts_with('-'), if width.starts_with('0') && letter != "s" { b'0' } else { b' ' });
        let pad = Kernel::new(DataType::String, move |input| {
            let texts = input.strings(0)?;
            strings(input.rows(), |row, out| {
                out.extend_from_slice(texts.get(row));
                let at =
                    if on_right { out.len() } else { usize::from(fill == b'0' && out.starts_with(b"-")) };
                out.splice(at..at, vec![fill; size.saturating_sub(out.len())]);
                Ok(())
            })
        });
        pieces.push(call.apply(pad, vec![text])?);
        next += 1;
    }
    if next != call.count() {
        return Err(call.wrong_count("one for each conversion, and the format"));
    }
    pieces.push(TypedExpr::literal(rest)?);
    call.call("concat", pieces)
}

fn to_sqid(call: &Call) -> Result<TypedExpr> {
    (0..call.count()).try_for_each(|index| {
        call.expect(index, DataType::is_unsigned_integer, "an unsigned integer").map(drop)
    })?;
    let sqids = sqids::Sqids::default();
    call.kernel(DataType::String, move |input| {
        let columns = (0..input.columns().len())
            .map(|index| input.numbers::<u64>(index))
            .collect::<Result<Vec<_>>>()?;
        strings(input.rows(), |row, out| {
            let id = sqids.encode(&Vec::from_iter(columns.iter().map(|column| column.get(row))));
            out.extend(id.map_err(|error| err!(BadArguments, "{error}"))?.bytes());
            Ok(())
        })
    })
}

fn from_sqid(call: &Call) -> Result<TypedExpr> {
    const MAX_LENGTH: usize = 10_000;
    call.expect_plain_string(0)?;
    let sqids = sqids::Sqids::default();
    call.kernel(DataType::array(DataType::UInt64), move |input| {
        let ids = input.strings(0)?;
        reserve_result(input.rows() as u128, size_of::<Vec<u64>>())?;
        let decode = |row| {
            str::from_utf8(ids.get(row))
                .ok()
                .filter(|id| id.len() <= MAX_LENGTH)
                .map_or(Vec::new(), |id| sqids.decode(id))
        };
        let all = Vec::from_iter((0..input.rows()).map(decode));
        column::list(column::offsets(all.iter().map(Vec::len))?, numbers(all.concat()))
    })
}
