//! Makes Arrow's order agree with ClickHouse's, for the types where they differ.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, FixedSizeBinaryArray, ListArray, StructArray};
use arrow::datatypes::{Float32Type, Float64Type};
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, ScalarFunctionArgs, ScalarUDF, SortExpr, Volatility};
use hothouse_core::DataType;
use hothouse_functions::{ClosureUdf, TypedExpr};

const STEMS: [&str; 2] = ["sortKey", "sortKeyNanFirst"];

/// ClickHouse puts NaN next to NULL in either direction, takes -0 for 0, and compares the second
/// half of a UUID first.
pub fn sort_key(value: TypedExpr, descending: bool, nulls_first: bool) -> SortExpr {
    let expr = if needs_key(&value.data_type) {
        SortKey::function(value.data_type, descending != nulls_first).call(vec![value.expr])
    } else {
        value.expr
    };
    Expr::sort(expr, !descending, nulls_first)
}

/// The function that has this name, if it is a sort key.
pub fn sort_key_named(name: &str) -> Option<ScalarUDF> {
    let (stem, data_type) = name.strip_suffix('>')?.split_once('<')?;
    Some(SortKey::function(data_type.parse().ok()?, STEMS.iter().position(|own| *own == stem)? == 1))
}

pub fn is_sort_key(function: &ScalarUDF) -> bool {
    ClosureUdf::payload::<SortKey>(function).is_some()
}

fn needs_key(data_type: &DataType) -> bool {
    match data_type.base() {
        DataType::BFloat16 | DataType::Float32 | DataType::Float64 | DataType::Uuid => true,
        DataType::Tuple(tuple) => tuple.elements.iter().any(needs_key),
        other => other.element().is_some_and(|element| needs_key(&element)),
    }
}

#[derive(PartialEq)]
struct SortKey {
    data_type: DataType,
    nan_is_least: bool,
}

impl SortKey {
    fn function(data_type: DataType, nan_is_least: bool) -> ScalarUDF {
        let name = format!("{}<{data_type}>", STEMS[usize::from(nan_is_least)]);
        let (result, key) = (data_type.to_arrow(), Arc::new(Self { data_type, nan_is_least }));
        let own = key.clone();
        let invoke = move |call: ScalarFunctionArgs| {
            Ok(own.convert(&own.data_type, &call.args[0].to_array(call.number_rows)?)?.into())
        };
        ClosureUdf::new(name, Some(result), Volatility::Immutable, invoke).with_payload(key).into()
    }

    fn convert(&self, data_type: &DataType, array: &ArrayRef) -> Result<ArrayRef> {
        let sign = if self.nan_is_least { -1.0 } else { 1.0 };
        Ok(match data_type.base() {
            _ if !needs_key(data_type) => array.clone(),
            DataType::BFloat16 | DataType::Float32 => {
                let key = |value: f32| if value.is_nan() { f32::NAN.copysign(sign) } else { value + 0.0 };
                Arc::new(array.as_primitive::<Float32Type>().unary::<_, Float32Type>(key))
            }
            DataType::Float64 => {
                let key =
                    |value: f64| if value.is_nan() { f64::NAN.copysign(sign.into()) } else { value + 0.0 };
                Arc::new(array.as_primitive::<Float64Type>().unary::<_, Float64Type>(key))
            }
            DataType::Uuid => {
                let mut bytes = array.as_fixed_size_binary().value_data().to_vec();
                bytes.chunks_exact_mut(16).for_each(|uuid| uuid.rotate_left(8));
                Arc::new(FixedSizeBinaryArray::try_new(16, bytes.into(), array.nulls().cloned())?)
            }
            DataType::Tuple(tuple) => {
                let (fields, columns, nulls) = array.as_struct().clone().into_parts();
                let keys = tuple
                    .elements
                    .iter()
                    .zip(&columns)
                    .map(|(element, column)| self.convert(element, column));
                Arc::new(StructArray::try_new(fields, keys.collect::<Result<_>>()?, nulls)?)
            }
            other => {
                let (field, offsets, elements, nulls) = array.as_list::<i32>().clone().into_parts();
                let keys = self.convert(&other.element().unwrap_or(DataType::Nothing), &elements)?;
                Arc::new(ListArray::try_new(field, offsets, keys, nulls)?)
            }
        })
    }
}
