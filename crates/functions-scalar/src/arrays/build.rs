//! Functions that make arrays.

use arrow::array::{Array, ArrayRef};
use hothouse_core::{DataType, Result, bail, column, common_type, err};
use hothouse_functions::cast::common_type_of;
use hothouse_functions::columns::{Input, Lists, TakeIndices, joined, numbers, reserve_result, stored_as};
use hothouse_functions::{Call, Cost, Function, Kernel, TypedExpr};

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("array", (0, Function::MANY), "An array of the arguments.", array)
        .case_insensitive()
        .sees_nulls()
        .sees_low_cardinality(),
    Function::new("range", (1, 3), "The integers from a start, or 0, up to an end, by a step.", range)
        .sees_nulls(),
    Function::new("arrayWithConstant", (2, 2), "An array of one value, a number of times.", with_constant)
        .sees_nulls(),
    Function::new("arrayEnumerate", (1, 1), "The positions of an array's elements.", enumerate),
    Function::new("arrayZip", (0, Function::MANY), "Tuples of the elements of arrays of one length.", zip),
    Function::new("emptyArrayToSingle", (1, 1), "An empty array becomes one of the default value.", |call| {
        let length = call
            .call("greatest", vec![call.call("length", call.arguments.clone())?, TypedExpr::literal(1u8)?])?;
        call.call("arrayResize", vec![call.argument(0), length])
    }),
];

macro_rules! empty_arrays {
    ($($element:literal),+) => {
        &[$(Function::new(concat!("emptyArray", $element), (0, 0), concat!("An empty array of ", $element, "."), |_| {
            TypedExpr::default_of(DataType::array($element.parse()?))
        }),)+]
    };
}

pub(crate) const EMPTY_ARRAYS: &[Function] = empty_arrays!(
    "UInt8", "UInt16", "UInt32", "UInt64", "Int8", "Int16", "Int32", "Int64", "Float32", "Float64", "Date",
    "DateTime", "String"
);

fn array(call: &Call) -> Result<TypedExpr> {
    let element = common_type_of(&call.arguments.iter().collect::<Vec<_>>(), call.context)?;
    if call.count() == 0 {
        return TypedExpr::default_of(DataType::array(element));
    }
    let kernel = Kernel::new(DataType::array(element.clone()), |input| {
        let (elements, starts) = joined(input.columns().iter().map(|column| column.values()))?;
        let picks = TakeIndices::collect(input.rows(), |row, picks| {
            picks.extend(
                input.columns().iter().zip(&starts).map(|(column, start)| start + (row & column.mask())),
            );
            Ok(())
        });
        picks?.take(&elements)
    });
    call.apply(kernel, call.cast_all(&element)?)
}

fn range(call: &Call) -> Result<TypedExpr> {
    if call.types().iter().any(DataType::is_null) {
        return TypedExpr::default_of(DataType::null());
    }
    let types = (0..call.count()).map(|index| match call.data_type(index).base() {
        DataType::IPv4 => Ok(DataType::UInt32),
        _ => Ok(call.expect(index, |found| found.base().is_integer(), "an integer")?.base().clone()),
    });
    let element = common_type(&types.collect::<Result<Vec<_>>>()?)?;
    let (mut arguments, is_count) = (call.arguments.clone(), call.count() == 1);
    if arguments.len() == 1 {
        arguments.insert(0, TypedExpr::literal(0u8)?);
    }
    if arguments.len() == 2 {
        arguments.push(TypedExpr::literal(1u8)?);
    }
    let max = call.context.settings.function_range_max_elements_in_block;
    let kernel =
        Kernel::new(DataType::array(element.clone()), move |input| ranges(input, &element, max, is_count));
    call.apply(kernel.costing(Cost::Fallible), arguments)
}

fn ranges(input: &Input, element: &DataType, max: u64, is_count: bool) -> Result<ArrayRef> {
    if (0..3).any(|index| input.nulls(index).is_some()) {
        bail!(BadArguments, "An argument of function range is NULL");
    }
    let (starts, ends, steps) =
        (input.numbers::<i128>(0)?, input.numbers::<i128>(1)?, input.numbers::<i128>(2)?);
    let length = |row| match steps.get(row) {
        _ if is_count && ends.get(row) < 0 => {
            Err(err!(ArgumentOutOfBound, "The length of a range is negative"))
        }
        0 => Err(err!(ArgumentOutOfBound, "The step of function range is 0")),
        step => Ok(((ends.get(row) - starts.get(row) + step - step.signum()) / step).max(0) as u128),
    };
    let lengths = (0..input.rows()).map(length).collect::<Result<Vec<_>>>()?;
    let total: u128 = lengths.iter().sum();
    if total > max.into() {
        bail!(
            ArgumentOutOfBound,
            "A call to function range would produce {total} array elements, more than the allowed {max}"
        );
    }
    reserve_result(total, size_of::<u64>())?;
    let mut values = Vec::with_capacity(total as usize);
    for (row, &length) in lengths.iter().enumerate() {
        let (start, step) = (starts.get(row) as u64, steps.get(row) as u64);
        values.extend((0..length as u64).map(|index| start.wrapping_add(index.wrapping_mul(step))));
    }
    column::list(column::offsets(lengths.iter().map(|length| *length as usize))?, stored_as(values, element)?)
}

/// The length of an array that an argument asks for.
pub(super) fn wanted_length(length: i128) -> Result<usize> {
    const MAX_LENGTH: i128 = 1_000_000_000;
    if !(0..=MAX_LENGTH).contains(&length) {
        bail!(TooLargeArraySize, "An array cannot have {length} elements");
    }
    Ok(length as usize)
}

fn with_constant(call: &Call) -> Result<TypedExpr> {
    call.expect_native_number(0)?;
    let kernel = Kernel::new(DataType::array(call.data_type(1).clone()), |input| {
        let (lengths, value) = (input.numbers::<i128>(0)?, input.column(1));
        TakeIndices::collect(input.rows(), |row, picks| {
            picks.repeat(row & value.mask(), wanted_length(lengths.get(row))?)
        })?
        .take(value.values())
    });
    call.apply(kernel.costing(Cost::Fallible), call.arguments.clone())
}

fn enumerate(call: &Call) -> Result<TypedExpr> {
    call.expect_array(0)?;
    call.kernel(DataType::array(DataType::UInt32), |input| {
        let arrays = Lists::of(&input.array(0)?)?;
        arrays.with_elements(numbers(arrays.ranges().flat_map(|range| 1..=range.len() as u32).collect()))
    })
}

/// The first `count` arguments, which must be arrays of the same lengths.
pub(crate) fn parallel_arrays(input: &Input, count: usize) -> Result<Vec<Lists>> {
    let arrays = (0..count).map(|index| Lists::of(&input.array(index)?)).collect::<Result<Vec<_>>>()?;
    if arrays.iter().any(|other| other.offsets != arrays[0].offsets) {
        bail!(SizesOfArraysDontMatch, "The arrays that are passed to one function must have equal sizes");
    }
    Ok(arrays)
}

fn zip(call: &Call) -> Result<TypedExpr> {
    let elements = (0..call.count()).map(|index| call.expect_array(index).cloned()).collect::<Result<_>>()?;
    let result = DataType::array(DataType::tuple(elements));
    if call.count() == 0 {
        return TypedExpr::default_of(result);
    }
    let kernel = Kernel::new(result, |input| {
        let arrays = parallel_arrays(input, input.columns().len())?;
        let fields = arrays.iter().map(|array| array.elements.clone()).collect();
        arrays[0].with_elements(column::tuple(fields, None, arrays[0].elements.len())?)
    });
    call.apply(kernel.costing(Cost::Fallible), call.arguments.clone())
}
