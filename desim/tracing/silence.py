"""Running a model without its prints."""

from __future__ import annotations

import atexit
import contextlib
import functools
import os
from collections.abc import Iterator
from typing import TextIO


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Discard what a block prints. What replaces stdout is a real text file."""
    with contextlib.redirect_stdout(_null_file()):
        yield


@functools.cache
def _null_file() -> TextIO:
    """Never closed, because a logging handler keeps the stream that it first saw."""
    file = open(os.devnull, "w", encoding="utf-8", errors="replace")  # noqa: SIM115
    atexit.register(file.close)
    return file
