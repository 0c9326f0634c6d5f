//! Parses RE2's syntax with the regex-syntax crate, whose own differs in small ways.
//!
//! In RE2, `\d`, `\s`, `\w` and `\b` are ASCII; a `{` that starts no repetition and a `[` inside a class are
//! ordinary; and `\Q...\E` quotes. ClickHouse lets `.` match a newline, and reads a pattern that is not
//! UTF-8 as single bytes.

use std::fmt::Write;

use regex_syntax::ParserBuilder;
use regex_syntax::hir::Hir;

const MAX_REPEATS: u32 = 1000;
/// The parser cannot be interrupted, and may need milliseconds for each class that reaches far into Unicode.
const MAX_WIDE_CLASSES: usize = 500;
/// It also sorts a class again for each member.
const MAX_CLASS_MEMBERS: usize = 10_000;

/// The error is the reason.
pub(super) fn parse(pattern: &[u8]) -> Result<Hir, String> {
    let (text, is_unicode) = match std::str::from_utf8(pattern) {
        Ok(text) => (text.to_owned(), true),
        Err(_) => (pattern.iter().map(|&byte| char::from(byte)).collect(), false),
    };
    let translation =
        Translation { rest: &text, out: String::new(), is_unicode, wide_classes: 0, last_literal: '\0' };
    let mut parser = ParserBuilder::new().unicode(is_unicode).utf8(false).dot_matches_new_line(true).build();
    parser.parse(&translation.run()?).map_err(|error| match error {
        regex_syntax::Error::Parse(error) => error.kind().to_string(),
        regex_syntax::Error::Translate(error) => error.kind().to_string(),
        other => other.to_string(),
    })
}

type SyntaxResult<T = ()> = Result<T, &'static str>;

struct Translation<'a> {
    rest: &'a str,
    out: String,
    is_unicode: bool,
    wide_classes: usize,
    last_literal: char,
}

impl<'a> Translation<'a> {
    fn run(mut self) -> SyntaxResult<String> {
        let mut follows_repetition = false;
        while !self.rest.is_empty() {
            let repetition = self.repetition()?;
            match repetition {
                Some(_) if follows_repetition => return Err("a repetition is repeated"),
                Some(text) => self.out.push_str(text),
                None => self.atom()?,
            }
            follows_repetition = repetition.is_some();
        }
        if self.wide_classes > MAX_WIDE_CLASSES {
            return Err("it has more than 500 classes that reach far into Unicode");
        }
        Ok(self.out)
    }

    fn next(&mut self) -> SyntaxResult<char> {
        let next = self.rest.chars().next().ok_or("it ends too early")?;
        self.rest = &self.rest[next.len_utf8()..];
        Ok(next)
    }

    fn skip(&mut self, text: &str) -> bool {
        self.rest.strip_prefix(text).map(|rest| self.rest = rest).is_some()
    }

    fn take(&mut self, length: usize) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(length);
        taken
    }

    fn repetition(&mut self) -> SyntaxResult<Option<&'a str>> {
        let length = match self.rest.as_bytes()[0] {
            b'*' | b'+' | b'?' => 1,
            b'{' => {
                let inside = self.rest[1..].find(|each: char| !each.is_ascii_digit() && each != ',');
                let Some(inside) = inside.map(|end| &self.rest[1..=end]) else { return Ok(None) };
                let (min, max) = inside.split_once(',').unwrap_or((inside, ""));
                if min.is_empty() || max.contains(',') || !self.rest[inside.len() + 1..].starts_with('}') {
                    return Ok(None);
                }
                if [min, max].iter().any(|count| {
                    !count.is_empty() && !count.parse().is_ok_and(|count: u32| count <= MAX_REPEATS)
                }) {
                    return Err("a repetition is above 1000");
                }
                inside.len() + 2
            }
            _ => return Ok(None),
        };
        Ok(Some(self.take(length + usize::from(self.rest[length..].starts_with('?')))))
    }

    fn atom(&mut self) -> SyntaxResult {
        match self.next()? {
            '(' if self.skip("?") => {
                let end = self.rest.find([':', ')', '>']).ok_or("a group is not closed")?;
                let head = self.take(end + 1);
                if !head.ends_with('>') && !head[..end].chars().all(|flag| "imsU-".contains(flag)) {
                    return Err("RE2 has no such group or flag");
                }
                self.out.extend(["(?", head]);
            }
            special @ ('(' | ')' | '|' | '.' | '^' | '$') => self.out.push(special),
            '[' => self.class()?,
            '\\' if self.skip("Q") => {
                let quoted = self.take(self.rest.find("\\E").unwrap_or(self.rest.len()));
                quoted.chars().for_each(|each| self.literal(each));
                self.skip("\\E");
            }
            '\\' if self.skip("b") => self.out.push_str(r"(?-u:\b)"),
            '\\' if self.skip("B") => self.out.push_str(r"(?-u:\B)"),
            '\\' if self.skip("A") => self.out.push_str(r"\A"),
            '\\' if self.skip("z") => self.out.push_str(r"\z"),
            '\\' if self.skip("C") => self.out.push_str("(?s-u:.)"),
            '\\' => self.escape()?,
            other => self.literal(other),
        }
        Ok(())
    }

    fn class(&mut self) -> SyntaxResult {
        let opening = if self.skip("^") { "[^" } else { "[" };
        self.out.push_str(opening);
        for _ in 0..MAX_CLASS_MEMBERS {
            let is_single = self.class_member()?;
            if is_single && !self.rest.starts_with("-]") && self.skip("-") {
                self.out.push('-');
                self.class_member()?;
                self.wide_classes += usize::from(self.last_literal.len_utf8() > 2);
            }
            if self.skip("]") {
                self.out.push(']');
                return Ok(());
            }
        }
        Err("a class has more than 10000 members")
    }

    /// Tells whether the member is one character, which can start a range.
    fn class_member(&mut self) -> SyntaxResult<bool> {
        let name =
            self.rest.strip_prefix("[:").map(|rest| rest.split([':', '[', ']']).next().unwrap_or_default());
        if let Some(name) = name.filter(|name| self.rest[2 + name.len()..].starts_with(":]")) {
            let named = self.take(name.len() + 4);
            self.wide_classes += usize::from(name.starts_with('^'));
            self.out.push_str(named);
            return Ok(false);
        }
        match self.next()? {
            '\\' => {
                let is_class = self.rest.starts_with(['d', 'D', 's', 'S', 'w', 'W', 'p', 'P']);
                self.wide_classes += usize::from(self.rest.starts_with(['D', 'S', 'W']));
                self.escape().map(|()| !is_class)
            }
            other => {
                self.literal(other);
                Ok(true)
            }
        }
    }

    fn escape(&mut self) -> SyntaxResult {
        match self.next()? {
            'd' => self.out.push_str("[0-9]"),
            'D' => self.out.push_str("[^0-9]"),
            'w' => self.out.push_str("[0-9A-Za-z_]"),
            'W' => self.out.push_str("[^0-9A-Za-z_]"),
            's' => self.out.push_str(r"[\t\n\f\r ]"),
            'S' => self.out.push_str(r"[^\t\n\f\r ]"),
            control @ ('a' | 'f' | 't' | 'n' | 'r' | 'v') => self.out.extend(['\\', control]),
            letter @ ('p' | 'P') => {
                let name = self.braced_or(1)?;
                self.wide_classes += 1;
                let is_negated = (letter == 'P') != name.starts_with('^');
                self.out.extend([
                    if is_negated { r"\P{" } else { r"\p{" },
                    name.trim_start_matches('^'),
                    "}",
                ]);
            }
            'x' => {
                let code = u32::from_str_radix(self.braced_or(2)?, 16).ok().and_then(char::from_u32);
                self.literal(code.ok_or("an escape is not a character")?);
            }
            first @ '0'..='7' => {
                let more =
                    self.rest.bytes().take(2).take_while(|digit| (b'0'..=b'7').contains(digit)).count();
                if first != '0' && more == 0 {
                    return Err("RE2 has no backreferences");
                }
                let code = self
                    .take(more)
                    .chars()
                    .fold(first as u32 - 48, |code, digit| code * 8 + digit as u32 - 48);
                self.literal(char::from_u32(code).unwrap_or_default());
            }
            other if other.is_ascii() && !other.is_ascii_alphanumeric() => self.literal(other),
            _ => return Err("RE2 has no such escape"),
        }
        Ok(())
    }

    /// What is between braces, or else the next `length` bytes.
    fn braced_or(&mut self, length: usize) -> SyntaxResult<&'a str> {
        let is_braced = self.skip("{");
        let length = if is_braced {
            self.rest.find('}')
        } else {
            self.rest.is_char_boundary(length).then_some(length)
        };
        let inside = self.take(length.ok_or("an escape is not complete")?);
        self.take(usize::from(is_braced));
        Ok(inside)
    }

    fn literal(&mut self, character: char) {
        self.last_literal = character;
        // Writing to a string cannot fail.
        let _ = match character as u32 {
            _ if character.is_ascii_alphanumeric() => self.out.write_char(character),
            code @ ..=0xFF if !self.is_unicode => write!(self.out, r"\x{code:02X}"),
            code => write!(self.out, r"\x{{{code:X}}}"),
        };
    }
}
