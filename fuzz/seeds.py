"""Starts each fuzz target's corpus from the tests' own inputs: `python -m fuzz.seeds`."""

import gzip
import hashlib
import pathlib
import re
import struct
import tempfile
import zlib
from collections.abc import Iterator

from tests.oracle.samples import SAMPLES
from tests.oracle.scripts import read_cases
from tests.support.server import ROOT, Server, build

ROWS = [
    "number AS n, 'a\\t\"b' AS s, if(n = 1, NULL, n / 3) AS f",
    "toDate(number) AS d, toDateTime64(number, 3, 'Asia/Tokyo') AS t, toDecimal64(number, 2) AS m",
    "[toString(number), NULL] AS a, map('k', [number]) AS m, (1, 'x') AS t, toLowCardinality('l') AS l",
    "toIPv6('::1') AS i, toIPv4(number) AS j, toUUID('00000000-0000-0000-0000-000000000001') AS u, true AS b",
    "CAST('a', 'Enum8(\\'a\\' = 1)') AS e, toFixedString('ab', 3) AS f, toInt8(-number) AS i",
]


def string(text: bytes) -> bytes:
    assert len(text) < 128
    return bytes([len(text)]) + text


def statements() -> Iterator[bytes]:
    for file in [*ROOT.glob("tests/scripts/*"), *ROOT.glob("tests/scenarios/*")]:
        yield from (sql.encode() for sql, _ in read_cases(file) if len(sql) < 400)


def type_names() -> Iterator[bytes]:
    for sample in SAMPLES:
        for form in (
            "{}",
            "Array(Nullable({}))",
            "Tuple(a {}, `b c` UInt8)",
            "Map(String, {})",
            "x {}, y Date",
        ):
            yield form.format(sample.type).encode()


def configs() -> Iterator[bytes]:
    yield from (file.read_bytes() for file in ROOT.glob("config/**/*.yaml"))
    for page in ROOT.glob("docs/*.md"):
        yield from re.findall(rb"```(?:yaml|xml)\n(.*?)```", page.read_bytes(), re.DOTALL)
    yield b"<clickhouse><users><a><password/><networks><ip>::/0</ip></networks></a></users></clickhouse>"


def manifests() -> Iterator[bytes]:
    for log in ROOT.glob("tests/fixtures/**/log"):
        entries = [file.read_bytes() for file in sorted(log.iterdir())]
        yield from (b"\n".join(entries[first : first + 3]) for first in range(len(entries)))
        for checkpoint in log.parent.glob("checkpoints/*"):
            yield b"\n".join([entries[0], checkpoint.read_bytes(), entries[-1]])


def formats(server: Server) -> Iterator[bytes]:
    names = server.query("SELECT name FROM system.formats WHERE is_input AND is_output").decode().split()
    for row in ROWS:
        select = f"SELECT {row} FROM numbers(2)"
        columns = [
            line.split("\t")[:2]
            for line in server.query(f"DESCRIBE ({select}) FORMAT TSVRaw").decode().splitlines()
        ]
        for name in names:
            data = server.query(select, default_format=name)
            for header in ("", ", ".join(map(" ".join, columns))):
                yield f"{name}\n{header}\n".encode() + data


def native_packets(server: Server) -> Iterator[bytes]:
    for revision, settings in ((b"\xbc\xa9\x03", b"\x0bmax_threads\x01\x012\0\0"), (b"\x8c\xa9\x03", b"\0")):
        hello = b"\0" + string(b"client") + b"\1\1" + revision + string(b"") + string(b"user") + string(b"")
        yield (
            hello
            + b"\1"
            + string(b"id")
            + b"\0"
            + settings
            + b"\2\0"
            + string(b"SELECT 1")
            + b"\1p\2\3'x'\0\4\3"
        )
        for row in ROWS:
            block = server.query(f"SELECT {row} FROM numbers(2) FORMAT Native", client_protocol_version=54460)
            yield hello + b"\2\0" + block + b"\5\1\1d\1t"


def compressed(server: Server) -> Iterator[bytes]:
    text, sql = b"seed " * 20, "SELECT repeat('seed ', 20)"
    yield from (
        b"\0" + server.query(sql, compress=1, network_compression_method=way)
        for way in ("LZ4", "ZSTD", "NONE")
    )
    zstd = b"\x28\xb5\x2f\xfd\x20\x04\x21\0\0seed"
    yield b"\0" + bytes(16) + b"\x90" + struct.pack("<II", 9 + len(zstd), 4) + zstd
    yield from (
        b"\3" + gzip.compress(text),
        b"\4" + zlib.compress(text),
        b"\5" + zstd,
        b"\7\x04\x22\x4d\x18\x60\x40\x82",
    )
    yield from (bytes([128 + codec]) + text for codec in range(8))


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as scratch,
        Server(build(release=False), pathlib.Path(scratch)) as server,
    ):
        targets = {
            "compression": compressed(server),
            "config": configs(),
            "formats": formats(server),
            "manifests": manifests(),
            "native_packets": native_packets(server),
            "sql": statements(),
            "type_names": type_names(),
        }
        for target, seeds in targets.items():
            (corpus := ROOT / "fuzz" / "corpus" / target).mkdir(parents=True, exist_ok=True)
            for seed in seeds:
                (corpus / hashlib.sha1(seed).hexdigest()).write_bytes(seed)


if __name__ == "__main__":
    main()
