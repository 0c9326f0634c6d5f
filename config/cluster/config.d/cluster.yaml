# What the nodes of the compose profile `cluster` add to the config of the Docker image.

cluster:
  port: 9010
  secret: {"@from_env": HOTHOUSE_CLUSTER_SECRET}
  nodes: ["node1:9010", "node2:9010", "node3:9010"]

distributed_cache:
  url: redis://valkey:6379
