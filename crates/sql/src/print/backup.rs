//! BACKUP and RESTORE.

use std::fmt::{self, Display, Formatter};

use super::{Name, flag, list, names, optional, optional_list};
use crate::{Backup, BackupElement};

impl Display for Backup {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (verb, direction) = if self.is_restore { ("RESTORE", "FROM") } else { ("BACKUP", "TO") };
        let base = self.base.iter().map(|base| format!("base_backup = {base}"));
        let settings: Vec<_> = base.chain(self.settings.iter().map(ToString::to_string)).collect();
        write!(f, "{verb} {} {direction} {}", list(&self.elements), self.place)?;
        write!(f, "{}{}", optional_list(" SETTINGS ", &settings), flag(self.is_async, " ASYNC"))
    }
}

impl Display for BackupElement {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let except_tables = match self {
            Self::Table { table, renamed, partitions } => {
                return write!(
                    f,
                    "TABLE {table}{}{}",
                    optional(" AS ", renamed.as_ref()),
                    optional_list(" PARTITIONS ", partitions)
                );
            }
            Self::Database { name, renamed, except_tables } => {
                write!(f, "DATABASE {}{}", Name(name), optional(" AS ", renamed.as_deref().map(Name)))
                    .map(|()| except_tables)?
            }
            Self::All { except_databases, except_tables } => {
                let databases = (!except_databases.is_empty()).then(|| names(except_databases));
                write!(f, "ALL{}", optional(" EXCEPT DATABASES ", databases)).map(|()| except_tables)?
            }
        };
        optional_list(" EXCEPT TABLES ", except_tables).fmt(f)
    }
}
