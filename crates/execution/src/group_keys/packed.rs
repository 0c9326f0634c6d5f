//! One table for several keys of fixed size, whose bytes lie side by side.

use arrow::array::{Array, ArrayData, ArrayRef, make_array};
use arrow::buffer::{MutableBuffer, NullBuffer};
use arrow::datatypes::DataType;
use hothouse_core::Result;
use hothouse_functions::columns::cpu::prefetch;

use super::slots::{CHUNK, Chunk, Slots, mix};

/// Later columns must have no NULLs.
pub const MAX_NULLABLE_COLUMNS: usize = u64::BITS as usize;
const MAX_WIDTH: usize = 32;

pub fn packed_width(data_type: &DataType) -> Option<usize> {
    let width = if let DataType::FixedSizeBinary(width) = data_type { Some(*width as usize) } else { None };
    width.or(data_type.primitive_width()).filter(|width| (1..=MAX_WIDTH).contains(width))
}

struct Column {
    data_type: DataType,
    /// Within a key, in bytes.
    offset: usize,
    width: usize,
}

pub struct PackedKeys {
    columns: Vec<Column>,
    /// The bytes of a key: a whole number of words.
    stride: usize,
    slots: Slots,
    keys: Vec<u8>,
    /// For each key, a bit for each column that is NULL. It is kept from the first NULL on.
    nulls: Option<Vec<u64>>,
    /// The keys of the batch at hand.
    rows: Vec<u8>,
}

struct Rows<'a> {
    stride: usize,
    rows: &'a [u8],
    known: &'a mut Vec<u8>,
    count: usize,
    /// Of the rows, and of the known keys.
    nulls: Option<(&'a [u64], &'a mut Vec<u64>)>,
}

impl Rows<'_> {
    #[inline(always)]
    fn words<'a>(&self, keys: &'a [u8], position: usize) -> &'a [[u8; 8]] {
        keys[position * self.stride..][..self.stride].as_chunks().0
    }

    #[inline(always)]
    fn equals(&self, row: usize, key: &[[u8; 8]]) -> bool {
        let pairs = self.words(self.rows, row).iter().zip(key);
        pairs.fold(0, |bits, (own, other)| bits | (u64::from_le_bytes(*own) ^ u64::from_le_bytes(*other)))
            == 0
    }

    #[inline(always)]
    fn nulls_of(&self, row: usize) -> u64 {
        self.nulls.as_ref().map_or(0, |(nulls, _)| nulls[row])
    }
}

impl Chunk for Rows<'_> {
    #[inline(always)]
    fn hash(&self, row: usize) -> u32 {
        let word = |bytes: Option<&[u8; 8]>| bytes.map_or(0, |bytes| u64::from_le_bytes(*bytes));
        let step = |hash: u64, pair: &[[u8; 8]]| mix(word(pair.first()) ^ hash, word(pair.get(1))).into();
        self.words(self.rows, row).chunks(2).fold(self.nulls_of(row), step) as u32
    }

    #[inline(always)]
    fn are_equal(&self, row: usize, other: usize) -> bool {
        self.equals(row, self.words(self.rows, other)) & (self.nulls_of(row) == self.nulls_of(other))
    }

    #[inline(always)]
    fn has_code(&self, row: usize, code: usize) -> bool {
        code < self.count
            && self.equals(row, self.words(self.known, code))
                & self.nulls.as_ref().is_none_or(|(own, known)| own[row] == known[code])
    }

    #[inline(always)]
    fn prefetch(&self, code: usize) {
        self.known.get(code * self.stride).into_iter().for_each(prefetch);
    }

    #[inline(always)]
    fn next_code(&self) -> usize {
        self.count
    }

    #[inline(always)]
    fn push(&mut self, row: usize) {
        self.known.extend_from_slice(&self.rows[row * self.stride..][..self.stride]);
        self.nulls.iter_mut().for_each(|(own, known)| known.push(own[row]));
        self.count += 1;
    }
}

/// Copies of a constant size are single moves.
macro_rules! with_constant {
    ($size:ident in [$($common:literal),+], $body:expr) => {
        match $size {
            $($common => { let $size: usize = $common; $body })+
            _ => $body,
        }
    };
}

impl PackedKeys {
    /// Each type must have a [`packed_width`].
    pub fn new(types: Vec<DataType>) -> Self {
        let mut end = 0;
        let column = |data_type| {
            let width = packed_width(&data_type).unwrap_or_default();
            end += width;
            Column { data_type, offset: end - width, width }
        };
        let columns = types.into_iter().map(column).collect();
        let stride = end.next_multiple_of(size_of::<u64>());
        Self { columns, stride, slots: Slots::default(), keys: Vec::new(), nulls: None, rows: Vec::new() }
    }

    pub fn intern(&mut self, columns: &[ArrayRef], codes: &mut Vec<usize>) -> Result<()> {
        let (count, stride, mut rows) = (columns[0].len(), self.stride, std::mem::take(&mut self.rows));
        rows.resize(count * stride, 0);
        codes.resize(count, 0);
        if columns.iter().any(|column| column.null_count() > 0) {
            let known = self.len();
            self.nulls.get_or_insert_with(|| vec![0; known]);
        }
        let mut nulls = vec![0; if self.nulls.is_some() { count } else { 0 }];
        for (position, (&Column { offset, width, .. }, column)) in
            self.columns.iter().zip(columns).enumerate()
        {
            let data = column.to_data();
            let values = &data.buffers()[0].as_slice()[data.offset() * width..];
            with_constant!(width in [1, 2, 4, 8, 16], {
                for (row, value) in rows.chunks_exact_mut(stride).zip(values.chunks_exact(width)) {
                    row[offset..offset + width].copy_from_slice(value);
                }
            });
            for row in data.nulls().map(|valid| !valid.inner()).iter().flat_map(|null| null.set_indices()) {
                rows[row * stride + offset..][..width].fill(0);
                nulls[row] |= 1 << position;
            }
        }
        for (chunk, (rows, codes)) in rows.chunks(CHUNK * stride).zip(codes.chunks_mut(CHUNK)).enumerate() {
            if self.nulls.is_some() {
                self.intern_chunk(stride, rows, Some(&nulls[chunk * CHUNK..]), codes)?;
            } else if rows[stride..] == rows[..rows.len() - stride] {
                // Sorted keys come in long runs.
                self.intern_chunk(stride, rows, None, &mut codes[..1])?;
                codes.fill(codes[0]);
            } else {
                with_constant!(stride in [8, 16, 24], self.intern_chunk(stride, rows, None, codes))?;
            }
        }
        self.rows = rows;
        Ok(())
    }

    #[inline(always)]
    fn intern_chunk(
        &mut self,
        stride: usize,
        rows: &[u8],
        nulls: Option<&[u64]>,
        codes: &mut [usize],
    ) -> Result<()> {
        let nulls = nulls.zip(self.nulls.as_mut());
        let count = self.keys.len() / stride;
        self.slots.intern(&mut Rows { stride, rows, known: &mut self.keys, count, nulls }, codes)
    }

    pub fn expect(&mut self, keys: usize) {
        self.slots.expect(keys);
        self.keys.reserve(keys * self.stride);
    }

    /// Each key's value in a column of `UInt32`.
    pub fn codes(&self, position: usize) -> impl Iterator<Item = usize> {
        let offset = self.columns[position].offset;
        let code = move |key: &[u8]| {
            key[offset..].first_chunk().map_or(0, |bytes| u32::from_ne_bytes(*bytes) as usize)
        };
        self.keys.chunks_exact(self.stride).map(code)
    }

    pub fn len(&self) -> usize {
        self.keys.len() / self.stride
    }

    pub fn bytes(&self) -> usize {
        let nulls = self.nulls.as_ref().map_or(0, |nulls| nulls.capacity() * size_of::<u64>());
        self.slots.bytes() + self.keys.capacity() + nulls
    }

    pub fn finish(self) -> Result<Vec<ArrayRef>> {
        let unpack = |(position, column): (usize, &Column)| {
            let (offset, width, count) = (column.offset, column.width, self.len());
            let mut values = MutableBuffer::new(count * width);
            values.resize(count * width, 0);
            with_constant!(width in [1, 2, 4, 8, 16], {
                for (value, key) in values.chunks_exact_mut(width).zip(self.keys.chunks_exact(self.stride)) {
                    value.copy_from_slice(&key[offset..offset + width]);
                }
            });
            let nulls = self.nulls.as_ref().filter(|_| position < MAX_NULLABLE_COLUMNS);
            let nulls =
                nulls.map(|nulls| nulls.iter().map(|bits| bits >> position & 1 == 0).collect::<NullBuffer>());
            let data = ArrayData::builder(column.data_type.clone()).len(count).add_buffer(values.into());
            Ok(make_array(data.nulls(nulls).build()?))
        };
        self.columns.iter().enumerate().map(unpack).collect()
    }
}
