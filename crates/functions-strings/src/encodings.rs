//! Bytes and addresses as text: hexadecimal, binary, Base64 and IP notation.

use arrow::array::ArrayRef;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use base64::{Engine, alphabet};
use hothouse_core::{DataType, Result, bail, err};
use hothouse_formats::text::{parse_ipv6, write_ipv4, write_ipv6};
use hothouse_functions::columns::{
    bits, count_steps, fixed_strings, numbers, optional_numbers, strings, try_numbers,
};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

use crate::hashes::RawBytes;
use crate::strings::StringCall;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("hex", (1, 1), "The bytes of a value in hexadecimal.", |call| to_digits(call, 4))
        .case_insensitive()
        .aliases(&["to_hex"]),
    Function::new("bin", (1, 1), "The bytes of a value in binary.", |call| to_digits(call, 1))
        .case_insensitive(),
    Function::new("unhex", (1, 1), "Bytes from hexadecimal digits.", |call| from_digits(call, 4))
        .case_insensitive()
        .aliases(&["from_hex"]),
    Function::new("unbin", (1, 1), "Bytes from binary digits.", |call| from_digits(call, 1))
        .case_insensitive(),
    Function::new("base64Encode", (1, 1), "Bytes in Base64.", |call| to_base64(call, &BASE64))
        .aliases(&["TO_BASE64"]),
    Function::new("base64Decode", (1, 1), "Bytes from Base64.", |call| from_base64(call, &BASE64))
        .aliases(&["FROM_BASE64"]),
    Function::new("tryBase64Decode", (1, 1), "Bytes from Base64, or none.", |call| {
        from_base64(call, &BASE64)
    }),
    Function::new("base64URLEncode", (1, 1), "Bytes in Base64 for URLs.", |call| {
        to_base64(call, &BASE64_URL)
    })
    .aliases(&["to_base64url"]),
    Function::new("base64URLDecode", (1, 1), "Bytes from Base64 for URLs.", |call| {
        from_base64(call, &BASE64_URL)
    })
    .aliases(&["from_base64url"]),
    Function::new("tryBase64URLDecode", (1, 1), "Bytes from Base64 for URLs, or none.", |call| {
        from_base64(call, &BASE64_URL)
    }),
    Function::new("base32Encode", (1, 1), "Bytes in Base32.", |call| {
        recode(call, |bytes| Some(data_encoding::BASE32.encode(bytes).into()))
    })
    .aliases(&["to_base32"]),
    Function::new("base32Decode", (1, 1), "Bytes from Base32.", from_base32).aliases(&["from_base32"]),
    Function::new("tryBase32Decode", (1, 1), "Bytes from Base32, or none.", from_base32),
    Function::new("base58Encode", (1, 1), "Bytes in Base58.", |call| {
        recode(call, |bytes| (bytes.len() <= MAX_BASE58_BYTES).then(|| bs58::encode(bytes).into_vec()))
    }),
    Function::new("base58Decode", (1, 1), "Bytes from Base58.", from_base58),
    Function::new("tryBase58Decode", (1, 1), "Bytes from Base58, or none.", from_base58),
    Function::new("IPv4NumToString", (1, 1), "An IPv4 address as text.", ipv4_text).aliases(&["INET_NTOA"]),
    Function::new(
        "IPv4NumToStringClassC",
        (1, 1),
        "An IPv4 address as text, with xxx at the end.",
        ipv4_text,
    ),
    Function::new("IPv4StringToNum", (1, 1), "An IPv4 address as a number.", ipv4_number)
        .aliases(&["INET_ATON"]),
    Function::new("IPv4StringToNumOrNull", (1, 1), "An IPv4 address as a number, or NULL.", ipv4_number),
    Function::new("IPv4StringToNumOrDefault", (1, 1), "An IPv4 address as a number, or 0.", ipv4_number),
    Function::new("IPv6NumToString", (1, 1), "An IPv6 address as text.", |call| {
        call.expect(0, |found| matches!(found, DataType::IPv6 | DataType::FixedString(16)), "16 bytes")?;
        call.rewrite(|address, out| {
            write_ipv6(address, out);
            Ok(())
        })
    })
    .aliases(&["INET6_NTOA"]),
    Function::new("IPv6StringToNum", (1, 1), "An IPv6 address as 16 bytes.", ipv6_bytes)
        .aliases(&["INET6_ATON"]),
    Function::new("isIPv4String", (1, 1), "Whether text is an IPv4 address.", |call| {
        is_address(call, |text| strict_ipv4(text).is_some())
    }),
    Function::new("isIPv6String", (1, 1), "Whether text is an IPv6 address.", |call| {
        is_address(call, |text| text.contains(&b':') && parse_ipv6(text).is_some())
    }),
    Function::new(
        "isIPAddressInRange",
        (2, 2),
        "Whether an address is in a network such as 10.0.0.0/8.",
        in_range,
    ),
];

/// `width` is the bits in a digit. An integer is written from its highest byte that is not zero.
fn to_digits(call: &Call, width: u32) -> Result<TypedExpr> {
    let data_type = call.data_type(0).clone();
    let is_integer = match data_type {
        DataType::DateTime64 { .. } => {
            bail!(IllegalColumn, "Function {} cannot take a DateTime64", call.name)
        }
        DataType::Uuid | DataType::IPv6 | DataType::AggregateFunction(_) | DataType::Decimal256 { .. } => {
            false
        }
        _ if data_type.is_wide() => true,
        _ => {
            let test = |found: &DataType| {
                found.is_number() || found.is_string() || found.is_temporal() || *found == DataType::IPv4
            };
            let found = call.expect(0, test, "a number or a string")?;
            !(found.is_string() || found.is_float() || found.is_decimal())
        }
    };
    call.kernel(DataType::String, move |input| {
        let values = input.array(0)?;
        let bytes = RawBytes::new(&values, &data_type)?;
        strings(input.rows(), |row, out| {
            let mut write = |byte: &u8| {
                let digit =
                    |index| b"0123456789ABCDEF"[usize::from(byte >> (index * width)) & ((1 << width) - 1)];
                out.extend((0..8 / width).rev().map(digit));
            };
            let bytes = bytes.get(row);
            match is_integer {
                true => bytes[..=bytes.iter().rposition(|&byte| byte != 0).unwrap_or(0)]
                    .iter()
                    .rev()
                    .for_each(write),
                false => bytes.iter().for_each(&mut write),
            }
            Ok(())
        })
    })
}

/// The first byte may lack digits. What is no digit counts as ones, as in ClickHouse.
fn from_digits(call: &Call, width: u32) -> Result<TypedExpr> {
    call.expect_string(0)?;
    call.rewrite(move |text, out| {
        let add = |byte: u8, &digit: &u8| match width {
            1 => byte << 1 | u8::from(digit != b'0'),
            _ => {
                (byte << 4).wrapping_add(char::from(digit).to_digit(16).map_or(u8::MAX, |value| value as u8))
            }
        };
        out.extend(text.rchunks(8 / width as usize).rev().map(|digits| digits.iter().fold(0, add)));
        Ok(())
    })
}

const LENIENT: GeneralPurposeConfig = GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true);
static BASE64: GeneralPurpose = GeneralPurpose::new(&alphabet::STANDARD, LENIENT);
static BASE64_URL: GeneralPurpose = GeneralPurpose::new(
    &alphabet::URL_SAFE,
    LENIENT.with_encode_padding(false).with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

fn to_base64(call: &Call, engine: &'static GeneralPurpose) -> Result<TypedExpr> {
    call.expect_string(0)?;
    call.rewrite(|bytes, out| {
        out.resize(bytes.len().div_ceil(3) * 4, 0);
        let written = engine.encode_slice(bytes, out).map_err(|error| err!(LogicalError, "{error}"))?;
        out.truncate(written);
        Ok(())
    })
}

fn from_base64(call: &Call, engine: &'static GeneralPurpose) -> Result<TypedExpr> {
    call.expect_string(0)?;
    let is_lenient = call.name.starts_with("try");
    call.rewrite(move |text, out| {
        let decoded = engine.decode_vec(text, out).or_else(|_| {
            out.clear();
            engine.decode_vec(
                Vec::from_iter(text.iter().copied().filter(|byte| !byte.is_ascii_whitespace())),
                out,
            )
        });
        match decoded {
            Err(error) if !is_lenient => bail!(IncorrectData, "The text is not Base64: {error}"),
            Err(_) => out.clear(),
            Ok(()) => {}
        }
        Ok(())
    })
}

/// Its time grows with the square of the length.
const MAX_BASE58_BYTES: usize = 10_000;

fn from_base32(call: &Call) -> Result<TypedExpr> {
    recode(call, |text| data_encoding::BASE32.decode(&text.to_ascii_uppercase()).ok())
}

fn from_base58(call: &Call) -> Result<TypedExpr> {
    recode(call, |text| bs58::decode(Some(text).filter(|_| text.len() <= MAX_BASE58_BYTES)?).into_vec().ok())
}

fn recode(call: &Call, convert: fn(&[u8]) -> Option<Vec<u8>>) -> Result<TypedExpr> {
    call.expect_string(0)?;
    let name = call.name;
    call.rewrite(move |text, out| {
        count_steps((text.len() as u64).pow(2))?;
        match convert(text) {
            None if !name.starts_with("try") => {
                bail!(IncorrectData, "Function {name} got invalid or too long text")
            }
            converted => *out = converted.unwrap_or_default(),
        }
        Ok(())
    })
}

fn ipv4_text(call: &Call) -> Result<TypedExpr> {
    let test = |found: &DataType| {
        *found == DataType::IPv4 || (found.is_unsigned_integer() && *found != DataType::UInt64)
    };
    call.expect(0, test, "an IPv4 or a UInt32")?;
    let hides_last = call.name.ends_with("ClassC");
    call.kernel(DataType::String, move |input| {
        let addresses = input.numbers::<u32>(0)?;
        strings(input.rows(), |row, out| {
            write_ipv4(addresses.get(row), out);
            if let Some(dot) = memchr::memrchr(b'.', out).filter(|_| hides_last) {
                out.splice(dot + 1.., *b"xxx");
            }
            Ok(())
        })
    })
}

/// Refuses leading zeros, which some read as octal.
fn strict_ipv4(text: &[u8]) -> Option<u32> {
    std::str::from_utf8(text).ok()?.parse::<std::net::Ipv4Addr>().ok().map(u32::from)
}

fn ipv4_number(call: &Call) -> Result<TypedExpr> {
    call.expect_plain_string(0)?;
    let (gives_null, gives_zero) = (call.name.ends_with("OrNull"), call.name.ends_with("OrDefault"));
    call.kernel(DataType::UInt32.nullable_if(gives_null), move |input| -> Result<ArrayRef> {
        let texts = input.strings(0)?;
        let address = |row| strict_ipv4(texts.get(row));
        match (gives_null, gives_zero) {
            (true, _) => Ok(optional_numbers(input.rows(), address)),
            (_, true) => Ok(numbers((0..input.rows()).map(|row| address(row).unwrap_or(0)).collect())),
            _ => try_numbers(input.rows(), |row| {
                address(row).ok_or_else(|| {
                    err!(CannotParseIpv4, "Invalid IPv4 value '{}'", texts.get(row).escape_ascii())
                })
            }),
        }
    })
}

fn ipv6_bytes(call: &Call) -> Result<TypedExpr> {
    call.expect_string(0)?;
    call.kernel(DataType::FixedString(16), |input| {
        let texts = input.strings(0)?;
        fixed_strings(input.rows(), 16, |row, out| match parse_ipv6(texts.get(row)) {
            Some(address) => {
                out.copy_from_slice(&address);
                Ok(())
            }
            None => bail!(CannotParseIpv6, "Invalid IPv6 value '{}'", texts.get(row).escape_ascii()),
        })
    })
}

fn is_address(call: &Call, test: fn(&[u8]) -> bool) -> Result<TypedExpr> {
    call.expect_plain_string(0)?;
    let kernel = Kernel::predicate(move |input| {
        let texts = input.strings(0)?;
        Ok(bits(input.rows(), |row| test(texts.get(row))))
    });
    call.apply(kernel, call.arguments.clone())
}

fn in_range(call: &Call) -> Result<TypedExpr> {
    fn parse<T: std::str::FromStr>(text: &[u8], what: &str) -> Result<T> {
        let parsed = std::str::from_utf8(text).ok().and_then(|text| text.parse().ok());
        parsed.ok_or_else(|| err!(CannotParseText, "'{}' is not {what}", text.escape_ascii()))
    }
    call.expect(
        0,
        |found| matches!(found, DataType::String | DataType::IPv4 | DataType::IPv6),
        "an address",
    )?;
    call.expect_plain_string(1)?;
    let kernel = Kernel::predicate(|input| {
        let (addresses, networks) = (input.strings(0)?, input.strings(1)?);
        let contains = |row| {
            let address: std::net::IpAddr = parse(addresses.get(row), "an IP address")?;
            Ok(parse::<ipnet::IpNet>(networks.get(row), "a network")?.contains(&address))
        };
        Ok((0..input.rows()).map(contains).collect::<Result<Vec<_>>>()?.into())
    });
    call.apply(kernel, vec![call.cast(0, &DataType::String)?, call.argument(1)])
}
