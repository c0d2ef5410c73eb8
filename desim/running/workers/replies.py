"""What a worker sends back: results, and what its runs printed, warned or raised."""

from __future__ import annotations

import contextlib
import dataclasses
import io
import pickle
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from desim.running.tasks import BatchResult

MAX_WARNINGS = 100  # different ones, from one batch

Lineage = list[tuple[str, str]]

_SHOWN: dict[Any, Any] = {}  # lets Python show each warning once, as it would here
# The same for every batch, because a logging handler keeps the stream that it first saw.
_STREAMS = [io.TextIOWrapper(io.BytesIO(), "utf-8", "replace", "") for _ in range(2)]


@dataclasses.dataclass
class Reply:
    """An outcome as plain data, which any process can unpickle."""

    outcome: BatchResult
    printed: tuple[str, str] = ("", "")
    warned: list[tuple[Lineage, str, str, int]] = dataclasses.field(
        default_factory=list
    )
    raised: tuple[bytes, Lineage, str, str] | None = None

    def received(self) -> BatchResult:
        """The outcome, with the run's exception made again."""
        if self.raised is not None:
            self.outcome.error = _rebuilt(*self.raised)
        return self.outcome

    def replay(self) -> None:
        """Print and warn here, as the runs did there."""
        for text, stream in zip(self.printed, (sys.stdout, sys.stderr), strict=True):
            if text:
                print(text, end="", file=stream)
        for lineage, message, file, line in self.warned:
            category = _nearest(Warning, lineage)
            warning = category.__new__(category, message)
            warnings.warn_explicit(warning, category, file, line, registry=_SHOWN)


def reply_of(work: Callable[[], BatchResult]) -> Reply:
    """Do the work while listening to it. Only one thread at a time may do so."""
    warned: dict[tuple[Any, ...], None] = {}

    def note(message: Any, category: Any, file: str, line: int, *_: Any) -> None:
        if len(warned) < MAX_WARNINGS:
            warned[category, str(message), file, line] = None

    with (
        contextlib.redirect_stdout(_STREAMS[0]),
        contextlib.redirect_stderr(_STREAMS[1]),
        warnings.catch_warnings(record=True),
    ):
        warnings.simplefilter("always")
        warnings.showwarning = note  # type: ignore[assignment]
        reply = quiet_reply(work())
    reply.printed = _drained(_STREAMS[0]), _drained(_STREAMS[1])
    reply.warned = [(_lineage(kind), *rest) for kind, *rest in warned]  # type: ignore[misc]
    return reply


def quiet_reply(outcome: BatchResult) -> Reply:
    """The reply for work that prints nothing."""
    error, outcome.error = outcome.error, None
    if error is None:
        return Reply(outcome)
    try:
        data = pickle.dumps(error)
    except Exception:
        data = b""
    story = "".join(traceback.format_exception(error))
    return Reply(outcome, raised=(data, _lineage(type(error)), str(error), story))


def _drained(stream: Any) -> str:
    stream.flush()
    text = str(stream.buffer.getvalue().decode(errors="replace"))
    stream.seek(0)
    stream.truncate()
    return text


def _rebuilt(data: bytes, lineage: Lineage, message: str, story: str) -> BaseException:
    try:
        error: BaseException = pickle.loads(data)
    except Exception:  # a local class, or one whose __init__ takes other arguments
        error = Exception()
    if str(error) != message or not data:
        kind = _nearest(BaseException, lineage)
        try:
            error = kind.__new__(kind, message)
            error.args = (message,)
            str(error)
        except Exception:
            error = Exception(f"{lineage[0][1]}: {message}")
    error.add_note(f"In the worker:\n{story.rstrip()}")
    return error


def _lineage(kind: type) -> Lineage:
    return [(base.__module__, base.__name__) for base in kind.__mro__]


def _nearest(root: type, lineage: Lineage) -> Any:
    """The first class of a lineage that exists here, without importing anything."""
    known = {(kind.__module__, kind.__name__): kind for kind in _family(root)}
    return next(known[name] for name in lineage if name in known)


def _family(kind: type) -> Iterator[type]:
    yield kind
    children: list[type] = type.__subclasses__(kind)
    for child in children:
        yield from _family(child)
