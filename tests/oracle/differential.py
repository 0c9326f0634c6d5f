"""Runs seeded random queries on Hothouse and on ClickHouse, and reports where they differ.

    python -m tests.oracle.differential [--url URL] [--queries 20000] [--seed 1] [--only REGEX]

Two answers agree if their names, types and values do, or their error codes. A query whose answer in
ClickHouse has a type that Hothouse lacks, such as Int128, is left out and counted apart. Each
difference is narrowed to the innermost call that shows it. The run fails below 99% agreement.
"""

import argparse
import collections
import contextlib
import json
import pathlib
import re
import sys
import tempfile
from collections.abc import Iterator

from tests.oracle.engines import Answer, ClickHouse, Hothouse, prepare, same
from tests.oracle.generator import Generator, Query
from tests.oracle.samples import create_tables
from tests.support.server import Server, build

DATABASE = "differential"
LACKING_TYPE = re.compile(r"Int128|Int256|Decimal\((39|[4-7]\d),|Variant|Dynamic|\bTime(64)?\b")
REQUIRED_AGREEMENT = 0.99


class Oracle:
    """ClickHouse's answers, remembered in a file if one is given."""

    def __init__(self, file: pathlib.Path | None) -> None:
        lines = file.read_text().splitlines() if file and file.exists() else []
        self._known: dict[str, Answer] = dict(json.loads(line) for line in lines)
        self._file = file.open("a", buffering=1) if file else None
        self._clickhouse: ClickHouse | None = None

    def ask(self, sql: str) -> Answer:
        if sql not in self._known:
            if self._clickhouse is None:
                self._clickhouse = ClickHouse()
                prepare(self._clickhouse, DATABASE, ["SET max_threads = 1", *create_tables()])
            self._known[sql] = self._clickhouse.ask(sql, DATABASE)
            if self._file:
                self._file.write(json.dumps([sql, self._known[sql]]) + "\n")
        return self._known[sql]


def agree(expected: Answer, actual: Answer) -> bool:
    """As `same`, but ignores which results are LowCardinality."""

    def plain(answer: Answer) -> Answer:
        return [re.sub(r"LowCardinality\((\w+|Nullable\(\w+\))\)", r"\1", line) for line in answer]

    return same(plain(expected), plain(actual))


def innermost_difference(query: Query, oracle: Oracle, server: Hothouse) -> Query:
    for part in query.root.parts:
        if part.signature or part.sql.startswith("CAST"):
            inner = query.narrowed(part)
            if not agree(oracle.ask(inner.sql), server.ask(inner.sql, DATABASE)):
                return innermost_difference(inner, oracle, server)
    return query


def report(differences: list[Query], oracle: Oracle, server: Hothouse, examples: int) -> None:
    by_call: dict[str, list[str]] = collections.defaultdict(list)
    for query in differences:
        inner = innermost_difference(query, oracle, server)
        by_call[re.sub(r"(?<=\w)\(.*", "", inner.root.signature or "CAST")[:60]].append(inner.sql)
    for call, queries in sorted(by_call.items(), key=lambda item: -len(item[1])):
        print(f"== {len(queries)} x {call}")
        for sql in sorted(set(queries), key=len)[:examples]:
            expected, actual = oracle.ask(sql), server.ask(sql, DATABASE)
            print(sql)
            print("   ClickHouse", " ".join(expected[len(expected) > 1 :])[:300])
            print("   Hothouse  ", " ".join(actual[len(actual) > 1 :])[:300], server.last_error[:150])


@contextlib.contextmanager
def server_url(given: str | None) -> Iterator[str]:
    if given:
        yield given
        return
    with (
        tempfile.TemporaryDirectory() as scratch,
        Server(build(release=False), pathlib.Path(scratch)) as server,
    ):
        yield server.url


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--url", help="a running server; by default one is built and started")
    parser.add_argument("--queries", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", type=re.compile, default="", help="run only the queries that match")
    parser.add_argument("--examples", type=int, default=2, help="how many differences to show for each call")
    parser.add_argument("--answers", type=pathlib.Path, help="keeps ClickHouse's answers between runs")
    options = parser.parse_args()

    oracle = Oracle(options.answers)
    queries = (Generator(options.seed, number).query() for number in range(options.queries))
    counts: collections.Counter[str] = collections.Counter()
    differences = []
    with server_url(options.url) as url:
        server = Hothouse(url)
        prepare(server, DATABASE, create_tables())
        for query in filter(lambda query: options.only.search(query.sql), queries):
            expected = oracle.ask(query.sql)
            if len(expected) > 1 and LACKING_TYPE.search(expected[1]):
                counts["left out"] += 1
            elif agree(expected, server.ask(query.sql, DATABASE)):
                counts["errors" if server.last_error else "results"] += 1
            else:
                differences.append(query)
        if options.examples:
            report(differences, oracle, server, options.examples)
    agreed = counts["results"] + counts["errors"]
    agreement = agreed / max(agreed + len(differences), 1)
    print(
        f"{agreement:.2%} agree: {counts['results']} results and {counts['errors']} errors;"
        f" {len(differences)} differ; {counts['left out']} left out"
    )
    return 0 if agreement >= REQUIRED_AGREEMENT else 1


if __name__ == "__main__":
    sys.exit(main())
