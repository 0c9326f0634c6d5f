//! The SQL standard's functions on JSON, which take a path such as `$.items[*].name`.

use std::ops::Range;

use hothouse_core::{DataType, Result, err};
use hothouse_functions::columns::{bits, strings};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

use super::document::{Kind, Node, Parser};
use crate::strings::StringCall;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("JSON_EXISTS", (2, 2), "Whether a JSON path such as $.a[0] leads anywhere.", |call| {
        let path = path_argument(call)?;
        let kernel = Kernel::predicate(move |input| {
            let (documents, mut parser) = (input.strings(0)?, Parser::for_input(input)?);
            Ok(bits(input.rows(), |row| !follow(parser.parse(documents.get(row)), &path).is_empty()))
        });
        call.apply(kernel, vec![call.argument(0)])
    }),
    Function::new("JSON_VALUE", (2, 2), "The first plain value at a JSON path.", value),
    Function::new("JSON_QUERY", (2, 2), "The values at a JSON path, as a JSON array.", |call| {
        text(call, |found, out| {
            for (index, node) in found.iter().enumerate() {
                out.extend_from_slice(if index == 0 { b"[" } else { b", " });
                node.write(out);
            }
            out.extend(found.first().map(|_| b']'));
        })
    }),
];

enum PathSegment {
    Key(String),
    Elements(Vec<Range<usize>>),
}

fn path_argument(call: &Call) -> Result<Vec<PathSegment>> {
    call.expect_plain_string(0)?;
    let text = call.constant_string(1)?;
    parse(&text).ok_or_else(|| err!(BadArguments, "'{text}' is not a JSON path"))
}

fn parse(text: &str) -> Option<Vec<PathSegment>> {
    let (mut rest, mut steps) = (text.trim().strip_prefix('$')?, Vec::new());
    while !rest.is_empty() {
        let step;
        (step, rest) = match (rest.strip_prefix('.'), rest.strip_prefix('[')) {
            (Some(rest), _) => key(rest)?,
            (_, Some(rest)) if rest.starts_with(['\'', '"']) => {
                key(rest).and_then(|(key, rest)| Some((key, rest.strip_prefix(']')?)))?
            }
            (_, rest) => {
                let (inside, rest) = rest?.split_once(']')?;
                (PathSegment::Elements(inside.split(',').map(positions).collect::<Option<_>>()?), rest)
            }
        };
        steps.push(step);
    }
    Some(steps)
}

fn key(text: &str) -> Option<(PathSegment, &str)> {
    let (name, rest) = match text.chars().next()? {
        quote @ ('\'' | '"') => text[1..].split_once(quote)?,
        '*' | '.' | '[' => return None,
        _ => text.split_at(text.find(['.', '[']).unwrap_or(text.len())),
    };
    Some((PathSegment::Key(name.into()), rest))
}

fn positions(text: &str) -> Option<Range<usize>> {
    let number = |text: &str| text.trim().parse::<usize>().ok();
    match text.split_once(" to ") {
        Some((start, end)) => Some(number(start)?..number(end)?),
        None if text.trim() == "*" => Some(0..usize::MAX),
        None => number(text).map(|position| position..position.saturating_add(1)),
    }
}

/// Each element is reached at most once, so that a path cannot multiply a document.
fn follow<'a>(root: Option<Node<'a>>, path: &[PathSegment]) -> Vec<Node<'a>> {
    path.iter().fold(Vec::from_iter(root), |nodes, step| match step {
        PathSegment::Key(name) => {
            let member =
                |node: Node<'a>| node.children_of(Kind::Object).find(|(key, _)| **key == *name.as_bytes());
            nodes.into_iter().filter_map(member).map(|(_, child)| child).collect()
        }
        PathSegment::Elements(ranges) => {
            let elements = nodes.into_iter().flat_map(|node| node.children_of(Kind::Array).enumerate());
            let wanted = elements.filter(|(position, _)| ranges.iter().any(|range| range.contains(position)));
            wanted.map(|(_, (_, child))| child).collect()
        }
    })
}

fn value(call: &Call) -> Result<TypedExpr> {
    let settings = &call.context.settings;
    let takes_all = settings.function_json_value_return_type_allow_complex;
    let is_composite = |node: &Node| matches!(node.kind(), Kind::Array | Kind::Object);
    let takes = move |node: &&Node| takes_all || !is_composite(node);
    let value = text(call, move |found, out| match found.iter().find(takes) {
        Some(node) if is_composite(node) => node.write(out),
        Some(node) => out.extend_from_slice(&node.text().unwrap_or(b"null".into())),
        None => {}
    })?;
    if !settings.function_json_value_return_type_allow_nullable {
        return Ok(value);
    }
    let mark = text(call, move |found, out| out.extend(found.iter().find(takes).map(|_| b'1')))?;
    call.call("if", vec![call.call("notEmpty", vec![mark])?, value, TypedExpr::default_of(DataType::null())?])
}

fn text(call: &Call, write: impl Fn(&[Node], &mut Vec<u8>) + Send + Sync + 'static) -> Result<TypedExpr> {
    let path = path_argument(call)?;
    call.kernel(DataType::String, move |input| {
        let (documents, mut parser) = (input.strings(0)?, Parser::for_input(input)?);
        strings(input.rows(), |row, out| {
            write(&follow(parser.parse(documents.get(row)), &path), out);
            Ok(())
        })
    })
}
