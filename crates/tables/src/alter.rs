//! Works out the schema that follows from the actions of an ALTER.

use std::collections::BTreeMap;
use std::sync::Arc;

use hothouse_core::{DataType, Error, Header, NamedType, Nondeterminism, Result, bail, column, err};
use hothouse_planner::{QueryContext, bind_expression};
use hothouse_sql::{
    AlterAction, ColumnDeclaration, ColumnPosition, ColumnProperty, CreateTable, Element, Expr,
};
use hothouse_storage::table::{Schema, StoredColumn, StoredValue};

use crate::definition::{check, infer_types, is_stored};
use crate::shaper::absent_value;
use crate::spec::references::{referenced, substitute};
use crate::spec::retention::Retention;
use crate::spec::{TableEngine, TableSpec, settings};
use crate::{elements, nested};

/// The schema after `actions`. A column whose stored values must be computed gets a new id and no `fill` value.
pub async fn next_spec(
    context: &QueryContext,
    old: &TableSpec,
    actions: &[AlterAction],
) -> Result<Arc<TableSpec>> {
    let origins = old.schema.columns.iter().map(|column| (column.name.clone(), column.clone())).collect();
    let mut draft =
        Draft { old, create: old.create.clone(), origins, flattens_nested: context.settings.flatten_nested };
    actions.iter().try_for_each(|action| draft.apply(action))?;
    let Draft { mut create, origins, .. } = draft;
    infer_types(context, &mut create.columns).await?;

    let mut schema = Schema {
        version: old.schema.version + 1,
        definition: create.to_string(),
        columns: Vec::new(),
        ..Schema::clone(&old.schema)
    };
    for declaration in create.columns.iter().filter(|column| is_stored(column)) {
        let Some(data_type) = &declaration.data_type else { continue };
        let mut column = StoredColumn::new(schema.next_column_id, &declaration.name, data_type.clone());
        match origins.get(&declaration.name) {
            Some(origin) if holds_same_values(&origin.data_type, data_type) => {
                column = StoredColumn { name: column.name, data_type: column.data_type, ..origin.clone() };
            }
            Some(origin) => column.former_ids = [&origin.former_ids[..], &[origin.id]].concat(),
            None => column.fill = constant_default(context, declaration, data_type).await?,
        }
        schema.next_column_id = schema.next_column_id.max(column.id + 1);
        schema.columns.push(column);
    }
    // A new field of a Nested column is as long as the old ones, which differs from row to row.
    let header =
        schema.columns.iter().map(|column| NamedType::new(&column.name, column.data_type.clone())).collect();
    let is_new = |column: &StoredColumn| column.id >= old.schema.next_column_id;
    for group in nested::groups(&header) {
        if !group.iter().all(|field| is_new(&schema.columns[*field])) {
            for field in group {
                let column = &mut schema.columns[field];
                if is_new(column) {
                    column.fill = None;
                }
            }
        }
    }
    let spec = Arc::new(TableSpec::parse(Arc::new(schema))?);
    let is_moved = (&spec.settings.disk, &spec.settings.storage_policy)
        != (&old.settings.disk, &old.settings.storage_policy);
    if is_moved && !actions.iter().all(|action| matches!(action, AlterAction::ModifySettings(_))) {
        return Err(Error::unsupported("Moving a table to another disk in one ALTER with other changes"));
    }
    check(context, &spec).await?;
    check_stays_sorted(old, &spec).map(|()| spec)
}

/// Parts are not sorted again, so whatever comes new into the sorting key must be the same in all their rows.
fn check_stays_sorted(old: &TableSpec, new: &TableSpec) -> Result<()> {
    let is_descending = |spec: &TableSpec, position| spec.create.storage.descending.contains(&position);
    let mut old_items = old.sorting_key().iter().enumerate().peekable();
    for (position, item) in new.sorting_key().iter().enumerate() {
        if let Some((old_position, _)) = old_items.next_if(|(_, own)| *own == item) {
            if is_descending(old, old_position) != is_descending(new, position) {
                bail!(BadArguments, "The direction of {item} in the sorting key cannot be changed");
            }
            continue;
        }
        let names = referenced([item]);
        for column in new.schema.columns.iter().filter(|column| names.contains(&column.name)) {
            let name = &column.name;
            if column.id < old.schema.next_column_id || !column.former_ids.is_empty() {
                bail!(
                    BadArguments,
                    "Only columns that this ALTER adds can come into the sorting key, and {name} is older"
                );
            } else if new.column(name).is_some_and(|column| column.default.is_some()) {
                bail!(
                    BadArguments,
                    "The column {name} has a default, so it cannot come into the sorting key"
                );
            }
        }
    }
    Ok(())
}

/// Whether what was stored as `old` can be read as `new`.
fn holds_same_values(old: &DataType, new: &DataType) -> bool {
    let same_base = match (old.base(), new.base()) {
        (DataType::Enum8(old), DataType::Enum8(new)) | (DataType::Enum16(old), DataType::Enum16(new)) => {
            old.members().iter().all(|member| new.members().contains(member))
        }
        (old, new) => old.without_low_cardinality() == new.without_low_cardinality(),
    };
    let keeps_size = new.as_qbit().is_none() || new.as_qbit() == old.as_qbit();
    same_base && keeps_size && (new.is_nullable() || !old.is_nullable())
}

/// The value of a new column in the rows that exist, if it is the same in all.
async fn constant_default(
    context: &QueryContext,
    column: &ColumnDeclaration,
    data_type: &DataType,
) -> Result<Option<StoredValue>> {
    let Some((_, default)) = &column.default else { return Ok(Some(StoredValue(absent_value(data_type)))) };
    if !referenced([default]).is_empty() {
        return Ok(None);
    }
    let context = context.with_own_dependencies();
    let no_columns = Header::default();
    let value = bind_expression(&context, &no_columns, default, Some(data_type)).await?;
    if context
        .dependencies
        .lock()
        .nondeterministic_functions
        .values()
        .any(|kind| *kind == Nondeterminism::Row)
    {
        return Ok(None);
    }
    Ok(Some(StoredValue(column::value_at(data_type, &value.evaluate(&no_columns.batch(Vec::new(), 1)?)?, 0))))
}

struct Draft<'a> {
    old: &'a TableSpec,
    create: CreateTable,
    /// The previously stored columns, by their current names.
    origins: BTreeMap<String, StoredColumn>,
    flattens_nested: bool,
}

impl Draft<'_> {
    fn apply(&mut self, action: &AlterAction) -> Result<()> {
        let is_merge_tree = self.old.engine.is_merge_tree();
        match action {
            AlterAction::AddColumn { column, if_not_exists, position } => match self.position(&column.name) {
                Ok(_) if *if_not_exists => Ok(()),
                Ok(_) => bail!(DuplicateColumn, "Column {} already exists", column.name),
                Err(_) if *if_not_exists && !self.fields(&column.name).is_empty() => Ok(()),
                Err(_) => {
                    let columns =
                        if self.flattens_nested { column.clone().flattened() } else { vec![column.clone()] };
                    let mut position = position.clone();
                    for column in columns {
                        if self.position(&column.name).is_ok() {
                            bail!(DuplicateColumn, "Column {} already exists", column.name);
                        }
                        let before = position.replace(ColumnPosition::After(column.name.clone()));
                        self.place(column, before.as_ref(), self.create.columns.len())?;
                    }
                    Ok(())
                }
            },
            // A Nested column is the arrays that bear its name.
            AlterAction::DropColumn { name, .. }
                if self.position(name).is_err() && !self.fields(name).is_empty() =>
            {
                self.fields(name).iter().try_for_each(|field| self.drop_column(field))
            }
            AlterAction::DropColumn { name, if_exists: true }
            | AlterAction::RenameColumn { from: name, if_exists: true, .. }
            | AlterAction::ModifyColumn { column: ColumnDeclaration { name, .. }, if_exists: true, .. }
            | AlterAction::RemoveColumnProperty { name, if_exists: true, .. }
                if self.position(name).is_err() =>
            {
                Ok(())
            }
            AlterAction::DropColumn { name, .. } => self.drop_column(name),
            AlterAction::RenameColumn { from, to, .. } => self.rename_column(from, to),
            AlterAction::ModifyColumn { column, position, .. } => {
                self.modify_column(column, position.as_ref())
            }
            AlterAction::RemoveColumnProperty { name, property, .. } => self.remove_property(name, *property),
            AlterAction::ModifyComment(comment) => {
                self.create.comment = Some(comment.clone()).filter(|comment| !comment.is_empty());
                Ok(())
            }
            AlterAction::AddElement { element, if_not_exists, position }
                if is_merge_tree || matches!(element, Element::Constraint(_)) =>
            {
                elements::add(&mut self.create, element, *if_not_exists, position.as_ref())
            }
            AlterAction::DropElement { kind, name, if_exists } => {
                elements::remove(&mut self.create, *kind, name)
                    .or_else(|error| if *if_exists { Ok(()) } else { Err(error) })
            }
            AlterAction::RebuildElement { if_exists: true, .. } if is_merge_tree => Ok(()),
            AlterAction::RebuildElement { kind, name, .. } if is_merge_tree => {
                elements::position(&self.create, *kind, name).map(drop)
            }
            AlterAction::ModifyOrderBy { key, descending } if is_merge_tree => {
                let storage = &mut self.create.storage;
                storage.primary_key = storage.primary_key.take().or(storage.order_by.replace(key.clone()));
                storage.descending.clone_from(descending);
                Ok(())
            }
            AlterAction::ModifyTtl(rules) if is_merge_tree => {
                self.create.storage.ttl.clone_from(rules);
                Ok(())
            }
            AlterAction::RemoveTtl if is_merge_tree => match std::mem::take(&mut self.create.storage.ttl)[..]
            {
                [] => bail!(BadArguments, "The table has no TTL to remove"),
                _ => Ok(()),
            },
            AlterAction::MaterializeTtl(_) if is_merge_tree => {
                if self.create.storage.ttl.is_empty()
                    && self.create.columns.iter().all(|column| column.ttl.is_none())
                {
                    bail!(IncorrectQuery, "The table has no TTL to materialize");
                }
                Ok(())
            }
            AlterAction::ModifySampleBy(key) if is_merge_tree => {
                if key.is_none() && self.create.storage.sample_by.is_none() {
                    bail!(BadArguments, "The table has no SAMPLE BY to remove");
                }
                self.create.storage.sample_by.clone_from(key);
                Ok(())
            }
            AlterAction::ModifySettings(changes)
                if is_merge_tree || matches!(self.old.engine, TableEngine::Proxy | TableEngine::Memory) =>
            {
                changes.iter().try_for_each(|change| {
                    let stored = &mut self.create.storage.settings;
                    // Either one says where the table lives.
                    let is_place = |name: &str| ["disk", "storage_policy"].contains(&name);
                    stored.retain(|other| {
                        other.name != change.name && !(is_place(&other.name) && is_place(&change.name))
                    });
                    stored.extend(change.value.is_some().then(|| change.clone()));
                    match settings::check_known(&change.name) {
                        Err(error) if is_merge_tree && change.value.is_none() => {
                            bail!(BadArguments, "{}", error.message())
                        }
                        known if is_merge_tree => known,
                        _ => Ok(()),
                    }
                })?;
                if self.old.engine == TableEngine::Memory {
                    Retention::of(&self.create.storage.settings)?;
                }
                Ok(())
            }
            AlterAction::ModifySettings(_) => {
                bail!(BadArguments, "The engine {} has no settings", self.old.engine_name())
            }
            _ => Err(Error::unsupported(format_args!(
                "{action} on a table with the engine {}",
                self.old.engine_name()
            ))),
        }
    }

    fn fields(&self, nested: &str) -> Vec<String> {
        let is_field = |name: &&String| name.strip_prefix(nested).is_some_and(|rest| rest.starts_with('.'));
        self.create.columns.iter().map(|column| &column.name).filter(is_field).cloned().collect()
    }

    fn position(&self, name: &str) -> Result<usize> {
        let position = self.create.columns.iter().position(|column| column.name == name);
        position.ok_or_else(|| err!(NotFoundColumnInBlock, "There is no column {name} in the table"))
    }

    fn place(
        &mut self,
        column: ColumnDeclaration,
        position: Option<&ColumnPosition>,
        otherwise: usize,
    ) -> Result<()> {
        let index = match position {
            None => otherwise,
            Some(ColumnPosition::First) => 0,
            Some(ColumnPosition::After(name)) if *name == column.name => otherwise,
            Some(ColumnPosition::After(name)) => {
                let last_field = self.fields(name).pop().filter(|_| self.position(name).is_err());
                1 + self
                    .position(last_field.as_ref().unwrap_or(name))
                    .map_err(|error| err!(NoSuchColumnInTable, "{}", error.message()))?
            }
        };
        self.create.columns.insert(index, column);
        Ok(())
    }

    fn check_not_key(&self, name: &str, change: &str) -> Result<()> {
        if self.old.key_columns().contains(name)
            || self.old.merge_mode().columns().iter().any(|own| *own == name)
        {
            bail!(AlterOfColumnIsForbidden, "Cannot {change} column {name}, which is part of a key");
        }
        Ok(())
    }

    fn drop_column(&mut self, name: &str) -> Result<()> {
        self.create.columns.remove(self.position(name)?);
        let depends = |column: &&ColumnDeclaration| {
            referenced(column.default.iter().map(|(_, expr)| expr)).contains(name)
        };
        if let Some(dependent) = self.create.columns.iter().find(depends) {
            bail!(
                IllegalColumn,
                "Cannot drop column {name}, because column {} depends on it",
                dependent.name
            );
        }
        self.origins.remove(name);
        elements::forget_column(&mut self.create, name);
        self.check_not_key(name, "drop")
    }

    fn rename_column(&mut self, from: &str, to: &str) -> Result<()> {
        let position = self.position(from)?;
        if self.position(to).is_ok() {
            bail!(DuplicateColumn, "Column {to} already exists");
        }
        self.check_not_key(from, "rename")?;
        self.create.columns[position].name = to.to_owned();
        if let Some(origin) = self.origins.remove(from) {
            self.origins.insert(to.to_owned(), origin);
        }
        elements::rename_column(&mut self.create, from, to);
        for (_, expr) in self.create.columns.iter_mut().flat_map(|column| &mut column.default) {
            substitute(expr, |name| (name == from).then(|| Expr::identifier(to)));
        }
        Ok(())
    }

    fn modify_column(&mut self, change: &ColumnDeclaration, position: Option<&ColumnPosition>) -> Result<()> {
        let (name, index) = (&change.name, self.position(&change.name)?);
        let old = self.create.columns.remove(index);
        if change.is_ephemeral() && is_stored(&old) {
            bail!(NoSuchColumnInTable, "Column {name} is stored, and would lose its values as EPHEMERAL");
        }
        if let (Some(from), Some(to)) = (&old.data_type, &change.data_type) {
            let is_folded = self.old.merge_mode().folded_columns().contains(name)
                && !self.old.key_columns().contains(name);
            if !is_folded && (!holds_same_values(from, to) || from.is_nullable() != to.is_nullable()) {
                self.check_not_key(name, "change the type of")?;
            }
            if from.is_nullable() && !to.is_nullable() && change.default.is_none() && old.default.is_none() {
                bail!(BadArguments, "Column {name} needs a DEFAULT, to stand for its NULLs as {to}");
            }
        }
        let column = ColumnDeclaration {
            name: old.name,
            data_type: change.data_type.clone().or(old.data_type),
            is_not_null: false,
            default: change.default.clone().or(old.default),
            comment: change.comment.clone().or(old.comment).filter(|comment| !comment.is_empty()),
            codecs: if change.codecs.is_empty() { old.codecs } else { change.codecs.clone() },
            statistics: if change.statistics.is_empty() { old.statistics } else { change.statistics.clone() },
            ttl: change.ttl.clone().or(old.ttl),
            settings: if change.settings.is_empty() { old.settings } else { change.settings.clone() },
        };
        self.place(column, position, index)
    }

    fn remove_property(&mut self, name: &str, property: ColumnProperty) -> Result<()> {
        let position = self.position(name)?;
        let column = &mut self.create.columns[position];
        let had_it = match property {
            ColumnProperty::Default(kind) => column.default.take_if(|(own, _)| *own == kind).is_some(),
            ColumnProperty::Comment => column.comment.take().is_some(),
            ColumnProperty::Codec => !std::mem::take(&mut column.codecs).is_empty(),
            ColumnProperty::Ttl => column.ttl.take().is_some(),
            ColumnProperty::Settings => !std::mem::take(&mut column.settings).is_empty(),
        };
        if had_it { Ok(()) } else { bail!(BadArguments, "Column {name} has no such property to remove") }
    }
}
