//! BACKUP and RESTORE.

use super::{Partition, SettingChange, TableFunctionCall, TablePath};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Backup {
    pub is_restore: bool,
    pub elements: Vec<BackupElement>,
    /// As `S3(...)`, `Disk(...)` or `File(...)`.
    pub place: TableFunctionCall,
    /// The setting `base_backup`.
    pub base: Option<TableFunctionCall>,
    /// The others.
    pub settings: Vec<SettingChange>,
    pub is_async: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum BackupElement {
    /// A view or a dictionary too. No partitions means all.
    Table {
        table: TablePath,
        renamed: Option<TablePath>,
        partitions: Vec<Partition>,
    },
    Database {
        name: String,
        renamed: Option<String>,
        except_tables: Vec<TablePath>,
    },
    All {
        except_databases: Vec<String>,
        except_tables: Vec<TablePath>,
    },
}
