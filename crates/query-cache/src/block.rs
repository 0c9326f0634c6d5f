//! The stored form of a batch: its own exact copy of every buffer, compressed where that pays.

use arrow::array::{Array, ArrayData, ArrayRef, RecordBatch, make_array};
use arrow::buffer::{Buffer, MutableBuffer, NullBuffer};
use arrow::datatypes::DataType;
use hothouse_core::sharing::detach;
use hothouse_core::{Header, Result, err};

#[derive(Debug)]
pub struct Block {
    columns: Vec<Column>,
    pub rows: usize,
    /// As it is served.
    pub plain_bytes: u64,
    pub stored_bytes: u64,
}

#[derive(Debug)]
enum Column {
    Plain(ArrayRef),
    Packed(PackedArray),
}

#[derive(Debug)]
struct PackedArray {
    data_type: DataType,
    rows: usize,
    nulls: Option<NullBuffer>,
    buffers: Vec<PackedBuffer>,
    children: Vec<Self>,
}

#[derive(Debug)]
enum PackedBuffer {
    Plain(Buffer),
    Lz4 { bytes: Box<[u8]>, plain_length: usize },
}

impl Block {
    pub fn new(batch: &RecordBatch, compress: bool) -> Result<Self> {
        let mut block = Self { columns: Vec::new(), rows: batch.num_rows(), plain_bytes: 0, stored_bytes: 0 };
        for column in batch.columns() {
            let mut column = detach(column)?;
            column.shrink_to_fit();
            let plain_bytes = column.get_buffer_memory_size();
            let packed = compress.then(|| PackedArray::new(&column.to_data()));
            let packed = packed.filter(|packed| packed.bytes() < plain_bytes);
            block.plain_bytes += plain_bytes as u64;
            block.stored_bytes += packed.as_ref().map_or(plain_bytes, PackedArray::bytes) as u64;
            block.columns.push(packed.map_or(Column::Plain(column), Column::Packed));
        }
        Ok(block)
    }

    pub fn read(&self, header: &Header) -> Result<RecordBatch> {
        let unpack = |column: &Column| match column {
            Column::Plain(array) => Ok(array.clone()),
            Column::Packed(packed) => packed.unpack().map(make_array),
        };
        header.batch(self.columns.iter().map(unpack).collect::<Result<_>>()?, self.rows)
    }
}

impl PackedArray {
    fn new(data: &ArrayData) -> Self {
        Self {
            data_type: data.data_type().clone(),
            rows: data.len(),
            nulls: data.nulls().cloned(),
            buffers: data.buffers().iter().map(PackedBuffer::new).collect(),
            children: data.child_data().iter().map(Self::new).collect(),
        }
    }

    fn bytes(&self) -> usize {
        let buffer_bytes = |buffer: &PackedBuffer| match buffer {
            PackedBuffer::Plain(buffer) => buffer.capacity(),
            PackedBuffer::Lz4 { bytes, .. } => bytes.len(),
        };
        self.nulls.as_ref().map_or(0, |nulls| nulls.buffer().capacity())
            + self.buffers.iter().map(buffer_bytes).sum::<usize>()
            + self.children.iter().map(Self::bytes).sum::<usize>()
    }

    fn unpack(&self) -> Result<ArrayData> {
        let builder = ArrayData::builder(self.data_type.clone())
            .len(self.rows)
            .nulls(self.nulls.clone())
            .buffers(self.buffers.iter().map(PackedBuffer::unpack).collect::<Result<_>>()?)
            .child_data(self.children.iter().map(Self::unpack).collect::<Result<_>>()?);
        Ok(builder.build()?)
    }
}

impl PackedBuffer {
    fn new(buffer: &Buffer) -> Self {
        /// Below this, decompressing costs more than the bytes saved are worth.
        const MIN_COMPRESSED_BYTES: usize = 256;
        let bytes = (buffer.len() >= MIN_COMPRESSED_BYTES).then(|| lz4_flex::block::compress(buffer));
        match bytes.filter(|bytes| bytes.len() <= buffer.len() / 4 * 3) {
            Some(bytes) => Self::Lz4 { bytes: bytes.into(), plain_length: buffer.len() },
            None => Self::Plain(buffer.clone()),
        }
    }

    fn unpack(&self) -> Result<Buffer> {
        match self {
            Self::Plain(buffer) => Ok(buffer.clone()),
            Self::Lz4 { bytes, plain_length } => {
                let mut buffer = MutableBuffer::from_len_zeroed(*plain_length);
                lz4_flex::block::decompress_into(bytes, &mut buffer).map_err(|error| {
                    err!(CannotDecompress, "A block of the query cache is damaged: {error}")
                })?;
                Ok(buffer.into())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use hothouse_core::Value;

    use hothouse_core::column;

    use super::*;

    #[test]
    fn a_slice_is_stored_without_the_rest_of_its_batch() {
        let header: Header = "n Nullable(UInt64), s String, a Array(Tuple(FixedString(2), Nullable(String))), z Nullable(Nothing)"
            .parse()
            .unwrap();
        let row = |n: u64| {
            let text = format!("a string too long to be inline {n}");
            let pair = Value::Tuple(vec!["ab".into(), n.is_multiple_of(2).then(|| text.clone()).into()]);
            vec![
                (n % 3 == 1).then_some(n).into(),
                text.into(),
                Value::Array(vec![pair; n as usize % 3]),
                Value::Null,
            ]
        };
        let whole = column::batch_from_rows(&header, &(0..10_000).map(row).collect::<Vec<_>>()).unwrap();
        let slice = whole.slice(5003, 100);
        let [plain, packed] = [false, true].map(|compress| Block::new(&slice, compress).unwrap());
        assert_eq!(plain.read(&header).unwrap(), slice);
        assert_eq!(packed.read(&header).unwrap(), slice);
        assert!(plain.stored_bytes < whole.get_array_memory_size() as u64 / 80);
        assert!(packed.stored_bytes < plain.stored_bytes / 2);
    }
}
