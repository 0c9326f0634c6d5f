"""Real servers on a real S3 server, killed while they write; and another program reading their parts."""

import concurrent.futures
import contextlib
import functools
import http.client
import itertools
import pathlib
import queue
import random
import threading
import time
from collections.abc import Callable, Iterator, Sequence

import duckdb
import pytest

from tests.support.server import Server, build
from tests.support.slow_s3 import SlowS3

ROUNDS = 6
ROWS = 300
WRITERS_PER_SERVER = 3
CREATE = (
    "CREATE TABLE IF NOT EXISTS t (batch UInt32, p UInt8, n UInt32) PARTITION BY p "
    "ORDER BY batch SETTINGS old_parts_lifetime = 5"
)
FreshServer = Callable[[], Server]


@pytest.fixture
def fresh_server(
    binary: pathlib.Path, s3: SlowS3, tmp_path: pathlib.Path, monkeypatch: pytest.MonkeyPatch
) -> FreshServer:
    """Makes servers that have nothing but the test's folder of the bucket."""
    monkeypatch.setattr(s3, "delay_ms", 2)
    folders = (tmp_path / f"server{number}" for number in itertools.count())
    return lambda: Server(binary, next(folders), s3.diskless_config(tmp_path.name))


def kill_during(
    servers: Sequence[Server], jobs: Sequence[Callable[[Server], None]], when: Callable[[], bool]
) -> None:
    """Repeats each job on each server, all at once, and kills the servers as soon as `when` holds."""
    killed, deadline = threading.Event(), time.monotonic() + 60

    def repeat(server: Server, job: Callable[[Server], None]) -> None:
        try:
            while not killed.is_set():
                job(server)
        except (OSError, http.client.HTTPException):
            if not killed.is_set():
                raise

    with concurrent.futures.ThreadPoolExecutor(len(servers) * len(jobs)) as pool:
        clients = [pool.submit(repeat, server, job) for server in servers for job in jobs]
        try:
            while not when() and not any(client.done() for client in clients):
                assert time.monotonic() < deadline, "the clients make no progress"
                time.sleep(0.01)
        finally:
            killed.set()
            for server in servers:
                server.process.kill()
    for client in clients:
        client.result()


class Writes:
    """Numbered statements, and what their clients know of them."""

    def __init__(self) -> None:
        self.acknowledged: set[int] = set()
        self.in_doubt: set[int] = set()

    @contextlib.contextmanager
    def attempt(self, number: int) -> Iterator[None]:
        self.in_doubt.add(number)
        yield
        self.in_doubt.remove(number)
        self.acknowledged.add(number)

    def after(self, more: int) -> Callable[[], bool]:
        """Holds once that many more have been acknowledged."""
        goal = len(self.acknowledged) + more
        return lambda: len(self.acknowledged) >= goal

    def check(self, applied: set[int]) -> None:
        assert self.acknowledged <= applied <= self.acknowledged | self.in_doubt


def insert(server: Server, batch: int) -> None:
    server.query(
        f"INSERT INTO t SELECT {batch}, number % 3, number FROM numbers({ROWS})",
        insert_deduplication_token=batch,
    )


def test_killed_servers_lose_and_double_nothing(fresh_server: FreshServer) -> None:
    chance, batches, inserts = random.Random(4), itertools.count(), Writes()

    def write(server: Server, rewrites: bool = False) -> None:
        with inserts.attempt(batch := next(batches)):
            insert(server, batch)
        if rewrites:
            server.query(f"ALTER TABLE t UPDATE n = {ROWS - 1} - n WHERE batch = {batch}")

    def stored(server: Server) -> set[int]:
        sql = f"SELECT batch, count() = {ROWS} AND uniqExact(n) = {ROWS} FROM t GROUP BY batch"
        rows = server.rows(sql, select_sequential_consistency=1)
        assert [batch for batch, is_whole in rows if is_whole != "1"] == []
        return {int(batch) for batch, _ in rows}

    jobs = [functools.partial(write, rewrites=writer == 0) for writer in range(WRITERS_PER_SERVER)]
    for _ in range(ROUNDS):
        with fresh_server() as first, fresh_server() as second:
            first.query(CREATE)
            inserts.check(stored(second))
            kill_during((first, second), jobs, inserts.after(chance.randint(20, 60)))

    with fresh_server() as server:
        assert inserts.in_doubt
        inserts.check(stored(server))
        for batch in inserts.in_doubt:
            insert(server, batch)
        assert stored(server) == inserts.acknowledged | inserts.in_doubt


def test_small_inserts_that_are_retried_after_a_kill_are_stored_once(fresh_server: FreshServer) -> None:
    chance, numbers, inserts = random.Random(5), itertools.count(), Writes()

    def insert_row(server: Server, number: int) -> None:
        server.query(f"INSERT INTO t VALUES ({number}, {number % 2}, 0)", insert_deduplication_token=number)

    def write(server: Server) -> None:
        with inserts.attempt(number := next(numbers)):
            insert_row(server, number)

    def stored(server: Server) -> set[int]:
        rows = server.rows("SELECT batch, count() FROM t GROUP BY batch", select_sequential_consistency=1)
        assert [number for number, copies in rows if copies != "1"] == []
        return {int(number) for number, _ in rows}

    for _ in range(2):
        with fresh_server() as first, fresh_server() as second:
            first.query(f"{CREATE}, non_replicated_deduplication_window = 10000")
            inserts.check(stored(second))
            kill_during((first, second), [write] * 16, inserts.after(chance.randint(40, 80)))

    with fresh_server() as first, fresh_server() as second:
        assert inserts.in_doubt
        inserts.check(stored(first))
        sent = inserts.acknowledged | inserts.in_doubt
        # Stored and new tokens arrive mixed. One in doubt races itself, within a server and between the two.
        retries = [(chance.choice((first, second)), number) for number in sorted(sent)]
        retries += [(server, number) for number in sorted(inserts.in_doubt) for server in (first, second)]
        retries.sort(key=lambda retry: retry[1])
        with concurrent.futures.ThreadPoolExecutor(32) as pool:
            list(pool.map(lambda retry: insert_row(*retry), retries))
        assert stored(first) == stored(second) == sent


def test_views_agree_with_their_source_at_every_moment(fresh_server: FreshServer) -> None:
    chance, batches, inserts = random.Random(7), itertools.count(), Writes()
    tables = ["total", "t", "sizes"]

    def write(server: Server) -> None:
        with inserts.attempt(batch := next(batches)):
            insert(server, batch)

    def compare(server: Server) -> None:
        sums = ", ".join(f"(SELECT sum(n) FROM {table})" for table in tables)
        assert len(set(server.rows(f"SELECT {sums}", table_refresh_interval_ms=50)[0])) == 1

    def populate(server: Server) -> None:
        name = f"late{next(batches)}"
        select = f"SELECT sum(n) AS n FROM {chance.choice(('t', 'sizes'))}"
        server.query(f"CREATE MATERIALIZED VIEW {name} ORDER BY n POPULATE AS {select}")
        tables.append(name)
        # Each view slows the inserts and makes those under way retry, so views on a timer can starve them.
        has_inserted = inserts.after(8)
        while not has_inserted() and server.process.poll() is None:
            time.sleep(0.01)

    with fresh_server() as server:
        server.query(CREATE)
        server.query("CREATE TABLE sizes (p UInt8, n UInt64) ENGINE = SummingMergeTree ORDER BY p")
        server.query("CREATE MATERIALIZED VIEW to_sizes TO sizes AS SELECT p, sum(n) AS n FROM t GROUP BY p")
        server.query("CREATE MATERIALIZED VIEW total ORDER BY n AS SELECT sum(n) AS n FROM sizes")
    for jobs in ([write, write, compare], [write, write, compare, populate], [write, write, compare]):
        with fresh_server() as first, fresh_server() as second:
            kill_during((first, second), jobs, inserts.after(chance.randint(15, 30)))

    with fresh_server() as server:
        assert inserts.in_doubt
        assert len(tables) > 3
        for batch in inserts.in_doubt:
            insert(server, batch)
        expected = str(len(inserts.acknowledged | inserts.in_doubt) * sum(range(ROWS)))
        for table in tables:
            assert server.rows(f"SELECT sum(n) FROM {table}") == [[expected]]


def test_deletes_beside_inserts_and_merges_outlast_a_kill(fresh_server: FreshServer) -> None:
    chance, batches, inserts, deletes = random.Random(6), itertools.count(), Writes(), Writes()
    undeleted: queue.SimpleQueue[int] = queue.SimpleQueue()
    whole, halved = ([str(len(rows)), str(sum(rows))] for rows in (range(ROWS), range(1, ROWS, 2)))

    def write(server: Server) -> None:
        with inserts.attempt(batch := next(batches)):
            insert(server, batch)
        undeleted.put(batch)

    def delete(server: Server) -> None:
        with contextlib.suppress(queue.Empty), deletes.attempt(batch := undeleted.get(timeout=0.1)):
            server.query(f"DELETE FROM t WHERE batch = {batch} AND n % 2 = 0")

    def kill_after_deletes_and_a_merge(*servers: Server) -> None:
        has_deleted = deletes.after(chance.randint(4, 10))
        kill_during(
            servers, [write, delete], lambda: has_deleted() and any(s.event("Merge") for s in servers)
        )

    def checked_batches(server: Server) -> dict[int, list[str]]:
        rows = server.rows("SELECT batch, count(), sum(n) FROM t GROUP BY batch")
        stored = {int(batch): totals for batch, *totals in rows}
        assert [batch for batch, totals in stored.items() if totals not in (whole, halved)] == []
        inserts.check(set(stored))
        deletes.check({batch for batch, totals in stored.items() if totals == halved})
        # This one is answered without reading a part.
        assert int(server.query("SELECT count() FROM t")) == sum(int(count) for count, _ in stored.values())
        return stored

    for _ in range(2):
        with fresh_server() as first, fresh_server() as second:
            first.query(CREATE)
            checked_batches(second)
            kill_after_deletes_and_a_merge(first, second)

    with fresh_server() as server:
        before = checked_batches(server)
        assert {is_passed for _, is_passed, _ in server.rows("CHECK TABLE t")} == {"1"}
        server.query("OPTIMIZE TABLE t FINAL")
        assert checked_batches(server) == before


def test_sums_and_expiry_outlast_a_kill(fresh_server: FreshServer) -> None:
    chance, batches, inserts = random.Random(7), itertools.count(), Writes()
    create = (
        "CREATE TABLE IF NOT EXISTS t (batch UInt32, p UInt8, n UInt32, until DateTime DEFAULT now() + if(p = 0, 86400, 0))"
        " ENGINE = SummingMergeTree PARTITION BY p = 2 ORDER BY (batch, p) TTL until SETTINGS merge_with_ttl_timeout = 0"
    )

    def write(server: Server) -> None:
        with inserts.attempt(batch := next(batches)):
            rows = f"SELECT {batch}, number % 3, 1 FROM numbers({ROWS})"
            server.query(f"INSERT INTO t (batch, p, n) {rows}", optimize_on_insert=0)

    def stored(server: Server) -> set[int]:
        rows = server.rows("SELECT batch, n FROM t FINAL WHERE p = 0", select_sequential_consistency=1)
        assert {n for _, n in rows} <= {str(ROWS // 3)}
        return {int(batch) for batch, _ in rows}

    def kill_after_expiry(*servers: Server) -> None:
        has_inserted = inserts.after(chance.randint(10, 20))
        kill_during(servers, [write], lambda: has_inserted() and any(s.event("Merge") for s in servers))

    for _ in range(2):
        with fresh_server() as first, fresh_server() as second:
            first.query(create)
            inserts.check(stored(second))
            kill_after_expiry(first, second)

    # Nothing is written any more. The dead servers' claims on merges run out first.
    with fresh_server() as server:
        before, deadline = stored(server), time.monotonic() + 60
        inserts.check(before)
        while int(
            server.query(
                "SELECT count() FROM t WHERE p > 0",
                use_query_cache=1,
                query_cache_use_only_when_data_was_not_changed=1,
            )
        ):
            assert time.monotonic() < deadline, "the idle table keeps its expired rows"
            time.sleep(0.2)
        assert stored(server) == before


def test_duckdb_reads_a_part(tmp_path: pathlib.Path) -> None:
    with Server(build(release=False), tmp_path) as server:
        server.query(
            r"""CREATE TABLE t ORDER BY k AS SELECT 18446744073709551615 AS k, toUInt32(4e9) AS w, 'é' AS s,
                '\xff' AS raw, toDate('2024-03-25') AS d, toDateTime64('2024-03-25 10:00:00.5', 3) AS at,
                toDecimal32(-1.25, 2) AS m, [1, NULL] AS a, map('x', true) AS p,
                toUUID('61f0c404-5cb3-11e7-907b-a6006ad3dba0') AS id"""
        )
        path = server.query("SELECT path FROM system.parts").decode().strip()
    texts = (
        'k::TEXT, w::TEXT, s, raw::TEXT, d::TEXT, epoch_ms("at")::TEXT, m::TEXT, a::TEXT, p::TEXT, id::TEXT'
    )
    assert duckdb.execute(f"SELECT {texts} FROM read_parquet(?)", [path]).fetchall() == [
        (
            *("18446744073709551615", "4000000000", "é", r"\xFF", "2024-03-25", "1711360800500", "-1.25"),
            *("[1, NULL]", "{x=true}", "61f0c404-5cb3-11e7-907b-a6006ad3dba0"),
        )
    ]
