"""ADBC's driver for Arrow Flight SQL."""

import datetime
import decimal
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pytest
from adbc_driver_flightsql import dbapi

from tests.support.server import Server

pytestmark = pytest.mark.filterwarnings("ignore:Cannot disable autocommit")


def connect(server: Server, **options: str) -> Any:
    return dbapi.connect(f"grpc://127.0.0.1:{server.flight_port}", db_kwargs=options)


@pytest.fixture
def cursor(server: Server) -> Iterator[Any]:
    with connect(server) as connection, connection.cursor() as opened:
        yield opened


def rows(cursor: Any, sql: str, parameters: object = None) -> list[tuple[object, ...]]:
    cursor.execute(sql, parameters)
    return list(cursor.fetchall())


def test_streams_a_result_bigger_than_any_message(cursor: Any) -> None:
    cursor.execute("SELECT number, repeat('x', 500) AS text FROM numbers(100000)")
    result = cursor.fetch_arrow_table()
    assert (result.num_rows, result["number"][-1].as_py(), result.schema.field("text").type) == (
        100000,
        99999,
        pa.string(),
    )


def test_logs_in_as_on_the_other_ports(server: Server) -> None:
    for options, user in [
        ({}, "default"),
        ({"username": "default", "password": ""}, "default"),
        ({"username": "alice", "password": "wonder"}, "alice"),
    ]:
        with connect(server, **options) as connection, connection.cursor() as cursor:
            cursor.execute("SET max_block_size = 7")
            assert rows(cursor, "SELECT currentUser(), getSetting('max_block_size')") == [(user, 7)]
    with pytest.raises(dbapi.Error, match="Code: 516"):
        connect(server, username="alice", password="wrong")
    with (
        pytest.raises(dbapi.Error, match="Code: 516"),
        connect(server, **{"adbc.flight.sql.authorization_header": "Bearer 00"}) as connection,
    ):
        connection.cursor().execute("SELECT 1")


def test_checks_privileges(server: Server, table: str) -> None:
    server.query(f"CREATE TABLE {table} ORDER BY n AS SELECT 1 AS n")
    with connect(server, username="alice", password="wonder") as connection, connection.cursor() as cursor:
        with pytest.raises(dbapi.Error, match="Code: 497"):
            cursor.execute(f"SELECT * FROM {table}")
        assert (
            connection.adbc_get_objects(table_name_filter=table)
            .read_all()
            .to_pylist()[0]["catalog_db_schemas"][0]["db_schema_tables"]
            == []
        )


def test_uses_the_query_cache(server: Server, cursor: Any) -> None:
    sql = "SELECT sum(number) FROM numbers(77) SETTINGS use_query_cache = 1"
    server.query(sql)
    assert rows(cursor, sql) == [(2926,)]
    assert (
        server.query(
            "SELECT query_cache_usage FROM system.query_log WHERE interface = 10 AND type = 'QueryFinish' AND query LIKE 'SELECT%numbers(77)%'"
        )
        == b"Read\n"
    )


def test_binds_parameters(cursor: Any) -> None:
    values = (
        "it's\t\\",
        2**40,
        1.5,
        None,
        datetime.date(2024, 2, 29),
        decimal.Decimal("1.25"),
        ["a'", "b"],
        True,
    )
    assert rows(cursor, "SELECT " + ", ".join("?" * len(values)), values) == [values]
    for limit in (1, 2):
        assert (
            rows(cursor, "SELECT number > ? ? 'big' : 'small' FROM numbers(9) LIMIT ?", (0, limit))
            == [("small",), ("big",)][:limit]
        )
    assert rows(cursor, "SELECT {n:UInt8} + 1", pa.record_batch({"n": [4]})) == [(5,)]
    with pytest.raises(dbapi.Error, match="2 placeholders"):
        cursor.execute("SELECT ?, ?", (1,))


def test_a_prepared_statement_has_the_schemas_that_jdbc_needs(cursor: Any, table: str) -> None:
    sql = "SELECT ? AS a, number FROM numbers(9) WHERE number > ? LIMIT ?"
    assert cursor.adbc_prepare(sql).types == [pa.string(), pa.string(), pa.int64()]
    assert cursor.adbc_execute_schema(sql).names == ["a", "number"]
    assert rows(cursor, sql, ("x", "6", 1)) == [("x", 7)]
    assert cursor.adbc_execute_schema("SHOW TABLES LIKE ?").names == ["name"]
    assert cursor.adbc_execute_schema("SHOW USERS").names == ["name"]
    # JDBC uploads a batch without columns for a statement without parameters.
    cursor.executemany(f"CREATE TABLE {table} (n UInt8) ORDER BY n", pa.record_batch([], pa.schema([])))
    assert rows(cursor, f"EXISTS {table}") == [(1,)]


def test_inserts_many_rows_in_one_commit(cursor: Any, table: str) -> None:
    cursor.execute(f"CREATE TABLE {table} (n UInt8, s Nullable(String), d UInt8 DEFAULT 7) ORDER BY n")
    cursor.executemany(f"INSERT INTO {table} (n, s) VALUES (?, ?)", [(1, "a"), (2, None)])
    assert cursor.rowcount == 2
    assert rows(cursor, f"SELECT count() FROM system.parts WHERE table = '{table}'") == [(1,)]
    cursor.executemany(f"INSERT INTO {table} VALUES (? + 1, ?, 0)", [(2, "c")])
    assert rows(cursor, f"SELECT * FROM {table} ORDER BY n") == [(1, "a", 7), (2, None, 7), (3, "c", 0)]


def test_lists_tables(server: Server, table: str) -> None:
    server.query(f"CREATE TABLE {table} (n UInt8, s Nullable(String)) ORDER BY n")
    with connect(server) as connection:
        (catalog,) = connection.adbc_get_objects(db_schema_filter="default").read_all().to_pylist()
        (found,) = catalog["catalog_db_schemas"][0]["db_schema_tables"]
        assert (found["table_name"], [column["column_name"] for column in found["table_columns"]]) == (
            table,
            ["n", "s"],
        )
        assert connection.adbc_get_table_schema(table).types == [pa.uint8(), pa.string()]
        assert "TABLE" in connection.adbc_get_table_types()
        assert connection.adbc_get_info()["vendor_name"] == "Hothouse"
        with connection.cursor() as cursor:
            assert cursor.adbc_execute_schema(f"SELECT n + 1 AS m FROM {table}") == pa.schema(
                [pa.field("m", pa.uint16(), False)]
            )
            assert cursor.adbc_execute_schema("SHOW DATABASES").names == ["name"]
            assert cursor.adbc_execute_schema(f"DESCRIBE {table}").names[:2] == ["name", "type"]


def test_ingests(cursor: Any, table: str) -> None:
    data = pa.table({"n": [1, 2], "odd name": ["a", None], "list": [[1.5], []]})
    assert cursor.adbc_ingest(table, data, mode="create") == 2
    with pytest.raises(dbapi.Error, match="Code: 57"):
        cursor.adbc_ingest(table, data, mode="create")
    for mode in ("append", "create_append"):
        cursor.adbc_ingest(table, data, mode=mode)
    assert rows(cursor, f"SELECT *, count() FROM {table} GROUP BY ALL ORDER BY n") == [
        (1, "a", [1.5], 3),
        (2, None, [], 3),
    ]
    cursor.adbc_ingest(table, pa.table({"m": [5]}), mode="replace")
    assert rows(cursor, f"SELECT * FROM {table}") == [(5,)]


@pytest.mark.parametrize("mode", ["append", "replace"])
def test_an_ingest_that_breaks_off_changes_nothing(
    server: Server, cursor: Any, table: str, mode: str
) -> None:
    batch = pa.record_batch({"n": range(100_000)})

    def batches() -> Iterator[pa.RecordBatch]:
        yield from [batch] * 5
        raise InterruptedError

    cursor.adbc_ingest(table, batch.slice(0, 1))
    with connect(server) as other, other.cursor() as failing, pytest.raises(dbapi.Error):
        failing.adbc_ingest(table, pa.RecordBatchReader.from_batches(batch.schema, batches()), mode=mode)
    server.wait_for(
        "SELECT (SELECT count() FROM system.processes), (SELECT groupArray(name) FROM system.tables WHERE database = 'default')",
        f"1\t['{table}']",
    )
    assert rows(cursor, f"SELECT count() FROM {table}") == [(1,)]


def test_a_late_error_arrives_and_leaving_stops_the_query(server: Server, cursor: Any) -> None:
    with pytest.raises(Exception, match="too far"):
        rows(cursor, "SELECT throwIf(number = 300000, 'too far') FROM numbers(400000)")
    with connect(server) as connection, connection.cursor() as endless:
        endless.execute("SELECT number FROM system.numbers")
        assert endless.fetchone() == (0,)
    server.wait_for("SELECT count() FROM system.processes", "1")
