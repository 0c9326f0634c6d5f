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

/// Stores rights with the version of the list of privileges, so that a group that was granted or revoked also
/// covers the members that later versions add.
pub(crate) mod versioned {
    use serde::{Deserializer, Serializer};

    use super::*;

    #[derive(Serialize, Deserialize)]
    struct Stored<R> {
        #[serde(default)]
        version: usize,
        #[serde(flatten)]
        rights: R,
    }

    pub fn serialize<S: Serializer>(rights: &Rights, serializer: S) -> Result<S::Ok, S::Error> {
        Stored { version: Privileges::VERSION, rights }.serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Rights, D::Error> {
        let Stored { version, mut rights } = Stored::<Rights>::deserialize(deserializer)?;
        if version < Privileges::VERSION {
            rights.upgrade(Privileges::known_in(version), Privileges::default(), 0);
        }
        Ok(rights)
    }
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

    /// Decides each privilege that is not `known`: it is granted or revoked wherever a whole group of it was.
    fn upgrade(&mut self, known: Privileges, outer: Privileges, depth: usize) {
        let mut added = outer - known;
        for group in Privileges::groups_at(depth).filter(|group| (*group & known).count() > 1) {
            let members = group & known;
            if self.held.contains(members) && !outer.contains(members) {
                added = added | (group - known);
            } else if (self.held & members).is_empty() && !(outer & members).is_empty() {
                added = added - group;
            }
        }
        self.held = (self.held & known) | added;
        self.inside.values_mut().for_each(|node| node.upgrade(known, self.held, depth + 1));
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
    fn old_grants_of_groups_cover_their_new_members() {
        let apply = |known: Privileges| {
            let of = |privilege: Privilege| Privileges::from(privilege) & known;
            let (mut wide, mut narrow) = (Rights::default(), Rights::default());
            wide.grant(of(Privilege::All), &[]);
            wide.revoke(select(), &["a"]);
            wide.revoke(of(Privilege::All), &["b"]);
            wide.revoke(of(Privilege::Alter), &["c", "t"]);
            narrow.grant(select() | of(Privilege::CreateTable) | of(Privilege::CreateView), &[]);
            narrow.grant(of(Privilege::All), &["a"]);
            narrow.grant(of(Privilege::Drop) | of(Privilege::SystemMerges), &["b", "t"]);
            [wide, narrow]
        };
        for (old, new) in apply(Privileges::known_in(0)).iter().zip(apply(Privilege::All.into())) {
            let stored = serde_json::to_value(old).unwrap();
            assert_eq!(versioned::deserialize(stored).unwrap(), new);
            // The same rights, when they are granted today, stay as they are.
            let stored = versioned::serialize(old, serde_json::value::Serializer).unwrap();
            assert_eq!(&versioned::deserialize(stored).unwrap(), old);
        }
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
