//! Tells statements apart, and parses INSERT, EXPLAIN, SYSTEM and the short ones.

use hothouse_core::{Error, Result};

use super::Parser;
use crate::{
    ClientFile, Explain, ExplainKind, ExprKind, FileReuse, FilesystemCacheScope, IfExists, Insert,
    InsertSource, InsertTarget, KillMode, QueryCacheScope, Select, Show, Statement, StatementKind, System,
    TablePath, TableSource, ViewCommand,
};

const UNSUPPORTED_STATEMENTS: &[&str] = &[
    "ATTACH DATABASE",
    "DETACH DATABASE",
    "CHECK GRANT",
    "CHECK DATABASE",
    "WATCH",
    "MOVE",
    "BEGIN",
    "START TRANSACTION",
    "COMMIT",
    "ROLLBACK",
    "SET TRANSACTION",
    "KILL MUTATION",
    "KILL TRANSACTION",
    "EXECUTE AS",
    "PREPARE",
    "COPY",
];

/// Kinds of object that ClickHouse has and Hothouse does not.
pub const UNSUPPORTED_OBJECTS: &[&str] = &[
    "LIVE VIEW",
    "WINDOW VIEW",
    "TEMPORARY VIEW",
    "QUOTA",
    "NAMED COLLECTION",
    "WORKLOAD",
    "RESOURCE",
    "UNIQUE INDEX",
    "MASKING POLICY",
];

/// Caches that are always empty here.
const ABSENT_CACHES: &[&str] = &[
    "MARK",
    "UNCOMPRESSED",
    "INDEX MARK",
    "INDEX UNCOMPRESSED",
    "PRIMARY INDEX",
    "COMPILED EXPRESSION",
    "QUERY CONDITION",
    "DNS",
    "MMAP",
    "CONNECTIONS",
    "SCHEMA",
    "FORMAT SCHEMA",
    "S3 CLIENT",
];

/// Commands for the queues between ClickHouse's servers, which are always empty here.
const ABSENT_QUEUES: &[&str] = &[
    "FLUSH DISTRIBUTED",
    "STOP DISTRIBUTED SENDS",
    "START DISTRIBUTED SENDS",
    "STOP FETCHES",
    "START FETCHES",
    "STOP MOVES",
    "START MOVES",
    "STOP REPLICATED SENDS",
    "START REPLICATED SENDS",
    "STOP REPLICATION QUEUES",
    "START REPLICATION QUEUES",
    "RESTART REPLICAS",
    "RESTART REPLICA",
    "SYNC DATABASE REPLICA",
];

impl Parser<'_> {
    pub fn statement(&mut self) -> Result<Statement> {
        self.refuse("", UNSUPPORTED_STATEMENTS)?;
        if self.skip("INSERT") {
            return self.insert();
        }
        if let Some(insert) = self.insert_after_with()? {
            return Ok(insert);
        }
        let mut statement = Statement::from(self.statement_kind()?);
        self.refuse("", &["PARALLEL WITH"])?;
        if statement.kind.has_result() && self.skip("INTO OUTFILE") {
            self.file = Some(self.client_file()?);
        }
        if self.data_offset.is_none() {
            statement.settings = self.settings_clause()?;
            statement.format = self.after("FORMAT", Self::name)?;
            // A client may add its own format to a statement that is only explained.
            if matches!(statement.kind, StatementKind::Explain(_)) && self.skip("FORMAT") {
                statement.format = Some(self.name()?);
            }
            statement.settings.extend(self.settings_clause()?);
        }
        Ok(statement)
    }

    fn statement_kind(&mut self) -> Result<StatementKind> {
        Ok(if self.at_query(0) || self.at("(") {
            StatementKind::Select(self.query()?)
        } else if let Some(access) = self.access_statement()? {
            StatementKind::Access(Box::new(access))
        } else if self.at_any(&["CREATE FUNCTION", "CREATE OR REPLACE FUNCTION"]) {
            self.create_function()?
        } else if self.skip("DROP FUNCTION") {
            StatementKind::DropFunction { if_exists: self.eat("IF EXISTS"), name: self.name()? }
        } else if let Some(definition) = self.definition()? {
            StatementKind::Definition(Box::new(definition))
        } else if let Some(is_restore) = self.choose(&[("BACKUP", false), ("RESTORE", true)]) {
            StatementKind::Backup(Box::new(self.backup(is_restore)?))
        } else if self.eat("SET") {
            StatementKind::Set(self.setting_changes()?)
        } else if self.eat("USE") {
            let _ = self.at_name(1) && self.skip("DATABASE");
            StatementKind::Use(self.name()?)
        } else if self.eat("SHOW") {
            StatementKind::Show(Box::new(self.show()?))
        } else if self.skip("DESCRIBE FILESYSTEM CACHE") || self.skip("DESC FILESYSTEM CACHE") {
            StatementKind::Show(Box::new(Show::FilesystemCache(self.string()?)))
        } else if self.eat("DESCRIBE") || self.skip("DESC") {
            let _ = !self.at_ahead(1, ".") && (self.skip("TABLE") || self.skip("TEMPORARY TABLE"));
            let is_query = self.at_query(0);
            StatementKind::Describe(if is_query {
                TableSource::Subquery(Box::new(self.query()?))
            } else {
                self.table_source()?
            })
        } else if self.eat("EXISTS") {
            StatementKind::Exists(self.object_name()?)
        } else if self.eat("CHECK TABLE") {
            StatementKind::Check { table: Some(self.table_path()?), parts: self.part_selector()? }
        } else if self.skip("CHECK ALL TABLES") {
            StatementKind::Check { table: None, parts: None }
        } else if self.eat("EXPLAIN") {
            StatementKind::Explain(Box::new(self.nested(Self::explain)?))
        } else if self.eat("SYSTEM") {
            StatementKind::System(self.system()?)
        } else if self.eat("KILL QUERY") {
            self.on_cluster()?;
            self.expect("WHERE")?;
            let modes = [("SYNC", KillMode::Sync), ("ASYNC", KillMode::Async), ("TEST", KillMode::Test)];
            StatementKind::KillQuery {
                filter: self.expr()?,
                mode: self.choose(&modes).unwrap_or(KillMode::Async),
            }
        } else {
            self.eat("SELECT");
            return Err(self.missing("INSERT"));
        })
    }

    /// All servers share one catalog, so `ON CLUSTER name` adds nothing to a statement.
    pub fn on_cluster(&mut self) -> Result<()> {
        if self.skip("ON CLUSTER") { self.name_or_string().map(drop) } else { Ok(()) }
    }

    /// `IF NOT EXISTS`, or `OR REPLACE` where it follows the kind of object.
    pub fn if_exists(&mut self, or_replace: bool) -> IfExists {
        let keeps = self.eat("IF NOT EXISTS");
        match (keeps, or_replace || self.skip("OR REPLACE")) {
            (true, _) => IfExists::Keep,
            (false, true) => IfExists::Replace,
            (false, false) => IfExists::Fail,
        }
    }

    fn create_function(&mut self) -> Result<StatementKind> {
        self.advance();
        let or_replace = self.skip("OR REPLACE");
        self.advance();
        let (if_exists, name) = (self.if_exists(or_replace), self.name()?);
        self.on_cluster()?;
        self.expect("AS")?;
        let definition = self.expr()?;
        if !matches!(definition.kind, ExprKind::Lambda { .. }) {
            return Err(self.missing("->"));
        }
        Ok(StatementKind::CreateFunction { name, if_exists, definition })
    }

    /// `WITH ... INSERT INTO t SELECT ...`, whose WITH goes to a SELECT around the query.
    fn insert_after_with(&mut self) -> Result<Option<Statement>> {
        if !self.at("WITH") || !self.text.windows(6).any(|word| word.eq_ignore_ascii_case(b"INSERT")) {
            return Ok(None);
        }
        let mut outer = Select { columns: vec![crate::Expr::asterisk()], ..Select::default() };
        if self
            .attempt(|parser| parser.with_clause(&mut outer).and_then(|()| parser.expect("INSERT")))?
            .is_none()
        {
            return Ok(None);
        }
        let mut statement = self.insert()?;
        let StatementKind::Insert(insert) = &mut statement.kind else { return Ok(None) };
        let InsertSource::Select(query) = &mut insert.source else { return Ok(Some(statement)) };
        outer.from = Some(TableSource::Subquery(Box::new(query.clone())).into());
        *query = outer.into();
        Ok(Some(statement))
    }

    fn insert(&mut self) -> Result<Statement> {
        self.expect("INTO")?;
        let _ = !self.at_any(&["TABLE .", "TABLE (", "TABLE VALUES"]) && self.skip("TABLE");
        let target = if self.at_name(1) && self.at_ahead(2, "(") && self.skip("FUNCTION") {
            InsertTarget::Function {
                call: self.table_function()?,
                partition_by: self.after("PARTITION BY", Self::expr)?,
            }
        } else {
            InsertTarget::Table(self.table_path()?)
        };
        let has_columns = self.at("(") && !self.at_query(1);
        let columns = if has_columns { self.parenthesized(Self::column_list)? } else { Vec::new() };
        if self.skip("FROM INFILE") {
            self.file = Some(self.client_file()?);
        }
        let mut settings = self.settings_clause()?;
        let source = if self.at_any(&["VALUES", "FORMAT"]) || self.at_end() {
            InsertSource::Data { format: self.data_format()? }
        } else {
            let query = self.query()?;
            settings.extend(self.settings_clause()?);
            match self.input.take() {
                Some(call) => InsertSource::Input { query, call, format: self.data_format()? },
                None => {
                    // As in ClickHouse, a format without data has no effect.
                    self.after("FORMAT", Self::name)?;
                    InsertSource::Select(query)
                }
            }
        };
        Ok(Statement {
            kind: StatementKind::Insert(Box::new(Insert { target, columns, source })),
            format: None,
            settings,
        })
    }

    fn client_file(&mut self) -> Result<ClientFile> {
        let (path, mut also_prints) = (self.string()?, self.skip("AND STDOUT"));
        let if_exists = self.choose(&[("APPEND", FileReuse::Append), ("TRUNCATE", FileReuse::Truncate)]);
        also_prints |= self.skip("AND STDOUT");
        let compression = self.after("COMPRESSION", Self::string)?;
        Ok(ClientFile {
            path,
            compression,
            level: self.after("LEVEL", Self::whole_number)?,
            if_exists,
            also_prints,
        })
    }

    /// Also notes where the data starts.
    fn data_format(&mut self) -> Result<String> {
        let format =
            if self.eat("VALUES") { Some("Values".into()) } else { self.after("FORMAT", Self::name)? };
        self.data_offset = Some(match &format {
            Some(format) => self.data_start(format.eq_ignore_ascii_case("Values")),
            None => self.end().map(|()| self.text.len())?,
        });
        Ok(format.unwrap_or_else(|| "Values".into()))
    }

    /// Names and asterisks.
    pub fn column_list(&mut self) -> Result<Vec<crate::Expr>> {
        let mut columns = Vec::new();
        while columns.is_empty() || (self.eat(",") && !self.at(")")) {
            let column = self.nested(Self::operand)?;
            if !matches!(column.kind, ExprKind::Identifier(_) | ExprKind::Asterisk(_)) {
                return Err(self.syntax_error("Expected the name of a column"));
            }
            columns.push(column);
        }
        Ok(columns)
    }

    /// Data starts after spaces and at most one line break: more may be an empty row or field.
    fn data_start(&self, is_values: bool) -> usize {
        let rest = &self.text[self.consumed()..];
        let spaces = rest.iter().take_while(|byte| matches!(byte, b' ' | b'\t' | 0x0c)).count();
        let data = match &rest[spaces..] {
            data if is_values => data.trim_ascii_start(),
            [b'\r', b'\n', data @ ..] | [b'\n', data @ ..] | data => data,
        };
        let only_ends_statement = rest.trim_ascii() == b";" && (is_values || rest.get(spaces) == Some(&b';'));
        self.text.len() - if only_ends_statement { 0 } else { data.len() }
    }

    pub fn explain(&mut self) -> Result<Explain> {
        self.refuse("EXPLAIN", &["QUERY TREE", "TABLE OVERRIDE", "CURRENT TRANSACTION", "EXPLAIN"])?;
        let kind = self.choose(&[
            ("AST", ExplainKind::Ast),
            ("SYNTAX", ExplainKind::Syntax),
            ("PLAN", ExplainKind::Plan),
            ("PIPELINE", ExplainKind::Pipeline),
            ("ESTIMATE", ExplainKind::Estimate),
            ("CACHE", ExplainKind::Cache),
            ("ANALYZE", ExplainKind::Analyze),
        ]);
        let options = if self.at_ahead(1, "=") { self.setting_changes()? } else { Vec::new() };
        let statement = if self.skip("INSERT") { self.insert()? } else { self.statement_kind()?.into() };
        Ok(Explain { kind: kind.unwrap_or(ExplainKind::Plan), options, statement })
    }

    fn system(&mut self) -> Result<System> {
        let first = self.spelling(0).to_ascii_uppercase();
        let system = if self.eat_any(&["DROP", "CLEAR"]) {
            self.dropped_cache()?
        } else if self.eat("FLUSH LOGS") {
            self.on_cluster()?;
            self.optional_tables().map(|_| System::FlushLogs)?
        } else if self.eat("FLUSH ASYNC INSERT QUEUE") {
            System::FlushAsyncInsertQueue(self.optional_tables()?)
        } else if self.eat("RESTORE REPLICA") {
            System::RestoreReplica(self.table_path()?)
        } else if self.eat("RESTORE CATALOG") {
            System::RestoreCatalog
        } else if let Some(reload) =
            self.choose(&[("RELOAD CONFIG", System::ReloadConfig), ("RELOAD USERS", System::ReloadUsers)])
        {
            reload
        } else if self.eat("RELOAD DICTIONARY") {
            self.on_cluster()?;
            let is_text = self.at_string(0);
            System::ReloadDictionary(Some(if is_text {
                TablePath::from_text(&self.string()?)
            } else {
                self.table_path()?
            }))
        } else if self.eat("RELOAD FUNCTION") {
            self.on_cluster()?;
            System::ReloadFunction(Some(self.name_or_string()?))
        } else if let Some(reload) = self.choose(&[
            ("RELOAD DICTIONARIES", System::ReloadDictionary(None)),
            ("RELOAD FUNCTIONS", System::ReloadFunction(None)),
        ]) {
            reload
        } else if self.eat("SYNC FILESYSTEM CACHE") {
            System::SyncFilesystemCache(self.at_string(0).then(|| self.string()).transpose()?)
        } else if self.eat("PREWARM PAGE CACHE") {
            System::PrewarmPageCache { table: self.table_path()?, columns: self.optional_names()? }
        } else if let Some(stops) = self.choose(&[("STOP MERGES", true), ("START MERGES", false)]) {
            self.refuse("SYSTEM STOP or START MERGES", &["ON VOLUME"])?;
            let table = self.optional_subject()?;
            if stops { System::StopMerges(table) } else { System::StartMerges(table) }
        } else if let Some(stops) = self.choose(&[("STOP TTL MERGES", true), ("START TTL MERGES", false)]) {
            let table = self.optional_subject()?;
            if stops { System::StopTtlMerges(table) } else { System::StartTtlMerges(table) }
        } else if let Some(command) =
            self.choose(&[("STOP VIEWS", ViewCommand::Stop), ("START VIEWS", ViewCommand::Start)])
        {
            System::View(command, None)
        } else if let Some(command) = ViewCommand::ALL.into_iter().find(|command| {
            ["VIEW", "REPLICATED VIEW"].iter().any(|noun| self.skip(&format!("{} {noun}", command.keyword())))
        }) {
            System::View(command, Some(self.table_path()?))
        } else if self.eat("SYNC REPLICA") {
            self.on_cluster()?;
            let table = self.subject()?;
            let _ = ["STRICT", "LIGHTWEIGHT", "PULL"].iter().any(|mode| self.skip(mode));
            System::SyncReplica(table)
        } else if let Some(command) = ABSENT_QUEUES.iter().find(|command| self.skip(command)) {
            System::AbsentQueue(command, self.optional_subject()?)
        } else {
            let verbs = [
                "STOP", "START", "SYNC", "FLUSH", "RELOAD", "RESTART", "RESTORE", "SHUTDOWN", "KILL",
                "SUSPEND",
            ];
            let more = [
                "ENABLE", "DISABLE", "WAIT", "LOAD", "UNLOAD", "UNFREEZE", "REFRESH", "CANCEL", "PREWARM",
                "JEMALLOC",
            ];
            if !self.at_any(&verbs) && !self.at_any(&more) {
                return Err(self.unexpected());
            }
            return Err(Error::unsupported(
                format!("SYSTEM {first} {}", self.spelling(1).to_ascii_uppercase()).trim_end(),
            ));
        };
        self.on_cluster().map(|()| system)
    }

    fn optional_subject(&mut self) -> Result<Option<TablePath>> {
        self.on_cluster()?;
        (!self.at_end() && !self.at_any(&["FORMAT", "SETTINGS"])).then(|| self.table_path()).transpose()
    }

    fn optional_tables(&mut self) -> Result<Vec<TablePath>> {
        let has_tables = self.at_name(0) && !self.at_any(&["ON CLUSTER", "FORMAT", "SETTINGS"]);
        if has_tables { self.list(Self::table_path) } else { Ok(Vec::new()) }
    }

    /// Bare hexadecimal digits, which may look like a number.
    fn cache_key(&mut self) -> Result<String> {
        let digits = self.spelling(0);
        if digits.is_empty() || !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            return self.name_or_string();
        }
        self.advance();
        Ok(digits.to_owned())
    }

    fn dropped_cache(&mut self) -> Result<System> {
        if self.eat("QUERY CACHE") {
            return Ok(System::DropQueryCache(if self.eat("TAG") {
                QueryCacheScope::Tag(self.string()?)
            } else if self.eat("FOR DATABASE") {
                QueryCacheScope::Database(self.name()?)
            } else {
                self.after("FOR TABLE", Self::table_path)?
                    .map_or(QueryCacheScope::All, QueryCacheScope::Table)
            }));
        } else if self.eat("FILESYSTEM CACHE") {
            let name = self.at_string(0).then(|| self.string()).transpose()?;
            let key = if name.is_some() { self.after("KEY", Self::cache_key)? } else { None };
            let offset = if key.is_some() { self.after("OFFSET", Self::whole_number)? } else { None };
            return Ok(System::DropFilesystemCache(FilesystemCacheScope { name, key, offset }));
        } else if let Some(cache) = ABSENT_CACHES.iter().find(|cache| self.skip(&format!("{cache} CACHE"))) {
            return Ok(System::DropAbsentCache((*cache).to_owned()));
        }
        self.refuse("SYSTEM DROP", &["REPLICA", "DATABASE REPLICA", "DISK METADATA CACHE"])?;
        let caches = [
            ("PAGE CACHE", System::DropPageCache),
            ("COLUMNS CACHE", System::DropColumnsCache),
            ("DISTRIBUTED CACHE", System::DropDistributedCache),
            ("PARQUET METADATA CACHE", System::DropParquetMetadataCache),
            ("ICEBERG METADATA CACHE", System::DropParquetMetadataCache),
            ("PARTIAL AGGREGATE CACHE", System::DropPartialAggregateCache),
        ];
        self.choose(&caches).ok_or_else(|| self.unexpected())
    }
}
