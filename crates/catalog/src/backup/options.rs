//! The SETTINGS of a BACKUP or a RESTORE.

use hothouse_core::{Error, Result, Settings, Value, bail};
use hothouse_sql::Backup;

/// They tune what has no counterpart here, or say what is done anyway.
const IGNORED: &str = "allow_s3_native_copy allow_azure_native_copy check_parts compression_level compression_method \
    deduplicate_files allow_different_database_def allow_unresolved_access_dependencies read_from_filesystem_cache \
    use_same_s3_credentials_for_base_backup s3_storage_class shard_num replica_num shard_num_in_backup replica_num_in_backup";

#[derive(Clone, Default)]
pub struct Options {
    pub id: Option<String>,
    pub is_async: bool,
    pub(super) structure_only: bool,
    pub(super) allow_non_empty_tables: bool,
    pub(super) storage_policy: Option<String>,
}

impl Options {
    pub fn new(statement: &Backup) -> Result<Self> {
        let mut options = Self { is_async: statement.is_async, ..Self::default() };
        for change in &statement.settings {
            let value = change.value.as_ref().unwrap_or(&Value::Null);
            let (is_on, text) = (
                value.as_u64().is_some_and(|number| number > 0) || value.as_str() == Some("true"),
                value.as_str().map(String::from),
            );
            match change.name.as_str() {
                "id" => options.id = text.filter(|id| !id.is_empty()),
                "async" => options.is_async |= is_on,
                "structure_only" => options.structure_only = is_on,
                "allow_non_empty_tables" => options.allow_non_empty_tables = is_on,
                "storage_policy" => options.storage_policy = text,
                name @ ("password"
                | "create_table"
                | "create_database"
                | "create_access"
                | "create_function"
                | "allow_different_table_def") => {
                    return Err(Error::unsupported(format_args!("The backup setting {name}")));
                }
                name if IGNORED.split(' ').any(|known| known == name)
                    || Settings::kind_of(name).is_some() => {}
                name => bail!(UnknownSetting, "Unknown setting '{name}' of a backup"),
            }
        }
        Ok(options)
    }
}
