//! Arrays as series: how well scores rank labels, how alike two arrays are, and the ways to choose from one.

use hothouse_core::{DataType, Result, bail, column};
use hothouse_functions::columns::{RowKeys, TakeIndices, converted, count_steps, recast, try_numbers};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};
use itertools::Itertools;

use super::build::parallel_arrays;
use crate::comparison::comparable_type;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new(
        "arrayROCAUC",
        (2, 3),
        "The area under the ROC curve of scores and labels; unscaled after `false`.",
        area,
    )
    .aliases(&["arrayAUC"]),
    Function::new("arrayAUCPR", (2, 2), "The area under their curve of precision and recall.", area)
        .aliases(&["arrayPRAUC"]),
    Function::new(
        "arrayLevenshteinDistance",
        (2, 2),
        "The fewest edits that make one array of the other.",
        edits,
    ),
    Function::new(
        "arrayLevenshteinDistanceWeighted",
        (4, 4),
        "The same, with a weight for each element.",
        edits,
    ),
    Function::new("arraySimilarity", (4, 4), "1 minus that distance over all the weights.", edits),
    Function::new("arrayCombinations", (2, 2), "Each choice of so many elements.", choices),
    Function::new("arrayPartialPermutations", (2, 2), "Each order of each such choice.", choices),
    Function::new("arrayPermutations", (1, 1), "Each order of the elements.", choices),
    Function::new(
        "arrayAutocorrelation",
        (1, 2),
        "The correlation of an array with itself, at each lag up to a limit.",
        autocorrelation,
    ),
];

fn expect_numbers(call: &Call, index: usize) -> Result<()> {
    let holds_numbers =
        |found: &DataType| matches!(found, DataType::Array(own) if own.is_integer() || own.is_float());
    call.expect(index, holds_numbers, "an array of integers or floats").map(drop)
}

fn area(call: &Call) -> Result<TypedExpr> {
    (0..2).try_for_each(|index| expect_numbers(call, index))?;
    let (is_roc, is_scaled) =
        (call.name == "arrayROCAUC", call.count() == 2 || call.constant_integer(2)? != 0);
    call.kernel(DataType::Float64, move |input| {
        let arrays = parallel_arrays(input, 2)?;
        let (scores, labels) =
            (converted::<f64>(&arrays[0].elements)?, converted::<f64>(&arrays[1].elements)?);
        try_numbers(input.rows(), |row| {
            let ranked =
                arrays[0].range(row).sorted_by(|a, b| scores[*b].total_cmp(&scores[*a])).collect_vec();
            let (mut area, mut right, mut wrong) = (0.0, 0.0, 0.0);
            for tied in ranked.chunk_by(|a, b| scores[*a] == scores[*b]) {
                let hits = tied.iter().filter(|at| labels[**at] > 0.0).count() as f64;
                let misses = tied.len() as f64 - hits;
                (right, wrong) = (right + hits, wrong + misses);
                area += if is_roc { misses * (right - hits / 2.0) } else { hits * right / (right + wrong) };
            }
            Ok(match is_roc {
                true if is_scaled => area / right / wrong,
                true => area,
                false => area / f64::max(right, 1.0),
            })
        })
    })
}

fn edits(call: &Call) -> Result<TypedExpr> {
    let shared = DataType::array(comparable_type(call.expect_array(0)?, call.expect_array(1)?)?);
    (2..call.count()).try_for_each(|index| expect_numbers(call, index))?;
    let (is_weighted, is_share) = (call.count() == 4, call.name == "arraySimilarity");
    let result = if is_weighted { DataType::Float64 } else { DataType::UInt32 };
    let kernel = Kernel::new(result.clone(), move |input| {
        let lists: Vec<_> = (0..input.columns().len()).map(|index| input.lists(index)).try_collect()?;
        let keys = [RowKeys::of(&lists[0].elements)?, RowKeys::of(&lists[1].elements)?];
        let all_weights: Vec<_> =
            lists[2..].iter().map(|own| converted::<f64>(&own.elements)).try_collect()?;
        let distances = try_numbers(input.rows(), |row| {
            let [a, b] = [0, 1].map(|side| lists[side].range(row));
            let [of_a, of_b] = [0, 1].map(|side| match is_weighted {
                true => all_weights[side][lists[side + 2].range(row)].to_vec(),
                false => vec![1.0; lists[side].range(row).len()],
            });
            if (of_a.len(), of_b.len()) != (a.len(), b.len()) {
                bail!(SizesOfArraysDontMatch, "An array and its weights differ in size");
            }
            let mut costs = vec![0.0];
            of_b.iter().for_each(|weight| costs.push(costs[costs.len() - 1] + weight));
            for (own, weight) in a.zip(&of_a) {
                count_steps(b.len() as u64)?;
                let mut diagonal = costs[0];
                costs[0] += weight;
                for (at, other) in b.clone().enumerate() {
                    let change = if keys[0].get(own) == keys[1].get(other) {
                        0.0
                    } else if is_weighted {
                        weight + of_b[at]
                    } else {
                        1.0
                    };
                    let least =
                        f64::min(diagonal + change, f64::min(costs[at + 1] + weight, costs[at] + of_b[at]));
                    diagonal = std::mem::replace(&mut costs[at + 1], least);
                }
            }
            let (distance, total) = (costs[b.len()], of_a.iter().chain(&of_b).sum::<f64>());
            Ok(if !is_share {
                distance
            } else if total == 0.0 {
                1.0
            } else {
                1.0 - distance / total
            })
        });
        recast(&distances?, &result)
    });
    call.apply(
        kernel,
        [call.cast(0, &shared)?, call.cast(1, &shared)?]
            .into_iter()
            .chain(call.arguments[2..].to_vec())
            .collect(),
    )
}

fn choices(call: &Call) -> Result<TypedExpr> {
    const MAX_ELEMENTS: usize = 1_000_000;
    call.expect_array(0)?;
    let sizes = (call.count() == 2).then(|| call.expect_integer(1)).transpose()?.is_some();
    let has_orders = call.name != "arrayCombinations";
    call.kernel(DataType::array(call.data_type(0).clone()), move |input| {
        let (arrays, sizes) = (input.lists(0)?, sizes.then(|| input.numbers::<i128>(1)).transpose()?);
        let (mut all, mut counts) = (Vec::new(), Vec::new());
        for row in 0..input.rows() {
            let (range, before) = (arrays.range(row), all.len());
            let size = sizes.as_ref().map_or(Some(range.len()), |sizes| usize::try_from(sizes.get(row)).ok());
            let Some(size) = size.filter(|size| *size <= range.len()) else {
                bail!(BadArguments, "The number of elements to choose must be from 0 to the array's size");
            };
            let most = MAX_ELEMENTS / size.max(1);
            if has_orders {
                all.extend(range.permutations(size).take(most + 1))
            } else {
                all.extend(range.combinations(size).take(most + 1))
            }
            if all.len() - before > most {
                bail!(TooLargeArraySize, "The choices would have more than {MAX_ELEMENTS} elements");
            }
            counts.push(all.len() - before);
            hothouse_core::memory::check()?;
        }
        let picks = TakeIndices::collect(all.len(), |choice, picks| {
            picks.extend(all[choice].iter().copied());
            Ok(())
        });
        column::list(column::offsets(counts)?, picks?.take(&arrays.elements)?)
    })
}

fn autocorrelation(call: &Call) -> Result<TypedExpr> {
    expect_numbers(call, 0)?;
    let most = if call.count() == 2 {
        call.constant_integer(1)?.clamp(0, i32::MAX.into()) as usize
    } else {
        usize::MAX
    };
    call.kernel(DataType::array(DataType::Float64), move |input| {
        let (arrays, mut all) = (input.lists(0)?, Vec::new());
        let values = converted::<f64>(&arrays.elements)?;
        for own in (0..input.rows()).map(|row| &values[arrays.range(row)]) {
            let mean = own.iter().sum::<f64>() / own.len() as f64;
            let at_lag =
                |lag: usize| own.iter().zip(&own[lag..]).map(|(a, b)| (a - mean) * (b - mean)).sum::<f64>();
            let spread = at_lag(0);
            for lag in 0..own.len().min(most) {
                count_steps(own.len() as u64)?;
                all.push(at_lag(lag) / spread);
            }
        }
        let lengths = (0..input.rows()).map(|row| arrays.range(row).len().min(most));
        column::list(column::offsets(lengths)?, hothouse_functions::columns::numbers(all))
    })
}
