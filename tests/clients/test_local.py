"""`hothouse local`, and the files and shortcuts that it shares with `hothouse client`."""

import dataclasses
import gzip
import os
import pathlib
import subprocess

import pexpect
import pyarrow.parquet as pq
import pytest

from tests.clients.conftest import Parquet
from tests.clients.test_own_client import PROMPT, enter
from tests.support.server import Server

SALES = "city,amount\nOslo,3\nLima,4\nOslo,5\n"


@dataclasses.dataclass
class Shell:
    command: list[str]
    folder: pathlib.Path

    def run(self, *flags: str, data: str | bytes = "") -> subprocess.CompletedProcess[bytes]:
        data = data.encode() if isinstance(data, str) else data
        return subprocess.run(
            [*self.command, *flags], input=data, cwd=self.folder, capture_output=True, timeout=120
        )

    def output(self, *flags: str, data: str | bytes = "") -> str:
        result = self.run(*flags, data=data)
        assert (result.returncode, result.stderr) == (0, b"")
        return result.stdout.decode()


@pytest.fixture
def local(binary: pathlib.Path, tmp_path: pathlib.Path) -> Shell:
    (tmp_path / "sales.csv").write_text(SALES)
    return Shell([str(binary), "local"], tmp_path)


@pytest.fixture(params=["local", "client"])
def either(request: pytest.FixtureRequest, local: Shell, server: Server) -> Shell:
    client = [str(server.binary), "client", "-h", "127.0.0.1", "--port", str(server.tcp_port)]
    return local if request.param == "local" else Shell(client, local.folder)


def test_queries_files_and_leaves_nothing_behind(local: Shell) -> None:
    for source in ["'sales.csv'", "file('*.csv')", f"'{local.folder}/sales.csv'", "'./sales.csv'"]:
        assert local.output("-q", f"SELECT sum(amount) FROM {source} WHERE city = 'Oslo'") == "8\n"
    assert local.output(f"SELECT count() FROM '../{local.folder.name}/sales.csv'") == "3\n"
    assert b"none.csv" in local.run("-q", "SELECT * FROM 'none.csv'").stderr
    assert os.listdir(local.folder) == ["sales.csv"]


def test_queries_a_bucket(local: Shell, parquet: Parquet) -> None:
    assert local.output("-q", f"SELECT count(), max(n) FROM {parquet.source}") == "10000\t9999\n"


def test_standard_input_or_a_file_is_a_table(local: Shell) -> None:
    total = "SELECT sum(amount) FROM table"
    assert local.output("-q", f"{total}; {total}", data=SALES) == "12\n12\n"
    assert local.output("-q", total, data=gzip.compress(SALES.encode())) == "12\n"
    assert local.output("--file", "sales.csv", "-q", total) == "12\n"
    flags = ["-N", "t", "-S", "a UInt8, b String", "--input-format", "CSV", "--output-format", "JSONEachRow"]
    assert local.output(*flags, "-q", "SELECT * FROM t", data="1,2\n") == '{"a":1,"b":"2"}\n'
    assert local.output(data="SELECT 1; SELECT count() FROM 'sales.csv'") == "1\n3\n"


def test_takes_the_flags_of_clickhouse_local(local: Shell) -> None:
    result = local.run(
        "--echo", "--ignore-error", "-E", "--stacktrace", "-n", "-q", "SELECT x; SELECT 1 AS a"
    )
    assert result.stdout.decode() == "SELECT x;\nSELECT 1 AS a\nRow 1:\n──────\na: 1\n"
    assert result.returncode == 0 and b"Code: 47" in result.stderr
    assert "│ Lima │" in local.output("--format", "PrettyCompact", "-q", "SELECT * FROM table", data=SALES)


def test_adds_no_plain_text_to_a_compressed_file(local: Shell) -> None:
    (local.folder / "packed.csv").write_bytes(gzip.compress(SALES.encode()))
    assert (
        b"Code: 641" in local.run("-q", "INSERT INTO FUNCTION file('packed.csv') VALUES ('Rome', 1)").stderr
    )
    assert local.output("-q", "SELECT count() FROM 'packed.csv'") == "3\n"


def test_a_path_keeps_tables(local: Shell) -> None:
    create = "CREATE TABLE kept ORDER BY () AS SELECT * FROM table"
    local.output("--path", "db", "-q", create, data=SALES)
    assert local.output("--path", "db", "-q", "SHOW TABLES; SELECT count() FROM kept") == "kept\n3\n"
    assert local.run("-q", "SELECT * FROM kept").returncode == 60


def test_into_outfile(either: Shell) -> None:
    def write(rest: str) -> str:
        return either.output("-q", f"SELECT 1 AS n, 'a' AS s INTO OUTFILE {rest}")

    out = either.folder / "out.csv"
    assert write("'out.csv'") == ""
    assert b"APPEND or TRUNCATE" in either.run("-q", "SELECT 2 INTO OUTFILE 'out.csv'").stderr
    assert either.run("-q", "SELECT throwIf(1) INTO OUTFILE 'out.csv' TRUNCATE").returncode == 395 % 256
    write("'out.csv' APPEND")
    assert out.read_text() == '1,"a"\n1,"a"\n'
    assert write("'out.csv' TRUNCATE AND STDOUT FORMAT TSV") == out.read_text() == "1\ta\n"
    write("'out.jsonl.gz'")
    assert gzip.decompress((either.folder / "out.jsonl.gz").read_bytes()) == b'{"n":1,"s":"a"}\n'
    write("'out.parquet'")
    assert b"Code: 641" in either.run("-q", "SELECT 2 INTO OUTFILE 'out.parquet' APPEND").stderr
    assert pq.read_table(either.folder / "out.parquet").to_pylist() == [{"n": 1, "s": "a"}]
    assert len(os.listdir(either.folder)) == 4


def test_into_outfile_keeps_a_link_and_permissions(local: Shell) -> None:
    target = local.folder / "sales.csv"
    target.chmod(0o600)
    (local.folder / "link").symlink_to(target)
    local.output("-q", "SELECT 1 INTO OUTFILE 'link' TRUNCATE")
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("1\n", 0o600)


def test_from_infile(either: Shell) -> None:
    (either.folder / "sales2.csv.gz").write_bytes(gzip.compress(b"amount,city\n100,Rome\n"))
    (either.folder / "bad.txt").write_text("Oslo,many\n")
    create = "CREATE TEMPORARY TABLE t (city String, amount UInt8)"
    for source, total in [
        ("'sales.csv' SETTINGS max_threads = 1", 12),
        ("'sales*'", 112),
        ("'sales2.csv.gz' FORMAT CSVWithNames", 100),
    ]:
        script = f"{create}; INSERT INTO t FROM INFILE {source}; SELECT sum(amount) FROM t"
        assert either.output("-q", script) == f"{total}\n"
    for source, cause in [
        ("'none.csv'", b"none.csv"),
        ("'sales.csv' FORMAT CSV SETTINGS max_threads = 1", b"put SETTINGS before"),
        ("'bad.txt' FORMAT CSV", b"'many' as UInt8"),
    ]:
        assert cause in either.run("-q", f"{create}; INSERT INTO t FROM INFILE {source}").stderr


def test_progress_goes_to_standard_error(either: Shell) -> None:
    result = either.run("--progress", "-q", "SELECT sum(number) FROM numbers(1000)")
    assert result.stdout == b"499500\n" and b"Read 1,000 rows" in result.stderr


def test_the_prompt_has_shortcuts_and_help(either: Shell) -> None:
    environment = {**os.environ, "HOME": str(either.folder), "TERM": "xterm"}
    program, *flags = either.command
    with pexpect.spawn(program, flags, env=environment, encoding="utf-8", timeout=60) as prompt:
        prompt.expect(PROMPT)
        enter(prompt, "help", "list the databases")
        enter(prompt, r"\l", "│ system")
        enter(prompt, r"\c system", "Done")
        enter(prompt, r"\d", "│ numbers")
        enter(prompt, r"\d one", "│ dummy")
        prompt.send("exit\r")
        prompt.expect(pexpect.EOF)
        assert prompt.wait() == 0


def test_a_glob_passes_over_the_folders_of_spark(local: Shell) -> None:
    for folder in ("d=1", ".spark-staging-1", "_spark_metadata", "_delta_log"):
        (local.folder / "e" / folder).mkdir(parents=True)
        (local.folder / "e" / folder / "0.csv").write_text("1\n")
    assert local.output("-q", "SELECT count() FROM file('e/*/*', CSV, 'n UInt8')") == "1\n"
