"""Times queries derived from TPC-H at scale 1, hot, beside ClickHouse on local disk and DuckDB in memory.

    python -m benches.tpch [--runs 5] [--keep DIRECTORY]

The data and the query templates come from the tpchgen crate. An answer must be ClickHouse's, and
DuckDB's to two decimal places. ClickHouse's time is the better of its columns cache on and off.
"""

import argparse
import functools
import math
import pathlib
import re
import statistics
import subprocess
import tempfile
import time

import duckdb
from chdb import session

from benches import tables, web_log
from benches.web_log import SQL, median_ms, parse_rows, require_same

TABLES = {line.split()[2]: line for line in (SQL / "tpch_tables.sql").read_text().splitlines()}
# The values with which the specification validates each query, and the rows that it asks for.
VALUES = """90
15|BRASS|EUROPE
BUILDING|1995-03-15
1993-07-01
ASIA|1994-01-01
1994-01-01|0.06|24
FRANCE|GERMANY
BRAZIL|AMERICA|ECONOMY ANODIZED STEEL
green
1993-10-01
GERMANY|0.0001
MAIL|SHIP|1994-01-01
special|requests
1995-09-01
1996-01-01
Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9
Brand#23|MED BOX
300
Brand#12|Brand#23|Brand#34|1|10|20
forest|1994-01-01|CANADA
SAUDI ARABIA
13|31|23|29|30|18|17""".splitlines()
LIMITS = {2: 100, 3: 10, 10: 20, 18: 100, 21: 100}
# A query that takes ClickHouse longer is timed only once for each setting.
SLOW_SECONDS = 3
COLUMNS = ["Query", "ClickHouse", "DuckDB", "Hothouse", "Over ClickHouse", "Over DuckDB"]


def generate(folder: pathlib.Path) -> None:
    if not (folder / "22.sql").exists():
        folder.mkdir(parents=True, exist_ok=True)
        manifest = pathlib.Path(__file__).with_name("tpch_data") / "Cargo.toml"
        subprocess.run(["cargo", "run", "--release", "--manifest-path", manifest], cwd=folder, check=True)


def query(folder: pathlib.Path, number: int) -> str:
    values = VALUES[number - 1].split("|")
    sql = re.sub(r":(\d+)", lambda mark: values[int(mark[1]) - 1], (folder / f"{number}.sql").read_text())
    # ClickHouse would add these as floats, and miss the upper bound.
    sql = (
        " ".join(sql.split())
        .replace("0.06 - 0.01", "0.05")
        .replace("0.06 + 0.01", "0.07")
        .replace("day (3)", "day")
    )
    sql = re.sub(
        r"create view (\S+ \(.*?\)) as (.*?); (.*?); drop view.*",
        r"with \1 as (\2) \3",
        sql.replace(":s", "0"),
    )
    return sql.rstrip(";") + (f" limit {LIMITS[number]}" if number in LIMITS else "")


def load(both: tables.Tables, duck: duckdb.DuckDBPyConnection, folder: pathlib.Path) -> None:
    for name, create in TABLES.items():
        columns = create[create.index("(") + 1 : create.index(") ENGINE")]
        file = folder / f"{name}.parquet"
        if not file.exists():
            write_parquet(both.clickhouse, file, columns)
        for run in (both.server.query, both.clickhouse.query):
            run(create)
            run(f"INSERT INTO {name} SELECT * FROM file('{file}')")
            run(f"OPTIMIZE TABLE {name} FINAL")
        duck.execute(f"CREATE TABLE {name} ({columns}); INSERT INTO {name} FROM '{file}'")


def write_parquet(clickhouse: session.Session, file: pathlib.Path, columns: str) -> None:
    settings = "format_csv_delimiter = '|', input_format_csv_trim_whitespaces = 0"
    rows = f"SELECT * FROM file('{file.with_suffix('.tbl')}', CSV, '{columns}') SETTINGS {settings}"
    file.write_bytes(clickhouse.query(rows, "Parquet").bytes())


def require_near(expected: list[tuple[object, ...]], actual: list[list[str]], what: str) -> None:
    def is_near(value: object, text: str) -> bool:
        return str(value) == text or math.isclose(float(str(value)), float(text), abs_tol=0.01)

    for row, own in zip(expected, actual, strict=True):
        if not all(map(is_near, row, own)):
            raise SystemExit(f"Wrong answer: {what}\nDuckDB has {row}\ngot        {own}")


def measure(both: tables.Tables, duck: duckdb.DuckDBPyConnection, sql: str, runs: int) -> list[float]:
    ask = functools.partial(both.server.query, sql, join_use_nulls=1)
    start = time.perf_counter()
    expected = parse_rows(both.ask_clickhouse(sql, 1))
    peer_runs = runs if time.perf_counter() - start < SLOW_SECONDS else 1
    require_same(expected, parse_rows(ask()), sql)
    require_near(duck.execute(sql).fetchall(), parse_rows(ask()), sql)
    peer = min(median_ms(functools.partial(both.ask_clickhouse, sql, cache), peer_runs) for cache in (0, 1))
    second_peer, own = median_ms(lambda: duck.execute(sql).fetchall(), runs), median_ms(ask, runs)
    return [peer, second_peer, own, own / peer, own / second_peer]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--keep", type=pathlib.Path, help="keeps the generated files here for the next run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.keep or pathlib.Path(temporary)).resolve()
        generate(folder)
        with tables.empty(0, folder) as both:
            duck = duckdb.connect(config={"autoinstall_known_extensions": False})
            both.clickhouse.query("SET join_use_nulls = 1")
            load(both, duck, folder)
            rows = [measure(both, duck, query(folder, number), options.runs) for number in range(1, 23)]
    print(f"All 22 answers are right. {web_log.machine()}; median ms\n")
    means = ["Geometric mean", *map(statistics.geometric_mean, zip(*rows, strict=True))]
    web_log.print_table(COLUMNS, [*([number, *row] for number, row in enumerate(rows, 1)), means])


if __name__ == "__main__":
    main()
