"""Runs the services of docker-compose.yml without Docker: their commands, variables and mounted files.

Only what a container would isolate is changed: ports become free ones on loopback, and paths temporary ones.
A SeaweedFS that is older than the image runs without the two flags that came after it.
"""

import contextlib
import itertools
import os
import pathlib
import re
import shutil
import signal
import subprocess
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from typing import Any

import pytest
import yaml

from tests.support import seaweedfs
from tests.support.cluster import ACTIVE_NODES, Redis
from tests.support.server import OPENER, ROOT, build
from tests.support.slow_s3 import free_ports

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
PASSWORD = "open sesame"
Process = subprocess.Popen[bytes]


def environment(service: dict[str, Any], s3_port: int) -> dict[str, str]:
    def value(text: str) -> str:
        given = {"HOTHOUSE_PASSWORD": PASSWORD}
        text = re.sub(r"\$\{(\w+):-(.*?)\}", lambda found: given.get(found[1], found[2]), text)
        return text.replace("seaweedfs:8333", f"127.0.0.1:{s3_port}")

    variables = {name: value(text) for name, text in service["environment"].items()}
    return {"PATH": os.environ["PATH"], "AWS_EC2_METADATA_DISABLED": "true", **variables}


@contextlib.contextmanager
def started(command: list[str], variables: dict[str, str], log: pathlib.Path) -> Iterator[Process]:
    with log.open("w") as output:
        process = subprocess.Popen(
            command, env=variables, stdout=output, stderr=output, start_new_session=True
        )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for(request: urllib.request.Request, process: Process, log: pathlib.Path) -> None:
    deadline = time.monotonic() + 120
    while True:
        with contextlib.suppress(OSError), OPENER.open(request):
            return
        assert process.poll() is None and time.monotonic() < deadline, log.read_text()
        time.sleep(0.1)


def wait_until_healthy(health_check: list[str], process: Process, log: pathlib.Path) -> None:
    for url in re.findall(r"http://\S+", " ".join(health_check)):
        wait_for(urllib.request.Request(url), process, log)


@pytest.fixture
def s3_port(tmp_path: pathlib.Path) -> Iterator[int]:
    service = SERVICES["seaweedfs"]
    roles = ("s3", "filer", "master", "volume", "admin")
    names = [f"{role}.port{kind}" for role in roles for kind in ("", ".grpc")]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    (tmp_path / "bucket").mkdir()
    lacking = [flag for flag in ("-bucket", "-s3.port.lance") if not seaweedfs.has_flag("mini", flag)]
    command = [
        seaweedfs.program(),
        *(
            word.replace("=/data", f"={tmp_path / 'bucket'}").replace("0.0.0.0", "127.0.0.1")
            for word in service["command"]
            if word.partition("=")[0] not in lacking
        ),
        *(f"-{name}={port}" for name, port in ports.items()),
    ]
    check = [
        word.replace(":8333/", f":{ports['s3.port']}/").replace(":8888/", f":{ports['filer.port']}/")
        for word in service["healthcheck"]["test"]
    ]
    log = tmp_path / "weed.log"
    with started(command, environment(service, ports["s3.port"]), log) as process:
        if "-bucket" in lacking:
            bucket = f"http://127.0.0.1:{ports['filer.port']}/buckets/hothouse/"
            wait_for(urllib.request.Request(bucket, method="POST"), process, log)
        wait_until_healthy(check, process, log)
        yield ports["s3.port"]


@contextlib.contextmanager
def container(
    directory: pathlib.Path, s3_port: int, name: str = "hothouse", network: dict[str, str] | None = None
) -> Iterator[str]:
    """A server with a fresh disk, which is killed at the end. Gives its URL.

    `network` has what to replace in the mounted files, such as the addresses of other services.
    """
    service, root = SERVICES[name], directory / "root"
    for volume in service["volumes"]:
        source, mount_point, _ = volume.split(":")
        (target := root / mount_point.lstrip("/")).parent.mkdir(parents=True, exist_ok=True)
        (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(ROOT / source, target)
    for file, (old, new) in itertools.product(list(root.rglob("*.yaml")), (network or {}).items()):
        file.write_text(file.read_text().replace(old, new))
    arguments = [f"{root}{word}" if word.startswith("/") else word for word in service["command"]]
    http_port, tcp_port = free_ports(2)
    isolation = {
        "listen_host": "127.0.0.1",
        "http_port": http_port,
        "tcp_port": tcp_port,
        "arrowflight_port": 0,
        "path": str(directory / "disk"),
    }
    overrides = pathlib.Path(arguments[-1]).with_name("config.d")
    overrides.mkdir(exist_ok=True)
    (overrides / "isolation.yaml").write_text(yaml.safe_dump(isolation))
    check = [word.replace(":8123/", f":{http_port}/") for word in service["healthcheck"]["test"]]
    log = directory / "server.log"
    with started([str(build(release=False)), *arguments], environment(service, s3_port), log) as process:
        wait_until_healthy(check, process, log)
        assert not [
            line for line in log.read_text().splitlines() if "WARN" in line and "The node" not in line
        ]
        yield f"http://127.0.0.1:{http_port}/"


def query(url: str, sql: str, password: str = PASSWORD) -> str:
    login = {"X-ClickHouse-User": "default", "X-ClickHouse-Key": password}
    with OPENER.open(urllib.request.Request(url, sql.encode(), login)) as reply:
        return str(reply.read().decode().strip())


def test_a_new_container_finds_the_rows_in_the_bucket(tmp_path: pathlib.Path, s3_port: int) -> None:
    with container(tmp_path / "first", s3_port) as url:
        query(url, "CREATE TABLE visits (n UInt64) ENGINE = MergeTree ORDER BY n")
        query(url, "INSERT INTO visits SELECT number FROM numbers(1000)")
        with pytest.raises(urllib.error.HTTPError, match="40[13]"):
            query(url, "SELECT 1", password="")
    assert not [file for file in (tmp_path / "first" / "disk").rglob("*") if file.is_file()]

    fetched = "SELECT value FROM system.events WHERE event = 'ReadBufferFromS3Bytes'"
    with container(tmp_path / "second", s3_port) as url:
        assert query(url, "SELECT sum(n) FROM visits") == "499500"
        cold = int(query(url, fetched))
        assert query(url, "SELECT sum(n + 1) FROM visits") == "500500"
        assert int(query(url, fetched)) == cold > 0


def test_the_cluster_profile(tmp_path: pathlib.Path, s3_port: int) -> None:
    *names, cache = [name for name, service in SERVICES.items() if service.get("profiles") == ["cluster"]]
    ports = dict(zip(names, free_ports(3), strict=True))
    counted = (
        "SELECT count() FROM system.events WHERE event IN ('DistributedPlanTasks', 'DistributedCacheHits')"
    )
    with Redis(tmp_path / cache, *SERVICES[cache]["command"][1:]) as redis, contextlib.ExitStack() as stack:
        network = {f"{name}:9010": f"127.0.0.1:{port}" for name, port in ports.items()}
        network[f"redis://{cache}:6379"] = redis.url
        nodes = [
            container(tmp_path / name, s3_port, name, {**network, "port: 9010": f"port: {ports[name]}"})
            for name in names
        ]
        urls = [stack.enter_context(node) for node in nodes]
        query(urls[0], "CREATE TABLE visits (n UInt64) ORDER BY n PARTITION BY n % 50")
        query(urls[0], "INSERT INTO visits SELECT number FROM numbers(100000)")
        assert query(urls[2], ACTIVE_NODES) == "3"
        assert query(urls[2], "SELECT sum(n) FROM visits") == "4999950000"
        assert [query(url, counted) for url in urls[1:]] == ["2", "2"]


def test_the_image_turns_on_the_same_caches_as_the_binary() -> None:
    image, binary = (
        yaml.safe_load((ROOT / f"{name}/users.yaml").read_text()) for name in ("config/docker", "config")
    )
    assert image["profiles"] == binary["profiles"]


def test_ports_stay_on_loopback_and_images_are_pinned() -> None:
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)
    dockerfile = (ROOT / "Dockerfile").read_text()
    images = [
        *re.findall(r"^FROM (\S+)", dockerfile, re.MULTILINE),
        *(SERVICES[name]["image"] for name in ("seaweedfs", "valkey")),
    ]
    assert all(re.search(r":\d+\.\d+", image) for image in images)
    assert re.search(r"^USER [1-9]", dockerfile, re.MULTILINE)
