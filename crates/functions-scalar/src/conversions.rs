//! CAST and the `to<Type>` functions.

use hothouse_core::{DataType, Result, Value, bail};
use hothouse_formats::FormatOptions;
use hothouse_formats::text::to_strings;
use hothouse_functions::cast::{Mode, convert, parse_or_null};
use hothouse_functions::columns::{Strings, strings};
use hothouse_functions::{Bind, Call, Function, FunctionContext, OnDynamic, TypedExpr, cast};

/// Declares `to<Type>` with its three suffixes, and then `$others`.
macro_rules! conversions {
    ($($name:literal $min:literal..=$max:literal),+; $($interval:literal),+; $($others:expr,)+) => {&[
        $(
            Function::new(concat!("to", $name), ($min, $max), concat!("Converts to ", $name, "."), to_type)
                .sees_nulls(),
            Function::new(concat!("to", $name, "OrNull"), (1, $max),
                concat!("Parses a string as ", $name, ", or gives NULL."), to_type_or_null),
            Function::new(concat!("to", $name, "OrZero"), (1, $max),
                concat!("Parses a string as ", $name, ", or gives zero."), to_type_or_zero),
            Function::new(concat!("to", $name, "OrDefault"), ($min, $max + 1),
                concat!("Converts to ", $name, " exactly, or gives the last argument or zero."), to_type_or_default)
                .sees_nulls(),
        )+
        $(Function::new(concat!("toInterval", $interval), (1, 1),
            concat!("An interval of the unit ", $interval, "."), to_type).sees_nulls(),)+
        $($others,)+
    ]};
}

pub(crate) const FUNCTIONS: &[Function] = conversions! {
    "UInt8" 1..=1, "UInt16" 1..=1, "UInt32" 1..=1, "UInt64" 1..=1,
    "Int8" 1..=1, "Int16" 1..=1, "Int32" 1..=1, "Int64" 1..=1, "Int128" 1..=1, "Int256" 1..=1, "UInt128" 1..=1, "UInt256" 1..=1, "BFloat16" 1..=1, "Float32" 1..=1, "Float64" 1..=1,
    "Decimal32" 2..=2, "Decimal64" 2..=2, "Decimal128" 2..=2, "Decimal256" 2..=2, "Time" 1..=1, "Time64" 2..=2,
    "Date" 1..=2, "Date32" 1..=2, "DateTime" 1..=3, "DateTime64" 2..=3, "UUID" 1..=1, "IPv4" 1..=1, "IPv6" 1..=1;

    "Nanosecond", "Microsecond", "Millisecond", "Second", "Minute", "Hour", "Day", "Week", "Month", "Quarter", "Year";

    Function::new("toBool", (1, 1), "Converts to Bool.", to_type).sees_nulls(),
    Function::new("toString", (1, 2), "A value as text; a time may be given a zone.", to_string).on_dynamic(OnDynamic::Sees),
    Function::new("toFixedString", (2, 2), "A string padded with zero bytes to a length.", to_fixed_string),
    Function::new("toInterval", (2, 2), "An interval of a named unit.", to_interval),
    Function::new("DATE", (1, 2), "Converts to Date.", |call| call.call("toDate", call.arguments.clone()))
        .case_insensitive().sees_nulls(),
    Function::new("toDateTime32", (1, 2), "Converts to DateTime.", |call| call.call("toDateTime", call.arguments.clone()))
        .sees_nulls(),
    cast_function("CAST", 2, "Converts to a named type.", |call| to_named_type(call, Mode::Plain)).case_insensitive(),
    cast_function("_CAST", 2, "CAST, whatever the settings are.", |call| cast(call.argument(0), &named_type(call)?, call.context)),
    cast_function("accurateCast", 2, "CAST that refuses a number that does not fit.", |call| to_named_type(call, Mode::Accurate)),
    cast_function("accurateCastOrNull", 2, "CAST that gives NULL for what does not fit.",
        |call| accurate_or_null(call, &named_type(call)?)),
    cast_function("accurateCastOrDefault", 3, "CAST that gives a default for what does not fit.",
        |call| accurate_or_default(call, &named_type(call)?, 2)),
};

const fn cast_function(name: &'static str, max: usize, description: &'static str, bind: Bind) -> Function {
    Function::new(name, (2, max), description, bind).sees_nulls().sees_low_cardinality()
}

fn named_type(call: &Call) -> Result<DataType> {
    match call.arguments[1].value().as_ref().and_then(Value::as_str) {
        Some(name) => name.parse(),
        None => Err(call.illegal_type(1, "a constant string that names a type")),
    }
}

fn to_named_type(call: &Call, mode: Mode) -> Result<TypedExpr> {
    let (from, named) = (call.data_type(0), named_type(call)?);
    let is_nullable = named.is_nullable()
        || (from.is_nullable() && !from.base().is_dynamic() && call.context.settings.cast_keep_nullable);
    let to = match *named.base() {
        _ if named.is_low_cardinality() || named != *named.values() => named,
        DataType::DateTime(None) => DataType::DateTime(from.time_zone()),
        DataType::DateTime64 { scale, zone: None } => DataType::DateTime64 { scale, zone: from.time_zone() },
        _ => named,
    };
    convert(call.argument(0), &to.nullable_if(is_nullable && !to.is_nullable()), mode, call.context)
}

fn accurate_or_null(call: &Call, to: &DataType) -> Result<TypedExpr> {
    if !to.nullable().is_nullable() {
        bail!(IllegalTypeOfArgument, "Function {} cannot give {to}, which is never NULL", call.name);
    }
    // From a decimal to an integer, ClickHouse raises an error instead of giving NULL.
    let mode = if call.data_type(0).base().is_decimal() && to.base().is_integer() {
        Mode::Accurate
    } else {
        Mode::AccurateOrNull
    };
    convert(call.argument(0), &to.nullable(), mode, call.context)
}

fn accurate_or_default(call: &Call, to: &DataType, default_at: usize) -> Result<TypedExpr> {
    let default = match call.arguments.get(default_at) {
        Some(default) if default.data_type.to_arrow() == to.to_arrow() => default.retyped(to.clone()),
        Some(default) => {
            bail!(BadArguments, "The default value must be a {to}, but is a {}", default.data_type)
        }
        None => zero(to)?,
    };
    call.call("ifNull", vec![accurate_or_null(call, to)?, default])
}

fn zero(data_type: &DataType) -> Result<TypedExpr> {
    const YEAR_1900: i64 = -25_567;
    match data_type {
        DataType::Date32 => TypedExpr::constant(&YEAR_1900.into(), DataType::Date32),
        other => TypedExpr::default_of(other.clone()),
    }
}

/// What a `to<Type>` function makes of its name and of the constants after its first argument.
struct Target {
    data_type: DataType,
    /// The first argument, in the zone that a conversion to a date was given.
    source: TypedExpr,
    /// How many arguments that took.
    used: usize,
}

fn target(call: &Call) -> Result<Target> {
    let name = ["OrNull", "OrZero", "OrDefault"]
        .iter()
        .fold(&call.name[2..], |name, suffix| name.trim_end_matches(suffix));
    let has = |index: usize, test: fn(&DataType) -> bool| {
        index < call.count() && test(call.data_type(index).base())
    };
    let scale = || {
        let value =
            call.constant(1).and_then(|value| value.as_u64().ok_or_else(|| call.illegal_type(1, "a scale")));
        call.expect(1, DataType::is_unsigned_integer, "a scale").and(value)
    };
    let mut source = call.argument(0);
    if name.starts_with("Decimal") || (name == "Time64" && call.count() > 1) {
        return Ok(Target { data_type: format!("{name}({})", scale()?).parse()?, source, used: 2 });
    }
    if !name.starts_with("Date") {
        return Ok(Target { data_type: name.parse()?, source, used: 1 });
    }
    let has_scale = name.starts_with("DateTime") && has(1, DataType::is_integer);
    let zone_at = 1 + usize::from(has_scale);
    let has_zone = has(zone_at, DataType::is_string);
    let zone = if has_zone { call.zone_argument(zone_at)? } else { None };
    let (scale, shown_zone) = (has_scale.then(scale).transpose()?, zone.or(source.data_type.time_zone()));
    let data_type = match (name, scale) {
        ("DateTime", None | Some(0)) => DataType::DateTime(shown_zone),
        ("DateTime" | "DateTime64", Some(10..)) => {
            bail!(ArgumentOutOfBound, "The scale of a DateTime64 is at most 9")
        }
        ("DateTime" | "DateTime64", _) => {
            DataType::DateTime64 { scale: scale.unwrap_or(3) as u8, zone: shown_zone }
        }
        _ => {
            source = in_zone(source, zone);
            name.parse()?
        }
    };
    Ok(Target { data_type, source, used: zone_at + usize::from(has_zone) })
}

fn in_zone(value: TypedExpr, zone: Option<hothouse_core::TimeZone>) -> TypedExpr {
    let base = match *value.data_type.base() {
        DataType::DateTime(own) => DataType::DateTime(zone.or(own)),
        DataType::DateTime64 { scale, zone: own } => DataType::DateTime64 { scale, zone: zone.or(own) },
        _ => return value,
    };
    value.retyped(base.nullable_if(value.data_type.is_nullable()))
}

fn whole_target(call: &Call) -> Result<Target> {
    let target = target(call)?;
    if target.used < call.count() {
        return Err(call.illegal_type(target.used, "the name of a time zone"));
    }
    Ok(target)
}

fn to_type(call: &Call) -> Result<TypedExpr> {
    if call.arguments.iter().any(|argument| argument.data_type.is_null()) {
        return TypedExpr::default_of(DataType::null());
    }
    let Target { data_type, source, .. } = whole_target(call)?;
    let from = source.data_type.base();
    match from {
        DataType::Nothing => return Ok(source),
        _ if from.is_composite() => return Err(call.illegal_type(0, "a number, a time or a string")),
        _ => {}
    }
    // A large number is an instant, whose date depends on the zone.
    let zone = if data_type.is_date() && from.is_number() { call.zone_argument(1)? } else { None };
    let to = data_type.nullable_if(source.data_type.is_nullable() && !from.is_dynamic());
    if from.is_string() && matches!(data_type, DataType::DateTime64 { .. }) {
        // Unlike the others, it refuses bad text even from a nullable column.
        let parsed = cast(source.retyped(from.clone()), &data_type, call.context)?;
        return Ok(TypedExpr::new(parsed.expr, to));
    }
    match zone {
        Some(time_zone) => cast(source, &to, &FunctionContext { time_zone, ..call.context.clone() }),
        None => cast(source, &to, call.context),
    }
}

fn to_type_or_null(call: &Call) -> Result<TypedExpr> {
    let Target { data_type, source, .. } = whole_target(call)?;
    let from = source.data_type.clone();
    if from.is_integer() && data_type.is_temporal() && call.name.ends_with("OrNull") {
        return convert(source, &data_type.nullable(), Mode::AccurateOrNull, call.context);
    }
    call.expect_string(0)?;
    parse_or_null(call, source, data_type)
}

fn to_type_or_zero(call: &Call) -> Result<TypedExpr> {
    let parsed = to_type_or_null(call)?;
    let zero = zero(&parsed.data_type.without_nullable())?;
    call.call("ifNull", vec![parsed, zero])
}

fn to_type_or_default(call: &Call) -> Result<TypedExpr> {
    let target = target(call)?;
    if call.count() > target.used + 1 {
        return Err(call.wrong_count(&format!("at most {}", target.used + 1)));
    }
    accurate_or_default(call, &target.data_type, target.used)
}

fn to_string(call: &Call) -> Result<TypedExpr> {
    if call.count() == 2 {
        call.expect(0, DataType::is_temporal, "a date or a time")?;
    }
    if call.count() == 2 && !call.arguments[1].is_constant() {
        return to_string_by_zones(call);
    }
    cast(in_zone(call.argument(0), call.zone_argument(1)?), &DataType::String, call.context)
}

fn to_string_by_zones(call: &Call) -> Result<TypedExpr> {
    call.expect_string(1)?;
    let (time, context) = (call.argument(0), call.context.clone());
    let options = FormatOptions::for_casts(context.settings.clone(), context.time_zone);
    call.kernel(DataType::String, move |input| {
        let (times, zones) = (input.array(0)?, input.strings(1)?);
        strings(input.rows(), |row, out| {
            let zone = String::from_utf8_lossy(zones.get(row)).parse()?;
            let text =
                to_strings(&in_zone(time.clone(), Some(zone)).data_type, &times.slice(row, 1), &options);
            out.extend_from_slice(Strings::of(&text)?.get(0));
            Ok(())
        })
    })
}

fn to_fixed_string(call: &Call) -> Result<TypedExpr> {
    call.expect(1, DataType::is_unsigned_integer, "a length")?;
    let to = format!("FixedString({})", call.constant_integer(1)?).parse()?;
    if !call.data_type(0).is_string() {
        return Err(hothouse_core::Error::unsupported(format_args!(
            "toFixedString of {}",
            call.data_type(0)
        )));
    }
    call.cast(0, &to)
}

fn to_interval(call: &Call) -> Result<TypedExpr> {
    let unit = call.constant_string(1)?;
    match hothouse_core::IntervalKind::from_unit(&unit) {
        Some(kind) => call.cast(0, &DataType::Interval(kind)),
        None => bail!(BadArguments, "'{unit}' is not the unit of an interval"),
    }
}
