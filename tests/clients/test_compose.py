"""Runs the services of docker-compose.yml without Docker: their commands, variables and mounted files.

Only what a container would isolate is changed: ports become free ones on loopback, and paths temporary ones.
A SeaweedFS that is older than the image runs without the two flags that came after it.
"""

import contextlib
import http.server
import itertools
import json
import os
import pathlib
import queue
import re
import shutil
import signal
import subprocess
import threading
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


def isolate(config: pathlib.Path, directory: pathlib.Path) -> int:
    """Moves a server to free ports on loopback, and its disk into the directory. Gives its HTTP port."""
    http_port, tcp_port = free_ports(2)
    isolation = {
        "listen_host": "127.0.0.1",
        "http_port": http_port,
        "tcp_port": tcp_port,
        "arrowflight_port": 0,
        "path": str(directory / "disk"),
    }
    overrides = config.with_name("config.d")
    overrides.mkdir(exist_ok=True)
    (overrides / "isolation.yaml").write_text(yaml.safe_dump(isolation))
    return http_port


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
    http_port = isolate(pathlib.Path(arguments[-1]), directory)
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


class Aws(http.server.ThreadingHTTPServer):
    """Hands out a pod's role at /role, and refuses every other request after noting how it was signed."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), AwsHandler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.signatures: queue.Queue[tuple[str, str | None]] = queue.Queue()


class AwsHandler(http.server.BaseHTTPRequestHandler):
    server: Aws

    def do_GET(self) -> None:
        if self.path == "/role" and self.headers["Authorization"] == "pod":
            role = {"AccessKeyId": "role", "SecretAccessKey": "secret", "Token": "of-role"}
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({**role, "Expiration": "2999-01-01T00:00:00Z"}).encode())
        else:
            signature = self.headers.get("Authorization", ""), self.headers["X-Amz-Security-Token"]
            self.server.signatures.put(signature)
            self.send_error(403)

    do_HEAD = do_PUT = do_GET


KEYS = {"HOTHOUSE_S3_ACCESS_KEY_ID": "key", "HOTHOUSE_S3_SECRET_ACCESS_KEY": "secret"}


@pytest.mark.parametrize(
    ("given", "key", "region", "token"),
    [
        (KEYS, "key", "us-east-1", None),
        ({**KEYS, "HOTHOUSE_S3_REGION": "", "HOTHOUSE_S3_SESSION_TOKEN": ""}, "key", "us-east-1", None),
        ({**KEYS, "HOTHOUSE_S3_REGION": "eu-west-3"}, "key", "eu-west-3", None),
        ({**KEYS, "HOTHOUSE_S3_SESSION_TOKEN": "given"}, "key", "us-east-1", "given"),
        ({"AWS_ACCESS_KEY_ID": "aws", "AWS_SECRET_ACCESS_KEY": "secret"}, "aws", "us-east-1", None),
        ({"AWS_REGION": "ap-south-1"}, "role", "ap-south-1", "of-role"),
    ],
)
def test_the_image_signs_as_its_variables_say(
    tmp_path: pathlib.Path, given: dict[str, str], key: str, region: str, token: str | None
) -> None:
    config = shutil.copytree(ROOT / "config/docker", tmp_path / "config") / "config.yaml"
    isolate(config, tmp_path)
    (tmp_path / "token").write_text("pod")
    with Aws() as aws, contextlib.ExitStack() as stack:
        threading.Thread(target=aws.serve_forever).start()
        stack.callback(aws.shutdown)
        variables = {
            "HOTHOUSE_PASSWORD": PASSWORD,
            "HOTHOUSE_S3_ENDPOINT": f"{aws.url}/bucket/data/",
            "AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{aws.url}/role",
            "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE": str(tmp_path / "token"),
            # So that no fault can lead to the machine's own metadata service.
            "AWS_METADATA_ENDPOINT": aws.url,
            **given,
        }
        command = [str(build(release=False)), "server", "--config-file", str(config)]
        with started(command, variables, tmp_path / "server.log"):
            signature, sent_token = aws.signatures.get(timeout=120)
    assert re.findall(r"Credential=(\w+)/\d+/([\w-]+)/s3/", signature) == [(key, region)]
    assert sent_token == token


def test_every_server_and_cache_has_a_memory_limit() -> None:
    assert [name for name, service in SERVICES.items() if "mem_limit" not in service] == ["seaweedfs"]


def test_the_servers_share_one_image_that_is_built_once() -> None:
    assert [name for name, service in SERVICES.items() if "build" in service] == ["hothouse"]
    servers = [service for service in SERVICES.values() if service["command"][0] == "server"]
    sources = [(server["image"], server["pull_policy"]) for server in servers]
    assert sources == [(SERVICES["hothouse"]["image"], "never")] * 4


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
