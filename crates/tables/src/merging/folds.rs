//! The rules that make one row of each run, column by column: Summing, Aggregating and Coalescing.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, Scalar, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp::distinct;
use arrow::compute::{SortColumn, filter, filter_record_batch, take};
use hothouse_core::{DataType, Header, NamedType, Result, bail, column};
use hothouse_execution::sorter::{Runs, Sorter};
use hothouse_functions::aggregate::ColumnMerger;
use itertools::Itertools;

use crate::spec::TableSpec;
use crate::spec::engine::MergeMode;

pub(super) struct Folds {
    header: Header,
    /// One for each column. Those of `maps` are replaced afterwards.
    columns: Vec<Fold>,
    maps: Vec<NestedMap>,
}

enum Fold {
    First,
    /// The last value that is not NULL.
    Last,
    Sum(Sum),
    Aggregate {
        merger: ColumnMerger,
        is_state: bool,
    },
}

struct Sum {
    merger: ColumnMerger,
    /// NULL, if the type has it.
    zero: Scalar<ArrayRef>,
}

/// The arrays of a Nested column whose name ends in `Map`, by position.
struct NestedMap {
    keys: Vec<usize>,
    values: Vec<(usize, Sum)>,
}

impl Folds {
    pub fn bind(spec: &TableSpec, header: &Header) -> Result<Self> {
        let (mode, key_columns) = (spec.merge_mode(), spec.key_columns());
        let fold = |NamedType { name, data_type }: &NamedType| {
            let is_listed = mode.folded_columns().is_empty() || mode.folded_columns().contains(name);
            if !is_listed || key_columns.contains(name) || spec.header.position(name).is_none() {
                return Ok(Fold::First);
            }
            Ok(match (ColumnMerger::of_type(data_type)?, mode) {
                (Some(merger), _) => Fold::Aggregate { merger, is_state: data_type.is_aggregate_state() },
                (None, MergeMode::Summing { .. }) if is_summable(data_type) => {
                    Fold::Sum(Sum::new(data_type)?)
                }
                (None, MergeMode::Coalescing { .. }) => Fold::Last,
                (None, _) => Fold::First,
            })
        };
        let mut maps = Vec::new();
        for arrays in nested_maps(spec) {
            let positions = arrays.iter().map(|array| header.position(&array.name));
            let Some(positions) = positions.collect::<Option<Vec<_>>>() else { continue };
            let mut map = NestedMap { keys: Vec::new(), values: Vec::new() };
            for (array, position) in arrays.iter().zip(positions) {
                match array.is_key {
                    true => map.keys.push(position),
                    false => map.values.push((position, Sum::new(&array.element)?)),
                }
            }
            maps.push(map);
        }
        Ok(Self { header: header.clone(), columns: header.iter().map(fold).collect::<Result<_>>()?, maps })
    }

    /// With `drops_zeros`, a row is dropped if it has sums, all are zero, and nothing else is aggregated.
    pub fn apply(&self, rows: &RecordBatch, runs: &Runs, drops_zeros: bool) -> Result<RecordBatch> {
        let (firsts, numbers, count) = (firsts(runs), runs.numbers(rows.num_rows()), runs.count());
        let fold = |(fold, values): (&Fold, &ArrayRef)| match fold {
            // A state would only be decoded and encoded again.
            Fold::Aggregate { is_state: true, .. } if count == runs.order.len() => {
                Ok(take(values, &firsts, None)?)
            }
            Fold::First => Ok(take(values, &firsts, None)?),
            Fold::Last => {
                let last =
                    |run: &[u32]| *run.iter().rfind(|row| values.is_valid(**row as usize)).unwrap_or(&run[0]);
                Ok(take(values, &UInt32Array::from_iter_values(runs.iter().map(last)), None)?)
            }
            Fold::Sum(Sum { merger, .. }) | Fold::Aggregate { merger, .. } => {
                merged(merger, values, &numbers, count)
            }
        };
        let mut columns: Vec<_> = self.columns.iter().zip(rows.columns()).map(fold).collect::<Result<_>>()?;
        for map in &self.maps {
            map.sum(&self.header, rows, &numbers, count, &mut columns)?;
        }
        let folded = self.header.batch(columns, count)?;
        let sums = self.columns.iter().zip(folded.columns());
        let sums = sums
            .filter_map(|(fold, values)| if let Fold::Sum(sum) = fold { Some((sum, values)) } else { None });
        let has_others =
            !self.maps.is_empty() || self.columns.iter().any(|fold| matches!(fold, Fold::Aggregate { .. }));
        if !drops_zeros || has_others || sums.clone().next().is_none() {
            return Ok(folded);
        }
        Ok(filter_record_batch(&folded, &any_is_not_zero(sums, count)?.into())?)
    }
}

fn firsts(runs: &Runs) -> UInt32Array {
    UInt32Array::from_iter_values(runs.iter().map(|run| run[0]))
}

/// `numbers` are those of [`Runs::numbers`].
fn merged(merger: &ColumnMerger, values: &ArrayRef, numbers: &[usize], count: usize) -> Result<ArrayRef> {
    Ok(merger.merge(values, numbers, count + 1)?.slice(0, count))
}

fn any_is_not_zero<'a>(
    mut sums: impl Iterator<Item = (&'a Sum, &'a ArrayRef)>,
    rows: usize,
) -> Result<BooleanBuffer> {
    sums.try_fold(BooleanBuffer::new_unset(rows), |any, (sum, values)| {
        Ok(&any | distinct(values, &sum.zero)?.values())
    })
}

impl Sum {
    fn new(data_type: &DataType) -> Result<Self> {
        let zero = Scalar::new(column::defaults(data_type, 1)?);
        Ok(Self { merger: ColumnMerger::of_function("sumWithOverflow", data_type)?, zero })
    }
}

impl NestedMap {
    /// Gives each run one entry for each of its keys, in their order, unless all of that entry's sums are zero.
    fn sum(
        &self,
        header: &Header,
        rows: &RecordBatch,
        numbers: &[usize],
        count: usize,
        folded: &mut [ArrayRef],
    ) -> Result<()> {
        let lengths = |position: usize| rows.column(position).as_list::<i32>().offsets().lengths();
        let elements = |position: usize| -> Result<ArrayRef> {
            if !lengths(position).eq(lengths(self.keys[0])) {
                let (first, other) = (&header[self.keys[0]].name, &header[position].name);
                bail!(SizesOfArraysDontMatch, "The arrays {first} and {other} of a row differ in size");
            }
            let lists = rows.column(position).as_list::<i32>();
            Ok(lists.values().slice(lists.offsets()[0] as usize, lengths(position).sum()))
        };
        let owners = numbers.iter().zip(lengths(self.keys[0]));
        let owners: UInt32Array =
            owners.flat_map(|(run, length)| std::iter::repeat_n(*run as u32, length)).collect();
        let keys: Vec<_> = self.keys.iter().map(|position| elements(*position)).try_collect()?;
        let sorted_by = [Arc::new(owners.clone()) as ArrayRef].into_iter().chain(keys.iter().cloned());
        let sorted_by = sorted_by.map(|values| SortColumn { values, options: None }).collect_vec();
        let in_runs =
            (0..owners.len() as u32).filter(|entry| (owners.value(*entry as usize) as usize) < count);
        let entries = Sorter::new(&sorted_by)?.sort(in_runs.collect());

        let (firsts, numbers) = (firsts(&entries), entries.numbers(owners.len()));
        let sum = |(position, sum): &(usize, Sum)| {
            merged(&sum.merger, &elements(*position)?, &numbers, entries.count())
        };
        let sums: Vec<_> = self.values.iter().map(sum).try_collect()?;
        let is_kept = any_is_not_zero(self.values.iter().map(|(_, sum)| sum).zip(&sums), entries.count())?;
        let mut sizes = vec![0; count];
        is_kept
            .set_indices()
            .for_each(|entry| sizes[owners.value(firsts.value(entry) as usize) as usize] += 1);

        let (offsets, is_kept) = (column::offsets(sizes)?, is_kept.into());
        let keys: Vec<_> = keys.iter().map(|keys| take(keys, &firsts, None)).try_collect()?;
        let positions = self.keys.iter().chain(self.values.iter().map(|(position, _)| position));
        for (position, elements) in positions.zip(keys.iter().chain(&sums)) {
            folded[*position] = column::list(offsets.clone(), filter(elements, &is_kept)?)?;
        }
        Ok(())
    }
}

struct MapArray {
    name: String,
    element: DataType,
    is_key: bool,
}

/// The Nested columns that a SummingMergeTree sums as maps, whatever its list of columns says. The first array is a
/// key, and so is each whose name ends in `ID`, `Key` or `Type`.
fn nested_maps(spec: &TableSpec) -> Vec<Vec<MapArray>> {
    if !matches!(spec.merge_mode(), MergeMode::Summing { .. }) {
        return Vec::new();
    }
    let arrays = spec.header.iter().filter_map(|NamedType { name, data_type }| {
        let ((nested, _), DataType::Array(element)) = (name.split_once('.')?, data_type) else { return None };
        let is_key = ["ID", "Key", "Type"].iter().any(|suffix| name.ends_with(suffix));
        let array = MapArray { name: name.clone(), element: element.without_low_cardinality(), is_key };
        nested.ends_with("Map").then_some((nested, array))
    });
    let key_columns = spec.key_columns();
    let fits = |MapArray { name, element, is_key }: &MapArray| {
        let can_be_key = element.is_integer()
            || element.is_temporal()
            || element.is_string()
            || matches!(element, DataType::Bool | DataType::IPv4 | DataType::Enum8(_) | DataType::Enum16(_));
        !key_columns.contains(name) && if *is_key { can_be_key } else { is_summable(element) }
    };
    let mut maps = arrays.into_group_map().into_values().collect_vec();
    maps.retain_mut(|arrays| {
        arrays[0].is_key = true;
        arrays.iter().all(fits) && arrays.iter().any(|array| !array.is_key)
    });
    maps
}

/// All arrays of the maps that have one among `wanted`.
pub(super) fn summed_with(spec: &TableSpec, wanted: &Header) -> BTreeSet<String> {
    let is_wanted =
        |arrays: &Vec<MapArray>| arrays.iter().any(|array| wanted.position(&array.name).is_some());
    nested_maps(spec).into_iter().filter(is_wanted).flatten().map(|array| array.name).collect()
}

fn is_summable(data_type: &DataType) -> bool {
    data_type.base().is_number() || data_type.base().is_wide()
}
