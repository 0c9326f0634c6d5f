//! ALTER TABLE, DELETE and UPDATE.

use hothouse_core::{Error, Result};

use super::Parser;
use super::definition::DEFAULT_KINDS;
use super::statement::UNSUPPORTED_OBJECTS;
use crate::{
    AlterAction, ColumnDeclaration, ColumnPosition, ColumnProperty, Definition, Expr, PartSelector,
    Partition, PartsCommand, SettingChange,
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
];

impl Parser<'_> {
    pub fn alter(&mut self) -> Result<Definition> {
        self.refuse("ALTER", UNSUPPORTED_OBJECTS)?;
        self.refuse("ALTER", &["DATABASE"])?;
        self.skip("TEMPORARY");
        self.expect("TABLE")?;
        let table = self.subject()?;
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

    fn alter_action(&mut self) -> Result<AlterAction> {
        Ok(if self.eat("ADD COLUMN") {
            let if_not_exists = self.eat("IF NOT EXISTS");
            AlterAction::AddColumn {
                if_not_exists,
                column: self.column_declaration()?,
                position: self.column_position()?,
            }
        } else if self.eat("DROP COLUMN") {
            AlterAction::DropColumn { if_exists: self.eat("IF EXISTS"), name: self.setting_name()? }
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
        let column = if self.at_ahead(1, "TYPE") {
            let name = self.name()?;
            ColumnDeclaration { name, ..self.column_declaration()? }
        } else {
            self.column_declaration()?
        };
        if !self.eat("REMOVE") {
            self.refuse("MODIFY COLUMN with", &["MODIFY SETTING", "RESET SETTING"])?;
            return Ok(AlterAction::ModifyColumn { column, if_exists, position: self.column_position()? });
        }
        self.refuse("MODIFY COLUMN REMOVE", &["TTL", "SETTINGS"])?;
        let property = self.choose(&[("COMMENT", ColumnProperty::Comment), ("CODEC", ColumnProperty::Codec)]);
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

    fn parts_action(&mut self) -> Result<Option<AlterAction>> {
        let is_next = |command: &PartsCommand| {
            ["PARTITION", "PART"].iter().any(|noun| self.at(&format!("{} {noun}", command.keyword())))
        };
        let Some(command) = PartsCommand::ALL.into_iter().find(is_next) else { return Ok(None) };
        self.expect(command.keyword())?;
        let parts = self.part_selector()?;
        self.refuse("ATTACH PARTITION", &["FROM"])?;
        Ok(parts.map(|parts| AlterAction::Parts(command, parts)))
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
        let assignments = self.list(|parser| {
            let name = parser.setting_name()?;
            parser.expect("=")?;
            Ok((name, parser.expr()?))
        })?;
        self.mutated_rows().map(|(partition, filter)| AlterAction::Update { assignments, partition, filter })
    }

    fn mutated_rows(&mut self) -> Result<(Option<Partition>, Expr)> {
        let partition = self.after("IN PARTITION", Self::partition)?;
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
