# A diskless server, with SeaweedFS as its S3. Start both with `docker compose up --build --wait`.
# `--profile cluster` adds three more servers on the same bucket, and Valkey. docs/docker.md has the rest.

services:
  hothouse:
    # The only service that builds: builds that run at once would share the Dockerfile's target folder.
    build: .
    image: localhost/hothouse
    pull_policy: never
    command: [server, --config-file, /etc/hothouse/docker/config.yaml]
    environment: &server-environment
      HOTHOUSE_PASSWORD: ${HOTHOUSE_PASSWORD:-}
      HOTHOUSE_S3_ENDPOINT: http://seaweedfs:8333/hothouse/data/
      HOTHOUSE_S3_ACCESS_KEY_ID: ${S3_ACCESS_KEY_ID:-hothouse}
      HOTHOUSE_S3_SECRET_ACCESS_KEY: ${S3_SECRET_ACCESS_KEY:-hothouse-secret}
    volumes:
      - ./config:/etc/hothouse:ro
    ports:
      - 127.0.0.1:8123:8123
      - 127.0.0.1:9000:9000
      - 127.0.0.1:9006:9006
    # A server sizes its caches by this limit.
    mem_limit: ${HOTHOUSE_MEMORY:-4g}
    # Time for running statements to end, and for the logs and saved aggregates to reach the bucket.
    stop_grace_period: 30s
    healthcheck: &server-health
      test: [CMD, curl, --fail, --silent, --noproxy, "*", "http://127.0.0.1:8123/ping"]
      interval: 5s
      timeout: 3s
      start_period: 30s
    depends_on:
      seaweedfs:
        condition: service_healthy
    restart: unless-stopped

  node1: &node
    profiles: [cluster]
    image: localhost/hothouse
    pull_policy: never
    command: [server, --config-file, /etc/node/config.yaml]
    environment:
      <<: *server-environment
      HOTHOUSE_CLUSTER_SECRET: ${HOTHOUSE_CLUSTER_SECRET:-hothouse-cluster-secret}
    volumes:
      - ./config/docker/config.yaml:/etc/node/config.yaml:ro
      - ./config/docker/users.yaml:/etc/node/users.yaml:ro
      - ./config/cluster/config.d:/etc/node/config.d:ro
      - ./config/cluster/users.d:/etc/node/users.d:ro
    ports: ["127.0.0.1:8124:8123", "127.0.0.1:9001:9000"]
    mem_limit: ${HOTHOUSE_NODE_MEMORY:-2g}
    stop_grace_period: 30s
    healthcheck: *server-health
    depends_on:
      seaweedfs:
        condition: service_healthy
      valkey:
        condition: service_healthy
    restart: unless-stopped

  node2:
    <<: *node
    ports: ["127.0.0.1:8125:8123", "127.0.0.1:9002:9000"]

  node3:
    <<: *node
    ports: ["127.0.0.1:8126:8123", "127.0.0.1:9003:9000"]

  valkey:
    profiles: [cluster]
    image: valkey/valkey:8.1
    # Only a cache: it keeps nothing on disk, and evicts when it is full.
    command: [valkey-server, --save, "", --maxmemory, 1gb, --maxmemory-policy, allkeys-lru]
    mem_limit: 1280m
    healthcheck:
      test: [CMD, valkey-cli, ping]
      interval: 2s
      timeout: 3s
      retries: 30
    restart: unless-stopped

  seaweedfs:
    # Commits need a store in which racing conditional puts have exactly one winner, as they do in this version.
    image: chrislusf/seaweedfs:4.48
    command:
      - mini
      - -dir=/data
      - -bucket=hothouse
      - -ip=127.0.0.1
      - -ip.bind=0.0.0.0
      - -admin.ui=false
      - -webdav=false
      - -s3.port.iceberg=0
      - -s3.port.lance=0
      - -master.telemetry=false
    environment:
      AWS_ACCESS_KEY_ID: ${S3_ACCESS_KEY_ID:-hothouse}
      AWS_SECRET_ACCESS_KEY: ${S3_SECRET_ACCESS_KEY:-hothouse-secret}
    volumes:
      - bucket:/data
    ports:
      - 127.0.0.1:8333:8333
    healthcheck:
      # Healthy once S3 answers and the bucket exists.
      test:
        - CMD-SHELL
        - >-
          wget -q -O /dev/null http://127.0.0.1:8333/status &&
          wget -q -O /dev/null http://127.0.0.1:8888/buckets/hothouse/
      interval: 2s
      timeout: 3s
      retries: 60
    restart: unless-stopped

volumes:
  bucket:
