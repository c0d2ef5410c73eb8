"""Making a replication a second time, and comparing its outputs with the first."""

from __future__ import annotations

import contextlib
import datetime
import logging
import sys
import time
import types
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from desim.core.introspection.user_code import is_users

# Platforms may differ in the last bits of a logarithm or a sum.
RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 1e-9, 1e-12


def differing(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """The outputs in which two runs differ. One that is absent counts as NaN.

    >>> differing({"a": 0.1 + 0.2, "b": [1, 2]}, {"a": 0.3, "b": [1], "c": np.nan})
    ['b']
    """
    return [
        name
        for name in {**first, **second}
        if not _agree(first.get(name, np.nan), second.get(name, np.nan))
    ]


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Discard prints, logs and warnings, which the user has seen from the first run."""
    out, err = _Muted(sys.stdout), _Muted(sys.stderr)
    level = logging.root.manager.disable
    logging.disable()
    try:
        with (
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            warnings.catch_warnings(action="ignore"),
        ):
            yield
    finally:
        logging.disable(level)
        out.muted = err.muted = False


class _Muted:
    """A stream that can be heard again later, since a logging handler may have kept it."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.muted = stream, True

    def write(self, text: str) -> int:
        return len(text) if self.muted else int(self.stream.write(text))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextlib.contextmanager
def slow_clock(seconds: float) -> Iterator[None]:
    """Pause the first two times that the user's code reads a clock, so timings change."""
    pauses = [seconds] * 2

    def profile(frame: types.FrameType, event: str, function: Any) -> None:
        if (
            event == "c_call"
            and pauses
            and _is_clock(function)
            and is_users(frame.f_globals)
        ):
            time.sleep(pauses.pop())

    outer = sys.getprofile()
    sys.setprofile(profile)
    try:
        yield
    finally:
        sys.setprofile(outer)


def _is_clock(function: Any) -> bool:
    owner = getattr(function, "__self__", None)
    return owner is time or owner is datetime.datetime


def _agree(a: Any, b: Any) -> bool:
    return np.shape(a) == np.shape(b) and np.allclose(
        a, b, rtol=RELATIVE_TOLERANCE, atol=ABSOLUTE_TOLERANCE, equal_nan=True
    )
