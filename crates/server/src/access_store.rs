//! Keeps the users, roles, policies and functions that SQL makes on `database_disk`, beside those of the
//! users file.

use std::sync::Arc;
use std::time::Duration;

use hothouse_access::{AccessControl, Directory, Snapshot};
use hothouse_core::{ErrorCode, Result};
use hothouse_storage::Storage;
use hothouse_storage::log::Document;

pub struct AccessStore {
    control: AccessControl,
    stored: Document<Directory>,
}

impl AccessStore {
    /// The server starts even if the store is unavailable, and then loads the entities on first use.
    pub async fn open(file: Directory, storage: &Storage) -> Result<Self> {
        let stored = Document::new(storage.log_store(&storage.config().database_disk)?, "access");
        match stored.refresh(Duration::ZERO).await {
            Err(error) if error.code() == ErrorCode::UnknownFormatVersion => return Err(error),
            Err(error) => tracing::error!("Cannot read the users made by SQL: {}", error.message()),
            Ok(_) => {}
        }
        Ok(Self { control: AccessControl::new(file), stored })
    }

    /// What this server knows, without asking the store.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.control.snapshot(|| self.stored.current())
    }

    /// Also has what other servers did up to `max_age` ago.
    pub async fn recent_snapshot(&self, max_age: Duration) -> Result<Arc<Snapshot>> {
        self.stored.refresh(max_age).await?;
        Ok(self.snapshot())
    }

    /// Recovers the newest entities that can be read, if their log is damaged.
    pub async fn restore(&self) -> Result<()> {
        self.stored.restore().await
    }

    pub fn set_file(&self, file: Directory) {
        self.control.set_file(file);
    }

    /// Stores what `change` makes of the newest entities. It runs again if another server got in between.
    pub async fn update(
        &self,
        change: impl Fn(&Snapshot) -> Result<Directory> + Send + 'static,
    ) -> Result<()> {
        let file = self.recent_snapshot(Duration::ZERO).await?.file.clone();
        self.stored
            .update(move |old| change(&Snapshot::new(file.clone(), Arc::new(old.clone()))))
            .await
            .map(drop)
    }
}
