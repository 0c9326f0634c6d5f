"""Times an aggregate over an Iceberg and a Delta Lake table in S3, beside ClickHouse reading the same tables.

    python -m benches.lakes [--rows 10000000] [--files 200] [--delay-ms 20] [--runs 3]

Cold, both servers have dropped their caches. A refresh repeats the query after an append of 1,000 rows, and
both keep their caches. Every answer is checked against ClickHouse's.
"""

import argparse
import pathlib
import statistics
import tempfile
import time
from collections.abc import Callable

import pyarrow as pa
from chdb import session
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog

from benches import web_log
from benches.web_log import parse_rows, require_same
from tests.support.server import Server, build
from tests.support.slow_s3 import BUCKET, KEY, SECRET, SlowS3

CONFIG = {"page_cache_max_size": "4G"}
PROFILE = {"use_page_cache_for_object_storage": 1, "use_partial_aggregate_cache": 1}
OUR_CACHES = ["PAGE", "PARQUET METADATA", "COLUMNS", "PARTIAL AGGREGATE"]
PEER_CACHES = ["PAGE", "PARQUET METADATA", "ICEBERG METADATA", "QUERY CONDITION"]
APPENDED_ROWS = 1000
ROWS = """SELECT toInt64(number) AS id, toDateTime64(1704067200 + intDiv(number, 10), 6, 'UTC') AS at,
    concat('c', toString(cityHash64(number) % 50)) AS country, cityHash64(number, 1) % 100000 / 100 AS amount,
    hex(cityHash64(number, 2)) AS tag FROM numbers({}, {})"""
QUERY = """SELECT toDate(at) AS day, country, count(), sum(amount), max(amount) FROM {}
    GROUP BY day, country ORDER BY day, country"""
COLUMNS = ["Table", "Run", "ClickHouse", "Hothouse", "Requests", "Over ClickHouse", "Target"]

Append = Callable[[pa.Table], object]


def create_iceberg(s3: SlowS3, name: str, schema: pa.Schema) -> Append:
    keys = {"s3.access-key-id": KEY, "s3.secret-access-key": SECRET}
    store = keys | {"s3.endpoint": s3.direct_url, "s3.region": "us-east-1"}
    catalog = SqlCatalog("bench", uri=f"sqlite:///{s3.directory}/catalog.db", **store)
    catalog.create_namespace("bench")
    return catalog.create_table("bench.events", schema, f"s3://{BUCKET}/{name}").append


def create_delta(s3: SlowS3, name: str, schema: pa.Schema) -> Append:
    keys = {"access_key_id": KEY, "secret_access_key": SECRET}
    store = keys | {"endpoint": s3.direct_url, "region": "us-east-1", "allow_http": "true"}
    table = DeltaTable.create(f"s3://{BUCKET}/{name}", schema, storage_options=store)
    return lambda rows: write_deltalake(table, rows, mode="append")


def measure(
    server: Server, clickhouse: session.Session, s3: SlowS3, sql: str, runs: int, before: Callable[[], None]
) -> list[object]:
    peer, ours = [], []
    # The two take turns, so that a busy moment slows them alike.
    for _ in range(runs):
        before()
        start = time.perf_counter()
        expected = clickhouse.query(sql, "TabSeparated").bytes()
        middle = time.perf_counter()
        s3.counts.clear()
        actual = server.query(sql)
        ours.append((time.perf_counter() - middle) * 1000)
        peer.append((middle - start) * 1000)
        require_same(parse_rows(expected), parse_rows(actual), sql)
    requests = sum(s3.counts[kind] for kind in ("GET", "HEAD", "LIST"))
    peer_ms, our_ms = statistics.median(peer), statistics.median(ours)
    return [peer_ms, our_ms, requests, our_ms / peer_ms]


def compare(
    server: Server, clickhouse: session.Session, s3: SlowS3, function: str, options: argparse.Namespace
) -> list[list[object]]:
    written = 0

    def rows(count: int) -> pa.Table:
        return pa.ipc.open_stream(
            clickhouse.query(ROWS.format(written, count), "ArrowStream").bytes()
        ).read_all()

    def append(count: int = APPENDED_ROWS) -> None:
        nonlocal written
        commit(rows(count))
        written += count

    def forget() -> None:
        for cache in OUR_CACHES:
            server.query(f"SYSTEM DROP {cache} CACHE")
        for cache in PEER_CACHES:
            clickhouse.query(f"SYSTEM DROP {cache} CACHE")

    commit = (create_iceberg if function == "iceberg" else create_delta)(s3, function, rows(1).schema)
    for _ in range(options.files):
        append(options.rows // options.files)
    sql = QUERY.format(f"{function}('{s3.url}/{BUCKET}/{function}', '{KEY}', '{SECRET}')")
    return [
        [function, "Cold", *measure(server, clickhouse, s3, sql, options.runs, forget), 0.7],
        [function, "Refresh", *measure(server, clickhouse, s3, sql, options.runs, append), 0.1],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--files", type=int, default=200, help="each is one commit")
    parser.add_argument("--delay-ms", type=float, default=20)
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()

    binary = build(release=True)
    with tempfile.TemporaryDirectory() as temporary:
        scratch = pathlib.Path(temporary)
        clickhouse = web_log.open_clickhouse(scratch / "clickhouse")
        with (
            SlowS3(scratch / "s3", options.delay_ms) as s3,
            Server(binary, scratch / "hothouse", CONFIG, PROFILE) as server,
        ):
            rows = [
                row
                for own in ("iceberg", "deltaLake")
                for row in compare(server, clickhouse, s3, own, options)
            ]
    size = f"{options.rows:,} rows in {options.files} files"
    print(f"{size}, {options.delay_ms:g} ms added latency, {web_log.machine()}; median ms\n")
    web_log.print_table(COLUMNS, rows)


if __name__ == "__main__":
    main()
