//! Runs statements, and prints their results.

use std::io::{IsTerminal, Read, Write};
use std::sync::atomic::Ordering::Relaxed;

use hothouse_core::quoting::quote_identifier;
use hothouse_core::{Result, Settings, Value, bail, column, err};
use hothouse_formats::native::Block;
use hothouse_formats::{Format, FormatOptions, FormatWriter};
use hothouse_sql::{
    Parameters, Parsed, SettingChange, StatementKind, parse_with_parameters, statement_length,
};

use super::Arguments;
use super::connection::{Connection, Packet, Query};
use super::progress::Progress;
use super::socket::INTERRUPTS;

const PIECE_BYTES: u64 = 1 << 20;

pub struct Session<'a> {
    arguments: &'a Arguments,
    pub connection: Connection,
    is_interactive: bool,
    /// Whether standard input is there for the data of an INSERT.
    pub has_input: bool,
    /// A copy of the server's, for parsing and formatting.
    settings: Settings,
    /// Those of the flags that no SET has replaced. They go with each statement.
    flags: Vec<(String, String)>,
    parameters: Parameters,
    /// The SET and USE statements so far, to restore the session on a new connection.
    set_up: Vec<Vec<u8>>,
}

impl<'a> Session<'a> {
    pub fn open(arguments: &'a Arguments, is_interactive: bool) -> Result<Self> {
        let (mut settings, mut flags, mut parameters) = (Settings::default(), Vec::new(), Parameters::new());
        for (name, value) in arguments.settings() {
            if let Some(name) = name.strip_prefix("param_") {
                parameters.insert(name.into(), value.into());
            } else {
                settings.set(name, &value.into())?;
                flags.push((name.into(), value.into()));
            }
        }
        let connection = Connection::open(arguments, arguments.database.as_deref().unwrap_or_default())?;
        Ok(Self {
            arguments,
            connection,
            is_interactive,
            has_input: false,
            settings,
            flags,
            parameters,
            set_up: Vec::new(),
        })
    }

    /// Stops at the first statement that fails.
    pub fn run_script(&mut self, mut script: &[u8]) -> Result<()> {
        while let Some(length) = statement_length(script, &self.settings, &self.parameters) {
            let statement = script[..length].trim_ascii_start();
            if statement != b";" {
                self.run(statement)?;
            }
            script = &script[length..];
        }
        Ok(())
    }

    /// Returns whether it reconnected.
    pub fn reconnect_if_broken(&mut self) -> Result<bool> {
        if self.connection.is_alive() {
            return Ok(false);
        }
        self.connection =
            Connection::open(self.arguments, self.arguments.database.as_deref().unwrap_or_default())?;
        self.set_up
            .clone()
            .iter()
            .try_for_each(|statement| self.first_column(statement).map(drop))
            .map(|()| true)
    }

    /// Runs a statement without showing it.
    pub fn first_column(&mut self, text: &[u8]) -> Result<Vec<String>> {
        self.connection.send_query(&Query {
            id: "",
            text,
            settings: &[],
            parameters: &self.parameters,
            sends_data: false,
        })?;
        let mut values = Vec::new();
        loop {
            match self.connection.receive()? {
                Packet::Rows(block) => {
                    values.extend(rows(&block).filter_map(|row| row[0].as_str().map(str::to_owned)))
                }
                Packet::End(outcome) => return outcome.map(|()| values),
                _ => {}
            }
        }
    }

    fn run(&mut self, text: &[u8]) -> Result<()> {
        let vertical =
            text.trim_ascii_end().strip_suffix(b";").unwrap_or(text.trim_ascii_end()).strip_suffix(b"\\G");
        let text = vertical.unwrap_or(text);
        // If it does not parse, the server will say why.
        let parsed = parse_with_parameters(text, &self.settings, &self.parameters).ok();
        let usual = if self.is_interactive { "PrettyCompact" } else { "TabSeparated" };
        let format = parsed.as_ref().and_then(|parsed| parsed.statement.format.as_deref());
        let format =
            format.or(vertical.map(|_| "Vertical")).or(self.arguments.format.as_deref()).unwrap_or(usual);
        let mut settings = self.settings.clone();
        apply(parsed.iter().flat_map(|parsed| parsed.statement.setting_changes()), &mut settings);
        let mut printer = Printer {
            format: Format::from_name(format)?,
            options: FormatOptions::new(&settings, self.connection.time_zone),
            writer: None,
            rows_before_limit: None,
            progress: Progress::new(self.is_interactive && std::io::stderr().is_terminal()),
        };

        let inline_data = parsed.as_ref().and_then(|parsed| text.get(parsed.data_offset?..));
        let sends_data = inline_data.is_some_and(|data| matches!(data.trim_ascii(), [] | [b';']));
        if sends_data && !std::mem::take(&mut self.has_input) {
            bail!(NoDataToInsert, "The INSERT has no data: put it after the statement, or on standard input");
        }
        INTERRUPTS.store(0, Relaxed);
        let id = self.arguments.query_id.as_deref().unwrap_or_default();
        self.connection.send_query(&Query {
            id,
            text,
            settings: &self.flags,
            parameters: &self.parameters,
            sends_data,
        })?;
        if sends_data {
            self.send_input(&mut printer)?;
        }
        while !printer.take(self.connection.receive()?)? {}
        if self.connection.socket().has_cancelled && printer.writer.is_some() {
            bail!(QueryWasCancelledByClient, "Query was cancelled");
        }
        printer.finish()?;
        if self.is_interactive {
            eprintln!("\n{}\n", printer.progress.summary());
        } else if self.arguments.time {
            eprintln!("{:.3}", printer.progress.started.elapsed().as_secs_f64());
        }
        parsed.inspect(|parsed| self.remember(parsed, text));
        Ok(())
    }

    /// The server acknowledges each piece with events, unless the statement has failed.
    fn send_input(&mut self, printer: &mut Printer) -> Result<()> {
        loop {
            let mut piece = Vec::new();
            std::io::stdin().take(PIECE_BYTES).read_to_end(&mut piece)?;
            self.connection.send_data(&piece)?;
            if piece.is_empty() {
                return Ok(());
            }
            loop {
                match self.connection.receive()? {
                    Packet::Events(_) => break,
                    Packet::End(Ok(())) => {
                        bail!(UnexpectedPacketFromClient, "The server ended the INSERT before its data did")
                    }
                    packet => printer.take(packet)?,
                };
            }
        }
    }

    fn remember(&mut self, parsed: &Parsed, text: &[u8]) {
        match &parsed.statement.kind {
            StatementKind::Set(changes) => {
                apply(changes, &mut self.settings);
                self.flags.retain(|(name, _)| changes.iter().all(|change| change.name != *name));
                for SettingChange { name, value } in changes {
                    if let (Some(name), Some(text)) =
                        (name.strip_prefix("param_"), value.as_ref().and_then(Value::as_str))
                    {
                        self.parameters.insert(name.into(), text.into());
                    }
                }
                self.set_up.push(text.to_vec());
            }
            StatementKind::Use(database) => {
                self.set_up.push(format!("USE {}", quote_identifier(database)).into())
            }
            _ => {}
        }
    }
}

/// Whether a change is allowed is for the server to say.
fn apply<'a>(changes: impl IntoIterator<Item = &'a SettingChange>, settings: &mut Settings) {
    for SettingChange { name, value } in changes {
        let _ = match value {
            Some(value) => settings.set(name, value),
            None => settings.reset(name),
        };
    }
}

fn rows(block: &Block) -> impl Iterator<Item = Vec<Value>> {
    (0..block.batch.num_rows()).map(move |row| {
        let columns = block.header.iter().zip(block.batch.columns());
        columns.map(|(each, values)| column::value_at(&each.data_type, values, row)).collect()
    })
}

struct Printer {
    format: Format,
    options: FormatOptions,
    writer: Option<Box<dyn FormatWriter>>,
    rows_before_limit: Option<u64>,
    progress: Progress,
}

impl Printer {
    /// Returns whether the statement has ended well.
    fn take(&mut self, packet: Packet) -> Result<bool> {
        match packet {
            Packet::Rows(block) if block.is_terminator() => {}
            Packet::Rows(block) => {
                if self.writer.is_none() {
                    self.writer = Some(self.format.writer(&block.header, &self.options)?);
                }
                *self.progress.result_rows.get_or_insert(0) += block.batch.num_rows() as u64;
                // Discard results that arrive after a Ctrl-C.
                if block.batch.num_rows() > 0 && INTERRUPTS.load(Relaxed) == 0 {
                    self.print(|writer, out| writer.batch(&block.batch, out))?;
                }
            }
            Packet::Totals(block) => self.print(|writer, out| writer.totals(&block.batch, out))?,
            Packet::Extremes(block) => self.print(|writer, out| writer.extremes(&block.batch, out))?,
            Packet::Log(block) => {
                self.progress.hide();
                rows(&block)
                    .for_each(|row| eprintln!("{}", row.last().and_then(Value::as_str).unwrap_or_default()));
            }
            Packet::Events(block) => {
                for row in rows(&block) {
                    if let [.., name, count] = &row[..] {
                        self.progress.events.extend(name.as_str().map(str::to_owned).zip(count.as_u64()));
                    }
                }
            }
            Packet::Progress(new) => self.progress.add(new),
            Packet::RowsBeforeLimit(rows) => self.rows_before_limit = rows,
            Packet::Pong => {}
            Packet::End(outcome) => return outcome.map(|()| true),
        }
        Ok(false)
    }

    fn finish(&mut self) -> Result<()> {
        self.progress.hide();
        let statistics = self.progress.statistics(self.rows_before_limit);
        self.print(|writer, out| writer.finish(&statistics, out))
    }

    fn print(&mut self, write: impl FnOnce(&mut dyn FormatWriter, &mut Vec<u8>) -> Result<()>) -> Result<()> {
        let mut out = Vec::new();
        self.writer.as_deref_mut().map_or(Ok(()), |writer| write(writer, &mut out))?;
        if !out.is_empty() {
            self.progress.hide();
        }
        let mut stdout = std::io::stdout().lock();
        let printed = stdout.write_all(&out).and_then(|()| stdout.flush());
        printed.map_err(|cause| err!(StdException, "Cannot print the result: {cause}"))
    }
}
