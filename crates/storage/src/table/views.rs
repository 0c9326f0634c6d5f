//! What a table's log says of materialized views. All of this is stored format.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// A view that took the table's rows with POPULATE. Every later insert must feed it, or know that it is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PopulatedView {
    pub view: Uuid,
    /// A version of the catalog that has the view.
    pub catalog_version: u64,
}

/// Where a refreshable view stands. It is in the log of the view's target, so that it commits with the rows.
/// Times are in milliseconds since 1970.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RefreshStatus {
    pub running: Option<RefreshClaim>,
    /// When the last attempt ended, and the server that made it.
    pub last_attempt: Option<(u64, String)>,
    /// When the last good one began and ended.
    pub last_success: Option<(u64, u64)>,
    /// The attempts that have failed in a row, and the last one's error.
    pub failures: u64,
    pub error: String,
    pub read_rows: u64,
    pub written_rows: u64,
}

/// Only the attempt that holds this can commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RefreshClaim {
    pub attempt: Uuid,
    /// Grows while the attempt is alive.
    pub renewals: u64,
}
