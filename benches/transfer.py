"""Times loading and exporting the web log in each common format, beside ClickHouse. Both use local disk.

    python -m benches.transfer [--rows 3000000] [--runs 3]

Both load one file with `file()`. An export is a SELECT of the whole table, read into Python.
"""

import argparse
import functools
import pathlib
import tempfile

from chdb import session

from benches import tables, web_log
from benches.web_log import median_ms, parse_rows, require_same
from tests.support.server import Server, build

FORMATS = ["JSONEachRow", "CSV", "Native", "Parquet", "RowBinary"]
STRUCTURE = " ".join(tables.CREATE.split("(", 1)[1].rsplit(") ENGINE", 1)[0].split()).replace("'", "''")
DIGEST = "SELECT count(), sum(cityHash64(ts, user_id, country, url, status)) FROM requests"


def measure(server: Server, clickhouse: session.Session, file: pathlib.Path, runs: int) -> list[float]:
    """The suffix of the file is its format."""
    name = file.suffix[1:]
    insert = f"INSERT INTO requests SELECT * FROM file('{file}', {name}, '{STRUCTURE}')"
    loads = [
        median_ms(functools.partial(run, insert), runs, functools.partial(run, "TRUNCATE TABLE requests"))
        for run in (clickhouse.query, server.query)
    ]
    require_same(parse_rows(clickhouse.query(DIGEST, "TSV").bytes()), parse_rows(server.query(DIGEST)), name)
    exports = [
        median_ms(lambda: clickhouse.query("SELECT * FROM requests", name).bytes(), runs),
        median_ms(lambda: server.query(f"SELECT * FROM requests FORMAT {name}"), runs),
    ]
    return [*loads, loads[1] / loads[0], *exports, exports[1] / exports[0]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=3_000_000)
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = pathlib.Path(temporary)
        with (
            Server(build(release=True), folder / "hothouse", {"user_files_path": temporary}, {}) as server,
            web_log.open_clickhouse(folder / "clickhouse") as clickhouse,
        ):
            source = web_log.file_function(web_log.write_files(clickhouse, folder, options.rows))
            for run in (server.query, clickhouse.query):
                run(tables.CREATE)
            rows: list[list[object]] = []
            for name in FORMATS:
                file = folder / f"all.{name}"
                clickhouse.query(
                    f"INSERT INTO FUNCTION file('{file}', {name}, '{STRUCTURE}') SELECT * FROM {source}"
                )
                rows.append([name, *measure(server, clickhouse, file, options.runs)])
    print(f"{options.rows:,} rows, {web_log.machine()}; median ms\n")
    columns = ["ClickHouse", "Hothouse", "Ratio"]
    web_log.print_table(
        ["Format", "Load: ClickHouse", *columns[1:], "Export: ClickHouse", *columns[1:]], rows
    )


if __name__ == "__main__":
    main()
