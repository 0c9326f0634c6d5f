"""Tables in a bucket for Hothouse, and on local disk for ClickHouse."""

import contextlib
import dataclasses
import pathlib
import tempfile
import time
from collections.abc import Iterator, Mapping

from chdb import session

from benches import web_log
from tests.support.server import Server, build
from tests.support.slow_s3 import SlowS3

CREATE = """
CREATE TABLE requests (
    ts DateTime64(3, 'UTC'), tenant Int32, user_id Int64, country LowCardinality(String),
    browser LowCardinality(String), url String, search String, status Int16, bytes Int32, ms Float64
) ENGINE = MergeTree ORDER BY ts"""
PROFILE = {
    "use_page_cache_for_disks_without_file_cache": 1,
    "enable_page_cache_on_write_operations": 1,
    "use_columns_cache": 1,
}


@dataclasses.dataclass
class Tables:
    server: Server
    clickhouse: session.Session
    s3: SlowS3
    hothouse_load_seconds: float = 0
    clickhouse_load_seconds: float = 0

    def ask_clickhouse(self, sql: str, use_columns_cache: int) -> bytes:
        return bytes(
            self.clickhouse.query(
                f"{sql} SETTINGS use_columns_cache = {use_columns_cache}", "TabSeparated"
            ).bytes()
        )


@contextlib.contextmanager
def empty(delay_ms: float, files: pathlib.Path, profile: Mapping[str, object] = PROFILE) -> Iterator[Tables]:
    """Both may read the folder `files`."""
    binary = build(release=True)
    with tempfile.TemporaryDirectory() as temporary, SlowS3(f"{temporary}/s3", delay_ms) as s3:
        scratch = pathlib.Path(temporary)
        config = {**s3.diskless_config(), "page_cache_max_size": "1T", "user_files_path": str(files)}
        with (
            Server(binary, scratch / "hothouse", config, profile) as server,
            web_log.open_clickhouse(scratch / "clickhouse") as clickhouse,
        ):
            yield Tables(server, clickhouse, s3)


@contextlib.contextmanager
def loaded(rows: int, delay_ms: float, keep: pathlib.Path | None) -> Iterator[Tables]:
    """Both load the same Parquet files of the web log, and merge them into as few parts as they can."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = (keep or pathlib.Path(temporary)).resolve()
        with empty(delay_ms, folder) as both:
            files = web_log.file_function(web_log.write_files(both.clickhouse, folder, rows))
            seconds = []
            for run in (both.server.query, both.clickhouse.query):
                run(CREATE)
                start = time.perf_counter()
                run(f"INSERT INTO requests SELECT * FROM {files}")
                seconds.append(time.perf_counter() - start)
                run("OPTIMIZE TABLE requests FINAL")
            yield Tables(both.server, both.clickhouse, both.s3, *seconds)
