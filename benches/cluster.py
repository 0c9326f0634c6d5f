"""Measures what the distributed cache saves a new node, and what three nodes' caches hold together.

    python -m benches.cluster [--rows 20000000] [--delay-ms 20] [--runs 5] [--keep DIR]

All nodes, the store and Redis share this machine, so three nodes have no more cores than one.
"""

import argparse
import pathlib
import statistics
import tempfile
import time
from collections.abc import Mapping

from benches import web_log
from benches.tables import CREATE
from tests.support.cluster import Redis, cluster
from tests.support.server import Server, build
from tests.support.slow_s3 import SlowS3

# It reads every column, so that the table's size is what the caches must hold.
SCAN = """SELECT country, count(), max(ts), max(tenant), max(user_id), max(browser), sum(length(url)),
sum(length(search)), max(status), sum(bytes), max(ms) FROM requests GROUP BY country ORDER BY country"""
PROFILE = {"use_page_cache_for_disks_without_file_cache": 1, "use_page_cache_with_distributed_cache": 1}
CACHED = "SELECT sum(bytes) FROM system.page_cache"
TABLE_TO_CACHE = 2.5


class Bench:
    def __init__(self, scratch: pathlib.Path, s3: SlowS3, runs: int) -> None:
        self.binary, self.scratch, self.s3, self.runs = build(release=True), scratch, s3, runs
        self.expected: list[list[str]] = []

    def server(self, config: Mapping[str, object], profile: Mapping[str, object]) -> Server:
        folder = pathlib.Path(tempfile.mkdtemp(dir=self.scratch))
        return Server(self.binary, folder, {**self.s3.diskless_config(), **config}, profile)

    def load(self, folder: pathlib.Path, rows: int) -> int:
        """Gives the table's bytes."""
        with web_log.open_clickhouse(self.scratch / "clickhouse") as clickhouse:
            files = f"file('{folder}/{{{','.join(file.stem for file in web_log.write_files(clickhouse, folder, rows))}}}.parquet')"
            self.expected = web_log.parse_rows(
                clickhouse.query(SCAN.replace("requests", files), "TSV").bytes()
            )
        with self.server({"user_files_path": str(folder)}, {}) as server:
            server.query(CREATE)
            server.query(f"INSERT INTO requests SELECT * FROM {files}")
            server.query("OPTIMIZE TABLE requests FINAL")
            return int(server.query("SELECT sum(bytes_on_disk) FROM system.parts WHERE active"))

    def scan(self, server: Server) -> tuple[float, float]:
        """Milliseconds, and the megabytes that came from the store."""
        before, start = self.s3.counts["bytes_read"], time.perf_counter()
        answer = server.query(SCAN)
        elapsed = (time.perf_counter() - start) * 1000
        web_log.require_same(self.expected, web_log.parse_rows(answer), SCAN)
        return elapsed, (self.s3.counts["bytes_read"] - before) / 1e6

    def first_query(self, redis: Redis, uses_cache: int) -> tuple[float, float]:
        config = {"page_cache_max_size": "4G", "distributed_cache": {"url": redis.url}}
        with self.server(config, {**PROFILE, "read_through_distributed_cache": uses_cache}) as server:
            return self.scan(server)

    def new_node(self) -> list[list[object]]:
        with Redis(self.scratch / "redis") as redis:
            self.first_query(redis, 1)
            runs = [[self.first_query(redis, uses_cache) for uses_cache in (0, 1)] for _ in range(self.runs)]
        names = ("without the distributed cache", "with it")
        return [
            [f"A new node's first query, {name}", *medians([run[n] for run in runs]), ""]
            for n, name in enumerate(names)
        ]

    def repeated(self, size: int, cache_bytes: int, name: str, **settings: object) -> list[object]:
        config = {**self.s3.diskless_config(), "page_cache_max_size": cache_bytes, "page_cache_min_size": 0}
        folder = pathlib.Path(tempfile.mkdtemp(dir=self.scratch))
        profile = {**PROFILE, "make_distributed_plan": 1, **settings}
        with cluster(self.binary, folder, config, profile, size) as nodes:
            runs = [self.scan(nodes[run % size]) for run in range(3 + self.runs)]
            cached = [int(node.query(CACHED)) / 1e6 for node in nodes]
        return [name, *medians(runs[3:]), " + ".join(f"{megabytes:.0f}" for megabytes in cached)]


def medians(runs: list[tuple[float, float]]) -> list[float]:
    return [statistics.median(column) for column in zip(*runs, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--delay-ms", type=float, default=20)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--keep", type=pathlib.Path, help="keeps the generated files between runs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary, SlowS3(f"{temporary}/s3", options.delay_ms) as s3:
        bench = Bench(pathlib.Path(temporary), s3, options.runs)
        table_bytes = bench.load((options.keep or bench.scratch / "files").resolve(), options.rows)
        lines, small = bench.new_node(), int(table_bytes / TABLE_TO_CACHE)
        for cache_bytes, what in (
            (small, f"{TABLE_TO_CACHE} times a node's cache"),
            (2 * table_bytes, "within each node's cache"),
        ):
            lines += [
                bench.repeated(size, cache_bytes, f"Repeated, {what}, nodes: {size}") for size in (1, 3)
            ]
        finer = {"page_cache_block_size": 128 << 10, "distributed_plan_slice_bytes": 1 << 20}
        name = f"Repeated, {TABLE_TO_CACHE} times a node's cache, nodes: 3, with smaller blocks and slices"
        lines.insert(4, bench.repeated(3, small, name, **finer))
    print(
        f"{web_log.machine()}; {options.rows:,} rows in {table_bytes / 1e6:.0f} MB; {options.delay_ms} ms\n"
    )
    web_log.print_table(["Scan", "Median ms", "MB from the store", "MB in the page caches"], lines)


if __name__ == "__main__":
    main()
