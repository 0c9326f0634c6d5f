//! Kernels over single values, for functions whose work on each row far outweighs making them.

use hothouse_core::{DataType, Result, Value, column, memory};
use hothouse_functions::{Call, Cost, Kernel, TypedExpr};

/// Converts the arguments to `types`, and computes each row from their values.
pub(crate) fn by_row(
    call: &Call,
    types: &[DataType],
    result: DataType,
    compute: impl Fn(&[Value]) -> Result<Value> + Send + Sync + 'static,
) -> Result<TypedExpr> {
    let arguments =
        types.iter().enumerate().map(|(index, own)| call.cast(index, own)).collect::<Result<_>>()?;
    let types = types.to_vec();
    let kernel = Kernel::new(result.clone(), move |input| {
        let mut results = Vec::with_capacity(input.rows());
        for row in 0..input.rows() {
            let value = |(own, data_type): (&hothouse_functions::columns::Column, _)| {
                column::value_at(data_type, own.values(), row & own.mask())
            };
            results.push(compute(&Vec::from_iter(input.columns().iter().zip(&types).map(value)))?);
            memory::check()?;
        }
        column::from_values(&result, &results)
    });
    call.apply(kernel.costing(Cost::Fallible), arguments)
}
