//! The docs' examples, and their generated parts. `UPDATE_DOCS=1 cargo test --workspace docs` rewrites those.

use hothouse_core::Settings;
use hothouse_functions::FunctionKind;
use hothouse_server::Config;
use hothouse_server::config::KEYS;
use hothouse_tests::{S3, TestServer};

const MARK: &str = "<!-- The rest is generated: UPDATE_DOCS=1 cargo test --workspace docs -->\n";

/// Compares what follows the mark in a page with `generated`.
fn check(page: &str, generated: &str) {
    let path = format!("{}/../docs/{page}", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(&path).expect("the page");
    let (written, old) = text.split_once(MARK).expect("the mark");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        return std::fs::write(path, format!("{written}{MARK}{generated}")).expect("a writable page");
    }
    assert!(old == generated, "docs/{page} is stale: run UPDATE_DOCS=1 cargo test --workspace docs");
}

fn row(name: &str, default: &str, description: &str) -> String {
    let default = if default.is_empty() { String::new() } else { format!("`{}`", default.escape_debug()) };
    format!("| `{name}` | {default} | {} |\n", description.replace('|', "\\|"))
}

#[test]
fn the_settings_page_is_current() {
    let (defaults, mut settings) = (Settings::default(), Vec::from_iter(Settings::ALL));
    settings.sort_by_key(|setting| setting.name);
    let mut text = String::from("\n## Honoured\n\n| Setting | Default | Meaning |\n|---|---|---|\n");
    text.extend(
        settings.iter().map(|setting| row(setting.name, &setting.text(&defaults), setting.description)),
    );
    check("settings.md", &text);
}

#[test]
fn the_table_of_config_keys_is_current() {
    let defaults = Config::default();
    let default = |key: &hothouse_server::config::Key| {
        let depends_on_machine = ["timezone", "display_name"].contains(&key.name);
        if depends_on_machine { String::new() } else { key.text(&defaults) }
    };
    let rows: String = KEYS.iter().map(|key| row(key.name, &default(key), key.description)).collect();
    check("configuration.md", &format!("\n| Key | Default | Meaning |\n|---|---|---|\n{rows}"));
}

#[test]
fn the_functions_page_is_current() {
    hothouse_function_library::register();
    let mut text = String::new();
    for (kind, title) in [
        (FunctionKind::Scalar, "Scalar"),
        (FunctionKind::Aggregate, "Aggregate"),
        (FunctionKind::Window, "Window"),
    ] {
        text += &format!("\n## {title} functions\n\n| Name | Other names | Result |\n|---|---|---|\n");
        let mut functions = hothouse_functions::all();
        functions.sort_by_key(|function| function.name.to_lowercase());
        for function in functions.iter().filter(|function| function.kind == kind) {
            text += &row(function.name, &function.aliases.join(", "), function.description);
        }
    }
    check("functions.md", &text);
}

/// The tables that the examples assume.
const TABLES: &str = "
    CREATE DATABASE shop;
    CREATE TABLE shop.orders (clerk String, card String) ORDER BY clerk;
    CREATE SETTINGS PROFILE dashboards;
    CREATE TABLE events ORDER BY at AS SELECT now() AS at, 'DE' AS country, 1.5 AS ms;
    INSERT INTO FUNCTION file('events/1.csv.gz', CSVWithNames) SELECT * FROM events;
    INSERT INTO FUNCTION s3('https://bucket.s3.amazonaws.com/2024/1.jsonl.zst', 'key', 'secret') SELECT * FROM events;";

/// Each page runs on a server of its own, and its bucket is one on loopback.
#[test]
fn the_sql_examples_run() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let pages = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let mut statements = 0;
    for page in pages.chain([root.join("README.md")]).filter(|page| page.extension() == Some("md".as_ref())) {
        let text = std::fs::read_to_string(&page).unwrap();
        let examples: Vec<_> =
            text.split("```sql\n").skip(1).filter_map(|rest| rest.split("```").next()).collect();
        if examples.is_empty() {
            continue;
        }
        let s3 = S3::start();
        let setup = TestServer::setup().shipped_caches().config("remote_url_allow_hosts: {host: 127.0.0.1}");
        let server = setup.start();
        for example in [TABLES].into_iter().chain(examples) {
            let script = example.replace("https://bucket.s3.amazonaws.com/", &s3.url(""));
            let mut rest = script.as_str();
            while let Some(length) =
                hothouse_sql::statement_length(rest.as_bytes(), &Settings::default(), &Default::default())
            {
                server.client().with("session_id", "docs").query(&rest[..length]);
                rest = &rest[length..];
                statements += usize::from(example != TABLES);
            }
        }
    }
    assert!(statements > 20, "only {statements} examples were found");
}
