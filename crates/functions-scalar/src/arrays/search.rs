//! Searches in arrays.

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef, AsArray, MAX_INLINE_VIEW_LEN};
use hothouse_core::{DataType, Result, common_type};
use hothouse_functions::columns::{Column, Lists, bits, check_cancelled, comparator, converted, numbers};
use hothouse_functions::{Call, Clue, Function, Kernel, TypedExpr, in_set};

use crate::comparison::comparable_type;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("has", (2, 2), "Whether an array has an element, or a map a key.", has)
        .sees_nulls()
        .drops_low_cardinality(),
    Function::new("indexOf", (2, 2), "The position of an element, or 0.", |call| {
        search(call, SearchResult::Position)
    })
    .sees_nulls()
    .drops_low_cardinality(),
    Function::new("countEqual", (2, 2), "How often an array has an element.", |call| {
        search(call, SearchResult::Count)
    })
    .sees_nulls()
    .drops_low_cardinality(),
    Function::new("hasAny", (2, 2), "Whether two arrays share an element.", has_many),
    Function::new("hasAll", (2, 2), "Whether the first array has every element of the second.", has_many),
    Function::new(
        "hasSubstr",
        (2, 2),
        "Whether the second array occurs in the first, in order and without gaps.",
        has_many,
    ),
];

type Equality = Box<dyn Fn(usize, usize) -> bool>;

/// NULL equals NULL. NaN equals nothing, unless it is inside a container.
pub(crate) fn equality(data_type: &DataType, left: &ArrayRef, right: &ArrayRef) -> Result<Equality> {
    let compare = comparator(data_type, left, right, Ordering::Greater)?;
    if !data_type.base().is_float() {
        return Ok(Box::new(move |a, b| compare(a, b).is_eq()));
    }
    let (floats, left) = (converted::<f64>(left)?, left.clone());
    Ok(Box::new(move |a, b| compare(a, b).is_eq() && (!floats[a].is_nan() || left.is_null(a))))
}

/// For each row, where among the elements of all arrays its needle first is.
pub(crate) fn first_equal(
    data_type: &DataType,
    arrays: &Lists,
    elements: &ArrayRef,
    needles: &Column,
    rows: usize,
) -> Result<Vec<Option<u32>>> {
    fn search(arrays: &Lists, rows: usize, equal: impl Fn(usize, usize) -> bool) -> Result<Vec<Option<u32>>> {
        let mut found = vec![None; rows];
        for (row, found) in found.iter_mut().enumerate() {
            check_before(arrays.range(row).len())?;
            *found = arrays.range(row).find(|&at| equal(at, row)).map(|at| at as u32);
        }
        Ok(found)
    }
    let strings =
        |array| Some(array).filter(|array: &&ArrayRef| array.null_count() == 0)?.as_binary_view_opt();
    if let (Some(strings), Some(needle)) =
        (strings(elements), strings(needles.values()).filter(|_| needles.is_constant()))
    {
        // A view holds a short string itself, and of a long one the length and the first bytes.
        let (views, view, bytes) = (strings.views(), needle.views()[0], needle.value(0));
        return match bytes.len() <= MAX_INLINE_VIEW_LEN as usize {
            true => search(arrays, rows, |at, _| views[at] == view),
            false => {
                search(arrays, rows, |at, _| views[at] as u64 == view as u64 && strings.value(at) == bytes)
            }
        };
    }
    let equal = equality(data_type, elements, needles.values())?;
    search(arrays, rows, |at, row| equal(at, row & needles.mask()))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum SearchResult {
    Presence,
    Position,
    Count,
}

/// A constant array is searched again for each row, so a block can take minutes.
#[inline]
fn check_before(steps: usize) -> Result<()> {
    const LONG_SEARCH: usize = 1 << 10;
    if steps < LONG_SEARCH { Ok(()) } else { check_cancelled() }
}

fn has(call: &Call) -> Result<TypedExpr> {
    let (haystack, needle) = (call.argument(0), call.argument(1));
    match (&haystack.data_type, haystack.to_array()) {
        (DataType::Map(..), _) => call.call("has", vec![call.call("mapKeys", vec![haystack])?, needle]),
        (DataType::Json(_), _) => {
            let dotted = call.call("concat", vec![needle.clone(), TypedExpr::literal(".")?])?;
            let path = hothouse_functions::Lambda::parameter(&DataType::String);
            let tests = vec![
                call.call("equals", vec![path.clone(), needle])?,
                call.call("startsWith", vec![path.clone(), dotted])?,
            ];
            let lambda = hothouse_functions::Lambda { parameters: vec![path], body: call.call("or", tests)? };
            hothouse_functions::call_with_lambda(
                "arrayExists",
                lambda,
                vec![call.call("JSONAllPaths", vec![haystack])?],
                call.context,
            )
        }
        // This is IN, which can prune and need not try each element.
        (DataType::Array(element), Some(constant))
            if (element.is_integer() && needle.data_type.is_integer())
                || (**element == DataType::String && needle.data_type == DataType::String) =>
        {
            in_set("in", needle, &Lists::of(&constant)?.elements, element, call.context)
        }
        _ => search(call, SearchResult::Presence),
    }
}

fn search(call: &Call, wanted: SearchResult) -> Result<TypedExpr> {
    let shared = comparable_type(call.expect_array(0)?, call.data_type(1)).or_else(|error| {
        // No array is NULL, but one may still be looked for among arrays.
        if call.data_type(1).is_null() { Ok(DataType::null()) } else { Err(error) }
    })?;
    let result = if wanted == SearchResult::Presence { DataType::UInt8 } else { DataType::UInt64 };
    if shared.is_null() && call.expect_array(0)?.is_composite() {
        return TypedExpr::default_of(result);
    }
    let arguments = vec![call.cast(0, &DataType::array(shared.clone()))?, call.cast(1, &shared)?];
    let clue = arguments[1].to_array().as_ref().and_then(Clue::values).map(Clue::All);
    let kernel = match wanted {
        SearchResult::Presence => Kernel::predicate(move |input| {
            let arrays = input.lists(0)?;
            let found = first_equal(&shared, &arrays, &arrays.elements, input.column(1), input.rows())?;
            Ok(bits(found.len(), |row| found[row].is_some()))
        })
        .true_only_with(clue),
        SearchResult::Position => Kernel::new(result, move |input| {
            let arrays = input.lists(0)?;
            let found = first_equal(&shared, &arrays, &arrays.elements, input.column(1), input.rows())?;
            let position = |(row, at): (usize, Option<u32>)| {
                at.map_or(0, |at| u64::from(at) + 1 - arrays.range(row).start as u64)
            };
            Ok(numbers(found.into_iter().enumerate().map(position).collect()))
        }),
        SearchResult::Count => Kernel::new(result, move |input| {
            let (arrays, needles) = (input.lists(0)?, input.column(1));
            let equal = equality(&shared, &arrays.elements, needles.values())?;
            let count = |row| {
                check_before(arrays.range(row).len())?;
                Ok(arrays.range(row).filter(|&at| equal(at, row & needles.mask())).count() as u64)
            };
            (0..input.rows()).map(count).collect::<Result<_>>().map(numbers)
        }),
    };
    call.apply(kernel, arguments)
}

fn has_many(call: &Call) -> Result<TypedExpr> {
    let shared = common_type(&[call.expect_array(0)?.clone(), call.expect_array(1)?.clone()])?;
    let (name, arguments) = (call.name, call.cast_all(&DataType::array(shared.clone()))?);
    let constant = arguments[1].to_array().map(|needles| Lists::of(&needles)).transpose()?;
    let clues = constant.and_then(|needles| Clue::values(&needles.elements));
    let clue = clues.map(if name == "hasAny" { Clue::Any } else { Clue::All });
    let kernel = Kernel::predicate(move |input| {
        let (haystacks, needles) = (input.lists(0)?, input.lists(1)?);
        let equal = equality(&shared, &haystacks.elements, &needles.elements)?;
        let found = bits(input.rows(), |row| {
            let (haystack, needles) = (haystacks.range(row), needles.range(row));
            let goes_on = |_: &usize| check_before(haystack.len()).is_ok();
            let is_present = |needle| haystack.clone().any(|at| equal(at, needle));
            match name {
                "hasAny" => needles.take_while(goes_on).any(is_present),
                "hasAll" => needles.take_while(goes_on).all(is_present),
                _ => (haystack.start..(haystack.end + 1).saturating_sub(needles.len()))
                    .take_while(goes_on)
                    .any(|start| (start..).zip(needles.clone()).all(|(at, needle)| equal(at, needle))),
            }
        });
        check_cancelled().map(|()| found)
    });
    call.apply(kernel.true_only_with(clue), arguments)
}
