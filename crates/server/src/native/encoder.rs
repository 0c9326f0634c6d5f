//! A reply as packets.

use std::sync::Arc;

use arrow::array::RecordBatch;
use hothouse_context::Engine;
use hothouse_core::memory::readable_size;
use hothouse_core::settings::LogsLevel;
use hothouse_core::{Error, ErrorCode, Header, Result, Settings, bail};
use hothouse_formats::FormatOptions;
use hothouse_formats::compression::{FrameMethod, write_frames};
use hothouse_formats::native::{write_block_with, write_empty, write_header};
use hothouse_planner::{Output, TableColumn};
use parking_lot::Mutex;

use super::codes::server::{DATA, END_OF_STREAM, EXTREMES, TOTALS};
use super::outgoing::{self, Reported};
use super::since;
use crate::pipeline::Encoder;
use crate::process::Process;

pub struct PacketEncoder {
    pub engine: Arc<Engine>,
    pub process: Arc<Process>,
    pub revision: u64,
    pub compression: Option<FrameMethod>,
    /// `None` for a client that must be sent no progress.
    pub reported: Option<Arc<Mutex<Reported>>>,
    pub result: Option<SentResult>,
}

pub struct SentResult {
    header: Header,
    blocks: u64,
    rows_before_limit: Option<u64>,
}

pub fn frame_method(settings: &Settings) -> Result<FrameMethod> {
    Ok(match settings.network_compression_method.to_ascii_uppercase().as_str() {
        "LZ4" | "LZ4HC" => FrameMethod::Lz4,
        "ZSTD" => FrameMethod::Zstd(settings.network_zstd_compression_level.clamp(1, 22) as i32),
        "NONE" => FrameMethod::None,
        other => {
            bail!(BadArguments, "network_compression_method must be LZ4, LZ4HC, ZSTD or NONE, not {other}")
        }
    })
}

impl PacketEncoder {
    /// Appends a whole packet, or nothing.
    fn block(
        &self,
        packet: u8,
        out: &mut Vec<u8>,
        write: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let start = out.len();
        out.extend([packet, 0]);
        let written = match self.compression {
            None => write(out),
            Some(method) => {
                let mut block = Vec::new();
                write(&mut block).and_then(|()| write_frames(&block, method, out))
            }
        };
        written.inspect_err(|_| out.truncate(start))
    }

    fn rows(&self, packet: u8, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let Some(result) = &self.result else { return Ok(()) };
        let options = FormatOptions::for_casts(self.process.settings.clone(), self.engine.time_zone);
        self.block(packet, out, |out| write_block_with(&result.header, batch, self.revision, &options, out))
    }

    fn log(&self, level: LogsLevel, out: &mut Vec<u8>, text: impl FnOnce() -> String) -> Result<()> {
        outgoing::log(&self.process, level, text, &self.engine.host_name, self.revision, out)
    }

    fn log_summary(&self, out: &mut Vec<u8>) -> Result<()> {
        let process = &self.process;
        self.log(LogsLevel::Debug, out, || format!("(from {}) {}", process.client.address, process.text))?;
        if let Some(status) = process.cache.lock().status.clone() {
            let reason = || status.reason().map(|reason| format!(" ({reason})")).unwrap_or_default();
            self.log(LogsLevel::Debug, out, || format!("Query cache: {}{}", status.name(), reason()))?;
        }
        self.log(LogsLevel::Information, out, || {
            let (read, seconds) = (process.progress.values(), process.elapsed().as_secs_f64());
            format!("Read {} rows, {} in {seconds:.6} sec.", read.read_rows, readable_size(read.read_bytes))
        })
    }
}

impl Encoder for PacketEncoder {
    fn insert_header(&mut self, header: &Header, table: &[TableColumn], out: &mut Vec<u8>) -> Result<()> {
        // A client that parses the data itself fills in the defaults too.
        if self.revision >= since::TABLE_COLUMNS
            && self.process.settings.input_format_defaults_for_omitted_fields
            && table.iter().any(|column| column.default.is_some())
        {
            outgoing::table_columns(table, out);
        }
        self.block(DATA, out, |out| write_header(header, self.revision, out))
    }

    fn header(&mut self, header: &Header, out: &mut Vec<u8>) -> Result<()> {
        self.result = Some(SentResult { header: header.clone(), blocks: 0, rows_before_limit: None });
        self.insert_header(header, &[], out)
    }

    fn output(&mut self, output: Output, out: &mut Vec<u8>) -> Result<()> {
        let Some(result) = &mut self.result else { return Ok(()) };
        match output {
            Output::Rows(batch) => {
                result.blocks += 1;
                self.rows(DATA, &batch, out)?;
            }
            Output::Totals(batch) => self.rows(TOTALS, &batch, out)?,
            Output::Extremes(batch) => self.rows(EXTREMES, &batch, out)?,
            Output::RowsBeforeLimit(rows) => result.rows_before_limit = Some(rows),
        }
        Ok(())
    }

    fn finish(&mut self, process: &Process, out: &mut Vec<u8>) -> Result<()> {
        if let Some(result) = &self.result {
            outgoing::profile_info(process, result.blocks, result.rows_before_limit, out);
        }
        if let Some(reported) = &self.reported {
            reported.lock().progress(process, self.revision, out);
        }
        self.log_summary(out)?;
        if self.result.is_some() {
            if self.revision >= since::PROFILE_EVENTS && process.settings.send_profile_events {
                let counts: Vec<_> =
                    process.events.occurred().map(|(event, count)| (event.name(), count)).collect();
                outgoing::profile_events(process, &counts, &self.engine.host_name, self.revision, out)?;
            }
            self.block(DATA, out, |out| {
                write_empty(self.revision, out);
                Ok(())
            })?;
        }
        out.push(END_OF_STREAM);
        Ok(())
    }

    fn fail(&mut self, error: &Error, out: &mut Vec<u8>) {
        // Whoever cancels a SELECT wants no more rows, and no error either.
        if error.code() == ErrorCode::QueryWasCancelledByClient && self.process.kind == "Select" {
            return out.push(END_OF_STREAM);
        }
        // A failure is ignored, since the exception packet carries the same text.
        let _ = self.log(LogsLevel::Error, out, || error.to_string());
        outgoing::exception(error, out);
    }
}
