//! Conversions to and from wide numbers.

use arrow::array::Array;
use arrow::buffer::BooleanBuffer;
use hothouse_core::{As, DataType, ErrorCode, Result, Wide, WideForm};

use super::numbers::{is_plain_number, keeping_nulls};
use super::{CastRequest, Conversion, Mode};
use crate::columns::{WideNumbers, converted, stored_as, wide_numbers, wide_power_of_ten};
use crate::kernel::Cost;

pub(super) fn plan(request: CastRequest) -> Result<Conversion> {
    let (from, to) = (&request.from, &request.to);
    let by_way_of = |step: DataType| {
        let first = CastRequest { to: step.clone(), ..request.clone() }.plan()?;
        Ok(first.then(CastRequest { from: step, ..request.clone() }.plan()?))
    };
    match (from, to) {
        (DataType::Uuid | DataType::IPv6, DataType::UInt128) | (DataType::UInt128, DataType::IPv6) => {
            Ok(Conversion::SAME)
        }
        (_, DataType::Bool | DataType::BFloat16) => by_way_of(DataType::Float64),
        _ if to.is_float() => Ok(to_float(request)),
        _ if !(from.is_wide()
            || is_plain_number(from)
            || from.scale().is_some()
            || *from == DataType::IPv4) =>
        {
            Err(request.impossible())
        }
        _ if to.is_wide() || to.is_number() => Ok(exact(request)),
        _ if from.scale().is_none() => by_way_of(DataType::Int64),
        _ => Err(request.impossible()),
    }
}

fn to_float(CastRequest { from, to, .. }: CastRequest) -> Conversion {
    let unit: f64 = wide_power_of_ten(from.scale().unwrap_or(0)).as_();
    Conversion::new(Cost::Costly, move |values| {
        let floats =
            WideNumbers::of(values, &from)?.values.into_iter().map(|units| units.as_::<f64>() / unit);
        keeping_nulls(values, stored_as(floats.collect(), &to)?)
    })
}

/// Only from an integer to an integer does a number wrap around.
fn exact(request: CastRequest) -> Conversion {
    let (old, new) = (request.from.scale(), request.to.scale());
    let is_checked = request.mode != Mode::Plain || old.or(new).is_some();
    let code = if old.or(new).is_some() { ErrorCode::DecimalOverflow } else { ErrorCode::CannotConvertType };
    let (is_whole, old, new) = (new.is_none(), old.unwrap_or(0), new.unwrap_or(0));
    let factor = wide_power_of_ten(old.abs_diff(new));
    let range = WideForm {
        bytes: request.to.fixed_size().unwrap_or(0),
        is_signed: request.to.integer_sign().unwrap_or(true),
    };
    Conversion::new(Cost::Fallible, move |values| {
        let from_float = |value: &f64| {
            let is_lost = request.mode != Mode::Plain && is_whole && value.fract() != 0.0;
            Some(value * factor.as_::<f64>())
                .filter(|units| units.is_finite() && !is_lost)
                .map(|units| units.as_::<Wide>())
        };
        let rescaled =
            |units: Wide| if new >= old { units.checked_mul(factor) } else { Some(units / factor) };
        let mut units: Vec<_> = match request.from.is_float() {
            true => converted::<f64>(values)?.iter().map(from_float).collect(),
            false => WideNumbers::of(values, &request.from)?.values.into_iter().map(rescaled).collect(),
        };
        units.iter_mut().for_each(|own| *own = own.filter(|own| !is_checked || range.holds(*own)));
        let result = wide_numbers(values.len(), &request.to, |row| Ok(units[row].unwrap_or_default()))?;
        let fits = BooleanBuffer::collect_bool(units.len(), |row| units[row].is_some());
        request.with_failures(values, &keeping_nulls(values, result)?, fits, code)
    })
}
