//! Sorts rows by their keys, and finds the runs of equal keys.
//!
//! As much of each key as fits is packed into one integer with the row's position, and those integers are sorted.
//! Rows that tie are then sorted in the same way by what did not fit. Sorted stretches of the input are only merged.

use std::cmp::Ordering;

use arrow::array::{
    Array, ArrowPrimitiveType, AsArray, BinaryViewArray, DynComparator, FixedSizeBinaryArray, make_comparator,
};
use arrow::compute::SortColumn;
use arrow::datatypes::{
    DataType as Arrow, Int8Type, Int16Type, Int32Type, Int64Type, UInt8Type, UInt16Type, UInt32Type,
    UInt64Type,
};
use hothouse_core::Result;

/// So few rows are sorted faster by comparing them.
const MAX_COMPARED_ROWS: usize = 6;
/// Bounds the recursion on long strings that differ late.
const MAX_PACKINGS: usize = 8;

/// Row numbers in the order of their keys. Equal keys keep their order, and form a run.
pub struct Runs {
    pub order: Vec<u32>,
    /// Where in `order` each run begins, and where the last ends.
    pub edges: Vec<u32>,
}

impl Runs {
    /// For rows that all have one key.
    pub fn one(rows: usize) -> Self {
        Self { order: (0..rows as u32).collect(), edges: vec![0, rows as u32] }
    }

    pub fn count(&self) -> usize {
        self.edges.len() - 1
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &[u32]> + ExactSizeIterator {
        self.edges.windows(2).map(|edges| &self.order[edges[0] as usize..edges[1] as usize])
    }

    pub fn drop_last(&mut self) {
        self.edges.pop();
        self.order.truncate(self.edges[self.count()] as usize);
    }

    /// For each of `rows` rows, the number of its run, or [`Self::count`] if it is in none.
    pub fn numbers(&self, rows: usize) -> Vec<usize> {
        let (mut begins, mut numbers) = (vec![false; self.order.len() + 1], vec![self.count(); rows]);
        self.edges[1..].iter().for_each(|edge| begins[*edge as usize] = true);
        let mut number = 0;
        for (row, begins) in self.order.iter().zip(begins) {
            number += usize::from(begins);
            numbers[*row as usize] = number;
        }
        numbers
    }
}

pub struct Sorter<'a> {
    columns: Vec<Column<'a>>,
}

struct Column<'a> {
    compare: DynComparator,
    values: Values<'a>,
    /// All ones if the column is descending.
    inversion: u64,
}

enum Values<'a> {
    Integers(Vec<u64>),
    Strings(&'a BinaryViewArray),
    FixedStrings(&'a FixedSizeBinaryArray),
    /// They can only be compared.
    Other,
}

/// The leading bits of some rows' keys.
struct Packed {
    codes: Vec<u64>,
    free_bits: u32,
}

impl<'a> Sorter<'a> {
    pub fn new(keys: &'a [SortColumn]) -> Result<Self> {
        let column = |SortColumn { values, options }: &'a SortColumn| {
            let options = options.unwrap_or_default();
            let compare = make_comparator(values, values, options)?;
            let values = match values.data_type() {
                _ if values.null_count() > 0 => Values::Other,
                Arrow::BinaryView => Values::Strings(values.as_binary_view()),
                Arrow::FixedSizeBinary(_) => Values::FixedStrings(values.as_fixed_size_binary()),
                _ => ordinals(values).map_or(Values::Other, Values::Integers),
            };
            Ok(Column { compare, values, inversion: if options.descending { u64::MAX } else { 0 } })
        };
        Ok(Self { columns: keys.iter().map(column).collect::<Result<_>>()? })
    }

    pub fn sort(&self, mut rows: Vec<u32>) -> Runs {
        let mut edges = Vec::with_capacity(rows.len() + 1);
        sort(&self.columns, &mut rows, 0, &mut edges, MAX_PACKINGS);
        edges.push(rows.len() as u32);
        Runs { order: rows, edges }
    }
}

/// Sorts `rows`, which stand at `offset` in the whole order, and adds the beginning of each run to `edges`.
fn sort(columns: &[Column], rows: &mut [u32], offset: u32, edges: &mut Vec<u32>, packings: usize) {
    if rows.len() <= MAX_COMPARED_ROWS || packings == 0 {
        return sort_by_comparing(columns, rows, offset, edges);
    }
    let position_bits = usize::BITS - (rows.len() - 1).leading_zeros();
    let mut packed = Packed { codes: vec![0; rows.len()], free_bits: u64::BITS - position_bits };
    let settled = columns.iter().take_while(|column| column.pack(rows, &mut packed)).count();
    let mut codes = packed.codes;
    codes.iter_mut().zip(0..).for_each(|(code, position)| *code = *code << position_bits | position);
    if !codes.is_sorted() {
        // Only the stable sort makes use of sorted stretches.
        codes.sort();
        let unsorted = rows.to_vec();
        let position = |code: &u64| (code & ((1 << position_bits) - 1)) as usize;
        rows.iter_mut().zip(&codes).for_each(|(row, code)| *row = unsorted[position(code)]);
    }

    // Without a branch, which would be mispredicted for every other run.
    let (mut ties, mut count) = (vec![0; rows.len() + 1], 1);
    for (pair, position) in codes.windows(2).zip(1..) {
        ties[count] = position;
        count += usize::from((pair[0] ^ pair[1]) >> position_bits != 0);
    }
    ties[count] = rows.len() as u32;
    if settled == columns.len() || count == rows.len() {
        return edges.extend(ties[..count].iter().map(|start| offset + start));
    }
    let packings = if count == 1 { 0 } else { packings - 1 };
    for tie in ties[..=count].windows(2) {
        match &mut rows[tie[0] as usize..tie[1] as usize] {
            [_] => edges.push(offset + tie[0]),
            tied => sort(&columns[settled..], tied, offset + tie[0], edges, packings),
        }
    }
}

fn sort_by_comparing(columns: &[Column], rows: &mut [u32], offset: u32, edges: &mut Vec<u32>) {
    let compare = |first: &u32, second: &u32| {
        let mut orders = columns.iter().map(|column| (column.compare)(*first as usize, *second as usize));
        orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    };
    edges.extend((!rows.is_empty()).then_some(offset));
    // Most ties are of rows that have the same key.
    if rows.windows(2).any(|pair| compare(&pair[0], &pair[1]).is_ne()) {
        rows.sort_by(compare);
        let begins = |position: &usize| compare(&rows[position - 1], &rows[*position]).is_ne();
        edges.extend((1..rows.len()).filter(begins).map(|position| offset + position as u32));
    }
}

impl Column<'_> {
    /// Appends as much of each row's value as fits. Returns whether rows with equal codes have equal values.
    fn pack(&self, rows: &[u32], packed: &mut Packed) -> bool {
        let rows = rows.iter().map(|row| *row as usize);
        match &self.values {
            Values::Integers(values) => packed.append(rows.map(|row| values[row] ^ self.inversion)),
            Values::Strings(values) => self.pack_strings(rows.map(|row| values.value(row)), packed),
            Values::FixedStrings(values) => self.pack_strings(rows.map(|row| values.value(row)), packed),
            Values::Other => false,
        }
    }

    /// Takes the bytes that follow those which all have in common.
    fn pack_strings<'s>(&self, strings: impl Iterator<Item = &'s [u8]> + Clone, packed: &mut Packed) -> bool {
        let first = strings.clone().next().unwrap_or_default();
        let mut others = strings.clone().skip_while(|string| *string == first).peekable();
        if others.peek().is_none() {
            return true;
        }
        let mut common = first;
        while let Some(string) = others.next().filter(|_| !common.is_empty()) {
            if !string.starts_with(common) {
                common = &common[..common.iter().zip(string).take_while(|(own, other)| own == other).count()];
            }
        }
        let word = |string: &[u8]| match string[common.len()..].first_chunk() {
            Some(bytes) => u64::from_be_bytes(*bytes),
            None => {
                (0..8).fold(0, |word, at| word << 8 | u64::from(*string.get(common.len() + at).unwrap_or(&0)))
            }
        };
        let words: Vec<_> = strings.map(|string| word(string) ^ self.inversion).collect();
        packed.append(words.iter().copied());
        false
    }
}

impl Packed {
    /// Appends the leading bits of each value's distance from the least. Returns whether all of its bits fit.
    fn append(&mut self, values: impl Iterator<Item = u64> + Clone) -> bool {
        let (least, greatest) = values
            .clone()
            .fold((u64::MAX, 0), |(least, greatest), value| (value.min(least), value.max(greatest)));
        let bits = u64::BITS - (greatest - least).leading_zeros();
        let taken = bits.min(self.free_bits);
        if taken > 0 {
            let codes = self.codes.iter_mut().zip(values);
            codes.for_each(|(code, value)| *code = *code << taken | (value - least) >> (bits - taken));
        }
        self.free_bits -= taken;
        taken == bits
    }
}

/// Unsigned numbers in the same order as a column of integers, dates or times.
pub fn ordinals(column: &dyn Array) -> Option<Vec<u64>> {
    fn unsigned<T: ArrowPrimitiveType<Native: Into<u64>>>(column: &dyn Array) -> Vec<u64> {
        column.as_primitive::<T>().values().iter().map(|value| (*value).into()).collect()
    }
    fn signed<T: ArrowPrimitiveType<Native: Into<i64>>>(column: &dyn Array) -> Vec<u64> {
        let values = column.as_primitive::<T>().values().iter();
        values.map(|value| Into::<i64>::into(*value).abs_diff(i64::MIN)).collect()
    }
    Some(match column.data_type() {
        Arrow::UInt8 => unsigned::<UInt8Type>(column),
        Arrow::UInt16 => unsigned::<UInt16Type>(column),
        Arrow::UInt32 => unsigned::<UInt32Type>(column),
        Arrow::UInt64 => unsigned::<UInt64Type>(column),
        Arrow::Int8 => signed::<Int8Type>(column),
        Arrow::Int16 => signed::<Int16Type>(column),
        Arrow::Int32 => signed::<Int32Type>(column),
        Arrow::Int64 => signed::<Int64Type>(column),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, Float64Array, Int8Array, Int64Array, UInt64Array};
    use arrow::compute::SortOptions;
    use arrow::row::{RowConverter, SortField};
    use itertools::Itertools;

    use super::*;

    const ROWS: u64 = 700;

    fn columns(seed: u64) -> Vec<ArrayRef> {
        let picks = |choices: u64| {
            let mix = move |row: u64| (row * row + row * choices + seed).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            (0..ROWS).map(move |row| ((mix(row) >> 40) % choices) as usize)
        };
        let long = |pick: usize| [b"x".repeat(pick / 2 * 9), vec![pick as u8 % 2]].concat();
        let short: [&[u8]; 7] = [b"", b"\0", b"a", b"a\0", b"a\0\0", b"ab", b"\xff"];
        let fixed = picks(6).map(|pick| ((pick as u128 % 2) << 127 | pick as u128).to_be_bytes());
        vec![
            Arc::new(Int64Array::from_iter_values(picks(5).map(|pick| [i64::MIN, -1, 0, 1, i64::MAX][pick]))),
            Arc::new(UInt64Array::from_iter_values(picks(200).map(|pick| (pick as u64) << 45))),
            Arc::new(UInt64Array::from_value(7, ROWS as usize)),
            Arc::new(Int8Array::from_iter(picks(3).map(|pick| [None, Some(-3), Some(3)][pick]))),
            Arc::new(Float64Array::from_iter_values(picks(4).map(|pick| pick as f64 - 1.5))),
            Arc::new(BinaryViewArray::from_iter_values(picks(30).map(long))),
            Arc::new(BinaryViewArray::from_iter_values(picks(7).map(|pick| short[pick]))),
            Arc::new(FixedSizeBinaryArray::try_from_iter(fixed).unwrap()),
        ]
    }

    #[test]
    fn it_agrees_with_a_stable_sort_of_the_row_format() {
        for (seed, kinds) in (0..).zip((0..8).permutations(3).chain((0..8).permutations(1)).chain([vec![]])) {
            let (all, mut keys, mut expected) = (columns(seed), Vec::new(), vec![Vec::new(); ROWS as usize]);
            for (index, kind) in kinds.iter().enumerate() {
                let (values, descending) = (all[*kind].clone(), seed >> index & 1 == 1);
                let options = SortOptions { descending, nulls_first: descending };
                let field = SortField::new_with_options(values.data_type().clone(), options);
                let rows = RowConverter::new(vec![field])
                    .unwrap()
                    .convert_columns(std::slice::from_ref(&values))
                    .unwrap();
                expected.iter_mut().zip(&rows).for_each(|(key, row)| key.extend_from_slice(row.data()));
                keys.push(SortColumn { values, options: Some(options) });
            }
            let runs = Sorter::new(&keys).unwrap().sort((0..ROWS as u32).collect());
            let order = (0..ROWS as u32).sorted_by_key(|row| &expected[*row as usize]).collect_vec();
            let equal =
                order.chunk_by(|first, second| expected[*first as usize] == expected[*second as usize]);
            assert!(runs.iter().eq(equal), "columns {kinds:?}");
        }
    }
}
