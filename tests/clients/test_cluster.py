"""Three servers on one bucket: who reads what, and what happens when one of them fails."""

import concurrent.futures
import contextlib
import json
import pathlib
import signal
import subprocess
from collections.abc import Iterator

import pytest

from tests.support.cluster import ACTIVE_NODES, cluster
from tests.support.server import Server, error_of
from tests.support.slow_s3 import SlowS3, free_ports

ROWS = 600_000
SUM = "SELECT count(), sum(n), uniqExact(noise % 10) FROM t"
ANSWER = f"{ROWS}\t{ROWS * (ROWS - 1) // 2}\t10\n".encode()
PROFILE = {"make_distributed_plan": 1}
CACHED = {"use_page_cache_for_disks_without_file_cache": 1, "page_cache_block_size": 16384}
FETCHED = "ReadBufferFromS3Bytes"


@pytest.fixture(scope="module")
def config(binary: pathlib.Path, s3: SlowS3, tmp_path_factory: pytest.TempPathFactory) -> dict[str, object]:
    """Of a server whose bucket has the table `t`, in 40 parts."""
    config = {**s3.diskless_config("cluster"), "page_cache_max_size": "256M"}
    with Server(binary, tmp_path_factory.mktemp("loader"), config) as loader:
        loader.query("CREATE TABLE t (n UInt64, noise UInt64) ORDER BY n PARTITION BY n % 40")
        loader.query(f"INSERT INTO t SELECT number, intHash64(number) FROM numbers({ROWS})")
    return config


@pytest.fixture
def nodes(binary: pathlib.Path, config: dict[str, object], tmp_path: pathlib.Path) -> Iterator[list[Server]]:
    with cluster(binary, tmp_path, config, PROFILE) as running:
        yield running


def events(nodes: list[Server], name: str) -> list[int]:
    return [node.event(name) for node in nodes]


@contextlib.contextmanager
def in_mid_query(
    nodes: list[Server], s3: SlowS3, **settings: object
) -> Iterator[concurrent.futures.Future[bytes]]:
    """Starts SUM on the first node, and holds the store back until the block ends."""
    tasks = f"SELECT sum(value) > {nodes[1].event('DistributedPlanTasks')} FROM system.events WHERE event = 'DistributedPlanTasks'"
    nodes[0].query("SELECT n FROM t LIMIT 0")
    with concurrent.futures.ThreadPoolExecutor() as threads:
        s3.holds_parts = True
        try:
            answer = threads.submit(nodes[0].query, SUM, **settings)
            nodes[1].wait_for(tasks, "1")
            yield answer
        finally:
            s3.holds_parts = False


def test_each_block_is_cached_on_one_node_whichever_coordinates(nodes: list[Server]) -> None:
    for node in nodes:
        node.query("SELECT n FROM t LIMIT 0")
    assert nodes[0].query(SUM, **CACHED) == ANSWER
    rows, misses = events(nodes, "SelectedRows"), events(nodes, "PageCacheMisses")
    assert min(rows) > ROWS / 20 and min(misses) > 0
    assert [node.query(SUM, **CACHED) for node in nodes] == [ANSWER] * 3
    assert events(nodes, "PageCacheMisses") == misses

    held = "SELECT value FROM system.metrics WHERE metric = 'PageCacheBytes'"
    together = sum(int(node.query(held)) for node in nodes)
    nodes[0].query(SUM, make_distributed_plan=0, **CACHED)
    assert int(nodes[0].query(held)) == together


def test_a_big_part_is_shared_by_its_slices(nodes: list[Server]) -> None:
    nodes[0].query("CREATE OR REPLACE TABLE big (n UInt64, noise UInt16) ORDER BY n")
    nodes[0].query("INSERT INTO big SELECT number, intHash32(number) FROM numbers(4000000)")
    nodes[0].query("OPTIMIZE TABLE big FINAL")
    assert (
        nodes[0].query("SELECT count(), max(n) FROM big", distributed_plan_slice_bytes=4096)
        == b"4000000\t3999999\n"
    )
    assert sum(rows > 100_000 for rows in events(nodes[1:], "SelectedRows")) == 2


def test_workers_keep_partial_aggregates(nodes: list[Server]) -> None:
    assert nodes[0].query(SUM, use_partial_aggregate_cache=1) == ANSWER
    misses = events(nodes, "PartialAggregateCacheMisses")
    assert nodes[1].query(SUM, use_partial_aggregate_cache=1) == ANSWER
    assert (
        events(nodes, "PartialAggregateCacheHits") == events(nodes, "PartialAggregateCacheMisses") == misses
    )
    assert min(misses) > 0 and sum(misses) == 40


def test_workers_take_huge_constants_and_shared_strings(nodes: list[Server]) -> None:
    assert nodes[0].query(f"SELECT sum(range({ROWS})[n + 1]) FROM t") == b"%d\n" % (ROWS * (ROWS - 1) // 2)
    assert min(events(nodes[1:], "SelectedRows")) > 0
    shared = "SELECT n, if(n >= 0, repeat('a', 70000), '') AS s FROM t WHERE n % 40 = 0 AND n < 20000"
    assert (
        nodes[0].query(f"SELECT n, length(s) FROM ({shared} ORDER BY s, n DESC LIMIT 1)") == b"19960\t70000\n"
    )


def test_the_coordinator_reports_on_and_limits_all_reads(nodes: list[Server]) -> None:
    reply = json.loads(nodes[0].query("SELECT n FROM t WHERE n % 3 = 0 ORDER BY noise LIMIT 1 FORMAT JSON"))
    assert (reply["rows_before_limit_at_least"], reply["statistics"]["rows_read"]) == (ROWS // 3, ROWS)
    assert "Code: 158." in error_of(nodes[0], SUM, max_rows_to_read=ROWS - 1)
    for node in nodes:
        assert "Code: 395. DB::Exception: at seven. (" in error_of(
            node, "SELECT max(throwIf(n = 7, 'at seven')) FROM t"
        )
    assert "Code: 241." in error_of(
        nodes[0], "SELECT groupArray(toString(noise)) FROM t", max_memory_usage="2M"
    )
    assert events(nodes, "DistributedPlanRetries") == [0, 0, 0]


def test_row_policies_hold_on_the_workers(nodes: list[Server]) -> None:
    nodes[0].query("CREATE USER OR REPLACE carol IDENTIFIED BY 'x'")
    nodes[0].query("GRANT SELECT ON t TO carol")
    nodes[0].query("CREATE ROW POLICY OR REPLACE own ON t USING n % 5 = length(currentUser()) - 1 TO carol")
    try:
        sql = "SELECT count(), sum(throwIf(n % 5 != 4)) FROM t"
        assert (
            nodes[0].query(sql, user="carol", password="x", make_distributed_plan=1)
            == f"{ROWS // 5}\t0\n".encode()
        )
        assert min(events(nodes, "DistributedPlanTasks")) > 0
    finally:
        nodes[0].query("DROP ROW POLICY own ON t")


def test_workers_get_small_dictionaries_with_the_plan(nodes: list[Server]) -> None:
    def create(name: str, columns: str, query: str, layout: str) -> None:
        nodes[0].query(
            f"CREATE OR REPLACE DICTIONARY {name} (k UInt64, {columns}) PRIMARY KEY k "
            f"SOURCE(CLICKHOUSE(QUERY '{query}')) LAYOUT({layout}()) LIFETIME(0)"
            + (" RANGE(MIN low MAX high)" if "RANGE" in layout else "")
        )

    def check(sql: str, answer: int, is_sent: bool) -> None:
        assert nodes[0].query(sql) == b"%d\n" % answer
        assert (b"cannot be sent" not in nodes[0].query(f"EXPLAIN {sql}")) == is_sent

    rows = "SELECT number, repeat(toString(number), 20), intDiv(number, 2) FROM numbers(4)"
    create("small", "v String DEFAULT 'x', up UInt64 HIERARCHICAL", rows, "HASHED")
    create("spans", "low UInt8, high UInt8, v UInt8", "SELECT 0, 2, 3, 7", "RANGE_HASHED")
    create("large", "v UInt64", f"SELECT number, 2 FROM numbers({ROWS})", "HASHED")
    check("SELECT sum(length(dictGet(small, 'v', n % 5))) FROM t", ROWS // 5 * 81, True)
    check("SELECT count() FROM t WHERE dictIsIn(small, n % 5, 1)", ROWS // 5 * 3, True)
    check(
        "SELECT sum(dictGetOrDefault(spans, 'v', 0, n % 4, intDiv(6, n % 4 + 1))) FROM t",
        ROWS // 4 * 23,
        True,
    )
    assert min(events(nodes[1:], "SelectedRows")) > 0
    check("SELECT sum(dictGet(large, 'v', n)) FROM t WHERE dictHas(large, n + 1)", 2 * (ROWS - 1), False)


def test_explain_says_what_runs_where(nodes: list[Server]) -> None:
    def explain(sql: str) -> list[str]:
        return [line.strip() for line in nodes[0].query(f"EXPLAIN {sql}").decode().splitlines()]

    lines = explain("SELECT n % 7 AS k, count() FROM t GROUP BY k ORDER BY k LIMIT 1 BY k")
    places = [line for line in lines if "On the coordinator" in line or "Distributed" in line]
    assert places == [
        "On the coordinator",
        *(f"Distributed on 3 nodes, then {how}" for how in ("Coalesce", "Shuffle")),
    ]
    assert any(line.endswith("(cannot be sent)") for line in lines[: lines.index(places[1])])
    assert "Distributed" not in " ".join(
        explain("SELECT * FROM t LIMIT 10") + explain("SELECT sum(number) FROM numbers(99999)")
    )
    assert "since a function counts rows" in explain("SELECT max(rowNumberInAllBlocks()) FROM t")[0]


@pytest.mark.parametrize(
    "fault", [signal.SIGKILL, signal.SIGSTOP, signal.SIGTERM], ids=lambda fault: fault.name
)
def test_a_worker_fails_in_mid_query_and_returns(
    nodes: list[Server], s3: SlowS3, fault: signal.Signals
) -> None:
    with in_mid_query(nodes, s3) as answer:
        nodes[1].process.send_signal(fault)
        nodes[0].wait_for(ACTIVE_NODES, "2")
    assert answer.result() == ANSWER
    assert nodes[0].event("DistributedPlanRetries") == 1
    assert nodes[2].event("DistributedPlanTasks") == 2
    down = "SELECT replica_num, is_local, errors_count > 0, last_error != '' FROM system.clusters WHERE NOT is_active"
    assert nodes[0].query(down) == b"2\t0\t1\t1\n"

    if fault == signal.SIGSTOP:
        nodes[1].process.send_signal(signal.SIGCONT)
    else:
        nodes[1].process.wait()
        nodes[1].__enter__()
    for node in nodes:
        node.wait_for(ACTIVE_NODES, "3")
    tasks = nodes[1].event("DistributedPlanTasks")
    assert nodes[0].query(SUM) == ANSWER
    assert nodes[1].event("DistributedPlanTasks") > tasks


def test_the_last_node_goes_on_alone(nodes: list[Server], s3: SlowS3) -> None:
    with in_mid_query(nodes, s3) as answer:
        for node in nodes[1:]:
            node.process.kill()
    assert answer.result() == nodes[0].query(SUM) == ANSWER


@pytest.mark.parametrize("how", ["KILL QUERY", "coordinator dies"])
def test_workers_stop_with_their_query(nodes: list[Server], s3: SlowS3, how: str) -> None:
    with in_mid_query(nodes, s3, query_id="doomed") as answer:
        if how == "KILL QUERY":
            nodes[0].query("KILL QUERY WHERE query_id = 'doomed'")
        else:
            nodes[0].process.kill()
        for node in nodes[1:]:
            node.wait_for_metric("DistributedPlanShares", 0)
        assert isinstance(answer.exception(), OSError)


def test_a_node_with_another_secret_is_refused(
    binary: pathlib.Path, config: dict[str, object], tmp_path: pathlib.Path
) -> None:
    ports = free_ports(2)
    section = {"nodes": [f"localhost:{port}" for port in ports]}
    own, other = ({**config, "cluster": {**section, "port": port, "secret": f"s{port}"}} for port in ports)
    with (
        Server(binary, tmp_path / "own", own, PROFILE) as node,
        Server(binary, tmp_path / "other", other) as stranger,
    ):
        node.wait_for(
            "SELECT last_error FROM system.clusters WHERE NOT is_active",
            "The secret of the cluster is missing or wrong",
        )
        assert node.query(SUM) == ANSWER
        assert stranger.event("DistributedPlanTasks") == 0
        assert f"s{ports[0]}" not in node.query("SELECT * FROM system.server_settings").decode()
        for path in (
            "worker.WorkerService/GetWorkerInfo",
            "worker.WorkerService/ExecuteTask",
            "hothouse.Cluster/Follow",
        ):
            call = [
                "curl",
                "-si",
                "--noproxy",
                "*",
                "--http2-prior-knowledge",
                "-d",
                "",
                f"http://127.0.0.1:{ports[0]}/{path}",
            ]
            assert (
                "grpc-status: 16" in subprocess.run(call, capture_output=True, text=True, check=False).stdout
            )


@pytest.mark.parametrize("mode", ["none", "strict"])
def test_nodes_talk_over_tls(
    binary: pathlib.Path, config: dict[str, object], tmp_path: pathlib.Path, mode: str
) -> None:
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=node -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    subprocess.run([*request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    files = {"certificateFile": str(certificate), "privateKeyFile": str(key), "verificationMode": mode}
    files |= {"caConfig": str(certificate)} if mode == "strict" else {}
    with cluster(binary, tmp_path, {**config, "openSSL": {"server": files}}, PROFILE, secure=True) as nodes:
        assert (
            nodes[0].query("SELECT count() FROM (SELECT noise FROM t GROUP BY noise)") == f"{ROWS}\n".encode()
        )
        assert min(events(nodes, "DistributedPlanTasks")) > 0 == nodes[0].event("DistributedPlanRetries")
        port = int(nodes[0].query("SELECT port FROM system.clusters WHERE is_local"))
        plain = ["curl", "-s", "--noproxy", "*", "--http2-prior-knowledge", f"http://127.0.0.1:{port}/"]
        assert subprocess.run(plain, capture_output=True, check=False).returncode != 0
