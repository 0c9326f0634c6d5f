//! CityHash64 of version 1.0.2, on which ClickHouse has stayed. The crates have only later ones.

const K0: u64 = 0xC3A5_C85C_97CB_3127;
const K1: u64 = 0xB492_B66F_BE98_F273;
const K2: u64 = 0x9AE1_6A3B_2F90_404F;
const K3: u64 = 0xC949_D7C7_509E_6557;

type Word = std::num::Wrapping<u64>;

const fn word(value: u64) -> Word {
    std::num::Wrapping(value)
}

#[inline]
pub fn hash64(bytes: &[u8]) -> u64 {
    match bytes.len() {
        0..=16 => up_to_16(bytes),
        17..=32 => up_to_32(bytes),
        33..=64 => up_to_64(bytes),
        _ => long(bytes),
    }
    .0
}

/// Hashes 128 bits to 64.
#[inline]
pub fn combine(low: u64, high: u64) -> u64 {
    pair(word(low), word(high)).0
}

#[inline]
fn pair(low: Word, high: Word) -> Word {
    let factor = word(0x9DDF_EA08_EB38_2D69);
    stir((high ^ stir((low ^ high) * factor)) * factor) * factor
}

#[inline]
fn stir(value: Word) -> Word {
    value ^ (value >> 47)
}

#[inline]
fn turn(value: Word, bits: u32) -> Word {
    word(value.0.rotate_right(bits))
}

#[inline]
fn read(bytes: &[u8], at: usize) -> Word {
    word(bytes[at..].first_chunk().map_or(0, |&eight| u64::from_le_bytes(eight)))
}

#[inline]
fn up_to_16(bytes: &[u8]) -> Word {
    let length = word(bytes.len() as u64);
    if bytes.len() > 8 {
        let last = read(bytes, bytes.len() - 8);
        return pair(read(bytes, 0), turn(last + length, bytes.len() as u32)) ^ last;
    }
    if let (Some(&first), Some(&last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        let [first, last] = [first, last].map(|four| word(u32::from_le_bytes(four).into()));
        return pair(length + (first << 3), last);
    }
    let Some(&last) = bytes.last() else { return word(K2) };
    let [first, middle, last] = [bytes[0], bytes[bytes.len() / 2], last].map(|byte| word(byte.into()));
    stir(((first + (middle << 8)) * word(K2)) ^ ((length + (last << 2)) * word(K3))) * word(K2)
}

fn up_to_32(bytes: &[u8]) -> Word {
    let end = bytes.len();
    let (a, b) = (read(bytes, 0) * word(K1), read(bytes, 8));
    let (c, d) = (read(bytes, end - 8) * word(K2), read(bytes, end - 16) * word(K0));
    pair(turn(a - b, 43) + turn(c, 30) + d, a + turn(b ^ word(K3), 20) - c + word(end as u64))
}

fn up_to_64(bytes: &[u8]) -> Word {
    let end = bytes.len();
    let half = |start: Word, second: Word, third: Word, fourth: Word| {
        let sum = start + second + third;
        (sum + fourth, turn(start + fourth, 52) + turn(sum, 31) + turn(start, 37) + turn(start + second, 7))
    };
    let at = |offset| read(bytes, offset);
    let front = half(at(0) + (word(end as u64) + at(end - 16)) * word(K0), at(8), at(16), at(24));
    let back = half(at(16) + at(end - 32), at(end - 24), at(end - 16), at(end - 8));
    let mixed = stir((front.0 + back.1) * word(K2) + (back.0 + front.1) * word(K0));
    stir(mixed * word(K0) + front.1) * word(K2)
}

/// A weak hash of 32 bytes, from two seeds.
#[inline]
fn seeded(bytes: &[u8], first: Word, second: Word) -> (Word, Word) {
    let (start, last) = (first + read(bytes, 0), read(bytes, 24));
    let sum = start + read(bytes, 8) + read(bytes, 16);
    (sum + last, turn(second + start + last, 21) + turn(sum, 44) + start)
}

fn long(bytes: &[u8]) -> Word {
    let (end, k1) = (bytes.len(), word(K1));
    let mut y = read(bytes, end - 16) ^ k1;
    let mut v = seeded(&bytes[end - 64..], word(end as u64), y);
    let mut w = seeded(&bytes[end - 32..], word(end as u64) * k1, word(K0));
    let mut z = (read(bytes, end - 56) ^ word(K0)) + stir(v.1) * k1;
    let mut x = turn(z + read(bytes, 0), 39) * k1;
    y = turn(y, 33) * k1;
    for block in bytes[..end - 1].as_chunks::<64>().0 {
        x = (turn(x + y + v.0 + read(block, 16), 37) * k1) ^ w.1;
        y = (turn(y + v.1 + read(block, 48), 42) * k1) ^ v.0;
        z = turn(z ^ w.0, 33);
        v = seeded(block, v.1 * k1, x + w.0);
        w = seeded(&block[32..], z + w.1, y);
        std::mem::swap(&mut z, &mut x);
    }
    pair(pair(v.0, w.0) + stir(y) * k1 + z, pair(v.1, w.1) + x)
}
