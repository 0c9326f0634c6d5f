//! Facts about the server, the query and the types of expressions.

use hothouse_core::settings::{SettingInfo, SettingKind};
use hothouse_core::{DataType, ErrorCode, Nondeterminism, Result, Value, bail};
use hothouse_functions::columns::strings;
use hothouse_functions::{Bind, Call, Function, TypedExpr};

pub(super) const FUNCTIONS: &[Function] = &[
    fact("currentUser", "The name of the user.", |call| text(&call.context.user))
        .aliases(&["user", "current_user", "session_user"])
        .depends_on(Nondeterminism::Identity),
    fact("currentDatabase", "The name of the current database.", |call| text(&call.context.database))
        .aliases(&["DATABASE", "SCHEMA", "current_database", "current_schema"]),
    fact("hostName", "The name of the server's host.", |call| text(&call.context.host_name))
        .aliases(&["hostname"]),
    fact("displayName", "The name that the server shows to clients.", |call| {
        text(&call.context.display_name)
    }),
    fact("version", "The version of the server.", |call| text(&call.context.version)).case_insensitive(),
    fact("revision", "The revision of the native protocol.", |_| {
        TypedExpr::constant(&hothouse_formats::native::REVISION.into(), DataType::UInt32)
    }),
    fact("queryID", "The id of the query.", |call| text(&call.context.query_id)).aliases(&["query_id"]),
    fact("initialQueryID", "The id of the query that the client sent.", |call| text(&call.context.query_id))
        .aliases(&["initial_query_id"]),
    fact("initialQueryStartTime", "When the query started.", |call| call.call("now", Vec::new()))
        .aliases(&["initial_query_start_time"]),
    fact("connectionId", "0, as for any client but MySQL's.", |_| TypedExpr::default_of(DataType::UInt64))
        .aliases(&["connection_id"])
        .case_insensitive(),
    fact("tcpPort", "The port of the native protocol, as the config has it.", |call| {
        TypedExpr::constant(&call.context.tcp_port.into(), DataType::UInt16)
    }),
    Function::new("errorCodeToName", (1, 1), "The name of an error code that Hothouse uses.", |call| {
        call.expect_integer(0)?;
        call.kernel(DataType::String.low_cardinality(), |input| {
            let codes = input.numbers::<i32>(0)?.map(|code| code);
            strings(input.rows(), |row, out| {
                out.extend(
                    ErrorCode::from_number(codes[row])
                        .map_or(if codes[row] == 0 { "OK" } else { "" }, ErrorCode::name)
                        .bytes(),
                );
                Ok(())
            })
        })
    }),
    fact("uptime", "The seconds since the server started.", |call| {
        TypedExpr::constant(&call.context.uptime.as_secs().into(), DataType::UInt32)
    }),
    Function::new("getSetting", (1, 1), "The value of a setting.", setting).depends_on(Nondeterminism::Query),
    Function::new(
        "getSettingOrDefault",
        (2, 2),
        "The value of a setting, or a default if there is none.",
        setting,
    )
    .depends_on(Nondeterminism::Query)
    .sees_nulls(),
    Function::new("getMacro", (1, 1), "The value of a macro of the config.", macro_value)
        .depends_on(Nondeterminism::Query),
    of_argument("toTypeName", "The name of the argument's type.", |call| {
        text(&call.data_type(0).shown_name(call.context.settings.print_pretty_type_names))
    }),
    of_argument("toColumnTypeName", "What ClickHouse calls the argument's form in memory.", |call| {
        let name = column_name(call.data_type(0));
        text(&if call.arguments[0].is_constant() { format!("Const({name})") } else { name })
    }),
    of_argument("getSizeOfEnumType", "The number of an enum's members.", |call| {
        match call.data_type(0).base().as_enum() {
            Some(members) => TypedExpr::constant(
                &members.members().len().into(),
                DataType::integer(false, call.data_type(0).base().fixed_size().unwrap_or(2)),
            ),
            None => Err(call.illegal_type(0, "an enum")),
        }
    }),
    of_argument("isConstant", "Whether the argument is a constant.", |call| {
        TypedExpr::literal(u8::from(call.arguments[0].is_constant()))
    }),
    of_argument("defaultValueOfArgumentType", "The default value of the argument's type.", |call| {
        TypedExpr::default_of(call.data_type(0).clone())
    }),
    of_argument("defaultValueOfTypeName", "The default value of a named type.", |call| {
        TypedExpr::default_of(call.constant_string(0)?.parse()?)
    }),
    of_argument("toLowCardinality", "The value as a `LowCardinality`.", low_cardinality),
];

const fn fact(name: &'static str, description: &'static str, bind: Bind) -> Function {
    Function::new(name, (0, 0), description, bind).depends_on(Nondeterminism::Query)
}

const fn of_argument(name: &'static str, description: &'static str, bind: Bind) -> Function {
    Function::new(name, (1, 1), description, bind).sees_type_names()
}

fn text(text: &str) -> Result<TypedExpr> {
    TypedExpr::literal(text)
}

fn column_name(data_type: &DataType) -> String {
    let around = |family: &str, inner: &[&DataType]| {
        format!("{family}({})", Vec::from_iter(inner.iter().map(|own| column_name(own))).join(", "))
    };
    let size = data_type.fixed_size().unwrap_or(0);
    match data_type.values() {
        DataType::Nullable(inner) if !inner.is_dynamic() => around("Nullable", &[inner]),
        DataType::LowCardinality(inner) => around("LowCardinality", &[inner]),
        DataType::Array(element) => around("Array", &[element]),
        DataType::Map(key, value) => around("Map", &[key, value]),
        DataType::Tuple(tuple) => around("Tuple", &Vec::from_iter(&tuple.elements)),
        DataType::Decimal { .. } | DataType::Decimal256 { .. } => format!("Decimal{}", 8 * size),
        DataType::DateTime64 { .. } => "DateTime64".into(),
        DataType::Bool | DataType::Date | DataType::DateTime(_) => DataType::integer(false, size).to_string(),
        DataType::Date32
        | DataType::Time
        | DataType::Enum8(_)
        | DataType::Enum16(_)
        | DataType::Interval(_) => DataType::integer(true, size).to_string(),
        other => other.to_string(),
    }
}

fn setting(call: &Call) -> Result<TypedExpr> {
    let (name, settings) = (call.constant_string(0)?, &call.context.settings);
    match (SettingInfo::find(&name), call.arguments.get(1)) {
        (Some(setting), _) => TypedExpr::literal(match setting.value(settings) {
            _ if name == "max_threads" => settings.threads().into(),
            value if setting.kind == SettingKind::Seconds => value.as_f64().map_or(value, Value::Float),
            value => value,
        }),
        (None, Some(default)) => Ok(default.clone()),
        (None, None) => bail!(UnknownSetting, "Unknown setting '{name}'"),
    }
}

fn macro_value(call: &Call) -> Result<TypedExpr> {
    let name = call.constant_string(0)?;
    match call.context.macros.get(&name) {
        Some(value) => text(value),
        None => bail!(NoElementsInConfig, "No macro {name} in config"),
    }
}

fn low_cardinality(call: &Call) -> Result<TypedExpr> {
    let can_be = |found: &DataType| found.low_cardinality().is_low_cardinality();
    Ok(call.arguments[0]
        .retyped(call.expect(0, can_be, "a number, a string, a date or a time")?.low_cardinality()))
}
