"""The estimates of the chosen design, with allowances for what its runs do not show.

Two things can make fresh runs look better than the design is. Runs that failed or gave
NaN may be the worst ones. And runs that all gave the same value, such as no loss, may
have missed a rare event.
"""

from __future__ import annotations

import dataclasses
import warnings
from typing import Any

import numpy as np

from desim.core.errors import MissingValuesWarning
from desim.core.estimation.arithmetic import Expression, terms_of
from desim.core.estimation.estimate import Estimate
from desim.core.estimation.input_uncertainty import variance_inflation
from desim.core.estimation.intervals import proportion_bounds
from desim.core.estimation.statistics import (
    Mean,
    Probability,
    Quantile,
    Statistic,
    Variance,
)
from desim.core.samples import Samples
from desim.core.types import Array
from desim.optimize.problem.expressions import all_terms, from_runs, slope
from desim.optimize.problem.observations import observations, run_means, runs_of
from desim.optimize.problem.simulated import SimulatedProblem

EVENTS_FOR_A_SIZE = 5  # that are averaged, from the nearest designs outwards


def look_for_rare_events(problem: SimulatedProblem, design: Array) -> None:
    """Run a design further while a constrained output has varied at no design at all.

    Only an event that has been seen has a size to allow for, so this spends what is
    left of the search's budget on meeting one.
    """
    limited = all_terms([each.statistic for each in problem.goal.constraints])
    outputs = {each.output for each in limited if isinstance(each, Mean | Variance)}
    n = 50
    while problem.left and not all(_varying_runs(problem, design, o) for o in outputs):
        problem.observe(design[None], min(n, problem.left))
        n *= 2


def confirmed_estimates(
    problem: SimulatedProblem, design: Array, samples: Samples, level: float
) -> list[Estimate]:
    """Each of the goal's statistics, from ``samples`` of one design.

    What was allowed for goes into the problem's notes.
    """
    goal, found = problem.goal, []
    for quantity, sign in zip(goal.statistics, goal.worse, strict=True):
        own = {term: term.of(samples, level=level)[0] for term in terms_of(quantity)}
        if not isinstance(quantity, Expression):
            found.append(
                _with_allowances(
                    problem, design, samples, quantity, own[quantity], sign
                )
            )
            continue
        values = {term: estimate.value for term, estimate in own.items()}
        for term in own:
            worse = -sign if slope(quantity, values, term) < 0 else sign
            own[term] = _with_allowances(
                problem, design, samples, term, own[term], worse
            )
        observed = {t: observations(t, runs_of(samples, t.output)[0]) for t in own}
        found.append(from_runs(quantity, own, observed))
    return found


def _with_allowances(
    problem: SimulatedProblem,
    design: Array,
    samples: Samples,
    statistic: Statistic,
    estimate: Estimate,
    sign: int,
) -> Estimate:
    """An estimate with both allowances. ``sign`` is 1 if high values are bad, else -1."""
    if isinstance(statistic, Mean | Variance) and estimate.half_width == 0:
        estimate = _with_rare_events(problem, design, samples, statistic, estimate)
    lost = estimate.missing / (estimate.n + estimate.missing)
    if lost := lost or problem.share_missing(design, statistic.output):
        problem.notes[f"missing {statistic.output}"] = (
            f"{lost:.2%} of a confirmed design's runs failed or gave NaN; the interval "
            "allows for their being the worst"
        )
        estimate = _with_missing(samples, statistic, estimate, lost, sign)
    return estimate


def _with_missing(
    samples: Samples, statistic: Statistic, estimate: Estimate, lost: float, sign: int
) -> Estimate:
    """The interval if a share ``lost`` of the runs is as bad as can be (Manski, 1989).

    ``sign`` is 1 if high values are bad, and -1 if low ones are.
    """
    side = "high" if sign > 0 else "low"
    end: Any = 0.0 if isinstance(statistic, Variance) and sign < 0 else sign * np.inf
    if isinstance(statistic, Probability):
        end = getattr(estimate, side) * (1 - lost) + lost * (sign > 0)
    elif isinstance(statistic, Quantile) and lost < 1:
        q = (statistic.q - lost * (sign < 0)) / (1 - lost)
        if 0 < q < 1:
            with warnings.catch_warnings(
                action="ignore", category=MissingValuesWarning
            ):
                other = Quantile(statistic.output, q).of(samples, level=estimate.level)
            end = getattr(other[0], side)
    return dataclasses.replace(estimate, **{side: end})


def _with_rare_events(
    problem: SimulatedProblem,
    design: Array,
    samples: Samples,
    statistic: Statistic,
    estimate: Estimate,
) -> Estimate:
    """The interval of a constant output, if an event was too rare to show in its runs.

    The event's chance is the most that so many runs without it allow. Its size is what
    the search saw at the nearest designs where it happened.
    """
    own = run_means(runs_of(samples, statistic.output)[0])
    constant = float(np.nanmin(own))
    inflation = variance_inflation(samples.models, statistic.output, estimate.n)
    runs = np.array([estimate.n])
    chance = proportion_bounds(np.zeros(1), runs, estimate.level, inflation)[2][0]
    nearby = _varying_runs(problem, design, statistic.output)
    below, above = (_event_size(nearby, constant, side) for side in (-1, 1))
    if size := max(below, above):
        problem.notes[f"rare {statistic.output}"] = (
            f"every fresh run gave {constant:g}, but the search saw runs that differ by "
            f"about {size:.3g}; the interval allows for such a run being rare"
        )
    else:
        problem.notes[f"constant {statistic.output}"] = (
            f"no run of any design showed it to vary, so it is taken to be {constant:g}"
        )
    if isinstance(statistic, Variance):
        return dataclasses.replace(estimate, low=0.0, high=chance * size**2)
    low, high = estimate.value - chance * below, estimate.value + chance * above
    return dataclasses.replace(estimate, low=low, high=high)


def _varying_runs(problem: SimulatedProblem, design: Array, output: str) -> list[Array]:
    """The runs of each design at which the output varied, from the nearest design on.

    An output that is constant at every design is not random, and has no rare events.
    """
    designs, runs = problem.runs_by_design(output)
    if not runs:
        return []
    features = problem.space.features(np.vstack([design, designs]))
    order = np.argsort(
        np.linalg.norm(features[1:] - features[0], axis=1), kind="stable"
    )
    known = (runs[i][~np.isnan(runs[i])] for i in order)
    return [values for values in known if len(values) and np.ptp(values) > 0]


def _event_size(nearby: list[Array], constant: float, side: int) -> float:
    """The mean distance of the nearest runs to one side of a value; 0 if none is."""
    total, count = 0.0, 0
    for values in nearby:
        excess = side * (values - constant)
        if taken := min(int((excess > 0).sum()), EVENTS_FOR_A_SIZE - count):
            total, count = total + taken * excess[excess > 0].mean(), count + taken
    return float(total / count) if count else 0.0
