//! Recognises compressed data that nothing announces, by its first bytes.

use std::io::{self, Cursor, Read};

use hothouse_core::{Error, Result};

use super::Codec;

type Input = Box<dyn Read + Send>;

pub const MAGIC_BYTES: u64 = 10;
/// More than the largest block of any of the codecs.
const TRIAL_BYTES: u64 = 5 << 20;

/// Decompresses `input` if it is compressed. Nothing is read before the first read.
pub fn recognising(input: Input) -> Input {
    Box::new(Recognising { input, is_examined: false })
}

struct Recognising {
    input: Input,
    is_examined: bool,
}

impl Read for Recognising {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if !std::mem::replace(&mut self.is_examined, true) {
            self.input = examined(std::mem::replace(&mut self.input, Box::new(io::empty())))?;
        }
        self.input.read(buffer)
    }
}

/// An error for a compression that we lack.
pub fn codec_by_magic(start: &[u8]) -> Result<Option<Codec>> {
    let lacking = |name| Err(Error::unsupported(format_args!("The data is compressed with {name}, which")));
    Ok(Some(match *start {
        [0x1f, 0x8b, 8, ..] => Codec::Gzip,
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Codec::Zstd,
        [0x04, 0x22, 0x4d, 0x18, ..] => Codec::Lz4,
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => return lacking("xz"),
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', b'&', b'S', b'Y'] => return lacking("bzip2"),
        [b'P', b'K', 3, 4, _, 0, _, _, 0 | 8, 0] => return lacking("zip"),
        _ => return Ok(None),
    }))
}

fn examined(mut input: Input) -> io::Result<Input> {
    let mut start = Vec::new();
    input.by_ref().take(MAGIC_BYTES).read_to_end(&mut start)?;
    let Some(codec) = codec_by_magic(&start)? else { return Ok(Box::new(Cursor::new(start).chain(input))) };
    // The first value of a row can begin with the same bytes.
    input.by_ref().take(TRIAL_BYTES).read_to_end(&mut start)?;
    let decodes = codec.decoder(Box::new(Cursor::new(start.clone())), 0)?.read(&mut [0]).is_ok();
    let whole = Box::new(Cursor::new(start).chain(input));
    Ok(if decodes { codec.decoder(whole, 0)? } else { whole })
}
