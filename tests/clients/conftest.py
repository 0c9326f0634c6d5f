"""One server and one S3 server for all the client tests."""

import dataclasses
import pathlib
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support.server import Server, build
from tests.support.slow_s3 import BUCKET, KEY, SECRET, SlowS3


@dataclasses.dataclass
class Parquet:
    """`source` is a table function over the numbers below 10,000 in `n`, each with a `country`."""

    source: str
    s3: SlowS3


@pytest.fixture(scope="session")
def binary() -> pathlib.Path:
    return build(release=False)


@pytest.fixture(scope="session")
def server(binary: pathlib.Path, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Server]:
    config, profile = {"page_cache_max_size": "256M"}, {"use_page_cache_for_object_storage": 1}
    with Server(binary, tmp_path_factory.mktemp("server"), config, profile) as running:
        running.query("CREATE USER alice IDENTIFIED BY 'wonder'")
        yield running


@pytest.fixture(scope="session")
def s3(tmp_path_factory: pytest.TempPathFactory) -> Iterator[SlowS3]:
    with SlowS3(tmp_path_factory.mktemp("weed"), delay_ms=0) as running:
        yield running


@pytest.fixture(scope="session")
def parquet(s3: SlowS3, tmp_path_factory: pytest.TempPathFactory) -> Parquet:
    file = tmp_path_factory.mktemp("parquet") / "part.parquet"
    for start in (0, 5000):
        numbers = range(start, start + 5000)
        table = pa.table({"n": numbers, "country": [("DE", "FR")[n % 2] for n in numbers]})
        pq.write_table(table, file, row_group_size=1000)
        s3.put(f"log/{start}.parquet", file)
    return Parquet(f"s3('{s3.url}/{BUCKET}/log/*.parquet', '{KEY}', '{SECRET}')", s3)


@pytest.fixture
def table(server: Server) -> Iterator[str]:
    """The name of a table that the test may create."""
    yield "t"
    server.query("DROP TABLE IF EXISTS t")
