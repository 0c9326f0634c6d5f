//! Kernels on numbers of which one is wide. All are computed as [`Wide`], and cut down to the type of the result.

use hothouse_core::{DataType, Result, Wide};
use hothouse_functions::columns::{WideNumbers, wide_numbers};
use hothouse_functions::{Call, Cost, Kernel, TypedExpr};

pub(crate) fn is_called_for(call: &Call) -> bool {
    call.arguments.iter().any(|argument| argument.data_type.is_wide())
}

/// An integer or a decimal of any width.
pub(crate) fn is_exact(data_type: &DataType) -> bool {
    data_type.is_wide() || data_type.is_integer() || data_type.is_decimal()
}

/// `compute` gets the first `N` arguments; a decimal as its units.
pub(crate) fn apply<const N: usize>(
    call: &Call,
    result: DataType,
    compute: impl Fn([Wide; N]) -> Result<Wide> + Send + Sync + 'static,
) -> Result<TypedExpr> {
    let types = (0..N).map(|index| call.expect(index, is_exact, "an integer or a decimal").cloned());
    let types = types.collect::<Result<Vec<_>>>()?;
    let kernel = Kernel::new(result.clone(), move |input| {
        let sides = input.columns().iter().zip(&types).map(|(column, own)| WideNumbers::new(column, own));
        let sides = sides.collect::<Result<Vec<_>>>()?;
        wide_numbers(input.rows(), &result, |row| compute(std::array::from_fn(|side| sides[side].get(row))))
    });
    call.apply(kernel.costing(Cost::Fallible), call.arguments.clone())
}

/// As wide as the widest of the integer arguments, and signed if any is.
pub(crate) fn widest(call: &Call, is_signed: bool) -> Result<DataType> {
    let signs = call.types().iter().map(DataType::integer_sign).collect::<Option<Vec<_>>>();
    let is_signed = is_signed || signs.ok_or_else(|| call.illegal_types())?.contains(&true);
    Ok(DataType::wide_integer(
        is_signed,
        call.types().iter().filter_map(DataType::fixed_size).max().unwrap_or(0),
    ))
}
