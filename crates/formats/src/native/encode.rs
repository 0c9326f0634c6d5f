//! Writes blocks.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, RecordBatch, new_empty_array};
use hothouse_core::{DataType, Header, JsonType, Result, memory};

use super::{
    DICTIONARY_VERSION, DYNAMIC_V1, FLATTENED, HAS_OWN_DICTIONARY, JSON_AS_STRING, JSON_V1,
    REPLACES_DICTIONARY, SHARED_VARIANT, WITH_LOW_CARDINALITY, WITH_SERIALIZATION_FLAG,
    WITH_ZONE_IN_TYPE_NAME, index_width,
};
use crate::FormatOptions;
use crate::arrow_types::reached;
use crate::binary::paths::entries;
use crate::binary::{Alternative, NO_MEMBER, ScalarBytes, split};
use crate::text::{Style, to_styled_strings};
use crate::wire::{write_string, write_varint};

/// Not an overflow block, and in no bucket.
const BLOCK_INFO: [u8; 8] = [1, 0, 2, 0xff, 0xff, 0xff, 0xff, 0];
/// What ClickHouse writes for a value that has no bytes.
const FILLER: u8 = b'0';

pub fn write_block(header: &Header, batch: &RecordBatch, revision: u64, out: &mut Vec<u8>) -> Result<()> {
    write_block_with(header, batch, revision, FormatOptions::stored(), out)
}

/// `options` choose the layout of JSON and `Dynamic`.
pub fn write_block_with(
    header: &Header,
    batch: &RecordBatch,
    revision: u64,
    options: &FormatOptions,
    out: &mut Vec<u8>,
) -> Result<()> {
    write_counts(header.len(), batch.num_rows(), revision, out);
    for (column, array) in header.iter().zip(batch.columns()) {
        let data_type = match &column.data_type {
            DataType::DateTime(_) if revision < WITH_ZONE_IN_TYPE_NAME => DataType::DateTime(None),
            other if (1..WITH_LOW_CARDINALITY).contains(&revision) => other.without_low_cardinality(),
            other => other.clone(),
        };
        write_string(&column.name, out);
        write_string(data_type.to_string(), out);
        if revision >= WITH_SERIALIZATION_FLAG {
            out.push(0);
        }
        if batch.num_rows() > 0 {
            let (start, mut writer) = (out.len(), Writer { options, prefix: Vec::new(), out });
            writer.column(&data_type, array)?;
            let prefix = writer.prefix;
            out.splice(start..start, prefix);
        }
    }
    Ok(())
}

/// A block with columns and no rows.
pub fn write_header(header: &Header, revision: u64, out: &mut Vec<u8>) -> Result<()> {
    write_block(header, &RecordBatch::new_empty(header.arrow_schema()), revision, out)
}

/// The block with no columns.
pub fn write_empty(revision: u64, out: &mut Vec<u8>) {
    write_counts(0, 0, revision, out);
}

fn write_counts(columns: usize, rows: usize, revision: u64, out: &mut Vec<u8>) {
    if revision > 0 {
        out.extend(BLOCK_INFO);
    }
    write_varint(columns as u64, out);
    write_varint(rows as u64, out);
}

/// All that a column and those inside it say of their layout comes before any of their data.
struct Writer<'a> {
    options: &'a FormatOptions,
    prefix: Vec<u8>,
    out: &'a mut Vec<u8>,
}

impl Writer<'_> {
    fn column(&mut self, data_type: &DataType, array: &dyn Array) -> Result<()> {
        match (data_type.values(), data_type.element()) {
            _ if data_type.base().is_dynamic() => self.choice(data_type.base(), array)?,
            _ if let Some(planes) = super::bit_planes::BitPlanes::of(data_type) => {
                planes.write(data_type, array, self.out)?
            }
            (DataType::Json(_), _) if self.options.settings.output_format_native_write_json_as_string => {
                self.prefix.extend(JSON_AS_STRING.to_le_bytes());
                let texts = to_styled_strings(data_type, array, Style::Json, self.options);
                // ClickHouse parses what lies under a NULL too.
                texts.as_binary_view().iter().for_each(|text| write_string(text.unwrap_or(b"{}"), self.out));
            }
            (DataType::Json(json), _) => self.documents(json, array.as_struct().columns())?,
            (DataType::LowCardinality(inner), _) => {
                self.prefix.extend(DICTIONARY_VERSION.to_le_bytes());
                write_dictionary(inner, array, self.out);
            }
            (DataType::Nullable(inner), _) => {
                match array.logical_nulls() {
                    Some(nulls) => self.out.extend(nulls.iter().map(|is_valid| u8::from(!is_valid))),
                    None => self.out.resize(self.out.len() + array.len(), 0),
                }
                if array.null_count() > 0 && inner.holds(DataType::is_aggregate_state) {
                    // A state has no length before it, so even one under a NULL must be whole.
                    let blank = hothouse_core::column::defaults(inner, 1)?;
                    let source = |row| if array.is_null(row) { (1, 0) } else { (0, row) };
                    let sources = Vec::from_iter((0..array.len()).map(source));
                    return self
                        .column(inner, &arrow::compute::interleave(&[array, blank.as_ref()], &sources)?);
                }
                self.column(inner, array)?;
            }
            (_, Some(element)) => {
                let list = array.as_list::<i32>();
                let (offsets, elements) = reached(list.offsets(), list.values())?;
                self.out.extend(offsets[1..].iter().flat_map(|&end| (end as u64).to_le_bytes()));
                self.column(&element, &elements)?;
            }
            (DataType::Tuple(tuple), _) if !tuple.elements.is_empty() => {
                for (element, array) in tuple.elements.iter().zip(array.as_struct().columns()) {
                    self.column(element, array)?;
                }
            }
            (DataType::Tuple(_) | DataType::Nothing, _) => {
                self.out.resize(self.out.len() + array.len(), FILLER)
            }
            (base, _) => ScalarBytes::new(base, array).write_all(array, self.out),
        }
        Ok(())
    }

    fn is_flattened(&self) -> bool {
        self.options.settings.output_format_native_use_flattened_dynamic_and_json_serialization
    }

    fn names(&mut self, first_version: u64, names: &[impl AsRef<[u8]>]) {
        self.prefix.extend(if self.is_flattened() { FLATTENED } else { first_version }.to_le_bytes());
        (0..2 - usize::from(self.is_flattened()))
            .for_each(|_| write_varint(names.len() as u64, &mut self.prefix));
        names.iter().for_each(|name| write_string(name, &mut self.prefix));
    }

    fn choice(&mut self, base: &DataType, array: &dyn Array) -> Result<()> {
        let (mut members, mut null) = (split(base, array, |_| true)?, usize::from(NO_MEMBER));
        let is_flattened = self.is_flattened() && matches!(base, DataType::Dynamic { .. });
        if let DataType::Variant(all) = base {
            let member = |own: &DataType| match members.iter().position(|found| found.data_type == *own) {
                Some(position) => members.swap_remove(position),
                None => Alternative {
                    data_type: own.clone(),
                    rows: Vec::new(),
                    values: new_empty_array(&own.to_arrow()),
                },
            };
            members = all.iter().map(member).collect();
        } else if let &DataType::Dynamic { max_types } = base {
            members.sort_by_key(|own| Reverse(own.rows.len()));
            let rare = members.split_off(if is_flattened {
                members.len()
            } else {
                members.len().min(max_types.into())
            });
            members.sort_by_cached_key(|own| own.data_type.to_string());
            let names: Vec<_> = members.iter().map(|own| own.data_type.to_string()).collect();
            self.names(DYNAMIC_V1, &names);
            if is_flattened {
                null = members.len();
            } else {
                let mut rows: Vec<_> = rare.into_iter().flat_map(|own| own.rows).collect();
                rows.sort_unstable();
                let values = BinaryViewArray::from_iter_values(
                    rows.iter().map(|row| array.as_binary_view().value(*row as usize)),
                );
                let shared = Alternative { data_type: DataType::String, rows, values: Arc::new(values) };
                members.insert(names.partition_point(|name| name.as_str() < SHARED_VARIANT), shared);
            }
        }
        if !is_flattened {
            self.prefix.extend(0u64.to_le_bytes());
        }
        let mut numbers = vec![null; array.len()];
        for (number, member) in members.iter().enumerate() {
            member.rows.iter().for_each(|row| numbers[*row as usize] = number);
        }
        let width = index_width(null);
        numbers.iter().for_each(|number| self.out.extend_from_slice(&number.to_le_bytes()[..width]));
        members.iter().try_for_each(|member| self.column(&member.data_type, &member.values))
    }

    /// The most frequent paths get a column each.
    fn documents(&mut self, json: &JsonType, fields: &[ArrayRef]) -> Result<()> {
        let others = fields[json.typed_paths.len()].as_binary_view();
        let row_entries = |row| entries(others.value(row));
        let mut by_path = BTreeMap::<_, Vec<_>>::new();
        for row in 0..others.len() {
            row_entries(row).for_each(|(path, value)| by_path.entry(path).or_default().push((row, value)));
        }
        let mut paths: Vec<_> = by_path.keys().copied().collect();
        if !self.is_flattened() {
            paths.sort_by_cached_key(|path| Reverse(by_path[path].len()));
            paths.truncate(json.max_paths as usize);
            paths.sort_unstable();
        }
        memory::reserve(paths.len() as u64 * others.len() as u64)?;
        self.names(JSON_V1, &paths);
        json.typed().zip(fields).try_for_each(|((_, own), values)| self.column(own, values))?;
        for path in &paths {
            let mut values = vec![None; others.len()];
            by_path[path].iter().for_each(|(row, value)| values[*row] = Some(*value));
            self.choice(&DataType::Dynamic { max_types: json.max_types }, &BinaryViewArray::from(values))?;
        }
        if !self.is_flattened() {
            let mut rare = Vec::new();
            for row in 0..others.len() {
                rare.extend(row_entries(row).filter(|(path, _)| paths.binary_search(path).is_err()));
                self.out.extend((rare.len() as u64).to_le_bytes());
            }
            rare.iter().for_each(|(path, _)| write_string(path, self.out));
            rare.iter().for_each(|(_, value)| write_string(value, self.out));
        }
        Ok(())
    }
}

/// Slot 0 is NULL if the type has it, and the default value comes next.
fn write_dictionary(inner: &DataType, array: &dyn Array, out: &mut Vec<u8>) {
    if array.is_empty() {
        return;
    }
    let values = ScalarBytes::new(inner.base(), array);
    let default = vec![0; inner.base().fixed_size().unwrap_or(0)];
    let default_slot = u32::from(inner.is_nullable());
    let mut dictionary = Vec::new();
    (0..=default_slot).for_each(|_| values.write_value(&default, &mut dictionary));
    let mut slots = foldhash::HashMap::from_iter([(default.as_slice(), default_slot)]);
    let mut size = default_slot + 1;
    let mut slot_of = |row| match slots.entry(values.value(row)) {
        Entry::Occupied(known) => *known.get(),
        Entry::Vacant(new) => {
            values.write_value(new.key(), &mut dictionary);
            size += 1;
            *new.insert(size - 1)
        }
    };
    let indexes: Vec<u32> =
        (0..array.len()).map(|row| if array.is_null(row) { 0 } else { slot_of(row) }).collect();
    let width_code = u64::from(size > 1 << 8) + u64::from(size > 1 << 16);
    out.extend((HAS_OWN_DICTIONARY | REPLACES_DICTIONARY | width_code).to_le_bytes());
    out.extend(u64::from(size).to_le_bytes());
    out.append(&mut dictionary);
    out.extend((indexes.len() as u64).to_le_bytes());
    match width_code {
        0 => out.extend(indexes.iter().map(|&index| index as u8)),
        1 => out.extend(indexes.iter().flat_map(|&index| (index as u16).to_le_bytes())),
        _ => out.extend(indexes.iter().flat_map(|index| index.to_le_bytes())),
    }
}
