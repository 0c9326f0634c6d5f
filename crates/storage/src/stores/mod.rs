//! Object stores, and the layers that count, delay, break and explain their calls.

#[cfg(test)]
mod aws_tests;
mod counting;
mod endpoint;
mod errors;
mod faults;
mod hosts;
mod intercept;
mod lister;
mod local;
mod region;
mod remote;
mod retry;
mod space;
mod transport;
mod web;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use hothouse_core::Events;
use object_store::{GetResult, GetResultPayload, ObjectStore};

use counting::Counter;
use errors::Explainer;
pub use errors::store_error;
pub use faults::{Fault, Faults};
pub(crate) use hosts::HostFilter;
pub use intercept::{Call, Interceptor, Operation, intercept};
pub(crate) use lister::BucketLister;
pub(crate) use local::LocalStore;
pub(crate) use remote::Connections;
pub(crate) use retry::ContestedPut;
pub(crate) use space::Space;
pub use web::{WebClient, WebReply, WebRequest};

/// Chooses the names of events and the codes of errors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StoreKind {
    Local,
    S3,
    Azure,
}

/// A store that all queries share, before any layer of theirs.
#[derive(Clone, Debug)]
pub(crate) struct BaseStore {
    store: Arc<dyn ObjectStore>,
    explainer: Arc<dyn Interceptor>,
    pub kind: StoreKind,
    /// Where it is, for people. Holds no secret.
    pub location: Arc<str>,
    /// Differs between any two stores that could answer one path differently, credentials included.
    pub identity: blake3::Hash,
}

impl BaseStore {
    pub fn new(store: Arc<dyn ObjectStore>, kind: StoreKind, location: &str, secrets: Vec<String>) -> Self {
        let identity = blake3::hash(format!("{location}\0{}", secrets.join("\0")).as_bytes());
        let location: Arc<str> = location.trim_end_matches('/').into();
        let explainer: Arc<dyn Interceptor> =
            Arc::new(Explainer { kind, location: location.clone(), secrets });
        Self { store: intercept(store, explainer.clone()), explainer, kind, location, identity }
    }

    pub fn counted(&self, events: &Events) -> Arc<dyn ObjectStore> {
        intercept(self.store.clone(), self.counter(events))
    }

    fn counter(&self, events: &Events) -> Arc<dyn Interceptor> {
        Arc::new(Counter { kind: self.kind, events: events.clone() })
    }
}

/// Makes every call wait, as a distant store would.
#[derive(Debug)]
pub struct Latency(pub Duration);

#[async_trait]
impl Interceptor for Latency {
    async fn before(&self, call: &Call) -> object_store::Result<()> {
        // Deletes travel in bulk.
        if !self.0.is_zero() && call.operation != Operation::Delete {
            tokio::time::sleep(self.0).await;
        }
        Ok(())
    }
}

/// The text of the first such element in a store's error document.
fn xml_element<'a>(document: &'a str, name: &str) -> Option<&'a str> {
    document.split_once(&format!("<{name}>"))?.1.split(['<', '\n']).next()
}

/// As `GetResult::into_stream`, but reads a local file in one piece.
pub(crate) fn body(reply: GetResult) -> BoxStream<'static, object_store::Result<Bytes>> {
    match reply.payload {
        GetResultPayload::Stream(chunks) => chunks,
        GetResultPayload::File(..) => stream::once(reply.bytes()).boxed(),
    }
}
