//! Skip indexes: for each granule of a part, a summary of an expression's values that can rule the granule out.
//!
//! They lie in the part's file between its row groups, in blocks that have checksums as pages do. The footer says where.
//! All of that, and the hashes in [`terms`] and [`bloom`], is stored format.

mod bloom;
mod build;
mod probe;
mod terms;

use std::collections::BTreeMap;

pub use build::IndexWriter;
use hothouse_storage::footer_value;
use parquet::file::metadata::ParquetMetaData;
pub use probe::{IndexPruner, names_in};
use serde::{Deserialize, Serialize};

/// A block is the unit of reading.
const GRANULES_PER_BLOCK: usize = 16;

/// Where a file's indexes are.
#[derive(Default, Serialize, Deserialize)]
struct Directory {
    granule_rows: usize,
    /// By an index's id, the start and the end of each block.
    blocks: BTreeMap<String, Vec<(u64, u64)>>,
}

impl Directory {
    const FOOTER_KEY: &'static str = "hothouse.skip_indexes";

    fn of(footer: &ParquetMetaData) -> Option<Self> {
        let directory: Self = serde_json::from_str(footer_value(footer, Self::FOOTER_KEY)?).ok()?;
        (directory.granule_rows > 0).then_some(directory)
    }
}

/// The ids of the indexes that a part has.
pub fn stored_index_ids(footer: &ParquetMetaData) -> Vec<String> {
    Directory::of(footer).map_or(Vec::new(), |directory| directory.blocks.into_keys().collect())
}
