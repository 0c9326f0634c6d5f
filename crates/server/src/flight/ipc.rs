//! Flight's messages are those of the format ArrowStream, each taken out of its frame.

use std::io::Cursor;

use arrow::ipc::root_as_message;
use arrow_flight::FlightData;
use bytes::{Buf, Bytes};
use hothouse_context::batch_bytes;
use hothouse_core::settings::ArrowCompression;
use hothouse_core::{Error, Header, Result, Settings, TimeZone, bail, err};
use hothouse_formats::{Format, FormatOptions, FormatWriter, Statistics};
use hothouse_planner::Output;

use crate::pipeline::Encoder;
use crate::process::Process;

const CONTINUATION: [u8; 4] = [0xff; 4];
/// Many gRPC clients refuse a message over 4 MiB.
const USUAL_MESSAGE_BYTES: usize = 2 << 20;

pub fn format() -> Result<Format> {
    Format::from_name("ArrowStream")
}

pub fn options(settings: &Settings, zone: TimeZone) -> FormatOptions {
    let mut settings = settings.clone();
    // Not every Flight client can decompress.
    if !settings.is_changed("output_format_arrow_compression_method") {
        settings.output_format_arrow_compression_method = ArrowCompression::None;
    }
    FormatOptions::new(&settings, zone)
}

/// Empty for a message that carries only a descriptor.
pub fn framed(message: &FlightData) -> Bytes {
    let length = message.data_header.len().next_multiple_of(8);
    if length == 0 {
        return Bytes::new();
    }
    let (size, padding) = ((length as u32).to_le_bytes(), vec![0; length - message.data_header.len()]);
    [&CONTINUATION[..], &size, &message.data_header, &padding, &message.data_body].concat().into()
}

/// `stream` holds whole frames, as our own writer made them.
pub fn messages(mut stream: Bytes) -> Result<Vec<FlightData>> {
    let mut messages = Vec::new();
    while stream.len() > 8 {
        stream.advance(CONTINUATION.len());
        let length = stream.get_u32_le();
        let header = stream.split_to(length as usize);
        let body_length =
            root_as_message(&header).map_err(|cause| err!(LogicalError, "{cause}"))?.bodyLength();
        messages.push(
            FlightData::new().with_data_header(header).with_data_body(stream.split_to(body_length as usize)),
        );
    }
    Ok(messages)
}

/// The framed schema message of a result with these columns.
pub fn schema(header: &Header, options: &FormatOptions) -> Result<Bytes> {
    let mut stream = Vec::new();
    format()?.writer(header, options)?.finish(&Statistics::default(), &mut stream)?;
    Ok(messages(stream.into())?.first().map(framed).unwrap_or_default())
}

/// Whether an upload starts with a schema that has no fields.
pub fn has_no_columns(stream: &[u8]) -> bool {
    let schema = stream.get(8..).and_then(|message| root_as_message(message).ok()?.header_as_schema());
    schema.is_some_and(|schema| schema.fields().is_none_or(|fields| fields.is_empty()))
}

/// The columns of an uploaded stream, of which the first frame is enough.
pub fn header_of(stream: &Bytes, options: &FormatOptions) -> Result<Header> {
    match format()?.infer_header(options, Box::new(Cursor::new(stream.clone())))? {
        Some(header) => Ok(header),
        None => bail!(IncorrectData, "The upload does not start with a schema"),
    }
}

pub struct ArrowEncoder {
    options: FormatOptions,
    writer: Option<Box<dyn FormatWriter>>,
}

impl ArrowEncoder {
    pub fn new(options: FormatOptions) -> Self {
        Self { options, writer: None }
    }
}

impl Encoder for ArrowEncoder {
    fn header(&mut self, header: &Header, _: &mut Vec<u8>) -> Result<()> {
        self.writer = Some(format()?.writer(header, &self.options)?);
        Ok(())
    }

    fn output(&mut self, output: Output, out: &mut Vec<u8>) -> Result<()> {
        let (Output::Rows(batch), Some(writer)) = (output, &mut self.writer) else { return Ok(()) };
        let rows = batch.num_rows();
        let step = rows.div_ceil(batch_bytes(&batch) / USUAL_MESSAGE_BYTES + 1).max(1);
        (0..rows)
            .step_by(step)
            .try_for_each(|start| writer.batch(&batch.slice(start, step.min(rows - start)), out))
    }

    fn finish(&mut self, _: &Process, out: &mut Vec<u8>) -> Result<()> {
        if self.writer.is_none() {
            self.header(&Header::default(), out)?;
        }
        self.writer.iter_mut().try_for_each(|writer| writer.finish(&Statistics::default(), out))
    }

    fn fail(&mut self, _: &Error, _: &mut Vec<u8>) {}
}
