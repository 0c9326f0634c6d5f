//! What a query found outside the server, kept so that the query cache can look for changes.

use std::sync::Arc;

use futures::future::BoxFuture;
use hothouse_core::{Result, ScanRecord};
use hothouse_planner::QueryContext;
use hothouse_storage::ListedFile;

/// `None` if a change could go unseen, as to a file without a strong ETag.
pub(crate) type Fingerprint = Option<blake3::Hash>;

type LookAgain = Box<dyn Fn(QueryContext) -> BoxFuture<'static, Result<Fingerprint>> + Send + Sync>;

pub struct FileListing {
    fingerprint: Fingerprint,
    look_again: LookAgain,
}

impl FileListing {
    pub(crate) fn record<
        S: Clone + Send + Sync + 'static,
        F: Future<Output = Result<Fingerprint>> + Send + 'static,
    >(
        context: &QueryContext,
        table_id: u128,
        fingerprint: Fingerprint,
        source: &S,
        look_again: fn(S, QueryContext) -> F,
    ) {
        let source = source.clone();
        let look_again: LookAgain = Box::new(move |context| Box::pin(look_again(source.clone(), context)));
        let detail = Arc::new(Self { fingerprint, look_again });
        context.dependencies.lock().scans.push(ScanRecord { table_id, detail });
    }

    pub async fn is_current(&self, context: &QueryContext) -> Result<bool> {
        Ok(self.fingerprint.is_some() && self.fingerprint == (self.look_again)(context.clone()).await?)
    }
}

pub(crate) fn fingerprint(files: &[ListedFile]) -> Fingerprint {
    let mut hasher = blake3::Hasher::new();
    for file in files {
        // The key covers the store, the path and the version; the time can be read as `_time`.
        hasher.update(format!("{:?} {:?}\n", file.object.key()?, file.modified).as_bytes());
    }
    Some(hasher.finalize())
}
