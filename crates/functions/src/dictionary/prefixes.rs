//! Finds the longest network prefix that an address matches. IPv4 is taken as its IPv6 form, `::ffff:a.b.c.d`.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv4Addr};

use arrow::array::{ArrayRef, AsArray};
use hothouse_core::{Result, Value, err};

use super::keys::NOT_FOUND;
use crate::columns::converted;

/// The address space, cut wherever the answer changes.
pub struct PrefixIndex {
    /// Sorted, from 0. Of equal ones, the last counts.
    starts: Vec<u128>,
    rows: Vec<u32>,
}

impl PrefixIndex {
    /// Also gives the rows in the index's order. Of equal networks, the first is kept.
    pub fn new(prefixes: &ArrayRef) -> Result<(Self, Vec<u32>)> {
        let mut networks = Vec::new();
        for (row, text) in (0..).zip(prefixes.as_binary_view()) {
            let Some(text) = text else { continue };
            let wrong =
                || err!(CannotParseInputAssertionFailed, "Cannot parse the network {}", Value::from(text));
            let (first, last) = parse(text).ok_or_else(wrong)?;
            networks.push((first, Reverse(last), row));
        }
        networks.sort_unstable();
        networks.dedup_by_key(|(first, last, _)| (*first, *last));

        let mut index = Self { starts: vec![0], rows: vec![NOT_FOUND] };
        // The networks around the current address, outermost first, each with its last address.
        let mut open = Vec::new();
        for (number, (first, Reverse(last), _)) in (0..).zip(&networks) {
            index.close_before(*first, &mut open);
            index.starts.push(*first);
            index.rows.push(number);
            open.push((*last, number));
        }
        index.close_before(u128::MAX, &mut open);
        Ok((index, networks.into_iter().map(|(.., row)| row).collect()))
    }

    fn close_before(&mut self, address: u128, open: &mut Vec<(u128, u32)>) {
        while let Some((last, _)) = open.pop_if(|(last, _)| *last < address) {
            self.starts.push(last + 1);
            self.rows.push(open.last().map_or(NOT_FOUND, |(_, outer)| *outer));
        }
    }

    pub fn find(&self, addresses: &ArrayRef) -> Result<Vec<u32>> {
        let find = |address: u128| self.rows[self.starts.partition_point(|start| *start <= address) - 1];
        Ok(match addresses.as_fixed_size_binary_opt() {
            Some(addresses) => {
                let (addresses, _) = addresses.value_data().as_chunks();
                addresses.iter().map(|bytes| find(u128::from_be_bytes(*bytes))).collect()
            }
            None => converted::<u32>(addresses)?.iter().map(|bits| find(mapped((*bits).into()))).collect(),
        })
    }

    pub fn bytes(&self) -> usize {
        self.starts.capacity() * size_of::<u128>() + self.rows.capacity() * size_of::<u32>()
    }
}

fn mapped(address: Ipv4Addr) -> u128 {
    address.to_ipv6_mapped().into()
}

/// The first and the last address of a network, which may be a single address.
fn parse(text: &[u8]) -> Option<(u128, u128)> {
    let mut parts = str::from_utf8(text).ok()?.splitn(2, '/');
    let (address, width) = match parts.next()?.parse().ok()? {
        IpAddr::V4(address) => (mapped(address), 32u32),
        IpAddr::V6(address) => (address.into(), 128),
    };
    let host_bits = width.checked_sub(parts.next().map_or(Some(width), |length| length.parse().ok())?)?;
    let hosts = u128::MAX.checked_shr(128 - host_bits).unwrap_or(0);
    Some((address & !hosts, address | hosts))
}
