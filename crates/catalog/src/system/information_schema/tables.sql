SELECT
    database AS table_catalog,
    database AS table_schema,
    name AS table_name,
    multiIf(is_temporary, 'LOCAL TEMPORARY', engine = 'View', 'VIEW', engine LIKE 'System%', 'SYSTEM VIEW',
        has_own_data = 0, 'FOREIGN TABLE', 'BASE TABLE') AS table_type,
    total_rows AS table_rows,
    total_bytes AS data_length,
    CAST(NULL, 'Nullable(UInt64)') AS index_length,
    toNullable('utf8mb4_0900_ai_ci') AS table_collation,
    toNullable(comment) AS table_comment,
    engine
FROM system.tables
