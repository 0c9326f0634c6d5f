"""Writes the parts of Iceberg and Delta Lake tables that pyiceberg and deltalake cannot."""

import json
import pathlib
import struct
import uuid
import zlib
from collections.abc import Iterable
from typing import Any

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pyroaring

Json = dict[str, Any]
POSITIONS, EQUALITY = 1, 2
Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def bare_vector(rows: Iterable[int]) -> bytes:
    return b"\xd1\xd3\x39\x64" + pyroaring.BitMap64(rows).serialize()


def vector(rows: Iterable[int]) -> bytes:
    """A deletion vector in a file of either format."""
    body = bare_vector(rows)
    return struct.pack(">I", len(body)) + body + struct.pack(">I", zlib.crc32(body))


def z85(data: bytes) -> str:
    words = struct.iter_unpack(">I", data + bytes(-len(data) % 4))
    return "".join(Z85[word // 85**power % 85] for (word,) in words for power in (4, 3, 2, 1, 0))


def with_ids(columns: Json, ids: Iterable[int]) -> pa.Table:
    table = pa.table(columns)
    pairs = zip(table.schema, ids, strict=True)
    return table.cast(pa.schema(own.with_metadata({"PARQUET:field_id": str(id)}) for own, id in pairs))


def read_avro(url: str) -> tuple[Json, dict[str, str], list[Any]]:
    with open(url.removeprefix("file://"), "rb") as file:
        reader = fastavro.reader(file)
        header = {key: value for key, value in reader.metadata.items() if not key.startswith("avro.")}
        return json.loads(reader.metadata["avro.schema"]), header, list(reader)


class IcebergFolder:
    """A table of format version 2 that pyiceberg began."""

    def __init__(self, folder: pathlib.Path) -> None:
        self.folder = folder
        self.metadata: Json = json.loads(max(folder.glob("metadata/*.metadata.json")).read_text())

    def save(self) -> None:
        number = len(list(self.folder.glob("metadata/*.metadata.json")))
        file = self.folder / f"metadata/{number:05}-{uuid.uuid4()}.metadata.json"
        file.write_text(json.dumps(self.metadata))

    def data_files(self) -> list[Json]:
        """Oldest first."""
        manifests = read_avro(self.metadata["snapshots"][-1]["manifest-list"])[2]
        manifests.sort(key=lambda own: own["sequence_number"])
        entries = [read_avro(own["manifest_path"])[2] for own in manifests if own["content"] == 0]
        return [entry["data_file"] for own in entries for entry in own]

    def parquet(self, rows: pa.Table, content: int, **fields: object) -> Json:
        file = self.folder / f"data/{uuid.uuid4()}.parquet"
        pq.write_table(rows, file)
        return self._describe(file, "PARQUET", len(rows), content) | fields

    def position_deletes(self, *deleted: tuple[Json, list[int]]) -> Json:
        pairs = sorted((data["file_path"], row) for data, rows in deleted for row in rows)
        columns = {"file_path": [path for path, _ in pairs], "pos": [row for _, row in pairs]}
        rows = with_ids(columns, [2147483546, 2147483545])
        return self.parquet(rows, POSITIONS, partition=deleted[0][0]["partition"])

    def deletion_vectors(self, *deleted: tuple[Json, list[int]]) -> list[Json]:
        """All in one Puffin file."""
        file, body, blobs = self.folder / f"data/{uuid.uuid4()}.puffin", b"PFA1", []
        for data, rows in deleted:
            properties = {"referenced-data-file": data["file_path"], "cardinality": str(len(rows))}
            blob: Json = {
                "type": "deletion-vector-v1",
                "fields": [],
                "snapshot-id": -1,
                "sequence-number": -1,
            }
            blobs.append(blob | {"offset": len(body), "length": len(vector(rows)), "properties": properties})
            body += vector(rows)
        footer = json.dumps({"blobs": blobs}).encode()
        file.write_bytes(body + b"PFA1" + footer + struct.pack("<II", len(footer), 0) + b"PFA1")
        self.metadata |= {"format-version": 3, "next-row-id": 0}
        return [
            self._describe(file, "PUFFIN", len(rows), POSITIONS)
            | {"referenced_data_file": data["file_path"], "partition": data["partition"]}
            | {"content_offset": blob["offset"], "content_size_in_bytes": blob["length"]}
            for (data, rows), blob in zip(deleted, blobs, strict=True)
        ]

    def commit(self, *files: Json) -> None:
        """The files are all of data or all of deletes."""
        parent, number = self.metadata["snapshots"][-1], self.metadata["last-sequence-number"] + 1
        list_schema, list_header, manifests = read_avro(parent["manifest-list"])
        schema, header, _ = read_avro(manifests[0]["manifest_path"])
        fields = next(own for own in schema["fields"] if own["name"] == "data_file")["type"]["fields"]
        newer = {"referenced_data_file": "string", "content_offset": "long", "content_size_in_bytes": "long"}
        for id, (name, kind) in enumerate(newer.items(), 143):
            if all(own["name"] != name for own in fields):
                fields.append({"name": name, "type": ["null", kind], "default": None, "field-id": id})
        are_deletes = files[0]["content"] != 0
        header |= {"content": "deletes" if are_deletes else "data"}
        entries = [{"status": 1, "snapshot_id": number, "data_file": file} for file in files]
        path = self._write_avro(schema, header, entries)
        manifest = manifests[0] | {
            "manifest_path": f"file://{path}",
            "manifest_length": path.stat().st_size,
            "content": int(are_deletes),
            "sequence_number": number,
            "min_sequence_number": number,
            "added_snapshot_id": number,
            "added_files_count": len(files),
            "added_rows_count": sum(file["record_count"] for file in files),
            "partitions": None,
        }
        path = self._write_avro(list_schema, list_header, [manifest, *manifests])
        moment = {"snapshot-id": number, "timestamp-ms": parent["timestamp-ms"] + 1}
        links = {"parent-snapshot-id": parent["snapshot-id"], "manifest-list": f"file://{path}"}
        summary = {"sequence-number": number, "summary": {"operation": "overwrite"}}
        self.metadata["snapshots"].append(parent | moment | links | summary)
        self.metadata["snapshot-log"].append(moment)
        self.metadata["refs"]["main"]["snapshot-id"] = number
        self.metadata |= {"current-snapshot-id": number, "last-sequence-number": number}
        self.save()

    def _describe(self, file: pathlib.Path, format: str, rows: int, content: int) -> Json:
        sizes = {"record_count": rows, "file_size_in_bytes": file.stat().st_size}
        return {
            "content": content,
            "file_path": f"file://{file}",
            "file_format": format,
            "partition": {},
        } | sizes

    def _write_avro(self, schema: Json, header: dict[str, str], records: list[Any]) -> pathlib.Path:
        path = self.folder / f"metadata/{uuid.uuid4()}.avro"
        with path.open("wb") as file:
            fastavro.writer(file, schema, records, metadata=header)
        return path


def delta_actions(folder: pathlib.Path, kind: str) -> list[Json]:
    """Those of all commits, oldest first."""
    lines = [
        line for file in sorted(folder.glob("_delta_log/*.json")) for line in file.read_text().splitlines()
    ]
    return [action[kind] for action in map(json.loads, lines) if kind in action]


def delta_commit(folder: pathlib.Path, *actions: Json) -> None:
    (folder / "_delta_log").mkdir(parents=True, exist_ok=True)
    version = max((int(file.name[:20]) for file in folder.glob("_delta_log/0*")), default=-1) + 1
    (folder / f"_delta_log/{version:020}.json").write_text("".join(json.dumps(own) + "\n" for own in actions))


def delta_protocol(*features: str) -> Json:
    versions = {"minReaderVersion": 3, "minWriterVersion": 7}
    return {"protocol": versions | {"readerFeatures": features, "writerFeatures": features}}


def delta_field(name: str, kind: object, id: int | None = None) -> Json:
    mapping = {"delta.columnMapping.id": id, "delta.columnMapping.physicalName": f"col-{id}"}
    return {"name": name, "type": kind, "nullable": True, "metadata": mapping if id else {}}


def delta_metadata(fields: list[Json], partitions: Iterable[str] = (), mapping: str | None = None) -> Json:
    return {
        "metaData": {
            "id": str(uuid.UUID(int=1)),
            "format": {"provider": "parquet", "options": {}},
            "schemaString": json.dumps({"type": "struct", "fields": fields}),
            "partitionColumns": list(partitions),
            "configuration": {"delta.columnMapping.mode": mapping} if mapping else {},
        }
    }


def delta_add(folder: pathlib.Path, rows: pa.Table, partition: Json | None = None) -> Json:
    folder.mkdir(parents=True, exist_ok=True)
    file = folder / f"{uuid.uuid4()}.parquet"
    pq.write_table(rows, file)
    add = {"path": file.name, "size": file.stat().st_size, "modificationTime": 0, "dataChange": True}
    return {"add": add | {"partitionValues": partition or {}}}


def delta_mask(add: Json, deletion_vector: Json) -> list[Json]:
    """The actions that give a file another deletion vector."""
    return [{"remove": add | {"deletionTimestamp": 0}}, {"add": add | {"deletionVector": deletion_vector}}]
