//! A dictionary of strings. It copies each new one, so that it keeps no input batch alive.

use std::hash::BuildHasher;
use std::ops::Deref;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, ByteView, MAX_INLINE_VIEW_LEN, UInt32Array};
use arrow::buffer::Buffer;
use arrow::compute::take;
use foldhash::fast::FixedState;
use hothouse_core::Result;
use hothouse_functions::columns::Recurrences;
use hothouse_functions::columns::cpu::prefetch;
use hothouse_functions::columns::encoded::{Encoded, PerDictionary, as_encoded, decoded, repays};

use super::Dictionary;
use super::slots::{CHUNK, Slots, mix};
use super::u64_table::only_null;

const FIRST_BLOCK_BYTES: usize = 8 << 10;
const MAX_BLOCK_BYTES: usize = 2 << 20;
const RECENT: usize = 1 << 13;
const FEW_VALUES: usize = RECENT / 4;
const MIN_SHARING_ROWS: usize = 1024;
const PAUSE_BATCHES: u8 = 8;

#[derive(Default)]
pub struct StringHashTable {
    slots: Slots,
    /// An Arrow view holds a string of up to 12 bytes itself, and then compares as one number.
    views: Vec<u128>,
    blocks: Vec<Vec<u8>>,
    block_bytes: usize,
    null_code: Option<usize>,
    /// A cache in front of `slots`: the last code seen for each [`recent_slot`].
    recent: Vec<u16>,
    /// For how many batches not to look for shared strings, since the last had few.
    pause: u8,
    /// Our code for each entry of an encoded column's dictionary, from its first use on.
    translations: PerDictionary<Vec<u32>>,
}

fn is_inline(view: u128) -> bool {
    view as u32 <= MAX_INLINE_VIEW_LEN
}

#[inline(always)]
fn long_value<B: Deref<Target = [u8]>>(view: u128, blocks: &[B]) -> &[u8] {
    let ByteView { length, buffer_index, offset, .. } = view.into();
    &blocks[buffer_index as usize][offset as usize..][..length as usize]
}

#[inline(always)]
fn view_hash(view: u128) -> u64 {
    (view as u64 ^ ((view >> 64) as u64).rotate_left(29)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

#[inline(always)]
fn recent_slot(view: u128) -> usize {
    (view_hash(view) >> (u64::BITS - RECENT.ilog2())) as usize
}

impl StringHashTable {
    /// Returns false, having done nothing, if the dictionary is too large for so few rows.
    fn intern_encoded(&mut self, strings: &Encoded, codes: &mut [usize]) -> Result<bool> {
        const UNKNOWN: u32 = u32::MAX;
        let mut translations = std::mem::take(&mut self.translations);
        if translations.get(strings).is_none() && repays(strings) {
            translations.insert(strings, vec![UNKNOWN; strings.values().len()]);
        }
        let Some(translation) = translations.get(strings) else { return Ok(false) };
        let entries = strings.keys().values();
        let mut translate = |translation: &[u32]| {
            let mut all_bits = 0;
            for (code, &entry) in codes.iter_mut().zip(entries) {
                let own = translation[entry as usize];
                (*code, all_bits) = (own as usize, all_bits | own);
            }
            all_bits != UNKNOWN
        };
        if !translate(translation) {
            let (mut new, mut count) = (vec![0; entries.len()], 0);
            for &entry in entries {
                let own = &mut translation[entry as usize];
                new[count] = entry;
                count += usize::from(*own == UNKNOWN);
                *own = (*own).min(UNKNOWN - 1);
            }
            new.truncate(count);
            let (new, mut new_codes) = (UInt32Array::from(new), vec![0; count]);
            self.intern_plain(take(strings.values(), &new, None)?.as_binary_view(), &mut new_codes)?;
            new.values()
                .iter()
                .zip(new_codes)
                .for_each(|(&entry, code)| translation[entry as usize] = code as u32);
            translate(translation);
        }
        self.translations = translations;
        Ok(true)
    }

    fn intern_plain(&mut self, strings: &BinaryViewArray, codes: &mut [usize]) -> Result<()> {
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
                if self.views.len() < FEW_VALUES && self.blocks.is_empty() && strings.len() > CHUNK {
                    self.intern_few(views, strings.data_buffers(), codes)?;
                } else {
                    self.intern_chunk(views, strings.data_buffers(), codes)?;
                }
            }
            done = end;
        }
        Ok(())
    }

    /// Rows that came from one entry of a Parquet dictionary have equal views, so their string is hashed only once.
    /// Returns false, having done nothing, if that would not pay.
    fn intern_shared(&mut self, strings: &BinaryViewArray, codes: &mut [usize]) -> Result<bool> {
        let views = strings.views();
        if self.blocks.is_empty() || views.len() < MIN_SHARING_ROWS || strings.null_count() > 0 {
            return Ok(false);
        } else if self.pause > 0 {
            self.pause -= 1;
            return Ok(false);
        }
        let Some(shared) =
            Recurrences::find(views.len(), |row| view_hash(views[row]), |a, b| views[a] == views[b])
        else {
            self.pause = PAUSE_BATCHES;
            return Ok(false);
        };
        let few: Vec<_> = shared.firsts.iter().map(|row| views[*row as usize]).collect();
        let mut few_codes = vec![0; few.len()];
        for (views, codes) in few.chunks(CHUNK).zip(few_codes.chunks_mut(CHUNK)) {
            self.intern_chunk(views, strings.data_buffers(), codes)?;
        }
        codes.iter_mut().zip(shared.codes).for_each(|(code, first)| *code = few_codes[first as usize]);
        Ok(true)
    }

    /// The fast path for a few short values, such as countries: most rows take one comparison.
    fn intern_few(&mut self, views: &[u128], buffers: &[Buffer], codes: &mut [usize]) -> Result<()> {
        self.recent.resize(RECENT, 0);
        let (recent, known) = (&self.recent[..RECENT], &self.views[..]);
        let (mut missed, mut misses) = ([0u8; CHUNK], 0);
        for (row, (&view, code)) in views.iter().zip(&mut *codes).enumerate() {
            *code = usize::from(recent[recent_slot(view)]);
            if known.get(*code) != Some(&view) || Some(*code) == self.null_code {
                missed[misses] = row as u8;
                misses += 1;
            }
        }
        if misses == 0 {
            return Ok(());
        }
        let (mut rest, mut rest_codes) = ([0; CHUNK], [0; CHUNK]);
        let missed = &missed[..misses];
        rest.iter_mut().zip(missed).for_each(|(view, &row)| *view = views[usize::from(row)]);
        self.intern_chunk(&rest[..misses], buffers, &mut rest_codes[..misses])?;
        for ((&row, view), code) in missed.iter().zip(rest).zip(rest_codes) {
            codes[usize::from(row)] = code;
            self.recent[recent_slot(view)] = code as u16;
        }
        Ok(())
    }

    fn intern_chunk(&mut self, views: &[u128], buffers: &[Buffer], codes: &mut [usize]) -> Result<()> {
        let mut hashes = [0; CHUNK];
        hashes.iter_mut().zip(views).for_each(|(hash, &view)| *hash = hash_of(view, buffers));
        self.probe(views, &hashes[..views.len()], buffers, codes)
    }

    fn probe(
        &mut self,
        views: &[u128],
        hashes: &[u32],
        buffers: &[Buffer],
        codes: &mut [usize],
    ) -> Result<()> {
        self.slots.prepare(hashes)?;
        if self.slots.is_large() {
            let likely = || hashes.iter().filter_map(|&hash| self.slots.likely(hash, &self.views));
            likely().for_each(prefetch);
            if !self.blocks.is_empty() {
                likely()
                    .filter(|&&view| !is_inline(view))
                    .for_each(|&view| prefetch(&long_value(view, &self.blocks)[0]));
            }
        }
        for ((&view, &hash), code) in views.iter().zip(hashes).zip(codes) {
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
                let size = self.block_bytes.clamp(FIRST_BLOCK_BYTES, MAX_BLOCK_BYTES).max(value.len());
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

/// That of NULL is 0.
pub fn hashes_of(strings: &BinaryViewArray) -> Vec<u32> {
    let hash = |(row, view): (usize, &u128)| {
        if strings.is_valid(row) { hash_of(*view, strings.data_buffers()) } else { 0 }
    };
    strings.views().iter().enumerate().map(hash).collect()
}

impl Dictionary for StringHashTable {
    fn intern_hashed(&mut self, column: &ArrayRef, hashes: &[u32], codes: &mut Vec<usize>) -> Result<()> {
        let Some(strings) = column.as_binary_view_opt().filter(|strings| strings.null_count() == 0) else {
            return self.intern(column, codes);
        };
        codes.resize(strings.len(), 0);
        let mut chunks = strings.views().chunks(CHUNK).zip(hashes.chunks(CHUNK)).zip(codes.chunks_mut(CHUNK));
        chunks
            .try_for_each(|((views, hashes), codes)| self.probe(views, hashes, strings.data_buffers(), codes))
    }

    fn hashes(&self) -> Option<Vec<u32>> {
        Some(self.slots.hashes(self.views.len()))
    }

    fn intern(&mut self, column: &ArrayRef, codes: &mut Vec<usize>) -> Result<()> {
        codes.resize(column.len(), 0);
        if as_encoded(column).map(|strings| self.intern_encoded(strings, codes)).transpose()? == Some(true) {
            return Ok(());
        }
        let strings = decoded(column)?;
        match self.intern_shared(strings.as_binary_view(), codes)? {
            true => Ok(()),
            false => self.intern_plain(strings.as_binary_view(), codes),
        }
    }

    fn expect(&mut self, keys: usize) {
        self.slots.expect(keys);
        self.views.reserve(keys);
    }

    fn len(&self) -> usize {
        self.views.len()
    }

    fn bytes(&self) -> usize {
        self.slots.bytes()
            + size_of_val(&self.recent[..])
            + self.views.capacity() * size_of::<u128>()
            + self.block_bytes
    }

    fn finish(self: Box<Self>) -> Result<ArrayRef> {
        let nulls = only_null(self.null_code, self.views.len());
        let buffers: Vec<_> = self.blocks.into_iter().map(Buffer::from_vec).collect();
        Ok(Arc::new(BinaryViewArray::try_new(self.views.into(), buffers, nulls)?))
    }
}
