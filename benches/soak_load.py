"""What the clients of the soak do, and how they know that an answer is right."""

import collections
import itertools
import random
import socket
import time
import urllib.parse
import uuid
from collections.abc import Callable

from clickhouse_driver import Client
from clickhouse_driver.errors import ServerException

from tests.support.server import Server

FIXED_ROWS, BATCH_ROWS = 2_000_000, 500
HANG_SECONDS = 120
ENDLESS = "SELECT sum(cityHash64(number)) FROM system.numbers"
# What a failing store, a full server and a cancel may cause.
EXPECTED_ERRORS = {
    241: "MEMORY_LIMIT_EXCEEDED",
    252: "TOO_MANY_PARTS",
    319: "UNKNOWN_STATUS_OF_INSERT",
    394: "QUERY_WAS_CANCELLED",
    499: "S3_ERROR",
}
CACHES = ("PAGE", "COLUMNS", "QUERY", "PARTIAL AGGREGATE", "PARQUET METADATA")
CACHE_MODES: list[dict[str, int]] = [
    {"use_columns_cache": 0},
    {"use_partial_aggregate_cache": 1},
    {"use_query_cache": 1, "query_cache_use_only_when_data_was_not_changed": 1},
]


def drop_caches(server: Server) -> None:
    for cache in CACHES:
        server.query(f"SYSTEM DROP {cache} CACHE")


def require(holds: bool, what: object) -> None:
    if not holds:
        raise AssertionError(f"Wrong answer: {what}")


def connect(server: Server) -> Client:
    return Client("127.0.0.1", server.tcp_port, send_receive_timeout=HANG_SECONDS, sync_request_timeout=30)


class Load:
    """The table `fixed` has answers that arithmetic gives, and `live` grows by numbered batches."""

    def __init__(self, server: Server) -> None:
        self.server = server
        self.acknowledged: list[int] = []
        self._batches = itertools.count()
        server.query("CREATE TABLE live (batch UInt64, n UInt32, text String) ORDER BY (batch, n)")
        server.query(
            "CREATE TABLE fixed ORDER BY n AS SELECT number AS n, hex(cityHash64(number)) AS text "
            f"FROM numbers({FIXED_ROWS})"
        )

    def run_client(self, dice: random.Random, deadline: float) -> collections.Counter[str]:
        weights: dict[Callable[[Client, random.Random], None], int] = {
            self.insert: 25,
            self.read_live: 25,
            self.read_fixed: 35,
            self.group_many: 4,
            self.cancel: 4,
            self.vanish: 4,
            self.drop_cache: 3,
        }
        outcomes: collections.Counter[str] = collections.Counter()
        with connect(self.server) as client:
            while time.monotonic() < deadline:
                (action,) = dice.choices(list(weights), list(weights.values()))
                outcome, start = "done", time.monotonic()
                try:
                    action(client, dice)
                except ServerException as error:
                    if error.code not in EXPECTED_ERRORS:
                        raise
                    outcome = EXPECTED_ERRORS[error.code]
                    time.sleep(0.2)
                if time.monotonic() - start > HANG_SECONDS:
                    raise TimeoutError(f"{action.__name__} hung")
                outcomes[f"{action.__name__}: {outcome}"] += 1
        return outcomes

    def insert(self, client: Client, _: random.Random) -> None:
        batch = next(self._batches)
        rows = f"SELECT {batch}, number, hex(cityHash64({batch}, number)) FROM numbers({BATCH_ROWS})"
        client.execute(f"INSERT INTO live {rows}")
        self.acknowledged.append(batch)

    def read_live(self, client: Client, dice: random.Random) -> None:
        self._check_batches(client, dice.choice(CACHE_MODES))

    def check_every_batch(self, server: Server) -> None:
        with connect(server) as client:
            self._check_batches(client, {})

    def _check_batches(self, client: Client, settings: dict[str, int]) -> None:
        known = set(self.acknowledged)
        rows = client.execute("SELECT batch, count(), sum(n) FROM live GROUP BY batch", settings=settings)
        broken = [row for row in rows if row[1:] != (BATCH_ROWS, sum(range(BATCH_ROWS)))]
        require(not broken, f"partial or doubled batches {broken[:3]} with {settings}")
        lost = known - {row[0] for row in rows}
        require(not lost, f"lost batches {sorted(lost)[:3]} with {settings}")

    def read_fixed(self, client: Client, dice: random.Random) -> None:
        first = dice.randrange(20) * FIXED_ROWS // 20
        sql = f"SELECT count(), sum(n), countIf(length(text) <= 16) FROM fixed WHERE n >= {first}"
        count = FIXED_ROWS - first
        rows = client.execute(sql, settings=dice.choice(CACHE_MODES))
        require(rows == [(count, count * (first + FIXED_ROWS - 1) // 2, count)], (sql, rows))

    def group_many(self, client: Client, dice: random.Random) -> None:
        groups = dice.randrange(1, FIXED_ROWS)
        sql = f"SELECT count(), sum(c) FROM (SELECT text, count() AS c FROM fixed WHERE n < {groups} GROUP BY text)"
        rows = client.execute(sql)
        require(rows == [(groups, groups)], (sql, rows))

    def cancel(self, client: Client, dice: random.Random) -> None:
        """The query goes on until the KILL from another connection finds it."""
        query_id = str(uuid.uuid4())
        running = client.execute_with_progress(ENDLESS, query_id=query_id)
        next(running)
        time.sleep(dice.random() / 10)
        self.server.query(f"KILL QUERY WHERE query_id = '{query_id}'")
        require(False, ("a killed query gave", running.get_result()))

    def vanish(self, _: Client, dice: random.Random) -> None:
        """Sends a query over HTTP, and closes the socket without reading the answer."""
        query = urllib.parse.urlencode({"query": dice.choice([ENDLESS, "SELECT * FROM fixed"])})
        with socket.create_connection(("127.0.0.1", self.server.http_port), HANG_SECONDS) as connection:
            connection.sendall(f"GET /?{query} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n".encode())
            time.sleep(dice.random() / 5)

    def drop_cache(self, client: Client, dice: random.Random) -> None:
        client.execute(f"SYSTEM DROP {dice.choice(CACHES)} CACHE")
