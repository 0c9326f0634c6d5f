//! The order and the identity of values of any type.

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::row::{RowConverter, Rows, SortField};
use hothouse_core::{DataType, Result};
use hothouse_formats::binary::split;

use super::{Lists, converted};
use crate::with_number;

/// Compares a position of one array with a position of another.
pub type Comparator = Box<dyn Fn(usize, usize) -> Ordering>;

/// Orders two arrays of one type. NULL and NaN equal themselves, and compare to other values as
/// `nan_direction`. NULL sorts beyond NaN.
pub fn comparator(
    data_type: &DataType,
    left: &ArrayRef,
    right: &ArrayRef,
    nan_direction: Ordering,
) -> Result<Comparator> {
    let values = value_comparator(data_type.base(), left, right, nan_direction)?;
    let nulls = |array: &ArrayRef| array.logical_nulls().filter(|nulls| nulls.null_count() > 0);
    let (left, right) = (nulls(left), nulls(right));
    if left.is_none() && right.is_none() {
        return Ok(values);
    }
    Ok(Box::new(move |a, b| {
        let is_null =
            (left.as_ref().is_some_and(|n| n.is_null(a)), right.as_ref().is_some_and(|n| n.is_null(b)));
        if is_null == (false, false) { values(a, b) } else { null_or_nan_order(is_null, nan_direction) }
    }))
}

fn null_or_nan_order(is_null_or_nan: (bool, bool), nan_direction: Ordering) -> Ordering {
    match is_null_or_nan {
        (true, false) => nan_direction,
        (false, true) => nan_direction.reverse(),
        _ => Ordering::Equal,
    }
}

fn value_comparator(
    base: &DataType,
    left: &ArrayRef,
    right: &ArrayRef,
    nan_direction: Ordering,
) -> Result<Comparator> {
    if let Some(element) = base.element() {
        let (left, right) = (Lists::of(left)?, Lists::of(right)?);
        let elements = comparator(&element, &left.elements, &right.elements, nan_direction)?;
        return Ok(Box::new(move |a, b| {
            let (a, b) = (left.range(a), right.range(b));
            let lengths = a.len().cmp(&b.len());
            a.zip(b).map(|(a, b)| elements(a, b)).find(|order| order.is_ne()).unwrap_or(lengths)
        }));
    }
    Ok(match base {
        _ if base.is_dynamic() => dynamic_comparator(base, [left, right], nan_direction)?,
        _ if let Some(tuple) = base.fields() => {
            let columns = left.as_struct().columns().iter().zip(right.as_struct().columns());
            let fields = (tuple.elements.iter().zip(columns))
                .map(|(element, (left, right))| comparator(element, left, right, nan_direction))
                .collect::<Result<Vec<_>>>()?;
            Box::new(move |a, b| {
                fields.iter().map(|field| field(a, b)).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
            })
        }
        DataType::String => {
            let (left, right) = (left.as_binary_view().clone(), right.as_binary_view().clone());
            Box::new(move |a, b| left.value(a).cmp(right.value(b)))
        }
        _ if left.as_fixed_size_binary_opt().is_some() => {
            let (left, right) = (left.as_fixed_size_binary().clone(), right.as_fixed_size_binary().clone());
            // ClickHouse orders UUIDs by their second half first.
            let skipped = if *base == DataType::Uuid { 8 } else { 0 };
            Box::new(move |a, b| {
                let (a, b) = (left.value(a).split_at(skipped), right.value(b).split_at(skipped));
                (a.1, a.0).cmp(&(b.1, b.0))
            })
        }
        _ if base.is_float() => {
            let (left, right) = (converted::<f64>(left)?, converted::<f64>(right)?);
            Box::new(move |a, b| {
                let (a, b) = (left[a], right[b]);
                a.partial_cmp(&b)
                    .unwrap_or_else(|| null_or_nan_order((a.is_nan(), b.is_nan()), nan_direction))
            })
        }
        _ => with_number!(left.data_type(), T => {
            let (left, right) = (converted::<T>(left)?, converted::<T>(right)?);
            Box::new(move |a, b| left[a].partial_cmp(&right[b]).unwrap_or(Ordering::Equal))
        }, else Box::new(|_, _| Ordering::Equal)),
    })
}

/// By the names of the types, and then by the values.
fn dynamic_comparator(base: &DataType, sides: [&ArrayRef; 2], nan_direction: Ordering) -> Result<Comparator> {
    let (both, left_rows) = (arrow::compute::concat(&[sides[0], sides[1]])?, sides[0].len());
    let mut alternatives = split(base, &both, |_| true)?;
    alternatives.sort_by_cached_key(|own| own.data_type.to_string());
    let (mut places, mut comparators) = (vec![None; both.len()], Vec::new());
    for (number, own) in alternatives.iter().enumerate() {
        own.rows
            .iter()
            .enumerate()
            .for_each(|(position, row)| places[*row as usize] = Some((number, position)));
        comparators.push(comparator(&own.data_type, &own.values, &own.values, nan_direction)?);
    }
    Ok(Box::new(move |a, b| match (places[a], places[left_rows + b]) {
        (Some(a), Some(b)) => a.0.cmp(&b.0).then_with(|| comparators[a.0](a.1, b.1)),
        (a, b) => null_or_nan_order((a.is_none(), b.is_none()), nan_direction),
    }))
}

/// Bytes for each row, which are equal where the values have the same bits. NULL equals NULL.
pub struct RowKeys(Option<Rows>);

impl RowKeys {
    /// A key stands for the row's values in all of `columns`.
    pub fn new(columns: &[ArrayRef]) -> Result<Self> {
        let holds_data =
            |column: &&ArrayRef| column.as_struct_opt().is_none_or(|tuple| tuple.num_columns() > 0);
        let columns: Vec<_> = columns.iter().filter(holds_data).cloned().collect();
        if columns.is_empty() {
            return Ok(Self(None));
        }
        let fields = columns.iter().map(|column| SortField::new(column.data_type().clone())).collect();
        Ok(Self(Some(RowConverter::new(fields)?.convert_columns(&columns)?)))
    }

    pub fn of(values: &ArrayRef) -> Result<Self> {
        Self::new(std::slice::from_ref(values))
    }

    #[inline]
    pub fn get(&self, row: usize) -> &[u8] {
        self.0.as_ref().map_or(&[], |rows| rows.row(row).data())
    }

    /// The same on every server.
    pub fn fingerprint(&self, row: usize) -> u128 {
        siphasher::sip128::SipHasher13::new().hash(self.get(row)).as_u128()
    }
}
