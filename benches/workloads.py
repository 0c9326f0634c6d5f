"""Times queries on an application log and on a wide table of page views, beside a hot ClickHouse.

    python -m benches.workloads [--rows 5000000] [--runs 5] [--only logs] [--keep DIRECTORY]

Hothouse reads a bucket through warm page and columns caches. ClickHouse reads local disk, at the better
of its columns cache on and off. Neither caches results, states or conditions.
"""

import argparse
import functools
import pathlib
import statistics
import tempfile

from benches import live_dashboard, tables, web_log
from benches.web_log import SQL, median_ms, parse_rows, require_same

WORKLOADS = {"logs": ["log_queries"], "visits": ["visit_queries", "other_visit_queries"]}
# Their answers differ within their error, so only the keys are compared.
ESTIMATES = ("uniq(", "quantileTDigest(")


def load(both: tables.Tables, folder: pathlib.Path, table: str, rows: int) -> None:
    files = web_log.file_function(web_log.write_files(both.clickhouse, folder, rows, table))
    if table == "logs":
        definition = f"({live_dashboard.STRUCTURE}) ENGINE = {live_dashboard.ENGINES['logs']}"
    else:
        query = web_log.generating_query(0, 1, table)
        columns = parse_rows(both.clickhouse.query(f"DESCRIBE ({query})", "TabSeparatedRaw").bytes())
        structure = ", ".join(f"{name} {type_name}" for name, type_name, *_ in columns)
        definition = f"({structure}) ENGINE = MergeTree ORDER BY (site, day, visitor, at)"
    for run in (both.server.query, both.clickhouse.query):
        run(f"CREATE TABLE {table} {definition}")
        run(f"INSERT INTO {table} SELECT * FROM {files}")
        run(f"OPTIMIZE TABLE {table} FINAL")
    both.clickhouse.query("SET use_query_condition_cache = 0")


def measure(both: tables.Tables, sql: str, runs: int) -> list[float]:
    expected, found = parse_rows(both.ask_clickhouse(sql, 1)), parse_rows(both.server.query(sql))
    if any(function in sql for function in ESTIMATES):
        expected, found = ([row[:1] for row in rows] for rows in (expected, found))
    require_same(expected, found, sql)
    peer = min(median_ms(functools.partial(both.ask_clickhouse, sql, cache), runs) for cache in (0, 1))
    own = median_ms(functools.partial(both.server.query, sql), runs)
    return [peer, own, own / peer]


def report(both: tables.Tables, name: str, runs: int) -> None:
    rows = [measure(both, sql, runs) for sql in (SQL / f"{name}.sql").read_text().splitlines()]
    mean = ["Geometric mean", "", "", statistics.geometric_mean(row[2] for row in rows)]
    numbered = ([number, *row] for number, row in enumerate(rows, 1))
    web_log.print_table([name, "ClickHouse", "Hothouse", "Ratio"], [*numbered, mean])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--only", choices=WORKLOADS)
    parser.add_argument("--keep", type=pathlib.Path, help="keeps the generated files here for the next run")
    options = parser.parse_args()
    print(f"{options.rows:,} rows, {web_log.machine()}; median ms\n")
    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.keep or pathlib.Path(temporary)).resolve()
        with tables.empty(0, folder) as both:
            for table in [options.only] if options.only else WORKLOADS:
                load(both, folder, table, options.rows)
                for name in WORKLOADS[table]:
                    report(both, name, options.runs)


if __name__ == "__main__":
    main()
