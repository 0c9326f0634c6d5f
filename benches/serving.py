"""Measures a query cache hit beside /ping: alone, under 32 connections, and while every core scans.

    python -m benches.serving [--seconds 9]

The load comes from wrk, which must be installed. Each figure is the median of runs of one second, since
one pause of a virtual machine can decide the 99th percentile of a whole run.
"""

import argparse
import contextlib
import pathlib
import re
import statistics
import subprocess
import tempfile
import threading
import urllib.parse
from collections.abc import Iterator

from benches import web_log
from tests.support.server import Server, build

CACHED = "SELECT k, count() AS c FROM t GROUP BY k ORDER BY c DESC, k LIMIT 10"
SCAN = "SELECT sum(cityHash64(n, k)), uniq(n) FROM t"
MICROSECONDS = {"us": 1, "ms": 1e3, "s": 1e6}


def load(url: str, connections: int, seconds: int) -> list[float]:
    """The median and the 99th percentile in microseconds, and the requests a second."""
    runs = [load_for_a_second(url, connections) for _ in range(seconds)]
    return [statistics.median(figures) for figures in zip(*runs, strict=True)]


def load_for_a_second(url: str, connections: int) -> tuple[float, float, float]:
    command = ["wrk", "--threads=1", f"--connections={connections}", "--duration=1", "--latency", url]
    report = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    if "Non-2xx" in report or "errors" in report:
        raise SystemExit(report)
    median, tail = (
        float(number) * MICROSECONDS[unit]
        for number, unit in re.findall(r" (?:50|99)% +([\d.]+)(\w+)", report)
    )
    return median, tail, float(re.findall(r"Requests/sec: +([\d.]+)", report)[0])


@contextlib.contextmanager
def scanning(server: Server) -> Iterator[None]:
    done = threading.Event()

    def scan() -> None:
        while not done.is_set():
            server.query(SCAN)

    threads = [threading.Thread(target=scan) for _ in range(2)]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        done.set()
        for thread in threads:
            thread.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=int, default=9)
    seconds = parser.parse_args().seconds
    with (
        tempfile.TemporaryDirectory() as scratch,
        Server(build(release=True), pathlib.Path(scratch)) as server,
    ):
        server.query(
            "CREATE TABLE t ORDER BY n AS SELECT number AS n, number % 1000 AS k FROM numbers(20000000)"
        )
        server.query("OPTIMIZE TABLE t")
        hit = urllib.parse.urlencode({"query": CACHED, "use_query_cache": 1, "query_cache_ttl": 3600})
        server.query(CACHED, use_query_cache=1, query_cache_ttl=3600)
        rows = []
        for url in (f"{server.url}/ping", f"{server.url}/?{hit}"):
            (median, idle_tail, _), (_, _, rate) = load(url, 1, seconds), load(url, 32, seconds)
            with scanning(server):
                _, busy_tail, _ = load(url, 1, seconds)
            rows.append([median, rate, idle_tail, busy_tail, busy_tail / idle_tail])
    print(f"{web_log.machine()}\n")
    columns = [
        "",
        "Median, µs",
        "A second, 32 connections",
        "99th percentile, µs",
        "The same while scanning",
        "Times",
    ]
    ratios = [rows[1][0] / rows[0][0], rows[1][1] / rows[0][1], "", "", ""]
    web_log.print_table(columns, [["/ping", *rows[0]], ["A hit", *rows[1]], ["Hit over /ping", *ratios]])


if __name__ == "__main__":
    main()
