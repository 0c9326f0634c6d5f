//! The paths of a JSON document that have no declared type, as one string.
//!
//! It is a run of pairs in the order of their paths: the path, and the value as a `Dynamic` has it, each after its
//! length. No value is NULL.

use std::ops::Range;

use hothouse_core::{Result, bail};

use crate::text::excerpt;
use crate::wire::write_string;

/// Each path with its value. Damaged bytes end the list.
#[inline]
pub fn entries(mut rest: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    std::iter::from_fn(move || Some((take_string(&mut rest)?, take_string(&mut rest)?)))
}

#[inline]
fn take_string<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = match **rest {
        [length @ ..0x80, ..] => rest.split_off_first().map(|_| length.into())?,
        [] => return None,
        _ => crate::wire::read_varint(rest).ok()? as usize,
    };
    rest.split_off(..length)
}

#[inline]
pub fn find<'a>(others: &'a [u8], path: &[u8]) -> Option<&'a [u8]> {
    entries(others).find(|(own, _)| *own == path).map(|(_, value)| value)
}

#[inline]
pub fn write_entry(path: &[u8], value: &[u8], out: &mut Vec<u8>) {
    write_string(path, out);
    write_string(value, out);
}

/// Takes the paths of one document in any order.
#[derive(Default)]
pub(crate) struct Gathered {
    bytes: Vec<u8>,
    /// Where each path is, and where the value after it ends.
    entries: Vec<(Range<usize>, usize)>,
}

impl Gathered {
    /// `write` appends the value. If that is NULL, the path is left out.
    pub fn add(&mut self, path: &[u8], write: impl FnOnce(&mut Vec<u8>) -> Result<()>) -> Result<()> {
        let place = self.bytes.len()..self.bytes.len() + path.len();
        self.bytes.extend_from_slice(path);
        write(&mut self.bytes)?;
        if !matches!(self.bytes[place.end..], [] | [0]) {
            self.entries.push((place, self.bytes.len()));
        }
        Ok(())
    }

    pub fn add_value(&mut self, path: &[u8], value: &[u8]) -> Result<()> {
        self.add(path, |out| {
            out.extend_from_slice(value);
            Ok(())
        })
    }

    pub fn sorted(&mut self, skips_repeats: bool) -> Result<impl ExactSizeIterator<Item = (&[u8], &[u8])>> {
        let (bytes, mut repeated) = (&self.bytes, None);
        self.entries.sort_by(|a, b| bytes[a.0.clone()].cmp(&bytes[b.0.clone()]));
        self.entries.dedup_by(|a, b| {
            let is_same = bytes[a.0.clone()] == bytes[b.0.clone()];
            repeated = repeated.or(is_same.then(|| &bytes[a.0.clone()]));
            is_same
        });
        if let Some(path) = repeated.filter(|_| !skips_repeats) {
            return repeated_path(path);
        }
        Ok(self.entries.iter().map(|(path, end)| (&bytes[path.clone()], &bytes[path.end..*end])))
    }

    /// Leaves this empty, for the next document.
    pub fn finish(&mut self, skips_repeats: bool, out: &mut Vec<u8>) -> Result<()> {
        self.sorted(skips_repeats)?.for_each(|(path, value)| write_entry(path, value, out));
        self.bytes.clear();
        self.entries.clear();
        Ok(())
    }
}

pub(super) fn repeated_path<T>(path: &[u8]) -> Result<T> {
    bail!(
        IncorrectData,
        "A JSON document has the path {} twice; type_json_skip_duplicated_paths keeps the first",
        excerpt(path)
    );
}
