//! Takes the rows of one INSERT to their table, and through materialized views and proxies to theirs.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, try_join_all};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use hothouse_context::{Batches, batch_bytes};
use hothouse_core::{Event, Header, Result, Settings, TableName, bail, err};
use hothouse_files::engine as external;
use hothouse_planner::{Host, QueryContext, Source, select};
use hothouse_sql::{DefaultKind, Query};
use hothouse_tables::memory::{self, InsertedRows};
use hothouse_tables::merge_tree::{Block, PendingInsert, Snapshot, Target};
use hothouse_tables::shaper::RowShaper;
use hothouse_tables::spec::{TableEngine, TableSpec};
use uuid::Uuid;

use crate::databases::{DatabaseCatalog, ResolvedTable, TableData, unknown, without_shortcuts};
use crate::graph::Graph;

/// The tables that a statement's rows may reach, each at its newest.
pub struct Routes {
    context: QueryContext,
    graph: Arc<Graph>,
    feeds_views: bool,
    /// The first is where the rows enter.
    reached: Vec<TableName>,
    tables: BTreeMap<TableName, ResolvedTable>,
    /// Rows for tables that have no log. They are written after the commit.
    unlogged: BTreeMap<TableName, Vec<memory::Block>>,
}

impl Routes {
    /// Takes one round trip for all the tables behind `first`.
    pub async fn open(context: &QueryContext, first: ResolvedTable, feeds_views: bool) -> Result<Self> {
        let tables = DatabaseCatalog::of(context);
        let catalog = tables.catalog.current();
        let graph = tables.graph(&catalog);
        let reached = graph.reached_from(&first.name, feeds_views)?;
        let load = async |name: &TableName| {
            let found = tables.load(&catalog, name, Duration::ZERO).await?;
            if let Some(view) = found.as_ref().filter(|found| found.entry.view.is_some()) {
                // Now, so that its rights are fresh when it runs.
                tables.as_definer(context, &view.spec).await?;
            }
            found.ok_or_else(|| {
                unknown(&catalog.state, name, None)
                    .context(format_args!("which the rows of {} go to", first.name))
            })
        };
        let others = try_join_all(reached[1..].iter().map(load)).await?;
        let tables = others.into_iter().chain([first]).map(|found| (found.name.clone(), found)).collect();
        Ok(Self { context: context.clone(), graph, feeds_views, reached, tables, unlogged: BTreeMap::new() })
    }

    /// For a table that has no name in the catalog.
    pub fn alone(context: &QueryContext, table: ResolvedTable) -> Self {
        let (reached, tables) = (vec![table.name.clone()], [(table.name.clone(), table)].into());
        Self {
            context: context.clone(),
            graph: Arc::default(),
            feeds_views: false,
            reached,
            tables,
            unlogged: BTreeMap::new(),
        }
    }

    pub fn first(&self) -> &ResolvedTable {
        &self.tables[&self.reached[0]]
    }

    /// The columns that rows must have to enter.
    pub fn spec(&self) -> &Arc<TableSpec> {
        self.spec_of(&self.reached[0])
    }

    /// A materialized view takes its target's columns.
    fn spec_of(&self, name: &TableName) -> &Arc<TableSpec> {
        let found = &self.tables[name];
        self.graph
            .target_of(name)
            .filter(|_| found.entry.view.is_some())
            .map_or(&found.spec, |target| self.spec_of(target))
    }

    /// The table whose log decides the commit.
    pub fn coordinator(&self) -> Option<&Snapshot> {
        self.reached.iter().find_map(|name| self.tables[name].snapshot())
    }

    pub async fn begin(&self) -> Result<PendingInsert> {
        let coordinator = self.coordinator();
        if let Some(snapshot) = coordinator {
            // Rows that views have committed to it must come before these.
            snapshot.table.settle().await?;
        }
        Ok(PendingInsert::new(&self.context, coordinator.map(|snapshot| self.target(snapshot))))
    }

    fn target(&self, snapshot: &Snapshot) -> Target {
        // Each view in the graph is either fed, or has not taken the table's rows as far as this statement knows.
        let fed = self
            .tables
            .values()
            .filter(|found| found.entry.view.is_some() && self.is_fed(found))
            .map(|found| found.entry.id);
        let seen = snapshot
            .state
            .populated_views
            .iter()
            .filter(|populated| populated.catalog_version <= self.graph.version);
        let known_views = self.feeds_views.then(|| fed.chain(seen.map(|populated| populated.view)).collect());
        Target { snapshot: snapshot.clone(), known_views }
    }

    /// A view that is being populated is fed only from the moment that its source's log says.
    fn is_fed(&self, view: &ResolvedTable) -> bool {
        let Some(source) = view.entry.source().filter(|_| view.is_populating()) else { return true };
        let stored = std::iter::successors(Some(&source), |name| self.graph.target_of(name));
        let snapshot = stored.take(self.tables.len()).find_map(|name| self.tables.get(name)?.snapshot());
        snapshot.is_none_or(|snapshot| {
            snapshot.state.populated_views.iter().any(|populated| populated.view == view.entry.id)
        })
    }

    /// `block` has the stored columns of [`Self::spec`].
    pub async fn push(&mut self, insert: &mut PendingInsert, block: Block) -> Result<()> {
        let (first, host) = (self.reached[0].clone(), self.context.host.clone());
        self.deliver(insert, &first, &host, block).await
    }

    async fn deliver_all(
        &mut self,
        insert: &mut PendingInsert,
        name: &TableName,
        host: &Arc<dyn Host>,
        mut rows: Batches,
    ) -> Result<()> {
        loop {
            let (block, has_more) = Block::gather(&self.context, &mut rows).await?;
            self.deliver(insert, name, host, block).await?;
            if !has_more {
                return Ok(());
            }
        }
    }

    /// `host` acts for whoever made the rows.
    fn deliver<'a>(
        &'a mut self,
        insert: &'a mut PendingInsert,
        name: &'a TableName,
        host: &'a Arc<dyn Host>,
        block: Block,
    ) -> BoxFuture<'a, Result<()>> {
        async move {
            if block.batches.is_empty() {
                return Ok(());
            }
            let (graph, found) = (self.graph.clone(), self.tables[name].clone());
            let views = if self.feeds_views { graph.views_of(name) } else { &[] };
            let shared = (!views.is_empty()).then(|| block.clone());
            match (&found.rows, graph.target_of(name)) {
                (TableData::MergeTree(snapshot), _) => insert.add(&self.target(snapshot), block).await?,
                (_, Some(target)) if found.entry.view.is_some() => {
                    let definer =
                        DatabaseCatalog::of(&self.context).as_definer(&self.context, &found.spec).await?.host;
                    if found.entry.inner_table(name).is_none() {
                        definer.check_insert(target)?;
                    }
                    self.deliver(insert, target, &definer, block).await?;
                }
                (_, Some(target)) => {
                    host.check_insert(target)?;
                    let is_sent = |name: &str| {
                        found
                            .spec
                            .column(name)
                            .is_some_and(|column| column.default_kind() != Some(DefaultKind::Materialized))
                    };
                    let rows = shaped(
                        &self.context,
                        self.spec_of(target),
                        &found.spec.header,
                        is_sent,
                        replay(block),
                    )
                    .await?;
                    self.deliver_all(insert, target, host, rows).await?;
                }
                _ if found.spec.engine == TableEngine::Null => {}
                _ if found.spec.engine == TableEngine::Memory || found.spec.engine.is_external() => {
                    let kept =
                        block.batches.into_iter().map(|batch| memory::Block::new(&self.context, batch));
                    self.unlogged.entry(name.clone()).or_default().extend(kept.collect::<Result<Vec<_>>>()?);
                }
                _ => return Err(found.unsupported("INSERT")),
            }
            for ((view, _), block) in views.iter().zip(std::iter::repeat(shared).flatten().take(views.len()))
            {
                if self.is_fed(&self.tables[view]) {
                    let source =
                        Source::Table(Arc::new(InsertedRows::new(self.spec_of(name).clone(), block.batches)));
                    self.feed(insert, view, Some(source)).await?;
                }
            }
            Ok(())
        }
        .boxed()
    }

    /// Runs the query of a view that the rows reach, and delivers the result. `source` stands for the view's source table.
    pub async fn feed(
        &mut self,
        insert: &mut PendingInsert,
        view: &TableName,
        source: Option<Source>,
    ) -> Result<()> {
        let feeding = async {
            let found = self.tables[view].clone();
            let query =
                found.spec.query().ok_or_else(|| err!(LogicalError, "A materialized view has no query"))?;
            let mut context = view_context(&self.context, &found.spec, query).await?;
            let mut snapshots = context.snapshots.lock().clone();
            snapshots.extend(found.entry.source().zip(source));
            context.snapshots = Arc::new(snapshots.into());
            let result = select(&context, query).await?;
            let (header, counting) = (result.header.clone(), self.context.clone());
            let rows = shaped(&context, self.spec_of(view), &header, |_| true, result.into_rows()).await?;
            let rows = rows.inspect_ok(move |batch| count_written(&counting, batch));
            self.deliver_all(insert, view, &context.host, rows.boxed()).await
        };
        feeding.await.map_err(|error| error.context(format_args!("while pushing to view {view}")))
    }

    /// Call this once the commit has succeeded. With `replaces`, a Memory table loses the rows that it had.
    pub async fn write_unlogged(mut self, replaces: bool) -> Result<()> {
        let context = &self.context;
        for (name, found) in &self.tables {
            let blocks = self.unlogged.remove(name).unwrap_or_default();
            match &found.rows {
                TableData::Inline(table)
                    if found.spec.engine == TableEngine::Memory && (replaces || !blocks.is_empty()) =>
                {
                    let change = |kept: &mut Vec<_>| {
                        kept.retain(|_| !replaces);
                        kept.extend(blocks);
                        Ok(())
                    };
                    table.change(context, &found.spec, found.entry.id.as_u128(), change).await?;
                }
                _ if blocks.is_empty() => {}
                _ if replaces => return Err(found.unsupported("A refresh without APPEND")),
                _ => {
                    external::insert(
                        context,
                        &found.spec,
                        stream::iter(blocks).map(|block| Ok(block.batch)).boxed(),
                    )
                    .await?
                }
            }
        }
        Ok(())
    }

    /// Whether the coordinator stores the rows themselves, and not what a view makes of them.
    pub fn stores_rows(&self) -> bool {
        let mut behind = std::iter::successors(self.reached.first(), |name| self.graph.target_of(name));
        behind.any(|name| self.tables[name].snapshot().is_some())
    }

    /// Whether the rows go to the first table and nowhere else.
    pub fn is_direct(&self) -> bool {
        self.reached.len() == 1
    }
}

/// Gives the rows that an INSERT has written to `table` to views whose POPULATE has overtaken it.
pub async fn feed_late_views(
    context: &QueryContext,
    insert: &mut PendingInsert,
    table: &Snapshot,
    views: &[Uuid],
    mut rows: Batches,
) -> Result<()> {
    let tables = DatabaseCatalog::of(context);
    let catalog = tables.catalog(Duration::ZERO).await?;
    let mut all_routes = Vec::new();
    for name in catalog
        .state
        .tables()
        .filter(|(_, entry)| views.contains(&entry.id))
        .map(|(name, _)| name)
        .collect::<Vec<_>>()
    {
        let Some(view) = tables.load(&catalog, &name, Duration::ZERO).await? else { continue };
        all_routes.push((name, Routes::open(context, view, true).await?));
    }
    let mut has_more = true;
    while has_more {
        let block;
        (block, has_more) = Block::gather(context, &mut rows).await?;
        for (name, routes) in all_routes.iter_mut().filter(|_| !block.batches.is_empty()) {
            let source = InsertedRows::new(table.spec.clone(), block.batches.clone());
            routes.feed(insert, name, Some(Source::Table(Arc::new(source)))).await?;
        }
    }
    if all_routes.iter().any(|(_, routes)| !routes.unlogged.is_empty()) {
        bail!(
            Aborted,
            "A view into a table without parts was created while the INSERT ran. Nothing was stored, so it is safe to retry"
        );
    }
    Ok(())
}

/// A view's query runs as its definer. Nothing in the statement's settings may cut its rows short, or put a cached result
/// in their place.
async fn view_context(statement: &QueryContext, view: &TableSpec, query: &Query) -> Result<QueryContext> {
    let mut context =
        DatabaseCatalog::of(statement).as_definer(statement, view).await?.with_own_dependencies();
    let mut settings = without_shortcuts(Settings::clone(&context.settings))?;
    context.host.change_settings(&mut settings, &query.last_select().settings)?;
    (settings.enable_reads_from_query_cache, settings.enable_writes_to_query_cache) = (false, false);
    (context.distributor, context.temporary_tables) = (None, Arc::default());
    context.database.clone_from(&view.schema.database);
    Ok(context.with_settings(settings))
}

/// Converts rows to the columns of `spec`, which are matched by name.
async fn shaped(
    context: &QueryContext,
    spec: &TableSpec,
    header: &Header,
    is_sent: impl Fn(&str) -> bool,
    rows: Batches,
) -> Result<Batches> {
    let position = |name: &str| header.position(name).filter(|_| is_sent(name));
    let shaper =
        RowShaper::inserting(context, spec, header, position, context.settings.insert_null_as_default)
            .await?;
    let rows = rows.try_filter(|batch| std::future::ready(batch.num_rows() > 0));
    Ok(rows.map(move |batch| shaper.shape(&batch?, &[])).boxed())
}

fn replay(block: Block) -> Batches {
    stream::iter(0..block.batches.len()).map(move |index| Ok(block.batches[index].clone())).boxed()
}

pub fn count_written(context: &QueryContext, batch: &arrow::array::RecordBatch) {
    let (rows, bytes) = (batch.num_rows() as u64, batch_bytes(batch) as u64);
    context.progress.add_written(rows, bytes);
    context.events.add(Event::InsertedRows, rows);
    context.events.add(Event::InsertedBytes, bytes);
}
