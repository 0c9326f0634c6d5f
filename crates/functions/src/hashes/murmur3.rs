//! MurmurHash3, with a seed of 0.

pub(super) fn hash32(bytes: &[u8]) -> u32 {
    let scramble = |word: u32| word.wrapping_mul(0xCC9E_2D51).rotate_left(15).wrapping_mul(0x1B87_3593);
    let (words, tail) = bytes.as_chunks::<4>();
    let mut hash = words.iter().fold(0u32, |hash, &word| {
        (hash ^ scramble(u32::from_le_bytes(word))).rotate_left(13).wrapping_mul(5).wrapping_add(0xE654_6B64)
    });
    hash ^= scramble(little_endian(tail) as u32) ^ bytes.len() as u32;
    hash = (hash ^ hash >> 16).wrapping_mul(0x85EB_CA6B);
    hash = (hash ^ hash >> 13).wrapping_mul(0xC2B2_AE35);
    hash ^ hash >> 16
}

/// The two halves of the 128-bit hash, folded into one.
pub(super) fn hash64(bytes: &[u8]) -> u64 {
    const FIRST: u64 = 0x87C3_7B91_1142_53D5;
    const SECOND: u64 = 0x4CF5_AD43_2745_937F;
    let scramble = |block: u128| {
        let low = (block as u64).wrapping_mul(FIRST).rotate_left(31).wrapping_mul(SECOND);
        (low, ((block >> 64) as u64).wrapping_mul(SECOND).rotate_left(33).wrapping_mul(FIRST))
    };
    let (blocks, tail) = bytes.as_chunks::<16>();
    let (mut low, mut high) = (0u64, 0u64);
    for &block in blocks {
        let block = scramble(u128::from_le_bytes(block));
        low = (low ^ block.0).rotate_left(27).wrapping_add(high).wrapping_mul(5).wrapping_add(0x52DC_E729);
        high = (high ^ block.1).rotate_left(31).wrapping_add(low).wrapping_mul(5).wrapping_add(0x3849_5AB5);
    }
    let (tail, length) = (scramble(little_endian(tail)), bytes.len() as u64);
    let spread = |low: u64, high: u64| (low.wrapping_add(high), low.wrapping_add(high).wrapping_add(high));
    let (low, high) = spread(low ^ tail.0 ^ length, high ^ tail.1 ^ length);
    let (low, high) = spread(super::mix::murmur(low), super::mix::murmur(high));
    low ^ high
}

fn little_endian(bytes: &[u8]) -> u128 {
    bytes.iter().rfold(0, |word, &byte| word << 8 | u128::from(byte))
}
