//! The folder of a table, and the cache of what is made of its files.

use std::any::Any;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use hothouse_context::ExecutionContext;
use hothouse_core::{Error, Event, Result, Settings, bail};
use hothouse_planner::QueryContext;
use hothouse_storage::{Bucket, ListedFile, Object, ScanId, UserFiles, object_path, store_error};
use object_store::{ObjectStore, ObjectStoreExt};

use crate::Location;

#[derive(Clone)]
pub struct Folder {
    store: Store,
    /// Empty, or with a last slash.
    root: String,
}

#[derive(Clone)]
enum Store {
    Local(UserFiles),
    Bucket(Bucket),
}

impl Folder {
    pub fn open(context: &QueryContext, location: &Location) -> Result<Self> {
        let ExecutionContext { engine, settings, events, .. } = &context.execution;
        let (store, root) = match location {
            Location::Local(paths) if paths.len() == 1 => {
                let path = paths[0].strip_prefix("file://").unwrap_or(&paths[0]);
                (Store::Local(engine.storage.user_files(settings, events)?), path.to_owned())
            }
            Location::Remote(remote) => engine
                .storage
                .bucket(remote.clone(), settings, events)
                .map(|(bucket, key)| (Store::Bucket(bucket), key))?,
            _ => bail!(BadArguments, "A lake's table is one folder"),
        };
        Ok(Self { store, root: if root.is_empty() || root.ends_with('/') { root } else { root + "/" } })
    }

    pub fn name(&self) -> String {
        match &self.store {
            Store::Local(_) => self.root.clone(),
            Store::Bucket(bucket) => format!("{}/{}", bucket.name, self.root),
        }
    }

    /// Asks the store.
    pub async fn list(&self, pattern: &str) -> Result<Vec<ListedFile>> {
        let (pattern, settings) = (format!("{}{pattern}", self.root), Settings::default());
        match &self.store {
            Store::Local(files) => files.find(&pattern, &settings).await,
            Store::Bucket(bucket) => bucket.find(&pattern, &settings).await,
        }
    }

    /// A file that the metadata names, by a path from the folder on or by a URL in the same store. Such a file never
    /// changes within the table whose id is `table`.
    pub fn file(&self, path: &str, size: u64, table: &str) -> Result<ListedFile> {
        let elsewhere =
            || Error::unsupported(format_args!("The file {path}, outside the store of its table,"));
        let url = path.split_once(":/").filter(|(scheme, _)| !scheme.contains(['/', '=']));
        let (reader, key, path) = match (&self.store, url) {
            (Store::Local(files), _) => {
                let path = match url {
                    Some(("file", rest)) => format!("/{}", rest.trim_start_matches('/')),
                    Some(_) => return Err(elsewhere()),
                    None => std::path::Path::new(&self.root).join(path).to_string_lossy().into_owned(),
                };
                (files.reader(), files.resolve(&path)?, path)
            }
            (Store::Bucket(bucket), _) => {
                let key = match url.map(|(_, rest)| rest.trim_start_matches('/').split_once('/')) {
                    None => format!("{}{path}", self.root),
                    // Azure writes `container@account`.
                    Some(Some((name, key))) if name.split('@').next() == Some(&bucket.name) => key.into(),
                    Some(_) => return Err(elsewhere()),
                };
                (&bucket.reader, object_path(&key)?, format!("{}/{key}", bucket.name))
            }
        };
        let object = reader.vouched(key, size, &format!("{table} {size}"));
        Ok(ListedFile { object, path, modified: UNIX_EPOCH, e_tag: String::new() })
    }

    /// All of a file, whose size the metadata may not give.
    pub async fn read(&self, file: &Object) -> Result<Bytes> {
        self.objects().get(file.path()).await.map_err(store_error)?.bytes().await.map_err(store_error)
    }

    pub async fn read_range(&self, file: &Object, range: std::ops::Range<u64>) -> Result<Bytes> {
        self.objects().get_range(file.path(), range).await.map_err(store_error)
    }

    fn objects(&self) -> &Arc<dyn ObjectStore> {
        match &self.store {
            Store::Local(files) => files.reader().store(),
            Store::Bucket(bucket) => bucket.reader.store(),
        }
    }
}

/// What `make` makes of `files`, which it gives with the bytes that it takes. `purpose` tells apart what is made of the
/// same files.
pub async fn cached<T: Any + Send + Sync>(
    context: &QueryContext,
    purpose: &str,
    files: &[&Object],
    make: impl Future<Output = Result<(T, usize)>>,
) -> Result<Arc<T>> {
    let keys: Option<Vec<_>> = files.iter().map(|file| file.key()).collect();
    let key = keys.map(|keys| blake3::hash(format!("{purpose}{keys:?}").as_bytes()));
    let (cache, scan_id) = (context.engine.storage.lake_metadata(), ScanId::begin());
    if let Some(known) = key.and_then(|key| cache.get(&key, scan_id)?.downcast().ok()) {
        context.events.increment(Event::DataLakeMetadataCacheHits);
        return Ok(known);
    }
    context.events.increment(Event::DataLakeMetadataCacheMisses);
    let (value, bytes) = make.await?;
    let value = Arc::new(value);
    key.map(|key| cache.insert(key, value.clone(), bytes, scan_id));
    Ok(value)
}
