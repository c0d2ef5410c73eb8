"""SHAP values of a design's answer, for its parameters or its nodes."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from desim.core.dotted import value_at
from desim.core.errors import SkewWarning, unknown_name
from desim.core.estimation.statistics import Statistic, as_statistic
from desim.core.evaluator import Evaluator, Models
from desim.core.graph import Graph
from desim.core.io.files import PathLike
from desim.core.io.report import Report, Reported
from desim.core.limits import MAX_DESIGNS, checked_size
from desim.core.model import Model, as_models
from desim.core.streams import resolve_seed
from desim.core.types import Array
from surrogate.metamodels.calibration import UncalibratedWarning
from surrogate.metamodels.predictor import (
    Predictor,
    answer,
    require_unchanged,
    training_models,
)
from surrogate.trust.attribution_targets import by_node, differences
from surrogate.trust.shapley import shapley

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BASELINES = 16


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation(Reported):
    """SHAP values: ``base + sum(values.values()) == prediction``. It prints as a table.

    Attributes:
        values: What each parameter or node adds, the largest effect first.
        errors: Their standard errors from sampling orders; 0 if they are exact.
        margin: How far the evaluator's own error may move any value: twice the mean
            half-width of its 95% intervals, since a value is a mean difference.
        base: The mean answer for the baseline designs.
        prediction: The answer for the model.
    """

    values: dict[Any, float]
    errors: dict[Any, float]
    base: float
    prediction: float
    statistic: Statistic
    graph: Graph | None
    margin: float

    @property
    def report(self) -> Report:
        """The values as a table."""
        rows = [
            {"cause": str(k), "adds": v, "error": self.errors[k]}
            for k, v in self.values.items()
        ]
        title = (
            f"{self.statistic}: {self.prediction:.4g}, from a base of {self.base:.4g}"
        )
        note = (
            "Error is that of sampling the orders. The error of the answers themselves "
            f"may move each value by up to {self.margin:.2g}."
        )
        return Report(title, rows, [note])

    def draw(self, path: PathLike | None = None, *, ax: Axes | None = None) -> Axes:
        """Colour the model's graph by the values of its nodes."""
        from desim.plots.flow import draw_graph

        if self.graph is None:
            raise ValueError('only nodes can be drawn; call explain with by="node"')
        values = {node: self.values.get(node, 0.0) for node in self.graph.nodes}
        return draw_graph(
            self.graph,
            path,
            values=values,
            label=f"adds to the {self.statistic}",
            ax=ax,
        )


def explain(
    model: Model,
    statistic: str | Statistic,
    evaluator: Evaluator,
    *,
    baseline: Models | None = None,
    by: str | Mapping[str, Sequence[str]] = "parameter",
    extrapolate: bool = False,
    evaluations: int = 5_000,
    n: int | None = None,
    seed: int | None = None,
) -> Explanation:
    """Share out the gap between a model's answer and that of baseline designs.

    A cause's SHAP value is what its change from the baseline adds, averaged over all
    orders of making the changes.

    Args:
        model: The design to explain.
        statistic: The answer to explain.
        evaluator: A surrogate, or a simulator, which gets ``n`` common runs a design.
        baseline: One design or several, of the model's structure. By default some of
            those that a fixed-structure surrogate was just trained on.
        by: ``"parameter"``; ``"node"``, which joins the parameters of each node; or
            names of groups mapped to their parameters.
        extrapolate: Whether to go on if a design, or a mix of two, is outside a
            surrogate's training range. The values have no interval to show that.
        evaluations: About the most designs to ask the evaluator about.
    """
    chosen, seed = as_statistic(statistic), resolve_seed(seed)
    rng = np.random.default_rng(seed)
    if baseline is None:
        baseline = _training_designs(evaluator, rng)
    baselines, _ = as_models(baseline)
    if any(other.params.keys() != model.params.keys() for other in baselines):
        raise ValueError("the baseline must have the same parameters as the model")
    changes = differences([model, *baselines])
    if not changes:
        raise ValueError(
            "the model equals the baseline, so there is nothing to explain"
        )
    graph = model.as_graph() if by == "node" else None
    if graph is None:
        groups = _groups(by, changes, model)
    else:
        groups = by_node(model, graph, baselines, list(changes))

    half_widths: list[float] = []

    def score(which: NDArray[np.int64], included: NDArray[np.bool_]) -> Array:
        rows, back = np.unique(
            np.column_stack([which, included]), axis=0, return_inverse=True
        )
        mixes = [_mixed(model, baselines[row[0]], groups, row[1:]) for row in rows]
        if isinstance(evaluator, Predictor) and not extrapolate:
            require_unchanged(evaluator, mixes)
            outside = answer(evaluator, mixes, [chosen]).out_of_range
            outside.refuse(
                mixes, "these mixes of the model and the baseline explain nothing"
            )
        with warnings.catch_warnings():  # the margin shows an unbounded interval
            warnings.simplefilter("ignore", SkewWarning)
            warnings.simplefilter("ignore", UncalibratedWarning)
            found = evaluator.estimate(mixes, chosen, n=n, seed=seed)
        half_widths.extend(found.half_width)
        return found.value[back.ravel()]

    limit = checked_size("evaluations", evaluations, least=1, most=MAX_DESIGNS)
    values, errors, base, prediction = shapley(
        score, len(groups), len(baselines), limit, rng
    )
    order = np.argsort(-np.abs(values), kind="stable")
    names = [list(groups)[i] for i in order]
    adds = dict(zip(names, values[order].tolist(), strict=True))
    noise = dict(zip(names, errors[order].tolist(), strict=True))
    margin = 2 * float(np.mean(half_widths))
    return Explanation(adds, noise, base, prediction, chosen, graph, margin)


def _training_designs(evaluator: Any, rng: np.random.Generator) -> list[Model]:
    is_fixed = isinstance(evaluator, Predictor) and evaluator.structure == "fixed"
    models = training_models(evaluator) if is_fixed else []
    if not models:
        raise ValueError(
            "say what to compare with: baseline= takes a design of the same structure, "
            "or several, such as space.sample(16)"
        )
    return [models[i] for i in rng.permutation(len(models))[:BASELINES]]


def _groups(by: Any, changes: Mapping[str, Any], model: Model) -> dict[Any, list[str]]:
    if by == "parameter":
        return {name: [name] for name in changes}
    if not isinstance(by, Mapping):
        raise unknown_name("by", by, ["parameter", "node"])
    owners: dict[str, Any] = {}
    for group, names in by.items():
        for name in [names] if isinstance(names, str) else names:
            value_at(model, name)  # refuses one that does not exist
            owners.setdefault(f"{name}.", group)
    groups: dict[Any, list[str]] = {}
    for name in changes:
        fitting = (g for start, g in owners.items() if f"{name}.".startswith(start))
        groups.setdefault(next(fitting, name), []).append(name)
    return groups


def _mixed(
    model: Model, baseline: Model, groups: Mapping[Any, list[str]], included: Any
) -> Model:
    """The model, with the baseline's values for the groups that are not included."""
    absent = [
        names for names, has in zip(groups.values(), included, strict=True) if not has
    ]
    changes = {name: value_at(baseline, name) for names in absent for name in names}
    try:
        # A warning would be about a design that nobody chose.
        with warnings.catch_warnings(action="ignore"):
            return model.replace(changes)
    except ValueError as error:
        raise ValueError(
            f"a mix of the model and the baseline is not valid ({error}); join the "
            "parameters that must change together with by={group: [names]}"
        ) from error
