"""What a command prints: tables for people, or JSON and nothing else."""

from __future__ import annotations

import contextlib
import json
import math
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer

from desim.core.io.files import check_writable

Json = Annotated[bool, typer.Option("--json", help="Print JSON and nothing else.")]

_REDIRECTION = contextlib.ExitStack()
_REAL_STDOUT: list[tuple[TextIO, int]] = []  # as it was before it was discarded


def discard_stdout() -> None:
    """Discard all that is printed from now on, except by ``show``.

    That includes compiled code and workers. It lasts, because a model also prints
    when its processes are collected, and at exit.
    """
    sys.stdout.flush()
    kept = os.dup(1)
    _REAL_STDOUT.append((sys.stdout, kept))
    _REDIRECTION.callback(_REAL_STDOUT.pop)
    _REDIRECTION.callback(os.close, kept)
    _REDIRECTION.callback(os.dup2, kept, 1)
    _REDIRECTION.callback(sys.stdout.flush)
    nowhere = open(os.devnull, "w", encoding="utf-8", errors="replace")  # noqa: SIM115
    os.dup2(_REDIRECTION.enter_context(nowhere).fileno(), 1)
    _REDIRECTION.enter_context(contextlib.redirect_stdout(nowhere))


def restore_stdout() -> None:
    """Give standard output back, to a program that goes on after the command."""
    _REDIRECTION.close()


def show(data: Any, *for_people: Any, as_json: bool) -> None:
    """Print ``data`` as JSON, or else each of ``for_people`` with a blank line between.

    >>> show({"wait": float("nan")}, "no wait", as_json=True)
    {"wait": null}
    """
    if as_json:
        _print(json.dumps(plain(data), allow_nan=False))
        return
    text = "\n\n".join(str(part).strip("\n") for part in for_people if part)
    # A control character in a name must not move the cursor.
    _print("".join(c if c.isprintable() or c == "\n" else " " for c in text))


def _print(text: str) -> None:
    stream, descriptor = _REAL_STDOUT[0] if _REAL_STDOUT else (sys.stdout, 1)
    encoding = stream.encoding or "utf-8"
    text = text.encode(encoding, "replace").decode(encoding)  # it may lack a letter
    if stream is not sys.__stdout__:
        print(text, file=stream)
        return
    with (
        contextlib.suppress(BrokenPipeError),  # the reader, such as head, has enough
        open(descriptor, "w", encoding=encoding, closefd=False) as real,
    ):
        print(text, file=real)


def plain(value: Any) -> Any:
    """``value`` in JSON's types. What is NaN or infinite becomes null."""
    if hasattr(value, "columns") and hasattr(value, "iloc"):
        value = value.to_dict("records")
    elif hasattr(value, "to_dict"):
        value = value.to_dict()
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def check_target(
    path: Path | None, *suffixes: str, inputs: tuple[Any, ...] = ()
) -> None:
    """Refuse a file that could not be written, before the work and not after it."""
    if path is None:
        return
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: it must end in {' or '.join(suffixes)}")
    check_writable(path)
    if any(path.resolve() == Path(each).resolve() for each in inputs if each):
        raise ValueError(f"cannot write {path}: it is also an input")
