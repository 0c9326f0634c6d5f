//! Parses the bare text of a scalar into a [`ColumnBuilder`].

use hothouse_core::settings::DateTimeInputFormat;
use hothouse_core::{DataType, EnumType, Error, ErrorCode, Result, Wide, WideForm, bail, suggestion};

use super::times::{DAY, parse_time_of_day, parse_unix_time};
use super::{
    ColumnBuilder, ParsedTime, Spelling, excerpt, parse_best_effort, parse_bool, parse_date, parse_date_time,
    parse_decimal, parse_float, parse_integer, parse_ipv4, parse_ipv6, parse_uuid, parse_wide, to_bfloat16,
};

/// 1900-01-01, which stands in for a malformed `Date32` or `DateTime64`.
const LOWEST_DAY: i64 = -25_567;
const OUT_OF_RANGE: &str = "it is outside the range of the type";

impl ColumnBuilder {
    #[inline]
    pub(crate) fn parse_scalar(&mut self, text: &[u8]) -> Result<()> {
        match self.base {
            DataType::FixedString(length) if text.len() > length => {
                bail!(TooLargeStringSize, "{} is too long for FixedString({length})", excerpt(text));
            }
            DataType::String | DataType::FixedString(_) | DataType::AggregateFunction(_) => {
                self.put_bytes(text)
            }
            DataType::Uuid => self.put_bytes(&parse_uuid(text).ok_or_else(|| self.malformed(text))?),
            DataType::IPv6 => self.put_bytes(&parse_ipv6(text).ok_or_else(|| self.malformed(text))?),
            DataType::Variant(_) | DataType::Dynamic { .. } => {
                return self.parse_dynamic(text, Spelling::Plain);
            }
            DataType::Json(_) => return self.parse_document(text),
            _ if let Some(form) = self.base.wide_form() => {
                let mut stored = [0; 32];
                form.write(self.wide_number(text, form)?, &mut stored[..form.bytes]);
                self.put_bytes(&stored[..form.bytes]);
            }
            _ => {
                let number = self.stored_number(text)?;
                self.put_number(number);
            }
        }
        self.end_row();
        Ok(())
    }

    /// A number without quotes, where text could have them. In a column of times it counts from 1970.
    pub(crate) fn parse_bare(&mut self, text: &[u8]) -> Result<()> {
        let number = match parse_unix_time(text) {
            Some(time) if self.base.is_date_time() => self.stored_time(time, text)?,
            Some(days) if self.base.is_date() && text.len() < 8 && days.nanoseconds == 0 => {
                self.stored_date(ParsedTime { seconds: days.seconds * DAY, ..days }, text)?
            }
            Some(ticks)
                if self.base.is_time_of_day() && !text.contains(&b'.') && self.base != DataType::Time =>
            {
                ticks.seconds.into()
            }
            Some(time) if self.base.is_time_of_day() && time.seconds.abs() <= super::MAX_TIME_OF_DAY => {
                time.ticks(self.base.scale().unwrap_or(0), &mut self.zone).unwrap_or(0).into()
            }
            _ => return self.parse_scalar(text),
        };
        self.put_number(number);
        self.end_row();
        Ok(())
    }

    #[inline]
    fn stored_number(&mut self, text: &[u8]) -> Result<i128> {
        let number = match &self.base {
            DataType::UInt8 => return self.integer(text, 0, u8::MAX.into()),
            DataType::UInt16 => return self.integer(text, 0, u16::MAX.into()),
            DataType::UInt32 => return self.integer(text, 0, u32::MAX.into()),
            DataType::UInt64 => return self.integer(text, 0, u64::MAX.into()),
            DataType::Int8 => return self.integer(text, i8::MIN.into(), i8::MAX.into()),
            DataType::Int16 => return self.integer(text, i16::MIN.into(), i16::MAX.into()),
            DataType::Int32 => return self.integer(text, i32::MIN.into(), i32::MAX.into()),
            DataType::Int64 | DataType::Interval(_) => {
                return self.integer(text, i64::MIN.into(), i64::MAX.into());
            }
            DataType::Decimal { precision, scale } => return parse_decimal(text, *precision, *scale),
            DataType::Enum8(members) | DataType::Enum16(members) => return enum_number(members, text),
            DataType::Bool => parse_bool(text).map(i128::from),
            DataType::Time | DataType::Time64 { .. } => {
                parse_time_of_day(text, self.base.scale()).map(i128::from)
            }
            DataType::BFloat16 => parse_float(text).map(|number| to_bfloat16(number).to_bits().into()),
            DataType::Float32 => parse_float(text).map(|number: f32| number.to_bits().into()),
            DataType::Float64 => parse_float(text).map(|number: f64| number.to_bits().into()),
            DataType::IPv4 => parse_ipv4(text).map(i128::from),
            DataType::Date | DataType::Date32 => {
                return self.stored_date(self.date(text)?, text);
            }
            DataType::DateTime(_) | DataType::DateTime64 { .. } => {
                return self.stored_time(self.time(text).ok_or_else(|| self.malformed(text))?, text);
            }
            _ => None,
        };
        number.ok_or_else(|| self.malformed(text))
    }

    #[inline]
    fn integer(&self, text: &[u8], min: i128, max: i128) -> Result<i128> {
        // Spreadsheets and data frames write whole numbers as `1.0`.
        let before_zeros = || {
            let (whole, fraction) =
                text.split_at(memchr::memchr(b'.', text).filter(|_| self.options.strict)?);
            parse_integer(whole).filter(|_| fraction.len() == 2 && fraction[1] == b'0')
        };
        match parse_integer(text).or_else(before_zeros) {
            Some(number) if (min..=max).contains(&number) => Ok(number),
            Some(number) if self.options.strict || (min == 0 && number < 0) => {
                Err(Error::new(ErrorCode::CannotParseNumber, self.refusal(text, OUT_OF_RANGE).message()))
            }
            Some(number) => Ok(number),
            None => Err(self.malformed(text)),
        }
    }

    fn wide_number(&self, text: &[u8], form: WideForm) -> Result<Wide> {
        if let DataType::Decimal256 { precision, scale } = self.base {
            return parse_decimal(text, precision, scale);
        }
        let number = parse_wide(text).ok_or_else(|| self.malformed(text))?;
        if !form.holds(number) && (self.options.strict || (!form.is_signed && number.is_negative())) {
            return Err(Error::new(ErrorCode::CannotParseNumber, self.refusal(text, OUT_OF_RANGE).message()));
        }
        Ok(number)
    }

    /// Input data may use any unambiguous spelling; a cast accepts only the plain one.
    fn date(&self, text: &[u8]) -> Result<ParsedTime> {
        let any_spelling = || {
            let is_tried = self.options.strict && !text.iter().all(u8::is_ascii_digit);
            is_tried.then(|| {
                parse_best_effort(text, self.options.date_time_input == DateTimeInputFormat::BestEffortUs)
            })?
        };
        let date = parse_date(text)
            .or_else(any_spelling)
            .ok_or_else(|| self.refusal(text, "a date is written as YYYY-MM-DD"))?;
        let has_time = date.seconds % DAY != 0 || date.nanoseconds > 0;
        Ok(ParsedTime { doubt: date.doubt.or(has_time.then_some("its time of day would be lost")), ..date })
    }

    fn time(&self, text: &[u8]) -> Option<ParsedTime> {
        let plain = parse_date_time(text);
        match self.options.date_time_input {
            DateTimeInputFormat::Basic => plain,
            _ if plain.is_some_and(|time| !time.is_absolute && time.doubt.is_none()) => plain,
            // A cast refuses February 30 here. Data is refused later, with the reason.
            format => parse_best_effort(text, format == DateTimeInputFormat::BestEffortUs)
                .or(plain.filter(|time| self.options.strict || time.doubt.is_none())),
        }
    }

    fn stored_date(&self, date: ParsedTime, text: &[u8]) -> Result<i128> {
        let days = match self.base {
            DataType::Date => date.days().clamp(0, u16::MAX.into()),
            _ if date.is_zero => LOWEST_DAY,
            _ => date.days(),
        };
        self.check(date, days == date.days() || date.is_zero, text)?;
        Ok(days.into())
    }

    fn stored_time(&mut self, mut time: ParsedTime, text: &[u8]) -> Result<i128> {
        let DataType::DateTime64 { scale, .. } = self.base else {
            let seconds = time.unix_seconds(&mut self.zone);
            let clamped = seconds.clamp(0, u32::MAX.into());
            // The first midnight of 1970 falls before the range in any zone east of Greenwich.
            self.check(time, clamped == seconds || time.seconds == 0, text)?;
            return Ok(clamped.into());
        };
        /// A whole number from here on is past the year 2299 as seconds, so it counts ticks.
        const MIN_TICKS: i64 = 10_413_792_000;
        if time.is_absolute && time.seconds >= MIN_TICKS && text.iter().all(u8::is_ascii_digit) {
            return Ok(time.seconds.into());
        }
        if time.is_zero && time.doubt.is_some() {
            time.seconds = LOWEST_DAY * DAY;
        }
        self.check(time, true, text)?;
        let ticks = time.ticks(scale, &mut self.zone).map(i128::from);
        ticks
            .ok_or_else(|| Error::new(ErrorCode::DecimalOverflow, self.refusal(text, OUT_OF_RANGE).message()))
    }

    fn check(&self, time: ParsedTime, fits: bool, text: &[u8]) -> Result<()> {
        match time.doubt.or((!fits).then_some(OUT_OF_RANGE)) {
            Some(reason) if self.options.strict => Err(self.refusal(text, reason)),
            _ => Ok(()),
        }
    }

    #[cold]
    fn refusal(&self, text: &[u8], reason: &str) -> Error {
        self.malformed(text).context(reason)
    }

    #[cold]
    pub(crate) fn malformed(&self, text: &[u8]) -> Error {
        let code = match self.base {
            DataType::Bool => ErrorCode::CannotParseBool,
            DataType::Date | DataType::Date32 => ErrorCode::CannotParseDate,
            DataType::DateTime(_) | DataType::DateTime64 { .. } => ErrorCode::CannotParseDatetime,
            _ if self.base.is_time_of_day() && !text.first().is_some_and(u8::is_ascii_digit) => {
                ErrorCode::CannotParseDatetime
            }
            DataType::Uuid => ErrorCode::CannotParseUuid,
            DataType::IPv4 => ErrorCode::CannotParseIpv4,
            DataType::IPv6 => ErrorCode::CannotParseIpv6,
            _ => ErrorCode::CannotParseText,
        };
        Error::new(code, format!("Cannot parse {} as {}", excerpt(text), self.base))
    }
}

/// By name, or else by number.
fn enum_number(members: &EnumType, text: &[u8]) -> Result<i128> {
    let by_number =
        || i16::try_from(parse_integer(text)?).ok().filter(|&number| members.name_of(number).is_some());
    let Some(number) = members.number_of(text).or_else(by_number) else {
        let names = members.members().iter().map(|(name, _)| name.as_str());
        let hint = suggestion(&String::from_utf8_lossy(&text[..text.len().min(100)]), names);
        bail!(UnknownElementOfEnum, "Unknown element {} for enum{hint}", excerpt(text));
    };
    Ok(number.into())
}
