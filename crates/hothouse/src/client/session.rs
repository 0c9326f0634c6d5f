//! Runs statements, and prints their results.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use hothouse_connection::{Connection, Packet, Query};
use hothouse_core::quoting::quote_identifier;
use hothouse_core::{Result, Settings, Value, bail, column, err};
use hothouse_formats::native::Block;
use hothouse_formats::{Format, FormatOptions, FormatWriter};
use hothouse_sql::{
    Parameters, Parsed, SettingChange, StatementKind, parse_with_parameters, statement_length,
};

use super::arguments::Options;
use super::files::{InputTable, OutputFile, format_to_add, input_paths, open_input};
use super::progress::Progress;

const PIECE_BYTES: u64 = 1 << 20;

/// How often Ctrl-C was pressed since the statement began.
pub static INTERRUPTS: AtomicU32 = AtomicU32::new(0);

/// As in psql, each with the statement that it begins.
const SHORTCUTS: [(&str, &str); 3] = [("\\l", "SHOW DATABASES"), ("\\d", "SHOW TABLES"), ("\\c", "USE")];

type Connect<'a> = &'a dyn Fn() -> Result<Connection>;

pub struct Session<'a> {
    arguments: &'a Options,
    connect: Connect<'a>,
    pub input_table: Option<InputTable>,
    /// Drops that table again.
    clean_up: Option<String>,
    pub connection: Connection,
    pub is_interactive: bool,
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
    pub fn open(arguments: &'a Options, connect: Connect<'a>) -> Result<Self> {
        let (mut settings, mut flags, mut parameters) = (Settings::default(), Vec::new(), Parameters::new());
        for (name, value) in arguments.settings() {
            if let Some(name) = name.strip_prefix("param_") {
                parameters.insert(name.into(), value.into());
            } else {
                settings.set(name, &value.into())?;
                flags.push((name.into(), value.into()));
            }
        }
        Ok(Self {
            arguments,
            connect,
            input_table: None,
            clean_up: None,
            connection: interruptible(connect()?),
            is_interactive: false,
            has_input: false,
            settings,
            flags,
            parameters,
            set_up: Vec::new(),
        })
    }

    /// Stops at the first statement that fails, unless errors are ignored.
    pub fn run_script(&mut self, script: &[u8]) -> Result<()> {
        let expanded = expand_shortcut(script);
        let mut script = expanded.as_ref().map_or(script, String::as_bytes);
        while let Some(length) = statement_length(script, &self.settings, &self.parameters) {
            let statement = script[..length].trim_ascii_start();
            if statement != b";" {
                if self.arguments.echo {
                    std::io::stdout().write_all(&[statement.trim_ascii_end(), b"\n"].concat())?;
                }
                match self.run_with_input_table(statement) {
                    Err(error) if self.arguments.ignore_error => {
                        eprintln!("{error}");
                        self.reconnect_if_broken()?;
                    }
                    outcome => outcome?,
                }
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
        self.connection = interruptible((self.connect)()?);
        self.set_up
            .clone()
            .iter()
            .try_for_each(|statement| self.first_column(statement).map(drop))
            .map(|()| true)
    }

    /// Runs a statement without showing it.
    pub fn first_column(&mut self, text: &[u8]) -> Result<Vec<String>> {
        self.connection.send_query(&Query {
            text,
            parameters: Some(&self.parameters),
            ..Query::default()
        })?;
        self.texts()
    }

    fn texts(&mut self) -> Result<Vec<String>> {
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

    fn run_with_input_table(&mut self, text: &[u8]) -> Result<()> {
        let Err(error) = self.run(text) else { return Ok(()) };
        let has_input = self.has_input;
        let Some(table) =
            self.input_table.take_if(|own| own.is_missed_by(&error) && (own.file.is_some() || has_input))
        else {
            return Err(error);
        };
        self.has_input &= table.file.is_some();
        let [create, drop] = table.statements()?;
        self.connection.send_query(&Query {
            text: create.as_bytes(),
            settings: &self.flags,
            ..Query::default()
        })?;
        self.texts()?;
        self.clean_up = Some(drop);
        self.run(text)
    }

    fn run(&mut self, text: &[u8]) -> Result<()> {
        let text =
            text.trim_ascii_end().strip_suffix(b";").filter(|text| text.ends_with(b"\\G")).unwrap_or(text);
        let vertical = text.trim_ascii_end().strip_suffix(b"\\G");
        let text = vertical.unwrap_or(text);
        // If it does not parse, the server will say why.
        let parsed = parse_with_parameters(text, &self.settings, &self.parameters).ok();
        let inline_data = parsed.as_ref().and_then(|parsed| text.get(parsed.data_offset?..));
        let needs_data = inline_data.is_some_and(|data| matches!(data.trim_ascii(), [] | [b';']));
        match parsed.as_ref().and_then(|parsed| Some((parsed, parsed.file.as_ref()?))) {
            // Each file has its own header, so each is an INSERT of its own.
            Some((parsed, file)) if !parsed.statement.kind.has_result() => {
                if inline_data.is_some() && !needs_data {
                    bail!(SyntaxError, "With FROM INFILE, nothing may follow FORMAT: put SETTINGS before it");
                }
                input_paths(file)?.iter().try_for_each(|path| {
                    let mut text =
                        text.trim_ascii_end().strip_suffix(b";").unwrap_or(text).trim_ascii_end().to_vec();
                    let words: Vec<_> = text
                        .rsplit(u8::is_ascii_whitespace)
                        .filter(|word| !word.is_empty())
                        .take(2)
                        .collect();
                    if !words.iter().any(|word| {
                        word.eq_ignore_ascii_case(b"FORMAT") || word.eq_ignore_ascii_case(b"VALUES")
                    }) {
                        let format = Format::from_path(path)
                            .ok_or_else(|| err!(CannotDetectFormat, "Name the FORMAT of {path}"))?;
                        text.extend(format!("\nFORMAT {}", format.name()).bytes());
                    }
                    let outcome =
                        self.exchange(&text, Some(parsed), false, Some(&mut open_input(file, path)?));
                    outcome.map_err(|error| error.context(format_args!("in {path}")))
                })
            }
            _ if needs_data && !std::mem::take(&mut self.has_input) => {
                bail!(
                    NoDataToInsert,
                    "The INSERT has no data: put it after the statement, or on standard input"
                )
            }
            _ => self.exchange(
                text,
                parsed.as_ref(),
                vertical.is_some(),
                needs_data.then_some(&mut std::io::stdin() as _),
            ),
        }
    }

    fn exchange(
        &mut self,
        text: &[u8],
        parsed: Option<&Parsed>,
        is_vertical: bool,
        data: Option<&mut dyn Read>,
    ) -> Result<()> {
        let Options { format, output_format, progress, query_id, .. } = self.arguments;
        let file = parsed.and_then(|parsed| parsed.file.as_ref()).filter(|_| data.is_none());
        let usual = if self.is_interactive && file.is_none() { "PrettyCompact" } else { "TabSeparated" };
        let format = parsed
            .and_then(|parsed| parsed.statement.format.as_deref())
            .or(file.and_then(|file| Some(Format::from_path(&file.path)?.name())))
            .or((is_vertical || self.arguments.vertical).then_some("Vertical"))
            .or(output_format.as_deref().or(format.as_deref()));
        let mut settings = self.settings.clone();
        apply(parsed.iter().flat_map(|parsed| parsed.statement.setting_changes()), &mut settings);
        let shows_progress = progress
            .as_deref()
            .map_or(self.is_interactive, |mode| !["off", "0", "false", "no"].contains(&mode));
        let format = Format::from_name(format.unwrap_or(usual))?;
        let mut printer = Printer {
            format: file.map_or(Ok(format), |file| format_to_add(file, format))?,
            options: FormatOptions::new(&settings, self.connection.time_zone),
            writer: None,
            file: file.map(OutputFile::create).transpose()?,
            rows_before_limit: None,
            progress: Progress::new(shows_progress),
        };
        INTERRUPTS.store(0, Relaxed);
        let (id, parameters) = (query_id.as_deref().unwrap_or_default(), Some(&self.parameters));
        self.connection.send_query(&Query {
            id,
            text,
            settings: &self.flags,
            parameters,
            sends_data: data.is_some(),
        })?;
        data.map(|data| self.send_input(data, &mut printer)).transpose()?;
        while !printer.take(self.connection.receive()?)? {}
        if self.connection.socket().has_cancelled && printer.writer.is_some() {
            bail!(QueryWasCancelledByClient, "Query was cancelled");
        }
        printer.finish()?;
        if self.is_interactive {
            eprintln!("\n{}\n", printer.progress.summary());
        } else if shows_progress {
            eprintln!("{}", printer.progress.summary());
        } else if self.arguments.time {
            eprintln!("{:.3}", printer.progress.started.elapsed().as_secs_f64());
        }
        parsed.inspect(|parsed| self.remember(parsed, text));
        Ok(())
    }

    /// The server acknowledges each piece with events, unless the statement has failed.
    fn send_input(&mut self, data: &mut dyn Read, printer: &mut Printer) -> Result<()> {
        loop {
            let mut piece = Vec::new();
            Read::take(&mut *data, PIECE_BYTES).read_to_end(&mut piece)?;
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

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.clean_up.take().map(|statement| self.first_column(statement.as_bytes()));
    }
}

fn interruptible(mut connection: Connection) -> Connection {
    connection.socket().interruption = Box::new(|| Ok(INTERRUPTS.load(Relaxed) > 0));
    connection
}

/// `\d` with a name describes that table.
pub fn expand_shortcut(text: &[u8]) -> Option<String> {
    let text = str::from_utf8(text).ok()?.trim().trim_end_matches(';');
    let (word, rest) = text.split_once(' ').unwrap_or((text, ""));
    let (_, statement) = SHORTCUTS.iter().find(|(shortcut, _)| *shortcut == word)?;
    Some(format!("{} {rest};", if word == "\\d" && !rest.is_empty() { "DESCRIBE TABLE" } else { statement }))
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
    file: Option<OutputFile>,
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
            Packet::Pong | Packet::Columns => {}
            Packet::End(outcome) => return outcome.map(|()| true),
        }
        Ok(false)
    }

    fn finish(&mut self) -> Result<()> {
        self.progress.hide();
        let statistics = self.progress.statistics(self.rows_before_limit);
        self.print(|writer, out| writer.finish(&statistics, out))?;
        self.file.take().map_or(Ok(()), OutputFile::finish)
    }

    fn print(&mut self, write: impl FnOnce(&mut dyn FormatWriter, &mut Vec<u8>) -> Result<()>) -> Result<()> {
        let mut out = Vec::new();
        self.writer.as_deref_mut().map_or(Ok(()), |writer| write(writer, &mut out))?;
        if let Some(file) = &mut self.file {
            file.write(&out)?;
            if !file.file.also_prints {
                return Ok(());
            }
        }
        if !out.is_empty() {
            self.progress.hide();
        }
        let mut stdout = std::io::stdout().lock();
        let printed = stdout.write_all(&out).and_then(|()| stdout.flush());
        printed.map_err(|cause| err!(StdException, "Cannot print the result: {cause}"))
    }
}
