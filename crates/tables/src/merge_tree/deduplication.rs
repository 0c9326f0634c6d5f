//! Tells an INSERT, or a block of it, that repeats an earlier one.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::row::{RowConverter, SortField};
use hothouse_core::Result;
use hothouse_storage::table::{TableChange, TableState, Token, short_hash};

use super::block::Block;
use crate::spec::TableSpec;

/// The hashes that an INSERT's commit records.
#[derive(Default)]
pub(super) struct Deduplication {
    pub hashes: Vec<String>,
    /// For hashes that expire, the time of the INSERT.
    pub at: Option<u64>,
}

impl Deduplication {
    pub fn tokens(&self, partitions: BTreeSet<String>) -> Vec<Arc<Token>> {
        let token = |hash: &String| {
            Arc::new(Token { hash: hash.clone(), partitions: partitions.clone(), at: self.at })
        };
        self.hashes.iter().map(token).collect()
    }
}

/// The row format does not depend on how the rows are cut into batches.
pub(super) fn hash_of(block: &Block) -> Result<String> {
    let mut hasher = blake3::Hasher::new();
    for batch in &block.batches {
        let converter = RowConverter::new(
            batch.columns().iter().map(|column| SortField::new(column.data_type().clone())).collect(),
        )?;
        converter.convert_columns(batch.columns())?.iter().for_each(|row| _ = hasher.update(row.data()));
    }
    Ok(short_hash(hasher.finalize().as_bytes()))
}

/// How many hashes the table remembers.
pub(super) fn window(spec: &TableSpec) -> usize {
    let settings = &spec.settings;
    (if spec.is_replicated() {
        settings.replicated_deduplication_window
    } else {
        settings.non_replicated_deduplication_window
    }) as usize
}

/// As in ClickHouse, a block's age is counted from the newest block, and not from now.
pub(super) fn expiry(spec: &TableSpec, state: &TableState, added: &[Arc<Token>]) -> Option<TableChange> {
    let before = added
        .iter()
        .filter_map(|token| token.at)
        .max()?
        .saturating_sub(spec.settings.replicated_deduplication_window_seconds);
    state.has_token_before(before).then_some(TableChange::ExpireTokens { before })
}
