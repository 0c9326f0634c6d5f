//! Counts a query's calls to a store, under ClickHouse's event names.

use async_trait::async_trait;
use hothouse_core::{Event, Events};
use object_store::Result;

use super::{Call, Interceptor, Operation, StoreKind};

#[derive(Debug)]
pub(super) struct Counter {
    pub kind: StoreKind,
    pub events: Events,
}

#[async_trait]
impl Interceptor for Counter {
    async fn before(&self, call: &Call) -> Result<()> {
        if let Some(event) = call_event(self.kind, call.operation) {
            self.events.increment(event);
        }
        if self.kind == StoreKind::S3 {
            let is_read = call.operation.is_read();
            self.events.increment(if is_read {
                Event::S3ReadRequestsCount
            } else {
                Event::S3WriteRequestsCount
            });
        }
        Ok(())
    }

    async fn after(&self, call: &Call, bytes: u64) -> Result<()> {
        let event = match (self.kind, call.operation.is_read()) {
            (StoreKind::Local, true) => Event::ReadBufferFromFileDescriptorReadBytes,
            (StoreKind::Local, false) => Event::WriteBufferFromFileDescriptorWriteBytes,
            (StoreKind::S3, true) => Event::ReadBufferFromS3Bytes,
            (StoreKind::S3, false) => Event::WriteBufferFromS3Bytes,
            (StoreKind::Azure, true) => Event::ReadBufferFromAzureBytes,
            (StoreKind::Azure, false) => return Ok(()),
        };
        self.events.add(event, bytes);
        Ok(())
    }
}

fn call_event(kind: StoreKind, operation: Operation) -> Option<Event> {
    let (s3, azure) = match operation {
        Operation::Get => (Event::S3GetObject, Some(Event::AzureGetObject)),
        Operation::Head => (Event::S3HeadObject, Some(Event::AzureGetProperties)),
        Operation::List => (Event::S3ListObjects, Some(Event::AzureListObjects)),
        Operation::Put => (Event::S3PutObject, Some(Event::AzureUpload)),
        Operation::Copy => (Event::S3CopyObject, Some(Event::AzureCopyObject)),
        Operation::Delete => (Event::S3DeleteObjects, Some(Event::AzureDeleteObjects)),
        Operation::BeginUpload => (Event::S3CreateMultipartUpload, None),
        Operation::UploadPart => (Event::S3UploadPart, Some(Event::AzureStageBlock)),
        Operation::CompleteUpload => (Event::S3CompleteMultipartUpload, Some(Event::AzureCommitBlockList)),
        Operation::AbortUpload => (Event::S3AbortMultipartUpload, None),
    };
    match kind {
        StoreKind::S3 => Some(s3),
        StoreKind::Azure => azure,
        StoreKind::Local => (operation == Operation::Get).then_some(Event::ReadBufferFromFileDescriptorRead),
    }
}
