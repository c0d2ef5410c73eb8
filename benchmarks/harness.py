"""What a benchmark is: a function that yields figures, and whose docstring says how."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from joblib import Memory

ROOT = Path(__file__).parents[1]
BUILD, DATA = ROOT / "build", ROOT.parent / "shared" / "data"

# For what no change to desim's methods can alter: true answers, and the peers' scores.
cached_on_disk = Memory(BUILD / "cache", verbose=0).cache


@dataclasses.dataclass(frozen=True)
class Figure:
    """One row of the page. ``met`` is None where there is no target."""

    what: str
    measured: str
    target: str = ""
    met: bool | None = None
    beside: str = ""  # the paper's or the peer's figure


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """A section of the page. ``run(quick)`` yields its figures."""

    title: str
    run: Callable[[bool], Iterable[Figure]]
    timed: bool
    needs: Sequence[str]


class Skip(Exception):
    """The data or the peer that a benchmark needs is not here."""


def benchmark(
    title: str, *, timed: bool = False, needs: Sequence[str] = ()
) -> Callable[[Callable[[bool], Iterable[Figure]]], Benchmark]:
    """Mark a function as a benchmark.

    A ``timed`` one runs on an idle machine. It is skipped if a package that it ``needs``
    is not installed.
    """
    return lambda run: Benchmark(title, run, timed, needs)


def public_data(name: str) -> Path:
    """The path of a public data set."""
    if not (DATA / name).exists():
        raise Skip(f"{name} is not here")
    return DATA / name


def cpu_timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result of single-process work, and the processor seconds that it took."""
    began = time.process_time()
    return work(), time.process_time() - began


def best_seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """The shortest wall time of several runs."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)
