//! Decompresses a block that declares its size, and never past that size.

use std::io::{self, Read};

use hothouse_core::{Result, bail};

/// LZ4 cannot shrink anything further than this.
const LZ4_BEST_RATIO: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BlockMethod {
    Brotli,
    Gzip,
    Lz4,
    Lz4Frame,
    /// Old Parquet writers disagree on what LZ4 means: Hadoop's framing, LZ4's own, or none.
    AnyLz4,
    Snappy,
    Zstd,
}

/// `max_bytes` is `max_decompressed_block_size`.
pub(crate) fn check_block_size(size: u64, max_bytes: u64) -> Result<()> {
    if max_bytes != 0 && size > max_bytes {
        bail!(
            TooLargeSizeCompressed,
            "A block of {size} bytes is larger than max_decompressed_block_size ({max_bytes})"
        );
    }
    Ok(())
}

impl BlockMethod {
    /// Appends exactly `size` bytes. The caller must have reserved the memory.
    pub fn decompress(self, block: &[u8], size: usize, out: &mut Vec<u8>) -> Result<()> {
        match self.append(block, size, out) {
            Ok(found) if found == size => Ok(()),
            Ok(_) => {
                bail!(CannotDecompress, "A compressed block does not hold the {size} bytes that it declares")
            }
            Err(error) => bail!(CannotDecompress, "Cannot decompress a block: {error}"),
        }
    }

    fn append(self, block: &[u8], size: usize, out: &mut Vec<u8>) -> io::Result<usize> {
        let start = out.len();
        out.reserve(size);
        let mut read = |stream: &mut dyn Read| {
            let found = stream.take(size as u64).read_to_end(out)?;
            Ok(found + stream.read(&mut [0])?)
        };
        match self {
            Self::Brotli => read(&mut brotli::Decompressor::new(block, 1 << 12)),
            Self::Gzip => read(&mut flate2::bufread::MultiGzDecoder::new(block)),
            Self::Lz4Frame => read(&mut lz4_flex::frame::FrameDecoder::new(block)),
            Self::Lz4 => {
                out.resize(start + size.min(block.len() * LZ4_BEST_RATIO), 0);
                lz4_flex::block::decompress_into(block, &mut out[start..]).map_err(io::Error::other)
            }
            Self::AnyLz4 => {
                let mut found = append_hadoop(block, size, out);
                for method in [Self::Lz4Frame, Self::Lz4] {
                    if !found.as_ref().is_ok_and(|&found| found == size) {
                        out.truncate(start);
                        found = method.append(block, size, out);
                    }
                }
                found
            }
            Self::Snappy => {
                out.resize(start + size.min(snap::raw::decompress_len(block)?), 0);
                Ok(snap::raw::Decoder::new().decompress(block, &mut out[start..])?)
            }
            Self::Zstd => {
                let mut end = io::Cursor::new(out);
                end.set_position(start as u64);
                zstd::bulk::Decompressor::new()?.decompress_to_buffer(block, &mut end)
            }
        }
    }
}

/// Each piece follows its two sizes.
fn append_hadoop(mut block: &[u8], size: usize, out: &mut Vec<u8>) -> io::Result<usize> {
    let mut found = 0;
    while let Some((&[a, b, c, d, e, f, g, h], rest)) = block.split_first_chunk() {
        let [held, stored] = [[a, b, c, d], [e, f, g, h]].map(|size| u32::from_be_bytes(size) as usize);
        let Some((piece, rest)) = rest.split_at_checked(stored).filter(|_| held <= size - found) else {
            break;
        };
        if BlockMethod::Lz4.append(piece, held, out)? != held {
            break;
        }
        (found, block) = (found + held, rest);
    }
    if block.is_empty() { Ok(found) } else { Err(io::ErrorKind::InvalidData.into()) }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_block_gives_its_declared_size_or_an_error() {
        let data = b"hothouse ".repeat(10_000);
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        let mut frame = lz4_flex::frame::FrameEncoder::new(Vec::new());
        let mut brotli = brotli::CompressorWriter::new(Vec::new(), 4096, 1, 22);
        for encoder in [&mut gzip as &mut dyn Write, &mut frame, &mut brotli] {
            encoder.write_all(&data).unwrap();
        }
        let (frame, raw) = (frame.finish().unwrap(), lz4_flex::block::compress(&data));
        let hadoop = data.chunks(40_000).flat_map(|piece| {
            let stored = lz4_flex::block::compress(piece);
            [&(piece.len() as u32).to_be_bytes()[..], &(stored.len() as u32).to_be_bytes(), &stored].concat()
        });
        for (method, block) in [
            (BlockMethod::Brotli, brotli.into_inner()),
            (BlockMethod::Gzip, gzip.finish().unwrap()),
            (BlockMethod::Lz4, raw.clone()),
            (BlockMethod::Lz4Frame, frame.clone()),
            (BlockMethod::AnyLz4, hadoop.collect()),
            (BlockMethod::AnyLz4, frame),
            (BlockMethod::AnyLz4, raw),
            (BlockMethod::Snappy, snap::raw::Encoder::new().compress_vec(&data).unwrap()),
            (BlockMethod::Zstd, zstd::bulk::compress(&data, 1).unwrap()),
        ] {
            let mut out = b"kept".to_vec();
            method.decompress(&block, data.len(), &mut out).unwrap();
            assert_eq!(out, [b"kept", &data[..]].concat(), "{method:?}");
            for size in [100, data.len() - 1, data.len() + 1] {
                let mut out = Vec::new();
                assert!(method.decompress(&block, size, &mut out).is_err(), "{method:?} {size}");
                assert!(out.len() <= size);
            }
        }
    }
}
