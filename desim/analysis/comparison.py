"""Comparing scenarios."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from desim.analysis import differences
from desim.analysis.draws import DrawValues
from desim.analysis.sequential import extended, first_runs
from desim.core.errors import fraction, unknown_name, whole_number
from desim.core.estimation.estimate import Estimate, with_rows
from desim.core.estimation.statistics import Statistic, as_statistic
from desim.core.evaluator import Evaluator
from desim.core.introspection.values import value_key
from desim.core.io.files import PathLike
from desim.core.io.report import Report, Tabulated
from desim.core.model import Model, as_models, call_text
from desim.core.samples import Samples, generated_rows
from desim.core.streams import resolve_seed

MAX_PAIRS = 20_000
_NO_EVALUATOR = "compare needs an evaluator: desim.Simulator() or a surrogate"


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Tabulated):
    """Scenarios side by side. It prints as a table of their differences.

    Attributes:
        names: The scenarios.
        estimates: The statistic of each, with its own interval.
        pairs: The positions of the two scenarios in each difference.
        differences: First minus second. With probability ``level``, *all* these
            intervals hold.
        samples: The runs; None from a surrogate, or over draws.
    """

    statistic: Statistic
    names: list[str]
    estimates: Estimate
    pairs: list[tuple[int, int]]
    differences: Estimate
    samples: Samples | None

    def difference(self, first: str | int, second: str | int) -> Estimate:
        """One scenario minus another, each given by its name or position."""
        pair = _position(first, self.names), _position(second, self.names)
        if pair in self.pairs:
            return self.differences[self.pairs.index(pair)]
        if pair[::-1] not in self.pairs:
            raise ValueError(f"{first!r} and {second!r} were not compared")
        other = self.differences[self.pairs.index(pair[::-1])]
        return dataclasses.replace(
            other, value=-other.value, low=-other.high, high=-other.low
        )

    def best(self, *, maximize: bool = False) -> list[str]:
        """The scenarios that no other clearly beats, the most promising first."""
        above, below = np.array(self.pairs).T
        higher, lower = self.differences.low > 0, self.differences.high < 0
        if maximize:
            above, below = below, above
        beaten = {*above[higher], *below[lower]}
        order = np.argsort(
            self.estimates.value * (-1 if maximize else 1), kind="stable"
        )
        return [self.names[i] for i in order if i not in beaten]

    @property
    def report(self) -> Report:
        """The differences, and which of them are clear."""
        rows = []
        for k, (first, second) in enumerate(self.pairs):
            gap = self.differences[k]
            verdict = (
                "higher" if gap.low > 0 else "lower" if gap.high < 0 else "unclear"
            )
            row = {"scenario": self.names[first], "minus": self.names[second]}
            ends = {"difference": gap.value, "low": gap.low, "high": gap.high}
            rows.append({**row, **ends, "verdict": verdict})
        note = f"All intervals hold together at {self.differences.level * 100:g}%."
        return Report(f"Differences in the {self.statistic}", rows, [note])

    def save_page(self, path: PathLike, *, title: str = "Comparison") -> None:
        """Write one HTML file with each scenario's estimate, and the differences."""
        from desim.plots.result_pages import comparison_page

        comparison_page(self, title).save(path)


def compare(
    models: Sequence[Model] | Mapping[str, Model | Sequence[Model]] | Samples,
    statistic: str | Statistic,
    evaluator: Evaluator | None = None,
    *,
    baseline: str | int | None = None,
    n: int | None = None,
    seed: int | None = None,
    common: bool = True,
    level: float = 0.95,
) -> Comparison:
    """Compare scenarios, with intervals for their differences that hold together.

    ``models`` is a list, a mapping from names to models, or ``Samples`` that are
    already made and need no evaluator. Every pair is compared, or with ``baseline``
    (a name or a position) each scenario with that one, which gives narrower intervals.
    Runs are paired by replication, so common random numbers narrow them too. On a
    surrogate the intervals cover its own error, which mostly cancels between nearby designs.

    Each scenario gets ``n`` runs, by default 100. A scenario may also be a list of equally
    likely models, as for ``estimate_over``; the lists are paired draw by draw.

    >>> import desim
    >>> shop = desim.wrap(lambda tills: np.random.normal(10) / tills, tills=1)
    >>> scenarios = [shop.replace(tills=tills) for tills in (1, 2, 3)]
    >>> compare(scenarios, "value", desim.Simulator(), seed=1).best()
    ['tills=3']
    """
    statistic, level = as_statistic(statistic), fraction("level", level)
    if isinstance(models, Mapping) and not all(
        isinstance(m, Model) for m in models.values()
    ):
        return _over_draws(models, statistic, evaluator, baseline, n, seed, level)
    listed, names = _named(models.models if isinstance(models, Samples) else models)
    pairs, seed = _pairs(names, baseline), resolve_seed(seed)
    n = whole_number("n", 100 if n is None else n, least=2)
    samples: Samples | None
    if isinstance(models, Samples):
        if generated_rows(models):
            return _of_generated(models, statistic, names, pairs, level)
        samples = models
    elif evaluator is None:
        raise TypeError(_NO_EVALUATOR)
    else:
        samples = first_runs(evaluator, listed, [statistic], seed, common)
        if samples is None:
            estimates = evaluator.estimate(
                listed, statistic, n=n, seed=seed, level=level
            )
            correlations: Any = -1.0  # the worst case, unless it knows better
            if knows := getattr(evaluator, "error_correlations", None):
                correlations = knows(listed, statistic, pairs)
            gaps = differences.from_estimates(estimates, pairs, correlations)
            return Comparison(statistic, names, estimates, pairs, gaps, None)
        samples = extended(samples, evaluator, n)
    estimates = statistic.of(samples, level=level)
    gaps = differences.from_runs(samples, statistic, pairs, level)
    return Comparison(statistic, names, estimates, pairs, gaps, samples)


def _of_generated(
    samples: Samples,
    statistic: Statistic,
    names: list[str],
    pairs: list[tuple[int, int]],
    level: float,
) -> Comparison:
    """Generated runs all share their surrogate's error, so ask that for its estimates."""
    estimates, correlations = (
        statistic.of(samples, level=level),
        np.full(len(pairs), -1.0),
    )
    for surrogate, rows in generated_rows(samples):
        models = [samples.models[i] for i in rows]
        own = surrogate.estimate(models, statistic, level=level)
        estimates = with_rows(estimates, rows, own)
        inside = np.isin(pairs, rows).all(axis=1)
        if inside.any():
            places = np.searchsorted(rows, np.array(pairs)[inside])
            correlations[inside] = surrogate.error_correlations(
                models, statistic, places
            )
    gaps = differences.from_estimates(estimates, pairs, correlations)
    return Comparison(statistic, names, estimates, pairs, gaps, samples)


def _over_draws(
    scenarios: Mapping[str, Any],
    statistic: Statistic,
    evaluator: Evaluator | None,
    baseline: str | int | None,
    n: int | None,
    seed: int | None,
    level: float,
) -> Comparison:
    _, names = _named({name: as_models(own)[0][0] for name, own in scenarios.items()})
    if evaluator is None:
        raise TypeError(_NO_EVALUATOR)
    pairs = _pairs(names, baseline)
    found = DrawValues.of([*scenarios.values()], statistic, evaluator, n, seed, level)
    gaps = found.differences(pairs).estimates(level, together=True)
    return Comparison(statistic, names, found.estimates(level), pairs, gaps, None)


def varying_parameters(models: Sequence[Model]) -> list[str]:
    """The names of the parameters that are not the same in all the models."""
    params = [model.params for model in models]
    names = dict.fromkeys(name for each in params for name in each)
    return [n for n in names if len({value_key(each.get(n)) for each in params}) > 1]


def _named(models: Any) -> tuple[list[Model], list[str]]:
    given = isinstance(models, Mapping)
    listed, _ = as_models(list(models.values()) if given else models)
    if len(listed) < 2:
        raise ValueError("there is only one model; a comparison needs at least 2")
    if given:
        return listed, [str(name) for name in models]
    varying = varying_parameters(listed)
    names = [
        call_text("", {k: v for k, v in model.params.items() if k in varying})[1:-1]
        for model in listed
    ]
    if len(set(names)) < len(names) or max(map(len, names)) > 60 or not all(names):
        names = [f"model {i}" for i in range(len(listed))]
    return listed, names


def _pairs(names: list[str], baseline: str | int | None) -> list[tuple[int, int]]:
    m = len(names)
    if baseline is not None:
        base = _position(baseline, names)
        return [(i, base) for i in range(m) if i != base]
    if m * (m - 1) // 2 > MAX_PAIRS:
        raise ValueError(
            f"{m} scenarios make more than {MAX_PAIRS:,} pairs; pass baseline=, or "
            "find the best with desim.minimize"
        )
    return [(j, i) for i, j in itertools.combinations(range(m), 2)]


def _position(scenario: str | int, names: list[str]) -> int:
    if str(scenario) in names:
        return names.index(str(scenario))
    if isinstance(scenario, int | np.integer) and -len(names) <= scenario < len(names):
        return int(scenario) % len(names)
    raise unknown_name("scenario", scenario, names)
