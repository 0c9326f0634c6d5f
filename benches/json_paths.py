"""Times aggregates on a path of a JSON column, beside the same on a plain column and beside ClickHouse.

    python -m benches.json_paths [--rows 3000000] [--runs 7]

The tables are placed and cached as in benches.workloads.
"""

import argparse
import pathlib
import tempfile

from benches import tables, web_log, workloads

FILL = """INSERT INTO events SELECT number, intHash32(number) % 1000 AS ms, concat('page', toString(ms % 50)) AS page,
    concat('{"ms":', toString(ms), ',"typed":', toString(ms), ',"view":{"page":"', page, '"},"rare',
        toString(number % 10000), '":1}') FROM numbers(ROWS)"""
PATHS = {
    "A typed path": ("SELECT sum({}) FROM events", "doc.typed", "ms"),
    "A number at another path": ("SELECT sum({}) FROM events", "doc.ms.:Int64", "ms"),
    "The same, by a cast": ("SELECT sum({}) FROM events", "doc.ms::Int64", "ms"),
    "GROUP BY a string": (
        "SELECT {} AS p, count() FROM events GROUP BY p ORDER BY p",
        "doc.view.page.:String",
        "page",
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=3_000_000)
    parser.add_argument("--runs", type=int, default=7)
    options = parser.parse_args()
    rows: list[list[object]] = []
    with tempfile.TemporaryDirectory() as folder, tables.empty(0, pathlib.Path(folder)) as both:
        for run in (both.server.query, both.clickhouse.query):
            run(
                "CREATE TABLE events (id UInt64, ms Int64, page String, doc JSON(typed Int64, max_dynamic_paths = 32)) ENGINE = MergeTree ORDER BY id"
            )
            run(FILL.replace("ROWS", str(options.rows)))
            run("OPTIMIZE TABLE events FINAL")
        for name, (sql, path, column) in PATHS.items():
            on_path, on_column = (
                workloads.measure(both, sql.format(it), options.runs) for it in (path, column)
            )
            rows.append([name, *on_path, on_path[1] / on_column[1]])
    print(f"{options.rows:,} rows, {web_log.machine()}; median ms\n")
    web_log.print_table(["Query", "ClickHouse", "Hothouse", "Ratio", "Over a plain column"], rows)


if __name__ == "__main__":
    main()
