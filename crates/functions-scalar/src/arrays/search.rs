//! Searches in arrays.

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef};
use hothouse_core::{DataType, Result, common_type};
use hothouse_functions::columns::{Input, Lists, bits, check_cancelled, comparator, converted, numbers};
use hothouse_functions::{Call, Function, Kernel, TypedExpr, in_set};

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
    let counts = move |input: &Input| -> Result<Vec<u64>> {
        let (arrays, needles) = (input.lists(0)?, input.column(1));
        let equal = equality(&shared, &arrays.elements, needles.values())?;
        let count = |row| -> Result<u64> {
            check_before(arrays.range(row).len())?;
            let mut matches = arrays.range(row).map(|at| equal(at, row & needles.mask()));
            Ok(match wanted {
                SearchResult::Count => matches.filter(|is_match| *is_match).count(),
                _ => matches.position(|is_match| is_match).map_or(0, |at| at + 1),
            } as u64)
        };
        let mut counts = vec![0; input.rows()];
        counts.iter_mut().enumerate().try_for_each(|(row, slot)| count(row).map(|found| *slot = found))?;
        Ok(counts)
    };
    let kernel = match wanted {
        SearchResult::Presence => {
            Kernel::predicate(move |input| counts(input).map(|found| bits(found.len(), |row| found[row] > 0)))
        }
        _ => Kernel::new(result, move |input| counts(input).map(numbers)),
    };
    call.apply(kernel, arguments)
}

fn has_many(call: &Call) -> Result<TypedExpr> {
    let shared = common_type(&[call.expect_array(0)?.clone(), call.expect_array(1)?.clone()])?;
    let (name, arguments) = (call.name, call.cast_all(&DataType::array(shared.clone()))?);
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
    call.apply(kernel, arguments)
}
