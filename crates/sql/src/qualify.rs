//! Writes out the database of the tables that a query names without one.

use crate::{Query, TableSource, VisitorMut, WithItem};

impl Query {
    pub fn qualify_tables(&mut self, database: &str) {
        Qualifier { database, defined: Vec::new() }.query(self);
    }
}

struct Qualifier<'a> {
    database: &'a str,
    /// The names that WITH has given, which are no tables.
    defined: Vec<String>,
}

impl VisitorMut for Qualifier<'_> {
    fn query(&mut self, query: &mut Query) {
        let outer = self.defined.len();
        self.defined.extend(query.first_select().with.iter().filter_map(|item| match item {
            WithItem::Table { name, .. } => Some(name.clone()),
            WithItem::Expression(_) => None,
        }));
        query.walk_mut(self);
        self.defined.truncate(outer);
    }

    fn table(&mut self, source: &mut TableSource) {
        match source {
            TableSource::Table(path) if !self.defined.contains(&path.table) && !self.database.is_empty() => {
                path.database.get_or_insert_with(|| self.database.into());
            }
            _ => source.walk_mut(self),
        }
    }
}
