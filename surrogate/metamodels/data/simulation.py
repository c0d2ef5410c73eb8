"""Simulating training data, so that a few failed runs do not end a training."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

from desim.core.errors import SimulationError
from desim.core.evaluator import Models
from desim.core.model import Model, as_models
from desim.core.samples import Samples
from desim.optimize.problem.simulated import recording_errors
from desim.running.simulator import Simulator

MAX_FAILED_SHARE = 0.05
TRIALS = 3


def training_runs(
    simulator: Simulator, models: Models, n: int | Sequence[int], **options: Any
) -> Samples:
    """As ``simulator.sample``, but a run that raises is recorded as a failure.

    Many failures would bias a surrogate, so they are refused unless the simulator was
    made with ``on_error="record"``.
    """
    is_wanted = getattr(simulator, "on_error", None) == "record"
    if not is_wanted:
        _require_one_run(simulator, as_models(models)[0])
    with recording_errors(simulator):
        samples = simulator.sample(models, n, **options)
    failed, runs = len(samples.failures), int(samples.counts.sum())
    if failed > max(MAX_FAILED_SHARE * runs, 1) and not is_wanted:
        raise SimulationError(
            f"{failed:,} of {runs:,} runs failed, which is too many to leave out. Mend "
            'the model, or pass on_error="record" to Simulator (--on-error record to '
            f"desim fit) to learn from the others. The first: {samples.failures[0]}"
        )
    return samples


def _require_one_run(simulator: Simulator, models: Sequence[Model]) -> None:
    """Raise a broken model's own error at once, and not after all the runs."""
    uncounted = copy.copy(simulator)
    for trial in range(TRIALS):
        try:
            uncounted.sample(models[trial * len(models) // TRIALS], 1, seed=trial)
            return
        except SimulationError:
            if trial == TRIALS - 1:
                raise
