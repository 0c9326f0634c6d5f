SELECT
    '' AS constraint_catalog,
    '' AS constraint_schema,
    CAST(NULL, 'Nullable(String)') AS constraint_name,
    '' AS unique_constraint_catalog,
    '' AS unique_constraint_schema,
    CAST(NULL, 'Nullable(String)') AS unique_constraint_name,
    '' AS match_option,
    '' AS update_rule,
    '' AS delete_rule,
    '' AS table_name,
    '' AS referenced_table_name
WHERE false
