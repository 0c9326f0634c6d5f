//! Conversions to and from `Variant` and `Dynamic`.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, new_empty_array};
use hothouse_core::{DataType, Result, column};
use hothouse_formats::FormatOptions;
use hothouse_formats::binary::infer_dynamic;
use hothouse_formats::binary::{combine, pack, split};

use super::{CastRequest, Conversion, Mode, text};
use crate::context::FunctionContext;
use crate::kernel::Cost;

/// NULL becomes the default value of a type that lacks it.
pub(super) fn plan(
    from: &DataType,
    to: &DataType,
    mode: Mode,
    context: &FunctionContext,
) -> Result<Conversion> {
    let (from, to, context) = (from.clone(), to.clone(), Arc::new(context.clone()));
    let check = |member: &DataType| pack(&new_empty_array(&member.to_arrow()), member, to.base()).map(drop);
    match (from.base(), to.base()) {
        (DataType::Dynamic { .. }, DataType::Dynamic { .. }) => return Ok(Conversion::SAME),
        (from, to) if from == to => return Ok(Conversion::SAME),
        (DataType::String, DataType::Variant(members))
            if members.iter().any(|own| *own.base() != DataType::String) =>
        {
            let (from, to) = (DataType::String, to.base().clone());
            return Ok(text::parse(CastRequest {
                from,
                to,
                mode,
                may_give_null: mode == Mode::AccurateOrNull,
                context,
            }));
        }
        (text, DataType::Dynamic { .. })
            if text.is_string() && context.settings.cast_string_to_dynamic_use_inference =>
        {
            let texts = Conversion::plan(&from, &DataType::String.nullable(), mode, &context)?;
            let options = FormatOptions::for_casts(context.settings.clone(), context.time_zone);
            let infer = move |values: &ArrayRef| infer_dynamic(values.as_binary_view(), to.base(), &options);
            return Ok(texts.then(Conversion::new(Cost::Costly, infer)));
        }
        (DataType::Variant(members), DataType::Variant(_)) => members.iter().try_for_each(check)?,
        (_, base) if base.is_dynamic() => check(&from)?,
        _ => {
            let cost = if *to.base() == DataType::String { Cost::Costly } else { Cost::Fallible };
            return Ok(Conversion::new(cost, move |values| unpack(values, from.base(), &to, mode, &context)));
        }
    }
    Ok(Conversion::new(Cost::Costly, move |values| pack(values, &from, to.base())))
}

fn unpack(
    values: &ArrayRef,
    base: &DataType,
    to: &DataType,
    mode: Mode,
    context: &FunctionContext,
) -> Result<ArrayRef> {
    let mut pieces = Vec::new();
    for own in split(base, values, |_| true)? {
        match Conversion::plan(&own.data_type, to, mode, context) {
            Err(_) if mode == Mode::AccurateOrNull => {}
            conversion => pieces.push((own.rows, conversion?.run(&own.values)?)),
        }
    }
    combine(&pieces, &column::defaults(to, 1)?, values.len())
}
