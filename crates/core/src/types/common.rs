//! The narrowest type that holds the values of several others, as arrays, `if` and `UNION` need.

use std::sync::Arc;

use super::{DataType, TupleType};
use crate::{Error, Result, err};

pub fn common_type(types: &[DataType]) -> Result<DataType> {
    let types: Vec<&DataType> = types.iter().filter(|data_type| **data_type != DataType::Nothing).collect();
    let Some(&first) = types.first() else { return Ok(DataType::Nothing) };
    if types.iter().all(|data_type| *data_type == first) {
        return Ok(first.clone());
    }
    if types
        .iter()
        .any(|data_type| matches!(data_type, DataType::SimpleAggregateFunction(_) | DataType::Alias(_)))
    {
        return common_type(&Vec::from_iter(types.iter().map(|data_type| data_type.values().clone())));
    }
    if let Some(dynamic) = types.iter().find(|data_type| matches!(data_type.base(), DataType::Dynamic { .. }))
    {
        return Ok(dynamic.nullable());
    } else if types.iter().any(|data_type| data_type.base().is_dynamic()) {
        return DataType::variant_of(types);
    }
    let bases: Vec<DataType> = types.iter().map(|data_type| data_type.base().clone()).collect();
    let is_nullable = types.iter().any(|data_type| data_type.is_nullable());
    if is_nullable || types.iter().any(|data_type| data_type.is_low_cardinality()) {
        let base = common_type(&bases)?;
        if is_nullable && !base.can_be_inside_nullable() {
            return Err(none_for(&types));
        }
        let common = base.nullable_if(is_nullable);
        let stays_low = types.iter().all(|data_type| data_type.is_low_cardinality());
        return Ok(if stays_low { common.low_cardinality() } else { common });
    }
    let common = match first {
        DataType::Array(_) | DataType::Tuple(_) | DataType::Map(..) => common_composite(&bases)?,
        DataType::AggregateFunction(states) => {
            let is_alike = |base: &DataType| matches!(base, DataType::AggregateFunction(other) if other.representation == states.representation);
            bases.iter().all(is_alike).then(|| first.clone())
        }
        _ if bases.iter().any(DataType::is_string) => {
            bases.iter().all(|base| base.is_string() || base.as_enum().is_some()).then_some(DataType::String)
        }
        _ if bases.iter().all(DataType::is_temporal) => Some(common_temporal(&bases)),
        _ if bases.iter().all(DataType::is_time_of_day) => {
            bases.iter().max_by_key(|own| own.scale()).cloned()
        }
        _ if bases.iter().all(DataType::is_json) => Some(DataType::Json(Arc::default())),
        _ if bases.iter().any(|own| own.scale().is_some()) => common_decimal(&bases),
        _ => common_number(&bases),
    };
    common.ok_or_else(|| none_for(&types))
}

fn none_for(types: &[&DataType]) -> Error {
    let mut names: Vec<String> = types.iter().map(ToString::to_string).collect();
    names.dedup();
    err!(NoCommonType, "There is no supertype for types {}", names.join(", "))
}

fn common_composite(types: &[DataType]) -> Result<Option<DataType>> {
    let parts = |data_type: &DataType| match data_type {
        DataType::Tuple(tuple) => tuple.elements.clone(),
        DataType::Map(key, value) => vec![(**key).clone(), (**value).clone()],
        _ => data_type.element().into_iter().collect(),
    };
    let shape = |data_type| (std::mem::discriminant(data_type), parts(data_type).len());
    if types.iter().any(|data_type| shape(data_type) != shape(&types[0])) {
        return Ok(None);
    }
    let rows: Vec<_> = types.iter().map(parts).collect();
    let elements = (0..rows[0].len())
        .map(|index| common_type(&rows.iter().map(|row| row[index].clone()).collect::<Vec<_>>()))
        .collect::<Result<Vec<_>>>()?;
    Ok(Some(match &types[0] {
        DataType::Tuple(first) => {
            let same_names = types
                .iter()
                .all(|other| matches!(other, DataType::Tuple(other) if other.names == first.names));
            DataType::Tuple(Arc::new(TupleType {
                elements,
                names: first.names.clone().filter(|_| same_names),
            }))
        }
        DataType::Map(..) => DataType::map(elements[0].clone(), elements[1].clone()),
        _ => DataType::array(elements[0].clone()),
    }))
}

fn common_temporal(types: &[DataType]) -> DataType {
    let scale = |data_type: &DataType| match data_type {
        DataType::DateTime64 { scale, .. } => Some(*scale),
        _ => None,
    };
    let times = types.iter().filter(|data_type| data_type.is_date_time());
    match times.rev().max_by_key(|data_type| scale(data_type)) {
        None => DataType::Date32,
        Some(DataType::DateTime(zone)) if types.contains(&DataType::Date32) => {
            DataType::DateTime64 { scale: 0, zone: *zone }
        }
        Some(finest) => finest.clone(),
    }
}

fn common_decimal(types: &[DataType]) -> Option<DataType> {
    let (mut whole_digits, mut scale, mut width) = (0, 0, 0);
    for data_type in types {
        match *data_type {
            DataType::Decimal { precision, scale: own } | DataType::Decimal256 { precision, scale: own } => {
                whole_digits = whole_digits.max(precision - own);
                scale = scale.max(own);
                width = width.max(precision);
            }
            DataType::UInt64 => whole_digits = whole_digits.max(20),
            _ if data_type.is_integer() => {
                let largest = (1u64 << (data_type.fixed_size()? * 8).min(63)) - 1;
                whole_digits = whole_digits.max(largest.ilog10() as u8 + 1);
            }
            _ => return None,
        }
    }
    let needed = width.max(whole_digits + scale);
    let widest = if width > 38 { 76 } else { 38 };
    Some(DataType::decimal(
        [9, 18].into_iter().find(|&precision| precision >= needed).unwrap_or(widest),
        scale,
    ))
}

fn common_number(types: &[DataType]) -> Option<DataType> {
    let (mut unsigned, mut signed, mut float) = (0, 0, 0);
    for data_type in types {
        let widest = match data_type {
            DataType::IPv4 => &mut unsigned,
            DataType::Enum8(_) | DataType::Enum16(_) => &mut signed,
            _ if data_type.integer_sign() == Some(false) => &mut unsigned,
            _ if data_type.integer_sign() == Some(true) => &mut signed,
            _ if data_type.is_float() => &mut float,
            _ => return None,
        };
        *widest = data_type.fixed_size()?.max(*widest);
    }
    if types.contains(&DataType::IPv4) && signed + float > 0 {
        return None;
    }
    if float > 0 {
        return match float.max(2 * signed.max(unsigned)) {
            2 => Some(DataType::BFloat16),
            4 => Some(DataType::Float32),
            8 => Some(DataType::Float64),
            _ => None,
        };
    }
    let bytes = if signed > 0 { signed.max(2 * unsigned) } else { unsigned };
    // Only a wide type makes another.
    let widest = if signed.max(unsigned) > 8 { 32 } else { 8 };
    (bytes <= widest).then(|| DataType::wide_integer(signed > 0, bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_clickhouse() {
        for (left, right, expected) in [
            ("UInt8", "Int8", Some("Int16")),
            ("UInt32", "Int8", Some("Int64")),
            ("UInt64", "Int8", None),
            ("Int16", "Float32", Some("Float32")),
            ("UInt32", "Float32", Some("Float64")),
            ("Int64", "Float64", None),
            ("UInt32", "Decimal(9, 2)", Some("Decimal(18, 2)")),
            ("Date32", "DateTime", Some("DateTime64(0)")),
            ("DateTime", "DateTime('UTC')", Some("DateTime")),
            ("LowCardinality(String)", "Nullable(Nothing)", Some("Nullable(String)")),
            ("Array(Nothing)", "Array(Bool)", Some("Array(Bool)")),
            ("Array(UInt8)", "Nullable(Nothing)", None),
            ("String", "UInt8", None),
        ] {
            let common = common_type(&[left.parse().unwrap(), right.parse().unwrap()]);
            assert_eq!(common.ok().map(|found| found.to_string()).as_deref(), expected, "{left}, {right}");
        }
    }
}
