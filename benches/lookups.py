"""Finds one trace, one session and one rare word through skip indexes, on cold servers that read one bucket.

    python -m benches.lookups [--rows 5000000] [--runs 3] [--delay-ms 20] [--keep DIRECTORY]

Each run looks for other values, after the caches of data, indexes and footers were emptied.
"""

import argparse
import pathlib
import statistics
import tempfile
import time

from benches import live_dashboard, tables, web_log
from benches.web_log import parse_rows, require_same
from tests.support.slow_s3 import BUCKET, KEY, SECRET

INDEXES = """
    INDEX by_trace trace_id TYPE bloom_filter(0.001) GRANULARITY 1,
    INDEX by_session session TYPE bloom_filter(0.01) GRANULARITY 1,
    INDEX by_word body TYPE tokenbf_v1(32768, 3, 0) GRANULARITY 1"""
# Each with the query that picks values which are rare.
LOOKUPS = {
    "A trace id": ("trace_id = '{}'", "trace_id"),
    "A UUID": ("session = '{}'", "session"),
    "A word": ("hasToken(body, '{}')", "extract(body, 'id=([0-9]+)')"),
}
OWN_CACHES = ("PAGE", "COLUMNS", "PARQUET METADATA")
PEER_CACHES = ("MARK", "INDEX MARK", "INDEX UNCOMPRESSED", "UNCOMPRESSED", "QUERY CONDITION")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--delay-ms", type=float, default=20)
    parser.add_argument("--keep", type=pathlib.Path, help="keeps the generated files here for the next run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.keep or pathlib.Path(temporary)).resolve()
        with tables.empty(options.delay_ms, folder) as both:
            files = web_log.file_function(web_log.write_files(both.clickhouse, folder, options.rows, "logs"))
            create = f"CREATE TABLE logs ({live_dashboard.STRUCTURE}, {INDEXES}) ENGINE = {live_dashboard.ENGINES['logs']}"
            disk = (
                f"disk(type = s3, endpoint = '{both.s3.url}/{BUCKET}/peer/', "
                f"access_key_id = '{KEY}', secret_access_key = '{SECRET}')"
            )
            both.server.query(create)
            both.clickhouse.query(f"{create} SETTINGS disk = {disk}")
            for run in (both.server.query, both.clickhouse.query):
                run(f"INSERT INTO logs SELECT * FROM {files}")
                run("OPTIMIZE TABLE logs FINAL")
            lines = [[name, *measure(both, *lookup, options)] for name, lookup in LOOKUPS.items()]
    print(f"{options.rows:,} rows, {options.delay_ms:g} ms added latency, {web_log.machine()}; median ms\n")
    web_log.print_table(["Lookup", "ClickHouse", "Hothouse", "Ratio", "Share read, at worst"], lines)


def measure(both: tables.Tables, condition: str, value: str, options: argparse.Namespace) -> list[object]:
    rare = f"SELECT {value} AS v FROM logs GROUP BY v HAVING count() <= 8 ORDER BY cityHash64(v) LIMIT {options.runs}"
    peer, own, shares = [], [], []
    for (wanted,) in both.server.rows(rare):
        sql = f"SELECT at, service, body FROM logs WHERE {condition.format(wanted)} ORDER BY ALL"
        for cache in PEER_CACHES:
            both.clickhouse.query(f"SYSTEM DROP {cache} CACHE")
        start = time.perf_counter()
        expected = both.ask_clickhouse(sql, 0)
        peer.append((time.perf_counter() - start) * 1000)
        for cache in OWN_CACHES:
            both.server.query(f"SYSTEM DROP {cache} CACHE")
        with live_dashboard.connected(both.server) as connection:
            answer = live_dashboard.ask(connection, sql, cached=False)
        require_same(parse_rows(expected), parse_rows(answer.text), sql)
        own.append(answer.ms)
        shares.append(answer.rows_read / options.rows)
    medians = [statistics.median(times) for times in (peer, own)]
    return [*medians, medians[1] / medians[0], f"{max(shares):.2%}"]


if __name__ == "__main__":
    main()
