"""The runs behind a stand-in's report, and behind the check that ends a fit."""

from __future__ import annotations

import collections
import contextlib
import functools
import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from desim.core.errors import warn
from desim.core.model import Model
from desim.core.progress import progress
from desim.core.streams import Streams, derive_seed
from desim.tracing.loading import NoSource
from desim.tracing.observations import is_network, network_run
from desim.tracing.part import Part
from desim.tracing.passages import Run
from desim.tracing.recording import replication, watch, watcher_for
from surrogate.standin import comparison as c
from surrogate.standin.comparison import Comparison, Outcome
from surrogate.standin.replay import replay

if TYPE_CHECKING:
    from surrogate.standin.standin import StandIn

TOLERATED = 0.08  # a larger error, if beyond chance, is worth a warning or a note
CHECKED_RUNS, CHECKED_PASSAGES = 40, 150_000
CHECKED = ("throughput", c.MEAN, c.TAIL)
TIMED_RUNS = 3
OUTPUT_RUNS, OUTPUT_CHANCE = 8, 2.5  # strict, since a model may have many outputs

_NOTES = [
    "Stays are of those who left before the end of a run. Errors are relative, but for "
    "the autocorrelation; chance alone stays under the noise 19 times in 20."
]


def check_fit(
    stand_in: StandIn, runs: Sequence[Run], part: Part | None
) -> dict[str, str]:
    """Repeat recorded runs with the stand-in, and warn if its stays are not theirs.

    If they are, it returns a phrase for each output of the model that is off.
    """
    count = CHECKED_PASSAGES * len(runs) // sum(len(run.passages) for run in runs)
    pairs, wholes = [], []
    if part is None:
        pairs = [pair for own in _replays(stand_in, runs, 0).values() for pair in own]
    else:
        groups = itertools.groupby(runs, lambda r: (r.seed, r.replication))
        replications = [list(group) for _, group in groups]
        step = len(replications) / min(max(count, 4), CHECKED_RUNS, len(replications))
        for own in (
            replications[int(i)] for i in np.arange(0, len(replications), step)
        ):
            first, model = own[0], own[0].model
            assert model is not None
            made = _swapped(stand_in, model, part, first.streams, first.load)[0]
            real = Outcome.of(own, first.outputs)
            if made.length > real.length / 2:  # else it failed; substitute will say why
                pairs += _cut(real, made, len(replications))
                wholes.append((real, made))
    rows = [r for r in c.rows_of(1, pairs) if r["measure"] in CHECKED]
    deadlocked = any(made.deadlocked for _, made in pairs)
    for row in (rows[::-1] if deadlocked else c.doubtful(rows, TOLERATED, 2.0))[:1]:
        warn(
            f"on the runs that it learned from, the stand-in's {row['measure']} is "
            f"{row['stand-in']:.4g} and the original's {row['original']:.4g}. The part "
            "may do what its queues cannot, such as pick the shortest of them; see "
            "stand_in.report",
            c.FidelityWarning,
        )
        return {}
    rows = c.rows_of(1, wholes) if len(wholes) >= OUTPUT_RUNS else []
    return {
        name: f"{name!r} is {row['stand-in']:.4g}, not {row['original']:.4g}"
        for row in c.doubtful(rows, TOLERATED, OUTPUT_CHANCE)
        if (name := row["measure"].removeprefix("output ")) != row["measure"]
    }


def compare_models(
    stand_in: StandIn,
    models: Sequence[Model],
    part: Part,
    loads: Sequence[float],
    n: int,
    seed: int,
) -> Comparison:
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
                    made = _swapped(stand_in, model, part, Streams(*own), load)[0]
                    pairs.append((Outcome.of(*found), made))
                    advance()
            if not pairs:
                notes.append(
                    f"There is no load {load:g}: no process only makes arrivals."
                )
                continue
            rows += c.rows_of(load, pairs)
            if load == min(loads, key=lambda each: abs(each - 1)):
                seconds = _seconds(stand_in, models, part, [pair[0] for pair in pairs])
    speed_up, ceiling = (
        (seconds[0] / seconds[1:]).tolist() if seconds.all() else [math.nan] * 2
    )
    ceiling = max(ceiling, speed_up)  # the two timings have their noise
    if seconds.all():
        notes.append(
            f"The whole model runs {speed_up:.2g} times as fast. With a stand-in that "
            f"only waited, it would run {ceiling:.2g} times as fast."
        )
    title = f"{part} and its stand-in, {n} runs at each factor on the arrival rate"
    return Comparison(title, rows, notes + _verdict(rows), speed_up, ceiling)


def compare_networks(
    stand_in: StandIn, networks: Sequence[Any], n: int, seed: int
) -> Comparison:
    """Fresh runs of networks, whose arrivals are then sent through the stand-in."""
    runs = [
        network_run(network, Streams(derive_seed(seed, "compare", index), number), 1)
        for index, network in enumerate(networks)
        for number in range(n)
    ]
    title = "Networks and their stand-in, by the load of the busiest station"
    return compare_replays(stand_in, runs, title, seed)


def compare_replays(
    stand_in: StandIn, runs: Sequence[Run], title: str, seed: int
) -> Comparison:
    """Recorded arrivals sent through the stand-in."""
    groups = _replays(stand_in, runs, seed)
    rows = [row for load in sorted(groups) for row in c.rows_of(load, groups[load])]
    return Comparison(title, rows, _NOTES + _verdict(rows))


def _replays(
    stand_in: StandIn, runs: Sequence[Run], seed: int
) -> dict[float, list[tuple[Outcome, Outcome]]]:
    """By offered load, to one decimal."""
    rng = np.random.default_rng(seed)
    groups: dict[float, list[tuple[Outcome, Outcome]]] = collections.defaultdict(list)
    for run in runs:
        plan, real = stand_in._plan(run.model), run.times()
        traits = [passage.traits for passage in run.passages]
        made = np.array([real[0], replay(plan, real[0], traits, run.end, rng)])
        length = run.end - run.start
        load = round(plan.work * real.shape[1] / length, 1) if length else math.nan
        if is_network(run.model):
            load = round(max(run.model.loads.values()), 1)  # type: ignore[union-attr]
        groups[load] += _cut(Outcome(real, length), Outcome(made, length), len(runs))
    return groups


def _cut(real: Outcome, made: Outcome, runs: int) -> list[tuple[Outcome, Outcome]]:
    """One of few long runs in pieces, by order of entry, so that its noise shows."""
    count = max(min(10 // runs, real.times.shape[1] // 200), 1)
    sides = [
        [
            Outcome(times, whole.length / count, deadlocked=whole.deadlocked)
            for times in np.array_split(whole.times, count, axis=1)
        ]
        for whole in (real, made)
    ]
    return list(zip(*sides, strict=True))


def _swapped(
    stand_in: StandIn, model: Model, part: Part, streams: Streams, load: float
) -> tuple[Outcome, float]:
    options = {"features": stand_in._features, "findings": stand_in._findings}
    return c.run_swapped(model, part, stand_in._plan(model), streams, load, **options)


def _seconds(
    stand_in: StandIn, models: Sequence[Model], part: Part, seen: Sequence[Outcome]
) -> Any:
    """Processor time for the original, the stand-in, and a stand-in that only waits."""
    idle, seconds = c.resampling_plan(seen), np.zeros(3)
    for number, model in zip(range(TIMED_RUNS), itertools.cycle(models)):
        with replication(model, Streams(0, number)) as run:
            seconds[0] += c.timed(run)[1]
        seconds[1] += _swapped(stand_in, model, part, Streams(0, number), 1)[1]
        with contextlib.suppress(TypeError, AttributeError):  # it returns nothing
            seconds[2] += c.run_swapped(model, part, idle, Streams(0, number), 1)[1]
    seconds[2] = seconds[2] or seconds[1]
    return seconds


def _verdict(rows: Sequence[dict[str, Any]]) -> list[str]:
    off = [f"{r['measure']} at {r['load']:g}" for r in c.doubtful(rows, TOLERATED, 1.5)]
    return [
        f"Off by more than {TOLERATED:.0%} and beyond chance: {', '.join(off)}."
    ] * bool(off)
