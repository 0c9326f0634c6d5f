//! `if`, `multiIf`, and the functions on NULL.
//!
//! Cheap branches are all computed and then selected from. Any other runs only for its own rows.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, PrimitiveArray};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::interleave;
use datafusion::logical_expr::{Case, Expr};
use hothouse_core::{DataType, Result, bail};
use hothouse_functions::cast::{assume_not_null, common_type_of, with_padding};
use hothouse_functions::columns::{Column, Input, Number, Numbers, with_nulls};
use hothouse_functions::{
    Call, Cost, Function, Kernel, TypedExpr, cast, check_node_count, condition, cost_of, from_condition,
    with_number,
};

use crate::logic::truth_of;

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("if", (3, 3), "The second argument if the first is true, or else the third.", multi_if)
        .case_insensitive()
        .sees_nulls()
        .drops_low_cardinality(),
    Function::new(
        "multiIf",
        (3, Function::MANY),
        "The value after the first true condition, or else the last.",
        multi_if,
    )
    .aliases(&["caseWithoutExpression", "caseWithoutExpr"])
    .sees_nulls()
    .drops_low_cardinality(),
    Function::new("isNull", (1, 1), "Whether it is NULL.", |call| null_test(call, true))
        .case_insensitive()
        .sees_nulls()
        .drops_low_cardinality(),
    Function::new("isNotNull", (1, 1), "Whether it is not NULL.", |call| null_test(call, false))
        .sees_nulls()
        .drops_low_cardinality(),
    Function::new("isNullable", (1, 1), "Whether its type has NULL.", |call| {
        TypedExpr::literal(u8::from(call.data_type(0).is_nullable()))
    })
    .sees_nulls()
    .drops_low_cardinality(),
    Function::new("isZeroOrNull", (1, 1), "Whether it is 0 or NULL.", is_zero_or_null).sees_nulls(),
    Function::new("coalesce", (0, Function::MANY), "The first argument that is not NULL.", coalesce)
        .case_insensitive()
        .sees_nulls(),
    Function::new("ifNull", (2, 2), "The first argument, or the second if that is NULL.", coalesce)
        .case_insensitive()
        .sees_nulls(),
    Function::new("nullIf", (2, 2), "The first argument, or NULL if it equals the second.", null_if)
        .case_insensitive()
        .sees_nulls(),
    Function::new(
        "assumeNotNull",
        (1, 1),
        "The value without `Nullable`; NULL becomes the default.",
        without_null,
    )
    .sees_nulls(),
    Function::new("toNullable", (1, 1), "The value as a `Nullable`.", |call| {
        Ok(call.arguments[0].retyped(nullable(call)?))
    })
    .sees_nulls(),
    Function::new(
        "firstNonDefault",
        (1, Function::MANY),
        "The first argument that is not the default of its type.",
        first_non_default,
    )
    .sees_nulls(),
];

fn multi_if(call: &Call) -> Result<TypedExpr> {
    let (pairs, [otherwise]) = call.arguments.as_chunks::<2>() else { return Err(call.wrong_count("odd")) };
    for index in (0..pairs.len()).map(|pair| 2 * pair) {
        let is_truth =
            |found: &DataType| matches!(found.base(), DataType::UInt8 | DataType::Bool | DataType::Nothing);
        call.expect(index, is_truth, "a UInt8 or Bool condition")?;
    }
    let values: Vec<_> = pairs.iter().map(|[_, value]| value).chain([otherwise]).collect();
    let result = common_type_of(&values, call.context)?;
    let (mut branches, mut otherwise) = (Vec::new(), otherwise);
    for [test, value] in pairs {
        let test = condition(test.clone())?;
        match truth_of(&test) {
            Some(Some(true)) => {
                otherwise = value;
                break;
            }
            Some(_) => {}
            None => branches.push((test, branch(call, value.clone(), &result)?)),
        }
    }
    choose(call, branches, branch(call, otherwise.clone(), &result)?)
}

/// Between two branches, a `FixedString` keeps its padding when it becomes a `String`.
fn branch(call: &Call, value: TypedExpr, result: &DataType) -> Result<TypedExpr> {
    let is_padded =
        matches!(value.data_type.base(), DataType::FixedString(_)) && *result.base() == DataType::String;
    let value = if is_padded && matches!(call.name, "if" | "ifNull") {
        with_padding(value, call.context)?
    } else {
        value
    };
    cast(value, result, call.context)
}

/// All values have one type.
fn choose(call: &Call, branches: Vec<(Expr, TypedExpr)>, otherwise: TypedExpr) -> Result<TypedExpr> {
    let result = otherwise.data_type.clone();
    if branches.is_empty() {
        return Ok(otherwise);
    }
    let later_tests = branches.iter().skip(1).map(|(test, _)| test);
    let cost = later_tests
        .chain(branches.iter().map(|(_, value)| &value.expr))
        .chain([&otherwise.expr])
        .map(cost_of)
        .max();
    if *result.base() != DataType::Nothing && cost > Some(Cost::Cheap) {
        let cases = branches.into_iter().map(|(test, value)| (Box::new(test), Box::new(value.expr)));
        return Ok(TypedExpr::new(
            Expr::Case(Case::new(None, cases.collect(), Some(Box::new(otherwise.expr)))),
            result,
        ));
    }
    let pairs = branches.into_iter().flat_map(|(test, value)| [TypedExpr::new(test, DataType::UInt8), value]);
    let kernel = Kernel::new(result, |input| {
        let (pairs, otherwise) = input.columns().as_chunks::<2>();
        let branches = pairs.iter().map(|[test, value]| Ok((true_rows(test, input.rows())?, value)));
        select(&branches.collect::<Result<Vec<_>>>()?, &otherwise[0], input.rows())
    });
    call.apply(kernel.cheap(), pairs.chain([otherwise]).collect())
}

fn true_rows(test: &Column, rows: usize) -> Result<BooleanBuffer> {
    let test = test.expanded(rows)?;
    let bits = test.as_boolean().values();
    Ok(test.nulls().map_or_else(|| bits.clone(), |nulls| bits & nulls.inner()))
}

/// For each row, the value of the first branch whose bit is set.
pub(super) fn select(
    branches: &[(BooleanBuffer, &Column)],
    otherwise: &Column,
    rows: usize,
) -> Result<ArrayRef> {
    with_number!(otherwise.values().data_type(), T => select_numbers::<T>(branches, otherwise, rows), else {
        let mut sources: Vec<_> = (0..rows).map(|row| (branches.len(), row & otherwise.mask())).collect();
        for (source, (chosen, column)) in branches.iter().enumerate().rev() {
            chosen.set_indices().for_each(|row| sources[row] = (source, row & column.mask()));
        }
        let columns = branches.iter().map(|(_, column)| *column).chain([otherwise]);
        for constant in columns.clone().filter(|column| column.is_constant()) {
            constant.check_copies(rows)?;
        }
        let arrays: Vec<&dyn Array> = columns.map(|column| column.values().as_ref()).collect();
        Ok(interleave(&arrays, &sources)?)
    })
}

fn select_numbers<T: Number>(
    branches: &[(BooleanBuffer, &Column)],
    otherwise: &Column,
    rows: usize,
) -> Result<ArrayRef> {
    let validity =
        |column: &Column| Input::new(vec![column.clone()], rows).nulls(0).map(NullBuffer::into_inner);
    let mut values = Numbers::<T>::new(otherwise, rows)?.map(|value| value);
    let mut valid = validity(otherwise);
    for (chosen, column) in branches.iter().rev() {
        let source = Numbers::<T>::new(column, rows)?;
        match source.as_constant() {
            Some(constant) => blend(&mut values, chosen, |_| constant),
            None => blend(&mut values, chosen, |row| source.get(row)),
        }
        valid = match (validity(column), valid) {
            (None, None) => None,
            (None, Some(before)) => Some(chosen | &before),
            (Some(own), None) => Some(&own | &!chosen),
            (Some(own), Some(before)) => Some(&(chosen & &own) | &(&!chosen & &before)),
        };
    }
    let array = PrimitiveArray::<T::Arrow>::new(values.into(), valid.map(NullBuffer::new));
    Ok(Arc::new(array.with_data_type(otherwise.values().data_type().clone())))
}

/// Overwrites the chosen values.
fn blend<T: Copy>(values: &mut [T], chosen: &BooleanBuffer, source: impl Fn(usize) -> T) {
    for (word, (chunk, mut bits)) in values.chunks_mut(64).zip(chosen.bit_chunks().iter_padded()).enumerate()
    {
        while bits != 0 {
            let bit = bits.trailing_zeros() as usize;
            chunk[bit] = source(64 * word + bit);
            bits &= bits - 1;
        }
    }
}

fn null_test(call: &Call, wants_null: bool) -> Result<TypedExpr> {
    let value = call.argument(0);
    if value.is_constant() || !value.data_type.is_nullable() {
        return TypedExpr::literal(u8::from(value.is_null_constant() == wants_null));
    }
    Ok(from_condition(if wants_null { value.expr.is_null() } else { value.expr.is_not_null() }, false))
}

fn is_zero_or_null(call: &Call) -> Result<TypedExpr> {
    let is_zero = call.call("equals", vec![call.argument(0), TypedExpr::literal(0u8)?])?;
    call.call("ifNull", vec![is_zero, TypedExpr::literal(1u8)?])
}

fn coalesce(call: &Call) -> Result<TypedExpr> {
    let mut values: Vec<_> =
        call.arguments.iter().filter(|value| !value.data_type.is_null()).cloned().collect();
    let certain = values.iter().position(|value| !value.data_type.is_nullable());
    values.truncate(certain.map_or(values.len(), |certain| certain + 1));
    if values.len() < 2 {
        return values.pop().map_or_else(|| TypedExpr::default_of(DataType::null()), Ok);
    }
    let bare: Vec<_> = values.iter().map(|value| value.retyped(value.data_type.without_nullable())).collect();
    let result = common_type_of(&bare.iter().collect::<Vec<_>>(), call.context)?;
    let values = bare.into_iter().map(|value| branch(call, value, &result)).collect::<Result<_>>()?;
    let kernel = Kernel::new(result.nullable_if(certain.is_none()), |input| {
        let mut branches = Vec::new();
        for (index, column) in input.columns().iter().enumerate() {
            match input.nulls(index).filter(|_| index + 1 < input.columns().len()) {
                Some(nulls) => branches.push((nulls.into_inner(), column)),
                None if branches.is_empty() => return input.array(index),
                None => return select(&branches, column, input.rows()),
            }
        }
        input.array(0)
    });
    call.apply(kernel.cheap(), values)
}

fn nullable(call: &Call) -> Result<DataType> {
    Ok(call.expect(0, |found| found.nullable().is_nullable(), "a type that can be Nullable")?.nullable())
}

fn null_if(call: &Call) -> Result<TypedExpr> {
    let result = nullable(call)?;
    let is_equal = TypedExpr::new(condition(call.call("equals", call.arguments.clone())?)?, DataType::UInt8);
    let kernel = Kernel::new(result, |input| {
        with_nulls(&input.array(0)?, &NullBuffer::new(!&true_rows(input.column(1), input.rows())?))
    });
    let lowered = call.apply(kernel.cheap(), vec![call.argument(0), is_equal])?;
    check_node_count(&lowered.expr).map(|()| lowered)
}

fn without_null(call: &Call) -> Result<TypedExpr> {
    if call.data_type(0).is_null() {
        bail!(IllegalColumn, "NULL has no value that is not NULL");
    }
    assume_not_null(call.argument(0), call.context)
}

fn first_non_default(call: &Call) -> Result<TypedExpr> {
    let result = hothouse_core::common_type(&call.types())?;
    let mut branches = Vec::new();
    for value in &call.arguments {
        check_node_count(&value.expr)?;
        let default = TypedExpr::default_of(value.data_type.clone())?;
        let is_given = condition(call.call("isDistinctFrom", vec![value.clone(), default])?)?;
        branches.push((is_given, cast(value.clone(), &result, call.context)?));
    }
    choose(call, branches, TypedExpr::default_of(result)?)
}
