//! Counts a query's calls to a store, under ClickHouse's event names.

use async_trait::async_trait;
use hothouse_core::{Event, Events};
use object_store::Result;

use super::{Call, Flavour, Interceptor, Operation};

#[derive(Debug)]
pub(super) struct Counter {
    pub flavour: Flavour,
    pub events: Events,
}

#[async_trait]
impl Interceptor for Counter {
    async fn before(&self, call: &Call) -> Result<()> {
        if let Some(event) = call_event(self.flavour, call.operation) {
            self.events.increment(event);
        }
        if self.flavour == Flavour::S3 {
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
        let event = match (self.flavour, call.operation.is_read()) {
            (Flavour::Local, true) => Event::ReadBufferFromFileDescriptorReadBytes,
            (Flavour::Local, false) => Event::WriteBufferFromFileDescriptorWriteBytes,
            (Flavour::S3, true) => Event::ReadBufferFromS3Bytes,
            (Flavour::S3, false) => Event::WriteBufferFromS3Bytes,
            (Flavour::Azure, true) => Event::ReadBufferFromAzureBytes,
            (Flavour::Azure, false) => return Ok(()),
        };
        self.events.add(event, bytes);
        Ok(())
    }
}

fn call_event(flavour: Flavour, operation: Operation) -> Option<Event> {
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
    match flavour {
        Flavour::S3 => Some(s3),
        Flavour::Azure => azure,
        Flavour::Local => (operation == Operation::Get).then_some(Event::ReadBufferFromFileDescriptorRead),
    }
}
