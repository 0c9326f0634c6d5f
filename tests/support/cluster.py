"""Several servers as one cluster, and Redis, as real processes on loopback."""

import contextlib
import pathlib
import subprocess
import time
from collections.abc import Iterator, Mapping

from tests.support.server import Server
from tests.support.slow_s3 import free_ports

ACTIVE_NODES = "SELECT countIf(is_active) FROM system.clusters"


@contextlib.contextmanager
def cluster(
    binary: pathlib.Path,
    directory: pathlib.Path,
    config: Mapping[str, object],
    profile: Mapping[str, object],
    size: int = 3,
    **keys: object,
) -> Iterator[list[Server]]:
    """`keys` go into the config's section `cluster`. Gives the nodes once each sees all."""
    ports = free_ports(size)
    section = {"secret": "open sesame", "nodes": [f"127.0.0.1:{port}" for port in ports], **keys}
    with contextlib.ExitStack() as stack:
        configs = [{**config, "cluster": {**section, "port": port}} for port in ports]
        nodes = [Server(binary, directory / str(n), own, profile) for n, own in enumerate(configs)]
        for node in nodes:
            stack.enter_context(node)
        for node in nodes:
            node.wait_for(ACTIVE_NODES, str(size))
        yield nodes


class Redis:
    """Keeps nothing on disk. It can be entered again, and comes back empty on the same port."""

    def __init__(self, directory: pathlib.Path, *options: str) -> None:
        self.port, bus_port = free_ports(2)
        self.url = f"redis://127.0.0.1:{self.port}"
        self._directory = directory
        self._options = ["--port", str(self.port), "--cluster-port", str(bus_port), *options]

    def __enter__(self) -> "Redis":
        self._directory.mkdir(parents=True, exist_ok=True)
        command = ["redis-server", "--bind", "127.0.0.1", "--save", "", *self._options]
        self.process = subprocess.Popen(command, cwd=self._directory, stdout=subprocess.DEVNULL)
        self.wait_for("PONG", "PING")
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()

    def ask(self, *command: object) -> str:
        words = ["redis-cli", "-h", "127.0.0.1", "-p", str(self.port), *map(str, command)]
        return subprocess.run(words, capture_output=True, text=True, check=False).stdout.strip()

    def wait_for(self, answer: str, *command: str) -> None:
        deadline = time.monotonic() + 60
        while answer not in (found := self.ask(*command)):
            if time.monotonic() > deadline:
                raise TimeoutError(f"{command} still gives {found}")
            time.sleep(0.05)


@contextlib.contextmanager
def redis_cluster(directory: pathlib.Path) -> Iterator[list[Redis]]:
    with contextlib.ExitStack() as stack:
        shards = [
            stack.enter_context(Redis(directory / str(n), "--cluster-enabled", "yes")) for n in range(3)
        ]
        addresses = [f"127.0.0.1:{shard.port}" for shard in shards]
        shards[0].ask("--cluster", "create", *addresses, "--cluster-yes")
        for shard in shards:
            shard.wait_for("cluster_state:ok", "CLUSTER", "INFO")
        yield shards
