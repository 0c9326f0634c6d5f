"""The values that generated queries work on: for each type, ordinary ones and ones at the edges."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sample:
    """A column of the tables `plain` and `edge`. `kinds` are the placeholders that it can fill."""

    name: str
    type: str
    kinds: str
    plain: str
    edge: str

    def values(self, table: str) -> list[str]:
        return (self.plain if table == "plain" else self.edge).split(" | ")

    @property
    def can_be_null(self) -> bool:
        return not self.type.startswith(("Array", "Map", "Tuple", "LowCardinality"))


def integer(bits: int, signed: bool) -> Sample:
    min_value, max_value = (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if signed else (0, 2**bits - 1)
    plain = [3, -7, 42, 0, 100, -1, 3, 12] if signed else [3, 7, 42, 0, 100, 1, 3, 12]
    edge = [0, 1, max_value, min_value, max_value - 1, min_value + 1, max_value // 2 + 1, -1 if signed else 2]
    name, prefix = ("i", "Int") if signed else ("u", "UInt")
    return Sample(
        f"{name}{bits}", f"{prefix}{bits}", "int", *(" | ".join(map(str, v)) for v in (plain, edge))
    )


FLOATS = "1.5 | -2.25 | 0 | 100 | 0.125 | 2.5 | 1234.5 | -0.5"
TIMES = (
    "'2024-01-29 10:20:30' | '2023-12-31 23:59:59' | '2024-02-29 00:00:00' | '2021-01-03 12:00:01' | "
    "'1999-07-15 06:07:08' | '2024-12-30 18:45:00' | '2024-01-29 10:20:30' | '2030-05-31 01:02:03'"
)
DAYS = " | ".join(time[:11] + "'" for time in TIMES.split(" | "))
CHANGES = (
    "'2024-03-31 01:59:59' | '2024-03-31 03:00:00' | '2024-10-27 02:30:00' | '2024-10-27 03:00:00' | "
    "'2024-03-10 01:30:00' | '2024-11-03 01:30:00' | '2024-03-30 02:30:00' | '2038-01-19 03:14:08'"
)

SAMPLES = [
    *(integer(bits, signed) for bits in (8, 16, 32, 64) for signed in (False, True)),
    Sample("b", "Bool", "bool", "true | false | true", "false | true"),
    Sample("f32", "Float32", "float", FLOATS, "nan | inf | -inf | -0.0 | 3.4e38 | 1e-38 | 0.1 | 16777217"),
    Sample(
        "f64", "Float64", "float", FLOATS, "nan | inf | -inf | -0.0 | 1e308 | 5e-324 | 0.1 | 9007199254740993"
    ),
    Sample(
        "d9",
        "Decimal(9, 2)",
        "decimal",
        "1.5 | -2.25 | 0 | 100 | 0.05",
        "9999999.99 | -9999999.99 | 0.01 | 0",
    ),
    Sample(
        "d18",
        "Decimal(18, 4)",
        "decimal",
        "2.5 | -0.125 | 7 | 0 | 33.3333",
        "99999999999999.9999 | -0.0001 | 0",
    ),
    Sample(
        "d38",
        "Decimal(38, 10)",
        "decimal",
        "0.5 | -12.75 | 3 | 0",
        "1234567890123456789012.5 | -0.0000000001",
    ),
    Sample(
        "s",
        "String",
        "string",
        "'hello' | 'Hello, World' | 'a,b,,c' | ' pad ' | '42' | 'abcabc' | '-1.5' | 'hello'",
        r"'' | '\xff\xfe' | 'Björn 陈' | '\0' | 'a\tb\nc' | '%_\\' | '😀\xc3' | 'a string longer than twelve bytes'",
    ),
    Sample("lc", "LowCardinality(String)", "string", "'a' | 'b' | 'abc' | 'a'", "'' | 'ß' | 'A'"),
    Sample("fs", "FixedString(3)", "fixed", "'abc' | 'xyz' | '123'", r"'' | 'a' | '\xff\0z' | 'é'"),
    Sample(
        "url",
        "String",
        "url",
        "'https://www.example.com/a/b?x=1&y=two#top' | 'http://shop.example.co.uk:8080/' | 'example.org/p?q=a%20b'",
        "'' | '//host' | 'https://user:pw@h.io' | '?x=' | 'ftp://[::1]/a' | 'a.b' | '/only/path#f?x=1' | 'http://'",
    ),
    Sample(
        "js",
        "String",
        "json",
        """'{"a":1,"b":"x","c":[1,2.5,null]}' | '{"a":{"b":true},"c":[]}' | '[1,"two",{"a":3}]' | '{"a":"7"}'""",
        r"""'' | '{' | 'null' | '{"a":18446744073709551615,"b":"\\u00e9\\n"}' | '{"a":-1e3,"a":2}' | ' [ ] ' | '"a"'""",
    ),
    Sample(
        "ts",
        "String",
        "timetext",
        "'2024-01-29' | '2024-02-29 10:20:30' | '2021-06-01T01:02:03Z' | '1700000000'",
        "'' | '2024-02-30' | '2024-01-29T10:20:30.5+02:00' | '29/01/2024' | 'Mon, 29 Jan 2024 10:20:30 GMT' | 'x'",
    ),
    Sample(
        "d", "Date", "date", DAYS, "'1970-01-01' | '2149-06-06' | '2000-02-29' | '2024-03-31' | '1970-01-05'"
    ),
    Sample("d32", "Date32", "date", DAYS, "'1900-01-01' | '2299-12-31' | '1969-12-31' | '2100-02-28'"),
    Sample(
        "t",
        "DateTime",
        "time",
        TIMES,
        "'1970-01-01 00:00:00' | '2106-02-07 06:28:15' | '2000-02-29 23:59:59'",
    ),
    Sample("tb", "DateTime('Europe/Berlin')", "time", TIMES, CHANGES),
    Sample("tk", "DateTime('Asia/Kolkata')", "time", TIMES, CHANGES),
    Sample(
        "t3",
        "DateTime64(3)",
        "time time64",
        TIMES.replace(":30'", ":30.125'"),
        "'1900-01-01 00:00:00' | '2299-12-31 23:59:59.999' | "
        "'1969-12-31 23:59:59.5' | '1970-01-01 00:00:00.001'",
    ),
    Sample(
        "t6",
        "DateTime64(6, 'America/New_York')",
        "time time64",
        TIMES.replace(":59'", ":59.999999'"),
        CHANGES,
    ),
    Sample(
        "id4",
        "UUID",
        "other",
        "'61f0c404-5cb3-11e7-907b-a6006ad3dba0' | '123e4567-e89b-12d3-a456-426614174000'",
        "'00000000-0000-0000-0000-000000000000' | 'ffffffff-ffff-ffff-0000-000000000001'",
    ),
    Sample("ip4", "IPv4", "other ipv4", "'10.0.0.1' | '192.168.1.20'", "'0.0.0.0' | '255.255.255.255'"),
    Sample("ip6", "IPv6", "other", "'2001:db8::1' | '::ffff:1.2.3.4'", "'::' | 'ffff::ffff'"),
    Sample("e", "Enum8('a' = 1, 'b' = 2, 'hello' = -3)", "other enum", "'a' | 'b' | 'a'", "'hello' | 'b'"),
    Sample(
        "ai",
        "Array(Int32)",
        "numbers",
        "[1, 2, 3] | [5] | [3, 3, -1, 0]",
        "[] | [2147483647, 1] | [-2147483648]",
    ),
    Sample("au", "Array(UInt8)", "numbers", "[2, 1, 2] | [9] | [1, 1, 0, 7]", "[] | [255, 255] | [0]"),
    Sample(
        "af", "Array(Float64)", "numbers", "[1.5, 2, -3] | [0.25] | [4, 4, 1, 0]", "[] | [nan, 1] | [-inf]"
    ),
    Sample(
        "an",
        "Array(Nullable(Int16))",
        "numbers",
        "[1, NULL, 3] | [2] | [7, 7, NULL, 0]",
        "[] | [NULL, NULL] | [-1]",
    ),
    Sample(
        "sa",
        "Array(String)",
        "strings",
        "['a', 'b', 'a'] | ['hello'] | ['c', 'b']",
        r"[] | ['', '\xff'] | ['it\'s']",
    ),
    Sample("aa", "Array(Array(UInt8))", "nested", "[[1, 2], [3]] | [[4]]", "[] | [[]] | [[], [255]]"),
    Sample(
        "tu",
        "Tuple(Int32, String)",
        "tuple",
        "(1, 'a') | (2, 'b') | (1, 'c')",
        "(0, '') | (-2147483648, 'é')",
    ),
    Sample(
        "m",
        "Map(String, UInt16)",
        "map",
        "map('a', 1, 'b', 2) | map('hello', 3)",
        "map() | map('', 65535, '', 0)",
    ),
]

ROWS = 8
TABLES = ("plain", "edge")


def create_tables() -> list[str]:
    """Each sample is a column, and if it can be NULL also one named with `_n`."""
    statements = []
    for table in TABLES:
        columns = {
            "id UInt8": [str(row) for row in range(ROWS)],
            "k UInt8": [str(row % 3) for row in range(ROWS)],
        }
        for position, sample in enumerate(SAMPLES):
            values = sample.values(table)
            columns[f"`{sample.name}` {sample.type}"] = [values[row % len(values)] for row in range(ROWS)]
            if sample.can_be_null:
                columns[f"{sample.name}_n Nullable({sample.type})"] = [
                    "NULL" if (row + position) % 4 == 0 else values[(row + 1) % len(values)]
                    for row in range(ROWS)
                ]
        rows = ", ".join(f"({', '.join(row)})" for row in zip(*columns.values(), strict=True))
        statements += [f"CREATE TABLE {table} ({', '.join(columns)}) ENGINE = Memory"]
        statements += [f"INSERT INTO {table} VALUES {rows}"]
    return statements
