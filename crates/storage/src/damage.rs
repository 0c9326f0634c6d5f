//! Which errors mean that a stored file is damaged, and the files of parts that this server has found so.

use std::collections::HashMap;
use std::sync::Arc;

use hothouse_core::{Error, ErrorCode};
use object_store::path::Path;
use parking_lot::Mutex;

/// Files that another server has collected are reported too, and are never asked for again.
const MAX_FILES: usize = 10_000;

pub fn is_damage(error: &Error) -> bool {
    matches!(error.code(), ErrorCode::CorruptedData | ErrorCode::ChecksumDoesntMatch)
}

/// Whether a file is damaged or of a newer format, so that asking again will not help.
pub fn is_unreadable(error: &Error) -> bool {
    is_damage(error) || error.code() == ErrorCode::UnknownFormatVersion
}

#[derive(Clone, Debug, Default)]
pub struct DamagedFiles(Arc<Mutex<HashMap<Path, Error>>>);

impl DamagedFiles {
    pub fn get(&self, path: &Path) -> Option<Error> {
        self.0.lock().get(path).cloned()
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    pub fn report(&self, path: &Path, error: &Error) {
        let mut files = self.0.lock();
        if files.len() >= MAX_FILES {
            files.clear();
        }
        if files.insert(path.clone(), error.clone()).is_none() {
            tracing::error!("A part's file is damaged or missing: {}", error.message());
        }
    }

    pub fn forget(&self, path: &Path) {
        self.0.lock().remove(path);
    }
}
