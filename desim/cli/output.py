"""What a command prints: tables for people, or JSON and nothing else."""

from __future__ import annotations

import contextlib
import json
import math
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

Json = Annotated[bool, typer.Option("--json", help="Print JSON and nothing else.")]


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Discard what a block prints, also from compiled code and from its workers."""
    from desim.tracing.silence import silenced

    sys.stdout.flush()
    kept = os.dup(1)
    try:
        with silenced():
            os.dup2(sys.stdout.fileno(), 1)
            yield
    finally:
        if sys.__stdout__ is not None:
            sys.__stdout__.flush()
        os.dup2(kept, 1)
        os.close(kept)


def show(data: Any, *for_people: Any, as_json: bool) -> None:
    """Print ``data`` as JSON, or else each of ``for_people`` with a blank line between.

    >>> show({"wait": float("nan")}, "no wait", as_json=True)
    {"wait": null}
    """
    if as_json:
        print(json.dumps(plain(data), allow_nan=False))
        return
    text = "\n\n".join(str(part).strip("\n") for part in for_people if part)
    # A name must not move the cursor, nor fail on a terminal that lacks its letters.
    text = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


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
    if not path.resolve().parent.is_dir():
        raise FileNotFoundError(
            f"cannot write {path}: there is no folder {path.parent}"
        )
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if any(path.resolve() == Path(each).resolve() for each in inputs if each):
        raise ValueError(f"cannot write {path}: it is also an input")
