//! Finds the rows of a batch that repeat an earlier one, in one quick pass that may miss some.

const SLOTS: usize = 1 << 13;

pub struct Recurrences {
    /// The rows that were not found to repeat another, in order.
    pub firsts: Vec<u32>,
    /// For each row, a position in `firsts`.
    pub codes: Vec<u32>,
}

impl Recurrences {
    /// `None` as soon as it is unlikely that half of the rows repeat. The upper bits of a hash count.
    #[inline]
    pub fn find(
        rows: usize,
        hash: impl Fn(usize) -> u64,
        are_equal: impl Fn(usize, usize) -> bool,
    ) -> Option<Self> {
        const STEP: usize = 1024;
        let mut latest = vec![u32::MAX; SLOTS];
        let (mut firsts, mut codes) = (Vec::<u32>::with_capacity(rows / 2), vec![0; rows]);
        for (step, codes) in codes.chunks_mut(STEP).enumerate() {
            for (row, code) in (step * STEP..).zip(codes) {
                let slot = &mut latest[(hash(row) >> (u64::BITS - SLOTS.ilog2())) as usize];
                if !firsts.get(*slot as usize).is_some_and(|first| are_equal(*first as usize, row)) {
                    *slot = firsts.len() as u32;
                    firsts.push(row as u32);
                }
                *code = *slot;
            }
            if firsts.len() > (rows / 2).min((step + 1) * STEP * 7 / 8) {
                return None;
            }
        }
        Some(Self { firsts, codes })
    }
}
