//! Which parts to merge.
//!
//! Only neighbours in a partition are merged, which keeps the order of inserts. A merge must at least
//! triple its largest part, so a row is rewritten a logarithmic number of times and a big part is
//! never rewritten for a small one.

use std::ops::Range;

const MIN_PARTS: usize = 5;
/// Each input of a merge holds some of its pages in memory.
pub const MAX_PARTS: usize = 32;
const MIN_GROWTH: u64 = 3;

/// The lowest cost of a merge, in bytes written for each part removed, and the run of `sizes` that has it.
pub fn best_run(sizes: &[u64], max_bytes: u64) -> Option<(u64, Range<usize>)> {
    let runs_from = |start: usize| {
        let grow = move |(total, largest): &mut (u64, u64), (size, count): (&u64, usize)| {
            (*total, *largest) = (total.saturating_add(*size), *size.max(largest));
            let pays = count >= MIN_PARTS && *total / MIN_GROWTH >= *largest;
            (*total <= max_bytes).then(|| pays.then(|| (*total / (count as u64 - 1), start..start + count)))
        };
        sizes[start..].iter().zip(1..=MAX_PARTS).scan((0, 0), grow).flatten()
    };
    (0..sizes.len()).flat_map(runs_from).min_by_key(|(price, _)| *price)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(sizes: &[u64]) -> Option<Range<usize>> {
        best_run(sizes, 10_000_000).map(|(_, run)| run)
    }

    #[test]
    fn small_parts_are_merged_without_the_big_one() {
        assert_eq!(run(&[90_000, 100, 100, 100, 100]), None);
        assert_eq!(run(&[90_000, 100, 100, 100, 100, 100, 100]), Some(1..7));
        assert_eq!(run(&[3_000_000; 6]), None);
    }

    #[test]
    fn steady_inserts_keep_few_parts_and_few_rewrites() {
        let (mut sizes, mut written, mut max_parts) = (Vec::new(), 0, 0);
        for insert in 0..10_000 {
            sizes.push(50 + insert * 37 % 100);
            while let Some(run) = run(&sizes) {
                let merged = sizes[run.clone()].iter().sum();
                written += merged;
                sizes.splice(run, [merged]);
            }
            max_parts = max_parts.max(sizes.len());
        }
        let rewrites = written / sizes.iter().sum::<u64>();
        assert!(max_parts <= 25 && rewrites <= 8, "{max_parts} parts, {rewrites} rewrites");
    }
}
