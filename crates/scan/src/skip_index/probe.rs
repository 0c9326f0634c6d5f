//! Finds the indexes that serve a scan's filters, and narrows a file's ranges by them.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::buffer::BooleanBuffer;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, ident};
use hothouse_core::{DataType, Event, NamedType, Result, Settings, Value, column};
use hothouse_functions::{Clue, arguments_of, kernel_facts};
use hothouse_storage::table::StoredValue;
use itertools::Itertools;

use super::terms::Required;
use super::{Directory, GRANULES_PER_BLOCK};
use crate::prune::{Bounds, Condition, Leaf, Truth};
use crate::range::{RowRange, blocks_of, overlaps};
use crate::scan::ScanState;
use crate::{IndexKind, SkipIndex};

pub struct IndexPruner {
    /// Those that some condition can use.
    pub indexes: Vec<Arc<SkipIndex>>,
    /// Each leaf has the probes of all indexes that serve it, with their positions.
    condition: Condition<Vec<(usize, Probe)>>,
}

enum Probe {
    Hashes(Required),
    Bounds(Box<Leaf>),
}

impl IndexPruner {
    /// `None` if no index could rule anything out.
    pub fn new(declared: &[Arc<SkipIndex>], filters: &[Expr], settings: &Settings) -> Option<Self> {
        let is_ignored = |name: &str| names_in(&settings.ignore_data_skipping_indices).contains(&name);
        let allowed = declared.iter().filter(|index| settings.use_skip_indexes && !is_ignored(&index.name));
        let (allowed, mut indexes) = (allowed.collect_vec(), Vec::<Arc<SkipIndex>>::new());
        let mut probes = |expr: &Expr| {
            let probe = |index: &&Arc<SkipIndex>| {
                let probe = Probe::new(index, expr)?;
                let position =
                    indexes.iter().position(|known| Arc::ptr_eq(known, index)).unwrap_or_else(|| {
                        indexes.push(Arc::clone(index));
                        indexes.len() - 1
                    });
                Some((position, probe))
            };
            Some(allowed.iter().filter_map(probe).collect_vec()).filter(|probes| !probes.is_empty())
        };
        let condition = Condition::all(filters, &mut probes);
        let at_best = |probes: &Vec<(usize, Probe)>| {
            let has_bounds = probes.iter().any(|(_, probe)| matches!(probe, Probe::Bounds(_)));
            let may_be_false = [!has_bounds].into_iter().collect();
            Truth { may_be_true: BooleanBuffer::new_unset(1), may_be_false }
        };
        let may_rule_out = !indexes.is_empty() && !condition.truth(1, &at_best).may_be_true.value(0);
        may_rule_out.then_some(Self { indexes, condition })
    }

    /// Takes the ranges of one file.
    pub(crate) async fn narrow(&self, scan: &ScanState, ranges: &mut Vec<RowRange>) -> Result<()> {
        // The indexes of a huge part are not all held at once.
        const ROW_GROUPS_AT_ONCE: usize = 64;
        for some in std::mem::take(ranges).chunks(ROW_GROUPS_AT_ONCE) {
            scan.context.check_cancelled()?;
            let mut some = some.to_vec();
            self.narrow_some(scan, &mut some).await?;
            ranges.append(&mut some);
        }
        Ok(())
    }

    async fn narrow_some(&self, scan: &ScanState, ranges: &mut Vec<RowRange>) -> Result<()> {
        let Some(file) = ranges.first().map(|range| range.file.clone()) else { return Ok(()) };
        let (Some(checksums), Some(directory)) = (&file.checksums, Directory::of(file.footer.metadata()))
        else {
            return Ok(());
        };
        let rows = directory.granule_rows;
        let in_file = |range: &RowRange| {
            let first = file.first_rows[range.row_group];
            range.spans.iter().map(|span| first + span.start..first + span.end).collect_vec()
        };
        let granules = blocks_of(&ranges.iter().flat_map(in_file).collect_vec(), rows).collect_vec();
        let by_block =
            granules.chunk_by(|a, b| a / GRANULES_PER_BLOCK == b / GRANULES_PER_BLOCK).collect_vec();
        let places = |index: &Arc<SkipIndex>| {
            let blocks = directory.blocks.get(&index.id)?;
            let place = |granules: &&[usize]| {
                blocks.get(granules[0] / GRANULES_PER_BLOCK).map(|(start, end)| *start..*end)
            };
            by_block.iter().map(place).collect::<Option<Vec<_>>>()
        };
        let places = self.indexes.iter().map(places).collect_vec();
        let wanted: BTreeSet<_> =
            places.iter().flatten().flatten().map(|place| (place.start, place.end)).collect();
        let wanted = wanted.into_iter().map(|(start, end)| start..end).collect_vec();
        let pages = wanted.iter().flat_map(|place| checksums.overlapping(place.clone())).collect_vec();
        let bytes = file.object.verify(file.object.fetch(wanted).await?, &pages).await?;

        let mut kept: Vec<Range<usize>> = Vec::new();
        for (number, granules) in by_block.iter().enumerate() {
            let block = |places: &Option<Vec<Range<u64>>>| {
                places.as_ref().map(|own| bytes.get(own[number].clone())).transpose()
            };
            let blocks: Vec<_> = places.iter().map(block).try_collect()?;
            let summaries = blocks.iter().map(|block| summaries(block.as_ref()?, granules)).collect_vec();
            let truth = |probes: &Vec<(usize, Probe)>| {
                let of = |(index, probe): &(usize, Probe)| {
                    probe.truth(&self.indexes[*index], summaries[*index].as_ref()?)
                };
                probes.iter().filter_map(of).fold(Truth::unknown(granules.len()), Truth::refined)
            };
            let may_be_true = self.condition.truth(granules.len(), &truth).may_be_true;
            let pruned = granules.len() - may_be_true.count_set_bits();
            scan.context.events.add(Event::SkipIndexPrunedGranules, pruned as u64);
            for start in may_be_true.set_indices().map(|position| granules[position] * rows) {
                let joined = kept.pop_if(|last| last.end == start).map_or(start, |last| last.start);
                kept.push(joined..start + rows);
            }
        }
        ranges.retain_mut(|range| {
            let first = file.first_rows[range.row_group];
            let spans = in_file(range).into_iter().flat_map(|span| overlaps(&kept, span));
            range.spans = spans.map(|span| span.start - first..span.end - first).collect();
            !range.spans.is_empty()
        });
        Ok(())
    }
}

/// Splits a setting that names indexes.
pub fn names_in(setting: &str) -> Vec<&str> {
    setting
        .split(',')
        .map(|name| name.trim().trim_matches(['`', '"']))
        .filter(|name| !name.is_empty())
        .collect()
}

fn summaries<'a>(mut block: &'a [u8], granules: &[usize]) -> Option<Vec<&'a [u8]>> {
    let next = || {
        let length = u32::from_le_bytes(block.split_off(..4)?.try_into().ok()?);
        block.split_off(..length as usize)
    };
    let all = std::iter::from_fn(next).collect_vec();
    granules.iter().map(|granule| all.get(granule % GRANULES_PER_BLOCK).copied()).collect()
}

impl Probe {
    fn new(index: &SkipIndex, condition: &Expr) -> Option<Self> {
        if index.kind != IndexKind::MinMax {
            let (operand, clue) = clue_of(condition)?;
            let clue = clue_for(index, operand, clue).filter(|clue| fits(clue, &index.data_type))?;
            return Required::of(&clue, index.kind).map(Self::Hashes);
        }
        const NAME: &str = "\0indexed";
        let replace =
            |expr| Ok(if expr == index.expr { Transformed::yes(ident(NAME)) } else { Transformed::no(expr) });
        let replaced = condition.clone().transform_down(replace).ok()?.data;
        Leaf::new(&replaced, &[NamedType::new(NAME, index.data_type.clone())])
            .map(|leaf| Self::Bounds(leaf.into()))
    }

    fn truth(&self, index: &SkipIndex, summaries: &[&[u8]]) -> Option<Truth> {
        match self {
            Self::Hashes(required) => Some(Truth {
                may_be_true: summaries.iter().map(|filter| required.may_be_in(filter)).collect(),
                ..Truth::unknown(summaries.len())
            }),
            Self::Bounds(leaf) => Some(leaf.truth(&bounds(&index.data_type, summaries)?)),
        }
    }
}

fn bounds(data_type: &DataType, summaries: &[&[u8]]) -> Option<Bounds> {
    let parse = |summary: &&[u8]| match serde_json::from_slice(summary) {
        Ok((StoredValue(min), StoredValue(max), has_nulls)) => (!min.is_null(), has_nulls, min, max),
        Err(_) => (true, true, Value::Null, Value::Null),
    };
    let (values, nulls, min, max): (Vec<_>, Vec<bool>, Vec<_>, Vec<_>) =
        summaries.iter().map(parse).multiunzip();
    let [min, max] = [min, max].map(|ends| column::from_values(&data_type.nullable(), &ends).ok());
    Some(Bounds { min: min?, max: max?, may_have_nulls: nulls.into(), may_have_values: values.into() })
}

/// The operand of a condition, and what holds of it where that is true.
fn clue_of(condition: &Expr) -> Option<(&Expr, Clue)> {
    let one_of = |constants: &[Expr]| {
        let clues = constants.iter().map(|constant| Clue::values(&constant.as_literal()?.to_array().ok()?));
        Some(Clue::Any(clues.collect::<Option<Vec<_>>>()?.concat()))
    };
    match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => {
            let (operand, constant) = if left.as_literal().is_some() { (right, left) } else { (left, right) };
            Some((operand, one_of(std::slice::from_ref(constant))?))
        }
        Expr::InList(list) if !list.negated => Some((&list.expr, one_of(&list.list)?)),
        _ => kernel_facts(condition).and_then(|call| Some((call.arguments.first()?, call.clue?.clone()))),
    }
}

/// What holds of the indexed expression where `clue` holds of `operand`.
fn clue_for<'a>(index: &'a SkipIndex, mut operand: &'a Expr, clue: Clue) -> Option<Clue> {
    let mut indexed = &index.expr;
    if index.kind != IndexKind::Values {
        // Text is indexed in one case.
        for expr in [&mut operand, &mut indexed] {
            while let Some([inner]) = arguments_of(expr, "lower").or(arguments_of(expr, "upper")) {
                *expr = inner;
            }
        }
    }
    if operand == indexed {
        return Some(clue);
    }
    let element = kernel_facts(operand).filter(|call| call.function == "arrayElement")?;
    let [container, key] = element.arguments else { return None };
    // A missing element reads as the default, of which no index knows.
    if may_hold(&clue, &column::defaults(element.result, 1).ok()?) {
        return None;
    }
    let is_side = |function| arguments_of(indexed, function) == Some(std::slice::from_ref(container));
    if is_side("mapKeys") {
        return Clue::values(&key.as_literal()?.to_array().ok()?).map(Clue::All);
    }
    (is_side("mapValues") || indexed == container).then_some(clue)
}

fn may_hold(clue: &Clue, default: &ArrayRef) -> bool {
    match clue {
        Clue::All(clues) => clues.iter().all(|clue| may_hold(clue, default)),
        Clue::Any(clues) => clues.iter().any(|clue| may_hold(clue, default)),
        Clue::Value(value) => value == default,
        Clue::Text { bytes, .. } => bytes.iter().all(|byte| *byte == 0),
    }
}

/// Whether its values are hashed as the indexed ones were.
fn fits(clue: &Clue, indexed: &DataType) -> bool {
    match clue {
        Clue::All(clues) | Clue::Any(clues) => clues.iter().all(|clue| fits(clue, indexed)),
        Clue::Value(value) => *value.data_type() == indexed.element().as_ref().unwrap_or(indexed).to_arrow(),
        Clue::Text { .. } => true,
    }
}
