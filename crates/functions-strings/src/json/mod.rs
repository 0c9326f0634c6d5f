//! Functions on JSON text. Text that is not JSON, and a path that leads nowhere, give the default value.

mod convert;
mod document;
pub(crate) mod path;
pub(crate) mod rewrite;
pub(crate) mod simple;

use std::borrow::Cow;
use std::sync::Arc;

use hothouse_core::{DataType, EnumType, Result, Value, bail, column};
use hothouse_formats::FormatOptions;
use hothouse_formats::text::{ColumnWriter, Style};
use hothouse_functions::columns::{Input, Number, Numbers, Strings, numbers, strings};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

use self::convert::Converter;
use self::document::{Kind, Node, Parser};
use crate::strings::{Push, string_arrays};

const WITH_PATH: (usize, usize) = (1, Function::MANY);
const WITH_TYPE: (usize, usize) = (2, Function::MANY);

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("isValidJSON", (1, 1), "Whether text is JSON.", |call| {
        number(call, DataType::UInt8, |_| Some(1u8))
    }),
    json("JSONHas", "Whether JSON has a value at a path of keys and positions.", |call| {
        number(call, DataType::UInt8, |_| Some(1u8))
    }),
    json("JSONLength", "The size of the array or the object at a path.", |call| {
        number(call, DataType::UInt64, |node| Some(node.children().count() as u64))
    }),
    json("JSONType", "The kind of the value at a path.", kind),
    json("JSONExtractInt", "The integer at a path.", |call| {
        number(call, DataType::Int64, |node| i64::try_from(strict_integer(node)?).ok())
    }),
    json("JSONExtractUInt", "The unsigned integer at a path.", |call| {
        number(call, DataType::UInt64, |node| u64::try_from(strict_integer(node)?).ok())
    }),
    json("JSONExtractFloat", "The number at a path.", |call| {
        number(call, DataType::Float64, |node| {
            convert::float(node).filter(|_| !matches!(node.kind(), Kind::Bool(_)))
        })
    }),
    json("JSONExtractBool", "The truth value at a path.", |call| {
        number(call, DataType::UInt8, |node| {
            Some(u8::from(matches!(node.kind(), Kind::Bool(true) | Kind::Integer(..=-1 | 1..))))
        })
    }),
    json("JSONExtractString", "The string at a path.", |call| {
        text(call, |_, node, out| out.extend_from_slice(&node.text().unwrap_or_default()))
    }),
    json("JSONExtractRaw", "The JSON at a path.", |call| text(call, |_, node, out| node.write(out))),
    json("JSONKey", "The key of the member at a path.", |call| {
        text(call, |key, _, out| out.extend_from_slice(key))
    }),
    json("JSONExtractKeys", "The keys of the object at a path.", |call| {
        texts(call, |node, push| node.children_of(Kind::Object).try_for_each(|(key, _)| push(&key)))
    }),
    json("JSONExtractArrayRaw", "The JSON of each element of the array at a path.", |call| {
        texts(call, |node, push| node.children_of(Kind::Array).try_for_each(|(_, child)| push(&child.raw())))
    }),
    json("JSONExtractKeysAndValuesRaw", "The key and the JSON of each member at a path.", |call| {
        members(call, call.count(), DataType::String, |converter, child| {
            converter.string(child.raw()).map(Some)
        })
    }),
    Function::new("JSONExtract", WITH_TYPE, "The value at a path, as the type named last.", |call| {
        let result = type_argument(call)?;
        values(call, call.count() - 1, result.clone(), move |converter, node| {
            converter.convert(node, &result)
        })
    })
    .sees_low_cardinality(),
    Function::new("JSONExtractKeysAndValues", WITH_TYPE, "The members at a path that have a type.", |call| {
        let value = type_argument(call)?;
        members(call, call.count() - 1, value.clone(), move |converter, child| {
            converter.convert(child, &value)
        })
    })
    .sees_low_cardinality(),
    Function::new("JSONArrayLength", (1, 1), "The size of a JSON array, or NULL.", |call| {
        values(call, 1, DataType::UInt64.nullable(), |_, node| {
            Ok((node.kind() == Kind::Array).then(|| node.children().count().into()))
        })
    })
    .aliases(&["JSON_ARRAY_LENGTH"]),
    Function::new("toJSONString", (1, 1), "A value as JSON.", to_json),
];

macro_rules! in_any_case {
    ($($name:literal),+) => {
        pub(crate) const IN_ANY_CASE: &[Function] = &[$(
            json(concat!($name, "CaseInsensitive"), concat!("`", $name, "`, where keys match in any ASCII case."), |call| {
                call.bind_like($name)
            }),
        )+];
    };
}
in_any_case!(
    "JSONExtract",
    "JSONExtractArrayRaw",
    "JSONExtractBool",
    "JSONExtractFloat",
    "JSONExtractInt",
    "JSONExtractKeys",
    "JSONExtractKeysAndValues",
    "JSONExtractKeysAndValuesRaw",
    "JSONExtractRaw",
    "JSONExtractString",
    "JSONExtractUInt"
);

const fn json(
    name: &'static str,
    description: &'static str,
    bind: fn(&Call) -> Result<TypedExpr>,
) -> Function {
    Function::new(name, WITH_PATH, description, bind).sees_low_cardinality()
}

fn strict_integer(node: Node) -> Option<i128> {
    convert::integer(node).filter(|_| !matches!(node.kind(), Kind::Bool(_)))
}

fn type_argument(call: &Call) -> Result<DataType> {
    let last = call.count() - 1;
    let Some(name) = call.constant(last)?.as_str().map(str::to_owned) else {
        bail!(IllegalColumn, "The last argument of function {} must be the name of a type", call.name);
    };
    let data_type: DataType = name.parse()?;
    if !can_extract(&data_type) {
        bail!(IllegalTypeOfArgument, "Function {} cannot make a value of type {data_type}", call.name);
    }
    Ok(data_type)
}

fn can_extract(data_type: &DataType) -> bool {
    match data_type.base() {
        DataType::Nothing | DataType::Interval(_) | DataType::AggregateFunction(_) => false,
        DataType::Array(element) => can_extract(element),
        DataType::Map(key, value) => *key.base() == DataType::String && can_extract(value),
        DataType::Tuple(tuple) => tuple.elements.iter().all(can_extract),
        _ => true,
    }
}

enum PathArgument<'a> {
    Key(Strings<'a>),
    /// Counted from 1, or from the end.
    Position(Numbers<i64>),
}

/// Follows the path of each row into its document.
struct Finder<'a> {
    documents: Strings<'a>,
    path: Vec<PathArgument<'a>>,
    parser: Parser<'a>,
    ignores_case: bool,
}

impl<'a> Finder<'a> {
    fn new(input: &'a Input, ignores_case: bool) -> Result<Self> {
        let step = |index| match input.column(index).values().data_type().is_integer() {
            true => input.numbers(index).map(PathArgument::Position),
            false => input.strings(index).map(PathArgument::Key),
        };
        let path = (1..input.columns().len()).map(step).collect::<Result<_>>()?;
        Ok(Self { documents: input.strings(0)?, path, parser: Parser::for_input(input)?, ignores_case })
    }

    /// The value, with its key if it is in an object.
    fn find(&mut self, row: usize) -> Option<(Cow<'_, [u8]>, Node<'_>)> {
        let root = (Cow::default(), self.parser.parse(self.documents.get(row))?);
        self.path.iter().try_fold(root, |(_, node), step| match step {
            PathArgument::Key(keys) => node.children_of(Kind::Object).find(|(key, _)| {
                **key == *keys.get(row) || (self.ignores_case && key.eq_ignore_ascii_case(keys.get(row)))
            }),
            PathArgument::Position(positions) => match positions.get(row) {
                position @ 1.. => node.children().nth(position as usize - 1),
                back => {
                    node.children().nth(node.children().count().checked_sub(back.unsigned_abs() as usize)?)
                }
            },
        })
    }
}

/// The first `count` arguments are the document and the path.
fn lower(
    call: &Call,
    count: usize,
    result: DataType,
    run: impl Fn(&mut Finder, usize) -> Result<arrow::array::ArrayRef> + Send + Sync + 'static,
) -> Result<TypedExpr> {
    call.expect(0, |found| *found.base() == DataType::String || found.is_json(), "a String")?;
    let mut arguments = call.arguments[..count].to_vec();
    if call.data_type(0).is_json() {
        arguments[0] = call.cast(0, &DataType::String)?;
    }
    for index in 1..count {
        call.expect(
            index,
            |found| *found.base() == DataType::String || found.base().is_integer(),
            "a key or a position",
        )?;
    }
    let ignores_case = call.name.ends_with("CaseInsensitive");
    let kernel = Kernel::new(result, move |input| run(&mut Finder::new(input, ignores_case)?, input.rows()));
    call.apply(kernel, arguments)
}

fn number<T: Number>(call: &Call, result: DataType, read: fn(Node) -> Option<T>) -> Result<TypedExpr> {
    lower(call, call.count(), result, move |finder, rows| {
        Ok(numbers(
            (0..rows)
                .map(|row| finder.find(row).and_then(|(_, node)| read(node)).unwrap_or(T::ZERO))
                .collect(),
        ))
    })
}

fn text(call: &Call, write: fn(&[u8], Node, &mut Vec<u8>)) -> Result<TypedExpr> {
    lower(call, call.count(), DataType::String, move |finder, rows| {
        strings(rows, |row, out| {
            finder.find(row).inspect(|(key, node)| write(key, *node, out));
            Ok(())
        })
    })
}

fn texts(call: &Call, fill: fn(Node, &mut Push) -> Result<()>) -> Result<TypedExpr> {
    lower(call, call.count(), DataType::array(DataType::String), move |finder, rows| {
        string_arrays(rows, |row, push| finder.find(row).map_or(Ok(()), |(_, node)| fill(node, push)))
    })
}

fn values(
    call: &Call,
    count: usize,
    result: DataType,
    read: impl Fn(&mut Converter, Node) -> Result<Option<Value>> + Send + Sync + 'static,
) -> Result<TypedExpr> {
    let zone = call.context.time_zone;
    lower(call, count, result.clone(), move |finder, rows| {
        let mut converter = Converter::new(zone);
        converter.expect(rows, &result)?;
        let value = |row| {
            let found = finder.find(row).map(|(_, node)| read(&mut converter, node)).transpose()?;
            Ok(found.flatten().unwrap_or_else(|| result.default_value()))
        };
        column::from_values(&result, &(0..rows).map(value).collect::<Result<Vec<_>>>()?)
    })
}

fn members(
    call: &Call,
    count: usize,
    value: DataType,
    read: impl Fn(&mut Converter, Node) -> Result<Option<Value>> + Send + Sync + 'static,
) -> Result<TypedExpr> {
    let result = DataType::array(DataType::tuple(vec![DataType::String, value.clone()]));
    values(call, count, result, move |converter, node| converter.members(node, &value, &read).map(Some))
}

fn kind(call: &Call) -> Result<TypedExpr> {
    let names = ["Null", "String", "Array", "Bool", "Double", "Int64", "UInt64", "Object"];
    let members = names.into_iter().zip(*b"\0\"[bdiu{").map(|(name, code)| (name.to_owned(), code.into()));
    number(call, DataType::Enum8(Arc::new(EnumType::new(members.collect())?)), |node| {
        Some(match node.kind() {
            Kind::Null => 0,
            Kind::String(_) => b'"',
            Kind::Array => b'[',
            Kind::Bool(_) => b'b',
            Kind::Float(_) => b'd',
            Kind::Integer(value) if value <= i64::MAX.into() => b'i',
            Kind::Integer(_) => b'u',
            Kind::Object => b'{',
        } as i8)
    })
}

fn to_json(call: &Call) -> Result<TypedExpr> {
    let data_type = call.data_type(0).clone();
    let options = FormatOptions::for_casts(call.context.settings.clone(), call.context.time_zone);
    call.kernel(DataType::String, move |input| {
        let values = input.array(0)?;
        let mut writer = ColumnWriter::new(&data_type, &values, &options);
        strings(input.rows(), |row, out| {
            writer.write(row, Style::Json, out);
            Ok(())
        })
    })
}
