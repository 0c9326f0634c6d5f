"""Times queries on a table in S3, with warm caches, beside ClickHouse's hot table on local disk.

    python -m benches.hot_table [--rows 10000000] [--runs 7] [--keep DIRECTORY]

ClickHouse's time is the better of its columns cache on and off. Hothouse runs with the query cache
and the partial aggregate cache off, and then with the partial aggregate cache on.
"""

import argparse
import functools
import pathlib
import statistics

from benches import tables, web_log
from benches.web_log import QUERIES, SQL, median_ms, parse_rows, require_same

COLUMNS = ["Query", "ClickHouse", "Hothouse", "Ratio", "With cached states"]


def measure(both: tables.Tables, sql: str, runs: int) -> list[float]:
    expected = parse_rows(both.ask_clickhouse(sql, 1))
    peer = min(median_ms(functools.partial(both.ask_clickhouse, sql, cache), runs) for cache in (0, 1))
    own = []
    for states in (0, 1):
        ask = functools.partial(both.server.query, sql, use_partial_aggregate_cache=states)
        for _ in range(2):
            require_same(expected, parse_rows(ask()), sql)
        own.append(median_ms(ask, runs))
    return [peer, own[0], own[0] / peer, own[1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--runs", type=int, default=7)
    parser.add_argument("--keep", type=pathlib.Path, help="keeps the generated files here for the next run")
    options = parser.parse_args()
    with tables.loaded(options.rows, 0, options.keep) as both:
        print(f"{options.rows:,} rows, {web_log.machine()}; median ms")
        print(
            f"Loading took {both.hothouse_load_seconds:.1f} s, and ClickHouse {both.clickhouse_load_seconds:.1f} s.\n"
        )
        for queries in (QUERIES, (SQL / "others.sql").read_text().splitlines()):
            rows = [measure(both, sql, options.runs) for sql in queries]
            mean = statistics.geometric_mean(row[2] for row in rows)
            numbered = ([number, *row] for number, row in enumerate(rows, 1))
            web_log.print_table(COLUMNS, [*numbered, ["Geometric mean", "", "", mean, ""]])


if __name__ == "__main__":
    main()
