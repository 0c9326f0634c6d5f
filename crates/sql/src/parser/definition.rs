//! CREATE, DROP, RENAME and the other statements on databases, tables and views.

use hothouse_core::{DataType, Error, Result, bail};

use super::Parser;
use super::statement::UNSUPPORTED_OBJECTS;
use crate::{
    ColumnDeclaration, Constraint, CreateSource, CreateTable, DefaultKind, Definition, Expr, IfExists,
    IndexDeclaration, Storage, TableKind, TablePath, TableSource,
};

pub const DEFAULT_KINDS: &[(&str, DefaultKind)] = &[
    ("DEFAULT", DefaultKind::Default),
    ("MATERIALIZED", DefaultKind::Materialized),
    ("ALIAS", DefaultKind::Alias),
];

const TABLE_KINDS: &[(&str, TableKind)] =
    &[("TABLE", TableKind::Table), ("TEMPORARY TABLE", TableKind::Temporary), ("VIEW", TableKind::View)];

impl Parser<'_> {
    pub fn definition(&mut self) -> Result<Option<Definition>> {
        let definition = if self.eat("CREATE") {
            let or_replace = self.eat("OR REPLACE");
            self.create(or_replace)
        } else if self.at("REPLACE TABLE") {
            self.advance();
            self.create(true)
        } else if self.eat("DROP") {
            self.drop()
        } else if self.eat("ALTER") {
            self.alter()
        } else if self.eat("DELETE FROM") {
            self.delete()
        } else if self.skip("UPDATE") {
            self.update()
        } else if self.eat("TRUNCATE") {
            self.truncate()
        } else if self.eat("RENAME") {
            self.rename()
        } else if self.eat("EXCHANGE") {
            self.refuse("EXCHANGE", UNSUPPORTED_OBJECTS)?;
            self.expect("TABLES")?;
            self.table_pairs("AND").map(Definition::ExchangeTables)
        } else if self.eat("OPTIMIZE TABLE") {
            self.optimize()
        } else {
            return Ok(None);
        }?;
        self.no_cluster().map(|()| Some(definition))
    }

    /// The subject of a statement, which ON CLUSTER would follow.
    pub fn subject(&mut self) -> Result<TablePath> {
        let table = self.table_path()?;
        self.no_cluster().map(|()| table)
    }

    fn create(&mut self, or_replace: bool) -> Result<Definition> {
        self.refuse("CREATE", UNSUPPORTED_OBJECTS)?;
        if !or_replace && self.eat("DATABASE") {
            return self.create_database();
        }
        let kind = self.choose(TABLE_KINDS).ok_or_else(|| self.unexpected())?;
        let if_exists = self.if_exists(or_replace);
        let mut create = CreateTable::new(self.subject()?, kind, if_exists);
        self.refuse("CREATE TABLE with", &["UUID", "CLONE AS"])?;
        if self.eat("(") {
            self.table_elements(&mut create)?;
        }
        self.refuse("A view with", &["DEFINER", "SQL SECURITY"])?;
        self.storage(&mut create)?;
        let empty = self.skip("EMPTY");
        if self.eat("AS") {
            create.source = Some(if self.at_query(0) || kind == TableKind::View {
                CreateSource::Select { query: self.query()?, empty }
            } else {
                match self.table_source()? {
                    TableSource::Table(table) => CreateSource::Table(table),
                    TableSource::Function(call) => CreateSource::Function(call),
                    TableSource::Subquery(first) => {
                        CreateSource::Select { query: self.set_operations(*first)?, empty }
                    }
                }
            });
            self.storage(&mut create)?;
        } else if kind == TableKind::View {
            return Err(self.unexpected());
        }
        Ok(Definition::CreateTable(Box::new(create)))
    }

    fn create_database(&mut self) -> Result<Definition> {
        let if_not_exists = self.if_exists(false) == IfExists::Keep;
        let name = self.name()?;
        self.no_cluster()?;
        if self.eat("ENGINE") {
            self.skip("=");
            let engine = self.table_function()?.name;
            if !["Atomic", "Ordinary", "Shared"].contains(&engine.as_str()) {
                return Err(Error::unsupported(format_args!("The database engine {engine}")));
            }
        }
        Ok(Definition::CreateDatabase { name, if_not_exists, comment: self.after("COMMENT", Self::string)? })
    }

    /// After `(`, and with `)`.
    fn table_elements(&mut self, create: &mut CreateTable) -> Result<()> {
        let mut key = Vec::new();
        loop {
            if self.at("PROJECTION") && self.at_ahead(2, "( SELECT") {
                return Err(Error::unsupported("PROJECTION"));
            } else if self.skip("PRIMARY KEY") {
                create.storage.primary_key = Some(self.expr()?);
            } else if self.at("CONSTRAINT") && (self.at_ahead(2, "CHECK") || self.at_ahead(2, "ASSUME")) {
                self.advance();
                let name = self.name()?;
                self.refuse("CONSTRAINT", &["ASSUME"])?;
                self.advance();
                create.constraints.push(Constraint { name, condition: self.expr()? });
            } else if self.at("INDEX")
                && let Some(index) = self.attempt(Self::index)?
            {
                create.indexes.push(index);
            } else {
                let column = self.column_declaration()?;
                if self.skip("PRIMARY KEY") {
                    key.push(Expr::identifier(&column.name));
                }
                create.columns.push(column);
            }
            if !self.eat(",") || self.at(")") {
                break;
            }
        }
        if !key.is_empty() {
            let key = if key.len() == 1 { key.swap_remove(0) } else { Expr::call("tuple", key) };
            if create.storage.primary_key.replace(key).is_some() {
                bail!(BadArguments, "A table has one PRIMARY KEY");
            }
        }
        self.expect(")")
    }

    fn index(&mut self) -> Result<IndexDeclaration> {
        self.advance();
        let (name, expr) = (self.name()?, self.expr()?);
        self.expect("TYPE")?;
        let kind = self.expr()?;
        Ok(IndexDeclaration {
            name,
            expr,
            kind,
            granularity: self.after("GRANULARITY", Self::whole_number)?.unwrap_or(1),
        })
    }

    pub fn column_declaration(&mut self) -> Result<ColumnDeclaration> {
        const NOT_TYPES: &[&str] = &[
            "DEFAULT",
            "MATERIALIZED",
            "ALIAS",
            "EPHEMERAL",
            "COMMENT",
            "CODEC",
            "TTL",
            "FIRST",
            "AFTER",
            "REMOVE",
            "NOT",
            "NULL",
            "SETTINGS",
            "MODIFY",
            "RESET",
        ];
        let mut column = ColumnDeclaration { name: self.setting_name()?, ..ColumnDeclaration::default() };
        if self.at_name(0) && !self.at_any(NOT_TYPES) {
            column.data_type = Some(self.type_name()?.parse()?);
        }
        loop {
            self.refuse(
                "A column with",
                &["EPHEMERAL", "TTL", "STATISTICS", "AUTO_INCREMENT", "COLLATE", "SETTINGS ("],
            )?;
            if let Some(is_nullable) = self.choose(&[("NULL", true), ("NOT NULL", false)]) {
                column.data_type = Some(with_nullability(&column, is_nullable)?);
            } else if column.default.is_none()
                && let Some(kind) = self.choose(DEFAULT_KINDS)
            {
                column.default = Some((kind, self.expr()?));
            } else if self.eat("COMMENT") {
                column.comment = Some(self.string()?);
            } else if self.eat("CODEC") {
                column.codecs = self.parenthesized(|parser| parser.list(Self::expr))?;
            } else {
                return Ok(column);
            }
        }
    }

    fn storage(&mut self, create: &mut CreateTable) -> Result<()> {
        let storage = &mut create.storage;
        loop {
            self.refuse("A table with", &["TTL", "SAMPLE BY"])?;
            if create.comment.is_none() && self.eat("COMMENT") {
                create.comment = Some(self.string()?);
            } else if create.kind == TableKind::View {
                return Ok(());
            } else if storage.engine.is_none() && self.eat("ENGINE") {
                self.skip("=");
                storage.engine = Some(self.table_function()?);
            } else if storage.partition_by.is_none() && self.eat("PARTITION BY") {
                storage.partition_by = Some(self.expr()?);
            } else if storage.primary_key.is_none() && self.eat("PRIMARY KEY") {
                storage.primary_key = Some(self.expr()?);
            } else if storage.order_by.is_none() && self.eat("ORDER BY") {
                storage.order_by = Some(self.expr()?);
                self.refuse("A sorting key with", &["DESC"])?;
                self.skip("ASC");
            } else if *storage != Storage::default() && storage.settings.is_empty() && self.eat("SETTINGS") {
                storage.settings = self.setting_changes()?;
            } else {
                return Ok(());
            }
        }
    }

    fn drop(&mut self) -> Result<Definition> {
        self.refuse("DROP", UNSUPPORTED_OBJECTS)?;
        let definition = if self.eat("DATABASE") {
            Definition::DropDatabase { if_exists: self.eat("IF EXISTS"), name: self.name()? }
        } else {
            let kind = self.choose(TABLE_KINDS).ok_or_else(|| self.unexpected())?;
            let if_exists = self.eat("IF EXISTS");
            self.refuse("DROP TABLE", &["IF EMPTY"])?;
            Definition::DropTables { tables: self.list(Self::table_path)?, kind, if_exists }
        };
        self.waiting_mode().map(|()| definition)
    }

    /// Every statement here is synchronous.
    fn waiting_mode(&mut self) -> Result<()> {
        self.no_cluster()?;
        let _ = self.skip("SYNC") || self.skip("NO DELAY");
        Ok(())
    }

    fn truncate(&mut self) -> Result<Definition> {
        self.refuse("TRUNCATE", &["DATABASE", "ALL TABLES", "TABLES FROM"])?;
        let temporary = self.skip("TEMPORARY");
        self.eat("TABLE");
        let definition =
            Definition::Truncate { temporary, if_exists: self.eat("IF EXISTS"), table: self.table_path()? };
        self.waiting_mode().map(|()| definition)
    }

    fn rename(&mut self) -> Result<Definition> {
        self.refuse("RENAME", &["DICTIONARY"])?;
        if self.eat("DATABASE") {
            let from = self.name()?;
            self.expect("TO")?;
            return Ok(Definition::RenameDatabase { from, to: self.name()? });
        }
        self.eat("TABLE");
        Ok(Definition::RenameTables { if_exists: self.eat("IF EXISTS"), pairs: self.table_pairs("TO")? })
    }

    fn table_pairs(&mut self, between: &'static str) -> Result<Vec<(TablePath, TablePath)>> {
        self.list(|parser| {
            let first = parser.table_path()?;
            parser.expect(between)?;
            Ok((first, parser.table_path()?))
        })
    }

    fn optimize(&mut self) -> Result<Definition> {
        let (table, partition) = (self.subject()?, self.after("PARTITION", Self::partition)?);
        let (is_final, deduplicate) = (self.eat("FINAL") || self.skip("FORCE"), self.eat("DEDUPLICATE"));
        self.refuse("OPTIMIZE DEDUPLICATE", &["BY"])?;
        Ok(Definition::Optimize { table, partition, is_final, deduplicate, cleanup: self.eat("CLEANUP") })
    }
}

fn with_nullability(column: &ColumnDeclaration, is_nullable: bool) -> Result<DataType> {
    let name = &column.name;
    match &column.data_type {
        Some(data_type) if data_type.is_nullable() => {
            bail!(
                IllegalSyntaxForDataType,
                "Column {name} is Nullable, so it takes neither NULL nor NOT NULL"
            )
        }
        Some(data_type) if is_nullable && !data_type.nullable().is_nullable() => {
            bail!(IllegalTypeOfArgument, "Nested type {data_type} cannot be inside Nullable type")
        }
        Some(data_type) => Ok(data_type.nullable_if(is_nullable)),
        None => bail!(IllegalSyntaxForDataType, "Column {name} needs a type before NULL or NOT NULL"),
    }
}
