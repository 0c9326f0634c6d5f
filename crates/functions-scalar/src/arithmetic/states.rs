//! The sum of two aggregate states, and a state times a number.

use arrow::array::ArrayRef;
use arrow::compute::concat;
use hothouse_core::{DataType, Result, column, err};
use hothouse_functions::aggregate::bind_merge;
use hothouse_functions::{Call, Kernel, TypedExpr};

use super::Operator;

pub(super) fn bind(call: &Call, operator: Operator) -> Result<TypedExpr> {
    let own = usize::from(!call.data_type(0).is_aggregate_state());
    let (result, other) = (call.data_type(own).clone(), call.data_type(1 - own));
    let DataType::AggregateFunction(states) = &result else { return Err(call.illegal_types()) };
    let together = bind_merge(states, "MergeState", call.context)?;
    let add = move |left: &ArrayRef, right: &ArrayRef| {
        let rows = left.len();
        together.reduce(&[concat(&[left, right])?], &Vec::from_iter((0..rows).chain(0..rows)), rows)
    };
    match operator {
        Operator::Plus if other.is_aggregate_state() => {
            let differ =
                |_| err!(CannotAddDifferentAggregateStates, "Cannot add states of {result} and of {other}");
            let arguments = call.cast_all(&result).map_err(differ)?;
            call.apply(Kernel::new(result, move |input| add(&input.array(0)?, &input.array(1)?)), arguments)
        }
        Operator::Multiply if other.is_unsigned_integer() => {
            let times = call.constant_integer(1 - own)? as u64;
            let kernel = Kernel::new(result.clone(), move |input| {
                let (states, mut product) = (input.array(0)?, column::defaults(&result, input.rows())?);
                for bit in (0..u64::BITS - times.leading_zeros()).rev() {
                    hothouse_core::memory::reserve(2 * product.get_buffer_memory_size() as u64)?;
                    product = add(&product, &product)?;
                    if times >> bit & 1 == 1 {
                        product = add(&product, &states)?;
                    }
                }
                Ok(product)
            });
            call.apply(kernel, vec![call.argument(own)])
        }
        _ => Err(call.illegal_types()),
    }
}
