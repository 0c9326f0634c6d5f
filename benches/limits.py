"""Sends statements that go past a limit, and checks that each is refused in time and within 105% of the memory limit.

    python -m benches.limits [--only REGEX]

Each gets a new server with a limit of 256 MiB, which must answer again afterwards.
"""

import argparse
import gzip
import http.client
import pathlib
import re
import resource
import struct
import tempfile
import time
import urllib.parse
from collections.abc import Iterator

from benches import web_log
from tests.oracle.scripts import read_cases
from tests.support.server import ROOT, Server, build

MEMORY_LIMIT = 256 << 20
MAX_SECONDS = 10
MAX_SHARE = 1.05
Case = tuple[str, bytes, dict[str, str]]


def zstd_of_zeros(size: int) -> bytes:
    """Blocks that each repeat one byte 128 Ki times."""
    block = 128 << 10
    heads = [block << 3 | 2] * (size // block - 1) + [block << 3 | 3]
    return b"\x28\xb5\x2f\xfd\x00\x58" + b"".join(struct.pack("<I", head)[:3] + b"0" for head in heads)


def cases() -> Iterator[Case]:
    """A statement, its data, and the request's headers."""
    for sql, answer in read_cases(ROOT / "tests/scenarios/limits.txt"):
        if answer and answer[0].startswith("!"):
            yield sql, b"", {}
    for line in (web_log.SQL / "greedy.sql").read_text().splitlines():
        yield line, b"", {}
    for column in ("{}", "number + {}", "sum(number + {})"):
        columns = ", ".join(column.format(100_000 + index) for index in range(6000))
        yield f"SELECT {columns} FROM numbers(60000) SETTINGS max_execution_time = 2", b"", {}
    for data_type, rows in (("UInt32", 1), ("UInt32", 5000), ("String", 1), ("Float64", 50_000)):
        columns = ", ".join(f"CAST(number AS {data_type}) AS c{index}" for index in range(2000))
        yield f"CREATE TABLE wide ORDER BY c0 AS SELECT {columns} FROM numbers({rows})", b"", {}
    insert = "INSERT INTO t FORMAT"
    for name in ("TSV", "CSV", "JSONEachRow", "Values", "LineAsString", "Parquet"):
        yield f"{insert} {name}", zstd_of_zeros(4 << 30), {"Content-Encoding": "zstd"}
    yield f"{insert} TSV", gzip.compress(b"0" * (1 << 20)) * 2048, {"Content-Encoding": "gzip"}
    yield f"{insert} RowBinary", b"\xff\xff\xff\xff\x03x", {}
    yield f"{insert} Native", b"\x01\xff\xff\xff\xff\xff\x0f\x01s\x06String\x01x", {}
    yield f"{insert} ArrowStream", b"\xff\xff\xff\xff\xff\xff\xff\x7f", {}
    yield "SELECT 1 SETTINGS max_query_size = 0 --", zstd_of_zeros(4 << 30), {"Content-Encoding": "zstd"}


def ask(server: Server, sql: str, data: bytes, headers: dict[str, str]) -> str:
    """The code of the error, or what happened in its place."""
    connection = http.client.HTTPConnection(f"127.0.0.1:{server.http_port}", timeout=MAX_SECONDS + 2)
    parameters = {"wait_end_of_query": "1", "default_format": "Null", **({"query": sql} if data else {})}
    try:
        connection.request("POST", f"/?{urllib.parse.urlencode(parameters)}", data or sql.encode(), headers)
        return connection.getresponse().getheader("X-ClickHouse-Exception-Code", "answered")
    except OSError as error:
        return repr(error)


def measure(binary: pathlib.Path, case: Case) -> tuple[str, str, float, float]:
    with (
        tempfile.TemporaryDirectory() as scratch,
        Server(binary, pathlib.Path(scratch), {"max_server_memory_usage": MEMORY_LIMIT}) as server,
    ):
        server.query("CREATE TABLE t (s String) ORDER BY s")
        # Lest a statement that gets past the limit take the machine with it.
        resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (16 * MEMORY_LIMIT, 16 * MEMORY_LIMIT))
        start = time.perf_counter()
        outcome, seconds = ask(server, *case), time.perf_counter() - start
        if server.process.poll() is not None or ask(server, "SELECT 1", b"", {}) != "answered":
            return case[0], "the server is gone", seconds, 0
        share = server.peak_memory() / MEMORY_LIMIT
        server.process.kill()
        return case[0], outcome, seconds, share


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", type=re.compile, default="")
    options, binary = parser.parse_args(), build(release=True)
    results = [measure(binary, case) for case in cases() if options.only.search(case[0])]
    is_clear = re.compile(r"answered|(?!49$)\d+").fullmatch
    missed = [row for row in results if not is_clear(row[1]) or row[2] > MAX_SECONDS or row[3] > MAX_SHARE]
    slowest, largest = (max(float(row[column]) for row in results) for column in (2, 3))
    print(
        f"{web_log.machine()}\n{len(results)} statements: at most {slowest:.1f} s and {largest:.0%} of the limit\n"
    )
    if missed:
        web_log.print_table(
            ["Statement", "Outcome", "Seconds", "Share of the limit"],
            [(row[0][:130], *row[1:]) for row in missed],
        )
        raise SystemExit(1)


if __name__ == "__main__":
    main()
