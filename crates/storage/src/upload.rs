//! Writes one object of any size, and leaves nothing behind if it does not finish.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hothouse_core::{Error, Result, err, memory};
use object_store::path::Path;
use object_store::{
    GetOptions, GetRange, MultipartUpload, ObjectStore, PutMode, PutOptions, PutPayload, PutPayloadMut,
};
use tokio::runtime::Handle;
use tokio::task::{JoinHandle, JoinSet};

use crate::store_error;
use crate::stores::ContestedPut;

const PIECES_IN_FLIGHT: usize = 2;
/// Shorter runs of bytes are copied together.
const MIN_SHARED_BYTES: usize = 8 << 10;
/// How long a failure waits for the abort, which then goes on in the background.
const ABORT_WAIT: Duration = Duration::from_secs(1);

/// An object of up to `piece_bytes` is one put, and a larger one is a multipart upload with equal pieces. That is
/// aborted when a call fails or is cancelled, or on drop: no listing shows its pieces, but they are billed.
pub struct Upload(
    /// Each call takes it, and puts it back only on success.
    Option<Box<Unfinished>>,
);

struct Unfinished {
    store: Arc<dyn ObjectStore>,
    path: Path,
    options: PutOptions,
    piece_bytes: usize,
    piece: PutPayloadMut,
    sent_bytes: u64,
    multipart: Option<Box<dyn MultipartUpload>>,
    in_flight: JoinSet<object_store::Result<()>>,
}

impl Upload {
    /// For a name that nobody else writes.
    pub fn new(store: Arc<dyn ObjectStore>, path: Path, piece_bytes: usize) -> Self {
        Self::with_options(store, path, piece_bytes, PutOptions::default())
    }

    /// For a name that others may write too. `mode` applies only to an object of one piece.
    pub fn contested(store: Arc<dyn ObjectStore>, path: Path, piece_bytes: usize, mode: PutMode) -> Self {
        let mut options = PutOptions::from(mode);
        options.extensions.insert(ContestedPut::default());
        Self::with_options(store, path, piece_bytes, options)
    }

    fn with_options(
        store: Arc<dyn ObjectStore>,
        path: Path,
        piece_bytes: usize,
        options: PutOptions,
    ) -> Self {
        Self(Some(Box::new(Unfinished {
            store,
            path,
            options,
            piece_bytes: piece_bytes.max(1),
            piece: PutPayloadMut::new(),
            sent_bytes: 0,
            multipart: None,
            in_flight: JoinSet::new(),
        })))
    }

    pub async fn put(&mut self, bytes: Bytes) -> Result<()> {
        let mut upload = self.take()?;
        if let Err(error) = upload.put(bytes).await {
            return Err(upload.fail(error).await);
        }
        self.0 = Some(upload);
        Ok(())
    }

    pub async fn finish(mut self) -> Result<()> {
        let mut upload = self.take()?;
        match upload.finish().await {
            Ok(()) => Ok(()),
            Err(error) => Err(upload.fail(error).await),
        }
    }

    fn take(&mut self) -> Result<Box<Unfinished>> {
        self.0.take().ok_or_else(|| err!(LogicalError, "An upload was used after it had been aborted"))
    }
}

impl Unfinished {
    /// A full piece is sent only once more bytes come, so the last one is never empty.
    async fn put(&mut self, mut bytes: Bytes) -> object_store::Result<()> {
        while !bytes.is_empty() {
            if self.piece.content_length() == self.piece_bytes {
                self.send_piece().await?;
            }
            let run = bytes.split_to(bytes.len().min(self.piece_bytes - self.piece.content_length()));
            if run.len() < MIN_SHARED_BYTES {
                self.piece.extend_from_slice(&run);
            } else {
                self.piece.push(run);
            }
        }
        Ok(())
    }

    async fn send_piece(&mut self) -> object_store::Result<PutPayload> {
        self.wait_until_in_flight(PIECES_IN_FLIGHT - 1).await?;
        let multipart = match &mut self.multipart {
            Some(multipart) => multipart,
            none => none.insert(self.store.put_multipart_opts(&self.path, Default::default()).await?),
        };
        let piece = std::mem::take(&mut self.piece).freeze();
        self.sent_bytes += piece.content_length() as u64;
        self.in_flight.spawn(memory::inherit(multipart.put_part(piece.clone())));
        Ok(piece)
    }

    async fn wait_until_in_flight(&mut self, pieces: usize) -> object_store::Result<()> {
        while self.in_flight.len() > pieces
            && let Some(sent) = self.in_flight.join_next().await
        {
            sent??;
        }
        Ok(())
    }

    /// If a reply is lost, the retry finds the name taken or the upload gone. The object then shows the truth.
    async fn finish(&mut self) -> object_store::Result<()> {
        use object_store::Error::{AlreadyExists, NotFound};
        if self.multipart.is_none() {
            let whole = std::mem::take(&mut self.piece).freeze();
            self.sent_bytes = whole.content_length() as u64;
            let outcome = self.store.put_opts(&self.path, whole.clone(), self.options.clone()).await;
            let was_retried = self.options.extensions.get().is_some_and(ContestedPut::was_retried);
            return match outcome {
                Err(AlreadyExists { .. }) if was_retried && self.is_stored(whole).await? => Ok(()),
                outcome => outcome.map(drop),
            };
        }
        let last_piece = self.send_piece().await?;
        self.wait_until_in_flight(0).await?;
        if let Some(multipart) = &mut self.multipart
            && let Err(error) = multipart.complete().await
            && !(matches!(error, NotFound { .. }) && self.is_stored(last_piece).await.unwrap_or(false))
        {
            return Err(error);
        }
        self.multipart = None;
        Ok(())
    }

    /// Whether the object has the size of all that was sent, and ends with `last_piece`.
    async fn is_stored(&mut self, last_piece: PutPayload) -> object_store::Result<bool> {
        let start = self.sent_bytes - last_piece.content_length() as u64;
        let options = GetOptions::new().with_range((start > 0).then_some(GetRange::Offset(start)));
        let stored = self.store.get_opts(&self.path, options).await?;
        Ok(stored.meta.size == self.sent_bytes && stored.bytes().await? == Bytes::from(last_piece))
    }

    async fn fail(&mut self, error: object_store::Error) -> Error {
        if let Some(abort) = self.abort() {
            drop(tokio::time::timeout(ABORT_WAIT, abort).await);
        }
        store_error(error)
    }

    fn abort(&mut self) -> Option<JoinHandle<()>> {
        let (mut multipart, mut in_flight) = (self.multipart.take()?, std::mem::take(&mut self.in_flight));
        let abort = async move {
            in_flight.shutdown().await;
            match multipart.abort().await {
                Ok(()) | Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => {
                    tracing::warn!("An upload could not be aborted: {}", store_error(error).message())
                }
            }
        };
        Some(Handle::try_current().ok()?.spawn(abort))
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        self.abort();
    }
}

#[cfg(test)]
mod tests {
    use object_store::ObjectStoreExt;
    use object_store::memory::InMemory;
    use tokio::sync::Semaphore;

    use super::*;
    use crate::Operation::{AbortUpload, CompleteUpload, Put, UploadPart};
    use crate::{Fault, Faults, intercept};

    fn start(piece_bytes: usize) -> (Upload, Arc<Faults>, Arc<InMemory>) {
        let (objects, faults) = (Arc::new(InMemory::new()), Arc::<Faults>::default());
        (Upload::new(intercept(objects.clone(), faults.clone()), "a".into(), piece_bytes), faults, objects)
    }

    #[tokio::test]
    async fn any_size_is_stored_whole_in_the_fewest_calls() {
        for (size, puts, pieces) in [(0, 1, 0), (20_000, 1, 0), (20_001, 0, 2), (60_000, 0, 3)] {
            let (mut upload, faults, objects) = start(20_000);
            let bytes: Bytes = (0..size).map(|_| rand::random::<u8>()).collect();
            for run in bytes.chunks(9000) {
                upload.put(bytes.slice_ref(run)).await.unwrap();
            }
            upload.finish().await.unwrap();
            assert_eq!(objects.get(&"a".into()).await.unwrap().bytes().await.unwrap(), bytes);
            assert_eq!([Put, UploadPart, AbortUpload].map(|call| faults.count(call)), [puts, pieces, 0]);
        }
    }

    #[tokio::test]
    async fn a_failure_of_any_piece_or_of_the_completion_aborts() {
        for call in 1..=5 {
            let (mut upload, faults, objects) = start(2);
            faults.break_call(call, Fault::Refuse);
            let put = upload.put("1234567".into()).await;
            assert!(upload.finish().await.is_err() && objects.head(&"a".into()).await.is_err(), "{put:?}");
            assert_eq!(faults.count(AbortUpload), 1, "call {call}");
        }
    }

    #[tokio::test]
    async fn two_pieces_are_in_flight_and_a_cancel_at_any_step_aborts() {
        for (bytes, held, calls) in
            [("123456789", UploadPart, 2), ("123", UploadPart, 2), ("123", CompleteUpload, 1)]
        {
            let (mut upload, faults, _) = start(2);
            faults
                .plan(move |call| (call.operation == held).then(|| Fault::Hold(Arc::new(Semaphore::new(0)))));
            let write = tokio::spawn(async move {
                upload.put(bytes.into()).await?;
                upload.finish().await
            });
            faults.wait_for(held, calls).await;
            write.abort();
            faults.wait_for(AbortUpload, 1).await;
            assert_eq!(faults.count(held), calls);
        }
    }
}
