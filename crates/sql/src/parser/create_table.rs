//! What follows the name in CREATE TABLE and CREATE VIEW: columns, indexes, keys and TTL.

use hothouse_core::{DataType, Error, Result, bail};

use super::Parser;
use crate::{
    ColumnDeclaration, Constraint, CreateSource, CreateTable, DefaultKind, Element, ElementKind, Expr,
    IndexDeclaration, OrderByItem, Projection, Storage, TableFunctionCall, TableKind, TableSource, TtlAction,
    TtlRule,
};

pub const DEFAULT_KINDS: &[(&str, DefaultKind)] = &[
    ("DEFAULT", DefaultKind::Default),
    ("MATERIALIZED", DefaultKind::Materialized),
    ("ALIAS", DefaultKind::Alias),
];

/// Words that end a column's name where no type follows it.
const NOT_TYPES: &[&str] = &[
    "DEFAULT",
    "MATERIALIZED",
    "ALIAS",
    "EPHEMERAL",
    "COMMENT",
    "CODEC",
    "STATISTICS",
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

/// A text index covers a whole part unless it says otherwise.
const TEXT_INDEX_GRANULARITY: u64 = 100_000_000;

impl Parser<'_> {
    pub fn create_table(&mut self, create: &mut CreateTable) -> Result<()> {
        self.refuse("CREATE TABLE with", &["UUID"])?;
        if create.kind == TableKind::Dictionary {
            return self.dictionary(create);
        }
        let is_materialized = create.kind == TableKind::MaterializedView;
        if is_materialized {
            create.view.refresh = self.after("REFRESH", Self::refresh)?;
            create.view.to = self.after("TO", Self::table_path)?;
        }
        if self.eat("(") {
            self.table_elements(create)?;
        }
        self.storage(create)?;
        let empty = self.skip("EMPTY");
        create.view.populate = is_materialized && !empty && self.eat("POPULATE");
        if create.kind.is_view() && create.view.security.is_none() {
            create.view.security = self.sql_security()?;
        }
        self.storage(create)?;
        if create.kind.is_view() {
            self.expect("AS")?;
            create.source = Some(CreateSource::Select { query: self.query()?, empty });
        } else if self.skip("CLONE AS") {
            create.source = Some(CreateSource::Clone(self.table_path()?));
        } else if self.eat("AS") {
            create.source = Some(if self.at_query(0) {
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
        }
        self.storage(create)
    }

    /// After `(`, and with `)`.
    fn table_elements(&mut self, create: &mut CreateTable) -> Result<()> {
        let mut key = Vec::new();
        loop {
            if self.skip("PRIMARY KEY") {
                create.storage.primary_key = Some(self.expr()?);
            } else if let Some(element) = self.declared_element()? {
                match element {
                    Element::Index(index) => create.indexes.push(index),
                    Element::Constraint(constraint) => create.constraints.push(constraint),
                    Element::Projection(projection) => create.projections.push(projection),
                }
            } else {
                let name = self.setting_name()?;
                let column = self.column_named(name)?;
                key.extend(self.skip("PRIMARY KEY").then(|| Expr::identifier(&column.name)));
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

    /// The keywords of elements are names of columns too.
    fn declared_element(&mut self) -> Result<Option<Element>> {
        let Some(kind) = ElementKind::ALL.into_iter().find(|kind| self.at(kind.keyword())) else {
            return Ok(None);
        };
        let element = |parser: &mut Self| {
            parser.advance();
            parser.element(kind)
        };
        match kind {
            ElementKind::Index => self.attempt(element),
            _ if ["CHECK", "ASSUME", "( SELECT", "( WITH"].iter().any(|next| self.at_ahead(2, next)) => {
                element(self).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// From its name on.
    pub fn element(&mut self, kind: ElementKind) -> Result<Element> {
        let name = self.name()?;
        Ok(match kind {
            ElementKind::Index => Element::Index(self.index_named(name)?),
            ElementKind::Constraint => {
                let is_assumed =
                    self.choose(&[("CHECK", false), ("ASSUME", true)]).ok_or_else(|| self.unexpected())?;
                Element::Constraint(Constraint { name, condition: self.expr()?, is_assumed })
            }
            ElementKind::Projection => Element::Projection(self.projection(name)?),
        })
    }

    fn projection(&mut self, name: String) -> Result<Projection> {
        let query = self.parenthesized(Self::query)?;
        self.refuse("A projection", &["WITH SETTINGS"])?;
        let select = query.first_select();
        let is_plain = |item: &OrderByItem| {
            matches!(
                item,
                OrderByItem { descending: false, nulls_first: false, collation: None, fill: None, .. }
            )
        };
        let has_other_clause = select.limit.is_some()
            || select.offset.is_some()
            || select.limit_by.is_some()
            || !select.settings.is_empty();
        if has_other_clause || select.order_by_all || !select.order_by.iter().all(is_plain) {
            bail!(
                IllegalProjection,
                "Projection {name} can only end with GROUP BY, or ORDER BY without directions"
            );
        }
        Ok(Projection { name, query })
    }

    pub fn index_named(&mut self, name: String) -> Result<IndexDeclaration> {
        let expr = self.expr()?;
        self.expect("TYPE")?;
        let kind = self.expr()?;
        let usual = if kind.arguments_of("text").is_some() { TEXT_INDEX_GRANULARITY } else { 1 };
        let granularity = self.after("GRANULARITY", Self::whole_number)?.unwrap_or(usual);
        Ok(IndexDeclaration { name, expr, kind, granularity })
    }

    pub fn column_named(&mut self, name: String) -> Result<ColumnDeclaration> {
        let has_type = self.at_name(0) && !self.at_any(NOT_TYPES);
        let data_type = has_type.then(|| self.type_name()?.parse()).transpose()?;
        self.column_properties(ColumnDeclaration { name, data_type, ..ColumnDeclaration::default() })
    }

    fn column_properties(&mut self, mut column: ColumnDeclaration) -> Result<ColumnDeclaration> {
        loop {
            self.refuse("A column with", &["AUTO_INCREMENT", "COLLATE"])?;
            if let Some(is_nullable) = self.choose(&[("NULL", true), ("NOT NULL", false)]) {
                set_nullability(&mut column, is_nullable)?;
            } else if column.default.is_none()
                && let Some(kind) = self.choose(DEFAULT_KINDS)
            {
                column.default = Some((kind, self.expr()?));
            } else if column.default.is_none() && self.skip("EPHEMERAL") {
                let has_expr = self.peek().kind != crate::lexer::Kind::End
                    && !self
                        .at_any(&[",", ")", ";", "COMMENT", "CODEC", "TTL", "FIRST", "AFTER", "SETTINGS"]);
                let blank = column.blank().filter(|_| !has_expr);
                column.default = Some((DefaultKind::Ephemeral, blank.map_or_else(|| self.expr(), Ok)?));
            } else if self.eat("COMMENT") {
                column.comment = Some(self.string()?);
            } else if self.eat("CODEC") {
                column.codecs = self.parenthesized(|parser| parser.list(Self::expr))?;
            } else if self.skip("STATISTICS") {
                column.statistics = self.parenthesized(|parser| parser.list(Self::expr))?;
            } else if self.skip("TTL") {
                column.ttl = Some(self.expr()?);
            } else if self.at("SETTINGS (") && self.skip("SETTINGS") {
                column.settings = self.parenthesized(Self::setting_changes)?;
            } else {
                return Ok(column);
            }
        }
    }

    /// After the word ENGINE.
    pub fn engine(&mut self) -> Result<TableFunctionCall> {
        self.skip("=");
        self.table_function()
    }

    fn storage(&mut self, create: &mut CreateTable) -> Result<()> {
        let storage = &mut create.storage;
        loop {
            if create.comment.is_none() && self.eat("COMMENT") {
                create.comment = Some(self.string()?);
            } else if create.kind == TableKind::View {
                return Ok(());
            } else if storage.engine.is_none() && self.eat("ENGINE") {
                storage.engine = Some(self.engine()?);
            } else if storage.partition_by.is_none() && self.eat("PARTITION BY") {
                storage.partition_by = Some(self.expr()?);
            } else if storage.primary_key.is_none() && self.eat("PRIMARY KEY") {
                storage.primary_key = Some(self.expr()?);
            } else if storage.order_by.is_none() && self.eat("ORDER BY") {
                let (key, descending) = self.sorting_key()?;
                (storage.order_by, storage.descending) = (Some(key), descending);
            } else if storage.sample_by.is_none() && self.skip("SAMPLE BY") {
                storage.sample_by = Some(self.expr()?);
            } else if self.at("UNIQUE KEY") {
                return Err(Error::unsupported("UNIQUE KEY"));
            } else if storage.ttl.is_empty() && self.skip("TTL") {
                storage.ttl = self.ttl_rules()?;
            } else if *storage != Storage::default() && storage.settings.is_empty() && self.eat("SETTINGS") {
                storage.settings = self.setting_changes()?;
            } else {
                return Ok(());
            }
        }
    }

    /// The key, and the positions in it that are marked DESC.
    pub fn sorting_key(&mut self) -> Result<(Expr, Vec<usize>)> {
        let item = |parser: &mut Self| {
            let directions = [("DESC", true), ("DESCENDING", true), ("ASC", false), ("ASCENDING", false)];
            let expr = parser.expr()?;
            Ok((expr, directions.iter().any(|(word, is_descending)| parser.skip(word) && *is_descending)))
        };
        let whole = if self.at_any(&["(", "tuple ("]) { self.attempt(item)? } else { Some(item(self)?) };
        let items = match whole {
            Some((key, false)) => return Ok((key, Vec::new())),
            Some((key, true)) => {
                let length = key.arguments_of("tuple").map_or(1, <[_]>::len);
                return Ok((key, (0..length).collect()));
            }
            None => {
                self.skip("tuple");
                self.parenthesized(|parser| parser.list(item))?
            }
        };
        let descending = (0..items.len()).filter(|position| items[*position].1).collect();
        Ok((Expr::call("tuple", items.into_iter().map(|(expr, _)| expr).collect()), descending))
    }

    pub fn ttl_rules(&mut self) -> Result<Vec<TtlRule>> {
        self.list_in_action(|parser| Ok(TtlRule { expr: parser.expr()?, action: parser.ttl_action()? }))
    }

    fn ttl_action(&mut self) -> Result<TtlAction> {
        Ok(if let Some(is_disk) = self.choose(&[("TO DISK", true), ("TO VOLUME", false)]) {
            self.skip("IF EXISTS");
            if is_disk { TtlAction::ToDisk(self.string()?) } else { TtlAction::ToVolume(self.string()?) }
        } else if self.eat("RECOMPRESS CODEC") {
            TtlAction::Recompress(self.parenthesized(|parser| parser.list(Self::expr))?)
        } else if self.eat("GROUP BY") {
            let (keys, mut assignments) = (self.list_in_action(Self::expr)?, Vec::new());
            // A comma may also begin the next rule.
            while if assignments.is_empty() {
                self.eat("SET")
            } else {
                self.at_ahead(2, "=") && self.skip(",")
            } {
                assignments.push(self.assignment()?);
            }
            TtlAction::GroupBy { keys, assignments }
        } else {
            self.skip("DELETE");
            TtlAction::Delete { filter: self.after("WHERE", Self::expr)? }
        })
    }
}

fn set_nullability(column: &mut ColumnDeclaration, is_nullable: bool) -> Result<()> {
    let name = &column.name;
    match column.data_type.as_ref().map(DataType::is_nullable) {
        Some(true) => {
            bail!(
                IllegalSyntaxForDataType,
                "Column {name} is Nullable, so it takes neither NULL nor NOT NULL"
            )
        }
        Some(false) => column.is_not_null = !is_nullable,
        None => bail!(IllegalSyntaxForDataType, "Column {name} needs a type before NULL or NOT NULL"),
    }
    if is_nullable { column.make_nullable() } else { Ok(()) }
}
