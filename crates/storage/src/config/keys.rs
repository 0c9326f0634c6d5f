//! Reads a disk or a filesystem cache from the keys that describe it.
//!
//! Each reader removes the keys that it knows, and leaves the others for its caller to report.

use std::collections::BTreeMap;
use std::time::Duration;

use hothouse_core::settings::parse_size;
use hothouse_core::{Error, Result, bail, err};

use super::{Credentials, DiskConfig, FilesystemCacheConfig, RemoteConfig, Secret, Service};

/// These tune machinery that Hothouse lacks.
const IGNORED_DISK_KEYS: &[&str] = &[
    "metadata_path",
    "metadata_type",
    "min_bytes_for_seek",
    "single_read_retries",
    "skip_access_check",
    "support_batch_delete",
];
const IGNORED_CACHE_KEYS: &[&str] = &[
    "background_download_max_file_segment_size",
    "background_download_queue_size_limit",
    "background_download_threads",
    "enable_filesystem_query_cache_limit",
    "load_metadata_asynchronously",
    "load_metadata_threads",
    "skip_cache_on_disk_failure",
];

impl DiskConfig {
    pub fn from_keys(keys: &mut BTreeMap<String, String>) -> Result<Self> {
        keys.retain(|name, _| !IGNORED_DISK_KEYS.contains(&name.as_str()));
        let mut keys = ConfigKeys(keys);
        let mut kind = keys.text("type").unwrap_or_else(|| "local".into());
        if kind == "object_storage" {
            kind = keys.required("object_storage_type")?.replace("local", "local_object_storage");
        }
        Ok(match kind.as_str() {
            "local" => Self::Local { path: keys.required("path")?.into() },
            "local_object_storage" | "local_blob_storage" => Self::LocalObjectStorage {
                path: keys.required("path")?.into(),
                added_latency: keys.milliseconds("added_latency_ms")?.unwrap_or_default(),
            },
            "s3" | "s3_plain" | "s3_plain_rewritable" => keys.remote(Service::S3)?,
            "gcs" => keys.remote(Service::Gcs)?,
            "azure" | "azure_blob_storage" => keys.remote(Service::Azure)?,
            "cache" => {
                Self::Cache { disk: keys.required("disk")?, cache: FilesystemCacheConfig::from_keys(keys.0)? }
            }
            _ => return Err(Error::unsupported(format_args!("The disk type '{kind}'"))),
        })
    }
}

impl FilesystemCacheConfig {
    pub fn from_keys(keys: &mut BTreeMap<String, String>) -> Result<Self> {
        keys.retain(|name, _| !IGNORED_CACHE_KEYS.contains(&name.as_str()));
        let mut keys = ConfigKeys(keys);
        let mut config = Self::new(keys.required("path")?, keys.size("max_size")?.unwrap_or(0));
        config.max_size_ratio_to_total_space = keys.ratio("max_size_ratio_to_total_space")?;
        if (config.max_size > 0) == config.max_size_ratio_to_total_space.is_some_and(|ratio| ratio > 0.0) {
            bail!(BadArguments, "Exactly one of max_size and max_size_ratio_to_total_space must be above 0");
        }
        let (alignment, largest) = (keys.size("boundary_alignment")?, keys.size("max_file_segment_size")?);
        if alignment.zip(largest).is_some_and(|(alignment, largest)| alignment > largest) {
            bail!(BadArguments, "boundary_alignment must not exceed max_file_segment_size");
        }
        config.segment_size = alignment.unwrap_or(config.segment_size).min(largest.unwrap_or(u64::MAX));
        config.max_elements = keys.size("max_elements")?.map_or(config.max_elements, |max| max as usize);
        config.policy = keys.text("cache_policy").map_or(Ok(config.policy), |name| name.parse())?;
        config.slru_size_ratio = keys.ratio("slru_size_ratio")?.unwrap_or(config.slru_size_ratio);
        config.cache_on_write_operations = keys.flag("cache_on_write_operations")?;
        Ok(config)
    }
}

struct ConfigKeys<'a>(&'a mut BTreeMap<String, String>);

impl ConfigKeys<'_> {
    fn remote(&mut self, service: Service) -> Result<DiskConfig> {
        let endpoint = match self.text("storage_account_url") {
            Some(account) => {
                format!("{}/{}/", account.trim_end_matches('/'), self.required("container_name")?)
            }
            None => self.required("endpoint")?,
        };
        let mut config = RemoteConfig::new(service, endpoint, self.credentials(service)?);
        config.region = self.text("region");
        config.connect_timeout = self.milliseconds("connect_timeout_ms")?.unwrap_or(config.connect_timeout);
        config.request_timeout = self.milliseconds("request_timeout_ms")?.unwrap_or(config.request_timeout);
        config.retry_attempts =
            self.size("retry_attempts")?.map_or(config.retry_attempts, |max| max as usize);
        Ok(DiskConfig::Remote(config))
    }

    fn credentials(&mut self, service: Service) -> Result<Credentials> {
        let (id_key, secret_key, token_key) = match service {
            Service::S3 => ("access_key_id", "secret_access_key", "session_token"),
            Service::Gcs => ("access_key_id", "secret_access_key", "service_account_key"),
            Service::Azure => ("account_name", "account_key", "shared_access_signature"),
        };
        let from_environment = self.flag("use_environment_credentials")? & !self.flag("no_sign_request")?;
        let token = self.text(token_key).map(Secret);
        Ok(match (self.text(id_key), self.text(secret_key).map(Secret), token) {
            (Some(id), Some(secret), session_token) => Credentials::Key { id, secret, session_token },
            (_, None, Some(token)) if service != Service::S3 => Credentials::Token(token),
            (None, None, None) if from_environment => Credentials::Environment,
            (None, None, None) => Credentials::Anonymous,
            _ => bail!(NoElementsInConfig, "{id_key} and {secret_key} must be given together"),
        })
    }

    fn text(&mut self, name: &str) -> Option<String> {
        self.0.remove(name).map(|text| text.trim().to_owned()).filter(|text| !text.is_empty())
    }

    fn required(&mut self, name: &str) -> Result<String> {
        self.text(name).ok_or_else(|| err!(NoElementsInConfig, "The key {name} is missing"))
    }

    fn parsed<T>(&mut self, name: &str, what: &str, parse: impl Fn(&str) -> Option<T>) -> Result<Option<T>> {
        let wrong = |text| err!(BadArguments, "The key {name} must be {what}, not '{text}'");
        self.text(name).map(|text| parse(&text).ok_or_else(|| wrong(text))).transpose()
    }

    fn size(&mut self, name: &str) -> Result<Option<u64>> {
        self.parsed(name, "a whole number", parse_size)
    }

    fn milliseconds(&mut self, name: &str) -> Result<Option<Duration>> {
        Ok(self.size(name)?.map(Duration::from_millis))
    }

    fn ratio(&mut self, name: &str) -> Result<Option<f64>> {
        self.parsed(name, "from 0 to 1", |text| text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio)))
    }

    fn flag(&mut self, name: &str) -> Result<bool> {
        let flag = self.parsed(name, "true or false", |text| match text.to_ascii_lowercase().as_str() {
            "1" | "true" => Some(true),
            "0" | "false" => Some(false),
            _ => None,
        });
        Ok(flag?.unwrap_or(false))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(pairs: &str) -> (Result<DiskConfig>, Vec<String>) {
        let pairs = pairs.split(' ').filter_map(|pair| pair.split_once('='));
        let mut keys = pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
        (DiskConfig::from_keys(&mut keys), keys.into_keys().collect())
    }

    #[test]
    fn leaves_unknown_keys_and_hides_the_secret() {
        let (disk, left) = read("type=s3 endpoint=e access_key_id=k secret_access_key=hunter2 colour=red");
        assert_eq!(left, ["colour"]);
        assert!(!format!("{:?}", disk.unwrap()).contains("hunter2"));
    }

    #[test]
    fn a_disk_without_keys_borrows_none() {
        let Ok(DiskConfig::Remote(remote)) = read("type=s3 endpoint=e").0 else { panic!("not remote") };
        assert_eq!(remote.credentials, Credentials::Anonymous);
    }

    #[test]
    fn errors_name_the_key() {
        for (pairs, key) in [
            ("type=s3", "endpoint"),
            ("type=s3 endpoint=e access_key_id=k", "secret_access_key"),
            ("type=cache disk=d path=p", "max_size"),
            ("type=cache disk=d path=p max_size=lots", "max_size"),
            (
                "type=cache disk=d path=p max_size=1G boundary_alignment=2M max_file_segment_size=1M",
                "alignment",
            ),
        ] {
            assert!(read(pairs).0.unwrap_err().message().contains(key), "{pairs}");
        }
    }
}
