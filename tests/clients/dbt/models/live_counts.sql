{{ config(materialized='materialized_view', engine='SummingMergeTree()', order_by='customer') }}
select customer, count() as orders from {{ ref('by_append') }} group by customer
