//! Splits the URL of a cloud store into its server, bucket and key.

use hothouse_core::{Error, Result, bail, err};
use percent_encoding::percent_decode_str;
use url::Url;

use crate::Service;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Endpoint {
    pub origin: Url,
    /// The Azure account, if the path and not the host names it.
    pub account_in_path: Option<String>,
    pub bucket: String,
    pub bucket_is_in_host: bool,
    /// Decoded. May hold globs, so `?` starts no query.
    pub key: String,
}

impl Endpoint {
    /// Messages never quote the URL, which may hold a secret.
    pub fn parse(service: Service, text: &str) -> Result<Self> {
        let Some((scheme, rest)) = text.split_once("://") else {
            bail!(BadArguments, "The URL of a store must start with http://, https://, s3:// or gs://");
        };
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        match scheme.to_ascii_lowercase().as_str() {
            "http" | "https" => {}
            "s3" | "s3a" if authority.contains('.') => {
                return Self::parse(service, &format!("https://s3.amazonaws.com/{rest}"));
            }
            "s3" | "s3a" => {
                let bucket = name(authority)?;
                let zonal = |zone| Some(format!("s3express-{zone}.{}", region_of_zone(zone)?));
                let server = express_zone(&bucket).and_then(zonal).unwrap_or_else(|| "s3".into());
                return Self::parse(service, &format!("https://{bucket}.{server}.amazonaws.com/{path}"));
            }
            "gs" | "gcs" => return Self::parse(service, &format!("https://storage.googleapis.com/{rest}")),
            _ => bail!(BadArguments, "The URL of a store must start with http://, https://, s3:// or gs://"),
        }
        if path.split_once('?').is_some_and(|(_, query)| query.contains('=') && !query.contains('/')) {
            return Err(Error::unsupported("A query string in the URL of a store"));
        }
        let origin = origin(scheme, authority)?;
        let host = origin.host_str().unwrap_or_default();
        let mut path = path;
        let mut next_name = || {
            let (first, rest) = path.split_once('/').unwrap_or((path, ""));
            path = rest;
            name(first)
        };
        let account_in_path =
            (service == Service::Azure && !host.contains(".blob.")).then(&mut next_name).transpose()?;
        let bucket_in_host = (service == Service::S3).then(|| bucket_in_host(host)).flatten();
        let bucket = bucket_in_host.map_or_else(&mut next_name, name)?;
        let bucket_is_in_host = bucket_in_host.is_some();
        let key = percent_decode_str(path).decode_utf8_lossy().into_owned();
        Ok(Self { origin, account_in_path, bucket, bucket_is_in_host, key })
    }

    /// The URL that buckets are found under, without a last slash.
    pub fn server(&self) -> String {
        let origin = self.origin.origin().ascii_serialization();
        self.account_in_path.as_ref().map_or(origin.clone(), |account| format!("{origin}/{account}"))
    }

    pub fn bucket_url(&self) -> String {
        if self.bucket_is_in_host { self.server() } else { format!("{}/{}", self.server(), self.bucket) }
    }

    pub fn account(&self) -> &str {
        let in_host = || self.origin.host_str()?.split('.').next();
        self.account_in_path.as_deref().or_else(in_host).unwrap_or_default()
    }

    /// The region that an AWS host names after its label `s3`, as in `s3.dualstack.eu-west-1` or `s3-eu-west-1`.
    pub fn region(&self) -> Option<&str> {
        let host = self.origin.host_str()?;
        let labels = host.strip_suffix(".cn").unwrap_or(host).strip_suffix(".amazonaws.com")?.rsplit('.');
        for label in labels {
            let name = label.strip_prefix("s3-").unwrap_or(label);
            if name.matches('-').count() >= 2 && name.ends_with(|last: char| last.is_ascii_digit()) {
                return Some(name);
            } else if label.starts_with("s3") {
                break;
            }
        }
        None
    }

    /// The origin that serves the bucket from `region`. `None` unless the host is one of AWS's general ones.
    pub fn origin_in(&self, region: &str) -> Option<Url> {
        let host = self.origin.host_str()?;
        let (bucket, server) = host.split_at(if self.bucket_is_in_host { self.bucket.len() + 1 } else { 0 });
        let suffix = server.strip_suffix(".amazonaws.com")?.strip_prefix("s3")?;
        if !suffix.is_empty() && suffix.get(1..) != self.region() {
            return None;
        }
        let mut origin = self.origin.clone();
        origin.set_host(Some(&format!("{bucket}s3.{region}.amazonaws.com"))).ok()?;
        Some(origin)
    }

    /// Where an S3 Express bucket hands out its sessions. `None` for any other bucket.
    pub fn express_origin(&self) -> Option<Url> {
        let (bucket, zone, region) = (&self.bucket, express_zone(&self.bucket)?, self.region()?);
        let is_zonal = self.origin.host_str()?.starts_with(&format!("{bucket}.s3express-"));
        Url::parse(&format!("https://{bucket}.s3express-{zone}.{region}.amazonaws.com"))
            .ok()
            .filter(|_| is_zonal)
    }
}

/// `usw2-az1` for the bucket `logs--usw2-az1--x-s3`.
fn express_zone(bucket: &str) -> Option<&str> {
    let name = bucket.strip_suffix("--x-s3").or_else(|| bucket.strip_suffix("--xa-s3"))?;
    Some(name.rsplit_once("--")?.1)
}

/// A zone's id abbreviates its region: `apne1-az4` is in `ap-northeast-1`.
fn region_of_zone(zone: &str) -> Option<String> {
    let (area, rest) = zone.split('-').next()?.split_at_checked(2)?;
    let (initials, number) = rest.split_at(rest.find(|next: char| next.is_ascii_digit())?);
    let word = |initial| {
        ["north", "south", "east", "west", "central", "gov-"]
            .into_iter()
            .find(|word| word.starts_with(initial))
    };
    let direction: String = initials.chars().map(word).collect::<Option<_>>()?;
    Some(format!("{area}-{direction}-{number}"))
}

fn origin(scheme: &str, authority: &str) -> Result<Url> {
    if authority.contains('@') {
        bail!(BadArguments, "The URL of a store must not hold a user name or a password");
    }
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte);
    let is_plain = authority.len() <= 260 && authority.bytes().all(is_plain);
    Url::parse(&format!("{scheme}://{authority}"))
        .ok()
        .filter(|_| is_plain)
        .ok_or_else(|| err!(BadArguments, "The URL of a store has no valid host"))
}

fn name(text: &str) -> Result<String> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_$".contains(&byte));
    if !is_plain || !(3..=255).contains(&text.len()) {
        bail!(BadArguments, "The URL of a store has no valid bucket name");
    }
    Ok(text.to_owned())
}

/// The labels before one such as `s3` or `s3-eu-west-1`.
fn bucket_in_host(host: &str) -> Option<&str> {
    let labels = host.rmatch_indices('.').find_map(|(dot, _)| {
        let (label, _) = host[dot + 1..].split_once('.')?;
        ["s3", "s3express", "cos", "obs", "oss"].contains(&label.split('-').next()?).then(|| &host[..dot])
    })?;
    // In a PrivateLink host, the last two are the endpoint's own: `bucket.vpce-1a2b`.
    let is_private_link = host.trim_end_matches(".cn").ends_with(".vpce.amazonaws.com");
    if is_private_link { labels.rsplitn(3, '.').nth(2) } else { Some(labels) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_bucket_in_the_path_or_the_host() {
        for (service, url, bucket_url, key, region) in [
            (
                Service::S3,
                "http://localhost:9000/logs/a/b?.csv",
                "http://localhost:9000/logs",
                "a/b?.csv",
                None,
            ),
            (Service::S3, "s3://logs/a%20b", "https://logs.s3.amazonaws.com", "a b", None),
            (Service::S3, "gs://logs/a", "https://storage.googleapis.com/logs", "a", None),
            (
                Service::S3,
                "https://my.logs.s3.eu-west-1.amazonaws.com/a/",
                "https://my.logs.s3.eu-west-1.amazonaws.com",
                "a/",
                Some("eu-west-1"),
            ),
            (
                Service::S3,
                "https://bucket.vpce-1a-2.s3.eu-west-1.vpce.amazonaws.com/logs/a",
                "https://bucket.vpce-1a-2.s3.eu-west-1.vpce.amazonaws.com/logs",
                "a",
                Some("eu-west-1"),
            ),
            (
                Service::S3,
                "https://logs.bucket.vpce-1a-2.s3.eu-west-1.vpce.amazonaws.com/a",
                "https://logs.bucket.vpce-1a-2.s3.eu-west-1.vpce.amazonaws.com",
                "a",
                Some("eu-west-1"),
            ),
            (
                Service::S3,
                "s3://logs--apne1-az4--x-s3/a",
                "https://logs--apne1-az4--x-s3.s3express-apne1-az4.ap-northeast-1.amazonaws.com",
                "a",
                Some("ap-northeast-1"),
            ),
            (Service::Azure, "http://localhost/account/box/a", "http://localhost/account/box", "a", None),
        ] {
            let endpoint = Endpoint::parse(service, url).unwrap();
            assert_eq!(
                (&*endpoint.bucket_url(), &*endpoint.key, endpoint.region()),
                (bucket_url, key, region)
            );
        }
    }

    #[test]
    fn finds_the_region_in_each_form_of_an_aws_host() {
        for (host, region) in [
            ("logs.s3-eu-west-1.amazonaws.com", Some("eu-west-1")),
            ("logs.s3-fips.dualstack.us-gov-west-1.amazonaws.com", Some("us-gov-west-1")),
            ("bucket.vpce-1a-2.s3.eu-west-1.vpce.amazonaws.com", Some("eu-west-1")),
            ("logs.s3.cn-north-1.amazonaws.com.cn", Some("cn-north-1")),
            ("logs.s3-accelerate.amazonaws.com", None),
            ("s3-external-1.amazonaws.com", None),
            ("my-logs-1.s3.amazonaws.com", None),
        ] {
            assert_eq!(
                Endpoint::parse(Service::S3, &format!("https://{host}/logs")).unwrap().region(),
                region
            );
        }
    }

    #[test]
    fn only_a_general_aws_host_moves_to_another_region() {
        for (url, moved) in [
            ("s3://logs/a", Some("logs.s3.eu-south-2.amazonaws.com")),
            ("s3://my.logs/a", Some("s3.eu-south-2.amazonaws.com")),
            ("https://logs.s3-us-west-1.amazonaws.com/a", Some("logs.s3.eu-south-2.amazonaws.com")),
            ("https://s3.us-west-1.amazonaws.com/logs/a", Some("s3.eu-south-2.amazonaws.com")),
            ("https://logs.s3-fips.us-west-1.amazonaws.com/a", None),
            ("https://bucket.vpce-1a.s3.us-west-1.vpce.amazonaws.com/logs/a", None),
            ("http://localhost/logs/a", None),
        ] {
            let origin = Endpoint::parse(Service::S3, url).unwrap().origin_in("eu-south-2");
            assert_eq!(origin.as_ref().and_then(Url::host_str), moved, "{url}");
        }
    }

    #[test]
    fn refuses_without_quoting() {
        for url in
            ["hunter2", "ftp://h/hunter2", "http://u:hunter2@h/bucket", "http://h/bucket/k?sig=hunter2"]
        {
            assert!(!Endpoint::parse(Service::S3, url).unwrap_err().message().contains("hunter2"), "{url}");
        }
    }
}
