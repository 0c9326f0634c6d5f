//! Conversions to arrays, tuples and maps, element by element.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::NullBuffer;
use hothouse_core::{DataType, ErrorCode, Result, TupleType, bail, column};

use super::{CastRequest, Conversion, Mode};
use crate::columns::{Lists, with_nulls};
use crate::kernel::Cost;

pub(super) fn plan(request: &CastRequest) -> Result<Conversion> {
    let mismatch = || request.refusal(ErrorCode::TypeMismatch);
    match (&request.from, &request.to) {
        (DataType::Tuple(from), DataType::Tuple(to)) => between_tuples(from, to, request),
        (DataType::Tuple(from), DataType::Map(key, value)) if from.elements.len() == 2 => {
            let arrays = [key, value].map(|element| DataType::Array(element.clone()));
            let pair = Conversion::plan(
                &request.from,
                &DataType::tuple(arrays.into()),
                request.mode,
                &request.context,
            )?;
            Ok(pair.then(Conversion::new(Cost::Fallible, zip_keys_and_values)))
        }
        (from, to) => {
            let (Some(from), Some(target)) = (from.element(), to.element()) else { return Err(mismatch()) };
            let is_empty = *from.base() == DataType::Nothing;
            let is_array = |element: &DataType| matches!(element, DataType::Array(_));
            let lacks_pairs = matches!(to, DataType::Map(..)) && !matches!(from, DataType::Tuple(_));
            if !is_empty
                && (lacks_pairs || (is_array(&from) != is_array(&target) && target != DataType::String))
            {
                return Err(mismatch());
            }
            let elements = Conversion::plan(&from, &target, request.mode, &request.context)?;
            let Some(run) = elements.run else { return Ok(Conversion::SAME) };
            Ok(Conversion::new(elements.cost.max(Cost::Costly), move |values| {
                let lists = Lists::of(values)?;
                lists.with_elements(run(&lists.elements)?)
            }))
        }
    }
}

/// By name if the tuples have a name in common, and otherwise by position.
fn between_tuples(from: &TupleType, to: &TupleType, request: &CastRequest) -> Result<Conversion> {
    let by_name: Vec<_> = to.names.iter().flatten().map(|name| from.position(name)).collect();
    let sources = match by_name.iter().any(Option::is_some) {
        true => by_name,
        false if from.elements.len() == to.elements.len() => (0..to.elements.len()).map(Some).collect(),
        false => bail!(TypeMismatch, "Cannot convert {} to {}: their sizes differ", request.from, request.to),
    };
    // An element that does not fit makes the whole tuple NULL.
    let spreads_null = request.mode == Mode::AccurateOrNull && request.may_give_null;
    let mut fields = Vec::new();
    for (source, target) in sources.into_iter().zip(&to.elements) {
        let source_type = source.map_or(&DataType::Nothing, |source| &from.elements[source]);
        let wanted = target.nullable_if(spreads_null && source.is_some());
        fields.push((
            source,
            Conversion::plan(source_type, &wanted, request.mode, &request.context)?,
            wanted != *target,
        ));
    }
    let is_same = fields.len() == from.elements.len()
        && fields
            .iter()
            .enumerate()
            .all(|(at, (source, field, _))| *source == Some(at) && field.run.is_none());
    if is_same {
        return Ok(Conversion::SAME);
    }
    let cost = fields.iter().map(|(_, field, _)| field.cost).max().unwrap_or(Cost::Cheap);
    Ok(Conversion::new(cost, move |values| {
        let mut nulls = values.nulls().cloned();
        let mut columns = Vec::new();
        for (source, field, spreads_null) in &fields {
            let column = convert_field(values, *source, field)?;
            if *spreads_null {
                nulls = NullBuffer::union(nulls.as_ref(), column.nulls());
            }
            columns.push(column);
        }
        column::tuple(columns, nulls, values.len())
    }))
}

fn convert_field(tuples: &ArrayRef, source: Option<usize>, field: &Conversion) -> Result<ArrayRef> {
    let Some(source) = source else { return field.run(tuples) };
    let values = tuples.as_struct().column(source);
    // What lies under a NULL tuple must not raise an error.
    field.run(values).or_else(|error| field.run(&with_nulls(values, tuples.nulls().ok_or(error)?)?))
}

fn zip_keys_and_values(pairs: &ArrayRef) -> Result<ArrayRef> {
    let pairs = pairs.as_struct();
    let (keys, values) = (Lists::of(pairs.column(0))?, Lists::of(pairs.column(1))?);
    if keys.offsets != values.offsets {
        bail!(TypeMismatch, "A map can be made only of as many keys as values");
    }
    keys.with_elements(column::tuple(
        vec![keys.elements.clone(), values.elements],
        None,
        keys.elements.len(),
    )?)
}
