"""Measures what opening a table and committing to it cost as its history grows.

    python -m benches.commits [--commits 10000] [--s3]

Each commit is an INSERT of one row. Opening is the first query of a server that has just started.
"""

import argparse
import contextlib
import pathlib
import statistics
import sys
import tempfile
import time
from collections.abc import Callable

from tests.support.server import Server, build
from tests.support.slow_s3 import SlowS3

SAMPLES = 48
RESTARTS = 16


def milliseconds(server: Server, sql: str) -> float:
    start = time.perf_counter()
    server.query(sql)
    return (time.perf_counter() - start) * 1000


def insert(server: Server) -> float:
    return milliseconds(server, "INSERT INTO t VALUES (1, 'a row')")


def measure(start: Callable[[], Server]) -> tuple[float, float]:
    """The median times. Each restart follows one more commit, so all distances to a checkpoint count."""
    openings = []
    for _ in range(RESTARTS):
        with start() as server:
            openings.append(milliseconds(server, "DESCRIBE t"))
            insert(server)
    with start() as server:
        return statistics.median(openings), statistics.median(insert(server) for _ in range(SAMPLES))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--commits", type=int, default=10_000)
    parser.add_argument("--s3", action="store_true", help="use SeaweedFS instead of a local folder")
    options = parser.parse_args()
    binary, results = build(release=True), []
    with contextlib.ExitStack() as stack:
        directory = pathlib.Path(stack.enter_context(tempfile.TemporaryDirectory()))
        config = (
            stack.enter_context(SlowS3(directory / "s3", delay_ms=0)).diskless_config() if options.s3 else {}
        )

        def start() -> Server:
            return Server(binary, directory / "server", config)

        print("| Commits | Open, ms | INSERT, ms |\n|---|---|---|")
        for history, more in (100, 100), (options.commits, options.commits - 100 - RESTARTS - SAMPLES):
            with start() as server:
                server.query("CREATE TABLE IF NOT EXISTS t (k UInt64, v String) ORDER BY k")
                for _ in range(more):
                    insert(server)
                server.query("OPTIMIZE TABLE t")
            results.append(measure(start))
            print(f"| {history:,} | {results[-1][0]:.2f} | {results[-1][1]:.2f} |", flush=True)
    return 0 if all(late <= 2 * early for early, late in zip(*results, strict=True)) else 1


if __name__ == "__main__":
    sys.exit(main())
