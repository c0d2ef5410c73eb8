"""Sending what a script writes to a scratch folder, so that no file of the user's changes.

Python's file functions are replaced by those of a ``ScratchFolder``. An audit hook
(PEP 578) refuses whatever reaches a real file in another way.
"""

from __future__ import annotations

import builtins
import bz2
import contextlib
import functools
import io
import multiprocessing
import os
import shutil
import sqlite3
import sys
import tarfile
import threading
import traceback
import weakref
from collections.abc import Iterator
from multiprocessing.process import BaseProcess
from typing import Any, NoReturn

import numpy as np

from desim.tracing.patching import Patches
from desim.wrapping.isolation.scratch_folder import WRITING, Function, ScratchFolder
from desim.wrapping.syntax.sources import is_own_file

# These read and write in compiled code, after they pass the path to `expanduser`.
_COMPILED_LIBRARIES = ("pyarrow.", "polars.", "pandas.io.parquet.")
_PATH_KEYWORDS = ("file", "path", "fname", "database", "src")
# Each audit event that changes files, and how many of its arguments are their paths.
_CHANGES = {"os.rename": 2, "os.link": 2, "os.symlink": 2} | dict.fromkeys(
    ("os.remove", "os.rmdir", "os.truncate", "shutil.rmtree", "sqlite3.connect"), 1
)
_PROGRAMS = ("subprocess.Popen", "os.system", "os.posix_spawn", "os.spawn", "os.exec")
_TEMPORARY = ("tempfile.mkstemp", "tempfile.mkdtemp")
_EVENTS = {"open", *_CHANGES, *_PROGRAMS, *_TEMPORARY}


class _Run:
    """A run's scratch folder, and the first thing that it was refused.

    A thread that outlives the run has no folder to write to, so its writes are refused.
    """

    def __init__(self, script: str) -> None:
        self.folder = ScratchFolder(script)
        self.refusal: RuntimeError | None = None
        self.has_ended = False
        self.library_paths: dict[tuple[str, str], str] = {}  # by folder and text

    def refuse(self, action: str) -> NoReturn:
        frames = [f for f in traceback.extract_stack() if os.path.isfile(f.filename)]
        own = [f for f in frames if is_own_file(f.filename)] or frames
        error = RuntimeError(
            f"line {own[-1].lineno} of {own[-1].filename} {action}. A wrapped script "
            "works on copies of your files, and this would use the real ones. Remove "
            "it, or wrap a function, which uses real files"
        )
        self.refusal = self.refusal or error
        raise error


_RUNS: weakref.WeakKeyDictionary[threading.Thread, _Run] = weakref.WeakKeyDictionary()
_THREAD = threading.local()


@contextlib.contextmanager
def scratch_files(script: str) -> Iterator[None]:
    """In the block, this thread and those that it starts change only copies of files."""
    _install_hook()
    with _real_files():
        patches, run, thread = Patches(), _Run(script), threading.current_thread()
    for owner, name, method in _REDIRECTED:
        if hasattr(owner, name):
            patches.wrap(owner, name, functools.partial(_redirected, method))
    patches.wrap(os.path, "expanduser", _expanding)
    patches.wrap(threading.Thread, "start", _inheriting)
    patches.wrap(BaseProcess, "start", _only_forking)
    outer, _RUNS[thread] = _RUNS.get(thread), run
    try:
        yield
    finally:
        run.has_ended = True
        del _RUNS[thread]
        if outer:
            _RUNS[thread] = outer
        patches.undo()
        with _real_files():
            shutil.rmtree(run.folder.root, ignore_errors=True)
    if run.refusal:  # the script caught it, or it was in a thread
        raise run.refusal


def path_for_library(text: str) -> str:
    """What to give a library in place of a text that may be a path."""
    with _real_files() as run:
        if run is None or run.has_ended or not text:
            return text
        if (os.getcwd(), text) not in run.library_paths:
            path = run.folder.for_library(text)
            run.library_paths[os.getcwd(), text] = path
        return run.library_paths[os.getcwd(), text]


def path_for_imports(entry: str) -> str:
    """The real folder that an entry of ``sys.path`` means to this thread's run."""
    with _real_files() as run:
        if run and (not os.path.isabs(entry) or entry.startswith(str(run.folder.root))):
            return str(run.folder.full(run.folder.located(entry)))
    return entry


@contextlib.contextmanager
def _real_files() -> Iterator[_Run | None]:
    """Stop redirecting and refusing. Yields this thread's run, unless already stopped."""
    was_stopped, _THREAD.is_stopped = getattr(_THREAD, "is_stopped", False), True
    try:
        yield None if was_stopped else _RUNS.get(threading.current_thread())
    finally:
        _THREAD.is_stopped = was_stopped


def _redirected(method: Function, real: Function) -> Function:
    @functools.wraps(real)
    def call(*args: Any, **kwargs: Any) -> Any:
        if getattr(_THREAD, "is_stopped", False):
            return real(*args, **kwargs)
        keyword = next((k for k in _PATH_KEYWORDS if k in kwargs), "")
        path = args[0] if args else kwargs.get(keyword, ".")
        is_path = isinstance(path, str | os.PathLike) and path not in ("", ":memory:")
        if is_path and not any(kwargs[k] for k in kwargs if _changes_the_path(k)):
            with _real_files() as run:
                if run and not run.has_ended:
                    options = {k: v for k, v in kwargs.items() if args or k != keyword}
                    path = run.folder.located(path)
                    return method(run.folder, real, path, *args[1:], **options)
        return real(*args, **kwargs)

    return call


def _changes_the_path(keyword: str) -> bool:
    return keyword.endswith(("dir_fd", "opener", "uri"))


def _expanding(real: Function) -> Function:
    def expanduser(path: Any) -> Any:
        path = real(path)
        caller = str(sys._getframe(1).f_globals.get("__name__"))
        if f"{caller}.".startswith(_COMPILED_LIBRARIES):
            with _real_files() as run, contextlib.suppress(FileNotFoundError):  # a URL
                if run and not run.has_ended:
                    full = run.folder.full(path := run.folder.located(path))
                    if run.folder.is_changed(full) or not full.is_dir():
                        return str(run.folder.copy_tree(full))
        return path

    return expanduser


def _inheriting(real: Function) -> Function:
    def start(thread: threading.Thread) -> None:
        if run := _RUNS.get(threading.current_thread()):
            _RUNS[thread] = run
        real(thread)

    return start


def _only_forking(real: Function) -> Function:
    """A forked process is redirected too. A spawned one starts a new Python, which is not."""

    def start(process: Any) -> None:
        method = getattr(process, "_start_method", None)
        run = _RUNS.get(threading.current_thread())
        if run and (method or multiprocessing.get_start_method()) != "fork":
            run.refuse("starts a worker process that is not a fork")
        real(process)

    return start


@functools.cache  # a hook cannot be removed, so there is one for all runs
def _install_hook() -> None:
    sys.addaudithook(_audit)


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or not _RUNS:
        return
    with _real_files() as run:
        if run is None:
            return
        if event in _TEMPORARY:
            full = run.folder.full(arguments[0])
            if run.folder.current(full.parent) == full.parent:
                run.folder.direct.add(full)
        elif event in _PROGRAMS:
            _check_program(run, arguments[0])
        else:
            changes = event != "open" or bool(arguments[2] & WRITING)
            for path in arguments[: _CHANGES.get(event, 1)]:
                _check_file(run, path, changes=changes)


def _check_file(run: _Run, path: Any, *, changes: bool) -> None:
    """Refuse a change to a real file, and a read of one that the run has changed."""
    if not isinstance(path, str | bytes | os.PathLike):
        return
    name, folder = os.fsdecode(path), run.folder
    if not name or ":memory:" in name or "mode=memory" in name:
        return
    if name.startswith("file:"):  # as SQLite names it
        name, _, options = name.removeprefix("file:").partition("?")
        changes = "mode=ro" not in options
    if not (changes or folder.has_changes):
        return
    full = folder.full(name)
    if folder.is_direct(full) or os.path.abspath(name).startswith(str(folder.root)):
        return
    if changes and not (full.is_dir() and _called_from() == "tempfile"):
        run.refuse(f"changes {name!r} in a way that cannot be redirected")
    if not changes and folder.current(full) != full:
        run.refuse(
            f"reads {name!r}, after a change, in a way that cannot be redirected"
        )


def _check_program(run: _Run, program: Any) -> None:
    """Refuse another program, but for one that a library runs to learn of the machine."""
    if program in ("clear", "cls", b"clear", b"cls"):
        return
    stack = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
    top = next((f for f in stack if f.f_code.co_name == "<module>"), None)
    if top and not is_own_file(top.f_code.co_filename):  # a library is being imported
        return
    caller = sys.modules.get(_called_from())
    if is_own_file(getattr(caller, "__file__", None) or "") or run.folder.has_changes:
        run.refuse(f"starts the program {program!r}")


def _called_from() -> str:
    """The module that asked for what is being audited."""
    names = (
        f.f_globals.get("__name__") for f, _ in traceback.walk_stack(sys._getframe())
    )
    return next((str(n) for n in names if n not in (__name__, "subprocess", "os")), "")


_Folder = ScratchFolder
_REDIRECTED: list[tuple[Any, str, Function]] = [
    *((owner, "open", _Folder.open) for owner in (builtins, io)),
    (os, "open", _Folder.open_with_flags),
    *((os, name, _Folder.read) for name in ("stat", "lstat", "access", "chdir")),
    *((os, name, _Folder.read) for name in ("listxattr", "getxattr")),
    *((os.path, name, _Folder.read) for name in ("exists", "isfile", "isdir")),
    *((os, name, _Folder.update) for name in ("mkdir", "chmod", "utime", "setxattr")),
    *((os, name, _Folder.remove) for name in ("remove", "unlink", "rmdir")),
    *((os, name, _Folder.rename) for name in ("rename", "replace")),
    (os, "listdir", _Folder.list_names),
    (os, "scandir", _Folder.list_entries),
    (shutil, "rmtree", _Folder.remove),
    *((owner, "connect", _Folder.update) for owner in (sqlite3, sqlite3.dbapi2)),
    # These keep the `open` that they found when they were imported.
    (bz2, "_builtin_open", _Folder.open),
    (tarfile, "bltn_open", _Folder.open),
    (np, "savetxt", _Folder.write),
    *((np, name, _Folder.read) for name in ("loadtxt", "genfromtxt")),
]
