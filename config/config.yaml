# The config that `hothouse server` uses when it is given none. docs/configuration.md lists every key.
# It turns on each cache that can never be stale.

tcp_port: 9000
http_port: 8123
arrowflight_port: 9006
path: ./hothouse-data
users_config: users.yaml

# A ceiling: the page cache takes only the memory that queries leave free.
page_cache_max_size: 1T

query_cache:
  eviction_policy: LRU

# Without these sections, the logs are kept in memory only.
query_log:
  ttl: event_date + INTERVAL 30 DAY DELETE
part_log:
  ttl: event_date + INTERVAL 30 DAY DELETE
