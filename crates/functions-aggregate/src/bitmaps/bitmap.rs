//! Bitmaps in columns.

use std::borrow::Borrow;

use arrow::array::ArrayRef;
use hothouse_core::{DataType, Result, bail};
use hothouse_functions::aggregate::{Layout, Length};
use hothouse_functions::columns::{converted, strings};
use roaring::RoaringTreemap;

/// A bitmap is saved in Roaring's portable form for 64 bits, or as no bytes if it has seen no rows.
pub(super) const SAVED: Layout = Layout::String(Length::Varint);

/// The type of the members, if this is the type of a bitmap.
pub(super) fn member_type(data_type: &DataType) -> Option<&DataType> {
    match data_type {
        DataType::AggregateFunction(states) if states.call.function == "groupBitmap" => {
            states.call.arguments.first().filter(|member| member.is_integer())
        }
        _ => None,
    }
}

/// A column of integers as members of a type.
pub(super) fn members(column: &ArrayRef, member_type: &DataType) -> Result<Vec<u64>> {
    let mask = u64::MAX >> (64 - 8 * member_type.fixed_size().unwrap_or(8));
    Ok(converted::<u64>(column)?.iter().map(|value| value & mask).collect())
}

pub(super) fn load(mut saved: &[u8]) -> Result<RoaringTreemap> {
    if saved.is_empty() {
        return Ok(RoaringTreemap::new());
    }
    match RoaringTreemap::deserialize_from(&mut saved) {
        Ok(bitmap) if saved.is_empty() => Ok(bitmap),
        Ok(_) => bail!(IncorrectData, "A bitmap is followed by {} more bytes", saved.len()),
        Err(error) => bail!(IncorrectData, "A bitmap is malformed: {error}"),
    }
}

pub(super) fn save<B: Borrow<RoaringTreemap>>(
    rows: usize,
    mut bitmap: impl FnMut(usize) -> Result<Option<B>>,
) -> Result<ArrayRef> {
    strings(rows, |row, out| Ok(bitmap(row)?.map_or(Ok(()), |bitmap| bitmap.borrow().serialize_into(out))?))
}
