//! Statements on databases, tables and views.

use std::fmt::{self, Display, Formatter};

use hothouse_core::quoting::quote;

use super::expr::enclosed;
use super::statement::create;
use super::{Name, Text, clause, flag, gap, list, list_clause, optional};
use crate::{
    AlterAction, ColumnDeclaration, ColumnPosition, ColumnProperty, Constraint, CreateSource, CreateTable,
    Definition, Expr, IndexDeclaration, PartSelector, Partition, Storage, TableKind, TablePath,
};

fn if_exists(is_set: &bool) -> &'static str {
    flag(*is_set, " IF EXISTS")
}

fn rows(partition: &Option<Partition>, filter: &Expr) -> String {
    format!("{} WHERE {}", optional(" IN PARTITION ", partition.as_ref()), enclosed(filter))
}

fn pairs(pairs: &[(TablePath, TablePath)], between: &str) -> impl Display {
    list(pairs.iter().map(move |(first, second)| format!("{first} {between} {second}")))
}

impl Display for Definition {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::CreateDatabase { name, if_not_exists, comment } => {
                write!(
                    f,
                    "CREATE DATABASE{} {}{}ENGINE = Atomic",
                    flag(*if_not_exists, " IF NOT EXISTS"),
                    Name(name),
                    gap(f)
                )?;
                clause(f, "COMMENT", comment.as_deref().map(Text))
            }
            Self::DropDatabase { name, if_exists: lenient } => {
                write!(f, "DROP DATABASE{} {}", if_exists(lenient), Name(name))
            }
            Self::RenameDatabase { from, to } => write!(f, "RENAME DATABASE {} TO {}", Name(from), Name(to)),
            Self::CreateTable(create) => create.fmt(f),
            Self::DropTables { tables, kind, if_exists: lenient } => {
                write!(f, "DROP {}{} {}", kind.keyword(), if_exists(lenient), list(tables))
            }
            Self::Truncate { table, temporary, if_exists: lenient } => {
                write!(f, "TRUNCATE {}TABLE{} {table}", flag(*temporary, "TEMPORARY "), if_exists(lenient))
            }
            Self::RenameTables { pairs: tables, if_exists: lenient } => {
                write!(f, "RENAME TABLE{} {}", if_exists(lenient), pairs(tables, "TO"))
            }
            Self::ExchangeTables(tables) => write!(f, "EXCHANGE TABLES {}", pairs(tables, "AND")),
            Self::Alter { table, actions } => {
                if let [AlterAction::Delete { partition, filter, is_lightweight: true }] = &actions[..] {
                    return write!(f, "DELETE FROM {table}{}", rows(partition, filter));
                }
                write!(f, "ALTER TABLE {table} {}", list(actions.iter().map(|action| format!("({action})"))))
            }
            Self::Optimize { table, partition, is_final, deduplicate, cleanup } => {
                write!(f, "OPTIMIZE TABLE {table}{}", optional(" PARTITION ", partition.as_ref()))?;
                write!(
                    f,
                    "{}{}{}",
                    flag(*is_final, " FINAL"),
                    flag(*deduplicate, " DEDUPLICATE"),
                    flag(*cleanup, " CLEANUP")
                )
            }
        }
    }
}

impl TableKind {
    fn keyword(self) -> &'static str {
        match self {
            Self::Table => "TABLE",
            Self::Temporary => "TEMPORARY TABLE",
            Self::View => "VIEW",
        }
    }
}

impl Display for CreateTable {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", create(self.kind.keyword(), self.if_exists), self.table)?;
        let columns = self
            .columns
            .iter()
            .map(|column| if f.alternate() { format!("{column:#}") } else { column.to_string() });
        let others = self
            .indexes
            .iter()
            .map(ToString::to_string)
            .chain(self.constraints.iter().map(ToString::to_string));
        let elements: Vec<String> = columns.chain(others).collect();
        match (elements.is_empty(), f.alternate()) {
            (true, _) => {}
            (false, true) => write!(f, "\n(\n    {}\n)", elements.join(",\n    "))?,
            (false, false) => write!(f, " ({})", list(&elements))?,
        }
        f.write_str(flag(self.storage.engine.is_some(), gap(f)))?;
        self.storage.fmt(f)?;
        clause(f, "COMMENT", self.comment.as_deref().map(Text))?;
        match &self.source {
            None => Ok(()),
            Some(CreateSource::Table(table)) => clause(f, "AS", Some(table)),
            Some(CreateSource::Function(call)) => clause(f, "AS", Some(call)),
            Some(CreateSource::Select { query, empty }) => {
                write!(f, "{}{}AS ", gap(f), flag(*empty, "EMPTY "))?;
                query.fmt(f)
            }
        }
    }
}

impl Display for Storage {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &self.engine {
            Some(engine) if engine.name == "Null" && engine.arguments.is_empty() => {
                f.write_str("ENGINE = `Null`")?
            }
            Some(engine) if engine.arguments.is_empty() => write!(f, "ENGINE = {}", Name(&engine.name))?,
            Some(engine) => write!(f, "ENGINE = {engine}")?,
            None => {}
        }
        clause(f, "PARTITION BY", self.partition_by.as_ref().map(enclosed))?;
        clause(f, "PRIMARY KEY", self.primary_key.as_ref().map(enclosed))?;
        clause(f, "ORDER BY", self.order_by.as_ref().map(enclosed))?;
        list_clause(f, "SETTINGS", &self.settings)
    }
}

impl Display for ColumnDeclaration {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", quote(self.name.as_bytes(), '`'), optional(" ", self.data_type.as_ref()))?;
        if let Some((kind, expr)) = &self.default {
            write!(f, " {} {}", kind.keyword(), enclosed(expr))?;
        }
        write!(f, "{}", optional(" COMMENT ", self.comment.as_deref().map(Text)))?;
        if self.codecs.is_empty() {
            Ok(())
        } else {
            write!(f, " CODEC({})", list(self.codecs.iter().map(enclosed)))
        }
    }
}

impl Display for IndexDeclaration {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { name, expr, kind, granularity } = self;
        write!(f, "INDEX {} {} TYPE {} GRANULARITY {granularity}", Name(name), enclosed(expr), enclosed(kind))
    }
}

impl Display for Constraint {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "CONSTRAINT {} CHECK {}", Name(&self.name), enclosed(&self.condition))
    }
}

impl Display for AlterAction {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::AddColumn { column, if_not_exists, position } => {
                write!(
                    f,
                    "ADD COLUMN{} {column}{}",
                    flag(*if_not_exists, " IF NOT EXISTS"),
                    optional(" ", position.as_ref())
                )
            }
            Self::DropColumn { name, if_exists: lenient } => {
                write!(f, "DROP COLUMN{} {}", if_exists(lenient), Name(name))
            }
            Self::RenameColumn { from, to, if_exists: lenient } => {
                write!(f, "RENAME COLUMN{} {} TO {}", if_exists(lenient), Name(from), Name(to))
            }
            Self::ModifyColumn { column, if_exists: lenient, position } => {
                write!(f, "MODIFY COLUMN{} {column}{}", if_exists(lenient), optional(" ", position.as_ref()))
            }
            Self::RemoveColumnProperty { name, if_exists: lenient, property } => {
                let property = match property {
                    ColumnProperty::Default(kind) => kind.keyword(),
                    ColumnProperty::Comment => "COMMENT",
                    ColumnProperty::Codec => "CODEC",
                };
                write!(f, "MODIFY COLUMN{} {} REMOVE {property}", if_exists(lenient), Name(name))
            }
            Self::ModifyComment(comment) => write!(f, "MODIFY COMMENT {}", Text(comment)),
            Self::ModifySettings(changes) => write!(f, "MODIFY SETTING {}", list(changes)),
            Self::Delete { partition, filter, .. } => write!(f, "DELETE{}", rows(partition, filter)),
            Self::Update { assignments, partition, filter } => {
                let assignments =
                    assignments.iter().map(|(name, value)| format!("{} = {}", Name(name), enclosed(value)));
                write!(f, "UPDATE {}{}", list(assignments), rows(partition, filter))
            }
            Self::Parts(command, parts) => write!(f, "{} {parts}", command.keyword()),
        }
    }
}

impl Display for PartSelector {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Partition(partition) => write!(f, "PARTITION {partition}"),
            Self::Part(name) => write!(f, "PART {}", Text(name)),
        }
    }
}

impl Display for ColumnPosition {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::First => f.write_str("FIRST"),
            Self::After(name) => write!(f, "AFTER {}", Name(name)),
        }
    }
}

impl Display for Partition {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Value(value) => enclosed(value).fmt(f),
            Self::Id(id) => write!(f, "ID {}", Text(id)),
            Self::All => f.write_str("ALL"),
        }
    }
}
