//! BACKUP.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use hothouse_core::{Result, TableName, bail};
use hothouse_formats::native::write_block;
use hothouse_planner::QueryContext;
use hothouse_storage::catalog::Database;
use hothouse_storage::table::TableState;
use hothouse_tables::merge_tree::at_one_moment;
use itertools::Itertools;
use uuid::Uuid;

use super::manifest::{MEMORY_ROWS, Manifest, SavedTable, files_of};
use super::place::Place;
use super::renaming::renamed;
use super::selection::Selection;
use super::{Options, Totals};
use crate::databases::{DatabaseCatalog, ResolvedTable, TableData, unknown};

const FILES_AT_ONCE: usize = 16;

pub struct Backup {
    statement: hothouse_sql::Backup,
    options: Options,
    selection: Selection,
    place: Place,
}

impl Backup {
    pub async fn prepare(
        context: &QueryContext,
        statement: &hothouse_sql::Backup,
        options: Options,
    ) -> Result<Self> {
        let catalog = DatabaseCatalog::of(context).catalog(Duration::ZERO).await?.state;
        let tables = catalog.tables().map(|(name, entry)| (name, entry.id)).collect();
        let missing = |name: &TableName| unknown(&catalog, name, Some(context));
        let selection = Selection::new(
            &statement.elements,
            &context.database,
            &catalog.databases.keys().collect_vec(),
            &tables,
            missing,
        )?;
        Ok(Self {
            statement: statement.clone(),
            options,
            selection,
            place: Place::open(context, &statement.place).await?,
        })
    }

    pub fn tables(&self) -> impl Iterator<Item = &TableName> {
        self.selection.tables.keys()
    }

    pub fn databases(&self) -> impl Iterator<Item = &String> {
        self.selection.databases.keys()
    }

    pub fn has_access(&self) -> bool {
        self.selection.has_access
    }

    pub async fn run(
        self,
        context: &QueryContext,
        access: Option<serde_json::Value>,
        totals: &Totals,
    ) -> Result<()> {
        self.place.check_unused().await?;
        let id = Uuid::new_v4();
        let mut manifest =
            Manifest { id, bases: BTreeMap::new(), databases: BTreeMap::new(), tables: Vec::new(), access };
        // A manifest whose write failed may still be there, and then needs its files.
        match self.write_data(context, &mut manifest, totals).await {
            Ok(()) => self.place.finish(context, &manifest).await,
            Err(error) => {
                let _ = self.place.files.join(&format!("data/{id}"))?.delete_all().await;
                Err(error)
            }
        }
    }

    /// For each file of the base backup, by its table's id and its name, the backup that holds it.
    async fn files_of_base(
        &self,
        context: &QueryContext,
        manifest: &mut Manifest,
    ) -> Result<HashMap<(Uuid, String), Uuid>> {
        let Some(call) = &self.statement.base else { return Ok(HashMap::new()) };
        let place = Place::open(context, call).await?;
        let base = place.manifest(context).await?;
        manifest.bases = base.bases;
        manifest.bases.insert(base.id, place.shown);
        let files = base
            .tables
            .into_iter()
            .flat_map(|table| table.files.into_iter().map(move |(file, holder)| ((table.id, file), holder)));
        Ok(files.collect())
    }

    async fn tables_at_one_moment(&self, context: &QueryContext) -> Result<Vec<ResolvedTable>> {
        let (catalog, mut tables) = (DatabaseCatalog::of(context), Vec::new());
        catalog.flush_inserts().await;
        let names = catalog.catalog(Duration::ZERO).await?;
        for name in self.selection.tables.keys() {
            match catalog.load(&names, name, Duration::MAX).await? {
                Some(found) if !found.is_populating() => tables.push(found),
                _ => bail!(UnknownTable, "Table {name} is being created or dropped, so it cannot be saved"),
            }
        }
        let mut snapshots = Vec::new();
        for table in &mut tables {
            if let TableData::MergeTree(snapshot) = &mut table.rows {
                snapshots.push(snapshot);
            }
        }
        at_one_moment(&mut snapshots).await.map(|()| tables)
    }

    async fn write_data(
        &self,
        context: &QueryContext,
        manifest: &mut Manifest,
        totals: &Totals,
    ) -> Result<()> {
        let known = self.files_of_base(context, manifest).await?;
        let (tables, mut copying) = (self.tables_at_one_moment(context).await?, Vec::new());
        let catalog = DatabaseCatalog::of(context).catalog.current().state;
        for (old, new) in &self.selection.databases {
            let saved = |own: &Database| Database {
                id: own.id,
                comment: own.comment.clone(),
                engine: own.engine.clone(),
                ..Database::default()
            };
            manifest.databases.extend(catalog.databases.get(old).map(|own| (new.clone(), saved(own))));
        }
        for found in &tables {
            let (name, partitions) = self.selection.tables[&found.name].clone();
            let mut image = found.snapshot().map_or_else(TableState::default, |own| own.state.image());
            image.schema = renamed(
                found.snapshot().map_or(&found.spec.schema, |own| &own.spec.schema),
                &self.selection,
            )?;
            // What it says of views holds only in this catalog.
            (image.detached, image.populated_views, image.refreshes) = Default::default();
            let (id, files) = (found.entry.id, BTreeMap::new());
            let mut saved = SavedTable {
                database: name.database,
                name: name.table,
                id,
                image,
                files,
                memory_checksum: None,
            };
            let target = self.place.files.join(&saved.folder(manifest.id))?;
            match &found.rows {
                _ if self.options.structure_only => saved.image = saved.image.with_partitions(Some(&[])),
                TableData::MergeTree(snapshot) => {
                    saved.image = saved
                        .image
                        .with_partitions(snapshot.partition_ids(context, &partitions).await?.as_deref());
                    let source = snapshot.table.parts_folder(context)?;
                    for (file, size) in saved.image.parts.iter().flat_map(|part| files_of(part)) {
                        let holder = known.get(&(id, file.into())).copied().unwrap_or(manifest.id);
                        saved.files.insert(file.into(), holder);
                        totals.files.fetch_add(1, Relaxed);
                        totals.bytes.fetch_add(size, Relaxed);
                        let (source, target, file) = (source.clone(), target.clone(), file.to_owned());
                        let copy = async move {
                            context.check_cancelled()?;
                            source.copy(&file, size, &target, &file).await?;
                            totals.copied_files.fetch_add(1, Relaxed);
                            totals.copied_bytes.fetch_add(size, Relaxed);
                            Result::<()>::Ok(())
                        };
                        copying.extend((holder == manifest.id).then(|| copy.boxed()));
                    }
                }
                TableData::Inline(table) => {
                    let Some(rows) = table.current().filter(|rows| !rows.blocks.is_empty()) else {
                        manifest.tables.push(saved);
                        continue;
                    };
                    let mut bytes = Vec::new();
                    rows.blocks
                        .iter()
                        .try_for_each(|block| write_block(&rows.spec.header, &block.batch, 0, &mut bytes))?;
                    saved.memory_checksum = Some(crc32fast::hash(&bytes));
                    target.create(MEMORY_ROWS, bytes.into()).await?;
                }
            }
            manifest.tables.push(saved);
        }
        manifest.bases.retain(|id, _| manifest.tables.iter().any(|table| table.files.values().contains(id)));
        stream::iter(copying).buffer_unordered(FILES_AT_ONCE).boxed().try_collect().await
    }
}
