"""Objectives and constraints that are arithmetic on statistics."""

import numpy as np
import pytest
from scipy import stats

import desim
from desim import Mean, Probability, Quantile
from desim.core.estimation.arithmetic import terms_of
from desim.optimize.problem.expressions import from_runs
from desim.optimize.problem.observations import observations
from tests.optimize import cases

A, B, WAIT = Mean("a"), Mean("b"), Mean("wait")


def estimate(expression, **runs):
    samples = desim.Samples(desim.Model(), runs)
    terms = terms_of(expression)
    own = {term: term.of(samples) for term in terms}
    return from_runs(
        expression, own, {t: observations(t, runs[t.output]) for t in terms}
    )


def test_an_expression_prints_and_evaluates_as_it_was_written():
    expression = (A - (B - 1)) / (2 * -B) + np.float64(3) * sum([A, B])
    assert expression.evaluate({A: 5.0, B: 2.0}) == (5 - (2 - 1)) / (2 * -2) + 3 * 7
    assert str(A / (B * 2) - (A + 1) <= 3) == (
        "mean of a / (mean of b * 2) - (mean of a + 1) <= 3"
    )


def test_what_is_no_number_or_statistic_is_refused():
    with pytest.raises(TypeError, match="cannot use 'b'"):
        A + "b"
    with pytest.raises(ValueError, match="divides by zero"):
        A / 0
    with pytest.raises(TypeError, match="<= or >="):
        A / B < 1  # noqa: B015


def test_a_difference_gets_the_paired_interval():
    shared, gap = np.random.default_rng(0).exponential(size=40), np.linspace(0, 0.1, 40)
    found = estimate(A - B, a=shared + gap, b=shared)
    paired = stats.ttest_rel(shared + gap, shared).confidence_interval()
    assert (found.low, found.high) == pytest.approx(paired)


@pytest.mark.parametrize(
    ("expression", "truth"),
    [(A / B, 1.5), (Quantile("b", 0.5) - A, stats.gamma(2).median() - 3)],
)
def test_the_interval_covers(expression, truth):
    rng, times = np.random.default_rng(1), 150
    draws = rng.gamma(2, size=(times, 40)), rng.exponential(size=(times, 40))
    found = [
        estimate(expression, a=b + more, b=b) for b, more in zip(*draws, strict=True)
    ]
    covered = np.mean([each.low <= truth <= each.high for each in found])
    assert covered >= 0.95 - 2 * np.sqrt(0.95 * 0.05 / times)


def test_a_divisor_that_may_be_zero_leaves_the_ratio_unbounded():
    found = estimate(A / B, a=np.linspace(1, 2, 20), b=np.linspace(-1, 1.1, 20))
    assert (found.low, found.high) == (-np.inf, np.inf)


@pytest.mark.parametrize("evaluator", [cases.Quick, cases.Smooth])
def test_minimize_takes_arithmetic_as_objective_and_constraint(evaluator):
    late = 1 - Probability("wait", below=3)
    best = desim.minimize(
        2 * WAIT + 10 * late,
        cases.WHOLE,
        evaluator(),
        cost=cases.cost,
        constraints=[1 / WAIT >= 0.9],
        simulator=cases.Quick(),
        budget=20_000,
        seed=0,
    )
    # Of the designs with a mean wait under 1.11, 6 tills at speed 3 are the cheapest.
    assert best.params == {"tills": 6, "speed": 3} and best.feasible
    wait = cases.mean_wait(best.model)
    truth = 2 * wait + 10 * np.exp(-3 / wait) + 12
    assert best.estimate.value == pytest.approx(truth, abs=2 * best.estimate.half_width)


def test_missing_runs_leave_a_bound_on_an_expression_unproven():
    flaky = cases.Quick(lambda model, u: np.where(u < 0.05, np.nan, u))
    with pytest.warns(desim.MissingValuesWarning):
        best = desim.minimize(
            None,
            cases.WHOLE,
            flaky,
            cost=cases.cost,
            constraints=[1 - WAIT >= 0],
            budget=1000,
            seed=0,
        )
    assert best.constraints[0].low == -np.inf and not best.feasible
