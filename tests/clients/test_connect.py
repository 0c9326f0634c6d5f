"""clickhouse-connect, on HTTP."""

import clickhouse_connect
import pandas as pd
import pyarrow as pa
import pytest
import sqlalchemy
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
    assert (
        client.query(f"SELECT * FROM {table}", query_formats={"FixedString": "string"}).result_rows
        == [ROW] * 5
    )


def test_pandas_makes_a_round_trip(server: Server, table: str) -> None:
    client = connect(server)
    frame = pd.DataFrame(
        {"n": [1, 2], "x": [0.5, 1.5], "s": ["a", "b"], "at": pd.to_datetime(["2024-02-29 10:00:00.250"] * 2)}
    )
    client.command(
        f"CREATE TABLE {table} (n Int64, x Float64, s LowCardinality(String), at DateTime64(3)) ORDER BY n"
    )
    client.insert_df(table, frame)
    assert client.query_df(f"SELECT * FROM {table} ORDER BY n").to_dict() == frame.to_dict()


def test_sqlalchemy_reflects_a_table(server: Server, table: str) -> None:
    server.query(f"CREATE TABLE {table} ({COLUMNS}) ENGINE = MergeTree ORDER BY c1 COMMENT 'samples'")
    connect(server).insert(table, [ROW])
    engine = sqlalchemy.create_engine(f"clickhousedb://default@127.0.0.1:{server.http_port}/default")
    inspector = sqlalchemy.inspect(engine)
    assert "system" in inspector.get_schema_names()
    assert (inspector.get_table_names(), inspector.has_table("nowhere")) == ([table], False)
    reflected = sqlalchemy.Table(table, sqlalchemy.MetaData(schema="default"), autoload_with=engine)
    assert len(reflected.columns) == len(ROW)
    with engine.connect() as connection:
        assert (
            connection.execute(sqlalchemy.select(reflected.c.c14).where(reflected.c.c1 == 255)).scalar()
            == ROW[14]
        )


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
    assert connect(server).query("SELECT sum(n), max(s) FROM e", external_data=external).result_rows == [
        (6, "b")
    ]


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
