"""Times a scan, and watches its memory, at one size and at ten times that size.

    python -m benches.scaling [--rows 10000000] [--runs 5]

The table is on local disk and every cache is off, so that resident memory is the scan's own.
"""

import argparse
import functools
import pathlib
import tempfile

from benches import web_log
from benches.web_log import median_ms
from tests.support.server import Server, build

ROWS = "SELECT number AS n, toUInt16(intHash32(number) % 1000) AS k, number % 977 / 7 AS x FROM numbers({})"
SCAN = "SELECT sum(c), count() FROM (SELECT k, count() AS c, avg(x), max(n) FROM t GROUP BY k HAVING avg(x) + max(n) > 0)"


def measure(binary: pathlib.Path, rows: int, runs: int) -> list[float]:
    with tempfile.TemporaryDirectory() as scratch:
        with Server(binary, pathlib.Path(scratch)) as server:
            server.query(
                "CREATE TABLE t (n UInt64, k UInt16, x Float64) ORDER BY n SETTINGS max_bytes_to_merge_at_max_space_in_pool = 1"
            )
            server.query(f"INSERT INTO t {ROWS.format(rows)}")
        with Server(binary, pathlib.Path(scratch)) as server:
            web_log.require_same([[str(rows), "1000"]], web_log.parse_rows(server.query(SCAN)), SCAN)
            return [median_ms(functools.partial(server.query, SCAN), runs), server.peak_memory() / 2**20]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    binary, sizes = build(release=True), (options.rows, 10 * options.rows)
    small, large = (measure(binary, rows, options.runs) for rows in sizes)
    ratios = [b / a for a, b in zip(small, large, strict=True)]
    print(f"{web_log.machine()}\n")
    lines = [[f"{sizes[0]:,}", *small], [f"{sizes[1]:,}", *large], ["Ratio", *ratios]]
    web_log.print_table(["Rows", "Median ms", "Peak resident MiB"], lines)


if __name__ == "__main__":
    main()
