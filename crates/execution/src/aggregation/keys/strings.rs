//! A dictionary of strings. It copies each new one, so that it keeps no input batch alive.

use std::hash::BuildHasher;
use std::ops::Deref;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, ByteView, MAX_INLINE_VIEW_LEN};
use arrow::buffer::Buffer;
use foldhash::fast::FixedState;
use hothouse_core::Result;

use super::Dictionary;
use super::slots::{CHUNK, Slots, mix};
use super::words::only_null;

const FIRST_BLOCK_BYTES: usize = 8 << 10;
const LARGEST_BLOCK_BYTES: usize = 2 << 20;

#[derive(Default)]
pub struct Strings {
    slots: Slots,
    /// An Arrow view holds a string of up to 12 bytes itself, and then compares as one number.
    views: Vec<u128>,
    blocks: Vec<Vec<u8>>,
    block_bytes: usize,
    null_code: Option<usize>,
}

fn is_inline(view: u128) -> bool {
    view as u32 <= MAX_INLINE_VIEW_LEN
}

#[inline(always)]
fn long_value<B: Deref<Target = [u8]>>(view: u128, blocks: &[B]) -> &[u8] {
    let ByteView { length, buffer_index, offset, .. } = view.into();
    &blocks[buffer_index as usize][offset as usize..][..length as usize]
}

impl Strings {
    fn intern_chunk(&mut self, views: &[u128], buffers: &[Buffer], codes: &mut [usize]) -> Result<()> {
        let mut hashes = [0; CHUNK];
        hashes.iter_mut().zip(views).for_each(|(hash, &view)| *hash = hash_of(view, buffers));
        self.slots.prepare(&hashes[..views.len()])?;
        for ((&view, hash), code) in views.iter().zip(hashes).zip(codes) {
            let (known, blocks) = (&self.views, &self.blocks);
            let found = if is_inline(view) {
                self.slots.find_or_insert(hash, known.len(), |code| known[code] == view)
            } else {
                // The lower half of a view is the length and the first four bytes.
                let value = long_value(view, buffers);
                let is_key = |code: usize| {
                    known[code] as u64 == view as u64 && long_value(known[code], blocks) == value
                };
                self.slots.find_or_insert(hash, known.len(), is_key)
            };
            *code = found.unwrap_or_else(|| self.push(view, buffers));
        }
        Ok(())
    }

    fn push(&mut self, mut view: u128, buffers: &[Buffer]) -> usize {
        if !is_inline(view) {
            let value = long_value(view, buffers);
            if self.blocks.last().is_none_or(|block| block.capacity() - block.len() < value.len()) {
                let size = self.block_bytes.clamp(FIRST_BLOCK_BYTES, LARGEST_BLOCK_BYTES).max(value.len());
                self.blocks.push(Vec::with_capacity(size));
                self.block_bytes += size;
            }
            let index = self.blocks.len() - 1;
            let place = ByteView::from(view)
                .with_buffer_index(index as u32)
                .with_offset(self.blocks[index].len() as u32);
            self.blocks[index].extend_from_slice(value);
            view = place.as_u128();
        }
        self.views.push(view);
        self.views.len() - 1
    }
}

#[inline(always)]
fn hash_of(view: u128, buffers: &[Buffer]) -> u32 {
    if is_inline(view) {
        mix(view as u64, (view >> 64) as u64)
    } else {
        FixedState::default().hash_one(long_value(view, buffers)) as u32
    }
}

impl Dictionary for Strings {
    fn intern(&mut self, column: &ArrayRef, codes: &mut Vec<usize>) -> Result<()> {
        let strings = column.as_binary_view();
        codes.resize(strings.len(), 0);
        let all = [(0, strings.len())];
        let valid = strings.nulls().map_or(all.to_vec(), |nulls| nulls.valid_slices().collect());
        let mut done = 0;
        for (start, end) in valid.into_iter().chain([(strings.len(), strings.len())]) {
            if done < start {
                let null_code = self.null_code.unwrap_or_else(|| self.push(0, &[]));
                self.null_code = Some(null_code);
                codes[done..start].fill(null_code);
            }
            for (views, codes) in
                strings.views()[start..end].chunks(CHUNK).zip(codes[start..end].chunks_mut(CHUNK))
            {
                self.intern_chunk(views, strings.data_buffers(), codes)?;
            }
            done = end;
        }
        Ok(())
    }

    fn len(&self) -> usize {
        self.views.len()
    }

    fn bytes(&self) -> usize {
        self.slots.bytes() + self.views.capacity() * size_of::<u128>() + self.block_bytes
    }

    fn finish(self: Box<Self>) -> Result<ArrayRef> {
        let nulls = only_null(self.null_code, self.views.len());
        let buffers: Vec<_> = self.blocks.into_iter().map(Buffer::from_vec).collect();
        Ok(Arc::new(BinaryViewArray::try_new(self.views.into(), buffers, nulls)?))
    }
}
