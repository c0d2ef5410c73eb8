"""Correcting the speed of a D-GGMM for one design, at each level of occupancy.

The graph network gets a design's rate of departures right to a few percent, and a queue
magnifies that error. Two things are known better than that. A full part works at the rate
of its bottleneck, and a pilot run shows the mean stay at one load. So the process runs on
a clock of its own, whose speed depends on how many are inside and is set to match both.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from desim.core.types import Array
from desim.substitution.runs import RecordedRun
from surrogate.standin.fidelity.checking import repeated_measures
from surrogate.standin.fidelity.comparison import MEAN, ComparedRun
from surrogate.standin.fidelity.standalone import closed_loop_throughput
from surrogate.standin.generative.embedding import EmbeddedDesign
from surrogate.standin.generative.events import Events
from surrogate.standin.run import RunContext, StandInRun

Start = Callable[[RunContext, EmbeddedDesign], StandInRun]

FULL = (4, 12)  # occupancies at which a part is full, in critical numbers of entities
RUNS, DEPARTURES = 4, 3_000  # that measure the process's rate at each of those
USUAL_ERROR = 0.03  # of the network's rate; noisier evidence moves it less
FEWEST_FULL = 1_000  # departures from a full part that show what limits it
NEAR_CAPACITY = 0.04  # an open part is fullest when it is slow, which costs some 2%
NUDGE = 1.1  # a change of speed that shows how the mean stay responds


def critical_number(raw_time: float, bottleneck: float) -> float:
    """About how many entities keep the bottleneck busy, if nothing varies."""
    return 1 + raw_time / bottleneck if bottleneck else math.inf


def bottleneck_is_capacity(
    runs: Sequence[Events], scales: Sequence[tuple[float, float]]
) -> bool:
    """Whether full parts worked at their bottleneck's rate, as a blocked one does not.

    A part that is still filling up favours newcomers, so each run counts only until
    the last time that it was not full.
    """
    departures, possible = 0, 0.0
    for run, (raw_time, bottleneck) in zip(runs, scales, strict=True):
        full = run.counts >= FULL[0] * critical_number(raw_time, bottleneck)
        full[np.flatnonzero(~full).max(initial=0) :] = False
        if full.any():
            departures += run.departs[full].sum()
            possible += run.gaps[full].sum() / bottleneck
    return bool(
        departures >= FEWEST_FULL and abs(departures / possible - 1) < NEAR_CAPACITY
    )


def match_capacity(start: Start, design: EmbeddedDesign) -> EmbeddedDesign:
    """Set the speeds at which the full process keeps the pace of its bottleneck."""
    critical = critical_number(design.raw_time, design.bottleneck)
    if critical == math.inf:
        return design
    rng, speeds = np.random.default_rng(0), {critical: 1.0}
    for count in (round(multiple * critical) for multiple in FULL):
        rates = [
            closed_loop_throughput(
                lambda context: start(context, design), count, DEPARTURES, rng
            )
            for _ in range(RUNS)
        ]
        errors = np.log(np.array(rates) * design.bottleneck)
        speeds[count] = _correction(errors.mean(), errors.std(ddof=1) / RUNS**0.5)
    return dataclasses.replace(design, speeds=speeds)


def match_stays(
    start: Start, design: EmbeddedDesign, pilot: Sequence[RecordedRun]
) -> EmbeddedDesign:
    """Set the speed of a busy part that is not full, by the mean stay in a pilot."""
    critical = critical_number(design.raw_time, design.bottleneck)

    def at(speed: float) -> EmbeddedDesign:
        own = {critical: speed}
        if 3 < critical < math.inf:  # with few inside, the raw time decides
            own[critical / 3] = 1.0
        return dataclasses.replace(design, speeds={**design.speeds, **own})

    def log_stays(tried: EmbeddedDesign) -> Array:
        found = repeated_measures(lambda context: start(context, tried), pilot)
        return np.log([each[MEAN] for each in found])

    plain, faster = log_stays(design), log_stays(at(NUDGE))
    elasticity = (faster.mean() - plain.mean()) / math.log(NUDGE)
    if not elasticity < -0.3:  # the pilot was seldom that busy
        return design
    error = plain.mean() - math.log(ComparedRun.of(pilot).measures()[MEAN])
    return at(_correction(error / elasticity, plain.std(ddof=1) / -elasticity))


def _correction(error: float, noise: float) -> float:
    """The factor that undoes an error in the log rate, shrunk for its standard error."""
    return math.exp(-error * USUAL_ERROR**2 / (USUAL_ERROR**2 + noise**2))
