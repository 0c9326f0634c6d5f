//! Tests that go through whole formats.

mod declared_sizes;
mod files_as_saved;
mod parallel;
mod random;
mod round_trip;

use std::io::Read;

use arrow::array::RecordBatch;
use hothouse_core::{Header, Result, Settings, TimeZone};

use crate::{Format, FormatOptions, Input, Statistics};

fn options(changes: &[(&str, &str)]) -> FormatOptions {
    let mut settings = Settings::default();
    changes.iter().for_each(|&(name, value)| settings.set(name, &value.into()).unwrap());
    FormatOptions::new(&settings, TimeZone::UTC)
}

fn write(format: &str, header: &Header, batches: &[RecordBatch], options: &FormatOptions) -> Vec<u8> {
    let (mut writer, mut out) =
        (Format::from_name(format).unwrap().writer(header, options).unwrap(), Vec::new());
    batches.iter().for_each(|batch| writer.batch(batch, &mut out).unwrap());
    writer.finish(&Statistics::default(), &mut out).unwrap();
    out
}

fn read(format: &str, header: &Header, bytes: &[u8], options: &FormatOptions) -> Result<Vec<RecordBatch>> {
    Format::from_name(format)?
        .reader(header, options, trickle(bytes))?
        .map(|block| Ok(block?.batch))
        .collect()
}

/// Gives a few bytes at a time, so that values straddle reads.
fn trickle(bytes: &[u8]) -> Input {
    struct Trickle(std::io::Cursor<Vec<u8>>);
    impl Read for Trickle {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            let length = buffer.len().min(1 + self.0.position() as usize % 97);
            self.0.read(&mut buffer[..length])
        }
    }
    Box::new(Trickle(std::io::Cursor::new(bytes.to_vec())))
}
