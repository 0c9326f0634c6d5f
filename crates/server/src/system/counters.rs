//! Events, metrics and the server's own settings.

use hothouse_core::{Event, Metric};
use hothouse_planner::QueryContext;

use super::{Rows, SystemTable, row};
use crate::Config;
use crate::config::KEYS;
use crate::reader::Reader;

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "events",
        columns: "event String, value UInt64, description String, name String",
        rows: events,
    },
    SystemTable {
        name: "metrics",
        columns: "metric String, value Int64, description String, name String",
        rows: metrics,
    },
    SystemTable {
        name: "asynchronous_metrics",
        columns: "metric String, value Float64, description String, name String",
        rows: asynchronous_metrics,
    },
    SystemTable {
        name: "server_settings",
        columns: "name String, value String, default String, changed UInt8, description String, type String, \
                  changeable_without_restart Enum8('No' = 0, 'IncreaseOnly' = 1, 'DecreaseOnly' = 2, 'Yes' = 3), is_obsolete UInt8",
        rows: server_settings,
    },
    SystemTable {
        name: "errors",
        columns: crate::errors::Errors::COLUMNS,
        rows: |reader, _| reader.shared.errors.rows(),
    },
    SystemTable {
        name: "macros",
        columns: "macro String, substitution String",
        rows: |_, context| context.engine.macros.iter().map(|(name, text)| row![&**name, &**text]).collect(),
    },
    SystemTable {
        name: "warnings",
        columns: "message String",
        rows: |reader, _| reader.shared.config().warnings.iter().map(|warning| row![&**warning]).collect(),
    },
];

fn events(_: &Reader, context: &QueryContext) -> Rows {
    let counts = Event::ALL.iter().map(|event| (event, context.engine.events.get(*event)));
    let shown = counts.filter(|(_, count)| *count > 0 || context.settings.system_events_show_zero_values);
    shown.map(|(event, count)| row![event.name(), count, event.description(), event.name()]).collect()
}

fn metrics(_: &Reader, context: &QueryContext) -> Rows {
    let row = |metric: &Metric| {
        row![metric.name(), context.engine.metrics.get(*metric), metric.description(), metric.name()]
    };
    Metric::ALL.iter().map(row).collect()
}

fn asynchronous_metrics(reader: &Reader, _: &QueryContext) -> Rows {
    reader
        .shared
        .asynchronous_metrics()
        .into_iter()
        .map(|(name, value, description)| row![name, value, description, name])
        .collect()
}

fn server_settings(reader: &Reader, _: &QueryContext) -> Rows {
    let (config, defaults) = (reader.shared.config(), Config::default());
    let row = |key: &crate::config::Key| {
        let (value, default) = (key.text(&config), key.text(&defaults));
        let (is_changed, changeable) = (value != default, if key.is_reloadable() { 3 } else { 0 });
        row![key.name, value, default, is_changed, key.description, key.type_name(&config), changeable, false]
    };
    KEYS.iter().map(row).collect()
}
