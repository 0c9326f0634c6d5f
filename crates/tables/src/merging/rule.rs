//! What each engine makes of a run of rows with equal keys.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{Int8Type, UInt8Type};
use hothouse_core::{Header, Result, bail, err};
use hothouse_execution::sorter::{Runs, ordinals};

use super::folds::{Folds, summed_with};
use super::keyed::take_rows;
use crate::spec::TableSpec;
use crate::spec::engine::MergeMode;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// An insert or a merge. Other parts may have older rows, so the rows that cancel those must stay.
    Merge,
    /// A merge of a whole partition, which drops the rows that are marked as deleted.
    Cleanup,
    /// A query.
    Final,
}

/// An engine's rule, bound to the positions of some columns.
pub struct MergeRule {
    action: Action,
    purpose: Purpose,
}

enum Action {
    Replace { version: Option<usize>, is_deleted: Option<usize> },
    Collapse { sign: usize },
    CollapseVersions { sign: usize },
    Fold(Folds),
}

impl MergeRule {
    /// `None` for an engine that keeps all rows. `header` must have the columns of [`Self::inputs`].
    pub fn bind(spec: &TableSpec, header: &Header, purpose: Purpose) -> Result<Option<Arc<Self>>> {
        let position = |name: &String| {
            header.position(name).ok_or_else(|| err!(LogicalError, "A merge lacks the column {name}"))
        };
        let action = match spec.merge_mode() {
            MergeMode::Ordinary => return Ok(None),
            MergeMode::Replacing { version, is_deleted } => Action::Replace {
                version: version.as_ref().and_then(|name| header.position(name)),
                is_deleted: is_deleted.as_ref().map(position).transpose()?,
            },
            MergeMode::Collapsing { sign } => Action::Collapse { sign: position(sign)? },
            MergeMode::VersionedCollapsing { sign, .. } => Action::CollapseVersions { sign: position(sign)? },
            // As in ClickHouse, these find no two rows equal without a key.
            _ if spec.sorting_key().is_empty() => return Ok(None),
            MergeMode::Summing { .. } | MergeMode::Aggregating | MergeMode::Coalescing { .. } => {
                Action::Fold(Folds::bind(spec, header)?)
            }
        };
        Ok(Some(Arc::new(Self { action, purpose })))
    }

    /// The columns that the rule reads to give those that are `wanted`.
    pub fn inputs(spec: &TableSpec, wanted: &Header) -> BTreeSet<String> {
        match spec.merge_mode() {
            MergeMode::Replacing { version, is_deleted } => {
                version.iter().chain(is_deleted).cloned().collect()
            }
            MergeMode::Collapsing { sign } | MergeMode::VersionedCollapsing { sign, .. } => {
                [sign.clone()].into()
            }
            _ => summed_with(spec, wanted),
        }
    }

    /// The column by which FINAL may hide a row that is alone with its key. Without one, it shows the row as it is.
    pub fn hiding_column(spec: &TableSpec) -> Option<&String> {
        match spec.merge_mode() {
            MergeMode::Replacing { is_deleted, .. } => is_deleted.as_ref(),
            MergeMode::Collapsing { sign } => Some(sign),
            _ => None,
        }
    }

    /// Of rows that are each alone with their key, those that FINAL shows.
    pub fn shown_alone(&self, rows: &RecordBatch) -> BooleanArray {
        match self.action {
            Action::Replace { is_deleted: Some(position), .. } => {
                BooleanArray::from_unary(rows.column(position).as_primitive::<UInt8Type>(), |flag| flag == 0)
            }
            Action::Collapse { sign } => {
                BooleanArray::from_unary(rows.column(sign).as_primitive::<Int8Type>(), |sign| sign > 0)
            }
            _ => BooleanBuffer::new_set(rows.num_rows()).into(),
        }
    }

    /// Whether it may change a row, rather than only keep or drop it.
    pub fn changes_values(&self) -> bool {
        matches!(self.action, Action::Fold(_))
    }

    /// Whether its result for the beginning of a run can always stand for those rows.
    pub(super) fn is_associative(&self) -> bool {
        !matches!(self.action, Action::Collapse { .. })
    }

    /// The rows that are left of `runs`, in their order. Unless they `are_whole`, more rows of each may follow.
    pub fn apply(&self, rows: &RecordBatch, runs: &Runs, are_whole: bool) -> Result<RecordBatch> {
        let is_for = |purpose| are_whole && self.purpose == purpose;
        let signs = |position: usize| &rows.column(position).as_primitive::<Int8Type>().values()[..];
        let mut kept = Vec::with_capacity(runs.count());
        match self.action {
            Action::Fold(ref folds) => return folds.apply(rows, runs, are_whole && !is_for(Purpose::Final)),
            Action::Replace { version, is_deleted } => {
                // Of equal versions, `max_by_key` gives the last.
                match version.and_then(|position| ordinals(rows.column(position))) {
                    Some(versions) => kept.extend(
                        runs.iter().filter_map(|run| run.iter().max_by_key(|row| versions[**row as usize])),
                    ),
                    None => kept.extend(runs.iter().filter_map(<[u32]>::last)),
                }
                if let Some(position) =
                    is_deleted.filter(|_| is_for(Purpose::Final) || is_for(Purpose::Cleanup))
                {
                    let flags = rows.column(position).as_primitive::<UInt8Type>();
                    kept.retain(|row| flags.value(*row as usize) == 0);
                }
            }
            Action::Collapse { sign } => {
                let signs = signs(sign);
                runs.iter().for_each(|run| collapse(run, signs, &mut kept));
                if is_for(Purpose::Final) {
                    kept.retain(|row| signs[*row as usize] > 0);
                }
            }
            Action::CollapseVersions { sign } => {
                let signs = signs(sign);
                runs.iter().for_each(|run| cancel_pairs(run, signs, &mut kept));
            }
        }
        take_rows(rows, kept)
    }
}

/// Keeps the first cancelling row, the last state, both or neither, by which sign there is more of.
fn collapse(run: &[u32], signs: &[i8], kept: &mut Vec<u32>) {
    let is_state = |row: &&u32| signs[**row as usize] > 0;
    let balance: i64 = run.iter().map(|row| i64::from(signs[*row as usize])).sum();
    if balance != 0 || run.last().filter(is_state).is_some() {
        kept.extend(run.iter().find(|row| !is_state(row)).filter(|_| balance <= 0));
        kept.extend(run.iter().rfind(is_state).filter(|_| balance >= 0));
    }
}

/// Each row cancels the newest that is left, if their signs differ.
fn cancel_pairs(run: &[u32], signs: &[i8], kept: &mut Vec<u32>) {
    let earlier_runs = kept.len();
    for row in run {
        match kept[earlier_runs..].last() {
            Some(newest) if signs[*newest as usize] != signs[*row as usize] => _ = kept.pop(),
            _ => kept.push(*row),
        }
    }
}

/// Refuses the new rows of a CollapsingMergeTree that are neither a state nor its cancellation.
pub fn check_signs(spec: &TableSpec, rows: &RecordBatch) -> Result<()> {
    if let MergeMode::Collapsing { sign } = spec.merge_mode()
        && let Some(signs) = spec.header.position(sign).map(|at| rows.column(at).as_primitive::<Int8Type>())
        && let Some(wrong) = signs.values().iter().find(|sign| sign.unsigned_abs() != 1)
    {
        bail!(IncorrectData, "The sign column {sign} must be 1 or -1, but a row has {wrong}");
    }
    Ok(())
}
