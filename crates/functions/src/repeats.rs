//! Runs a slow kernel once for each distinct string of a batch. URLs, user agents and messages repeat a lot.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, UInt32Array};
use arrow::compute::take;
use foldhash::fast::FixedState;
use hothouse_core::Result;

use crate::columns::{Input, Recurrences, gather};

const MIN_ROWS: usize = 1024;
/// A few times what it takes to look a string up.
const SLOW_ROW: Duration = Duration::from_nanos(100);
/// After a batch without enough repeats, this many are not looked at.
const PAUSE_BATCHES: u32 = 16;

/// What one kernel's batches have shown. It decides only the speed.
#[derive(Default)]
pub(crate) struct Repeats {
    /// 0 until the kernel has been slow, and then a countdown that stays at 1 while looking pays.
    state: AtomicU32,
}

impl Repeats {
    pub fn run(&self, input: &Input, kernel: impl Fn(&Input) -> Result<ArrayRef>) -> Result<ArrayRef> {
        let mut varying = input.columns().iter().filter(|column| !column.is_constant());
        let only = varying.next().filter(|_| input.rows() >= MIN_ROWS && varying.next().is_none());
        let Some(strings) = only.and_then(|column| column.values().as_binary_view_opt()) else {
            return kernel(input);
        };
        match self.state.load(Relaxed) {
            0 => {}
            1 => match distinct(strings) {
                Some(Recurrences { firsts, codes }) => {
                    let firsts = UInt32Array::from(firsts);
                    let few = input.map_varying(firsts.len(), |values| Ok(take(values, &firsts, None)?))?;
                    return gather(&timed(&few, kernel, || {}, || self.state.store(0, Relaxed))?, codes);
                }
                None => self.state.store(1 + PAUSE_BATCHES, Relaxed),
            },
            pause => self.state.store(pause - 1, Relaxed),
        }
        let wake = || _ = self.state.compare_exchange(0, 1, Relaxed, Relaxed);
        timed(input, kernel, wake, || {})
    }
}

fn timed(
    input: &Input,
    kernel: impl Fn(&Input) -> Result<ArrayRef>,
    if_slow: impl FnOnce(),
    if_quick: impl FnOnce(),
) -> Result<ArrayRef> {
    let start = Instant::now();
    let result = kernel(input);
    if start.elapsed() >= SLOW_ROW * input.rows() as u32 {
        if_slow()
    } else {
        if_quick()
    }
    result
}

fn distinct(strings: &BinaryViewArray) -> Option<Recurrences> {
    let value = |row| strings.is_valid(row).then(|| strings.value(row));
    Recurrences::find(
        strings.len(),
        |row| FixedState::default().hash_one(value(row)),
        |a, b| value(a) == value(b),
    )
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::sync::Arc;

    use super::*;
    use crate::columns::Column;

    #[test]
    fn a_slow_kernel_sees_few_rows_if_many_repeat() {
        for (values, expected) in [(100, 101..400), (4000, 4000..4001)] {
            let texts = (0..4000).map(|row| (row % 9 > 0).then(|| format!("a long value, {}", row % values)));
            let texts: ArrayRef = Arc::new(texts.collect::<BinaryViewArray>());
            let (input, seen) = (Input::new(vec![Column::varying(texts.clone())], texts.len()), Cell::new(0));
            let kernel = |input: &Input| input.array(0).inspect(|_| seen.set(input.rows()));
            assert_eq!(&Repeats { state: 1.into() }.run(&input, kernel).unwrap(), &texts);
            assert!(expected.contains(&seen.get()));
        }
    }
}
