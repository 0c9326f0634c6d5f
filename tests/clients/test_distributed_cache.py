"""Servers that share a real Redis, which is emptied, filled, corrupted, frozen and killed."""

import concurrent.futures
import itertools
import pathlib
import signal
import time
import urllib.error
import uuid
from collections.abc import Callable, Iterator

import pytest

from tests.clients.conftest import Parquet
from tests.support.cluster import Redis, redis_cluster
from tests.support.server import Server
from tests.support.slow_s3 import SlowS3

ROWS = 400_000
CREATE = "CREATE OR REPLACE TABLE {} (n UInt64, noise UInt64) ORDER BY n"
INSERT = f"INSERT INTO {{}} SELECT number, intHash64(number) FROM numbers({ROWS})"
CHECK = "SELECT count(), countIf(noise != intHash64(n)) FROM {}"
SOUND = f"{ROWS}\t0\n".encode()
FETCHED = "ReadBufferFromS3Bytes"
NewServer = Callable[..., Server]


@pytest.fixture(scope="module")
def config(binary: pathlib.Path, s3: SlowS3, tmp_path_factory: pytest.TempPathFactory) -> dict[str, object]:
    """Of a server whose bucket has the table `t`."""
    config = {**s3.diskless_config("cached"), "page_cache_max_size": "256M"}
    with Server(binary, tmp_path_factory.mktemp("loader"), config) as loader:
        loader.query(CREATE.format("t"))
        loader.query(INSERT.format("t"))
    return config


@pytest.fixture
def redis(tmp_path: pathlib.Path) -> Iterator[Redis]:
    with Redis(tmp_path / "redis") as running:
        yield running


@pytest.fixture
def new_server(binary: pathlib.Path, config: dict[str, object], tmp_path: pathlib.Path) -> NewServer:
    numbers = itertools.count()

    def server(url: str, timeout_ms: int = 30_000, **keys: object) -> Server:
        own = {**config, "distributed_cache": {"url": url, "timeout_ms": timeout_ms, **keys}}
        return Server(binary, tmp_path / str(next(numbers)), own, {"read_through_distributed_cache": 1})

    return server


def fetched_for(server: Server, table: str = "t", **settings: object) -> int:
    """The bytes of parts that a check of the table reads from the store."""
    server.query(f"SELECT n FROM {table} LIMIT 0")
    name = str(uuid.uuid4())
    assert server.query(CHECK.format(table), query_id=name, **settings) == SOUND
    server.wait_for_metric("DistributedCacheRequests", 0)
    # Not the server's count, to which its background work adds.
    own = f"SELECT max(ProfileEvents['{FETCHED}']) FROM system.query_log WHERE query_id = '{name}'"
    return int(server.query(own))


def test_a_new_server_reads_what_another_has_read(
    new_server: NewServer, redis: Redis, parquet: Parquet
) -> None:
    files = f"SELECT sum(n) FROM {parquet.source}"
    with new_server(redis.url) as first:
        assert fetched_for(first, read_through_distributed_cache=0) > 8 * ROWS
        assert fetched_for(first, read_from_distributed_cache_if_exists_otherwise_bypass_cache=1) > 8 * ROWS
        assert redis.ask("DBSIZE") == "0"
        cold = fetched_for(first)
        assert cold == first.event("DistributedCacheWriteBytes") > 8 * ROWS
        first.query(files)
        first.wait_for_metric("DistributedCacheRequests", 0)
    with new_server(redis.url) as second:
        assert fetched_for(second) == 0
        assert second.query(files) == b"49995000\n"
        assert second.event("DistributedCacheMisses") == 0
        assert second.event("DistributedCacheReadBytes") >= cold


def test_the_page_cache_stays_in_front_only_if_asked(new_server: NewServer, redis: Redis) -> None:
    with new_server(redis.url) as server:
        fetched_for(server, use_page_cache_for_disks_without_file_cache=1)
        assert server.event("PageCacheMisses") == 0
        assert fetched_for(server, use_page_cache_with_distributed_cache=1) == 0
        hits = server.event("DistributedCacheHits")
        assert fetched_for(server, use_page_cache_with_distributed_cache=1) == 0
        assert server.event("DistributedCacheHits") == hits > 0


def test_inserts_fill_it_and_merges_keep_it_filled(new_server: NewServer, redis: Redis) -> None:
    with new_server(redis.url) as writer:
        for table, fills in (("cold", 0), ("warm", 1)):
            writer.query(CREATE.format(table))
            for half in (0, 1):
                writer.query(
                    f"{INSERT.format(table)} WHERE number % 2 = {half}", write_through_distributed_cache=fills
                )
            assert (redis.ask("DBSIZE") != "0") == fills
        with new_server(redis.url) as reader:
            assert fetched_for(reader, "warm") == 0
        for table in ("cold", "warm"):
            writer.query(f"OPTIMIZE TABLE {table} FINAL")
    with new_server(redis.url) as reader:
        assert fetched_for(reader, "warm") == 0 < fetched_for(reader, "cold")


def test_corrupt_blocks_are_misses_and_are_mended(new_server: NewServer, redis: Redis) -> None:
    with new_server(redis.url) as server:
        fetched_for(server)
        flipped, cut, swapped, listed, sound, *_ = sorted(redis.ask("KEYS", "*:262144").split())
        redis.ask("BITFIELD", flipped, "INCRBY", "u8", 8000, 1)
        redis.ask("SET", cut, "short")
        redis.ask("COPY", sound, swapped, "REPLACE")
        redis.ask("DEL", listed)
        redis.ask("RPUSH", listed, "not a string")
        assert fetched_for(server) >= 4 * 262144
        assert server.event("DistributedCacheCorruptBlocks") >= 3
        assert fetched_for(server) == 0


def test_a_full_cache_still_gives_what_it_has(new_server: NewServer, redis: Redis) -> None:
    with new_server(redis.url) as server:
        cold = fetched_for(server)
        redis.ask("DEL", redis.ask("KEYS", "*:262144").split()[0])
        redis.ask("CONFIG", "SET", "maxmemory", 1)
        assert all(0 < fetched_for(server) < cold / 4 for _ in range(2))
        server.query(CREATE.format("spilled"))
        server.query(INSERT.format("spilled"), write_through_distributed_cache=1)
        assert server.event("DistributedCacheErrors") > 0


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=lambda fault: fault.name)
def test_it_fails_in_mid_query_and_returns(
    new_server: NewServer, redis: Redis, s3: SlowS3, fault: signal.Signals
) -> None:
    with new_server(redis.url, timeout_ms=1000) as server, concurrent.futures.ThreadPoolExecutor() as threads:
        fetched_for(server)
        # Without its end, the query must go to the store before it reads the other blocks.
        redis.ask("DEL", max(redis.ask("KEYS", "*").split(), key=lambda key: int(key.split(":")[2])))
        server.query("SYSTEM DROP PARQUET METADATA CACHE")
        held, s3.holds_parts = s3.counts["held"], True
        try:
            answer = threads.submit(server.query, CHECK.format("t"))
            while s3.counts["held"] == held and not answer.done():
                time.sleep(0.01)
            redis.process.send_signal(fault)
        finally:
            s3.holds_parts = False
        assert answer.result() == SOUND
        server.wait_for_metric("DistributedCacheConnected", 0)
        errors = server.event("DistributedCacheErrors")
        assert fetched_for(server) > 8 * ROWS
        assert server.event("DistributedCacheErrors") == errors
        with pytest.raises(urllib.error.HTTPError):
            server.query("SYSTEM DROP DISTRIBUTED CACHE")

        redis.__exit__()
        redis.__enter__()
        server.wait_for_metric("DistributedCacheConnected", 1)
        assert fetched_for(server) > fetched_for(server) == 0


def test_a_server_starts_without_its_cache(new_server: NewServer, tmp_path: pathlib.Path) -> None:
    with new_server(Redis(tmp_path).url.replace("//", "//:hunter2@")) as server:
        assert fetched_for(server) > 8 * ROWS
        assert "hunter2" not in (server.directory / "server.log").read_text()


def test_dropping_it_spares_the_keys_of_others(new_server: NewServer, redis: Redis) -> None:
    with new_server(redis.url) as server, new_server(redis.url, key_prefix="*") as neighbour:
        redis.ask("MSET", "hothouse:notes", 1, "session:7", 1)
        for each in (server, neighbour):
            assert fetched_for(each) > 0
        neighbour.query("SYSTEM DROP DISTRIBUTED CACHE")
        assert fetched_for(server) == 0
        server.query("SYSTEM DROP DISTRIBUTED CACHE")
        assert sorted(redis.ask("KEYS", "*").split()) == ["hothouse:notes", "session:7"]


def test_a_redis_cluster(new_server: NewServer, tmp_path: pathlib.Path) -> None:
    with redis_cluster(tmp_path / "shards") as shards, new_server(shards[0].url) as first:
        assert fetched_for(first) > 0
        assert sum(shard.ask("DBSIZE") != "0" for shard in shards) > 1
        with new_server(shards[1].url) as second:
            assert fetched_for(second) == 0
            second.query("SYSTEM DROP DISTRIBUTED CACHE")
        assert [shard.ask("DBSIZE") for shard in shards] == ["0"] * 3
        fetched_for(first)
        shards[2].process.kill()
        assert first.query(CHECK.format("t")) == SOUND
