//! Where inserted rows go: from a source to its materialized views, and from a view or a proxy to its target.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hothouse_core::{Result, TableName, bail};
use hothouse_storage::catalog::{Catalog, Location, TableEntry};
use hothouse_tables::spec::TableSpec;
use itertools::Itertools;

/// Made once for each version of the catalog.
#[derive(Default)]
pub struct Graph {
    pub version: u64,
    /// By source, oldest first.
    views: BTreeMap<TableName, Vec<(TableName, Arc<TableEntry>)>>,
    targets: BTreeMap<TableName, TableName>,
    /// For a table with parts, all such tables that one INSERT may write together with it, or with those.
    families: BTreeMap<TableName, Arc<[TableName]>>,
    pub refreshable: Vec<(TableName, Arc<TableEntry>)>,
}

impl Graph {
    pub fn new(catalog: &Catalog, version: u64) -> Self {
        let mut graph = Self { version, ..Self::default() };
        for (name, entry) in catalog.tables().sorted_by_key(|(_, entry)| entry.created_at) {
            let target = match (&entry.location, &entry.view) {
                (Location::Disk(_), _) => None,
                (_, Some(_)) => entry.target(&name),
                // Most definitions need not be parsed to see that they are no proxy.
                (Location::Inline(schema), None)
                    if !["Buffer", "Distributed"].iter().any(|engine| schema.definition.contains(engine)) =>
                {
                    None
                }
                (Location::Inline(schema), None) => {
                    TableSpec::parse(schema.clone()).ok().and_then(|spec| spec.proxied_table())
                }
            };
            graph.targets.extend(target.map(|target| (name.clone(), target)));
            if let Some(source) = entry.source() {
                graph.views.entry(source).or_default().push((name, entry.clone()));
            } else if entry.view.as_ref().is_some_and(|view| view.is_refreshable) {
                graph.refreshable.push((name, entry.clone()));
            }
        }
        graph.find_families(catalog);
        graph
    }

    fn find_families(&mut self, catalog: &Catalog) {
        let feeds =
            self.views.iter().flat_map(|(source, views)| views.iter().map(move |(view, _)| (source, view)));
        let neighbours =
            feeds.chain(&self.targets).flat_map(|(from, to)| [(from, to), (to, from)]).into_group_map();
        let mut seen = BTreeSet::new();
        for first in self.views.keys() {
            let (mut waiting, mut members) = (vec![first], Vec::new());
            while let Some(name) = waiting.pop() {
                if seen.insert(name) {
                    waiting.extend(neighbours.get(name).into_iter().flatten());
                    let has_parts =
                        catalog.table(name).is_some_and(|entry| matches!(entry.location, Location::Disk(_)));
                    members.extend(has_parts.then(|| name.clone()));
                }
            }
            let family: Arc<[_]> = members.into();
            self.families.extend(family.iter().map(|name| (name.clone(), family.clone())));
        }
    }

    pub fn views_of(&self, source: &TableName) -> &[(TableName, Arc<TableEntry>)] {
        self.views.get(source).map_or(&[], Vec::as_slice)
    }

    pub fn target_of(&self, name: &TableName) -> Option<&TableName> {
        self.targets.get(name)
    }

    pub fn family_of(&self, name: &TableName) -> &[TableName] {
        self.families.get(name).map_or(&[], |family| family)
    }

    /// `name` and every table that its rows reach, each once. A table's target comes before its views.
    pub fn reached_from(&self, name: &TableName, feeds_views: bool) -> Result<Vec<TableName>> {
        let mut reached = Vec::new();
        self.visit(name, feeds_views, &mut Vec::new(), &mut reached).map(|()| reached)
    }

    fn visit<'a>(
        &'a self,
        name: &'a TableName,
        feeds_views: bool,
        path: &mut Vec<&'a TableName>,
        reached: &mut Vec<TableName>,
    ) -> Result<()> {
        const MAX_DEPTH: usize = 100;
        if path.contains(&name) || path.len() > MAX_DEPTH {
            bail!(
                TooDeepRecursion,
                "The rows would go in a circle, or too far: {} -> {name}",
                path.iter().join(" -> ")
            );
        } else if reached.contains(name) {
            return Ok(());
        }
        reached.push(name.clone());
        path.push(name);
        let views = self.views_of(name).iter().map(|(view, _)| view).filter(|_| feeds_views);
        self.target_of(name)
            .into_iter()
            .chain(views)
            .try_for_each(|next| self.visit(next, feeds_views, path, reached))?;
        path.pop();
        Ok(())
    }
}
