//! A store that logs are kept in, and the test of whether it is fit for them.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, stream};
use hothouse_core::{Clock, Events, Result, bail};
use object_store::path::Path;
use object_store::{Error as StoreError, ObjectStore, ObjectStoreExt, PutMode};
use tokio::sync::OnceCell;
use uuid::Uuid;

use super::contact::Contact;
use crate::store_error;

const RACES: usize = 3;
const RACERS: u8 = 6;

#[derive(Debug)]
pub struct LogStore {
    pub(super) name: String,
    pub(crate) objects: Arc<dyn ObjectStore>,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) events: Events,
    pub(super) contact: Contact,
    /// Why the store is unfit, once that is known.
    flaw: OnceCell<Option<&'static str>>,
}

impl LogStore {
    /// `objects` must be uncached, and durable once a put returns. `name` is the disk's, for errors.
    pub fn new(
        name: impl Into<String>,
        objects: Arc<dyn ObjectStore>,
        clock: Arc<dyn Clock>,
        events: Events,
    ) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            objects,
            clock,
            events,
            contact: Contact::default(),
            flaw: OnceCell::new(),
        })
    }

    /// Fails unless the store honours conditional puts. It is tested once; an error of the store
    /// leaves the question open.
    pub async fn check_writable(&self) -> Result<()> {
        let test = || async {
            let flaws =
                join_all((0..RACES).map(|_| self.race())).await.into_iter().collect::<Result<Vec<_>>>()?;
            Result::<_>::Ok(flaws.into_iter().flatten().next())
        };
        match self.flaw.get_or_try_init(test).await? {
            Some(flaw) => bail!(
                TableIsReadOnly,
                "Disk {} is read-only, because {flaw}, and commits could be lost",
                self.name
            ),
            None => Ok(()),
        }
    }

    /// The age of the oldest snapshot that a query has used since the store last answered.
    pub fn stale_snapshot_age(&self) -> Option<Duration> {
        self.contact.stale_snapshot_age(self.clock.now())
    }

    pub fn last_stale_read(&self) -> Option<SystemTime> {
        self.contact.last_stale_read()
    }

    /// Whether the store has been tested, and failed.
    pub fn is_unfit(&self) -> bool {
        self.flaw.get().is_some_and(Option::is_some)
    }

    async fn race(&self) -> Result<Option<&'static str>> {
        let path = Path::from_iter(["probes".to_owned(), Uuid::new_v4().simple().to_string()]);
        let create = |racer: u8| self.objects.put_opts(&path, vec![racer].into(), PutMode::Create.into());
        let mut outcomes = join_all((0..RACERS).map(create)).await;
        let stored = self.read(&path).await;
        outcomes.push(create(RACERS).await);
        let _ = self.delete(vec![path.clone()]).await;

        let mut winners = Vec::new();
        for (racer, outcome) in (0..).zip(outcomes) {
            match outcome {
                Ok(_) => winners.push(racer),
                Err(StoreError::AlreadyExists { .. } | StoreError::Precondition { .. }) => {}
                // A put that failed in another way might have won, had it been let through.
                Err(error) => return Err(store_error(error)),
            }
        }
        // S3 may answer all puts that race with a conflict. That shows no flaw.
        if matches!(stored, Ok(None)) && winners.iter().all(|winner| *winner == RACERS) {
            bail!(
                S3Error,
                "Disk {} refused all of several conditional puts that raced; try again",
                self.name
            );
        }
        // Zero winners is valid: a winner whose reply was lost retries, and is told that the object exists.
        Ok(match stored? {
            None => Some("an object that was just put could not be read"),
            Some(_) if winners.contains(&RACERS) => Some("its conditional puts overwrite an existing object"),
            Some(stored) if winners.iter().any(|winner| stored != [*winner][..]) => {
                Some("its conditional puts have more than one winner when they race")
            }
            Some(_) => None,
        })
    }

    pub(crate) async fn read(&self, path: &Path) -> Result<Option<Bytes>> {
        let bytes = match async { self.objects.get(path).await?.bytes().await }.await {
            Ok(bytes) => Some(bytes),
            Err(StoreError::NotFound { .. }) => None,
            Err(error) => return Err(store_error(error)),
        };
        self.contact.on_reply();
        Ok(bytes)
    }

    /// An object that is gone already is no error: servers collect garbage side by side.
    pub(crate) async fn delete(&self, paths: Vec<Path>) -> Result<()> {
        let mut outcomes = self.objects.delete_stream(stream::iter(paths).map(Ok).boxed());
        while let Some(outcome) = outcomes.next().await {
            match outcome {
                Ok(_) | Err(StoreError::NotFound { .. }) => {}
                Err(error) => return Err(store_error(error)),
            }
        }
        Ok(())
    }
}
