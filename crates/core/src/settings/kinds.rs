//! The types that a setting can have, and the macros that declare settings.

use std::num::NonZeroU64;
use std::time::Duration;

use crate::quoting::{quote_string, read_quoted};
use crate::types::float_text;
use crate::{Result, TimeZone, Value, bail, err};

/// Names the type in `system.settings`, and says how old native clients encode the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SettingKind {
    Bool,
    UInt64,
    Int64,
    Float,
    Seconds,
    Milliseconds,
    Char,
    String,
}

impl SettingKind {
    /// The value in its usual form, or else as text.
    pub(super) fn typed(self, value: &Value) -> Value {
        fn through<T: SettingType>(value: &Value) -> Result<Value> {
            T::from_value(value).map(|typed| typed.to_value())
        }
        let typed = match self {
            Self::Bool => through::<bool>(value),
            Self::UInt64 | Self::Milliseconds => through::<u64>(value),
            Self::Int64 => through::<i64>(value),
            Self::Float => through::<f64>(value),
            Self::Seconds => through::<Duration>(value),
            Self::Char | Self::String => through::<String>(value),
        };
        typed.unwrap_or_else(|_| plain_text(value).into())
    }
}

/// A number, which `auto` gives as `AUTO`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UInt64Auto<const AUTO: u64>(pub u64);

impl<const AUTO: u64> SettingType for UInt64Auto<AUTO> {
    const KIND: SettingKind = SettingKind::UInt64;

    fn from_value(value: &Value) -> Result<Self> {
        let is_auto = plain_text(value).trim_start_matches('\'').starts_with("auto");
        if is_auto { Ok(Self(AUTO)) } else { u64::from_value(value).map(Self) }
    }

    fn to_value(&self) -> Value {
        self.0.into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Milliseconds(pub u64);

/// Pairs of strings, written as `{'key': 'text'}`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TextMap(pub Vec<(String, String)>);

impl Milliseconds {
    pub fn duration(self) -> Duration {
        Duration::from_millis(self.0)
    }
}

pub(super) trait SettingType: Sized {
    const KIND: SettingKind;

    fn from_value(value: &Value) -> Result<Self>;

    fn to_value(&self) -> Value;
}

pub(super) fn plain_text(value: &Value) -> String {
    match value {
        Value::Bool(flag) => u8::from(*flag).to_string(),
        Value::Float(number) => float_text(*number),
        Value::String(bytes) => String::from_utf8_lossy(bytes).into_owned(),
        _ => value.to_string(),
    }
}

/// Reads a whole number with an optional decimal (`100G`) or binary (`100Gi`) suffix.
pub fn parse_size(text: &str) -> Option<u64> {
    let (digits, suffix) =
        text.split_at(text.find(|next: char| !next.is_ascii_digit()).unwrap_or(text.len()));
    let (letter, base) = suffix
        .strip_suffix('i')
        .filter(|letter| !letter.is_empty())
        .map_or((suffix, 1000u64), |letter| (letter, 1024));
    let power = ["", "K", "M", "G", "T"].iter().position(|known| known.eq_ignore_ascii_case(letter))?;
    digits.parse::<u64>().ok()?.checked_mul(base.pow(power as u32))
}

fn number<T>(value: &Value, what: &str, parse: impl Fn(&str) -> Option<T>) -> Result<T> {
    parse(plain_text(value).trim()).ok_or_else(|| match value {
        Value::String(_) => err!(CannotParseInputAssertionFailed, "Cannot parse {value} as {what}"),
        _ => err!(CannotConvertType, "{value} is not {what}"),
    })
}

macro_rules! setting_types {
    ($($type:ty: $kind:ident, |$value:ident| $from:expr, |$this:ident| $to:expr;)+) => {$(
        impl SettingType for $type {
            const KIND: SettingKind = SettingKind::$kind;

            fn from_value($value: &Value) -> Result<Self> {
                $from
            }

            fn to_value(&self) -> Value {
                let $this = self;
                $to.into()
            }
        }
    )+};
}

setting_types! {
    bool: Bool, |value| match plain_text(value).to_ascii_lowercase().as_str() {
        "0" | "false" => Ok(false),
        "1" | "true" => Ok(true),
        _ => bail!(CannotParseBool, "Cannot parse {value} as a Bool"),
    }, |this| *this;
    u64: UInt64, |value| number(value, "an unsigned whole number", parse_size), |this| *this;
    NonZeroU64: UInt64, |value| {
        Self::new(u64::from_value(value)?).ok_or_else(|| err!(BadArguments, "The value must be greater than 0"))
    }, |this| this.get();
    i64: Int64, |value| number(value, "a whole number", |text| text.parse().ok()), |this| *this;
    f64: Float, |value| number(value, "a number", |text| text.parse().ok()), |this| *this;
    Duration: Seconds, |value| {
        number(value, "a number of seconds", |text| Self::try_from_secs_f64(text.parse().ok()?).ok())
    }, |this| if this.subsec_nanos() == 0 { Value::UInt(this.as_secs()) } else { Value::Float(this.as_secs_f64()) };
    Milliseconds: Milliseconds, |value| u64::from_value(value).map(Self), |this| this.0;
    char: Char, |value| match plain_text(value).as_bytes() {
        [byte] => Ok(Self::from(*byte)),
        _ => bail!(SizeOfFixedStringDoesntMatch, "{value} is not exactly one character"),
    }, |this| this.to_string();
    String: String, |value| Ok(plain_text(value)), |this| this.as_str();
    Option<TimeZone>: String, |value| {
        Some(plain_text(value)).filter(|name| !name.is_empty()).map(|name| name.parse()).transpose()
    }, |this| this.map_or("", TimeZone::name);
    TextMap: String, |value| {
        text_pairs(value).map(Self).ok_or_else(|| err!(BadArguments, "{value} is not a map of strings"))
    }, |this| {
        let pairs = this.0.iter().map(|(key, text)| format!("{}:{}", quote_string(key), quote_string(text)));
        format!("{{{}}}", pairs.collect::<Vec<_>>().join(","))
    };
}

/// The pairs of a map literal, or of its text.
fn text_pairs(value: &Value) -> Option<Vec<(String, String)>> {
    let Some(text) = value.as_bytes() else {
        let pair = |pair: &Value| match pair.as_items()? {
            [key, text] => Some((key.as_str()?.into(), text.as_str()?.into())),
            _ => None,
        };
        return value.as_items()?.iter().map(pair).collect();
    };
    let string_before = |rest: &mut &[u8], mark: &[u8]| {
        let (bytes, length) = read_quoted(rest)?;
        let after = rest[length..].trim_ascii_start();
        *rest = after.strip_prefix(mark).or(after.is_empty().then_some(after))?.trim_ascii_start();
        String::from_utf8(bytes).ok()
    };
    let mut rest = text.trim_ascii().strip_prefix(b"{")?.strip_suffix(b"}")?.trim_ascii();
    let mut pairs = Vec::new();
    while !rest.is_empty() {
        pairs.push((string_before(&mut rest, b":")?, string_before(&mut rest, b",")?));
    }
    Some(pairs)
}

/// Declares enums whose values are set by name.
macro_rules! choices {
    ($($(#[$meta:meta])* $name:ident { $($variant:ident = $text:literal),+ $(,)? })+) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name {
            $($variant,)+
        }

        impl SettingType for $name {
            const KIND: SettingKind = SettingKind::String;

            fn from_value(value: &Value) -> Result<Self> {
                match value.as_str() {
                    $(Some($text) => Ok(Self::$variant),)+
                    _ => bail!(BadArguments, "Unexpected value {value}: it must be one of {:?}", [$($text),+]),
                }
            }

            fn to_value(&self) -> Value {
                match self {
                    $(Self::$variant => $text.into(),)+
                }
            }
        }
    )+};
}

/// Drops the `r#` of a setting that is named like a Rust keyword.
pub(super) const fn plain_name(field: &'static str) -> &'static str {
    if matches!(field.as_bytes(), [b'r', b'#', ..]) { field.split_at(2).1 } else { field }
}

macro_rules! settings {
    ($($(#[doc = $doc:literal])+ $name:ident: $type:ty = $default:expr;)+) => {
        #[derive(Clone, Debug, PartialEq)]
        pub struct Settings {
            $($(#[doc = $doc])+ pub $name: $type,)+
            pub(super) changed: std::collections::BTreeSet<&'static str>,
            /// Those that are not implemented, and not at their default.
            pub(super) others: std::collections::BTreeMap<&'static str, Value>,
        }

        impl Default for Settings {
            fn default() -> Self {
                Self { $($name: $default,)+ changed: Default::default(), others: Default::default() }
            }
        }

        impl Settings {
            pub const ALL: &[SettingInfo] = &[$(SettingInfo {
                name: super::kinds::plain_name(stringify!($name)),
                kind: <$type>::KIND,
                description: concat!($($doc),+).trim_ascii_start(),
                storage: Storage::Field {
                    read: |settings| settings.$name.to_value(),
                    write: |settings, value| <$type>::from_value(value).map(|value| settings.$name = value),
                },
            },)+];
        }
    };
}

pub(super) use {choices, settings};
