"""A surrogate that is piecewise linear in the variables, so that MILP is exact on it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn, Self

import numpy as np

from desim.core.dotted import value_at
from desim.core.errors import SkewWarning, UnknownName, Unsupported, fraction, warn
from desim.core.estimation.estimate import Estimate
from desim.core.estimation.input_uncertainty import variance_inflation
from desim.core.estimation.statistics import (
    Statistic,
    as_statistic,
    as_statistics,
    statistic_from_dict,
    statistic_to_dict,
)
from desim.core.evaluator import Evaluator, Models, Statistics
from desim.core.io.report import Report
from desim.core.limits import MAX_DESIGNS, checked_size
from desim.core.model import Model, as_models
from desim.core.sealed import Sealed, create
from desim.core.streams import derive_seed, resolve_seed
from desim.core.types import Array
from desim.optimize.space.coding import CodedSpace
from desim.optimize.space.space import Space, coded, made_from
from desim.optimize.space.variables import (
    Variable,
    variable_from_dict,
    variable_to_dict,
)
from desim.optimize.study import quietly
from desim.running.simulator import Simulator
from surrogate.encoding.domain import ExtrapolationWarning, require_in_range
from surrogate.metamodels.data.simulation import training_runs
from surrogate.metamodels.identity.check import CodeCheck
from surrogate.nn.numpy_forward import NumpyMLP
from surrogate.policies.conditions import code_of
from surrogate.policies.local_search import centred
from surrogate.search.milp.relu_function import HIDDEN, ReluFunction
from surrogate.storage import Arrays, Saveable

HELD_OUT = 0.15
_OUTSIDE = "it is outside the space that the network learned"


class PiecewiseLinear(Saveable, Sealed):
    """An evaluator with one ReLU network a statistic, on the variables of a space.

    Numbers are inputs as they are; options, and the items of a subset such as optional
    edges, are inputs of 0 or 1. ``surrogate.MILP`` finds its exact optimum.

    Attributes:
        space: The designs that it knows; None after loading. Set it again if its first
            argument is a function, and the variables are not fields of the model.
        report: Its errors on designs that it was not trained on.
    """

    capabilities: frozenset[str] = frozenset()
    simulated = 0
    simulates = False

    space: Space | None = None
    report: Report
    _maker = "PiecewiseLinear.fit or .from_torch"
    _coded: CodedSpace
    _code = CodeCheck()
    _functions: Mapping[Statistic, ReluFunction]
    _errors: Mapping[Statistic, Array]

    @classmethod
    def _made(
        cls,
        variables: Mapping[str, Variable],
        functions: Mapping[Statistic, ReluFunction],
        errors: Mapping[Statistic, Array],
        report: Report,
    ) -> Self:
        net = create(cls)
        net.report, net._functions, net._errors = report, functions, errors
        net._coded = CodedSpace(variables)
        return net

    @classmethod
    def fit(
        cls,
        statistic: Statistics,
        space: Space,
        evaluator: Evaluator | None = None,
        *,
        designs: int = 1_000,
        n: int = 10,
        hidden: Sequence[int] = HIDDEN,
        seed: int | None = None,
        device: str = "cpu",
    ) -> Self:
        """Learn statistics from ``n`` runs of each of some designs, or from a surrogate.

        ``hidden`` gives the layers' widths. The time to prove an optimum grows
        steeply with them.
        """
        from surrogate.nn.training import checked_device, seeded_torch

        checked_device(device)
        statistics, seed = as_statistics(statistic)[0], resolve_seed(seed)
        rng = np.random.default_rng(derive_seed(seed, "designs"))
        whole = coded(space)
        drawn = whole.draw(
            checked_size("designs", designs, least=30, most=MAX_DESIGNS), rng
        )
        with quietly():
            models = [whole.model(design) for design in drawn]
        require_in_range(evaluator, models)
        answers = _estimates(evaluator or Simulator(), models, statistics, n, seed)
        features, functions, errors, rows = centred(whole, drawn), {}, {}, []
        for each, answer in zip(statistics, answers, strict=True):
            usable = rng.permutation(np.flatnonzero(np.isfinite(answer.value)))
            if len(usable) < 20:
                raise ValueError(f"the {each} is finite in only {len(usable)} designs")
            held, kept = np.split(usable, [math.ceil(HELD_OUT * len(usable))])
            values, truth = answer.value[kept], answer.value[held]
            with seeded_torch(seed, device):
                function = functions[each] = ReluFunction.fit(
                    features[kept],
                    values,
                    focus=float(np.median(values)),
                    hidden=hidden,
                    device=device,
                )
            predicted = function(features[held])
            errors[each] = _held_out_errors(
                function, predicted, answer[held], [models[i] for i in held], each
            )
            error = float(np.sqrt(np.mean((predicted - truth) ** 2)))
            rows.append(
                {"statistic": str(each), "rmse": error, "sd": float(truth.std())}
            )
        note = "rmse includes the noise of the labels; sd is their spread over designs."
        report = Report("Held-out designs", rows, [note])
        net = cls._made(space.variables, functions, errors, report)
        net.space, net._code = space, CodeCheck.record(models)
        return net

    @classmethod
    def from_torch(cls, statistic: str | Statistic, space: Space, network: Any) -> Self:
        """Adopt a ``Sequential`` of ``Linear`` and ``ReLU`` with one output.

        Its inputs follow the order of the variables, and run from 0 to 1: a number's
        place in its range, or a numeric option's among the options; a flag for each
        other option, and for each item of a subset; each item's place in a permutation.
        """
        each = as_statistic(statistic)
        width = sum(coder.feature_width for coder in coded(space).coders.values())
        report = Report("Not checked", [], ["The network was trained elsewhere."])
        functions = {each: ReluFunction.from_torch(network, width)}
        net = cls._made(space.variables, functions, {each: np.empty(0)}, report)
        net.space = space
        return net

    @property
    def outputs(self) -> list[str]:
        """The outputs of which it learned a statistic."""
        return list(dict.fromkeys(each.output for each in self._functions))

    @property
    def parameters(self) -> NoReturn:
        """Raise ``Unsupported``: it cannot answer without the models themselves."""
        raise Unsupported("a PiecewiseLinear reads its variables from real models")

    def estimate(
        self,
        models: Models,
        statistic: Statistics,
        *,
        n: int | None = None,
        seed: int | None = None,
        start: int = 0,
        common: bool = True,
        level: float = 0.95,
    ) -> Any:
        """The networks' values, with intervals from their held-out errors."""
        listed, one = as_models(models)
        statistics, single = as_statistics(statistic)
        self._code.require_unchanged(listed)
        designs, outside = self._designs(listed)
        if outside:
            warn(
                f"the interval of {listed[outside[0]]!r} is unbounded: {_OUTSIDE}",
                ExtrapolationWarning,
            )
        level = fraction("level", level)
        found = [
            self._code.widened(
                listed, each, self._estimate(each, designs, outside, level)
            )
            for each in statistics
        ]
        found = [each[0] if one else each for each in found]
        return found[0] if single else found

    def doubts(self, models: Models) -> list[str | None]:
        """For each model, why it is out of range or has changed; None if neither."""
        listed, _ = as_models(models)
        outside = dict.fromkeys(self._designs(listed)[1], _OUTSIDE)
        reasons = outside | self._code.changes(listed)
        return [reasons.get(i) for i in range(len(listed))]

    def sample(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise ``Unsupported``: it has learned statistics, not distributions."""
        raise Unsupported("a PiecewiseLinear cannot sample; use surrogate.fit")

    def _estimate(
        self, statistic: Statistic, designs: Array, outside: list[int], level: float
    ) -> Estimate:
        function, reach = self._function(statistic, level)
        outputs = function.layers(centred(self._coded, designs))[:, 0]
        value, low, high = (function.link(outputs + x) for x in (0, -reach, reach))
        low[outside], high[outside] = -np.inf, np.inf
        return Estimate(value, low, high, level=level)

    def _unchecked_estimates(
        self,
        models: Sequence[Model],
        statistics: Sequence[Statistic] = (),
        level: float = 0.95,
    ) -> dict[Statistic, Estimate]:
        """Some statistics, or all, whether or not the models' code has changed."""
        designs, outside = self._designs(models)
        return {
            s: self._estimate(s, designs, outside, level)
            for s in statistics or self._functions
        }

    def _function(
        self, statistic: Statistic, level: float = 0.95
    ) -> tuple[ReluFunction, float]:
        """A statistic's network, and how far its output may be off."""
        if statistic not in self._functions:
            known = ", ".join(map(str, self._functions))
            raise Unsupported(f"it learned {known}, but not {statistic}; fit it again")
        errors = self._errors[statistic]
        rank = math.ceil((len(errors) + 1) * level)  # split conformal prediction
        reach = errors[rank - 1] if rank <= len(errors) else math.inf
        return self._functions[statistic], float(reach)

    def _has_variables(self, variables: Mapping[str, Variable]) -> bool:
        return list(variables.items()) == list(self._coded.variables.items())

    def _designs(self, models: Sequence[Model]) -> tuple[Array, list[int]]:
        """The models as designs, and the positions of those outside the space."""
        space, known = self.space, self._coded
        if space is not None and not self._has_variables(space.variables):
            raise ValueError(f"space must have the variables {known.variables}")
        designs, outside = [], []
        for i, model in enumerate(models):
            params = None if space is None else made_from(space, model)
            if params is None:
                params = _fields(model, known.variables)
                if space is not None and space.build(params) != model:
                    outside.append(i)  # it differs in more than the variables
            codes = [code_of(k, c, params[k]) for k, c in known.coders.items()]
            designs.append(design := np.concatenate(codes))
            if (design < known.low).any() or (design > known.high).any():
                outside.append(i)
        return np.array(designs), outside

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        arrays: Arrays = {}
        for i, (each, function) in enumerate(self._functions.items()):
            arrays |= function.layers.arrays(str(i))
            arrays |= {f"knots{i}": function.knots, f"misses{i}": self._errors[each]}
        variables = self._coded.variables.items()
        settings = {
            "variables": {k: variable_to_dict(v) for k, v in variables},
            "statistics": [statistic_to_dict(each) for each in self._functions],
            "report": self.report.to_dict(),
            **self._code.to_dict(),
        }
        return settings, arrays

    @classmethod
    def _restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        variables = {k: variable_from_dict(v) for k, v in settings["variables"].items()}
        functions, errors = {}, {}
        for i, each in enumerate(map(statistic_from_dict, settings["statistics"])):
            layers = NumpyMLP.restore(arrays, str(i), relu=True)
            functions[each] = ReluFunction(layers, arrays[f"knots{i}"])
            errors[each] = arrays[f"misses{i}"]
        net = cls._made(variables, functions, errors, Report(**settings["report"]))
        net._code = CodeCheck.from_dict(settings, net._unchecked_estimates)
        return net


def _estimates(
    evaluator: Evaluator,
    models: list[Model],
    statistics: list[Statistic],
    n: int,
    seed: int,
) -> list[Estimate]:
    from surrogate.metamodels.gmm import check_labels

    # Only the values are used, so warnings about their intervals do not matter.
    with warnings.catch_warnings(action="ignore", category=SkewWarning):
        if not isinstance(evaluator, Simulator):
            return evaluator.estimate(models, statistics, n=n, seed=seed, common=False)
        outputs = [each.output for each in statistics]
        samples = training_runs(
            evaluator, models, n, seed=seed, common=False, expect=outputs
        )
        for each in statistics:
            check_labels(samples, each)
        return [each.of(samples) for each in statistics]


def _held_out_errors(
    function: ReluFunction,
    predicted: Array,
    labels: Estimate,
    models: Sequence[Model],
    statistic: Statistic,
) -> Array:
    """How far the network's output may be from the truth at held-out designs, sorted.

    Noise in the labels shows in the differences. The error of a fitted model or of a
    surrogate does not, since the network learns it with the labels, so it is added.
    """
    inflation = variance_inflation(models, statistic.output, labels.n)
    fitted = np.where(inflation > 1, labels.half_width, 0.0) * np.sqrt(
        1 - 1 / inflation
    )
    ends = np.array([predicted, labels.value + fitted, labels.low, labels.high])
    own, inherited, low, high = function.unlink(ends) - function.unlink(labels.value)
    furthest = np.nan_to_num(
        np.maximum(own - low, high - own), nan=np.inf, posinf=np.inf
    )
    return np.sort(np.where(labels.n == 0, furthest, np.hypot(own, inherited)))


def _fields(model: Model, names: Iterable[str]) -> dict[str, Any]:
    try:
        return {name: value_at(model, name) for name in names}
    except UnknownName:
        raise ValueError(
            f"the variables are not fields of {model!r}, so make it with the same "
            "Space object as this surrogate's `space`"
        ) from None
