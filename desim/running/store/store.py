"""A folder of finished runs, so that a study can resume.

Files are only ever added, each whole or not at all, so a store needs no lock and
survives a kill or a full disk.
"""

from __future__ import annotations

import collections
import contextlib
import json
import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from desim.core.errors import warn
from desim.core.files import PathLike
from desim.running.store import files as store_files
from desim.running.store.files import FILE_NAME, Damaged, Segment
from desim.running.store.keys import Keys
from desim.running.tasks import Block, Job
from desim.running.warnings import StoreWarning

# Runs are saved each time that a study has grown by a twentieth, within these limits.
MIN_SAVE_SECONDS, MAX_SAVE_SECONDS = 0.1, 30.0
MAX_UNSAVED_RUNS = 1 << 15
MAX_PARAMETER_TEXT = 2000


class Store:
    """The folder, and an index of the files that have been seen in it."""

    def __init__(self, path: PathLike) -> None:
        self.folder = Path(path).expanduser().absolute()
        if self.folder.exists() and not self.folder.is_dir():
            raise NotADirectoryError(f"the store {path} is a file; name a folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        self._seen: set[str] = set()
        self._index: dict[str, list[tuple[str, Segment]]] = {}

    def find(self, jobs: Sequence[Job], keys: Sequence[str]) -> Iterator[Block]:
        """The stored runs of these jobs, each once."""
        self._refresh()
        files: dict[str, None] = {}
        asking: dict[str, list[tuple[Job, Any]]] = collections.defaultdict(list)
        for job, key in zip(jobs, keys, strict=True):
            for name, segment in self._index.get(key, ()):
                if -segment.n < segment.start - job.start < job.n:
                    files[name] = None
            if key in self._index:
                asking[key].append((job, np.ones(job.n, dtype=bool)))
        for name in files:
            for segment, outputs in self._read(store_files.read_runs, name):
                for job, wanted in asking.get(segment.key, ()):
                    whole = Block(job.position, segment.start, segment.n, outputs)
                    shift = segment.start - job.start
                    overlap = wanted[max(shift, 0) : max(shift + segment.n, 0)]
                    for skip, n in stretches(overlap):
                        yield whole.part(skip + max(-shift, 0), n)
                    overlap[:] = False

    def add(self, entries: Sequence[tuple[dict[str, Any], Block]]) -> None:
        """Write labelled blocks that have the same outputs."""
        self.folder.mkdir(parents=True, exist_ok=True)
        self._note(*store_files.write_runs(self.folder, entries))

    def _refresh(self) -> None:
        names = set(os.listdir(self.folder)) if self.folder.is_dir() else set()
        for name in sorted(filter(FILE_NAME.fullmatch, names - self._seen)):
            self._note(name, self._read(store_files.read_index, name))

    def _note(self, name: str, segments: list[Segment]) -> None:
        if segments and name not in self._seen:
            self._seen.add(name)
            for segment in segments:
                self._index.setdefault(segment.key, []).append((name, segment))

    def _read(self, read: Callable[[Path], list[Any]], name: str) -> list[Any]:
        path = self.folder / name
        try:
            return read(path)
        except FileNotFoundError:
            return []
        except Damaged as reason:
            # pandas skips names with a leading underscore, so the folder still opens.
            with contextlib.suppress(OSError):
                path.replace(path.with_name(f"_{name}.damaged"))
            warn(
                f"{path} is damaged ({reason}); it is set aside, and its runs are "
                "made again",
                StoreWarning,
            )
            return []


class StoreSession:
    """What one call of the simulator reads from a store and writes to it."""

    def __init__(self, store: Store, jobs: Sequence[Job], common: bool) -> None:
        self._store, self._jobs, self._common = store, jobs, bool(common)
        self._maker = Keys()
        self._keys = [self._maker.of(job, common) for job in jobs]
        self._unsaved: dict[Any, list[Block]] = {}
        self._began = self._saved = time.monotonic()
        self._ran, self._trouble, self._new_runs = False, "", 0

    def stored(self) -> Iterator[Block]:
        """The runs that need not be made."""
        return self._store.find(self._jobs, self._keys)

    def add(self, blocks: Sequence[Block]) -> None:
        """Keep new runs, and save if it is time. Failed runs are not kept."""
        for block in blocks:
            self._ran = True
            self._new_runs += block.n
            shape = tuple((k, isinstance(v, list)) for k, v in block.outputs.items())
            self._unsaved.setdefault(shape, []).extend(_successes(block))
        now = time.monotonic()
        pause = min(max((now - self._began) / 20, MIN_SAVE_SECONDS), MAX_SAVE_SECONDS)
        due = now - self._saved > pause or self._new_runs >= MAX_UNSAVED_RUNS
        if self._unsaved and due:
            self._save()

    def close(self) -> None:
        """Save the rest."""
        self._save()
        if self._ran:
            self._maker.forgive_traces()

    def _save(self) -> None:
        try:
            for shape, blocks in list(self._unsaved.items()):
                if blocks:
                    self._store.add([(self._labels(b.position), b) for b in blocks])
                del self._unsaved[shape]
        except OSError as error:
            # The runs are still in memory: the call can finish, and try again later.
            if not self._trouble:
                self._trouble = error.strerror or str(error)
                warn(
                    f"cannot write to the store {self._store.folder} "
                    f"({self._trouble}); the study goes on, but new runs are not "
                    "saved until that is put right",
                    StoreWarning,
                )
        self._saved, self._new_runs = time.monotonic(), 0

    def _labels(self, position: int) -> dict[str, Any]:
        job = self._jobs[position]
        parameters = {name: _plain(v) for name, v in job.model.params.items()}
        return {
            "model": _writable(repr(job.model)),
            "parameters": json.dumps(parameters),
            "seed": job.seed if job.seed < 2**64 else None,
            "common": self._common,
            "engine": "compiled" if job.compiled else "simpy",
            "key": self._keys[position],
        }


def stretches(flags: Any) -> list[tuple[int, int]]:
    """The first index and the length of each stretch of true values.

    >>> stretches([True, True, False, True])
    [(0, 2), (3, 1)]
    """
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return [(a, b - a) for a, b in zip(edges[::2], edges[1::2], strict=True)]


def _successes(block: Block) -> list[Block]:
    if not block.errors:
        return [block]
    good = np.ones(block.n, dtype=bool)
    good[[replication - block.start for replication in block.errors]] = False
    return [block.part(skip, n) for skip, n in stretches(good)]


def _plain(value: Any) -> Any:
    """A parameter as JSON data for people to read. Nothing is rebuilt from it."""
    try:
        short = len(json.dumps(value)) <= MAX_PARAMETER_TEXT
    except (TypeError, ValueError):
        short = False
    return value if short else repr(value)[:MAX_PARAMETER_TEXT]


def _writable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()
