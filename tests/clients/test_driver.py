"""clickhouse-driver, on the native protocol."""

from collections.abc import Iterator

import pytest
from clickhouse_driver import Client
from clickhouse_driver.errors import ServerException

from tests.clients.conftest import Parquet
from tests.clients.samples import COLUMNS, ROW
from tests.support.server import Server


def connect(server: Server, **options: object) -> Client:
    return Client("127.0.0.1", server.tcp_port, **options)


@pytest.fixture
def client(server: Server) -> Iterator[Client]:
    with connect(server) as connected:
        yield connected


@pytest.mark.parametrize("compression", [False, "lz4", "zstd"])
def test_every_type_makes_a_round_trip(server: Server, table: str, compression: str | bool) -> None:
    with connect(server, compression=compression, settings={"insert_block_size": 2}) as client:
        client.execute(f"CREATE TABLE {table} ({COLUMNS}) ENGINE = MergeTree ORDER BY tuple()")
        assert client.execute(f"INSERT INTO {table} VALUES", [ROW] * 5) == 5
        assert client.execute(f"SELECT * FROM {table}") == [ROW] * 5


def test_a_repeated_query_on_s3_makes_no_get(client: Client, parquet: Parquet) -> None:
    sql = f"SELECT count(), max(n) FROM {parquet.source} WHERE country = 'DE'"
    assert client.execute(sql) == [(5000, 9998)]
    parquet.s3.counts.clear()
    assert client.execute(sql, settings={"use_query_cache": 1}) == [(5000, 9998)]
    assert parquet.s3.counts["GET"] == 0
    parquet.s3.counts.clear()
    assert client.execute(sql, settings={"use_query_cache": 1}) == [(5000, 9998)]
    assert not parquet.s3.counts


@pytest.mark.parametrize(
    ("sql", "code"),
    [
        ("SELEC 1", 62),
        ("SELECT 1 SETTINGS nothing = 1", 115),
        ("SELECT throwIf(number = 99999) FROM numbers(100000)", 395),
    ],
)
def test_errors_carry_their_code(client: Client, sql: str, code: int) -> None:
    with pytest.raises(ServerException) as raised:
        client.execute(sql)
    assert raised.value.code == code


def test_a_wrong_password_is_refused(server: Server) -> None:
    with pytest.raises(ServerException) as raised:
        connect(server, user="alice", password="wrong").execute("SELECT 1")
    assert raised.value.code == 516


def test_the_session_keeps_settings_and_database(client: Client) -> None:
    client.execute("SET max_block_size = 7")
    client.execute("USE system")
    assert client.execute("SELECT value FROM settings WHERE name = 'max_block_size'") == [("7",)]


def test_reports_progress_and_rows_before_the_limit(client: Client) -> None:
    client.execute("SELECT number % 10 AS k FROM numbers(1000) GROUP BY k ORDER BY k LIMIT 3")
    assert (client.last_query.progress.rows, client.last_query.profile_info.rows_before_limit) == (1000, 10)


def test_cancel_stops_an_endless_query(client: Client) -> None:
    progress = client.execute_with_progress("SELECT count() FROM system.numbers")
    next(progress)
    client.cancel()
    assert client.execute("SELECT count() FROM system.processes") == [(1,)]


def test_input_takes_the_rows_of_the_client(server: Server, client: Client, table: str) -> None:
    client.execute(f"CREATE TABLE {table} (n UInt8, s String) ENGINE = MergeTree ORDER BY n")
    insert = f"INSERT INTO {table} SELECT n + 1, upper(s) FROM input('n UInt8, s String') WHERE n > 1"
    client.execute(insert, [(1, "a"), (2, "b")])
    server.query(f"{insert} FORMAT CSV\n1,c\n4,d")
    assert client.execute(f"SELECT * FROM {table} ORDER BY n") == [(3, "B"), (5, "D")]
    with pytest.raises(ServerException, match="only once"):
        client.execute(f"{insert} UNION ALL SELECT * FROM input('n UInt8, s String') FORMAT CSV 7,e")


def test_an_insert_that_is_cut_short_stores_nothing(client: Client, table: str) -> None:
    def rows() -> Iterator[tuple[int]]:
        yield from [(1,), (2,), (3,)]
        raise InterruptedError

    client.execute(f"CREATE TABLE {table} (n UInt8) ENGINE = MergeTree ORDER BY n")
    with pytest.raises(InterruptedError):
        client.execute(
            f"INSERT INTO {table} VALUES", rows(), settings={"insert_block_size": 1}, query_id="cut"
        )
    client.execute("KILL QUERY WHERE query_id = 'cut' SYNC")
    assert client.execute(f"SELECT count() FROM {table}") == [(0,)]


def test_sends_parameters_and_external_tables(server: Server) -> None:
    external = [{"name": "e", "structure": [("n", "UInt8")], "data": [{"n": 1}, {"n": 5}]}]
    with connect(server, settings={"server_side_params": True}) as client:
        sql = "SELECT sum(n) + {k:UInt8}, {s:String} FROM e"
        assert client.execute(sql, {"k": 2, "s": "it's\t"}, external_tables=external) == [(8, "it's\t")]
