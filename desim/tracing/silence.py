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
    """Discard what a block prints. The stand-in for stdout is a real text file."""
    with contextlib.redirect_stdout(_nowhere()):
        yield


@functools.cache
def _nowhere() -> TextIO:
    """Never closed, because a logging handler keeps the stream that it first saw."""
    nowhere = open(os.devnull, "w", encoding="utf-8", errors="replace")  # noqa: SIM115
    atexit.register(nowhere.close)
    return nowhere
