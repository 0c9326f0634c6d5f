//! The path that every statement takes, whatever its protocol.
//!
//! 1. [`Scope::new`] joins the session with the request's own settings, database and roles.
//! 2. [`Scope::prepare`] parses the text and applies its SETTINGS.
//! 3. [`Statement::start`] asks the query cache, runs the statement, and streams the encoded reply.

mod access;
mod backup;
mod caching;
mod delivery;
mod dictionaries;
mod dispatch;
mod explain_cache;
mod hit_check;
mod host;
mod kill;
mod lifecycle;
mod privileges;
mod recorder;
mod results;
mod run;
mod show;
mod storage_caches;
mod tables;

use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};
use hothouse_access::{Principal, Snapshot};
use hothouse_context::ExecutionContext;
use hothouse_core::memory::{Consumer, MemoryTracker};
use hothouse_core::{Error, Event, Result, Settings, TimeZone, bail};
use hothouse_formats::native::Block;
use hothouse_planner::QueryContext;
use hothouse_query_cache::Mode;
use hothouse_sql::{Definition, Parameters, Parsed, RoleSet, SettingChange, StatementKind};
use parking_lot::Mutex;
use tokio_util::io::{StreamReader, SyncIoBridge};

use crate::client::{Client, Interface};
use crate::process::Process;
use crate::reader::Reader;
use crate::session::{Session, Tables, change_settings};

pub use delivery::{Chunk, Encoder, Running};
pub use host::ServerHost;
pub use tables::check_database;

/// Of a statement, in the history of a table.
const MAX_RECORDED_BYTES: usize = 500;

/// What a request says besides the statement's text.
#[derive(Clone, Default)]
pub struct Options {
    /// Empty leaves the choice to the server.
    pub query_id: String,
    pub database: Option<String>,
    pub roles: Vec<String>,
    pub settings: Vec<SettingChange>,
    pub parameters: Parameters,
    pub only_reads: bool,
}

/// The data of an INSERT.
pub enum Input {
    /// In the statement's format. Reading it blocks.
    Bytes(Box<dyn Read + Send>),
    /// From a client that is first told the columns, by [`Encoder::insert_header`].
    Blocks(BoxStream<'static, Result<Block>>),
}

impl Input {
    /// Bytes as they arrive. Must be called on the I/O threads.
    pub fn from_stream(pieces: impl Stream<Item = Result<Bytes>> + Send + 'static) -> Self {
        let pieces = pieces.map_err(std::io::Error::from).fuse().boxed();
        Self::Bytes(Box::new(SyncIoBridge::new(StreamReader::new(pieces))))
    }
}

/// A session as one request sees it.
pub struct Scope {
    session: Arc<Session>,
    client: Arc<Client>,
    reader: Reader,
    context: QueryContext,
    /// Of the request's settings. It waits for the statement, so that the logs have both.
    refusal: Option<Error>,
}

/// A statement that is parsed and ready to start.
pub struct Statement {
    scope: Scope,
    pub parsed: Parsed,
    pub process: Arc<Process>,
}

impl Scope {
    pub async fn new(session: Arc<Session>, client: Arc<Client>, options: Options) -> Result<Self> {
        let shared = &session.shared;
        let mut state = session.state.lock().clone();
        let mut access = shared.access.snapshot();
        if !access.file.has(session.user) || access.sql.assigns_profiles() {
            access = shared.access.recent_snapshot(host::tolerated_age(&state.settings)).await?;
        }
        if !options.roles.is_empty() {
            let roles = RoleSet { names: options.roles, ..RoleSet::default() };
            state.roles = Some(access.roles_of(session.user, &roles)?.ids);
        }
        let principal = access.principal(session.user, state.roles.as_ref())?;
        let (mut settings, refusal) =
            match change_settings(&access, &principal, &state.settings, &options.settings) {
                Ok(settings) => (settings, None),
                Err(error) => (state.settings.clone(), Some(error)),
            };
        if options.only_reads && settings.readonly == 0 {
            Arc::make_mut(&mut settings).set("readonly", &2u64.into())?;
        }
        state.parameters.extend(options.parameters);
        let query_id = Some(options.query_id).filter(|id| !id.is_empty());
        let reader = Reader { shared: shared.clone(), access, principal, roles: state.roles };
        let execution = ExecutionContext {
            settings,
            user: reader.principal.name.clone(),
            database: options.database.clone().unwrap_or(state.database),
            query_id: query_id
                .unwrap_or_else(|| uuid::Builder::from_random_bytes(rand::random()).into_uuid().to_string()),
            ..ExecutionContext::new(shared.engine.clone(), Consumer::Query)
        };
        let context = QueryContext {
            execution,
            catalog: shared.catalog.clone(),
            host: Arc::new(reader.clone()),
            distributor: shared.cluster.clone().map(|cluster| cluster as _),
            parameters: Arc::new(state.parameters),
            temporary_tables: session.temporary_tables.clone(),
            snapshots: Arc::default(),
            loading_dictionaries: Vec::new(),
            analysis: None,
            insertion: None,
        };
        if let Some(database) = &options.database {
            check_database(&context, database).await?;
        }
        Ok(Self { session, client, reader, context, refusal })
    }

    pub fn settings(&self) -> &Arc<Settings> {
        &self.context.settings
    }

    pub fn time_zone(&self) -> TimeZone {
        self.context.time_zone()
    }

    pub fn memory(&self) -> &Arc<MemoryTracker> {
        &self.context.memory
    }

    pub fn query_id(&self) -> &str {
        &self.context.query_id
    }

    /// Adds tables that came with the request, and that only its statement sees.
    pub fn add_external_tables(&mut self, external: Tables) {
        if !external.is_empty() {
            let mut tables = self.context.temporary_tables.lock().clone();
            tables.extend(external);
            self.context.temporary_tables = Arc::new(Mutex::new(tables));
        }
    }

    pub fn add_parameters(&mut self, parameters: Parameters) {
        Arc::make_mut(&mut self.context.parameters).extend(parameters);
    }

    /// `text` may go on into the data of an INSERT, and be cut short there.
    pub fn prepare(mut self, text: &[u8]) -> Result<Statement> {
        self.context.events.increment(Event::Query);
        let parsed = self.memory().run(|| {
            hothouse_sql::parse_with_parameters(text, &self.context.settings, &self.context.parameters)
        });
        let (shown, kind) =
            (hothouse_sql::text_for_log(text, parsed.as_ref().ok()), parsed.as_ref().map_or("", kind));
        let parsed = self.refusal.take().map_or(parsed, Err).and_then(|parsed| {
            if parsed.file.is_some() && self.client.interface != Interface::Tcp {
                bail!(
                    IntoOutfileNotAllowed,
                    "INTO OUTFILE and FROM INFILE are only for a command-line client"
                );
            }
            let changes = parsed.statement.setting_changes();
            self.context.settings =
                change_settings(self.access(), self.principal(), self.settings(), changes)?;
            self.settings().check_use(|| vec![kind.into()]).map(|()| parsed)
        });
        if self.settings().query_cache_use_only_when_data_was_not_changed
            && Mode::of(self.settings()).is_some()
        {
            Arc::make_mut(&mut self.context.settings).select_sequential_consistency = true;
        }
        self.context.apply_limits();
        self.context.statement = shown[..shown.floor_char_boundary(MAX_RECORDED_BYTES)].trim().into();
        let process = Process::new(&self.context, self.session.user, self.client.clone(), kind, shown);
        match parsed {
            Ok(parsed) => Ok(Statement { scope: self, parsed, process }),
            Err(error) => {
                lifecycle::record_end(&self.session.shared, &process, Some(&error), false);
                Err(error)
            }
        }
    }

    fn access(&self) -> &Snapshot {
        &self.reader.access
    }

    fn principal(&self) -> &Principal {
        &self.reader.principal
    }
}

/// As `query_kind` in the query log.
fn kind(parsed: &Parsed) -> &'static str {
    match &parsed.statement.kind {
        StatementKind::Select(_) => "Select",
        StatementKind::Insert(_) => "Insert",
        StatementKind::Explain(_) => "Explain",
        StatementKind::Describe(_) => "Describe",
        StatementKind::Exists(_) => "Exists",
        StatementKind::Check { .. } => "Check",
        StatementKind::Show(_) => "Show",
        StatementKind::Set(_) => "Set",
        StatementKind::Use(_) => "Use",
        StatementKind::KillQuery { .. } => "KillQuery",
        StatementKind::System(_) => "System",
        StatementKind::Backup(own) => {
            if own.is_restore {
                "Restore"
            } else {
                "Backup"
            }
        }
        StatementKind::Access(statement) => access::kind(statement),
        StatementKind::CreateFunction { .. } => "Create",
        StatementKind::DropFunction { .. } => "Drop",
        StatementKind::Definition(definition) => match **definition {
            Definition::CreateDatabase { .. } | Definition::CreateTable(_) => "Create",
            Definition::DropDatabase { .. }
            | Definition::DropTables { .. }
            | Definition::Truncate { .. }
            | Definition::TruncateDatabase { .. } => "Drop",
            Definition::Alter { .. } => "Alter",
            Definition::Undrop { .. } => "Undrop",
            Definition::Optimize { .. } => "Optimize",
            _ => "Rename",
        },
    }
}
