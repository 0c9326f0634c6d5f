//! One string from several values.

use arrow::array::{Array, AsArray};
use hothouse_core::{DataType, Result, bail, err};
use hothouse_functions::columns::{Strings, reserve_result, strings};
use hothouse_functions::{Call, Function, Kernel, TypedExpr, cast_array};

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("concat", (0, Function::MANY), "The values as text, one after another.", concat)
        .aliases(&["concatAssumeInjective"])
        .case_insensitive(),
    Function::new(
        "concatWithSeparator",
        (1, Function::MANY),
        "The values, with the first between them.",
        |call| {
            let separator = call.constant_bytes(0)?;
            let pieces =
                (1..call.count()).flat_map(|index| [Piece::Text(separator.clone()), Piece::Argument(index)]);
            join(call, pieces.skip(1).collect())
        },
    )
    .aliases(&["concatWithSeparatorAssumeInjective", "concat_ws"]),
    Function::new("format", (2, Function::MANY), "A pattern with a value in the place of each {}.", |call| {
        call.constant(0)?;
        join(call, placeholders(&call.constant_bytes(0)?, call.count() - 1)?)
    }),
    Function::new("arrayStringConcat", (1, 2), "The elements as text, with a separator.", join_elements)
        .aliases(&["array_to_string"]),
    Function::new("char", (1, Function::MANY), "A string with a byte for each number.", |call| {
        (0..call.count()).try_for_each(|index| call.expect_native_number(index).map(drop))?;
        call.kernel(DataType::String, |input| {
            let columns = (0..input.columns().len()).map(|index| input.numbers::<u8>(index));
            let columns = columns.collect::<Result<Vec<_>>>()?;
            strings(input.rows(), |row, out| {
                out.extend(columns.iter().map(|bytes| bytes.get(row)));
                Ok(())
            })
        })
    })
    .case_insensitive(),
];

enum Piece {
    Text(Vec<u8>),
    Argument(usize),
}

fn concat(call: &Call) -> Result<TypedExpr> {
    let all = |test: fn(&DataType) -> bool| call.types().iter().all(test);
    match call.count() {
        0 => TypedExpr::literal(""),
        1 => call.call("toString", call.arguments.clone()),
        _ if all(|found| matches!(found, DataType::Array(_))) => {
            call.call("arrayConcat", call.arguments.clone())
        }
        _ if all(|found| matches!(found, DataType::Map(..))) => {
            call.call("mapConcat", call.arguments.clone())
        }
        _ if all(|found| matches!(found, DataType::Tuple(_))) => {
            call.call("tupleConcat", call.arguments.clone())
        }
        count => join(call, (0..count).map(Piece::Argument).collect()),
    }
}

fn join(call: &Call, pieces: Vec<Piece>) -> Result<TypedExpr> {
    let text = |index| match call.data_type(index).is_string() {
        true => Ok(call.argument(index)),
        false => call.cast(index, &DataType::String),
    };
    let kernel = Kernel::new(DataType::String, move |input| {
        let columns =
            (0..input.columns().len()).map(|index| input.strings(index)).collect::<Result<Vec<_>>>()?;
        strings(input.rows(), |row, out| {
            pieces.iter().try_for_each(|piece| match piece {
                Piece::Text(text) => append(text, out),
                Piece::Argument(index) => append(columns[*index].get(row), out),
            })
        })
    });
    call.apply(kernel, (0..call.count()).map(text).collect::<Result<_>>()?)
}

/// For a string that could otherwise grow to the product of two sizes.
#[inline]
pub(super) fn append(text: &[u8], out: &mut Vec<u8>) -> Result<()> {
    reserve_result((out.len() + text.len()) as u128, 1)?;
    out.extend_from_slice(text);
    Ok(())
}

fn placeholders(mut pattern: &[u8], values: usize) -> Result<Vec<Piece>> {
    let (mut pieces, mut unnumbered, mut has_numbers) = (Vec::new(), 0, false);
    while let Some(brace) = memchr::memchr2(b'{', b'}', pattern) {
        let is_doubled = pattern.get(brace + 1) == Some(&pattern[brace]);
        pieces.push(Piece::Text(pattern[..brace + usize::from(is_doubled)].to_vec()));
        if is_doubled {
            pattern = &pattern[brace + 2..];
            continue;
        }
        let close = memchr::memchr(b'}', &pattern[brace..]).filter(|&close| close > 0);
        let close = brace
            + close.ok_or_else(|| err!(BadArguments, "The pattern of format has an unmatched brace"))?;
        let inside = String::from_utf8_lossy(&pattern[brace + 1..close]);
        let index = if inside.is_empty() { Ok(unnumbered) } else { inside.parse::<usize>() };
        (unnumbered, has_numbers) =
            (unnumbered + usize::from(inside.is_empty()), has_numbers || !inside.is_empty());
        match index {
            _ if has_numbers && unnumbered > 0 => {
                bail!(BadArguments, "The pattern of format mixes {{}} with numbers")
            }
            Ok(index) if index < values => pieces.push(Piece::Argument(index + 1)),
            _ => bail!(BadArguments, "Function format has no value for {{{inside}}}"),
        }
        pattern = &pattern[close + 1..];
    }
    pieces.push(Piece::Text(pattern.to_vec()));
    Ok(pieces)
}

fn join_elements(call: &Call) -> Result<TypedExpr> {
    let (element, context) = (call.expect_array(0)?.clone(), call.context.clone());
    let text = DataType::String.nullable_if(element.is_nullable());
    let separator = if call.count() > 1 { call.constant_bytes(1)? } else { Vec::new() };
    let kernel = Kernel::new(DataType::String, move |input| {
        let arrays = input.array(0)?;
        let offsets = arrays.as_list::<i32>().offsets();
        let elements = cast_array(arrays.as_list::<i32>().values(), &element, &text, &context)?;
        let texts = Strings::of(&elements)?;
        strings(input.rows(), |row, out| {
            let present =
                (offsets[row] as usize..offsets[row + 1] as usize).filter(|&index| elements.is_valid(index));
            present.enumerate().try_for_each(|(ordinal, index)| {
                append(if ordinal > 0 { &separator } else { &[] }, out)?;
                append(texts.get(index), out)
            })
        })
    });
    call.apply(kernel, vec![call.argument(0)])
}
