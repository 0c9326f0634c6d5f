//! Tests that control the store or the clock. What SQL alone can show is in the script tests.

mod damage;
mod engines;
mod faults;
mod format;
mod ingest;
mod model;
mod reading;
mod servers;
mod ttl;
mod views;

use std::alloc::System;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::TryStreamExt;
use hothouse_context::{Engine, ExecutionContext};
use hothouse_core::memory::{Consumer, Counting};
use hothouse_core::{Events, ManualClock, Metrics, Result, Settings, TableName};
use hothouse_formats::{Format, FormatOptions, Statistics};
use hothouse_planner::{QueryContext, select};
use hothouse_sql::{InsertSource, Parsed, StatementKind, parse};
use hothouse_storage::{DiskConfig, Fault, Faults, Operation, Storage, StorageConfig, intercept};
use object_store::ObjectStore;
use object_store::memory::InMemory;
use tokio::sync::Semaphore;

use crate::backup::{Backup, Options, Restore};
use crate::{DatabaseCatalog, Insertion, define};

#[global_allocator]
static ALLOCATOR: Counting<System> = Counting(System);

/// What the servers of one test share.
#[derive(Clone)]
struct Bucket {
    objects: Arc<InMemory>,
    clock: Arc<ManualClock>,
    backups: Arc<tempfile::TempDir>,
}

struct Server {
    engine: Arc<Engine>,
    catalog: Arc<DatabaseCatalog>,
    faults: Arc<Faults>,
    _data: tempfile::TempDir,
}

impl Bucket {
    fn new() -> Self {
        let start = SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000);
        Self {
            objects: Arc::new(InMemory::new()),
            clock: Arc::new(ManualClock::starting_at(start)),
            backups: Arc::new(tempfile::tempdir().unwrap()),
        }
    }

    fn copy(&self) -> Self {
        Self { objects: Arc::new(self.objects.fork()), backups: self.backups.clone(), ..Self::new() }
    }

    /// Lets enough time pass, with enough passes of the collector, for all garbage to go.
    async fn collect_with(&self, server: &Server) {
        for _ in 0..5 {
            self.clock.advance(Duration::from_secs(25 * 3600));
            crate::maintain(&server.context()).await.unwrap();
        }
    }

    /// A server with an empty local disk. It does no background work unless a test asks for it.
    async fn server(&self) -> Server {
        hothouse_function_library::register();
        let (data, faults) = (tempfile::tempdir().unwrap(), Arc::<Faults>::default());
        let mut config = StorageConfig::new(data.path());
        config
            .disks
            .insert("default".into(), DiskConfig::Custom(intercept(self.objects.clone(), faults.clone())));
        config.page_cache.max_size = config.page_cache.min_size;
        config.backup_paths = vec![self.backups.path().into()];
        let io = tokio::runtime::Handle::current();
        let storage =
            Storage::open(config, io, self.clock.clone(), Events::default(), Metrics::default()).unwrap();
        let engine = Arc::new(Engine::new(storage));
        let catalog = DatabaseCatalog::new(&engine);
        catalog.close();
        crate::start(&catalog).await.unwrap();
        Server { engine, catalog, faults, _data: data }
    }

    /// Of the first table that has such an entry.
    async fn table_entry(&self, number: u64) -> object_store::path::Path {
        let entries = self.files(&format!("/log/{number:020}.json")).await;
        entries.into_iter().find(|path| path.starts_with("tables/")).unwrap().into()
    }

    async fn files(&self, suffix: &str) -> Vec<String> {
        let paths: Vec<_> =
            self.objects.list(None).map_ok(|object| object.location.to_string()).try_collect().await.unwrap();
        paths.into_iter().filter(|path| path.ends_with(suffix)).collect()
    }
}

impl Server {
    fn context(&self) -> QueryContext {
        QueryContext::new(ExecutionContext::new(self.engine.clone(), Consumer::Query), self.catalog.clone())
    }

    /// The result as CSV, with a space between rows.
    async fn try_run(&self, sql: &str) -> Result<String> {
        self.run_in(self.context(), sql).await
    }

    async fn run(&self, sql: &str) -> String {
        self.try_run(sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    async fn run_all(&self, statements: &[&str]) {
        for sql in statements {
            self.run(sql).await;
        }
    }

    /// Blocks the next call of this kind whose path contains `part`. The future resolves when that call arrives; add a
    /// permit to its semaphore to release the call.
    fn hold(&self, operation: Operation, part: &'static str) -> impl Future<Output = Arc<Semaphore>> + use<> {
        let (arrived, arrival) = tokio::sync::oneshot::channel();
        let mut arrived = Some(arrived);
        self.faults.plan(move |call| {
            let arrived =
                arrived.take_if(|_| call.operation == operation && call.path.as_ref().contains(part))?;
            let gate = Arc::new(Semaphore::new(0));
            arrived.send(gate.clone()).unwrap();
            Some(Fault::Hold(gate))
        });
        async { arrival.await.unwrap() }
    }

    /// Runs `sql`, and all of `meanwhile` while its first file is being uploaded.
    async fn run_around(&self, sql: &str, meanwhile: impl Future<Output = ()>) -> Result<String> {
        let held = self.hold(Operation::Put, "/parts/");
        let interlude = async {
            let gate = held.await;
            meanwhile.await;
            gate.add_permits(1);
        };
        tokio::join!(self.try_run(sql), interlude).0
    }

    /// Runs `query` on the newest commits.
    async fn newest(&self, query: &str) -> String {
        self.run(&format!("{query} SETTINGS select_sequential_consistency = 1")).await
    }

    /// The names of what CHECK TABLE finds damaged in `t`.
    async fn damaged(&self) -> Result<Vec<String>> {
        let verdicts = crate::check_table(&self.context(), &TableName::new("default", "t"), None).await?;
        Ok(verdicts
            .into_iter()
            .filter(|verdict| verdict.damage.is_some())
            .map(|verdict| verdict.subject)
            .collect())
    }

    async fn rows_read(&self, sql: &str) -> u64 {
        let context = self.context();
        self.run_in(context.clone(), sql).await.unwrap();
        context.progress.values().read_rows
    }

    async fn run_in(&self, mut context: QueryContext, sql: &str) -> Result<String> {
        let mut settings = Settings::default();
        let parsed = parse(sql.as_bytes(), &settings)?;
        context.host.change_settings(
            &mut settings,
            &parsed.statement.setting_changes().into_iter().cloned().collect::<Vec<_>>(),
        )?;
        context.settings = Arc::new(settings);
        context.apply_limits();
        context.memory.track(Self::execute(&context, &parsed, sql)).await
    }

    async fn execute(context: &QueryContext, parsed: &Parsed, sql: &str) -> Result<String> {
        match &parsed.statement.kind {
            StatementKind::Select(query) => return csv(select(context, query).await?).await,
            StatementKind::Definition(definition) => define(context, definition).await?,
            StatementKind::Insert(insert) => {
                let insertion = Insertion::prepare(context, insert).await?;
                let data = std::io::Cursor::new(sql[parsed.data_offset.unwrap_or(0)..].to_owned());
                match &insert.source {
                    InsertSource::Select(query) | InsertSource::Input { query, .. } => {
                        insertion.select(query).await?
                    }
                    InsertSource::Data { format } => insertion.data(format, Box::new(data)).await?,
                }
            }
            StatementKind::Backup(statement) => {
                let (options, totals) = (Options::new(statement)?, Default::default());
                if statement.is_restore {
                    Restore::prepare(context, statement, options)
                        .await?
                        .stage(context, &totals)
                        .await?
                        .commit()
                        .await?;
                } else {
                    Backup::prepare(context, statement, options).await?.run(context, None, &totals).await?;
                }
            }
            other => panic!("{other}"),
        }
        Ok(String::new())
    }
}

async fn csv(result: hothouse_planner::Select) -> Result<String> {
    let mut writer = Format::from_name("CSV")?.writer(&result.header, &FormatOptions::default())?;
    let (mut text, mut rows) = (Vec::new(), result.into_rows());
    while let Some(batch) = rows.try_next().await? {
        writer.batch(&batch, &mut text)?;
    }
    writer.finish(&Statistics::default(), &mut text)?;
    Ok(String::from_utf8_lossy(&text).replace('"', "").trim_end().replace('\n', " "))
}
