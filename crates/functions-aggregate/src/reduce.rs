//! Scalar functions that run an aggregate within each row.

use arrow::array::ArrayRef;
use hothouse_core::{AggregateCall, DataType, Result, bail};
use hothouse_functions::aggregate::combinators::over_elements;
use hothouse_functions::aggregate::{Bound, bind_call, bind_merge};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new(
        "arrayReduce",
        (2, Function::MANY),
        "A named aggregate of the elements of arrays.",
        |call| {
            let elements = (1..call.count()).map(|index| call.expect_array(index).cloned());
            for_each_row(call, over_elements(named(call, elements.collect::<Result<_>>()?)?), 1)
        },
    ),
    Function::new("initializeAggregation", (2, Function::MANY), "A named aggregate of one row.", |call| {
        for_each_row(call, named(call, call.types().split_off(1))?, 1)
    })
    .sees_nulls(),
    Function::new("finalizeAggregation", (1, 1), "The result of an aggregate state.", |call| {
        match call.data_type(0) {
            DataType::AggregateFunction(states) => {
                for_each_row(call, bind_merge(states, "Merge", call.context)?, 0)
            }
            _ => Err(call.illegal_type(0, "an AggregateFunction")),
        }
    }),
];

/// The aggregate in the first argument, such as `'quantile(0.9)'`.
fn named(call: &Call, arguments: Vec<DataType>) -> Result<Bound> {
    let name = call.constant_string(0)?;
    match AggregateCall::parse(&name, arguments) {
        Ok(aggregate) => bind_call(&aggregate, call.context),
        Err(_) if name.is_empty() => {
            bail!(BadArguments, "Function {} needs the name of an aggregate", call.name)
        }
        Err(_) => bail!(UnknownAggregateFunction, "Unknown aggregate function {name}"),
    }
}

/// Makes each row a group, of the arguments from `first` on.
fn for_each_row(call: &Call, bound: Bound, first: usize) -> Result<TypedExpr> {
    let count = call.count();
    let kernel = Kernel::new(bound.result.clone(), move |input| {
        let arguments: Vec<ArrayRef> =
            (first..count).map(|index| input.array(index)).collect::<Result<_>>()?;
        bound.reduce(&arguments, &Vec::from_iter(0..input.rows()), input.rows())
    });
    call.apply(kernel, call.arguments.clone())
}
