//! The files that a query found, kept so that the query cache can look for changes.

use std::sync::Arc;

use hothouse_core::{Result, ScanRecord};
use hothouse_planner::QueryContext;
use hothouse_storage::ListedFile;

use crate::FileSpec;

pub struct FileListing {
    spec: FileSpec,
    /// `None` if a file has no strong ETag, so that a change to it could go unseen.
    fingerprint: Option<blake3::Hash>,
}

impl FileListing {
    pub(crate) fn record(context: &QueryContext, table_id: u128, spec: &FileSpec, files: &[ListedFile]) {
        let detail = Arc::new(Self { spec: spec.clone(), fingerprint: fingerprint(files) });
        context.dependencies.lock().scans.push(ScanRecord { table_id, detail });
    }

    pub async fn is_current(&self, context: &QueryContext) -> Result<bool> {
        Ok(self.fingerprint.is_some() && self.fingerprint == fingerprint(&self.spec.list(context).await?))
    }
}

fn fingerprint(files: &[ListedFile]) -> Option<blake3::Hash> {
    let mut hasher = blake3::Hasher::new();
    for file in files {
        // The key covers the store, the path and the version; the time can be read as `_time`.
        hasher.update(format!("{:?} {:?}\n", file.object.key()?, file.modified).as_bytes());
    }
    Some(hasher.finalize())
}
