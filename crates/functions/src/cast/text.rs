//! Conversions to and from strings. The spelling of values belongs to `hothouse_formats::text`.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::NullBuffer;
use hothouse_core::settings::DateTimeInputFormat;
use hothouse_core::{DataType, Error, ErrorCode, Result, bail};
use hothouse_formats::FormatOptions;
use hothouse_formats::text::{
    ColumnBuilder, Style, parse_float, parse_integer, to_strings, to_styled_strings,
};

use super::numbers::keeping_nulls;
use super::{CastRequest, Conversion, Mode, integer_range};
use crate::call::Call;
use crate::columns::{
    Strings, StringsBuilder, fixed_strings, optional_numbers, recast, strings, with_nulls, without_padding,
};
use crate::context::FunctionContext;
use crate::kernel::Cost;
use crate::typed::TypedExpr;

pub(super) fn to_string(request: CastRequest) -> Conversion {
    let options = request.format_options();
    Conversion::new(Cost::Costly, move |values| {
        if !request.from.is_string() {
            return Ok(to_strings(&request.from, values, &options));
        }
        let padded = Strings::of(values)?;
        let trimmed = strings(values.len(), |row, out| {
            out.extend_from_slice(without_padding(padded.get(row)));
            Ok(())
        });
        keeping_nulls(values, trimmed?)
    })
}

/// A `FixedString` as a `String`, with the zero bytes at its end.
pub fn with_padding(value: TypedExpr, context: &FunctionContext) -> Result<TypedExpr> {
    let to = DataType::String.nullable_if(value.data_type.is_nullable());
    let copy = |values: &ArrayRef| {
        let padded = Strings::of(values)?;
        let mut builder = StringsBuilder::with_capacity(values.len());
        (0..values.len()).try_for_each(|row| builder.push(padded.get(row)))?;
        keeping_nulls(values, builder.finish())
    };
    Conversion::new(Cost::Costly, copy).lower("withPadding", value, &to, context)
}

pub(super) fn to_fixed_string(length: usize, request: CastRequest) -> Result<Conversion> {
    let text = match &request.from {
        from if from.is_string() => Conversion::SAME,
        DataType::Bool | DataType::Enum8(_) | DataType::Enum16(_) => to_string(request.clone()),
        _ => return Err(request.refusal(ErrorCode::NotImplemented)),
    };
    Ok(text.then(Conversion::new(Cost::Fallible, move |values| {
        let text = Strings::of(values)?;
        let padded = fixed_strings(values.len(), length, |row, out| {
            match out.get_mut(..text.get(row).len()) {
                Some(start) => start.copy_from_slice(text.get(row)),
                None if request.may_give_null || values.is_null(row) => {}
                None => bail!(TooLargeStringSize, "String too long for type FixedString({length})"),
            }
            Ok(())
        })?;
        if !request.may_give_null {
            return keeping_nulls(values, padded);
        }
        let fits = (0..values.len()).map(|row| values.is_valid(row) && text.get(row).len() <= length);
        with_nulls(&padded, &fits.collect::<NullBuffer>())
    })))
}

pub(super) fn parse(request: CastRequest) -> Conversion {
    let options = request.format_options();
    parse_with(request, options)
}

pub(super) fn through_json(request: CastRequest) -> Conversion {
    let (from, options) = (request.from.clone(), request.format_options());
    let text = Conversion::new(Cost::Costly, move |values| {
        Ok(to_styled_strings(&from, values, Style::Json, &options))
    });
    text.then(parse(CastRequest { from: DataType::String, ..request }))
}

/// Parses the string `source` as the `OrNull` functions do: a time must be in the basic format.
pub fn parse_or_null(call: &Call, source: TypedExpr, to: DataType) -> Result<TypedExpr> {
    let result = to.nullable();
    let request = CastRequest {
        from: source.data_type.clone(),
        to,
        mode: Mode::Plain,
        may_give_null: true,
        context: Arc::new(call.context.clone()),
    };
    let options = FormatOptions { date_time_input: DateTimeInputFormat::Basic, ..request.format_options() };
    parse_with(request, options).lower(call.name, source, &result, call.context)
}

fn parse_with(request: CastRequest, options: FormatOptions) -> Conversion {
    let to = match request.to {
        // The digits need fit only the width in which the decimal is stored.
        DataType::Decimal { precision, scale } => DataType::Decimal {
            precision: [9, 18].into_iter().find(|max| precision <= *max).unwrap_or(38),
            scale,
        },
        DataType::Decimal256 { scale, .. } => DataType::Decimal256 { precision: 76, scale },
        ref other => other.clone(),
    };
    match (&request.from, &to) {
        (DataType::FixedString(16), DataType::IPv6) => return Conversion::SAME,
        (DataType::FixedString(16), DataType::Uuid) => return Conversion::new(Cost::Cheap, uuids_from_bytes),
        _ => {}
    }
    let always_fails =
        (to == DataType::Bool || to.as_enum().is_some()) && request.mode != Mode::AccurateOrNull;
    let gives_null = request.may_give_null && !always_fails;
    let is_padded = request.from != DataType::String;
    // A wide integer that does not fit would wrap around.
    let options =
        FormatOptions { strict: to.is_wide() && (gives_null || request.mode != Mode::Plain), ..options };
    Conversion::new(if gives_null { Cost::Costly } else { Cost::Fallible }, move |values| {
        let source = Strings::of(values)?;
        let text = |row| {
            values
                .is_valid(row)
                .then(|| if is_padded { without_padding(source.get(row)) } else { source.get(row) })
        };
        if gives_null && let Some(numbers) = parse_numbers_or_null(&to, values.len(), &text) {
            return recast(&numbers, &to);
        }
        let mut builder = ColumnBuilder::new(&to.nullable(), &options);
        for row in 0..values.len() {
            let Some(text) = text(row) else {
                builder.push_default();
                continue;
            };
            if request.mode == Mode::Accurate
                && to.is_integer()
                && exact_integer(&to, text).is_none()
                && !always_fails
            {
                bail!(CannotParseText, "Cannot parse {} as {to}", hothouse_core::quoting::quote_string(text));
            }
            match builder.parse(text) {
                Ok(()) => {}
                Err(_) if gives_null => {
                    builder.truncate(row);
                    builder.push_default();
                }
                Err(error) => {
                    return Err(Error::new(failure_code(&to, text, &error, &options), error.message()));
                }
            }
        }
        builder.finish()
    })
}

fn exact_integer(to: &DataType, text: &[u8]) -> Option<i128> {
    let is_negative_unsigned = to.is_unsigned_integer() && text.starts_with(b"-");
    parse_integer(text).filter(|number| !is_negative_unsigned && integer_range(to).contains(number))
}

/// Does not build an error for each row that fails.
fn parse_numbers_or_null<'a>(
    to: &DataType,
    rows: usize,
    text: &dyn Fn(usize) -> Option<&'a [u8]>,
) -> Option<ArrayRef> {
    match to {
        DataType::Float32 => Some(optional_numbers::<f32>(rows, |row| parse_float(text(row)?))),
        DataType::Float64 => Some(optional_numbers::<f64>(rows, |row| parse_float(text(row)?))),
        DataType::Bool => None,
        _ => {
            to.is_integer().then(|| optional_numbers(rows, |row| Some(exact_integer(to, text(row)?)? as i64)))
        }
    }
}

/// ClickHouse reads as much as it can, so a good start with a bad end has a code of its own.
fn failure_code(to: &DataType, text: &[u8], error: &Error, options: &FormatOptions) -> ErrorCode {
    const MAX_PREFIX_LENGTH: usize = 45;
    let starts_well = || {
        (1..text.len().min(MAX_PREFIX_LENGTH))
            .any(|end| ColumnBuilder::new(to, options).parse(&text[..end]).is_ok())
    };
    let is_signed = matches!(text, [b'+' | b'-', ..]);
    match to {
        DataType::Bool | DataType::DateTime(_) | DataType::DateTime64 { .. } => error.code(),
        _ if to.is_composite()
            || to.as_enum().is_some()
            || to.is_json()
            || to.is_dynamic()
            || error.code() == ErrorCode::ArgumentOutOfBound =>
        {
            error.code()
        }
        _ if text.is_empty() && (to.is_integer() || to.is_decimal()) => ErrorCode::AttemptToReadAfterEof,
        _ if to.is_unsigned_integer() && text.starts_with(b"-") => ErrorCode::CannotParseNumber,
        _ if starts_well() => ErrorCode::CannotParseText,
        _ if to.is_float() || (to.is_integer() && is_signed) => ErrorCode::CannotParseNumber,
        _ => error.code(),
    }
}

/// ClickHouse keeps each half of a UUID as a little-endian number.
fn uuids_from_bytes(values: &ArrayRef) -> Result<ArrayRef> {
    let bytes = Strings::of(values)?;
    let uuids = fixed_strings(values.len(), 16, |row, out| {
        out.copy_from_slice(bytes.get(row));
        out.chunks_mut(8).for_each(<[u8]>::reverse);
        Ok(())
    });
    keeping_nulls(values, uuids?)
}
