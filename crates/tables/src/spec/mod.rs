//! A stored schema, with its SQL parsed.

pub mod engine;
pub(crate) mod first;
pub mod indexes;
pub mod join;
pub mod keys;
pub mod references;
pub(crate) mod retention;
pub mod settings;
pub mod ttl;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hothouse_core::quoting::quote_identifier;
use hothouse_core::{DataType, Header, NamedType, Result, TableName, bail, err};
use hothouse_execution::expr::RowExpression;
use hothouse_planner::{ColumnDefault, TableColumn};
use hothouse_sql::{
    ColumnDeclaration, CreateSource, CreateTable, DefaultKind, Definition, Expr, Query, SettingChange,
    StatementKind, TableFunctionCall, TablePath, parse_expression, parse_stored,
};
use hothouse_storage::table::Schema;
use itertools::Itertools;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::spec::engine::MergeMode;
pub use crate::spec::engine::TableEngine;
use crate::spec::indexes::TableIndexes;
use crate::spec::keys::TableKeys;
use crate::spec::references::{referenced, substitute};
use crate::spec::settings::TableSettings;
use crate::spec::ttl::Ttl;

/// A row group is the unit of parallel reading.
pub const ROW_GROUP_ROWS: usize = 1 << 17;
/// The longest text of an expression once its ALIAS columns are replaced by theirs.
const MAX_EXPANSION_LENGTH: usize = 256 << 10;
const MAX_CHAIN_LENGTH: usize = 200;

#[derive(Debug)]
pub struct TableSpec {
    pub schema: Arc<Schema>,
    pub create: CreateTable,
    pub engine: TableEngine,
    pub columns: Vec<TableColumn>,
    /// What a query can name: `columns`, and the virtual ones.
    pub readable: Vec<TableColumn>,
    /// The stored columns, which are all but the ALIAS and EPHEMERAL ones.
    pub header: Header,
    pub settings: TableSettings,
    pub keys: OnceCell<Arc<TableKeys>>,
    indexes: OnceCell<Arc<TableIndexes>>,
    pub ttl: Vec<Ttl>,
    bound_deadlines: OnceCell<Vec<RowExpression>>,
    sorting_key: Vec<Expr>,
    /// What each ALIAS or omitted EPHEMERAL column stands for, in stored columns.
    aliases: BTreeMap<String, Expr>,
}

impl TableSpec {
    pub fn parse(schema: Arc<Schema>) -> Result<Self> {
        let StatementKind::Definition(definition) = parse_stored(&schema.definition)?.kind else {
            bail!(CorruptedData, "A table's stored definition is no CREATE statement");
        };
        let Definition::CreateTable(create) = *definition else {
            bail!(CorruptedData, "A table's stored definition is no CREATE TABLE statement");
        };
        let header =
            schema.columns.iter().map(|column| NamedType::new(&column.name, column.data_type.clone()));
        let columns = create.columns.iter().map(table_column).collect::<Result<Vec<_>>>()?;
        let engine = TableEngine::of(&create)?;
        let mut changes = create.storage.settings.clone();
        changes.retain(|change| engine.has_parts() && !engine.has_own_setting(&change.name));
        let settings = TableSettings::from_changes(&changes)?;
        let is_free = |name: &&str| engine.has_parts() && columns.iter().all(|column| column.name != *name);
        let virtual_column = |name| TableColumn {
            is_virtual: true,
            ..TableColumn::new(
                name,
                if name == "_part_offset" { DataType::UInt64 } else { DataType::String.low_cardinality() },
            )
        };
        let virtual_columns =
            ["_part", "_partition_id", "_part_offset"].into_iter().filter(is_free).map(virtual_column);
        let mut sorting_key = key_items(create.storage.order_by.as_ref()).to_vec();
        if let TableEngine::MergeTree(MergeMode::VersionedCollapsing { version, .. }) = &engine {
            let version = Expr::identifier(version);
            sorting_key.extend((!sorting_key.contains(&version)).then_some(version));
        }
        let mut spec = Self {
            readable: columns.iter().cloned().chain(virtual_columns).collect(),
            engine,
            header: header.collect(),
            settings,
            keys: OnceCell::new(),
            indexes: OnceCell::new(),
            ttl: Vec::new(),
            bound_deadlines: OnceCell::new(),
            sorting_key,
            aliases: BTreeMap::new(),
            create: *create,
            columns,
            schema,
        };
        for position in dependency_order(&spec.create.columns)? {
            let TableColumn { name, data_type, default: Some(default), .. } = &spec.columns[position] else {
                continue;
            };
            if matches!(default.kind, DefaultKind::Alias | DefaultKind::Ephemeral) {
                let cast = Expr::call(
                    "CAST",
                    vec![spec.expand(&default.expr)?, Expr::literal(data_type.to_string())],
                );
                spec.aliases.insert(name.clone(), cast);
            }
        }
        spec.ttl = Ttl::all(&spec)?;
        Ok(spec)
    }

    /// The text of `expr` with ids for the names of columns, which stays the same for as long as its values do.
    pub fn text_with_column_ids(&self, expr: &Expr) -> Result<String> {
        let mut expr = self.expand(expr)?;
        let id = |name: &str| Some(self.schema.columns[self.header.position(name)?].id);
        substitute(&mut expr, |name| Some(Expr::identifier(format!("#{}", id(name)?))));
        Ok(expr.to_string())
    }

    /// The most rows of a page, and the rows of an index's granule.
    pub fn granule_rows(&self) -> usize {
        (self.settings.index_granularity as usize).clamp(128, ROW_GROUP_ROWS)
    }

    /// Expands the ALIAS columns in `expr`, so that it refers to stored columns only.
    pub fn expand(&self, expr: &Expr) -> Result<Expr> {
        let mut expanded = expr.clone();
        let mut length = 0;
        substitute(&mut expanded, |name| {
            let alias = self.aliases.get(name).filter(|_| length <= MAX_EXPANSION_LENGTH)?;
            length += alias.to_string().len();
            Some(alias.clone())
        });
        match length {
            0 => Ok(expanded),
            // The parser's limit on depth holds for the result too.
            1..=MAX_EXPANSION_LENGTH => parse_expression(&expanded.to_string()),
            _ => bail!(TooBigAst, "An expression is too big once its ALIAS columns are expanded"),
        }
    }

    /// An EPHEMERAL column that `expr` names.
    pub fn ephemeral_in(&self, expr: &Expr) -> Option<&str> {
        let mut all = self.create.columns.iter().filter(|column| column.is_ephemeral());
        all.find(|column| referenced([expr]).contains(&column.name)).map(|column| column.name.as_str())
    }

    pub fn column(&self, name: &str) -> Option<&TableColumn> {
        self.columns.iter().find(|column| column.name == name)
    }

    /// A VersionedCollapsingMergeTree adds its version to what ORDER BY says.
    pub fn sorting_key(&self) -> &[Expr] {
        &self.sorting_key
    }

    pub fn primary_key(&self) -> &[Expr] {
        key_items(self.create.storage.primary_key.as_ref().or(self.create.storage.order_by.as_ref()))
    }

    pub fn partition_key(&self) -> &[Expr] {
        key_items(self.create.storage.partition_by.as_ref())
    }

    /// The positions in `header` of the few columns that a query's window is likeliest to be on: the times in the
    /// keys, the integers there, and then other times.
    pub fn time_columns(&self) -> Vec<usize> {
        const MAX: usize = 6;
        let keys = self.sorting_key().iter().chain(self.partition_key());
        let in_keys = keys
            .flat_map(|key| referenced([key]))
            .filter_map(|name| self.header.position(&name))
            .collect_vec();
        let rank =
            |position: usize| match (self.header[position].data_type.base(), in_keys.contains(&position)) {
                (own, true) if own.is_date_time() => Some((0, position)),
                (own, true) if own.is_date() => Some((1, position)),
                (own, true) if own.is_integer() && own.to_arrow().is_integer() => Some((2, position)),
                (own, _) => own.is_temporal().then_some((3, position)),
            };
        let ranked = in_keys.iter().copied().chain(0..self.header.len()).unique().filter_map(rank);
        ranked.sorted_by_key(|(rank, _)| *rank).map(|(_, position)| position).take(MAX).collect()
    }

    /// The columns that decide where a row goes and which rows replace it.
    pub fn key_columns(&self) -> BTreeSet<String> {
        let mut columns = referenced(self.sorting_key().iter().chain(self.partition_key()));
        if let MergeMode::Replacing { version: Some(name), .. }
        | MergeMode::Collapsing { sign: name }
        | MergeMode::VersionedCollapsing { sign: name, .. } = self.merge_mode()
        {
            columns.insert(name.clone());
        }
        columns
    }

    pub fn merge_mode(&self) -> &MergeMode {
        if let TableEngine::MergeTree(mode) = &self.engine { mode } else { &MergeMode::Ordinary }
    }

    /// The engine's name as it was written.
    pub fn engine_name(&self) -> &str {
        match (&self.engine, &self.create.storage.engine) {
            (TableEngine::MaterializedView, _) => "MaterializedView",
            (TableEngine::Dictionary, _) => "Dictionary",
            (TableEngine::Function, None) => "Proxy",
            (_, Some(engine)) => &engine.name,
            (_, None) => "View",
        }
    }

    pub fn is_replicated(&self) -> bool {
        engine::plain_name(self.engine_name()) != self.engine_name()
    }

    /// Whether a block that is inserted twice is stored once.
    pub fn deduplicates_blocks(&self) -> bool {
        let asks_for_it = |change: &SettingChange| change.name == "non_replicated_deduplication_window";
        self.is_replicated() || self.create.storage.settings.iter().any(asks_for_it)
    }

    /// Of a view.
    pub fn query(&self) -> Option<&Query> {
        if let Some(CreateSource::Select { query, .. }) = &self.create.source { Some(query) } else { None }
    }

    /// Of a table that was created AS one, or whose engine stands for one.
    pub fn table_function(&self) -> Option<TableFunctionCall> {
        match (&self.create.source, &self.create.storage.engine) {
            (Some(CreateSource::Function(call)), _) => Some(call.clone()),
            (_, Some(engine)) if self.engine == TableEngine::Function => {
                let column = |own: &NamedType| format!("{} {}", quote_identifier(&own.name), own.data_type);
                let structure = Expr::literal(Vec::from_iter(self.header.iter().map(column)).join(", "));
                let arguments = [&[structure], &engine.arguments[..]].concat();
                Some(TableFunctionCall { name: "generateRandom".into(), arguments })
            }
            _ => None,
        }
    }

    /// The table behind a Buffer or a Distributed table.
    pub fn proxied_table(&self) -> Option<TableName> {
        let engine = self.create.storage.engine.as_ref().filter(|_| self.engine == TableEngine::Proxy)?;
        let mut names = engine
            .arguments
            .iter()
            .skip((engine.name == "Distributed").into())
            .map(|name| name.as_literal()?.as_str());
        Some(TableName::new(names.next()??, names.next()??))
    }

    /// As SHOW CREATE gives it. A temporary table's name has an empty database.
    pub fn shown(&self, name: &TableName) -> CreateTable {
        let database = Some(name.database.clone()).filter(|database| !database.is_empty());
        let mut shown = self.create.masked();
        shown.table = TablePath { database, table: name.table.clone() };
        if let Some(CreateSource::Select { query, empty }) = &mut shown.source {
            *empty = false;
            query.qualify_tables(&self.schema.database);
        }
        shown.dictionary.iter_mut().for_each(|clauses| clauses.definer = None);
        shown
    }
}

/// Caches the most recently used schema's spec, so that queries do not parse it again.
#[derive(Debug, Default)]
pub struct SpecCache(Mutex<Option<Arc<TableSpec>>>);

impl SpecCache {
    pub fn get(&self, schema: &Arc<Schema>) -> Result<Arc<TableSpec>> {
        let mut cached = self.0.lock();
        // Not by version: a commit that loses a race has another schema of the winner's version.
        match cached.as_ref().filter(|spec| spec.schema == *schema) {
            Some(spec) => Ok(spec.clone()),
            None => Ok(cached.insert(Arc::new(TableSpec::parse(schema.clone())?)).clone()),
        }
    }
}

pub(crate) fn key_items(key: Option<&Expr>) -> &[Expr] {
    key.map_or(&[], |key| key.arguments_of("tuple").unwrap_or(std::slice::from_ref(key)))
}

fn table_column(column: &ColumnDeclaration) -> Result<TableColumn> {
    let data_type =
        column.data_type.clone().ok_or_else(|| err!(CorruptedData, "Column {} has no type", column.name))?;
    Ok(TableColumn {
        default: column.default.clone().map(|(kind, expr)| ColumnDefault { kind, expr }),
        comment: column.comment.clone().unwrap_or_default(),
        codecs: column.codecs.iter().join(", "),
        ttl: column.ttl.iter().join(""),
        ..TableColumn::new(&column.name, data_type)
    })
}

/// The positions of all columns, each after those that its default refers to.
pub fn dependency_order(columns: &[ColumnDeclaration]) -> Result<Vec<usize>> {
    let needs = |column: &ColumnDeclaration| referenced(column.default.iter().map(|(_, expr)| expr));
    let mut waiting: Vec<_> = columns.iter().map(needs).enumerate().collect();
    let mut unplaced: BTreeSet<&str> = columns.iter().map(|column| column.name.as_str()).collect();
    let mut order = Vec::new();
    for _ in 0..MAX_CHAIN_LENGTH {
        let placed = order.len();
        let is_ready = |(_, needs): &mut (usize, BTreeSet<String>)| {
            !needs.iter().any(|name| unplaced.contains(name.as_str()))
        };
        order.extend(waiting.extract_if(.., is_ready).map(|(position, _)| position));
        match waiting.first() {
            None => return Ok(order),
            Some((first, _)) if order.len() == placed => {
                bail!(
                    CyclicAliases,
                    "The default of column {} is part of a cycle, or depends on one",
                    columns[*first].name
                )
            }
            Some(_) => order[placed..]
                .iter()
                .for_each(|position| _ = unplaced.remove(columns[*position].name.as_str())),
        }
    }
    bail!(
        TooDeepRecursion,
        "The defaults of more than {MAX_CHAIN_LENGTH} columns depend on each other in a chain"
    )
}
