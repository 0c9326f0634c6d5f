//! Hashes of one integer.

/// The finalizer of MurmurHash3.
#[inline]
pub fn murmur(mut key: u64) -> u64 {
    key = (key ^ key >> 33).wrapping_mul(0xFF51_AFD7_ED55_8CCD);
    key = (key ^ key >> 33).wrapping_mul(0xC4CE_B9FE_1A85_EC53);
    key ^ key >> 33
}

/// Thomas Wang's hash of 64 bits to 32, with rotations where he shifts, as ClickHouse has it.
#[inline]
pub fn wang(mut key: u64, salt: u64) -> u32 {
    key ^= salt;
    key = (!key).wrapping_add(key << 18);
    key = (key ^ key.rotate_right(31)).wrapping_mul(21);
    key = (key ^ key.rotate_right(11)).wrapping_mul(65);
    (key ^ key.rotate_right(22)) as u32
}
