//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::ArgAction;
use hothouse_core::Settings;

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(short, long, default_value = "localhost")]
    pub host: String,
    /// The port of the native protocol [default: 9000, or 9440 with --secure]
    #[arg(long)]
    pub port: Option<u16>,
    /// The user [default: $CLICKHOUSE_USER, or default]
    #[arg(short, long)]
    pub user: Option<String>,
    /// The password [default: $CLICKHOUSE_PASSWORD, or none]
    #[arg(long, allow_hyphen_values = true)]
    pub password: Option<String>,
    /// Use TLS. The server's certificate must be signed by an authority of the system or in $SSL_CERT_FILE.
    #[arg(short, long)]
    pub secure: bool,
    /// With --secure, take any certificate.
    #[arg(long)]
    pub accept_invalid_certificate: bool,
    #[command(flatten)]
    pub options: Options,
}

// What `client` and `local` share.
#[derive(clap::Args)]
#[command(
    disable_help_flag = true,
    args_override_self = true,
    after_help = "\
Any setting is a flag too, as in --max_threads=4, and --param_x=5 gives {x:UInt8} its value.
Without a statement, it prompts at a terminal, and otherwise reads a script from standard input."
)]
pub struct Options {
    #[arg(short, long)]
    pub database: Option<String>,
    /// Statements to run. An INSERT without data reads it from standard input.
    #[arg(short, long, allow_hyphen_values = true)]
    pub query: Vec<String>,
    /// The same as --query.
    pub statements: Option<String>,
    /// A file of statements to run.
    #[arg(long)]
    pub queries_file: Vec<PathBuf>,
    #[arg(long = "query_id")]
    pub query_id: Option<String>,
    /// The format of results [default: PrettyCompact at the prompt, otherwise TabSeparated]
    #[arg(short, long)]
    pub format: Option<String>,
    /// The same, and never that of an input.
    #[arg(long)]
    pub output_format: Option<String>,
    /// The same as --output-format Vertical.
    #[arg(short = 'E', long)]
    pub vertical: bool,
    /// Print each statement before it runs.
    #[arg(long)]
    pub echo: bool,
    /// Report a statement's error, and go on with the next.
    #[arg(long)]
    pub ignore_error: bool,
    /// Accepted for ClickHouse's sake, without effect: several statements are always allowed.
    #[arg(short = 'n', long, visible_aliases = ["stacktrace", "no-system-tables"])]
    multiquery: bool,
    /// At the prompt, run nothing before a semicolon.
    #[arg(short, long)]
    pub multiline: bool,
    /// Print the time of each statement on standard error.
    #[arg(short, long)]
    pub time: bool,
    /// Show a statement's progress on standard error [default: only at the prompt]
    #[arg(long, value_name = "off|tty|err", num_args = 0..=1, default_missing_value = "tty")]
    pub progress: Option<String>,
    /// Where the prompt keeps its history [default: ~/.hothouse-history]
    #[arg(long = "history_file")]
    pub history_file: Option<PathBuf>,
    #[arg(long = "setting", hide = true)]
    settings: Vec<String>,
    /// Print help
    #[arg(long, action = ArgAction::Help)]
    help: Option<bool>,
}

impl Options {
    /// Names and values. Those of parameters start with `param_`.
    pub fn settings(&self) -> impl Iterator<Item = (&str, &str)> {
        self.settings.iter().filter_map(|setting| setting.split_once('='))
    }
}

/// Turns the flags that name a setting or a parameter into `--setting name=value`, which clap can know of.
pub fn gather_settings(words: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let mut words = words.peekable();
    let mut gathered: Vec<_> = words.by_ref().take(2).collect();
    let is_client = gathered.last().is_some_and(|command| command == "client" || command == "local");
    while let Some(word) = words.next() {
        let flag =
            word.to_str().and_then(|word| word.strip_prefix("--")).filter(|_| is_client).unwrap_or_default();
        let (name, value) =
            flag.split_once('=').map_or((flag, None), |(name, value)| (name, Some(value.into())));
        let name = name.replace('-', "_");
        // ClickHouse has settings of these names too.
        let is_own_flag = ["database", "format", "input_format", "output_format"].contains(&name.as_str());
        if is_own_flag || (!name.starts_with("param_") && Settings::kind_of(&name).is_none()) {
            gathered.push(word);
            continue;
        }
        // A switch may stand alone, but a negative number is no flag.
        let is_value = |next: &OsString| !matches!(next.as_encoded_bytes(), [b'-', b'-' | b'a'..=b'z', ..]);
        let mut setting = OsString::from(format!("--setting={name}="));
        setting.push(value.or_else(|| words.next_if(is_value)).unwrap_or_else(|| "1".into()));
        gathered.push(setting);
    }
    gathered
}
