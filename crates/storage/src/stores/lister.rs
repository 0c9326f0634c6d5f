//! Lists a bucket from any start of a key. `ObjectStore::list` can only start at a folder.

use std::sync::Arc;

use hothouse_core::{Events, Result};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore};

use super::intercept::Passage;
use super::{BaseStore, Operation, StoreKind, store_error};

pub(super) trait CloudStore: ObjectStore + PaginatedListStore {}

impl<T: ObjectStore + PaginatedListStore> CloudStore for T {}

/// A whole bucket.
#[derive(Clone, Debug)]
pub(crate) struct BucketLister {
    pub base: BaseStore,
    pub(super) pages: Arc<dyn CloudStore>,
    /// An S3 Express bucket refuses any other prefix.
    pub(super) lists_only_folders: bool,
}

impl BucketLister {
    /// The wanted objects whose keys start with `prefix`. With `is_shallow`, only those with no further slash.
    pub async fn list(
        &self,
        prefix: &str,
        is_shallow: bool,
        is_wanted: impl Fn(&ObjectMeta) -> bool,
        events: &Events,
    ) -> Result<Vec<ObjectMeta>> {
        let place = Path::parse(prefix).unwrap_or_default();
        let [counted, explained] = [self.base.counter(events), self.base.explainer.clone()]
            .map(|hooks| Passage::new(&hooks, Operation::List, &place));
        // Azure's client leaves out a blob whose whole name is the prefix.
        let shorter = prefix.strip_suffix(|last| last != '/').filter(|_| self.base.kind == StoreKind::Azure);
        let prefix = shorter.unwrap_or(prefix);
        let folder = &prefix[..prefix.rfind('/').map_or(0, |slash| slash + 1)];
        let prefix = if self.lists_only_folders { folder } else { prefix };
        let (mut objects, mut page_token) = (Vec::new(), None);
        loop {
            let delimiter = is_shallow.then(|| "/".into());
            let request = self.pages.list_paginated(
                Some(prefix),
                PaginatedListOptions { delimiter, page_token, ..Default::default() },
            );
            let page = counted.run(explained.run(request, |_| 0), |_| 0).await.map_err(store_error)?;
            objects.extend(page.result.objects.into_iter().filter(&is_wanted));
            page_token = page.page_token.filter(|token| !token.is_empty());
            if page_token.is_none() {
                return Ok(objects);
            }
        }
    }
}
