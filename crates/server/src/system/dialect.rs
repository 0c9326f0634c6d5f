//! What SQL can name: settings, functions, formats and types. Clients fill their suggestions from these.

use hothouse_core::settings::SettingInfo;
use hothouse_core::{DataType, Settings, TimeZone, Value};
use hothouse_formats::Format;
use hothouse_functions::FunctionKind;
use hothouse_planner::QueryContext;

use super::{Rows, SystemTable, row};
use crate::reader::Reader;

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "settings",
        columns: "name String, value String, changed UInt8, description String, min Nullable(String), max Nullable(String), \
                  readonly UInt8, type String, default String, alias_for String, is_obsolete UInt8",
        rows: settings,
    },
    SystemTable {
        name: "functions",
        columns: "name String, is_aggregate UInt8, case_insensitive UInt8, alias_to String, create_query String, \
                  origin Enum8('System' = 0, 'SQLUserDefined' = 1, 'ExecutableUserDefined' = 2), description String, syntax String, arguments String, \
                  returned_value String, examples String, categories String, deterministic Nullable(UInt8)",
        rows: functions,
    },
    SystemTable {
        name: "formats",
        columns: "name String, is_input UInt8, is_output UInt8, content_type String",
        rows: |_, _| {
            Format::all()
                .map(|each| row![each.name(), each.is_input(), each.is_output(), each.content_type()])
                .collect()
        },
    },
    SystemTable {
        name: "time_zones",
        columns: "time_zone String",
        rows: |_, _| TimeZone::all().map(|zone| row![zone.name()]).collect(),
    },
    SystemTable {
        name: "data_type_families",
        columns: "name String, case_insensitive UInt8, alias_to String",
        rows: data_type_families,
    },
    SystemTable {
        name: "table_functions",
        columns: "name String",
        rows: |_, _| hothouse_catalog::table_functions().map(|name| row![name]).collect(),
    },
    SystemTable {
        name: "aggregate_function_combinators",
        columns: "name String, is_internal UInt8",
        rows: |_, _| hothouse_functions::combinator_names().map(|name| row![name, false]).collect(),
    },
    // Hothouse has none of these, but clients ask for them.
    SystemTable {
        name: "replicas",
        columns: "database String, table String, is_leader UInt8, is_readonly UInt8, queue_size UInt32, absolute_delay UInt64",
        rows: none,
    },
    SystemTable {
        name: "distributed_ddl_queue",
        columns: "entry String, entry_version Nullable(UInt8), initiator_host Nullable(String), initiator_port Nullable(UInt16), \
                  cluster String, query String, settings Map(String, String), query_create_time DateTime, host Nullable(String), \
                  port Nullable(UInt16), \
                  status Nullable(Enum8('Inactive' = 0, 'Active' = 1, 'Finished' = 2, 'Removing' = 3, 'Unknown' = 4)), \
                  exception_code Nullable(UInt16), exception_text Nullable(String), query_finish_time Nullable(DateTime), \
                  query_duration_ms Nullable(UInt64)",
        rows: none,
    },
    SystemTable {
        name: "distribution_queue",
        columns: "database String, table String, data_path String, is_blocked UInt8, error_count UInt64, data_files UInt64, \
                  data_compressed_bytes UInt64, broken_data_files UInt64, broken_data_compressed_bytes UInt64, \
                  last_exception String, last_exception_time DateTime",
        rows: none,
    },
    SystemTable { name: "keywords", columns: "keyword String", rows: none },
    SystemTable {
        name: "completions",
        columns: "word String, context String, belongs Nullable(String)",
        rows: none,
    },
];

fn none(_: &Reader, _: &QueryContext) -> Rows {
    Rows::new()
}

fn data_type_families(_: &Reader, _: &QueryContext) -> Rows {
    let takes_any_case =
        |family: &str| DataType::aliases().any(|(name, _)| name.eq_ignore_ascii_case(family));
    let families = DataType::families().map(|family| row![family, takes_any_case(family), ""]);
    let aliases = DataType::aliases().filter(|(name, family)| !name.eq_ignore_ascii_case(family));
    families.chain(aliases.map(|(name, family)| row![name.to_uppercase(), true, family])).collect()
}

fn settings(reader: &Reader, context: &QueryContext) -> Rows {
    let (now, defaults, constraints) =
        (&context.settings, Settings::default(), &reader.principal.constraints);
    let row = |setting: &SettingInfo| {
        let (name, constraint) = (setting.name, constraints.get(setting.name).cloned().unwrap_or_default());
        let [min, max] = [constraint.min, constraint.max].map(|bound| bound.as_ref().map(Value::to_string));
        let (kind, default) = (format!("{:?}", setting.kind), setting.text(&defaults));
        row![
            name,
            setting.text(now),
            now.is_changed(name),
            setting.description,
            min,
            max,
            setting.is_honoured() && constraints.check_writable(now, name).is_err(),
            kind,
            default,
            "",
            setting.is_ignored()
        ]
    };
    SettingInfo::all().map(row).collect()
}

fn functions(reader: &Reader, _: &QueryContext) -> Rows {
    let mut rows = Rows::new();
    for function in hothouse_functions::all() {
        let (is_aggregate, is_deterministic) =
            (function.kind != FunctionKind::Scalar, function.nondeterminism.is_none());
        let own = (function.name, function.case_insensitive, "");
        for (name, any_case, alias_to) in
            function.aliases.iter().map(|alias| (*alias, true, function.name)).chain([own])
        {
            rows.push(row![
                name,
                is_aggregate,
                any_case,
                alias_to,
                "",
                0,
                function.description,
                "",
                "",
                "",
                "",
                "",
                is_deterministic
            ]);
        }
    }
    for (name, lambda) in &reader.access.sql.functions {
        let lambda = hothouse_access::shown_expression(lambda);
        let create_query =
            format!("CREATE FUNCTION {} AS {lambda}", hothouse_core::quoting::quote_identifier(name));
        rows.push(row![&**name, false, false, "", create_query, 1, "", "", "", "", "", "", Value::Null]);
    }
    for (name, function) in reader.shared.executables.read().iter() {
        rows.push(row![
            &**name,
            false,
            false,
            "",
            "",
            2,
            "",
            "",
            "",
            "",
            "",
            "",
            function.declared.is_deterministic
        ]);
    }
    rows
}
