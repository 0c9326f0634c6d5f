//! The one wrapper that forwards every call of a store, so that a layer is just its hooks.

use std::fmt::{self, Debug};
use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Get,
    Head,
    List,
    Put,
    Copy,
    Delete,
    BeginUpload,
    UploadPart,
    CompleteUpload,
    AbortUpload,
}

impl Operation {
    pub fn is_read(self) -> bool {
        matches!(self, Self::Get | Self::Head | Self::List)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    pub operation: Operation,
    pub path: Path,
}

#[async_trait]
pub trait Interceptor: Debug + Send + Sync + 'static {
    /// An error keeps the call from the store.
    async fn before(&self, _call: &Call) -> Result<()> {
        Ok(())
    }

    /// Follows a call that succeeded and moved `bytes` of data. An error replaces the store's reply.
    async fn after(&self, _call: &Call, _bytes: u64) -> Result<()> {
        Ok(())
    }

    fn on_error(&self, _call: &Call, error: Error) -> Error {
        error
    }
}

pub fn intercept(inner: Arc<dyn ObjectStore>, hooks: Arc<dyn Interceptor>) -> Arc<dyn ObjectStore> {
    Arc::new(Intercepted { inner, hooks })
}

#[derive(Debug)]
struct Intercepted {
    inner: Arc<dyn ObjectStore>,
    hooks: Arc<dyn Interceptor>,
}

/// One call on its way through the hooks.
#[derive(Clone, Debug)]
pub(super) struct Passage {
    hooks: Arc<dyn Interceptor>,
    call: Call,
}

impl Passage {
    pub fn new(hooks: &Arc<dyn Interceptor>, operation: Operation, path: &Path) -> Self {
        Self { hooks: hooks.clone(), call: Call { operation, path: path.clone() } }
    }

    pub async fn run<T>(
        &self,
        work: impl Future<Output = Result<T>>,
        bytes: impl Fn(&T) -> u64,
    ) -> Result<T> {
        self.hooks.before(&self.call).await?;
        let reply = work.await.map_err(|error| self.hooks.on_error(&self.call, error))?;
        self.hooks.after(&self.call, bytes(&reply)).await?;
        Ok(reply)
    }

    fn watch<T: 'static>(self, items: BoxStream<'static, Result<T>>) -> BoxStream<'static, Result<T>> {
        items.map_err(move |error| self.hooks.on_error(&self.call, error)).boxed()
    }
}

impl Intercepted {
    fn passage(&self, operation: Operation, path: &Path) -> Passage {
        Passage::new(&self.hooks, operation, path)
    }

    fn listing(
        &self,
        prefix: Option<&Path>,
        offset: Option<&Path>,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        let passage = self.passage(Operation::List, prefix.unwrap_or(&Path::default()));
        let (inner, prefix, offset) = (self.inner.clone(), prefix.cloned(), offset.cloned());
        let open = async move {
            let list = async {
                Ok(match &offset {
                    Some(offset) => inner.list_with_offset(prefix.as_ref(), offset),
                    None => inner.list(prefix.as_ref()),
                })
            };
            passage.run(list, |_| 0).await.map(|objects| passage.watch(objects))
        };
        stream::once(open).try_flatten().boxed()
    }
}

impl fmt::Display for Intercepted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.inner, f)
    }
}

#[async_trait]
impl ObjectStore for Intercepted {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let bytes = payload.content_length() as u64;
        self.passage(Operation::Put, path).run(self.inner.put_opts(path, payload, options), |_| bytes).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let passage = self.passage(Operation::BeginUpload, path);
        let inner = passage.run(self.inner.put_multipart_opts(path, options), |_| 0).await?;
        Ok(Box::new(InterceptedUpload { inner, hooks: self.hooks.clone(), path: path.clone() }))
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let head = options.head;
        let passage = self.passage(if head { Operation::Head } else { Operation::Get }, path);
        let bytes = |reply: &GetResult| if head { 0 } else { reply.range.end - reply.range.start };
        let mut reply = passage.run(self.inner.get_opts(path, options), bytes).await?;
        if let GetResultPayload::Stream(chunks) = reply.payload {
            reply.payload = GetResultPayload::Stream(passage.watch(chunks));
        }
        Ok(reply)
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let (before, after) = (self.hooks.clone(), self.hooks.clone());
        let admitted = paths.and_then(move |path| {
            let Passage { hooks, call } = Passage::new(&before, Operation::Delete, &path);
            async move { hooks.before(&call).await.map(|()| path) }
        });
        let deleted = self.inner.delete_stream(admitted.boxed());
        let deleted =
            self.passage(Operation::Delete, &Path::default()).watch(deleted).and_then(move |path| {
                let Passage { hooks, call } = Passage::new(&after, Operation::Delete, &path);
                async move { hooks.after(&call, 0).await.map(|()| path) }
            });
        deleted.boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.listing(prefix, None)
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        self.listing(prefix, Some(offset))
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let passage = self.passage(Operation::List, prefix.unwrap_or(&Path::default()));
        passage.run(self.inner.list_with_delimiter(prefix), |_| 0).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.passage(Operation::Copy, to).run(self.inner.copy_opts(from, to, options), |()| 0).await
    }
}

#[derive(Debug)]
struct InterceptedUpload {
    inner: Box<dyn MultipartUpload>,
    hooks: Arc<dyn Interceptor>,
    path: Path,
}

#[async_trait]
impl MultipartUpload for InterceptedUpload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        let bytes = data.content_length() as u64;
        let passage = Passage::new(&self.hooks, Operation::UploadPart, &self.path);
        let upload = self.inner.put_part(data);
        async move { passage.run(upload, |()| bytes).await }.boxed()
    }

    async fn complete(&mut self) -> Result<PutResult> {
        Passage::new(&self.hooks, Operation::CompleteUpload, &self.path)
            .run(self.inner.complete(), |_| 0)
            .await
    }

    async fn abort(&mut self) -> Result<()> {
        Passage::new(&self.hooks, Operation::AbortUpload, &self.path).run(self.inner.abort(), |()| 0).await
    }
}
