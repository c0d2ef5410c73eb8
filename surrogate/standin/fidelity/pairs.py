"""Recorded runs, each beside what a stand-in makes of the same arrivals."""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from desim.substitution.networks import highest_load, is_network
from desim.substitution.runs import RecordedRun
from surrogate.standin.fidelity.comparison import ComparedRun
from surrogate.standin.fidelity.standalone import send_through
from surrogate.standin.fitted import FittedStandIn
from surrogate.standin.run import RunContext, StandInRun

Pairs = list[tuple[ComparedRun, ComparedRun]]


def pairs_by_load(
    stand_in: FittedStandIn, runs: Sequence[RecordedRun], seed: int
) -> dict[float, Pairs]:
    """By offered load, to one decimal."""
    rng = np.random.default_rng(seed)
    groups: dict[float, Pairs] = collections.defaultdict(list)
    for run in runs:
        design = stand_in.design(run.model, None, None)
        left, work = exits(functools.partial(stand_in.new_run, design=design), run, rng)
        real, length = run.times(), run.end - run.start
        made = ComparedRun(np.array([real[0], left]), length)
        load = work * real.shape[1] / length if length else math.nan
        if is_network(run.model) and run.load == 1:
            load = highest_load(run.model)
        groups[round(load, 1)] += in_pieces(ComparedRun(real, length), made, len(runs))
    return groups


def exits(
    start: Callable[[RunContext], StandInRun],
    run: RecordedRun,
    rng: np.random.Generator,
) -> tuple[Any, float]:
    """When a run's entities leave a stand-in, and the work of each."""
    traits = [dict(passage.traits) for passage in run.passages]
    return send_through(start, run.times()[0], traits, run.end, rng)


def in_pieces(real: ComparedRun, made: ComparedRun, runs: int) -> Pairs:
    """One of few long runs in pieces, by order of entry, so that its noise shows."""
    count = max(min(10 // runs, real.times.shape[1] // 200), 1)
    sides = [
        [
            ComparedRun(times, whole.length / count, deadlocked=whole.deadlocked)
            for times in np.array_split(whole.times, count, axis=1)
        ]
        for whole in (real, made)
    ]
    return list(zip(*sides, strict=True))
