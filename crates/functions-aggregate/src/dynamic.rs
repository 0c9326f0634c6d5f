//! The types in a `Dynamic`, and the paths in JSON documents.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryViewArray};
use hothouse_core::{DataType, Result, Value, column};
use hothouse_formats::binary::paths::entries;
use hothouse_formats::binary::type_of;
use hothouse_functions::aggregate::states::unpack;
use hothouse_functions::aggregate::value_counts::first_distinct;
use hothouse_functions::aggregate::{Aggregate, Bound, Nulls, Signature};

pub(super) const AGGREGATES: &[Aggregate] = &[
    Aggregate::new("distinctDynamicTypes", (1, 1), "The names of the types in a `Dynamic`.", |call| {
        let base = call.expect(0, |found| matches!(found, DataType::Dynamic { .. }), "a Dynamic")?.clone();
        let names = move |values: &ArrayRef, row| {
            Ok(Vec::from_iter(
                type_of(&base, values.as_binary_view().value(row))?.map(|own| own.to_string().into_bytes()),
            ))
        };
        distinct(names, DataType::array(DataType::String), |names| names.into_iter().collect())
    })
    .nulls(Nulls::Count),
    Aggregate::new("distinctJSONPaths", (1, 1), "The paths of JSON documents.", |call| {
        paths(call, DataType::array(DataType::String), |paths| paths.into_keys().collect())
    })
    .nulls(Nulls::Count),
    Aggregate::new(
        "distinctJSONPathsAndTypes",
        (1, 1),
        "The paths of JSON documents, each with its types.",
        |call| {
            paths(call, DataType::map(DataType::String, DataType::array(DataType::String)), |paths| {
                paths
                    .into_iter()
                    .map(|(path, types)| Value::Tuple(vec![path.into(), types.into_iter().collect()]))
                    .collect()
            })
        },
    )
    .nulls(Nulls::Count),
];

type Paths<'a> = BTreeMap<&'a [u8], BTreeSet<&'a [u8]>>;

/// The set holds the name of a type, a zero byte and a path.
fn paths(call: &Signature, result: DataType, report: fn(Paths) -> Value) -> Result<Bound> {
    let DataType::Json(json) = call.types[0].clone() else { return Err(call.illegal_type(0, "JSON")) };
    let member = |path: &[u8], own: &DataType| [own.to_string().as_bytes(), &[0], path].concat();
    let typed: Vec<_> = json.typed().map(|(path, own)| member(path.as_bytes(), own)).collect();
    let of_row = move |documents: &ArrayRef, row| {
        let others = unpack(documents)[json.typed_paths.len()].as_binary_view().value(row);
        let found = |(path, value)| {
            Ok(member(
                path,
                &type_of(&DataType::Dynamic { max_types: 0 }, value)?.unwrap_or(DataType::Nothing),
            ))
        };
        entries(others).map(found).collect()
    };
    distinct(of_row, result, move |members| {
        let mut paths = Paths::new();
        for member in members.into_iter().chain(typed.iter().map(Vec::as_slice)) {
            let (name, path) = member.split_at(member.iter().position(|byte| *byte == 0).unwrap_or(0));
            paths.entry(path.get(1..).unwrap_or_default()).or_default().insert(name);
        }
        report(paths)
    })
}

/// A set of the strings that `of_row` gives.
fn distinct(
    of_row: impl Fn(&ArrayRef, usize) -> Result<Vec<Vec<u8>>> + Send + Sync + 'static,
    result: DataType,
    report: impl Fn(BTreeSet<&[u8]>) -> Value + Send + Sync + 'static,
) -> Result<Bound> {
    let set = first_distinct(&DataType::String, usize::MAX)?.map_input(move |inner, arguments, groups| {
        (0..arguments[0].len()).try_for_each(|row| {
            let members: ArrayRef = Arc::new(BinaryViewArray::from_iter_values(of_row(&arguments[0], row)?));
            let count = members.len();
            groups.of_rows(std::iter::repeat_n(row, count), |groups| inner.add(&[members], groups))
        })
    });
    Ok(set.map(result.clone(), move |sets| {
        let each = |set: Option<ArrayRef>| {
            report(set.iter().flat_map(|set| set.as_binary_view().iter().flatten()).collect())
        };
        column::from_values(&result, &Vec::from_iter(sets.as_list::<i32>().iter().map(each)))
    }))
}
