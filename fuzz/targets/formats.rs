//! The input is a line with a format's name, a line with columns, and data. Without columns, they are inferred.
//! Rows that can be read are written, and that must read back to what is written the same again.

#![no_main]

use std::io::Cursor;

use hothouse_core::{Header, Result, Settings, TimeZone};
use hothouse_formats::{Format, FormatOptions, Statistics};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut lines = bytes.splitn(3, |&byte| byte == b'\n');
    let [name, columns] = [(); 2].map(|()| String::from_utf8_lossy(lines.next().unwrap_or_default()));
    let data = lines.next().unwrap_or_default();
    // Other crates parse these two.
    let is_ours =
        |format: &Format| !["Parquet", "Arrow"].iter().any(|theirs| format.name().starts_with(theirs));
    let Some(format) = Format::from_name(&name).ok().filter(is_ours) else { return };
    let options = FormatOptions::new(&Settings::default(), TimeZone::UTC);
    let header = match &*columns {
        "" => format.infer_header(&options, Box::new(Cursor::new(data.to_vec()))).ok().flatten(),
        columns => columns.parse().ok(),
    };
    let Some(header) = header else { return };
    let binary = Format::from_name("RowBinary").unwrap();
    if let Ok(written) = convert(format, binary, &header, &options, data) {
        assert_eq!(convert(binary, binary, &header, &options, &written).as_ref(), Ok(&written));
        let _ = convert(binary, format, &header, &options, &written);
    }
});

fn convert(
    from: Format,
    to: Format,
    header: &Header,
    options: &FormatOptions,
    data: &[u8],
) -> Result<Vec<u8>> {
    let (mut writer, mut out) = (to.writer(header, options)?, Vec::new());
    for block in from.reader(header, options, Box::new(Cursor::new(data.to_vec())))? {
        writer.batch(&block?.batch, &mut out)?;
    }
    writer.finish(&Statistics::default(), &mut out).map(|()| out)
}
