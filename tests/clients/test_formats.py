"""Formats against other programs: ClickHouse (chdb), pyarrow and DuckDB read what we write, and we theirs."""

import datetime
import decimal
import pathlib
import uuid
from collections.abc import Iterator

import chdb
import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support.server import Server, build

COLUMNS = r"""k UInt8, big UInt64, f Float64, de Decimal(9, 3), wide Decimal(30, 2), ok Bool, `s/"` String,
    fs FixedString(2), d Date, old Date32, t DateTime('Asia/Tokyo'), t4 DateTime64(4, 'UTC'), u UUID, v4 IPv4,
    v6 IPv6, e Enum8('a' = -1, 'b\'' = 5), n Nullable(Int32), lc LowCardinality(Nullable(String)),
    a Array(Array(Nullable(String))), tu Tuple(Int8, String), m Map(String, Array(Date)),
    at Array(Tuple(x Int8, y LowCardinality(String)))"""
ROWS = r"""
    (0, 18446744073709551615, 1e21, -0.05, 123456789012345678901234.5, true, 'tab\t"q" \'é\\/ 日本', 'a',
     '2024-02-29', '1931-05-06', '2024-03-25 10:00:00', '1969-12-31 23:59:58.5',
     '00112233-4455-6677-8899-aabbccddeeff', '1.2.3.4', '::ffff:1.2.3.4', 'b\'', NULL, 'x', [['a', NULL], []],
     (-1, 'a,"b'), {'k': ['2024-01-01']}, [(1, 'y')]),
    (1, 0, -1.5e-7, 100, 0, false, '', 'bc', '1970-01-01', '2200-01-01', '2100-01-01 00:00:00',
     '2024-01-01 00:00:00', '00000000-0000-0000-0000-000000000000', '0.0.0.0', '1:0:0:2::', 'a', -7, NULL, [],
     (0, ''), {}, [])"""
SOURCE = f"format(Values, $${COLUMNS}$$, $${ROWS}$$)"
SETTINGS = "SETTINGS output_format_write_statistics = 0"

BOTH_WAYS = """TSV TSVWithNames TSVWithNamesAndTypes CSV CSVWithNames CSVWithNamesAndTypes TSKV Values JSON
    JSONCompact JSONEachRow JSONStringsEachRow JSONCompactEachRowWithNamesAndTypes JSONCompactStringsEachRow
    RowBinary RowBinaryWithNamesAndTypes Native""".split()  # noqa: SIM905
ONLY_OUT = [
    "TSVRawWithNames",
    "JSONStrings",
    "JSONCompactStrings",
    "PrettyJSONEachRow",
    "Markdown",
    "Vertical",
]
PRETTY = ["Pretty", "PrettyCompact", "PrettySpace"]
COLUMNAR = ["Parquet", "Arrow", "ArrowStream"]
DOCUMENT = "JSON(max_dynamic_paths=2, `a.b` LowCardinality(String))"
RARE_TYPES = {
    "Int128": "toInt128(number) - 1",
    "Nullable(UInt256)": "if(number = 1, NULL, bitNot(toUInt256(number)))",
    "Decimal(76, 3)": "toDecimal256(number, 3) / -8",
    "BFloat16": "toBFloat16(number / 3)",
    "Time": "toTime(number * 5000)",
    "Time64(6)": "toTime64(number * 1.5, 6)",
    "Ring": "[(number, 1)]::Ring",
    "Variant(Array(UInt8), String, UInt64)": "multiIf(number = 0, NULL, number = 1, 'a', number = 2, [1], number)",
    "Dynamic": "multiIf(number = 0, NULL, number = 1, [1, NULL]::Dynamic, map('k', toDate(number))::Dynamic)",
    "Dynamic(max_types=1)": "if(number = 0, CAST(1.5, 'Dynamic'), CAST('x', 'Dynamic'))::Dynamic(max_types=1)",
    DOCUMENT: f"""concat('{{"a":{{"b":"x"}},"k', number, '":[{{"z":[1,"y"]}}],"n":', number, '}}')::{DOCUMENT}""",
    "Array(JSON)": """arrayMap(x -> concat('{"x":', x, '}')::JSON, range(number))""",
}


@pytest.fixture(scope="module")
def ours(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Server]:
    directory = tmp_path_factory.mktemp("formats")
    (directory / "files").mkdir()
    with Server(build(release=False), directory, {"user_files_path": str(directory / "files")}) as server:
        yield server


@pytest.fixture
def files(ours: Server) -> pathlib.Path:
    return ours.directory / "files"


def theirs(sql: str, output_format: str = "TSV") -> bytes:
    return bytes(chdb.query(sql, output_format).bytes())


def assert_same(ours: Server, sql: str, output_format: str = "TSV") -> None:
    answers = ours.query(sql, default_format=output_format), theirs(sql, output_format)
    mine, expected = (answer.decode(errors="backslashreplace").split("\n") for answer in answers)
    assert mine == expected


@pytest.mark.parametrize("name", BOTH_WAYS + ONLY_OUT)
def test_every_type_is_written_byte_for_byte(ours: Server, name: str) -> None:
    assert_same(ours, f"SELECT * FROM {SOURCE} {SETTINGS}", name)
    assert_same(ours, f"SELECT * FROM {SOURCE} WHERE k > 1 {SETTINGS}", name)


@pytest.mark.parametrize("name", BOTH_WAYS + ONLY_OUT + PRETTY)
def test_totals_and_extremes_are_written_byte_for_byte(ours: Server, name: str) -> None:
    sql = f"SELECT k, max(f) AS f, max(d) AS day FROM {SOURCE} GROUP BY k WITH TOTALS ORDER BY k"
    assert_same(ours, f"{sql} {SETTINGS}, extremes = 1", name)


@pytest.mark.parametrize("name", PRETTY)
@pytest.mark.parametrize(
    "sql",
    [
        f'SELECT `s/"`, de, n, ok FROM {SOURCE}',
        f"SELECT k, big, f, de, wide, fs, d, t, v6, e, lc, a, tu, m FROM {SOURCE}",
        r"SELECT 'two\nlines' AS text, 1234567 AS n",
        r"SELECT 1 AS a, 2 AS b, 3 AS c, 4 AS d, 'two\nlines' AS e",
        "SELECT number AS n, 'x' AS s FROM numbers(60)",
        "SELECT number AS n, 'x' AS s FROM numbers(30) SETTINGS output_format_pretty_max_rows = 5",
        "SELECT 1234567 AS n, 'a ' AS s SETTINGS output_format_pretty_color = 1",
        "SELECT 'abcdef' AS s, 1 AS n SETTINGS output_format_pretty_max_value_width = 3",
    ],
    ids=range(8),
)
def test_tables_are_drawn_alike(ours: Server, name: str, sql: str) -> None:
    assert_same(ours, sql, name)


@pytest.mark.parametrize("name", BOTH_WAYS + COLUMNAR)
def test_each_reads_what_the_other_wrote(ours: Server, files: pathlib.Path, name: str) -> None:
    sql = f"SELECT * FROM {SOURCE}"
    (files / "ours").write_bytes(ours.query(sql, default_format=name))
    (files / "theirs").write_bytes(theirs(sql, name))
    read = f"SELECT * FROM file('{files}/%s', '{name}', $${COLUMNS}$$)"
    assert ours.query(read % "theirs") == theirs(sql)
    assert theirs(read % "ours") == theirs(read % "theirs")


@pytest.mark.parametrize("name", BOTH_WAYS)
def test_several_threads_format_as_one_does(ours: Server, name: str) -> None:
    # The blocks differ in size, so some are formatted apart and some are not.
    rows = "SELECT number AS n, toString(n) AS s FROM numbers(40000) WHERE n % 7000 < 4100"
    sql = f"{rows} {SETTINGS}, max_block_size = 2000, max_threads = 3, extremes = 1"
    serial, parallel = (
        ours.query(sql, default_format=name, output_format_parallel_formatting=on) for on in (0, 1)
    )
    assert serial == parallel


@pytest.mark.parametrize("data_type", RARE_TYPES)
@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("TSV", "max_threads"),
        ("RowBinary", "max_threads"),
        ("Native", "max_threads"),
        ("Native", "output_format_native_use_flattened_dynamic_and_json_serialization"),
        ("Native", "output_format_native_write_json_as_string"),
    ],
)
def test_rare_types_go_both_ways(
    ours: Server, files: pathlib.Path, data_type: str, name: str, setting: str
) -> None:
    sql = f"SELECT {RARE_TYPES[data_type]} AS x FROM numbers(4) SETTINGS {setting} = 1"
    (files / "ours").write_bytes(ours.query(sql, default_format=name))
    (files / "theirs").write_bytes(theirs(sql, name))
    read = f"SELECT x FROM file('{files}/%s', '{name}', 'x {data_type}')"
    assert ours.query(read % "theirs") == theirs(sql)
    assert theirs(read % "ours") == theirs(sql)


@pytest.mark.parametrize("name", COLUMNAR)
def test_columnar_output_has_the_same_logical_types(ours: Server, files: pathlib.Path, name: str) -> None:
    sql = f"SELECT * FROM {SOURCE}"
    reader = {"Parquet": pq.read_table, "Arrow": pa.ipc.open_file, "ArrowStream": pa.ipc.open_stream}[name]
    opened = (
        reader(pa.BufferReader(data)) for data in (ours.query(sql, default_format=name), theirs(sql, name))
    )
    mine, expected = (each if name == "Parquet" else each.read_all() for each in opened)
    assert mine.schema == expected.schema
    assert mine.to_pylist() == expected.to_pylist()
    (files / "theirs").write_bytes(theirs(sql, name))
    assert_same(ours, f"SELECT * FROM file('{files}/theirs', '{name}')", "TSVWithNamesAndTypes")


def test_duckdb_reads_our_parquet_even_with_bytes_that_are_not_text(
    ours: Server, files: pathlib.Path
) -> None:
    sql = rf"SELECT u, de, e, 'é' AS text, ['\xff'] AS bytes FROM {SOURCE} LIMIT 1"
    ours.query(f"INSERT INTO FUNCTION file('duck.parquet') {sql}")
    rows = duckdb.execute(f"SELECT * FROM '{files}/duck.parquet'").fetchall()
    expected = (
        uuid.UUID("00112233-4455-6677-8899-aabbccddeeff"),
        decimal.Decimal("-0.05"),
        "b'",
        "é",
        [b"\xff"],
    )
    assert rows == [expected]


def test_parquet_and_arrow_from_other_writers_read_as_in_clickhouse(
    ours: Server, files: pathlib.Path
) -> None:
    table = pa.table(
        {
            "time": pa.array([datetime.datetime(2024, 3, 25, 1, 2, 3, 456789), None]),
            "zoned": pa.array([1, -1], pa.timestamp("ms", "Asia/Tokyo")),
            "day": pa.array([datetime.date(1950, 1, 1), None]),
            "coded": pa.array(["a", None]).dictionary_encode(),
            "money": pa.array([decimal.Decimal("1.25"), None], pa.decimal128(5, 2)),
            "lists": pa.array([[[1, None], None], None], pa.large_list(pa.list_(pa.uint16()))),
            "record": pa.array([{"a": 1, "b": [{"c": "x"}, None]}, None]),
            "map": pa.array([[("k", 1.5)], None], pa.map_(pa.string(), pa.float32())),
            "bytes": pa.array([b"\xff", None], pa.large_binary()),
            "flag": pa.array([True, None]),
        }
    )
    pq.write_table(table, files / "plain.parquet")
    pq.write_table(
        table, files / "int96.parquet", use_deprecated_int96_timestamps=True, data_page_version="2.0"
    )
    duckdb.from_arrow(table).write_parquet(str(files / "duckdb.parquet"))
    with pa.ipc.new_file(files / "pyarrow.arrow", table.schema) as writer:
        writer.write_table(table)
    for name in ["plain.parquet", "int96.parquet", "duckdb.parquet", "pyarrow.arrow"]:
        assert_same(ours, f"SELECT * FROM file('{files / name}')", "TSVWithNamesAndTypes")
