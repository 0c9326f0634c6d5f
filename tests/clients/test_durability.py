"""Real servers on a real S3 server, killed while they write; and another program reading their parts."""

import concurrent.futures
import http.client
import itertools
import pathlib
import queue
import random
import threading

import duckdb

from tests.support.server import Server, build
from tests.support.slow_s3 import SlowS3

ROUNDS = 6
ROWS = 300
WRITERS_PER_SERVER = 3


def insert(server: Server, batch: int) -> None:
    server.query(
        f"INSERT INTO t SELECT {batch}, number % 3, number FROM numbers({ROWS})",
        insert_deduplication_token=batch,
    )


def test_killed_servers_lose_and_double_nothing(tmp_path: pathlib.Path) -> None:
    binary, chance, batches = build(release=False), random.Random(4), itertools.count()
    acknowledged: set[int] = set()
    in_doubt: set[int] = set()
    progress: queue.SimpleQueue[int] = queue.SimpleQueue()
    killed = threading.Event()

    def write_until_killed(server: Server, rewrites: bool) -> None:
        for batch in batches:
            in_doubt.add(batch)
            try:
                insert(server, batch)
                in_doubt.remove(batch)
                acknowledged.add(batch)
                progress.put(batch)
                if rewrites:
                    server.query(f"ALTER TABLE t UPDATE n = {ROWS - 1} - n WHERE batch = {batch}")
            except (OSError, http.client.HTTPException):
                if not killed.is_set():
                    raise
                return

    def stored(server: Server) -> set[int]:
        sql = f"SELECT batch, count() = {ROWS} AND uniqExact(n) = {ROWS} FROM t GROUP BY batch"
        rows = [line.split() for line in server.query(sql, select_sequential_consistency=1).splitlines()]
        assert [batch for batch, is_whole in rows if is_whole != b"1"] == []
        return {int(batch) for batch, _ in rows}

    with SlowS3(tmp_path / "s3", delay_ms=2) as s3:
        folders = (tmp_path / f"server{number}" for number in itertools.count())

        def fresh_server() -> Server:
            return Server(binary, next(folders), s3.diskless_config())

        for _ in range(ROUNDS):
            with fresh_server() as first, fresh_server() as second:
                first.query(
                    "CREATE TABLE IF NOT EXISTS t (batch UInt32, p UInt8, n UInt32) PARTITION BY p "
                    "ORDER BY batch SETTINGS old_parts_lifetime = 5"
                )
                assert acknowledged <= stored(second) <= acknowledged | in_doubt
                killed.clear()
                progress = queue.SimpleQueue()
                with concurrent.futures.ThreadPoolExecutor(2 * WRITERS_PER_SERVER) as pool:
                    writers = [
                        pool.submit(write_until_killed, server, writer == 0)
                        for server in (first, second)
                        for writer in range(WRITERS_PER_SERVER)
                    ]
                    try:
                        for _ in range(chance.randint(20, 60)):
                            progress.get(timeout=60)
                    finally:
                        killed.set()
                        first.process.kill()
                        second.process.kill()
                for writer in writers:
                    writer.result()

        with fresh_server() as server:
            assert in_doubt and acknowledged <= stored(server)
            for batch in in_doubt:
                insert(server, batch)
            assert stored(server) == acknowledged | in_doubt


def test_duckdb_reads_a_part(tmp_path: pathlib.Path) -> None:
    with Server(build(release=False), tmp_path) as server:
        server.query(
            r"""CREATE TABLE t ORDER BY k AS SELECT 18446744073709551615 AS k, toUInt32(4e9) AS w, 'é' AS s,
                '\xff' AS raw, toDate('2024-03-25') AS d, toDateTime64('2024-03-25 10:00:00.5', 3) AS at,
                toDecimal32(-1.25, 2) AS m, [1, NULL] AS a, map('x', true) AS p,
                toUUID('61f0c404-5cb3-11e7-907b-a6006ad3dba0') AS id"""
        )
        path = server.query("SELECT path FROM system.parts").decode().strip()
    texts = (
        'k::TEXT, w::TEXT, s, raw::TEXT, d::TEXT, epoch_ms("at")::TEXT, m::TEXT, a::TEXT, p::TEXT, id::TEXT'
    )
    assert duckdb.execute(f"SELECT {texts} FROM read_parquet(?)", [path]).fetchall() == [
        (
            *("18446744073709551615", "4000000000", "é", r"\xFF", "2024-03-25", "1711360800500", "-1.25"),
            *("[1, NULL]", "{x=true}", "61f0c404-5cb3-11e7-907b-a6006ad3dba0"),
        )
    ]
