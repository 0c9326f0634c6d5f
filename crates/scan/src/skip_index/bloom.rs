//! A split-block Bloom filter as Parquet specifies it, but of any number of blocks, and probed where it lies.

const BLOCK_BYTES: usize = 32;
/// About one in 750 absent hashes then passes.
const BITS_PER_HASH: usize = 16;
const SALTS: [u32; 8] =
    [0x47b6_137b, 0x4497_4d91, 0x8824_ad5b, 0xa2b7_289d, 0x7054_95c7, 0x2df1_424b, 0x9efc_4947, 0x5c6b_fb31];

/// Lets every hash pass.
pub const FULL: [u8; BLOCK_BYTES] = [u8::MAX; BLOCK_BYTES];

/// `hashes` are distinct.
pub fn build(hashes: impl ExactSizeIterator<Item = u64>) -> Vec<u8> {
    let blocks = (hashes.len() * BITS_PER_HASH).div_ceil(8 * BLOCK_BYTES);
    let mut filter = vec![0; blocks * BLOCK_BYTES];
    hashes.flat_map(|hash| bits(hash, blocks)).for_each(|bit| filter[bit / 8] |= 1 << (bit % 8));
    filter
}

pub fn may_contain(filter: &[u8], hash: u64) -> bool {
    let blocks = filter.len() / BLOCK_BYTES;
    blocks > 0 && bits(hash, blocks).iter().all(|bit| filter[bit / 8] >> (bit % 8) & 1 == 1)
}

fn bits(hash: u64, blocks: usize) -> [usize; 8] {
    let start = (((hash >> 32) * blocks as u64) >> 32) as usize * 8 * BLOCK_BYTES;
    std::array::from_fn(|word| start + 32 * word + ((hash as u32).wrapping_mul(SALTS[word]) >> 27) as usize)
}

#[cfg(test)]
mod tests {
    use hothouse_functions::hash::mix::murmur;

    use super::*;

    #[test]
    fn it_has_its_members_and_few_others() {
        for count in [0, 1, 8192] {
            let filter = build((0..count).map(|member: u32| murmur(member.into())));
            assert!((0..count).all(|member| may_contain(&filter, murmur(member.into()))));
            let others = (10_000..110_000).filter(|other| may_contain(&filter, murmur(*other))).count();
            assert!(others <= 200.min(count as usize), "{others} pass among {count}");
        }
    }

    #[test]
    fn its_bits_are_those_of_the_stored_format() {
        let set =
            |filter: Vec<u8>| Vec::from_iter((0..256).filter(|bit| filter[bit / 8] >> (bit % 8) & 1 == 1));
        assert_eq!(set(build([1].into_iter())), [8, 40, 81, 116, 142, 165, 211, 235]);
    }
}
