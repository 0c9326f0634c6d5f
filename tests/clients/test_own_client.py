"""`hothouse client`, in scripts and at a terminal."""

import contextlib
import os
import pathlib
import subprocess
from collections.abc import Iterator
from typing import Any

import pexpect

from tests.support.server import Server

PROMPT = r":\) "


def run(server: Server, *flags: str, data: str = "") -> subprocess.CompletedProcess[str]:
    command = [str(server.binary), "client", "-h", "127.0.0.1", "--port", str(server.tcp_port), *flags]
    return subprocess.run(command, input=data, capture_output=True, text=True, timeout=120)


def output(server: Server, *flags: str, data: str = "") -> str:
    result = run(server, *flags, data=data)
    assert result.returncode == 0, result.stderr
    return result.stdout


@contextlib.contextmanager
def terminal(server: Server, home: pathlib.Path) -> Iterator[Any]:
    arguments = ["client", "--host=127.0.0.1", f"--port={server.tcp_port}"]
    environment = {**os.environ, "HOME": str(home), "TERM": "xterm"}
    with pexpect.spawn(
        str(server.binary), arguments, env=environment, encoding="utf-8", timeout=60, dimensions=(24, 200)
    ) as client:
        client.expect(PROMPT)
        yield client
        client.sendeof()
        client.expect(pexpect.EOF)
        assert client.wait() == 0


def enter(client: Any, keys: str, *expected: str) -> None:
    client.send(keys + "\r")
    for pattern in (*expected, PROMPT):
        client.expect(pattern)


def test_takes_settings_parameters_and_formats(server: Server) -> None:
    sql = "SELECT {x:String}, getSetting('max_threads'), currentDatabase()"
    assert (
        output(server, "--param_x", "it's", "--max_threads=3", "-d", "system", "-f", "CSV", "-q", sql)
        == '"it\'s",3,"system"\n'
    )
    assert (
        output(server, "-q", "SELECT 1 AS a FORMAT JSONEachRow; SELECT 2 AS b\\G", "-n")
        == '{"a":1}\nRow 1:\n──────\nb: 2\n'
    )
    assert output(server, "--extremes", "-q", "SELECT 1 GROUP BY 1 WITH TOTALS") == "1\n\n1\n\n1\n1\n"
    assert output(server, "-u", "alice", "--password", "wonder", "SELECT currentUser()") == "alice\n"


def test_runs_a_script_from_standard_input(server: Server, table: str) -> None:
    script = f"""CREATE TABLE {table} (n UInt8, s String) ORDER BY n; SET format_csv_delimiter = '|';
        INSERT INTO {table} VALUES (1, ';'); INSERT INTO {table} FORMAT TSV
2\tit's; fine

        SELECT * FROM {table} ORDER BY n FORMAT CSV -- the end"""
    assert output(server, data=script) == '1|";"\n2|"it\'s; fine"\n'


def test_inserts_standard_input_with_defaults_or_not_at_all(server: Server, table: str) -> None:
    output(server, "-q", f"CREATE TABLE {table} (n UInt32, twice UInt32 DEFAULT n * 2) ORDER BY n")
    lines = "".join(f'{{"n": {n}}}\n' for n in range(200_000))
    insert = ("-q", f"INSERT INTO {table} FORMAT JSONEachRow")
    assert "Code: " in run(server, *insert, data='{"n": "word"}\n' + lines).stderr
    assert run(server, *insert, data=lines + '{"n": "word"}\n').returncode != 0
    output(server, *insert, data=lines)
    assert output(server, "-q", f"SELECT count(), max(twice) FROM {table}") == "200000\t399998\n"


def test_a_failure_sets_the_status_and_ends_the_script(server: Server) -> None:
    result = run(server, "-q", "SELECT 1; SELECT * FROM nowhere; SELECT 2")
    assert (result.returncode, result.stdout) == (60, "1\n")
    assert "nowhere" in result.stderr
    assert run(server, "-u", "alice", "-q", "SELECT 1").returncode == 516 % 256
    assert "native protocol" in run(server, f"--port={server.http_port}", "-q", "SELECT 1").stderr
    assert run(server, "--no_such_setting=1", "-q", "SELECT 1").returncode == 2


def test_the_prompt_shows_tables_and_names_the_cache(server: Server, tmp_path: pathlib.Path) -> None:
    sql = "SELECT sum(number) AS total FROM numbers(1234) SETTINGS use_query_cache = 1"
    with terminal(server, tmp_path) as client:
        enter(client, sql, "┌.*total", "760761", r"1 row in [\d.]+ s. Read 1,234 rows. No cache answered.")
        enter(client, "\x1b[A", "760761", "Answered by: query cache")
        enter(client, "SELECT 20 +\r22 AS answer\rFROM system.one;", "42 │")
        enter(client, "sel\t toStartOfFiveM\t(toDateTime(400))", "00:05:00")
        enter(client, "SELECT nothing", "Code: 47")
        enter(client, "CREATE USER IF NOT EXISTS alice IDENTIFIED BY 'hush'", "Done")
    history = (tmp_path / ".hothouse-history").read_text()
    assert sql in history and "hush" not in history


def test_the_prompt_shows_progress_and_cancels(server: Server, tmp_path: pathlib.Path) -> None:
    with terminal(server, tmp_path) as client:
        client.send("SELECT sum(number) FROM numbers(1000000000000)\r")
        client.expect(r"Read [\d,]+ rows.*\d%")
        client.sendintr()
        client.expect("cancelled")
        client.expect(PROMPT)
        enter(client, "SELECT count() * 111 FROM system.processes", "111 │")
