//! The type and the members of a `Variant` or a `Dynamic`.

use std::sync::Arc;

use arrow::array::AsArray;
use hothouse_core::{DataType, EnumType, Result, bail, column};
use hothouse_formats::binary::{combine, split, type_of};
use hothouse_functions::columns::{numbers, strings};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new(
        "dynamicType",
        (1, 1),
        "The name of the type of each value of a `Dynamic`, or `None`.",
        dynamic_type,
    )
    .sees_nulls(),
    Function::new("variantType", (1, 1), "The type of each value of a `Variant`, as an enum.", variant_type)
        .sees_nulls(),
    Function::new("dynamicElement", (2, 2), "The values of a `Dynamic` that have a named type.", element)
        .sees_nulls(),
    Function::new(
        "variantElement",
        (2, 3),
        "The values of a `Variant` that have a named type, or a default if it has no such member.",
        element,
    )
    .sees_nulls(),
];

fn dynamic_type(call: &Call) -> Result<TypedExpr> {
    let base =
        call.expect(0, |found| matches!(found.base(), DataType::Dynamic { .. }), "a Dynamic")?.base().clone();
    call.kernel(DataType::String.low_cardinality(), move |input| {
        let values = input.array(0)?;
        let mut values = values.as_binary_view().iter();
        strings(input.rows(), |_, out| {
            let found = type_of(&base, values.next().flatten().unwrap_or_default())?;
            out.extend(found.map_or("None".into(), |found| found.to_string()).bytes());
            Ok(())
        })
    })
}

fn variant_type(call: &Call) -> Result<TypedExpr> {
    let DataType::Variant(members) = call.data_type(0).base() else {
        return Err(call.illegal_type(0, "a Variant"));
    };
    let names = members.iter().zip(0u8..).map(|(member, number)| (member.to_string(), (number as i8).into()));
    let result = DataType::Enum8(Arc::new(EnumType::new(names.chain([("None".into(), -1)]).collect())?));
    call.kernel(result, |input| {
        let number = |value: Option<&[u8]>| value.and_then(<[u8]>::first).map_or(-1, |number| *number as i8);
        Ok(numbers(input.array(0)?.as_binary_view().iter().map(number).collect()))
    })
}

/// Other rows are NULL, or empty if the type cannot be.
fn element(call: &Call) -> Result<TypedExpr> {
    let base = call.expect(0, |found| found.base().is_dynamic(), "a Variant or a Dynamic")?.base().clone();
    let wanted: DataType = call.constant_string(1)?.parse()?;
    if matches!(&base, DataType::Variant(members) if !members.contains(&wanted)) || wanted.is_nullable() {
        let Some(default) = call.arguments.get(2) else {
            bail!(IllegalTypeOfArgument, "{base} has no member {wanted}")
        };
        return Ok(default.clone());
    }
    let result =
        if matches!(wanted.values(), DataType::Tuple(_)) { wanted.clone() } else { wanted.nullable() };
    let kernel = Kernel::new(result.clone(), move |input| {
        let found = split(&base, &input.array(0)?, |own| *own == wanted)?;
        let pieces: Vec<_> = found.into_iter().map(|own| (own.rows, own.values)).collect();
        combine(&pieces, &column::defaults(&result, 1)?, input.rows())
    });
    Call::internal("dynamicElement", call.arguments[..2].to_vec(), call.context)
        .apply(kernel, vec![call.argument(0)])
}
