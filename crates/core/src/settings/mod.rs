//! Query settings. One table, in `table.rs`, feeds the defaults, `SET`, `system.settings` and the
//! reference page. A setting there is honoured; one in [`IGNORED`] is accepted and has no effect.

mod ignored;
mod kinds;
mod table;

pub use ignored::IGNORED;
pub use kinds::{Milliseconds, SettingKind, TextMap, Threads, parse_size};
pub use table::*;

use crate::{Error, Result, Value, bail, suggestion};

/// The names of ClickHouse's other settings, which are refused as unsupported rather than as unknown.
const LACKING: &str = include_str!("lacking.txt");

/// One row of the settings table.
#[derive(Debug)]
pub struct SettingInfo {
    pub name: &'static str,
    pub kind: SettingKind,
    pub description: &'static str,
    read: fn(&Settings) -> Value,
    write: fn(&mut Settings, &Value) -> Result<()>,
}

impl SettingInfo {
    pub fn find(name: &str) -> Option<&'static Self> {
        Settings::ALL.iter().find(|setting| setting.name == name)
    }

    pub fn value(&self, settings: &Settings) -> Value {
        (self.read)(settings)
    }

    /// The value as `system.settings` shows it.
    pub fn text(&self, settings: &Settings) -> String {
        kinds::plain_text(&self.value(settings))
    }
}

impl Settings {
    /// Takes a literal, or its text as a string.
    pub fn set(&mut self, name: &str, value: &Value) -> Result<()> {
        match SettingInfo::find(name) {
            Some(setting) => {
                (setting.write)(self, value)
                    .map_err(|error| error.context(format_args!("while setting '{name}'")))?;
                self.changed.insert(setting.name);
            }
            None if Self::kind_of(name).is_some() => {}
            None if LACKING.split_whitespace().any(|lacking| lacking == name) => {
                return Err(Error::unsupported(format_args!("The setting '{name}'")));
            }
            None => {
                let hint = suggestion(name, Self::ALL.iter().map(|setting| setting.name));
                bail!(UnknownSetting, "Unknown setting '{name}'{hint}");
            }
        }
        Ok(())
    }

    /// `SET name = DEFAULT`.
    pub fn reset(&mut self, name: &str) -> Result<()> {
        self.set(name, &Self::default().get(name).unwrap_or(Value::Null))?;
        self.changed.remove(name);
        Ok(())
    }

    pub fn get(&self, name: &str) -> Option<Value> {
        SettingInfo::find(name).map(|setting| setting.value(self))
    }

    /// Whether the setting was given a value, even if that is its default.
    pub fn is_changed(&self, name: &str) -> bool {
        self.changed.contains(name)
    }

    /// The settings that were given a value, by name.
    pub fn changed(&self) -> impl Iterator<Item = &'static SettingInfo> {
        self.changed.iter().filter_map(|name| SettingInfo::find(name))
    }

    /// The kind of any accepted setting, honoured or ignored.
    pub fn kind_of(name: &str) -> Option<SettingKind> {
        let ignored = || IGNORED.iter().find(|(ignored, _)| *ignored == name).map(|(_, kind)| *kind);
        SettingInfo::find(name).map(|setting| setting.kind).or_else(ignored)
    }

    /// `max_threads`, with 0 read as the number of cores.
    pub fn threads(&self) -> usize {
        const MAX_THREADS: u64 = 256;
        static CORES: std::sync::LazyLock<usize> =
            std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
        if self.max_threads.0 == 0 { *CORES } else { self.max_threads.0.min(MAX_THREADS) as usize }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn takes_literals_and_their_text() {
        let mut settings = Settings::default();
        settings.set("use_query_cache", &"true".into()).unwrap();
        settings.set("query_cache_ttl", &Value::Float(1.5)).unwrap();
        settings.set("page_cache_block_size", &"64Ki".into()).unwrap();
        assert!(settings.use_query_cache);
        assert_eq!(settings.query_cache_ttl, Duration::from_millis(1500));
        assert_eq!(settings.page_cache_block_size, 65536);
        let texts: Vec<_> = settings.changed().map(|setting| setting.text(&settings)).collect();
        assert_eq!(texts, ["65536", "1.5", "1"]);
    }

    #[test]
    fn reset_forgets_a_change() {
        let mut settings = Settings::default();
        settings.set("max_threads", &Value::UInt(3)).unwrap();
        settings.reset("max_threads").unwrap();
        assert_eq!(settings, Settings::default());
    }

    #[test]
    fn errors_name_the_setting() {
        let mut settings = Settings::default();
        let unknown = settings.set("use_querry_cache", &Value::UInt(1)).unwrap_err();
        assert_eq!(
            unknown.message(),
            "Unknown setting 'use_querry_cache'. Maybe you meant: ['use_query_cache']"
        );
        assert!(
            settings.set("max_block_size", &Value::UInt(0)).unwrap_err().message().contains("max_block_size")
        );
    }

    #[test]
    fn no_setting_is_both_honoured_and_ignored() {
        assert_eq!(IGNORED.iter().find(|(name, _)| SettingInfo::find(name).is_some()), None);
    }
}
