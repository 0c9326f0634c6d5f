//! Finds the files that a path with globs names, in a bucket or under `user_files_path`.

mod glob;
mod user_files;
pub(crate) mod web_files;

use std::time::SystemTime;

use futures::{StreamExt, TryStreamExt, stream};
pub use glob::Glob;
use hothouse_core::{Events, Result, Settings, bail, err};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt};
pub use user_files::UserFiles;

use crate::stores::BucketLister;
use crate::{Object, Reader, store_error};

const PARALLEL_LOOKUPS: usize = 32;

#[derive(Clone, Debug)]
pub struct ListedFile {
    pub object: Object,
    /// As `_path` shows it: the bucket and the key, or an absolute path.
    pub path: String,
    pub modified: SystemTime,
    pub e_tag: String,
}

#[derive(Clone, Debug)]
pub struct Bucket {
    pub name: String,
    pub reader: Reader,
    pub(crate) lister: BucketLister,
    pub(crate) events: Events,
}

impl Bucket {
    /// Asks the store each time, with the caller's credentials. Files that are named come in the order
    /// of their names in the pattern, and listed ones in the order of their keys.
    pub async fn find(&self, pattern: &str, settings: &Settings) -> Result<Vec<ListedFile>> {
        let glob = Glob::parse(pattern)?;
        let objects = match glob.names(settings.glob_expansion_max_elements) {
            Some(keys) => self.look_up(keys, settings.s3_ignore_file_doesnt_exist).await?,
            None => self.list(&glob).await?,
        };
        if objects.is_empty() && settings.s3_throw_on_zero_files_match {
            bail!(FileDoesntExist, "No object matches {}/{pattern}", self.name);
        }
        let file = |meta: &ObjectMeta| ListedFile {
            object: self.reader.versioned(meta),
            path: format!("{}/{}", self.name, meta.location),
            modified: meta.last_modified.into(),
            e_tag: meta.e_tag.clone().unwrap_or_default(),
        };
        let is_wanted = |meta: &&ObjectMeta| {
            (meta.size > 0 || !settings.s3_skip_empty_files)
                && !glob.passes_over(meta.location.as_ref(), meta.size)
        };
        Ok(objects.iter().filter(is_wanted).map(file).collect())
    }

    pub fn folder(&self) -> crate::Folder {
        crate::Folder::new(&self.lister.base, Path::default(), &self.events)
    }

    async fn look_up(&self, keys: Vec<String>, ignore_missing: bool) -> Result<Vec<ObjectMeta>> {
        let lookups = stream::iter(keys).map(|key| async move {
            match self.reader.store().head(&object_path(&key)?).await {
                Err(object_store::Error::NotFound { .. }) if ignore_missing => Ok(None),
                meta => meta.map(Some).map_err(store_error),
            }
        });
        let found: Vec<_> = lookups.buffered(PARALLEL_LOOKUPS).try_collect().await?;
        Ok(found.into_iter().flatten().collect())
    }

    async fn list(&self, glob: &Glob) -> Result<Vec<ObjectMeta>> {
        let is_match = |meta: &ObjectMeta| glob.matches(meta.location.as_ref());
        let (prefix, is_shallow) = (check_length(glob.prefix())?, glob.folder().1 == Some(1));
        let mut objects = self.lister.list(prefix, is_shallow, is_match, &self.events).await?;
        objects.sort_by(|left, right| left.location.cmp(&right.location));
        Ok(objects)
    }
}

/// The path of the object with this key.
pub fn object_path(key: &str) -> Result<Path> {
    if key.is_empty() || key.ends_with('/') {
        bail!(BadArguments, "The URL names a folder, not an object; add a file name or a glob");
    }
    Path::parse(check_length(key)?).map_err(|error| err!(BadArguments, "{error}"))
}

fn check_length(key: &str) -> Result<&str> {
    /// S3's limit.
    const MAX_KEY_BYTES: usize = 1024;
    if key.len() > MAX_KEY_BYTES {
        bail!(BadArguments, "The key of an object may have at most {MAX_KEY_BYTES} bytes");
    }
    Ok(key)
}
