//! Who is calling: by a password, or by the token that a handshake gave for one.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hothouse_core::{Result, bail};
use parking_lot::Mutex;

use crate::session::{Session, basic_credentials, log_in};
use crate::shared::Shared;

/// Clients do not log in again by themselves, so a token must outlast a long pause.
const MAX_IDLE_TIME: Duration = Duration::from_secs(12 * 3600);
/// Past this, a user's token that was idle longest is forgotten.
const MAX_TOKENS_PER_USER: usize = 4096;

pub struct Logins {
    pub shared: Arc<Shared>,
    tokens: Mutex<HashMap<String, Login>>,
}

struct Login {
    session: Arc<Session>,
    /// The user's networks were checked for this address alone.
    address: IpAddr,
    last_used: SystemTime,
}

impl Logins {
    pub fn new(shared: &Arc<Shared>) -> Arc<Self> {
        Arc::new(Self { shared: shared.clone(), tokens: Mutex::default() })
    }

    /// A new session, unless the header has a token. Without a header, the user is `default`.
    pub async fn session(&self, authorization: Option<&[u8]>, peer: SocketAddr) -> Result<Arc<Session>> {
        if let Some(token) = authorization.and_then(|header| header.strip_prefix(b"Bearer ")) {
            return self.resume(&String::from_utf8_lossy(token), peer);
        }
        let (user, password) = authorization.map(basic_credentials).transpose()?.unwrap_or_default();
        Ok(Session::new(&self.shared, &*log_in(&self.shared, &user, &password, peer).await?))
    }

    pub fn issue_token(&self, session: Arc<Session>, peer: SocketAddr) -> String {
        let (token, now) = (format!("{:032x}", rand::random::<u128>()), self.shared.engine.clock.now());
        let mut tokens = self.tokens.lock();
        tokens.retain(|_, login| now < login.last_used + MAX_IDLE_TIME);
        let own = tokens.iter().filter(|(_, login)| login.session.user == session.user);
        if own.clone().count() >= MAX_TOKENS_PER_USER
            && let Some(idlest) = own.min_by_key(|(_, login)| login.last_used).map(|(token, _)| token.clone())
        {
            tokens.remove(&idlest);
        }
        tokens.insert(token.clone(), Login { session, address: peer.ip(), last_used: now });
        token
    }

    fn resume(&self, token: &str, peer: SocketAddr) -> Result<Arc<Session>> {
        let now = self.shared.engine.clock.now();
        match self.tokens.lock().get_mut(token) {
            Some(login) if login.address == peer.ip() && now < login.last_used + MAX_IDLE_TIME => {
                login.last_used = now;
                Ok(login.session.clone())
            }
            _ => bail!(AuthenticationFailed, "The token is unknown or has expired: log in again"),
        }
    }
}
