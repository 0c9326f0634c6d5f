//! A result as the bytes of an HTTP body: a format, then any compression.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hothouse_context::VERSION;
use hothouse_core::{Error, Header, Result, TimeZone};
use hothouse_formats::compression::{self, Codec};
use hothouse_formats::native::REVISION;
use hothouse_formats::{Format, FormatOptions, FormatWriter, Statistics};
use hothouse_planner::Output;
use hothouse_sql::StatementKind;
use http::request::Parts;
use rand::Rng;

use super::parameters::{Parameters, header_text};
use crate::pipeline::{Encoder, Statement};
use crate::process::Process;

/// The codings that we use for `Accept-Encoding`, cheapest for their gain first.
const CODINGS: [Codec; 5] = [Codec::Zstd, Codec::Lz4, Codec::Gzip, Codec::Deflate, Codec::Brotli];
const USUAL_BUFFER_BYTES: u64 = 1 << 20;

/// How the client wants its reply.
pub struct Negotiation {
    pub format: Format,
    pub options: FormatOptions,
    /// `compress=1`.
    in_frames: bool,
    pub has_result: bool,
    pub coding: Option<Codec>,
    /// How much is held back, so that an error can still get its status.
    pub buffer_bytes: u64,
    /// How many bytes have gone into the compressors.
    plain_bytes: Arc<AtomicU64>,
    /// Marks an error that comes after the status.
    pub exception_tag: String,
}

impl Negotiation {
    pub fn new(head: &Parts, parameters: &Parameters, statement: &Statement, zone: TimeZone) -> Result<Self> {
        let (settings, kind) = (&statement.process.settings, &statement.parsed.statement.kind);
        let format = (statement.parsed.statement.format.clone())
            .or_else(|| header_text(&head.headers, "x-clickhouse-format"))
            .or_else(|| parameters.text("default_format"))
            .or_else(|| Some(settings.default_format.clone()))
            .filter(|name| !matches!(kind, StatementKind::Insert(_)) && !name.is_empty());
        let mut options = FormatOptions::new(settings, zone);
        options.native_revision = parameters.number("client_protocol_version")?.unwrap_or(0).min(REVISION);

        let accepted =
            header_text(&head.headers, "accept-encoding").filter(|_| settings.enable_http_compression);
        let accepts = |codec: &Codec| {
            let mut offers = accepted
                .iter()
                .flat_map(|list| list.split(','))
                .map(|offer| offer.split_once(';').unwrap_or((offer, "")));
            let is_refusal = |weight: &str| {
                weight.trim().strip_prefix("q=").is_some_and(|weight| weight.parse() == Ok(0.0))
            };
            offers.any(|(name, weight)| name.trim().eq_ignore_ascii_case(codec.name()) && !is_refusal(weight))
        };
        let buffer_bytes =
            match parameters.number("buffer_size")?.unwrap_or(settings.http_response_buffer_size) {
                _ if parameters.is_on("wait_end_of_query") || settings.http_wait_end_of_query => u64::MAX,
                0 => USUAL_BUFFER_BYTES,
                bytes => bytes,
            };
        Ok(Self {
            format: Format::from_name(format.as_deref().unwrap_or("TabSeparated"))?,
            options,
            has_result: kind.has_result(),
            in_frames: parameters.is_on("compress"),
            coding: CODINGS.into_iter().find(accepts),
            buffer_bytes,
            plain_bytes: Arc::default(),
            exception_tag: (0..16).map(|_| rand::rng().random_range('a'..='z')).collect(),
        })
    }

    /// Whether an error now goes after the rows so far. Drivers that stream Native count on the blocks before an error.
    pub fn fails_in_the_body(&self, held: u64) -> bool {
        let has_blocks =
            self.format.name() == "Native" && held.max(self.plain_bytes.load(Ordering::Relaxed)) > 0;
        self.is_buffer_full(held) || (has_blocks && self.buffer_bytes == USUAL_BUFFER_BYTES)
    }

    /// Whether a reply of which `held` bytes are at hand must begin. As in ClickHouse, its size before compression counts.
    pub fn is_buffer_full(&self, held: u64) -> bool {
        held.max(self.plain_bytes.load(Ordering::Relaxed)) >= self.buffer_bytes
    }
}

pub struct FormatEncoder {
    plain_bytes: Arc<AtomicU64>,
    format: Format,
    options: FormatOptions,
    exception_tag: String,
    writer: Option<Box<dyn FormatWriter>>,
    rows_before_limit: Option<u64>,
    /// Innermost first. They are started with the result, so that a reply without one is empty.
    codecs: Vec<Codec>,
    compressors: Vec<compression::Encoder>,
}

impl FormatEncoder {
    pub fn new(negotiation: &Negotiation) -> Self {
        Self {
            plain_bytes: negotiation.plain_bytes.clone(),
            format: negotiation.format,
            options: negotiation.options.clone(),
            exception_tag: negotiation.exception_tag.clone(),
            writer: None,
            rows_before_limit: None,
            codecs: negotiation
                .in_frames
                .then_some(Codec::Frames)
                .into_iter()
                .chain(negotiation.coding)
                .collect(),
            compressors: Vec::new(),
        }
    }

    /// Passes what `write` produces through the compressors. With `is_last`, ends their streams.
    fn emit(
        &mut self,
        out: &mut Vec<u8>,
        is_last: bool,
        write: impl FnOnce(&mut dyn FormatWriter, &mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let Some(writer) = self.writer.as_deref_mut() else { return Ok(()) };
        if self.codecs.is_empty() {
            return write(writer, out);
        }
        let mut bytes = Vec::new();
        write(writer, &mut bytes)?;
        self.plain_bytes.fetch_add(if is_last { 0 } else { bytes.len() as u64 }, Ordering::Relaxed);
        for mut compressor in std::mem::take(&mut self.compressors) {
            compressor.write(&std::mem::take(&mut bytes), &mut bytes)?;
            if is_last { compressor.finish(&mut bytes)? } else { self.compressors.push(compressor) }
        }
        out.append(&mut bytes);
        Ok(())
    }
}

impl Encoder for FormatEncoder {
    fn header(&mut self, header: &Header, _: &mut Vec<u8>) -> Result<()> {
        let level = self.options.settings.http_zlib_compression_level.clamp(0, 22) as i32;
        self.compressors = self.codecs.iter().map(|codec| codec.encoder(level)).collect::<Result<_>>()?;
        self.writer = Some(self.format.writer(header, &self.options)?);
        Ok(())
    }

    fn output(&mut self, output: Output, out: &mut Vec<u8>) -> Result<()> {
        match output {
            Output::Rows(batch) => self.emit(out, false, |writer, out| writer.batch(&batch, out)),
            Output::Totals(batch) => self.emit(out, false, |writer, out| writer.totals(&batch, out)),
            Output::Extremes(batch) => self.emit(out, false, |writer, out| writer.extremes(&batch, out)),
            Output::RowsBeforeLimit(rows) => {
                self.rows_before_limit = Some(rows);
                Ok(())
            }
        }
    }

    fn fork(&self) -> Option<Box<dyn FormatWriter>> {
        self.writer.as_ref().filter(|_| self.options.settings.output_format_parallel_formatting)?.fork()
    }

    fn formatted(&mut self, bytes: Vec<u8>, out: &mut Vec<u8>) -> Result<()> {
        self.emit(out, false, |_, out| {
            if out.is_empty() {
                *out = bytes
            } else {
                out.extend(bytes)
            }
            Ok(())
        })
    }

    fn finish(&mut self, process: &Process, out: &mut Vec<u8>) -> Result<()> {
        let progress = process.progress.values();
        let statistics = Statistics {
            elapsed: process.elapsed(),
            rows_read: progress.read_rows,
            bytes_read: progress.read_bytes,
            rows_before_limit: self.rows_before_limit,
        };
        self.emit(out, true, |writer, out| writer.finish(&statistics, out))
    }

    fn fail(&mut self, error: &Error, out: &mut Vec<u8>) {
        let (message, tag) = (error_text(error), &self.exception_tag);
        let trailer =
            format!("\r\n__exception__\r\n{tag}\r\n{message}{} {tag}\r\n__exception__\r\n", message.len());
        // If even this fails, the client still sees that the body has no proper end.
        let _ = self.emit(out, true, |_, out| {
            out.extend_from_slice(trailer.as_bytes());
            Ok(())
        });
    }
}

/// Some clients know an error by its ending in `))` and a newline.
pub fn error_text(error: &Error) -> String {
    format!("{error} (version {VERSION} (Hothouse {}))\n", env!("CARGO_PKG_VERSION"))
}
