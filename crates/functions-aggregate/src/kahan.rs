//! A sum of floats that keeps what rounding takes from it.

use arrow::array::ArrayRef;
use hothouse_core::DataType;
use hothouse_functions::aggregate::Aggregate;
use hothouse_functions::aggregate::states::HeapSize;
use hothouse_functions::columns::{converted, numbers};

use crate::summary::{Summary, summarize};

pub(super) const AGGREGATES: &[Aggregate] =
    &[Aggregate::new("sumKahan", (1, 1), "A sum of floats that makes up for rounding.", |call| {
        call.expect_native_number(0)?;
        let read = |arguments: &[ArrayRef]| {
            Ok(converted::<f64>(&arguments[0])?.iter().map(|value| value.to_bits()).collect())
        };
        let report = |state: &mut Compensated, all: &mut Vec<f64>| all.push(state.sum);
        Ok(summarize(DataType::Float64, Compensated::default(), read, report, |all| Ok(numbers(all))))
    })];

#[derive(Clone, Default)]
struct Compensated {
    sum: f64,
    excess: f64,
}

impl HeapSize for Compensated {
    fn heap_size(&self) -> usize {
        0
    }
}

impl Summary for Compensated {
    type Item = u64;
    type Output = f64;

    fn add(&mut self, bits: u64) {
        let value = f64::from_bits(bits) - self.excess;
        let sum = self.sum + value;
        *self = Self { sum, excess: if sum.is_finite() { sum - self.sum - value } else { 0.0 } };
    }

    fn save(&self, words: &mut Vec<u64>) {
        words.extend([self.sum, -self.excess].map(f64::to_bits));
    }

    fn accepts(&self, words: &[u64]) -> bool {
        words.len() == 2
    }

    fn merge(&mut self, words: &[u64]) {
        words.iter().for_each(|bits| self.add(*bits));
    }
}
