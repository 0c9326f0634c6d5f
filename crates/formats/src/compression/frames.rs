//! A frame is a checksum, a method, two sizes and a payload. A socket reader takes
//! [`FRAME_HEADER_SIZE`] bytes, asks [`frame_size`] how many there are in all, and calls [`decode_frame`].

use std::io::{self, BufRead, Read};

use hothouse_core::{Result, bail, memory};

use super::{BlockMethod, check_block_size};

pub const FRAME_HEADER_SIZE: usize = 25;
const CHECKSUM_SIZE: usize = 16;
/// The most input in a frame that we write.
pub(super) const FRAME_INPUT: usize = 1 << 20;
/// The most that a frame may hold, before or after decompression.
const MAX_FRAME_BYTES: usize = 1 << 30;

const STORED: u8 = 0x02;
const LZ4: u8 = 0x82;
const ZSTD: u8 = 0x90;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameMethod {
    None,
    Lz4,
    /// With its level.
    Zstd(i32),
}

/// Appends `data` as whole frames.
pub fn write_frames(data: &[u8], method: FrameMethod, out: &mut Vec<u8>) -> Result<()> {
    for chunk in data.chunks(FRAME_INPUT) {
        let (code, payload): (_, std::borrow::Cow<[u8]>) = match method {
            FrameMethod::None => (STORED, chunk.into()),
            FrameMethod::Lz4 => (LZ4, lz4_flex::block::compress(chunk).into()),
            FrameMethod::Zstd(level) => (ZSTD, zstd::bulk::compress(chunk, level)?.into()),
        };
        let start = out.len();
        out.extend([0; CHECKSUM_SIZE]);
        out.push(code);
        out.extend(((FRAME_HEADER_SIZE - CHECKSUM_SIZE + payload.len()) as u32).to_le_bytes());
        out.extend((chunk.len() as u32).to_le_bytes());
        out.extend_from_slice(&payload);
        let (slot, checked) = out[start..].split_at_mut(CHECKSUM_SIZE);
        slot.copy_from_slice(&checksum(checked));
    }
    Ok(())
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_SIZE] {
    cityhash_rs::cityhash_102_128(bytes).rotate_left(64).to_le_bytes()
}

struct FrameHeader {
    method: u8,
    frame_size: usize,
    data_size: usize,
}

fn read_header(frame: &[u8]) -> Result<FrameHeader> {
    let Some(&[.., method, a, b, c, d, e, f, g, h]) = frame.first_chunk::<FRAME_HEADER_SIZE>() else {
        bail!(CannotReadAllData, "The data ends in the middle of a compressed frame");
    };
    let [checked_size, data_size] =
        [[a, b, c, d], [e, f, g, h]].map(|size| u32::from_le_bytes(size) as usize);
    if !matches!(method, STORED | LZ4 | ZSTD) {
        bail!(
            UnknownCompressionMethod,
            "Unknown compression method {method:#04x}: the data may not be compressed"
        );
    }
    if checked_size.max(data_size) > MAX_FRAME_BYTES {
        bail!(
            TooLargeSizeCompressed,
            "A compressed frame of {checked_size} bytes that holds {data_size} is too large"
        );
    }
    if checked_size < FRAME_HEADER_SIZE - CHECKSUM_SIZE {
        bail!(CorruptedData, "A compressed frame is smaller than its own header");
    }
    Ok(FrameHeader { method, frame_size: CHECKSUM_SIZE + checked_size, data_size })
}

/// The size of the whole frame that starts with these [`FRAME_HEADER_SIZE`] bytes.
pub fn frame_size(header: &[u8]) -> Result<usize> {
    Ok(read_header(header)?.frame_size)
}

/// Appends what one whole frame holds. `max_bytes` is `max_decompressed_block_size`.
pub fn decode_frame(frame: &[u8], max_bytes: u64, out: &mut Vec<u8>) -> Result<()> {
    let FrameHeader { method, frame_size, data_size } = read_header(frame)?;
    if frame.len() != frame_size {
        bail!(CannotReadAllData, "The data ends in the middle of a compressed frame");
    }
    if frame[..CHECKSUM_SIZE] != checksum(&frame[CHECKSUM_SIZE..]) {
        bail!(
            ChecksumDoesntMatch,
            "The checksum of a compressed frame does not match: the data is corrupted"
        );
    }
    check_block_size(data_size as u64, max_bytes)?;
    memory::reserve(data_size as u64)?;
    match (method, &frame[FRAME_HEADER_SIZE..]) {
        (LZ4, payload) => BlockMethod::Lz4.decompress(payload, data_size, out),
        (ZSTD, payload) => BlockMethod::Zstd.decompress(payload, data_size, out),
        (_, payload) if payload.len() == data_size => {
            out.extend_from_slice(payload);
            Ok(())
        }
        (_, payload) => {
            bail!(CannotDecompress, "A frame holds {} bytes, but declares {data_size}", payload.len())
        }
    }
}

/// The contents of a blocking stream of frames.
pub(super) struct FrameReader<R> {
    input: R,
    max_bytes: u64,
    data: io::Cursor<Vec<u8>>,
}

impl<R: BufRead> FrameReader<R> {
    pub fn new(input: R, max_bytes: u64) -> Self {
        Self { input, max_bytes, data: io::Cursor::default() }
    }
}

impl<R: BufRead> Read for FrameReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.data.fill_buf()?.is_empty() && !self.input.fill_buf()?.is_empty() {
            let (mut frame, mut data) = (Vec::new(), Vec::new());
            self.input.by_ref().take(FRAME_HEADER_SIZE as u64).read_to_end(&mut frame)?;
            let payload_size = frame_size(&frame)? - FRAME_HEADER_SIZE;
            memory::CheckedReader(&mut self.input).take(payload_size as u64).read_to_end(&mut frame)?;
            decode_frame(&frame, self.max_bytes, &mut data)?;
            self.data = io::Cursor::new(data);
        }
        self.data.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use hothouse_core::ErrorCode;

    use super::*;

    fn empty_block_frame() -> Vec<u8> {
        let (mut block, mut frame) = (Vec::new(), Vec::new());
        crate::native::write_empty(54_460, &mut block);
        write_frames(&block, FrameMethod::Lz4, &mut frame).unwrap();
        frame
    }

    #[test]
    fn the_empty_block_is_framed_as_clickhouse_frames_it() {
        let hex: String = empty_block_frame().iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(hex, "a783ac6cd55c7a7cb5ac46bddb86e21482140000000a000000a0010002ffffffff000000");
    }

    #[test]
    fn a_changed_byte_is_noticed() {
        let mut frame = empty_block_frame();
        frame[30] ^= 1;
        assert_eq!(
            decode_frame(&frame, 0, &mut Vec::new()).unwrap_err().code(),
            ErrorCode::ChecksumDoesntMatch
        );
    }
}
