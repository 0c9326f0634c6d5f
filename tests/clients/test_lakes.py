"""Iceberg and Delta Lake tables that pyiceberg and deltalake wrote, and folders as Spark leaves them."""

import dataclasses
import datetime
import decimal
import gzip
import json
import os
import pathlib
import shutil
import struct
import urllib.error
import urllib.parse
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import chdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg import transforms, types
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.table import Table

from tests.clients import lake_commits as commits
from tests.clients.lake_commits import EQUALITY, IcebergFolder, delta_commit, delta_field, with_ids
from tests.clients.lake_services import CREDENTIAL, SIGNATURE, TOKEN, azure_container, rest_catalog
from tests.support.server import Server, error_of
from tests.support.slow_s3 import BUCKET, KEY, SECRET, SlowS3

# The writers' S3 clients must not ask the network who they are.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

NEVER_STALE = {"use_query_cache": 1, "query_cache_use_only_when_data_was_not_changed": 1}
START = datetime.datetime(2024, 1, 1)
SCALARS: dict[str, Any] = {
    "flag": [True, False, None],
    "small": pa.array([1, -(2**31), None], pa.int32()),
    "day": [datetime.date(2024, 2, 29), datetime.date(1969, 12, 31), None],
    "at": [datetime.datetime(2024, 1, 2, 3, 4, 5, 678901), datetime.datetime(1960, 1, 1), None],
    "zoned": [
        datetime.datetime(2024, 1, 2, 3, 0, 0, 1, datetime.UTC),
        START.replace(tzinfo=datetime.UTC),
        None,
    ],
    "text": ["a b/c=d%20é:+", "z" * 100, None],
    "price": [decimal.Decimal("1.25"), decimal.Decimal("12345.67"), None],
    "ratio": [1.5, -2.25, None],
}
EVERY_TYPE: dict[str, Any] = SCALARS | {
    "id": [1, 2, 3],
    "single": pa.array([1.5, float("inf"), None], pa.float32()),
    "bytes": [b"\x00\xff", b"", None],
    "list": [[1, None], [], None],
    "point": [{"x": 1, "tags": ["a"]}, {"x": None, "tags": []}, None],
    "points": [[{"x": 1, "y": "a"}], [], None],
    "map": pa.array([[("a", 1), ("b", None)], [], None], pa.map_(pa.string(), pa.int64())),
}
CONDITIONS = [
    *(f"{name} IS {word}NULL" for name in SCALARS for word in ("", "NOT ")),
    *("flag", "NOT flag", "small < 0", "small != 1", "small IN (1, 7)", "small NOT IN (1, 7)"),
    *("day = '1969-12-31'", "toYear(day) = 2024", "at = '2024-01-02 03:04:05.678901'", "at < '1970-01-01'"),
    *("zoned > '2024-01-02 03:00:00'", "text = repeat('z', 100)", "text LIKE 'a b/%'", "text > 'zzzz'"),
    *("price = 1.25", "price > 100", "ratio < 0", "small = 1 OR text IS NULL"),
]


def events(ids: Iterable[int]) -> pa.Table:
    """An hour apart."""
    ids = list(ids)
    at = [START + datetime.timedelta(hours=id) for id in ids]
    return pa.table({"id": ids, "kind": ["ab"[id % 2] for id in ids], "at": at})


def s3_properties(endpoint: str) -> dict[str, str]:
    keys = {"s3.access-key-id": KEY, "s3.secret-access-key": SECRET}
    return keys | {"s3.endpoint": endpoint, "s3.region": "us-east-1"}


@dataclasses.dataclass
class Lake:
    """A folder for one table, which the server may read."""

    server: Server
    folder: pathlib.Path
    catalog: SqlCatalog

    @property
    def iceberg(self) -> str:
        return f"icebergLocal('{self.folder}')"

    @property
    def delta(self) -> str:
        return f"deltaLakeLocal('{self.folder}')"

    def create(self, schema: pa.Schema, version: int = 2) -> Table:
        properties = {"format-version": str(version)}
        return self.catalog.create_table("shop.t", schema, f"file://{self.folder}", properties=properties)

    def of_events(self, *batches: Iterable[int]) -> Table:
        table = self.create(events([0]).schema)
        for ids in batches:
            table.append(events(ids))
        return table

    def text(self, sql: str, **settings: object) -> str:
        try:
            return self.server.query(sql, **settings).decode(errors="backslashreplace").strip()
        except urllib.error.HTTPError as error:
            raise AssertionError(f"{sql}: {error.read().decode()}") from None

    def ids(self, source: str, **settings: object) -> list[int]:
        return [int(id) for id in self.text(f"SELECT id FROM {source} ORDER BY id", **settings).split()]

    def agrees(self, sql: str) -> None:
        """With ClickHouse, also in names and types."""
        sql += " FORMAT TSVWithNamesAndTypes"
        expected = chdb.query(sql, "TSVWithNamesAndTypes").bytes()
        assert self.text(sql) == expected.decode(errors="backslashreplace").strip(), sql

    def counted(self, event: str, sql: str, **settings: object) -> tuple[str, int]:
        before = self.server.event(event)
        return self.text(sql, **settings), self.server.event(event) - before

    def fails(self, sql: str, code: int, cause: str, **settings: object) -> None:
        message = error_of(self.server, sql, **settings)
        assert message.startswith(f"Code: {code}.") and cause in message, message


@pytest.fixture(scope="module")
def server(binary: pathlib.Path, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Server]:
    folder = tmp_path_factory.mktemp("lakes")
    config = {"user_files_path": str(folder / "files"), "remote_url_allow_hosts": {"host": "127.0.0.1"}}
    with Server(binary, folder, config) as running:
        yield running


@pytest.fixture
def lake(server: Server, tmp_path: pathlib.Path, monkeypatch: pytest.MonkeyPatch) -> Iterator[Lake]:
    # chdb reads lakes only inside the working directory.
    monkeypatch.chdir(server.directory)
    catalog = SqlCatalog("test", uri=f"sqlite:///{tmp_path}/catalog.db")
    catalog.create_namespace("shop")
    yield Lake(server, server.directory / "files" / tmp_path.name / "t", catalog)
    server.query("DROP TABLE IF EXISTS t")
    server.query("DROP DATABASE IF EXISTS lake")


@dataclasses.dataclass
class Growing:
    """An empty table of `events`. `arguments` are those of its function and its engine."""

    function: str
    arguments: str
    append: Callable[[pa.Table], object]
    delete: Callable[[str], object]

    def __str__(self) -> str:
        return f"{self.function}({self.arguments})"


@pytest.fixture(params=["icebergLocal", "icebergS3", "deltaLakeLocal", "deltaLake"])
def growing(request: pytest.FixtureRequest, lake: Lake, s3: SlowS3) -> Growing:
    function, key = request.param, f"{BUCKET}/{lake.folder.parent.name}"
    url, arguments = f"s3://{key}", f"'{s3.url}/{key}', '{KEY}', '{SECRET}'"
    options = {"endpoint": s3.direct_url, "access_key_id": KEY, "secret_access_key": SECRET}
    options |= {"region": "us-east-1", "allow_http": "true"}
    if function.endswith("Local"):
        url, arguments, options = f"file://{lake.folder}", f"'{lake.folder}'", {}
    if function.startswith("iceberg"):
        lake.catalog.properties |= s3_properties(s3.direct_url)
        table = lake.catalog.create_table("shop.t", events([0]).schema, url)
        return Growing(function, arguments, table.append, table.delete)
    delta = DeltaTable.create(url, events([0]).schema, storage_options=options)
    return Growing(
        function, arguments, lambda rows: write_deltalake(delta, rows, mode="append"), delta.delete
    )


def test_a_table_and_its_engine_follow_commits(lake: Lake, growing: Growing) -> None:
    engine = growing.function[0].upper() + str(growing)[1:]
    lake.text(f"CREATE TABLE t ENGINE = {engine}")
    sources = [str(growing), "t", f"{growing.function}Cluster('default', {growing.arguments})"]
    assert [lake.ids(source) for source in sources] == [[]] * 3
    growing.append(events(range(5)))
    growing.append(events(range(5, 8)))
    growing.delete("id = 1 OR id >= 5")
    assert [lake.ids(source) for source in sources] == [[0, 2, 3, 4]] * 3
    assert lake.text("SELECT count(), uniqExact(_path), min(_size) > 0 FROM t") == "4\t1\t1"
    assert f"'{SECRET}'" not in lake.text("SHOW CREATE t FORMAT TSVRaw")
    for sql in [
        "INSERT INTO t (id) VALUES (9)",
        f"INSERT INTO FUNCTION {growing} SELECT * FROM t",
        "TRUNCATE t",
    ]:
        lake.fails(sql, 48, "")
    lake.text("DROP TABLE t")
    assert lake.ids(str(growing)) == [0, 2, 3, 4]


def test_the_query_cache_follows_the_snapshot(lake: Lake, growing: Growing) -> None:
    lake.text(f"CREATE TABLE t ENGINE = {growing.function[0].upper()}{str(growing)[1:]}")
    for last, total in [(3, "6"), (4, "10")]:
        growing.append(events(range(4) if last == 3 else [last]))
        for source in (growing, "t"):
            sql = f"SELECT sum(id) FROM {source}"
            assert [lake.counted("QueryCacheHits", sql, **NEVER_STALE) for _ in "12"] == [
                (total, 0),
                (total, 1),
            ]


def test_a_repeated_aggregate_reads_only_new_files(lake: Lake, growing: Growing) -> None:
    def refresh() -> tuple[list[list[object]], int]:
        sql = f"SELECT kind, toInt32(count()), toInt32(max(id)) FROM {growing} GROUP BY kind ORDER BY kind"
        reply = json.loads(lake.text(f"{sql} FORMAT JSONCompact", use_partial_aggregate_cache=1))
        return reply["data"], reply["statistics"]["rows_read"]

    growing.append(events(range(20_000)))
    growing.append(events(range(20_000, 40_000)))
    assert refresh() == ([["a", 20_000, 39_998], ["b", 20_000, 39_999]], 40_000)
    growing.append(events(range(40_000, 40_010)))
    assert refresh() == ([["a", 20_005, 40_008], ["b", 20_005, 40_009]], 10)
    growing.delete("id >= 40000")
    assert refresh() == ([["a", 20_000, 39_998], ["b", 20_000, 39_999]], 0)


def test_statistics_skip_files(lake: Lake, growing: Growing) -> None:
    for start in (0, 24, 48):
        growing.append(events(range(start, start + 24)))
    for condition, rows, files in [
        ("id = 30", 1, 1),
        ("id IN (1, 50)", 2, 2),
        ("at >= '2024-01-03 01:00:00'", 23, 1),
        ("toDate(at) = '2024-01-01'", 24, 1),
        ("kind = 'c'", 0, 0),
        ("kind IS NULL", 0, 0),
        ("id % 2 = 0", 36, 3),
    ]:
        sql = f"SELECT count() FROM {growing} WHERE {condition}"
        assert lake.counted("SelectedParts", sql) == (str(rows), files), condition


@pytest.mark.parametrize("version", [1, 2])
def test_iceberg_types(lake: Lake, version: int) -> None:
    own = {
        "time": [datetime.time(1, 2, 3, 4), datetime.time(0), None],
        "fixed": pa.array([b"abc", b"\0\0\0", None], pa.binary(3)),
        "uuid": pa.array([uuid.UUID(int=2**100 + 5).bytes, bytes(16), None], pa.uuid()),
    }
    rows = pa.table(EVERY_TYPE | own)
    lake.create(rows.schema, version).append(rows)
    lake.agrees(f"SELECT *, _path, _file FROM {lake.iceberg} ORDER BY id")
    lake.agrees(f"SELECT point.x, map['a'], length(list) FROM {lake.iceberg} ORDER BY id")


def test_delta_types(lake: Lake) -> None:
    own = {"byte": pa.array([1, -128, None], pa.int8()), "short": pa.array([1, -300, None], pa.int16())}
    write_deltalake(lake.folder, pa.table(EVERY_TYPE | own))
    lake.agrees(f"SELECT *, _path, _file FROM {lake.delta} ORDER BY id")
    sql = f"SELECT * FROM deltaLakeLocal('{lake.folder}', Parquet, '{{}}') LIMIT 1"
    assert lake.text(sql.format("id String, point Tuple(x String, tags Array(String))")) == "1\t('1',['a'])"
    lake.fails(sql.format("point Tuple(tags Array(String), x Int8)"), 48, "other fields")
    lake.fails(sql.format("other Int8"), 8, "other")


@pytest.mark.parametrize("is_partitioned", [False, True])
@pytest.mark.parametrize("kind", ["iceberg", "delta"])
def test_pruning_loses_no_rows(lake: Lake, kind: str, is_partitioned: bool) -> None:
    rows = pa.table({"id": [1, 2, 3]} | SCALARS)
    partitions = list(SCALARS) if is_partitioned else []
    if kind == "iceberg":
        table = lake.create(rows.schema)
        with table.update_spec() as spec:
            for name in partitions:
                spec.add_identity(name)
    for row in range(3):
        if kind == "iceberg":
            table.append(rows.slice(row, 1))
        else:
            write_deltalake(lake.folder, rows.slice(row, 1), mode="append", partition_by=partitions)
    source = getattr(lake, kind)
    pq.write_table(rows, lake.folder.parent / "plain.parquet")
    plain = f"file('{lake.folder.parent}/plain.parquet')"
    assert lake.text(f"SELECT * FROM {source} ORDER BY id") == lake.text(f"SELECT * FROM {plain}")
    for zone in ("UTC", "Asia/Tokyo"):
        # Outside WHERE, a condition prunes nothing.
        verdicts = ", ".join(f"if({condition}, 1, 0)" for condition in CONDITIONS)
        truth = lake.server.rows(f"SELECT {verdicts} FROM {source} ORDER BY id", session_timezone=zone)
        for column, condition in enumerate(CONDITIONS):
            if zone != "UTC" and not condition.startswith(("at ", "zoned ")):
                continue
            expected = [id for id, own in enumerate(truth, 1) if own[column] == "1"]
            assert lake.ids(f"{source} WHERE {condition}", session_timezone=zone) == expected, condition
            assert expected or zone != "UTC", condition


def test_iceberg_schema_evolution(lake: Lake) -> None:
    first = {
        "id": pa.array([1], pa.int32()),
        "a": ["was a"],
        "b": ["was b"],
        "gone": ["old"],
        "ratio": pa.array([1.5], pa.float32()),
        "price": pa.array([decimal.Decimal("1.25")], pa.decimal128(5, 2)),
        "point": [{"x": 1, "y": 2}],
        "points": [[{"x": 3, "y": 4}]],
    }
    table = lake.create(pa.table(first).schema)
    table.append(pa.table(first))
    lake.text(f"CREATE TABLE t ENGINE = IcebergLocal('{lake.folder}')")
    table.update_schema().rename_column("a", "c").delete_column("gone").delete_column("point.y").commit()
    table.update_schema().rename_column("b", "a").rename_column("point.x", "y").commit()
    with table.update_schema() as schema:
        schema.add_column("gone", types.StringType()).add_column(("point", "x"), types.LongType())
        schema.rename_column("points.element.x", "z").update_column("id", types.LongType())
        schema.update_column("ratio", types.DoubleType()).update_column("price", types.DecimalType(20, 2))
    table.update_schema().move_first("a").commit()
    row = {"a": "new a", "id": 2**40, "c": "new c", "point": {"y": 5, "x": 6}, "points": [], "gone": "new"}
    table.append(pa.Table.from_pylist([row], table.schema().as_arrow()))
    for source in (lake.iceberg, "t"):
        assert lake.server.rows(f"SELECT * FROM {source} ORDER BY id") == [
            ["was b", "1", "was a", "1.5", "1.25", "(1,NULL)", "[(3,4)]", "\\N"],
            ["new a", str(2**40), "new c", "\\N", "\\N", "(5,6)", "[]", "new"],
        ]
    for condition in [
        "id = 1",
        "a = 'was b'",
        "gone IS NULL",
        "point.y = 1",
        "point.x IS NULL",
        "price = 1.25",
    ]:
        assert lake.ids(f"t WHERE {condition}") == [1], condition
    assert lake.text("SELECT point.y, point.x, points.z FROM t WHERE id = 1") == "1\t\\N\t[3]"
    past = table.snapshots()[0].snapshot_id
    lake.agrees(f"SELECT * FROM {lake.iceberg} SETTINGS iceberg_snapshot_id = {past}")


def test_cached_columns_and_states_follow_a_swap_of_names(lake: Lake) -> None:
    rows = pa.table({"a": [1] * 20_000, "b": [2] * 20_000})
    table = lake.create(rows.schema)
    table.append(rows)
    sql, caches = (
        f"SELECT sum(a) FROM {lake.iceberg}",
        {"use_partial_aggregate_cache": 1, "use_columns_cache": 1},
    )
    assert [lake.text(sql, **caches) for _ in "12"] == ["20000"] * 2
    for old, new in [("a", "c"), ("b", "a")]:
        table.update_schema().rename_column(old, new).commit()
    assert lake.text(sql, **caches) == "40000"


def test_iceberg_partition_evolution_and_pruning_by_manifests(lake: Lake) -> None:
    table = lake.create(events([0]).schema)
    with table.transaction() as change:
        change.set_properties({"write.metadata.metrics.default": "none"})
        change.update_spec().add_field("at", transforms.DayTransform(), "part").commit()
    table.append(events(range(48)))
    table.append(events(range(48, 96)))
    table.update_spec().remove_field("part").add_field(
        "id", transforms.TruncateTransform(50), "tens"
    ).commit()
    table.append(events(range(100, 200)))
    table.update_spec().remove_field("tens").add_field("at", transforms.MonthTransform(), "month").commit()
    table.update_spec().add_identity("kind").add_field("id", transforms.BucketTransform(1), "bucket").commit()
    table.append(events(range(740, 748)))
    lake.text("SYSTEM DROP PARQUET METADATA CACHE")
    # The metadata, the list, and the one manifest of four that is not partitioned by time.
    sql = f"SELECT count() FROM {lake.iceberg} WHERE "
    assert lake.counted("DataLakeMetadataCacheMisses", sql + "at < '2023-01-01'") == ("0", 3)
    for condition, rows, files in [
        ("1", 204, 10),
        ("toDate(at) = '2024-01-02'", 24, 1 + 2 + 2),
        ("at >= '2024-02-01'", 4, 2 + 2),
        ("id = 149", 1, 4 + 1 + 4),
        ("kind = 'a'", 102, 4 + 2 + 2),
    ]:
        assert lake.counted("SelectedParts", sql + condition) == (str(rows), files), condition
    lake.agrees(f"SELECT * FROM {lake.iceberg} ORDER BY id")


def test_iceberg_files_without_ids_or_partition_columns(lake: Lake) -> None:
    table = lake.of_events([0])
    pq.write_table(events([1]), lake.folder / "added.parquet")
    table.add_files([f"file://{lake.folder}/added.parquet"])
    table.update_schema().rename_column("kind", "sort").commit()
    assert lake.text(f"SELECT sort FROM {lake.iceberg} ORDER BY id") == "a\nb"


def test_iceberg_partition_values_stand_in_for_missing_columns(lake: Lake) -> None:
    rows = pa.table({"id": [1, 2, 3], "fixed": pa.array([b"ab", b"cd", None], pa.binary(2))} | SCALARS)
    table = lake.create(rows.schema)
    with table.update_spec() as spec:
        for name in rows.column_names[1:]:
            spec.add_identity(name)
    table.append(rows)
    expected, folder = (
        lake.text(f"SELECT * EXCEPT id FROM {lake.iceberg} ORDER BY id"),
        IcebergFolder(lake.folder),
    )
    files = sorted(folder.data_files(), key=lambda file: file["lower_bounds"][0]["value"])
    bare = [with_ids({"id": [id]}, [1]) for id in (4, 5, 6)]
    folder.commit(
        *(folder.parquet(own, 0, partition=file["partition"]) for own, file in zip(bare, files, strict=True))
    )
    assert lake.text(f"SELECT * EXCEPT id FROM {lake.iceberg} WHERE id > 3 ORDER BY id") == expected


def test_iceberg_time_travel(lake: Lake) -> None:
    table = lake.of_events([1], [2], [3])
    first, second, _ = table.snapshots()
    assert lake.ids(lake.iceberg, iceberg_snapshot_id=first.snapshot_id) == [1]
    for moment, ids in [(second.timestamp_ms - 1, [1]), (second.timestamp_ms, [1, 2]), (2**60, [1, 2, 3])]:
        assert lake.ids(lake.iceberg, iceberg_timestamp_ms=moment, **NEVER_STALE) == ids
    sql = f"SELECT id FROM {lake.iceberg}"
    past = f"{sql} SETTINGS iceberg_snapshot_id = {second.snapshot_id}"
    assert lake.text(f"{sql} WHERE id NOT IN ({past})") == "3"
    lake.fails(sql, 743, "no snapshot 5", iceberg_snapshot_id=5)
    lake.fails(sql, 36, "no snapshot from before", iceberg_timestamp_ms=5)
    lake.fails(sql, 36, "not both", iceberg_timestamp_ms=5, iceberg_snapshot_id=5)
    table.manage_snapshots().rollback_to_snapshot(first.snapshot_id).commit()
    assert lake.ids(lake.iceberg) == [1]


def test_iceberg_position_deletes(lake: Lake) -> None:
    table = lake.create(events([0]).schema)
    table.transaction().set_properties({"write.parquet.row-group-limit": "3000"}).commit_transaction()
    table.append(events(range(20_000)))
    table.append(events(range(20_000, 20_010)))
    folder = IcebergFolder(lake.folder)
    big, small = folder.data_files()
    sql = f"SELECT count(), sum(id) FROM {lake.iceberg}"
    left = set(range(20_010))
    for in_big, in_small in [
        ([], [1]),
        ([0, 2999, 3000, 19_999], [2]),
        (list(range(6000, 9000)), list(range(10))),
    ]:
        folder.commit(folder.position_deletes((big, in_big), (small, in_small)))
        left -= {*in_big, *(20_000 + row for row in in_small)}
        assert lake.text(sql, use_partial_aggregate_cache=1) == f"{len(left)}\t{sum(left)}"
        assert lake.text(f"SELECT count() FROM {lake.iceberg}") == str(len(left))
    assert lake.ids(f"{lake.iceberg} WHERE id BETWEEN 2998 AND 3001") == [2998, 3001]
    assert lake.text(f"SELECT count() FROM (SELECT id FROM {lake.iceberg} LIMIT 7000)") == "7000"
    lake.agrees(sql)


def test_iceberg_equality_deletes(lake: Lake) -> None:
    table = lake.of_events(range(8))
    table.append(pa.Table.from_pylist([{"id": 8}, {"id": 9}], events([0]).schema))
    folder = IcebergFolder(lake.folder)
    folder.commit(folder.parquet(with_ids({"id": [1, 2]}, [1]), EQUALITY, equality_ids=[1]))
    lake.agrees(f"SELECT * FROM {lake.iceberg} ORDER BY id")
    # A delete does not reach rows that come later.
    folder.commit(folder.parquet(with_ids(events([2]).to_pydict(), [1, 2, 3]), 0))
    pairs = with_ids({"kind": ["a", "a", None], "id": [4, 5, 8]}, [2, 1])
    folder.commit(folder.parquet(pairs, EQUALITY, equality_ids=[1, 2]))
    assert lake.ids(lake.iceberg) == [0, 2, 3, 5, 6, 7, 9]
    assert lake.text(f"SELECT count() FROM {lake.iceberg}") == "7"
    # By the specification, a NULL equals only a NULL. ClickHouse deletes row 9 too.
    folder.commit(folder.parquet(with_ids({"kind": ["b"]}, [2]), EQUALITY, equality_ids=[2]))
    assert lake.ids(lake.iceberg) == [0, 2, 6, 9]
    schema = folder.metadata["schemas"][0]
    folder.metadata["schemas"].append(schema | {"schema-id": 1, "fields": schema["fields"][:1]})
    folder.metadata["current-schema-id"] = 1
    folder.save()
    assert lake.text(f"SELECT * FROM {lake.iceberg} ORDER BY id").split() == ["0", "2", "6", "9"]


def test_iceberg_equality_deletes_keep_to_their_partition(lake: Lake) -> None:
    table = lake.of_events()
    table.update_spec().add_identity("kind").commit()
    table.append(events(range(4)))
    folder = IcebergFolder(lake.folder)
    folder.commit(
        folder.parquet(with_ids({"id": [0, 1]}, [1]), EQUALITY, equality_ids=[1], partition={"kind": "b"})
    )
    assert lake.ids(lake.iceberg) == [0, 2, 3]


def test_iceberg_version_3(lake: Lake) -> None:
    lake.of_events(range(5), range(5, 10))
    folder = IcebergFolder(lake.folder)
    first, second = folder.data_files()
    folder.commit(*folder.deletion_vectors((first, [0, 3]), (second, [1, 2])))
    assert lake.ids(lake.iceberg) == [1, 2, 4, 5, 8, 9]
    defaults = {
        "long": 7,
        "string": "it's",
        "date": "2024-02-29",
        "timestamptz_ns": "2024-01-01T01:00:00.000000001+01:00",
    }
    for id, (kind, value) in enumerate(defaults.items(), 4):
        field = {"id": id, "name": kind, "type": kind, "required": True, "initial-default": value}
        folder.metadata["schemas"][0]["fields"].append(field)
    folder.save()
    sql = f"SELECT DISTINCT * EXCEPT (id, kind, at) FROM {lake.iceberg} WHERE long = 7 FORMAT TSVRaw"
    assert lake.text(sql) == "7\tit's\t2024-02-29\t2024-01-01 00:00:00.000000001"
    (puffin,) = lake.folder.glob("data/*.puffin")
    puffin.write_bytes(puffin.read_bytes().replace(b"\x03\x00", b"\x04\x00", 1))
    lake.text("SYSTEM DROP PARQUET METADATA CACHE")
    lake.fails(f"SELECT count() FROM {lake.iceberg}", 743, "deletion vector")


@pytest.mark.parametrize("cause", ["Version 4", "variant", "geometry", "orc", "avro", "encrypted"])
def test_iceberg_features_that_we_lack(lake: Lake, cause: str) -> None:
    lake.of_events([1])
    folder = IcebergFolder(lake.folder)
    if cause == "Version 4":
        folder.metadata["format-version"] = 4
    elif cause in ("variant", "geometry"):
        folder.metadata["schemas"][0]["fields"].append(
            {"id": 9, "name": "v", "type": cause, "required": False}
        )
    else:
        change: commits.Json = {"key_metadata": b"key"} if cause == "encrypted" else {"file_format": cause}
        folder.commit(folder.data_files()[0] | change)
    folder.save()
    lake.fails(f"SELECT count() FROM {lake.iceberg}", 48, cause)


def test_settings_that_we_lack_are_refused(lake: Lake) -> None:
    lake.of_events([1])
    write_deltalake(lake.folder, events([1]), mode="append")
    lake.fails(f"SELECT * FROM {lake.delta}", 48, "start_version", delta_lake_snapshot_start_version=0)
    setting = "SETTINGS iceberg_metadata_file_path = 'metadata/v1.metadata.json'"
    lake.fails(f"CREATE TABLE t ENGINE = IcebergLocal('{lake.folder}') {setting}", 36, "SETTINGS")
    lake.fails(f"SELECT * FROM icebergLocal('{lake.folder}', {setting})", 48, "")


def test_a_moved_iceberg_table_with_compressed_metadata(lake: Lake) -> None:
    lake.of_events([1], [2])
    moved = lake.folder.rename(lake.folder.with_name("moved"))
    for number, file in enumerate(sorted(moved.glob("metadata/*.json")), 8):
        (moved / f"metadata/v{number}.gz.metadata.json").write_bytes(gzip.compress(file.read_bytes()))
        file.unlink()
    assert lake.ids(f"icebergLocal('{moved.parent.name}/moved/')") == [1, 2]


def test_damaged_iceberg_tables(lake: Lake, tmp_path: pathlib.Path) -> None:
    sql = f"SELECT sum(id) FROM {lake.iceberg}"
    lake.fails(sql, 107, "no Iceberg table")
    lake.fails(f"SELECT * FROM icebergLocal('{tmp_path}')", 291, "")
    lake.of_events([1])
    (data,) = lake.folder.glob("data/*")
    for file in [max(lake.folder.glob("metadata/*.json")), *lake.folder.glob("metadata/*.avro"), data]:
        whole = file.read_bytes()
        # An Avro file that is cut after its header is well formed, and empty.
        for size in {len(whole) // 2, len(whole) - 20, whole.find(whole[-16:]) + 16} - {len(whole)}:
            file.write_bytes(whole[:size])
            lake.text("SYSTEM DROP PARQUET METADATA CACHE")
            assert file.name in error_of(lake.server, sql)
        file.write_bytes(whole)
    assert lake.text(sql) == "1"
    folder = IcebergFolder(lake.folder)
    shutil.copy(data, tmp_path / "outside.parquet")
    folder.commit(folder.data_files()[0] | {"file_path": f"file://{tmp_path}/outside.parquet"})
    lake.fails(sql, 291, "outside.parquet")


def test_delta_versions_and_checkpoints(lake: Lake) -> None:
    for id in range(3):
        write_deltalake(lake.folder, events([id]), mode="append", partition_by=["kind"])
    table = DeltaTable(lake.folder)
    table.delete("id = 1")
    table.create_checkpoint()
    write_deltalake(table, events([5]).append_column("more", [[7]]), mode="append", schema_mode="merge")
    table.update({"id": "id + 10"}, predicate="id = 2")
    table.optimize.compact()
    for version in range(table.version() + 1):
        lake.agrees(
            f"SELECT * FROM {lake.delta} ORDER BY id SETTINGS delta_lake_snapshot_version = {version}"
        )
    sql = f"SELECT count() FROM {lake.delta}"
    lake.fails(sql, 742, "no version 99", delta_lake_snapshot_version=99)
    log = lake.folder / "_delta_log"
    for version in range(4):
        (log / f"{version:020}.json").unlink()
    assert lake.ids(lake.delta) == [0, 5, 12]
    assert lake.counted("SelectedParts", f"{sql} WHERE kind = 'b'") == ("1", 1)
    lake.fails(sql, 742, "version 1", delta_lake_snapshot_version=1)

    whole = log / f"{3:020}.checkpoint.parquet"
    actions = pq.read_table(whole)
    whole.unlink()
    pq.write_table(actions.slice(0, 2), log / f"{3:020}.checkpoint.{1:010}.{2:010}.parquet")
    lake.fails(sql, 742, "lacks version")
    pq.write_table(actions.slice(2), log / f"{3:020}.checkpoint.{2:010}.{2:010}.parquet")
    assert lake.ids(lake.delta, delta_lake_snapshot_version=3) == [0, 2]
    (log / f"{4:020}.json").unlink()
    lake.fails(sql, 742, "lacks version 4")


def test_a_delta_checkpoint_with_sidecars(lake: Lake) -> None:
    write_deltalake(lake.folder, events([1, 2]))
    DeltaTable(lake.folder).create_checkpoint()
    log, (metadata,) = lake.folder / "_delta_log", commits.delta_actions(lake.folder, "metaData")
    actions = pq.read_table(log / f"{0:020}.checkpoint.parquet", columns=["add"]).drop_null()
    shutil.rmtree(log)
    (log / "_sidecars").mkdir(parents=True)
    pq.write_table(actions, log / "_sidecars/a.parquet")
    sidecar = {"path": "a.parquet", "sizeInBytes": (log / "_sidecars/a.parquet").stat().st_size}
    lines = [
        commits.delta_protocol("v2Checkpoint", "timestampNtz"),
        {"metaData": metadata},
        {"sidecar": sidecar},
    ]
    (log / f"{7:020}.checkpoint.{uuid.uuid4()}.json").write_text("\n".join(map(json.dumps, lines)))
    delta_commit(lake.folder, commits.delta_add(lake.folder, events([3])))
    assert lake.ids(lake.delta) == [1, 2, 3]


@pytest.mark.parametrize("mode", ["name", "id"])
def test_delta_column_mapping(lake: Lake, mode: str) -> None:
    def metadata(text: str, inner: str, *more: commits.Json) -> commits.Json:
        point = delta_field("point", {"type": "struct", "fields": [delta_field(inner, "long", 4)]}, 3)
        fields = [delta_field("id", "long", 1), delta_field(text, "string", 2), point]
        return commits.delta_metadata([*fields, delta_field("part", "integer", 5), *more], ["part"], mode)

    def stored(id: int, kind: pa.DataType) -> pa.Field:
        name = f"col-{id}" if mode == "name" else f"other{id}"
        return pa.field(name, kind, metadata={"PARQUET:field_id": str(id)})

    schema = pa.schema(
        [stored(1, pa.int64()), stored(2, pa.string()), stored(3, pa.struct([stored(4, pa.int64())]))]
    )
    add = commits.delta_add(lake.folder, pa.table([[1], ["a"], [(2,)]], schema=schema), {"col-5": "9"})
    delta_commit(lake.folder, commits.delta_protocol("columnMapping"), metadata("old", "x"), add)
    delta_commit(lake.folder, metadata("new name", "y", delta_field("old", "string", 6)))
    sql = f"SELECT *, point.y FROM {lake.delta} WHERE part = 9 AND `new name` = 'a'"
    assert lake.text(sql) == "1\ta\t(2)\t9\t\\N\t2"
    assert lake.text(f"SELECT old, point.x FROM {lake.delta}", delta_lake_snapshot_version=0) == "a\t2"
    if mode == "name":
        lake.agrees(f"SELECT * FROM {lake.delta}")


def test_delta_type_widening(lake: Lake) -> None:
    narrow = {
        "id": pa.array([1], pa.int8()),
        "price": pa.array([5], pa.int32()),
        "at": [datetime.date(2024, 1, 2)],
    }
    write_deltalake(lake.folder, pa.table(narrow))
    fields = map(delta_field, narrow, ["long", "decimal(12,2)", "timestamp_ntz"])
    delta_commit(lake.folder, commits.delta_protocol("typeWidening"), commits.delta_metadata(list(fields)))
    sql = f"SELECT * FROM {lake.delta} WHERE id = 1 AND price = 5 AND at = '2024-01-02'"
    assert lake.text(sql) == "1\t5\t2024-01-02 00:00:00.000000"


def test_delta_deletion_vectors(lake: Lake) -> None:
    write_deltalake(lake.folder, events(range(20_000)))
    (add,), id = commits.delta_actions(lake.folder, "add"), uuid.uuid4()
    delta_commit(lake.folder, commits.delta_protocol("deletionVectors", "timestampNtz"))
    file = lake.folder / f"ab/deletion_vector_{id}.bin"
    file.parent.mkdir()
    file.write_bytes(b"\x01" + commits.vector([0, 5]) + commits.vector([0, 5, 19_999]))
    vectors: list[tuple[list[int], commits.Json]] = [
        ([0], {"storageType": "i", "pathOrInlineDv": commits.z85(commits.bare_vector([0]))}),
        ([0, 5], {"storageType": "p", "pathOrInlineDv": f"file://{file}", "offset": 1}),
        (
            [0, 5, 19_999],
            {"storageType": "u", "pathOrInlineDv": "ab" + commits.z85(id.bytes)}
            | {"offset": 1 + len(commits.vector([0, 5]))},
        ),
    ]
    for rows, place in vectors:
        sizes = {"sizeInBytes": len(commits.bare_vector(rows)), "cardinality": len(rows)}
        actions = commits.delta_mask(add, place | sizes)
        delta_commit(lake.folder, *actions)
        add, sql = actions[1]["add"], f"SELECT count(), sum(id) FROM {lake.delta}"
        expected = f"{20_000 - len(rows)}\t{sum(range(20_000)) - sum(rows)}"
        assert lake.text(sql, use_partial_aggregate_cache=1) == expected
        lake.agrees(sql)
    DeltaTable(lake.folder).create_checkpoint()
    assert lake.text(f"SELECT count() FROM {lake.delta}") == "19997"
    file.write_bytes(file.read_bytes()[:-4] + bytes(4))
    lake.text("SYSTEM DROP PARQUET METADATA CACHE")
    lake.fails(sql, 742, "deletion vector")


@pytest.mark.parametrize(
    ("action", "code", "cause"),
    [
        (commits.delta_protocol("catalogManaged"), 48, "catalogManaged"),
        ({"protocol": {"minReaderVersion": 4, "minWriterVersion": 7}}, 48, "Version 4"),
        (commits.delta_metadata([delta_field("v", "variant")]), 48, "variant"),
        (commits.delta_metadata([delta_field("id", "long")], mapping="other"), 48, "other"),
        ({"add": {"path": "s3://other/a.parquet", "size": 9}}, 48, "outside the store"),
        ({"add": {"path": "gone.parquet", "size": 900}}, 107, "gone.parquet"),
        ({"add": {"size": 9}}, 742, "damaged"),
    ],
)
def test_delta_tables_that_we_cannot_read(lake: Lake, action: commits.Json, code: int, cause: str) -> None:
    sql = f"SELECT count() FROM {lake.delta}"
    lake.fails(sql, 742, "no Delta Lake table")
    write_deltalake(lake.folder, events([1]))
    delta_commit(lake.folder, action)
    lake.fails(sql, code, cause)
    assert lake.text(sql, delta_lake_snapshot_version=0) == "1"


def test_azure(lake: Lake) -> None:
    lake.of_events([1], [2])
    write_deltalake(lake.folder.with_name("d"), events([3, 4]), partition_by=["kind"])
    with azure_container(lake.folder.parent) as url:
        container = f"'{url}/account?{SIGNATURE}', 'box'"
        lake.text(f"CREATE TABLE t ENGINE = IcebergAzure({container}, 't')")
        assert lake.ids(f"icebergAzure({container}, 't')") == lake.ids("t") == [1, 2]
        assert lake.ids(f"deltaLakeAzure({container}, 'd')") == [3, 4]
        assert lake.ids(f"azureBlobStorageCluster('default', {container}, 't/data/*')") == [1, 2]
    assert SIGNATURE not in lake.text("SHOW CREATE t")


def attach_catalog(lake: Lake, url: str, settings: str) -> None:
    lake.text("DROP DATABASE IF EXISTS lake")
    engine = f"DataLakeCatalog('{url}/v1') SETTINGS catalog_type = 'rest', warehouse = 'main'"
    lake.text(f"CREATE DATABASE lake ENGINE = {engine}, {settings}")


def test_a_rest_catalog(lake: Lake, s3: SlowS3) -> None:
    lake.of_events([1])
    lake.catalog.properties |= s3_properties(s3.direct_url)
    lake.catalog.create_namespace("shop.eu")
    tables = [
        lake.catalog.create_table(f"shop.eu.{name}", events([0]).schema, f"s3://{BUCKET}/rest/{name}")
        for name in ("orders", "returns")
    ]
    orders = "lake.`shop.eu.orders`"
    with rest_catalog(lake.catalog, s3_properties(s3.url)) as url:
        attach_catalog(lake, url, f"catalog_credential = '{CREDENTIAL}'")
        assert lake.text("SHOW TABLES FROM lake").split() == ["shop.eu.orders", "shop.eu.returns", "shop.t"]
        assert [row[0] for row in lake.server.rows(f"DESCRIBE {orders}")] == ["id", "kind", "at"]
        assert lake.text("SELECT count() FROM system.columns WHERE database = 'lake'") == "9"
        assert "`kind` Nullable(String)" in lake.text(f"SHOW CREATE {orders}")
        assert [lake.text(f"EXISTS lake.`shop.{name}`") for name in "tu"] == ["1", "0"]
        assert lake.ids("`shop.t`", database="lake") == [1]
        for id, total in [(1, "1"), (2, "3")]:
            tables[0].append(events([id]))
            runs = [
                lake.counted("QueryCacheHits", f"SELECT sum(id) FROM {orders}", **NEVER_STALE) for _ in "12"
            ]
            assert runs == [(total, 0), (total, 1)]
        assert lake.ids(orders, iceberg_snapshot_id=tables[0].snapshots()[0].snapshot_id) == [1]
        assert lake.ids(f"{orders} AS a JOIN lake.`shop.t` AS b USING id") == [1]
        lake.fails("SELECT * FROM lake.orders", 60, "namespace.table")
        for sql in [
            "CREATE TABLE lake.u (a Int8) ORDER BY a",
            f"INSERT INTO {orders} (id) VALUES (1)",
            f"DROP TABLE IF EXISTS {orders}",
            f"DETACH TABLE {orders}",
            f"RENAME TABLE {orders} TO t",
        ]:
            lake.fails(sql, 48, "")
        lake.text("SYSTEM FLUSH LOGS")
        for sql in [
            "SHOW CREATE DATABASE lake",
            "FROM system.databases SELECT *",
            "FROM system.query_log SELECT query",
        ]:
            assert "DataLakeCatalog" in lake.text(sql) and CREDENTIAL not in lake.text(sql)

        keys = f"aws_access_key_id = '{KEY}', aws_secret_access_key = '{SECRET}', vended_credentials = false"
        store = f"storage_endpoint = '{s3.url}/{BUCKET}', {keys}"
        attach_catalog(lake, url, f"auth_header = 'Authorization: Bearer {TOKEN}', {store}")
        assert lake.ids(orders) == [1, 2]
        assert TOKEN not in lake.text("SHOW CREATE DATABASE lake")
        attach_catalog(lake, url, "catalog_credential = 'reader:wrong'")
        lake.fails(f"SELECT * FROM {orders}", 736, "401")
        # A catalog that fails does not hide the other databases.
        assert int(lake.text("SELECT count() FROM system.tables")) > 0
        lake.fails(
            f"CREATE DATABASE g ENGINE = DataLakeCatalog('{url}') SETTINGS catalog_type = 'glue'", 48, "glue"
        )


def test_lakes_need_their_grants(lake: Lake, s3: SlowS3) -> None:
    lake.of_events([1])
    lake.text("CREATE USER guest")
    lake.text("GRANT SELECT, CREATE ON *.* TO guest")
    for sql in [
        f"SELECT * FROM {lake.iceberg}",
        f"SELECT * FROM deltaLakeCluster('default', '{s3.url}/{BUCKET}/t', NOSIGN)",
        f"CREATE TABLE t ENGINE = IcebergLocal('{lake.folder}')",
        f"CREATE DATABASE lake ENGINE = DataLakeCatalog('{s3.url}') SETTINGS catalog_type = 'rest'",
    ]:
        lake.fails(sql, 497, "", user="guest")
    lake.text("GRANT FILE ON *.* TO guest")
    assert lake.ids(lake.iceberg, user="guest") == [1]


def test_globs_skip_the_markers_of_spark(lake: Lake, s3: SlowS3) -> None:
    markers = {
        "_SUCCESS": b"",
        "._SUCCESS.crc": b"crc\0",
        ".part-0.crc": b"crc\0",
        "_committed_1": b"{}",
        "done": b"",
    }
    for id in (1, 2):
        folder = lake.folder / f"n={id}"
        folder.mkdir(parents=True)
        pq.write_table(events([id]), folder / "part-0")
        for name, content in markers.items():
            (folder / name).write_bytes(content)
        for file in folder.iterdir():
            s3.put(urllib.parse.quote(f"spark/{folder.name}/{file.name}"), file)
    bucket = f"'{s3.url}/{BUCKET}/spark/*/*', '{KEY}', '{SECRET}'"
    for source in [
        f"file('{lake.folder}/*/*')",
        f"file('{lake.folder}/**', Parquet)",
        f"fileCluster('default', '{lake.folder}/*/*')",
        f"s3({bucket})",
        f"s3Cluster('default', {bucket}, 'Parquet')",
        f"s3Cluster(default, {bucket})",
    ]:
        assert lake.text(f"SELECT id, n FROM {source} ORDER BY id") == "1\t1\n2\t2", source
    assert lake.text(f"SELECT count() FROM file('{lake.folder}/*/_committed_*', LineAsString)") == "2"
    with azure_container(lake.folder) as url:
        assert lake.ids(
            f"urlCluster('default', '{url}/account/box/n={{1,2}}/part-0?{SIGNATURE}', Parquet)"
        ) == [1, 2]


def test_a_dictionary_page_offset_of_zero(lake: Lake) -> None:
    lake.folder.mkdir(parents=True)
    file = lake.folder / "zero.parquet"
    pq.write_table(pa.table({"id": [1, 2, 3]}), file, use_dictionary=False)
    whole = file.read_bytes()
    start = len(whole) - 8 - struct.unpack("<I", whole[-8:-4])[0]
    # In Thrift, field 9 (the data's offset, 4) and then field 12 (statistics). Field 11 goes between them.
    footer = whole[start:-8].replace(b"\x26\x08\x3c", b"\x26\x08\x26\x00\x1c", 1)
    file.write_bytes(whole[:start] + footer + struct.pack("<I", len(footer)) + b"PAR1")
    assert pq.read_metadata(file).row_group(0).column(0).dictionary_page_offset == 0
    assert lake.ids(f"file('{file}') WHERE id > 1") == [2, 3]


def test_an_iceberg_table_made_again_in_its_folder_has_only_the_new_rows(lake: Lake) -> None:
    lake.of_events([1], [2], [3])
    lake.catalog.drop_table("shop.t")
    lake.of_events([100])
    assert lake.ids(lake.iceberg) == [100]
