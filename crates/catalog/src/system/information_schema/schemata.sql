SELECT
    name AS catalog_name,
    name AS schema_name,
    'default' AS schema_owner,
    CAST(NULL, 'Nullable(String)') AS default_character_set_catalog,
    CAST(NULL, 'Nullable(String)') AS default_character_set_schema,
    CAST(NULL, 'Nullable(String)') AS default_character_set_name,
    CAST(NULL, 'Nullable(String)') AS sql_path,
    'utf8mb4_0900_ai_ci' AS default_collation_name,
    'NO' AS default_encryption
FROM system.databases
