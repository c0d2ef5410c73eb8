"""``desim.extract``: from traces of a model to a compiled network that is checked."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from desim.core.errors import DesimWarning, whole_number
from desim.core.io.files import PathLike
from desim.core.model import Model, as_models
from desim.core.streams import resolve_seed
from desim.extraction.checking.candidates import best_candidate, checked
from desim.extraction.checking.crowds import range_fields, range_note
from desim.extraction.checking.report import check_report
from desim.extraction.designs import (
    NO_CHANGE,
    Changes,
    DesignPlan,
    TracedDesign,
    all_runs,
    plan_designs,
)
from desim.extraction.errors import ExtractionError
from desim.extraction.estimation.building import build, refuse_early
from desim.extraction.network import ExtractedNetwork, expected_visits, with_report
from desim.extraction.sampling import PILOTS, Tracer
from desim.running.simulator import Simulator
from desim.tracing.observe import warm_up_of
from desim.wrapping.wrap import wrap

MIN_RUNS, MAX_RUNS = 2 * PILOTS, 100_000


def extract(
    model: Model | Callable[..., Any] | PathLike,
    n: int | None = None,
    *,
    seed: int | None = None,
    environment: int | None = None,
    simulator: Simulator | None = None,
) -> ExtractedNetwork:
    """Trace a SimPy model, and return a compiled network that behaves like it.

    The network is estimated from ``n`` traced runs, and checked against ``n`` fresh
    ones. Both are spread over several capacities. It is then estimated again from all.
    A design that is longer or more crowded than any that was checked fails when run.

    Args:
        model: A model, or a function or a script's path, as ``desim.wrap`` takes them.
            To leave out a warm-up, pass ``desim.observe(model, warm_up=...)``.
        n: By default as many as make 100,000 visits, within 400 runs and 500,000
            events; at least 8.
        seed: Makes the result repeatable.
        environment: Which one to extract, from 1, if the model runs several.
        simulator: What runs the model; by default a new ``Simulator``.

    Raises:
        ExtractionError: If the network would not reproduce the model.
    """
    if not isinstance(model, Model):
        if isinstance(model, type) and issubclass(model, Model):
            as_models(model)
        model = wrap(model)
    if n is not None and (n := whole_number("n", n, least=MIN_RUNS)) > MAX_RUNS:
        raise ValueError(
            f"n is {n:,}; all traces are kept, so the most is {MAX_RUNS:,}"
        )
    if environment is not None:
        environment = whole_number("environment", environment, least=1)
    seed = resolve_seed(seed)
    tracer = Tracer(model, simulator or Simulator(), environment, seed)
    warm_up, n = warm_up_of(model), n or tracer.usual_runs
    refuse_early(tracer.pilots)
    plan = plan_designs(tracer.pilots, tracer.can_set, most_jams=max(n // 4, 3))
    try:
        return _checked_network(tracer, plan, n, warm_up, seed, [])
    except ExtractionError as error:
        if not plan.to_learn:
            raise
        # The cause may be one that only long queues bring out.
        note = f"It does not hold for longer queues: {error.cause}."
        uncrowded = DesignPlan([], plan.ample, plan.ample, [])
        with contextlib.suppress(ExtractionError):
            return _checked_network(tracer, uncrowded, n, warm_up, seed, [note])
        raise


def _checked_network(
    tracer: Tracer,
    plan: DesignPlan,
    n: int,
    warm_up: float,
    seed: int,
    notes: list[str],
) -> ExtractedNetwork:
    to_learn, to_check = [NO_CHANGE, *plan.to_learn], [NO_CHANGE, *plan.to_check]
    learned = tracer.trace(to_learn, _shared(n - PILOTS, to_learn), "learn")
    learned[0].runs.extend(tracer.pilots)
    first = best_candidate(learned, warm_up, seed)
    fresh = tracer.trace(to_check, _shared(n, to_check), "check")
    check = checked(first, fresh, len(first.runs), seed)
    together = _merged([*learned, *fresh])
    final = build(together, warm_up, first.reading)
    runs = checked(final, together, math.inf, seed).runs_of_data(len(all_runs(fresh)))
    usual = [each.changes for each in together]
    fields = range_fields(final, usual, plan.jammed, tracer, n, seed)
    network = final.network()
    visits = {k: float(f"{1.005 * v:.3g}") for k, v in expected_visits(network).items()}
    with warnings.catch_warnings(action="ignore", category=DesimWarning):
        network = network.replace(runs_of_data=runs, traced_visits=visits, **fields)
    notes = [range_note(network.checked_up_to), *notes, *tracer.notes]
    report = check_report(check, first, runs["stay"], notes)
    return with_report(network, report)  # type: ignore[no-any-return]


def _shared(n: int, designs: Sequence[Changes]) -> list[int]:
    """Runs for each design, as evenly as can be."""
    return [len(part) for part in np.array_split(np.arange(n), len(designs))]


def _merged(designs: Sequence[TracedDesign]) -> list[TracedDesign]:
    merged: dict[Any, TracedDesign] = {}
    for changes, runs in designs:
        merged.setdefault(changes.key, TracedDesign(changes, [])).runs.extend(runs)
    return list(merged.values())
