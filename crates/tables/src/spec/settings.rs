//! The SETTINGS of a table. Names and defaults are ClickHouse's unless noted.

use std::sync::Arc;
use std::time::Duration;

use hothouse_core::settings::parse_size;
use hothouse_core::{Error, Result, Value, bail, err, suggestion};
use hothouse_sql::SettingChange;
use hothouse_storage::{Disk, Storage};
use itertools::Itertools;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableSettings {
    pub storage_policy: Option<String>,
    pub disk: Option<String>,
    /// The rows in a Parquet page, which is the least that a lookup reads.
    pub index_granularity: u64,
    /// In seconds.
    old_parts_lifetime: u64,
    /// How long a version is kept after the next begins. ClickHouse has no such setting.
    pub history_retention_seconds: u64,
    /// How many versions are kept that an INSERT has ended. ClickHouse has no such setting.
    pub history_max_inserts: u64,
    pub parts_to_delay_insert: u64,
    pub parts_to_throw_insert: u64,
    /// In seconds.
    pub max_delay_to_insert: u64,
    pub min_delay_to_insert_ms: u64,
    /// Less than ClickHouse's, since a merge here cannot be resumed or shared.
    pub max_bytes_to_merge_at_max_space_in_pool: u64,
    /// How many deduplication tokens are remembered. ClickHouse's default is 0.
    pub non_replicated_deduplication_window: u64,
    /// The same for a Replicated table, which also remembers that many blocks.
    pub replicated_deduplication_window: u64,
    pub replicated_deduplication_window_seconds: u64,
    pub allow_nullable_key: u64,
    pub allow_floating_point_partition_key: u64,
    pub allow_summing_columns_in_partition_or_order_key: u64,
    /// In seconds.
    pub merge_with_ttl_timeout: u64,
    pub ttl_only_drop_parts: u64,
    pub materialize_ttl_recalculate_only: u64,
    /// Holds where the query has no such setting.
    pub max_partitions_to_read: i64,
}

type Field = fn(&mut TableSettings) -> &mut u64;

const NUMBERS: &[(&str, Field)] = &[
    ("index_granularity", |settings| &mut settings.index_granularity),
    ("old_parts_lifetime", |settings| &mut settings.old_parts_lifetime),
    ("history_retention_seconds", |settings| &mut settings.history_retention_seconds),
    ("history_max_inserts", |settings| &mut settings.history_max_inserts),
    ("parts_to_delay_insert", |settings| &mut settings.parts_to_delay_insert),
    ("max_delay_to_insert", |settings| &mut settings.max_delay_to_insert),
    ("min_delay_to_insert_ms", |settings| &mut settings.min_delay_to_insert_ms),
    ("parts_to_throw_insert", |settings| &mut settings.parts_to_throw_insert),
    ("max_bytes_to_merge_at_max_space_in_pool", |settings| {
        &mut settings.max_bytes_to_merge_at_max_space_in_pool
    }),
    ("non_replicated_deduplication_window", |settings| &mut settings.non_replicated_deduplication_window),
    ("replicated_deduplication_window", |settings| &mut settings.replicated_deduplication_window),
    ("replicated_deduplication_window_seconds", |settings| {
        &mut settings.replicated_deduplication_window_seconds
    }),
    ("allow_nullable_key", |settings| &mut settings.allow_nullable_key),
    ("allow_floating_point_partition_key", |settings| &mut settings.allow_floating_point_partition_key),
    ("allow_summing_columns_in_partition_or_order_key", |settings| {
        &mut settings.allow_summing_columns_in_partition_or_order_key
    }),
    ("merge_with_ttl_timeout", |settings| &mut settings.merge_with_ttl_timeout),
    ("ttl_only_drop_parts", |settings| &mut settings.ttl_only_drop_parts),
    ("materialize_ttl_recalculate_only", |settings| &mut settings.materialize_ttl_recalculate_only),
];

/// ClickHouse's other table settings, with their defaults and types. Most tune machinery that Hothouse lacks, and take `any` value.
/// One that could change a result is `fixed` at its default.
const OTHERS: &str = include_str!("other_settings.tsv");

impl TableSettings {
    pub fn from_changes(changes: &[SettingChange]) -> Result<Self> {
        let mut settings = Self {
            storage_policy: None,
            disk: None,
            index_granularity: 8192,
            old_parts_lifetime: 480,
            history_retention_seconds: 3600,
            history_max_inserts: 100,
            parts_to_delay_insert: 1000,
            parts_to_throw_insert: 3000,
            max_delay_to_insert: 1,
            min_delay_to_insert_ms: 10,
            max_bytes_to_merge_at_max_space_in_pool: 8 << 30,
            non_replicated_deduplication_window: 1000,
            replicated_deduplication_window: 1000,
            replicated_deduplication_window_seconds: 3600,
            allow_nullable_key: 0,
            allow_floating_point_partition_key: 0,
            allow_summing_columns_in_partition_or_order_key: 0,
            merge_with_ttl_timeout: 14_400,
            ttl_only_drop_parts: 0,
            materialize_ttl_recalculate_only: 0,
            max_partitions_to_read: -1,
        };
        for change in changes {
            check_known(&change.name)?;
            change.value.iter().try_for_each(|value| settings.set(&change.name, value))?;
        }
        // Whoever sets the lifetime of old parts expects them to go by then.
        let is_set = |name| changes.iter().any(|change| change.name == name);
        if is_set("old_parts_lifetime") && !is_set("history_retention_seconds") {
            settings.history_retention_seconds = settings.old_parts_lifetime;
        }
        if settings.index_granularity == 0 {
            bail!(BadArguments, "index_granularity must be greater than 0");
        }
        Ok(settings)
    }

    fn set(&mut self, name: &str, value: &Value) -> Result<()> {
        let wrong = |what| err!(CannotConvertType, "The table setting {name} must be {what}, not {value}");
        let text = || value.as_str().map(str::to_owned).ok_or_else(|| wrong("a string"));
        match (name, NUMBERS.iter().find(|(known, _)| *known == name)) {
            ("storage_policy", _) => self.storage_policy = Some(text()?),
            ("disk", _) => self.disk = Some(text()?),
            ("max_partitions_to_read", _) => {
                self.max_partitions_to_read = value
                    .as_i64()
                    .or_else(|| value.as_str()?.parse().ok())
                    .ok_or_else(|| wrong("a whole number"))?;
            }
            // Stored tables may have any value here, since the servers that wrote them ignored it.
            (
                "parts_to_delay_insert"
                | "replicated_deduplication_window"
                | "merge_with_ttl_timeout"
                | "ttl_only_drop_parts",
                Some((_, field)),
            ) => {
                let number =
                    value.as_f64().or_else(|| value.as_str()?.parse().ok()).filter(|number| *number >= 0.0);
                *field(self) = number.map_or(*field(self), |number| number as u64);
            }
            (_, Some((_, field))) => {
                let number = value.as_u64().or_else(|| parse_size(value.as_str()?));
                *field(self) = number.ok_or_else(|| wrong("a whole number"))?;
            }
            (_, None) => {
                let is_given = |default: &str| {
                    value.as_str() == Some(default)
                        || value.as_f64().is_some_and(|number| default.parse() == Ok(number))
                };
                if let Some((_, default, ..)) = others()
                    .find(|(own, default, is_fixed, _)| *own == name && *is_fixed && !is_given(default))
                {
                    return Err(Error::unsupported(format_args!(
                        "A value other than {default} for the table setting {name}"
                    )));
                }
            }
        }
        Ok(())
    }

    /// The disk that a new table with these settings is put on.
    pub fn choose_disk(&self, storage: &Storage) -> Result<Arc<Disk>> {
        match (&self.disk, &self.storage_policy) {
            (Some(disk), _) => storage.disk(disk),
            (None, Some(policy)) => storage.policy_disk(policy),
            (None, None) => storage.default_disk(),
        }
    }

    /// The grace period: how long garbage collection waits for a slow reader or writer.
    pub fn grace(&self) -> Duration {
        Duration::from_secs(self.old_parts_lifetime.clamp(1, u32::MAX.into()))
    }
}

/// The name, the default, whether it is fixed, and the type.
fn others() -> impl Iterator<Item = (&'static str, &'static str, bool, &'static str)> {
    OTHERS
        .lines()
        .filter_map(|line| line.split('\t').collect_tuple())
        .map(|(name, default, rule, kind)| (name, default, rule == "fixed", kind))
}

/// Each setting's name, default and type, for `system.merge_tree_settings`.
pub fn defaults() -> Result<Vec<(&'static str, String, &'static str)>> {
    let mut settings = TableSettings::from_changes(&[])?;
    let kind = |name: &str| match name {
        "old_parts_lifetime" => "Seconds",
        "merge_with_ttl_timeout" => "Int64",
        _ if name.starts_with("allow_") || name.contains("_only") => "Bool",
        _ => "UInt64",
    };
    let numbers = NUMBERS.iter().map(|(name, field)| (*name, field(&mut settings).to_string(), kind(name)));
    let texts = [("storage_policy", "default", "String"), ("disk", "", "String")]
        .into_iter()
        .chain(others().map(|(name, default, _, kind)| (name, default, kind)));
    Ok(numbers.chain(texts.map(|(name, default, kind)| (name, default.to_owned(), kind))).sorted().collect())
}

pub fn check_known(name: &str) -> Result<()> {
    let honoured = || NUMBERS.iter().map(|(name, _)| *name).chain(["storage_policy", "disk"]);
    if others().all(|(own, ..)| own != name) && !honoured().any(|known| known == name) {
        bail!(UnknownSetting, "Unknown table setting '{name}'{}", suggestion(name, honoured()));
    }
    Ok(())
}
