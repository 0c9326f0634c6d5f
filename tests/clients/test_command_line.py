"""Debian's clickhouse-client, which speaks revision 54412 of the native protocol."""

import os
import pathlib
import subprocess

import pexpect
import pytest

from tests.clients.conftest import Parquet
from tests.support.server import Server


def run(server: Server, sql: str, *flags: str, data: str | None = None) -> subprocess.CompletedProcess[str]:
    command = ["clickhouse-client", "--host=127.0.0.1", f"--port={server.tcp_port}", *flags, "--query", sql]
    return subprocess.run(command, input=data or "", capture_output=True, text=True, timeout=60)


def query(server: Server, sql: str, *flags: str, data: str | None = None) -> str:
    result = run(server, sql, *flags, data=data)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("flag", ["--compression=0", "--compression=1", "--network_compression_method=zstd"])
def test_reads_many_blocks(server: Server, flag: str) -> None:
    lines = query(server, "SELECT number, toString(number) FROM numbers(100000)", flag).splitlines()
    assert (len(lines), lines[-1]) == (100000, "99999\t99999")


def test_reads_parquet_in_s3(server: Server, parquet: Parquet) -> None:
    sql = f"SELECT country, sum(n) FROM {parquet.source} GROUP BY country ORDER BY country FORMAT CSV"
    assert query(server, sql) == '"DE",24995000\n"FR",25000000\n'


def test_inserts(server: Server, table: str) -> None:
    query(server, f"CREATE TABLE {table} (n UInt8, s LowCardinality(String)) ENGINE = MergeTree ORDER BY n")
    query(server, f"INSERT INTO {table} VALUES (1, 'a')")
    query(server, f"INSERT INTO {table} FORMAT CSV", data="2,b\n3,c\n")
    assert query(server, f"SELECT * FROM {table} ORDER BY n") == "1\ta\n2\tb\n3\tc\n"


def test_sends_settings_in_binary(server: Server) -> None:
    flags = "--max_threads=3", "--network_zstd_compression_level=-2", "--totals_mode=after_having_exclusive"
    sql = "SELECT value FROM system.settings WHERE name IN ('max_threads', 'network_zstd_compression_level')"
    assert query(server, f"{sql} ORDER BY name", *flags) == "3\n-2\n"


def test_shows_totals_and_extremes(server: Server) -> None:
    sql = "SELECT number % 2 AS k, count() FROM numbers(5) GROUP BY k WITH TOTALS ORDER BY k"
    assert query(server, sql, "--extremes=1") == "0\t3\n1\t2\n\n0\t5\n\n0\t2\n1\t3\n"


def test_sends_an_external_table(server: Server) -> None:
    command = ["clickhouse-client", "--host=127.0.0.1", f"--port={server.tcp_port}"]
    command += ["--query=SELECT sum(n) FROM e", "--external", "--file=-", "--name=e", "--structure=n UInt8"]
    assert subprocess.run(command, input="1\n2\n", capture_output=True, text=True, timeout=60).stdout == "3\n"


def test_shows_logs(server: Server) -> None:
    assert (
        "Read 7 rows" in run(server, "SELECT sum(number) FROM numbers(7)", "--send_logs_level=trace").stderr
    )


def test_reports_errors_by_code(server: Server) -> None:
    assert "Code: 60" in run(server, "SELECT * FROM nowhere").stderr
    assert "Code: 516" in run(server, "SELECT 1", "--user=alice", "--password=wrong").stderr
    assert "Code: 81" in run(server, "SELECT 1", "--database=nowhere").stderr
    assert query(server, "SELECT currentUser()", "--user=alice", "--password=wonder") == "alice\n"


def test_the_prompt_completes_names(server: Server, table: str, tmp_path: pathlib.Path) -> None:
    server.query(f"CREATE TABLE {table} ORDER BY tuple() AS SELECT 6 * 7 AS zebra_stripes")
    arguments, environment = (
        ["--host=127.0.0.1", f"--port={server.tcp_port}"],
        {**os.environ, "HOME": str(tmp_path), "TERM": "xterm"},
    )
    with pexpect.spawn(
        "clickhouse-client", arguments, env=environment, encoding="utf-8", timeout=60
    ) as client:
        client.expect(r":\) ")
        # The suggestions load in the background.
        client.send("SELECT zebra_")
        for _ in range(100):
            client.send("\t")
            if client.expect(["stripes", pexpect.TIMEOUT], timeout=0.5) == 0:
                break
        client.send(f" FROM {table}\r")
        client.expect("42 │")
        client.expect("1 rows in set")
