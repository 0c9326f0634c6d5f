//! UUIDs and IP addresses as text. Sixteen bytes are in the order of their text.

use std::io::Write;
use std::net::{Ipv4Addr, Ipv6Addr};

use super::write_integer;

pub fn write_uuid(bytes: &[u8], out: &mut Vec<u8>) {
    for (index, byte) in bytes.iter().enumerate() {
        if matches!(index, 4 | 6 | 8 | 10) {
            out.push(b'-');
        }
        out.extend([byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)]));
    }
}

/// With or without hyphens.
pub fn parse_uuid(text: &[u8]) -> Option<[u8; 16]> {
    let hyphens: &[usize] = match text.len() {
        32 => &[],
        36 => &[8, 13, 18, 23],
        _ => return None,
    };
    let mut value = 0u128;
    for (index, &byte) in text.iter().enumerate() {
        if !hyphens.contains(&index) {
            value = value << 4 | u128::from(char::from(byte).to_digit(16)?);
        } else if byte != b'-' {
            return None;
        }
    }
    Some(value.to_be_bytes())
}

pub fn write_ipv4(address: u32, out: &mut Vec<u8>) {
    for byte in address.to_be_bytes() {
        write_integer(byte, out);
        out.push(b'.');
    }
    out.pop();
}

/// Leading zeros are decimal.
pub fn parse_ipv4(text: &[u8]) -> Option<u32> {
    let mut parts = text.split(|&byte| byte == b'.');
    let mut address = 0;
    for _ in 0..4 {
        let part = parts.next().filter(|part| matches!(part.len(), 1..=3))?;
        let byte =
            part.iter().try_fold(0, |byte, &digit| Some(byte * 10 + char::from(digit).to_digit(10)?))?;
        address = address << 8 | u32::from(u8::try_from(byte).ok()?);
    }
    parts.next().is_none().then_some(address)
}

pub fn write_ipv6(bytes: &[u8], out: &mut Vec<u8>) {
    let address = bytes.iter().fold(0u128, |address, &byte| address << 8 | u128::from(byte));
    if (1 << 16..1 << 32).contains(&address) {
        out.extend_from_slice(b"::");
        write_ipv4(address as u32, out);
    } else {
        let _ = write!(out, "{}", Ipv6Addr::from(address));
    }
}

/// An IPv4 address is read as its mapped form.
pub fn parse_ipv6(text: &[u8]) -> Option<[u8; 16]> {
    let address = match parse_ipv4(text) {
        Some(address) => Ipv4Addr::from(address).to_ipv6_mapped(),
        None => str::from_utf8(text).ok()?.parse().ok()?,
    };
    Some(address.octets())
}
