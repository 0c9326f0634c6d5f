"""Tools that do not install here, each as the requests that its source code makes."""

import base64
import datetime
import gzip
import http.client
import json
import struct
import urllib.parse
import uuid
import zlib
from collections.abc import Iterator, Mapping

import chdb.session
import lz4.block
import lz4.frame
import pyarrow as pa
import pytest
from clickhouse_cityhash.cityhash import CityHash128
from clickhouse_driver import Client

from tests.support.server import Server

LOGIN = {"Authorization": "Basic " + base64.b64encode(b"default:").decode()}
NOON = 1709208000  # 2024-02-29 12:00:00


@pytest.fixture
def clickhouse(server: Server) -> Iterator[chdb.session.Session]:
    """ClickHouse itself. It and the server each have an empty database `tool`."""
    with chdb.session.Session() as session:
        session.query("SET session_timezone = 'UTC'")
        both(server, session, "CREATE DATABASE tool")
        yield session
        both(server, session, "DROP DATABASE tool")


def both(server: Server, clickhouse: chdb.session.Session, *statements: str) -> None:
    for sql in statements:
        clickhouse.query(sql)
        server.query(sql)


def send(
    server: Server,
    body: bytes | Iterator[bytes] | None,
    headers: Mapping[str, str],
    /,
    **parameters: object,
) -> tuple[http.client.HTTPMessage, bytes]:
    """A GET if there is no body, and chunked if the body is an iterator."""
    connection = http.client.HTTPConnection("127.0.0.1", server.http_port)
    method, url = "GET" if body is None else "POST", f"/?{urllib.parse.urlencode(parameters)}"
    connection.request(method, url, body, dict(headers))
    with connection.getresponse() as reply:
        answer = reply.read()
    connection.close()
    assert reply.status == 200, answer
    return reply.headers, answer


def strings(*texts: str) -> bytes:
    """As RowBinary and Native write strings of less than 128 bytes."""
    return b"".join(bytes([len(text.encode())]) + text.encode() for text in texts)


def framed(data: bytes) -> bytes:
    """As decompress=1 takes it."""
    packed = lz4.block.compress(data, store_size=False)
    frame = struct.pack("<BII", 0x82, len(packed) + 9, len(data)) + packed
    return struct.pack("<QQ", *divmod(CityHash128(frame), 2**64)) + bytes(frame)


def unframed(frames: bytes) -> bytes:
    """As compress=1 gives it. The Java client knows no method but LZ4."""
    data = b""
    while frames:
        high, low, method, size, full_size = struct.unpack_from("<QQBII", frames)
        assert (method, CityHash128(frames[16 : 16 + size])) == (0x82, high << 64 | low)
        data += lz4.block.decompress(frames[25 : 16 + size], uncompressed_size=full_size)
        frames = frames[16 + size :]
    return data


def test_vector(server: Server, table: str) -> None:
    server.query(
        f"CREATE TABLE {table} (message String, timestamp DateTime64(3), `pod.name` String, "
        "labels Map(String, String), extra String, level String DEFAULT 'info') ORDER BY message"
    )
    target = {"param_database": "default", "param_table": table, "input_format_import_nested_json": 1}

    def insert(form: str, body: bytes, encoding: str, **options: object) -> None:
        kind = "application/vnd.apache.arrow.stream" if form == "ArrowStream" else "application/x-ndjson"
        sql = f"INSERT INTO {{database:Identifier}}.{{table:Identifier}} FORMAT {form}"
        headers = {"Content-Type": kind, "Content-Encoding": encoding, **LOGIN}
        send(server, body, headers, query=sql, **target, **options)

    assert send(server, None, LOGIN, query="SELECT 1")[1] == b"1\n"
    event = {
        "message": "a",
        "timestamp": "2024-02-29T13:00:00.123456789+01:00",
        "pod": {"name": "p", "unknown": [1]},
        "labels": {"k": "v", "n": 1},
        "extra": {"x": True},
        "level": None,
        "source_type": "file",
    }
    options = {
        "input_format_skip_unknown_fields": 1,
        "date_time_input_format": "best_effort",
        "insert_distributed_one_random_shard": 1,
        "async_insert": 1,
        "wait_for_async_insert": 1,
        "wait_for_async_insert_timeout": 500,
        "async_insert_deduplicate": 1,
        "async_insert_max_data_size": 10**7,
        "async_insert_max_query_number": 450,
    }
    insert("JSONEachRow", gzip.compress(json.dumps(event).encode()), "gzip", **options)
    insert("JSONEachRow", zlib.compress(b'{"message":"b","timestamp":1709208000.25}'), "deflate")

    sql = "SELECT name, type FROM system.columns WHERE database = {db:String} AND table = {tbl:String} ORDER BY position FORMAT JSONEachRow"
    columns = send(server, None, LOGIN, query=sql, param_db="default", param_tbl=table)[1].splitlines()
    assert json.loads(columns[1]) == {"name": "timestamp", "type": "DateTime64(3)"}
    labels = pa.array([[("k", "w")]], pa.map_(pa.string(), pa.string()))
    batch = pa.table(
        {"message": ["c"], "timestamp": pa.array([NOON * 1000], pa.timestamp("ms")), "labels": labels}
    )
    with pa.ipc.new_stream(stream := pa.BufferOutputStream(), batch.schema) as writer:
        writer.write(batch)
    insert("ArrowStream", pa.compress(stream.getvalue(), "zstd", asbytes=True), "zstd")
    assert server.rows(f"SELECT * FROM {table} ORDER BY message") == [
        ["a", "2024-02-29 12:00:00.123", "p", "{'k':'v','n':'1'}", '{"x": true}', "info"],
        ["b", "2024-02-29 12:00:00.250", "", "{}", "", "info"],
        ["c", "2024-02-29 12:00:00.000", "", "{'k':'w'}", "", "info"],
    ]

    for form, kind in [("JSONAsString", "String"), ("JSONAsObject", "JSON")]:
        server.query(f"CREATE OR REPLACE TABLE {table} (event {kind}) ORDER BY ()")
        insert(form, gzip.compress(b'{"a":{"b":1}}\n{"a":{"b":2}}\n'), "gzip")
        assert server.rows(f"SELECT * FROM {table}") == [['{"a":{"b":1}}'], ['{"a":{"b":2}}']]


def test_csharp_driver(server: Server, clickhouse: chdb.session.Session) -> None:
    url = {
        "enable_http_compression": "true",
        "default_format": "RowBinaryWithNamesAndTypes",
        "database": "tool",
        "output_format_binary_write_json_as_string": 0,
        "input_format_binary_read_json_as_string": 1,
    }
    headers = {"Accept": "application/json, text/csv, application/octet-stream", **LOGIN}

    def run(body: bytes, **parameters: object) -> bytes:
        zipped = {"Content-Type": "text/sql", "Content-Encoding": "gzip", "Accept-Encoding": "gzip, deflate"}
        chunks, every = iter([gzip.compress(body)]), {**url, "query_id": uuid.uuid4(), **parameters}
        answer = send(server, chunks, headers | zipped, **every)[1]
        return gzip.decompress(answer) if answer else b""

    def expected(sql: str) -> bytes:
        return bytes(clickhouse.query(sql, "RowBinaryWithNamesAndTypes").bytes())

    assert run(b"SELECT version(), timezone() FORMAT TSV").endswith(b"\tUTC\n")
    for kind, text, value in [
        ("DateTime('UTC')", "2024-02-29T12:00:00", "'2024-02-29 12:00:00'"),
        ("DateTime64(3, 'UTC')", "2024-02-29 12:00:00.1234567", "'2024-02-29 12:00:00.123'"),
        ("Array(DateTime('UTC'))", "['2024-02-29T12:00:00']", f"[{NOON}]"),
        ("Nullable(Nothing)", "\\N", "NULL"),
        ("Decimal128(2)", "-1.50", "'-1.5'"),
        ("Float64", "-Infinity", "-inf"),
        ("Float64", "1E+20", "1e20"),
        ("Map(String, Nullable(Bool))", "{'it\\'s' : true,'b' : null}", "map('it''s', true, 'b', NULL)"),
    ]:
        answer = run(f"SELECT {{p:{kind}}} AS p".encode(), param_p=text)
        assert answer == expected(f"SELECT CAST({value} AS {kind}) AS p")

    # MultipartFormDataContent quotes the boundary, and not the names.
    part = "--b-1\r\nContent-Type: text/plain; charset=utf-8\r\nContent-Disposition: form-data; name={}\r\n\r\n{}\r\n"
    form = part.format("param_n", 7) + part.format("query", "SELECT {n:Int32} AS n") + "--b-1--\r\n"
    headers_of_form = headers | {"Content-Type": 'multipart/form-data; boundary="b-1"'}
    assert send(server, form.encode(), headers_of_form, **url)[1] == expected("SELECT toInt32(7) AS n")

    both(server, clickhouse, "CREATE TABLE tool.t (id Int32, s String DEFAULT 'none', j JSON) ORDER BY id")
    assert run(b"SELECT * FROM t WHERE 1=0") == expected("SELECT * FROM tool.t WHERE 1=0")
    # The first row begins with a line feed, as the statement ends.
    run(b"INSERT INTO t (`id`, `s`, `j`) FORMAT RowBinary\n\n\0\0\0" + strings("x", '{"a":1}'))
    run(b"INSERT INTO t (`id`, `s`) FORMAT RowBinaryWithDefaults\n\0\x0b\0\0\0\1")
    assert server.rows("SELECT * FROM tool.t ORDER BY id") == [["10", "x", '{"a":1}'], ["11", "none", "{}"]]
    sql = "SELECT database as Database, table as Table, name as Name, type as ProviderType, type as DataType FROM system.columns WHERE database="
    assert run(f"{sql}{{database:String}}".encode(), param_database="tool") == expected(f"{sql}'tool'")
    clickhouse.query("""INSERT INTO tool.t VALUES (10, 'x', '{"a":1}')""")
    assert run(b"SELECT j FROM t WHERE id = 10") == expected("SELECT j FROM tool.t")


def test_go_driver_on_http(server: Server, clickhouse: chdb.session.Session) -> None:
    url = {"database": "tool", "default_format": "Native", "client_protocol_version": 54460, "compress": 1}
    block_info = b"\1\0\2\xff\xff\xff\xff\0"

    def run(sql: str, **parameters: object) -> bytes:
        return unframed(send(server, sql.encode(), LOGIN, **url, **parameters)[1])

    def insert(columns: str, block: bytes) -> None:
        # Blocks go up without a revision, and older versions end with an empty one.
        chunks, sql = iter([framed(block), framed(b"\0\0")]), f"INSERT INTO t ({columns}) FORMAT Native"
        send(server, chunks, {"Content-Type": "application/octet-stream"}, **url, decompress=1, query=sql)

    # It reads every later block by the revision that this gives.
    hello = run("SELECT displayName(), version(), revision(), timezone()")
    assert hello.startswith(block_info + b"\4\1" + strings("displayName()", "String") + b"\0")
    revision = hello.partition(strings("revision()", "UInt32") + b"\0")[2][:4]
    assert int.from_bytes(revision, "little") >= 54454
    ping = run("SELECT 1", max_execution_time=35, quota_key="k", query_id="go")
    assert ping.startswith(block_info + b"\1\1" + strings("1", "UInt8") + b"\0\1")

    server.query("CREATE TABLE tool.t (n UInt8, at DateTime('Asia/Tokyo'), j JSON, m ALIAS n) ORDER BY n")
    assert run("DESCRIBE TABLE t").startswith(block_info + b"\7\4")
    at = struct.pack("<I", NOON)
    insert("n, at", b"\2\1" + strings("n", "UInt8") + b"\1" + strings("at", "DateTime('Asia/Tokyo')") + at)
    assert strings("at", "DateTime('Asia/Tokyo')") + b"\0" + at in run("SELECT at FROM t")

    # A JSON column goes up as text if it was given strings, and flattened if it was given maps.
    as_text = "output_format_native_write_json_as_string"
    flattened = "output_format_native_use_flattened_dynamic_and_json_serialization"
    for n, setting in [(2, as_text), (3, flattened)]:
        sql = f"""SELECT {n} AS n, '{{"a":{{"b":1}},"s":"x"}}'::JSON AS j SETTINGS {setting} = 1"""
        block = clickhouse.query(sql, "Native").bytes()
        insert("n, j", block)
        assert server.rows(f"SELECT j FROM tool.t WHERE n = {n}") == [['{"a":{"b":1},"s":"x"}']]
        column = block.partition(strings("j", "JSON"))[2]
        assert column in run(f"SELECT j FROM t WHERE n = {n}", **{setting: 1})


def test_go_driver_on_the_native_protocol(server: Server, table: str) -> None:
    server.query(f"CREATE TABLE {table} (n UInt8, s String DEFAULT 'none') ORDER BY n")
    options = {"settings_is_important": True, "settings": {"max_execution_time": 35}, "compression": "lz4"}
    with Client("127.0.0.1", server.tcp_port, client_revision=54460, **options) as client:
        # A batch may be closed with no rows.
        for rows in [[(1,), (2,)], []]:
            client.execute(f"INSERT INTO {table} (n) FORMAT Native", (row for row in rows))
        asynchronous = {"async_insert": 1, "wait_for_async_insert": 1}
        client.execute(f"INSERT INTO {table} VALUES (3, 'it\\'s')", settings=asynchronous)
        # How it binds times, slices and maps.
        sql = (
            f"SELECT n, s FROM {table} WHERE n IN ([2, 3]) AND (n, 1) IN ((2, 1), (3, 1)) AND map('a', 2)['a'] <= n "
            f"AND toDateTime('{NOON}') = toDateTime64('2024-02-29 21:00:00.000', 3, 'Asia/Tokyo') "
            f"AND toDateTime64('{NOON}000', 3) = toDateTime({NOON}) ORDER BY n"
        )
        span = {"opentelemetry_traceparent": f"00-{'1' * 32}-{'2' * 16}-01", "quota_key": "k"}
        assert client.execute(sql, settings=span) == [(2, "none"), (3, "it's")]


def test_java_client_and_its_jdbc_driver(
    server: Server, clickhouse: chdb.session.Session, subtests: pytest.Subtests
) -> None:
    form = "RowBinaryWithNamesAndTypes"
    headers = {
        "Content-Type": "text/plain; charset=UTF-8",
        "X-ClickHouse-Format": form,
        "X-ClickHouse-Database": "tool",
        **LOGIN,
    }

    def check(sql: str) -> None:
        with subtests.test(sql[:40]):
            answer = unframed(send(server, sql.encode(), headers, compress=1)[1])
            assert answer == clickhouse.query(sql, form).bytes()

    both(
        server,
        clickhouse,
        "CREATE TABLE tool.t (id Int32, s Nullable(String) DEFAULT 'none' COMMENT 'text', d Decimal(9, 2)) ORDER BY id",
        "CREATE TABLE tool.m (code FixedString(2)) ENGINE = Memory",
        "CREATE VIEW tool.v AS SELECT id FROM tool.t",
    )
    sql = "INSERT INTO t (id, s) \n FORMAT RowBinaryWithDefaults"
    reply = send(server, iter([framed(b"\0\1\0\0\0\1")]), headers, query=sql, compress=1, decompress=1)[0]
    assert json.loads(reply["X-ClickHouse-Summary"])["written_rows"] == "1"
    # A JDBC batch, with client.use_http_compression.
    batch = lz4.frame.compress(b"INSERT INTO t (id, s) VALUES (2, NULL),(3, 'x')")
    lz4_both_ways = headers | {"Content-Encoding": "lz4", "Accept-Encoding": "lz4"}
    reply = send(server, batch, lz4_both_ways, enable_http_compression=1, wait_end_of_query=0)[0]
    assert json.loads(reply["X-ClickHouse-Summary"])["written_rows"] == "2"
    assert server.rows("SELECT s FROM tool.t ORDER BY id") == [["none"], ["\\N"], ["x"]]

    # Statement.setMaxRows.
    limit = {"max_result_rows": 2, "result_overflow_mode": "break"}
    answer = send(server, b"SELECT id FROM t ORDER BY id", headers, **limit)[1]
    assert answer.startswith(b"\1" + strings("id", "Int32") + struct.pack("<ii", 1, 2))

    check("SELECT 'local' AS TABLE_CAT  WHERE 1 = 0")
    check("SELECT CAST(NULL as Nullable(Boolean)) AS NON_UNIQUE, CAST(0 as Int32) AS PRECISION LIMIT 0")
    check(
        "SELECT name AS TYPE_NAME, CAST(attrs.c2 AS Nullable(Int32)) AS PRECISION, 3::Int16 AS SEARCHABLE, "
        "CAST(not(attrs.c3) AS Boolean) AS UNSIGNED_ATTRIBUTE FROM system.data_type_families dt "
        "LEFT JOIN (SELECT * FROM VALUES (('Int8', 3, true), ('UInt64', 20, false))) as attrs ON (dt.name = attrs.c1) "
        "WHERE alias_to == '' AND name IN ('Int8', 'UInt64', 'UUID') ORDER BY name"
    )
    check(
        "SELECT t.name AS TABLE_NAME, CASE WHEN t.engine in ('Buffer', 'Memory', 'Set') THEN 'MEMORY TABLE' "
        "WHEN t.engine like '%View' THEN 'VIEW'WHEN t.engine LIKE 'System%' THEN 'SYSTEM TABLE' "
        "WHEN empty(t.data_paths) THEN 'REMOTE TABLE' ELSE 'TABLE' END AS TABLE_TYPE "
        "FROM system.tables t JOIN system.databases d ON system.tables.database = system.databases.name "
        "WHERE (t.database LIKE 'tool' OR t.name = 'one') "
        "AND TABLE_TYPE IN ('MEMORY TABLE', 'SYSTEM TABLE', 'TABLE', 'VIEW') ORDER BY 1"
    )
    check(
        "SELECT table AS TABLE_NAME, name AS COLUMN_NAME, toInt32(multiIf(character_octet_length IS NOT NULL, "
        "character_octet_length, system.columns.type == 'Int32', 4, numeric_precision IS NOT NULL, numeric_precision, 0)) "
        "AS COLUMN_SIZE, toInt32(numeric_precision_radix) AS NUM_PREC_RADIX, system.columns.default_expression AS COLUMN_DEF, "
        "toInt32(position(type, 'Nullable(') >= 1 ?1 : 0) as NULLABLE, toInt32(system.columns.position) AS ORDINAL_POSITION "
        "FROM system.columns WHERE database LIKE 'tool' ORDER BY TABLE_NAME, ORDINAL_POSITION"
    )


ATTRIBUTES = "Map(LowCardinality(String), String)"
TAIL = "SETTINGS index_granularity = 8192, ttl_only_drop_parts = 1"
# One column and one index of each kind that the exporter declares.
OTEL_TABLES = [
    f"""CREATE TABLE IF NOT EXISTS "tool"."logs" (
        `Timestamp` DateTime64(9) COMMENT 'when' CODEC(Delta(8), ZSTD(1)), SeverityText LowCardinality(String),
        Body String CODEC(ZSTD(1)), LogAttributes {ATTRIBUTES} CODEC(ZSTD(1)),
        `__otel_materialized_k8s.pod.name` LowCardinality(String) MATERIALIZED LogAttributes['k8s.pod.name'] CODEC(ZSTD(1)),
        INDEX by_key mapKeys(LogAttributes) TYPE text(tokenizer = 'array'),
        INDEX by_word lower(Body) TYPE text(tokenizer = 'splitByNonAlpha')
    ) ENGINE = MergeTree() PARTITION BY toDate(Timestamp) ORDER BY (toStartOfFiveMinutes(Timestamp), Timestamp)
    TTL toDateTime(Timestamp) + toIntervalDay(25000) {TAIL}""",
    f"""CREATE TABLE IF NOT EXISTS "tool"."traces" (
        Timestamp DateTime64(9) CODEC(Delta, ZSTD(1)), TraceId String, SpanName LowCardinality(String),
        SpanAttributes {ATTRIBUTES}, Duration UInt64 CODEC(T64, ZSTD(1)), StatusCode LowCardinality(String),
        Events Nested (Timestamp DateTime64(9), Name LowCardinality(String), Attributes {ATTRIBUTES}) CODEC(ZSTD(1)),
        Items Array(String) ALIAS arrayMap(kv -> concat(kv.1, '=', kv.2), CAST(SpanAttributes, 'Array(Tuple(String, String))')),
        INDEX by_item Items TYPE text(tokenizer = 'array'),
        INDEX by_name lower(SpanName) TYPE tokenbf_v1(32768, 3, 0) GRANULARITY 8
    ) ENGINE = MergeTree() PARTITION BY toDate(Timestamp) PRIMARY KEY (SpanName, toDateTime(Timestamp))
    ORDER BY (SpanName, toDateTime(Timestamp), Timestamp) {TAIL}""",
    f"""CREATE TABLE IF NOT EXISTS "tool"."spans_of" (
        TraceId String, Start SimpleAggregateFunction(min, DateTime) CODEC(ZSTD(1)), End SimpleAggregateFunction(max, DateTime)
    ) ENGINE = AggregatingMergeTree() PARTITION BY toStartOfWeek(Start) ORDER BY (TraceId) {TAIL}""",
    """CREATE MATERIALIZED VIEW IF NOT EXISTS "tool"."spans_of_mv" TO "tool"."spans_of" AS
    SELECT TraceId, min(toDateTime(Timestamp)) AS Start, max(toDateTime(Timestamp)) AS End
    FROM "tool"."traces" WHERE TraceId != '' GROUP BY TraceId""",
    f"""CREATE TABLE IF NOT EXISTS "tool"."histogram" (
        Attributes {ATTRIBUTES}, TimeUnix DateTime CODEC(Delta, ZSTD(1)), Count UInt64 CODEC(Delta, ZSTD(1)),
        BucketCounts Array(UInt64), ExplicitBounds Array(Float64), Exemplars Nested (Value Float64, SpanId String),
        INDEX by_time TimeUnix TYPE minmax GRANULARITY 1
    ) ENGINE = MergeTree() TTL toDateTime(TimeUnix) + toIntervalDay(25000) PARTITION BY toDate(TimeUnix)
    ORDER BY (toStartOfHour(TimeUnix), cityHash64(Attributes), TimeUnix) {TAIL}""",
]
TIMES = [
    datetime.datetime(2024, 2, 29, 12, 0, 0, 250000) + datetime.timedelta(seconds=40 * n) for n in range(4)
]
OTEL_ROWS: dict[str, list[tuple[object, ...]]] = {
    '"tool"."logs" (Timestamp, SeverityText, Body, LogAttributes)': [
        (at, ["INFO", "error"][n % 2], f"Line {n}", {"k8s.pod.name": f"p{n % 2}"})
        for n, at in enumerate(TIMES)
    ],
    '"tool"."traces" (Timestamp, TraceId, SpanName, SpanAttributes, Duration, StatusCode, Events.Timestamp, Events.Name, Events.Attributes)': [
        (TIMES[0], "t1", "get", {"url": "/"}, 1500000, "Error", [TIMES[1]], ["retry"], [{"n": "1"}]),
        (TIMES[2], "t1", "put", {}, 7, "Ok", [], [], []),
    ],
    '"tool"."histogram" (Attributes, TimeUnix, Count, BucketCounts, ExplicitBounds, Exemplars.Value, Exemplars.SpanId)': [
        ({"host": "h"}, at.replace(microsecond=0), 3 * n, [n, 2 * n, 0], [1, 5], [0.5], ["s"])
        for n, at in enumerate(TIMES)
    ],
}


def export(server: Server) -> None:
    with Client("127.0.0.1", server.tcp_port, compression="lz4", settings_is_important=True) as client:
        for sql in OTEL_TABLES * 2:
            client.execute(sql)
        for target, rows in OTEL_ROWS.items():
            client.execute(f"INSERT INTO {target} FORMAT Native", rows, settings={"async_insert": 1})


def test_opentelemetry_exporter(server: Server, clickhouse: chdb.session.Session) -> None:
    export(server)
    for sql in OTEL_TABLES:
        clickhouse.query(sql)
    # It looks there for the columns of its newer versions.
    for name in ["logs", "traces", "spans_of", "histogram"]:
        sql = f'DESC TABLE "tool"."{name}"'
        expected = clickhouse.query(sql, "TSV").bytes().decode().splitlines()
        assert [row[:3] for row in server.rows(sql)] == [line.split("\t")[:3] for line in expected]
    pods = "SELECT Body FROM tool.logs WHERE `__otel_materialized_k8s.pod.name` = 'p1' AND hasToken(lower(Body), '3')"
    assert server.rows(pods) == [["Line 3"]]
    assert server.rows(
        "SELECT Events.Name, Events.Attributes FROM tool.traces WHERE has(Items, 'url=/')"
    ) == [["['retry']", "[{'n':'1'}]"]]
    assert server.rows("SELECT * FROM tool.spans_of") == [
        ["t1", "2024-02-29 12:00:00", "2024-02-29 12:01:20"]
    ]
    assert server.rows("SELECT sum(Count), sum(Exemplars.Value[1]) FROM tool.histogram") == [["18", "2"]]


RANGE = f"BETWEEN toDateTime({NOON}) AND toDateTime({NOON + 600})"
BUCKET = "toStartOfInterval(toDateTime(TimeUnix), INTERVAL greatest(15, 60) second)"
FRAME = "WINDOW w AS (PARTITION BY series ORDER BY first_at ASC ROWS BETWEEN 1 PRECEDING AND CURRENT ROW)"
PAIRS = "arrayMap(key -> map('key', key, 'value', {0}[key]), mapKeys({0}))"
GRAFANA_QUERIES = [
    # The editors' suggestions.
    'SELECT DISTINCT arrayJoin("LogAttributes".keys) as keys FROM "tool"."logs" LIMIT 1000',
    """SELECT alias, select, "type" FROM (SELECT 'a' AS alias, 'b' AS `select`, 'c' AS type)""",
    """SELECT arrayJoin(distinctJSONPathsAndTypes(j)) FROM (SELECT '{"a":{"b":1}}'::JSON AS j) SETTINGS max_execution_time=10""",
    """SELECT ifNull(j.`a`.`b`::Nullable(String), '') AS v, JSONAllPaths(j) AS path FROM (SELECT '{"a":{"b":1}}'::JSON AS j)""",
    f"""SELECT tupleElement(label, 2) AS key FROM (SELECT arrayJoin(arrayMap(k -> ('attribute', k),
    groupUniqArrayArray(1000)(mapKeys(Attributes)))) AS label FROM "tool"."histogram"
    WHERE TimeUnix >= greatest(toDateTime({NOON}), subtractHours(toDateTime({NOON}), 6)))""",
    # Logs, and their volume.
    f"""SELECT Timestamp as "timestamp", Body as "body", SeverityText as "level", LogAttributes as "labels"
    FROM "tool"."logs" WHERE ( timestamp {RANGE} ) AND ( LogAttributes['k8s.pod.name'] = 'p1' )
    AND (body LIKE '%ine%') ORDER BY timestamp DESC LIMIT 1000""",
    """SELECT toStartOfInterval("Timestamp", INTERVAL 1 MINUTE) as "time",
    sum(multiSearchAny(toString("SeverityText"), ['error', 'ERROR'])) as error FROM "tool"."logs" GROUP BY time ORDER BY time""",
    f"""SELECT toStartOfInterval(toDateTime(src."timestamp"), INTERVAL 1 MINUTE) AS "time",
    sum(ifNull(toString(src."level"), '') IN ('info', 'INFO')) AS "info"
    FROM (SELECT Timestamp AS timestamp, SeverityText AS level FROM "tool"."logs") AS src
    WHERE toDateTime(src."timestamp") {RANGE} GROUP BY "time" ORDER BY "time" ASC""",
    # One trace.
    f"""WITH 't1' as trace_id, (SELECT min(Start) FROM "tool"."spans_of" WHERE TraceId = trace_id) as trace_start,
    (SELECT max(End) + 1 FROM "tool"."spans_of" WHERE TraceId = trace_id) as trace_end
    SELECT "TraceId" as traceID, multiply(toUnixTimestamp64Nano("Timestamp"), 0.000001) as startTime,
    multiply("Duration", 0.000001) as duration, {PAIRS.format('"SpanAttributes"')} as tags,
    if("StatusCode" IN ('Error', 'STATUS_CODE_ERROR'), 2, 0) as statusCode,
    arrayMap((name, timestamp, attributes) -> tuple(name, toString(toUnixTimestamp64Milli(timestamp)),
    {PAIRS.format("attributes")})::Tuple(name String, timestamp String, fields Array(Map(String, String))),
    "Events".Name, "Events".Timestamp, "Events".Attributes) AS references FROM "tool"."traces"
    WHERE traceID = trace_id AND "Timestamp" >= trace_start AND "Timestamp" <= trace_end ORDER BY startTime""",
    f"""SELECT arrayMap(event -> tuple(multiply(toFloat64(event.Timestamp), 1000), arrayConcat({PAIRS.format("event.Attributes")},
    [map('key', 'message', 'value', event.Name)]))::Tuple(timestamp Float64, fields Array(Map(String, String))), "Events") as logs
    FROM "tool"."traces" ORDER BY Timestamp""",
    # A counter's increase, a heatmap, and the interval between points.
    f"""SELECT time, inside + ifNull(first - lagInFrame(toNullable(last)) OVER w, 0) AS increase,
    dateDiff('millisecond', lagInFrame(toNullable(first_at)) OVER w, first_at) / 1000 AS seconds
    FROM (SELECT {BUCKET} AS time, cityHash64(Attributes, 'scope') AS series, min(TimeUnix) AS first_at,
    deltaSumTimestamp(toFloat64(Count), toUnixTimestamp64Nano(toDateTime64(TimeUnix, 9))) AS inside,
    argMin(toFloat64(Count), TimeUnix) AS first, argMax(toFloat64(Count), TimeUnix) AS last
    FROM "tool"."histogram" GROUP BY time, series) {FRAME} ORDER BY time""",
    f"""SELECT time, if(i <= length(bounds), toString(bounds[i]), '+Inf') AS le, n, arrayFirstIndex(c -> c >= 0.5 * arraySum(counts),
    arrayCumSum(counts)) AS median FROM (SELECT time, tupleElement(merged, 2) AS counts, arrayPopBack(tupleElement(merged, 1)) AS bounds
    FROM (SELECT time, sumMap(arrayPushBack(edges, inf), arrayResize(arrayMap((x, i) -> greatest(x - before[i], 0.), last,
    arrayEnumerate(last)), length(edges) + 1), arrayMap(x -> 1., arrayPushBack(edges, inf))) AS merged
    FROM (SELECT *, lagInFrame(last) OVER w AS before FROM (SELECT {BUCKET} AS time, cityHash64(Attributes) AS series,
    any(ExplicitBounds) AS edges, sumForEach(CAST(BucketCounts, 'Array(Float64)')) AS last, min(TimeUnix) AS first_at
    FROM "tool"."histogram" GROUP BY time, series) {FRAME}) GROUP BY time))
    ARRAY JOIN counts AS n, arrayEnumerate(counts) AS i ORDER BY time, i""",
    f"""SELECT quantile(0.9)(typical) AS export_interval FROM (SELECT medianIf(gap, gap > 0) AS typical
    FROM (SELECT cityHash64(Attributes) AS series, TimeUnix AS first_at,
    dateDiff('second', lagInFrame(toNullable(TimeUnix)) OVER w, TimeUnix) AS gap FROM "tool"."histogram" {FRAME}) GROUP BY series)""",
    # The macro $__lttb.
    'SELECT lttb(3)(TimeUnix, Count) AS points FROM "tool"."histogram"',
]


def test_grafana_data_source(
    server: Server, clickhouse: chdb.session.Session, subtests: pytest.Subtests
) -> None:
    export(server)
    for sql in OTEL_TABLES:
        clickhouse.query(sql)
    for name in ["logs", "traces", "histogram"]:
        rows = server.query(f"SELECT * FROM tool.{name} FORMAT Values").decode()
        clickhouse.query(f"INSERT INTO tool.{name} VALUES {rows}")
    form = "TSVWithNamesAndTypes"
    for number, sql in enumerate(GRAFANA_QUERIES):
        with subtests.test(number=number):
            expected = clickhouse.query(sql, form).bytes()
            assert expected.count(b"\n") > 2
            assert (
                send(server, sql.encode(), LOGIN, default_format=form, max_execution_time=64)[1] == expected
            )
