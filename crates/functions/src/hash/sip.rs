//! ClickHouse's `sipHash128`: SipHash-2-4 with an ending that no library has.

/// The bytes of the hash, as a little-endian number.
pub fn hash128(bytes: &[u8]) -> u128 {
    keyed128([0; 2], bytes)
}

pub fn keyed128(key: [u64; 2], bytes: &[u8]) -> u128 {
    let mut state = [*b"somepseu", *b"dorandom", *b"lygenera", *b"tedbytes"].map(u64::from_be_bytes);
    state.iter_mut().zip(key.iter().cycle()).for_each(|(word, key)| *word ^= key);
    let (words, rest) = bytes.as_chunks();
    let mut last = [0; 8];
    last[..rest.len()].copy_from_slice(rest);
    last[7] = bytes.len() as u8;
    for word in words.iter().chain([&last]).map(|&word| u64::from_le_bytes(word)) {
        state[3] ^= word;
        state = round(round(state));
        state[0] ^= word;
    }
    state[2] ^= 0xff;
    let [a, b, c, d] = round(round(round(round(state))));
    u128::from(c ^ d) << 64 | u128::from(a ^ b)
}

#[inline]
fn round([a, b, c, d]: [u64; 4]) -> [u64; 4] {
    let (a, c) = (a.wrapping_add(b), c.wrapping_add(d));
    let (b, d) = (b.rotate_left(13) ^ a, d.rotate_left(16) ^ c);
    let (a, c) = (a.rotate_left(32).wrapping_add(d), c.wrapping_add(b));
    [a, b.rotate_left(17) ^ c, c.rotate_left(32), d.rotate_left(21) ^ a]
}
