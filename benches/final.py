"""Times queries with FINAL, with warm caches, beside ClickHouse's table on local disk.

    python -m benches.final [--rows 10000000] [--runs 7] [--only WORD]

Both get the same inserts, and merge nothing. ClickHouse's time is the better of its columns cache on and off.
"""

import argparse
import dataclasses
import functools
import os
import pathlib
import statistics
import tempfile
import time
from collections.abc import Callable

from benches import tables, web_log
from benches.web_log import median_ms, parse_rows, require_same

COLUMNS = ["Table", "Parts", "Query", "ClickHouse", "Hothouse", "Ratio", "Ratio of CPU time"]


@dataclasses.dataclass
class Shape:
    name: str
    definition: str
    # A row of the entity `id`, as written by the insert number `part`.
    row: str
    queries: list[str]


SHAPES = [
    Shape(
        "Replacing, a number",
        "(id UInt64, version UInt32, kind UInt8, amount UInt32) ENGINE = ReplacingMergeTree(version) ORDER BY id",
        "id, part, (id + part) % 7, (id * 31 + part) % 1000",
        [
            "SELECT count(), sum(amount) FROM t FINAL",
            "SELECT kind, max(amount) FROM t FINAL WHERE amount > 900 GROUP BY kind ORDER BY kind",
        ],
    ),
    Shape(
        "Replacing, strings",
        "(project LowCardinality(String), at DateTime, trace String, version UInt32, deleted UInt8, name String)"
        " ENGINE = ReplacingMergeTree(version, deleted) ORDER BY (project, toDate(at), trace)",
        "concat('project-number-', toString(id % 20)), 1700000000 + id % 997 * 2000, hex(MD5(toString(id))), part,"
        " (id + part) % 50 = 0, concat('span ', toString((id + part) % 100))",
        [
            "SELECT name, count() FROM t FINAL GROUP BY name ORDER BY name",
            "SELECT count(), max(name) FROM t FINAL WHERE project = 'project-number-3'",
        ],
    ),
    Shape(
        "Summing",
        "(site UInt32, hour DateTime, hits UInt64, bytes UInt64) ENGINE = SummingMergeTree ORDER BY (site, hour)",
        "id % 5000, 1700000000 + intDiv(id, 5000) * 3600, 1 + id % 3, id % 1000",
        ["SELECT count(), max(hits), sum(bytes) FROM t FINAL"],
    ),
    Shape(
        "Collapsing",
        "(id UInt64, amount UInt32, sign Int8) ENGINE = CollapsingMergeTree(sign) ORDER BY id",
        "id, id % 1000, if(part % 2 = 0, 1, -1)",
        ["SELECT count(), sum(amount) FROM t FINAL"],
    ),
]


def layouts(rows: int) -> dict[str, list[str]]:
    """For each layout, the ids of each of its parts."""

    def scattered(count: int, among: int, part: int) -> str:
        return f"SELECT (number * 7919 + {part} * {among // 9}) % {among} AS id FROM numbers({count})"

    whole = f"SELECT number AS id FROM numbers({rows})"
    return {
        "8 alike": [scattered(rows // 8, rows // 2, part) for part in range(8)],
        "1 large, 4 small": [whole, *(scattered(rows // 200, rows, part) for part in range(1, 5))],
        "1": [whole],
    }


def cpu_seconds(process: int) -> float:
    fields = pathlib.Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def timed(ask: Callable[[], object], cpu: Callable[[], float], runs: int) -> tuple[float, float]:
    before = cpu()
    return median_ms(ask, runs), cpu() - before


def measure(both: tables.Tables, sql: str, runs: int) -> list[float]:
    expected = parse_rows(both.ask_clickhouse(sql, 1))
    ask = functools.partial(both.server.query, sql)
    for _ in range(2):
        require_same(expected, parse_rows(ask()), sql)
    peer, peer_cpu = min(
        timed(functools.partial(both.ask_clickhouse, sql, cache), time.process_time, runs) for cache in (0, 1)
    )
    own, own_cpu = timed(ask, lambda: cpu_seconds(both.server.process.pid), runs)
    return [peer, own, own / peer, own_cpu / peer_cpu]


def load(both: tables.Tables, shape: Shape, parts: list[str]) -> None:
    one_part = "SETTINGS min_insert_block_size_rows = 1000000000, min_insert_block_size_bytes = 0, max_insert_threads = 1"
    for run in (both.server.query, both.clickhouse.query):
        run(f"CREATE OR REPLACE TABLE t {shape.definition}")
        run("SYSTEM STOP MERGES t")
        for part, ids in enumerate(parts):
            run(f"INSERT INTO t WITH {part} AS part SELECT {shape.row} FROM ({ids}) {one_part}")
            if part == 0:
                for sql in ("SYSTEM START MERGES t", "OPTIMIZE TABLE t", "SYSTEM STOP MERGES t"):
                    run(sql)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--runs", type=int, default=7)
    parser.add_argument("--only", default="", help="runs the tables whose names have this word")
    options = parser.parse_args()
    results: list[tuple[list[object], list[float]]] = []
    with tempfile.TemporaryDirectory() as temporary, tables.empty(0, pathlib.Path(temporary)) as both:
        for shape in (shape for shape in SHAPES if options.only in shape.name):
            for layout, parts in layouts(options.rows).items():
                load(both, shape, parts)
                for number, sql in enumerate(shape.queries, 1):
                    results.append(([shape.name, layout, number], measure(both, sql, options.runs)))
    print(f"{options.rows:,} rows, {web_log.machine()}; median ms\n")
    means = [statistics.geometric_mean(max(times[column], 0.01) for _, times in results) for column in (2, 3)]
    rows = [[*labels, *times] for labels, times in results]
    web_log.print_table(COLUMNS, [*rows, ["Geometric mean", "", "", "", "", *means]])


if __name__ == "__main__":
    main()
