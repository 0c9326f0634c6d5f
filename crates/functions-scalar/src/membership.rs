//! The IN operator, over a list that is written in the query.

use arrow::array::ArrayRef;
use hothouse_core::{DataType, ErrorCode, Result, column};
use hothouse_functions::columns::{Lists, joined};
use hothouse_functions::{Call, Function, InOperator, Kernel, TypedExpr, check_node_count};

use crate::comparison::parse_constant;
use crate::tuples;

pub(super) const FUNCTIONS: &[Function] = &[
    operator("in", "Whether a value is among some constants."),
    operator("notIn", "Whether a value is not among some constants."),
    operator("globalIn", "The same as in."),
    operator("globalNotIn", "The same as notIn."),
    operator("nullIn", "in, where NULL equals NULL."),
    operator("notNullIn", "notIn, where NULL equals NULL."),
    operator("globalNullIn", "The same as nullIn."),
    operator("globalNotNullIn", "The same as notNullIn."),
    without_set("inIgnoreSet"),
    without_set("notInIgnoreSet"),
    without_set("globalInIgnoreSet"),
    without_set("globalNotInIgnoreSet"),
    without_set("nullInIgnoreSet").sees_nulls(),
    without_set("notNullInIgnoreSet").sees_nulls(),
    without_set("globalNullInIgnoreSet").sees_nulls(),
    without_set("globalNotNullInIgnoreSet").sees_nulls(),
];

const fn operator(name: &'static str, description: &'static str) -> Function {
    Function::new(name, (2, 2), description, bind).sees_nulls()
}

const fn without_set(name: &'static str) -> Function {
    Function::new(name, (2, 2), "0, in the type of the operator. ClickHouse finds types by it.", |call| {
        call.kernel(DataType::UInt8, |input| column::defaults(&DataType::UInt8, input.rows()))
    })
}

fn bind(call: &Call) -> Result<TypedExpr> {
    let operator = InOperator::new(call.name, call.context);
    let (left, right) = (call.argument(0), call.argument(1));
    let to = &left.data_type;
    let Some(values) = right.to_array() else {
        let found = among_expressions(call)?;
        return if operator.negated { call.call("not", vec![found]) } else { Ok(found) };
    };
    let mut parts = vec![arrow::array::new_empty_array(&to.to_arrow())];
    match right.data_type.base() {
        _ if !is_list(to, &right.data_type) => parts.push(constant_member(&operator, call, &right, to)?),
        DataType::Array(element) => {
            parts.push(operator.members(&Lists::of(&values)?.elements, element, to)?)
        }
        _ => {
            for member in tuples::elements(call, &right)? {
                parts.push(constant_member(&operator, call, &member, to)?);
            }
        }
    }
    operator.lower(left, &joined(&parts)?.0)
}

/// Whether the right side is a list of members, rather than a single member.
fn is_list(left: &DataType, right: &DataType) -> bool {
    fn depth(data_type: &DataType) -> usize {
        match data_type.base() {
            DataType::Array(element) => 1 + depth(element),
            DataType::Tuple(tuple) => 1 + tuple.elements.iter().map(depth).max().unwrap_or(0),
            _ => 0,
        }
    }
    match (left.base(), right.base()) {
        (DataType::Array(_), DataType::Array(_)) | (DataType::Tuple(_), DataType::Tuple(_)) => {
            depth(right) > depth(left)
        }
        (_, right) => matches!(right, DataType::Array(_) | DataType::Tuple(_)),
    }
}

fn among_expressions(call: &Call) -> Result<TypedExpr> {
    let (left, right) = (call.argument(0), call.argument(1));
    let members = match right.data_type {
        _ if !is_list(&left.data_type, &right.data_type) => vec![right],
        DataType::Array(_) => return call.call("has", vec![right, left]),
        _ => tuples::elements(call, &right)?,
    };
    let mut tests = vec![TypedExpr::literal(0u8)?; 2];
    for member in members {
        let is_equal = call.call("equals", vec![left.clone(), member])?;
        tests.push(call.call("ifNull", vec![is_equal, TypedExpr::literal(0u8)?])?);
    }
    let found = call.call("or", tests)?;
    check_node_count(&found.expr)?;
    let kernel =
        Kernel::new(DataType::UInt8.nullable_if(left.data_type.is_nullable()), |input| input.array(0));
    call.apply(kernel.cheap().propagating_nulls(true), vec![found, left])
}

/// Unlike a string from a subquery, one in the query's text must parse.
fn constant_member(
    operator: &InOperator,
    call: &Call,
    member: &TypedExpr,
    to: &DataType,
) -> Result<ArrayRef> {
    let is_text = member.data_type.base().is_string() && !member.is_null_constant();
    let member = match is_text && !to.base().is_string() && !to.is_null() {
        true => match parse_constant(call, member, to.base()) {
            Err(error) if error.code() == ErrorCode::UnknownElementOfEnum => {
                return column::defaults(to, 0);
            }
            parsed => parsed?,
        },
        false => member.clone(),
    };
    let values = member.to_array().map_or_else(|| column::defaults(&member.data_type, 0), Ok)?;
    operator.members(&values, &member.data_type, to)
}
