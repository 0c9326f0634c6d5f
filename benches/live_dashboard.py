"""Refreshes eight panels over a moving window of a growing table, beside ClickHouse on local disk.

    python -m benches.live_dashboard [--rows 10000000] [--refreshes 15] [--keep DIRECTORY]

Before each refresh 1,000 rows are appended and the window moves with them. It covers 95% of the
table. As in Grafana, the step of the time series grows with the window, to about 700 points.
ClickHouse's time for a panel is the better of its columns cache on and off.
"""

import argparse
import json
import pathlib
import statistics
import time
from collections.abc import Callable

from benches import tables, web_log
from benches.web_log import SQL, parse_rows, require_same
from tests.support.server import OPENER

PANELS = (SQL / "panels.sql").read_text().splitlines()
NEW_ROWS = 1000
FIRST_SECOND, ROWS_PER_SECOND = 1_704_067_200, 4
COLUMNS = ["Panel", "ClickHouse", "Hothouse", "Times faster", "Rows read"]


def timed(run: Callable[..., bytes], *arguments: object) -> tuple[bytes, float]:
    start = time.perf_counter()
    answer = run(*arguments)
    return answer, (time.perf_counter() - start) * 1000


def refresh(both: tables.Tables, rows: int, window_rows: int) -> list[list[float]]:
    """For each panel: ClickHouse's two times, Hothouse's time, and the rows that Hothouse read."""
    start, end = (FIRST_SECOND + row // ROWS_PER_SECOND for row in (rows - window_rows, rows))
    window = f"ts >= toDateTime({start}) AND ts <= toDateTime({end})"
    queries = [
        panel.format(window=window, step=max(1, round((end - start) / 3600 / 700))) for panel in PANELS
    ]
    rows_read = []

    def ask(sql: str) -> bytes:
        url = f"{both.server.url}/?use_partial_aggregate_cache=1&wait_end_of_query=1"
        with OPENER.open(url, sql.encode()) as reply:
            rows_read.append(int(json.loads(reply.headers["X-ClickHouse-Summary"])["read_rows"]))
            return bytes(reply.read())

    own = [timed(ask, sql) for sql in queries]
    results = []
    for sql, (answer, milliseconds), read in zip(queries, own, rows_read, strict=True):
        (expected, uncached), (_, cached) = (timed(both.ask_clickhouse, sql, cache) for cache in (0, 1))
        require_same(parse_rows(expected), parse_rows(answer), sql)
        results.append([uncached, cached, milliseconds, read])
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--refreshes", type=int, default=15)
    parser.add_argument("--delay-ms", type=float, default=20)
    parser.add_argument("--keep", type=pathlib.Path, help="keeps the generated files here for the next run")
    options = parser.parse_args()
    window_rows, refreshes = options.rows * 95 // 100, []
    with tables.loaded(options.rows, options.delay_ms, options.keep) as both:
        first = refresh(both, options.rows, window_rows)
        for rows in range(options.rows, options.rows + options.refreshes * NEW_ROWS, NEW_ROWS):
            for run in (both.clickhouse.query, both.server.query):
                run(f"INSERT INTO requests {web_log.generating_query(rows, NEW_ROWS)}")
            refreshes.append(refresh(both, rows + NEW_ROWS, window_rows))

    panels = []
    for runs in zip(*refreshes, strict=True):
        uncached, cached, own, read = map(statistics.median, zip(*runs, strict=True))
        panels.append([min(uncached, cached), own, read])
    panels.append([sum(column) for column in zip(*panels, strict=True)])
    names = [*range(1, len(PANELS) + 1), "A refresh"]
    print(f"{options.rows:,} rows, {options.delay_ms:g} ms added latency, {web_log.machine()}; median ms\n")
    lines = [
        [name, peer, own, peer / own, f"{read:,.0f}"]
        for name, (peer, own, read) in zip(names, panels, strict=True)
    ]
    web_log.print_table(COLUMNS, lines)
    print(f"A panel read {panels[-1][2] / len(PANELS) / window_rows:.2%} of the window's rows.")
    print(f"The first refresh, with empty caches, took {sum(panel[2] for panel in first):.0f} ms.")


if __name__ == "__main__":
    main()
