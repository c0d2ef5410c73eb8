"""The one progress bar: on a terminal only, and only for work that takes a while."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

QUIET_SECONDS = 0.5

_SHOWING = threading.Lock()  # inner loops stay quiet while an outer one holds this


@contextlib.contextmanager
def progress(label: str, total: float | None) -> Iterator[Callable[..., None]]:
    """Yield ``advance(amount=1)``, which moves a bar with the time left."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (on_terminal and _SHOWING.acquire(blocking=False)):
        yield lambda amount=1: None
        return
    began, done = time.monotonic(), 0.0
    bar: Any = None

    def advance(amount: float = 1) -> None:
        nonlocal bar, done
        done += amount
        if bar is None and time.monotonic() - began > QUIET_SECONDS:
            bar = _start(label, total, done)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()
        _SHOWING.release()


def _start(label: str, total: float | None, done: float) -> Any:
    from rich import progress as bars
    from rich.console import Console

    bar = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task(label, total=total, completed=int(done))
    bar.start()
    return bar
