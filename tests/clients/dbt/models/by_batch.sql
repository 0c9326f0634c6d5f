{{ config(materialized='incremental', incremental_strategy='microbatch', unique_key='id', event_time='at',
          batch_size='year', begin='2024-01-01', order_by='id') }}
select * from {{ ref('orders') }}
