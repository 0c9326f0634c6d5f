//! Which privileges are held on which databases, tables and columns.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Privileges;

/// A tree of objects. A path is up to three names: database, table and column. An object without a
/// node of its own has the privileges of its nearest ancestor, so a node can also take some away.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rights {
    held: Privileges,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    inside: BTreeMap<String, Self>,
}

/// How an object's privileges differ from its parent's.
#[derive(Debug, PartialEq, Eq)]
pub struct Difference<'a> {
    pub path: Vec<&'a str>,
    pub granted: Privileges,
    pub revoked: Privileges,
}

impl Rights {
    pub fn grant(&mut self, privileges: Privileges, path: &[&str]) {
        let privileges = privileges & Privileges::grantable_at(path.len());
        self.change(path, &|held| held | privileges);
    }

    pub fn revoke(&mut self, privileges: Privileges, path: &[&str]) {
        let privileges = privileges & Privileges::grantable_at(path.len());
        self.change(path, &|held| held - privileges);
    }

    /// Adds everything that `other` holds.
    pub fn add(&mut self, other: &Self) {
        for name in other.inside.keys() {
            self.node(name);
        }
        let inherited = Self { held: other.held, inside: BTreeMap::new() };
        for (name, node) in &mut self.inside {
            node.add(other.inside.get(name).unwrap_or(&inherited));
        }
        self.held = self.held | other.held;
        self.prune();
    }

    /// The privileges on the object itself, ignoring its children.
    pub fn at(&self, path: &[&str]) -> Privileges {
        self.fold(path, |own, _| own)
    }

    /// The privileges held on the object and on all of its children.
    pub fn on_all_of(&self, path: &[&str]) -> Privileges {
        self.fold(path, |a, b| a & b)
    }

    /// The privileges held on the object or on any of its children.
    pub fn on_any_of(&self, path: &[&str]) -> Privileges {
        self.fold(path, |a, b| a | b)
    }

    /// The grants and revokes that build this tree, outermost first.
    pub fn differences(&self) -> Vec<Difference<'_>> {
        let mut differences = Vec::new();
        self.collect_differences(Privileges::default(), &[], &mut differences);
        differences
    }

    fn collect_differences<'a>(&'a self, outer: Privileges, path: &[&'a str], all: &mut Vec<Difference<'a>>) {
        if self.held != outer {
            all.push(Difference {
                path: path.to_vec(),
                granted: self.held - outer,
                revoked: outer - self.held,
            });
        }
        for (name, node) in &self.inside {
            node.collect_differences(self.held, &[path, &[name.as_str()]].concat(), all);
        }
    }

    fn fold(&self, path: &[&str], combine: fn(Privileges, Privileges) -> Privileges) -> Privileges {
        match path.split_first() {
            Some((name, rest)) => self.inside.get(*name).map_or(self.held, |node| node.fold(rest, combine)),
            None => self.inside.values().map(|node| node.fold(&[], combine)).fold(self.held, combine),
        }
    }

    fn change(&mut self, path: &[&str], change: &dyn Fn(Privileges) -> Privileges) {
        if let Some((name, rest)) = path.split_first() {
            self.node(name).change(rest, change);
        } else {
            self.held = change(self.held);
            self.inside.values_mut().for_each(|node| node.change(&[], change));
        }
        self.prune();
    }

    fn node(&mut self, name: &str) -> &mut Self {
        self.inside.entry(name.to_owned()).or_insert(Self { held: self.held, inside: BTreeMap::new() })
    }

    fn prune(&mut self) {
        self.inside.retain(|_, node| node.held != self.held || !node.inside.is_empty());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Privilege;

    fn select() -> Privileges {
        Privilege::Select.into()
    }

    #[test]
    fn a_partial_revoke_cuts_a_hole() {
        let mut rights = Rights::default();
        rights.grant(select(), &["db"]);
        rights.revoke(select(), &["db", "t", "secret"]);
        assert_eq!(rights.on_all_of(&["db", "t", "id"]), select());
        assert!(rights.on_all_of(&["db", "t"]).is_empty());
        assert_eq!(rights.on_any_of(&["db", "t"]), select());
        assert!(rights.on_any_of(&["other"]).is_empty());
        rights.revoke(select(), &[]);
        assert_eq!(rights, Rights::default());
    }

    #[test]
    fn a_role_fills_the_hole_of_another() {
        let (mut wide, mut narrow) = (Rights::default(), Rights::default());
        wide.grant(select(), &[]);
        wide.revoke(select(), &["a"]);
        wide.revoke(select(), &["b"]);
        narrow.grant(select(), &["a"]);
        narrow.add(&wide);
        assert_eq!(narrow.on_all_of(&["a"]), select());
        assert!(narrow.on_any_of(&["b", "t"]).is_empty());
        assert_eq!(narrow.differences().len(), 2);
    }
}
