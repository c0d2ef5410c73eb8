"""The checks that end a fit, and that try a stand-in on a new design."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.substitution.part import Part
from desim.substitution.passages import RecordedRun
from desim.substitution.pilot import pilot_runs
from desim.substitution.record import watch, watcher_for
from surrogate.standin.fidelity import comparison as c
from surrogate.standin.fidelity.comparison import ComparedRun
from surrogate.standin.fidelity.pairs import Pairs, exits, in_pieces, pairs_by_load
from surrogate.standin.fidelity.reports import runs_for_report
from surrogate.standin.fitted import FittedStandIn

CHECKED_RUNS, CHECKED_PASSAGES = 40, 150_000
CHECKED = ("throughput", c.MEAN, c.TAIL)
REPEATS = 6  # of a pilot run's arrivals
OUTPUT_RUNS, OUTPUT_CHANCE = 4, 2.5  # strict, since a model may have many outputs


def check_fit(
    stand_in: FittedStandIn, runs: Sequence[RecordedRun], part: Part | None, advice: str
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
    if wrong := rows[::-1] if deadlocked else c.doubtful(rows, c.TOLERATED, 2.0):
        row = wrong[0]
        return [
            f"on the runs that it learned from, the stand-in's {row['measure']} is "
            f"{row['stand-in']:.4g} and the original's {row['original']:.4g}. {advice}"
        ], {}
    rows = c.rows_of(1, wholes) if len(wholes) >= OUTPUT_RUNS else []
    return [], {
        name: f"{name!r} is {row['stand-in']:.4g}, not {row['original']:.4g}"
        for row in c.doubtful(rows, c.TOLERATED, OUTPUT_CHANCE)
        if (name := row["measure"].removeprefix("output ")) != row["measure"]
    }


def check_design(
    stand_in: FittedStandIn, design: Any, runs: Sequence[RecordedRun]
) -> list[str]:
    """A phrase if the stays in pilot runs are not what the stand-in makes of them.

    The stand-in gets their arrivals several times, which shows how far chance can go.
    """
    if not runs:
        return []
    rng, start = (
        np.random.default_rng(0),
        functools.partial(stand_in.inside, design=design),
    )
    real, made = ComparedRun.of(runs), []
    for _ in range(REPEATS):
        left = [exits(start, run, rng)[0] for run in runs]
        times = np.array([real.times[0], np.concatenate(left)])
        made.append(ComparedRun(times, real.length).measures())
    for name in CHECKED:
        own, true = np.array([each[name] for each in made]), real.measures()[name]
        if abs(own.mean() - true) > max(2 * c.TOLERATED * true, 5 * own.std(ddof=1)):
            return [
                f"in a pilot run its {name} is {own.mean():.4g}, and the original's "
                f"{true:.4g}"
            ]
    return []


def error_on_records(stand_in: FittedStandIn, runs: Sequence[RecordedRun]) -> float:
    """The largest relative error of the stays and throughput, on recorded arrivals."""
    rows = c.rows_of(1, _open_loop(stand_in, runs))
    return max(abs(row["error"]) for row in rows if row["measure"] in CHECKED)


def _open_loop(stand_in: FittedStandIn, runs: Sequence[RecordedRun]) -> Pairs:
    step = sum(len(run.passages) for run in runs) // CHECKED_PASSAGES + 1
    return [
        pair
        for own in pairs_by_load(stand_in, runs[::step], 0).values()
        for pair in own
    ]


def _plain_runs(
    stand_in: FittedStandIn, runs: Sequence[RecordedRun], part: Part
) -> list[RecordedRun]:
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
    stand_in: FittedStandIn, runs: Sequence[RecordedRun], part: Part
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
        real = ComparedRun.of(own, first.outputs)
        if made.length > real.length / 2:  # else it failed; substitute will say why
            pieces += in_pieces(real, made, len(replications))
            wholes.append((real, made))
    return pieces, wholes
