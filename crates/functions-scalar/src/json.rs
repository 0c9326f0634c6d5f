//! The paths of the JSON type.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewBuilder};
use hothouse_core::{DataType, JsonType, Result, bail, column};
use hothouse_formats::FormatOptions;
use hothouse_formats::binary::paths::{entries, find, write_entry};
use hothouse_formats::binary::{pack, type_of};
use hothouse_formats::text::to_strings;
use hothouse_functions::columns::{StringsBuilder, strings};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

use crate::tuples;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new(
        "getSubcolumn",
        (2, 2),
        "A path of a JSON document, all under `` ^`path` ``, or a named part of another value.",
        subcolumn,
    )
    .sees_nulls(),
    Function::new("JSONAllPaths", (1, 1), "The paths of a JSON document.", |call| {
        list(call, Listed::Paths, true)
    }),
    Function::new(
        "JSONAllPathsWithTypes",
        (1, 1),
        "The paths of a JSON document, each with its type.",
        |call| list(call, Listed::Types, true),
    ),
    Function::new("JSONAllValues", (1, 1), "The value at each path of a JSON document, as text.", |call| {
        list(call, Listed::Values, true)
    }),
    Function::new(
        "JSONDynamicPaths",
        (1, 1),
        "The paths that have no declared type, however many.",
        |call| list(call, Listed::Paths, false),
    ),
    Function::new("JSONDynamicPathsWithTypes", (1, 1), "The same, each with its type.", |call| {
        list(call, Listed::Types, false)
    }),
    Function::defined(
        "JSONSharedDataPaths",
        "None, since all paths count as dynamic.",
        &["j -> arrayResize(JSONAllPaths(j), 0)"],
    ),
    Function::defined(
        "JSONSharedDataPathsWithTypes",
        "None, since all paths count as dynamic.",
        &["j -> mapFilter((k, v) -> 0, JSONAllPathsWithTypes(j))"],
    ),
];

fn subcolumn(call: &Call) -> Result<TypedExpr> {
    let (value, path) = (&call.arguments[0], call.constant_string(1)?);
    let json = match (value.data_type.base(), path.as_str()) {
        (DataType::Json(json), _) => json,
        (base, _) if base.is_dynamic() => return call.call("dynamicElement", call.arguments.clone()),
        (DataType::Tuple(_), _) => return call.call("tupleElement", call.arguments.clone()),
        (_, "null") if value.data_type.is_nullable() => return call.call("isNull", vec![value.clone()]),
        (DataType::Array(_) | DataType::Map(..), "size0") | (DataType::String, "size") => {
            return call.call("length", vec![value.clone()]);
        }
        (DataType::Map(..), "keys") => return call.call("mapKeys", vec![value.clone()]),
        (DataType::Map(..), "values") => return call.call("mapValues", vec![value.clone()]),
        (other, _) => bail!(IllegalColumn, "There is no subcolumn {path} in type {other}"),
    };
    if let Some(prefix) = path.strip_prefix('^').filter(|prefix| prefix.starts_with('`')) {
        return under(call, json, format!("{}.", prefix.replace('`', "")));
    } else if let Some(typed) = json.position(path.as_bytes()) {
        return tuples::element(call, value, &json.fields, typed);
    }
    let others = tuples::element(call, value, &json.fields, json.typed_paths.len())?;
    let kernel = Kernel::new(DataType::dynamic(json.max_types), move |input| {
        let (others, mut values) = (input.array(0)?, BinaryViewBuilder::with_capacity(input.rows()));
        values.extend(others.as_binary_view().iter().map(|document| find(document?, path.as_bytes())));
        Ok(Arc::new(values.finish()))
    });
    // A scan knows it by this name, and can read the path alone.
    Call::internal("JSONPath", vec![others.clone(), call.argument(1)], call.context)
        .apply(kernel, vec![others])
}

fn under(call: &Call, json: &Arc<JsonType>, prefix: String) -> Result<TypedExpr> {
    let (result, json) = (DataType::Json(json.under(&prefix)?.into()), json.clone());
    call.kernel(result.nullable_if(call.data_type(0).is_nullable()), move |input| {
        let documents = input.array(0)?;
        let fields = documents.as_struct().columns();
        let others = strings(input.rows(), |row, out| {
            for (path, value) in entries(fields[json.typed_paths.len()].as_binary_view().value(row)) {
                path.strip_prefix(prefix.as_bytes()).inspect(|rest| write_entry(rest, value, out));
            }
            Ok(())
        });
        let typed = json.typed_paths.iter().zip(fields).filter(|(path, _)| path.starts_with(&prefix));
        column::tuple(
            typed.map(|(_, field)| field.clone()).chain([others?]).collect(),
            documents.nulls().cloned(),
            input.rows(),
        )
    })
}

#[derive(Clone, Copy, PartialEq)]
enum Listed {
    Paths,
    Types,
    Values,
}

fn list(call: &Call, listed: Listed, has_typed: bool) -> Result<TypedExpr> {
    let DataType::Json(json) = call.data_type(0).clone() else { return Err(call.illegal_type(0, "JSON")) };
    let options = FormatOptions::for_casts(call.context.settings.clone(), call.context.time_zone);
    let result = match listed {
        Listed::Types => DataType::map(DataType::String, DataType::String),
        _ => DataType::array(DataType::String),
    };
    call.kernel(result, move |input| {
        let (documents, dynamic) = (input.array(0)?, DataType::Dynamic { max_types: json.max_types });
        let fields = documents.as_struct().columns();
        let typed = json.typed().zip(fields).filter(|_| has_typed);
        let typed = typed
            .map(|((path, own), values)| Ok((path, own, pack(values, own, &dynamic)?)))
            .collect::<Result<Vec<_>>>()?;
        let (mut paths, mut details, mut lengths) =
            (StringsBuilder::with_capacity(0), StringsBuilder::with_capacity(0), Vec::new());
        for row in 0..input.rows() {
            let others = entries(fields[json.typed_paths.len()].as_binary_view().value(row))
                .map(|(path, value)| (path, None, value));
            let own = typed
                .iter()
                .map(|(path, own, values)| (path.as_bytes(), Some(*own), values.as_binary_view().value(row)));
            let mut all: Vec<_> = others.chain(own).collect();
            all.sort_by_key(|(path, ..)| *path);
            lengths.push(all.len());
            for (path, declared, value) in all {
                paths.push(path)?;
                match (listed, declared) {
                    (Listed::Paths, _) => {}
                    (Listed::Values, _) => details.push(value)?,
                    (_, Some(declared)) => details.push(declared.to_string().as_bytes())?,
                    _ => details.push(
                        type_of(&dynamic, value)?.unwrap_or(DataType::Nothing).to_string().as_bytes(),
                    )?,
                }
            }
        }
        let (paths, details): (ArrayRef, _) = (paths.finish(), details.finish());
        let elements = match listed {
            Listed::Paths => paths,
            Listed::Values => to_strings(&dynamic, &details, &options),
            Listed::Types => column::tuple(vec![paths, details.clone()], None, details.len())?,
        };
        column::list(column::offsets(lengths)?, elements)
    })
}
