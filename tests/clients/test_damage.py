"""What an operator does about damaged files, queued inserts and a store that has stopped."""

import pathlib
from collections.abc import Iterable

import duckdb
import pyarrow.parquet as pq
import pytest

from tests.support.server import Server, error_of
from tests.support.slow_s3 import SlowS3

ROWS = 1000
INSERTS = 8
DAMAGED = 3
INTACT = [batch for batch in range(INSERTS) if batch != DAMAGED]
READ_ALL = "SELECT batch, count(), uniqExact(text) FROM t GROUP BY batch ORDER BY batch"
# The time-out is so long that only a flush stores the rows.
QUEUED = {"async_insert": 1, "wait_for_async_insert": 0, "async_insert_busy_timeout_ms": 600_000}


def insert(batch: int) -> str:
    return f"INSERT INTO t SELECT {batch}, hex(cityHash64(number)) FROM numbers({ROWS})"


def whole(batches: Iterable[int]) -> list[list[str]]:
    """The answer to READ_ALL."""
    return [[str(batch), str(ROWS), str(ROWS)] for batch in batches]


class Stored:
    """A stopped server, whose table `t` has a part for each insert. `names` and `paths` are in their order."""

    def __init__(self, binary: pathlib.Path, directory: pathlib.Path) -> None:
        self.server = Server(binary, directory)
        with self.server as server:
            server.query("CREATE TABLE other ORDER BY k AS SELECT 7 AS k")
            server.query("CREATE TABLE t (batch UInt32, text String) ORDER BY batch")
            server.query("SYSTEM STOP MERGES")
            for batch in range(INSERTS):
                server.query(insert(batch))
            parts = server.rows(
                "SELECT name, path FROM system.parts WHERE table = 't' ORDER BY min_block_number"
            )
        assert len(parts) == INSERTS
        self.names = [name for name, _ in parts]
        self.paths = [pathlib.Path(path) for _, path in parts]

    def flip_a_bit(self) -> None:
        """In the middle of the column `text`."""
        path = self.paths[DAMAGED]
        chunk = pq.read_metadata(path).row_group(0).column(1)
        start = chunk.dictionary_page_offset or chunk.data_page_offset
        content = bytearray(path.read_bytes())
        content[start + chunk.total_compressed_size // 2] ^= 1
        path.write_bytes(content)

    def remove_a_log_entry(self) -> pathlib.Path:
        part = self.paths[DAMAGED]
        log = part.parents[1] / "log"
        (entry,) = (entry for entry in log.iterdir() if part.name.encode() in entry.read_bytes())
        entry.unlink()
        return entry


@pytest.fixture
def stored(binary: pathlib.Path, tmp_path: pathlib.Path) -> Stored:
    return Stored(binary, tmp_path)


def test_check_table_passes_each_intact_part(stored: Stored) -> None:
    with stored.server as server:
        header, *rows = server.rows("CHECK TABLE t", default_format="TSVWithNames")
        assert header == ["part_path", "is_passed", "message"]
        assert sorted(rows) == [[name, "1", ""] for name in sorted(stored.names)]
        assert server.rows("SELECT * FROM system.damaged_files") == []


def test_check_table_finds_a_flipped_bit(stored: Stored) -> None:
    stored.flip_a_bit()
    with stored.server as server:
        rows = server.rows("CHECK TABLE t")
        assert sorted(name for name, _, _ in rows) == sorted(stored.names)
        ((name, is_passed, message),) = (row for row in rows if row[1:] != ["1", ""])
        assert (name, is_passed) == (stored.names[DAMAGED], "0") and "checksum" in message.lower()


def test_a_flipped_bit_fails_only_the_reads_of_its_part(stored: Stored) -> None:
    stored.flip_a_bit()
    with stored.server as server:
        for sql in (READ_ALL, "OPTIMIZE TABLE t FINAL", READ_ALL):
            error = error_of(server, sql)
            assert "Code: 40." in error and "CHECKSUM_DOESNT_MATCH" in error
        assert server.rows(READ_ALL.replace("GROUP", f"WHERE batch > {DAMAGED} GROUP")) == whole(
            range(DAMAGED + 1, INSERTS)
        )
        columns = "database, table, part_name, exception_code, exception"
        ((*damage, exception),) = server.rows(f"SELECT {columns} FROM system.damaged_files")
        assert damage == ["default", "t", stored.names[DAMAGED], "40"] and "checksum" in exception.lower()


def test_a_damaged_part_can_be_detached(stored: Stored) -> None:
    stored.flip_a_bit()
    name, size = stored.names[DAMAGED], stored.paths[DAMAGED].stat().st_size
    with stored.server as server:
        assert "Code: 40." in error_of(server, READ_ALL)
        server.query(f"ALTER TABLE t DETACH PART '{name}'")
        assert server.rows(READ_ALL) == whole(INTACT)
        server.query("OPTIMIZE TABLE t FINAL")
    with stored.server as server:
        assert server.rows(READ_ALL) == whole(INTACT)
        assert [is_passed for _, is_passed, _ in server.rows("CHECK TABLE t")] == ["1"]
        header, values = server.rows("SELECT * FROM system.detached_parts", default_format="TSVWithNames")
    detached = dict(zip(header, values, strict=True))
    assert pathlib.Path(detached.pop("path")).exists() and detached.pop("modification_time")
    partition_id, min_block, max_block, level = name.split("_")
    assert detached == {
        "database": "default",
        "table": "t",
        "partition_id": partition_id,
        "name": name,
        "bytes_on_disk": str(size),
        "disk": "default",
        "reason": "",
        "min_block_number": min_block,
        "max_block_number": max_block,
        "level": level,
    }


def test_a_gap_in_a_log_fails_only_its_table(stored: Stored) -> None:
    entry = stored.remove_a_log_entry()
    with stored.server as server:
        for sql in ("SELECT count() FROM t", insert(INSERTS), "INSERT INTO t VALUES (9, 'a row')"):
            error = error_of(server, sql)
            assert "Code: 246." in error and entry.name in error
        # Without a condition, so that the damaged table is visited too.
        assert ["other", "1"] in server.rows("SELECT table, rows FROM system.parts")
        assert ["other", "k"] in server.rows("SELECT table, name FROM system.columns")
        assert server.rows("SELECT k FROM other") == [["7"]]
    assert not entry.exists() and all(path.exists() for path in stored.paths)


def test_a_table_with_a_gap_can_be_restored(stored: Stored) -> None:
    stored.remove_a_log_entry()
    with stored.server as server:
        server.query("SYSTEM RESTORE REPLICA t")
        assert server.rows(READ_ALL) == whole(INTACT)
    with stored.server as server:
        assert server.rows(READ_ALL) == whole(INTACT)
        ((table, name, reason),) = server.rows("SELECT table, name, reason FROM system.detached_parts")
        assert (table, reason) == ("t", "unexpected")
        server.query(f"ALTER TABLE t ATTACH PART '{name}'")
        assert server.rows(READ_ALL) == whole(range(INSERTS))
        assert server.rows("SELECT name FROM system.detached_parts") == []
        server.query(insert(INSERTS))
    with stored.server as server:
        assert server.rows(READ_ALL) == whole(range(INSERTS + 1))
        assert {is_passed for _, is_passed, _ in server.rows("CHECK TABLE t")} == {"1"}


def queue_three_rows(server: Server) -> None:
    server.query("CREATE TABLE t (k UInt32) ORDER BY k")
    for k in (1, 2, 3):
        server.query(f"INSERT INTO t VALUES ({k})", **QUEUED)
    assert server.query("SELECT count() FROM t") == b"0\n"


def test_a_flush_stores_queued_inserts(binary: pathlib.Path, tmp_path: pathlib.Path) -> None:
    with Server(binary, tmp_path) as server:
        queue_three_rows(server)
        server.query("SYSTEM FLUSH ASYNC INSERT QUEUE")
        assert server.query("SELECT rows FROM system.parts") == b"3\n"
        server.process.kill()
    with server:
        assert server.query("SELECT k FROM t ORDER BY k") == b"1\n2\n3\n"


def test_sigterm_stores_queued_inserts(binary: pathlib.Path, tmp_path: pathlib.Path) -> None:
    with Server(binary, tmp_path) as server:
        queue_three_rows(server)
    assert server.process.returncode == 0
    with server:
        assert server.query("SELECT k FROM t ORDER BY k") == b"1\n2\n3\n"


def test_other_programs_read_inserted_and_merged_parts(binary: pathlib.Path, tmp_path: pathlib.Path) -> None:
    def check_the_part(numbers: range) -> None:
        ((path,),) = server.rows("SELECT path FROM system.parts")
        expected = {"n": list(numbers), "text": [str(n % 1000) for n in numbers]}
        assert pq.read_table(path, page_checksum_verification=True).to_pydict() == expected
        rows = duckdb.execute("SELECT n, text FROM read_parquet(?)", [path]).fetchall()
        assert rows == list(zip(*expected.values(), strict=True))

    # More than one row group.
    rows = 150_000
    with Server(binary, tmp_path) as server:
        server.query("CREATE TABLE t (n UInt64, text String) ORDER BY n")
        server.query(f"INSERT INTO t SELECT number, toString(number % 1000) FROM numbers({rows})")
        check_the_part(range(rows))
        server.query("DELETE FROM t WHERE n % 2 = 0")
        server.query("OPTIMIZE TABLE t FINAL")
        check_the_part(range(1, rows, 2))


def test_only_cached_reads_answer_while_the_store_is_stopped(
    binary: pathlib.Path, s3: SlowS3, tmp_path: pathlib.Path
) -> None:
    config = {**s3.diskless_config(tmp_path.name), "page_cache_max_size": "256M"}
    with Server(binary, tmp_path, config, {"use_page_cache_for_disks_without_file_cache": 1}) as server:
        server.query("CREATE TABLE t (batch UInt32, text String) ORDER BY batch")
        server.query(insert(0))
        assert server.rows(READ_ALL) == whole([0])
        with s3.refusing_connections():
            # This outlasts `table_refresh_interval_ms`, so the SELECT finds its snapshot due for a check.
            assert "Code: 159." in error_of(server, "INSERT INTO t VALUES (1, 'a row')", max_execution_time=2)
            assert server.rows(READ_ALL) == whole([0])
            error = error_of(server, READ_ALL, select_sequential_consistency=1, max_execution_time=2)
            assert "Code: 159." in error or "Code: 499." in error
        server.query(insert(2))
        # An INSERT that ran out of time may or may not be stored.
        assert [row for row in server.rows(READ_ALL) if row != ["1", "1", "1"]] == whole([0, 2])
