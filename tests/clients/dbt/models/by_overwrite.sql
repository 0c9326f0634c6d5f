{{ config(materialized='incremental', incremental_strategy='insert_overwrite', partition_by='day', order_by='id') }}
select * from {{ ref('orders') }} {% if is_incremental() %} where id > 2 {% endif %}
