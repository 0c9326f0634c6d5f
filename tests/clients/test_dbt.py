"""An unpatched dbt builds a project twice, over both protocols."""

import os
import pathlib
import subprocess
import sys

import pytest

from tests.support.server import Server

PROJECT = pathlib.Path(__file__).parent / "dbt"
DBT = pathlib.Path(sys.prefix) / "dbt/bin/dbt"


@pytest.mark.parametrize("driver", ["http", "native"])
def test_a_project_builds_twice(server: Server, tmp_path: pathlib.Path, driver: str) -> None:
    environment = os.environ | {
        "DRIVER": driver,
        "PORT": str(server.http_port if driver == "http" else server.tcp_port),
        "DO_NOT_TRACK": "1",
        "DBT_SEND_ANONYMOUS_USAGE_STATS": "false",
        "DBT_TARGET_PATH": str(tmp_path / "target"),
        "DBT_LOG_PATH": str(tmp_path / "logs"),
    }
    for command in (["build"], ["build"], ["docs", "generate"]):
        arguments = [str(DBT), "--no-version-check", *command]
        done = subprocess.run(arguments, cwd=PROJECT, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout

    shop = f"shop_{driver}"
    assert server.query(f"SELECT customer, total FROM {shop}.totals") == b"ada\t14.75\n"
    assert server.query(f"SELECT count() FROM {shop}.by_append") == b"4\n"
    for model in ("by_replaced", "by_legacy", "by_overwrite", "by_batch", "history"):
        assert server.query(f"SELECT count() FROM {shop}.{model}") == b"3\n", model
    comment = f"SELECT comment FROM system.tables WHERE database = '{shop}' AND name = 'paid'"
    assert server.query(comment) == b"Orders that are paid\n"
    server.query(f"DROP DATABASE {shop}")
