//! Hashes that are alike for texts that share many n-grams, or many runs of words.

use std::collections::BTreeMap;
use std::ops::Range;

use crc::Crc;
use hothouse_core::{DataType, Result, bail, column};
use hothouse_functions::columns::{count_steps, numbers, strings};
use hothouse_functions::hash::city;
use hothouse_functions::{Call, Function, Kernel, TypedExpr, tokens};

use crate::strings::StringCall;

macro_rules! shingles {
    ($($name:literal, $arguments:literal, $description:literal, $bind:expr;)+) => {
        pub(crate) const FUNCTIONS: &[Function] = &[$(
            Function::new($name, (1, $arguments), $description, $bind),
            Function::new(concat!($name, "CaseInsensitive"), (1, $arguments), "The same, in any ASCII case.", $bind),
            Function::new(concat!($name, "UTF8"), (1, $arguments), "The same, of characters.", $bind),
            Function::new(concat!($name, "CaseInsensitiveUTF8"), (1, $arguments), "The same, of characters in any ASCII case.", $bind),
        )+];
    };
}

shingles! {
    "ngramSimHash", 2, "Charikar's SimHash of a string's n-grams.", sim_hash;
    "wordShingleSimHash", 2, "Charikar's SimHash of a string's runs of words.", sim_hash;
    "ngramMinHash", 3, "Hashes of the least and of the greatest hashes of a string's n-grams.", min_hash;
    "wordShingleMinHash", 3, "Hashes of the least and of the greatest hashes of its runs of words.", min_hash;
    "ngramMinHashArg", 3, "The n-grams with the least and the greatest hashes.", min_hash;
    "wordShingleMinHashArg", 3, "The runs of words with the least and the greatest hashes.", min_hash;
}

static CASTAGNOLI: Crc<u32> = Crc::<u32>::new(&crc::Algorithm { xorout: 0, ..crc::CRC_32_ISCSI });
const MIN_WORD: usize = 4;

#[derive(Clone, Copy)]
struct Shingler {
    size: usize,
    of_words: bool,
    of_characters: bool,
    /// The bit that is set in every byte.
    case: u8,
}

/// Where it lies, and its hash.
type Shingle = (Range<usize>, u64);

fn size_argument(call: &Call, index: usize, default: usize) -> Result<usize> {
    match (index < call.count()).then(|| call.constant_integer(index)).transpose()? {
        None => Ok(default),
        Some(size @ 1..=25) => Ok(size as usize),
        Some(_) => {
            bail!(ArgumentOutOfBound, "Argument {} of function {} must be from 1 to 25", index + 1, call.name)
        }
    }
}

impl Shingler {
    fn new(call: &Call) -> Result<Self> {
        call.expect_plain_string(0)?;
        let (name, size) = (call.name, size_argument(call, 1, 3)?);
        let case = if name.contains("CaseInsensitive") { 0x20 } else { 0 };
        Ok(Self { size, of_words: name.starts_with("word"), of_characters: name.ends_with("UTF8"), case })
    }

    /// A text that is too short for one n-gram is its own, and gives true.
    fn split(self, text: &[u8]) -> Result<(Vec<Shingle>, bool)> {
        let units = self.units(text);
        count_steps((text.len() * self.size) as u64)?;
        let shingle = |units: &[Range<usize>]| {
            let mut digest = CASTAGNOLI.digest();
            units
                .iter()
                .flat_map(|unit| &text[unit.clone()])
                .for_each(|byte| digest.update(&[byte | self.case]));
            match units.first().zip(units.last()) {
                Some((first, last)) => (first.start..last.end, digest.finalize().into()),
                None => (0..0, u64::MAX),
            }
        };
        Ok(match self.of_words {
            true => (units.windows(self.size.min(units.len()).max(1)).map(shingle).collect(), false),
            false if units.len() < self.size => (vec![shingle(&units)], true),
            // ClickHouse leaves out the first n-gram of characters.
            false => (units.windows(self.size).skip(self.of_characters.into()).map(shingle).collect(), false),
        })
    }

    fn units(self, text: &[u8]) -> Vec<Range<usize>> {
        if self.of_words {
            let start = |word: &[u8]| word.as_ptr().addr() - text.as_ptr().addr();
            return tokens(text)
                .filter(|word| word.len() >= MIN_WORD)
                .map(|word| start(word)..start(word) + word.len())
                .collect();
        }
        let unit = |start: usize| {
            let length = if self.of_characters { text.get(start)?.leading_ones().clamp(1, 4) } else { 1 };
            (start < text.len()).then(|| start..text.len().min(start + length as usize))
        };
        std::iter::successors(unit(0), |last| unit(last.end)).collect()
    }
}

fn sim_hash(call: &Call) -> Result<TypedExpr> {
    let shingler = Shingler::new(call)?;
    let hash = move |text: &[u8]| {
        let (shingles, is_short) = shingler.split(text)?;
        let is_usual =
            |bit: &u32| 2 * shingles.iter().filter(|(_, hash)| hash >> bit & 1 == 1).count() > shingles.len();
        Ok(if is_short {
            shingles[0].1
        } else {
            (0..u32::BITS).filter(is_usual).fold(0, |bits, bit| bits | 1 << bit)
        })
    };
    let kernel = Kernel::new(DataType::UInt64, move |input| {
        let texts = input.strings(0)?;
        Ok(numbers((0..input.rows()).map(|row| hash(texts.get(row))).collect::<Result<_>>()?))
    });
    call.apply(kernel, vec![call.argument(0)])
}

fn min_hash(call: &Call) -> Result<TypedExpr> {
    let (shingler, count, gives_text) =
        (Shingler::new(call)?, size_argument(call, 2, 6)?, call.name.contains("Arg"));
    let side = if gives_text { DataType::tuple(vec![DataType::String; count]) } else { DataType::UInt64 };
    let kernel = Kernel::new(DataType::tuple(vec![side; 2]), move |input| {
        let (texts, rows, mut sides) = (input.strings(0)?, input.rows(), [Vec::new(), Vec::new()]);
        for row in 0..rows {
            let firsts: BTreeMap<_, _> = shingler
                .split(texts.get(row))?
                .0
                .into_iter()
                .rev()
                .map(|(place, hash)| (hash, place))
                .collect();
            let sorted = Vec::from_iter(firsts);
            sides[0].push(Vec::from_iter(sorted.iter().take(count).rev().cloned()));
            sides[1].push(sorted[sorted.len().saturating_sub(count)..].to_vec());
        }
        let side = |kept: &Vec<Vec<(u64, Range<usize>)>>| {
            if !gives_text {
                return Ok(numbers(
                    kept.iter()
                        .map(|own| own.iter().fold(0, |all, (hash, _)| city::combine(all, *hash)))
                        .collect(),
                ));
            }
            let shingles = |rank: usize| {
                strings(rows, |row, out| {
                    out.extend(
                        kept[row].get(rank).map_or(&[][..], |(_, place)| &texts.get(row)[place.clone()]),
                    );
                    Ok(())
                })
            };
            column::tuple((0..count).map(shingles).collect::<Result<_>>()?, None, rows)
        };
        column::tuple(sides.iter().map(side).collect::<Result<_>>()?, None, rows)
    });
    call.apply(kernel, vec![call.argument(0)])
}
