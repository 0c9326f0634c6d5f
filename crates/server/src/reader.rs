//! The user on whose behalf a statement reads.

use std::collections::BTreeSet;
use std::sync::Arc;

use hothouse_access::{Id, Principal, Snapshot};
use hothouse_catalog::max_age as tolerated_age;
use hothouse_core::{Result, Settings};

use crate::shared::Shared;

/// A user, with the access snapshot that was taken when their statement began.
#[derive(Clone)]
pub struct Reader {
    pub shared: Arc<Shared>,
    pub access: Arc<Snapshot>,
    pub principal: Arc<Principal>,
    pub roles: Option<BTreeSet<Id>>,
}

impl Reader {
    /// Loads the access changes of other servers. Only a statement that names a table or a SQL function needs
    /// this, so the others work while the store is unavailable.
    pub async fn refresh(&self, settings: &Settings) -> Result<()> {
        self.shared.access.recent_snapshot(tolerated_age(settings)).await.map(drop)
    }

    /// The same user, resolved against this server's latest access snapshot.
    pub fn current(&self) -> Result<Self> {
        let access = self.shared.access.snapshot();
        if Arc::ptr_eq(&access, &self.access) {
            return Ok(self.clone());
        }
        Ok(Self {
            principal: access.principal(self.principal.id, self.roles.as_ref())?,
            access,
            ..self.clone()
        })
    }
}
