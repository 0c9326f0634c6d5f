"""Refreshes the panels of sql/panels.sql over a moving window of a growing log, beside a hot ClickHouse.

    python -m benches.live_dashboard [--rows 5000000] [--refreshes 15] [--panels 1,5,7] [--keep DIRECTORY]

Before each refresh 600 rows arrive, and the window moves with them. It covers 95% of the loaded rows.
Hothouse reads a bucket. ClickHouse reads local disk, at the better of its columns cache on and off.
Neither caches results. If panel 1 is chosen, it is then refreshed after a merge, late rows, a DELETE
and a crash.
"""

import argparse
import contextlib
import dataclasses
import http.client
import json
import pathlib
import re
import shutil
import signal
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence

from benches import tables, web_log
from benches.web_log import SQL, parse_rows, require_same
from tests.support.server import Server
from tests.support.slow_s3 import BUCKET, KEY, SECRET

LINES = (SQL / "panels.sql").read_text().splitlines()
PANELS = dict(enumerate((line for line in LINES if not line.startswith("--")), 1))
FIRST_SECOND, ROWS_PER_SECOND = 1_704_067_200, 20
NEW_ROWS = 600
SMALL_SHARE = 0.05
SECONDS_BEFORE_CRASH = 11
PROFILE = {**tables.PROFILE, "use_page_cache_for_object_storage": 1, "use_partial_aggregate_cache": 1}
STRUCTURE = """
    at DateTime64(9, 'UTC'), service LowCardinality(String), level LowCardinality(String), trace_id String,
    session UUID, client IPv4, body String, attributes Map(String, String), payload String,
    tags Array(String), account Nullable(UInt32), amount Decimal(18, 2), duration_ns UInt64"""
ENGINES = {
    "logs": "MergeTree PARTITION BY toDate(at) ORDER BY (service, at)",
    "latest": "ReplacingMergeTree PARTITION BY toDate(at) ORDER BY (at, trace_id)",
}
SERVICES = """
CREATE TABLE services ENGINE = MergeTree ORDER BY service AS
SELECT concat('service-', toString(number + 1)) AS service, concat('team-', toString(number % 5)) AS team
FROM numbers(40)"""


@dataclasses.dataclass
class Answer:
    text: bytes
    ms: float
    rows_read: int


@contextlib.contextmanager
def connected(server: Server) -> Iterator[http.client.HTTPConnection]:
    """For one burst of queries: the server would close it during ClickHouse's turn."""
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", server.http_port)) as connection:
        connection.request("GET", "/ping")
        connection.getresponse().read()
        yield connection


def ask(connection: http.client.HTTPConnection, sql: str, cached: bool = True) -> Answer:
    # Without the wait, the summary may be sent before all rows are read.
    path = f"/?use_partial_aggregate_cache={cached:d}&use_query_cache=0&wait_end_of_query=1"
    start = time.perf_counter()
    connection.request("POST", path, sql.encode())
    reply = connection.getresponse()
    text = reply.read()
    ms = (time.perf_counter() - start) * 1000
    if reply.status != 200:
        raise SystemExit(f"Failed: {sql}\n{text.decode()}")
    return Answer(text, ms, int(json.loads(reply.headers["X-ClickHouse-Summary"])["read_rows"]))


class Dashboard:
    """The chosen panels, the tables that they need, and the window."""

    def __init__(
        self, both: tables.Tables, folder: pathlib.Path, panels: Sequence[int], rows: int, has_peer: bool
    ) -> None:
        self.both, self.folder, self.panels, self.has_peer = both, folder, panels, has_peer
        self.sources = set(re.findall(r"\w+", " ".join(PANELS[panel] for panel in panels)))
        self.tables = [table for table in ENGINES if table in self.sources]
        self.bucket_files = f"s3('{both.s3.url}/{BUCKET}/files/*.parquet', '{KEY}', '{SECRET}')"
        self.files: list[pathlib.Path] = []
        self.rows = 0
        self.window_rows = rows * 95 // 100

        both.clickhouse.query(
            "SET use_query_cache = 0, use_query_condition_cache = 1,"
            " use_query_condition_cache_for_time_conditions = 1"
        )
        if "services" in self.sources:
            self.run(SERVICES)
        for table in self.tables:
            self.run(f"CREATE TABLE {table} ({STRUCTURE}) ENGINE = {ENGINES[table]}")
        self.append(rows)
        for table in self.tables:
            self.run(f"OPTIMIZE TABLE {table} FINAL")

    def run(self, sql: str) -> None:
        if self.has_peer:
            self.both.clickhouse.query(sql)
        self.both.server.query(sql)

    def insert(self, first: int, rows: int) -> None:
        files = web_log.write_files(self.both.clickhouse, self.folder, rows, "logs", first)
        if "files" in self.sources:
            self.files += files
            for file in files:
                self.both.s3.put(f"files/{file.name}", file)
        # `logs` comes last, so that the next statement follows its insert at once.
        for table in reversed(self.tables):
            self.run(f"INSERT INTO {table} SELECT * FROM {web_log.file_function(files)}")

    def append(self, rows: int = NEW_ROWS) -> None:
        self.insert(self.rows, rows)
        self.rows += rows

    def window(self) -> dict[str, int]:
        rows = {"from": self.rows - self.window_rows, "to": self.rows}
        return {edge: FIRST_SECOND + row // ROWS_PER_SECOND for edge, row in rows.items()}

    def sql(self, panel: int) -> str:
        return PANELS[panel].format(**self.window(), files=self.bucket_files)

    def ask_peer(self, panel: int, use_columns_cache: int) -> tuple[bytes, float]:
        window = self.window()
        # A refresh never repeats a condition, so the second run must not find the first one's in the cache.
        window["from"] -= use_columns_cache
        sql = PANELS[panel].format(**window, files=web_log.file_function(self.files) if self.files else "")
        start = time.perf_counter()
        text = self.both.ask_clickhouse(sql, use_columns_cache)
        return text, (time.perf_counter() - start) * 1000

    def refresh(self, panels: Sequence[int]) -> dict[int, Answer]:
        with connected(self.both.server) as connection:
            return {panel: ask(connection, self.sql(panel)) for panel in panels}

    def check(self, panel: int, answer: Answer) -> list[float]:
        """Returns ClickHouse's times with its columns cache off and on, if it takes part."""
        if self.has_peer:
            (expected, off), (_, on) = (self.ask_peer(panel, cache) for cache in (0, 1))
            times = [off, on]
        else:
            expected, times = self.both.server.query(self.sql(panel), use_partial_aggregate_cache=0), []
        require_same(parse_rows(expected), parse_rows(answer.text), f"panel {panel}: {self.sql(panel)}")
        return times

    def first_over_uncached(self, panel: int) -> float:
        sql, uncached, first = self.sql(panel), [], []
        with connected(self.both.server) as connection:
            # Warms the page and columns caches.
            ask(connection, sql, cached=False)
            for _ in range(3):
                uncached.append(ask(connection, sql, cached=False))
                self.both.server.query("SYSTEM DROP PARTIAL AGGREGATE CACHE")
                first.append(ask(connection, sql))
        for expected, answer in zip(uncached, first, strict=True):
            require_same(parse_rows(expected.text), parse_rows(answer.text), f"panel {panel}: {sql}")
        return min(answer.ms for answer in first) / min(answer.ms for answer in uncached)

    def merge(self) -> None:
        self.both.server.query("OPTIMIZE TABLE logs FINAL")

    def insert_late_rows(self) -> None:
        self.insert(self.rows - self.window_rows // 2, NEW_ROWS)

    def delete_a_trace(self) -> None:
        row = web_log.generating_query(self.rows - self.window_rows // 3, 1, "logs")
        trace = self.both.clickhouse.query(f"SELECT trace_id FROM ({row})", "TabSeparated").bytes()
        self.run(f"DELETE FROM logs WHERE trace_id = '{trace.decode().strip()}'")

    def crash(self) -> None:
        server = self.both.server
        time.sleep(SECONDS_BEFORE_CRASH)
        server.process.kill()
        server.process.wait()
        # Only the bucket survives.
        shutil.rmtree(server.directory)
        server.__enter__()


def report_refreshes(dashboard: Dashboard, refreshes: int) -> None:
    panels = dashboard.panels
    firsts = {panel: dashboard.first_over_uncached(panel) for panel in panels}
    answers: dict[int, list[Answer]] = {panel: [] for panel in panels}
    peer_times: dict[int, list[list[float]]] = {panel: [] for panel in panels}
    # Fills the caches of both, untimed. Many groups are kept only from a panel's second run on.
    dashboard.refresh(panels)
    for panel, answer in dashboard.refresh(panels).items():
        if dashboard.has_peer:
            dashboard.check(panel, answer)
    for number in range(1, refreshes + 1):
        dashboard.append()
        for panel, answer in dashboard.refresh(panels).items():
            answers[panel].append(answer)
            if dashboard.has_peer or number == refreshes:
                peer_times[panel].append(dashboard.check(panel, answer))

    lines, ratios, medians, worsts = [], [], [], []
    for panel in panels:
        own = statistics.median(answer.ms for answer in answers[panel])
        shares = [answer.rows_read / dashboard.window_rows for answer in answers[panel]]
        medians.append(statistics.median(shares))
        worsts.append(max(shares))
        times: list[object] = ["", own, ""]
        if dashboard.has_peer:
            peer = min(map(statistics.median, zip(*peer_times[panel], strict=True)))
            ratios.append(peer / own)
            times = [peer, own, ratios[-1]]
        lines.append([panel, *times, f"{medians[-1]:.2%}", f"{worsts[-1]:.2%}", firsts[panel]])
    columns = ["Panel", "ClickHouse", "Hothouse", "Times faster", "Share read", "At worst"]
    web_log.print_table([*columns, "First over uncached"], lines)
    if ratios:
        print(f"Times faster, geometric mean: {statistics.geometric_mean(ratios):.2f}")
    print(f"First over uncached, geometric mean: {statistics.geometric_mean(firsts.values()):.2f}")
    usually, always = (sum(share < SMALL_SHARE for share in shares) for shares in (medians, worsts))
    print(f"Panels that read under {SMALL_SHARE:.0%}: {usually} of {len(panels)}, {always} at worst\n")


def report_upsets(dashboard: Dashboard) -> None:
    """Each upset comes between a refresh's new rows and its query."""
    upsets: dict[str, Callable[[], None]] = {
        "OPTIMIZE TABLE FINAL": dashboard.merge,
        f"{NEW_ROWS} late rows": dashboard.insert_late_rows,
        "DELETE of one trace": dashboard.delete_a_trace,
        "SIGKILL and a restart": dashboard.crash,
    }
    lines = []
    for name, upset in upsets.items():
        dashboard.append()
        upset()
        answer = dashboard.refresh([1])[1]
        dashboard.check(1, answer)
        lines.append([name, f"{answer.rows_read / dashboard.window_rows:.2%}"])
    web_log.print_table(["Panel 1 after", "Share read"], lines)


def serve(dashboard: Dashboard) -> None:
    server, window = dashboard.both.server, dashboard.window()
    print(f"url {server.url}\npid {server.process.pid}\nfrom {window['from']}\nto {window['to']}")
    if dashboard.files:
        print(f"files {dashboard.bucket_files}")
    print("Ctrl-C stops the server.", flush=True)
    with contextlib.suppress(KeyboardInterrupt):
        server.process.wait()


def panel_numbers(text: str) -> list[int]:
    numbers = sorted({int(number) for number in text.split(",")})
    if not set(numbers) <= set(PANELS):
        raise argparse.ArgumentTypeError(f"the panels are 1 to {len(PANELS)}")
    return numbers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--refreshes", type=int, default=15)
    parser.add_argument("--delay-ms", type=float, default=20)
    parser.add_argument("--keep", type=pathlib.Path, help="keeps the generated files here for the next run")
    parser.add_argument("--panels", type=panel_numbers, default=list(PANELS), help="only these, as in 1,5,7")
    parser.add_argument("--no-peer", action="store_true", help="checks against uncached Hothouse instead")
    parser.add_argument("--serve", action="store_true", help="only loads, and keeps the server running")
    options = parser.parse_args()
    if options.rows < 2 * NEW_ROWS or options.refreshes < 1:
        parser.error(f"it takes at least {2 * NEW_ROWS} rows and one refresh")
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.keep or pathlib.Path(temporary)).resolve()
        with tables.empty(options.delay_ms, folder, PROFILE) as both:
            has_peer = not (options.no_peer or options.serve)
            dashboard = Dashboard(both, folder, options.panels, options.rows, has_peer)
            if options.serve:
                serve(dashboard)
                return
            latency = f"{options.delay_ms:g} ms added latency"
            print(f"{options.rows:,} rows, {latency}, {web_log.machine()}; median ms\n")
            report_refreshes(dashboard, options.refreshes)
            if 1 in options.panels:
                report_upsets(dashboard)


if __name__ == "__main__":
    main()
