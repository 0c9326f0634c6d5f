profiles:
  default:
    make_distributed_plan: 1
    read_through_distributed_cache: 1
    write_through_distributed_cache: 1
    use_page_cache_with_distributed_cache: 1
