//! Random values, which are not fit for cryptography. An extra argument only tells calls apart.

use std::time::SystemTime;

use hothouse_core::{DataType, Nondeterminism, Result, bail, err};
use hothouse_functions::columns::{Number, fixed_strings, numbers, reserve_result, strings};
use hothouse_functions::{Bind, Call, Function, Kernel, TypedExpr, cast};
use rand::rngs::SmallRng;
use rand::{Rng, RngCore, SeedableRng};
use rand_distr::{Binomial, ChiSquared, Distribution, FisherF, Gamma, Poisson, StandardNormal, StudentT};

pub(super) const FUNCTIONS: &[Function] = &[
    random("rand", (0, 1), "A random UInt32.", |call| draw(call, DataType::UInt32, SmallRng::next_u32))
        .aliases(&["rand32"])
        .case_insensitive()
        .sees_nulls(),
    random("rand64", (0, 1), "A random UInt64.", |call| draw(call, DataType::UInt64, SmallRng::next_u64))
        .sees_nulls(),
    random("randCanonical", (0, 1), "A random float from 0 up to 1.", |call| {
        draw(call, DataType::Float64, Rng::random::<f64>)
    })
    .sees_nulls(),
    random("randUniform", (2, 3), "A random float between two constants.", |call| {
        let (min, max) = (parameter(call, 0)?, parameter(call, 1)?);
        draw(call, DataType::Float64, move |random| min + (max - min) * random.random::<f64>())
    }),
    random(
        "randNormal",
        (2, 3),
        "A normally distributed float, from its mean and standard deviation.",
        |call| {
            let (mean, deviation) = (parameter(call, 0)?, parameter(call, 1)?);
            draw(call, DataType::Float64, move |random| {
                mean + deviation * random.sample::<f64, _>(StandardNormal)
            })
        },
    ),
    random("randExponential", (1, 2), "An exponentially distributed float, from its rate.", |call| {
        let rate = parameter(call, 0)?;
        draw(call, DataType::Float64, move |random| -(1.0 - random.random::<f64>()).ln() / rate)
    }),
    Function::new("randConstant", (0, 1), "A random UInt32 that is the same for all rows.", |_| {
        TypedExpr::constant(&rand::random::<u32>().into(), DataType::UInt32)
    })
    .depends_on(Nondeterminism::Row)
    .sees_nulls(),
    random("randomString", (1, 2), "A string of random bytes.", |call| random_string(call, push_byte)),
    random("randomPrintableASCII", (1, 2), "A string of random printable characters.", |call| {
        random_string(call, |bits, out| out.push(b' ' + (bits % 95) as u8))
    }),
    random("randomStringUTF8", (1, 1), "A string of so many random characters.", |call| {
        random_string(call, |bits, out| {
            let character =
                char::from_u32(bits % u32::from(char::MAX)).unwrap_or(char::REPLACEMENT_CHARACTER);
            out.extend(character.encode_utf8(&mut [0; 4]).bytes());
        })
    }),
    random("randomFixedString", (1, 1), "A FixedString of random bytes.", |call| {
        call.call("toFixedString", vec![random_string(call, push_byte)?, call.argument(0)])
    }),
    random("fuzzBits", (2, 2), "A string with each bit flipped with a probability.", fuzz_bits),
    random("generateUUIDv4", (0, 1), "A random UUID.", |call| uuid(call, 4)).aliases(&["uuid"]).sees_nulls(),
    random("generateUUIDv7", (0, 1), "A random UUID that starts with the time.", |call| uuid(call, 7))
        .sees_nulls(),
    random("randBernoulli", (1, 2), "1 with a probability, or else 0.", |call| {
        let probability = parameter(call, 0)?;
        draw(call, DataType::UInt8, move |random| u8::from(random.random::<f64>() < probability))
    }),
    random("randBinomial", (2, 3), "The successes in so many trials with a probability.", |call| {
        sample(call, DataType::UInt64, Binomial::new(parameter(call, 0)? as u64, parameter(call, 1)?))
    }),
    random(
        "randNegativeBinomial",
        (2, 3),
        "The failures before so many successes with a probability.",
        |call| {
            let (successes, chance) = (parameter(call, 0)?, parameter(call, 1)?);
            let rates = Gamma::new(successes, (1.0 / chance - 1.0).max(f64::MIN_POSITIVE))
                .map_err(|error| err!(BadArguments, "{error}"))?;
            draw(call, DataType::UInt64, move |random| {
                Poisson::new(rates.sample(random)).map_or(0, |own| own.sample(random) as u64)
            })
        },
    ),
    random("randPoisson", (1, 2), "A count from Poisson's distribution, with a mean.", |call| {
        sample(
            call,
            DataType::UInt64,
            Poisson::new(parameter(call, 0)?).map(|own| own.map(|count: f64| count as u64)),
        )
    }),
    random("randChiSquared", (1, 2), "A float from the chi-squared distribution.", |call| {
        sample(call, DataType::Float64, ChiSquared::new(parameter(call, 0)?))
    }),
    random("randStudentT", (1, 2), "A float from Student's distribution.", |call| {
        sample(call, DataType::Float64, StudentT::new(parameter(call, 0)?))
    }),
    random("randFisherF", (2, 3), "A float from Fisher's distribution.", |call| {
        sample(call, DataType::Float64, FisherF::new(parameter(call, 0)?, parameter(call, 1)?))
    }),
    random("randLogNormal", (2, 3), "A float whose logarithm is normally distributed.", |call| {
        call.call("exp", vec![call.call("randNormal", call.arguments.clone())?])
    }),
];

const fn random(
    name: &'static str,
    arguments: (usize, usize),
    description: &'static str,
    bind: Bind,
) -> Function {
    Function::new(name, arguments, description, bind).depends_on(Nondeterminism::Row)
}

fn generator() -> SmallRng {
    SmallRng::from_rng(&mut rand::rng())
}

fn parameter(call: &Call, index: usize) -> Result<f64> {
    call.expect_native_number(index)?;
    match call.constant(index)?.as_f64() {
        Some(number) if number.is_finite() => Ok(number),
        _ => bail!(BadArguments, "Argument {} of function {} must be finite", index + 1, call.name),
    }
}

fn draw<T: Number>(
    call: &Call,
    result: DataType,
    next: impl Fn(&mut SmallRng) -> T + Send + Sync + 'static,
) -> Result<TypedExpr> {
    let kernel = Kernel::new(result, move |input| {
        let mut random = generator();
        Ok(numbers((0..input.rows()).map(|_| next(&mut random)).collect()))
    });
    call.apply(kernel.cheap(), call.arguments.clone())
}

fn sample<T: Number>(
    call: &Call,
    result: DataType,
    distribution: Result<impl Distribution<T> + Send + Sync + 'static, impl std::fmt::Display>,
) -> Result<TypedExpr> {
    let distribution =
        distribution.map_err(|error| err!(BadArguments, "In function {}: {error}", call.name))?;
    draw(call, result, move |random| distribution.sample(random))
}

fn push_byte(bits: u32, out: &mut Vec<u8>) {
    out.push(bits as u8);
}

fn random_string(call: &Call, push: fn(u32, &mut Vec<u8>)) -> Result<TypedExpr> {
    const MAX_LENGTH: u64 = 1 << 30;
    call.expect_native_number(0)?;
    call.kernel(DataType::String, move |input| {
        let (lengths, mut random) = (input.numbers::<u64>(0)?.map(|length| length), generator());
        if let Some(length) = lengths.iter().find(|length| **length > MAX_LENGTH) {
            bail!(TooLargeStringSize, "A random string of {length} bytes is too large");
        }
        reserve_result(lengths.iter().map(|length| u128::from(*length)).sum(), 4)?;
        strings(input.rows(), |row, out| {
            (0..lengths[row]).for_each(|_| push(random.next_u32(), out));
            Ok(())
        })
    })
}

fn fuzz_bits(call: &Call) -> Result<TypedExpr> {
    let data_type = call.expect_string(0)?.clone();
    call.expect(1, DataType::is_float, "a float")?;
    let probability = parameter(call, 1)?;
    if !(0.0..=1.0).contains(&probability) {
        bail!(ArgumentOutOfBound, "The probability of function fuzzBits must be from 0 to 1");
    }
    let fuzzed = call.kernel(DataType::String, move |input| {
        let (values, mut random) = (input.strings(0)?, generator());
        strings(input.rows(), |row, out| {
            let mut flips =
                || (0..8).fold(0, |flips, bit| flips | u8::from(random.random_bool(probability)) << bit);
            out.extend(values.get(row).iter().map(|byte| byte ^ flips()));
            Ok(())
        })
    });
    cast(fuzzed?, &data_type, call.context)
}

fn uuid(call: &Call, version: u8) -> Result<TypedExpr> {
    let started = call.context.now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    call.kernel(DataType::Uuid, move |input| {
        let mut random = generator();
        fixed_strings(input.rows(), 16, |_, bytes| {
            random.fill_bytes(bytes);
            if version == 7 {
                bytes[..6].copy_from_slice(&(started.as_millis() as u64).to_be_bytes()[2..]);
            }
            bytes[6] = bytes[6] & 0x0f | version << 4;
            bytes[8] = bytes[8] & 0x3f | 0x80;
            Ok(())
        })
    })
}
