//! A histogram whose bins follow the data, after Ben-Haim and Tom-Tov.

use arrow::array::ArrayRef;
use hothouse_core::{DataType, ErrorCode, Result, bail, column};
use hothouse_functions::aggregate::states::{HeapSize, pack};
use hothouse_functions::aggregate::{Aggregate, Bound, Signature};
use hothouse_functions::columns::{converted, numbers};

use crate::summary::{Summary, summarize};

const MAX_BINS: usize = 250;

pub(super) const AGGREGATES: &[Aggregate] =
    &[Aggregate::new("histogram", (1, 1), "An array of so many bins: (lower, upper, height).", bind)
        .parameters(1, 1)];

fn bind(call: &Signature) -> Result<Bound> {
    call.expect_native_number(0)?;
    let bins = call.size_parameter(0, 1..=MAX_BINS, ErrorCode::ParameterOutOfBound)?.unwrap_or(1);
    let read = |arguments: &[ArrayRef]| {
        let values = converted::<f64>(&arguments[0])?;
        if !values.iter().all(|value| value.is_finite()) {
            bail!(IncorrectData, "A histogram cannot take an infinite value or NaN");
        }
        Ok(values)
    };
    Ok(summarize(
        DataType::array(DataType::tuple(vec![DataType::Float64; 3])),
        Histogram { points: Vec::new(), min: f64::MAX, max: f64::MIN, bins },
        read,
        |histogram, all| all.push(histogram.report()),
        |all| {
            let part = |index: usize| numbers(all.iter().flatten().map(|bin| bin[index]).collect());
            column::list(column::offsets(all.iter().map(Vec::len))?, pack((0..3).map(part).collect())?)
        },
    ))
}

#[derive(Clone, Copy)]
struct Point {
    mean: f64,
    weight: f64,
}

#[derive(Clone)]
struct Histogram {
    points: Vec<Point>,
    min: f64,
    max: f64,
    bins: usize,
}

impl Histogram {
    fn push(&mut self, point: Point) {
        self.points.push(point);
        if self.points.len() >= 2 * self.bins {
            self.compress();
        }
    }

    /// Joins the neighbours that are lightest and closest, until the points are few enough and all differ.
    fn compress(&mut self) {
        self.points.sort_by(|left, right| left.mean.total_cmp(&right.mean));
        loop {
            let costs = self
                .points
                .windows(2)
                .map(|two| (two[0].weight + two[1].weight) * (two[1].mean - two[0].mean));
            let cheapest = costs.enumerate().min_by(|left, right| left.1.total_cmp(&right.1));
            let Some((index, _)) = cheapest.filter(|&(_, cost)| self.points.len() > self.bins || cost == 0.0)
            else {
                return;
            };
            let (other, point) = (self.points.remove(index + 1), &mut self.points[index]);
            point.weight += other.weight;
            point.mean += other.weight * (other.mean - point.mean) / point.weight;
        }
    }

    fn report(&mut self) -> Vec<[f64; 3]> {
        self.compress();
        let bin = |(index, point): (usize, &Point)| {
            let side = |neighbour: Option<&Point>, end: f64| match neighbour {
                Some(other) => ((point.mean + other.mean) / 2.0, (other.weight + point.weight * 3.0) / 4.0),
                None => (end, point.weight),
            };
            let lower = side(self.points[..index].last(), self.min);
            let upper = side(self.points.get(index + 1), self.max);
            [lower.0, upper.0, (lower.1 + upper.1) / 2.0]
        };
        self.points.iter().enumerate().map(bin).collect()
    }
}

impl HeapSize for Histogram {
    fn heap_size(&self) -> usize {
        self.points.heap_size()
    }
}

impl Summary for Histogram {
    type Item = f64;
    type Output = Vec<[f64; 3]>;

    fn add(&mut self, value: f64) {
        (self.min, self.max) = (self.min.min(value), self.max.max(value));
        self.push(Point { mean: value, weight: 1.0 });
    }

    fn save(&self, words: &mut Vec<u64>) {
        let points = self.points.iter().flat_map(|point| [point.mean, point.weight]);
        words.extend([self.min, self.max].into_iter().chain(points).map(f64::to_bits));
    }

    fn accepts(&self, words: &[u64]) -> bool {
        let (pairs, rest) = words.as_chunks();
        rest.is_empty() && pairs.iter().skip(1).all(|&[_, weight]| f64::from_bits(weight) > 0.0)
    }

    fn merge(&mut self, words: &[u64]) {
        let mut pairs = words.as_chunks::<2>().0.iter().map(|pair| pair.map(f64::from_bits));
        let Some([min, max]) = pairs.next() else { return };
        (self.min, self.max) = (self.min.min(min), self.max.max(max));
        pairs.for_each(|[mean, weight]| self.push(Point { mean, weight }));
    }
}
