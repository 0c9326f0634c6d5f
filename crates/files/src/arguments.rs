//! Parses the arguments of `file()`, `s3()` and their kin.

use std::collections::{BTreeMap, VecDeque};

use hothouse_core::{Error, Result, Value, bail, err};
use hothouse_planner::{QueryContext, table_function_arguments};
use hothouse_sql::{Expr, ExprKind, OutsideSource, Place, TableFunctionCall};
use hothouse_storage::{Credentials, RemoteConfig, Secret, Service};
use itertools::Itertools;

use crate::format::is_format_name;
use crate::{FileSpec, Location};

pub(crate) async fn parse(context: &QueryContext, call: &TableFunctionCall) -> Result<FileSpec> {
    let function = call.name.as_str();
    let source =
        OutsideSource::named(function).ok_or_else(|| err!(LogicalError, "{function} reads no files"))?;
    // This server reads all the files, whatever the cluster.
    let given = call.arguments.get(usize::from(source.takes_cluster)..).unwrap_or_default();
    if let Some(ExprKind::Identifier(name)) = given.first().map(|first| &first.kind) {
        bail!(NamedCollectionDoesntExist, "There is no named collection `{}`", name.join("."));
    }
    let is_headers =
        |argument: &&Expr| source.place == Place::Url && argument.arguments_of("headers").is_some();
    let (headers, given): (Vec<_>, Vec<_>) = given.iter().partition(is_headers);
    let (names, exprs): (Vec<_>, Vec<_>) = given.into_iter().map(split_name).collect::<Result<_>>()?;
    let values = table_function_arguments(context, &exprs).await?;
    let mut spec = from_values(function, source.place, names.into_iter().zip(values).collect())?;
    if let Location::Url { headers: own, .. } = &mut spec.location {
        let pairs: Vec<_> =
            headers.iter().filter_map(|call| call.arguments_of("headers")).flatten().collect();
        for pair in pairs {
            let sides =
                table_function_arguments(context, pair.arguments_of("equals").unwrap_or_default()).await?;
            let Some((name, value)) = sides.iter().filter_map(Value::as_str).collect_tuple() else {
                bail!(BadArguments, "headers() takes pairs such as 'Accept' = 'text/csv'");
            };
            own.push((name.into(), Secret(value.into())));
        }
    }
    Ok(FileSpec { lake: source.lake, ..spec })
}

/// Takes `name = value` apart.
fn split_name(argument: &Expr) -> Result<(Option<String>, Expr)> {
    if let ExprKind::Function(call) = &argument.kind {
        match (call.name.as_str(), call.arguments.as_slice()) {
            ("equals", [Expr { kind: ExprKind::Identifier(name), .. }, value]) => {
                return Ok((Some(name.join(".")), value.clone()));
            }
            (name @ ("headers" | "extra_credentials"), _) => {
                return Err(Error::unsupported(format_args!("The argument {name}(...)")));
            }
            _ => {}
        }
    }
    Ok((None, argument.clone()))
}

fn from_values(function: &str, place: Place, values: Vec<(Option<String>, Value)>) -> Result<FileSpec> {
    let mut arguments = Arguments { function, ..Arguments::default() };
    let mut paths = None;
    for (position, (name, value)) in (1..).zip(values) {
        let text = |value: &Value| match value {
            Value::Bool(_) | Value::UInt(_) if name.is_some() => Ok(value.to_string()),
            _ => value.as_str().map(String::from).ok_or_else(|| {
                err!(BadArguments, "Argument {position} of table function {function} must be a string")
            }),
        };
        match (&name, &value) {
            (None, Value::Array(items)) if position == 1 && place == Place::File => {
                paths = Some(items.iter().map(text).collect::<Result<_>>()?);
            }
            (None, _) => arguments.positional.push_back(text(&value)?),
            (Some(name), _) => drop(arguments.named.insert(name.clone(), text(&value)?)),
        }
    }
    let location = match place {
        Place::File => {
            Location::Local(paths.map_or_else(|| arguments.required("path").map(|path| vec![path]), Ok)?)
        }
        Place::Azure => return arguments.azure(),
        Place::Url => Location::Url { pattern: Secret(arguments.required("url")?), headers: Vec::new() },
        _ => Location::Remote(arguments.s3()?),
    };
    let [format, structure, compression] =
        ["format", "structure", "compression_method"].map(|name| arguments.optional(name));
    arguments.finish(FileSpec { location, format, structure, compression, is_table: false, lake: None })
}

#[derive(Default)]
struct Arguments<'a> {
    function: &'a str,
    positional: VecDeque<String>,
    named: BTreeMap<String, String>,
}

impl Arguments<'_> {
    /// `url [, NOSIGN | key id, secret [, session token]]`
    fn s3(&mut self) -> Result<RemoteConfig> {
        let url = self.required("url")?;
        let is_unsigned = self.positional.pop_front_if(|word| word.eq_ignore_ascii_case("NOSIGN")).is_some()
            | self.named.remove("no_sign_request").is_some_and(|flag| flag == "1" || flag == "true");
        let declines_environment = self
            .named
            .remove("use_environment_credentials")
            .is_some_and(|flag| flag == "0" || flag == "false");
        let mut keys =
            ["access_key_id", "secret_access_key", "session_token"].map(|name| self.named.remove(name));
        if !is_unsigned && self.positional.len() >= 2 && !self.is_at_format() {
            (keys[0], keys[1]) = (self.positional.pop_front(), self.positional.pop_front());
            if !self.positional.is_empty() && !self.is_at_format() {
                keys[2] = self.positional.pop_front();
            }
        }
        let credentials = match keys.map(|key| key.filter(|key| !key.is_empty())) {
            _ if is_unsigned => Credentials::Anonymous,
            [Some(id), Some(secret), token] => {
                Credentials::Key { id, secret: Secret(secret), session_token: token.map(Secret) }
            }
            [None, None, _] if declines_environment => Credentials::Anonymous,
            [None, None, _] => Credentials::Environment,
            _ => bail!(BadArguments, "A key id and its secret must be given together"),
        };
        Ok(RemoteConfig {
            region: self.named.remove("region"),
            ..RemoteConfig::new(Service::S3, url, credentials)
        })
    }

    /// `connection string | account URL, container, blob [, account name, key] [, format [, compression]]
    /// [, structure]`
    fn azure(mut self) -> Result<FileSpec> {
        let (account, mut credentials) = azure_account(&self.required("connection_string")?)?;
        let (container, blob) = (self.required("container")?, self.required("blob_path")?);
        if self.positional.len() >= 2 && !self.is_at_format() {
            let (id, secret) = (self.required("account_name")?, Secret(self.required("account_key")?));
            credentials = Credentials::Key { id, secret, session_token: None };
        }
        let (format, compression) = match self.positional.len() == 1 && !self.is_at_format() {
            true => (None, None),
            false => (self.optional("format"), self.optional("compression")),
        };
        // Unlike a URL, the name of a blob is not percent-encoded.
        let endpoint = format!("{}/{container}/{}", account.trim_end_matches('/'), blob.replace('%', "%25"));
        let location = Location::Remote(RemoteConfig::new(Service::Azure, endpoint, credentials));
        let structure = self.optional("structure");
        self.finish(FileSpec { location, format, structure, compression, is_table: false, lake: None })
    }

    fn is_at_format(&self) -> bool {
        self.positional.front().is_some_and(|word| word == "auto" || is_format_name(word))
    }

    fn required(&mut self, name: &str) -> Result<String> {
        let missing = || {
            err!(NumberOfArgumentsDoesntMatch, "Table function {} needs the argument {name}", self.function)
        };
        self.named.remove(name).or_else(|| self.positional.pop_front()).ok_or_else(missing)
    }

    fn optional(&mut self, name: &str) -> Option<String> {
        self.required(name).ok().filter(|text| text != "auto" && !text.is_empty())
    }

    fn finish(self, spec: FileSpec) -> Result<FileSpec> {
        if !self.positional.is_empty() {
            bail!(NumberOfArgumentsDoesntMatch, "Table function {} has too many arguments", self.function);
        }
        match self.named.keys().next().map(String::as_str) {
            Some(name @ ("partition_strategy" | "partition_columns_in_data_file")) => {
                Err(Error::unsupported(format_args!("The argument {name}")))
            }
            Some(name) => bail!(BadArguments, "Table function {} has no argument {name}", self.function),
            None => Ok(spec),
        }
    }
}

/// The URL of the account, and the credentials that come with it.
fn azure_account(text: &str) -> Result<(String, Credentials)> {
    if text.starts_with("http://") || text.starts_with("https://") {
        return Ok(match text.split_once('?') {
            Some((url, signature)) => (url.into(), Credentials::Token(Secret(signature.into()))),
            None => (text.into(), Credentials::Environment),
        });
    }
    let fields: BTreeMap<_, _> = text.split(';').filter_map(|field| field.trim().split_once('=')).collect();
    let field = |name: &str| fields.get(name).map(|value| value.to_string());
    let by_name = field("AccountName").map(|account| {
        let scheme = fields.get("DefaultEndpointsProtocol").unwrap_or(&"https");
        format!("{scheme}://{account}.blob.{}", fields.get("EndpointSuffix").unwrap_or(&"core.windows.net"))
    });
    let Some(url) = field("BlobEndpoint").or(by_name) else {
        bail!(BadArguments, "An Azure connection string needs a BlobEndpoint or an AccountName");
    };
    let credentials = match (field("AccountName"), field("AccountKey"), field("SharedAccessSignature")) {
        (Some(id), Some(key), _) => Credentials::Key { id, secret: Secret(key), session_token: None },
        (_, _, Some(signature)) => Credentials::Token(Secret(signature)),
        _ => Credentials::Anonymous,
    };
    Ok((url, credentials))
}

#[cfg(test)]
mod tests {
    use hothouse_core::ErrorCode;

    use super::*;

    /// The arguments are separated by `|`, and `name:=value` names one.
    fn spec(function: &str, arguments: &str) -> Result<FileSpec> {
        let argument = |text: &str| match text.split_once(":=") {
            Some((name, value)) => (Some(name.to_owned()), value.into()),
            None => (None, text.into()),
        };
        from_values(
            function,
            OutsideSource::named(function).unwrap().place,
            arguments.split('|').map(argument).collect(),
        )
    }

    fn summary(function: &str, arguments: &str) -> (String, Credentials, [Option<String>; 3]) {
        let FileSpec { location, format, structure, compression, .. } = spec(function, arguments).unwrap();
        let Location::Remote(remote) = location else { panic!("not remote") };
        (remote.endpoint, remote.credentials, [format, structure, compression])
    }

    fn key(token: Option<&str>) -> Credentials {
        Credentials::Key {
            id: "id".into(),
            secret: Secret("pw".into()),
            session_token: token.map(|token| Secret(token.into())),
        }
    }

    #[test]
    fn tells_keys_from_formats() {
        let rest = |words: [&str; 3]| words.map(|word| Some(word.to_owned()).filter(|word| !word.is_empty()));
        for (arguments, credentials, words) in [
            ("u", Credentials::Environment, ["", "", ""]),
            ("u|nosign|Parquet", Credentials::Anonymous, ["Parquet", "", ""]),
            ("u|Parquet|a Int8", Credentials::Environment, ["Parquet", "a Int8", ""]),
            ("u|id|pw", key(None), ["", "", ""]),
            ("u|id|pw|auto|a Int8|gz", key(None), ["", "a Int8", "gz"]),
            ("u|id|pw|token|Parquet", key(Some("token")), ["Parquet", "", ""]),
            ("u|format:=Parquet|access_key_id:=id|secret_access_key:=pw", key(None), ["Parquet", "", ""]),
        ] {
            assert_eq!(summary("s3", arguments), ("u".into(), credentials, rest(words)), "{arguments}");
        }
    }

    #[test]
    fn reads_an_azure_account_in_each_form() {
        let (endpoint, credentials, words) =
            summary("azureBlobStorage", "AccountName=id;AccountKey=pw|box|a%b|x Int8");
        assert_eq!((&*endpoint, credentials), ("https://id.blob.core.windows.net/box/a%25b", key(None)));
        assert_eq!(words, [None, Some("x Int8".into()), None]);
        let (endpoint, credentials, _) = summary("azureBlobStorage", "http://localhost/id?sig=s|box|a");
        assert_eq!(
            (&*endpoint, credentials),
            ("http://localhost/id/box/a", Credentials::Token(Secret("sig=s".into())))
        );
    }

    #[test]
    fn counts_the_arguments() {
        for (function, arguments) in [("file", "a|b|c|d|e"), ("azureBlobStorage", "http://localhost|box")] {
            assert_eq!(
                spec(function, arguments).unwrap_err().code(),
                ErrorCode::NumberOfArgumentsDoesntMatch
            );
        }
    }
}
