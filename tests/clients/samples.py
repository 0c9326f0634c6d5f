"""A value of every type, as the Python drivers take and return it."""

import datetime
import decimal
import ipaddress
import uuid

SAMPLES: dict[str, object] = {
    "Bool": True,
    "UInt8": 255,
    "UInt16": 65535,
    "UInt32": 2**32 - 1,
    "UInt64": 2**64 - 1,
    "Int8": -128,
    "Int16": -(2**15),
    "Int32": -(2**31),
    "Int64": -(2**63),
    "Float32": 1.5,
    "Float64": -2.25e300,
    "Decimal(9, 2)": decimal.Decimal("-1234567.89"),
    "Decimal(18, 4)": decimal.Decimal("12345678901234.5678"),
    "Decimal(38, 10)": decimal.Decimal("123456789012345678.0123456789"),
    "String": "Chen 陈\t'\\",
    "Date": datetime.date(2024, 2, 29),
    "Date32": datetime.date(1901, 1, 1),
    "DateTime": datetime.datetime(2024, 2, 29, 23, 59, 58),
    "DateTime64(6)": datetime.datetime(2024, 2, 29, 23, 59, 58, 123456),
    "UUID": uuid.UUID("00112233-4455-6677-8899-aabbccddeeff"),
    "IPv4": ipaddress.IPv4Address("10.1.2.3"),
    "IPv6": ipaddress.IPv6Address("2001:db8::1"),
    "Enum8('a' = -1, 'b' = 2)": "a",
    "Enum16('a' = 1000)": "a",
    "Nullable(Int32)": None,
    "Nullable(String)": "x",
    "LowCardinality(String)": "low",
    "LowCardinality(Nullable(String))": None,
    "Array(Array(Nullable(UInt8)))": [[1, None], []],
    "Array(LowCardinality(String))": ["a", "b", "a"],
    "Tuple(UInt8, String)": (1, "one"),
    "Map(String, Array(UInt8))": {"a": [1, 2], "b": []},
    "FixedString(3)": "abc",
}
COLUMNS = ", ".join(f"c{index} {name}" for index, name in enumerate(SAMPLES))
ROW = tuple(SAMPLES.values())
