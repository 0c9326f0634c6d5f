"""Records ClickHouse's answers in the SQL scripts, or checks a running server against them.

    python -m tests.oracle.scripts record FILE ...
    python -m tests.oracle.scripts check --url http://127.0.0.1:8123 [FILE ...]

A case is one line of SQL, then its answer. Each file runs in a database of its own, after
fixtures.sql. `cargo test` checks the same files and needs neither Python nor ClickHouse.
"""

import argparse
import pathlib
import sys
from collections.abc import Iterator

from tests.oracle.engines import Answer, ClickHouse, Engine, Hothouse, prepare, same

SCRIPTS = pathlib.Path(__file__).resolve().parents[1] / "scripts"
DATABASE = "conformance"


def read_cases(file: pathlib.Path) -> list[tuple[str, Answer]]:
    cases: list[tuple[str, Answer]] = []
    for line in file.read_text().split("\n"):
        if line.startswith(("|", "! ")):
            cases[-1][1].append(line)
        elif line:
            cases.append((line, []))
    return cases


def run(file: pathlib.Path, engine: Engine) -> Iterator[tuple[str, Answer, Answer]]:
    prepare(engine, DATABASE, [sql for sql, _ in read_cases(SCRIPTS / "fixtures.sql")])
    for sql, expected in read_cases(file):
        yield sql, expected, engine.ask(sql, DATABASE)


def record(files: list[pathlib.Path]) -> None:
    clickhouse = ClickHouse()
    for file in files:
        cases = ["\n".join([sql, *actual]) for sql, _, actual in run(file, clickhouse)]
        file.write_text("\n\n".join(cases) + "\n")


def check(files: list[pathlib.Path], engine: Engine) -> bool:
    passed = failed = 0
    for file in files:
        for sql, expected, actual in run(file, engine):
            if same(expected, actual):
                passed += 1
                continue
            failed += 1
            print(
                f"{file.name}: {sql}", "  expected", *expected, "  got", *actual, engine.last_error, sep="\n"
            )
    print(f"{passed} passed, {failed} failed")
    return passed > 0 and failed == 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=["check", "record"])
    parser.add_argument("files", nargs="*", type=pathlib.Path)
    parser.add_argument("--url", default="http://127.0.0.1:8123")
    parser.add_argument("--setting", action="append", default=[], metavar="NAME=VALUE")
    options = parser.parse_intermixed_args()
    if options.action == "record":
        record(options.files)
        return 0
    server = Hothouse(options.url, dict(setting.split("=", 1) for setting in options.setting))
    return 0 if check(options.files or sorted(SCRIPTS.glob("*.txt")), server) else 1


if __name__ == "__main__":
    sys.exit(main())
