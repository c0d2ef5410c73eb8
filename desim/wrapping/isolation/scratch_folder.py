"""A temporary folder that holds a run's changes to files, in place of the real ones."""

from __future__ import annotations

import errno
import glob
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

Function = Callable[..., Any]

WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC


class ScratchFolder:
    """Copies of what a run changes, each at its full path below ``root``.

    The methods that take ``real`` do the work of that function of ``os`` or ``io``.

    Attributes:
        removed: The real files and folders that the run no longer sees.
        direct: The temporary files and folders that it made, which need no copy.
    """

    def __init__(self, script: str) -> None:
        self.root = Path(tempfile.mkdtemp(prefix="desim-")).resolve()
        self.removed: set[Path] = set()
        self.direct: set[Path] = set()
        self._written: dict[tuple[str, Any], str] = {}
        cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        caches = [Path(c).resolve() for c in (cache, sys.pycache_prefix) if c]
        homes = self._home, self._start = Path(script).parent, Path.cwd()
        self._caches = {
            c for c in caches if not any(h.is_relative_to(c) for h in homes)
        }

    @property
    def has_changes(self) -> bool:
        """Whether the run has written or removed anything."""
        return bool(self.removed or (self.root.exists() and os.listdir(self.root)))

    def located(self, path: Any) -> Any:
        """A path as from the script's folder, if it leads nowhere from the working one.

        It may have been made absolute, as by ``os.path.abspath``.
        """
        if self._home == self._start:
            return path
        given = Path(os.fsdecode(path))
        if given.is_absolute():
            if not given.is_relative_to(self._start):
                return path
            given = given.relative_to(self._start)
        parts = given.parts
        first = Path(*parts[: parts.count("..") + 1])
        if (self._start / first).exists() or not (self._home / first).exists():
            return path
        has_moved = self.full(".") != self._start
        return path if has_moved else str(self._home.joinpath(*parts))

    def for_library(self, text: str) -> str:
        """Move into the copy of the working folder, and copy what a text may name there.

        Returns the text, or the copy's path if the text leads out of that folder.
        """
        if not Path.cwd().is_relative_to(self.root):
            (here := self._copy_of(Path.cwd())).mkdir(parents=True, exist_ok=True)
            os.chdir(here)
        try:
            path = self.located(os.path.expanduser(text))
            full = self.full(path)
            if not full.parent.name and os.path.isabs(path):  # a key, like "/results"
                return text
            # A library may take a pattern, add a suffix, or use files beside this one.
            for pattern in (full.name, f"{full.stem}.*"):
                for name in glob.glob(pattern, root_dir=full.parent):
                    self.copy(full.parent / name)
            is_word = not (full.suffix or os.path.dirname(text))
            is_home = any(p.is_relative_to(full) for p in (self._home, self._start))
            copy = self.copy(full) if is_word or is_home else self.copy_tree(full)
        except (OSError, ValueError):  # it is no path
            return text
        leaves_here = os.path.isabs(path) or ".." in Path(path).parts
        return str(copy) if leaves_here and copy != full else text

    def full(self, path: Any, *, follow: bool = True) -> Path:
        """The real place that a path, or the path of a copy, stands for."""
        given = Path(os.fsdecode(path)).absolute()
        if given.is_relative_to(self.root):
            drive, *rest = given.relative_to(self.root).parts or ["_"]
            given = Path(
                drive.replace("_", ":") + os.sep if os.name == "nt" else "/", *rest
            )
        return given.resolve() if follow else given.parent.resolve() / given.name

    def is_direct(self, full: Path) -> bool:
        """Whether this is a temporary file, a library's cache or a device."""
        if _is_within(full, self.direct | self._caches):
            return True
        if "__pycache__" in full.parts[-2:] or full.is_relative_to("/proc"):
            return True
        return full.exists() and not (full.is_file() or full.is_dir())

    def current(self, full: Path) -> Path:
        """Where the run's version of a file is, or would be if it has removed it."""
        copy = self._copy_of(full)
        if _is_within(full, self.removed) or copy.is_file():
            return copy
        return copy if copy.is_dir() and not full.is_dir() else full

    def copy(self, full: Path, *, keep: bool = True) -> Path:
        """The place to change a file at, with the file's content if ``keep``."""
        if self.is_direct(full):
            return full
        if not self.current(full.parent).is_dir():
            raise _error(errno.ENOENT, full)
        copy, current = self._copy_of(full), self.current(full)
        copy.parent.mkdir(parents=True, exist_ok=True)
        if current.is_dir():
            copy.mkdir(exist_ok=True)
        elif keep and current != copy and current.is_file():
            shutil.copy2(current, copy)
        return copy

    def read(self, real: Function, path: Any, *args: Any, **kwargs: Any) -> Any:
        """Look at a file."""
        if self.has_changes and self.current(full := self.full(path)) != full:
            path = str(self.current(full))
        elif os.path.abspath(os.fsdecode(path)).startswith(str(self.root)):
            path = str(self.full(path))  # the run has gone into a folder that it made
        return real(path, *args, **kwargs)

    def write(self, real: Function, path: Any, *args: Any, **kwargs: Any) -> Any:
        """Replace a file's content."""
        return real(self._changed(path, keep=False), *args, **kwargs)

    def update(self, real: Function, path: Any, *args: Any, **kwargs: Any) -> Any:
        """Change a file, or make a file or a folder that must be new."""
        return real(self._changed(path, keep=True), *args, **kwargs)

    def open(
        self, real: Function, path: Any, mode: str = "r", *args: Any, **kwargs: Any
    ) -> Any:
        """Open a file in a mode."""
        how = self.update if set(mode) & set("ax+") else self.read
        return (self.write if "w" in mode else how)(real, path, mode, *args, **kwargs)

    def open_with_flags(
        self, real: Function, path: Any, flags: int, *args: Any, **kwargs: Any
    ) -> Any:
        """Open a file as ``os.open`` does."""
        changes = flags & WRITING and not os.path.isdir(path)
        return (self.update if changes else self.read)(
            real, path, flags, *args, **kwargs
        )

    def remove(self, real: Function, path: Any, *args: Any, **kwargs: Any) -> None:
        """Remove a file, a folder or a tree, or fail as ``real`` would."""
        full = self.full(path, follow=False)
        if self.current(full.parent).is_dir():
            place = self.copy(full, keep=False)
        else:
            place = self._copy_of(full)
        if place != full and self.current(full) == full:
            if full.is_file():
                place.touch()
            elif full.is_dir() and real.__name__ == "rmdir" and self._entries(full):
                raise _error(errno.ENOTEMPTY, full)
        real(str(place), *args, **kwargs)
        if place != full and not place.exists():
            self.removed.add(full)

    def rename(self, real: Function, path: Any, dst: Any, **kwargs: Any) -> None:
        """Move a file or a folder."""
        old, new = (self.full(each, follow=False) for each in (path, self.located(dst)))
        if self.current(new).is_dir() and self._entries(new) and new != old:
            raise _error(errno.ENOTEMPTY, new)
        source, target = self.copy_tree(old), self.copy(new, keep=False)
        try:
            real(source, target)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            shutil.move(source, target)
        self.removed |= {each for each in (old, new) if not self.is_direct(each)}

    def copy_tree(self, full: Path) -> Path:
        """The place to change a file at, or a folder with all that is in it."""
        copy = self.copy(full)
        if copy != full and copy.is_dir():
            for entry in self._entries(full):
                self.copy_tree(full / entry.name)
        return copy

    def list_names(self, real: Function, path: Any) -> Any:
        """The names in a folder."""
        if not self.is_changed(full := self.full(path)):
            return self.read(real, path)
        return [entry.name for entry in self._entries(full)]

    def list_entries(self, real: Function, path: Any) -> Any:
        """The entries of a folder."""
        if not self.is_changed(full := self.full(path)):
            return self.read(real, path)
        return _Entries(iter(self._entries(full)))

    def is_changed(self, full: Path) -> bool:
        """Whether the run has changed a file, or anything in a folder."""
        return _is_within(full, self.removed) or self._copy_of(full).exists()

    def _entries(self, full: Path) -> list[os.DirEntry[str]]:
        copy = self._copy_of(full)
        found = {entry.name: entry for entry in os.scandir(self.current(full))}
        if self.current(full) == full:
            found = {
                n: e for n, e in found.items() if self.current(full / n) == full / n
            }
            if copy.is_dir():
                found = {entry.name: entry for entry in os.scandir(copy)} | found
        return list(found.values())

    def _changed(self, path: Any, *, keep: bool) -> Any:
        key = os.getcwd(), os.fspath(path)  # a log may be opened anew for each line
        if not (key in self._written and os.path.isfile(self._written[key])):
            place = self.copy(full := self.full(path), keep=keep)
            if place == full:
                return path
            self._written[key] = str(place)
        return self._written[key]

    def _copy_of(self, full: Path) -> Path:
        return self.root.joinpath(full.drive.replace(":", "_") or "_", *full.parts[1:])


class _Entries:
    """A folder's entries, which serve where ``os.scandir``'s iterator does."""

    def __init__(self, entries: Iterator[Any]) -> None:
        self._entries = entries

    def __iter__(self) -> _Entries:
        return self

    def __next__(self) -> Any:
        return next(self._entries)

    def close(self, *error: Any) -> None:
        pass

    __enter__, __exit__ = __iter__, close


def _is_within(full: Path, places: set[Path]) -> bool:
    return bool(places) and not places.isdisjoint([full, *full.parents])


def _error(number: int, full: Path) -> OSError:
    return OSError(number, os.strerror(number), str(full))
