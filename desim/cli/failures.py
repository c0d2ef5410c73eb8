"""Print errors: one line for a usage mistake, a traceback for a failing model."""

from __future__ import annotations

import contextlib
import re
import sys
import traceback
from collections.abc import Iterable, Iterator
from typing import Any

from desim.core.errors import OWN_CODE, DesimWarning, SimulationError

MODEL_FAILED, MISTAKE = 1, 2

# The files that the user named. An error that passes through one is the model's own.
USER_FILES: set[str] = set()

_FRAME = re.compile(r'  File "(?P<file>.*)", line \d+.*\n(?:    .*\n)*')


def explain(error: Exception) -> int:
    """Print what went wrong, and return the exit status. A bug of ours is re-raised."""
    from desim.tracing.warnings import EventLimitError, NoStationsError

    if hasattr(error, "format_message"):  # from the parser of the command line
        return _mistake(error.format_message())
    in_a_run = type(error) is SimulationError and error.__cause__ is not None
    cause = error.__cause__ if in_a_run and error.__cause__ else error
    text = "".join(traceback.format_exception(cause))
    if isinstance(cause, EventLimitError):
        return _mistake(str(cause))
    if isinstance(cause, NoStationsError):
        return _mistake(f"{cause}. To run a model in a file, write file.py:name")
    files = _files(text)
    theirs = in_a_run and files and not files[-1].startswith(OWN_CODE)
    if theirs or isinstance(cause, SyntaxError) or USER_FILES & set(files):
        print(_without_our_frames(text), end="", file=sys.stderr)
        if in_a_run:
            _say("desim", str(error))
        return MODEL_FAILED
    if isinstance(error, OSError) and error.filename:
        return _mistake(f"{error.filename}: {error.strerror}")
    if isinstance(error, ValueError | TypeError | OSError | SimulationError):
        return _mistake(str(error))
    raise error


@contextlib.contextmanager
def naming_options(keywords: Iterable[str]) -> Iterator[None]:
    """Make an error that names one of these keywords name the command's option."""
    try:
        yield
    except ValueError as error:
        text = str(error).replace("dayfirst=True", "--dayfirst")
        text = text.replace("dayfirst=False", "--monthfirst")
        names = "|".join(keywords)
        text = re.sub(rf"\b({names})=(?=')", r"--\1 ", text)
        raise ValueError(re.sub(rf"\b({names})=", r"--\1", text)) from None


def show_warning(message: Any, category: type[Warning], *where: Any, **_: Any) -> None:
    """Print a warning of ours as one line, and any other with its place."""
    ours = issubclass(category, DesimWarning)
    place = "" if ours else f"{where[0]}:{where[1]}: {category.__name__}: "
    _say("warning", f"{place}{message}")


def _mistake(message: str) -> int:
    _say("desim", message)
    return MISTAKE


def _say(label: str, message: str) -> None:
    print(f"{label}: {' '.join(message.split())}", file=sys.stderr)


def _files(text: str) -> list[str]:
    return [frame["file"] for frame in _FRAME.finditer(text)]


def _without_our_frames(text: str) -> str:
    """A traceback as plain Python would show it: from the user's first frame on."""
    parts = []
    for part in re.split(r"(?m)^(?=Traceback \(most)", text):
        frames = list(_FRAME.finditer(part))
        first = next((f for f in frames if f["file"] in USER_FILES), None)
        launched = any(f["file"].startswith(OWN_CODE) for f in frames)
        start = first.start() if first and launched else 0
        for frame in reversed(frames):
            if frame.start() < start or frame["file"].startswith(OWN_CODE):
                part = part[: frame.start()] + part[frame.end() :]
        parts.append(part)
    return "".join(parts)
