# The config of the Docker image: a diskless server, whose tables, catalog and users live in a bucket.
# To change it, put YAML or XML files into a folder config.d beside it.

# Inside a container, the published ports decide who can connect.
listen_host: 0.0.0.0
tcp_port: 9000
http_port: 8123
arrowflight_port: 9006
timezone: UTC
users_config: users.yaml

# Holds only spilled data and the files of file().
path: /var/lib/hothouse

storage_configuration:
  disks:
    s3:
      type: s3
      endpoint: {"@from_env": HOTHOUSE_S3_ENDPOINT}
      # With `@replace`, a variable may be left unset.
      region: {"@from_env": HOTHOUSE_S3_REGION, "@replace": 1}
      access_key_id: {"@from_env": HOTHOUSE_S3_ACCESS_KEY_ID, "@replace": 1}
      secret_access_key: {"@from_env": HOTHOUSE_S3_SECRET_ACCESS_KEY, "@replace": 1}
      session_token: {"@from_env": HOTHOUSE_S3_SESSION_TOKEN, "@replace": 1}
      # Without keys: the AWS_ variables, or the role of the task, the pod or the instance.
      use_environment_credentials: 1
  policies:
    s3:
      volumes:
        main:
          disk: s3
database_disk:
  disk: s3
merge_tree:
  storage_policy: s3

# A ceiling: the page cache takes only the memory that queries leave free.
page_cache_max_size: 1T

query_cache:
  eviction_policy: LRU

# Without these sections, the logs are kept in memory only.
query_log:
  ttl: event_date + INTERVAL 30 DAY DELETE
part_log:
  ttl: event_date + INTERVAL 30 DAY DELETE
