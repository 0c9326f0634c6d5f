//! Each codec reads any bytes without a fault, and reads back what it wrote.

#![no_main]

use std::io::{Cursor, Read};

use hothouse_formats::compression::{Codec, frame_size};

const CODECS: [Codec; 8] = [
    Codec::Frames,
    Codec::Frames,
    Codec::Frames,
    Codec::Gzip,
    Codec::Deflate,
    Codec::Zstd,
    Codec::Brotli,
    Codec::Lz4,
];
const MAX_READ_BYTES: u64 = 1 << 20;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&choice, bytes)) = bytes.split_first() else { return };
    let codec = CODECS[usize::from(choice) % CODECS.len()];
    if choice < 128 {
        read(codec, if codec == Codec::Frames { with_checksums(bytes) } else { bytes.to_vec() });
    } else {
        let (mut encoder, mut packed) = (codec.encoder(1).unwrap(), Vec::new());
        encoder.write(bytes, &mut packed).and_then(|()| encoder.finish(&mut packed)).unwrap();
        assert_eq!(read(codec, packed).as_deref(), Some(bytes));
    }
});

fn read(codec: Codec, packed: Vec<u8>) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    codec
        .decoder(Box::new(Cursor::new(packed)), 0)
        .ok()?
        .take(MAX_READ_BYTES)
        .read_to_end(&mut bytes)
        .ok()?;
    Some(bytes)
}

/// No mutation would get past a frame's checksum.
fn with_checksums(bytes: &[u8]) -> Vec<u8> {
    let (mut bytes, mut start) = (bytes.to_vec(), 0);
    while let Some(frame) =
        frame_size(&bytes[start..]).ok().and_then(|size| bytes.get_mut(start..start + size))
    {
        let checksum = cityhash_rs::cityhash_102_128(&frame[16..]).rotate_left(64);
        frame[..16].copy_from_slice(&checksum.to_le_bytes());
        start += frame.len();
    }
    bytes
}
