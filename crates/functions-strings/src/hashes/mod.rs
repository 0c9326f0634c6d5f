//! Hash functions, bit for bit as in ClickHouse.

pub(crate) mod shingles;
mod values;

use arrow::array::ArrayRef;
use arrow::buffer::Buffer;
use crc::Crc;
use hmac::{Mac, SimpleHmac};
use hothouse_core::{DataType, Error, Result, bail, err};
use hothouse_formats::binary::ScalarBytes;
use hothouse_functions::columns::{Number, Strings, converted, fixed_strings, numbers, strings};
use hothouse_functions::hash::{city, sip};
use hothouse_functions::{Call, Function, TypedExpr};
use md5::Md5;
use murmur2::{murmur2, murmur64a};
use murmur3::{murmur3_32_of_slice, murmur3_x64_128_of_slice};
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};
use siphasher::sip::SipHasher24;
use xxhash_rust::{xxh3, xxh32, xxh64};

use self::values::{Algorithm, Key, hash_arguments, hash_arguments_wide, int_hash32, int_hash64, key_of};

const ANY: (usize, usize) = (0, Function::MANY);
const KEYED: (usize, usize) = (1, Function::MANY);

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("cityHash64", ANY, "CityHash of any values.", |call| {
        hash_arguments(
            call,
            Algorithm { words: Some(int_hash64), ..Algorithm::new(city::hash64, city::combine) },
        )
    }),
    Function::new("sipHash64", ANY, "SipHash of any values.", |call| {
        hash_arguments(call, Algorithm::with_key([0; 2], sip_hash))
    }),
    Function::new("sipHash128", ANY, "SipHash of any values, in 16 bytes.", |call| {
        hash_arguments_wide(call, Algorithm::with_key([0; 2], sip::keyed128))
    }),
    Function::new("sipHash128Reference", ANY, "The same, as its authors define it.", |call| {
        hash_arguments_wide(call, Algorithm::with_key([0; 2], reference_sip_hash))
    }),
    Function::new("sipHash64Keyed", KEYED, "`sipHash64`, after a key.", |call| {
        hash_arguments(call, Algorithm::with_key(key_of(call)?, sip_hash))
    }),
    Function::new("sipHash128Keyed", KEYED, "`sipHash128`, after a key.", |call| {
        hash_arguments_wide(call, Algorithm::with_key(key_of(call)?, sip::keyed128))
    }),
    Function::new("sipHash128ReferenceKeyed", KEYED, "`sipHash128Reference`, after a key.", |call| {
        hash_arguments_wide(call, Algorithm::with_key(key_of(call)?, reference_sip_hash))
    }),
    Function::new("halfMD5", ANY, "The first half of MD5 of any values, as a number.", |call| {
        hash_arguments(call, Algorithm::new(half_md5, |left, right| half_md5(&side_by_side(left, right))))
    }),
    Function::new("xxHash64", ANY, "xxHash of any values, in 64 bits.", |call| {
        hash_arguments(call, Algorithm::new(|bytes| xxh64::xxh64(bytes, 0), city::combine))
    }),
    Function::new("xxh3", ANY, "XXH3 of any values.", |call| {
        hash_arguments(call, Algorithm::new(xxh3::xxh3_64, city::combine))
    }),
    Function::new("xxHash32", ANY, "xxHash of any values, in 32 bits.", |call| {
        hash_arguments(call, Algorithm::narrow(|bytes| xxh32::xxh32(bytes, 0).into()))
    }),
    Function::new("murmurHash3_32", ANY, "MurmurHash3 of any values, in 32 bits.", |call| {
        hash_arguments(call, Algorithm::narrow(murmur_hash32))
    }),
    Function::new("murmurHash3_64", ANY, "MurmurHash3 of any values, in 64 bits.", |call| {
        hash_arguments(call, Algorithm::new(murmur_hash64, |left, right| int_hash64(left) ^ right))
    }),
    Function::new("murmurHash3_128", ANY, "MurmurHash3 of any values, in 16 bytes.", |call| {
        let combine = |left: u128, right: u128| {
            murmur3_x64_128_of_slice([left, right].map(u128::to_le_bytes).as_flattened(), 0)
        };
        hash_arguments_wide(call, Algorithm::new(|bytes| murmur3_x64_128_of_slice(bytes, 0), combine))
    }),
    Function::new("murmurHash2_32", ANY, "MurmurHash2 of any values, in 32 bits.", |call| {
        hash_arguments(call, Algorithm::narrow(|bytes| murmur2(bytes, 0).into()))
    }),
    Function::new("kafkaMurmurHash", ANY, "The hash by which Kafka partitions.", |call| {
        hash_arguments(call, Algorithm::narrow(|bytes| (murmur2(bytes, 0x9747_b28c) & u32::MAX >> 1).into()))
    }),
    Function::new("murmurHash2_64", ANY, "MurmurHash2 of any values, in 64 bits.", |call| {
        hash_arguments(
            call,
            Algorithm::new(|bytes| murmur64a(bytes, 0), |left, right| int_hash64(left) ^ right),
        )
    }),
    Function::new("gccMurmurHash", ANY, "MurmurHash2 with the seed of GCC's library.", |call| {
        hash_arguments(
            call,
            Algorithm::new(|bytes| murmur64a(bytes, 0xc70f_6907), |left, right| int_hash64(left) ^ right),
        )
    }),
    Function::new("farmFingerprint64", ANY, "FarmHash's fingerprint of any values.", |call| {
        hash_arguments(
            call,
            Algorithm { words: Some(int_hash64), ..Algorithm::new(farmhash::fingerprint64, farm_combine) },
        )
    }),
    Function::new("javaHash", (1, 1), "Java's hash code of a string or a signed integer.", |call| {
        if call.data_type(0).is_signed_integer() {
            let shift = if *call.data_type(0) == DataType::Int64 { 32 } else { 64 };
            return call.kernel(DataType::Int32, move |input| {
                Ok(numbers(
                    input.numbers(0)?.map(|bits: u64| (bits ^ bits.checked_shr(shift).unwrap_or(0)) as i32),
                ))
            });
        }
        of_string(call, DataType::Int32, java_hash)
    }),
    Function::new("hiveHash", (1, 1), "`javaHash` without its sign bit.", |call| {
        of_string(call, DataType::Int32, |bytes| java_hash(bytes) & i32::MAX)
    }),
    Function::new("jumpConsistentHash", (2, 2), "The bucket of a key, among a constant number.", jump_hash),
    Function::new("intHash32", (1, 1), "A quick 32-bit hash of an integer.", |call| {
        of_integer(call, DataType::UInt32, |words| {
            numbers(words.iter().map(|&word| int_hash32(word) as u32).collect())
        })
    }),
    Function::new("intHash64", (1, 1), "A quick 64-bit hash of an integer.", |call| {
        of_integer(call, DataType::UInt64, |words| {
            numbers(words.iter().map(|&word| int_hash64(word)).collect())
        })
    }),
    Function::new("CRC32", (1, 1), "The CRC-32 of a string, as in zlib.", |call| {
        of_string(call, DataType::UInt32, crc32fast::hash)
    })
    .case_insensitive(),
    Function::new("CRC32IEEE", (1, 1), "The CRC-32 of a string, with IEEE's polynomial.", |call| {
        of_string(call, DataType::UInt32, |bytes| CRC32_IEEE.checksum(bytes))
    })
    .case_insensitive(),
    Function::new("CRC64", (1, 1), "The CRC-64 of a string, with ECMA's polynomial.", |call| {
        of_string(call, DataType::UInt64, |bytes| CRC64.checksum(bytes))
    })
    .case_insensitive(),
    Function::new("xxHash64Spark", (1, 1), "xxHash of a string, with Spark's seed.", |call| {
        of_string(call, DataType::Int64, |bytes| xxh64::xxh64(bytes, 42) as i64)
    }),
    Function::new("javaHashUTF16LE", (1, 1), "Java's hash code of a string in UTF-16.", |call| {
        of_string(call, DataType::Int32, |bytes| {
            let units = bytes.strip_prefix(b"\xff\xfe").unwrap_or(bytes).as_chunks().0.iter();
            units
                .fold(0i32, |hash, unit| hash.wrapping_mul(31).wrapping_add(u16::from_le_bytes(*unit).into()))
        })
    }),
    Function::new("icebergHash", (1, 1), "Iceberg's hash of a string, an integer or a date.", |call| {
        let value = match call.expect(
            0,
            |own| own.is_string() || own.is_integer() || own.is_date(),
            "a string, an integer or a date",
        )? {
            own if own.is_string() => call.argument(0),
            _ => call.cast(0, &DataType::Int64)?,
        };
        call.call("toInt32", vec![call.call("murmurHash3_32", vec![value])?])
    }),
    Function::new("xxh3_128", (1, Function::MANY), "XXH3 of its arguments, in 128 bits.", |call| {
        let combine = |left: u128, right: u128| {
            xxh3::xxh3_128([left.to_le_bytes(), right.to_le_bytes()].as_flattened())
        };
        call.call(
            "reinterpretAsUInt128",
            vec![hash_arguments_wide(call, Algorithm::new(xxh3::xxh3_128, combine))?],
        )
    }),
    Function::new("HMAC", (3, 3), "The HMAC of a message with a key, by a named digest.", |call| {
        (1..3).try_for_each(|index| call.expect_string(index).map(drop))?;
        let sign = match call.constant_string(0)?.to_ascii_lowercase().as_str() {
            "md5" => hmac::<Md5>,
            "sha1" => hmac::<sha1::Sha1>,
            "sha224" => hmac::<Sha224>,
            "sha256" => hmac::<Sha256>,
            "sha384" => hmac::<Sha384>,
            "sha512" => hmac::<Sha512>,
            other => return Err(Error::unsupported(format_args!("HMAC with {other}"))),
        };
        call.kernel(DataType::String, move |input| {
            let (messages, keys) = (input.strings(1)?, input.strings(2)?);
            strings(input.rows(), |row, out| sign(keys.get(row), messages.get(row)).map(|code| *out = code))
        })
    })
    .case_insensitive(),
    Function::new("MD4", (1, 1), "The MD4 digest of a string.", digest::<md4::Md4>),
    Function::new("RIPEMD160", (1, 1), "The RIPEMD-160 digest of a string.", digest::<ripemd::Ripemd160>),
    Function::new("keccak256", (1, 1), "The Keccak-256 digest of a string.", digest::<sha3::Keccak256>),
    Function::new("SHA1", (1, 1), "The SHA-1 digest of a string.", digest::<sha1::Sha1>),
    Function::new("SHA512_256", (1, 1), "The SHA-512/256 digest of a string.", digest::<sha2::Sha512_256>),
    Function::new("MD5", (1, 1), "The MD5 digest of a string.", digest::<Md5>),
    Function::new("SHA224", (1, 1), "The SHA-224 digest of a string.", digest::<Sha224>),
    Function::new("SHA256", (1, 1), "The SHA-256 digest of a string.", digest::<Sha256>),
    Function::new("SHA384", (1, 1), "The SHA-384 digest of a string.", digest::<Sha384>),
    Function::new("SHA512", (1, 1), "The SHA-512 digest of a string.", digest::<Sha512>),
];

static CRC32_IEEE: Crc<u32> = Crc::<u32>::new(&crc::Algorithm { init: 0, xorout: 0, ..crc::CRC_32_ISO_HDLC });
static CRC64: Crc<u64> = Crc::<u64>::new(&crc::Algorithm { init: 0, xorout: 0, ..crc::CRC_64_XZ });

fn hmac<D: Digest + sha2::digest::core_api::BlockSizeUser>(key: &[u8], message: &[u8]) -> Result<Vec<u8>> {
    let code = SimpleHmac::<D>::new_from_slice(key).map_err(|error| err!(BadArguments, "{error}"))?;
    Ok(Mac::chain_update(code, message).finalize().into_bytes().to_vec())
}

fn sip_hash([first, second]: Key, bytes: &[u8]) -> u64 {
    SipHasher24::new_with_keys(first, second).hash(bytes)
}

fn reference_sip_hash([first, second]: Key, bytes: &[u8]) -> u128 {
    siphasher::sip128::SipHasher24::new_with_keys(first, second).hash(bytes).as_u128()
}

fn murmur_hash32(bytes: &[u8]) -> u64 {
    murmur3_32_of_slice(bytes, 0).into()
}

/// ClickHouse XORs the two halves of the 128-bit hash.
fn murmur_hash64(bytes: &[u8]) -> u64 {
    let hash = murmur3_x64_128_of_slice(bytes, 0);
    hash as u64 ^ (hash >> 64) as u64
}

fn half_md5(bytes: &[u8]) -> u64 {
    (u128::from_be_bytes(Md5::digest(bytes).into()) >> 64) as u64
}

fn side_by_side(left: u64, right: u64) -> [u8; 16] {
    (u128::from(right) << 64 | u128::from(left)).to_le_bytes()
}

fn farm_combine(left: u64, right: u64) -> u64 {
    const FACTOR: u64 = 0x9ddf_ea08_eb38_2d69;
    let step = |word: u64, shift: u32| word.wrapping_mul(FACTOR) ^ word.wrapping_mul(FACTOR) >> shift;
    step(step(right ^ step(left ^ right, 47), 44), 41).wrapping_mul(FACTOR)
}

fn java_hash(bytes: &[u8]) -> i32 {
    bytes.iter().fold(0i32, |hash, byte| hash.wrapping_mul(31).wrapping_add((*byte as i8).into()))
}

fn jump_hash(call: &Call) -> Result<TypedExpr> {
    call.expect_integer(0)?;
    let Ok(buckets @ 1..) = i32::try_from(call.constant_integer(1)?) else {
        bail!(BadArguments, "Function {} takes from 1 to {} buckets", call.name, i32::MAX);
    };
    let bucket_of = move |mut key: u64| {
        let (mut bucket, mut next) = (0, 0);
        while next < i64::from(buckets) {
            key = key.wrapping_mul(2_862_933_555_777_941_757).wrapping_add(1);
            (bucket, next) = (next, ((next + 1) as f64 * (2f64.powi(31) / ((key >> 33) + 1) as f64)) as i64);
        }
        bucket as i32
    };
    call.kernel(DataType::Int32, move |input| Ok(numbers(input.numbers(0)?.map(bucket_of))))
}

fn of_string<T: Number>(call: &Call, result: DataType, hash: fn(&[u8]) -> T) -> Result<TypedExpr> {
    if call.name.ends_with("Hash") && call.data_type(0).is_integer() {
        return Err(Error::unsupported(format_args!("Function {} of an integer", call.name)));
    }
    call.expect_string(0)?;
    call.kernel(result, move |input| {
        let texts = input.strings(0)?;
        Ok(numbers((0..input.rows()).map(|row| hash(texts.get(row))).collect()))
    })
}

fn of_integer(call: &Call, result: DataType, hash: fn(&[u64]) -> ArrayRef) -> Result<TypedExpr> {
    let test = |found: &DataType| {
        found.is_integer()
            || found.is_decimal()
            || found.is_date()
            || matches!(found, DataType::DateTime(_) | DataType::IPv4)
    };
    call.expect(0, test, "an integer")?;
    call.kernel(result, move |input| Ok(hash(&converted(&input.array(0)?)?)))
}

fn digest<D: Digest>(call: &Call) -> Result<TypedExpr> {
    call.expect(0, |found| found.is_string() || *found == DataType::IPv6, "a string")?;
    let size = <D as Digest>::output_size();
    call.kernel(DataType::FixedString(size), move |input| {
        let texts = input.strings(0)?;
        fixed_strings(input.rows(), size, |row, out| {
            out.copy_from_slice(&D::digest(texts.get(row)));
            Ok(())
        })
    })
}

/// The bytes of each string, or of each number in little-endian order.
pub(crate) enum RawBytes<'a> {
    Strings(Strings<'a>),
    Numbers { bytes: Buffer, stride: usize, size: usize },
}

impl<'a> RawBytes<'a> {
    pub fn new(values: &'a ArrayRef, data_type: &DataType) -> Result<Self> {
        if !data_type.has_order() && !data_type.is_aggregate_state() {
            return Err(Error::unsupported(format_args!("The hash of a value of type {data_type}")));
        }
        match (data_type.is_wide() || values.data_type().is_numeric())
            .then(|| ScalarBytes::new(data_type, values))
        {
            Some(ScalarBytes::Fixed { bytes, stride, width, .. }) => {
                Ok(Self::Numbers { bytes, stride, size: width })
            }
            _ => Strings::of(values).map(Self::Strings),
        }
    }

    #[inline]
    pub fn get(&self, row: usize) -> &[u8] {
        match self {
            Self::Strings(strings) => strings.get(row),
            Self::Numbers { bytes, stride, size } => &bytes[row * stride..][..*size],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn murmur_hashes_have_their_known_values() {
        for (text, narrow, wide) in [
            ("", 0, 0),
            ("hello", 613153351, 10432086992150038043),
            ("sixteen letters!", 1550382609, 4814713963766140671),
            ("The quick brown fox jumps over the lazy dog", 776992547, 11027205329071736875),
        ] {
            assert_eq!(
                (murmur_hash32(text.as_bytes()), murmur_hash64(text.as_bytes())),
                (narrow, wide),
                "{text}"
            );
        }
    }
}
