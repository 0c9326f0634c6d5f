//! JSON text from JSON text.

use hothouse_core::{DataType, Result, err};
use hothouse_formats::text::write_json_string;
use hothouse_functions::columns::{reserve_result, strings};
use hothouse_functions::{Call, Function, TypedExpr};

use super::document::{Kind, Node, Parser};
use crate::strings::StringCall;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new(
        "JSONMergePatch",
        (1, Function::MANY),
        "Objects merged, with the later ones' members in place of the earlier ones'.",
        |call| rewrite(call, call.count(), merge),
    )
    .aliases(&["jsonMergePatch"]),
    Function::new(
        "prettyPrintJSON",
        (1, 2),
        "JSON with a line for each value, indented by so many spaces.",
        |call| {
            let step = if call.count() == 2 { call.constant_integer(1)?.clamp(0, 32) as usize } else { 4 };
            rewrite(call, 1, move |roots, out| indent(roots[0], 0, step, out))
        },
    ),
];

fn rewrite(
    call: &Call,
    count: usize,
    write: impl Fn(&[Node], &mut Vec<u8>) -> Result<()> + Send + Sync + 'static,
) -> Result<TypedExpr> {
    (0..count).try_for_each(|index| call.expect_plain_string(index).map(drop))?;
    call.kernel(DataType::String, move |input| {
        let texts = (0..count).map(|index| input.strings(index)).collect::<Result<Vec<_>>>()?;
        let mut parsers = (0..count).map(|_| Parser::for_input(input)).collect::<Result<Vec<_>>>()?;
        strings(input.rows(), |row, out| {
            let roots: Option<Vec<_>> =
                parsers.iter_mut().zip(&texts).map(|(parser, texts)| parser.parse(texts.get(row))).collect();
            write(&roots.ok_or_else(|| err!(BadArguments, "The text is not JSON"))?, out)
        })
    })
}

fn merge(values: &[Node], out: &mut Vec<u8>) -> Result<()> {
    let objects =
        &values[values.iter().rposition(|own| own.kind() != Kind::Object).map_or(0, |last| last + 1)..];
    if objects.is_empty() {
        values[values.len() - 1].write(out);
        return Ok(());
    }
    let (mut members, mut places) = (Vec::<(_, Vec<_>)>::new(), std::collections::HashMap::new());
    for (key, value) in objects.iter().flat_map(|object| object.children()) {
        let place = *places.entry(key.clone()).or_insert(members.len());
        members.extend((place == members.len()).then_some((key, Vec::new())));
        members[place].1.push(value);
    }
    out.push(b'{');
    for (position, (key, values)) in members.iter().enumerate() {
        out.extend((position > 0).then_some(b','));
        write_json_string(key, false, out);
        out.push(b':');
        merge(values, out)?;
    }
    out.push(b'}');
    Ok(())
}

fn indent(node: Node, margin: usize, step: usize, out: &mut Vec<u8>) -> Result<()> {
    if node.children().next().is_none() {
        node.write(out);
        return Ok(());
    }
    let [open, close] = if node.kind() == Kind::Object { *b"{}" } else { *b"[]" };
    for (position, (key, child)) in node.children().enumerate() {
        out.extend([if position == 0 { open } else { b',' }, b'\n']);
        out.resize(out.len() + margin + step, b' ');
        if node.kind() == Kind::Object {
            write_json_string(&key, false, out);
            out.extend(b": ");
        }
        reserve_result(out.len() as u128, 1)?;
        indent(child, margin + step, step, out)?;
    }
    out.push(b'\n');
    out.resize(out.len() + margin, b' ');
    out.push(close);
    Ok(())
}
