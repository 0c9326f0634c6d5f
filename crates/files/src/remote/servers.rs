//! The servers that the first argument of `remote()` names: shards parted by commas, and replicas by `|`.

use hothouse_connection::{Address, Connection, Login, Query, Socket, Trust};
use hothouse_core::{ErrorCode, Result, bail, err};
use hothouse_planner::QueryContext;
use hothouse_storage::{Glob, Secret};
use itertools::Itertools;

pub struct Servers {
    /// The replicas of each.
    shards: Vec<Vec<Address>>,
    user: String,
    password: Secret,
}

impl Servers {
    pub fn new(
        context: &QueryContext,
        text: &str,
        is_secure: bool,
        user: String,
        password: Secret,
    ) -> Result<Self> {
        let max_names = context.settings.glob_expansion_max_elements;
        let address = |text: &str| {
            let (text, usual_port) = (text.trim(), if is_secure { 9440 } else { 9000 });
            let (host, port) = match text.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')) {
                Some((host, port)) => {
                    (host, port.parse().map_err(|_| err!(BadArguments, "{port} is no port"))?)
                }
                None => (text, usual_port),
            };
            let host = host.trim_matches(['[', ']']).to_owned();
            context.engine.storage.check_host(&host, port)?;
            Ok(Address { host, port, trust: is_secure.then_some(Trust::Authorities) })
        };
        let mut shards = Vec::new();
        for pattern in outside_braces(text, ',') {
            for shard in Glob::expand(pattern, max_names)? {
                let replicas =
                    outside_braces(&shard, '|').map(|own| Glob::expand(&own.replace('|', ","), max_names));
                shards.push(replicas.flatten_ok().map(|own| address(&own?)).collect::<Result<_>>()?);
            }
        }
        Ok(Self { shards, user, password })
    }

    pub fn shards(&self) -> usize {
        self.shards.len()
    }

    /// Sends a statement to the first replica of a shard that answers. Blocks.
    pub fn ask(&self, context: &QueryContext, shard: usize, sql: &str) -> Result<Connection> {
        let login = Login { database: "", user: &self.user, password: &self.password.0, wants_events: false };
        let mut failures = Vec::new();
        for address in &self.shards[shard] {
            context.check_cancelled()?;
            match Socket::connect(address, context.settings.connect_timeout)
                .and_then(|own| Connection::open(own, &login))
            {
                Ok(mut connection) => {
                    let (socket, execution) = (connection.socket(), context.execution.clone());
                    socket.patience = Some(context.settings.receive_timeout).filter(|time| !time.is_zero());
                    socket.interruption = Box::new(move || execution.check_cancelled().map(|()| false));
                    return connection
                        .send_query(&Query { text: sql.as_bytes(), ..Query::default() })
                        .map(|()| connection);
                }
                Err(error) if error.code() == ErrorCode::NetworkError => {
                    failures.push(error.message().to_owned())
                }
                Err(error) => return Err(error.context(format_args!("on {}:{}", address.host, address.port))),
            }
        }
        bail!(AllConnectionTriesFailed, "No server answers: {}", failures.join("; "))
    }
}

fn outside_braces(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut depth = 0;
    text.split(move |next| {
        depth += i32::from(next == '{') - i32::from(next == '}');
        next == separator && depth == 0
    })
}
