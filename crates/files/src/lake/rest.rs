//! An Iceberg REST catalog. Its table `a.b.t` is the table `t` of the namespace `a.b`.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use hothouse_core::{Error, Result, TableName, TableVersion, bail, err};
use hothouse_planner::{QueryContext, Source};
use hothouse_sql::{Expr, TableFunctionCall};
use hothouse_storage::{Credentials, RemoteConfig, Secret, Service, WebRequest};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::folder::Folder;
use super::iceberg::{self, Metadata};
use super::table::LakeTable;
use crate::Location;
use crate::listing::{FileListing, Fingerprint};

const SETTINGS: &str = "catalog_type warehouse storage_endpoint auth_header catalog_credential auth_scope oauth_server_uri \
    vended_credentials region aws_access_key_id aws_secret_access_key";

#[derive(Clone)]
pub struct RestCatalog {
    url: String,
    settings: BTreeMap<String, String>,
}

/// A catalog that has been told who asks.
struct Session<'a> {
    context: &'a QueryContext,
    /// Up to and with the warehouse's prefix.
    base: String,
    header: Option<(String, String)>,
}

#[derive(Deserialize)]
struct Loaded {
    metadata: Box<RawValue>,
    #[serde(default)]
    config: Option<HashMap<String, String>>,
}

fn escaped(text: &str) -> String {
    const RESERVED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-');
    utf8_percent_encode(text, RESERVED).to_string()
}

impl RestCatalog {
    /// `DataLakeCatalog(url[, key id, secret])`, with the database's settings as `name = value`.
    pub fn new(engine: &TableFunctionCall) -> Result<Self> {
        let mut positional = ["url", "aws_access_key_id", "aws_secret_access_key"].into_iter();
        let mut settings = BTreeMap::new();
        for argument in &engine.arguments {
            let (name, value) = match argument.arguments_of("equals") {
                Some([name, value]) => (name.as_name(), value),
                _ => (positional.next(), argument),
            };
            let Some((name, value)) = name.zip(Expr::as_literal(value)) else {
                bail!(
                    BadArguments,
                    "{} takes a URL, and perhaps a key id and a secret, as strings",
                    engine.name
                );
            };
            if name != "url" && !SETTINGS.split(' ').any(|known| known == name) {
                return Err(Error::unsupported(format_args!("The setting {name} of a {}", engine.name)));
            }
            settings.insert(name.to_owned(), value.as_str().map_or_else(|| value.to_string(), Into::into));
        }
        match settings.get("catalog_type").map(String::as_str) {
            Some("rest") => {}
            Some(other) => return Err(Error::unsupported(format_args!("A catalog of the type {other}"))),
            None => bail!(BadArguments, "{} needs the setting catalog_type = 'rest'", engine.name),
        }
        let url = settings
            .remove("url")
            .ok_or_else(|| err!(BadArguments, "{} needs the URL of the catalog", engine.name))?;
        WebRequest::get(&url).map(|_| Self { url: url.trim_end_matches('/').into(), settings })
    }

    fn setting(&self, name: &str) -> Option<&str> {
        self.settings.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    async fn session<'a>(&self, context: &'a QueryContext) -> Result<Session<'a>> {
        let header = self.setting("auth_header").and_then(|header| header.split_once(':'));
        let header = header.map(|(name, value)| (name.trim().into(), value.trim().into()));
        let base = if self.url.ends_with("/v1") { self.url.clone() } else { format!("{}/v1", self.url) };
        let mut session = Session { context, base, header };
        if let Some((id, secret)) =
            self.setting("catalog_credential").map(|pair| pair.split_once(':').unwrap_or(("", pair)))
        {
            let url = self
                .setting("oauth_server_uri")
                .map_or_else(|| format!("{}/oauth/tokens", session.base), Into::into);
            let scope = self.setting("auth_scope").unwrap_or("PRINCIPAL_ROLE:ALL");
            let [id, secret, scope] = [id, secret, scope].map(escaped);
            let mut request = WebRequest::get(&url)?;
            request.set("content-type", "application/x-www-form-urlencoded")?;
            request.method = http::Method::POST;
            request.body =
                format!("grant_type=client_credentials&client_id={id}&client_secret={secret}&scope={scope}")
                    .into();
            let reply: serde_json::Value = session.send(request).await?.unwrap_or_default();
            let token = reply["access_token"]
                .as_str()
                .ok_or_else(|| err!(DatalakeDatabaseError, "The catalog gave no token"))?;
            session.header = Some(("authorization".into(), format!("Bearer {token}")));
        }
        let query =
            self.setting("warehouse").map(|name| format!("?warehouse={}", escaped(name))).unwrap_or_default();
        let config: serde_json::Value = session.get(&format!("config{query}")).await?.ok_or_else(|| {
            err!(
                DatalakeDatabaseError,
                "The URL is that of no REST catalog, or the catalog lacks the warehouse"
            )
        })?;
        let prefix = config["overrides"]["prefix"].as_str().or(config["defaults"]["prefix"].as_str());
        session.base.extend(prefix.filter(|prefix| !prefix.is_empty()).map(|prefix| format!("/{prefix}")));
        Ok(session)
    }

    pub async fn table_names(&self, context: &QueryContext) -> Result<Vec<String>> {
        const MAX_DEPTH: usize = 16;
        let (session, mut names, mut waiting) =
            (self.session(context).await?, Vec::new(), vec![Vec::<String>::new()]);
        while let Some(namespace) = waiting.pop() {
            let path = escaped(&namespace.join("\x1f"));
            let children =
                if namespace.is_empty() { "namespaces?".into() } else { format!("namespaces?parent={path}") };
            let children = session
                .list(&children, "namespaces")
                .await?
                .into_iter()
                .filter_map(|own| Vec::deserialize(own).ok());
            // A catalog without nested namespaces answers with the top ones again.
            waiting.extend(children.filter(|own: &Vec<_>| {
                own.starts_with(&namespace) && (namespace.len() + 1..MAX_DEPTH).contains(&own.len())
            }));
            if !namespace.is_empty() {
                let tables = session.list(&format!("namespaces/{path}/tables?"), "identifiers").await?;
                names.extend(
                    tables
                        .iter()
                        .filter_map(|own| Some(format!("{}.{}", namespace.join("."), own["name"].as_str()?))),
                );
            }
        }
        Ok(names)
    }

    async fn load(&self, context: &QueryContext, name: &TableName) -> Result<(Loaded, Fingerprint)> {
        let unknown = || {
            err!(UnknownTable, "Table {name} does not exist. A table of a catalog is named `namespace.table`")
        };
        let (namespace, table) = name.table.rsplit_once('.').ok_or_else(unknown)?;
        let path =
            format!("namespaces/{}/tables/{}", escaped(&namespace.replace('.', "\x1f")), escaped(table));
        let loaded: Loaded = self.session(context).await?.get(&path).await?.ok_or_else(unknown)?;
        let fingerprint = blake3::hash(loaded.metadata.get().as_bytes());
        Ok((loaded, Some(fingerprint)))
    }

    pub async fn table(&self, context: &QueryContext, name: &TableName) -> Result<Source> {
        let (loaded, fingerprint) = self.load(context, name).await?;
        FileListing::record(
            context,
            0,
            fingerprint,
            &(self.clone(), name.clone()),
            |(catalog, name), context| async move { Ok(catalog.load(&context, &name).await?.1) },
        );
        let metadata = Metadata::parse(loaded.metadata.get().to_owned().into())?;
        let lent =
            loaded.config.filter(|_| !matches!(self.setting("vended_credentials"), Some("0" | "false")));
        let folder = Folder::open(context, &self.location(&metadata.location, &lent.unwrap_or_default())?)?;
        let snapshot = iceberg::open(context, folder, Arc::new(metadata))?;
        Ok(Source::Table(Arc::new(LakeTable::new(snapshot, None, TableVersion::default())?)))
    }

    /// `lent` is what the catalog says of the store.
    fn location(&self, url: &str, lent: &HashMap<String, String>) -> Result<Location> {
        let (scheme, rest) = url.split_once(":/").unwrap_or(("file", url));
        let rest = rest.trim_start_matches('/');
        let get = |own: &str, theirs: &str| {
            self.setting(own).or(lent.get(theirs).map(String::as_str)).map(String::from)
        };
        let credentials = match get("aws_access_key_id", "s3.access-key-id")
            .zip(get("aws_secret_access_key", "s3.secret-access-key"))
        {
            Some((id, secret)) => {
                let token =
                    lent.get("s3.session-token").filter(|_| self.setting("aws_access_key_id").is_none());
                Credentials::Key { id, secret: Secret(secret), session_token: token.cloned().map(Secret) }
            }
            None => Credentials::Environment,
        };
        let endpoint = match (scheme, get("storage_endpoint", "s3.endpoint")) {
            ("file", _) => return Ok(Location::Local(vec![format!("/{rest}")])),
            ("s3" | "s3a" | "s3n", Some(endpoint)) => {
                // The setting may go on to the bucket.
                let bucket = format!("/{}", rest.split('/').next().unwrap_or_default());
                let endpoint = endpoint.trim_end_matches('/');
                format!(
                    "{}/{rest}",
                    endpoint.strip_suffix(&bucket).filter(|own| !own.ends_with('/')).unwrap_or(endpoint)
                )
            }
            ("s3" | "s3a" | "s3n", None) => format!("s3://{rest}"),
            ("gs", _) => url.into(),
            _ => {
                return Err(Error::unsupported(format_args!(
                    "A catalog's table in a store of the kind {scheme}"
                )));
            }
        };
        let region = get("region", "client.region").or_else(|| get("region", "s3.region"));
        Ok(Location::Remote(RemoteConfig {
            region,
            ..RemoteConfig::new(Service::S3, endpoint.replace('%', "%25"), credentials)
        }))
    }
}

impl Session<'_> {
    /// `None` if there is no such thing.
    async fn send<T: DeserializeOwned>(&self, request: WebRequest) -> Result<Option<T>> {
        let failed = |error: Error| err!(DatalakeDatabaseError, "The catalog failed: {}", error.message());
        let reply = self.context.engine.storage.web_client(&self.context.settings)?.send(request).await?;
        if reply.status == http::StatusCode::NOT_FOUND {
            return Ok(None);
        }
        let bytes = reply.checked().await.map_err(failed)?.bytes().await?;
        serde_json::from_slice(&bytes)
            .map_err(|cause| err!(DatalakeDatabaseError, "The catalog's reply is malformed: {cause}"))
    }

    async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>> {
        let mut request = WebRequest::get(&format!("{}/{}", self.base, path.trim_end_matches('?')))?;
        self.header.iter().try_for_each(|(name, value)| request.set(name, value))?;
        request.set("x-iceberg-access-delegation", "vended-credentials")?;
        self.send(request).await
    }

    /// The items of all pages. `path` has a query, if only an empty one.
    async fn list(&self, path: &str, key: &str) -> Result<Vec<serde_json::Value>> {
        let (mut items, mut page) = (Vec::new(), String::new());
        while let Some(reply) = self.get::<serde_json::Value>(&format!("{path}{page}")).await? {
            self.context.check_cancelled()?;
            items.extend(reply[key].as_array().into_iter().flatten().cloned());
            let Some(token) = reply["next-page-token"].as_str().filter(|token| !token.is_empty()) else {
                break;
            };
            page = format!("&pageToken={}", escaped(token));
        }
        Ok(items)
    }
}
