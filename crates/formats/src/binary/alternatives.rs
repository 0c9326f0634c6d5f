//! A `Variant` or a `Dynamic` as a plain column for each type that it holds, and back.

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, new_null_array};
use arrow::compute::interleave;
use arrow::datatypes::DataType as Arrow;
use hothouse_core::sharing::array_bytes;
use hothouse_core::{DataType, Result, memory};

use super::read::write_head;
use super::type_codes::read_head;
use super::write::BinaryColumn;
use crate::FormatOptions;
use crate::text::{ColumnBuilder, Guesser, string_column};

/// The values of one type.
pub struct Alternative {
    pub data_type: DataType,
    /// Ascending.
    pub rows: Vec<u32>,
    pub values: ArrayRef,
}

/// The types that `is_wanted` passes, in the order of their first rows. NULLs are in none.
pub fn split(
    base: &DataType,
    column: &dyn Array,
    is_wanted: impl Fn(&DataType) -> bool,
) -> Result<Vec<Alternative>> {
    struct Found<'a> {
        head: &'a [u8],
        wanted: Option<(DataType, Vec<u32>, ColumnBuilder)>,
    }
    let (values, mut found) = (column.as_binary_view(), Vec::<Found>::new());
    memory::reserve(values.total_buffer_bytes_used() as u64)?;
    for (row, value) in
        (0..).zip(values).filter_map(|(row, value)| Some((row, value.filter(|own| !own.is_empty())?)))
    {
        // No head is the start of another.
        let is_known =
            |own: &Found| own.head[0] == value[0] && (own.head.len() == 1 || value.starts_with(own.head));
        let position = match found.iter().position(is_known) {
            Some(position) => position,
            None => {
                let mut rest = value;
                let wanted = read_head(base, &mut rest)?.filter(&is_wanted);
                let wanted = wanted
                    .map(|own| (own.clone(), Vec::new(), ColumnBuilder::new(&own, FormatOptions::stored())));
                found.push(Found { head: &value[..value.len() - rest.len()], wanted });
                found.len() - 1
            }
        };
        if let Found { head, wanted: Some((_, rows, builder)) } = &mut found[position] {
            rows.push(row);
            builder.read_binary(&mut &value[head.len()..], 0)?;
        }
    }
    let finish = |(data_type, rows, mut builder): (_, _, ColumnBuilder)| {
        Ok(Alternative { data_type, rows, values: builder.finish()? })
    };
    found.into_iter().filter_map(|own| own.wanted).map(finish).collect()
}

/// One column of `rows` rows, from pieces of one form that each say where their values go. The rest get `absent`.
pub fn combine(pieces: &[(Vec<u32>, ArrayRef)], absent: &ArrayRef, rows: usize) -> Result<ArrayRef> {
    if let [(_, all)] = pieces
        && all.len() == rows
    {
        return Ok(all.clone());
    }
    let mut sources = vec![(pieces.len(), 0); rows];
    for (piece, (places, _)) in pieces.iter().enumerate() {
        places.iter().enumerate().for_each(|(position, row)| sources[*row as usize] = (piece, position));
    }
    let arrays = pieces.iter().map(|(_, values)| values).chain([absent]);
    Ok(interleave(&Vec::from_iter(arrays.map(AsRef::as_ref)), &sources)?)
}

/// A column of any type as one of `base`, which is a `Variant` or a `Dynamic`. NULL stays NULL.
pub fn pack(column: &ArrayRef, from: &DataType, base: &DataType) -> Result<ArrayRef> {
    match (from.base(), base) {
        (DataType::Dynamic { .. }, DataType::Dynamic { .. }) => return Ok(column.clone()),
        (from, _) if from == base => return Ok(column.clone()),
        (from, _) if from.is_dynamic() => {
            let packed = |own: Alternative| Ok((own.rows, pack(&own.values, &own.data_type, base)?));
            let pieces =
                split(from, column, |_| true)?.into_iter().map(packed).collect::<Result<Vec<_>>>()?;
            return combine(&pieces, &new_null_array(&Arrow::BinaryView, 1), column.len());
        }
        (DataType::Nothing, _) => return Ok(new_null_array(&Arrow::BinaryView, column.len())),
        _ => {}
    }
    let data_type = if from.is_nullable() || matches!(from, DataType::SimpleAggregateFunction(_)) {
        from.without_nullable()
    } else {
        from.clone()
    };
    let (mut head, mut bytes, mut ends) = (Vec::new(), Vec::new(), Vec::with_capacity(column.len()));
    write_head(base, &data_type, &mut head)?;
    memory::reserve((array_bytes(column) + head.len() * column.len()) as u64)?;
    let values = BinaryColumn::new(&data_type, column, FormatOptions::stored());
    for row in 0..column.len() {
        if column.is_valid(row) {
            bytes.extend_from_slice(&head);
            values.write(row, &mut bytes);
        }
        ends.push(bytes.len());
    }
    string_column(bytes, &ends, column.nulls().cloned())
}

/// Strings as a `Dynamic`, each in the type that its text suggests.
pub fn infer_dynamic(
    texts: &BinaryViewArray,
    dynamic: &DataType,
    options: &FormatOptions,
) -> Result<ArrayRef> {
    let guesser = Guesser::new(&options.settings);
    let mut groups = foldhash::HashMap::<DataType, (Vec<u32>, ColumnBuilder)>::default();
    for (row, text) in texts.iter().enumerate().filter_map(|(row, text)| Some((row as u32, text?))) {
        let guess = guesser.of_field(text, text, true, !matches!(text, [b'0', b'0'..=b'9', ..]));
        let mut add = |own: DataType| {
            let group =
                groups.entry(own).or_insert_with_key(|own| (Vec::new(), ColumnBuilder::new(own, options)));
            let (rows, values) = group;
            values.parse(text).map(|()| rows.push(row)).inspect_err(|_| values.truncate(rows.len()))
        };
        add(guess.or_text_if_incomplete().to_type(2)).or_else(|_| add(DataType::String))?;
    }
    let mut pieces = Vec::new();
    for (own, (rows, mut values)) in groups {
        pieces.push((rows, pack(&values.finish()?, &own, dynamic)?));
    }
    combine(&pieces, &hothouse_core::column::defaults(dynamic, 1)?, texts.len())
}
