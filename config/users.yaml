# The users that `hothouse server` has when it is given no config. docs/access.md lists every key.

profiles:
  default:
    use_page_cache_for_object_storage: 1
    use_page_cache_for_disks_without_file_cache: 1
    enable_page_cache_on_write_operations: 1
    use_columns_cache: 1
    use_partial_aggregate_cache: 1

users:
  default:
    password: ""
    profile: default
    networks:
      ip: ["::1", 127.0.0.1]
    access_management: 1
