//! Columns that a client sends without their default values: the lengths of the gaps, and then the other values.

use std::sync::Arc;

use hothouse_core::{DataType, Error, Result, bail, memory};

use super::layout::Layout;
use crate::wire::{read_array, read_varint, take};

const LAST_GAP: u64 = 1 << 62;

/// Whether a column is sparse, and the same for each element if it is a tuple.
#[derive(Default)]
pub(super) struct Kinds {
    is_sparse: bool,
    elements: Vec<Kinds>,
}

impl Kinds {
    pub fn read(data_type: &DataType, rest: &mut &[u8]) -> Result<Self> {
        let is_scalar =
            !data_type.is_nullable() && data_type.fixed_size().is_some() || *data_type == DataType::String;
        let is_sparse = match read_array(rest)? {
            [0] => false,
            [1] if is_scalar => true,
            [kind] => {
                return Err(Error::unsupported(format_args!("Serialization {kind} of type {data_type}")));
            }
        };
        let elements = match data_type.values() {
            DataType::Tuple(tuple) => {
                tuple.elements.iter().map(|own| Self::read(own, rest)).collect::<Result<_>>()?
            }
            _ => Vec::new(),
        };
        Ok(Self { is_sparse, elements })
    }

    pub fn apply(&self, layout: &Arc<Layout>) -> Arc<Layout> {
        match &**layout {
            Layout::Scalar(base) if self.is_sparse => Arc::new(Layout::Sparse(base.clone())),
            Layout::Tuple(own) if !self.elements.is_empty() => Arc::new(Layout::Tuple(
                self.elements.iter().zip(own).map(|(kinds, own)| kinds.apply(own)).collect(),
            )),
            _ => layout.clone(),
        }
    }
}

/// The number of defaults before each value, and after the last.
pub(super) fn read_gaps(rows: usize, rest: &mut &[u8]) -> Result<Vec<usize>> {
    let (mut gaps, mut covered) = (Vec::new(), 0u64);
    loop {
        let number = read_varint(rest)?;
        let (gap, is_last) = (number & !LAST_GAP, number & LAST_GAP != 0);
        covered = covered.saturating_add(gap).saturating_add(u64::from(!is_last));
        if covered > rows as u64 || is_last && covered < rows as u64 {
            bail!(IncorrectData, "The offsets of a sparse column do not add up to its {rows} rows");
        }
        gaps.push(gap as usize);
        if is_last {
            return Ok(gaps);
        }
    }
}

/// The bytes of the column with its defaults.
pub(super) fn dense(base: &DataType, rows: usize, rest: &mut &[u8]) -> Result<Vec<u8>> {
    let (gaps, width) = (read_gaps(rows, rest)?, base.fixed_size());
    memory::reserve(2 * rows as u64 * width.unwrap_or(16) as u64)?;
    let mut dense = Vec::new();
    for (index, gap) in gaps.iter().enumerate() {
        // The empty string is one zero byte too.
        dense.resize(dense.len() + gap * width.unwrap_or(1), 0);
        if index + 1 < gaps.len() {
            let start = *rest;
            let length = width.map_or_else(|| read_varint(rest).map(|length| length as usize), Ok)?;
            take(rest, length)?;
            dense.extend_from_slice(&start[..start.len() - rest.len()]);
        }
    }
    Ok(dense)
}

#[cfg(test)]
mod tests {
    use hothouse_core::column::value_at;

    use super::*;
    use crate::native::{REVISION, read_block};
    use crate::wire::{write_string, write_varint};

    fn rows_of(type_name: &str, kinds: &[u8], gaps: [u64; 3], values: &[u8]) -> Result<String> {
        let mut bytes = vec![0, 1, 5, 1, b'x'];
        write_string(type_name, &mut bytes);
        bytes.extend([&[1], kinds].concat());
        [gaps[0], gaps[1], gaps[2] | LAST_GAP].into_iter().for_each(|gap| write_varint(gap, &mut bytes));
        bytes.extend(values);
        let block = read_block(&mut &bytes[..], REVISION)?;
        Ok((0..5)
            .map(|row| value_at(&block.header[0].data_type, block.batch.column(0), row).to_string())
            .collect())
    }

    #[test]
    fn gaps_become_defaults() {
        assert_eq!(rows_of("UInt16", &[1], [1, 0, 2], &[7, 0, 8, 0]).unwrap(), "07800");
        assert_eq!(rows_of("String", &[1], [0, 3, 0], b"\x01a\x02bc").unwrap(), "'a''''''''bc'");
        let pairs = rows_of("Tuple(UInt8, UInt8)", &[0, 1, 0], [3, 0, 0], &[8, 9, 1, 2, 3, 4, 5]).unwrap();
        assert_eq!(pairs.replace(' ', ""), "(0,1)(0,2)(0,3)(8,4)(9,5)");
        assert!(rows_of("UInt8", &[1], [1, 1, 2], &[7, 8]).unwrap_err().message().contains("do not add up"));
    }
}
