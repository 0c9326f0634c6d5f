//! A conversation of the native protocol: a Hello, then packets, whose blocks arrive in two pieces.

#![no_main]

use hothouse_core::Result;
use hothouse_formats::native::{BlockDecoder, REVISION};
use hothouse_packets::incoming::{self, Head};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = converse(bytes);
});

fn converse(mut input: &[u8]) -> Result<()> {
    let revision = incoming::hello(&mut input)?.revision.min(REVISION);
    loop {
        if let Head::Data(_) = incoming::head(&mut input, revision)? {
            let mut decoder = BlockDecoder::new(revision);
            let early = decoder.decode(&input[..input.len() / 2])?;
            let Some((block, length)) =
                early.map_or_else(|| decoder.decode(input), |block| Ok(Some(block)))?
            else {
                return Ok(());
            };
            block.batch.columns().iter().for_each(|column| column.to_data().validate_full().unwrap());
            input = &input[length..];
        }
    }
}
