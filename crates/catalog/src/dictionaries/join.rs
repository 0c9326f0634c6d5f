//! The engines Join and Set. Their rows are stored as they were inserted, and are read through an index that keeps one
//! row for each key. It is built again after each change.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::physical_plan::ExecutionPlan;
use hothouse_core::{Error, Header, NamedType, Result, Settings, TableVersion, bail, column};
use hothouse_functions::dictionary::{Dictionary, Layout, Structure};
use hothouse_planner::{Lookup, QueryContext, ScanRequest, Source, Statistics, Table, TableColumn};
use hothouse_sql::{AlterAction, Expr, ExprKind, Select, TablePath, TableSource};
use hothouse_tables::merge_tree::Snapshot;
use hothouse_tables::spec::{TableEngine, TableSpec};

use super::load::{apart, context_for_load, load, scan};
use crate::databases::{DatabaseCatalog, ResolvedTable, TableData};
use crate::loaded::{Loaded, Slot};

struct KeyedTable {
    stored: Snapshot,
    structure: Structure,
    slot: Arc<Slot>,
}

pub fn open(context: &QueryContext, found: &ResolvedTable) -> Result<Option<Source>> {
    let (Some(structure), TableData::MergeTree(stored)) = (structure(&found.spec)?, &found.rows) else {
        return Ok(None);
    };
    let slot = DatabaseCatalog::of(context).loaded.slot(found.entry.id);
    Ok(Some(Source::Table(Arc::new(KeyedTable { stored: stored.clone(), structure, slot }))))
}

/// `None` for a table that is read as it is stored.
pub fn structure(spec: &TableSpec) -> Result<Option<Structure>> {
    let join = match &spec.engine {
        TableEngine::Join(join) => join,
        TableEngine::Set => {
            let (header, layout) = (spec.header.clone(), Layout::Hashed { keeps_last: false });
            return Ok(Some(Structure { key_count: header.len(), header, layout, parent: None }));
        }
        _ => return Ok(None),
    };
    let (mut columns, mut rest) = (Vec::new(), spec.header.to_vec());
    for key in &join.keys {
        let Some(position) = rest.iter().position(|column| column.name == *key) else {
            bail!(NoSuchColumnInTable, "The table has no column {key} for its key, or uses it twice");
        };
        columns.push(rest.remove(position));
    }
    let attribute =
        |column: NamedType| NamedType::new(column.name, column.data_type.nullable_if(join.uses_nulls));
    let header: Header = columns.into_iter().chain(rest.into_iter().map(attribute)).collect();
    let layout = Layout::Hashed { keeps_last: join.takes_last_row };
    Ok(join.is_unique.then_some(Structure { header, key_count: join.keys.len(), layout, parent: None }))
}

/// The actions as they apply to the stored rows. Those of other engines stay as they are.
pub fn restrict_alter(found: &ResolvedTable, actions: &[AlterAction]) -> Result<Vec<AlterAction>> {
    if !matches!(found.spec.engine, TableEngine::Join(_) | TableEngine::Set) {
        return Ok(actions.to_vec());
    }
    let structure = structure(&found.spec)?;
    let restrict = |action: &AlterAction| -> Result<_, Error> {
        let mut action = action.clone();
        match (&mut action, &structure) {
            // All rows of a key go, or one that was hidden would take the place of the deleted one.
            (AlterAction::Delete { filter, .. }, Some(structure)) => {
                let keys: Vec<_> = structure.keys().iter().map(|key| Expr::identifier(&key.name)).collect();
                let key = if keys.len() == 1 { keys[0].clone() } else { Expr::call("tuple", keys.clone()) };
                let from = Some(TableSource::Table(found.name.clone().into()).into());
                let matches =
                    Select { columns: keys, from, filter: Some(filter.clone()), ..Select::default() };
                *filter = Expr::call("in", vec![key, ExprKind::Subquery(Box::new(matches.into())).into()]);
            }
            (AlterAction::Delete { .. } | AlterAction::ModifyComment(_), _) => {}
            (other, _) if *other == AlterAction::TRUNCATE => {}
            _ => return Err(found.unsupported("This ALTER")),
        }
        Ok(action)
    };
    actions.iter().map(restrict).collect()
}

impl KeyedTable {
    async fn rows(&self, statement: &QueryContext) -> Result<Arc<Dictionary>> {
        let version = self.stored.state.content_version;
        let known = || self.slot.state.lock().loaded.clone();
        if let Some(loaded) = known().filter(|loaded| loaded.version == version) {
            return Ok(loaded.rows);
        }
        let _turn = self.slot.loading.lock().await;
        match known() {
            Some(loaded) if loaded.version == version => return Ok(loaded.rows),
            Some(loaded) if loaded.version > version => return self.index(statement).await,
            // The old rows make way for the new.
            _ => self.slot.state.lock().loaded = None,
        }
        let (rows, current_at) = (self.index(statement).await?, statement.started_at);
        let loaded = Loaded {
            rows: rows.clone(),
            version,
            current_at,
            duration: Default::default(),
            read: Arc::default(),
        };
        self.slot.state.lock().loaded = Some(loaded);
        Ok(rows)
    }

    async fn index(&self, statement: &QueryContext) -> Result<Arc<Dictionary>> {
        // One thread reads the rows in the order of their inserts.
        let mut settings = Settings::default();
        settings.set("max_threads", &1u64.into())?;
        settings.use_columns_cache = false;
        let (context, header) = (context_for_load(statement, settings)?, &self.structure.header);
        let source = TablePath { database: None, table: "stored".into() };
        context.temporary_tables.lock().insert(source.table.clone(), Arc::new(self.stored.clone()));
        let columns = header.iter().map(|column| Expr::identifier(&column.name)).collect();
        let query =
            Select { columns, from: Some(TableSource::Table(source).into()), ..Select::default() }.into();
        let defaults = header.iter().map(|column| column::defaults(&column.data_type, 1));
        let defaults = header.batch(defaults.collect::<Result<_>>()?, 1)?;
        apart(&context, Box::pin(load(&context, self.structure.clone(), Some(&query), false, defaults))).await
    }
}

#[async_trait]
impl Table for KeyedTable {
    fn columns(&self) -> &[TableColumn] {
        &self.stored.spec.columns
    }

    fn version(&self) -> TableVersion {
        self.stored.version()
    }

    fn statistics(&self) -> Option<Statistics> {
        self.stored.statistics()
    }

    async fn scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Arc<dyn ExecutionPlan>> {
        scan(context, &*self.rows(context).await?, self.columns(), request).await
    }

    async fn lookup(&self, context: &QueryContext, lookup: Lookup) -> Result<Option<Arc<Dictionary>>> {
        match &self.stored.spec.engine {
            TableEngine::Join(join) if lookup == Lookup::JoinGet && join.is_any_left => {
                self.rows(context).await.map(Some)
            }
            _ => Ok(None),
        }
    }
}

impl fmt::Debug for KeyedTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "KeyedTable({})", self.stored.table.id)
    }
}
