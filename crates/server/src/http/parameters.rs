//! What a request says in its URL and its headers.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use hothouse_core::{Result, bail, err};
use hothouse_sql::SettingChange;
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, Method};

use super::sessions::WantedSession;
use crate::pipeline::Options;
use crate::session::basic_credentials;

/// The parameters that are neither settings nor `param_` values.
const CONTROLS: [&str; 17] = [
    "buffer_size",
    "client_protocol_version",
    "close_session",
    "compress",
    "database",
    "decompress",
    "default_format",
    "password",
    "query_id",
    "quota_key",
    "role",
    "session_check",
    "session_id",
    "session_timeout",
    "stacktrace",
    "user",
    "wait_end_of_query",
];
/// What describes an external table of a multipart request, after the table's name.
const TABLE_SUFFIXES: [&str; 3] = ["_format", "_structure", "_types"];
const MAX_SESSION_TIMEOUT: u64 = 3600;

pub struct Parameters {
    pub query: Vec<u8>,
    others: Vec<(String, Vec<u8>)>,
}

impl Parameters {
    pub fn parse(head: &Parts) -> Result<Self> {
        let decode =
            |text: &str| percent_encoding::percent_decode_str(&text.replace('+', " ")).collect::<Vec<_>>();
        let mut parameters = Self { query: Vec::new(), others: Vec::new() };
        for pair in super::long_url::query(head).split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            match String::from_utf8(decode(name)) {
                Ok(name) if name == "query" => parameters.query.extend(decode(value)),
                Ok(name) => parameters.others.push((name, decode(value))),
                Err(_) => bail!(BadRequestParameter, "The name of a URL parameter is not UTF-8"),
            }
        }
        Ok(parameters)
    }

    fn bytes(&self, name: &str) -> Option<&[u8]> {
        self.others.iter().rfind(|(known, _)| known == name).map(|(_, value)| value.as_slice())
    }

    pub fn text(&self, name: &str) -> Option<String> {
        self.bytes(name)
            .filter(|value| !value.is_empty())
            .map(|value| String::from_utf8_lossy(value).into_owned())
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.bytes(name).is_some_and(|value| value == b"1" || value.eq_ignore_ascii_case(b"true"))
    }

    pub fn number(&self, name: &str) -> Result<Option<u64>> {
        let parse = |text: String| {
            text.parse().map_err(|_| err!(BadArguments, "The parameter {name} must be a whole number"))
        };
        self.text(name).map(parse).transpose()
    }

    /// The user and the password, if the request gives them in exactly one of the three ways.
    pub fn credentials(&self, headers: &HeaderMap) -> Result<Option<(String, Vec<u8>)>> {
        let header = |name| headers.get(name).map(|value| value.as_bytes()).filter(|value| !value.is_empty());
        let pair = |user: Option<&[u8]>, password: Option<&[u8]>| {
            (user.is_some() || password.is_some()).then(|| {
                (
                    String::from_utf8_lossy(user.unwrap_or_default()).into_owned(),
                    password.unwrap_or_default().to_vec(),
                )
            })
        };
        let basic = header("authorization").map(basic_credentials).transpose()?;
        let in_headers = pair(header("x-clickhouse-user"), header("x-clickhouse-key"));
        let mut given =
            [in_headers, basic, pair(self.bytes("user"), self.bytes("password"))].into_iter().flatten();
        match (given.next(), given.next()) {
            (credentials, None) => Ok(credentials),
            _ => bail!(
                AuthenticationFailed,
                "Invalid authentication: use only one of the X-ClickHouse headers, the Authorization header and the URL parameters"
            ),
        }
    }

    pub fn session(&self) -> Result<Option<WantedSession>> {
        let Some(id) = self.text("session_id") else { return Ok(None) };
        let timeout = self.number("session_timeout").ok().map(|seconds| seconds.unwrap_or(60));
        let Some(timeout) = timeout.filter(|seconds| *seconds <= MAX_SESSION_TIMEOUT) else {
            bail!(
                InvalidSessionTimeout,
                "session_timeout must be a number of seconds up to {MAX_SESSION_TIMEOUT}"
            );
        };
        let timeout = if self.is_on("close_session") { None } else { Some(Duration::from_secs(timeout)) };
        Ok(Some(WantedSession { id, must_exist: self.is_on("session_check"), timeout }))
    }

    pub fn options(&self, head: &Parts, is_multipart: bool) -> Options {
        let mut options = Options {
            query_id: self
                .text("query_id")
                .or_else(|| header_text(&head.headers, "x-clickhouse-query-id"))
                .unwrap_or_default(),
            database: header_text(&head.headers, "x-clickhouse-database").or_else(|| self.text("database")),
            only_reads: head.method != Method::POST,
            parameters: BTreeMap::new(),
            ..Options::default()
        };
        let describes_table = |name: &str| {
            is_multipart
                && TABLE_SUFFIXES.iter().any(|suffix| name.ends_with(suffix))
                && hothouse_core::Settings::kind_of(name).is_none()
        };
        for (name, value) in &self.others {
            if let Some(parameter) = name.strip_prefix("param_") {
                options.parameters.insert(parameter.to_owned(), hothouse_sql::parameter_text(value));
            } else if name == "role" {
                options.roles.push(String::from_utf8_lossy(value).into_owned());
            } else if !CONTROLS.contains(&name.as_str()) && !describes_table(name) {
                options
                    .settings
                    .push(SettingChange { name: name.clone(), value: Some(value.as_slice().into()) });
            }
        }
        options
    }
}

/// `None` for a header that is absent or empty.
pub fn header_text(headers: &HeaderMap, name: &str) -> Option<String> {
    headers
        .get(name)
        .filter(|value| !value.is_empty())
        .map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
}

/// Keeps a page of another site from running statements through a visitor's browser.
pub fn check_origin(headers: &HeaderMap, has_no_password: bool) -> Result<()> {
    let (origin, site) = (header_text(headers, "origin"), header_text(headers, "sec-fetch-site"));
    let host = header_text(headers, "host").unwrap_or_default();
    let is_foreign = match (&site, &origin) {
        (Some(site), _) => site != "same-origin" && site != "none",
        (None, Some(origin)) => {
            origin.split_once("://").is_none_or(|(_, authority)| !authority.eq_ignore_ascii_case(&host))
        }
        (None, None) => return Ok(()),
    };
    if is_foreign {
        bail!(AccessDenied, "A web page of another origin may not run statements");
    }
    // Any site can point a name of its own at this server, which makes its pages "same-origin".
    let is_fixed =
        |host: &str| host == "localhost" || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    if has_no_password && !host.parse::<Authority>().is_ok_and(|authority| is_fixed(authority.host())) {
        bail!(AccessDenied, "A browser that reaches the server by a host name must log in with a password");
    }
    Ok(())
}
