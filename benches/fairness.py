"""Times short queries on an idle server, and beside clients that send heavy scans without a pause.

python -m benches.fairness [--rows 5000000] [--scans 8] [--keep DIRECTORY]
"""

import argparse
import concurrent.futures
import pathlib
import statistics
import tempfile
import threading
import time

from benches import live_dashboard, tables, web_log

HEAVY = "SELECT lower(body) AS b, count() AS c FROM logs GROUP BY b ORDER BY c DESC LIMIT 5"
SAMPLES = 60


def sample(dashboard: live_dashboard.Dashboard, sql: str) -> list[float]:
    times = []
    with live_dashboard.connected(dashboard.both.server) as connection:
        for _ in range(SAMPLES):
            time.sleep(0.02)
            times.append(live_dashboard.ask(connection, sql).ms)
    return [statistics.median(times), statistics.quantiles(times, n=20)[-1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--scans", type=int, default=8)
    parser.add_argument("--keep", type=pathlib.Path, help="keeps the generated files here for the next run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.keep or pathlib.Path(temporary)).resolve()
        with tables.empty(0, folder) as both:
            dashboard = live_dashboard.Dashboard(both, folder, [1], options.rows, has_peer=False)
            queries = {"A cached panel": dashboard.sql(1), "SELECT 1": "SELECT 1"}
            both.server.query(HEAVY)
            idle = [sample(dashboard, sql)[0] for sql in queries.values()]
            stop = threading.Event()

            def scan() -> None:
                while not stop.is_set():
                    both.server.query(HEAVY)

            with concurrent.futures.ThreadPoolExecutor(options.scans) as pool:
                scans = [pool.submit(scan) for _ in range(options.scans)]
                try:
                    time.sleep(1)
                    busy = [sample(dashboard, sql) for sql in queries.values()]
                finally:
                    stop.set()
            for finished in scans:
                finished.result()
    print(f"{options.rows:,} rows, {options.scans} scans, {web_log.machine()}; ms\n")
    lines = [
        [name, alone, median, slow, median / alone]
        for name, alone, (median, slow) in zip(queries, idle, busy, strict=True)
    ]
    web_log.print_table(["Query", "Idle", "Beside the scans", "95th percentile", "Over idle"], lines)


if __name__ == "__main__":
    main()
