{{ config(materialized='incremental', incremental_strategy='append', order_by='id', on_schema_change='append_new_columns') }}
select * from {{ ref('orders') }} {% if is_incremental() %} where id > 2 {% endif %}
