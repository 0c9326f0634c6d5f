"""Measures writes as production makes them, on SeaweedFS 20 ms away, and fails on a missed target.

    python -m benches.ingest [SCENARIO ...] [--seconds N] [--baseline BINARY]

Scenario    What it does                                              --seconds is
small       100 clients send one-row inserts to two servers           the run (600)
delete      DELETE FROM, beside 20 inserts a second on two servers    the run (60)
memory      A very wide insert, and merges of long rows in 1 GiB      the wait for background merges (300)
outage      The store goes away, throttles, and gets a slow link      each outage (30)
checksums   Cold scans, against those of the --baseline binary        the scans of each disk (60)
"""

import argparse
import collections
import concurrent.futures
import contextlib
import dataclasses
import itertools
import pathlib
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator

from benches import tables, web_log
from benches.ingest_load import CREATE, Figure, Inserts, Run, Statements, no_failures, none, over, under
from tests.support.server import Server, build
from tests.support.slow_s3 import SlowS3

MIB = 1 << 20
ACTIVE_PARTS = "SELECT count() FROM system.parts WHERE active"
PART_BYTES = "SELECT sum(bytes_on_disk) FROM system.parts WHERE active"


def small(run: Run) -> Iterator[Figure]:
    with run.server() as first, run.server() as second:
        servers = (first, second)
        first.query(CREATE)
        run.s3.counts.clear()
        with Inserts(servers, clients=100) as inserts:
            parts = [int(server.query(ACTIVE_PARTS)) for _ in run.ticks(0.5) for server in servers]
        requests, acknowledged = run.s3.counts.copy(), max(1, len(inserts.acknowledged))
        yield over(500, "Inserts a second", inserts.per_second)
        yield no_failures("Refused", inserts.failures)
        latencies = sorted(inserts.latencies) or [0.0]
        for name, share in (
            ("Median", 0.5),
            ("90th percentile", 0.9),
            ("99th percentile", 0.99),
            ("Slowest", 1),
        ):
            yield Figure(f"{name}, ms", latencies[int(share * (len(latencies) - 1))] * 1000)
        yield under(150, "Most active parts", max(parts))
        yield under(0.5, "PUTs for each insert", requests["PUT"] / acknowledged)
        yield Figure("GETs for each insert", requests["GET"] / acknowledged)
        events: collections.Counter[str] = collections.Counter()
        for server in servers:
            rows = server.rows(
                "SELECT event, value FROM system.events WHERE match(event, 'Merge|Commit|Insert')"
            )
            events.update({name: int(value) for name, value in rows})
        yield from (Figure(f"Event `{name}`", value) for name, value in sorted(events.items()))
        # Nothing that the writers hold in memory may count as stored.
        for server in servers:
            server.process.kill()
    with run.server() as server:
        yield none("Rows lost, doubled or unexpected", inserts.wrong_rows(server))


def delete(run: Run) -> Iterator[Figure]:
    old_rows, stride, residues = run.scaled(1_000_000), 10_000, itertools.count(1)
    deleted: set[int] = set()
    maybe_deleted: set[int] = set()

    def delete_where(statements: Statements, server: Server, condition: str, rows: list[int]) -> None:
        """One that never wins against the inserts is cut short, and may or may not have been committed."""
        answer = statements.run(server, f"DELETE FROM t WHERE {condition}", max_execution_time=30)
        (maybe_deleted if answer is None else deleted).update(rows)

    def one_row(statements: Statements, server: Server) -> None:
        row = next(residues) % old_rows
        delete_where(statements, server, f"id = {row}", [row])

    def all_parts(statements: Statements, server: Server) -> None:
        """Some old rows, and every other new one. A row that arrives meanwhile may stay or go."""
        residue, known = next(residues) % stride, [row for row in inserts.acknowledged if row % 2]
        condition = f"id < {old_rows} AND id % {stride} = {residue} OR id >= {old_rows} AND id % 2 = 1"
        delete_where(statements, server, condition, [*known, *range(residue, old_rows, stride)])
        maybe_deleted.update(range(old_rows | 1, inserts.next_id, 2))

    with run.server() as first, run.server() as second:
        first.query(CREATE)
        first.query(f"INSERT INTO t SELECT number, randomString(40) FROM numbers({old_rows})")
        first.query("OPTIMIZE TABLE t")
        part_bytes, alone = int(first.query(PART_BYTES)), Statements()
        run.s3.counts.clear()
        one_row(alone, first)
        written = run.s3.counts["bytes_written"]
        yield Figure("The large part, MB", part_bytes / 1e6)
        yield Figure("One row, without inserts: seconds", alone.seconds[0])
        yield Figure("One row, without inserts: bytes sent in PUTs", written)
        yield under(1, "The same, % of the part", 100 * written / part_bytes)

        kinds = {
            "One row": (one_row, [first]),
            "All parts": (all_parts, [second]),
            "One row, both servers at once": (one_row, [first, second]),
            "All parts, both servers at once": (all_parts, [first, second]),
        }
        timed = {name: Statements() for name in kinds}
        inserts = Inserts((first, second), clients=40, per_second=20, first_id=old_rows)
        with inserts, concurrent.futures.ThreadPoolExecutor(2) as pool:
            for _ in run.ticks(0):
                for name, (action, servers) in kinds.items():
                    time.sleep(1)
                    list(pool.map(action, itertools.repeat(timed[name]), servers))
        for name, statements in timed.items():
            yield Figure(
                f"{name}: median of {len(statements.seconds)}, s", statistics.median(statements.seconds)
            )
            yield under(3, f"{name}: slowest, s", max(statements.seconds))
        yield no_failures("Failed deletes", sum((each.failures for each in timed.values()), alone.failures))
        # A DELETE must not win its time by holding the inserts up.
        yield over(18, "Inserts a second", inserts.per_second)
        yield no_failures("Refused inserts", inserts.failures)
    with run.server() as server:
        wrong = inserts.wrong_rows(server, set(range(old_rows)), deleted, maybe_deleted)
        yield none("Rows lost, doubled or not deleted", wrong)


def memory(run: Run) -> Iterator[Figure]:
    with run.server("wide") as server:
        server.query(f"CREATE TABLE t ({', '.join(f'c{n} UInt32' for n in range(2000))}) ORDER BY c0")
        server.query(f"INSERT INTO t VALUES {tuple(range(2000))}", query_id="wide")
        yield under(300, "One row of 2,000 columns: peak resident MiB", server.peak_memory() / MIB)
        # A buffer that is never touched is not resident, but counts against the limits.
        server.query("SYSTEM FLUSH LOGS")
        allocated = server.query("SELECT max(memory_usage) FROM system.query_log WHERE query_id = 'wide'")
        yield under(300, "One row of 2,000 columns: peak allocated MiB", int(allocated) / MIB)
        web_log.require_same([["0", "1999"]], server.rows("SELECT c0, c1999 FROM t"), "the wide row")
    texts = {"Random": "randomString(10000)", "Compressible": "repeat(toString(1000000000 + id), 1000)"}
    for (kind, text), in_background in itertools.product(texts.items(), (False, True)):
        name = f"{kind} rows, {'background merges' if in_background else 'OPTIMIZE FINAL'}"
        for figure in merge_long_rows(run, f"{kind}{in_background}", text, in_background):
            yield dataclasses.replace(figure, name=f"{name}: {figure.name}")


def merge_long_rows(run: Run, database: str, text: str, in_background: bool) -> Iterator[Figure]:
    parts, limit, digest = 20, 1024 * MIB, "SELECT count(), sum(cityHash64(id, text)) FROM t"
    # Another server reads the rows, so that the peak is that of the inserts and merges.
    with run.server(database, max_server_memory_usage=limit) as server, run.server(database) as reader:
        if in_background:
            server.query(CREATE)
            server.query("SYSTEM STOP MERGES")
        else:
            # Stopping the merges would stop OPTIMIZE too.
            server.query(f"{CREATE} SETTINGS max_bytes_to_merge_at_max_space_in_pool = 1")
        statements = Statements()
        for part in range(parts):
            # The keys interleave, so a merge needs all of its inputs at once.
            rows = f"SELECT number * {parts} + {part} AS id, {text} FROM numbers({run.scaled(8000)})"
            statements.run(server, f"INSERT INTO t {rows}")
        before, start = reader.rows(digest), time.perf_counter()
        yield Figure("stored MB", int(server.query(PART_BYTES)) / 1e6)
        if in_background:
            server.query("SYSTEM START MERGES")
            for _ in run.ticks(0.5):
                if int(server.query(ACTIVE_PARTS)) <= parts // 2 and not server.query(
                    "SELECT 1 FROM system.merges"
                ):
                    break
        else:
            statements.run(server, "OPTIMIZE TABLE t FINAL")
        yield Figure("seconds", time.perf_counter() - start)
        yield under(parts // 2 + 1 if in_background else 2, "parts left", int(server.query(ACTIVE_PARTS)))
        yield no_failures("failed statements", statements.failures)
        # A background merge that is cancelled shows only there.
        log = (server.directory / "server.log").read_text()
        yield none("memory errors in the log", log.count("MEMORY_LIMIT_EXCEEDED"))
        yield under(1.05 * limit / MIB, "peak resident MiB", server.peak_memory() / MIB)
        web_log.require_same(before, reader.rows(digest, select_sequential_consistency=1), "the merged rows")


def outage(run: Run) -> Iterator[Figure]:
    for name, fault in ("Refused connections", run.s3.refusing_connections), ("503", run.s3.throttling):
        for figure in ride_out(run, fault):
            yield dataclasses.replace(figure, name=f"{name}: {figure.name}")
    rows, uploads = run.scaled(50_000), Statements()
    with run.server("link") as server, concurrent.futures.ThreadPoolExecutor(2) as pool:
        server.query(CREATE)
        run.s3.upload_bytes_per_second = run.options.link_mb_per_second * 1e6
        inserts = [
            f"INSERT INTO t SELECT number, randomString(1000) FROM numbers({n * rows}, {rows})"
            for n in (0, 1)
        ]
        run.s3.counts.clear()
        list(pool.map(uploads.run, (server, server), inserts))
        run.s3.upload_bytes_per_second = 0
        yield no_failures("Slow link: failed inserts", uploads.failures)
        yield Figure("Slow link: seconds", max(uploads.seconds))
        yield Figure("Slow link: MB sent", run.s3.counts["bytes_written"] / 1e6)
        yield Figure("Slow link: MB stored", int(server.query(PART_BYTES)) / 1e6)
        count, distinct = map(int, server.rows("SELECT count(), uniqExact(id) FROM t")[0])
        yield none("Slow link: rows missing or doubled", (2 * rows - distinct) + (count - distinct))


def ride_out(run: Run, fault: Callable[[], contextlib.AbstractContextManager[None]]) -> Iterator[Figure]:
    rows, selects, is_over = 100_000, Statements(), threading.Event()

    def select(use_query_cache: int) -> None:
        answer = selects.run(
            server, "SELECT sum(n) FROM fixed WHERE n % 2 = 1", use_query_cache=use_query_cache
        )
        if answer is not None and int(answer) != sum(range(1, rows, 2)):
            selects.failures["a wrong answer"] += 1

    def select_until_over() -> None:
        for use_query_cache in itertools.cycle((0, 1)):
            if is_over.wait(0.05):
                return
            select(use_query_cache)

    with run.server(fault.__name__, tables.PROFILE, page_cache_max_size="256M") as server:
        server.query(CREATE)
        server.query(f"CREATE TABLE fixed ORDER BY n AS SELECT number AS n FROM numbers({rows})")
        select(use_query_cache=1)
        with (
            Inserts([server], clients=40, per_second=20) as inserts,
            concurrent.futures.ThreadPoolExecutor(1) as pool,
        ):
            reader = pool.submit(select_until_over)
            try:
                time.sleep(2)
                with fault():
                    time.sleep(run.seconds)
                time.sleep(2)
            finally:
                is_over.set()
            reader.result()
        yield no_failures("failed inserts", inserts.failures)
        yield Figure(f"slowest of {len(inserts.latencies)} inserts, s", max(inserts.latencies, default=0.0))
        yield no_failures("failed SELECTs", selects.failures)
        # One that merely waits for the store to return was not answered from the cache.
        yield under(run.seconds / 2, f"slowest of {len(selects.seconds)} SELECTs, s", max(selects.seconds))
        yield none("rows lost, doubled or unexpected", inserts.wrong_rows(server))


def checksums(run: Run) -> Iterator[Figure]:
    files, rows = run.directory / "files", run.scaled(4_000_000)
    with web_log.open_clickhouse(run.directory / "clickhouse") as clickhouse:
        web_log.write_files(clickhouse, files, rows)

    def loaded(binary: pathlib.Path, name: str, in_bucket: bool) -> Server:
        config = {**(run.s3.diskless_config(name) if in_bucket else {}), "user_files_path": str(files)}
        # This is the only cache that is on by default.
        profile = {"use_parquet_metadata_cache": 0}
        server = stack.enter_context(Server(binary, run.directory / f"{name}{in_bucket}", config, profile))
        server.query(tables.CREATE)
        server.query("INSERT INTO requests SELECT * FROM file('*.parquet')")
        server.query("OPTIMIZE TABLE requests FINAL")
        return server

    for disk, in_bucket in ("Local disk", False), ("Bucket", True):
        with contextlib.ExitStack() as stack:
            servers = [
                loaded(run.binary, "this", in_bucket),
                loaded(run.options.baseline, "baseline", in_bucket),
            ]
            times: dict[Server, list[float]] = {server: [] for server in servers}
            for _ in run.ticks(0):
                # Each goes first as often as the other. Decoding is all that the query does, so checks weigh most.
                for server in (*servers, *reversed(servers)):
                    start = time.perf_counter()
                    server.query("SELECT * FROM requests FORMAT Null")
                    times[server].append((time.perf_counter() - start) * 1000)
            for name, server in zip(("this binary", "baseline"), servers, strict=True):
                yield Figure(f"{disk}, {name}: stored MB", int(server.query(PART_BYTES)) / 1e6)
                yield Figure(
                    f"{disk}, {name}: median of {len(times[server])}, ms", statistics.median(times[server])
                )
            ratio = statistics.median(this / baseline for this, baseline in zip(*times.values(), strict=True))
            yield Figure(
                f"{disk}: median ratio of neighbouring scans", f"{ratio:.3f}", "under 1.03", ratio < 1.03
            )


SCENARIOS = {
    scenario.__name__: (scenario, seconds)
    for scenario, seconds in ((small, 600), (delete, 60), (memory, 300), (outage, 30), (checksums, 60))
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scenarios", nargs="*", help="by default all, but checksums only with --baseline")
    parser.add_argument("--seconds", type=float)
    parser.add_argument("--baseline", type=pathlib.Path, help="a binary that has no checksums")
    parser.add_argument("--link-mb-per-second", type=float, default=1, help="of the slow link (1)")
    parser.add_argument(
        "--scale", type=float, default=1, help="multiplies the rows of large parts, for a quick try"
    )
    options = parser.parse_args()
    names = options.scenarios or [name for name in SCENARIOS if name != "checksums" or options.baseline]
    if unknown := set(names) - set(SCENARIOS):
        parser.error(f"no scenario is named {', '.join(unknown)}")
    if "checksums" in names and not options.baseline:
        parser.error("checksums needs --baseline")
    binary, missed = build(release=True), False
    print(f"{web_log.machine()}\n")
    for name in names:
        scenario, seconds = SCENARIOS[name]
        with tempfile.TemporaryDirectory() as scratch, SlowS3(f"{scratch}/s3", delay_ms=20) as s3:
            figures = list(
                scenario(Run(binary, pathlib.Path(scratch), s3, options.seconds or seconds, options))
            )
        web_log.print_table(
            [name, "Measured", "Target"],
            ([each.name, each.value, each.target + ("" if each.is_met else ": MISSED")] for each in figures),
        )
        sys.stdout.flush()
        missed |= not all(figure.is_met for figure in figures)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
