//! Numbers the distinct keys of a GROUP BY from 0, in the order in which they first appear.
//!
//! A single key has a dictionary that is specialised for its type. Several keys are [`packed`] into one run of bytes, in
//! which a value of varying size is its code in such a dictionary.

mod dense;
mod packed;
mod slots;
mod strings;
mod u64_table;

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, Schema, UInt32Type};
use datafusion::logical_expr::EmitTo;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use dense::DenseIds;
use hothouse_core::{Error, Result};
use packed::{MAX_NULLABLE_COLUMNS, PackedKeys, packed_width};
use strings::StringHashTable;
use u64_table::Numbers;

/// Assigns consecutive codes to the distinct values of one column, including NULL.
trait Dictionary: Send {
    /// Overwrites `codes` with the code of each row's value.
    fn intern(&mut self, column: &ArrayRef, codes: &mut Vec<usize>) -> Result<()>;

    /// The same, with what [`hashes_of`] gave for the column.
    fn intern_hashed(&mut self, column: &ArrayRef, _hashes: &[u32], codes: &mut Vec<usize>) -> Result<()> {
        self.intern(column, codes)
    }

    /// The hash of each value, by code, if its type [`has_hash`].
    fn hashes(&self) -> Option<Vec<u32>> {
        None
    }

    /// Makes room for so many values.
    fn expect(&mut self, _values: usize) {}

    fn len(&self) -> usize;

    fn bytes(&self) -> usize;

    /// The values, ordered by code.
    fn finish(self: Box<Self>) -> Result<ArrayRef>;
}

pub struct GroupKeys {
    /// For each column, unless it is packed as it is.
    dictionaries: Vec<Option<Box<dyn Dictionary>>>,
    /// `None` if there is one column, which has a dictionary.
    packed: Option<PackedKeys>,
}

/// The size of each table, with a margin.
#[derive(Clone, Default)]
pub struct KeyCounts(Vec<usize>);

/// Whether a key's hash takes longer to compute again than to carry along.
pub fn has_hash(data_type: &DataType) -> bool {
    *data_type == DataType::BinaryView
}

pub fn hashes_of(column: &ArrayRef) -> Option<ArrayRef> {
    Some(Arc::new(UInt32Array::from(strings::hashes_of(column.as_binary_view_opt()?))))
}

fn dictionary(data_type: &DataType) -> Result<Box<dyn Dictionary>> {
    Ok(match data_type {
        DataType::BinaryView => Box::<StringHashTable>::default(),
        _ if Numbers::holds(data_type) => Box::new(Numbers::new(data_type)),
        _ => {
            let schema = Arc::new(Schema::new(vec![Field::new("key", data_type.clone(), true)]));
            Box::new(new_group_values(schema, &GroupOrdering::None)?)
        }
    })
}

impl GroupKeys {
    /// `types` must not be empty.
    pub fn new<'a>(types: impl IntoIterator<Item = &'a DataType>) -> Result<Self> {
        let types: Vec<_> = types.into_iter().collect();
        if let [only] = types[..]
            && (Numbers::holds(only) || packed_width(only).is_none())
        {
            return Ok(Self { dictionaries: vec![Some(dictionary(only)?)], packed: None });
        }
        let (mut dictionaries, mut packed) = (Vec::new(), Vec::new());
        for (position, data_type) in types.into_iter().enumerate() {
            let is_plain = position < MAX_NULLABLE_COLUMNS && packed_width(data_type).is_some();
            dictionaries.push((!is_plain).then(|| dictionary(data_type)).transpose()?);
            packed.push(if is_plain { data_type.clone() } else { DataType::UInt32 });
        }
        Ok(Self { dictionaries, packed: Some(PackedKeys::new(packed)) })
    }

    /// Overwrites `groups` with each row's group index.
    pub fn intern(&mut self, columns: &[ArrayRef], groups: &mut Vec<usize>) -> Result<()> {
        let Some(dense) = self.packed.as_ref().and_then(|_| DenseIds::of(columns)) else {
            return self.intern_each(columns, &[], groups);
        };
        let firsts = dense.first_rows();
        let few = columns.iter().map(|column| take(column, &firsts, None)).collect::<Result<Vec<_>, _>>()?;
        self.intern_each(&few, &[], groups).map(|()| dense.spread(&firsts, groups))
    }

    /// The same, with no hashes, or those of each column that [`has_hash`].
    pub fn intern_hashed(
        &mut self,
        columns: &[ArrayRef],
        hashes: &[ArrayRef],
        groups: &mut Vec<usize>,
    ) -> Result<()> {
        if hashes.is_empty() {
            self.intern(columns, groups)
        } else {
            self.intern_each(columns, hashes, groups)
        }
    }

    /// For each column that [`has_hash`], the hash of each group's value.
    pub fn hashes(&self) -> Vec<ArrayRef> {
        let of_column = |(position, dictionary): (usize, &Option<Box<dyn Dictionary>>)| {
            let by_code = dictionary.as_ref()?.hashes()?;
            let by_group = match &self.packed {
                Some(packed) => packed.codes(position).map(|code| by_code[code]).collect(),
                None => by_code,
            };
            Some(Arc::new(UInt32Array::from(by_group)) as _)
        };
        self.dictionaries.iter().enumerate().filter_map(of_column).collect()
    }

    fn intern_each(
        &mut self,
        columns: &[ArrayRef],
        hashes: &[ArrayRef],
        groups: &mut Vec<usize>,
    ) -> Result<()> {
        let (mut plain, mut hashes) = (Vec::new(), hashes.iter());
        for (dictionary, column) in self.dictionaries.iter_mut().zip(columns) {
            match (dictionary.as_mut(), has_hash(column.data_type()).then(|| hashes.next()).flatten()) {
                (Some(own), Some(hashes)) => {
                    own.intern_hashed(column, hashes.as_primitive::<UInt32Type>().values(), groups)?
                }
                (Some(own), None) => own.intern(column, groups)?,
                (None, _) => {}
            }
            plain.extend(self.packed.is_some().then(|| match dictionary {
                Some(_) => Arc::new(UInt32Array::from_iter_values(groups.iter().map(|&code| code as u32))),
                None => column.clone(),
            }));
        }
        self.packed.iter_mut().try_for_each(|packed| packed.intern(&plain, groups))
    }

    /// Makes room for as many keys as `other` has.
    pub fn expect(&mut self, other: &KeyCounts) {
        let mut counts = other.0.iter().copied();
        self.dictionaries.iter_mut().flatten().zip(&mut counts).for_each(|(own, count)| own.expect(count));
        self.packed.iter_mut().zip(counts).for_each(|(own, count)| own.expect(count));
    }

    pub fn counts(&self) -> KeyCounts {
        let of_dictionaries = self.dictionaries.iter().flatten().map(|dictionary| dictionary.len());
        KeyCounts(
            of_dictionaries
                .chain(self.packed.iter().map(PackedKeys::len))
                .map(|count| count + count / 16)
                .collect(),
        )
    }

    pub fn len(&self) -> usize {
        let of_only = || self.dictionaries.iter().flatten().map(|only| only.len()).sum();
        self.packed.as_ref().map_or_else(of_only, PackedKeys::len)
    }

    pub fn bytes(&self) -> usize {
        let of_dictionaries = self.dictionaries.iter().flatten().map(|dictionary| dictionary.bytes());
        of_dictionaries.chain(self.packed.iter().map(PackedKeys::bytes)).sum()
    }

    /// A column for each key column, with a row for each group.
    pub fn finish(self) -> Result<Vec<ArrayRef>> {
        let Some(packed) = self.packed else {
            return self.dictionaries.into_iter().flatten().map(Dictionary::finish).collect();
        };
        let decode = |(dictionary, column): (Option<Box<dyn Dictionary>>, ArrayRef)| match dictionary {
            Some(dictionary) => Ok(take(&dictionary.finish()?, &column, None)?),
            None => Ok(column),
        };
        self.dictionaries.into_iter().zip(packed.finish()?).map(decode).collect()
    }
}

/// DataFusion's own tables serve the rare types: long fixed strings, arrays and tuples.
impl Dictionary for Box<dyn GroupValues> {
    fn intern(&mut self, column: &ArrayRef, codes: &mut Vec<usize>) -> Result<()> {
        GroupValues::intern(&mut **self, std::slice::from_ref(column), codes).map_err(Error::from)
    }

    fn len(&self) -> usize {
        GroupValues::len(&**self)
    }

    fn bytes(&self) -> usize {
        self.size()
    }

    fn finish(mut self: Box<Self>) -> Result<ArrayRef> {
        Ok(self.emit(EmitTo::All)?.remove(0))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use hothouse_core::{Header, Value, column};
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn random_value(random: &mut StdRng, data_type: &hothouse_core::DataType, spread: i64) -> Value {
        let number = random.random_range(-spread..=spread);
        match data_type.base().to_string().as_str() {
            _ if data_type.is_nullable() && random.random_ratio(1, 9) => Value::Null,
            "String" if number == 0 => "".into(),
            "String" if spread < 50 => number.to_string().into(),
            "String" => format!("{}{number}", "long prefix ".repeat(number as usize % 3)).into(),
            "Int8" => (number as i8).into(),
            "UInt16" => (number as u16).into(),
            "UInt32" => number.unsigned_abs().into(),
            "Int32" => (number as i32).into(),
            "UUID" => Value::String([(number / 7).to_le_bytes(), (number % 7).to_le_bytes()].concat()),
            "FixedString(3)" => Value::String(number.to_le_bytes()[..3].into()),
            "Float64" => (number as f64 / 4.0).into(),
            "Array(Int64)" => (0..number % 3).collect(),
            _ => number.wrapping_shl(40).into(),
        }
    }

    #[test]
    fn numbers_keys_as_a_plain_map_does() {
        let structures = [
            "a Int64",
            "a Nullable(Int8)",
            "a UInt32",
            "a Nullable(String)",
            "a Nullable(UUID)",
            "a Int64, b Int64",
            "a Int8, b UInt32, c Int32",
            "a Nullable(Int8), b Nullable(FixedString(3)), c UInt16",
            "a UUID, b Int64, c Nullable(String), d Nullable(Int64)",
            "a Nullable(Float64), b String",
            "a UInt16, b Array(Int64), c Nullable(Int32), d String",
        ];
        for (seed, structure) in (0..).zip(structures) {
            let (header, mut random) = (structure.parse::<Header>().unwrap(), StdRng::seed_from_u64(seed));
            let mut keys =
                GroupKeys::new(header.arrow_schema().fields().iter().map(|field| field.data_type())).unwrap();
            let (mut expected, mut groups) = (HashMap::new(), Vec::new());
            for (spread, run) in [(3, 1), (40, 50), (100_000, 1), (100_000, 1), (100_000, 4), (40, 1)] {
                let mut row = || {
                    header.iter().map(|column| random_value(&mut random, &column.data_type, spread)).collect()
                };
                let rows: Vec<Vec<_>> = (0..6000 / run).flat_map(|_| vec![row(); run]).collect();
                // The rows of a run share their strings, as those from a dictionary do.
                let firsts =
                    UInt32Array::from_iter_values((0..rows.len()).map(|row| (row / run * run) as u32));
                let batch = arrow::compute::take_record_batch(
                    &column::batch_from_rows(&header, &rows).unwrap(),
                    &firsts,
                );
                let batch = batch.unwrap().slice(1, rows.len() - 1);
                let hashes =
                    Vec::from_iter(batch.columns().iter().filter(|_| run < 50).filter_map(hashes_of));
                keys.intern_hashed(
                    batch.columns(),
                    &hashes[..hashes.len() * random.random_range(0..2)],
                    &mut groups,
                )
                .unwrap();
                for (row, group) in rows[1..].iter().zip(&groups) {
                    let next = expected.len();
                    assert_eq!(expected.entry(row.clone()).or_insert(next), group, "{structure}");
                }
            }
            assert_eq!(keys.len(), expected.len());
            let (hashes, columns) = (keys.hashes(), keys.finish().unwrap());
            assert_eq!(hashes, Vec::from_iter(columns.iter().filter_map(hashes_of)), "{structure}");
            for (row, group) in expected {
                let cells = header
                    .iter()
                    .zip(&columns)
                    .map(|(own, array)| column::value_at(&own.data_type, array, group));
                assert_eq!(cells.collect::<Vec<_>>(), row, "{structure}");
            }
        }
    }
}
