//! A small value that each commit replaces whole.

use std::sync::Arc;
use std::time::Duration;

use hothouse_core::Result;
use object_store::path::Path;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Log, LogStore, State};

pub trait Content: Default + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static {}

impl<T: Default + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static> Content for T {}

#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
struct Whole<T>(Arc<T>);

impl<T> Clone for Whole<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Content> State for Whole<T> {
    type Change = Arc<T>;

    fn apply(&mut self, change: &Arc<T>) {
        self.0 = change.clone();
    }
}

pub struct Document<T: Content>(Arc<Log<Whole<T>>>);

impl<T: Content> Document<T> {
    /// Kept in the folder `name`. Reads nothing yet: [`Self::refresh`] does.
    pub fn new(store: Arc<LogStore>, name: &str) -> Self {
        Self(Log::new(store, Path::from(name)))
    }

    /// What this server knows, without asking the store.
    pub fn current(&self) -> Arc<T> {
        self.0.current().state.0.clone()
    }

    /// See [`Log::refresh`].
    pub async fn refresh(&self, max_age: Duration) -> Result<Arc<T>> {
        Ok(self.0.refresh(max_age).await?.state.0.clone())
    }

    /// If the log is damaged, continues it with the newest value that can be read.
    pub async fn restore(&self) -> Result<()> {
        self.0.restore_with(|mut left| left.changes.pop().map_or(left.base, Whole)).await
    }

    /// Replaces the newest value by what `change` makes of it. `change` runs again after a lost race.
    pub async fn update(&self, mut change: impl FnMut(&T) -> Result<T> + Send + 'static) -> Result<Arc<T>> {
        self.0
            .commit(move |old| Ok(Some(change(&old.0)?).filter(|new| *new != *old.0).map(Arc::new)))
            .await?;
        if let Err(error) = self.0.collect().await {
            tracing::warn!("Cannot delete old commits: {error}");
        }
        Ok(self.current())
    }
}
