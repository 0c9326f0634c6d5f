//! A folder as a store whose writes survive a power cut.
//!
//! `LocalFileSystem` never syncs. Here a put or a multipart upload is synced before its name appears, so no
//! crash shows a half-written object, and the name is synced before the call returns. A copy is synced before it
//! returns. `PutMode::Update` is not supported.

use std::fmt;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path as FilePath, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use futures::FutureExt;
use futures::stream::BoxStream;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, PutMode,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};

use super::Space;

const STORED: PutResult = PutResult { e_tag: None, version: None };

#[derive(Debug)]
pub(crate) struct LocalStore {
    files: LocalFileSystem,
    root: Arc<FilePath>,
    space: Option<Arc<Space>>,
}

impl LocalStore {
    /// Creates the folder if need be.
    pub fn open(root: &FilePath) -> Result<Self> {
        fs::create_dir_all(root).map_err(io_error)?;
        let root: Arc<FilePath> = root.canonicalize().map_err(io_error)?.into();
        Ok(Self {
            files: LocalFileSystem::new_with_prefix(&root)?.with_automatic_cleanup(true),
            root,
            space: None,
        })
    }

    /// Keeps a reserve, so that `PutMode::Create` works on a full disk.
    pub fn with_space(self, space: Arc<Space>) -> Self {
        Self { space: Some(space), ..self }
    }

    pub fn root(&self) -> &FilePath {
        &self.root
    }

    fn target(&self, path: &Path, overwrites: bool) -> Result<Target> {
        let file = self.files.path_to_filesystem(path)?;
        Ok(Target { file, root: self.root.clone(), space: self.space.clone(), overwrites })
    }
}

#[derive(Clone, Debug)]
struct Target {
    file: PathBuf,
    root: Arc<FilePath>,
    space: Option<Arc<Space>>,
    overwrites: bool,
}

impl Target {
    fn put(self, payload: &PutPayload) -> io::Result<()> {
        let staged = self.stage()?;
        // After a failed sync, the bytes must be written again.
        let write = || staged.write(payload, 0).and_then(|()| staged.file.sync_all());
        staged.target.allocate(payload.content_length(), write)?;
        staged.publish()
    }

    fn stage(self) -> io::Result<Staged> {
        // A delete may remove the empty folder between the two steps.
        const ATTEMPTS: usize = 8;
        // `LocalFileSystem` leaves names that end in `#` and digits out of its listings.
        let mut path = self.file.clone().into_os_string();
        path.push(format!("#{}", rand::random::<u64>()));
        let path = PathBuf::from(path);
        let attempt =
            || path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| File::create_new(&path));
        let file =
            self.allocate(0, || (1..ATTEMPTS).find_map(|_| attempt().ok()).map_or_else(attempt, Ok))?;
        Ok(Staged { file, path, target: self })
    }

    /// Runs a step that takes `bytes` of the disk, and perhaps a block for a name.
    fn allocate<T>(&self, bytes: usize, step: impl Fn() -> io::Result<T>) -> io::Result<T> {
        match &self.space {
            Some(space) if self.overwrites => space.beside_reserve(bytes, step),
            Some(space) => space.drawing_on_reserve(bytes, step),
            None => step(),
        }
    }

    fn sync_folders(&self) -> io::Result<()> {
        let folders = self.file.ancestors().skip(1).take_while(|folder| folder.starts_with(&self.root));
        folders.into_iter().try_for_each(|folder| match File::open(folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            folder => folder?.sync_all(),
        })
    }
}

/// A file under a hidden name, which is removed on drop.
#[derive(Debug)]
struct Staged {
    file: File,
    path: PathBuf,
    target: Target,
}

impl Staged {
    fn write(&self, payload: &PutPayload, mut offset: u64) -> io::Result<()> {
        for chunk in payload {
            self.file.write_all_at(chunk, offset)?;
            offset += chunk.len() as u64;
        }
        Ok(())
    }

    fn publish(&self) -> io::Result<()> {
        let Self { path, target, .. } = self;
        let name = if target.overwrites { fs::rename } else { fs::hard_link };
        target.allocate(0, || name(path, &target.file))?;
        self.remove();
        target.sync_folders()
    }

    /// After a rename there is nothing to remove, and a leftover is invisible.
    fn remove(&self) {
        drop(fs::remove_file(&self.path));
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        self.remove();
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await?.map_err(io_error)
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
        let target = self.target(path, overwrite)?;
        match tokio::task::spawn_blocking(move || target.put(&payload)).await? {
            Ok(()) => Ok(STORED),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists && !overwrite => {
                Err(Error::AlreadyExists { path: path.to_string(), source: error.into() })
            }
            Err(error) => Err(io_error(error)),
        }
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        _options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let target = self.target(path, true)?;
        let staged = blocking(move || target.stage()).await?;
        Ok(Box::new(LocalUpload { staged: Some(Arc::new(staged)), offset: 0 }))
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
        let target = self.target(to, true)?;
        blocking(move || File::open(&target.file)?.sync_all().and_then(|()| target.sync_folders())).await
    }
}

#[derive(Debug)]
struct LocalUpload {
    /// `None` once it is completed or aborted.
    staged: Option<Arc<Staged>>,
    offset: u64,
}

fn has_ended() -> Error {
    io_error(io::Error::other("the upload has ended"))
}

#[async_trait]
impl MultipartUpload for LocalUpload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        let (staged, offset, bytes) = (self.staged.clone(), self.offset, data.content_length());
        self.offset += bytes as u64;
        let write = async move {
            let staged = staged.ok_or_else(has_ended)?;
            blocking(move || staged.target.allocate(bytes, || staged.write(&data, offset))).await
        };
        write.boxed()
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let staged = self.staged.take().ok_or_else(has_ended)?;
        let complete =
            move || staged.target.allocate(0, || staged.file.sync_all()).and_then(|()| staged.publish());
        blocking(complete).await.map(|()| STORED)
    }

    async fn abort(&mut self) -> Result<()> {
        let staged = self.staged.take();
        Ok(tokio::task::spawn_blocking(move || staged.iter().for_each(|staged| staged.remove())).await?)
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
