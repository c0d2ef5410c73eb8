"""Recording which of the user's files a run reads, as data or by importing them.

Python reports each file that it opens to an audit hook (PEP 578), whichever library
opens it. Compiled readers, such as pyarrow's, open files unreported; but their Python
side first passes the path through ``os.path.expanduser``, so that is watched too.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib.util
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from desim.core.errors import OWN_CODE
from desim.core.introspection.source import parsed, syntax_digest
from desim.core.introspection.user_code import is_installed

_WRITING = os.O_WRONLY | os.O_RDWR
_SYSTEM_FOLDERS = ("/dev/", "/etc/", "/proc/", "/sys/", "/usr/lib/", "/usr/share/")
_CHUNK = 1 << 20

_THREAD = threading.local()


class UsedFiles:
    """The files that one thread opened while it was watched."""

    def __init__(self) -> None:
        self._read: dict[str, str | None] = {}
        self._written: set[str] = set()
        self._named: dict[str, str | None] = {}  # to be read or written, unknown which

    @property
    def inputs(self) -> dict[str, str]:
        """Each file that was read and not written: its path, and its digest then."""
        named = {
            p: digest for p, digest in self._named.items() if p not in self._written
        }
        written = self._written | {p for p in named if file_digest(p) != named[p]}
        return {
            path: digest
            for path, digest in (self._read | named).items()
            if digest is not None and path not in written
        }

    @property
    def updated(self) -> list[str]:
        """The files whose earlier content was read, and which were also written."""
        return sorted(path for path in self._written if self._read.get(path))

    def note(self, path: str, flags: int | None) -> None:
        """Record a file that is about to be opened, with its ``os.open`` flags if known."""
        if flags is None or (
            flags & _WRITING and not flags & (os.O_CREAT | os.O_TRUNC)
        ):
            if path not in self._named:
                self._named[path] = file_digest(path)
        elif flags & _WRITING:
            self._written.add(path)
            if flags & (os.O_TRUNC | os.O_EXCL):
                self._read.setdefault(path, None)  # its earlier content is gone
        elif path not in self._read:
            self._read[path] = file_digest(path)


@contextlib.contextmanager
def watching_files() -> Iterator[UsedFiles]:
    """Record the user's files that this thread opens in a block.

    The caller holds ``GLOBAL_STATE``.
    """
    _install_hook()
    used, outer = UsedFiles(), getattr(_THREAD, "watchers", ())
    paths: Any = os.path
    expanduser = paths.expanduser

    def noting(path: Any) -> Any:
        _note(expanded := expanduser(path), None)
        return expanded

    _THREAD.watchers, paths.expanduser = (*outer, used), noting
    try:
        yield used
    finally:
        _THREAD.watchers, paths.expanduser = outer, expanduser


def file_digest(path: str) -> str | None:
    """A digest of a file's content, or None if there is no such regular file.

    Line endings do not count, and nor do the comments and layout of Python source.
    """
    try:
        if not os.path.isfile(path):
            return None
        if path.endswith(".py"):
            return _syntax_digest(Path(path).read_bytes())
        status = os.stat(path)
        if status.st_size < _CHUNK:
            return _content_digest(path)
        return _large_file_digest(path, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:
        return None


@functools.cache  # a hook cannot be removed, so there is one for all watchers
def _install_hook() -> None:
    sys.addaudithook(_audit)


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "sqlite3.connect":
        _note(arguments[0], None)
    elif event == "open" and vars(_THREAD).get("watchers"):
        # Tracebacks and `inspect` read source through tokenize, only to show it.
        shown = sys._getframe(1).f_globals.get("__name__") == "tokenize"
        if not shown:
            _note(arguments[0], arguments[2])


def _note(target: Any, flags: int | None) -> None:
    watchers = getattr(_THREAD, "watchers", ())
    _THREAD.watchers = ()  # taking a digest opens the file too
    try:
        if watchers and (path := _users_file(target)):
            for used in watchers:
                used.note(path, flags)
    finally:
        _THREAD.watchers = watchers


def _users_file(target: Any) -> str | None:
    """The full path of what is opened, unless it belongs to a library or the system."""
    try:
        path = os.path.abspath(os.fsdecode(target))
        if "__pycache__" in path:
            if not path.endswith(".pyc"):
                return None
            path = importlib.util.source_from_cache(path)
    except (TypeError, ValueError, OSError):  # a descriptor, or no valid name
        return None
    foreign = is_installed(path) or path.startswith((*OWN_CODE, *_SYSTEM_FOLDERS))
    return None if foreign else path


def _content_digest(path: str) -> str:
    digest = hashlib.blake2b(digest_size=16)
    with open(path, "rb") as file:
        while chunk := file.read(_CHUNK) + file.readline():
            digest.update(chunk.replace(b"\r\n", b"\n"))
    return digest.hexdigest()


@functools.lru_cache(maxsize=256)
def _large_file_digest(path: str, *times: int) -> str:
    return _content_digest(path)


@functools.lru_cache(maxsize=256)
def _syntax_digest(source: bytes) -> str:
    if (tree := parsed(source)) is None:  # then its text counts
        return hashlib.blake2b(source, digest_size=16).hexdigest()
    return syntax_digest(tree)
