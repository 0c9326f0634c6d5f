//! The tables behind `system.query_log` and `system.part_log`. They are in no database: every server finds them by an id
//! that is made from the name.

use std::sync::{Arc, Weak};
use std::time::Duration;

use arrow::array::RecordBatch;
use futures::{StreamExt, stream};
use hothouse_core::memory::Consumer;
use hothouse_core::{Result, TableName, err};
use hothouse_planner::QueryContext;
use hothouse_sql::{AlterAction, CreateTable};
use hothouse_storage::catalog::{Location, TableEntry};
use hothouse_storage::table::{Replacement, TableChange, TableState, short_hash};
use hothouse_tables::definition::{check, complete_storage, first_spec};
use hothouse_tables::merge_tree::{MergeTree, Peers, Snapshot};
use hothouse_tables::scheduler::PartEvent;
use hothouse_tables::spec::settings::TableSettings;
use uuid::Uuid;

use crate::databases::{DatabaseCatalog, ResolvedTable, TableData};
use crate::insert::Insertion;

pub struct LogTable {
    catalog: Weak<DatabaseCatalog>,
    table: Arc<MergeTree>,
    create: CreateTable,
    /// Set once the stored table has the columns and the TTL of `create`.
    is_current: tokio::sync::OnceCell<()>,
}

impl LogTable {
    /// Makes no store request. Without a disk or a policy in `create`, it lies beside the catalog.
    pub fn new(catalog: &Arc<DatabaseCatalog>, mut create: CreateTable) -> Result<Self> {
        complete_storage(&mut create, &Default::default())?;
        let (storage, settings) = (&catalog.storage, TableSettings::from_changes(&create.storage.settings)?);
        let names_disk = settings.disk.is_some() || settings.storage_policy.is_some();
        let disk = if names_disk { settings.choose_disk(storage)? } else { storage.database_disk()? };
        let id = Uuid::parse_str(&short_hash(create.table.table.as_bytes()))
            .map_err(|cause| err!(LogicalError, "{cause}"))?;
        let peers: Weak<dyn Peers> = Arc::<DatabaseCatalog>::downgrade(catalog);
        let table = MergeTree::new(storage, &catalog.scheduler, peers, disk.name(), id)?;
        Ok(Self { catalog: Arc::downgrade(catalog), table, create, is_current: tokio::sync::OnceCell::new() })
    }

    /// For work that no user has asked for.
    pub fn context(&self) -> Result<QueryContext> {
        self.catalog
            .upgrade()
            .and_then(|own| own.scheduler.context(Consumer::Merge))
            .ok_or_else(|| err!(Aborted, "The server has stopped"))
    }

    pub async fn refresh(&self, max_age: Duration) -> Result<()> {
        self.table.stored.snapshot(max_age).await.map(drop)
    }

    /// What this server knows now. `None` before the first rows are written.
    pub fn current(&self) -> Result<Option<Snapshot>> {
        let state = self.table.stored.hold(self.table.stored.current());
        (state.schema.version > 0).then(|| self.table.snapshot_of(state)).transpose()
    }

    /// Whether rows that were appended under this token are in the snapshot.
    pub fn has(snapshot: &Snapshot, token: &str) -> bool {
        snapshot.state.has_token(&short_hash(token.as_bytes()))
    }

    /// The batch has the columns of the definition. It is stored at most once for a token.
    pub async fn append(&self, context: &QueryContext, batch: RecordBatch, token: &str) -> Result<()> {
        self.is_current.get_or_try_init(|| self.define(context)).await?;
        let mut context = context.clone();
        let settings = Arc::make_mut(&mut context.settings);
        (settings.async_insert, settings.insert_deduplication_token) = (false, token.into());
        let snapshot = self.table.snapshot(Duration::MAX).await?;
        let entry =
            Arc::new(TableEntry::new(self.table.id, 0, Location::Disk(self.table.disk.name().into())));
        let name = TableName::new("system", &self.create.table.table);
        let table =
            ResolvedTable { name, entry, spec: snapshot.spec.clone(), rows: TableData::MergeTree(snapshot) };
        let names: Vec<_> =
            self.create.columns.iter().map(|column| hothouse_sql::Expr::identifier(&column.name)).collect();
        Insertion::into_new_table(&context, table)
            .listing(&names)?
            .blocks(stream::iter([Ok(batch)]).boxed())
            .await
    }

    /// Columns are only ever added, so that servers of different releases can share the table.
    async fn define(&self, context: &QueryContext) -> Result<()> {
        let spec = first_spec(context, self.create.clone())?;
        check(context, &spec).await?;
        let first = TableChange::Alter { schema: Some(spec.schema.clone()), parts: Replacement::default() };
        self.table
            .stored
            .commit(move |state: &TableState| Ok((state.schema.version == 0).then(|| first.clone())))
            .await?;
        let stored = self.table.snapshot(Duration::MAX).await?.spec;
        let missing = spec.create.columns.iter().filter(|column| stored.column(&column.name).is_none());
        let mut actions: Vec<_> = missing
            .map(|column| AlterAction::AddColumn {
                column: column.clone(),
                if_not_exists: true,
                position: None,
            })
            .collect();
        match &spec.create.storage.ttl {
            rules if *rules == stored.create.storage.ttl => {}
            rules if rules.is_empty() => actions.push(AlterAction::RemoveTtl),
            rules => actions.push(AlterAction::ModifyTtl(rules.clone())),
        }
        if actions.is_empty() { Ok(()) } else { self.table.alter(context, &actions).await }
    }
}

/// Tells `log` of each part that a commit of this server adds or removes, with the name of its table.
pub fn watch_parts(
    catalog: &Arc<DatabaseCatalog>,
    log: impl Fn(TableName, PartEvent) + Send + Sync + 'static,
) {
    let names = catalog.catalog.clone();
    let _ = catalog.scheduler.part_log.set(Box::new(move |event| {
        let catalog = names.current().state;
        let mut databases = catalog.databases.iter();
        let name = databases.find_map(|(database, own)| {
            own.tables
                .iter()
                .find(|(_, entry)| entry.id == event.table)
                .map(|(table, _)| TableName::new(database, table))
        });
        name.into_iter().zip([event]).for_each(|(name, event)| log(name, event));
    }));
}
