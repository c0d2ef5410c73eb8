"""The base class of every surrogate of whole models.

The functions at the end are its interface to the other packages, such as ``trust``.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from desim.core.errors import Unsupported, fraction, warn
from desim.core.estimation.estimate import Estimate
from desim.core.estimation.statistics import Statistic, as_statistic, as_statistics
from desim.core.evaluator import Models, Statistics
from desim.core.io.report import Report
from desim.core.model import Model, as_models, is_traced
from desim.core.sealed import Sealed
from desim.core.types import Array, Integers
from surrogate.encoding.encoders import Encoder, ParameterEncoder
from surrogate.encoding.parameters import Design
from surrogate.metamodels.answers import Answers
from surrogate.metamodels.calibration import Errors, UncalibratedWarning
from surrogate.metamodels.identity.check import CodeCheck
from surrogate.page.save import SavesPage
from surrogate.storage import Saveable

if TYPE_CHECKING:
    from surrogate.standin.standin import StandIn


class Predictor(Saveable, SavesPage, Sealed):
    """A surrogate of whole models. It answers the same calls as the simulator.

    Attributes:
        report: Held-out errors beside the simulation's noise.
    """

    capabilities = frozenset({"sample", "gradient"})
    simulated = 0
    simulates = False

    report: Report
    _maker = "surrogate.fit"
    _encoder: Encoder
    _code: CodeCheck

    @property
    def outputs(self) -> list[str]:
        """The outputs that it answers for."""
        raise NotImplementedError

    @property
    def structure(self) -> str:
        """``"fixed"`` if it reads parameters, or ``"varying"`` if it reads graphs."""
        return "fixed" if isinstance(self._encoder, ParameterEncoder) else "varying"

    @property
    def parameters(self) -> list[str]:
        """With a fixed structure, the parameters that varied in training."""
        return self._by_parameters().parameters

    @property
    def choices(self) -> dict[str, list[str]]:
        """With a fixed structure, the values that training saw of each text parameter."""
        return self._by_parameters().choices

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """With a fixed structure, the least and greatest value of each number that varied."""
        columns, varied = self._by_parameters().columns, self.parameters
        ends = zip(columns.names, columns.low, columns.high, strict=True)
        return {name: (low, high) for name, low, high in ends if name in varied}

    def models(self, rows: Sequence[Mapping[str, Any]]) -> list[Model]:
        """With a fixed structure, designs to ask about without the model's code."""
        self._by_parameters()
        return [Design(values=row) for row in rows]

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
        """Predict a statistic, or several, with an interval for the surrogate's error.

        The answer is not random, so ``n``, ``seed``, ``start`` and ``common`` change
        nothing. The interval covers the truth for a share ``level`` of designs like
        the training ones: an average over designs, not a promise for each. Outside
        the training range it is unbounded.
        """
        listed, single = as_models(models)
        statistics, one = as_statistics(statistic)
        level = fraction("level", level)
        self._code.require_unchanged(listed)
        answers = self._widened(self._answer(listed, statistics), listed)
        answers.out_of_range.warn(listed, "the interval is unbounded")
        answers.out_of_range.warn_of_absent(each.output for each in statistics)
        for each in statistics:
            if reason := self._errors(each).why_unbounded(level):
                warn(
                    f"the interval for the {each} is unbounded: {reason}. Train on "
                    "more models, or call calibrate()",
                    UncalibratedWarning,
                )
        estimates = [answers.estimate(each, level) for each in statistics]
        estimates = [each[0] if single else each for each in estimates]
        return estimates[0] if one else estimates

    def doubts(self, models: Models) -> list[str | None]:
        """For each model, why it is out of range or has changed; None if neither."""
        listed, _ = as_models(models)
        reasons = answer(self, listed, self._reported()).out_of_range.reasons
        return [reasons.get(i) for i in range(len(listed))]

    def error_correlations(
        self, models: Sequence[Model], statistic: str | Statistic, pairs: ArrayLike
    ) -> Array:
        """How alike its errors are at each pair of models, whose positions are (p, 2).

        Errors at nearby designs mostly cancel in a difference; ``compare`` uses this.
        """
        positions = np.array(pairs, dtype=np.int64).reshape(-1, 2)
        return self._correlations(models, as_statistic(statistic), positions)

    def _correlations(
        self, models: Sequence[Model], statistic: Statistic, pairs: Integers
    ) -> Array:
        raise NotImplementedError

    def _answer(
        self, models: Sequence[Model], statistics: Sequence[Statistic]
    ) -> Answers:
        """Predictions for a list of models, with no warning."""
        raise NotImplementedError

    def _widened(self, answers: Answers, models: Sequence[Model]) -> Answers:
        """Answers whose intervals allow for an edit that the check of the code may miss."""
        widen = functools.partial(self._code.widened, models)
        return dataclasses.replace(answers, widen=widen)

    def _unchecked_estimates(
        self,
        models: Sequence[Model],
        statistics: Sequence[Statistic] = (),
        level: float = 0.95,
    ) -> dict[Statistic, Estimate]:
        """Some statistics, or the reported ones, whether or not the code has changed."""
        answers = self._answer(models, statistics or self._reported())
        return {each: answers.estimate(each, level) for each in answers.predictions}

    def _errors(self, statistic: Statistic) -> Errors:
        """A statistic's errors on the held-out designs."""
        raise NotImplementedError

    def _reported(self) -> list[Statistic]:
        """The statistics that the report lists."""
        raise NotImplementedError

    def _trained_on(self) -> list[Model]:
        """The training designs. A loaded surrogate knows none."""
        raise NotImplementedError

    def needs_pilot(self, model: Model) -> bool:
        """Whether an answer for a model costs a pilot run of it."""
        return self.structure == "varying" and is_traced(model)

    def _by_parameters(self) -> ParameterEncoder:
        if not isinstance(self._encoder, ParameterEncoder):
            raise Unsupported(
                "this surrogate reads graphs, so it needs the models themselves"
            )
        return self._encoder


class Generative:
    """Gives ``as_process`` to the surrogates that generate runs."""

    def as_process(self, model: Model, output: str | None = None) -> StandIn:
        """One output of a design as an open-loop process.

        A GGMM's draws, or a D-GGMM's path, become the delays of a process. The result
        also serves wherever desim takes a duration or arrival gaps.
        """
        from surrogate.standin.standin import drawing_from

        return drawing_from(self, model, output)


def answer(
    net: Predictor, models: Sequence[Model], statistics: Sequence[Statistic]
) -> Answers:
    """A surrogate's predictions and its check of their range, with no warning.

    A model whose code has changed counts as out of range.
    """
    answers = net._answer(models, statistics)
    for i, change in net._code.changes(models).items():
        answers.out_of_range.add(i, change, undetectable=True)
    return net._widened(answers, models)


def require_unchanged(net: Predictor, models: Sequence[Model]) -> None:
    """Refuse models whose code has changed since a surrogate was trained."""
    net._code.require_unchanged(models)


def reported_statistics(net: Predictor) -> list[Statistic]:
    """The statistics that a surrogate's report lists."""
    return net._reported()


def training_models(net: Predictor) -> list[Model]:
    """The designs that a surrogate was trained on. A loaded one knows none."""
    return net._trained_on()
