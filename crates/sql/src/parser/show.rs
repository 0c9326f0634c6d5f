//! SHOW, but for its forms on users and grants.

use hothouse_core::Result;

use super::Parser;
use super::statement::UNSUPPORTED_OBJECTS;
use crate::{Expr, ObjectName, Show, ShowFilter};

impl Parser<'_> {
    pub fn show(&mut self) -> Result<Show> {
        self.refuse("SHOW", UNSUPPORTED_OBJECTS)?;
        self.refuse(
            "SHOW",
            &["CLUSTER", "CLUSTERS", "INDEX", "INDEXES", "INDICES", "KEYS", "QUOTAS", "ACCESS", "PRIVILEGES"],
        )?;
        self.skip("EXTENDED");
        let full = self.skip("FULL");
        Ok(
            if self.eat("CREATE")
                || self.at_any(&["TABLE", "VIEW", "DICTIONARY", "DATABASE", "TEMPORARY TABLE"])
            {
                Show::Create(self.object_name()?)
            } else if self.skip("FILESYSTEM CACHE") {
                Show::FilesystemCache(self.string()?)
            } else if self.eat("DATABASES") {
                Show::Databases(self.show_filter("name")?)
            } else if let Some(temporary) = self.choose(&[("TABLES", false), ("TEMPORARY TABLES", true)]) {
                Show::Tables {
                    database: self.shown_database()?,
                    temporary,
                    full,
                    filter: self.show_filter("name")?,
                }
            } else if self.eat("COLUMNS") || self.skip("FIELDS") {
                if !self.eat_any(&["FROM", "IN"]) {
                    return Err(self.unexpected());
                }
                let mut table = self.table_path()?;
                table.database = self.shown_database()?.or(table.database);
                Show::Columns { table, full, filter: self.show_filter("name")? }
            } else if self.eat("DICTIONARIES") {
                Show::Dictionaries { database: self.shown_database()?, filter: self.show_filter("name")? }
            } else if self.eat("FUNCTIONS") {
                Show::Functions(self.show_filter("name")?)
            } else if let Some(changed) = self.choose(&[("SETTINGS", false), ("CHANGED SETTINGS", true)]) {
                Show::Settings { changed, filter: self.show_filter("name")? }
            } else if self.eat("SETTING") {
                Show::Setting(self.name_or_string()?)
            } else if self.eat("MERGES") {
                Show::Merges(self.show_filter("table")?)
            } else {
                let plain = [
                    ("PROCESSLIST", Show::Processlist),
                    ("ENGINES", Show::Engines),
                    ("FILESYSTEM CACHES", Show::FilesystemCaches),
                    ("QUERY CACHE", Show::QueryCache),
                ];
                self.choose(&plain).ok_or_else(|| self.unexpected())?
            },
        )
    }

    fn shown_database(&mut self) -> Result<Option<String>> {
        self.eat_any(&["FROM", "IN"]).then(|| self.name()).transpose()
    }

    fn show_filter(&mut self, column: &str) -> Result<ShowFilter> {
        let matches =
            [("LIKE", "like"), ("ILIKE", "ilike"), ("NOT LIKE", "notLike"), ("NOT ILIKE", "notILike")];
        let condition = match self.choose(&matches) {
            Some(function) => {
                Some(Expr::call(function, vec![Expr::identifier(column), Expr::literal(self.string()?)]))
            }
            None => self.after("WHERE", Self::expr)?,
        };
        Ok(ShowFilter { condition, limit: self.after("LIMIT", Self::expr)? })
    }

    pub fn object_name(&mut self) -> Result<ObjectName> {
        let names_kind = self.at_name(1) || self.at_ahead(1, "{");
        if names_kind {
            self.refuse("", UNSUPPORTED_OBJECTS)?;
        }
        if names_kind && self.skip("DATABASE") {
            self.name().map(ObjectName::Database)
        } else if names_kind && self.skip("VIEW") {
            self.table_path().map(ObjectName::View)
        } else if names_kind && self.skip("DICTIONARY") {
            self.table_path().map(ObjectName::Dictionary)
        } else if names_kind && self.skip("TEMPORARY") {
            self.skip("TABLE");
            self.name().map(ObjectName::TemporaryTable)
        } else {
            let _ = names_kind && self.skip("TABLE");
            self.table_path().map(ObjectName::Table)
        }
    }
}
