"""A folder of finished runs, so that a study can resume.

A file is written whole or not at all, and never changed, so a store needs no lock and
survives a kill or a full disk.
"""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from desim.core.errors import warn
from desim.core.io.files import PathLike
from desim.running.store import files as store_files
from desim.running.store.files import FILE_NAME, Damaged, Index, Origin, Segment
from desim.running.tasks import Block, Job
from desim.running.warnings import StoreWarning


@dataclasses.dataclass(eq=False)
class Writer:
    """A study that wrote to the store: when it began, and what its runs read."""

    study: str
    time: float
    files: set[tuple[str, str]]  # full paths, and digests
    variables: set[tuple[str, str]]  # of the environment: names, and digests
    defaults: set[tuple[str, str]]  # of fields: names, and digests


class Store:
    """The folder, and an index of the files that have been seen in it."""

    def __init__(self, path: PathLike) -> None:
        self.folder = Path(path).expanduser().absolute()
        if self.folder.exists() and not self.folder.is_dir():
            raise NotADirectoryError(f"the store {path} is a file; name a folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        self._writers: dict[str, Writer] = {}  # by study
        self._writer_of: dict[str, Writer] = {}  # by file
        self._index: dict[str, list[tuple[str, Segment]]] = {}

    def find(
        self, jobs: Sequence[Job], keys: Sequence[str]
    ) -> Iterator[tuple[Writer, Block]]:
        """The stored runs of these jobs. Several studies may have made the same run."""
        self._refresh()
        files: dict[str, None] = {}
        asking: dict[str, list[Job]] = collections.defaultdict(list)
        for job, key in zip(jobs, keys, strict=True):
            asking[key].append(job)
            for name, segment in self._index.get(key, ()):
                if -segment.n < segment.start - job.start < job.n:
                    files[name] = None
        for name in files:
            for segment, outputs in self._read(store_files.read_runs, name) or ():
                for job in asking.get(segment.key, ()):
                    whole = Block(job.position, segment.start, segment.n, outputs)
                    start = max(segment.start, job.start)
                    n = min(segment.start + segment.n, job.start + job.n) - start
                    if n > 0:
                        yield (
                            self._writer_of[name],
                            whole.part(start - segment.start, n),
                        )

    def add(
        self, entries: Sequence[tuple[dict[str, Any], Block]], study: Writer
    ) -> str:
        """Write labelled blocks that have the same outputs. Returns the file's name.

        ``study`` has what the runs may depend on besides what they were seen to read.
        """
        self.folder.mkdir(parents=True, exist_ok=True)
        read = {file for _, block in entries for file in block.files.items()}
        read |= study.files
        files = sorted((self._relative(path), digest) for path, digest in read)
        variables = {each for _, block in entries for each in block.variables.items()}
        origin = Origin(
            study.study, study.time, files, sorted(variables), sorted(study.defaults)
        )
        name, index = store_files.write_runs(self.folder, entries, origin)
        self._note(name, index)
        return name

    def remove(self, names: Iterable[str]) -> None:
        """Delete some files of runs."""
        for name in names:
            with contextlib.suppress(OSError):
                (self.folder / name).unlink()

    def _relative(self, path: str) -> str:
        """A path that still holds when the store is moved along with its project."""
        with contextlib.suppress(ValueError):  # on another drive
            path = os.path.relpath(path, self.folder)
        return Path(path).as_posix()

    def _refresh(self) -> None:
        names = set(os.listdir(self.folder)) if self.folder.is_dir() else set()
        for name in sorted(filter(FILE_NAME.fullmatch, names - self._writer_of.keys())):
            if index := self._read(store_files.read_index, name):
                self._note(name, index)

    def _note(self, name: str, index: Index) -> None:
        if name in self._writer_of:
            return
        study, began, files, variables, defaults = index.origin
        writer = self._writers.setdefault(
            study, Writer(study, began, set(), set(), set())
        )
        writer.files |= {(os.path.normpath(self.folder / p), d) for p, d in files}
        writer.variables.update(variables)
        writer.defaults.update(defaults)
        self._writer_of[name] = writer
        for segment in index.segments:
            self._index.setdefault(segment.key, []).append((name, segment))

    def _read(self, read: Callable[[Path], Any], name: str) -> Any:
        path = self.folder / name
        try:
            return read(path)
        except FileNotFoundError:
            return None
        except Damaged as reason:
            # pandas skips names with a leading underscore, so the folder still opens.
            with contextlib.suppress(OSError):
                path.replace(path.with_name(f"_{name}.damaged"))
            warn(
                f"{path} is damaged ({reason}); it is set aside, and its runs are "
                "made again",
                StoreWarning,
            )
            return None


def stretches(flags: Any) -> list[tuple[int, int]]:
    """The first index and the length of each stretch of true values.

    >>> stretches([True, True, False, True])
    [(0, 2), (3, 1)]
    """
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return [(a, b - a) for a, b in zip(edges[::2], edges[1::2], strict=True)]
