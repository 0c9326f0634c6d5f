//! Type names, from SQL and from the wire.

use std::collections::HashSet;
use std::str::FromStr;
use std::sync::Arc;

use super::alias::{GEOMETRIES, geometry};
use super::{
    AggregateCall, DataType, EnumType, Header, IntervalKind, JsonType, NamedType, TypeBinder, Value,
};
use crate::quoting::read_quoted;
use crate::{Error, Result, bail, err, suggestion};

const MAX_DEPTH: usize = 64;
const MAX_DIMENSION: i64 = 1 << 20;
const MAX_FIXED_STRING: i64 = 0xFF_FFFF;

/// Other spellings, in any case, for each family.
const ALIASES: &[(&str, &[&str])] = &[
    ("Bool", &["bool", "boolean"]),
    ("Int8", &["tinyint", "int1", "byte"]),
    ("Int16", &["smallint"]),
    ("Int32", &["int", "integer", "mediumint"]),
    ("Int64", &["bigint", "signed"]),
    ("UInt16", &["year"]),
    ("UInt64", &["unsigned", "bit", "set"]),
    ("Float32", &["float", "real", "single"]),
    ("Float64", &["double"]),
    ("Decimal", &["decimal", "dec", "numeric", "fixed"]),
    ("Decimal32", &["decimal32"]),
    ("Decimal64", &["decimal64"]),
    ("Decimal128", &["decimal128"]),
    ("Decimal256", &["decimal256"]),
    ("JSON", &["json"]),
    ("Time", &["time"]),
    ("Time64", &["time64"]),
    ("Date", &["date"]),
    ("Date32", &["date32"]),
    ("DateTime", &["datetime", "datetime32", "timestamp"]),
    ("DateTime64", &["datetime64"]),
    ("Enum", &["enum"]),
    ("IPv4", &["inet4"]),
    ("IPv6", &["inet6"]),
    ("FixedString", &["binary"]),
    ("String", &["char", "character", "nchar", "national", "varchar", "varchar2", "nvarchar", "varbinary"]),
    ("String", &["text", "tinytext", "mediumtext", "longtext", "clob"]),
    ("String", &["blob", "tinyblob", "mediumblob", "longblob", "bytea"]),
];

/// The families that take arguments.
const PARAMETRIC: &str = "AggregateFunction Array DateTime DateTime64 Decimal Decimal32 Decimal64 Decimal128 \
                          Decimal256 Dynamic Enum Enum8 Enum16 FixedString JSON LowCardinality Map Nested \
                          Nullable QBit SimpleAggregateFunction Time64 Tuple Variant";

const UNSUPPORTED: &[&str] = &["Geometry", "Object"];

impl DataType {
    /// The names that a type can start with, but for those of intervals.
    pub fn families() -> impl Iterator<Item = &'static str> {
        let names = Self::PLAIN.map(|(name, _)| name).into_iter().chain(GEOMETRIES.map(|(name, _)| name));
        names.chain(PARAMETRIC.split_whitespace())
    }

    /// Each name that is accepted in any case, with its family.
    pub fn aliases() -> impl Iterator<Item = (&'static str, &'static str)> {
        ALIASES.iter().flat_map(|(family, names)| names.iter().map(move |name| (*name, *family)))
    }

    /// Reads the type name at the start of `text`, and returns how many bytes it took.
    pub fn parse_prefix(text: &str) -> Result<(Self, usize)> {
        let mut parser = TypeParser { text, position: 0 };
        Ok((parser.data_type(0)?, parser.position))
    }
}

impl FromStr for DataType {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut parser = TypeParser { text, position: 0 };
        let data_type = parser.data_type(0)?;
        parser.end().map(|()| data_type)
    }
}

/// Reads a structure such as `id UInt64, name String`.
impl FromStr for Header {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut parser = TypeParser { text, position: 0 };
        let mut columns = Vec::new();
        while columns.is_empty() || (parser.eat(',') && !parser.rest().is_empty()) {
            columns.push(NamedType::new(parser.name()?, parser.data_type(0)?));
        }
        parser.end().map(|()| columns.into())
    }
}

impl AggregateCall {
    /// Reads a function with its parameters, such as `quantile(0.9)`.
    pub fn parse(function: &str, arguments: Vec<DataType>) -> Result<Self> {
        let mut parser = TypeParser { text: function, position: 0 };
        let (function, parameters) = (parser.name()?, parser.arguments(TypeParser::parameter)?);
        parser.end().map(|()| Self { function, parameters, arguments })
    }
}

struct TypeParser<'a> {
    text: &'a str,
    position: usize,
}

impl<'a> TypeParser<'a> {
    fn data_type(&mut self, depth: usize) -> Result<DataType> {
        if depth > MAX_DEPTH {
            bail!(TooDeepRecursion, "A type is nested more than {MAX_DEPTH} levels deep");
        }
        let written = self.name()?;
        let alias =
            ALIASES.iter().find(|(_, names)| names.iter().any(|name| name.eq_ignore_ascii_case(&written)));
        let mut family = alias.map_or(written.as_str(), |(family, _)| family);
        if alias.is_some() {
            self.eat_words(&["precision", "char", "character"]);
            if self.eat_words(&["varying"]) || (self.eat_words(&["large"]) && self.eat_words(&["object"])) {
                family = "String";
            }
        }
        if let Some((_, plain)) = DataType::PLAIN.iter().find(|(name, _)| *name == family) {
            return self.plain(plain.clone());
        }
        if let Some(kind) =
            IntervalKind::all().find(|kind| family.strip_prefix("Interval") == Some(kind.name()))
        {
            return Ok(DataType::Interval(kind));
        }
        match family {
            "Array" | "Nullable" | "LowCardinality" | "Map" => {
                container(family, self.arguments(|parser| parser.data_type(depth + 1))?)
            }
            "Tuple" => self.tuple(depth),
            "Nested" => match self.tuple(depth)? {
                fields @ DataType::Tuple(_) if fields.fields().is_some_and(|tuple| tuple.names.is_some()) => {
                    Ok(DataType::nested(fields))
                }
                _ => bail!(EmptyDataPassed, "Nested needs fields with names"),
            },
            "Variant" => DataType::variant(self.arguments(|parser| parser.data_type(depth + 1))?),
            "Dynamic" => {
                let limits = self.arguments(|parser| {
                    parser.limit("max_types", 254)?.ok_or_else(|| parser.expected("max_types"))
                })?;
                Ok(DataType::dynamic(limits.last().map_or(DataType::DEFAULT_MAX_TYPES, |limit| *limit as u8)))
            }
            "JSON" => self.json(depth),
            "QBit" if depth > 0 => Err(Error::unsupported("A QBit inside another type")),
            "QBit" => self.qbit(),
            "Time64" => match self.arguments(Self::integer)?[..] {
                [] => Ok(DataType::Time64 { scale: 3 }),
                [scale @ 0..=9] => Ok(DataType::Time64 { scale: scale as u8 }),
                _ => bail!(ArgumentOutOfBound, "Time64 takes one scale, from 0 to 9"),
            },
            _ if let Some(geometry) = geometry(family) => Ok(geometry),
            "AggregateFunction" | "SimpleAggregateFunction" => self.aggregate_function(family, depth),
            "Enum" | "Enum8" | "Enum16" => self.enumeration(family),
            "DateTime" | "DateTime64" => self.date_time(family),
            "Decimal" | "Decimal32" | "Decimal64" | "Decimal128" | "Decimal256" => {
                decimal(family, &self.arguments(Self::integer)?)
            }
            "FixedString" => match self.arguments(Self::integer)?[..] {
                [length @ 1..=MAX_FIXED_STRING] => Ok(DataType::FixedString(length as usize)),
                [..=0] => bail!(UnexpectedAstStructure, "The length of a FixedString must be positive"),
                [_] => bail!(
                    ArgumentOutOfBound,
                    "The length of a FixedString must be at most {MAX_FIXED_STRING}"
                ),
                _ => bail!(NumberOfArgumentsDoesntMatch, "FixedString takes one argument, its length"),
            },
            _ if UNSUPPORTED.iter().any(|name| name.eq_ignore_ascii_case(family)) => {
                Err(Error::unsupported(format_args!("The data type {family}")))
            }
            _ => {
                let hint = suggestion(family, DataType::families());
                bail!(UnknownType, "Unknown data type family: {family}{hint}")
            }
        }
    }

    /// Passes over the display width and the sign that MySQL writes after a type.
    fn plain(&mut self, data_type: DataType) -> Result<DataType> {
        let has_arguments = !self.arguments(Self::integer)?.is_empty();
        if has_arguments && !data_type.is_number() && data_type != DataType::String {
            bail!(DataTypeCannotHaveArguments, "Data type {data_type} cannot have arguments");
        }
        match data_type.fixed_size() {
            Some(bytes) if data_type.is_signed_integer() && !self.eat_words(&["signed"]) => {
                Ok(DataType::integer(!self.eat_words(&["unsigned"]), bytes))
            }
            _ => Ok(data_type),
        }
    }

    fn tuple(&mut self, depth: usize) -> Result<DataType> {
        let elements = self.arguments(|parser| {
            let start = parser.position;
            let name = parser.name()?;
            let is_named = parser.rest().starts_with(|next: char| next.is_ascii_alphabetic());
            if !is_named {
                parser.position = start;
            }
            Ok((is_named.then_some(name), parser.data_type(depth + 1)?))
        })?;
        let names: HashSet<_> = elements.iter().filter_map(|(name, _)| name.as_ref()).collect();
        if names.is_empty() {
            Ok(DataType::tuple(elements.into_iter().map(|(_, element)| element).collect()))
        } else if elements.iter().any(|(name, _)| name.is_none()) {
            bail!(BadArguments, "Names are given for only some elements of a Tuple")
        } else if names.len() < elements.len() {
            bail!(DuplicateColumn, "The names of a Tuple's elements must be unique")
        } else {
            Ok(DataType::named_tuple(
                elements.into_iter().map(|(name, element)| (name.unwrap_or_default(), element)),
            ))
        }
    }

    fn json(&mut self, depth: usize) -> Result<DataType> {
        let (mut json, mut patterns) = (JsonType::default(), Vec::new());
        self.arguments(|parser| {
            if let Some(limit) = parser.limit("max_dynamic_types", 254)? {
                json.max_types = limit as u8;
            } else if let Some(limit) = parser.limit("max_dynamic_paths", 10_000)? {
                json.max_paths = limit;
            } else if !parser.eat_words(&["skip"]) {
                json.add_path(parser.path()?, parser.data_type(depth + 1)?)?;
            } else if parser.eat_words(&["regexp"]) {
                patterns.push(parser.quoted('\'')?);
            } else {
                json.skipped_paths.push(parser.path()?);
            }
            Ok(())
        })?;
        json.skipped_paths.sort();
        json.skipped_paths.dedup();
        json.skip_patterns(patterns)?;
        if let Some(path) = json.typed_paths.iter().find(|path| json.skips(path.as_bytes())) {
            bail!(BadArguments, "The path {path} of a JSON type both has a type and is skipped");
        }
        Ok(DataType::Json(json.into()))
    }

    fn qbit(&mut self) -> Result<DataType> {
        let mut element = None;
        let numbers = self.arguments(|parser| match element {
            None => parser.data_type(1).map(|own| element = Some(own)).map(|()| 0),
            Some(_) => parser.integer(),
        })?;
        match (element.filter(|own| own.is_float() || *own == DataType::Int8), &numbers[..]) {
            (Some(element), &[_, dimension @ 1..=MAX_DIMENSION]) => {
                Ok(DataType::qbit(element, dimension as usize))
            }
            (Some(_), [_, _, _]) => Err(Error::unsupported("A QBit with a stride")),
            _ => bail!(
                IllegalTypeOfArgument,
                "QBit takes a float type or Int8, and a dimension up to {MAX_DIMENSION}"
            ),
        }
    }

    fn path(&mut self) -> Result<String> {
        let mut path = self.name()?;
        while self.eat('.') {
            path = format!("{path}.{}", self.name()?);
        }
        Ok(path)
    }

    /// `name = number`, if that comes next.
    fn limit(&mut self, name: &str, max: u32) -> Result<Option<u32>> {
        if !(self.eat_words(&[name]) && self.eat('=')) {
            return Ok(None);
        }
        let limit = u32::try_from(self.integer()?).ok().filter(|limit| *limit <= max);
        limit.map(Some).ok_or_else(|| err!(UnexpectedAstStructure, "{name} must be from 0 to {max}"))
    }

    fn aggregate_function(&mut self, family: &str, depth: usize) -> Result<DataType> {
        let (mut version, mut function, mut arguments) = (None, None, Vec::new());
        self.arguments(|parser| {
            match function {
                Some(_) => arguments.push(parser.data_type(depth + 1)?.into_values()),
                None if version.is_none()
                    && parser.rest().starts_with(|next: char| next.is_ascii_digit()) =>
                {
                    version = Some(parser.integer()?.unsigned_abs());
                }
                None => function = Some((parser.name()?, parser.arguments(Self::parameter)?)),
            }
            Ok(())
        })?;
        let Some((function, parameters)) = function else {
            bail!(NumberOfArgumentsDoesntMatch, "{family} takes a function and the types of its arguments");
        };
        let (binder, call) = (TypeBinder::installed()?, AggregateCall { function, parameters, arguments });
        match family {
            "AggregateFunction" => (binder.aggregate_function)(call, version),
            _ => (binder.simple_aggregate_function)(call),
        }
    }

    /// A string, a number or a Boolean.
    fn parameter(&mut self) -> Result<Value> {
        let rest = self.rest();
        if rest.starts_with('\'') {
            return self.quoted('\'').map(Value::from);
        }
        let text = rest[..rest.find([',', ')']).unwrap_or(rest.len())].trim_end();
        let value = (text.parse().map(Value::UInt).ok())
            .or_else(|| text.parse().map(Value::Int).ok())
            .or_else(|| text.parse().map(Value::Float).ok())
            .or_else(|| text.parse().map(Value::Bool).ok());
        value.ok_or_else(|| self.expected("a number or a string")).inspect(|_| self.advance(text.len()))
    }

    fn enumeration(&mut self, family: &str) -> Result<DataType> {
        let mut previous = 0;
        let members = self.arguments(|parser| {
            let name = parser.quoted('\'')?;
            previous = if parser.eat('=') { parser.integer()? } else { previous + 1 };
            match i16::try_from(previous) {
                Ok(number) if family != "Enum8" || i8::try_from(number).is_ok() => Ok((name, number)),
                _ => bail!(
                    ArgumentOutOfBound,
                    "Value {previous} for element '{name}' exceeds the range of {family}"
                ),
            }
        })?;
        let is_small = family != "Enum16" && members.iter().all(|(_, number)| i8::try_from(*number).is_ok());
        let values = Arc::new(EnumType::new(members)?);
        Ok(if is_small { DataType::Enum8(values) } else { DataType::Enum16(values) })
    }

    fn date_time(&mut self, family: &str) -> Result<DataType> {
        let (mut scale, mut zone) = (None, None);
        self.arguments(|parser| {
            if zone.is_none() && parser.rest().starts_with('\'') {
                let name = parser.quoted('\'')?;
                zone = if name.is_empty() { None } else { Some(name.parse()?) };
            } else if scale.is_none() && zone.is_none() {
                scale = Some(parser.integer()?);
            } else {
                bail!(NumberOfArgumentsDoesntMatch, "{family} takes at most a scale and a time zone");
            }
            Ok(())
        })?;
        match (family, scale.unwrap_or(if family == "DateTime" { 0 } else { 3 })) {
            ("DateTime", 0) => Ok(DataType::DateTime(zone)),
            (_, scale @ 0..=9) => Ok(DataType::DateTime64 { scale: scale as u8, zone }),
            (_, scale) => {
                bail!(ArgumentOutOfBound, "Scale {scale} is out of bounds for DateTime64: it must be 0 to 9")
            }
        }
    }

    /// The list in parentheses, if there is one.
    fn arguments<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        if self.eat('(') {
            while !self.eat(')') {
                items.push(item(self)?);
                if !self.eat(',') && !self.rest().starts_with(')') {
                    return Err(self.expected("a comma or a closing parenthesis"));
                }
            }
        }
        Ok(items)
    }

    fn rest(&self) -> &'a str {
        self.text[self.position..].trim_start()
    }

    fn advance(&mut self, bytes: usize) {
        self.position = self.text.len() - self.rest().len() + bytes;
    }

    fn eat(&mut self, symbol: char) -> bool {
        let found = self.rest().starts_with(symbol);
        if found {
            self.advance(1);
        }
        found
    }

    fn peek_word(&self) -> &'a str {
        let rest = self.rest();
        &rest[..rest.find(|next: char| !next.is_ascii_alphanumeric() && next != '_').unwrap_or(rest.len())]
    }

    fn eat_words(&mut self, choices: &[&str]) -> bool {
        let word = self.peek_word();
        let found = choices.iter().any(|choice| choice.eq_ignore_ascii_case(word));
        if found {
            self.advance(word.len());
        }
        found
    }

    fn name(&mut self) -> Result<String> {
        match (self.rest().chars().next(), self.peek_word()) {
            (Some(mark @ ('`' | '"')), _) => self.quoted(mark),
            (_, "") => Err(self.expected("a name")),
            (_, word) => {
                self.advance(word.len());
                Ok(word.to_owned())
            }
        }
    }

    fn quoted(&mut self, mark: char) -> Result<String> {
        let quoted = self.rest().starts_with(mark).then(|| read_quoted(self.rest().as_bytes())).flatten();
        let (value, length) = quoted.ok_or_else(|| self.expected("a quoted string"))?;
        self.advance(length);
        String::from_utf8(value).map_err(|_| Error::unsupported("Invalid UTF-8 in a type name"))
    }

    fn integer(&mut self) -> Result<i64> {
        let sign = if self.eat('-') { -1 } else { 1 };
        let digits = self.peek_word();
        let magnitude: i64 = digits.parse().map_err(|_| self.expected("a whole number"))?;
        self.advance(digits.len());
        Ok(sign * magnitude)
    }

    fn end(&self) -> Result<()> {
        if self.rest().is_empty() { Ok(()) } else { Err(self.expected("the end")) }
    }

    fn expected(&self, what: &str) -> Error {
        let found: String = self.rest().chars().take(20).collect();
        err!(SyntaxError, "Syntax error in a data type: expected {what} at '{found}'")
    }
}

fn container(family: &str, arguments: Vec<DataType>) -> Result<DataType> {
    match (family, &arguments[..]) {
        ("Array", [element]) => Ok(DataType::array(element.clone())),
        ("Nullable", [inner]) if inner.can_be_inside_nullable() => Ok(inner.nullable()),
        ("LowCardinality", [inner]) if inner.can_be_inside_low_cardinality() => Ok(inner.low_cardinality()),
        ("Nullable" | "LowCardinality", [inner]) => {
            bail!(IllegalTypeOfArgument, "Nested type {inner} cannot be inside {family} type")
        }
        ("Map", [key, _]) if key.is_nullable() => bail!(BadArguments, "Map cannot have a key of type {key}"),
        ("Map", [key, value]) => Ok(DataType::map(key.clone(), value.clone())),
        _ => bail!(NumberOfArgumentsDoesntMatch, "Wrong number of arguments for the data type {family}"),
    }
}

fn decimal(family: &str, arguments: &[i64]) -> Result<DataType> {
    let (precision, scale) = match (family, arguments) {
        ("Decimal", []) => (10, 0),
        ("Decimal", [precision]) => (*precision, 0),
        ("Decimal", [precision, scale]) => (*precision, *scale),
        ("Decimal32", [scale]) => (9, *scale),
        ("Decimal64", [scale]) => (18, *scale),
        ("Decimal128", [scale]) => (38, *scale),
        ("Decimal256", [scale]) => (76, *scale),
        _ => bail!(NumberOfArgumentsDoesntMatch, "Wrong number of arguments for the data type {family}"),
    };
    if !(1..=76).contains(&precision) || !(0..=precision).contains(&scale) {
        bail!(ArgumentOutOfBound, "Precision {precision} and scale {scale} are out of bounds for Decimal");
    }
    Ok(DataType::decimal(precision as u8, scale as u8))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_read_as_in_clickhouse() {
        for (written, name) in [
            (
                "Map(String,Array(LowCardinality(Nullable(UInt8))))",
                "Map(String, Array(LowCardinality(Nullable(UInt8))))",
            ),
            ("Tuple(a Int8, `b c` Tuple(UUID, IPv6))", "Tuple(a Int8, `b c` Tuple(UUID, IPv6))"),
            ("Enum('b' = 2, 'it''s' = -1, 'c')", "Enum8('it\\'s' = -1, 'c' = 0, 'b' = 2)"),
            ("decimal32(2)", "Decimal(9, 2)"),
            ("DateTime(3, 'UTC')", "DateTime64(3, 'UTC')"),
            ("INT(11) UNSIGNED", "UInt32"),
            ("double precision", "Float64"),
            ("Variant(UInt8, String, UInt8)", "Variant(String, UInt8)"),
            (
                "json(SKIP x.y, a.b Int8, max_dynamic_paths = 9)",
                "JSON(max_dynamic_paths=9, `a.b` Int8, SKIP `x.y`)",
            ),
            ("NATIONAL CHARACTER VARYING(10)", "String"),
        ] {
            assert_eq!(written.parse::<DataType>().unwrap().to_string(), name);
        }
    }

    #[test]
    fn bad_names_get_clickhouse_codes() {
        let deep = "Array(".repeat(10_000);
        for (written, code) in [
            ("Nullable(Array(UInt8))", 43),
            ("Map(Nullable(String), UInt8)", 36),
            ("Decimal(5, 7)", 69),
            ("Enum8('a' = 300)", 69),
            ("Enum('a', 'a')", 62),
            ("string", 50),
            ("Array(QBit(Float32, 8))", 48),
            ("Nullable(Dynamic)", 43),
            ("Variant(Nullable(String))", 36),
            ("JSON(a Int8, SKIP a)", 36),
            ("Array(UInt8", 62),
            (&deep, 306),
        ] {
            assert_eq!(written.parse::<DataType>().unwrap_err().code().number(), code, "{written}");
        }
    }

    #[test]
    fn a_prefix_ends_with_its_type() {
        assert_eq!(DataType::parse_prefix("Int8 DEFAULT 1").unwrap(), (DataType::Int8, 4));
    }
}
