//! The file beside a part that numbers its deleted rows, as a portable 64-bit Roaring bitmap.

use std::sync::Arc;

use arrow::array::BooleanBufferBuilder;
use arrow::buffer::BooleanBuffer;
use hothouse_core::{Result, err};
use parquet::file::metadata::RowGroupMetaData;
use roaring::RoaringTreemap;

use crate::{MemoryCache, Object, ObjectKey};

/// By the key of the bitmap's file.
pub type DeletedRowsCache = MemoryCache<ObjectKey, RowMasks>;

/// One for each row group of a part; `None` where no row is deleted.
pub type RowMasks = Arc<[Option<RowMask>]>;

#[derive(Clone, Debug)]
pub struct RowMask {
    pub live: BooleanBuffer,
}

pub async fn read_deleted_rows(object: &Object) -> Result<RoaringTreemap> {
    let bytes = object.read_checked(0..object.size()).await?;
    RoaringTreemap::deserialize_from(&bytes[..])
        .map_err(|error| object.damaged(err!(CorruptedData, "Cannot read {object} as a bitmap: {error}")))
}

pub async fn read_row_masks(
    object: &Object,
    row_groups: &[RowGroupMetaData],
    cache: Option<&DeletedRowsCache>,
) -> Result<RowMasks> {
    let slot = cache.zip(object.key());
    if let Some(masks) = slot.and_then(|(cache, key)| cache.get(&key, object.scan_id())) {
        return Ok(masks);
    }
    let (mut deleted, mut end) = (read_deleted_rows(object).await?.into_iter().peekable(), 0);
    let mask = |group: &RowGroupMetaData| {
        let (start, rows) = (end, group.num_rows() as usize);
        end += rows as u64;
        deleted.peek().filter(|row| **row < end)?;
        let mut live = BooleanBufferBuilder::new(rows);
        live.append_n(rows, true);
        while let Some(row) = deleted.next_if(|row| *row < end) {
            live.set_bit((row - start) as usize, false);
        }
        Some(RowMask { live: live.finish() })
    };
    let masks: RowMasks = row_groups.iter().map(mask).collect();
    if let Some((cache, key)) = slot {
        let bytes: usize = masks.iter().flatten().map(|mask| mask.live.len() / 8).sum();
        cache.insert(key, masks.clone(), bytes + size_of_val(&*masks), object.scan_id());
    }
    Ok(masks)
}
