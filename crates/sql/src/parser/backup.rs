//! BACKUP and RESTORE.

use hothouse_core::Result;

use super::Parser;
use crate::{Backup, BackupElement, SettingChange, TablePath};

impl Parser<'_> {
    pub fn backup(&mut self, is_restore: bool) -> Result<Backup> {
        let elements = self.list(Self::backup_element)?;
        self.on_cluster()?;
        self.expect(if is_restore { "FROM" } else { "TO" })?;
        let (place, mut base, mut settings) = (self.table_function()?, None, Vec::new());
        let mut has_more = self.eat("SETTINGS");
        while has_more {
            let name = self.name()?;
            self.expect("=")?;
            match name.as_str() {
                "base_backup" => base = Some(self.table_function()?),
                _ => settings.push(SettingChange { name, value: Some(self.setting_value()?) }),
            }
            has_more = self.eat(",");
        }
        let is_async = self.choose(&[("ASYNC", true), ("SYNC", false)]).unwrap_or(false);
        Ok(Backup { is_restore, elements, place, base, settings, is_async })
    }

    fn backup_element(&mut self) -> Result<BackupElement> {
        self.refuse("A backup of a", &["TEMPORARY TABLE"])?;
        if self.eat("DATABASE") {
            let (name, renamed) = (self.name()?, self.after("AS", Self::name)?);
            return Ok(BackupElement::Database { name, renamed, except_tables: self.excepted_tables()? });
        } else if self.eat("ALL") {
            self.skip("DATABASES");
            let has_list = self.eat_any(&["EXCEPT DATABASES", "EXCEPT DATABASE"]);
            let except_databases = if has_list { self.up_to_element(Self::name)? } else { Vec::new() };
            return Ok(BackupElement::All { except_databases, except_tables: self.excepted_tables()? });
        } else if !self.eat_any(&["TABLE", "VIEW", "DICTIONARY"]) {
            return Err(self.unexpected());
        }
        let (table, renamed) = (self.table_path()?, self.after("AS", Self::table_path)?);
        let has_list = self.eat_any(&["PARTITIONS", "PARTITION"]);
        let partitions = if has_list { self.up_to_element(Self::partition)? } else { Vec::new() };
        Ok(BackupElement::Table { table, renamed, partitions })
    }

    fn excepted_tables(&mut self) -> Result<Vec<TablePath>> {
        if self.eat_any(&["EXCEPT TABLES", "EXCEPT TABLE"]) {
            self.up_to_element(Self::table_path)
        } else {
            Ok(Vec::new())
        }
    }

    /// A list that leaves the comma before the next element.
    fn up_to_element<T>(&mut self, item: fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while !self.at_any(&[", TABLE", ", VIEW", ", DICTIONARY", ", DATABASE", ", ALL", ", TEMPORARY"])
            && self.eat(",")
        {
            items.push(item(self)?);
        }
        Ok(items)
    }
}
