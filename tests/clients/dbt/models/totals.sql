{{ config(materialized='table', engine='MergeTree()', order_by='customer') }}
select customer, sum(amount) as total from {{ ref('paid') }} group by customer
