//! Every query setting that has an effect. Names and defaults are ClickHouse's wherever it has one.

use std::num::NonZeroU64;
use std::time::Duration;

use super::kinds::{Milliseconds, SettingKind, SettingType, TextMap, UInt64Auto, choices, settings};
use super::{SettingInfo, Storage};
use crate::{Result, TimeZone, Value, bail};

const fn non_zero(value: u64) -> NonZeroU64 {
    NonZeroU64::MIN.saturating_add(value - 1)
}

choices! {
    // The dialect
    SetOperationMode { Unset = "", All = "ALL", Distinct = "DISTINCT" }
    JoinStrictness { Unset = "", All = "ALL", Any = "ANY" }
    TotalsMode {
        BeforeHaving = "before_having",
        AfterHavingExclusive = "after_having_exclusive",
        AfterHavingInclusive = "after_having_inclusive",
        AfterHavingAuto = "after_having_auto",
    }

    // Formats
    DateTimeOutputFormat { Simple = "simple", Iso = "iso", UnixTimestamp = "unix_timestamp" }
    DateTimeInputFormat { Basic = "basic", BestEffort = "best_effort", BestEffortUs = "best_effort_us" }
    ParquetCompression { None = "none", Snappy = "snappy", Lz4 = "lz4", Zstd = "zstd", Gzip = "gzip", Brotli = "brotli" }
    ArrowCompression { None = "none", Lz4Frame = "lz4_frame", Zstd = "zstd" }
    DecimalSeparator { Auto = "auto", Point = ".", Comma = "," }

    // Limits
    OverflowMode { Throw = "throw", Break = "break" }
    GroupByOverflowMode { Throw = "throw", Break = "break", Any = "any" }

    // Sessions and protocols
    LogsLevel {
        None = "none", Fatal = "fatal", Error = "error", Warning = "warning", Information = "information",
        Debug = "debug", Trace = "trace", Test = "test",
    }

    // Tables
    InsertDeduplication { ByOlderSettings = "backward_compatible_choice", Enable = "enable", Disable = "disable" }

    // Query cache
    /// What to do with a query whose result should not be cached.
    UncacheableHandling { Throw = "throw", Save = "save", Ignore = "ignore" }
}

settings! {
    // Execution
    /// The most threads that one query uses; 0 means one for each core.
    max_threads: UInt64Auto<0> = UInt64Auto(0);
    /// When the cores are short, a long query with a greater number gets less of them: from 1 to 10, and 0 is as 1.
    priority: u64 = 0;
    /// The most rows in a block of a result.
    max_block_size: NonZeroU64 = non_zero(65_409);
    /// The time zone of times that name none; empty means the server's.
    session_timezone: Option<TimeZone> = None;
    /// A version of ClickHouse, such as `24.8`, whose defaults apply to the settings that change answers.
    compatibility: String = String::new();

    // The dialect
    /// Fill the unmatched side of an outer join with NULL instead of default values.
    join_use_nulls: bool = false;
    /// An ANY JOIN takes the last row that matches, and not the first.
    join_any_take_last_row: bool = false;
    /// The strictness of a JOIN that names none.
    join_default_strictness: JoinStrictness = JoinStrictness::All;
    /// The meaning of a bare UNION; empty makes it an error.
    union_default_mode: SetOperationMode = SetOperationMode::Unset;
    /// The meaning of a bare INTERSECT; empty makes it an error.
    intersect_default_mode: SetOperationMode = SetOperationMode::All;
    /// The meaning of a bare EXCEPT; empty makes it an error.
    except_default_mode: SetOperationMode = SetOperationMode::All;
    /// Also return the least and the greatest value of each result column.
    extremes: bool = false;
    /// Whether totals cover the groups that HAVING removed: only with `before_having`.
    totals_mode: TotalsMode = TotalsMode::AfterHavingExclusive;
    /// Show the keys that a ROLLUP, CUBE or GROUPING SETS row leaves out as NULL, not as default values.
    group_by_use_nulls: bool = false;
    /// Give no row for an aggregation without keys over no rows.
    empty_result_for_aggregation_by_empty_set: bool = false;
    /// Read a number in GROUP BY, ORDER BY and LIMIT BY as the position of a result column.
    enable_positional_arguments: bool = true;
    /// Let a column win over an alias of the same name.
    prefer_column_name_to_alias: bool = false;
    /// Require an alias for a subquery or table function in a join.
    joined_subquery_requires_alias: bool = true;
    /// `toTypeName` and DESCRIBE put each element of a named tuple on its own line.
    print_pretty_type_names: bool = true;
    /// The most tables of one join that are reordered by their sizes. With 0, every join runs as written.
    query_plan_optimize_join_order_limit: u64 = 10;
    /// For ORDER BY with LIMIT, look at a few promising rows first, and skip what cannot beat those.
    optimize_read_in_order: bool = true;
    /// For GROUP BY with a LIMIT, in no order or in that of a key, stop collecting groups that cannot be in the result.
    enable_group_by_top_k_optimization: bool = true;
    /// Decode a filter's columns first, and the others only where a row passes.
    optimize_move_to_prewhere: bool = true;
    /// Read one key of a map, or one field of a tuple, as a column of its own.
    optimize_functions_to_subcolumns: bool = true;
    /// Run the small side of a join first, and filter the other side's scans and aggregations by its keys.
    enable_join_runtime_filters: bool = true;
    /// Skip the granules that a table's indexes rule out.
    use_skip_indexes: bool = true;
    /// The names of indexes not to use, separated by commas.
    ignore_data_skipping_indices: String = String::new();
    /// The names of indexes that must serve a condition of the query, or it is error 277.
    force_data_skipping_indices: String = String::new();
    /// A query with no condition on a column of the table's primary key is error 277.
    force_primary_key: bool = false;
    /// The same for the partition key, of a table that has one.
    force_index_by_date: bool = false;
    /// An OPTIMIZE without FINAL that finds no two parts to merge is error 388.
    optimize_throw_if_noop: bool = false;
    /// A query that reads more columns of a table with parts is error 161; 0 means any number.
    max_columns_to_read: u64 = 0;
    /// A query that reads more partitions of a table is error 565; 0 or less means any number.
    max_partitions_to_read: i64 = -1;
    /// ANY INNER JOIN keeps every left row that has a match, not one for each key.
    any_join_distinct_right_table_keys: bool = false;
    /// ARRAY JOIN pads shorter arrays with default values.
    enable_unaligned_array_join: bool = false;
    /// Read on past a LIMIT, so that `rows_before_limit_at_least` is exact.
    exact_rows_before_limit: bool = false;
    /// `tuple` names its elements, if each is a different name or has an alias.
    enable_named_columns_in_function_tuple: bool = false;
    /// `toStartOfMonth`, `toStartOfHour` and their kin give a `Date32` or a `DateTime64` for one of those.
    enable_extended_results_for_datetime_functions: bool = false;
    /// Otherwise `toStartOfInterval` gives a `Date` from a week on, and a `DateTime` from a second on.
    to_start_of_interval_preserves_argument_type: bool = true;
    /// The last of a limited number of parts holds the rest of the string.
    splitby_max_substrings_includes_remaining_string: bool = false;
    /// With 0, `visibleWidth` counts characters instead of the cells of a terminal.
    function_visible_width_behavior: u64 = 1;
    /// Read CREATE TABLE as CREATE TABLE IF NOT EXISTS.
    create_if_not_exists: bool = false;
    /// The engine of a table that names none.
    default_table_engine: String = "MergeTree".into();
    /// The same for a temporary table.
    default_temporary_table_engine: String = "Memory".into();
    /// Store a new `Nested` column as an array for each field, not as one array of tuples.
    flatten_nested: bool = true;
    /// Accept `MergeTree(date, [sample,] key, granularity)`, and store it in today's syntax.
    allow_deprecated_syntax_for_merge_tree: bool = false;
    /// Let an INSERT list MATERIALIZED columns.
    insert_allow_materialized_columns: bool = false;
    /// Build a table's indexes for inserted rows. Otherwise they come with the first merge.
    materialize_skip_indexes_on_insert: bool = true;
    /// Let `*` include MATERIALIZED columns.
    asterisk_include_materialized_columns: bool = false;
    /// Let `*` include ALIAS columns.
    asterisk_include_alias_columns: bool = false;
    /// Read every table that supports it as if FINAL were written.
    r#final: bool = false;
    /// With FINAL, merge the rows of each partition on their own.
    do_not_merge_across_partitions_select_final: bool = false;
    /// Return at most this many of a query's rows; 0 means all.
    limit: u64 = 0;
    /// Skip this many of a query's rows.
    offset: u64 = 0;
    /// A condition for each of some tables, as in `{'t': 'x > 0'}`, that applies wherever a query reads it.
    additional_table_filters: TextMap = TextMap(Vec::new());
    /// Let DESCRIBE list the parts of columns, such as the elements of a tuple. Only 0 is supported.
    describe_include_subcolumns: bool = false;
    /// DESCRIBE gives only names and types.
    describe_compact_output: bool = false;
    /// The function that `count(DISTINCT x)` stands for.
    count_distinct_implementation: String = "uniqExact".into();

    // Functions
    /// Keep `Nullable` when CAST is given a type without it.
    cast_keep_nullable: bool = false;
    /// A String that becomes a Dynamic takes the type that its text suggests.
    cast_string_to_dynamic_use_inference: bool = false;
    /// Let IN find NULL in a set, instead of giving NULL for it.
    transform_null_in: bool = false;
    /// Make an overflow in decimal arithmetic an error.
    decimal_check_overflow: bool = true;
    /// Values of no common type make a `Variant`; with 0 they are error 386.
    use_variant_as_common_type: bool = true;
    /// Allow `Variant` and `Dynamic` in GROUP BY, where equal numbers of different types are different keys.
    allow_suspicious_types_in_group_by: bool = false;
    /// The most elements that `range` may make for one block.
    function_range_max_elements_in_block: u64 = 500_000_000;
    /// The longest regular expression, in bytes; 0 means any. ClickHouse has no such setting.
    max_regexp_length: u64 = 256 << 10;
    /// The most bytes that a regular expression may take once it is compiled; 0 means any. ClickHouse has no
    /// such setting.
    max_regexp_program_size: u64 = 32 << 20;
    /// The most steps that finding the groups of one match may need: its length times the size of the regular
    /// expression. These cannot be interrupted. 0 means any. ClickHouse has no such setting.
    max_regexp_group_steps: u64 = 1_000_000_000;
    /// The longest that `sleep` and `sleepEachRow` may take for one block; 0 means no limit.
    function_sleep_max_microseconds_per_block: u64 = 3_000_000;
    /// Allow `runningDifference` and `neighbor`, whose results depend on where blocks end.
    allow_deprecated_error_prone_window_functions: bool = false;
    /// Give every aggregate the suffix `OrNull`, so that it is NULL over no rows, as in standard SQL.
    aggregate_functions_null_for_empty: bool = false;
    /// `locate` takes the substring first.
    function_locate_has_mysql_compatible_argument_order: bool = true;
    /// `JSON_VALUE` gives NULL where its path leads nowhere.
    function_json_value_return_type_allow_nullable: bool = false;
    /// `JSON_VALUE` also gives arrays and objects.
    function_json_value_return_type_allow_complex: bool = false;

    // Formats
    /// How times are written as text.
    date_time_output_format: DateTimeOutputFormat = DateTimeOutputFormat::Simple;
    /// The separator between CSV fields.
    format_csv_delimiter: char = ',';
    /// The decimal mark in CSV: `.`, `,`, or `auto`, which tells by the numbers of a file. ClickHouse has no such setting.
    input_format_csv_decimal_separator: DecimalSeparator = DecimalSeparator::Auto;
    /// Which spellings of a time the input formats read.
    date_time_input_format: DateTimeInputFormat = DateTimeInputFormat::BestEffort;
    /// Which spellings of a time a cast from a string reads.
    cast_string_to_date_time_mode: DateTimeInputFormat = DateTimeInputFormat::BestEffort;
    /// Read `'text'` as a quoted CSV field.
    format_csv_allow_single_quotes: bool = false;
    /// Read `"text"` as a quoted CSV field.
    format_csv_allow_double_quotes: bool = true;
    /// The text of NULL in CSV.
    format_csv_null_representation: String = r"\N".into();
    /// The text of NULL in TSV.
    format_tsv_null_representation: String = r"\N".into();
    /// The longest string that RowBinary input may hold; 0 means any.
    format_binary_max_string_size: u64 = 1 << 30;
    /// The longest array that RowBinary input may hold; 0 means any.
    format_binary_max_array_size: u64 = 1 << 30;
    /// The most bytes in a compressed frame, a Parquet page or an Arrow buffer, once it is decompressed; 0 means
    /// any. ClickHouse has no such setting.
    max_decompressed_block_size: u64 = 1 << 30;
    /// The most rows in a block that is parsed from input.
    max_insert_block_size: NonZeroU64 = non_zero(1_048_449);
    /// The longest row of text or RowBinary input, in bytes. ClickHouse has no such setting.
    input_format_max_row_bytes: u64 = 512 << 20;
    /// Long text input is parsed on up to eight of `max_threads`. The rows keep their order.
    input_format_parallel_parsing: bool = true;
    /// Long results over HTTP are formatted on `max_threads`, in the formats of rows and in Native.
    output_format_parallel_formatting: bool = true;
    /// How many malformed rows of text input are skipped before it is refused.
    input_format_allow_errors_num: u64 = 0;
    /// The share of malformed rows of text input that are skipped before it is refused.
    input_format_allow_errors_ratio: f64 = 0.0;
    /// Skip input fields that match no column.
    input_format_skip_unknown_fields: bool = true;
    /// In JSON rows, `{"a": {"b": 1}}` fills the column `a.b`.
    input_format_import_nested_json: bool = false;
    /// Read the JSON type as text in RowBinary.
    input_format_binary_read_json_as_string: bool = false;
    /// Keep the first value of a path that a JSON document has twice, instead of failing.
    type_json_skip_duplicated_paths: bool = false;
    /// Give a typed path of a JSON document its default, where its value does not fit.
    type_json_skip_invalid_typed_paths: bool = false;
    /// Match fields to columns by the names in the header.
    input_format_with_names_use_header: bool = true;
    /// Check the types in the header against the columns'.
    input_format_with_types_use_header: bool = true;
    /// Fill an omitted field from its column's DEFAULT expression.
    input_format_defaults_for_omitted_fields: bool = true;
    /// Read NULL in a column that is not Nullable as an omitted field.
    input_format_null_as_default: bool = true;
    /// Recognise a header in plain CSV.
    input_format_csv_detect_header: bool = true;
    /// Read an empty, unquoted CSV field as omitted.
    input_format_csv_empty_as_default: bool = true;
    /// Drop spaces and tabs around unquoted CSV strings.
    input_format_csv_trim_whitespaces: bool = true;
    /// How many lines to skip at the start of CSV.
    input_format_csv_skip_first_lines: u64 = 0;
    /// Skip empty lines at the end of CSV.
    input_format_csv_skip_trailing_empty_lines: bool = false;
    /// In CSV with a header and several columns, skip rows that are empty or hold only separators. ClickHouse has no such setting.
    input_format_csv_skip_blank_rows: bool = true;
    /// Ignore extra CSV fields and read missing ones as omitted.
    input_format_csv_allow_variable_number_of_columns: bool = false;
    /// Read a malformed CSV value as omitted.
    input_format_csv_use_default_on_bad_values: bool = false;
    /// Recognise a header in plain TSV.
    input_format_tsv_detect_header: bool = true;
    /// Read an empty TSV field as omitted.
    input_format_tsv_empty_as_default: bool = false;
    /// How many lines to skip at the start of TSV.
    input_format_tsv_skip_first_lines: u64 = 0;
    /// Skip empty lines at the end of TSV.
    input_format_tsv_skip_trailing_empty_lines: bool = false;
    /// Ignore extra TSV fields and read missing ones as omitted.
    input_format_tsv_allow_variable_number_of_columns: bool = false;
    /// Drop a carriage return at the end of a TSVRaw line, where it could be data. TSV always does.
    input_format_tsv_crlf_end_of_line: bool = false;
    /// Evaluate a cell of VALUES that is not a plain literal.
    input_format_values_interpret_expressions: bool = true;
    /// Read a column that a Parquet file lacks as omitted.
    input_format_parquet_allow_missing_columns: bool = true;
    /// Read a column that Arrow input lacks as omitted.
    input_format_arrow_allow_missing_columns: bool = true;
    /// The most rows that schema inference looks at.
    input_format_max_rows_to_read_for_schema_inference: u64 = 25_000;
    /// The most bytes that schema inference looks at.
    input_format_max_bytes_to_read_for_schema_inference: u64 = 32 << 20;
    /// Infer Int64 rather than Float64 for whole numbers.
    input_format_try_infer_integers: bool = true;
    /// Infer Date from text that looks like one.
    input_format_try_infer_dates: bool = true;
    /// Infer DateTime and DateTime64 from text that looks like them.
    input_format_try_infer_datetimes: bool = true;
    /// Infer Float64 from numbers with an exponent outside JSON.
    input_format_try_infer_exponent_floats: bool = false;
    /// Infer numbers from quoted CSV fields too.
    input_format_csv_try_infer_numbers_from_strings: bool = false;
    /// Infer numbers from JSON strings too.
    input_format_json_try_infer_numbers_from_strings: bool = false;
    /// Read `""` in JSON as the default value.
    input_format_json_empty_as_default: bool = false;
    /// Types for some columns, as `name Type, ...`, which inference then leaves alone.
    schema_inference_hints: String = String::new();
    /// Which inferred columns are Nullable: 0 none, 1 all, 2 those with a NULL, 3 as the file says, or else all.
    schema_inference_make_columns_nullable: UInt64Auto<2> = UInt64Auto(3);
    /// Write the time taken and the rows read in JSON formats.
    output_format_write_statistics: bool = true;
    /// Write every digit of a decimal's scale.
    output_format_decimal_trailing_zeros: bool = false;
    /// End CSV lines with CRLF.
    output_format_csv_crlf_end_of_line: bool = false;
    /// End TSV lines with CRLF.
    output_format_tsv_crlf_end_of_line: bool = false;
    /// Write Int64 and UInt64 as JSON strings.
    output_format_json_quote_64bit_integers: bool = false;
    /// Write Float64 as JSON strings.
    output_format_json_quote_64bit_floats: bool = false;
    /// Write decimals as JSON strings.
    output_format_json_quote_decimals: bool = false;
    /// Write `nan` and `inf` as JSON strings instead of null.
    output_format_json_quote_denormals: bool = false;
    /// Write `/` as `\/` in JSON.
    output_format_json_escape_forward_slashes: bool = true;
    /// Write named tuples as JSON objects.
    output_format_json_named_tuples_as_objects: bool = true;
    /// Write JSONEachRow as one JSON array.
    output_format_json_array_of_rows: bool = false;
    /// Replace invalid UTF-8 in the EachRow formats too.
    output_format_json_validate_utf8: bool = false;
    /// Write the JSON type as text in Native.
    output_format_native_write_json_as_string: bool = false;
    /// Write JSON and `Dynamic` in Native with a column for every path and type.
    output_format_native_use_flattened_dynamic_and_json_serialization: bool = false;
    /// Write the JSON type as text in RowBinary.
    output_format_binary_write_json_as_string: bool = false;
    /// The most rows that the Pretty and Vertical formats show.
    output_format_pretty_max_rows: u64 = 1000;
    /// The widest that the Pretty formats pad a column.
    output_format_pretty_max_column_pad_width: u64 = 250;
    /// The width at which the Pretty formats cut a value.
    output_format_pretty_max_value_width: u64 = 10_000;
    /// Number the rows in the Pretty formats.
    output_format_pretty_row_numbers: bool = true;
    /// 1 writes the Pretty formats with ANSI escapes.
    output_format_pretty_color: String = "auto".into();
    /// The most rows in a row group of Parquet output.
    output_format_parquet_row_group_size: NonZeroU64 = non_zero(1_000_000);
    /// The codec of Parquet output.
    output_format_parquet_compression_method: ParquetCompression = ParquetCompression::Zstd;
    /// Mark String columns of Parquet output as text rather than bytes.
    output_format_parquet_string_as_string: bool = true;
    /// The codec of Arrow output.
    output_format_arrow_compression_method: ArrowCompression = ArrowCompression::Lz4Frame;
    /// Mark String columns of Arrow output as text rather than bytes.
    output_format_arrow_string_as_string: bool = true;
    /// Send LowCardinality columns with a dictionary in Native.
    low_cardinality_allow_in_native_format: bool = true;

    // Limits
    /// The longest text of a statement, in bytes, not counting the data of an INSERT.
    max_query_size: u64 = 262_144;
    /// The deepest nesting that the parser accepts.
    max_parser_depth: u64 = 1000;
    /// The most nodes in a query once its aliases, views and SQL functions are expanded.
    max_expanded_ast_elements: u64 = 500_000;
    /// The deepest nesting of subqueries and views.
    max_subquery_depth: u64 = 100;
    /// The most steps of a recursive WITH.
    max_recursive_cte_evaluation_depth: u64 = 1000;
    /// The most rows that a query reads; 0 means no limit.
    max_rows_to_read: u64 = 0;
    /// The most uncompressed bytes that a query reads; 0 means no limit.
    max_bytes_to_read: u64 = 0;
    /// Past a read limit, fail the query or answer from the rows read so far.
    read_overflow_mode: OverflowMode = OverflowMode::Throw;
    /// The most rows in a result; 0 means no limit.
    max_result_rows: u64 = 0;
    /// The most uncompressed bytes in a result; 0 means no limit.
    max_result_bytes: u64 = 0;
    /// Past a result limit, fail the query or end the result with the current block.
    result_overflow_mode: OverflowMode = OverflowMode::Throw;
    /// The most groups that a GROUP BY may give; 0 means no limit.
    max_rows_to_group_by: u64 = 0;
    /// Past that limit, fail; or with `break` or `any`, leave further groups out.
    group_by_overflow_mode: GroupByOverflowMode = GroupByOverflowMode::Throw;
    /// The most rows that an ORDER BY may take; 0 means no limit.
    max_rows_to_sort: u64 = 0;
    /// The most bytes that an ORDER BY may take; 0 means no limit.
    max_bytes_to_sort: u64 = 0;
    /// Past `max_rows_to_sort` or `max_bytes_to_sort`, fail or leave further rows out.
    sort_overflow_mode: OverflowMode = OverflowMode::Throw;
    /// The most rows that a DISTINCT may give; 0 means no limit.
    max_rows_in_distinct: u64 = 0;
    /// The most bytes that a DISTINCT may give; 0 means no limit.
    max_bytes_in_distinct: u64 = 0;
    /// Past `max_rows_in_distinct` or `max_bytes_in_distinct`, fail or leave further rows out.
    distinct_overflow_mode: OverflowMode = OverflowMode::Throw;
    /// The most rows that the subquery of an IN may give; 0 means no limit.
    max_rows_in_set: u64 = 0;
    /// The most bytes that the subquery of an IN may give; 0 means no limit.
    max_bytes_in_set: u64 = 0;
    /// Past `max_rows_in_set` or `max_bytes_in_set`, fail or leave further rows out.
    set_overflow_mode: OverflowMode = OverflowMode::Throw;
    /// The most rows that the right side of a JOIN may have; 0 means no limit.
    max_rows_in_join: u64 = 0;
    /// The most bytes that the right side of a JOIN may have; 0 means no limit.
    max_bytes_in_join: u64 = 0;
    /// Past `max_rows_in_join` or `max_bytes_in_join`, fail or leave further rows out.
    join_overflow_mode: OverflowMode = OverflowMode::Throw;
    /// The most nodes in a syntax tree, not counting literals.
    max_ast_elements: u64 = 50_000;
    /// The greatest depth of a syntax tree, where a call counts as two levels.
    max_ast_depth: u64 = 1000;

    // Sessions and protocols
    /// 1 allows only reading; 2 also allows changing settings.
    readonly: u64 = 0;
    /// Allow statements that create, alter or drop objects. Once off, it cannot be turned on again.
    allow_ddl: bool = true;
    /// The longest that a statement may run, in seconds; 0 means no limit.
    max_execution_time: Duration = Duration::ZERO;
    /// Whether a SELECT that reaches `max_execution_time` fails, or ends with the rows that it has.
    timeout_overflow_mode: OverflowMode = OverflowMode::Throw;
    /// The most statements that one user may run at once; 0 means no limit.
    max_concurrent_queries_for_user: u64 = 0;
    /// Cancel the user's running statement that has the same query id, instead of refusing the new one.
    replace_running_query: bool = false;
    /// Record the statement in `system.query_log`.
    log_queries: bool = true;
    /// Leave statements that took less time out of `system.query_log`.
    log_queries_min_query_duration_ms: Milliseconds = Milliseconds(0);
    /// Also list the events that have not happened in `system.events`.
    system_events_show_zero_values: bool = false;
    /// A note for the statement's rows in `system.query_log`.
    log_comment: String = String::new();
    /// The least severe messages about a statement that a native client is sent.
    send_logs_level: LogsLevel = LogsLevel::Fatal;
    /// Send a native client the event counts of each of its statements.
    send_profile_events: bool = true;
    /// The time between progress reports to a native client, in microseconds.
    interactive_delay: u64 = 100_000;
    /// The codec of blocks sent to a native client that asks for compression: LZ4, LZ4HC, ZSTD or NONE.
    network_compression_method: String = "LZ4".into();
    /// The level of that codec, when it is ZSTD.
    network_zstd_compression_level: i64 = 1;
    /// How long to wait for more of a request that a native client has begun, in seconds.
    receive_timeout: Duration = Duration::from_secs(300);
    /// How long to wait for a native client to take more of a reply, in seconds.
    send_timeout: Duration = Duration::from_secs(300);
    /// How long a native connection may stay idle, in seconds.
    idle_connection_timeout: u64 = 3600;
    /// The format of an HTTP reply when the statement names none; empty means TabSeparated.
    default_format: String = String::new();
    /// Compress an HTTP reply when the request has `Accept-Encoding`.
    enable_http_compression: bool = true;
    /// The level of that compression.
    http_zlib_compression_level: i64 = 3;
    /// Hold an HTTP reply back until the statement ends, so that any error gets its own status.
    http_wait_end_of_query: bool = false;
    /// The bytes of an HTTP reply that are held back before its status is sent; 0 means 1 MiB.
    http_response_buffer_size: u64 = 0;
    /// How long to wait for more of an HTTP request's body, in seconds.
    http_receive_timeout: Duration = Duration::from_secs(30);
    /// How long to wait for an HTTP client to take more of a reply, in seconds.
    http_send_timeout: Duration = Duration::from_secs(30);
    /// The largest `multipart/form-data` request, in bytes.
    http_max_multipart_form_data_size: u64 = 1 << 30;
    /// Report progress in `X-ClickHouse-Progress` headers.
    send_progress_in_http_headers: bool = false;
    /// The time between those reports, in milliseconds.
    http_headers_progress_interval_ms: u64 = 100;

    // Tables
    /// See every commit of other servers, at the cost of a request to the store.
    select_sequential_consistency: bool = false;
    /// How long this server may go without looking for other servers' commits to what a query reads.
    table_refresh_interval_ms: Milliseconds = Milliseconds(1000);
    /// An INSERT is skipped if a recent one into the table had the same token.
    insert_deduplication_token: String = String::new();
    /// Honour `insert_deduplication_token`, and skip repeated blocks in a Replicated table.
    insert_deduplicate: bool = true;
    /// `disable` has the effect of `insert_deduplicate = 0`.
    deduplicate_insert: InsertDeduplication = InsertDeduplication::Enable;
    /// Columns that are declared without NULL or NOT NULL are Nullable.
    data_type_default_nullable: bool = false;
    /// DROP TABLE and TRUNCATE refuse a table with more bytes; 0 means no limit. ClickHouse's default is 50 GB.
    max_table_size_to_drop: u64 = 0;
    /// The same for DROP PARTITION and DROP PART.
    max_partition_size_to_drop: u64 = 0;
    /// Create a materialized view even if its target, or a column of that, does not exist.
    allow_materialized_view_with_bad_select: bool = false;
    /// Gather concurrent small inserts into one part and one commit.
    async_insert: bool = true;
    /// Acknowledge a gathered INSERT only once it is durable. Without this, a crash or a failed write loses it.
    wait_for_async_insert: bool = true;
    /// How long an INSERT waits for that; 0 means no limit.
    wait_for_async_insert_timeout: Duration = Duration::from_secs(120);
    /// A larger INSERT is written alone, and gathered ones are written once they have this many bytes.
    async_insert_max_data_size: u64 = 10 << 20;
    /// Gathered inserts are written once there are this many.
    async_insert_max_query_number: u64 = 450;
    /// Write gathered inserts sooner than `async_insert_busy_timeout_max_ms` if their clients are waiting.
    async_insert_use_adaptive_busy_timeout: bool = true;
    /// How long such inserts gather under load, or if `async_insert` or this setting was set explicitly.
    async_insert_busy_timeout_min_ms: Milliseconds = Milliseconds(50);
    /// The longest that inserts gather.
    async_insert_busy_timeout_max_ms: Milliseconds = Milliseconds(200);
    /// The older name of `async_insert_busy_timeout_max_ms`. It applies unless that one is set.
    async_insert_busy_timeout_ms: Milliseconds = Milliseconds(200);
    /// CHECK TABLE gives one value, and not a row for each part.
    check_query_single_value_result: bool = false;
    /// Refuse to drop or rename a table or a dictionary that a dictionary or a column's default needs.
    check_table_dependencies: bool = true;
    /// Allow DROP DETACHED PART and DROP DETACHED PARTITION.
    allow_drop_detached: bool = false;
    /// In INSERT SELECT, store a column's default for a NULL that it cannot hold.
    insert_null_as_default: bool = true;
    /// An INSERT writes parts once it has gathered this many rows; 0 means no limit.
    min_insert_block_size_rows: u64 = 1_048_449;
    /// The most blocks of an INSERT that are sorted and written at once, memory permitting; 0 means `max_threads`.
    max_insert_threads: u64 = 0;
    /// An INSERT writes parts once it has gathered this many bytes; 0 means no limit.
    min_insert_block_size_bytes: u64 = 268_402_944;
    /// The most partitions that one block of an INSERT may touch; 0 means no limit.
    max_partitions_per_insert_block: u64 = 100;
    /// Apply the engine's merge rule to each inserted block.
    optimize_on_insert: bool = true;
    /// An ALTER that changes a TTL applies it to the parts that exist.
    materialize_ttl_after_modify: bool = true;

    // Stores and the page cache
    /// Read the objects of `s3()` and its kin through the page cache.
    use_page_cache_for_object_storage: bool = false;
    /// The bytes in a block of the page cache.
    page_cache_block_size: u64 = 1_048_576;
    /// Read tables on remote disks through the page cache, unless a filesystem cache is in effect.
    use_page_cache_for_disks_without_file_cache: bool = false;
    /// Read tables on local disks, and what a filesystem cache holds, through the page cache.
    use_page_cache_for_local_disks: bool = false;
    /// Use the blocks that the page cache has, but add none; suits one-off scans.
    read_from_page_cache_if_exists_otherwise_bypass_cache: bool = false;
    /// For tests: one lookup in ten, at random, finds its block evicted.
    page_cache_inject_eviction: bool = false;
    /// The most blocks that one request fetches for a file that is read from start to end.
    page_cache_lookahead_blocks: u64 = 16;
    /// The most bytes that one request fetches for adjacent missing blocks of a Parquet file.
    page_cache_max_coalesced_bytes: u64 = 16_777_216;
    /// Put a new part that fits one block into the page cache as it is written. ClickHouse has no such setting.
    enable_page_cache_on_write_operations: bool = false;
    /// Use the filesystem cache of a `cache` disk or of `filesystem_cache_name`.
    enable_filesystem_cache: bool = true;
    /// The filesystem cache that `s3()` and its kin read through; empty means none.
    filesystem_cache_name: String = String::new();
    /// Use the segments that the filesystem cache has, but add none.
    read_from_filesystem_cache_if_exists_otherwise_bypass_cache: bool = false;
    /// Put new parts into a filesystem cache that has `cache_on_write_operations`.
    enable_filesystem_cache_on_write_operations: bool = false;
    /// The most bytes that the scan of one table adds to a filesystem cache.
    filesystem_cache_max_download_size: u64 = 137_438_953_472;
    /// Fail a query whose object is overwritten while it is read. Reads that fill a cache always check.
    s3_validate_etag_on_read: bool = true;
    /// How long `s3()` and its kin wait for a connection.
    s3_connect_timeout_ms: u64 = 1000;
    /// How long `s3()` and its kin wait for a silent store.
    s3_request_timeout_ms: u64 = 30_000;
    /// How many times `s3()` and its kin repeat a failed request, about a second apart. ClickHouse's default is 500.
    s3_retry_attempts: u64 = 60;
    /// The most memory that one query holds, in bytes; 0 means no limit of its own.
    max_memory_usage: u64 = 0;
    /// The most memory that a user's queries hold together on one server, in bytes; 0 means no limit.
    max_memory_usage_for_user: u64 = 0;

    // Scans
    /// Keep parsed Parquet footers in memory.
    use_parquet_metadata_cache: bool = true;
    /// Keep decoded columns in memory.
    use_columns_cache: bool = false;
    /// Under `use_columns_cache`, use the columns that the cache has.
    enable_reads_from_columns_cache: bool = true;
    /// Under `use_columns_cache`, add columns to the cache.
    enable_writes_to_columns_cache: bool = true;
    /// Keep what a query computed from each time bucket of a part, and read only the buckets that have nothing yet.
    use_partial_aggregate_cache: bool = false;
    /// Skip the row groups whose statistics rule out every row.
    input_format_parquet_filter_push_down: bool = true;
    /// Skip the pages whose statistics rule out every row.
    input_format_parquet_page_filter_push_down: bool = true;
    /// The most names that braces in a path are expanded to; beyond that, the store is listed.
    glob_expansion_max_elements: u64 = 1000;
    /// Offer the `name=value` directories of a path as columns.
    use_hive_partitioning: bool = true;
    /// Pass over objects of no bytes in `s3()` and `gcs()`.
    s3_skip_empty_files: bool = true;
    /// Read a missing object as no rows in `s3()` and its kin.
    s3_ignore_file_doesnt_exist: bool = false;
    /// Fail when a glob of `s3()` or its kin matches nothing.
    s3_throw_on_zero_files_match: bool = false;
    /// Pass over files of no bytes in `file()`.
    engine_file_skip_empty_files: bool = false;
    /// Read a missing file as no rows in `file()`.
    engine_file_empty_if_not_exists: bool = false;
    /// An INSERT into `file()` replaces the file instead of adding to it.
    engine_file_truncate_on_insert: bool = false;
    /// An INSERT into `file()` that cannot add to the file writes `name.1.ext` and so on.
    engine_file_allow_create_multiple_files: bool = false;
    /// An INSERT into S3 or GCS replaces an object that exists.
    s3_truncate_on_insert: bool = false;
    /// An INSERT into S3 or GCS writes `name.1.ext` and so on if the object exists.
    s3_create_new_file_on_insert: bool = false;
    /// An INSERT into Azure replaces a blob that exists.
    azure_truncate_on_insert: bool = false;
    /// An INSERT into Azure writes `name.1.ext` and so on if the blob exists.
    azure_create_new_file_on_insert: bool = false;
    /// How many redirects `url()` follows.
    max_http_get_redirects: u64 = 0;
    /// How long `remote()` waits for a connection, in seconds.
    connect_timeout: Duration = Duration::from_secs(10);
    /// Read Iceberg tables as of this snapshot; 0 means the current one.
    iceberg_snapshot_id: i64 = 0;
    /// Read Iceberg tables as they were at this time, in milliseconds since 1970; 0 means now.
    iceberg_timestamp_ms: i64 = 0;
    /// Read Delta Lake tables as of this version; -1 means the latest.
    delta_lake_snapshot_version: i64 = -1;
    /// List the tables of `DataLakeCatalog` databases in `system.tables` and `system.columns`.
    show_data_lake_catalogs_in_system_tables: bool = false;

    // Clusters
    /// Run scans of tables in object storage, and the steps above them, on all nodes of the cluster.
    make_distributed_plan: bool = false;
    /// Under `make_distributed_plan`, the coordinator itself scans parts that have no more rows than this in all.
    distributed_plan_max_rows_to_broadcast: u64 = 20_000;
    /// The bytes of a part that go to one node together. ClickHouse has no such setting.
    distributed_plan_slice_bytes: u64 = 8_388_608;
    /// Read object storage through the distributed cache, and fill it.
    read_through_distributed_cache: bool = false;
    /// Use the blocks that the distributed cache has, but add none.
    read_from_distributed_cache_if_exists_otherwise_bypass_cache: bool = false;
    /// Put new parts into the distributed cache as they are written.
    write_through_distributed_cache: bool = false;
    /// Keep the page cache in front of the distributed cache.
    use_page_cache_with_distributed_cache: bool = false;

    // Query cache
    /// Answer a repeated SELECT from the query cache.
    use_query_cache: bool = false;
    /// How long a stored result may be served, in seconds.
    query_cache_ttl: Duration = Duration::from_secs(60);
    /// Look results up in the query cache.
    enable_reads_from_query_cache: bool = true;
    /// Store results in the query cache.
    enable_writes_to_query_cache: bool = true;
    /// Store a result only after its query has run this many times.
    query_cache_min_query_runs: u64 = 0;
    /// Store a result only if its query ran at least this long, in milliseconds.
    query_cache_min_query_duration: Milliseconds = Milliseconds(0);
    /// What to do with a query that calls a function such as `now()` or `rand()`.
    query_cache_nondeterministic_function_handling: UncacheableHandling = UncacheableHandling::Throw;
    /// What to do with a query that reads a system table.
    query_cache_system_table_handling: UncacheableHandling = UncacheableHandling::Throw;
    /// Let the stored result serve every user who may run the query.
    query_cache_share_between_users: bool = false;
    /// Compress stored results.
    query_cache_compress_entries: bool = true;
    /// Store results in blocks of `max_block_size` rows.
    query_cache_squash_partial_results: bool = true;
    /// The most bytes that this user may hold in the query cache; 0 means no limit.
    query_cache_max_size_in_bytes: u64 = 0;
    /// The most results that this user may hold in the query cache; 0 means no limit.
    query_cache_max_entries: u64 = 0;
    /// A label that keeps stored results apart, and by which they can be dropped.
    query_cache_tag: String = String::new();
    /// With `use_query_cache`, also cache the result of each subquery.
    query_cache_for_subqueries: bool = false;
    /// Serve a stored result only while the data that it was made from is unchanged.
    query_cache_use_only_when_data_was_not_changed: bool = false;
    /// How long to wait for an equal query that is already running, in seconds; 0 means not at all.
    query_cache_herd_wait_timeout: Duration = Duration::from_secs(300);
    /// For how many seconds after it expires a result is still served, while a background run replaces it.
    query_cache_stale_while_revalidate: Duration = Duration::ZERO;
    /// Use the query cache, and accept a result up to this many seconds old; 0 means unset.
    query_results_cache_max_age: Duration = Duration::ZERO;
    /// With `query_results_cache_max_age`, run the query and replace its stored result.
    query_results_cache_force_refresh: bool = false;
}
