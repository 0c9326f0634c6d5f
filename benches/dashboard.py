"""Times the 16 dashboard queries over Parquet in S3, beside ClickHouse reading the same bucket.

    python -m benches.dashboard [--rows 10000000] [--delay-ms 20] [--runs 3] [--keep DIRECTORY]

It builds the release binary, starts SeaweedFS behind a proxy that adds latency, and first checks
every answer against ClickHouse's, through each of the three clients.
"""

import argparse
import datetime
import functools
import pathlib
import statistics
import subprocess
import tempfile
from collections.abc import Iterable, Sequence

import clickhouse_connect
import clickhouse_driver
from chdb import session

from benches import web_log
from benches.web_log import QUERIES, median_ms, parse_rows, require_same
from tests.support.server import Server, build
from tests.support.slow_s3 import BUCKET, KEY, SECRET, SlowS3

CONFIG = {"page_cache_max_size": "4G"}
PROFILE = {"use_page_cache_for_object_storage": 1}
COLUMNS = ["Query", "ClickHouse", "Cold", "GETs", "MB", "Page-cached", "GETs", "Result-cached"]


def as_text(rows: Iterable[Sequence[object]], types: list[str]) -> list[list[str]]:
    def cell(value: object, type_name: str) -> str:
        if not isinstance(value, datetime.datetime):
            return str(value)
        has_fraction = "DateTime64(3" in type_name or value.microsecond
        return f"{value:%F %T.%f}"[:-3] if has_fraction else f"{value:%F %T}"

    return [[cell(*pair) for pair in zip(row, types, strict=True)] for row in rows]


def check_clients(server: Server, clickhouse: session.Session, queries: list[str]) -> None:
    native = clickhouse_driver.Client("127.0.0.1", server.tcp_port, compression="lz4")
    http = clickhouse_connect.get_client(host="127.0.0.1", port=server.http_port)
    too_new = 0
    for number, sql in enumerate(queries, 1):
        _, types, *expected = parse_rows(clickhouse.query(sql, "TabSeparatedWithNamesAndTypes").bytes())
        require_same(expected, as_text(native.execute(sql), types), f"query {number}, clickhouse-driver")
        require_same(
            expected, as_text(http.query(sql).result_rows, types), f"query {number}, clickhouse-connect"
        )
        if any("DateTime64" in name for name in types):
            too_new += 1
            continue
        command = ["clickhouse-client", "--host=127.0.0.1", f"--port={server.tcp_port}", "--query", sql]
        output = subprocess.run(command, check=True, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE).stdout
        require_same(expected, parse_rows(output), f"query {number}, clickhouse-client")
    print(
        f"All answers are ClickHouse's, through three clients ({too_new} need a newer clickhouse-client).\n"
    )


def measure(server: Server, clickhouse: session.Session, s3: SlowS3, sql: str, runs: int) -> list[float]:
    def forget() -> None:
        server.query("SYSTEM DROP PAGE CACHE")
        s3.counts.clear()

    peer = median_ms(lambda: clickhouse.query(sql, "TabSeparated"), runs)
    cold = median_ms(lambda: server.query(sql), runs, before=forget)
    cold_gets, cold_bytes = s3.counts["GET"], s3.counts["bytes_read"]
    warm = median_ms(lambda: server.query(sql), runs, before=s3.counts.clear)
    warm_gets = s3.counts["GET"]
    from_query_cache = functools.partial(server.query, sql, use_query_cache=1)
    from_query_cache()
    return [peer, cold, cold_gets, round(cold_bytes / 1e6), warm, warm_gets, median_ms(from_query_cache, 21)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--delay-ms", type=float, default=20)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--keep", type=pathlib.Path, help="keeps the generated files here for the next run")
    options = parser.parse_args()

    binary = build(release=True)
    with tempfile.TemporaryDirectory() as temporary:
        scratch = pathlib.Path(temporary)
        clickhouse = web_log.open_clickhouse(scratch / "clickhouse")
        with (
            SlowS3(scratch / "s3", options.delay_ms) as s3,
            Server(binary, scratch / "hothouse", CONFIG, PROFILE) as server,
        ):
            for file in web_log.write_files(clickhouse, options.keep or scratch / "files", options.rows):
                s3.put(f"requests/{file.name}", file)
            source = f"s3('{s3.url}/{BUCKET}/requests/*.parquet', '{KEY}', '{SECRET}')"
            queries = [sql.replace("FROM requests", f"FROM {source}") for sql in QUERIES]
            check_clients(server, clickhouse, queries)
            rows = [measure(server, clickhouse, s3, sql, options.runs) for sql in queries]

    def ratio(column: int) -> str:
        return f"{statistics.geometric_mean(row[column] / row[0] for row in rows):.2g}"

    print(f"{options.rows:,} rows, {options.delay_ms:g} ms added latency, {web_log.machine()}; median ms\n")
    summary = ["Geometric mean over ClickHouse", 1, ratio(1), "", "", ratio(4), "", ratio(6)]
    web_log.print_table(COLUMNS, [*([number, *row] for number, row in enumerate(rows, 1)), summary])


if __name__ == "__main__":
    main()
