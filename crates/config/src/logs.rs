//! The sections `query_log` and `part_log`.

use std::time::Duration;

use hothouse_core::Result;
use hothouse_core::quoting::quote_string;
use hothouse_sql::{CreateTable, Definition, SettingChange, StatementKind, parse_stored};

use super::section::Section;

#[derive(Clone, Debug)]
pub struct LogConfig {
    pub max_size_rows: u64,
    pub flush_interval: Duration,
    /// The table that keeps it, without columns. `None` if the config has no such section, and it is kept in memory.
    pub table: Option<CreateTable>,
}

impl Default for LogConfig {
    fn default() -> Self {
        Self { max_size_rows: 20_000, flush_interval: Duration::from_millis(7500), table: None }
    }
}

pub fn read(root: &Section, name: &str, log: &mut LogConfig) -> Result<()> {
    let Some(section) = root.get(name) else { return Ok(()) };
    let text =
        |key: &str| section.value::<String>(key).map(|text| text.filter(|text| !text.trim().is_empty()));
    if text("database")?.is_some_and(|own| own != "system") || text("table")?.is_some_and(|own| own != name) {
        return Err(section.error(format_args!("the table can only be system.{name}")));
    }
    // They size ClickHouse's buffer.
    ["reserved_size_rows", "buffer_size_rows_flush_threshold", "flush_on_crash"]
        .into_iter()
        .try_for_each(|key| text(key).map(drop))?;
    let engine = match text("engine")? {
        Some(engine) => engine,
        None => {
            let settings: Vec<_> = text("storage_policy")?
                .map(|policy| format!("storage_policy = {}", quote_string(policy)))
                .into_iter()
                .chain(text("settings")?)
                .collect();
            format!(
                "ENGINE = MergeTree PARTITION BY ({}) ORDER BY ({}){}{}",
                text("partition_by")?.unwrap_or("toYYYYMM(event_date)".into()),
                text("order_by")?.unwrap_or("event_date, event_time".into()),
                text("ttl")?.map(|ttl| format!(" TTL {ttl}")).unwrap_or_default(),
                if settings.is_empty() {
                    String::new()
                } else {
                    format!(" SETTINGS {}", settings.join(", "))
                },
            )
        }
    };
    if let StatementKind::Definition(definition) =
        section.locate(parse_stored(&format!("CREATE TABLE {name} {engine}")))?.kind
        && let Definition::CreateTable(mut create) = *definition
    {
        create
            .storage
            .settings
            .insert(0, SettingChange { name: "history_retention_seconds".into(), value: Some(0u8.into()) });
        log.table = Some(*create);
    }
    Ok(())
}
