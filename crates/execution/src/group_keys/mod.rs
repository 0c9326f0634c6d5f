//! Numbers the distinct keys of a GROUP BY from 0, in the order in which they first appear.
//!
//! Each key column has its own dictionary, specialised for its type, which maps values to codes. The codes of several
//! columns are then packed in pairs, so [`U64HashTable`] serves every combination of types.

mod slots;
mod strings;
mod u64_table;

use std::sync::Arc;

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::logical_expr::EmitTo;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use hothouse_core::{Error, Result};
use strings::StringHashTable;
use u64_table::{Numbers, U64HashTable};

/// Assigns consecutive codes to the distinct values of one column, including NULL.
trait Dictionary: Send {
    /// Overwrites `codes` with the code of each row's value.
    fn intern(&mut self, column: &ArrayRef, codes: &mut Vec<usize>) -> Result<()>;

    fn len(&self) -> usize;

    fn bytes(&self) -> usize;

    /// The values, ordered by code.
    fn finish(self: Box<Self>) -> Result<ArrayRef>;
}

pub struct GroupKeys {
    columns: Vec<Box<dyn Dictionary>>,
    /// `pairs[i]` maps the combined code of columns `0..=i` and the code of column `i + 1` to a new combined code.
    pairs: Vec<U64HashTable>,
    codes: Vec<usize>,
    words: Vec<u64>,
}

impl GroupKeys {
    /// `types` must not be empty.
    pub fn new<'a>(types: impl IntoIterator<Item = &'a DataType>) -> Result<Self> {
        let dictionary = |data_type: &DataType| -> Result<Box<dyn Dictionary>> {
            Ok(match data_type {
                DataType::BinaryView => Box::<StringHashTable>::default(),
                _ if data_type.primitive_width().is_some_and(|width| width <= 8) => {
                    Box::new(Numbers::new(data_type))
                }
                _ => {
                    let schema = Arc::new(Schema::new(vec![Field::new("key", data_type.clone(), true)]));
                    Box::new(new_group_values(schema, &GroupOrdering::None)?)
                }
            })
        };
        let columns = types.into_iter().map(dictionary).collect::<Result<Vec<_>>>()?;
        let pairs = columns.iter().skip(1).map(|_| U64HashTable::default()).collect();
        Ok(Self { columns, pairs, codes: Vec::new(), words: Vec::new() })
    }

    /// Overwrites `groups` with each row's group index.
    pub fn intern(&mut self, columns: &[ArrayRef], groups: &mut Vec<usize>) -> Result<()> {
        self.columns[0].intern(&columns[0], groups)?;
        for ((dictionary, column), pairs) in self.columns.iter_mut().zip(columns).skip(1).zip(&mut self.pairs)
        {
            dictionary.intern(column, &mut self.codes)?;
            self.words.clear();
            self.words.extend(
                groups.iter().zip(&self.codes).map(|(&group, &code)| (group as u64) << 32 | code as u64),
            );
            pairs.intern(&self.words, groups)?;
        }
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.pairs.last().map_or_else(|| self.columns[0].len(), U64HashTable::len)
    }

    pub fn bytes(&self) -> usize {
        self.columns
            .iter()
            .map(|column| column.bytes())
            .chain(self.pairs.iter().map(U64HashTable::bytes))
            .sum()
    }

    /// A column for each key column, with a row for each group.
    pub fn finish(mut self) -> Result<Vec<ArrayRef>> {
        let mut prefixes: Option<Vec<u32>> = None;
        let mut columns = Vec::new();
        while let Some(dictionary) = self.columns.pop() {
            let values = dictionary.finish()?;
            let codes = match self.pairs.pop().map(U64HashTable::into_values) {
                Some(pairs) => {
                    let pairs = match prefixes {
                        Some(prefixes) => prefixes.iter().map(|&prefix| pairs[prefix as usize]).collect(),
                        None => pairs,
                    };
                    prefixes = Some(pairs.iter().map(|pair| (pair >> 32) as u32).collect());
                    Some(pairs.iter().map(|&pair| pair as u32).collect())
                }
                None => prefixes.take(),
            };
            columns.push(match codes {
                Some(codes) => take(&values, &UInt32Array::from(codes), None)?,
                None => values,
            });
        }
        columns.reverse();
        Ok(columns)
    }
}

/// DataFusion's own tables serve the rare types: decimals, fixed strings, arrays and tuples.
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
            "a Nullable(Float64), b String",
            "a UInt16, b Array(Int64), c Nullable(Int32), d String",
        ];
        for (seed, structure) in (0..).zip(structures) {
            let (header, mut random) = (structure.parse::<Header>().unwrap(), StdRng::seed_from_u64(seed));
            let mut keys =
                GroupKeys::new(header.arrow_schema().fields().iter().map(|field| field.data_type())).unwrap();
            let (mut expected, mut groups) = (HashMap::new(), Vec::new());
            for (spread, run) in [(3, 1), (40, 50), (100_000, 1), (100_000, 1), (40, 1)] {
                let mut row = || {
                    header.iter().map(|column| random_value(&mut random, &column.data_type, spread)).collect()
                };
                let rows: Vec<Vec<_>> = (0..6000 / run).flat_map(|_| vec![row(); run]).collect();
                let batch = column::batch_from_rows(&header, &rows).unwrap().slice(1, rows.len() - 1);
                keys.intern(batch.columns(), &mut groups).unwrap();
                for (row, group) in rows[1..].iter().zip(&groups) {
                    let next = expected.len();
                    assert_eq!(expected.entry(row.clone()).or_insert(next), group, "{structure}");
                }
            }
            assert_eq!(keys.len(), expected.len());
            let columns = keys.finish().unwrap();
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
