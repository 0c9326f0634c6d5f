//! A dictionary as one statement sees it, and when its rows are loaded again.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::physical_plan::ExecutionPlan;
use hothouse_core::{Dependencies, Result, Settings, TableName, TableVersion, bail};
use hothouse_functions::dictionary::Dictionary;
use hothouse_planner::{Lookup, QueryContext, ScanRequest, Source, Statistics, Table, TableColumn};
use tokio::sync::OnceCell;
use uuid::Uuid;

use super::definition::DictionaryDefinition;
use super::load::{apart, context_for_load, load, scan};
use crate::databases::{DatabaseCatalog, ResolvedTable};
use crate::freshness::find_change;
use crate::loaded::{Failure, Loaded, Slot};

/// After a reload has failed, the old rows serve for this long before the next try.
const RETRY_DELAY: Duration = Duration::from_secs(5);
const MAX_NESTED_LOADS: usize = 16;

#[derive(Clone)]
pub struct DictionaryTable {
    name: TableName,
    id: Uuid,
    schema_version: u64,
    definition: Arc<DictionaryDefinition>,
    slot: Arc<Slot>,
    /// The rows that this statement has seen.
    rows: Arc<OnceCell<Arc<Dictionary>>>,
    columns: Vec<TableColumn>,
    version: TableVersion,
    /// Whether it is read under another name, so that SELECT on that name says nothing of the dictionary.
    is_indirect: bool,
}

impl DictionaryTable {
    pub fn new(context: &QueryContext, found: &ResolvedTable) -> Result<Self> {
        let definition = Arc::new(DictionaryDefinition::new(&found.spec.create)?);
        Ok(Self {
            name: found.name.clone(),
            id: found.entry.id,
            schema_version: found.spec.schema.version,
            slot: DatabaseCatalog::of(context).loaded.slot(found.entry.id),
            rows: Arc::default(),
            columns: TableColumn::from_header(&definition.structure.header),
            version: TableVersion { content: None, ..found.version() },
            is_indirect: false,
            definition,
        })
    }

    pub fn of(source: Source) -> Option<Self> {
        let Source::Table(table) = source else { return None };
        (&*table as &dyn Any).downcast_ref::<Self>().filter(|table| !table.is_indirect).cloned()
    }

    /// The same rows under another name, perhaps with only some of the columns.
    pub fn through(self, columns: Option<&[TableColumn]>, version: TableVersion) -> Result<Self> {
        let is_known = |column: &TableColumn| self.definition.structure.header.contains(&column.named_type());
        if let Some(TableColumn { name, data_type, .. }) =
            columns.into_iter().flatten().find(|column| !is_known(column))
        {
            bail!(ThereIsNoColumn, "Dictionary {} has no column {name} of type {data_type}", self.name);
        }
        let columns = columns.unwrap_or(&self.columns).to_vec();
        Ok(Self { columns, version: TableVersion { content: None, ..version }, is_indirect: true, ..self })
    }

    /// Loads the rows unless they are of this version already, and fails if the source does.
    pub async fn reload(&self, context: &QueryContext) -> Result<()> {
        let _turn = self.slot.loading.lock().await;
        match self.fresh_rows(context) {
            Some(_) => Ok(()),
            None => self.refresh(context).await.map(drop),
        }
    }

    async fn rows(&self, context: &QueryContext) -> Result<Arc<Dictionary>> {
        self.rows.get_or_try_init(|| self.current_rows(context)).await.cloned()
    }

    async fn current_rows(&self, context: &QueryContext) -> Result<Arc<Dictionary>> {
        let outer = &context.loading_dictionaries;
        if outer.contains(&self.id.as_u128()) || outer.len() >= MAX_NESTED_LOADS {
            bail!(InfiniteLoop, "Dictionary {} is its own source, or the sources nest too deeply", self.name);
        } else if let Some(rows) = self.fresh_rows(context) {
            return Ok(rows);
        }
        let (old, may_be_stale) =
            (self.slot.state.lock().loaded.clone(), self.definition.lifetime != Some(Duration::ZERO));
        let old = old.filter(|_| may_be_stale);
        let _turn = match (self.slot.loading.try_lock(), &old) {
            (Ok(turn), _) => Some(turn),
            // Two loads that wait for each other's dictionary would never end.
            _ if !outer.is_empty() => None,
            (Err(_), Some(old)) if old.version >= self.schema_version => return Ok(old.rows.clone()),
            (Err(_), _) => Some(self.slot.loading.lock().await),
        };
        if let Some(rows) = self.fresh_rows(context) {
            return Ok(rows);
        }
        let failed_at = self.slot.state.lock().failure.as_ref().map(|failure| failure.at);
        let since_failure = failed_at.and_then(|at| context.engine.clock.now().duration_since(at).ok());
        match old {
            Some(old) if since_failure.is_some_and(|time| time < RETRY_DELAY) => Ok(old.rows),
            Some(old) => Ok(self.refresh(context).await.unwrap_or(old.rows)),
            None => self.refresh(context).await,
        }
    }

    fn fresh_rows(&self, context: &QueryContext) -> Option<Arc<Dictionary>> {
        let state = self.slot.state.lock();
        let loaded = state.loaded.as_ref().filter(|loaded| loaded.version >= self.schema_version)?;
        let age = context.engine.clock.now().duration_since(loaded.current_at).unwrap_or_default();
        self.definition.lifetime.is_none_or(|lifetime| age < lifetime).then(|| loaded.rows.clone())
    }

    /// Records the outcome for other statements and `system.dictionaries`.
    async fn refresh(&self, statement: &QueryContext) -> Result<Arc<Dictionary>> {
        let outcome = Box::pin(self.read_source(statement)).await;
        let mut state = self.slot.state.lock();
        match outcome {
            Ok(loaded) => {
                state.failure = None;
                Ok(state.loaded.insert(loaded).rows.clone())
            }
            Err(error) => {
                tracing::warn!("Cannot load dictionary {}: {}", self.name, error.message());
                let count = state.failure.as_ref().map_or(0, |failure| failure.count) + 1;
                state.failure =
                    Some(Failure { error: error.clone(), at: statement.engine.clock.now(), count });
                Err(error.context(format_args!("while loading dictionary {}", self.name)))
            }
        }
    }

    async fn read_source(&self, statement: &QueryContext) -> Result<Loaded> {
        let (definition, clock) = (&self.definition, &statement.engine.clock);
        let (started_at, context) = (clock.now(), self.definers_context(statement).await?);
        let old = self.slot.state.lock().loaded.clone().filter(|old| old.version >= self.schema_version);
        apart(&context, async {
            if let Some(old) = old
                && is_unchanged(&context, &old.read).await?
            {
                return Ok(Loaded { current_at: started_at, ..old });
            }
            let (query, defaults) = (definition.query()?, definition.defaults(&context).await?);
            let structure = definition.structure.clone();
            let is_written = definition.source.text("QUERY").is_some();
            let rows = load(&context, structure, query.as_ref(), is_written, defaults).await?;
            Ok(Loaded {
                rows,
                version: self.schema_version,
                current_at: started_at,
                duration: clock.now().duration_since(started_at).unwrap_or_default(),
                read: Arc::new(context.dependencies.lock().clone()),
            })
        })
        .await
    }

    async fn definers_context(&self, statement: &QueryContext) -> Result<QueryContext> {
        let clauses = &self.definition.clauses;
        let user = clauses.definer.clone().unwrap_or_else(|| "default".into());
        let (host, settings) = statement.host.for_user(&user).await?;
        let mut settings = Settings::clone(&settings);
        host.change_settings(&mut settings, &clauses.settings)?;
        let mut context = QueryContext { host, ..context_for_load(statement, settings)? };
        (context.execution.user, context.execution.database) = (user, self.name.database.clone());
        context.loading_dictionaries = [&statement.loading_dictionaries[..], &[self.id.as_u128()]].concat();
        Ok(context)
    }
}

/// Whether the source would give the same rows now. False where that cannot be known.
async fn is_unchanged(context: &QueryContext, read: &Dependencies) -> Result<bool> {
    let is_unfiltered = |name| context.host.row_filter(name).is_ok_and(|filter| filter.is_none());
    let reads_only_tables = read.table_functions.is_empty()
        && read.nondeterministic_functions.is_empty()
        && read.sql_functions.is_empty()
        && !read.reads_system_tables()
        && read.tables.iter().all(|(name, table)| table.row_filter.is_none() && is_unfiltered(name));
    Ok(reads_only_tables
        && context.host.check_read(read).is_ok()
        && find_change(context, read).await?.is_none())
}

#[async_trait]
impl Table for DictionaryTable {
    fn columns(&self) -> &[TableColumn] {
        &self.columns
    }

    fn version(&self) -> TableVersion {
        self.version
    }

    fn statistics(&self) -> Option<Statistics> {
        let rows = self.slot.state.lock().loaded.as_ref()?.rows.row_count() as u64;
        Some(Statistics { rows, spans: Vec::new() })
    }

    async fn scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Arc<dyn ExecutionPlan>> {
        if self.is_indirect {
            context.read_dictionary(&self.name)?;
        }
        scan(context, &*self.rows(context).await?, &self.columns, request).await
    }

    async fn lookup(&self, context: &QueryContext, lookup: Lookup) -> Result<Option<Arc<Dictionary>>> {
        if lookup == Lookup::DictGet && !self.is_indirect {
            self.rows(context).await.map(Some)
        } else {
            Ok(None)
        }
    }
}

impl fmt::Debug for DictionaryTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Dictionary({})", self.name)
    }
}
