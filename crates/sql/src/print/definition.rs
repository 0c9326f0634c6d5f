//! Statements on databases, tables and views.

use std::fmt::{self, Display, Formatter};

use hothouse_core::quoting::quote;

use super::expr::enclosed;
use super::statement::create;
use super::{Name, Text, clause, flag, gap, list, list_clause, optional, optional_list};
use crate::{
    AlterAction, ColumnDeclaration, ColumnPosition, ColumnProperty, Constraint, CreateSource, CreateTable,
    Definition, Element, Expr, IndexDeclaration, PartSelector, Partition, Projection, QueryBody, Storage,
    TableKind, TablePath, TransferCommand, TtlAction, TtlRule,
};

fn if_exists(is_set: &bool) -> &'static str {
    flag(*is_set, " IF EXISTS")
}

fn in_partition(partition: &Option<Partition>) -> impl Display {
    optional(" IN PARTITION ", partition.as_ref())
}

fn rows(partition: &Option<Partition>, filter: &Expr) -> String {
    format!("{} WHERE {}", in_partition(partition), enclosed(filter))
}

fn assigned(assignments: &[(String, Expr)]) -> impl Display {
    list(assignments.iter().map(|(name, value)| format!("{} = {}", Name(name), enclosed(value))))
}

/// ` KEYWORD(a, b)`, or nothing for no items.
fn property(keyword: &str, items: &[Expr]) -> String {
    if items.is_empty() { String::new() } else { format!(" {keyword}({})", list(items.iter().map(enclosed))) }
}

fn sorting_key(key: &Expr, descending: &[usize]) -> String {
    let marked =
        |(position, item)| format!("{}{}", enclosed(item), flag(descending.contains(&position), " DESC"));
    match key.arguments_of("tuple").filter(|_| !descending.is_empty()) {
        Some(items) => format!("tuple({})", list(items.iter().enumerate().map(marked))),
        None => marked((0, key)),
    }
}

fn pairs(pairs: &[(TablePath, TablePath)], between: &str) -> impl Display {
    list(pairs.iter().map(move |(first, second)| format!("{first} {between} {second}")))
}

impl Display for Definition {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::CreateDatabase { name, if_not_exists, engine, comment } => {
                write!(f, "CREATE DATABASE{} {}", flag(*if_not_exists, " IF NOT EXISTS"), Name(name))?;
                let mut engine = engine.clone();
                let is_setting = |argument: &mut Expr| argument.arguments_of("equals").is_some();
                let catalog = engine.iter_mut().filter(|engine| engine.name == crate::DATA_LAKE_CATALOG);
                let settings: Vec<_> =
                    catalog.flat_map(|engine| engine.arguments.extract_if(.., is_setting)).collect();
                clause(f, "ENGINE =", Some(engine.as_ref().map_or("Atomic".into(), ToString::to_string)))?;
                list_clause(f, "SETTINGS", &settings)?;
                clause(f, "COMMENT", comment.as_deref().map(Text))
            }
            Self::DropDatabase { name, if_exists: lenient } => {
                write!(f, "DROP DATABASE{} {}", if_exists(lenient), Name(name))
            }
            Self::TruncateDatabase { name, if_exists: lenient, keeps_tables } => {
                let what = if *keeps_tables { "ALL TABLES FROM" } else { "DATABASE" };
                write!(f, "TRUNCATE {what}{} {}", if_exists(lenient), Name(name))
            }
            Self::RenameDatabase { from, to } => write!(f, "RENAME DATABASE {} TO {}", Name(from), Name(to)),
            Self::CreateTable(create) => create.fmt(f),
            Self::DropTables { tables, kind, if_exists: lenient } => {
                write!(f, "DROP {}{} {}", kind.keyword(), if_exists(lenient), list(tables))
            }
            Self::DetachTables { tables, if_exists: lenient } => {
                write!(f, "DETACH TABLE{} {}", if_exists(lenient), list(tables))
            }
            Self::Undrop { table, uuid } => {
                write!(f, "UNDROP TABLE {table}{}", optional(" UUID ", uuid.as_deref().map(Text)))
            }
            Self::AttachTable { table, if_not_exists } => {
                write!(f, "ATTACH TABLE{} {table}", flag(*if_not_exists, " IF NOT EXISTS"))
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
            Self::Optimize { table, partition, is_final, deduplicate, deduplicate_by, cleanup } => {
                write!(f, "OPTIMIZE TABLE {table}{}", optional(" PARTITION ", partition.as_ref()))?;
                write!(
                    f,
                    "{}{}{}{}",
                    flag(*is_final, " FINAL"),
                    flag(*deduplicate, " DEDUPLICATE"),
                    optional_list(" BY ", deduplicate_by),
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
            Self::Dictionary => "DICTIONARY",
            Self::MaterializedView => "MATERIALIZED VIEW",
        }
    }
}

impl Display for CreateTable {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", create(self.kind.keyword(), self.if_exists), self.table)?;
        if let Some(clauses) = &self.dictionary {
            return super::dictionary::dictionary(f, self, clauses);
        }
        write!(
            f,
            "{}{}",
            optional(gap(f), self.view.refresh.as_ref()),
            optional(" TO ", self.view.to.as_ref())
        )?;
        let columns = self
            .columns
            .iter()
            .map(|column| if f.alternate() { format!("{column:#}") } else { column.to_string() });
        let others = self
            .indexes
            .iter()
            .map(ToString::to_string)
            .chain(self.constraints.iter().map(ToString::to_string));
        let projections = self
            .projections
            .iter()
            .map(|projection| if f.alternate() { format!("{projection:#}") } else { projection.to_string() });
        let elements: Vec<String> = columns.chain(others).chain(projections).collect();
        match (elements.is_empty(), f.alternate()) {
            (true, _) => {}
            (false, true) => write!(f, "\n(\n    {}\n)", elements.join(",\n    "))?,
            (false, false) => write!(f, " ({})", list(&elements))?,
        }
        f.write_str(flag(self.storage.engine.is_some(), gap(f)))?;
        self.storage.fmt(f)?;
        let is_empty = matches!(self.source, Some(CreateSource::Select { empty: true, .. }));
        let filling = is_empty.then_some("EMPTY").or(self.view.populate.then_some("POPULATE"));
        write!(f, "{}{}", optional(gap(f), filling), optional(gap(f), self.view.security.as_ref()))?;
        clause(f, "COMMENT", self.comment.as_deref().map(Text))?;
        match &self.source {
            None => Ok(()),
            Some(CreateSource::Table(table)) => clause(f, "AS", Some(table)),
            Some(CreateSource::Clone(table)) => clause(f, "CLONE AS", Some(table)),
            Some(CreateSource::Function(call)) => write!(f, " AS {call}"),
            Some(CreateSource::Select { query, .. }) => {
                write!(f, "{}AS ", gap(f))?;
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
        clause(f, "ORDER BY", self.order_by.as_ref().map(|key| sorting_key(key, &self.descending)))?;
        clause(f, "SAMPLE BY", self.sample_by.as_ref().map(enclosed))?;
        list_clause(f, "TTL", &self.ttl)?;
        list_clause(f, "SETTINGS", &self.settings)
    }
}

impl Display for TtlRule {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}", enclosed(&self.expr))?;
        match &self.action {
            TtlAction::Delete { filter } => optional(" WHERE ", filter.as_ref().map(enclosed)).fmt(f),
            TtlAction::GroupBy { keys, assignments } => {
                let assignments = (!assignments.is_empty()).then(|| assigned(assignments));
                write!(f, " GROUP BY {}{}", list(keys.iter().map(enclosed)), optional(" SET ", assignments))
            }
            TtlAction::Recompress(codecs) => write!(f, " RECOMPRESS{}", property("CODEC", codecs)),
            TtlAction::ToDisk(name) => write!(f, " TO DISK {}", Text(name)),
            TtlAction::ToVolume(name) => write!(f, " TO VOLUME {}", Text(name)),
        }
    }
}

impl Display for ColumnDeclaration {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", quote(self.name.as_bytes(), '`'), optional(" ", self.data_type.as_ref()))?;
        f.write_str(if self.is_not_null { " NOT NULL" } else { "" })?;
        if let Some((kind, expr)) = &self.default {
            let is_implied = self.is_ephemeral() && self.blank().as_ref() == Some(expr);
            write!(f, " {}{}", kind.keyword(), optional(" ", (!is_implied).then(|| enclosed(expr))))?;
        }
        write!(f, "{}", optional(" COMMENT ", self.comment.as_deref().map(Text)))?;
        write!(f, "{}{}", property("CODEC", &self.codecs), property("STATISTICS", &self.statistics))?;
        write!(f, "{}", optional(" TTL ", self.ttl.as_ref().map(enclosed)))?;
        if self.settings.is_empty() { Ok(()) } else { write!(f, " SETTINGS({})", list(&self.settings)) }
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
        let verb = if self.is_assumed { "ASSUME" } else { "CHECK" };
        write!(f, "CONSTRAINT {} {verb} {}", Name(&self.name), enclosed(&self.condition))
    }
}

impl Projection {
    /// Its key has no directions.
    pub fn query_text(&self) -> impl Display {
        let (mut query, mut key) = (self.query.clone(), Vec::new());
        if let QueryBody::Select(select) = &mut query.body {
            key.extend(select.order_by.drain(..).map(|item| enclosed(&item.expr).to_string()));
        }
        fmt::from_fn(move |f| match query.fmt(f).map(|()| key.is_empty())? {
            true => Ok(()),
            false => write!(f, "{}ORDER BY", gap(f)).and_then(|()| super::query::items(f, &key)),
        })
    }
}

impl Display for Projection {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if f.alternate() {
            let query = format!("{:#}", self.query_text()).replace('\n', "\n        ");
            write!(f, "PROJECTION {}\n    (\n        {query}\n    )", Name(&self.name))
        } else {
            write!(f, "PROJECTION {} ({})", Name(&self.name), self.query_text())
        }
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
                    ColumnProperty::Ttl => "TTL",
                    ColumnProperty::Settings => "SETTINGS",
                };
                write!(f, "MODIFY COLUMN{} {} REMOVE {property}", if_exists(lenient), Name(name))
            }
            Self::ResetColumn { name, if_exists: lenient, is_clear, partition } => {
                let verb = if *is_clear { "CLEAR" } else { "MATERIALIZE" };
                write!(f, "{verb} COLUMN{} {}{}", if_exists(lenient), Name(name), in_partition(partition))
            }
            Self::AddElement { element, if_not_exists, position } => {
                let text = match element {
                    Element::Index(index) => index.to_string(),
                    Element::Constraint(constraint) => constraint.to_string(),
                    Element::Projection(projection) => projection.to_string(),
                };
                let text = text.replacen(' ', if *if_not_exists { " IF NOT EXISTS " } else { " " }, 1);
                write!(f, "ADD {text}{}", optional(" ", position.as_ref()))
            }
            Self::DropElement { kind, name, if_exists: lenient } => {
                write!(f, "DROP {}{} {}", kind.keyword(), if_exists(lenient), Name(name))
            }
            Self::RebuildElement { kind, name, if_exists: lenient, is_clear, partition } => {
                let verb = if *is_clear { "CLEAR" } else { "MATERIALIZE" };
                write!(
                    f,
                    "{verb} {}{} {}{}",
                    kind.keyword(),
                    if_exists(lenient),
                    Name(name),
                    in_partition(partition)
                )
            }
            Self::ModifyOrderBy { key, descending } => {
                write!(f, "MODIFY ORDER BY {}", sorting_key(key, descending))
            }
            Self::ModifySampleBy(Some(key)) => write!(f, "MODIFY SAMPLE BY {}", enclosed(key)),
            Self::ModifySampleBy(None) => f.write_str("REMOVE SAMPLE BY"),
            Self::ModifyTtl(rules) => write!(f, "MODIFY TTL {}", list(rules)),
            Self::Restore(as_of) => write!(f, "RESTORE TO {} {}", as_of.keyword(), enclosed(&as_of.value)),
            Self::RemoveTtl => f.write_str("REMOVE TTL"),
            Self::MaterializeTtl(partition) => write!(f, "MATERIALIZE TTL{}", in_partition(partition)),
            Self::ModifyQuery(query) => write!(f, "MODIFY QUERY {query}"),
            Self::ModifyRefresh(refresh) => write!(f, "MODIFY {refresh}"),
            Self::ModifySqlSecurity(security) => write!(f, "MODIFY {security}"),
            Self::ModifyComment(comment) => write!(f, "MODIFY COMMENT {}", Text(comment)),
            Self::ModifySettings(changes) => write!(f, "MODIFY SETTING {}", list(changes)),
            Self::Delete { partition, filter, .. } => write!(f, "DELETE{}", rows(partition, filter)),
            Self::Update { assignments, partition, filter } => {
                write!(f, "UPDATE {}{}", assigned(assignments), rows(partition, filter))
            }
            Self::Parts(command, parts) => write!(f, "{} {parts}", command.keyword()),
            Self::Transfer { command, partition, other } => match command {
                TransferCommand::AttachFrom => write!(f, "ATTACH PARTITION {partition} FROM {other}"),
                TransferCommand::ReplaceFrom => write!(f, "REPLACE PARTITION {partition} FROM {other}"),
                TransferCommand::MoveTo => write!(f, "MOVE PARTITION {partition} TO TABLE {other}"),
            },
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
