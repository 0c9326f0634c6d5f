"""Asks Hothouse and ClickHouse the same SQL, and compares their answers.

An answer is the lines of the result, each behind "| ", or one line "! CODE" for an error.
"""

import http.client
import math
import os
import pathlib
import re
import tempfile
import time
import urllib.parse
from collections.abc import Mapping
from typing import Protocol

FORMAT = "TabSeparatedWithNamesAndTypes"
FLOAT = re.compile(r"(-?\d+\.\d+(?:e-?\d+)?)")
Answer = list[str]


class Engine(Protocol):
    last_error: str

    def ask(self, sql: str, database: str) -> Answer: ...


def result_lines(output: bytes) -> Answer:
    text = output.decode(errors="backslashreplace").removesuffix("\n")
    return [f"| {line}" for line in text.split("\n")] if output else []


def error_lines(message: str) -> Answer:
    code = re.search(r"Code: (\d+)", message)
    return [f"! {code[1] if code else message[:200]}"]


def same(expected: Answer, actual: Answer) -> bool:
    """Floats may differ in the ninth digit; all else, types included, must be equal."""
    left, right = FLOAT.split("\n".join(expected)), FLOAT.split("\n".join(actual))
    return len(left) == len(right) and all(
        math.isclose(float(a), float(b), rel_tol=1e-9) if index % 2 else a == b
        for index, (a, b) in enumerate(zip(left, right, strict=True))
    )


class Hothouse:
    def __init__(self, url: str, settings: Mapping[str, str] | None = None) -> None:
        self._connection = http.client.HTTPConnection(urllib.parse.urlsplit(url).netloc, timeout=30)
        self._settings = {
            "default_format": FORMAT,
            "wait_end_of_query": "1",
            "use_variant_as_common_type": "0",
        }
        self._settings.update(settings or {})
        self.last_error = ""

    def ask(self, sql: str, database: str) -> Answer:
        parameters = urllib.parse.urlencode({"database": database, **self._settings})
        try:
            self._connection.request("POST", f"/?{parameters}", sql.encode())
            reply = self._connection.getresponse()
            body = reply.read()
        except (OSError, http.client.HTTPException) as error:
            self._connection.close()
            self.last_error = repr(error)
            return error_lines(self.last_error)
        self.last_error = "" if reply.status == 200 else body.decode(errors="replace").strip()
        return error_lines(self.last_error) if self.last_error else result_lines(body)


class ClickHouse:
    """The embedded engine of the chdb package, in time zone UTC."""

    def __init__(self) -> None:
        os.environ["TZ"] = "UTC"
        time.tzset()
        from chdb import session

        self._scratch = tempfile.TemporaryDirectory()
        scratch = pathlib.Path(self._scratch.name)
        # It applies the query cache's rules only when that cache is kept on disk.
        (scratch / "config.xml").write_text(
            f"<clickhouse><filesystem_caches><results><path>{scratch}/results</path>"
            "<max_size>100000000</max_size></results></filesystem_caches></clickhouse>"
        )
        self._session = session.Session(f"{scratch}/data?config-file={scratch}/config.xml")
        # Hothouse has no Variant type, so values with no common type must be an error in both.
        self._session.query(
            "SET default_table_engine = 'MergeTree', query_cache_on_disk_cache_name = 'results',"
            " use_variant_as_common_type = 0, max_memory_usage = 2000000000"
        )
        self._database = "default"
        self.last_error = ""

    def ask(self, sql: str, database: str) -> Answer:
        if database != self._database:
            self._session.query(f"USE {database}")
            self._database = database
        try:
            self.last_error = ""
            return result_lines(self._session.query(sql, FORMAT).bytes())
        except RuntimeError as error:
            self.last_error = str(error)
        except UnicodeDecodeError as error:
            self.last_error = error.object.decode(errors="replace")
        return error_lines(self.last_error)


def prepare(engine: Engine, database: str, statements: list[str]) -> None:
    """Makes `database` anew, and runs `statements` in it."""
    engine.ask(f"DROP DATABASE IF EXISTS {database}", "default")
    engine.ask(f"CREATE DATABASE {database}", "default")
    for sql in statements:
        if engine.ask(sql, database):
            raise RuntimeError(f"{sql[:80]}: {engine.last_error}")
