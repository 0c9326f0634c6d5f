//! The tree that a HIERARCHICAL attribute makes of a dictionary's keys.

use arrow::array::{Array, ArrayRef};
use foldhash::{HashMap, HashSet};
use hothouse_core::Result;

use crate::columns::{converted, count_steps};

/// As in ClickHouse, a longer chain of parents is cut short.
const MAX_DEPTH: usize = 1000;

/// The data may have cycles, so each walk stops at a key that it has met.
pub struct Hierarchy {
    /// `None` for a root, whose parent is NULL or the attribute's default.
    parents: HashMap<u64, Option<u64>>,
    /// Each parent with a child, sorted.
    children: Vec<(u64, u64)>,
}

impl Hierarchy {
    pub(super) const BYTES_PER_ROW: usize = 72;

    /// The last row holds the defaults.
    pub(super) fn new(keys: &ArrayRef, parents: &ArrayRef) -> Result<Self> {
        let (keys, values) = (converted::<u64>(keys)?, converted::<u64>(parents)?);
        let parent_at = |row: usize| parents.is_valid(row).then(|| values[row]);
        let (rows, no_parent) = (0..keys.len() - 1, parent_at(keys.len() - 1));
        let mut children: Vec<_> =
            rows.clone().filter_map(|row| Some((parent_at(row)?, keys[row]))).collect();
        children.sort_unstable();
        let parents = rows.map(|row| (keys[row], parent_at(row).filter(|parent| Some(*parent) != no_parent)));
        Ok(Self { parents: parents.collect(), children })
    }

    /// Sets `path` to the key and its ancestors, nearest first. An unknown key has an empty path.
    pub fn ancestors(&self, key: u64, path: &mut Vec<u64>) -> Result<()> {
        path.clear();
        let mut next = self.parents.contains_key(&key).then_some(key);
        while let Some(key) = next.filter(|key| path.len() < MAX_DEPTH && !path.contains(key)) {
            path.push(key);
            next = self.parents.get(&key).copied().flatten();
        }
        count_steps((path.len() * path.len()) as u64)
    }

    /// Sets `found` to the keys that are `level` levels below `key`, or for level 0 to all below it, level by level.
    pub fn descendants(&self, key: u64, level: u64, found: &mut Vec<u64>) -> Result<()> {
        found.clear();
        let (mut parents, mut met) = (vec![key], HashSet::default());
        for depth in 1.. {
            let children = parents.iter().flat_map(|parent| self.children_of(*parent));
            parents = children.filter(|child| met.insert(*child)).collect();
            if level == 0 || level == depth {
                found.extend(&parents);
            }
            if level == depth || parents.is_empty() {
                break;
            }
        }
        count_steps(16 * met.len() as u64)
    }

    fn children_of(&self, parent: u64) -> impl Iterator<Item = u64> {
        let from_first = &self.children[self.children.partition_point(|(other, _)| *other < parent)..];
        from_first.iter().take_while(move |(other, _)| *other == parent).map(|(_, child)| *child)
    }
}
