//! The narrowest type that holds all the values seen so far.

use std::collections::BTreeMap;

use hothouse_core::settings::DateTimeInputFormat;
use hothouse_core::{DataType, Result, Settings, bail};

use super::best_effort::parse_best_effort;
use super::cursor::Cursor;
use super::numbers::{parse_float, parse_integer};
use super::times::{parse_date, parse_date_time};

#[derive(Clone, Debug, Default)]
pub struct Guess {
    shape: Shape,
    has_null: bool,
}

#[derive(Clone, Debug, Default)]
enum Shape {
    #[default]
    Unknown,
    Bool,
    Integer {
        is_negative: bool,
        is_huge: bool,
    },
    Float,
    Time(Precision),
    Text,
    Array(Box<Guess>),
    Map(Box<[Guess; 2]>),
    Tuple(Vec<Guess>),
    Object(BTreeMap<String, Guess>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Precision {
    Day,
    Second,
    Nanosecond,
}

impl From<Shape> for Guess {
    fn from(shape: Shape) -> Self {
        Self { shape, has_null: false }
    }
}

impl Guess {
    pub const NULL: Self = Self { shape: Shape::Unknown, has_null: true };
    pub const TEXT: Self = Self { shape: Shape::Text, has_null: false };

    pub fn is_text(&self) -> bool {
        matches!(self.shape, Shape::Text)
    }

    pub fn is_typed(&self) -> bool {
        !matches!(self.shape, Shape::Text | Shape::Unknown)
    }

    /// Outside JSON, a composite whose elements were never seen is only text.
    pub fn or_text_if_incomplete(self) -> Self {
        if self.is_complete() { self } else { Self { shape: Shape::Text, ..self } }
    }

    fn is_complete(&self) -> bool {
        match &self.shape {
            Shape::Unknown => false,
            Shape::Array(element) => element.is_complete(),
            Shape::Map(sides) => sides.iter().all(Self::is_complete),
            Shape::Tuple(elements) => elements.iter().all(Self::is_complete),
            _ => true,
        }
    }

    /// For a whole field, which can always be read as a string.
    pub fn merge_or_text(self, other: Self) -> Self {
        let has_null = self.has_null || other.has_null;
        self.merge(other, false).unwrap_or(Self { shape: Shape::Text, has_null })
    }

    /// In JSON any value can be read as a string, at any depth.
    pub fn merge_json(self, other: Self) -> Self {
        self.merge(other, true).unwrap_or(Shape::Text.into())
    }

    fn merge(self, other: Self, is_json: bool) -> Option<Self> {
        use Shape::*;
        let shape = match (self.shape, other.shape) {
            (Unknown, shape) | (shape, Unknown) | (shape @ Bool, Bool) => shape,
            (Integer { is_negative: a, is_huge: b }, Integer { is_negative: c, is_huge: d }) => {
                Integer { is_negative: a || c, is_huge: b || d }
            }
            (Float | Integer { .. }, Float | Integer { .. }) => Float,
            (Bool, number @ (Float | Integer { .. })) | (number @ (Float | Integer { .. }), Bool)
                if is_json =>
            {
                number
            }
            (Time(a), Time(b)) => Time(a.max(b)),
            (Text | Time(_), Text | Time(_)) => Text,
            (Array(a), Array(b)) => Array(a.merge(*b, is_json)?.into()),
            (Map(a), Map(b)) => {
                let ([a, b], [c, d]) = (*a, *b);
                Map([a.merge(c, is_json)?, b.merge(d, is_json)?].into())
            }
            (Tuple(a), Tuple(b)) if a.len() == b.len() => {
                Tuple(a.into_iter().zip(b).map(|(a, b)| a.merge(b, is_json)).collect::<Option<_>>()?)
            }
            (Object(mut members), Object(others)) => {
                for (key, other) in others {
                    let member = members.entry(key).or_default();
                    *member = std::mem::take(member).merge_json(other);
                }
                Object(members)
            }
            _ if is_json => Text,
            _ => return None,
        };
        Some(Self { shape, has_null: self.has_null || other.has_null })
    }

    /// `nullable` is as the setting `schema_inference_make_columns_nullable`.
    pub fn to_type(&self, nullable: u64) -> DataType {
        let plain = match &self.shape {
            Shape::Bool => DataType::Bool,
            Shape::Integer { is_negative: true, is_huge: true } | Shape::Float => DataType::Float64,
            Shape::Integer { is_huge, .. } => DataType::integer(!is_huge, 8),
            Shape::Time(Precision::Day) => DataType::Date,
            Shape::Time(Precision::Second) => DataType::DateTime(None),
            Shape::Time(Precision::Nanosecond) => DataType::DateTime64 { scale: 9, zone: None },
            Shape::Array(element) => DataType::array(element.to_type(nullable)),
            Shape::Map(sides) => {
                DataType::map(sides[0].to_type(nullable).without_nullable(), sides[1].to_type(nullable))
            }
            Shape::Tuple(elements) => {
                DataType::tuple(elements.iter().map(|element| element.to_type(nullable)).collect())
            }
            Shape::Object(members) if !members.is_empty() => DataType::named_tuple(
                members.iter().map(|(key, member)| (key.clone(), member.to_type(nullable))),
            ),
            Shape::Unknown | Shape::Text | Shape::Object(_) => DataType::String,
        };
        plain.nullable_if(match nullable {
            0 => false,
            2 => self.has_null,
            _ => true,
        })
    }
}

pub struct Guesser<'a> {
    pub settings: &'a Settings,
    /// Whether a field such as the postcode `01234` is a number.
    pub takes_codes_for_numbers: bool,
    /// Whether a quoted field of CSV can be a number.
    pub looks_into_quotes: bool,
}

impl<'a> Guesser<'a> {
    pub fn new(settings: &'a Settings) -> Self {
        let looks_into_quotes = settings.input_format_csv_try_infer_numbers_from_strings;
        Self { settings, takes_codes_for_numbers: false, looks_into_quotes }
    }

    pub fn of_json(&self, text: &[u8]) -> Guess {
        self.json(&mut Cursor::new(text), 0).unwrap_or(Guess::TEXT)
    }

    pub fn of_literal(&self, text: &[u8]) -> Guess {
        self.whole_literal(text).unwrap_or(Guess::TEXT)
    }

    /// A field of TabSeparated or CSV, as it is written and with its escapes undone.
    pub fn of_field(&self, text: &[u8], plain: &[u8], may_be_tuple: bool, may_be_number: bool) -> Guess {
        let composite = match text.first() {
            Some(b'[' | b'{') => self.whole_literal(text),
            Some(b'(') if may_be_tuple => self.whole_literal(text),
            _ => None,
        };
        let word = || self.word(text, false).filter(|_| may_be_number);
        composite.unwrap_or_else(|| word().unwrap_or_else(|| self.string(plain)).into())
    }

    /// `String`, or the type of a date or a time.
    pub fn type_of_string(&self, text: &[u8]) -> DataType {
        Guess::from(self.string(text)).to_type(0)
    }

    fn whole_literal(&self, text: &[u8]) -> Option<Guess> {
        let mut cursor = Cursor::new(text);
        self.literal(&mut cursor, 0).ok().filter(|_| cursor.peek().is_none())
    }

    fn literal(&self, cursor: &mut Cursor, depth: usize) -> Result<Guess> {
        check_depth(depth)?;
        let add = |all: &mut Guess, cursor: &mut Cursor| {
            let next = self.literal(cursor, depth + 1)?;
            *all = std::mem::take(all)
                .merge(next, false)
                .ok_or_else(|| cursor.expected("values of one type"))?;
            Ok(())
        };
        let shape = match cursor.peek() {
            Some(b'[') => {
                let mut element = Guess::default();
                cursor.list(*b"[]", |cursor| add(&mut element, cursor))?;
                Shape::Array(element.into())
            }
            Some(b'{') => {
                let [mut key, mut value] = <[Guess; 2]>::default();
                cursor.list(*b"{}", |cursor| {
                    add(&mut key, cursor)?;
                    cursor.expect(b':')?;
                    add(&mut value, cursor)
                })?;
                Shape::Map([key, value].into())
            }
            Some(b'(') => {
                let mut elements = Vec::new();
                cursor.list(*b"()", |cursor| {
                    self.literal(cursor, depth + 1).map(|element| elements.push(element))
                })?;
                Shape::Tuple(elements)
            }
            Some(b'\'') => self.string(&cursor.quoted()?),
            _ if cursor.skip_null() => return Ok(Guess::NULL),
            _ => self.word(cursor.word(), false).ok_or_else(|| cursor.expected("a literal"))?,
        };
        Ok(shape.into())
    }

    fn json(&self, cursor: &mut Cursor, depth: usize) -> Result<Guess> {
        check_depth(depth)?;
        let add = |all: &mut Guess, cursor: &mut Cursor| {
            self.json(cursor, depth + 1).map(|next| *all = std::mem::take(all).merge_json(next))
        };
        let shape = match cursor.peek() {
            Some(b'[') => {
                let mut element = Guess::default();
                cursor.list(*b"[]", |cursor| add(&mut element, cursor))?;
                Shape::Array(element.into())
            }
            Some(b'{') => {
                let mut members = BTreeMap::new();
                cursor.json_object(|key, cursor| {
                    add(members.entry(String::from_utf8_lossy(key).into_owned()).or_default(), cursor)
                })?;
                Shape::Object(members)
            }
            Some(b'"') => {
                let text = cursor.json_string()?;
                let number = self
                    .settings
                    .input_format_json_try_infer_numbers_from_strings
                    .then(|| self.word(&text, true));
                number
                    .flatten()
                    .filter(|shape| !matches!(shape, Shape::Bool))
                    .unwrap_or_else(|| self.string(&text))
            }
            _ if cursor.skip_null() => return Ok(Guess::NULL),
            _ => self.word(cursor.json_value()?, true).unwrap_or(Shape::Text),
        };
        Ok(shape.into())
    }

    /// A number or a boolean.
    fn word(&self, text: &[u8], is_json: bool) -> Option<Shape> {
        if text == b"true" || text == b"false" {
            return Some(Shape::Bool);
        }
        if let Some(number) = parse_integer(text).filter(|_| self.settings.input_format_try_infer_integers)
            && (i64::MIN.into()..=u64::MAX.into()).contains(&number)
        {
            return Some(Shape::Integer { is_negative: number < 0, is_huge: number > i64::MAX.into() });
        }
        let may_have_exponent = is_json || self.settings.input_format_try_infer_exponent_floats;
        let is_allowed = may_have_exponent || !text.iter().any(|byte| matches!(byte, b'e' | b'E'));
        parse_float::<f64>(text).filter(|_| is_allowed).map(|_| Shape::Float)
    }

    /// Only a date that starts with its year is taken for one, since any other could be misread.
    fn string(&self, text: &[u8]) -> Shape {
        const DAYS_IN_DATE: std::ops::Range<i64> = 0..1 << 16;
        const SECONDS_IN_DATE_TIME: std::ops::Range<i64> = 0..(1 << 32) - 86_400;
        const SECONDS_IN_NANOSECOND_TIME: std::ops::Range<i64> = -2_208_988_800..9_200_000_000;
        if !matches!(
            text,
            [b'0'..=b'9', b'0'..=b'9', b'0'..=b'9', b'0'..=b'9', b'-' | b'/', b'0'..=b'9', _, _, ..]
        ) {
            return Shape::Text;
        }
        let date = parse_date(text).filter(|date| text.len() <= 10 && date.doubt.is_none() && !date.is_zero);
        if self.settings.input_format_try_infer_dates
            && date.is_some_and(|date| DAYS_IN_DATE.contains(&date.days()))
        {
            return Shape::Time(Precision::Day);
        }
        let time = match self.settings.date_time_input_format {
            _ if !self.settings.input_format_try_infer_datetimes
                || (date.is_none() && !text.contains(&b':')) =>
            {
                None
            }
            DateTimeInputFormat::Basic => parse_date_time(text),
            _ => parse_best_effort(text, false),
        };
        match time.filter(|time| time.doubt.is_none()) {
            Some(time) if SECONDS_IN_DATE_TIME.contains(&time.seconds) && !text.contains(&b'.') => {
                Shape::Time(Precision::Second)
            }
            Some(time) if SECONDS_IN_NANOSECOND_TIME.contains(&time.seconds) => {
                Shape::Time(Precision::Nanosecond)
            }
            _ => Shape::Text,
        }
    }
}

fn check_depth(depth: usize) -> Result<()> {
    const MAX_DEPTH: usize = 32;
    if depth > MAX_DEPTH {
        bail!(TooDeepRecursion, "A value is nested too deeply to infer its type");
    }
    Ok(())
}
