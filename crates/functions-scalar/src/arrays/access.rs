//! The elements of arrays by position, and their number.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, UInt32Array};
use arrow::compute::{interleave, take};
use hothouse_core::{DataType, Result, bail, column};
use hothouse_functions::columns::{Input, bits, gather, numbers};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

use super::search::first_equal;
use crate::comparison::comparable_type;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new(
        "arrayElement",
        (2, 2),
        "a[i], from 1 or from the end; the default if there is none.",
        |call| element(call, false),
    ),
    Function::new("arrayElementOrNull", (2, 2), "a[i], or NULL if there is none.", |call| {
        element(call, true)
    }),
];

/// The value at each position, and the default of `data_type` where there is none.
pub(crate) fn elements_or_default(
    elements: &ArrayRef,
    positions: Vec<Option<u32>>,
    data_type: &DataType,
) -> Result<ArrayRef> {
    if let Some(positions) = positions.iter().copied().collect() {
        return gather(elements, positions);
    }
    if data_type.is_nullable() {
        return Ok(take(elements, &UInt32Array::from(positions), None)?);
    }
    if let Some(strings) = elements.as_binary_view_opt() {
        let views = positions.iter().map(|at| at.map_or(0, |at| strings.views()[at as usize]));
        return Ok(Arc::new(BinaryViewArray::try_new(
            views.collect(),
            strings.data_buffers().to_vec(),
            None,
        )?));
    }
    let sources: Vec<_> = positions.iter().map(|at| at.map_or((1, 0), |at| (0, at as usize))).collect();
    Ok(interleave(&[elements, &column::defaults(data_type, 1)?], &sources)?)
}

fn element(call: &Call, gives_null: bool) -> Result<TypedExpr> {
    if matches!(call.data_type(0), DataType::Map(..)) {
        return map_element(call, gives_null);
    } else if call.data_type(0).is_json() {
        return call.call("tupleElement", call.arguments.clone());
    }
    if let DataType::Array(index) = call.data_type(1) {
        let parameter = hothouse_functions::Lambda::parameter(index);
        let body = call.call(call.name, vec![call.argument(0), parameter.clone()])?;
        let lambda = hothouse_functions::Lambda { parameters: vec![parameter], body };
        return hothouse_functions::call_with_lambda(
            "arrayMap",
            lambda,
            vec![call.argument(1)],
            call.context,
        );
    }
    let result = call.expect_array(0)?.nullable_if(gives_null);
    call.expect_integer(1)?;
    let is_zero = call.arguments[1].value().and_then(|index| index.as_i128()) == Some(0);
    if is_zero
        && !gives_null
        && call.data_type(1).is_unsigned_integer()
        && !call.arguments[0].is_constant()
        && !call.only_types_matter()
    {
        bail!(ZeroArrayOrTupleIndex, "Array indices are 1-based");
    }
    let kernel = Kernel::new(result.clone(), move |input| {
        let (arrays, indices) = (input.lists(0)?, input.numbers::<i128>(1)?);
        let position = |row| {
            let (range, index) = (arrays.range(row), indices.get(row));
            let at = if index < 0 { range.end as i128 + index } else { range.start as i128 + index - 1 };
            (range.start as i128..range.end as i128).contains(&at).then_some(at as u32)
        };
        elements_or_default(&arrays.elements, (0..input.rows()).map(position).collect(), &result)
    });
    call.apply(kernel.cheap(), call.arguments.clone())
}

/// `map[key]`.
fn map_element(call: &Call, gives_null: bool) -> Result<TypedExpr> {
    let [key, value] = call.expect_map(0)?;
    let (result, wanted) = (value.nullable_if(gives_null), call.data_type(1));
    let shared = comparable_type(key, wanted).map_err(|_| call.illegal_types())?;
    let arguments =
        vec![call.cast(0, &DataType::map(shared.clone(), value.clone()))?, call.cast(1, &shared)?];
    let is_lookup =
        *shared.base() == DataType::String && arguments[1].is_constant() && !result.is_composite();
    let kernel = Kernel::new(result.clone(), move |input| {
        let (pairs, wanted) = (input.lists(0)?, input.column(1));
        let fields = pairs.elements.as_struct();
        let positions = first_equal(&shared, &pairs, fields.column(0), wanted, input.rows())?;
        elements_or_default(fields.column(1), positions, &result)
    });
    call.apply(if is_lookup { kernel.cheap() } else { kernel }, arguments)
}

pub(crate) const LENGTHS: &[Function] = &[
    Function::new("length", (1, 1), "The bytes of a string, or the elements of an array or map.", length)
        .aliases(&["octet_length", "cardinality"])
        .case_insensitive(),
    Function::new(
        "empty",
        (1, 1),
        "Whether a string, array or map is empty, or an address or UUID is zero.",
        |call| empty(call, true),
    ),
    Function::new("notEmpty", (1, 1), "The opposite of empty.", |call| empty(call, false)),
];

fn lengths(input: &Input) -> Result<Vec<u64>> {
    let values = input.array(0)?;
    Ok(match (values.as_binary_view_opt(), values.as_list_opt::<i32>()) {
        (Some(strings), _) => strings.lengths().map(u64::from).collect(),
        (_, Some(lists)) => lists.offsets().lengths().map(|length| length as u64).collect(),
        _ => vec![values.as_fixed_size_binary().value_length() as u64; values.len()],
    })
}

fn length(call: &Call) -> Result<TypedExpr> {
    call.expect(0, |found| found.is_string() || found.element().is_some(), "a string, an array or a map")?;
    call.apply(
        Kernel::new(DataType::UInt64, |input| Ok(numbers(lengths(input)?))).cheap(),
        call.arguments.clone(),
    )
}

fn empty(call: &Call, wanted: bool) -> Result<TypedExpr> {
    match call.data_type(0) {
        scalar @ (DataType::String
        | DataType::FixedString(_)
        | DataType::Uuid
        | DataType::IPv4
        | DataType::IPv6
        | DataType::Json(_)) => {
            let zero = TypedExpr::default_of(scalar.clone())?;
            call.call(if wanted { "equals" } else { "notEquals" }, vec![call.argument(0), zero])
        }
        DataType::Array(_) | DataType::Map(..) => {
            let kernel = Kernel::predicate(move |input| {
                let arrays = input.lists(0)?;
                Ok(bits(input.rows(), |row| arrays.range(row).is_empty() == wanted))
            });
            call.apply(kernel.cheap(), call.arguments.clone())
        }
        _ => Err(call.illegal_type(0, "a string, an array, a map, a UUID or an address")),
    }
}
