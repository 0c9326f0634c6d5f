//! A folder as a store whose writes survive a power cut.
//!
//! `LocalFileSystem` never syncs. Here a put is synced before its name appears, so no crash shows a
//! half-written object, and the name is synced before the put returns. A multipart upload or a copy is
//! synced before it returns. `PutMode::Update` is not supported.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path as FilePath, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::BoxStream;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, PutMode,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};

#[derive(Debug)]
pub(crate) struct LocalStore {
    files: LocalFileSystem,
    root: Arc<FilePath>,
}

impl LocalStore {
    /// Creates the folder if need be.
    pub fn open(root: &FilePath) -> Result<Self> {
        fs::create_dir_all(root).map_err(io_error)?;
        let root: Arc<FilePath> = root.canonicalize().map_err(io_error)?.into();
        Ok(Self { files: LocalFileSystem::new_with_prefix(&root)?.with_automatic_cleanup(true), root })
    }

    pub fn root(&self) -> &FilePath {
        &self.root
    }

    fn target(&self, path: &Path) -> Result<Target> {
        Ok(Target { file: self.files.path_to_filesystem(path)?, root: self.root.clone() })
    }
}

#[derive(Clone, Debug)]
struct Target {
    file: PathBuf,
    root: Arc<FilePath>,
}

impl Target {
    fn put(&self, payload: &PutPayload, overwrite: bool) -> io::Result<()> {
        // `LocalFileSystem` leaves names that end in `#` and digits out of its listings.
        let mut staged = self.file.clone().into_os_string();
        staged.push(format!("#{}", rand::random::<u64>()));
        let outcome = self.create(staged.as_ref()).and_then(|mut file| {
            payload.iter().try_for_each(|chunk| file.write_all(chunk))?;
            file.sync_all()?;
            if overwrite { fs::rename(&staged, &self.file) } else { fs::hard_link(&staged, &self.file) }
        });
        // After a rename there is nothing to remove, and a leftover is invisible.
        drop(fs::remove_file(&staged));
        outcome.and_then(|()| self.sync_folders())
    }

    fn create(&self, file: &FilePath) -> io::Result<File> {
        // A delete may remove the empty folder between the two steps.
        const ATTEMPTS: usize = 8;
        let attempt =
            || file.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| File::create_new(file));
        (1..ATTEMPTS).find_map(|_| attempt().ok()).map_or_else(attempt, Ok)
    }

    fn sync_folders(&self) -> io::Result<()> {
        let folders = self.file.ancestors().skip(1).take_while(|folder| folder.starts_with(&self.root));
        folders.into_iter().try_for_each(|folder| match File::open(folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            folder => folder?.sync_all(),
        })
    }

    async fn sync(self) -> Result<()> {
        let sync = move || File::open(&self.file)?.sync_all().and_then(|()| self.sync_folders());
        tokio::task::spawn_blocking(sync).await?.map_err(io_error)
    }
}

fn io_error(error: io::Error) -> Error {
    Error::Generic { store: "local", source: error.into() }
}

impl fmt::Display for LocalStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.root.display().fmt(f)
    }
}

#[async_trait]
impl ObjectStore for LocalStore {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let overwrite = match options.mode {
            PutMode::Overwrite => true,
            PutMode::Create => false,
            PutMode::Update(_) => return self.files.put_opts(path, payload, options).await,
        };
        let target = self.target(path)?;
        match tokio::task::spawn_blocking(move || target.put(&payload, overwrite)).await? {
            Ok(()) => Ok(PutResult { e_tag: None, version: None }),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists && !overwrite => {
                Err(Error::AlreadyExists { path: path.to_string(), source: error.into() })
            }
            Err(error) => Err(io_error(error)),
        }
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let target = self.target(path)?;
        Ok(Box::new(SyncedUpload { inner: self.files.put_multipart_opts(path, options).await?, target }))
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.files.get_opts(path, options).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.files.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.files.list(prefix)
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        self.files.list_with_offset(prefix, offset)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.files.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.files.copy_opts(from, to, options).await?;
        self.target(to)?.sync().await
    }
}

#[derive(Debug)]
struct SyncedUpload {
    inner: Box<dyn MultipartUpload>,
    target: Target,
}

#[async_trait]
impl MultipartUpload for SyncedUpload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        self.inner.put_part(data)
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let result = self.inner.complete().await?;
        self.target.clone().sync().await?;
        Ok(result)
    }

    async fn abort(&mut self) -> Result<()> {
        self.inner.abort().await
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use object_store::ObjectStoreExt;

    use super::*;

    #[tokio::test]
    async fn racing_creates_have_one_winner_and_leave_nothing_behind() {
        let folder = tempfile::tempdir().unwrap();
        let (store, path) = (LocalStore::open(folder.path()).unwrap(), Path::from("log/1"));
        let puts = (0..8u8).map(|writer| store.put_opts(&path, vec![writer].into(), PutMode::Create.into()));
        let outcomes = join_all(puts).await;
        let lost = outcomes.iter().filter(|put| matches!(put, Err(Error::AlreadyExists { .. }))).count();
        let winner = outcomes.iter().position(Result::is_ok).unwrap();
        assert_eq!(lost, 7);
        assert_eq!(store.get(&path).await.unwrap().bytes().await.unwrap(), vec![winner as u8]);
        assert_eq!(fs::read_dir(folder.path().join("log")).unwrap().count(), 1);
    }
}
