"""Generates typed expressions from signatures.txt, and whole queries around them."""

import collections
import pathlib
import random
import re
from dataclasses import dataclass, field

from tests.oracle.samples import SAMPLES, TABLES, Sample

UNIONS = {
    "number": ["int", "int", "float", "decimal"],
    "text": ["string", "string", "string", "fixed"],
    "moment": ["date", "time"],
    "array": ["numbers", "strings", "nested"],
    "scalar": ["number", "number", "text", "moment", "bool", "other"],
    "any": ["scalar", "scalar", "scalar", "array", "tuple", "map"],
}
CHOICE = re.compile(r"(?<!\\)<((?:\\.|->|[^<>])*\|(?:\\.|->|[^<>])*)(?<!\\)>")
PLACEHOLDER = re.compile(r"(?<!\{)\{(\w+)\}")
FRAMES = [
    "",
    "ROWS BETWEEN 1 PRECEDING AND 1 FOLLOWING",
    "ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING",
    "ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING",
    "ROWS BETWEEN 3 PRECEDING AND 2 PRECEDING",
    "RANGE BETWEEN 2 PRECEDING AND CURRENT ROW",
]
# In these, {t} is the table, and {direction} is part of an ORDER BY.
CLAUSES = [
    "SELECT id FROM {t} WHERE {bool} ORDER BY id",
    "SELECT id, {any} AS v FROM {t} ORDER BY v {direction}, id<| LIMIT 3| LIMIT 2, 4>",
    "SELECT DISTINCT {scalar} AS v FROM {t} ORDER BY v {direction}, toString(v)",
    "SELECT {scalar} AS v, count() AS c, sum(id) AS z FROM {t} GROUP BY <v|ALL|v WITH TOTALS> ORDER BY z, c",
    "SELECT k, {bool} AS v, sum(id + 1) AS z FROM {t} GROUP BY <ROLLUP|CUBE>(k, v) ORDER BY z, k, v",
    "SELECT k, {aggregate} AS v FROM {t} GROUP BY k<| WITH TOTALS> HAVING sum(id) > <0|8> ORDER BY k",
    "SELECT id, {scalar} AS v FROM {t} ORDER BY id DESC LIMIT <1|2|1, 1> BY v",
    "SELECT k FROM {t} WHERE {bool} ORDER BY k <ASC|DESC> LIMIT {positive} WITH TIES",
    "SELECT id * 3 AS n, {scalar} AS v FROM {t} WHERE {bool} ORDER BY n WITH FILL<| STEP 2| FROM 1 TO 9>",
    "SELECT id, v FROM {t} <|LEFT >ARRAY JOIN {array} AS v",
    "SELECT id, arrayJoin({array}) AS v FROM {t} WHERE {bool}",
    "SELECT id, {int} <IN|NOT IN> (SELECT {int} FROM {t} WHERE {bool}) AS v FROM {t} ORDER BY id",
    "SELECT id, (SELECT {aggregate} FROM {t}) AS v FROM {t} WHERE id = 1",
    "SELECT l.id, r.id, l.v, r.v FROM (SELECT id, {int} AS j, {any} AS v FROM {t}) AS l"
    " <INNER|LEFT|RIGHT|FULL|LEFT ANY> JOIN (SELECT id + 1 AS id, u8 AS j, {any} AS v FROM {t} WHERE {bool}) AS r"
    " <ON l.j = r.j|USING j|ON l.id = r.id AND l.j != r.j> ORDER BY 1, 2<| SETTINGS join_use_nulls = 1>",
    "SELECT l.id FROM (SELECT id, {string} AS j FROM {t}) AS l LEFT <SEMI|ANTI> JOIN"
    " (SELECT {string} AS j FROM {t} WHERE {bool}) AS r ON l.j = r.j ORDER BY 1",
    "SELECT l.id, r.n FROM {t} AS l ASOF <|LEFT >JOIN (SELECT k, id AS n FROM {t} WHERE {bool}) AS r"
    " ON l.k = r.k AND l.id <\\<|\\<=|\\>|\\>=> r.n ORDER BY 1",
    "SELECT v FROM (SELECT {int} AS v FROM {t} <UNION ALL|UNION DISTINCT|INTERSECT|EXCEPT|EXCEPT DISTINCT>"
    " SELECT {int} FROM {t} WHERE {bool}) ORDER BY v",
    "SELECT {number} AS v, {string} AS w FROM {t} ORDER BY id SETTINGS extremes = 1",
]
DIRECTIONS = ["ASC", "DESC", "ASC NULLS FIRST", "DESC NULLS FIRST"]


@dataclass
class Node:
    """Generated SQL, with the parts that it was made from."""

    sql: str
    signature: str = ""
    parts: list["Node"] = field(default_factory=list)
    is_scalar: bool = True


@dataclass
class Query:
    table: str
    root: Node
    sql: str

    def narrowed(self, part: Node) -> "Query":
        """A query of only one part of this one."""
        order = " ORDER BY id" if part.is_scalar else ""
        return Query(self.table, part, f"SELECT {part.sql} AS v FROM {self.table}{order}")


def read_signatures() -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    calls: dict[str, list[str]] = collections.defaultdict(list)
    constants = {"direction": DIRECTIONS}
    section = ""
    for line in pathlib.Path(__file__).with_name("signatures.txt").read_text().splitlines():
        if heading := re.fullmatch(r"\[([a-z0-9 ]+)\]", line):
            section = heading[1]
        elif line and not line.startswith("#"):
            if section.startswith("constants "):
                constants[section.split()[1]] = line.split()
            else:
                calls[section].append(line)
    return calls, constants


class Generator:
    """The same seed and number always give the same query."""

    calls, constants = read_signatures()

    def __init__(self, seed: int, number: int) -> None:
        self.random = random.Random(f"{seed}/{number}")
        self.table = self.random.choice(TABLES)
        self.column_share = 0.8

    def query(self) -> Query:
        shape, table = self.random.random(), self.table
        if shape < 0.15:
            root = self.fill(self.random.choice(CLAUSES).replace("{t}", table), 1)
            return Query(table, root, root.sql)
        if shape < 0.27:
            root = self.expression("aggregate", 1)
            rest = self.random.choice(["", "", " WHERE id > 99", " GROUP BY k ORDER BY k"])
            return Query(table, root, f"SELECT {root.sql} AS v FROM {table}{rest}")
        if shape < 0.32:
            partition, frame = self.random.choice(["", "PARTITION BY k"]), self.random.choice(FRAMES)
            call = self.random.choice(self.calls["window"])
            root = self.fill(f"{call} OVER ({partition} ORDER BY id <ASC|DESC> {frame})", 1)
            return Query(table, root, f"SELECT {root.sql} AS v FROM {table} ORDER BY id")
        signatures = [
            line
            for kind, lines in self.calls.items()
            if kind not in ("aggregate", "window")
            for line in lines
        ]
        signature = self.random.choices(signatures, [2 + line.count("|") for line in signatures])[0]
        if shape < 0.52:
            self.column_share = 0
            root = self.fill(signature, 2)
            return Query(table, root, f"SELECT {root.sql} AS v")
        root = self.fill(signature, 2)
        return Query(table, root, f"SELECT {root.sql} AS v FROM {table} ORDER BY id")

    def fill(self, signature: str, depth: int) -> Node:
        """`depth` is how many more calls may nest inside."""
        while choice := CHOICE.search(signature):
            signature = (
                signature[: choice.start()]
                + self.random.choice(choice[1].split("|"))
                + signature[choice.end() :]
            )
        signature = signature.replace("\\<", "<").replace("\\>", ">")
        parts: list[Node] = []

        def part(placeholder: re.Match[str]) -> str:
            parts.append(self.expression(placeholder[1], depth))
            return parts[-1].sql

        return Node(PLACEHOLDER.sub(part, signature).replace("{{}}", "{}"), signature, parts)

    def expression(self, kind: str, depth: int) -> Node:
        if kind in self.constants:
            return Node(self.random.choice(self.constants[kind]))
        if kind == "aggregate":
            node = self.fill(self.random.choice(self.calls[kind]), depth)
            node.is_scalar = False
            return node
        wants_call = depth > 0 and self.random.random() < (0.8 if kind == "bool" else 0.25)
        if kind in UNIONS and not (wants_call and kind in self.calls and self.random.random() < 0.2):
            return self.expression(self.random.choice(UNIONS[kind]), depth)
        if wants_call and kind in self.calls:
            return self.fill(self.random.choice(self.calls[kind]), depth - 1)
        return Node(
            self.leaf(self.random.choice([sample for sample in SAMPLES if kind in sample.kinds.split()]))
        )

    def leaf(self, sample: Sample) -> str:
        if self.random.random() < self.column_share:
            return sample.name + ("_n" if sample.can_be_null and self.random.random() < 0.25 else "")
        value = self.random.choice(sample.values(self.table))
        is_a_literal = sample.type in ("String", "Float64", "Bool") or sample.kinds == "int"
        if is_a_literal and self.random.random() < 0.6:
            return f"({value})" if value.startswith("-") else value
        type_name = sample.type.replace("'", "\\'")
        return (
            f"CAST('{value}', '{type_name}')"
            if sample.kinds == "decimal"
            else f"CAST({value}, '{type_name}')"
        )
