//! Compressed streams. Decoders pull from blocking input, and encoders append to a buffer.

use std::io::{self, BufRead, BufReader, Read, Write};

use flate2::Compression;
use hothouse_core::{Error, Result, bail, err};

use super::frames::{FRAME_INPUT, FrameMethod, FrameReader, write_frames};

const BUFFER_SIZE: usize = 1 << 16;
const BROTLI_WINDOW_BITS: u32 = 22;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Codec {
    Gzip,
    /// With zlib's wrapper, as HTTP means it.
    Deflate,
    Zstd,
    Brotli,
    /// The LZ4 frame format.
    Lz4,
    /// ClickHouse's own frames, written with LZ4.
    Frames,
}

impl Codec {
    /// From a `Content-Encoding` or a table function's argument. `None` is no compression.
    pub fn from_name(name: &str) -> Result<Option<Self>> {
        Ok(Some(match name.trim().to_ascii_lowercase().as_str() {
            "" | "none" | "identity" => return Ok(None),
            "gzip" | "gz" => Self::Gzip,
            "deflate" => Self::Deflate,
            "zstd" | "zst" => Self::Zstd,
            "br" | "brotli" => Self::Brotli,
            "lz4" => Self::Lz4,
            _ => return Err(Error::unsupported(format_args!("The compression method '{name}'"))),
        }))
    }

    /// From a file's extension.
    pub fn from_path(path: &str) -> Result<Option<Self>> {
        match path.rsplit_once('.') {
            Some((_, extension)) if Self::is_extension(extension) => Self::from_name(extension),
            _ => Ok(None),
        }
    }

    /// Also for methods that we lack, so that such a file is refused rather than read as text.
    pub(crate) fn is_extension(extension: &str) -> bool {
        let known = ["gz", "gzip", "deflate", "zst", "zstd", "br", "lz4", "xz", "lzma", "bz2", "snappy"];
        known.iter().any(|known| extension.eq_ignore_ascii_case(known))
    }

    /// As `Content-Encoding` has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Deflate => "deflate",
            Self::Zstd => "zstd",
            Self::Brotli => "br",
            Self::Lz4 => "lz4",
            Self::Frames => "ClickHouse",
        }
    }

    /// Empty input decodes to nothing. `max_frame_bytes` is `max_decompressed_block_size`.
    pub fn decoder(self, input: Box<dyn Read + Send>, max_frame_bytes: u64) -> Result<Box<dyn Read + Send>> {
        Ok(Box::new(Decoder {
            codec: self,
            max_frame_bytes,
            input: Some(BufReader::with_capacity(BUFFER_SIZE, input)),
            stream: None,
        }))
    }

    /// A level outside the codec's range is clamped.
    pub fn encoder(self, level: i32) -> Result<Encoder> {
        let flate_level = Compression::new(level.clamp(0, 9) as u32);
        Ok(Encoder(match self {
            Self::Gzip => Stream::Gzip(flate2::write::GzEncoder::new(Vec::new(), flate_level)),
            Self::Deflate => Stream::Deflate(flate2::write::ZlibEncoder::new(Vec::new(), flate_level)),
            Self::Zstd => Stream::Zstd(zstd::Encoder::new(Vec::new(), level.clamp(1, 19))?),
            Self::Brotli => {
                let quality = level.clamp(0, 11) as u32;
                Stream::Brotli(
                    brotli::CompressorWriter::new(Vec::new(), BUFFER_SIZE, quality, BROTLI_WINDOW_BITS)
                        .into(),
                )
            }
            Self::Lz4 => Stream::Lz4(lz4_flex::frame::FrameEncoder::new(Vec::new()).into()),
            Self::Frames => Stream::Frames(Vec::new()),
        }))
    }
}

type Input = BufReader<Box<dyn Read + Send>>;

/// Starts at the first read, so that making one never blocks.
struct Decoder {
    codec: Codec,
    max_frame_bytes: u64,
    input: Option<Input>,
    stream: Option<Box<dyn Read + Send>>,
}

impl Decoder {
    fn open(&self, input: Input) -> io::Result<Box<dyn Read + Send>> {
        Ok(match self.codec {
            Codec::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
            Codec::Deflate => Box::new(flate2::bufread::ZlibDecoder::new(input)),
            Codec::Zstd => Box::new(zstd::Decoder::with_buffer(input)?),
            Codec::Brotli => Box::new(brotli::Decompressor::new(input, BUFFER_SIZE)),
            Codec::Lz4 => Box::new(Lz4Frames(lz4_flex::frame::FrameDecoder::new(input))),
            Codec::Frames => Box::new(FrameReader::new(input, self.max_frame_bytes)),
        })
    }
}

impl Read for Decoder {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(mut input) = self.input.take()
            && !input.fill_buf()?.is_empty()
        {
            self.stream = Some(self.open(input)?);
        }
        let Some(stream) = &mut self.stream else { return Ok(0) };
        stream.read(buffer).or_else(|error| match Error::find_in(&error) {
            Some(_) => Err(error),
            None => bail!(CannotDecompress, "Cannot decompress the {} data: {error}", self.codec.name()),
        })
    }
}

/// Goes on past the end of one LZ4 frame, where the library's decoder reports the end of the stream.
struct Lz4Frames(lz4_flex::frame::FrameDecoder<Input>);

impl Read for Lz4Frames {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = self.0.read(buffer)?;
            if length > 0 || buffer.is_empty() || self.0.get_mut().fill_buf()?.is_empty() {
                return Ok(length);
            }
        }
    }
}

pub struct Encoder(Stream);

enum Stream {
    Gzip(flate2::write::GzEncoder<Vec<u8>>),
    Deflate(flate2::write::ZlibEncoder<Vec<u8>>),
    Zstd(zstd::Encoder<'static, Vec<u8>>),
    Brotli(Box<brotli::CompressorWriter<Vec<u8>>>),
    Lz4(Box<lz4_flex::frame::FrameEncoder<Vec<u8>>>),
    /// The input that no frame holds yet.
    Frames(Vec<u8>),
}

impl Encoder {
    /// Some of the output may be held back until [`Self::flush`].
    pub fn write(&mut self, data: &[u8], out: &mut Vec<u8>) -> Result<()> {
        self.drive(out, FRAME_INPUT, |stream| stream.write_all(data))
    }

    /// Makes all that was written so far decodable.
    pub fn flush(&mut self, out: &mut Vec<u8>) -> Result<()> {
        self.drive(out, 0, |stream| stream.flush())
    }

    pub fn finish(self, out: &mut Vec<u8>) -> Result<()> {
        out.append(&mut match self.0 {
            Stream::Gzip(stream) => stream.finish()?,
            Stream::Deflate(stream) => stream.finish()?,
            Stream::Zstd(stream) => stream.finish()?,
            Stream::Brotli(stream) => stream.into_inner(),
            Stream::Lz4(stream) => stream.finish().map_err(|error| err!(StdException, "{error}"))?,
            Stream::Frames(pending) => return write_frames(&pending, FrameMethod::Lz4, out),
        });
        Ok(())
    }

    fn drive(
        &mut self,
        out: &mut Vec<u8>,
        min_frame_bytes: usize,
        act: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<()> {
        out.append(match &mut self.0 {
            Stream::Gzip(stream) => act(stream).map(|()| stream.get_mut())?,
            Stream::Deflate(stream) => act(stream).map(|()| stream.get_mut())?,
            Stream::Zstd(stream) => act(stream).map(|()| stream.get_mut())?,
            Stream::Brotli(stream) => act(stream).map(|()| stream.get_mut())?,
            Stream::Lz4(stream) => act(stream).map(|()| stream.get_mut())?,
            Stream::Frames(pending) => {
                act(pending)?;
                if pending.len() >= min_frame_bytes {
                    write_frames(&std::mem::take(pending), FrameMethod::Lz4, out)?;
                }
                return Ok(());
            }
        });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALL: [Codec; 6] =
        [Codec::Gzip, Codec::Deflate, Codec::Zstd, Codec::Brotli, Codec::Lz4, Codec::Frames];

    fn encoded(codec: Codec, data: &[u8]) -> Vec<u8> {
        let (mut encoder, mut out) = (codec.encoder(3).unwrap(), Vec::new());
        for half in data.chunks(data.len() / 2) {
            encoder.write(half, &mut out).unwrap();
            encoder.flush(&mut out).unwrap();
        }
        encoder.finish(&mut out).unwrap();
        out
    }

    fn decoded(codec: Codec, bytes: Vec<u8>) -> Result<Vec<u8>> {
        let mut data = Vec::new();
        codec.decoder(Box::new(io::Cursor::new(bytes)), 0)?.read_to_end(&mut data)?;
        Ok(data)
    }

    #[test]
    fn each_codec_reads_what_it_wrote_and_refuses_it_cut_short() {
        let data: Vec<u8> = (0..20_000u32).flat_map(|number| (number % 777).to_le_bytes()).collect();
        for codec in ALL {
            let bytes = encoded(codec, &data);
            assert!(decoded(codec, bytes.clone()).unwrap() == data, "{codec:?}");
            assert!(decoded(codec, bytes[..bytes.len() - 20].to_vec()).is_err(), "{codec:?}");
            assert_eq!(decoded(codec, Vec::new()).unwrap(), b"");
        }
    }

    #[test]
    fn files_that_were_joined_are_read_to_the_end() {
        for codec in [Codec::Gzip, Codec::Zstd, Codec::Lz4, Codec::Frames] {
            assert_eq!(decoded(codec, encoded(codec, b"ab").repeat(2)).unwrap(), b"abab", "{codec:?}");
        }
    }
}
