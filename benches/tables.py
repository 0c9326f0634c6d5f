"""The web log as a table: in a bucket for Hothouse, and on local disk for ClickHouse."""

import contextlib
import dataclasses
import pathlib
import tempfile
import time
from collections.abc import Iterator

from chdb import session

from benches import web_log
from tests.support.server import Server, build
from tests.support.slow_s3 import SlowS3

CREATE = """
CREATE TABLE requests (
    ts DateTime64(3, 'UTC'), tenant Int32, user_id Int64, country LowCardinality(String),
    browser LowCardinality(String), url String, search String, status Int16, bytes Int32, ms Float64
) ENGINE = MergeTree ORDER BY ts"""
PROFILE = {"use_page_cache_for_disks_without_file_cache": 1, "use_columns_cache": 1}


@dataclasses.dataclass
class Tables:
    server: Server
    clickhouse: session.Session
    hothouse_load_seconds: float
    clickhouse_load_seconds: float

    def ask_clickhouse(self, sql: str, use_columns_cache: int) -> bytes:
        return bytes(self.clickhouse.query(f"{sql} SETTINGS use_columns_cache = {use_columns_cache}", "TabSeparated").bytes())


@contextlib.contextmanager
def loaded(rows: int, delay_ms: float, keep: pathlib.Path | None) -> Iterator[Tables]:
    """Both load the same Parquet files, and merge them into as few parts as they can."""
    binary = build(release=True)
    with tempfile.TemporaryDirectory() as temporary:
        scratch = pathlib.Path(temporary)
        clickhouse = web_log.open_clickhouse(scratch / "clickhouse")
        folder = (keep or scratch / "files").resolve()
        names = ",".join(file.stem for file in web_log.write_files(clickhouse, folder, rows))
        insert = f"INSERT INTO requests SELECT * FROM file('{folder}/{{{names}}}.parquet')"
        with SlowS3(scratch / "s3", delay_ms) as s3:
            config = {**s3.diskless_config(), "page_cache_max_size": "1T", "user_files_path": str(folder)}
            with Server(binary, scratch / "hothouse", config, PROFILE) as server:
                seconds = []
                for run in (server.query, clickhouse.query):
                    run(CREATE)
                    start = time.perf_counter()
                    run(insert)
                    seconds.append(time.perf_counter() - start)
                    run("OPTIMIZE TABLE requests FINAL")
                yield Tables(server, clickhouse, *seconds)
        clickhouse.close()
