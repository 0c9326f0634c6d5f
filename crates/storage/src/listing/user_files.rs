//! The files that `file()` may use.
//!
//! A path is judged twice: as it is written, so that nothing is learned about the world outside the
//! folder, and with its symbolic links resolved. Reads then use the resolved path and insist on the
//! file that was seen, so a link that is swapped in later leads nowhere.

use std::collections::HashSet;
use std::fs::{self, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use hothouse_core::{Error, Result, Settings, bail, err};
use object_store::ObjectStoreExt;

use super::{Glob, ListedFile, object_path};
use crate::stores::{BaseStore, LocalStore, StoreKind};
use crate::{Reader, store_error};

/// File times are coarse. A file that changed this recently may change again and keep its times.
const SETTLING_TIME: Duration = Duration::from_secs(2);
/// Times that have fractions of a second follow the kernel's tick, which is short enough to wait out.
const FINE_SETTLING_TIME: Duration = Duration::from_millis(25);

#[derive(Clone, Debug)]
pub struct UserFiles {
    /// As configured, made absolute.
    root: PathBuf,
    resolved_root: PathBuf,
    /// Where relative paths begin.
    start: PathBuf,
    reader: Reader,
}

impl UserFiles {
    pub(crate) fn open(
        root: &Path,
        start: Option<&Path>,
        reader: impl FnOnce(&BaseStore) -> Reader,
    ) -> Result<Self> {
        let store =
            LocalStore::open(root).map_err(|error| err!(CannotOpenFile, "In user_files_path: {error}"))?;
        let resolved_root = store.root().to_owned();
        let base =
            BaseStore::new(Arc::new(store), StoreKind::Local, &resolved_root.to_string_lossy(), vec![]);
        let root = normalize(&std::path::absolute(root)?);
        Ok(Self { start: start.unwrap_or(&root).into(), root, resolved_root, reader: reader(&base) })
    }

    /// Its store is rooted at the folder, and takes the paths that [`Self::resolve`] gives.
    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    /// The path in the store of a file that need not exist yet.
    pub fn resolve(&self, path: &str) -> Result<object_store::path::Path> {
        self.resolve_relative(&self.relative(path)?)
    }

    fn resolve_relative(&self, path: &str) -> Result<object_store::path::Path> {
        let written = self.root.join(path);
        let existing = written.ancestors().find(|part| part.symlink_metadata().is_ok()).unwrap_or(&self.root);
        let resolved = existing.canonicalize().map_err(|_| self.outside(path))?;
        let resolved = resolved.join(written.strip_prefix(existing).unwrap_or(&written));
        let inside = resolved.strip_prefix(&self.resolved_root).map_err(|_| self.outside(path))?;
        object_path(inside.to_string_lossy().trim_end_matches('/'))
    }

    /// Adds `more` to the end of a file, whole or not at all, and syncs it. With `as_lines`, first ends the
    /// file's last line if that is open. Blocks.
    pub fn append(&self, path: &str, more: &mut fs::File, as_lines: bool) -> Result<()> {
        let full = self.resolved_root.join(self.resolve(path)?.as_ref());
        let mut file = fs::File::options().read(true).append(true).open(full)?;
        file.lock()?;
        let (length, mut last) = (file.metadata()?.len(), [b'\n']);
        if as_lines && length > 0 {
            file.read_exact_at(&mut last, length - 1)?;
        }
        let line_end: &[u8] = if last == [b'\n'] { b"" } else { b"\n" };
        let appended = io::copy(&mut line_end.chain(more), &mut file).and_then(|_| file.sync_all());
        Ok(appended.inspect_err(|_| drop(file.set_len(length)))?)
    }

    /// In the order of their paths. A folder stands for the files in it.
    pub async fn find(&self, pattern: &str, settings: &Settings) -> Result<Vec<ListedFile>> {
        let (this, pattern) = (self.clone(), pattern.to_owned());
        let ignore_missing = settings.engine_file_empty_if_not_exists;
        let paths = tokio::task::spawn_blocking(move || this.paths(&pattern, ignore_missing));
        let mut files = Vec::new();
        for path in paths.await.map_err(|error| err!(LogicalError, "{error}"))?? {
            files.push(self.describe(&path).await?);
        }
        files.retain(|file| file.object.size() > 0 || !settings.engine_file_skip_empty_files);
        Ok(files)
    }

    fn paths(&self, pattern: &str, ignore_missing: bool) -> Result<Vec<String>> {
        let mut relative = self.relative(pattern)?;
        let written = self.root.join(&relative);
        if written.is_dir() {
            relative = Path::new(&relative).join("*").to_string_lossy().into_owned();
        }
        let glob = Glob::parse(&relative)?;
        if glob.is_plain() || written.is_file() {
            self.resolve_relative(&relative)?;
            return match written.is_file() {
                true => Ok(vec![relative]),
                false if ignore_missing => Ok(vec![]),
                false => bail!(FileDoesntExist, "File {} does not exist", written.display()),
            };
        }
        let (folder, depth) = glob.folder();
        if !self.is_inside(&self.root.join(folder)) && self.root.join(folder).exists() {
            return Err(self.outside(pattern));
        }
        let mut paths = self.walk(folder, depth);
        let size = |path: &str| fs::metadata(self.root.join(path)).map_or(0, |file| file.len());
        paths.retain(|path| glob.matches(path) && !glob.passes_over(path, size(path)));
        paths.sort();
        Ok(paths)
    }

    /// The files under `folder`. Passes over what leads outside, and enters each folder once.
    fn walk(&self, folder: &str, depth: Option<usize>) -> Vec<String> {
        let (mut files, mut entered) = (Vec::new(), HashSet::new());
        let mut folders = vec![(folder.to_owned(), 1)];
        while let Some((folder, level)) = folders.pop() {
            let full = self.root.join(&folder);
            if !full.canonicalize().is_ok_and(|resolved| entered.insert(resolved)) {
                continue;
            }
            for entry in fs::read_dir(full).into_iter().flatten().flatten() {
                let (name, full) = (format!("{folder}{}", entry.file_name().to_string_lossy()), entry.path());
                if entry.file_type().is_ok_and(|kind| kind.is_symlink()) && !self.is_inside(&full) {
                    continue;
                } else if full.is_file() {
                    files.push(name);
                } else if full.is_dir() && depth.is_none_or(|depth| level < depth) {
                    folders.push((name + "/", level + 1));
                }
            }
        }
        files
    }

    async fn describe(&self, relative: &str) -> Result<ListedFile> {
        let path = self.resolve_relative(relative)?;
        let change_time =
            || fs::metadata(self.resolved_root.join(path.as_ref())).map(|file| changed_at(&file));
        if let Some(wait) = time_to_settle(change_time()?).filter(|wait| *wait <= FINE_SETTLING_TIME) {
            tokio::time::sleep(wait).await;
        }
        let meta = self.reader.store().head(&path).await.map_err(store_error)?;
        let changed = change_time()?;
        let is_settled = time_to_settle(changed).is_none();
        let e_tag = meta.e_tag.unwrap_or_default();
        // Unlike the time of modification, the time of change cannot be set back.
        let version = is_settled.then(|| format!("{e_tag}{changed:?}"));
        Ok(ListedFile {
            object: self.reader.object(path, meta.size, Some(&e_tag), version.as_deref()),
            path: self.root.join(relative).to_string_lossy().into_owned(),
            modified: meta.last_modified.into(),
            e_tag,
        })
    }

    /// The path from the folder on, without `.` and `..`.
    fn relative(&self, path: &str) -> Result<String> {
        let full = normalize(&self.start.join(path));
        let inside = full.strip_prefix(&self.root).or_else(|_| full.strip_prefix(&self.resolved_root));
        Ok(inside.map_err(|_| self.outside(path))?.to_string_lossy().into_owned())
    }

    fn is_inside(&self, path: &Path) -> bool {
        path.canonicalize().is_ok_and(|resolved| resolved.starts_with(&self.resolved_root))
    }

    fn outside(&self, path: &str) -> Error {
        err!(DatabaseAccessDenied, "File `{path}` is not inside `{}`", self.root.display())
    }
}

/// `None` once a further change would give the file another time.
fn time_to_settle(changed: SystemTime) -> Option<Duration> {
    let is_fine = changed.duration_since(UNIX_EPOCH).is_ok_and(|time| time.subsec_nanos() % 10_000_000 != 0);
    (changed + if is_fine { FINE_SETTLING_TIME } else { SETTLING_TIME })
        .duration_since(SystemTime::now())
        .ok()
}

fn changed_at(file: &Metadata) -> SystemTime {
    UNIX_EPOCH + Duration::new(file.ctime().max(0) as u64, file.ctime_nsec() as u32)
}

fn normalize(path: &Path) -> PathBuf {
    let mut normal = PathBuf::new();
    for component in path.components() {
        match component {
            Component::ParentDir => drop(normal.pop()),
            Component::CurDir => {}
            _ => normal.push(component),
        }
    }
    normal
}
