"""The synthetic web log that the benchmarks query, and what they share."""

import csv
import io
import math
import os
import pathlib
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence

from chdb import session

SQL = pathlib.Path(__file__).with_name("sql")
QUERIES = (SQL / "dashboard.sql").read_text().splitlines()
ROWS_PER_FILE = 1_000_000


def open_clickhouse(directory: pathlib.Path) -> session.Session:
    os.environ.update(TZ="UTC", AWS_EC2_METADATA_DISABLED="true")
    time.tzset()
    return session.Session(str(directory))


def generating_query(first: int, rows: int, log: str = "requests") -> str:
    return (SQL / f"{log}.sql").read_text().format(first=first, rows=rows)


def write_files(
    clickhouse: session.Session, directory: pathlib.Path, rows: int, log: str = "requests", start: int = 0
) -> list[pathlib.Path]:
    """Parquet files as ClickHouse writes them by default. Those of an earlier run are kept."""
    directory.mkdir(parents=True, exist_ok=True)
    files = []
    for first in range(start, start + rows, ROWS_PER_FILE):
        count = min(ROWS_PER_FILE, start + rows - first)
        files.append(directory / f"{log}-{first:010}-{count}.parquet")
        if not files[-1].exists():
            files[-1].write_bytes(clickhouse.query(generating_query(first, count, log), "Parquet").bytes())
    return files


def file_function(files: Sequence[pathlib.Path]) -> str:
    """The table function that reads these files of one folder."""
    return f"file('{files[0].parent}/{{{','.join(file.stem for file in files)}}}.parquet')"


def median_ms(run: Callable[[], object], runs: int, before: Callable[[], object] = lambda: None) -> float:
    times = []
    for _ in range(runs):
        before()
        start = time.perf_counter()
        run()
        times.append((time.perf_counter() - start) * 1000)
    return statistics.median(times)


def parse_rows(tab_separated: bytes) -> list[list[str]]:
    return list(csv.reader(io.StringIO(tab_separated.decode()), delimiter="\t", quoting=csv.QUOTE_NONE))


def require_same(expected: Sequence[Sequence[str]], actual: Sequence[Sequence[str]], what: str) -> None:
    """Sums of floats may differ in their last digits."""

    def same_cell(left: str, right: str) -> bool:
        try:
            return left == right or (
                "." in left + right and math.isclose(float(left), float(right), rel_tol=1e-9)
            )
        except ValueError:
            return False

    same_shape = [len(row) for row in expected] == [len(row) for row in actual]
    if not same_shape or not all(all(map(same_cell, a, b)) for a, b in zip(expected, actual, strict=True)):
        raise SystemExit(f"Wrong answer: {what}\nexpected {expected[:3]}\ngot      {actual[:3]}")


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    def text(cell: object) -> str:
        return f"{cell:.{2 if cell < 10 else 0}f}" if isinstance(cell, float) else str(cell)

    print("| " + " | ".join(columns) + " |\n|---" + "|--:" * (len(columns) - 1) + "|")
    for row in rows:
        print("| " + " | ".join(map(text, row)) + " |")
    print()


def machine() -> str:
    cpu_info = pathlib.Path("/proc/cpuinfo")
    lines = cpu_info.read_text().splitlines() if cpu_info.exists() else []
    model = next(
        (line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine()
    )
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return f"{os.cpu_count()} cores of {model}, {memory:.0f} GiB"
