//! Query settings. One table, in `table.rs`, feeds the defaults, `SET`, `system.settings` and the
//! reference page. A setting there is honoured. ClickHouse's others are accepted wherever they change no result.

mod kinds;
mod others;
mod table;

use std::collections::HashMap;
use std::sync::LazyLock;

pub use kinds::{Milliseconds, SettingKind, TextMap, UInt64Auto, parse_size};
pub use table::*;

use self::others::Other;
use crate::{DataType, Error, Result, Value, err, suggestion};

static OTHERS: LazyLock<Vec<SettingInfo>> = LazyLock::new(|| {
    let setting = |(name, other)| {
        let Other::Setting { kind, default, reach } = other else { return None };
        let description = match reach {
            "" => "Ignored: it changes no result in Hothouse.",
            _ => "Not implemented: another value is refused for a statement whose result it could change.",
        };
        Some(SettingInfo { name, kind, description, storage: Storage::Other { default, reach } })
    };
    others::all().filter_map(setting).collect()
});

static BY_NAME: LazyLock<HashMap<&str, &SettingInfo>> = LazyLock::new(|| {
    let mut all: HashMap<_, _> = SettingInfo::all().map(|setting| (setting.name, setting)).collect();
    for (alias, other) in others::all() {
        if let Other::AliasOf(name) = other {
            all.extend(all.get(name).copied().map(|setting| (alias, setting)));
        }
    }
    all
});

/// One row of the settings table.
#[derive(Debug)]
pub struct SettingInfo {
    pub name: &'static str,
    pub kind: SettingKind,
    pub description: &'static str,
    storage: Storage,
}

#[derive(Debug)]
enum Storage {
    Field { read: fn(&Settings) -> Value, write: fn(&mut Settings, &Value) -> Result<()> },
    Other { default: &'static str, reach: &'static str },
}

impl SettingInfo {
    pub fn find(name: &str) -> Option<&'static Self> {
        BY_NAME.get(name).copied()
    }

    /// The honoured settings, and then ClickHouse's others.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        Settings::ALL.iter().chain(OTHERS.iter())
    }

    pub fn is_honoured(&self) -> bool {
        matches!(self.storage, Storage::Field { .. })
    }

    /// Whether it is accepted with any value in any statement, and has no effect.
    pub fn is_ignored(&self) -> bool {
        matches!(self.storage, Storage::Other { reach: "", .. })
    }

    pub fn value(&self, settings: &Settings) -> Value {
        match self.storage {
            Storage::Field { read, .. } => read(settings),
            Storage::Other { .. } => {
                settings.others.get(self.name).cloned().unwrap_or_else(|| self.other_default())
            }
        }
    }

    /// The value as `system.settings` shows it.
    pub fn text(&self, settings: &Settings) -> String {
        kinds::plain_text(&self.value(settings))
    }

    fn other_default(&self) -> Value {
        let Storage::Other { default, .. } = self.storage else { return Value::Null };
        self.kind.typed(&default.replace("\\t", "\t").replace("\\n", "\n").into())
    }

    fn refusal(&self, value: &Value) -> Error {
        Error::unsupported(format_args!("The setting '{}' with the value {value}", self.name))
    }
}

impl Settings {
    /// Takes a literal, or its text as a string.
    pub fn set(&mut self, name: &str, value: &Value) -> Result<()> {
        let setting = Self::known(name)?;
        if setting.name == "compatibility" {
            self.take_defaults_of(&kinds::plain_text(value))?;
        }
        self.store(setting, value)?;
        self.changed.insert(setting.name);
        Ok(())
    }

    /// A setting that was given a value keeps it.
    fn take_defaults_of(&mut self, version: &str) -> Result<()> {
        let numbers =
            |version: &str| version.split('.').take(2).map(str::parse).collect::<Result<Vec<u32>, _>>();
        let wanted = match numbers(version) {
            _ if version.is_empty() => vec![u32::MAX],
            Ok(wanted) if wanted.len() == 2 => wanted,
            _ => {
                return Err(err!(
                    BadArguments,
                    "compatibility must be a version such as '24.8', not '{version}'"
                ));
            }
        };
        let (today, mut defaults) = (Self::default(), HashMap::new());
        for line in include_str!("history.txt").lines().filter(|line| !line.starts_with('#')) {
            let mut words = line.split(' ');
            let [since, name, earlier] = std::array::from_fn(|_| words.next().unwrap_or_default());
            let default = defaults.entry(name).or_insert(Self::known(name)?.value(&today));
            if numbers(since).is_ok_and(|since| since > wanted) {
                *default = earlier.into();
            }
        }
        defaults.retain(|name, _| !self.is_changed(name));
        defaults.iter().try_for_each(|(name, default)| self.store(Self::known(name)?, default))
    }

    fn store(&mut self, setting: &'static SettingInfo, value: &Value) -> Result<()> {
        let name = setting.name;
        match setting.storage {
            Storage::Field { write, .. } => {
                write(self, value).map_err(|error| error.context(format_args!("while setting '{name}'")))?;
            }
            Storage::Other { reach, .. } => match setting.kind.typed(value) {
                value if value == setting.other_default() => drop(self.others.remove(setting.name)),
                value if reach == "*" => return Err(setting.refusal(&value)),
                value => drop(self.others.insert(setting.name, value)),
            },
        }
        Ok(())
    }

    fn known(name: &str) -> Result<&'static SettingInfo> {
        SettingInfo::find(name).ok_or_else(|| {
            let hint = suggestion(name, SettingInfo::all().map(|setting| setting.name));
            err!(UnknownSetting, "Unknown setting '{name}'{hint}")
        })
    }

    /// `SET name = DEFAULT`.
    pub fn reset(&mut self, name: &str) -> Result<()> {
        let setting = Self::known(name)?;
        self.set(name, &setting.value(&Self::default()))?;
        self.changed.remove(setting.name);
        Ok(())
    }

    /// The value of an honoured setting.
    pub fn get(&self, name: &str) -> Option<Value> {
        SettingInfo::find(name).filter(|setting| setting.is_honoured()).map(|setting| setting.value(self))
    }

    /// Whether the setting was given a value, even if that is its default.
    pub fn is_changed(&self, name: &str) -> bool {
        self.changed.contains(name)
    }

    /// The settings that were given a value, by name.
    pub fn given(&self) -> impl Iterator<Item = &'static SettingInfo> {
        self.changed.iter().filter_map(|name| SettingInfo::find(name))
    }

    /// The same without the ignored ones.
    pub fn changed(&self) -> impl Iterator<Item = &'static SettingInfo> {
        self.given().filter(|setting| !setting.is_ignored())
    }

    pub fn kind_of(name: &str) -> Option<SettingKind> {
        SettingInfo::find(name).map(|setting| setting.kind)
    }

    /// Refuses a step that a setting would change, if that were implemented. `others.txt` explains the words.
    pub fn check_use(&self, words: impl Fn() -> Vec<String>) -> Result<()> {
        for (name, value) in &self.others {
            if let Some(setting @ SettingInfo { storage: Storage::Other { reach, .. }, .. }) =
                SettingInfo::find(name)
                && !reach.is_empty()
                && others::is_within(reach, &words())
            {
                return Err(setting.refusal(value));
            }
        }
        Ok(())
    }

    /// The same for a function or a format, with the types that pass through it.
    pub fn check_use_with<'a>(
        &self,
        word: std::fmt::Arguments,
        types: impl Iterator<Item = &'a DataType> + Clone,
    ) -> Result<()> {
        self.check_use(|| {
            let names = types.clone().map(DataType::to_string).collect::<Vec<_>>().join(" ");
            let families = names.split(|next: char| !next.is_ascii_alphanumeric()).map(str::to_owned);
            families.chain([word.to_string()]).collect()
        })
    }

    /// `max_threads`, with 0 read as the number of cores.
    pub fn threads(&self) -> usize {
        const MAX_THREADS: u64 = 256;
        static CORES: LazyLock<usize> =
            LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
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
    fn compatibility_gives_earlier_defaults_to_settings_without_a_value() {
        let mut settings = Settings::default();
        settings.set("print_pretty_type_names", &Value::UInt(1)).unwrap();
        settings.set("compatibility", &"19.1".into()).unwrap();
        assert!(settings.output_format_json_quote_64bit_integers && settings.print_pretty_type_names);
        settings.set("compatibility", &"25.8.1".into()).unwrap();
        assert!(!settings.output_format_json_quote_64bit_integers && !settings.use_variant_as_common_type);
        assert!(settings.set("compatibility", &"new".into()).is_err());
        settings.reset("compatibility").and(settings.reset("print_pretty_type_names")).unwrap();
        assert_eq!(settings, Settings::default());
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
    fn each_setting_is_declared_once() {
        let mut names = std::collections::HashSet::new();
        assert_eq!(SettingInfo::all().find(|setting| !names.insert(setting.name)).map(|own| own.name), None);
    }

    #[test]
    fn a_lacking_setting_is_refused_only_where_it_matters() {
        let mut settings = Settings::default();
        let csv = |settings: &Settings, column: &str| {
            settings.check_use_with(format_args!("in:CSVWithNames"), [column.parse().unwrap()].iter())
        };
        settings.set("input_format_csv_enum_as_number", &"false".into()).unwrap();
        assert!(csv(&settings, "Array(Enum8('a' = 1))").is_ok());
        settings.set("input_format_csv_enum_as_number", &"true".into()).unwrap();
        assert!(csv(&settings, "Array(Enum8('a' = 1))").is_err());
        assert!(csv(&settings, "String").is_ok());
        assert!(settings.set("dialect", &"clickhouse".into()).is_ok());
        assert!(settings.set("dialect", &"prql".into()).is_err());
    }
}
