//! The numbers and strings that ClickHouse's binary formats and its protocol are made of.

use std::io::Read;

use hothouse_core::{Result, bail};

/// Unsigned LEB128.
#[inline]
pub fn write_varint(mut value: u64, out: &mut Vec<u8>) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// The length, then the bytes.
#[inline]
pub fn write_string(bytes: impl AsRef<[u8]>, out: &mut Vec<u8>) {
    write_varint(bytes.as_ref().len() as u64, out);
    out.extend_from_slice(bytes.as_ref());
}

#[inline]
pub fn read_array<const N: usize>(input: &mut impl Read) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes)?;
    Ok(bytes)
}

#[inline]
pub fn read_varint(input: &mut impl Read) -> Result<u64> {
    let mut value = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let [byte] = read_array(input)?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(value);
        }
    }
    bail!(IncorrectData, "A variable-length number has more than 64 bits");
}

/// Memory is taken as the bytes arrive, not as the length declares.
pub fn read_string(input: &mut impl Read, longest: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    append_string(input, longest, &mut bytes)?;
    Ok(bytes)
}

#[inline]
pub(crate) fn append_string(input: &mut impl Read, longest: u64, out: &mut Vec<u8>) -> Result<()> {
    let length = read_varint(input)?;
    if length > longest {
        bail!(TooLargeStringSize, "A string of {length} bytes is longer than the limit of {longest}");
    }
    append_bytes(input, length, out)
}

/// Memory is taken as the bytes arrive.
#[inline]
pub fn append_bytes(input: &mut impl Read, mut left: u64, out: &mut Vec<u8>) -> Result<()> {
    const STEP: u64 = 1 << 16;
    while left > 0 {
        let (start, step) = (out.len(), left.min(STEP));
        out.resize(start + step as usize, 0);
        input.read_exact(&mut out[start..])?;
        left -= step;
    }
    Ok(())
}

/// Splits `length` bytes off the front.
#[inline]
pub fn take<'a>(input: &mut &'a [u8], length: usize) -> Result<&'a [u8]> {
    match input.split_off(..length) {
        Some(taken) => Ok(taken),
        None => bail!(CannotReadAllData, "The data ends too early"),
    }
}
