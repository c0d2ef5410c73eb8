"""Sending what a script writes to a scratch folder, so that no file of the user's changes.

The script sees its own changes: it can read, list, rename and remove what it wrote.
"""

from __future__ import annotations

import builtins
import contextlib
import errno
import functools
import io
import os
import shutil
import sqlite3
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from desim.tracing.patching import Patches
from desim.wrapping.sources import is_own_file

Function = Callable[..., Any]

_NOW = threading.local()
_SHARED = ("/dev/", "/proc/", "__pycache__", f"{os.sep}.cache{os.sep}")


@contextlib.contextmanager
def scratch_files() -> Iterator[None]:
    """Within the block, this thread changes copies of files, which are then deleted."""
    patches, scratch, outer = Patches(), _Scratch(), getattr(_NOW, "scratch", None)
    for owner, name, method in _REDIRECTED:
        patches.wrap(owner, name, functools.partial(_redirected, method))
    _NOW.scratch = scratch
    try:
        yield
    finally:
        _NOW.scratch = outer
        patches.undo()
        if scratch.folder:
            shutil.rmtree(scratch.folder, ignore_errors=True)


def _redirected(method: Function, real: Function) -> Function:
    @functools.wraps(real)
    def call(*args: Any, **kwargs: Any) -> Any:
        scratch = getattr(_NOW, "scratch", None)
        if scratch is None or _is_left_alone(kwargs):
            return real(*args, **kwargs)
        keyword = next((k for k in _PATH_KEYWORDS if k in kwargs), None)
        path, *rest = args or [kwargs.pop(keyword) if keyword else "."]
        _NOW.scratch = None  # what follows works on the real files
        try:
            if not isinstance(path, str | os.PathLike) or path in ("", ":memory:"):
                return real(path, *rest, **kwargs)
            return method(scratch, real, path, *rest, **kwargs)
        finally:
            _NOW.scratch = scratch

    return call


def _is_left_alone(options: dict[str, Any]) -> bool:
    """Whether a call is for a temporary file, or names its file in another way."""
    is_temporary = sys._getframe(2).f_globals.get("__name__") == "tempfile"
    return is_temporary or any(options.get(k) for k in ("dir_fd", "opener", "uri"))


class _Scratch:
    """The copies of one run. Each method takes the real function and its arguments."""

    def __init__(self) -> None:
        self.folder: str | None = None
        self.copies: dict[str, str] = {}  # one that does not exist has been removed
        self.emptied: set[str] = set()

    def read(self, real: Function, path: Any, *args: Any, **kwargs: Any) -> Any:
        return real(self._current(path), *args, **kwargs)

    def write(self, real: Function, path: Any, *args: Any, **kwargs: Any) -> Any:
        return real(self._copy(path, keep=False), *args, **kwargs)

    def update(self, real: Function, path: Any, *args: Any, **kwargs: Any) -> Any:
        return real(self._copy(path, keep=True), *args, **kwargs)

    def open(
        self, real: Function, path: Any, mode: str = "r", *args: Any, **kwargs: Any
    ) -> Any:
        changes = self.update if set(mode) & set("ax+") else self.read
        return (self.write if "w" in mode else changes)(
            real, path, mode, *args, **kwargs
        )

    def remove(self, real: Function, path: Any, **kwargs: Any) -> None:
        os.stat(self._current(path))
        with contextlib.suppress(FileNotFoundError):
            real(self._copy(path, keep=False))

    def rename(self, real: Function, path: Any, dst: Any, **kwargs: Any) -> None:
        real(self._copy(path, keep=True), self._copy(dst, keep=False))

    def remove_tree(self, real: Function, path: Any, *args: Any, **kwargs: Any) -> None:
        for folder, _, names in os.walk(os.path.abspath(path)):
            self.emptied.add(folder)
            for name in {*names, *self._copies_in(folder)}:
                with contextlib.suppress(FileNotFoundError):
                    self.remove(os.remove, os.path.join(folder, name))

    def make_folder(self, real: Function, path: Any, *args: Any, **kwargs: Any) -> None:
        if os.path.abspath(path) not in self.emptied:
            real(path, *args, **kwargs)

    def list_names(self, real: Function, path: Any) -> list[str]:
        copies = self._copies_in(path)
        kept = [name for name in real(path) if name not in copies]
        return kept + [name for name, copy in copies.items() if os.path.exists(copy)]

    def list_entries(self, real: Function, path: Any) -> Any:
        if not (copies := self._copies_in(path)):
            return real(path)
        kept = [entry for entry in real(path) if entry.name not in copies]
        return _Entries(kept + list(real(os.path.dirname(next(iter(copies.values()))))))

    def _current(self, path: Any) -> Any:
        return self.copies.get(os.path.abspath(path), path) if self.copies else path

    def _copies_in(self, folder: Any) -> dict[str, str]:
        found = ((os.path.split(path), copy) for path, copy in self.copies.items())
        return {n: copy for (home, n), copy in found if home == os.path.abspath(folder)}

    def _copy(self, path: Any, *, keep: bool) -> Any:
        """The copy of a file, with the file's content if ``keep``."""
        full = os.path.abspath(path)
        if full in self.copies:
            return self.copies[full]
        is_ours = self.folder and full.startswith(self.folder)
        if is_ours or not is_own_file(full) or any(part in full for part in _SHARED):
            return path
        home, name = os.path.split(full)
        if not os.path.isdir(home):
            raise FileNotFoundError(
                errno.ENOENT, "No such file or directory", str(path)
            )
        self.folder = self.folder or tempfile.mkdtemp(prefix="desim-")
        sibling = next(iter(self._copies_in(home).values()), None)
        place = (
            os.path.dirname(sibling) if sibling else tempfile.mkdtemp(dir=self.folder)
        )
        copy = self.copies[full] = os.path.join(place, name)
        if keep and os.path.isfile(full):
            shutil.copyfile(full, copy)
        return copy


class _Entries:
    """A list of a folder's entries that serves where ``os.scandir``'s iterator does."""

    def __init__(self, entries: list[Any]) -> None:
        self._entries = iter(entries)

    def __iter__(self) -> _Entries:
        return self

    def __next__(self) -> Any:
        return next(self._entries)

    def close(self, *error: Any) -> None:
        pass

    __enter__, __exit__ = __iter__, close


_PATH_KEYWORDS = ("file", "path", "fname", "database", "src")
_REDIRECTED: list[tuple[Any, str, Function]] = [
    *((owner, "open", _Scratch.open) for owner in (builtins, io)),
    *((os, name, _Scratch.read) for name in ("stat", "lstat")),
    *((os.path, name, _Scratch.read) for name in ("exists", "isfile")),
    *((os, name, _Scratch.remove) for name in ("remove", "unlink")),
    *((os, name, _Scratch.rename) for name in ("rename", "replace")),
    (os, "mkdir", _Scratch.make_folder),
    (os, "listdir", _Scratch.list_names),
    (os, "scandir", _Scratch.list_entries),
    (shutil, "rmtree", _Scratch.remove_tree),
    (sqlite3, "connect", _Scratch.update),
    # These keep the `open` that they found when numpy was imported.
    (np, "savetxt", _Scratch.write),
    *((np, name, _Scratch.read) for name in ("loadtxt", "genfromtxt")),
]
