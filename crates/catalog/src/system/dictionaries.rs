//! `system.dictionaries`. Reading it loads no dictionary.

use std::time::{SystemTime, UNIX_EPOCH};

use hothouse_core::{NamedType, TableName, Value};
use uuid::Uuid;

use super::{SystemTable, uuid_value};
use crate::databases::{DatabaseCatalog, max_age};
use crate::dictionaries::{DictionaryDefinition, is_dictionary};
use crate::loaded::{LoadState, Loaded};

pub struct Row {
    name: TableName,
    id: Uuid,
    /// With its secrets hidden.
    definition: DictionaryDefinition,
    comment: String,
    state: LoadState,
    is_loading: bool,
}

pub(super) static DICTIONARIES: SystemTable<Row> = SystemTable {
    columns: &[
        ("database String", |row| row.name.database.as_str().into()),
        ("name String", |row| row.name.table.as_str().into()),
        ("uuid UUID", |row| uuid_value(row.id)),
        (
            "status Enum8('NOT_LOADED' = 0, 'LOADED' = 1, 'FAILED' = 2, 'LOADING' = 3, 'FAILED_AND_RELOADING' = 4, \
             'LOADED_AND_RELOADING' = 5, 'NOT_EXIST' = 6)",
            |row| row.status().into(),
        ),
        ("origin String", |row| row.id.to_string().into()),
        ("type String", |row| row.of_load(|_| type_name(&row.definition.layout)).into()),
        ("`key.names` Array(String)", |row| names(row.definition.structure.keys())),
        ("`key.types` Array(String)", |row| types(row.definition.structure.keys())),
        ("`attribute.names` Array(String)", |row| names(row.definition.structure.attributes())),
        ("`attribute.types` Array(String)", |row| types(row.definition.structure.attributes())),
        ("bytes_allocated UInt64", |row| row.of_load(|loaded| loaded.rows.bytes()).into()),
        ("query_count UInt64", |row| row.of_load(|loaded| loaded.rows.query_count()).into()),
        // Every layout holds all of its rows.
        ("hit_rate Float64", |row| row.of_load(|_| 1.0).into()),
        ("found_rate Float64", |row| row.of_load(|loaded| loaded.rows.found_rate()).into()),
        ("element_count UInt64", |row| row.of_load(|loaded| loaded.rows.row_count()).into()),
        ("source String", |row| row.of_load(|_| row.definition.source_text(&row.name)).into()),
        ("lifetime_min UInt64", |row| row.definition.clauses.lifetime.unwrap_or_default().0.into()),
        ("lifetime_max UInt64", |row| row.definition.clauses.lifetime.unwrap_or_default().1.into()),
        ("loading_start_time DateTime", |row| row.of_load(|loaded| seconds(loaded.current_at)).into()),
        ("last_successful_update_time DateTime", |row| {
            row.of_load(|loaded| seconds(loaded.current_at)).into()
        }),
        ("error_count UInt64", |row| row.state.failure.as_ref().map_or(0, |failure| failure.count).into()),
        ("loading_duration Float32", |row| row.of_load(|loaded| loaded.duration.as_secs_f64()).into()),
        ("last_exception String", |row| {
            row.state.failure.as_ref().map(|failure| failure.error.to_string()).unwrap_or_default().into()
        }),
        ("comment String", |row| row.comment.as_str().into()),
    ],
    aliases: &[],
    rows: |context, _| {
        Box::pin(async {
            let (tables, max_age) = (DatabaseCatalog::of(context), max_age(&context.settings));
            let (catalog, mut rows) = (tables.catalog(max_age).await?, Vec::new());
            for (name, entry) in catalog.state.tables().collect::<Vec<_>>() {
                if is_dictionary(entry)
                    && context.host.can_see(&name.database, Some(&name.table))
                    && let Some(found) = tables.load(&catalog, &name, max_age).await?
                {
                    let (create, slot) = (found.spec.shown(&name), tables.loaded.slot(entry.id));
                    rows.push(Row {
                        name,
                        id: entry.id,
                        definition: DictionaryDefinition::new(&create)?,
                        comment: create.comment.unwrap_or_default(),
                        state: slot.state.lock().clone(),
                        is_loading: slot.loading.try_lock().is_err(),
                    });
                }
            }
            Ok(rows)
        })
    },
};

impl Row {
    fn status(&self) -> i64 {
        let (loaded, failed, neither) = if self.is_loading { (5, 4, 3) } else { (1, 2, 0) };
        match self.state {
            LoadState { loaded: Some(_), .. } => loaded,
            LoadState { failure: Some(_), .. } => failed,
            _ => neither,
        }
    }

    fn of_load<T: Default>(&self, value: impl Fn(&Loaded) -> T) -> T {
        self.state.loaded.as_ref().map(value).unwrap_or_default()
    }
}

/// `ComplexKeyHashed` for `COMPLEX_KEY_HASHED`.
fn type_name(layout: &str) -> String {
    let words = layout.trim_start_matches("IP_").split('_').filter_map(|word| word.split_at_checked(1));
    words.map(|(first, rest)| first.to_owned() + &rest.to_ascii_lowercase()).collect()
}

fn names(columns: &[NamedType]) -> Value {
    columns.iter().map(|column| column.name.as_str()).collect()
}

fn types(columns: &[NamedType]) -> Value {
    columns.iter().map(|column| column.data_type.to_string()).collect()
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}
