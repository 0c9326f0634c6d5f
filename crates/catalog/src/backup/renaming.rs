//! Makes a definition follow the tables that it names to their new names. Otherwise a restored view would be fed by the
//! old source, and write to the old target.

use std::sync::Arc;

use hothouse_core::{Result, TableName};
use hothouse_sql::{Expr, ExprKind, TablePath, TableSource, VisitorMut, parse_select};
use hothouse_storage::table::Schema;
use hothouse_tables::spec::TableSpec;

use super::selection::Selection;

struct Renamer<'a> {
    selection: &'a Selection,
    /// For names without one.
    database: &'a str,
}

impl Renamer<'_> {
    fn rename(&self, path: &mut TablePath) {
        let name = path.resolve(self.database);
        // A bare name that is no table's is that of a WITH.
        if path.database.is_some() || self.selection.tables.contains_key(&name) {
            *path = self.selection.new_name(&name).into();
        }
    }

    /// A name that may begin with a database and a table.
    fn rename_qualifier(&self, parts: &mut [String]) {
        if let [database, table, ..] = parts
            && let Some((new, _)) = self.selection.tables.get(&TableName::new(&*database, &*table))
        {
            (*database, *table) = (new.database.clone(), new.table.clone());
        }
    }

    /// Two arguments that are a database and a table, as text.
    fn rename_pair(&self, database: &mut Expr, table: &mut Expr) {
        let text = |own: &Expr| own.as_name().or_else(|| own.as_literal()?.as_str()).map(String::from);
        if let Some((old_database, old_table)) = text(database).zip(text(table)) {
            let old = TableName::new(old_database, old_table);
            let new = self.selection.new_name(&old);
            if new != old {
                (*database, *table) = (Expr::literal(new.database), Expr::literal(new.table));
            }
        }
    }
}

impl VisitorMut for Renamer<'_> {
    fn expr(&mut self, expr: &mut Expr) {
        expr.walk_mut(self);
        match &mut expr.kind {
            ExprKind::Identifier(parts) if parts.len() > 2 => self.rename_qualifier(parts),
            ExprKind::Function(call) if call.is_lookup() => {
                let Some(first) = call.arguments.first_mut() else { return };
                let Some(mut path) = first.as_table_path().filter(|path| path.database.is_some()) else {
                    return;
                };
                self.rename(&mut path);
                if first.as_table_path().as_ref() != Some(&path) {
                    first.kind =
                        ExprKind::Identifier(path.database.into_iter().chain([path.table]).collect());
                }
            }
            ExprKind::Function(call) if call.name == "in" || call.name.ends_with("In") => {
                if let [_, Expr { kind: ExprKind::Identifier(parts), .. }] = &mut call.arguments[..]
                    && parts.len() == 2
                {
                    self.rename_qualifier(parts);
                }
            }
            _ => {}
        }
    }

    fn table(&mut self, source: &mut TableSource) {
        match source {
            TableSource::Table(path) => self.rename(path),
            _ => source.walk_mut(self),
        }
    }
}

pub fn renamed(schema: &Arc<Schema>, selection: &Selection) -> Result<Arc<Schema>> {
    let spec = TableSpec::parse(schema.clone())?;
    let (mut create, mut renamer) = (spec.create.clone(), Renamer { selection, database: &schema.database });
    create.walk_mut(&mut renamer);
    create.view.to.iter_mut().for_each(|target| renamer.rename(target));
    if let Some(engine) = &mut create.storage.engine {
        match (engine.name.as_str(), &mut engine.arguments[..]) {
            ("Distributed", [_, database, table, ..]) | ("Buffer" | "Merge", [database, table, ..]) => {
                renamer.rename_pair(database, table)
            }
            _ => {}
        }
    }
    let parameters = create
        .dictionary
        .iter_mut()
        .flat_map(|own| &mut own.source)
        .flat_map(|own| own.parameters.iter_mut().flatten());
    let (queries, parameters): (Vec<_>, Vec<_>) = parameters.partition(|own| own.0.ends_with("QUERY"));
    for (_, text) in queries {
        let Some(Ok(old)) = text.as_literal().and_then(|text| text.as_str()).map(parse_select) else {
            continue;
        };
        let mut new = old.clone();
        renamer.query(&mut new);
        if new != old {
            *text = Expr::literal(new.to_string());
        }
    }
    let (mut databases, mut tables): (Vec<_>, Vec<_>) = parameters
        .into_iter()
        .filter(|own| ["DB", "TABLE"].contains(&own.0.as_str()))
        .partition(|own| own.0 == "DB");
    databases
        .pop()
        .zip(tables.pop())
        .into_iter()
        .for_each(|(database, table)| renamer.rename_pair(&mut database.1, &mut table.1));
    let definition = if create == spec.create { schema.definition.clone() } else { create.to_string() };
    Ok(Arc::new(Schema {
        definition,
        database: selection.new_database(&schema.database),
        ..Schema::clone(schema)
    }))
}
