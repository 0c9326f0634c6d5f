"""`remote()`, `remoteSecure()` and `url()`, against servers that the tests start."""

import contextlib
import dataclasses
import gzip
import http.server
import pathlib
import socket
import subprocess
import threading
from collections.abc import Iterator

import pytest

from tests.support.server import Server, error_of
from tests.support.slow_s3 import free_ports

PASSWORD = "open-sesame"
COLUMNS = """id UInt64, name LowCardinality(String), day Date, at DateTime, exact DateTime64(3), price Decimal(9, 2),
    ratio Float64, note Nullable(String), tags Array(String), kind Enum8('a' = 1, 'b' = 2), flag Bool,
    pairs Map(String, UInt8)"""
ROWS = r"""SELECT number, 'n\'' || toString(number % 7), toDate('2024-01-01') + number % 90,
    toDateTime(1704067200 + number * 3600), toDateTime64(1704067200 + number / 8, 3), number / 4, number / 3,
    if(number % 5 = 0, NULL, 'x'), [toString(number % 3)], if(number % 2 = 0, 'a', 'b'), number % 3 = 0, map('k', 1)
    FROM numbers(1000)"""


class Web(http.server.ThreadingHTTPServer):
    """Serves `files`, in ranges under /ranges/. /to/URL redirects."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.files: dict[str, bytes] = {}
        self.requests: list[dict[str, str]] = []
        self.sent_bytes = 0


class Handler(http.server.BaseHTTPRequestHandler):
    server: Web

    def do_GET(self) -> None:
        self.server.requests.append({name.lower(): value for name, value in self.headers.items()})
        body = self.server.files.get(self.path.rsplit("/", 1)[1])
        if self.path.startswith("/to/"):
            self.reply(302, b"", {"Location": self.path.removeprefix("/to/")})
        elif body is None:
            self.reply(404, b"no such file", {})
        elif self.path.startswith("/ranges/"):
            first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            part = body[first : last + 1]
            self.reply(206, part, {"Content-Range": f"bytes {first}-{first + len(part) - 1}/{len(body)}"})
        else:
            self.reply(200, body, {})

    def do_POST(self) -> None:
        self.server.files[self.path[1:]] = self.rfile.read(int(self.headers["Content-Length"]))
        self.reply(200, b"", {})

    def reply(self, status: int, body: bytes, headers: dict[str, str]) -> None:
        self.server.sent_bytes += len(body)
        self.send_response(status)
        for name, value in {**headers, "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass


@contextlib.contextmanager
def serving() -> Iterator[Web]:
    with Web() as web:
        threading.Thread(target=web.serve_forever, args=(0.01,), daemon=True).start()
        yield web
        web.shutdown()


@dataclasses.dataclass
class Setup:
    """`near` may reach `far`, `web`, `mirror` and the port `dead`, but not `stranger`."""

    near: Server
    far: Server
    secure_port: int
    dead: int
    web: Web
    mirror: Web
    stranger: Web

    def remote(self, table: str = "shop.orders", address: str = "") -> str:
        return f"remote('{address or f'127.0.0.1:{self.far.tcp_port}'}', {table}, 'mover', '{PASSWORD}')"

    def last_select(self, event: str = "QueryFinish") -> list[str]:
        """The text and the result's rows of the last SELECT that `far` was sent."""
        self.far.query("SYSTEM FLUSH LOGS")
        return self.far.rows(
            f"""SELECT query, result_rows FROM system.query_log WHERE user = 'mover' AND type = '{event}'
            AND query LIKE 'SELECT%' ORDER BY event_time_microseconds DESC LIMIT 1 FORMAT TSVRaw"""
        )[0]


@pytest.fixture(scope="module")
def setup(binary: pathlib.Path, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Setup]:
    folder = tmp_path_factory.mktemp("remote")
    request = """req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=far
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE"""
    subprocess.run(["openssl", *request.split()], cwd=folder, check=True, capture_output=True)
    keys = {"certificateFile": str(folder / "cert.pem"), "privateKeyFile": str(folder / "key.pem")}
    with contextlib.ExitStack() as stack:
        web, mirror, stranger = (stack.enter_context(serving()) for _ in range(3))
        unheard = stack.enter_context(socket.socket())
        unheard.bind(("127.0.0.1", 0))
        (secure_port,), dead = free_ports(1), unheard.getsockname()[1]
        config = {"tcp_port_secure": secure_port, "openSSL": {"server": keys}, "timezone": "Asia/Tokyo"}
        far = stack.enter_context(Server(binary, folder / "far", config))
        ports = [far.tcp_port, secure_port, dead, web.server_port, mirror.server_port]
        hosts = [f"127.0.0.1:{port}" for port in ports] + [f"localhost:{secure_port}"]
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("SSL_CERT_FILE", keys["certificateFile"])
        near = stack.enter_context(
            Server(binary, folder / "near", {"remote_url_allow_hosts": {"host": hosts}})
        )
        for server in (near, far):
            server.query("CREATE DATABASE shop")
            server.query(f"CREATE TABLE shop.orders ({COLUMNS}) ORDER BY id")
            server.query(f"INSERT INTO shop.orders {ROWS}")
        far.query(f"CREATE USER mover IDENTIFIED BY '{PASSWORD}'")
        far.query("GRANT SELECT, INSERT ON *.* TO mover")
        yield Setup(near, far, secure_port, dead, web, mirror, stranger)


def test_remote_reads_a_table_however_it_is_named(setup: Setup) -> None:
    expected = setup.near.query("SELECT * FROM shop.orders ORDER BY id")
    for table in ["shop.orders", "'shop.orders'", "shop, orders", "'shop', 'orders'"]:
        assert setup.near.query(f"SELECT * FROM {setup.remote(table)} ORDER BY id") == expected
    assert setup.near.query(f"SELECT sum(number) FROM {setup.remote('numbers(5)')}") == b"10\n"


@pytest.mark.parametrize(
    "condition",
    [
        "id = 7",
        "id BETWEEN 5 AND 9 OR id > 990",
        "id IN (1, 2, 3)",
        "id NOT IN (1, 2, 3)",
        "id % 4 = 1",
        r"name = 'n\'3'",
        "name LIKE '%3'",
        "day >= '2024-03-01'",
        "toYYYYMM(day) = 202402",
        "at < '2024-01-02 00:00:00'",
        "toDate(at) = '2024-01-02'",
        "toHour(at) = 3",
        "exact > '2024-01-01 00:01:00.5'",
        "price > 200.25",
        "ratio < 10.5",
        "note IS NULL",
        "has(tags, '1')",
        "kind = 'b'",
        "flag",
    ],
)
def test_remote_sends_its_columns_and_conditions(setup: Setup, condition: str) -> None:
    expected = setup.near.rows(f"SELECT id FROM shop.orders WHERE {condition} ORDER BY id")
    assert setup.near.rows(f"SELECT id FROM {setup.remote()} WHERE {condition} ORDER BY id") == expected
    sql, rows = setup.last_select()
    assert 0 < int(rows) == len(expected) < 1000 and "pairs" not in sql, sql


def test_remote_keeps_conditions_that_another_time_zone_would_change(setup: Setup) -> None:
    for condition in [
        "toUnixTimestamp(day) = 1704067200",
        "toStartOfDay(day) = '2024-01-01 00:00:00'",
        "toDate(at, 'America/Lima') = '2024-01-01'",
        "at = day",
    ]:
        expected = setup.near.rows(f"SELECT id FROM shop.orders WHERE {condition} ORDER BY id")
        assert (
            setup.near.rows(f"SELECT id FROM {setup.remote()} WHERE {condition} ORDER BY id")
            == expected
            != []
        )


def test_remote_sends_a_limit_only_with_every_condition(setup: Setup) -> None:
    assert len(setup.near.rows(f"SELECT id FROM {setup.remote()} LIMIT 3")) == 3
    # The reader hangs up once it has its rows, so the query's end may not be logged yet.
    assert setup.last_select("QueryStart")[0].endswith(" LIMIT 3")
    assert setup.near.rows(f"SELECT id FROM {setup.remote()} WHERE hex(id) = '03E7' LIMIT 1") == [["999"]]


def test_remote_streams(setup: Setup) -> None:
    endless = f"SELECT number FROM {setup.remote('system.numbers')} WHERE hex(number) = '030D40' LIMIT 1"
    assert setup.near.query(endless) == b"200000\n"
    setup.far.wait_for("SELECT count() FROM system.processes WHERE user = 'mover'", "0")
    setup.far.query("CREATE VIEW wide AS SELECT number, repeat('x', 100) AS text FROM numbers(2000000)")
    setup.near.query("CREATE TABLE moved (number UInt64, text String) ORDER BY ()")
    move = f"INSERT INTO moved SELECT * FROM {setup.remote('default.wide')}"
    setup.near.query(move, max_memory_usage=100_000_000)
    assert setup.near.query("SELECT count(), max(number) FROM moved") == b"2000000\t1999999\n"


def test_remote_writes_all_rows_or_none(setup: Setup) -> None:
    setup.far.query("CREATE TABLE sink (n UInt32, twice UInt64 DEFAULT n * 2) ORDER BY n")
    insert = f"INSERT INTO FUNCTION {setup.remote('default.sink')}"
    setup.near.query(f"{insert} (n) SELECT number FROM numbers(200000)")
    setup.near.query(f"{insert} VALUES (1, 1000000)")
    setup.near.query(insert + ' FORMAT JSONEachRow {"n": 3}')
    failing = f"{insert} (n) SELECT number + throwIf(number = 150000) FROM numbers(200000)"
    assert "Code: 395" in error_of(setup.near, failing)
    assert setup.far.query("SELECT count(), countIf(twice = n * 2) FROM sink") == b"200002\t200001\n"


def test_remote_adds_shards_up_and_skips_a_dead_replica(setup: Setup) -> None:
    far, dead = f"127.0.0.1:{setup.far.tcp_port}", f"127.0.0.1:{setup.dead}"
    assert setup.near.query(f"SELECT count() FROM {setup.remote(address=f'{far},{dead}|{far}')}") == b"2000\n"
    assert "Code: 279" in error_of(setup.near, f"SELECT count() FROM {setup.remote(address=f'{far},{dead}')}")
    assert "Code: 60" in error_of(setup.near, f"SELECT * FROM {setup.remote('shop.none')}")
    assert "Code: 516" in error_of(
        setup.near, f"SELECT * FROM remote('{far}', shop.orders, 'mover', 'guess')"
    )


def test_remote_secure_checks_the_certificate(setup: Setup) -> None:
    sql = f"SELECT count() FROM remoteSecure('127.0.0.1:{setup.secure_port}', shop.orders)"
    assert setup.near.query(sql) == b"1000\n"
    assert "certificate" in error_of(setup.near, sql.replace("127.0.0.1", "localhost"))


def test_url_reads_and_writes(setup: Setup) -> None:
    near, web = setup.near, setup.web
    web.files |= {"1.csv": b"id,name\n1,a\n", "2.csv": b"id,name\n2,b\n", "blob": gzip.compress(b'{"id":3}')}
    both = f"SELECT id, _file FROM url('{web.url}/{{1..2}}.csv') ORDER BY id"
    assert near.query(both) == b"1\t1.csv\n2\t2.csv\n"
    assert near.query(f"SELECT id FROM url('{web.url}/blob', headers('X-Team' = 'red'))") == b"3\n"
    assert web.requests[-1]["x-team"] == "red"
    assert "404" in error_of(near, f"SELECT * FROM url('{web.url}/none.csv')")
    near.query(f"INSERT INTO FUNCTION url('{web.url}/out.csv.gz') SELECT 1, 'a'")
    assert gzip.decompress(web.files["out.csv.gz"]) == b'1,"a"\n'
    near.query(f"CREATE TABLE page (id UInt8, name String) ENGINE = URL('{web.url}/1.csv', CSVWithNames)")
    for name in "xy":
        web.files["1.csv"] = f"id,name\n1,{name}\n".encode()
        assert near.rows("SELECT name FROM page") == [[name]]


def test_url_reads_parquet_in_ranges(setup: Setup) -> None:
    web = setup.web
    rows = "SELECT number % 2 AS odd, cityHash64(number) AS noise FROM numbers(1000000) FORMAT Parquet"
    web.files["big.parquet"], before = setup.near.query(rows), web.sent_bytes
    assert setup.near.query(f"SELECT sum(odd) FROM url('{web.url}/ranges/big.parquet')") == b"500000\n"
    assert web.sent_bytes - before < len(web.files["big.parquet"]) / 2


def test_only_allowed_hosts_are_reached_also_by_a_redirect(setup: Setup) -> None:
    near, web, mirror, stranger = setup.near, setup.web, setup.mirror, setup.stranger
    mirror.files["n.csv"] = b"5\n"
    moved = f"SELECT * FROM url('{web.url}/to/{mirror.url}/n.csv', headers('Authorization' = 'Bearer t'))"
    assert "max_http_get_redirects" in error_of(near, moved)
    assert near.query(moved, max_http_get_redirects=1) == b"5\n"
    assert "authorization" not in mirror.requests[-1]
    for sql in [
        f"SELECT * FROM url('{stranger.url}/n.csv')",
        f"SELECT * FROM url('{web.url}/to/{stranger.url}/n.csv')",
        f"INSERT INTO FUNCTION url('{stranger.url}/n.csv') SELECT 1",
        f"SELECT * FROM {setup.remote(address=f'127.0.0.1:{stranger.server_port}')}",
    ]:
        assert "remote_url_allow_hosts" in error_of(near, sql, max_http_get_redirects=1)
    assert stranger.requests == []


def test_each_needs_its_grant(setup: Setup) -> None:
    near, page = setup.near, f"url('{setup.web.url}/granted.csv', CSV, 'id UInt8')"
    setup.web.files["granted.csv"] = b"1\n"
    near.query("CREATE USER guest")
    near.query("GRANT SELECT, INSERT, CREATE TEMPORARY TABLE ON *.* TO guest")
    for grant, source in [("REMOTE", setup.remote()), ("URL", page)]:
        select = f"SELECT max(id) > 0 FROM {source}"
        for sql in [select, f"DESCRIBE {source}", f"INSERT INTO FUNCTION {source} (id) VALUES (1)"]:
            refusal = error_of(near, sql, user="guest")
            assert "Code: 497" in refusal and grant in refusal
        near.query(f"GRANT {grant} ON *.* TO guest")
        assert near.query(select, user="guest") == b"1\n"


def test_passwords_are_never_shown(setup: Setup) -> None:
    near, address = setup.near, setup.web.url.replace("//", f"//me:{PASSWORD}@")
    setup.web.files["secret.csv"] = b"1\n"
    sources = [
        setup.remote(),
        setup.remote("'shop', 'orders'"),
        f"url('{address}/secret.csv')",
        f"url('{setup.web.url}/secret.csv', headers('Authorization' = '{PASSWORD}'))",
        f"url('{setup.web.url}/secret.csv', headers('X-Token' = '{PASSWORD}'))",
    ]
    shown = []
    for number, source in enumerate(sources):
        near.query(f"CREATE VIEW secret{number} AS SELECT * FROM {source}")
        assert near.query(f"SELECT count() > 0 FROM secret{number}") == b"1\n"
        shown += [near.query(f"SHOW CREATE secret{number}"), near.query(f"EXPLAIN SELECT * FROM {source}")]
        shown.append(error_of(near, f"SELECT nothing FROM {source}").encode())
        error_of(near, f"SELECT * FROM {source} WHERE (")
    near.query(f"CREATE TABLE secret (n UInt8) ENGINE = URL('{address}/none.csv', CSV)")
    shown.append(error_of(near, "SELECT * FROM secret").encode())
    near.query("SYSTEM FLUSH LOGS")
    shown += [near.query(f"SELECT * FROM system.{table}") for table in ("query_log", "tables")]
    assert all(b"[HIDDEN]" in text for text in shown[-2:])
    shown.append((near.directory / "server.log").read_bytes())
    assert [line for text in shown for line in text.splitlines() if PASSWORD.encode() in line] == []
