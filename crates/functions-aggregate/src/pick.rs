//! Aggregates that pick one row: the least, the greatest, the first or the last.

use std::borrow::Borrow;
use std::hint::select_unpredictable;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, UInt32Array};
use arrow::compute::take;
use hothouse_core::{DataType, Result};
use hothouse_functions::aggregate::combinators::add_where;
use hothouse_functions::aggregate::keys::{Codec, Key, NullsOrder};
use hothouse_functions::aggregate::states::{HeapSize, PerGroup, pack, unpack};
use hothouse_functions::aggregate::{Aggregate, Bound, Bytes, Groups, Layout, Nulls, Signature, States};
use hothouse_functions::with_key;

pub(super) const AGGREGATES: &[Aggregate] = &[
    picking("min", 1, "The least value.", |call| pick(call, Rule::Least))
        .case_insensitive()
        .aliases(&["bool_and"]),
    picking("max", 1, "The greatest value.", |call| pick(call, Rule::Greatest))
        .case_insensitive()
        .aliases(&["bool_or"]),
    picking("any", 1, "The first value that is met.", |call| pick(call, Rule::First)).aliases(&[
        "first_value",
        "any_value",
        "arbitrary",
    ]),
    picking("anyLast", 1, "The last value that is met.", |call| pick(call, Rule::Last))
        .aliases(&["last_value"]),
    picking("any_respect_nulls", 1, "The first value, even NULL.", |call| pick(call, Rule::First))
        .nulls(Nulls::Respect)
        .bytes(Bytes::Own)
        .aliases(&[
            "anyRespectNulls",
            "anyValueRespectNulls",
            "firstValueRespectNulls",
            "first_value_respect_nulls",
            "any_value_respect_nulls",
        ]),
    picking("anyLast_respect_nulls", 1, "The last value, even NULL.", |call| pick(call, Rule::Last))
        .nulls(Nulls::Respect)
        .bytes(Bytes::Own)
        .aliases(&["anyLastRespectNulls", "lastValueRespectNulls", "last_value_respect_nulls"]),
    picking("argMin", 2, "The first argument where the second is least.", |call| pick(call, Rule::Least))
        .aliases(&["min_by"]),
    picking("argMax", 2, "The first argument where the second is greatest.", |call| {
        pick(call, Rule::Greatest)
    })
    .aliases(&["max_by"]),
    Aggregate::new("argAndMin", (2, 2), "Both arguments where the second is least.", |call| {
        pick_both(call, Rule::Least)
    }),
    Aggregate::new("argAndMax", (2, 2), "Both arguments where the second is greatest.", |call| {
        pick_both(call, Rule::Greatest)
    }),
];

const fn picking(
    name: &'static str,
    arguments: usize,
    description: &'static str,
    bind: fn(&Signature) -> Result<Bound>,
) -> Aggregate {
    Aggregate::new(name, (arguments, arguments), description, bind).bytes(Bytes::Flagged).picks_argument()
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Rule {
    Least,
    Greatest,
    First,
    Last,
}

fn pick_both(call: &Signature, rule: Rule) -> Result<Bound> {
    let types = vec![DataType::tuple(call.types.clone()), call.types[1].clone()];
    Ok(pick(&call.with_types(types), rule)?.map_input(|inner, arguments, groups| {
        let both = hothouse_core::column::tuple(arguments.to_vec(), None, arguments[0].len())?;
        inner.add(&[both, arguments[1].clone()], groups)
    }))
}

fn pick(call: &Signature, rule: Rule) -> Result<Bound> {
    if matches!(rule, Rule::Least | Rule::Greatest) {
        call.expect_comparable(call.types.len() - 1)?;
    }
    match call.types.as_slice() {
        [companion, key] => pick_by(key, rule, Some(pick_by(companion, Rule::Last, None)?)),
        types => pick_by(&types[0], rule, None),
    }
}

/// With a `companion`, the key is the second argument, and the result is the first in the row picked.
fn pick_by(key: &DataType, rule: Rule, companion: Option<Bound>) -> Result<Bound> {
    if *key == DataType::Nothing {
        hothouse_core::bail!(IllegalTypeOfArgument, "There is no value of type Nothing to pick");
    }
    let codec = Codec::new(key, if rule == Rule::Greatest { NullsOrder::First } else { NullsOrder::Last })?;
    let result = companion.as_ref().map_or(key, |companion| &companion.result).clone();
    let layout = Layout::Picked(
        companion.iter().map(|companion| &companion.result).chain([key]).map(Layout::value).collect(),
    );
    with_key!(key, K => {
        let empty = Slot::<K> { key: codec.default_key::<K>()?.unwrap_or_default(), is_set: false };
        Ok(Bound::new(result, layout, move || Picked {
            slots: PerGroup::new(empty.clone()),
            rule,
            codec: codec.clone(),
            companion: companion.as_ref().map(|companion| companion.create(0)),
        }))
    })
}

struct Slot<K: Key + ?Sized> {
    key: K::Owned,
    is_set: bool,
}

impl<K: Key + ?Sized> Clone for Slot<K> {
    fn clone(&self) -> Self {
        Self { key: self.key.clone(), is_set: self.is_set }
    }
}

impl<K: Key + ?Sized> HeapSize for Slot<K> {
    fn heap_size(&self) -> usize {
        K::heap_size(self.key.borrow())
    }
}

struct Picked<K: Key + ?Sized> {
    slots: PerGroup<Slot<K>>,
    rule: Rule,
    codec: Codec,
    companion: Option<Box<dyn States>>,
}

impl<K: Key + ?Sized> Picked<K> {
    /// Returns the rows that became their group's best, if the companion needs them.
    fn offer(&mut self, keys: &ArrayRef, groups: Groups, beats: impl Fn(&K, &K) -> bool) -> Result<Vec<u32>> {
        let (mut winners, slots, has_companion) = (Vec::new(), &mut self.slots, self.companion.is_some());
        let has_one_winner =
            matches!((groups, self.rule, has_companion), (Groups::One, Rule::Least | Rule::Greatest, false));
        if has_one_winner && let Some(key) = K::extreme(&self.codec, keys, self.rule == Rule::Greatest)? {
            if !slots.get(0).is_set || beats(key.borrow(), slots.get(0).key.borrow()) {
                slots.change(0, |slot| *slot = Slot { key, is_set: true });
            }
            return Ok(winners);
        }
        K::each(
            &self.codec,
            keys,
            #[inline(always)]
            |row, key| {
                if !std::mem::needs_drop::<K::Owned>() && !has_companion {
                    return slots.change(groups.of(row), |slot| {
                        let wins = !slot.is_set | beats(key, slot.key.borrow());
                        *slot = Slot {
                            key: select_unpredictable(wins, key.to_owned(), slot.key.clone()),
                            is_set: true,
                        };
                    });
                }
                let held = slots.get(groups.of(row));
                if !held.is_set || beats(key, held.key.borrow()) {
                    slots.change(groups.of(row), |slot| *slot = Slot { key: key.to_owned(), is_set: true });
                    winners.extend(has_companion.then_some(row as u32));
                }
            },
        )?;
        Ok(winners)
    }

    fn keys(&self, count: usize) -> Result<ArrayRef> {
        K::decode(&self.codec, self.slots.first(count).iter().map(|slot| slot.key.borrow()))
    }
}

impl<K: Key + ?Sized> States for Picked<K> {
    fn grow(&mut self, count: usize) {
        self.slots.grow(count);
        self.companion.iter_mut().for_each(|companion| companion.grow(count));
    }

    fn add(&mut self, arguments: &[ArrayRef], groups: Groups) -> Result<()> {
        let keys = &arguments[arguments.len() - 1];
        let winners = match (self.rule, groups) {
            _ if keys.is_empty() => return Ok(()),
            (Rule::Least, _) => self.offer(keys, groups, |new, held| new < held)?,
            (Rule::Greatest, _) => self.offer(keys, groups, |new, held| new > held)?,
            (rule, Groups::One) => {
                let row = if rule == Rule::First { 0 } else { keys.len() - 1 };
                self.offer(&keys.slice(row, 1), groups, |_, _| rule == Rule::Last)?
            }
            (rule, _) => self.offer(keys, groups, |_, _| rule == Rule::Last)?,
        };
        let Some(companion) = &mut self.companion else { return Ok(()) };
        let winners = UInt32Array::from(winners);
        let values = take(&arguments[0], &winners, None)?;
        groups.of_rows(winners.values().iter().map(|&row| row as usize), |groups| {
            companion.add(&[values], groups)
        })
    }

    fn merge(&mut self, saved: &ArrayRef, groups: Groups) -> Result<()> {
        let (is_set, arguments) = unpack(saved).split_at(1);
        add_where(self, arguments, groups, is_set[0].as_boolean().values().clone())
    }

    fn save(&mut self, count: usize) -> Result<ArrayRef> {
        let is_set =
            BooleanArray::new(self.slots.first(count).iter().map(|slot| slot.is_set).collect(), None);
        let mut columns: Vec<ArrayRef> = vec![Arc::new(is_set)];
        columns.extend(self.companion.as_mut().map(|companion| companion.finish(count)).transpose()?);
        columns.push(self.keys(count)?);
        pack(columns)
    }

    fn finish(&mut self, count: usize) -> Result<ArrayRef> {
        match &mut self.companion {
            Some(companion) => companion.finish(count),
            None => self.keys(count),
        }
    }

    fn forget(&mut self, count: usize) -> Result<()> {
        self.slots.forget(count);
        self.companion.iter_mut().try_for_each(|companion| companion.forget(count))
    }

    fn size(&self) -> usize {
        self.slots.size() + self.companion.as_ref().map_or(0, |companion| companion.size())
    }
}
