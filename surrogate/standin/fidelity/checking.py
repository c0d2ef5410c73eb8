"""The runs behind a stand-in's report, and behind the check that ends a fit."""

from __future__ import annotations

import collections
import contextlib
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.core.model import Model
from desim.core.progress import progress
from desim.core.streams import Streams, derive_seed
from desim.running.simulator import Simulator
from desim.substitution.networks import is_network
from desim.substitution.observations import network_run
from desim.substitution.part import Part
from desim.substitution.passages import Run
from desim.substitution.pilot import pilot_runs
from desim.substitution.record import replication, watch, watcher_for
from desim.substitution.recording.arrival_scaling import NoSource
from surrogate.standin.delays import Delays, Durations
from surrogate.standin.fidelity import comparison as c
from surrogate.standin.fidelity.comparison import Comparison, Outcome
from surrogate.standin.fidelity.open_loop import send_through
from surrogate.standin.fitted import FittedStandIn

Pairs = list[tuple[Outcome, Outcome]]

TOLERATED = 0.08  # a larger error, if beyond chance, is worth a warning or a note
CHECKED_RUNS, CHECKED_PASSAGES = 40, 150_000
CHECKED = ("throughput", c.MEAN, c.TAIL)
TIMED_RUNS = 3
REPORT_STEPS = 250_000  # recorded at each load of a report, within 3 to 30 runs
OUTPUT_RUNS, OUTPUT_CHANCE = 4, 2.5  # strict, since a model may have many outputs

_NOTES = [
    "Stays are of those who left before the end of a run. Errors are relative, but for "
    "the autocorrelation; chance alone stays under the noise 19 times in 20."
]


def check_fit(
    stand_in: FittedStandIn, runs: Sequence[Run], part: Part | None, advice: str
) -> tuple[list[str], dict[str, str]]:
    """Repeat recorded runs with the stand-in.

    Returns a sentence if its stays are not theirs, or else a phrase for each output of
    the model that is off.
    """
    if part and not math.isnan(runs[0].load):
        pairs, wholes = _repeats(stand_in, runs, part)
    else:  # spells answer to what the part does, so only their arrivals can be repeated
        pairs, wholes = _open_loop(stand_in, runs), []
        if part and (model := runs[0].model):
            design = stand_in.design(model, part, stand_in.features)
            plain = pilot_runs(model, part, stand_in.features)
            if found := check_design(stand_in, design, plain):
                return [f"with the model's own arrivals, {found[0]}. {advice}"], {}
        if part and stand_in.reproduced:
            wholes = _repeats(stand_in, _plain_runs(stand_in, runs, part), part)[1]
    rows = [r for r in c.rows_of(1, pairs) if r["measure"] in CHECKED]
    deadlocked = any(made.deadlocked for _, made in pairs)
    if wrong := rows[::-1] if deadlocked else c.doubtful(rows, TOLERATED, 2.0):
        row = wrong[0]
        return [
            f"on the runs that it learned from, the stand-in's {row['measure']} is "
            f"{row['stand-in']:.4g} and the original's {row['original']:.4g}. {advice}"
        ], {}
    rows = c.rows_of(1, wholes) if len(wholes) >= OUTPUT_RUNS else []
    return [], {
        name: f"{name!r} is {row['stand-in']:.4g}, not {row['original']:.4g}"
        for row in c.doubtful(rows, TOLERATED, OUTPUT_CHANCE)
        if (name := row["measure"].removeprefix("output ")) != row["measure"]
    }


def check_design(
    stand_in: FittedStandIn, design: Any, runs: Sequence[Run]
) -> list[str]:
    """A phrase if the stand-in's stays are far from those of a pilot run's arrivals."""
    rng = np.random.default_rng(0)
    pairs = [p for run in runs for p in _sent(stand_in, design, run, len(runs), rng)[0]]
    rows = [row for row in c.rows_of(1, pairs) if row["measure"] in CHECKED]
    return [
        f"in a pilot run its {row['measure']} is {row['stand-in']:.4g}, and the "
        f"original's {row['original']:.4g}"
        for row in c.doubtful(rows, 2 * TOLERATED, 2.0)[:1]
    ]


def error_on_records(stand_in: FittedStandIn, runs: Sequence[Run]) -> float:
    """The largest relative error of the stays and throughput, on recorded arrivals."""
    rows = c.rows_of(1, _open_loop(stand_in, runs))
    return max(abs(row["error"]) for row in rows if row["measure"] in CHECKED)


def _open_loop(stand_in: FittedStandIn, runs: Sequence[Run]) -> Pairs:
    step = sum(len(run.passages) for run in runs) // CHECKED_PASSAGES + 1
    return [
        pair for own in _replays(stand_in, runs[::step], 0).values() for pair in own
    ]


def _plain_runs(stand_in: FittedStandIn, runs: Sequence[Run], part: Part) -> list[Run]:
    """Some recorded replications again, with the models' own arrivals."""
    count = min(max(runs_for_report(runs), OUTPUT_RUNS), len(runs))
    found = []
    for run in (runs[index * len(runs) // count] for index in range(count)):
        assert run.model is not None
        watcher = watcher_for(part, stand_in.features)
        real = functools.partial(watch, run.model, watcher, run.streams)
        found += c.timed(real)[0][0]
    return found


def _repeats(
    stand_in: FittedStandIn, runs: Sequence[Run], part: Part
) -> tuple[Pairs, Pairs]:
    """Some recorded replications beside their repeats: in pieces, and whole."""
    groups = itertools.groupby(runs, lambda run: (run.seed, run.replication))
    replications = [list(group) for _, group in groups]
    affordable = CHECKED_PASSAGES * len(runs) // sum(len(r.passages) for r in runs)
    count = min(max(affordable, 4), CHECKED_RUNS, len(replications))
    pieces, wholes = [], []
    for index in range(count):
        own = replications[index * len(replications) // count]
        first = own[0]
        assert first.model is not None
        made = c.run_swapped(first.model, part, stand_in, first.streams, first.load)[0]
        real = Outcome.of(own, first.outputs)
        if made.length > real.length / 2:  # else it failed; substitute will say why
            pieces += _cut(real, made, len(replications))
            wholes.append((real, made))
    return pieces, wholes


def runs_for_report(runs: Sequence[Run]) -> int:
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
                    made = c.run_swapped(model, part, stand_in, Streams(*own), load)[0]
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
    speed_up = ceiling = math.nan
    if seconds.all():
        speed_up, ceiling = (seconds[0] / seconds[1:]).tolist()
        ceiling = max(ceiling, speed_up)  # the two timings have their noise
        notes.append(
            f"The whole model runs {speed_up:.2g} times as fast. With a stand-in that "
            f"only waited, it would run {ceiling:.2g} times as fast."
        )
    title = f"{part} and its stand-in, {n} runs at each factor on the arrival rate"
    return Comparison(title, rows, notes + _verdict(rows), speed_up, ceiling)


def compare_networks(
    stand_in: FittedStandIn, networks: Sequence[Any], n: int, seed: int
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
    stand_in: FittedStandIn, runs: Sequence[Run], title: str, seed: int
) -> Comparison:
    """Recorded arrivals sent through the stand-in."""
    groups = _replays(stand_in, runs, seed)
    rows = [row for load in sorted(groups) for row in c.rows_of(load, groups[load])]
    return Comparison(title, rows, _NOTES + _verdict(rows))


def compare_delays(
    stand_in: Delays, models: Sequence[Model], n: int, seed: int
) -> Comparison:
    """The values that a delay gives, beside fresh runs of the models themselves."""
    rows, rng = [], np.random.default_rng(seed)
    for model in models:
        real = Durations.sampled(Simulator(), model, stand_in.output, n, seed)
        made = stand_in.design(model, None, None).stream(rng)
        pairs = []
        for values in np.array_split(real.values, min(10, len(real.values))):
            both = values, np.fromiter(made, float, len(values))
            one, other = (Outcome(np.array([0 * each, each]), 1.0) for each in both)
            pairs.append((one, other))
        rows += [r for r in c.rows_of(1, pairs) if r["measure"] != "throughput"]
    title = f"{stand_in.output!r} in {n} runs, and as the stand-in's stays"
    return Comparison(title, rows, _NOTES + _verdict(rows))


def _replays(
    stand_in: FittedStandIn, runs: Sequence[Run], seed: int
) -> dict[float, Pairs]:
    """By offered load, to one decimal."""
    rng = np.random.default_rng(seed)
    groups: dict[float, Pairs] = collections.defaultdict(list)
    for run in runs:
        design = stand_in.design(run.model, None, None)
        pairs, load = _sent(stand_in, design, run, len(runs), rng)
        if is_network(run.model) and run.load == 1:
            load = max(run.model.loads.values())  # type: ignore[union-attr]
        groups[round(load, 1)] += pairs
    return groups


def _sent(
    stand_in: FittedStandIn, design: Any, run: Run, runs: int, rng: np.random.Generator
) -> tuple[Pairs, float]:
    """One of some runs beside what the stand-in makes of its arrivals, and its load."""
    real, traits = run.times(), [passage.traits for passage in run.passages]
    start = functools.partial(stand_in.inside, design=design)
    left, work = send_through(start, real[0], traits, run.end, rng)
    length, made = run.end - run.start, np.array([real[0], left])
    load = work * real.shape[1] / length if length else math.nan
    return _cut(Outcome(real, length), Outcome(made, length), runs), load


def _cut(real: Outcome, made: Outcome, runs: int) -> Pairs:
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


def _seconds(
    stand_in: FittedStandIn,
    models: Sequence[Model],
    part: Part,
    seen: Sequence[Outcome],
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
    off = [f"{r['measure']} at {r['load']:g}" for r in c.doubtful(rows, TOLERATED, 1.5)]
    if not off:
        return []
    return [f"Off by more than {TOLERATED:.0%} and beyond chance: {', '.join(off)}."]
