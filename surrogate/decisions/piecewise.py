"""A surrogate that is piecewise linear in the variables, so that MILP is exact on it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn, Self

import numpy as np

from desim.core.errors import UnknownName, Unsupported, fraction, warn, whole_number
from desim.core.estimate import Estimate
from desim.core.evaluator import Evaluator, Models, Statistics
from desim.core.model import Model, as_models
from desim.core.report import Report
from desim.core.statistics import (
    Statistic,
    as_statistic,
    as_statistics,
    statistic_from_dict,
    statistic_to_dict,
)
from desim.core.streams import derive_seed, resolve_seed
from desim.optimize.space import Space
from desim.optimize.study import quietly
from desim.optimize.variables import Array, variable_from_dict, variable_to_dict
from desim.running.simulator import Simulator
from surrogate.decisions.batched import centred
from surrogate.decisions.conditions import code_of
from surrogate.decisions.layers import Layers
from surrogate.decisions.piece import HIDDEN, Piece
from surrogate.decisions.split import bare_space
from surrogate.storage import Arrays, Saveable
from surrogate.trust.domain import ExtrapolationWarning

HELD_OUT = 0.15


class PiecewiseLinear(Saveable):
    """An evaluator with one ReLU network a statistic, on the variables of a space.

    Numbers are inputs as they are; options, and the items of a subset such as optional
    edges, are inputs of 0 or 1. ``surrogate.MILP`` finds its exact optimum.

    Attributes:
        space: The designs that it knows. Set it again after loading if its first
            argument is a function, and the variables are not fields of the model.
        report: Its errors on designs that it was not trained on.
    """

    capabilities: frozenset[str] = frozenset()
    simulated = 0
    simulates = False

    def __init__(
        self,
        space: Space,
        pieces: Mapping[Statistic, Piece],
        misses: Mapping[Statistic, Array],
        report: Report,
    ) -> None:
        self.space, self.report = space, report
        self._variables, self._pieces, self._misses = space.variables, pieces, misses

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
        from surrogate.training import seeded_torch

        statistics, seed = as_statistics(statistic)[0], resolve_seed(seed)
        rng = np.random.default_rng(derive_seed(seed, "designs"))
        drawn = space.draw(whole_number("designs", designs, least=30), rng)
        with quietly():
            models = [space.model(design) for design in drawn]
        answers = (evaluator or Simulator()).estimate(
            models, statistics, n=n, seed=seed, common=False
        )
        features, pieces, misses, rows = centred(space, drawn), {}, {}, []
        for each, answer in zip(statistics, answers, strict=True):
            usable = rng.permutation(np.flatnonzero(np.isfinite(answer.value)))
            if len(usable) < 20:
                raise ValueError(f"the {each} is finite in only {len(usable)} designs")
            held, kept = np.split(usable, [math.ceil(HELD_OUT * len(usable))])
            values, truth = answer.value[kept], answer.value[held]
            with seeded_torch(seed):
                piece = pieces[each] = Piece.fit(
                    features[kept],
                    values,
                    focus=float(np.median(values)),
                    hidden=hidden,
                    device=device,
                )
            predicted = piece(features[held])
            misses[each] = np.sort(abs(piece.unlink(predicted) - piece.unlink(truth)))
            error = float(np.sqrt(np.mean((predicted - truth) ** 2)))
            rows.append(
                {"statistic": str(each), "rmse": error, "sd": float(truth.std())}
            )
        note = "rmse includes the noise of the labels; sd is their spread over designs."
        return cls(space, pieces, misses, Report("Held-out designs", rows, [note]))

    @classmethod
    def from_torch(cls, statistic: str | Statistic, space: Space, network: Any) -> Self:
        """Adopt a ``Sequential`` of ``Linear`` and ``ReLU`` on ``space.features``."""
        each, width = as_statistic(statistic), centred(space, space.low).shape[-1]
        report = Report("Not checked", [], ["The network was trained elsewhere."])
        pieces = {each: Piece.from_torch(network, width)}
        return cls(space, pieces, {each: np.empty(0)}, report)

    @property
    def outputs(self) -> list[str]:
        """The outputs of which it learned a statistic."""
        return list(dict.fromkeys(each.output for each in self._pieces))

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
        (listed, one), (statistics, single) = (
            as_models(models),
            as_statistics(statistic),
        )
        features, found = centred(self.space, self._designs(listed)), []
        for each in statistics:
            piece, reach = self._piece(each, fraction("level", level))
            outputs = piece.layers(features)[:, 0]
            value, low, high = (piece.link(outputs + x) for x in (0, -reach, reach))
            estimate = Estimate(value, low, high, level=level)
            found.append(estimate[0] if one else estimate)
        return found[0] if single else found

    def sample(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise ``Unsupported``: it has learned statistics, not distributions."""
        raise Unsupported("a PiecewiseLinear cannot sample; use surrogate.fit")

    def _piece(self, statistic: Statistic, level: float = 0.95) -> tuple[Piece, float]:
        """A statistic's network, and how far its output may be off."""
        if statistic not in self._pieces:
            known = ", ".join(map(str, self._pieces))
            raise Unsupported(f"it learned {known}, but not {statistic}; fit it again")
        misses = self._misses[statistic]
        rank = math.ceil((len(misses) + 1) * level)  # split conformal prediction
        reach = misses[rank - 1] if rank <= len(misses) else math.inf
        return self._pieces[statistic], float(reach)

    def _designs(self, models: Sequence[Model]) -> Array:
        space, designs, strange = self.space, [], None
        if list(space.variables.items()) != list(self._variables.items()):
            raise ValueError(f"space must have the variables {self._variables}")
        for model in models:
            try:
                params = space.params_of(model)
            except UnknownName as error:
                raise ValueError(
                    f"the variables are not fields of {model!r}, so make it with the "
                    "same Space object as this surrogate's `space`"
                ) from error
            codes = [code_of(k, v, params[k]) for k, v in space.variables.items()]
            designs.append(design := np.concatenate(codes))
            if (
                (design < space.low).any()
                or (design > space.high).any()
                or (id(model) not in space._made and not _rebuilds(space, model))
            ):
                strange = model
        if strange is not None:
            warn(f"{strange!r} is outside the space it learned", ExtrapolationWarning)
        return np.array(designs)

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        arrays: Arrays = {}
        for i, (each, piece) in enumerate(self._pieces.items()):
            arrays |= piece.layers.arrays(str(i))
            arrays |= {f"knots{i}": piece.knots, f"misses{i}": self._misses[each]}
        settings = {
            "variables": {k: variable_to_dict(v) for k, v in self._variables.items()},
            "statistics": [statistic_to_dict(each) for each in self._pieces],
            "report": self.report.to_dict(),
        }
        return settings, arrays

    @classmethod
    def _restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        variables = {k: variable_from_dict(v) for k, v in settings["variables"].items()}
        pieces, misses = {}, {}
        for i, each in enumerate(map(statistic_from_dict, settings["statistics"])):
            layers = Layers.restore(arrays, str(i), relu=True)
            pieces[each] = Piece(layers, arrays[f"knots{i}"])
            misses[each] = arrays[f"misses{i}"]
        return cls(bare_space(variables), pieces, misses, Report(**settings["report"]))


def _rebuilds(space: Space, model: Model) -> bool:
    """Whether a model differs from the space's in nothing but the variables."""
    try:
        return space.build(space.params_of(model)) == model
    except Unsupported:  # after loading there is nothing to compare with
        return True
