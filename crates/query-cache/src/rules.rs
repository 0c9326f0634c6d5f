//! Policy: which results may be stored, for whom, and which stored ones a reader accepts.

use std::fmt;
use std::time::{Duration, SystemTime};

use hothouse_core::settings::UncacheableHandling;
use hothouse_core::{Dependencies, Nondeterminism, Result, Settings, TableName, bail};

use crate::Entry;
use crate::key::json_settings;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// ClickHouse's: the writer says how long an entry lives.
    Ttl,
    /// Kusto's: the reader says how old an entry may be.
    MaxAge(Duration),
}

impl Mode {
    /// `None` if the settings leave the cache off.
    pub fn of(settings: &Settings) -> Option<Self> {
        match settings.query_results_cache_max_age {
            Duration::ZERO => settings.use_query_cache.then_some(Self::Ttl),
            age => Some(Self::MaxAge(age)),
        }
    }

    pub(crate) fn shares(self, settings: &Settings) -> bool {
        self != Self::Ttl || settings.query_cache_share_between_users
    }
}

/// Why a query was not answered from the cache, or its result not stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reason {
    Off,
    NoEntry,
    Expired,
    ReadsOff,
    ForcedRefresh,
    TableChanged(TableName),
    FilesChanged,
    FunctionChanged(String),
    OtherRowPolicy(TableName),
    OtherJsonSettings,
    NoPrivilege,
    StoreAway,
    Function(String),
    SystemTable,
    SessionData,
    RowPolicy(TableName),
    ExternalData(String),
    Unversioned(TableName),
    OverflowMode,
    WritesOff,
    TooFewRuns,
    TooQuick,
    TooLarge,
    NoCapacity,
    OverQuota,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Off => write!(f, "the query cache is off"),
            Self::NoEntry => write!(f, "no entry"),
            Self::Expired => write!(f, "expired"),
            Self::ReadsOff => write!(f, "reads are off"),
            Self::ForcedRefresh => write!(f, "refresh was forced"),
            Self::TableChanged(table) => write!(f, "table {table} changed"),
            Self::FilesChanged => write!(f, "files changed"),
            Self::FunctionChanged(name) => write!(f, "function {name} changed"),
            Self::OtherRowPolicy(table) => write!(f, "the row policy on {table} differs"),
            Self::OtherJsonSettings => write!(f, "the settings for JSON differ"),
            Self::NoPrivilege => write!(f, "a privilege is missing"),
            Self::StoreAway => write!(f, "the store could not be asked for changes"),
            Self::Function(name) => write!(f, "function {name} is not deterministic"),
            Self::SystemTable => write!(f, "it reads a system table"),
            Self::SessionData => write!(f, "it reads a temporary table or external data"),
            Self::RowPolicy(table) => write!(f, "a row policy applies to {table}"),
            Self::ExternalData(name) => write!(f, "it reads external data through {name}"),
            Self::Unversioned(table) => write!(f, "changes to table {table} cannot be seen"),
            Self::OverflowMode => write!(f, "an overflow mode may cut the result short"),
            Self::WritesOff => write!(f, "writes are off"),
            Self::TooFewRuns => write!(f, "too few runs"),
            Self::TooQuick => write!(f, "too quick"),
            Self::TooLarge => write!(f, "too large"),
            Self::NoCapacity => write!(f, "the cache is full"),
            Self::OverQuota => write!(f, "the user's quota is used up"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Admission {
    Store { shared: bool },
    Bypass(Reason),
}

/// A result that a limit may cut short must not be stored. In ClickHouse's mode that is error 731.
pub fn check_overflow_modes(mode: Mode, settings: &Settings) -> Result<Option<Reason>> {
    let mut modes = settings.changed().filter(|setting| setting.name.contains("_overflow_mode"));
    match modes.find(|setting| setting.text(settings) != "throw") {
        Some(setting) if mode == Mode::Ttl => bail!(
            QueryCacheUsedWithNonThrowOverflowMode,
            "use_query_cache and {} != 'throw' cannot be used together",
            setting.name
        ),
        found => Ok(found.map(|_| Reason::OverflowMode)),
    }
}

/// Whether the result of a query that read all this may be stored. Fails with 704 or 719 where the
/// settings say so.
pub fn admission(mode: Mode, settings: &Settings, read: &Dependencies) -> Result<Admission> {
    let throws = mode == Mode::Ttl && settings.enable_writes_to_query_cache;
    let function = read.nondeterministic_functions.iter().find(|(_, kind)| !is_tolerated(mode, **kind));
    if let Some((name, _)) = function {
        match settings.query_cache_nondeterministic_function_handling {
            UncacheableHandling::Save => {}
            UncacheableHandling::Throw if throws => bail!(
                QueryCacheUsedWithNondeterministicFunctions,
                "The query result was not cached because the query contains the non-deterministic function {name}. \
                 Use setting `query_cache_nondeterministic_function_handling = 'save'` or `= 'ignore'` to cache \
                 the result regardless, or to omit caching"
            ),
            _ => return Ok(Admission::Bypass(Reason::Function(name.clone()))),
        }
    }
    if read.reads_system_tables() {
        match settings.query_cache_system_table_handling {
            UncacheableHandling::Save => {}
            UncacheableHandling::Throw if throws => bail!(
                QueryCacheUsedWithSystemTable,
                "The query result was not cached because the query reads a system table. Use setting \
                 `query_cache_system_table_handling = 'save'` or `= 'ignore'` to cache the result regardless, \
                 or to omit caching"
            ),
            _ => return Ok(Admission::Bypass(Reason::SystemTable)),
        }
    }
    Ok(match obstacle(mode, settings, read) {
        Some(reason) => Admission::Bypass(reason),
        None => Admission::Store { shared: mode.shares(settings) && depends_on_reader(read).is_none() },
    })
}

fn is_tolerated(mode: Mode, kind: Nondeterminism) -> bool {
    mode != Mode::Ttl && kind == Nondeterminism::Clock
}

/// Why this mode cannot store the result, regardless of the `*_handling` settings.
fn obstacle(mode: Mode, settings: &Settings, read: &Dependencies) -> Option<Reason> {
    let for_max_age = || depends_on_reader(read).or_else(|| external_data(read));
    (read.reads_session_data.then_some(Reason::SessionData))
        .or_else(|| (mode != Mode::Ttl).then(for_max_age)?)
        .or_else(|| settings.query_cache_use_only_when_data_was_not_changed.then(|| unverifiable(read))?)
}

/// Why another user who may run the query could get another answer.
fn depends_on_reader(read: &Dependencies) -> Option<Reason> {
    let identity =
        read.nondeterministic_functions.iter().find(|(_, kind)| **kind == Nondeterminism::Identity);
    let filtered = read.tables.iter().find(|(_, table)| table.row_filter.is_some());
    (identity.map(|(name, _)| Reason::Function(name.clone())))
        .or_else(|| filtered.map(|(name, _)| Reason::RowPolicy(name.clone())))
        .or_else(|| {
            read.tables
                .keys()
                .any(|name| name.is_system() && !is_generated(name))
                .then_some(Reason::SystemTable)
        })
}

/// A system table that is the same for everyone and for ever.
fn is_generated(name: &TableName) -> bool {
    name.is_system() && ["one", "numbers", "numbers_mt", "zeros", "zeros_mt"].contains(&&*name.table)
}

/// A table function or a table whose rows others may change.
fn external_data(read: &Dependencies) -> Option<Reason> {
    let table = read.tables.iter().find(|(name, table)| table.version.content.is_none() && !name.is_system());
    external_function(read).or_else(|| table.map(|(name, _)| Reason::ExternalData(name.to_string())))
}

fn external_function(read: &Dependencies) -> Option<Reason> {
    const SELF_CONTAINED: [&str; 11] = [
        "format",
        "generate_series",
        "generateSeries",
        "null",
        "numbers",
        "numbers_mt",
        "values",
        "view",
        "viewIfPermitted",
        "zeros",
        "zeros_mt",
    ];
    let function = read.table_functions.iter().find(|name| !SELF_CONTAINED.contains(&name.as_str()));
    function.map(|name| Reason::ExternalData(format!("{name}()")))
}

/// Why the freshness of the result could not be checked later.
fn unverifiable(read: &Dependencies) -> Option<Reason> {
    let is_recorded = |id| read.scans.iter().any(|scan| scan.table_id == id);
    let unversioned = read.tables.iter().find(|(name, table)| {
        table.version.content.is_none()
            && (name.is_system() || !is_recorded(table.version.id))
            && !is_generated(name)
    });
    (read.nondeterministic_functions.keys().next().cloned().map(Reason::Function))
        .or_else(|| unversioned.map(|(name, _)| Reason::Unversioned(name.clone())))
        .or_else(|| external_function(read).filter(|_| !is_recorded(0)))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Freshness {
    Fresh,
    /// Expired, but within `query_cache_stale_while_revalidate`.
    Stale,
}

/// Whether a reader takes an entry, going by its age and by the kind of query that made it.
pub(crate) fn acceptance(
    mode: Mode,
    settings: &Settings,
    entry: &Entry,
    now: SystemTime,
) -> Result<Freshness, Reason> {
    if let Some(reason) = obstacle(mode, settings, &entry.dependencies) {
        return Err(reason);
    }
    if entry.dependencies.writes_json && json_settings(settings) != entry.json_settings {
        return Err(Reason::OtherJsonSettings);
    }
    let lifetime = entry.expires_at.map(|expiry| expiry.duration_since(entry.started_at).unwrap_or_default());
    let limit = match (mode, lifetime) {
        (Mode::MaxAge(age), _) => age.min(lifetime.unwrap_or(age)),
        (Mode::Ttl, Some(lifetime)) => lifetime,
        // Its writer was allowed clock functions, which this reader has not agreed to.
        (Mode::Ttl, None) => match entry.dependencies.nondeterministic_functions.keys().next() {
            Some(name) => return Err(Reason::Function(name.clone())),
            None => settings.query_cache_ttl,
        },
    };
    match entry.age(now) {
        age if age <= limit => Ok(Freshness::Fresh),
        age if age <= limit.saturating_add(settings.query_cache_stale_while_revalidate) => {
            Ok(Freshness::Stale)
        }
        _ => Err(Reason::Expired),
    }
}
