//! CREATE, DROP, RENAME and the other statements on databases, tables and views.

use hothouse_core::{Error, Result};

use super::Parser;
use super::statement::UNSUPPORTED_OBJECTS;
use crate::{
    AlterAction, CreateTable, DATA_LAKE_CATALOG, Definition, Element, ElementKind, Expr, IfExists,
    SettingChange, TableKind, TablePath,
};

const TABLE_KINDS: &[(&str, TableKind)] = &[
    ("TABLE", TableKind::Table),
    ("TEMPORARY TABLE", TableKind::Temporary),
    ("VIEW", TableKind::View),
    ("MATERIALIZED VIEW", TableKind::MaterializedView),
    ("DICTIONARY", TableKind::Dictionary),
];

impl Parser<'_> {
    pub fn definition(&mut self) -> Result<Option<Definition>> {
        let definition = if self.eat("CREATE") {
            let or_replace = self.eat("OR REPLACE");
            self.create(or_replace)
        } else if self.at_any(&["REPLACE TABLE", "REPLACE DICTIONARY"]) {
            self.advance();
            self.create(true)
        } else if self.eat("DROP") {
            self.drop()
        } else if self.eat("ALTER") {
            self.alter()
        } else if self.skip("ATTACH") {
            self.refuse("ATTACH", UNSUPPORTED_OBJECTS)?;
            self.attach()
        } else if self.skip("DETACH") {
            self.refuse("DETACH", UNSUPPORTED_OBJECTS)?;
            self.detach()
        } else if self.skip("UNDROP TABLE") {
            Ok(Definition::Undrop { table: self.table_path()?, uuid: self.after("UUID", Self::string)? })
        } else if self.eat("DELETE FROM") {
            self.delete()
        } else if self.skip("UPDATE") {
            self.update()
        } else if self.eat("TRUNCATE") {
            self.truncate()
        } else if self.eat("RENAME") {
            self.rename()
        } else if self.eat("EXCHANGE") {
            if !self.skip("DICTIONARIES") {
                self.expect("TABLES")?;
            }
            self.table_pairs("AND").map(Definition::ExchangeTables)
        } else if self.eat("OPTIMIZE TABLE") {
            self.optimize()
        } else {
            return Ok(None);
        }?;
        self.on_cluster().map(|()| Some(definition))
    }

    /// The subject of a statement, which ON CLUSTER would follow.
    pub fn subject(&mut self) -> Result<TablePath> {
        let table = self.table_path()?;
        self.on_cluster().map(|()| table)
    }

    fn create(&mut self, or_replace: bool) -> Result<Definition> {
        self.refuse("CREATE", UNSUPPORTED_OBJECTS)?;
        if !or_replace && self.eat("DATABASE") {
            return self.create_database();
        } else if !or_replace && self.skip("INDEX") {
            return self.create_index();
        }
        let security = self.sql_security()?;
        let kind = self.choose(TABLE_KINDS).filter(|kind| kind.is_view() || security.is_none());
        let (kind, if_exists) = (kind.ok_or_else(|| self.unexpected())?, self.if_exists(or_replace));
        let mut create = CreateTable::new(self.subject()?, kind, if_exists);
        create.view.security = security;
        self.create_table(&mut create).map(|()| Definition::CreateTable(Box::new(create)))
    }

    fn create_database(&mut self) -> Result<Definition> {
        let if_not_exists = self.if_exists(false) == IfExists::Keep;
        let name = self.name()?;
        self.on_cluster()?;
        let engine = self.after("ENGINE", Self::engine)?;
        let mut engine = engine
            .filter(|engine| !["Atomic", "Memory", "Ordinary", "Shared"].contains(&engine.name.as_str()));
        match &mut engine {
            Some(engine) if engine.name == DATA_LAKE_CATALOG => {
                let named = |change: SettingChange| {
                    Some(Expr::call(
                        "equals",
                        vec![Expr::identifier(change.name), Expr::literal(change.value?)],
                    ))
                };
                engine.arguments.extend(self.settings_clause()?.into_iter().filter_map(named));
            }
            // They tune the replication of the catalog, which the bucket makes needless.
            Some(engine) if engine.name == "Replicated" => drop(self.settings_clause()?),
            Some(engine) => {
                return Err(Error::unsupported(format_args!("The database engine {}", engine.name)));
            }
            None => {}
        }
        let comment = self.after("COMMENT", Self::string)?;
        Ok(Definition::CreateDatabase { name, if_not_exists, engine, comment })
    }

    fn create_index(&mut self) -> Result<Definition> {
        let (if_not_exists, name) = (self.eat("IF NOT EXISTS"), self.name()?);
        self.expect("ON")?;
        let (table, element) = (self.subject()?, Element::Index(self.index_named(name)?));
        Ok(Definition::Alter {
            table,
            actions: vec![AlterAction::AddElement { element, if_not_exists, position: None }],
        })
    }

    fn attach(&mut self) -> Result<Definition> {
        self.choose(TABLE_KINDS).ok_or_else(|| self.unexpected())?;
        let (if_not_exists, table) = (self.eat("IF NOT EXISTS"), self.subject()?);
        self.refuse("ATTACH TABLE with", &["(", "UUID", "FROM", "AS", "ENGINE", "TO"])?;
        Ok(Definition::AttachTable { table, if_not_exists })
    }

    fn detach(&mut self) -> Result<Definition> {
        self.choose(TABLE_KINDS).ok_or_else(|| self.unexpected())?;
        let (if_exists, tables) = (self.eat("IF EXISTS"), self.list(Self::subject)?);
        self.skip("PERMANENTLY");
        self.waiting_mode().map(|()| Definition::DetachTables { tables, if_exists })
    }

    fn drop(&mut self) -> Result<Definition> {
        self.refuse("DROP", UNSUPPORTED_OBJECTS)?;
        let definition = if self.eat("DATABASE") {
            Definition::DropDatabase { if_exists: self.eat("IF EXISTS"), name: self.name()? }
        } else if self.skip("INDEX") {
            let (if_exists, name) = (self.eat("IF EXISTS"), self.name()?);
            self.expect("ON")?;
            let action = AlterAction::DropElement { kind: ElementKind::Index, name, if_exists };
            Definition::Alter { table: self.table_path()?, actions: vec![action] }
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
        self.on_cluster()?;
        let _ = self.skip("SYNC") || self.skip("NO DELAY");
        Ok(())
    }

    fn truncate(&mut self) -> Result<Definition> {
        let keeps_tables = self.skip("ALL TABLES FROM") || self.skip("TABLES FROM");
        if keeps_tables || (self.at_name(1) && self.skip("DATABASE")) {
            let definition = Definition::TruncateDatabase {
                if_exists: self.eat("IF EXISTS"),
                name: self.name()?,
                keeps_tables,
            };
            self.refuse("TRUNCATE TABLES with", &["LIKE", "ILIKE", "NOT"])?;
            return self.waiting_mode().map(|()| definition);
        }
        let temporary = self.skip("TEMPORARY");
        self.eat("TABLE");
        let definition =
            Definition::Truncate { temporary, if_exists: self.eat("IF EXISTS"), table: self.table_path()? };
        self.waiting_mode().map(|()| definition)
    }

    fn rename(&mut self) -> Result<Definition> {
        if self.eat("DATABASE") {
            let from = self.name()?;
            self.expect("TO")?;
            return Ok(Definition::RenameDatabase { from, to: self.name()? });
        }
        let _ = self.eat("TABLE") || self.skip("DICTIONARY");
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
        self.refuse("OPTIMIZE with", &["DRY RUN"])?;
        let (is_final, deduplicate) = (self.eat("FINAL") || self.skip("FORCE"), self.eat("DEDUPLICATE"));
        let deduplicate_by = if deduplicate && self.eat("BY") { self.column_list()? } else { Vec::new() };
        Ok(Definition::Optimize {
            table,
            partition,
            is_final,
            deduplicate,
            deduplicate_by,
            cleanup: self.eat("CLEANUP"),
        })
    }
}
