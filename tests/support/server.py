"""Runs the hothouse binary on free loopback ports."""

import json
import os
import pathlib
import re
import subprocess
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Mapping

from tests.support.slow_s3 import free_ports

ROOT = pathlib.Path(__file__).resolve().parents[2]
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def build(release: bool) -> pathlib.Path:
    """The binary that $HOTHOUSE_BINARY names, or else one built now."""
    if given := os.environ.get("HOTHOUSE_BINARY"):
        return pathlib.Path(given)
    # A plain debug build would choose other features than the Rust tests did, and compile everything again.
    what = ["build", "--release"] if release else ["test", "--workspace", "--no-run"]
    command = ["cargo", *what, "--message-format=json-render-diagnostics"]
    messages = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout.splitlines()
    programs = [pathlib.Path(path) for line in messages if (path := json.loads(line).get("executable"))]
    return next(program for program in programs if program.name == "hothouse")


class Server:
    """`config` adds to the config file, and `profile` to the settings of the user `default`."""

    def __init__(
        self,
        binary: pathlib.Path,
        directory: pathlib.Path,
        config: Mapping[str, object] | None = None,
        profile: Mapping[str, object] | None = None,
    ) -> None:
        self.binary, self.directory = binary, directory
        self.http_port, self.tcp_port, self.flight_port = free_ports(3)
        self.url = f"http://127.0.0.1:{self.http_port}"
        self._config = {
            "http_port": self.http_port,
            "tcp_port": self.tcp_port,
            "arrowflight_port": self.flight_port,
            "path": str(directory / "data"),
            "timezone": "UTC",
            "users_config": "users.yaml",
            **(config or {}),
        }
        user = {"password": "", "profile": "default", "access_management": 1}
        self._users = {"profiles": {"default": profile or {}}, "users": {"default": user}}

    def __enter__(self) -> "Server":
        self.directory.mkdir(parents=True, exist_ok=True)
        # JSON is YAML.
        (self.directory / "config.yaml").write_text(json.dumps(self._config))
        (self.directory / "users.yaml").write_text(json.dumps(self._users))
        log = self.directory / "server.log"
        self.process = subprocess.Popen(
            [self.binary, "server", "--config-file", self.directory / "config.yaml"],
            stdout=log.open("w"),
            stderr=subprocess.STDOUT,
            env={**os.environ, "AWS_EC2_METADATA_DISABLED": "true"},
        )
        for _ in range(1200):
            try:
                OPENER.open(f"{self.url}/ping").read()
                return self
            except OSError:
                if self.process.poll() is not None:
                    break
                time.sleep(0.05)
        self.__exit__()
        raise RuntimeError(f"The server did not start:\n{log.read_text()}")

    def __exit__(self, *_: object) -> None:
        self.process.terminate()
        try:
            self.process.wait(30)
        except subprocess.TimeoutExpired:
            self.process.kill()

    def query(self, sql: str, **settings: object) -> bytes:
        with OPENER.open(f"{self.url}/?{urllib.parse.urlencode(settings)}", sql.encode()) as reply:
            return bytes(reply.read())

    def rows(self, sql: str, **settings: object) -> list[list[str]]:
        return [line.split("\t") for line in self.query(sql, **settings).decode().splitlines()]

    def event(self, name: str) -> int:
        return int(self.query(f"SELECT sum(value) FROM system.events WHERE event = '{name}'"))

    def wait_for_metric(self, name: str, value: int) -> None:
        self.wait_for(f"SELECT value FROM system.metrics WHERE metric = '{name}'", str(value))

    def peak_memory(self) -> int:
        """The most bytes that have been resident."""
        status = pathlib.Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024

    def wait_for(self, sql: str, line: str) -> None:
        """Asks until the answer is that one line."""
        deadline = time.monotonic() + 60
        while (answer := self.query(sql).decode()) != f"{line}\n":
            if time.monotonic() > deadline:
                raise TimeoutError(f"{sql} still gives {answer}")
            time.sleep(0.05)


def error_of(server: Server, sql: str, **settings: object) -> str:
    """The message of a statement that must fail."""
    try:
        answer = server.query(sql, wait_end_of_query=1, **settings)
    except urllib.error.HTTPError as error:
        return error.read().decode()
    raise AssertionError(f"{sql} did not fail, but gave {answer[:200]!r}")
