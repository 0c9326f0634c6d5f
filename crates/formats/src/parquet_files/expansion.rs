//! How much memory the values of a page take once they are decoded. A few bytes can declare billions.

use hothouse_core::{Result, bail};
use parquet::basic::{ConvertedType, Encoding, Type as Physical};
use parquet::column::page::Page;
use parquet::schema::types::ColumnDescriptor;

use super::thrift::read_signed;
use crate::wire::{read_array, read_varint, take};

/// The widest decimal, in bytes.
const MAX_DECIMAL_BYTES: usize = 32;

/// What one value takes, with its levels. Strings share the bytes of their page.
pub fn value_bytes(column: &ColumnDescriptor) -> u64 {
    let value = match column.physical_type() {
        Physical::BOOLEAN => 1,
        Physical::INT32 | Physical::FLOAT => 4,
        Physical::INT64 | Physical::DOUBLE => 8,
        Physical::INT96 | Physical::BYTE_ARRAY => 16,
        Physical::FIXED_LEN_BYTE_ARRAY => column.type_length().max(16) as u64,
    };
    value + 4 * column.max_rep_level() as u64
}

/// What decoding all of `page` may take, beyond one value for each row of a batch.
pub fn page_bytes(column: &ColumnDescriptor, page: &Page) -> Result<u64> {
    let values = u64::from(page.num_values());
    if page.is_dictionary_page() {
        if column.physical_type() == Physical::BYTE_ARRAY && column.converted_type() == ConvertedType::DECIMAL
        {
            check_decimals(page.buffer())?;
        }
        return Ok(values * value_bytes(column));
    }
    // In a repeated column, one row may hold all the values of the page.
    let elements = if column.max_rep_level() > 0 { values * value_bytes(column) } else { 0 };
    let lengths = match page.encoding() {
        Encoding::DELTA_LENGTH_BYTE_ARRAY => {
            Deltas::new(&mut encoded_values(column, page)?, values)?.count * 4
        }
        Encoding::DELTA_BYTE_ARRAY => {
            let mut rest = encoded_values(column, page)?;
            let prefixes = Deltas::new(&mut rest, values)?;
            let prefix_bytes = prefixes.sum(&mut rest)?;
            (prefixes.count + Deltas::new(&mut rest, values)?.count) * 4 + prefix_bytes
        }
        _ => 0,
    };
    Ok(elements.saturating_add(lengths))
}

/// Unlike strings, decimals are copied out of their dictionary for each row.
fn check_decimals(mut dictionary: &[u8]) -> Result<()> {
    while let Ok(length) = read_array(&mut dictionary).map(|length| u32::from_le_bytes(length) as usize) {
        if length > MAX_DECIMAL_BYTES {
            bail!(IncorrectData, "A Parquet decimal has {length} bytes");
        }
        take(&mut dictionary, length)?;
    }
    Ok(())
}

/// What follows the levels.
fn encoded_values<'a>(column: &ColumnDescriptor, page: &'a Page) -> Result<&'a [u8]> {
    let mut rest = &page.buffer()[..];
    match *page {
        Page::DataPage { num_values, rep_level_encoding, def_level_encoding, .. } => {
            let levels =
                [(column.max_rep_level(), rep_level_encoding), (column.max_def_level(), def_level_encoding)];
            for (highest, encoding) in levels.into_iter().filter(|(highest, _)| *highest > 0) {
                let length = match encoding {
                    Encoding::RLE => u32::from_le_bytes(read_array(&mut rest)?) as usize,
                    _ => (num_values as usize * (highest.ilog2() as usize + 1)).div_ceil(8),
                };
                take(&mut rest, length)?;
            }
        }
        Page::DataPageV2 { rep_levels_byte_len, def_levels_byte_len, .. } => {
            take(&mut rest, rep_levels_byte_len as usize + def_levels_byte_len as usize)?;
        }
        Page::DictionaryPage { .. } => {}
    }
    Ok(rest)
}

/// The head of a run of lengths in the DELTA_BINARY_PACKED encoding.
struct Deltas {
    count: u64,
    first: i32,
    miniblocks: usize,
    miniblock_values: u64,
}

impl Deltas {
    fn new(input: &mut &[u8], max_values: u64) -> Result<Self> {
        let (block_values, miniblocks, count) =
            (read_varint(input)?, read_varint(input)?, read_varint(input)?);
        let miniblock_values = block_values.checked_div(miniblocks).unwrap_or(0);
        if count > max_values || !(1..=u64::from(u32::MAX)).contains(&miniblock_values) {
            bail!(
                IncorrectData,
                "A Parquet page of {max_values} values declares {count}, in blocks of {block_values}"
            );
        }
        Ok(Self {
            count,
            first: read_signed(input)? as i32,
            miniblocks: miniblocks as usize,
            miniblock_values,
        })
    }

    /// Passes the blocks that follow the head, and adds up their lengths. A negative one counts as huge.
    fn sum(&self, input: &mut &[u8]) -> Result<u64> {
        let (mut length, mut left) = (self.first, self.count.saturating_sub(1));
        let mut sum = u64::from(length as u32);
        while left > 0 {
            let min_delta = read_signed(input)? as i32;
            for &width in take(input, self.miniblocks)? {
                let (width, values) = (u64::from(width), left.min(self.miniblock_values));
                if values == 0 {
                    break;
                }
                if width > 32 {
                    bail!(IncorrectData, "A Parquet page packs its lengths in {width} bits");
                }
                let packed = take(input, (width * self.miniblock_values / 8) as usize)?;
                left -= values;
                if width == 0 {
                    // A run of bit width 0 takes no input bytes, so bound its sum without a loop.
                    let last = i64::from(length) + i64::from(min_delta) * values as i64;
                    let wraps = i32::try_from(last).is_err() || last < 0 || length < 0;
                    sum += values * if wraps { u64::from(u32::MAX) } else { last.max(length.into()) as u64 };
                    length = last as i32;
                    continue;
                }
                for bit in (0..values).map(|index| index * width) {
                    let bytes = packed.iter().skip((bit / 8) as usize).take(5).rev();
                    let window = bytes.fold(0, |window, &byte| window << 8 | u64::from(byte));
                    let delta = (window >> (bit % 8)) & ((1 << width) - 1);
                    length = length.wrapping_add(min_delta).wrapping_add(delta as i32);
                    sum += u64::from(length as u32);
                }
            }
        }
        Ok(sum)
    }
}
