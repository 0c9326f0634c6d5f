//! Decides, for a new dictionary, as which user its source will be read.

use std::borrow::Cow;
use std::net::IpAddr;

use hothouse_access::Privilege;
use hothouse_core::{Error, Result};
use hothouse_sql::{Definition, DictionaryClauses, DictionaryPart, Expr};

use super::Scope;
use crate::config::Config;
use crate::session::log_in;

/// ClickHouse's, which a schema that was written for it will name.
const USUAL_PORTS: [u16; 2] = [9000, 9440];

/// Other statements stay as they are.
pub(super) async fn with_definer<'a>(
    scope: &Scope,
    statement: &'a Definition,
) -> Result<Cow<'a, Definition>> {
    let mut statement = Cow::Borrowed(statement);
    if matches!(&*statement, Definition::CreateTable(create) if create.dictionary.is_some())
        && let Definition::CreateTable(create) = statement.to_mut()
        && let Some(clauses) = &mut create.dictionary
    {
        set_definer(scope, clauses).await?;
    }
    Ok(statement)
}

/// The definer is the statement's user, or the source's USER if the client could log in as that one. So no password
/// needs to be stored.
async fn set_definer(scope: &Scope, clauses: &mut DictionaryClauses) -> Result<()> {
    let (shared, mut definer) = (&scope.session.shared, scope.reader.principal.clone());
    if let Some(source) = &mut clauses.source {
        if !is_this_server(&shared.config(), source) {
            return Err(Error::unsupported("A dictionary whose source is another server"));
        }
        if let Some(user) = source.text("USER").filter(|user| *user != definer.name) {
            let password = source.text("PASSWORD").unwrap_or_default();
            definer = log_in(shared, user, password.as_bytes(), scope.client.address).await?;
        }
        if source.name == "FILE" {
            definer.check(Privilege::File, &[])?;
        }
        let passwords = source.parameters.iter_mut().flatten().filter(|(name, _)| name == "PASSWORD");
        passwords.for_each(|(_, password)| *password = Expr::literal("[HIDDEN]"));
    }
    clauses.definer = Some(definer.name.clone());
    Ok(())
}

/// Any node of the cluster has the same tables.
fn is_this_server(config: &Config, source: &DictionaryPart) -> bool {
    let is_own_host = |host: &str| {
        ["localhost", &crate::config::host_name()].iter().any(|own| own.eq_ignore_ascii_case(host))
            || host.parse().is_ok_and(|address: IpAddr| address.is_loopback() || address.is_unspecified())
            || config
                .listen_hosts
                .iter()
                .chain(config.cluster_nodes.iter().map(|(node, _)| node))
                .any(|own| own == host)
    };
    let is_own_port = |port: &Expr| {
        let number = port.as_literal().and_then(|port| port.as_u64().or_else(|| port.as_str()?.parse().ok()));
        let mut own = config.tcp_port.into_iter().chain(config.tcp_port_secure).chain(USUAL_PORTS);
        port.arguments_of("tcpPort").is_some() || own.any(|own| Some(own.into()) == number)
    };
    source.text("HOST").is_none_or(is_own_host) && source.parameter("PORT").is_none_or(is_own_port)
}
