//! The parts of the docs that are generated. `UPDATE_DOCS=1 cargo test --workspace docs` rewrites them.

use std::fmt::Write;

use hothouse_core::Settings;
use hothouse_core::settings::IGNORED;
use hothouse_server::Config;
use hothouse_server::config::KEYS;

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
    text += "\n## Accepted and ignored\n\nThese tune parts of ClickHouse that Hothouse lacks, and cannot change a result.\n\n";
    let mut ignored = Vec::from_iter(IGNORED.iter().map(|(name, _)| name));
    ignored.sort();
    ignored.iter().try_for_each(|name| writeln!(text, "- `{name}`")).unwrap();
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
