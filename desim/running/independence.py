"""Checking that replications are independent, by making a few of them again.

Runs are not independent if one uses what an earlier one left behind, or if they all set
the same seed. Either gives a narrow interval around a wrong mean, so either is refused.
"""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np

from desim.core.errors import IdenticalRunsWarning, warn
from desim.core.global_state import holds_global_state
from desim.core.samples import Samples
from desim.running.dependencies import code_of
from desim.running.identity import repeatable
from desim.running.repeats import differing, quietly
from desim.running.runner import run_watched
from desim.running.seed_calls import SeedCall
from desim.running.tasks import Job, Repeat

RUNS_BETWEEN_CHECKS = 100
_MOST_MODELS = 20  # that are searched for identical runs
_RUNS_TO_COMPARE_SEEDS = 3


class DependentRunsError(ValueError):
    """Runs are not independent. It is no ``SimulationError``: a search must not skip it."""


class FixedSeedError(DependentRunsError):
    """Every replication sets the same seed."""


@dataclasses.dataclass
class PassedChecks:
    """The checks that one model's code has passed, for one choice of outputs."""

    largest_call: int = 0
    runs_since: int = 0
    unrepeatable: set[str] = dataclasses.field(default_factory=set)


class IndependenceChecks:
    """One simulator's checks. Many small calls share one, so that they stay cheap."""

    def __init__(self) -> None:
        self._passed: dict[int, PassedChecks] = collections.defaultdict(PassedChecks)

    def due(self, jobs: Sequence[Job], expected: Sequence[str]) -> PassedChecks | None:
        """What these models' code has passed so far, if this call is to be checked."""
        on_simpy = [job for job in jobs if not job.compiled]
        runs = sum(job.n for job in on_simpy)
        if runs < 2 or holds_global_state():  # a trace would record the repeat too
            return None
        ends = code_of(on_simpy[0].model), code_of(on_simpy[-1].model)
        passed = self._passed[hash((ends, frozenset(expected)))]
        passed.runs_since += runs
        # A larger call shows more: a leak may need many runs to have any effect.
        larger = runs >= 2 * passed.largest_call
        return passed if larger or passed.runs_since >= RUNS_BETWEEN_CHECKS else None


def check_independence(
    samples: Samples,
    jobs: Sequence[Job],
    repeat: Repeat | None,
    passed: PassedChecks,
    expected: Sequence[str],
) -> None:
    """Raise ``DependentRunsError`` unless the runs of a call are independent.

    Args:
        samples: The runs.
        jobs: What was asked for, one job a model.
        repeat: The run that was made again after the others, if any was.
        passed: What earlier checks found. It is updated if this one passes.
        expected: The outputs that matter, or none if all do.
    """
    if repeat is not None:
        job = jobs[repeat.position]._replace(start=repeat.replication, n=1)
        _check_state(job, repeat.differing, passed, expected)
    candidates = [job for job in jobs if job.n > 1 and not job.compiled][:_MOST_MODELS]
    varying = {job.position: _varying(samples, job) for job in candidates}
    identical = [j for j in candidates if varying[j.position] <= passed.unrepeatable]
    suspects = identical[:1]
    if repeat is not None and repeat.seeds and jobs[repeat.position] not in suspects:
        suspects.append(jobs[repeat.position])
    for job in suspects:
        if not job.model._may_reseed():  # `wrap` varies such seeds, unless told not to
            constant = set(samples) - _varying(samples, job) if job.n > 1 else set()
            _check_seeds(job, constant if job in identical else constant & {*expected})
    if identical and len(identical) == len(candidates):
        _warn_of_identical_runs(samples, identical[0])
    passed.largest_call = max(passed.largest_call, sum(job.n for job in jobs))
    passed.runs_since = 0


def _check_state(
    job: Job, differ: Sequence[str], passed: PassedChecks, expected: Sequence[str]
) -> None:
    names = [name for name in differ if name in (expected or differ)]
    names = [name for name in names if name not in passed.unrepeatable]
    if leaked := repeatable(job, names):
        raise DependentRunsError(
            f"the runs of {job.model!r} depend on one another: replication {job.start} "
            f"gave another {leaked[0]!r} when it was repeated after the others. A run "
            "uses what earlier runs left in a module variable, a class or a file, "
            "such as a list of waits. Make that inside the run, or reset it there"
        )
    passed.unrepeatable.update(names)


def _check_seeds(job: Job, constant: set[str]) -> None:
    """Refuse a seed that the replications all set, if the outputs depend on it.

    A library may fix a seed for an algorithm of its own, unless one of the ``constant``
    outputs comes from it.
    """
    first = job.part(0, 1)
    with quietly():
        block, calls = run_watched(first)
        suspects = {c for c in calls if c.is_global or c.by_user or constant}
        fixed = _fixed_calls(job, suspects)
        users = {call for call in fixed if call.is_global or call.by_user}
        for changing, outputs in [(users, set(block.outputs)), (fixed, constant)]:
            if changing and outputs:
                other = run_watched(first, changing)[0]
                names = [
                    n for n in differing(block.run(0), other.run(0)) if n in outputs
                ]
                if names and not other.errors and (names := repeatable(first, names)):
                    raise _fixed_seed(job, min(changing), names[0])


def _fixed_calls(job: Job, calls: set[SeedCall]) -> set[SeedCall]:
    """Those calls of the first run that later runs make too, never with another seed.

    One later run is not enough: seeds that are drawn from the streams may agree by chance.
    """
    repeated: set[SeedCall] = set()
    for skip in range(1, 1 + _RUNS_TO_COMPARE_SEEDS):
        if calls:
            later = run_watched(job.part(skip, 1))[1]
            varied = {call.place for call in later - calls}
            calls = {call for call in calls if call.place not in varied}
            repeated |= later
    return calls & repeated


def _fixed_seed(job: Job, call: SeedCall, output: str) -> FixedSeedError:
    return FixedSeedError(
        f"every replication of {job.model!r} calls {call}, so all draw the same random "
        f"numbers for {output!r}. Remove the seed, or draw from streams[...]. If those "
        "numbers are meant to be the same, as for a fixed layout, draw them once: "
        "outside run(), or in a function under @functools.cache that returns them"
    )


def _varying(samples: Samples, job: Job) -> set[str]:
    """The outputs in which a model's runs are not all equal."""
    names = set()
    for name in samples:
        runs = samples.table(name)[job.position, : job.n]
        if not ((runs == runs[0]) | np.isnan(runs) & np.isnan(runs[0])).all():
            names.add(name)
    return names


def _warn_of_identical_runs(samples: Samples, job: Job) -> None:
    """Warn if wrapped code never varies: it may set a seed that desim cannot see."""
    values = [samples.table(name)[job.position, 0] for name in samples]
    # A few whole numbers can be equal by chance.
    clear = job.n >= 5 or any(np.any(value > np.floor(value)) for value in values)
    if values and clear and job.model._may_reseed():
        warn(
            "all replications are identical, so the interval has no width. If the model "
            "is random, it sets its own seed: let it take a seed argument (see "
            "seed_argument in desim.wrap), or remove the call that seeds it",
            IdenticalRunsWarning,
        )
