//! The prompt: history, completion, and input that goes on over several lines.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use hothouse_core::{Result, Settings, err};
use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::history::DefaultHistory;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{CompletionType, Config, Context, Editor, Helper};
use tokio::signal::unix::{SignalKind, signal};

use super::arguments::Options;
use super::session::{INTERRUPTS, Session, expand_shortcut};

const KEYWORDS: &str = "ALTER ARRAY BETWEEN CREATE DATABASE DATABASES DELETE DESCRIBE DISTINCT DROP ENGINE EXISTS \
    EXPLAIN FINAL FORMAT FROM GRANT GROUP HAVING INSERT INTERVAL INTO JOIN LEFT LIMIT OPTIMIZE ORDER PARTITION \
    PREWHERE RENAME REVOKE SELECT SETTINGS SHOW SYSTEM TABLE TABLES TOTALS TRUNCATE UNION UPDATE USING VALUES WHERE WITH";
const DIALECT_TABLES: [&str; 6] =
    ["functions", "table_functions", "table_engines", "formats", "data_type_families", "settings"];
const CATALOG_TABLES: [&str; 3] = ["databases", "tables", "columns"];
const FAREWELLS: [&str; 5] = ["exit", "quit", "logout", "q", "\\q"];

const CALLS_FOR_HELP: [&str; 4] = ["help", "?", "\\?", "\\h"];
const HELP: &str = r"
  \l                list the databases
  \c NAME           use a database
  \d                list its tables
  \d NAME           describe a table
  \q, exit          leave
  SELECT ... \G     one line for each column

  SELECT ... INTO OUTFILE 'rows.csv' [APPEND | TRUNCATE]
  INSERT INTO t FROM INFILE 'rows.csv.gz' [FORMAT CSV]
  EXPLAIN CACHE SELECT ...
";

pub fn run(mut session: Session, arguments: &Options, greeting: &str) -> Result<()> {
    count_interrupts()?;
    let failure = |cause: ReadlineError| err!(StdException, "Cannot use the terminal: {cause}");
    let config =
        Config::builder().completion_type(CompletionType::List).max_history_size(10_000).map_err(failure)?;
    let mut editor: Editor<Assistant, DefaultHistory> =
        Editor::with_config(config.build()).map_err(failure)?;
    let mut assistant = Assistant { words: BTreeSet::new(), needs_semicolon: arguments.multiline };
    assistant.learn(&mut session, &DIALECT_TABLES);
    assistant.learn(&mut session, &CATALOG_TABLES);
    editor.set_helper(Some(assistant));
    let history =
        arguments.history_file.clone().or_else(|| Some(std::env::home_dir()?.join(".hothouse-history")));
    // The prompt works without a history, as on a read-only disk.
    history.iter().for_each(|file| drop(editor.load_history(file)));
    println!("{greeting} Tab completes, Ctrl-C cancels, Ctrl-D leaves, and `help` says more.\n");
    loop {
        let text = match editor.readline(&format!("{} :) ", session.connection.display_name)) {
            Ok(text) if is_one_of(&CALLS_FOR_HELP, &text) => {
                println!("{HELP}");
                continue;
            }
            Ok(text) if !is_one_of(&FAREWELLS, &text) => text.replace("\\\n", "\n"),
            Err(ReadlineError::Interrupted) => continue,
            Ok(_) | Err(ReadlineError::Eof) => return Ok(()),
            Err(cause) => return Err(failure(cause)),
        };
        let _ = editor.add_history_entry(without_secrets(&text));
        history.iter().for_each(|file| drop(editor.append_history(file)));
        INTERRUPTS.store(0, Relaxed);
        let outcome = session.reconnect_if_broken().and_then(|is_new| {
            if is_new {
                eprintln!("The connection was lost, and its temporary tables with it. This is a new one.");
            }
            session.run_script(text.as_bytes())
        });
        match (outcome, editor.helper_mut()) {
            (Err(error), _) => eprintln!("\n{error}\n"),
            (_, Some(assistant)) if may_add_names(&text) => assistant.learn(&mut session, &CATALOG_TABLES),
            _ => {}
        }
    }
}

/// The first Ctrl-C of a statement cancels it. A third leaves a server that does not react.
fn count_interrupts() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut interrupts = runtime.block_on(async { signal(SignalKind::interrupt()) })?;
    std::thread::spawn(move || {
        while runtime.block_on(interrupts.recv()).is_some() {
            if INTERRUPTS.fetch_add(1, Relaxed) >= 2 {
                std::process::exit(130);
            }
        }
    });
    Ok(())
}

fn is_one_of(words: &[&str], text: &str) -> bool {
    words.iter().any(|word| text.trim().trim_end_matches(';').eq_ignore_ascii_case(word))
}

fn may_add_names(text: &str) -> bool {
    let first = text.split_whitespace().next().unwrap_or_default();
    ["CREATE", "ALTER", "RENAME"].iter().any(|word| word.eq_ignore_ascii_case(first))
}

fn without_secrets(text: &str) -> String {
    let parsed = hothouse_sql::parse(text.as_bytes(), &Settings::default()).ok();
    let logged = hothouse_sql::text_for_log(text.as_bytes(), parsed.as_ref());
    // The log also leaves out the data of an INSERT, which is worth recalling.
    if text.starts_with(&logged) { text.into() } else { logged }
}

struct Assistant {
    words: BTreeSet<String>,
    needs_semicolon: bool,
}

impl Assistant {
    fn learn(&mut self, session: &mut Session, tables: &[&str]) {
        for table in tables {
            let sql = format!("SELECT DISTINCT name FROM system.{table} LIMIT 10000");
            self.words.extend(session.first_column(sql.as_bytes()).unwrap_or_default());
        }
    }
}

impl Completer for Assistant {
    type Candidate = String;

    fn complete(&self, line: &str, end: usize, _: &Context) -> rustyline::Result<(usize, Vec<String>)> {
        let start = line[..end].trim_end_matches(|each: char| each.is_alphanumeric() || each == '_').len();
        let typed = &line[start..end];
        if typed.is_empty() {
            return Ok((start, Vec::new()));
        }
        let names = self.words.iter().filter(|word| word.starts_with(typed)).cloned();
        let keywords = KEYWORDS.split(' ').filter(|word| word.starts_with(&typed.to_ascii_uppercase()));
        let in_typed_case =
            |word: &str| if word.starts_with(typed) { word.into() } else { word.to_lowercase() };
        Ok((start, Vec::from_iter(names.chain(keywords.map(in_typed_case)).collect::<BTreeSet<_>>())))
    }
}

impl Validator for Assistant {
    /// Enter runs a line that is a whole statement. Input that has gone on to a second line needs its semicolon.
    fn validate(&self, context: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        let text = context.input();
        let is_closed = [";", "\\G"].iter().any(|end| text.trim_end().ends_with(end));
        let wants_more = self.needs_semicolon || text.trim_start().contains('\n') || text.ends_with('\\');
        let is_whole = text.trim().is_empty()
            || is_one_of(&FAREWELLS, text)
            || is_one_of(&CALLS_FOR_HELP, text)
            || expand_shortcut(text.as_bytes()).is_some()
            || (!hothouse_sql::is_unfinished(text) && (is_closed || !wants_more));
        Ok(if is_whole { ValidationResult::Valid(None) } else { ValidationResult::Incomplete })
    }
}

impl Hinter for Assistant {
    type Hint = String;
}

impl Highlighter for Assistant {}

impl Helper for Assistant {}
