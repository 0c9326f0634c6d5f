//! Tests as text. A case is one line of SQL, then its answer with each line behind `| `, or `! CODE` for
//! an error. Floats may differ in the ninth digit; all else, types included, must be equal.
//!
//! A scenario may also have these lines:
//!
//! | Line | Meaning |
//! |---|---|
//! | `~ hit`, `~ miss: expired` | after an answer: the query cache's status, and perhaps its reason |
//! | `@as alice wonder` | go on in that user's session |
//! | `@clock 61` | move the clock by that many seconds |
//! | `@write config.d/x.yaml text` | write a file beside the config |
//! | `@restart` | restart the server |
//! | `# text` | a comment |

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;

use regex::Regex;

use crate::{Client, Reply, TestServer};

#[derive(Debug)]
pub struct Case {
    pub line: usize,
    pub text: String,
    pub answer: Vec<String>,
    status: Option<String>,
}

/// The word in the environment's `SCRIPT`, which runs only the files that have it in their name.
pub fn filter() -> Option<String> {
    std::env::var("SCRIPT").ok().filter(|word| !word.is_empty())
}

/// The scripts in a folder of `tests` that pass the [`filter`]. Fails if no script of any folder does.
pub fn files(folder: &str) -> Vec<PathBuf> {
    let (tests, wanted) = (Path::new(env!("CARGO_MANIFEST_DIR")), filter().unwrap_or_default());
    let names_in = |folder: &str| -> BTreeSet<String> {
        let entries = std::fs::read_dir(tests.join(folder)).expect("a folder of scripts").flatten();
        let names = entries.map(|entry| entry.file_name().to_string_lossy().into_owned());
        names.filter(|name| name.ends_with(".txt")).collect()
    };
    let choices = Vec::from_iter(&names_in("scripts") | &names_in("scenarios"));
    assert!(
        choices.iter().any(|name| name.contains(&wanted)),
        "SCRIPT={wanted} matches no file. The choices are: {}",
        choices.join(", ")
    );
    let names = names_in(folder).into_iter().filter(|name| name.contains(&wanted));
    names.map(|name| tests.join(folder).join(name)).collect()
}

pub fn parse(script: &str) -> Vec<Case> {
    let mut cases: Vec<Case> = Vec::new();
    for (index, line) in
        script.split('\n').enumerate().filter(|(_, line)| !line.is_empty() && !line.starts_with("# "))
    {
        match (cases.last_mut(), line.strip_prefix("~ ")) {
            (Some(case), Some(status)) => case.status = Some(status.into()),
            (Some(case), None) if line.starts_with('|') || line.starts_with("! ") => {
                case.answer.push(line.into())
            }
            _ => cases.push(Case { line: index + 1, text: line.into(), answer: Vec::new(), status: None }),
        }
    }
    cases
}

/// Runs `check` on each file, a few at a time, and fails with all the differences that it returns.
#[track_caller]
pub fn check_files(files: Vec<PathBuf>, check: impl Fn(&[Case]) -> Vec<String> + Sync) {
    let waiting = parking_lot::Mutex::new(files);
    let differences = parking_lot::Mutex::new(Vec::new());
    let work = || {
        while let Some(file) = { waiting.lock().pop() } {
            let found = check(&parse(&std::fs::read_to_string(&file).expect("a script")));
            differences
                .lock()
                .extend(found.iter().map(|difference| format!("{}:{difference}", file.display())));
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|threads| (0..cores.min(8)).for_each(|_| drop(threads.spawn(work))));
    let differences = differences.into_inner();
    assert!(differences.is_empty(), "{} cases differ:\n\n{}", differences.len(), differences.join("\n\n"));
}

/// Runs a scenario, whose answers are TabSeparated, and returns its differences.
pub fn run_scenario(mut server: TestServer, cases: &[Case]) -> Vec<String> {
    let (mut user, mut password) = ("default", "");
    let mut differences = Vec::new();
    for case in cases {
        let (directive, argument) = case.text.split_once(' ').unwrap_or((&case.text, ""));
        let pair = argument.split_once(' ').unwrap_or((argument, ""));
        match directive {
            "@as" => (user, password) = pair,
            "@clock" => server.clock.advance(Duration::from_secs_f64(argument.parse().expect("seconds"))),
            "@write" => server.write_file(pair.0, pair.1),
            "@restart" => server = server.restart(),
            _ => {
                let session = server.client().as_user(user, password).with("session_id", "scenario");
                differences.extend(case.check(&session.with("session_timeout", 3600)));
            }
        }
    }
    differences
}

impl Case {
    /// Runs the case, and describes the difference if there is one.
    pub fn check(&self, client: &Client) -> Option<String> {
        let reply = client.with("wait_end_of_query", 1).post(&self.text);
        let (answer, status) = (answer_lines(&reply), cache_status(&reply));
        if same(&self.answer, &answer) && self.status.as_ref().is_none_or(|wanted| status.starts_with(wanted))
        {
            return None;
        }
        let expected: Vec<_> = self
            .answer
            .iter()
            .cloned()
            .chain(self.status.iter().map(|wanted| format!("~ {wanted}")))
            .collect();
        let detail = if reply.status == 200 { format!("~ {status}") } else { reply.text() };
        Some(format!(
            "{}: {}\n  expected\n{}\n  got\n{}\n{detail}",
            self.line,
            self.text,
            expected.join("\n"),
            answer.join("\n")
        ))
    }
}

fn answer_lines(reply: &Reply) -> Vec<String> {
    match reply.error_code() {
        Some(code) => vec![format!("! {code}")],
        None if reply.body.is_empty() => Vec::new(),
        None => reply.text().split('\n').map(|line| format!("| {line}")).collect(),
    }
}

fn cache_status(reply: &Reply) -> String {
    ["X-Query-Cache", "X-Query-Cache-Reason"]
        .iter()
        .filter_map(|name| reply.header(name))
        .collect::<Vec<_>>()
        .join(": ")
}

fn same(expected: &[String], actual: &[String]) -> bool {
    static FLOAT: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"-?\d+\.\d+(?:e-?\d+)?").expect("a pattern"));
    let (expected, actual) = (expected.join("\n"), actual.join("\n"));
    let floats = |text| FLOAT.find_iter(text).filter_map(|found| found.as_str().parse::<f64>().ok());
    let are_close = |(a, b): (f64, f64)| a == b || (a - b).abs() <= 1e-9 * a.abs().max(b.abs());
    FLOAT.split(&expected).eq(FLOAT.split(&actual)) && floats(&expected).zip(floats(&actual)).all(are_close)
}
