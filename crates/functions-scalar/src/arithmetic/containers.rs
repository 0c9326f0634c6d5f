//! Arithmetic on arrays and tuples, element by element.

use hothouse_core::{DataType, Result};
use hothouse_functions::{Call, Lambda, TypedExpr, call_with_lambda};

use super::Operator;
use crate::tuples;

pub(super) fn bind(call: &Call, operator: Operator) -> Result<TypedExpr> {
    use DataType::{Array, Tuple};
    let is_additive = matches!(operator, Operator::Plus | Operator::Minus);
    let (left, right) = (call.data_type(0), call.data_type(1));
    let apply = |a: TypedExpr, b: TypedExpr| call.call(call.name, vec![a, b]);
    let elements = |index: usize| tuples::elements(call, &call.arguments[index]);
    let tuple = |parts: Vec<Result<TypedExpr>>| call.call("tuple", parts.into_iter().collect::<Result<_>>()?);
    match (left, right) {
        (Array(a), Array(b)) if is_additive => {
            let (a, b) = (Lambda::parameter(a), Lambda::parameter(b));
            map(call, vec![a.clone(), b.clone()], apply(a, b)?, call.arguments.clone())
        }
        (Array(element), _) if !is_additive && right.is_number() => {
            let element = Lambda::parameter(element);
            map(call, vec![element.clone()], apply(element, call.argument(1))?, vec![call.argument(0)])
        }
        (_, Array(element)) if !is_additive && left.is_number() => {
            let element = Lambda::parameter(element);
            map(call, vec![element.clone()], apply(call.argument(0), element)?, vec![call.argument(1)])
        }
        (Tuple(a), Tuple(b)) if a.elements.len() == b.elements.len() => {
            let results = elements(0)?.into_iter().zip(elements(1)?).map(|(a, b)| apply(a, b));
            match operator {
                Operator::Multiply => {
                    let sum = results.reduce(|sum, product| call.call("plus", vec![sum?, product?]));
                    sum.unwrap_or_else(|| TypedExpr::literal(0u8))
                }
                _ if is_additive => tuple(results.collect()),
                _ => Err(call.illegal_types()),
            }
        }
        (Tuple(_), _) if !is_additive && right.is_number() => {
            tuple(elements(0)?.into_iter().map(|each| apply(each, call.argument(1))).collect())
        }
        (_, Tuple(_)) if operator == Operator::Multiply && left.is_number() => {
            apply(call.argument(1), call.argument(0))
        }
        _ => Err(call.illegal_types()),
    }
}

fn map(
    call: &Call,
    parameters: Vec<TypedExpr>,
    body: TypedExpr,
    arrays: Vec<TypedExpr>,
) -> Result<TypedExpr> {
    call_with_lambda("arrayMap", Lambda { parameters, body }, arrays, call.context)
}
