//! BACKUP and RESTORE.
//!
//! A backup is the tables' files as they are, and one manifest that is written last. Each statement is first prepared,
//! so that the server can check what it touches, and then run.
//!
//! - A backup is of one moment. One that fails leaves no manifest, and deletes what it wrote.
//! - A restore copies and verifies everything under no name, and only then commits.

mod manifest;
mod options;
mod place;
mod renaming;
mod restore;
mod selection;
mod staged;
mod write;

use std::sync::atomic::AtomicU64;

pub use self::options::Options;
pub use self::restore::Restore;
pub use self::write::Backup;

/// What a backup or a restore has done so far.
#[derive(Debug, Default)]
pub struct Totals {
    /// With those that a base backup holds.
    pub files: AtomicU64,
    pub bytes: AtomicU64,
    pub copied_files: AtomicU64,
    pub copied_bytes: AtomicU64,
}
