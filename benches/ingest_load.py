"""What the scenarios of `ingest` share: their servers, their clients, and figures with targets."""

import argparse
import array
import asyncio
import collections
import concurrent.futures
import dataclasses
import itertools
import pathlib
import re
import tempfile
import threading
import time
import urllib.error
from collections.abc import Iterator, Mapping, Sequence, Set

from tests.support.server import Server
from tests.support.slow_s3 import SlowS3

CREATE = "CREATE TABLE t (id UInt64, text String) ORDER BY id"
REQUEST = b"POST / HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: %d\r\n\r\n%b"
CONTENT_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)")
EXCEPTION_CODE = re.compile(rb"\r\nx-clickhouse-exception-code: *(\d+)")
LOST_CONNECTION = "a lost connection"
# After any other failure, nothing was stored.
IN_DOUBT = {"error 319", LOST_CONNECTION}


@dataclasses.dataclass
class Figure:
    name: str
    value: float | str
    target: str = ""
    is_met: bool = True


def under(limit: float, name: str, value: float) -> Figure:
    return Figure(name, value, f"under {limit:g}", value < limit)


def over(limit: float, name: str, value: float) -> Figure:
    return Figure(name, value, f"over {limit:g}", value > limit)


def none(name: str, count: int) -> Figure:
    return Figure(name, count, "0", count == 0)


def no_failures(name: str, failures: collections.Counter[str]) -> Figure:
    causes = ", ".join(f"{count} with {cause}" for cause, count in failures.items())
    return Figure(name, causes or 0, "0", not failures)


class Statements:
    """Times statements, from any thread, and counts their errors."""

    def __init__(self) -> None:
        self.seconds: list[float] = []
        self.failures: collections.Counter[str] = collections.Counter()
        self._lock = threading.Lock()

    def run(self, server: Server, sql: str, **settings: object) -> bytes | None:
        start = time.perf_counter()
        try:
            return server.query(sql, wait_end_of_query=1, **settings)
        except urllib.error.HTTPError as error:
            with self._lock:
                self.failures[f"error {error.headers['X-ClickHouse-Exception-Code']}"] += 1
            return None
        finally:
            self.seconds.append(time.perf_counter() - start)


@dataclasses.dataclass
class Run:
    """One scenario's store and options."""

    binary: pathlib.Path
    directory: pathlib.Path
    s3: SlowS3
    seconds: float
    options: argparse.Namespace

    def server(
        self, database: str = "db", profile: Mapping[str, object] | None = None, **config: object
    ) -> Server:
        """Servers with the same `database` share their tables."""
        folder = pathlib.Path(tempfile.mkdtemp(dir=self.directory))
        return Server(self.binary, folder, {**self.s3.diskless_config(database), **config}, profile)

    def scaled(self, rows: int) -> int:
        return max(1, int(rows * self.options.scale))

    def ticks(self, pause: float) -> Iterator[None]:
        """Yields at least once, and then until `seconds` have passed."""
        deadline = time.monotonic() + self.seconds
        while True:
            yield
            time.sleep(pause)
            if time.monotonic() > deadline:
                return


class Inserts:
    """Inserts rows with rising ids into `t` for as long as it is entered, and waits for the last on exit.

    Each client has one connection and waits for each answer. With `per_second`, the clients pause so that
    together they send at most that many. They use bare sockets, to leave the cores to the servers.
    """

    def __init__(
        self, servers: Sequence[Server], clients: int, per_second: float = 0, first_id: int = 0
    ) -> None:
        self.next_id = first_id
        self.acknowledged: list[int] = []
        self.latencies: list[float] = []
        self.failures: collections.Counter[str] = collections.Counter()
        self._in_doubt: set[int] = set()
        self._ports = list(itertools.islice(itertools.cycle(server.http_port for server in servers), clients))
        self._period = clients / per_second if per_second else 0
        self._is_stopping = False

    def __enter__(self) -> "Inserts":
        self._start = time.monotonic()
        self._thread = concurrent.futures.ThreadPoolExecutor(1)
        self._clients = self._thread.submit(asyncio.run, self._run_clients())
        return self

    def __exit__(self, *_: object) -> None:
        self._is_stopping = True
        self.per_second = len(self.acknowledged) / (time.monotonic() - self._start)
        self._thread.shutdown()
        self._clients.result()

    def wrong_rows(
        self,
        server: Server,
        others: Set[int] = frozenset(),
        deleted: Set[int] = frozenset(),
        maybe_deleted: Set[int] = frozenset(),
    ) -> int:
        """How many rows are lost, doubled, or there without a reason. `others` were inserted by someone else."""
        ids = array.array(
            "Q", server.query("SELECT id FROM t FORMAT RowBinary", select_sequential_consistency=1)
        )
        stored, inserted = set(ids), {*self.acknowledged, *others}
        lost = inserted - deleted - maybe_deleted - stored
        unexpected = (stored - inserted - self._in_doubt) | (stored & deleted)
        return len(lost) + len(unexpected) + len(ids) - len(stored)

    async def _run_clients(self) -> None:
        stagger = self._period / len(self._ports)
        await asyncio.gather(*(self._run_client(port, n * stagger) for n, port in enumerate(self._ports)))

    async def _run_client(self, port: int, delay: float) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        due = self._start + delay
        while True:
            if self._period:
                await asyncio.sleep(due - time.monotonic())
                due = max(due + self._period, time.monotonic())
            if self._is_stopping:
                break
            if reader.at_eof() or writer.is_closing():
                writer.close()
                reader, writer = await asyncio.open_connection("127.0.0.1", port)
            await self._insert(reader, writer)
        writer.close()

    async def _insert(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        row, start = self.next_id, time.monotonic()
        self.next_id += 1
        sql = b"INSERT INTO t VALUES (%d, 'row %d')" % (row, row)
        try:
            writer.write(REQUEST % (len(sql), sql))
            head = await read_response(reader)
        except (OSError, asyncio.IncompleteReadError):
            head = b""
        if not head or b"\r\nconnection: close" in head:
            writer.close()
        if head.startswith(b"http/1.1 200"):
            self.acknowledged.append(row)
            self.latencies.append(time.monotonic() - start)
            return
        code = EXCEPTION_CODE.search(head)
        failure = f"error {int(code[1])}" if code else head[:12].decode() or LOST_CONNECTION
        self.failures[failure] += 1
        if failure in IN_DOUBT:
            self._in_doubt.add(row)


async def read_response(reader: asyncio.StreamReader) -> bytes:
    """Gives the head in lower case, and skips the body."""
    head = (await reader.readuntil(b"\r\n\r\n")).lower()
    if length := CONTENT_LENGTH.search(head):
        await reader.readexactly(int(length[1]))
    else:
        while size := int(await reader.readuntil(b"\r\n"), 16):
            await reader.readexactly(size + 2)
        await reader.readexactly(2)
    return head
