"""Each protocol over TLS, with clients that check the certificate."""

import dataclasses
import os
import pathlib
import subprocess
from collections.abc import Iterator

import clickhouse_connect
import clickhouse_driver
import pytest
from adbc_driver_flightsql import DatabaseOptions, dbapi

from tests.support.server import Server
from tests.support.slow_s3 import free_ports

SQL = "SELECT number FROM numbers(200000)"


@dataclasses.dataclass
class Secure:
    server: Server
    certificate: pathlib.Path
    https_port: int
    tcp_port: int


@pytest.fixture(scope="module")
def secure(binary: pathlib.Path, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Secure]:
    folder = tmp_path_factory.mktemp("tls")
    request = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=localhost"
    extensions = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE"
    subprocess.run(
        ["openssl", *request.split(), *extensions.split()], cwd=folder, check=True, capture_output=True
    )
    https_port, tcp_port = free_ports(2)
    config = {
        "https_port": https_port,
        "tcp_port_secure": tcp_port,
        "arrowflight": {"enable_ssl": True},
        "openSSL": {
            "server": {"certificateFile": str(folder / "cert.pem"), "privateKeyFile": str(folder / "key.pem")}
        },
    }
    with Server(binary, folder, config) as server:
        yield Secure(server, folder / "cert.pem", https_port, tcp_port)


def test_https(secure: Secure) -> None:
    client = clickhouse_connect.get_client(
        host="127.0.0.1", port=secure.https_port, secure=True, ca_cert=str(secure.certificate)
    )
    assert client.query(SQL).row_count == 200000


def test_native(secure: Secure) -> None:
    with clickhouse_driver.Client(
        "127.0.0.1", secure.tcp_port, secure=True, ca_certs=secure.certificate
    ) as client:
        assert len(client.execute(SQL)) == 200000


@pytest.mark.filterwarnings("ignore:Cannot disable autocommit")
def test_flight(secure: Secure) -> None:
    options = {DatabaseOptions.TLS_ROOT_CERTS.value: secure.certificate.read_text()}
    with (
        dbapi.connect(f"grpc+tls://127.0.0.1:{secure.server.flight_port}", options) as connection,
        connection.cursor() as cursor,
    ):
        cursor.execute(SQL)
        assert cursor.fetch_arrow_table().num_rows == 200000


def test_our_client_checks_the_certificate(secure: Secure) -> None:
    def run(*flags: str, **variables: str) -> subprocess.CompletedProcess[str]:
        command = [
            str(secure.server.binary),
            "client",
            "--host=127.0.0.1",
            f"--port={secure.tcp_port}",
            "--secure",
            "-q",
            SQL,
        ]
        return subprocess.run(
            [*command, *flags], env={**os.environ, **variables}, input="", capture_output=True, text=True
        )

    assert "certificate" in run().stderr
    assert run(SSL_CERT_FILE=str(secure.certificate)).stdout.endswith("199999\n")
    assert run("--accept-invalid-certificate").returncode == 0
