//! The nested keys about storage: disks, policies, caches and allowed hosts.

use std::time::Duration;

use hothouse_core::Result;
use hothouse_storage::{
    AllowedHosts, DiskConfig, DistributedCacheConfig, FilesystemCacheConfig, StorageConfig,
};

use super::section::Section;

pub fn read(root: &Section, storage: &mut StorageConfig) -> Result<()> {
    for disk in root.children_of("storage_configuration.disks") {
        storage.disks.insert(disk.name().to_owned(), disk.read_leaves(DiskConfig::from_keys)?);
    }
    for cache in root.children_of("filesystem_caches") {
        storage
            .filesystem_caches
            .insert(cache.name().to_owned(), cache.read_leaves(FilesystemCacheConfig::from_keys)?);
    }
    let known_disk = |reference: &Section| match reference.text()? {
        name if name == "default" || storage.disks.contains_key(&name) => Ok(name),
        name => Err(reference.error(format_args!("there is no disk `{name}`"))),
    };
    for policy in root.children_of("storage_configuration.policies") {
        let disks: Vec<_> =
            policy.children_of("volumes").iter().flat_map(|volume| volume.all("disk")).collect();
        if disks.is_empty() {
            return Err(policy.error("a policy needs a volume with a disk"));
        }
        storage
            .policies
            .insert(policy.name().to_owned(), disks.iter().map(known_disk).collect::<Result<_>>()?);
    }
    root.get("database_disk.disk").as_ref().map(known_disk).transpose()?;
    if let Some(reference) = root.get("merge_tree.storage_policy")
        && storage.default_policy != "default"
        && !storage.policies.contains_key(&storage.default_policy)
    {
        return Err(reference.error(format_args!("there is no policy `{}`", storage.default_policy)));
    }
    if let Some(allowed) = root.get("remote_url_allow_hosts") {
        let texts = |name| allowed.all(name).iter().map(Section::text).collect::<Result<_>>();
        storage.remote_url_allow_hosts =
            Some(AllowedHosts { hosts: texts("host")?, host_regexps: texts("host_regexp")? });
    }
    if let Some(backups) = root.get("backups") {
        let texts = |name| backups.all(name).iter().map(Section::text).collect::<Result<Vec<_>>>();
        storage.backup_disks = texts("allowed_disk")?;
        if let paths @ [_, ..] = &texts("allowed_path")?[..] {
            storage.backup_paths = paths.iter().map(Into::into).collect();
        }
    }
    storage.distributed_cache = root.get("distributed_cache").as_ref().map(distributed_cache).transpose()?;
    Ok(())
}

fn distributed_cache(section: &Section) -> Result<DistributedCacheConfig> {
    let usual = DistributedCacheConfig::new(section.required("url")?);
    Ok(DistributedCacheConfig {
        key_prefix: section.value("key_prefix")?.unwrap_or(usual.key_prefix),
        timeout: section.value("timeout_ms")?.map_or(usual.timeout, Duration::from_millis),
        ttl: section.value("ttl")?.map_or(usual.ttl, Duration::from_secs),
        url: usual.url,
    })
}
