SELECT
    database AS table_catalog,
    database AS table_schema,
    name AS table_name,
    as_select AS view_definition,
    'NONE' AS check_option,
    'NO' AS is_updatable,
    'NO' AS is_insertable_into,
    'NO' AS is_trigger_updatable,
    'NO' AS is_trigger_deletable,
    'NO' AS is_trigger_insertable_into
FROM system.tables
WHERE engine = 'View'
