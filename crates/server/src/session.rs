//! A logged-in user, and what their statements leave for the next: settings, database, roles and tables.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use hothouse_access::{Id, Principal, Snapshot, User};
use hothouse_core::{Result, Settings, bail, err};
use hothouse_planner::Table;
use hothouse_sql::{Parameters, SettingChange};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::shared::Shared;

/// Each slow password check takes a core and 19 MiB.
static SLOW_CHECKS: Semaphore = Semaphore::const_new(2);

pub type Tables = BTreeMap<String, Arc<dyn Table>>;

pub struct Session {
    pub shared: Arc<Shared>,
    pub user: Id,
    pub state: Mutex<SessionState>,
    pub temporary_tables: Arc<Mutex<Tables>>,
}

#[derive(Clone)]
pub struct SessionState {
    pub settings: Arc<Settings>,
    pub database: String,
    /// `None` means the user's default roles.
    pub roles: Option<BTreeSet<Id>>,
    /// From `SET param_x = ...`.
    pub parameters: Parameters,
}

impl Session {
    pub fn new(shared: &Arc<Shared>, user: &Principal) -> Arc<Self> {
        let state = SessionState {
            settings: user.settings.clone(),
            database: user.default_database.clone().unwrap_or_else(|| "default".into()),
            roles: None,
            parameters: Parameters::new(),
        };
        Arc::new(Self {
            shared: shared.clone(),
            user: user.id,
            state: Mutex::new(state),
            temporary_tables: Arc::default(),
        })
    }
}

/// The error does not tell a wrong name from a wrong password or address.
pub async fn log_in(
    shared: &Shared,
    name: &str,
    password: &[u8],
    address: SocketAddr,
) -> Result<Arc<Principal>> {
    let name = if name.is_empty() { "default" } else { name };
    let mut access = shared.access.snapshot();
    if !access.file.users.contains_key(name) || access.sql.assigns_profiles() {
        let is_known = access.user(name).is_some();
        let max_age =
            if is_known { Settings::default().table_refresh_interval_ms.duration() } else { Duration::ZERO };
        access = shared.access.recent_snapshot(max_age).await?;
    }
    if let Some(user) = access.user(name).filter(|user| user.networks.contains(address.ip()))
        && has_password(user, password).await
    {
        return access.principal(user.id, None);
    }
    tracing::warn!(user = name, %address, "Authentication failed");
    bail!(
        AuthenticationFailed,
        "{name}: Authentication failed: password is incorrect, or there is no user with such name"
    )
}

/// The user and the password in an Authorization header.
pub fn basic_credentials(header: &[u8]) -> Result<(String, Vec<u8>)> {
    // Arrow's clients leave the padding out.
    const BASE64: GeneralPurpose = GeneralPurpose::new(
        &base64::alphabet::STANDARD,
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    let encoded =
        header.split_at_checked("Basic ".len()).filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Basic "));
    let Some(decoded) = encoded.and_then(|(_, encoded)| BASE64.decode(encoded.trim_ascii()).ok()) else {
        bail!(
            AuthenticationFailed,
            "Invalid authentication: the Authorization header must hold Basic credentials"
        );
    };
    let mut halves = decoded.splitn(2, |byte| *byte == b':');
    let user = String::from_utf8_lossy(halves.next().unwrap_or_default()).into_owned();
    Ok((user, halves.next().unwrap_or_default().to_vec()))
}

async fn has_password(user: &User, given: &[u8]) -> bool {
    if let Some(is_correct) = user.password.check_quickly(given) {
        return is_correct;
    }
    let permit = SLOW_CHECKS.acquire().await;
    let (password, given) = (user.password.clone(), given.to_vec());
    tokio::task::spawn_blocking(move || (password.check(&given), permit).0).await.unwrap_or(false)
}

/// The settings after changes that a user asks for. The name `profile` stands for that profile's values.
pub fn change_settings<'a>(
    access: &Snapshot,
    user: &Principal,
    settings: &Arc<Settings>,
    changes: impl IntoIterator<Item = &'a SettingChange>,
) -> Result<Arc<Settings>> {
    let mut expanded = Vec::new();
    for change in changes {
        if change.name != "profile" {
            expanded.push(change.clone());
            continue;
        }
        let name = change.value.as_ref().and_then(|value| value.as_str()).unwrap_or("default");
        let profile = access
            .profile(name)
            .ok_or_else(|| err!(ThereIsNoProfile, "There is no settings profile `{name}`"))?;
        expanded.extend(access.rules(&profile.settings).into_iter().filter_map(|rule| {
            Some(SettingChange { name: rule.name.clone(), value: Some(rule.value.as_deref()?.into()) })
        }));
    }
    if expanded.is_empty() {
        Ok(settings.clone())
    } else {
        user.constraints.apply(settings, &expanded).map(Arc::new)
    }
}
