SELECT
    'def' AS constraint_catalog,
    database AS constraint_schema,
    toNullable('PRIMARY') AS constraint_name,
    'def' AS table_catalog,
    database AS table_schema,
    table AS table_name,
    toNullable(name) AS column_name,
    toUInt32(1) AS ordinal_position,
    CAST(NULL, 'Nullable(UInt32)') AS position_in_unique_constraint,
    CAST(NULL, 'Nullable(String)') AS referenced_table_schema,
    CAST(NULL, 'Nullable(String)') AS referenced_table_name,
    CAST(NULL, 'Nullable(String)') AS referenced_column_name
FROM system.columns
WHERE is_in_primary_key
