"""Times one table in a slow bucket through each cache, beside the same table on local disk.

    python -m benches.page_cache [--rows N] [--runs N]

Then it runs a big GROUP BY against a full page cache, and reports the server's peak memory.
"""

import argparse
import concurrent.futures
import contextlib
import dataclasses
import pathlib
import statistics
import tempfile
import time
from collections.abc import Iterator

from tests.support.server import Server, build
from tests.support.slow_s3 import BUCKET, KEY, SECRET, SlowS3

MIB = 1 << 20
MEMORY_LIMIT = 1536 * MIB
LOOKUPS = 20
COLUMNS = "id UInt64, hash UInt64, amount Float64, tag String"
ROWS = "SELECT number, cityHash64(number), number % 1000 / 7, hex(cityHash64(number, 1)) FROM numbers({})"
PAGE_CACHE = {"use_page_cache_for_disks_without_file_cache": 1}


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    table: str
    settings: dict[str, int]
    is_cold: bool = False


CASES = [
    Case("Local disk", "on_local", {}),
    Case("S3, cold", "on_s3", {"use_parquet_metadata_cache": 0, **PAGE_CACHE}, is_cold=True),
    Case("S3, filesystem cache", "on_cached", {}),
    Case("S3, page cache", "on_s3", PAGE_CACHE),
]


def full_scan(table: str, _rows: int) -> list[str]:
    return [f"SELECT max(id), max(hash), max(amount), sum(length(tag)) FROM {table}"]


def lookups(table: str, rows: int) -> list[str]:
    return [f"SELECT * FROM {table} WHERE id = {each * 7_654_321 % rows}" for each in range(1, LOOKUPS + 1)]


@contextlib.contextmanager
def running(binary: pathlib.Path, folder: pathlib.Path, s3: SlowS3, **config: object) -> Iterator[Server]:
    endpoint = f"{s3.url}/{BUCKET}/tables/"
    disks = {
        "s3": {"type": "s3", "endpoint": endpoint, "access_key_id": KEY, "secret_access_key": SECRET},
        "cached": {"type": "cache", "disk": "s3", "path": "segments", "max_size": "10G"},
    }
    config = {"storage_configuration": {"disks": disks}, "page_cache_max_size": "4G", **config}
    # One server writes, so it need not look for another's commits in the middle of a timing.
    with Server(binary, folder, config, {"table_refresh_interval_ms": 3_600_000}) as server:
        yield server


def load(server: Server, table: str, disk: str, rows: int) -> None:
    server.query(f"CREATE TABLE {table} ({COLUMNS}) ENGINE = MergeTree ORDER BY id SETTINGS disk = '{disk}'")
    server.query(f"SYSTEM STOP MERGES {table}")
    server.query(f"INSERT INTO {table} {ROWS.format(rows)}")


def compare(server: Server, s3: SlowS3, rows: int, runs: int) -> None:
    print("| Work | Table | Median ms | GETs | MiB fetched | Over local |\n|---|---|--:|--:|--:|--:|")
    for title, work in [("Full scan", full_scan), (f"{LOOKUPS} lookups by key", lookups)]:
        times: dict[str, list[float]] = {case.name: [] for case in CASES}
        traffic, answers = {}, set()
        # The cases take turns, so that a busy moment slows them all alike. The first round only warms.
        for _ in range(runs + 1):
            for case in CASES:
                if case.is_cold:
                    server.query("SYSTEM DROP PAGE CACHE")
                s3.counts.clear()
                started = time.perf_counter()
                answers.add(tuple(server.query(sql, **case.settings) for sql in work(case.table, rows)))
                times[case.name].append((time.perf_counter() - started) * 1000)
                traffic[case.name] = f"{s3.counts['GET']} | {s3.counts['bytes_read'] / MIB:.0f}"
        if len(answers) != 1:
            raise SystemExit(f"The answers differ: {answers}")
        medians = {name: statistics.median(each[1:]) for name, each in times.items()}
        for name, median in medians.items():
            ratio = median / medians[CASES[0].name]
            print(f"| {title} | {name} | {median:.0f} | {traffic[name]} | {ratio:.2f} |")


def scaling(server: Server, rows: int, runs: int) -> None:
    """Small blocks make the lookups many."""
    settings = {**PAGE_CACHE, "page_cache_block_size": 4096, "max_threads": 1}
    (sql,) = full_scan("on_s3", rows)
    server.query(sql, **settings)
    print("\n| Clients of one thread each | Page-cached scans a second |\n|--:|--:|")
    for clients in (1, 2):
        with concurrent.futures.ThreadPoolExecutor(clients) as pool:
            started = time.perf_counter()
            list(pool.map(lambda _: server.query(sql, **settings), range(clients * runs)))
            print(f"| {clients} | {clients * runs / (time.perf_counter() - started):.2f} |")


def pressure(server: Server, rows: int) -> None:
    def cached() -> int:
        return int(server.query("SELECT value FROM system.metrics WHERE metric = 'PageCacheBytes'")) // MIB

    # Each block size caches the table anew.
    for extra in range(MEMORY_LIMIT // (rows * 20) + 1):
        server.query("SYSTEM PREWARM PAGE CACHE on_s3", page_cache_block_size=MIB + extra)
    before, groups = cached(), 4 * rows
    answer = server.query(
        f"SELECT count() FROM (SELECT number * 7 AS k, count() FROM numbers({groups}) GROUP BY k)"
    )
    print(f"\nUnder a limit of {MEMORY_LIMIT // MIB} MiB, a GROUP BY made {int(answer):,} groups.")
    print(f"The page cache went from {before} to {cached()} MiB.")
    print(f"Peak resident memory was {server.peak_memory() / MEMORY_LIMIT:.0%} of the limit.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--runs", type=int, default=7)
    arguments = parser.parse_args()
    binary = build(release=True)
    with tempfile.TemporaryDirectory() as name, SlowS3(pathlib.Path(name) / "s3", delay_ms=20) as s3:
        folder = pathlib.Path(name) / "server"
        with running(binary, folder, s3) as server:
            for table, disk in [("on_local", "default"), ("on_s3", "s3"), ("on_cached", "cached")]:
                load(server, table, disk, arguments.rows)
            compare(server, s3, arguments.rows, arguments.runs)
            scaling(server, arguments.rows, arguments.runs)
        with running(binary, folder, s3, max_server_memory_usage=MEMORY_LIMIT) as server:
            pressure(server, arguments.rows)


if __name__ == "__main__":
    main()
