"""The checks that end a fit, and that try a stand-in on a new design."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from desim.substitution.checking.endless import counting_events
from desim.substitution.part import Part
from desim.substitution.runs import RecordedRun
from surrogate.standin.fidelity import comparison as c
from surrogate.standin.fidelity.comparison import ComparedRun
from surrogate.standin.fidelity.pairs import Pairs, exits, in_pieces, pairs_by_load
from surrogate.standin.fitted import Evidence, FittedStandIn
from surrogate.standin.run import RunContext, StandInRun

CHECKED_RUNS, CHECKED_PASSAGES = 40, 150_000
CHECKED = ("throughput", c.MEAN, c.TAIL)
WEIGHED_PASSAGES = 60_000
RELEVANT = 0.25  # of the records, the share that teaches the stays at any one load
MOST_WORTH = 10_000  # passages; from any number, a fitted rule errs as theirs would
REPEATS = 6  # of a pilot run's arrivals
TOO_FAR = 0.1  # from a pilot run, as for a swap


def check_fit(
    stand_in: FittedStandIn, runs: Sequence[RecordedRun], part: Part | None, advice: str
) -> list[str]:
    """Repeat recorded runs with the stand-in; a sentence if its stays are not theirs."""
    # Spells answer to what the part does, so only their arrivals can be repeated.
    if part is None or math.isnan(runs[0].load):
        return _flaws(_open_loop(stand_in, runs), advice)
    # That is far quicker, and enough for queues that need nothing else and pass it.
    ties = stand_in.findings.competing | stand_in.findings.exchanged
    is_alone = stand_in.method == "replay" and not ties
    if is_alone and not _flaws(_open_loop(stand_in, runs), advice):
        return []
    return _flaws(_repeats(stand_in, runs, part), advice)


def _flaws(pairs: Pairs, advice: str) -> list[str]:
    rows = [r for r in c.rows_of(1, pairs) if r["measure"] in CHECKED]
    deadlocked = any(made.deadlocked for _, made in pairs)
    wrong = rows[::-1] if deadlocked else c.significant_errors(rows, c.TOLERATED, 2.0)
    return [
        f"on the runs that it learned from, the stand-in's {row['measure']} is "
        f"{row['stand-in']:.4g} and the original's {row['original']:.4g}. {advice}"
        for row in wrong[:1]
    ]


def check_design(
    stand_in: FittedStandIn, design: Any, runs: Sequence[RecordedRun]
) -> Evidence:
    """Compare the stays in pilot runs with what the stand-in makes of their arrivals.

    It gets those several times, which shows how far chance can go. It then rests on as
    many passages as would give a mean stay with the error that it shows.
    """
    real = ComparedRun.of(runs)
    made = repeated_measures(functools.partial(stand_in.new_run, design=design), runs)
    passages, outside = float(real.times.shape[1]), []
    for name in CHECKED:
        own, true = np.array([each[name] for each in made]), real.measures()[name]
        error, chance = abs(own.mean() - true), own.std(ddof=1)
        if name == c.MEAN and chance:
            passages /= 1 + (error / chance) ** 2
        if error > max(TOO_FAR * true, 5 * chance):
            outside.append(
                f"in a pilot run its {name} is {own.mean():.4g}, and the original's "
                f"{true:.4g}"
            )
    return Evidence(passages, outside[:1])


def worth_on_records(stand_in: FittedStandIn, runs: Sequence[RecordedRun]) -> float:
    """How many passages would give a mean stay as far off as a stand-in's is on these.

    It takes the runs of the first model.
    """
    runs = [run for run in runs if run.model == runs[0].model]
    runs = runs[:: sum(len(run.passages) for run in runs) // WEIGHED_PASSAGES + 1]
    return check_design(
        stand_in, stand_in.design(runs[0].model, None, None), runs
    ).passages


def worth_at_any_load(passages: float) -> float:
    """What a stand-in that is not exact counts for, given its worth on its records."""
    return min(RELEVANT * passages, MOST_WORTH)


def repeated_measures(
    start: Callable[[RunContext], StandInRun], runs: Sequence[RecordedRun]
) -> list[dict[str, float]]:
    """The stays and throughput of a stand-in, each time that it gets some arrivals."""
    rng, real, found = np.random.default_rng(0), ComparedRun.of(runs), []
    for _ in range(REPEATS):
        left = [exits(start, run, rng)[0] for run in runs]
        times = np.array([real.times[0], np.concatenate(left)])
        found.append(ComparedRun(times, real.length).measures())
    return found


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


def _repeats(stand_in: FittedStandIn, runs: Sequence[RecordedRun], part: Part) -> Pairs:
    """Some recorded replications beside their repeats, in pieces."""
    groups = itertools.groupby(runs, lambda run: (run.seed, run.replication))
    replications = [list(group) for _, group in groups]
    affordable = CHECKED_PASSAGES * len(runs) // sum(len(r.passages) for r in runs)
    size = min(max(affordable, 4), CHECKED_RUNS, len(replications))
    pieces = []
    for index in range(size):
        own = replications[index * len(replications) // size]
        first = own[0]
        assert first.model is not None
        with counting_events(first.events) as count:
            how = first.model, part, stand_in, first.streams, first.load
            made = c.run_swapped(*how)[0]
        if count.events > count.most:  # substitute will say so
            break
        real = ComparedRun.of(own)
        if made.length > real.length / 2:  # else it failed; substitute will say why
            pieces += in_pieces(real, made, len(replications))
    return pieces
