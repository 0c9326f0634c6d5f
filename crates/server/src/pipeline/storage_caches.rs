//! The statements on filesystem caches.

use hothouse_core::{Result, err};
use hothouse_sql::FilesystemCacheScope;
use hothouse_storage::{FilesystemCache, ObjectKey, Storage};

pub(super) async fn drop_filesystem_cache(storage: &Storage, scope: &FilesystemCacheScope) -> Result<()> {
    let parse = |key: &String| {
        u128::from_str_radix(key, 16)
            .map(ObjectKey)
            .map_err(|_| err!(BadArguments, "'{key}' is not a cache key"))
    };
    let (key, offset) = (scope.key.as_ref().map(parse).transpose()?, scope.offset);
    for_each(storage, scope.name.as_deref(), move |cache| cache.clear(key, offset)).await
}

pub(super) async fn sync_filesystem_cache(storage: &Storage, name: Option<&str>) -> Result<()> {
    for_each(storage, name, FilesystemCache::sync).await
}

/// On the named cache, or else on all.
async fn for_each(
    storage: &Storage,
    name: Option<&str>,
    work: impl Fn(&FilesystemCache) + Send + 'static,
) -> Result<()> {
    let caches: Vec<_> = match name {
        Some(name) => vec![storage.filesystem_cache(name)?.clone()],
        None => storage.filesystem_caches().values().cloned().collect(),
    };
    let done = tokio::task::spawn_blocking(move || caches.iter().for_each(|cache| work(cache)));
    done.await.map_err(|error| err!(Aborted, "{error}"))
}
