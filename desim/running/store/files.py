"""One file of a store: Parquet, one row a run, named by a digest of its bytes.

The metadata under ``desim`` is JSON: the ``format``, the ``outputs`` as pairs of a
name and its column, and the ``segments`` as triples of key, first replication and
count, in the order of the rows. Its ``origin`` is optional, and is an ``Origin``.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from desim.core.io.files import atomic
from desim.running.tasks import Block

FORMAT = 1
FILE_NAME = re.compile(r"runs-[0-9a-f]{32}\.parquet")

_LABELS = {
    "model": pa.string(),
    "parameters": pa.string(),
    "seed": pa.uint64(),
    "common": pa.bool_(),
    "engine": pa.string(),
    "key": pa.string(),
}


class Damaged(ValueError):
    """A file is not as it was written."""


class Segment(NamedTuple):
    """Consecutive replications under one key."""

    key: str
    start: int
    n: int


class Origin(NamedTuple):
    """The study that made a file's runs, when it began, and what those runs read.

    Each file has its path from the store's folder, and its digest. Each environment
    variable has its name, and a digest of its value. So has each of the ``defaults``
    of fields, which a key does not cover.
    """

    study: str
    time: float
    files: list[tuple[str, str]]
    variables: list[tuple[str, str]]
    defaults: list[tuple[str, str]]


class Index(NamedTuple):
    """What a file holds. ``outputs`` pairs each name with its column."""

    outputs: list[tuple[str, str]]
    segments: list[Segment]
    origin: Origin


def write_runs(
    folder: Path, entries: Sequence[tuple[dict[str, Any], Block]], origin: Origin
) -> tuple[str, Index]:
    """Write labelled blocks that have the same outputs. Returns the name and index."""
    blocks = [block for _, block in entries]
    owner = pa.array(np.repeat(np.arange(len(blocks)), [block.n for block in blocks]))
    columns = {}
    for name, kind in _LABELS.items():
        values = pa.array([labels[name] for labels, _ in entries], kind)
        if kind == pa.string():  # each text once, however many runs it labels
            values = values.dictionary_encode()
        columns[name] = values.take(owner)
    columns["replication"] = pa.array(
        np.concatenate([np.arange(b.start, b.start + b.n) for b in blocks])
    )
    outputs = []
    for name in blocks[0].outputs:
        column = name
        while column in columns:
            column += "_"
        columns[column] = _column([block.outputs[name] for block in blocks])
        outputs.append((name, column))
    segments = [Segment(labels["key"], b.start, b.n) for labels, b in entries]
    index = Index(outputs, segments, origin)
    about = {"format": FORMAT, **index._asdict(), "origin": origin._asdict()}
    sink = pa.BufferOutputStream()
    table = pa.table(columns)
    with pq.ParquetWriter(sink, table.schema, store_schema=False) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"desim": json.dumps(about)})
    data = sink.getvalue().to_pybytes()
    with atomic(folder / file_name(data)) as scratch:
        scratch.write_bytes(data)
    return file_name(data), index


def read_index(path: Path) -> Index:
    """What a file holds, from its footer alone if that is in order."""
    try:
        return _about(pq.read_metadata(path), path)
    except (ValueError, OSError, pa.ArrowException):
        read_runs(path)  # which names the cause
        raise


def read_runs(path: Path) -> list[tuple[Segment, dict[str, Any]]]:
    """Each segment of a file, with its outputs."""
    data = path.read_bytes()
    if file_name(data) != path.name:
        raise Damaged("its content has changed")
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        outputs, segments, _ = _about(file.metadata, path)
        table = file.read([column for _, column in outputs], use_threads=False)
        columns = {name: _values(table[column]) for name, column in outputs}
    except (OSError, KeyError, pa.ArrowException) as error:
        raise Damaged(f"it is not Parquet as desim writes it: {error}") from error
    ends = np.cumsum([segment.n for segment in segments])
    return [
        (segment, {k: values[end - segment.n : end] for k, values in columns.items()})
        for segment, end in zip(segments, ends, strict=True)
    ]


def file_name(data: bytes) -> str:
    """The name of the file with these bytes."""
    return f"runs-{hashlib.blake2b(data, digest_size=16).hexdigest()}.parquet"


def _about(metadata: Any, path: Path) -> Index:
    try:
        about = json.loads(metadata.metadata[b"desim"])
        version = about["format"] + 0
        if version <= FORMAT:
            outputs = [(name + "", column + "") for name, column in about["outputs"]]
            segments = [Segment(*each) for each in about["segments"]]
            origin = _origin(about.get("origin"), path)
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise Damaged("its description cannot be read") from error
    if version > FORMAT:
        raise ValueError(
            f"{path} has store format {version}, and this desim reads up to "
            f"{FORMAT}; upgrade desim, or use another folder"
        )
    sound = all(
        tuple(map(type, each)) == (str, int, int) and each.start >= 0 and each.n > 0
        for each in segments
    )
    if not sound or sum(each.n for each in segments) != metadata.num_rows:
        raise Damaged("its description does not match its rows")
    return Index(outputs, segments, origin)


def _origin(data: Any, path: Path) -> Origin:
    if data is None:  # then the file stands by itself
        return Origin(path.name, path.stat().st_mtime, [], [], [])
    files = [(name + "", digest + "") for name, digest in data["files"]]
    variables, defaults = (
        [(name + "", digest + "") for name, digest in data.get(part, [])]
        for part in ("variables", "defaults")
    )
    return Origin(data["study"] + "", data["time"] + 0.0, files, variables, defaults)


def _column(parts: list[Any]) -> Any:
    if not isinstance(parts[0], list):
        return pa.array(np.concatenate(parts).astype(float))
    return pa.array([path for part in parts for path in part], pa.list_(pa.float64()))


def _values(column: Any) -> Any:
    if column.type == pa.float64():
        return column.to_numpy()
    if not (pa.types.is_list(column.type) and column.type.value_type == pa.float64()):
        raise Damaged(f"it has an output of type {column.type}")
    return list(column.to_numpy())
