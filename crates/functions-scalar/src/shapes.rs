//! Points, lines and polygons in a plane: their well-known text, and their measures.

use hothouse_core::float_text;
use hothouse_core::{DataType, Result, Value, err};
use hothouse_functions::{Call, Function, TypedExpr};
use itertools::Itertools;

use crate::by_row::by_row;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("wkt", (1, 1), "A shape as well-known text.", write).sees_type_names(),
    reader("readWKTPoint"),
    reader("readWKTMultiPoint"),
    reader("readWKTLineString"),
    reader("readWKTMultiLineString"),
    reader("readWKTRing"),
    reader("readWKTPolygon"),
    reader("readWKTMultiPolygon"),
    Function::new("flipCoordinates", (1, 1), "A shape with x and y swapped.", |call| {
        let own = shape(call)?.0;
        by_row(call, &[own], call.data_type(0).clone(), |row| Ok(flipped(&row[0])))
    })
    .sees_type_names(),
    Function::new(
        "polygonAreaCartesian",
        (1, 1),
        "The area of rings, which is negative for one that runs counterclockwise.",
        |call| measure(call, |[x, y], [next_x, next_y]| (next_x * y - x * next_y) / 2.0),
    ),
    Function::new("polygonPerimeterCartesian", (1, 1), "The length of their edges.", |call| {
        measure(call, |[x, y], [next_x, next_y]| (next_x - x).hypot(next_y - y))
    }),
    Function::new(
        "pointInEllipses",
        (6, Function::MANY),
        "Whether x and y are in any ellipse, each a centre and two half-axes.",
        in_ellipses,
    ),
];

const fn reader(name: &'static str) -> Function {
    Function::new(name, (1, 1), "A shape from its well-known text.", read)
}

/// The type of the first argument, with its name.
fn shape(call: &Call) -> Result<(DataType, String)> {
    let given = call.data_type(0);
    let levels = std::iter::successors(Some(given.values().clone()), DataType::element).collect_vec();
    let is_point = levels
        .last()
        .and_then(DataType::fields)
        .is_some_and(|own| own.elements.len() == 2 && own.elements.iter().all(DataType::is_number));
    let name = match (given, ["Point", "Ring", "Polygon", "MultiPolygon"].get(levels.len() - 1)) {
        (DataType::Alias(alias), _) if is_point => alias.name,
        (_, Some(name)) if is_point => name,
        _ => return Err(call.illegal_type(0, "a point, or arrays of points")),
    };
    Ok((name.parse()?, name.into()))
}

fn coordinates(point: &Value) -> [f64; 2] {
    [0, 1].map(|axis| point.as_items().and_then(|both| both.get(axis)?.as_f64()).unwrap_or(0.0))
}

fn flipped(shape: &Value) -> Value {
    match shape {
        Value::Array(parts) => parts.iter().map(flipped).collect(),
        point => Value::Tuple(coordinates(point).into_iter().rev().map(Into::into).collect()),
    }
}

fn rings(shape: &Value) -> Vec<&[Value]> {
    match shape {
        Value::Array(parts) if matches!(parts.first(), Some(Value::Array(_))) => {
            parts.iter().flat_map(rings).collect()
        }
        ring => Vec::from_iter(ring.as_items()),
    }
}

/// As in ClickHouse, a ring is not closed for it.
fn measure(call: &Call, of_edge: fn([f64; 2], [f64; 2]) -> f64) -> Result<TypedExpr> {
    let (own, name) = shape(call)?;
    if name == "Point" {
        return Err(call.illegal_type(0, "rings"));
    }
    by_row(call, &[own], DataType::Float64, move |row| {
        let edges = rings(&row[0]).into_iter().flat_map(|ring| ring.iter().map(coordinates).tuple_windows());
        Ok(edges.fold(0.0, |sum, (from, to)| sum + of_edge(from, to)).into())
    })
}

fn in_ellipses(call: &Call) -> Result<TypedExpr> {
    if call.count() % 4 != 2 {
        return Err(call.wrong_count("2, and 4 for each ellipse"));
    }
    (0..call.count()).try_for_each(|index| call.expect(index, DataType::is_float, "a float").map(drop))?;
    by_row(call, &vec![DataType::Float64; call.count()], DataType::UInt8, |row| {
        let numbers = row.iter().filter_map(Value::as_f64).collect_vec();
        let holds = |own: &[f64]| {
            (0..2).map(|axis| ((numbers[axis] - own[axis]) / own[axis + 2]).powi(2)).sum::<f64>() <= 1.0
        };
        Ok(numbers[2..].chunks(4).any(holds).into())
    })
}

fn keyword(name: &str) -> String {
    name.replace("Ring", "Polygon").to_ascii_uppercase()
}

fn text(shape: &Value, name: &str) -> String {
    let Value::Array(parts) = shape else {
        let point = coordinates(shape).map(float_text).join(" ");
        return if name.ends_with("Point") { format!("({point})") } else { point };
    };
    let is_open = name.ends_with("Polygon")
        && matches!(parts.first(), Some(Value::Tuple(_)))
        && parts.first() != parts.last();
    format!(
        "({})",
        parts.iter().chain(parts.first().filter(|_| is_open)).map(|part| text(part, name)).join(",")
    )
}

fn write(call: &Call) -> Result<TypedExpr> {
    let (own, name) = shape(call)?;
    by_row(call, &[own], DataType::String, move |row| {
        let inner = text(&row[0], &name);
        Ok(if name == "Ring" { format!("POLYGON({inner})") } else { keyword(&name) + &inner }.into())
    })
}

/// Reads what lies in `depth` pairs of parentheses. A point may have a pair of its own.
fn parse(rest: &mut &str, depth: usize) -> Option<Value> {
    let eat = |rest: &mut &str, mark: char| {
        rest.trim_start().strip_prefix(mark).map(|after| *rest = after).is_some()
    };
    let has_parentheses = eat(rest, '(');
    let value = if depth == 0 {
        let (numbers, after) = rest.split_at(rest.find([',', ')'])?);
        *rest = after;
        let (x, y) = numbers.split_whitespace().map(str::parse::<f64>).collect_tuple()?;
        Value::Tuple(vec![x.ok()?.into(), y.ok()?.into()])
    } else {
        let mut parts = Vec::new();
        while has_parentheses && !rest.trim_start().starts_with(')') && (parts.is_empty() || eat(rest, ',')) {
            parts.push(parse(rest, depth - 1)?);
        }
        has_parentheses.then_some(Value::Array(parts))?
    };
    (!has_parentheses || eat(rest, ')')).then_some(value)
}

fn read(call: &Call) -> Result<TypedExpr> {
    call.expect_string(0)?;
    let name = &call.name["readWKT".len()..];
    let result: DataType = name.parse()?;
    let depth =
        std::iter::successors(result.element(), DataType::element).count() + usize::from(name == "Ring");
    by_row(call, &[DataType::String], result, move |row| {
        let upper = row[0].as_str().unwrap_or_default().to_ascii_uppercase();
        let value = upper.trim().strip_prefix(&keyword(name)).and_then(|mut rest| match rest.trim() {
            "EMPTY" if depth > 0 => Some(Value::Array(Vec::new())),
            _ => parse(&mut rest, depth).filter(|_| rest.is_empty()).and_then(|value| match value {
                Value::Array(only) if name == "Ring" => only.into_iter().exactly_one().ok(),
                value => Some(value),
            }),
        });
        value.ok_or_else(|| err!(CannotParseText, "{} is not the well-known text of a {name}", row[0]))
    })
}
