"""The runs behind a stand-in's report."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.core.io.progress import progress
from desim.core.model import Model
from desim.core.streams import Streams, derive_seed
from desim.running.simulator import Simulator
from desim.substitution.observations import network_run
from desim.substitution.part import Part
from desim.substitution.record import replication, watch, watcher_for
from desim.substitution.recording.arrival_scaling import NoSource
from desim.substitution.runs import RecordedRun
from surrogate.standin.delays import Delays, Durations
from surrogate.standin.fidelity import comparison as c
from surrogate.standin.fidelity.comparison import ComparedRun, FidelityReport
from surrogate.standin.fidelity.pairs import pairs_by_load
from surrogate.standin.fitted import FittedStandIn

TIMED_RUNS = 3
REPORT_STEPS = 250_000  # recorded at each load of a report, within 3 to 30 runs

_NOTES = [
    "Stays are of those who left before the end of a run. Errors are relative, but for "
    "the autocorrelation; chance alone stays under the noise 19 times in 20."
]


def runs_for_report(runs: Sequence[RecordedRun]) -> int:
    """About as many runs as were recorded, if that is not too much work."""
    steps = sum(len(passage.shape) + 3 for run in runs for passage in run.passages)
    affordable = REPORT_STEPS * len(runs) // steps if runs else 10
    return max(min(affordable, len(runs) or 10, 30), 3)


def compare_models(
    stand_in: FittedStandIn,
    models: Sequence[Model],
    part: Part,
    loads: Sequence[float],
    n: int,
    seed: int,
) -> FidelityReport:
    """Fresh runs of whole models, with the part and with its stand-in."""
    rows, notes, seconds = [], list(_NOTES), np.zeros(3)
    with progress("Comparing", len(loads) * n) as advance:
        for load in loads:
            pairs = []
            with contextlib.suppress(NoSource):
                for number, model in zip(range(n), itertools.cycle(models)):
                    own = derive_seed(seed, "compare"), number
                    watcher = watcher_for(part, None)
                    real = functools.partial(watch, model, watcher, Streams(*own), load)
                    found = c.timed(real)[0]
                    made = c.run_swapped(model, part, stand_in, Streams(*own), load)[0]
                    pairs.append((ComparedRun.of(*found), made))
                    advance()
            if not pairs:
                notes.append(
                    f"There is no load {load:g}: no process only makes arrivals."
                )
                continue
            rows += c.rows_of(load, pairs)
            if load == min(loads, key=lambda each: abs(each - 1)):
                seconds = _seconds(stand_in, models, part, [pair[0] for pair in pairs])
    speed_up = ceiling = math.nan
    if seconds.all():
        speed_up, ceiling = (seconds[0] / seconds[1:]).tolist()
        ceiling = max(ceiling, speed_up)  # the two timings have their noise
        notes.append(
            f"The whole model runs {speed_up:.2g} times as fast. With a stand-in that "
            f"only waited, it would run {ceiling:.2g} times as fast."
        )
    title = f"{part} and its stand-in, {n} runs at each factor on the arrival rate"
    return FidelityReport(title, rows, notes + _verdict(rows), speed_up, ceiling)


def compare_networks(
    stand_in: FittedStandIn, networks: Sequence[Any], n: int, seed: int
) -> FidelityReport:
    """Fresh runs of networks, whose arrivals are then sent through the stand-in."""
    runs = [
        network_run(network, Streams(derive_seed(seed, "compare", index), number), 1)
        for index, network in enumerate(networks)
        for number in range(n)
    ]
    title = "Networks and their stand-in, by the load of the busiest station"
    return compare_replays(stand_in, runs, title, seed)


def compare_replays(
    stand_in: FittedStandIn, runs: Sequence[RecordedRun], title: str, seed: int
) -> FidelityReport:
    """Recorded arrivals sent through the stand-in."""
    groups = pairs_by_load(stand_in, runs, seed)
    rows = [row for load in sorted(groups) for row in c.rows_of(load, groups[load])]
    return FidelityReport(title, rows, _NOTES + _verdict(rows))


def compare_delays(
    stand_in: Delays, models: Sequence[Model], n: int, seed: int
) -> FidelityReport:
    """The values that a delay gives, beside fresh runs of the models themselves."""
    rows, rng = [], np.random.default_rng(seed)
    for model in models:
        real = Durations.sampled(Simulator(), model, stand_in.output, n, seed)
        made = stand_in.design(model, None, None).stream(rng)
        pairs = []
        for values in np.array_split(real.values, min(10, len(real.values))):
            both = values, np.fromiter(made, float, len(values))
            one, other = (ComparedRun(np.array([0 * each, each]), 1.0) for each in both)
            pairs.append((one, other))
        rows += [r for r in c.rows_of(1, pairs) if r["measure"] != "throughput"]
    title = f"{stand_in.output!r} in {n} runs, and as the stand-in's stays"
    return FidelityReport(title, rows, _NOTES + _verdict(rows))


def _seconds(
    stand_in: FittedStandIn,
    models: Sequence[Model],
    part: Part,
    seen: Sequence[ComparedRun],
) -> Any:
    """Processor time for the original, the stand-in, and a stand-in that only waits."""
    stays = np.concatenate([each.times[1] - each.times[0] for each in seen])
    stays = np.append(stays[~np.isnan(stays)], [0.0][: int(np.isnan(stays).all())])
    idle = Delays("stay", Durations(stays, np.arange(len(stays) + 1)), {})
    seconds = np.zeros(3)
    for number, model in zip(range(TIMED_RUNS), itertools.cycle(models)):
        with replication(model, Streams(0, number)) as run:
            seconds[0] += c.timed(run)[1]
        seconds[1] += c.run_swapped(model, part, stand_in, Streams(0, number), 1)[1]
        with contextlib.suppress(TypeError, AttributeError):  # it returns nothing
            seconds[2] += c.run_swapped(model, part, idle, Streams(0, number), 1)[1]
    seconds[2] = seconds[2] or seconds[1]
    return seconds


def _verdict(rows: Sequence[dict[str, Any]]) -> list[str]:
    off = [
        f"{r['measure']} at {r['load']:g}"
        for r in c.significant_errors(rows, c.TOLERATED, 1.5)
    ]
    if not off:
        return []
    named = ", ".join(off[:12]) + f", and {len(off) - 12} more" * (len(off) > 12)
    return [f"Off by more than {c.TOLERATED:.0%} and beyond chance: {named}."]
