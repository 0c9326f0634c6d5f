//! How much two strings differ.

use hothouse_core::{DataType, Result};
use hothouse_functions::columns::{Number, count_steps, reserve_result, try_numbers};
use hothouse_functions::{Call, Function, TypedExpr};

use super::utf8::Unit;

const EDITS: &str = "The fewest insertions, deletions and changes that make one string of the other.";
const ALIKE: &str = "Twice the longest common subsequence, over both lengths.";
const JACCARD: &str = "What both strings hold, over what either does.";

macro_rules! ngrams {
    ($($suffix:literal),+) => {
        pub(crate) const NGRAMS: &[Function] = &[$(
            Function::new(concat!("ngramDistance", $suffix), (2, 2), "The share of two strings' n-grams that only one has.", ngrams),
            Function::new(concat!("ngramSearch", $suffix), (2, 2), "The share of the second string's n-grams that the first has.", ngrams),
        )+];
    };
}
ngrams!("", "CaseInsensitive", "UTF8", "CaseInsensitiveUTF8");

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("stringSimilarityRatio", (2, 2), ALIKE, |call| measure(call, DataType::Float64, alike)),
    Function::new("stringSimilarityRatioUTF8", (2, 2), ALIKE, |call| measure(call, DataType::Float64, alike)),
    Function::new("editDistance", (2, 2), EDITS, |call| {
        measure(call, DataType::UInt64, |a, b| edits(a, b, false))
    })
    .aliases(&["levenshteinDistance", "levenshtein_distance"]),
    Function::new("editDistanceUTF8", (2, 2), EDITS, |call| {
        measure(call, DataType::UInt64, |a, b| edits(a, b, false))
    })
    .aliases(&["levenshteinDistanceUTF8"]),
    Function::new(
        "damerauLevenshteinDistance",
        (2, 2),
        "As `editDistance`, where a swap of neighbours is one edit.",
        |call| measure(call, DataType::UInt64, |a, b| edits(a, b, true)),
    ),
    Function::new("byteHammingDistance", (2, 2), "At how many positions two strings differ.", |call| {
        measure(call, DataType::UInt64, |a, b| {
            Ok((a.len().abs_diff(b.len()) + a.iter().zip(b).filter(|(a, b)| a != b).count()) as u64)
        })
    })
    .aliases(&["mismatches"]),
    Function::new("stringJaccardIndex", (2, 2), JACCARD, |call| measure(call, DataType::Float64, jaccard)),
    Function::new("stringJaccardIndexUTF8", (2, 2), JACCARD, |call| {
        measure(call, DataType::Float64, jaccard)
    }),
    Function::new("jaroSimilarity", (2, 2), "Jaro's similarity, from 0 to 1.", |call| {
        measure(call, DataType::Float64, jaro)
    }),
    Function::new("jaroWinklerSimilarity", (2, 2), "Jaro's similarity, raised for a common start.", |call| {
        measure(call, DataType::Float64, |a, b| {
            let (plain, start) = (jaro(a, b)?, a.iter().zip(b).take(4).take_while(|(a, b)| a == b).count());
            Ok(if plain > 0.7 { plain + start as f64 * 0.1 * (1.0 - plain) } else { plain })
        })
    }),
];

/// `compute` gets each byte or character as a number.
fn measure<T: Number>(
    call: &Call,
    result: DataType,
    compute: impl Fn(&[u32], &[u32]) -> Result<T> + Send + Sync + 'static,
) -> Result<TypedExpr> {
    (0..2).try_for_each(|index| call.expect_string(index).map(drop))?;
    let unit = Unit::of(call.name);
    call.kernel(result, move |input| {
        let (texts, mut symbols) = ([input.strings(0)?, input.strings(1)?], [Vec::new(), Vec::new()]);
        try_numbers(input.rows(), |row| {
            for (texts, symbols) in texts.iter().zip(&mut symbols) {
                reserve_result(texts.get(row).len() as u128, 4 * size_of::<u64>())?;
                symbols.clear();
                let number = |bytes: &[u8]| bytes.iter().fold(0, |all, byte| all << 8 | u32::from(*byte));
                symbols.extend(unit.each(texts.get(row)).map(number));
            }
            compute(&symbols[0], &symbols[1])
        })
    })
}

/// A row of the table at a time, so that a long one can be cancelled.
fn edits(a: &[u32], b: &[u32], swaps: bool) -> Result<u64> {
    let mut row = Vec::from_iter(0..=b.len() as u64);
    let (mut last, mut before_last) = (row.clone(), row.clone());
    for (i, own) in a.iter().enumerate() {
        count_steps(b.len() as u64)?;
        (before_last, last, row) = (last, row, before_last);
        row[0] = i as u64 + 1;
        for (j, other) in b.iter().enumerate() {
            row[j + 1] = (last[j] + u64::from(own != other)).min(last[j + 1] + 1).min(row[j] + 1);
            if swaps && i > 0 && j > 0 && *own == b[j - 1] && a[i - 1] == *other {
                row[j + 1] = row[j + 1].min(before_last[j - 1] + 1);
            }
        }
    }
    Ok(row[b.len()])
}

fn jaccard(a: &[u32], b: &[u32]) -> Result<f64> {
    let [a, b] = [a, b].map(std::collections::BTreeSet::from_iter);
    Ok(a.intersection(&b).count() as f64 / a.union(&b).count().max(1) as f64)
}

fn jaro(a: &[u32], b: &[u32]) -> Result<f64> {
    let reach = (a.len().max(b.len()) / 2).saturating_sub(1);
    let (mut is_taken, mut matched) = (vec![false; b.len()], Vec::new());
    for (i, own) in a.iter().enumerate() {
        count_steps(reach as u64)?;
        let mut near = i.saturating_sub(reach)..b.len().min(i + reach + 1);
        if let Some(j) = near.find(|j| !is_taken[*j] && b[*j] == *own) {
            is_taken[j] = true;
            matched.push(own);
        }
    }
    let others = b.iter().zip(is_taken).filter(|(_, is_taken)| *is_taken);
    let moved = others.zip(&matched).filter(|((other, _), own)| other != *own).count() as f64;
    let count = matched.len() as f64;
    Ok(match matched.len() {
        0 => 0.0,
        _ => (count / a.len() as f64 + count / b.len() as f64 + (count - moved / 2.0) / count) / 3.0,
    })
}

fn alike(a: &[u32], b: &[u32]) -> Result<f64> {
    let mut longest = vec![0usize; b.len() + 1];
    for own in a {
        count_steps(b.len() as u64)?;
        let mut diagonal = 0;
        for (at, other) in b.iter().enumerate() {
            let length = if own == other { diagonal + 1 } else { longest[at].max(longest[at + 1]) };
            diagonal = std::mem::replace(&mut longest[at + 1], length);
        }
    }
    Ok(if a.len() + b.len() == 0 { 1.0 } else { 2.0 * longest[b.len()] as f64 / (a.len() + b.len()) as f64 })
}

/// Of four bytes or three characters. ClickHouse counts their hashes, which may collide.
fn ngrams(call: &Call) -> Result<TypedExpr> {
    let (is_utf8, is_search) = (call.name.ends_with("UTF8"), call.name.starts_with("ngramSearch"));
    let lower = |own: &TypedExpr| match call.name.contains("CaseInsensitive") {
        true => call.call(if is_utf8 { "lowerUTF8" } else { "lower" }, vec![own.clone()]),
        false => Ok(own.clone()),
    };
    let call = call.with_arguments(call.arguments.iter().map(lower).collect::<Result<_>>()?);
    measure(&call, DataType::Float32, move |a, b| {
        let [a, b] = [a, b].map(|text| text.windows(4 - usize::from(is_utf8)));
        let (total, sought, mut left) =
            (a.len() + b.len(), b.len(), std::collections::HashMap::<_, usize>::new());
        b.for_each(|ngram| *left.entry(ngram).or_default() += 1);
        let shared = a
            .filter(|ngram| {
                left.get_mut(ngram).filter(|count| **count > 0).map(|count| *count -= 1).is_some()
            })
            .count();
        Ok(if is_search {
            1.0 - (sought - shared) as f32 / sought.max(1) as f32
        } else {
            (total - 2 * shared) as f32 / total.max(1) as f32
        })
    })
}
