"""The binary as an operator meets it."""

import concurrent.futures
import pathlib
import subprocess

from tests.support.server import Server


def test_sigterm_lets_a_running_query_finish(binary: pathlib.Path, tmp_path: pathlib.Path) -> None:
    with Server(binary, tmp_path) as server, concurrent.futures.ThreadPoolExecutor() as threads:
        answer = threads.submit(server.query, "SELECT sleep(2)", query_id="slow")
        while not server.query("SELECT 1 FROM system.processes WHERE query_id = 'slow'"):
            assert not answer.done()
        server.process.terminate()
        assert answer.result() == b"0\n"
        assert server.process.wait(30) == 0


def test_a_broken_config_stops_start_up(binary: pathlib.Path, tmp_path: pathlib.Path) -> None:
    config = tmp_path / "config.xml"
    config.write_text("<clickhouse><http_port>eighty</http_port></clickhouse>")
    result = subprocess.run(
        [binary, "server", "--config-file", config], capture_output=True, text=True, timeout=60
    )
    assert result.returncode == 1
    assert str(config) in result.stderr and "http_port" in result.stderr


def test_the_log_holds_no_secret(binary: pathlib.Path, tmp_path: pathlib.Path) -> None:
    with Server(binary, tmp_path, {"logger": {"level": "trace"}, "unheard_of": 1}) as server:
        server.query("CREATE USER carol IDENTIFIED BY 'hunter2'")
        server.query("SELECT 1", user="carol", password="hunter2")
    log = (tmp_path / "server.log").read_text()
    assert "CREATE USER carol" in log and "unheard_of" in log
    assert "hunter2" not in log


def test_a_reload_changes_the_log_level(binary: pathlib.Path, tmp_path: pathlib.Path) -> None:
    with Server(binary, tmp_path) as server:
        server.query("SELECT 'quiet'")
        (tmp_path / "config.d").mkdir()
        (tmp_path / "config.d" / "log.yaml").write_text("logger: {level: debug}")
        server.query("SYSTEM RELOAD CONFIG")
        server.query("SELECT 'loud'")
    log = (tmp_path / "server.log").read_text()
    assert "loud" in log and "quiet" not in log
