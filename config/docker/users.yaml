# The users of the Docker image. To change them, put YAML or XML files into a folder users.d beside this one.

profiles:
  default:
    use_page_cache_for_object_storage: 1
    use_page_cache_for_disks_without_file_cache: 1
    enable_page_cache_on_write_operations: 1
    use_columns_cache: 1
    use_partial_aggregate_cache: 1

users:
  default:
    # Clients arrive from outside the container, so any address may log in. The server does not start until
    # this variable is set; leave it empty only while the ports are published on loopback.
    password: {"@from_env": HOTHOUSE_PASSWORD}
    profile: default
    access_management: 1
