"""Three servers give the answers that one does."""

import pathlib
import re
from collections.abc import Iterator

import pytest

from tests.oracle import scripts
from tests.oracle.engines import Hothouse, prepare, same
from tests.oracle.generator import Generator
from tests.oracle.samples import create_tables
from tests.support.cluster import cluster
from tests.support.server import Server
from tests.support.slow_s3 import SlowS3

DISTRIBUTED = {"make_distributed_plan": "1", "distributed_plan_max_rows_to_broadcast": "0"}
SPREAD_QUERIES = (pathlib.Path(__file__).with_name("spread_queries.sql")).read_text().splitlines()


@pytest.fixture(scope="module")
def nodes(
    binary: pathlib.Path, s3: SlowS3, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[list[Server]]:
    config = s3.diskless_config("answers")
    with cluster(binary, tmp_path_factory.mktemp("nodes"), config, {}, timeout_ms=60_000) as running:
        yield running
        # A plan that fails is run again by its coordinator alone, which would hide the fault.
        assert [node.event("DistributedPlanRetries") for node in running] == [0, 0, 0]
        for node in running:
            node.wait_for_metric("DistributedPlanShares", 0)


def test_the_sql_suite(nodes: list[Server]) -> None:
    differences = []
    for number, file in enumerate(sorted(scripts.SCRIPTS.glob("*.txt"))):
        server = Hothouse(nodes[number % 3].url, DISTRIBUTED)
        for sql, expected, actual in scripts.run(file, server):
            is_ordered = re.search(r"ORDER BY[^()]*(\([^()]*\)[^()]*)*$", sql)
            if not same(expected, actual) and (is_ordered or not same(sorted(expected), sorted(actual))):
                differences.append((file.name, sql, expected, actual, server.last_error))
    assert differences == []
    assert sum(node.event("DistributedPlans") for node in nodes) > 200


def test_random_calls_of_every_function(nodes: list[Server]) -> None:
    alone, spread = Hothouse(nodes[0].url), [Hothouse(node.url, DISTRIBUTED) for node in nodes]
    prepare(alone, "random", [sql.replace("Memory", "MergeTree ORDER BY id") for sql in create_tables()])
    queries = [query.sql for number in range(1500) if " FROM " in (query := Generator(1, number).query()).sql]
    differences, unsent = [], []
    for number, sql in enumerate(queries):
        server = spread[number % 3]
        if not same(expected := alone.ask(sql, "random"), actual := server.ask(sql, "random")):
            differences.append((sql, expected, actual, server.last_error))
        if re.search(
            r"(Aggregation|ProjectionExec|Filter).*cannot be sent",
            "\n".join(server.ask(f"EXPLAIN {sql}", "random")),
        ):
            unsent.append(sql)
    assert differences == []
    assert len(unsent) < len(queries) / 20, unsent


@pytest.fixture(scope="module")
def tables(nodes: list[Server]) -> None:
    """Each has a dozen parts, so that every node owns some."""
    statements = [
        "CREATE TABLE sales (id UInt32, shop UInt16, item Nullable(String), price Float64, tags Array(String))"
        " ORDER BY id PARTITION BY id % 12",
        "INSERT INTO sales SELECT number, intHash32(number) % 90, nullIf(concat('a rather long item ', toString(number % 701)),"
        " 'a rather long item 7'), number % 97 / 4, arrayMap(x -> toString(x), range(number % 4)) FROM numbers(60000)",
        "DELETE FROM sales WHERE id % 97 = 5",
        "CREATE TABLE shops (shop UInt16, city String) ORDER BY shop PARTITION BY shop % 12",
        "INSERT INTO shops SELECT number + 20, concat('city ', toString(number % 7)) FROM numbers(100)",
        "CREATE TABLE notes (shop UInt16, note String) ENGINE = Memory",
        "INSERT INTO notes VALUES (1, 'one'), (25, 'more'), (500, 'none')",
    ]
    prepare(Hothouse(nodes[0].url), "spread", statements)


@pytest.mark.usefixtures("tables")
@pytest.mark.parametrize("sql", SPREAD_QUERIES, ids=range(1, len(SPREAD_QUERIES) + 1))
def test_rows_that_lie_on_all_nodes(nodes: list[Server], sql: str) -> None:
    expected = Hothouse(nodes[0].url).ask(sql, "spread")
    assert len(expected) > 2, expected
    for settings in ({}, {"max_threads": "1", "use_partial_aggregate_cache": "1"}, {"max_threads": "5"}):
        tasks = nodes[1].event("DistributedPlanTasks")
        assert same(expected, Hothouse(nodes[0].url, DISTRIBUTED | settings).ask(sql, "spread"))
        assert nodes[1].event("DistributedPlanTasks") > tasks
