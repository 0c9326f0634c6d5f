"""clickhouse-connect, on HTTP."""

import clickhouse_connect
import pyarrow as pa
import pytest
from clickhouse_connect.driver import Client
from clickhouse_connect.driver.exceptions import DatabaseError, StreamFailureError
from clickhouse_connect.driver.external import ExternalData

from tests.clients.conftest import Parquet
from tests.clients.samples import COLUMNS, ROW
from tests.support.server import Server


def connect(server: Server, compress: str | bool = True, user: str = "default", password: str = "") -> Client:
    return clickhouse_connect.get_client(
        host="127.0.0.1", port=server.http_port, compress=compress, username=user, password=password
    )


@pytest.mark.parametrize("compress", [False, "lz4", "zstd", "gzip"])
def test_every_type_makes_a_round_trip(server: Server, table: str, compress: str | bool) -> None:
    client = connect(server, compress)
    client.command(f"CREATE TABLE {table} ({COLUMNS}) ENGINE = MergeTree ORDER BY tuple()")
    assert client.insert(table, [ROW] * 5).written_rows == 5
    assert client.query(f"SELECT * FROM {table}").result_rows == [ROW] * 5


def test_reads_parquet_in_s3(server: Server, parquet: Parquet) -> None:
    sql = f"SELECT country, count() FROM {parquet.source} WHERE n < {{n:UInt32}} GROUP BY 1 ORDER BY 1"
    result = connect(server).query(sql, {"n": 7001}, settings={"use_query_cache": 1})
    assert result.result_rows == [("DE", 3501), ("FR", 3500)]


def test_arrow_makes_a_round_trip(server: Server, table: str) -> None:
    client, rows = connect(server), {"n": [1, 2], "s": ["a", None]}
    client.command(f"CREATE TABLE {table} (n Int64, s Nullable(String)) ENGINE = MergeTree ORDER BY n")
    client.insert_arrow(table, pa.table(rows))
    assert client.query_arrow(f"SELECT * FROM {table} ORDER BY n").to_pydict() == rows


def test_the_session_keeps_a_temporary_table(server: Server) -> None:
    client = connect(server)
    client.command("CREATE TEMPORARY TABLE scratch AS SELECT 7 AS n")
    assert client.command("SELECT n FROM scratch") == 7
    with pytest.raises(DatabaseError, match="UNKNOWN_TABLE"):
        connect(server).command("SELECT n FROM scratch")


def test_sends_an_external_table(server: Server) -> None:
    external = ExternalData(file_name="e.csv", data=b"1,a\n5,b\n", fmt="CSV", structure="n UInt8, s String")
    assert connect(server).query("SELECT sum(n), max(s) FROM e", external_data=external).result_rows == [(6, "b")]


def test_an_empty_result_has_its_columns(server: Server) -> None:
    assert connect(server).query("SELECT number AS n FROM numbers(3) LIMIT 0").column_names == ("n",)


def test_a_wrong_password_is_refused(server: Server) -> None:
    with pytest.raises(DatabaseError, match="AUTHENTICATION_FAILED"):
        connect(server, user="alice", password="wrong")
    assert connect(server, user="alice", password="wonder").command("SELECT currentUser()") == "alice"


@pytest.mark.parametrize("compress", [False, "zstd"])
def test_an_error_after_the_first_byte_arrives(server: Server, compress: str | bool) -> None:
    sql = "SELECT rand64(), throwIf(number = 400000, 'too far') FROM numbers(500000) SETTINGS max_threads = 1"
    stream = connect(server, compress).query_column_block_stream(sql, settings={"wait_end_of_query": 0})
    with pytest.raises(StreamFailureError, match="too far"), stream:
        list(stream)
