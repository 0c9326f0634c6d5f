//! RESTORE.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::StreamExt;
use hothouse_core::{Dependencies, Error, ErrorCode, Result, TableName, bail, err};
use hothouse_formats::native::read_block;
use hothouse_planner::QueryContext;
use hothouse_sql::{CreateTable, Expr, Partition, SettingChange, TableFunctionCall, parse_expression};
use hothouse_storage::catalog::{Database, TableEntry};
use hothouse_storage::table::Schema;
use hothouse_storage::{Folder, is_damage};
use hothouse_tables::merge_tree::{Adoption, check_alike};
use hothouse_tables::spec::TableSpec;
use itertools::Itertools;
use uuid::Uuid;

use super::manifest::{MEMORY_ROWS, Manifest, SavedTable, files_of};
use super::place::Place;
use super::renaming::renamed;
use super::selection::{Selection, inner_name};
use super::staged::Staged;
use super::{Options, Totals};
use crate::databases::{DatabaseCatalog, ResolvedTable, TableData, check_writable};
use crate::draft::Draft;

use crate::insert::Insertion;
use crate::views;

pub struct Restore {
    statement: hothouse_sql::Backup,
    options: Options,
    place: Place,
    manifest: Manifest,
    has_access: bool,
    /// By their new names.
    databases: BTreeMap<String, Database>,
    /// Views' own tables come last.
    tables: Vec<Wanted>,
}

struct Wanted {
    name: TableName,
    saved: SavedTable,
    spec: Arc<TableSpec>,
    partitions: Vec<Partition>,
}

impl Restore {
    pub async fn prepare(
        context: &QueryContext,
        statement: &hothouse_sql::Backup,
        options: Options,
    ) -> Result<Self> {
        let place = Place::open(context, &statement.place).await?;
        let manifest = place.manifest(context).await?;
        let names = manifest.tables.iter().map(|own| (own.table_name(), own.id)).collect();
        let known = manifest
            .databases
            .keys()
            .chain(manifest.tables.iter().map(|own| &own.database))
            .unique()
            .collect_vec();
        let missing = |name: &TableName| match name.table.is_empty() {
            true => err!(BackupEntryNotFound, "The backup has no database {}", name.database),
            false => err!(BackupEntryNotFound, "The backup has no table {name}"),
        };
        let selection = Selection::new(&statement.elements, &context.database, &known, &names, missing)?;
        let (mut databases, mut tables) = (BTreeMap::new(), Vec::new());
        for saved in manifest.tables.iter().sorted_by_key(|own| own.name.starts_with(".inner_id.")) {
            let Some((name, partitions)) = selection.tables.get(&saved.table_name()).cloned() else {
                continue;
            };
            let spec = with_policy(renamed(saved.schema(), &selection)?, options.storage_policy.as_deref())?;
            databases.entry(name.database.clone()).or_insert_with(Database::default);
            tables.push(Wanted { name, saved: saved.clone(), spec, partitions });
        }
        for (old, new) in &selection.databases {
            databases.insert(new.clone(), manifest.databases.get(old).cloned().unwrap_or_default());
        }
        let existing = DatabaseCatalog::of(context).catalog(Duration::ZERO).await?.state;
        databases.keys().try_for_each(|name| check_writable(name))?;
        tables.iter().try_for_each(|own| existing.check_not_lake(&own.name.database))?;
        databases.retain(|name, _| !existing.databases.contains_key(name));
        Ok(Self {
            statement: statement.clone(),
            options,
            place,
            has_access: selection.has_access,
            manifest,
            databases,
            tables,
        })
    }

    /// The databases that it creates, each with its engine.
    pub fn databases(&self) -> impl Iterator<Item = (&String, Option<TableFunctionCall>)> {
        self.databases.iter().map(|(name, own)| (name, crate::lakes::engine_of(own)))
    }

    /// The statements that would create its tables and views.
    pub fn definitions(&self) -> impl Iterator<Item = CreateTable> {
        let named = self.tables.iter().filter(|own| !own.name.table.starts_with(".inner_id."));
        named.map(|own| CreateTable { table: own.name.clone().into(), ..own.spec.create.clone() })
    }

    pub fn access(&self) -> Option<&serde_json::Value> {
        self.manifest.access.as_ref().filter(|_| self.has_access)
    }

    /// Copies and verifies everything, and changes nothing yet.
    pub async fn stage<'a>(&self, context: &'a QueryContext, totals: &Totals) -> Result<Staged<'a>> {
        let (catalog, mut existing) = (DatabaseCatalog::of(context), Vec::new());
        // The id of each view, by its id in the backup.
        let (mut ids, mut names) = (HashMap::<String, Uuid>::new(), Vec::new());
        for wanted in &self.tables {
            let name = ids
                .get(&wanted.name.table)
                .map_or(wanted.name.clone(), |id| TableName::new(&wanted.name.database, inner_name(*id)));
            let found = catalog.look_up(&name, Duration::ZERO).await?;
            found.iter().try_for_each(|found| self.check_fits(found, wanted))?;
            ids.insert(
                inner_name(wanted.saved.id),
                found.as_ref().map_or_else(Uuid::new_v4, |own| own.entry.id),
            );
            names.push(name);
            existing.push(found);
        }
        let (bases, mut staged) = (self.bases(context).await?, Staged::new(context, &self.databases));
        for ((wanted, name), found) in self.tables.iter().zip(names).zip(existing) {
            let draft = Draft::new(context, name.clone(), wanted.spec.clone()).await?;
            self.fill(context, &draft.table, wanted, &bases, totals)
                .await
                .map_err(|error| explained(error, &name))?;
            match found {
                Some(found) => staged.add_rows(draft, found).await?,
                None => {
                    let (view, own) =
                        (views::links(&wanted.spec, false), TableEntry::clone(&draft.table.entry));
                    let id = if view.is_some() { ids[&inner_name(wanted.saved.id)] } else { own.id };
                    staged.add_table(draft, TableEntry { id, view, ..own });
                }
            }
        }
        Ok(staged)
    }

    /// A table that exists gets the rows, if it is defined alike and empty.
    fn check_fits(&self, found: &ResolvedTable, wanted: &Wanted) -> Result<()> {
        let (name, spec) = (&found.name, &wanted.spec);
        let has_rows = match &found.rows {
            TableData::MergeTree(snapshot) => !snapshot.state.parts.is_empty(),
            TableData::Inline(table) => table.current().is_some_and(|rows| !rows.blocks.is_empty()),
        };
        let is_alike = found.spec.engine == spec.engine
            && found.spec.query() == spec.query()
            && check_alike(&found.spec, spec).is_ok();
        if !is_alike {
            bail!(CannotRestoreTable, "Table {name} exists, and is defined otherwise than in the backup");
        } else if has_rows && !self.options.allow_non_empty_tables && !self.options.structure_only {
            bail!(
                CannotRestoreTable,
                "Table {name} has rows: drop or truncate it, or set allow_non_empty_tables = 1 to add to them"
            );
        }
        Ok(())
    }

    /// The earlier backups that hold files of the wanted tables.
    async fn bases(&self, context: &QueryContext) -> Result<HashMap<Uuid, Place>> {
        let (mut places, mut given) = (HashMap::new(), None);
        if let Some(call) = &self.statement.base {
            let place = Place::open(context, call).await?;
            given = Some((place.manifest(context).await?.id, place));
        }
        let needed = self
            .tables
            .iter()
            .flat_map(|own| own.saved.files.values().copied())
            .filter(|id| *id != self.manifest.id)
            .unique()
            .collect_vec();
        for id in needed.into_iter().filter(|_| !self.options.structure_only) {
            if let Some((_, place)) = given.take_if(|(own, _)| *own == id) {
                places.insert(id, place);
                continue;
            }
            let text = self
                .manifest
                .bases
                .get(&id)
                .ok_or_else(|| err!(BackupDamaged, "The backup does not say where its base is"))?;
            let call = self.with_credentials(text)?;
            let table_functions = [call.name.clone()].into();
            context.host.check_read(&Dependencies { table_functions, ..Dependencies::default() })?;
            let place = Place::open(context, &call).await?;
            if place
                .manifest(context)
                .await
                .map_err(|error| {
                    error.context("which is the base of this backup; base_backup can name its new place")
                })?
                .id
                != id
            {
                bail!(WrongBaseBackup, "{} holds another backup than the base of this one", place.shown);
            }
            places.insert(id, place);
        }
        Ok(places)
    }

    /// A manifest keeps no secret, so a base in a bucket is read with those of this statement.
    fn with_credentials(&self, text: &str) -> Result<TableFunctionCall> {
        let parsed = parse_expression(text)?;
        let call =
            parsed.as_function().ok_or_else(|| err!(BackupDamaged, "The backup names its base wrongly"))?;
        let mut call = TableFunctionCall { name: call.name.clone(), arguments: call.arguments.clone() };
        if let Some(given) =
            self.statement.base.iter().chain([&self.statement.place]).find(|own| own.name == call.name)
        {
            let is_hidden = |own: &Expr| own.to_string().contains("[HIDDEN]");
            let lent = |(position, own): (usize, &Expr)| {
                given
                    .arguments
                    .get(position)
                    .filter(|_| is_hidden(own) || (call.name == "S3" && position > 0))
                    .unwrap_or(own)
                    .clone()
            };
            call.arguments = call.arguments.iter().enumerate().map(lent).collect();
        }
        Ok(call)
    }

    async fn fill(
        &self,
        context: &QueryContext,
        table: &ResolvedTable,
        wanted: &Wanted,
        bases: &HashMap<Uuid, Place>,
        totals: &Totals,
    ) -> Result<()> {
        let saved = &wanted.saved;
        match (table.snapshot(), saved.memory_checksum) {
            _ if self.options.structure_only => Ok(()),
            (Some(snapshot), _) => {
                let mut image = saved
                    .image
                    .clone()
                    .with_partitions(snapshot.partition_ids(context, &wanted.partitions).await?.as_deref());
                image.schema = wanted.spec.schema.clone();
                let sizes =
                    image.parts.iter().flat_map(|part| files_of(part)).map(|(_, size)| size).collect_vec();
                let source = |file: &str| -> Result<Folder> {
                    let holder = *saved
                        .files
                        .get(file)
                        .ok_or_else(|| err!(BackupDamaged, "The backup does not list {file}"))?;
                    bases.get(&holder).unwrap_or(&self.place).files.join(&saved.folder(holder))
                };
                Adoption::new(&snapshot.table).await?.take(context, image, &source).await?;
                for (files, bytes) in
                    [(&totals.files, &totals.bytes), (&totals.copied_files, &totals.copied_bytes)]
                {
                    files.fetch_add(sizes.len() as u64, Relaxed);
                    bytes.fetch_add(sizes.iter().sum(), Relaxed);
                }
                Ok(())
            }
            (None, Some(checksum)) => {
                let bytes = self.place.files.join(&saved.folder(self.manifest.id))?.read(MEMORY_ROWS).await?;
                let bytes = bytes
                    .filter(|own| crc32fast::hash(own) == checksum)
                    .ok_or_else(|| err!(ChecksumDoesntMatch, "Its rows are missing or changed"))?;
                let (insertion, mut rest, mut batches) =
                    (Insertion::of_stored_rows(context, table.clone()), &bytes[..], Vec::new());
                while !rest.is_empty() {
                    batches.push(Ok(read_block(&mut rest, 0)?.batch));
                }
                insertion.blocks(futures::stream::iter(batches).boxed()).await
            }
            (None, None) => Ok(()),
        }
    }
}

fn with_policy(schema: Arc<Schema>, policy: Option<&str>) -> Result<Arc<TableSpec>> {
    let spec = TableSpec::parse(schema.clone())?;
    let Some(policy) = policy.filter(|_| spec.engine.is_merge_tree()) else { return Ok(Arc::new(spec)) };
    let mut create = spec.create;
    create.storage.settings.retain(|own| !["disk", "storage_policy"].contains(&own.name.as_str()));
    create.storage.settings.extend(
        (!policy.is_empty())
            .then(|| SettingChange { name: "storage_policy".into(), value: Some(policy.into()) }),
    );
    Ok(Arc::new(TableSpec::parse(Arc::new(Schema {
        definition: create.to_string(),
        ..Schema::clone(&schema)
    }))?))
}

fn explained(error: Error, table: &TableName) -> Error {
    let is_lost = [ErrorCode::UnexpectedEndOfFile, ErrorCode::FileDoesntExist, ErrorCode::IncorrectData]
        .contains(&error.code());
    match is_damage(&error) || is_lost {
        true => err!(
            BackupDamaged,
            "The backup of {table} is damaged, and nothing was restored: {}",
            error.message()
        ),
        false => error.context(format_args!("while restoring {table}")),
    }
}
