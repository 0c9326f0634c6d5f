//! Completes a table's CREATE statement, and holds the checks that every schema must pass.

use std::collections::BTreeSet;

use hothouse_core::{DataType, Error, Header, NamedType, Result, Settings, bail};
use hothouse_planner::{QueryContext, bind_expression};
use hothouse_sql::{
    ColumnDeclaration, CreateSource, CreateTable, Expr, ExprKind, SettingChange, Storage, TableFunctionCall,
    TableKind,
};

use crate::shaper::RowShaper;
use crate::spec::engine::MergeMode;
pub use crate::spec::first::{first_spec, is_stored};
use crate::spec::keys::TableKeys;
use crate::spec::retention::Retention;
use crate::spec::settings::TableSettings;
use crate::spec::{TableEngine, TableSpec, dependency_order};
use crate::{elements, ttl};

const GRANULARITY: &str = "index_granularity";
const CODECS: &[&str] =
    &["NONE", "LZ4", "LZ4HC", "ZSTD", "Default", "Delta", "DoubleDelta", "Gorilla", "FPC", "T64", "GCD"];

pub fn declarations(header: &Header) -> Vec<ColumnDeclaration> {
    let declare = |column: &NamedType| ColumnDeclaration {
        name: column.name.clone(),
        data_type: Some(column.data_type.clone()),
        ..ColumnDeclaration::default()
    };
    header.iter().map(declare).collect()
}

/// Writes out the engine and the sorting key, so that later defaults cannot change them.
pub fn complete_storage(create: &mut CreateTable, settings: &Settings) -> Result<()> {
    let usual = match create.kind {
        _ if matches!(create.source, Some(CreateSource::Function(_))) => None,
        TableKind::Table => Some(&settings.default_table_engine),
        TableKind::Temporary => Some(&settings.default_temporary_table_engine),
        _ => None,
    };
    if let (None, Some(name)) = (&create.storage.engine, usual) {
        if name == "None" {
            bail!(EngineRequired, "The table names no engine, and there is no default one");
        }
        create.storage.engine = Some(TableFunctionCall { name: name.clone(), arguments: Vec::new() });
    }
    modernize(&mut create.storage, settings)?;
    let engine = TableEngine::of(create)?;
    let storage = &mut create.storage;
    let name = storage.engine.as_ref().map_or("View", |engine| &engine.name);
    // The settings of a proxy tune queues and buffers, which it does not have here.
    let allowed = Storage {
        engine: storage.engine.clone(),
        partition_by: storage.partition_by.clone().filter(|_| engine.is_external()),
        settings: match engine {
            TableEngine::Memory => Retention::of(&storage.settings).map(|_| storage.settings.clone())?,
            TableEngine::Proxy | TableEngine::Join(_) | TableEngine::Set => storage.settings.clone(),
            _ => Vec::new(),
        },
        ..Storage::default()
    };
    if let TableEngine::MergeTree(mode) = &engine {
        let key = storage.order_by.take().or_else(|| storage.primary_key.clone());
        if key.is_none() && *mode != MergeMode::Ordinary {
            bail!(NumberOfArgumentsDoesntMatch, "A {name} needs ORDER BY");
        }
        storage.order_by = Some(key.unwrap_or_else(|| Expr::call("tuple", Vec::new())));
        if storage.settings.iter().all(|change| change.name != GRANULARITY) {
            let rows = TableSettings::from_changes(&[])?.index_granularity;
            storage.settings.push(SettingChange { name: GRANULARITY.into(), value: Some(rows.into()) });
        }
    } else if *storage != allowed {
        bail!(
            BadArguments,
            "The engine {name} has no PARTITION BY, PRIMARY KEY, ORDER BY, SAMPLE BY, TTL or SETTINGS"
        );
    }
    if create.kind == TableKind::Temporary
        && !matches!(engine, TableEngine::Memory | TableEngine::MergeTree(_) | TableEngine::Log)
    {
        return Err(Error::unsupported(format_args!("A temporary table with the engine {name}")));
    }
    Ok(())
}

/// Turns `MergeTree(date, [sample,] key, granularity, ...)` into clauses.
fn modernize(storage: &mut Storage, settings: &Settings) -> Result<()> {
    let has_clauses =
        storage.order_by.is_some() || storage.primary_key.is_some() || storage.partition_by.is_some();
    let Some(engine) =
        storage.engine.as_mut().filter(|engine| engine.name.ends_with("MergeTree") && !has_clauses)
    else {
        return Ok(());
    };
    let first = engine.arguments.iter().take_while(|argument| argument.as_literal().is_some()).count();
    let is_number = |argument: &Expr| argument.as_literal().is_some_and(|value| value.as_u64().is_some());
    let Some(count @ 2..=3) = engine.arguments[first..].iter().position(is_number) else { return Ok(()) };
    if !settings.allow_deprecated_syntax_for_merge_tree {
        bail!(
            BadArguments,
            "Write PARTITION BY and ORDER BY after the engine, or set allow_deprecated_syntax_for_merge_tree"
        );
    }
    let mut old: Vec<_> = engine.arguments.drain(first..=first + count).collect();
    let value = old.pop().and_then(|rows| rows.as_literal().cloned());
    storage.settings.push(SettingChange { name: GRANULARITY.into(), value });
    (storage.order_by, storage.sample_by) = (old.pop(), old.split_off(1).pop());
    storage.partition_by = Some(Expr::call("toYYYYMM", old));
    Ok(())
}

/// Infers the type of each untyped column from its default, and the arguments of codecs from the types.
pub async fn infer_types(context: &QueryContext, columns: &mut [ColumnDeclaration]) -> Result<()> {
    for position in dependency_order(columns)? {
        let ColumnDeclaration { name, data_type: None, default, .. } = &columns[position] else { continue };
        let Some((_, default)) = default else {
            bail!(IncorrectQuery, "Column {name} needs a type or a default")
        };
        let typed =
            columns.iter().filter_map(|column| Some(NamedType::new(&column.name, column.data_type.clone()?)));
        let bound = bind_expression(context, &typed.collect(), default, None).await?;
        columns[position].data_type = Some(bound.data_type);
    }
    for ColumnDeclaration { data_type, codecs, .. } in columns {
        codecs.iter_mut().for_each(|codec| complete_codec(codec, data_type.as_ref()));
    }
    Ok(())
}

/// As ClickHouse shows it: `Delta` on a `UInt32` is `Delta(4)`.
fn complete_codec(codec: &mut Expr, data_type: Option<&DataType>) {
    fn width(data_type: &DataType) -> Option<usize> {
        data_type.base().element().map_or(data_type.base().fixed_size(), |element| width(&element))
    }
    let Some(&name) = CODECS.iter().find(|known| known.eq_ignore_ascii_case(codec_name(codec))) else {
        return;
    };
    let usual = match name {
        "Delta" | "Gorilla" => data_type.and_then(width).filter(|bytes| [1, 2, 4, 8].contains(bytes)),
        "ZSTD" => Some(1),
        "LZ4HC" => Some(0),
        "FPC" => Some(12),
        _ => None,
    };
    let mut arguments = codec.as_function().map_or(Vec::new(), |call| call.arguments.clone());
    arguments.extend(usual.filter(|_| arguments.is_empty()).map(Expr::literal));
    *codec = if arguments.is_empty() { Expr::identifier(name) } else { Expr::call(name, arguments) };
}

/// Refuses a schema that rows could not be written to or read from.
pub async fn check(context: &QueryContext, spec: &TableSpec) -> Result<()> {
    let mut names = BTreeSet::new();
    if let Some(column) = spec.columns.iter().find(|column| !names.insert(&column.name)) {
        bail!(IllegalColumn, "There are two columns named {}", column.name);
    } else if spec.engine.is_view() {
        return Ok(());
    } else if spec.columns.is_empty() {
        bail!(IncorrectQuery, "A table needs a list of columns, or AS");
    } else if spec.header.is_empty() {
        bail!(EmptyListOfColumnsPassed, "A table needs a column that is not an ALIAS");
    }
    for (column, declaration) in spec.columns.iter().zip(&spec.create.columns) {
        if !can_be_stored(&column.data_type) {
            bail!(
                DataTypeCannotBeUsedInTables,
                "The type {} of column {} cannot be used in tables",
                column.data_type,
                column.name
            );
        }
        if declaration.default.as_ref().is_some_and(|(_, default)| has_parameters(default)) {
            return Err(Error::unsupported("A query parameter in a column's default"));
        }
        declaration.codecs.iter().try_for_each(check_codec)?;
        if !is_stored(declaration) {
            bind_expression(context, &spec.header, &spec.expand(&Expr::identifier(&column.name))?, None)
                .await?;
        }
    }
    let indexed = spec.create.indexes.iter().map(|index| &index.expr);
    if let Some(name) = spec
        .sorting_key()
        .iter()
        .chain(spec.partition_key())
        .chain(indexed)
        .find_map(|expr| spec.ephemeral_in(expr))
    {
        bail!(UnknownIdentifier, "A key or an index cannot use the EPHEMERAL column {name}");
    }
    elements::check(context, spec).await?;
    if !spec.ttl.is_empty() && !spec.engine.is_merge_tree() {
        bail!(BadArguments, "The engine {} has no TTL", spec.engine_name());
    }
    let no_inputs = vec![None; spec.header.len()];
    RowShaper::new(context, spec, &Header::default(), &no_inputs, false)
        .await?
        .checking(context, spec)
        .await?;
    if spec.engine.has_parts() {
        TableKeys::of(context, spec).await?.check(spec)?;
        ttl::check(context, spec).await?;
    }
    Ok(())
}

pub fn has_parameters(expr: &Expr) -> bool {
    let mut has_any = false;
    expr.for_each_expr(|expr| has_any |= matches!(expr.kind, ExprKind::Parameter { .. }));
    has_any
}

fn can_be_stored(data_type: &DataType) -> bool {
    match data_type.base() {
        DataType::Nothing => false,
        DataType::Tuple(tuple) => tuple.elements.iter().all(can_be_stored),
        other => other.element().is_none_or(|element| can_be_stored(&element)),
    }
}

pub fn codec_name(codec: &Expr) -> &str {
    codec.as_name().or(codec.as_function().map(|call| call.name.as_str())).unwrap_or_default()
}

fn check_codec(codec: &Expr) -> Result<()> {
    match codec_name(codec) {
        name if CODECS.iter().any(|known| known.eq_ignore_ascii_case(name)) => Ok(()),
        name if name.starts_with("AES_") => Err(Error::unsupported("An encrypting codec")),
        _ => bail!(UnknownCodec, "Unknown codec {codec}"),
    }
}
