//! Aggregates that keep the values themselves, in a list for each group.

use std::borrow::Borrow;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use hothouse_core::{DataType, ErrorCode, Result, Value, bail, column};
use hothouse_functions::aggregate::keys::{Codec, Key, KeyWidth, NullsOrder};
use hothouse_functions::aggregate::states::{HeapSize, PerGroup, flatten};
use hothouse_functions::aggregate::{
    Aggregate, Bound, Bytes, Groups, Layout, Signature, States, value_counts,
};
use hothouse_functions::columns::{Strings, strings};
use hothouse_functions::{cast_array, with_key};

pub(super) const AGGREGATES: &[Aggregate] = &[
    Aggregate::new("groupArray", (1, 1), "An array of the values, or of the first so many.", |call| {
        let element = &call.types[0];
        Ok(collect(element, Keep::First(limit(call, 0)?))?.serialized_as(Layout::list(node(element))))
    })
    .bytes(Bytes::ClickHouse)
    .parameters(0, 1)
    .aliases(&["array_agg"]),
    Aggregate::new("groupArrayLast", (1, 1), "An array of the last so many values.", |call| {
        collect(&call.types[0], Keep::Last(limit(call, 0)?))
    })
    .parameters(1, 1),
    Aggregate::new("groupArraySorted", (1, 1), "An array of the least so many values, in order.", |call| {
        collect(call.expect_comparable(0)?, Keep::Least(limit(call, 0)?))
    })
    .parameters(1, 1),
    Aggregate::new("groupUniqArray", (1, 1), "An array of the different values.", |call| {
        let element = match &call.types[0] {
            DataType::DateTime(_) => &DataType::DateTime(None),
            other => other,
        };
        value_counts::first_distinct(element, limit(call, 0)?)
    })
    .parameters(0, 1),
    Aggregate::new("groupConcat", (1, 2), "The values as text, with a separator between them.", concatenate)
        .parameters(0, 2)
        .aliases(&["group_concat", "string_agg"]),
];

/// How ClickHouse writes an element of the state of `groupArray`.
fn node(element: &DataType) -> Layout {
    match (element, KeyWidth::of(element)) {
        (DataType::String, _) => Layout::value(element),
        (DataType::Date32 | DataType::DateTime64 { .. } | DataType::Interval(_), _)
        | (_, KeyWidth::U128 | KeyWidth::Any) => Layout::Sized(Layout::arena(element).into()),
        _ => Layout::value(element),
    }
}

fn limit(call: &Signature, index: usize) -> Result<usize> {
    Ok(call.size_parameter(index, 1..=usize::MAX, ErrorCode::BadArguments)?.unwrap_or(usize::MAX))
}

fn concatenate(call: &Signature) -> Result<Bound> {
    let given = if call.types.len() > 1 {
        call.constants.get(1).and_then(Option::as_ref)
    } else {
        call.parameters.first()
    };
    let separator = match given {
        None if call.types.len() == 1 => Vec::new(),
        Some(Value::String(separator)) => separator.clone(),
        _ => {
            bail!(BadArguments, "The separator of aggregate function {} must be a constant string", call.name)
        }
    };
    let (data_type, context) = (call.types[0].clone(), call.context.clone());
    Ok(collect(&data_type, Keep::First(limit(call, 1)?))?.map(DataType::String, move |lists| {
        let lists = lists.as_list::<i32>();
        let texts = cast_array(lists.values(), &data_type, &DataType::String, &context)?;
        let (texts, offsets) = (Strings::of(&texts)?, lists.offsets());
        strings(offsets.len() - 1, |row, joined| {
            for index in offsets[row]..offsets[row + 1] {
                joined.extend_from_slice(if index > offsets[row] { &separator } else { &[] });
                joined.extend_from_slice(texts.get(index as usize));
            }
            Ok(())
        })
    }))
}

/// Maps the number of sorted values, at least 1, to the positions to report.
pub(super) type Ranks = dyn Fn(usize) -> Vec<usize> + Send + Sync;

#[derive(Clone)]
pub(super) enum Keep {
    First(usize),
    Last(usize),
    Least(usize),
    /// Keeps all but NaN, and reports some by rank. A group without values reports none.
    Ranked(Arc<Ranks>),
}

/// The result is an array of `element`.
pub(super) fn collect(element: &DataType, keep: Keep) -> Result<Bound> {
    let codec = Codec::new(element, NullsOrder::Last)?;
    let result = DataType::array(element.clone());
    with_key!(element, K => Ok(Bound::new(result.clone(), Layout::value(&result), move || Lists::<K> {
        lists: PerGroup::new(List { keys: Vec::new(), bytes: 0 }),
        codec: codec.clone(),
        keep: keep.clone(),
    })))
}

struct List<K: Key + ?Sized> {
    keys: Vec<K::Owned>,
    /// The heap bytes of the keys.
    bytes: usize,
}

impl<K: Key + ?Sized> List<K> {
    #[inline(always)]
    fn push(&mut self, key: &K, keep: &Keep) {
        match *keep {
            Keep::First(limit) if self.keys.len() >= limit => return,
            Keep::Last(limit) | Keep::Least(limit) if self.keys.len() / 2 > limit => self.trim(keep),
            _ => {}
        }
        self.bytes += key.heap_size();
        self.keys.push(key.to_owned());
    }

    #[inline(never)]
    fn trim(&mut self, keep: &Keep) {
        match *keep {
            Keep::Last(limit) => drop(self.keys.drain(..self.keys.len().saturating_sub(limit))),
            Keep::Least(limit) => {
                self.keys.sort_unstable();
                self.keys.truncate(limit);
            }
            Keep::First(_) | Keep::Ranked(_) => return,
        }
        self.bytes = self.keys.iter().map(|key| K::heap_size(key.borrow())).sum();
    }

    /// Selects from the lowest rank up, so that each selection searches only what the last one left.
    fn ranked(&mut self, ranks: &Ranks) -> Vec<K::Owned> {
        if self.keys.is_empty() {
            return Vec::new();
        }
        let ranks = ranks(self.keys.len());
        let mut ascending = ranks.clone();
        ascending.sort_unstable();
        ascending.dedup();
        let mut settled = 0;
        for rank in ascending {
            self.keys[settled..].select_nth_unstable(rank - settled);
            settled = rank + 1;
        }
        ranks.into_iter().map(|rank| self.keys[rank].clone()).collect()
    }
}

impl<K: Key + ?Sized> Clone for List<K> {
    fn clone(&self) -> Self {
        Self { keys: self.keys.clone(), bytes: self.bytes }
    }
}

impl<K: Key + ?Sized> HeapSize for List<K> {
    #[inline]
    fn heap_size(&self) -> usize {
        self.keys.heap_size() + self.bytes
    }
}

struct Lists<K: Key + ?Sized> {
    lists: PerGroup<List<K>>,
    codec: Codec,
    keep: Keep,
}

impl<K: Key + ?Sized> Lists<K> {
    fn decode<'a>(&self, lists: impl Iterator<Item = &'a Vec<K::Owned>> + Clone) -> Result<ArrayRef> {
        let offsets = column::offsets(lists.clone().map(Vec::len))?;
        column::list(offsets, K::decode(&self.codec, lists.flatten().map(Borrow::borrow))?)
    }
}

impl<K: Key + ?Sized> States for Lists<K> {
    fn grow(&mut self, count: usize) {
        self.lists.grow(count);
    }

    fn add(&mut self, arguments: &[ArrayRef], groups: Groups) -> Result<()> {
        let skips_nan = matches!(self.keep, Keep::Ranked(_));
        K::each(
            &self.codec,
            &arguments[0],
            #[inline(always)]
            |row, key| {
                if !(skips_nan && key.is_nan(&self.codec)) {
                    self.lists.change(groups.of(row), |list| list.push(key, &self.keep));
                }
            },
        )
    }

    fn merge(&mut self, saved: &ArrayRef, groups: Groups) -> Result<()> {
        let (values, rows) = flatten(saved);
        groups.of_rows(rows, |groups| self.add(&[values], groups))
    }

    fn save(&mut self, count: usize) -> Result<ArrayRef> {
        (0..count).for_each(|group| self.lists.change(group, |list| list.trim(&self.keep)));
        self.decode(self.lists.first(count).iter().map(|list| &list.keys))
    }

    fn finish(&mut self, count: usize) -> Result<ArrayRef> {
        let Keep::Ranked(ranks) = &self.keep else { return self.save(count) };
        let ranked: Vec<_> =
            (0..count).map(|group| self.lists.change(group, |list| list.ranked(&**ranks))).collect();
        self.decode(ranked.iter())
    }

    fn forget(&mut self, count: usize) -> Result<()> {
        self.lists.forget(count);
        Ok(())
    }

    fn size(&self) -> usize {
        self.lists.size()
    }
}
