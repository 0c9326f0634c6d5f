//! ALTER TABLE, DELETE and UPDATE.

use hothouse_core::{Error, Result};

use super::Parser;
use super::create_table::DEFAULT_KINDS;
use super::statement::UNSUPPORTED_OBJECTS;
use crate::{
    AlterAction, ColumnDeclaration, ColumnPosition, ColumnProperty, Definition, ElementKind, Expr,
    PartSelector, Partition, PartsCommand, SettingChange, TransferCommand,
};

/// The first words of all of ClickHouse's actions.
const ACTION_VERBS: &[&str] = &[
    "ADD",
    "DROP",
    "MODIFY",
    "CLEAR",
    "MATERIALIZE",
    "ATTACH",
    "DETACH",
    "MOVE",
    "REPLACE",
    "FETCH",
    "FREEZE",
    "UNFREEZE",
    "REMOVE",
    "APPLY",
    "FORGET",
    "REWRITE",
];

impl Parser<'_> {
    pub fn alter(&mut self) -> Result<Definition> {
        self.refuse("ALTER", UNSUPPORTED_OBJECTS)?;
        self.refuse("ALTER", &["DATABASE"])?;
        self.skip("TEMPORARY");
        if !self.skip("VIEW") && !self.skip("MATERIALIZED VIEW") {
            self.expect("TABLE")?;
        }
        let table = self.subject()?;
        if self.skip("APPLY DELETED MASK") {
            // OPTIMIZE rewrites each part that has deleted rows.
            let (partition, deduplicate_by) = (self.in_partition()?, Vec::new());
            return Ok(Definition::Optimize {
                table,
                partition,
                is_final: false,
                deduplicate: false,
                deduplicate_by,
                cleanup: false,
            });
        }
        let actions = self.list(|parser| parser.one_or_parenthesized(|parser, _| parser.alter_action()))?;
        Ok(Definition::Alter { table, actions })
    }

    pub fn delete(&mut self) -> Result<Definition> {
        Ok(Definition::Alter { table: self.subject()?, actions: vec![self.deletion(true)?] })
    }

    pub fn update(&mut self) -> Result<Definition> {
        let table = self.subject()?;
        self.expect("SET")?;
        Ok(Definition::Alter { table, actions: vec![self.assignments()?] })
    }

    /// A list that ends at the comma before the next action of an ALTER.
    pub fn list_in_action<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        let is_action = |parser: &Self, ahead: usize| {
            let mut verbs =
                ACTION_VERBS.iter().chain(&["RENAME", "COMMENT", "RESET", "DELETE", "UPDATE", "ALTER"]);
            verbs.any(|verb| parser.at_ahead(ahead, verb)) && parser.at_name(ahead + 1)
        };
        while !is_action(self, 1 + usize::from(self.at(", ("))) && self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn alter_action(&mut self) -> Result<AlterAction> {
        Ok(if self.eat("ADD COLUMN") {
            let (if_not_exists, name) = (self.eat("IF NOT EXISTS"), self.setting_name()?);
            AlterAction::AddColumn {
                column: self.column_named(name)?,
                if_not_exists,
                position: self.column_position()?,
            }
        } else if self.eat("DROP COLUMN") {
            AlterAction::DropColumn { if_exists: self.eat("IF EXISTS"), name: self.setting_name()? }
        } else if let Some(is_time) =
            self.choose(&[("RESTORE TO VERSION", false), ("RESTORE TO TIMESTAMP", true)])
        {
            AlterAction::Restore(crate::AsOf { is_time, value: self.expr()? })
        } else if self.eat("RENAME COLUMN") {
            let (if_exists, from) = (self.eat("IF EXISTS"), self.setting_name()?);
            self.expect("TO")?;
            AlterAction::RenameColumn { from, to: self.setting_name()?, if_exists }
        } else if self.eat("COMMENT COLUMN") {
            let (if_exists, name) = (self.eat("IF EXISTS"), self.setting_name()?);
            let column =
                ColumnDeclaration { name, comment: Some(self.string()?), ..ColumnDeclaration::default() };
            AlterAction::ModifyColumn { column, if_exists, position: None }
        } else if self.eat("MODIFY COLUMN") || self.skip("ALTER COLUMN") {
            self.modify_column()?
        } else if let Some(is_clear) = self.choose(&[("CLEAR COLUMN", true), ("MATERIALIZE COLUMN", false)]) {
            let (if_exists, name) = (self.eat("IF EXISTS"), self.setting_name()?);
            AlterAction::ResetColumn { name, if_exists, is_clear, partition: self.in_partition()? }
        } else if let Some(action) = self.element_action()? {
            action
        } else if self.eat("MODIFY ORDER BY") {
            self.sorting_key().map(|(key, descending)| AlterAction::ModifyOrderBy { key, descending })?
        } else if self.eat("MODIFY SAMPLE BY") {
            AlterAction::ModifySampleBy(Some(self.expr()?))
        } else if self.skip("REMOVE SAMPLE BY") {
            AlterAction::ModifySampleBy(None)
        } else if self.eat("MODIFY TTL") {
            AlterAction::ModifyTtl(self.ttl_rules()?)
        } else if self.skip("REMOVE TTL") {
            AlterAction::RemoveTtl
        } else if self.skip("MATERIALIZE TTL") {
            AlterAction::MaterializeTtl(self.in_partition()?)
        } else if self.eat("MODIFY QUERY") {
            AlterAction::ModifyQuery(self.query()?)
        } else if self.skip("MODIFY REFRESH") {
            AlterAction::ModifyRefresh(self.refresh()?)
        } else if self.at_any(&["MODIFY DEFINER", "MODIFY SQL SECURITY"]) && self.skip("MODIFY") {
            AlterAction::ModifySqlSecurity(self.sql_security()?.ok_or_else(|| self.unexpected())?)
        } else if self.eat("MODIFY COMMENT") {
            AlterAction::ModifyComment(self.string()?)
        } else if self.eat("MODIFY SETTING") {
            AlterAction::ModifySettings(self.setting_changes()?)
        } else if self.eat("RESET SETTING") {
            AlterAction::ModifySettings(
                self.list(|parser| Ok(SettingChange { name: parser.name()?, value: None }))?,
            )
        } else if self.eat("DELETE") {
            self.deletion(false)?
        } else if self.eat("UPDATE") {
            self.assignments()?
        } else if let Some(action) = self.parts_action()? {
            action
        } else if self.at_any(ACTION_VERBS) {
            let action = format!("ALTER TABLE {} {}", self.spelling(0), self.spelling(1));
            return Err(Error::unsupported(action.to_ascii_uppercase().trim_end()));
        } else {
            return Err(self.unexpected());
        })
    }

    fn modify_column(&mut self) -> Result<AlterAction> {
        let if_exists = self.eat("IF EXISTS");
        let name = self.setting_name()?;
        self.skip("TYPE");
        let mut column = self.column_named(name)?;
        if !self.eat("REMOVE") {
            self.refuse("MODIFY COLUMN with", &["RESET SETTING"])?;
            if self.skip("MODIFY SETTING") {
                column.settings = self.setting_changes()?;
            }
            return Ok(AlterAction::ModifyColumn { column, if_exists, position: self.column_position()? });
        }
        let property = self.choose(&[
            ("COMMENT", ColumnProperty::Comment),
            ("CODEC", ColumnProperty::Codec),
            ("TTL", ColumnProperty::Ttl),
            ("SETTINGS", ColumnProperty::Settings),
        ]);
        let property = property.or_else(|| self.choose(DEFAULT_KINDS).map(ColumnProperty::Default));
        Ok(AlterAction::RemoveColumnProperty {
            name: column.name,
            if_exists,
            property: property.ok_or_else(|| self.unexpected())?,
        })
    }

    fn column_position(&mut self) -> Result<Option<ColumnPosition>> {
        if self.eat("FIRST") {
            return Ok(Some(ColumnPosition::First));
        }
        Ok(self.after("AFTER", Self::setting_name)?.map(ColumnPosition::After))
    }

    fn element_action(&mut self) -> Result<Option<AlterAction>> {
        let kind = ElementKind::ALL.into_iter().find(|kind| self.at_ahead(1, kind.keyword()));
        let verb = ["ADD", "DROP", "MATERIALIZE", "CLEAR"].into_iter().find(|verb| self.at(verb));
        let (Some(kind), Some(verb)) = (kind, verb) else { return Ok(None) };
        self.skip(&format!("{verb} {}", kind.keyword()));
        if verb == "ADD" {
            let (if_not_exists, element) = (self.eat("IF NOT EXISTS"), self.element(kind)?);
            return Ok(Some(AlterAction::AddElement {
                element,
                if_not_exists,
                position: self.column_position()?,
            }));
        }
        let (if_exists, name) = (self.eat("IF EXISTS"), self.name()?);
        Ok(Some(match verb {
            "DROP" => AlterAction::DropElement { kind, name, if_exists },
            _ => AlterAction::RebuildElement {
                kind,
                name,
                if_exists,
                is_clear: verb == "CLEAR",
                partition: self.in_partition()?,
            },
        }))
    }

    fn transfer(&mut self, command: TransferCommand, partition: Partition) -> Result<AlterAction> {
        self.refuse("MOVE PARTITION", &["TO DISK", "TO VOLUME", "TO SHARD"])?;
        self.expect(if command == TransferCommand::MoveTo { "TO TABLE" } else { "FROM" })?;
        Ok(AlterAction::Transfer { command, partition, other: self.table_path()? })
    }

    fn parts_action(&mut self) -> Result<Option<AlterAction>> {
        let transfers = [
            ("REPLACE PARTITION", TransferCommand::ReplaceFrom),
            ("MOVE PARTITION", TransferCommand::MoveTo),
        ];
        if let Some(command) = self.choose(&transfers) {
            return self.partition().and_then(|partition| self.transfer(command, partition)).map(Some);
        }
        let is_next = |command: &PartsCommand| {
            ["PARTITION", "PART"].iter().any(|noun| self.at(&format!("{} {noun}", command.keyword())))
        };
        let Some(command) = PartsCommand::ALL.into_iter().find(is_next) else { return Ok(None) };
        self.expect(command.keyword())?;
        match self.part_selector()? {
            Some(PartSelector::Partition(partition))
                if command == PartsCommand::Attach && self.at("FROM") =>
            {
                self.transfer(TransferCommand::AttachFrom, partition).map(Some)
            }
            parts => Ok(parts.map(|parts| AlterAction::Parts(command, parts))),
        }
    }

    pub fn part_selector(&mut self) -> Result<Option<PartSelector>> {
        Ok(match self.after("PARTITION", Self::partition)? {
            Some(partition) => Some(PartSelector::Partition(partition)),
            None => self.after("PART", Self::string)?.map(PartSelector::Part),
        })
    }

    fn deletion(&mut self, is_lightweight: bool) -> Result<AlterAction> {
        self.mutated_rows().map(|(partition, filter)| AlterAction::Delete {
            partition,
            filter,
            is_lightweight,
        })
    }

    fn assignments(&mut self) -> Result<AlterAction> {
        let assignments = self.list(Self::assignment)?;
        self.mutated_rows().map(|(partition, filter)| AlterAction::Update { assignments, partition, filter })
    }

    pub fn assignment(&mut self) -> Result<(String, Expr)> {
        let name = self.setting_name()?;
        self.expect("=")?;
        Ok((name, self.expr()?))
    }

    fn in_partition(&mut self) -> Result<Option<Partition>> {
        self.after("IN PARTITION", Self::partition)
    }

    fn mutated_rows(&mut self) -> Result<(Option<Partition>, Expr)> {
        let partition = self.in_partition()?;
        self.expect("WHERE")?;
        Ok((partition, self.expr()?))
    }

    pub fn partition(&mut self) -> Result<Partition> {
        if self.eat("ID") {
            self.string().map(Partition::Id)
        } else if self.eat("ALL") {
            Ok(Partition::All)
        } else {
            self.expr().map(Partition::Value)
        }
    }
}
