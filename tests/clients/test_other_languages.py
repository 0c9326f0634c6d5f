"""The official clients for Node.js and Rust, and ClickHouse itself."""

import os
import pathlib
import subprocess
import sys

import pytest
from chdb import session
from clickhouse_driver import Client

from tests.clients.samples import COLUMNS, ROW
from tests.support.server import Server

HERE = pathlib.Path(__file__).parent


@pytest.fixture
def filled(server: Server, table: str) -> str:
    """A table with one row, which has a value of every type."""
    with Client("127.0.0.1", server.tcp_port) as client:
        client.execute(f"CREATE TABLE {table} ({COLUMNS}) ENGINE = MergeTree ORDER BY tuple()")
        client.execute(f"INSERT INTO {table} VALUES", [ROW])
    return table


def require_copies(server: Server, table: str, count: int) -> None:
    with Client("127.0.0.1", server.tcp_port) as client:
        assert client.execute(f"SELECT * FROM {table}") == [ROW] * count


@pytest.mark.parametrize("compression", ["plain", "gzip"])
def test_node_reads_and_writes_every_type(server: Server, filled: str, compression: str) -> None:
    environment = {**os.environ, "NODE_PATH": f"{sys.prefix}/node/node_modules"}
    subprocess.run(
        ["node", HERE / "copy_row.cjs", server.url, filled, compression], env=environment, check=True
    )
    require_copies(server, filled, 3)


@pytest.mark.parametrize("compression", ["plain", "lz4"])
def test_rust_reads_and_writes_every_type(server: Server, filled: str, compression: str) -> None:
    command = ["cargo", "run", "--quiet", "--locked", "--", server.url, filled, compression]
    subprocess.run(command, cwd=HERE / "rust", check=True)
    require_copies(server, filled, 2)


def test_clickhouse_reads_our_tables(server: Server, filled: str, tmp_path: pathlib.Path) -> None:
    remote = f"remote('127.0.0.1:{server.tcp_port}', default.{filled})"
    with session.Session(str(tmp_path)) as clickhouse:
        for sql in (
            "SELECT * FROM {}",
            "SELECT c14, sum(c1) + 1 FROM {} WHERE c15 > '2020-01-01' AND c2 IN (1, 65535) GROUP BY 1 ORDER BY 2 LIMIT 5",
        ):
            theirs = clickhouse.query(
                sql.format(remote) + " SETTINGS session_timezone = 'UTC'", "TabSeparated"
            ).bytes()
            assert theirs == server.query(sql.format(filled))
