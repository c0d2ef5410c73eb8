"""One surrogate for a model that has both scalar outputs and paths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

from desim.core.errors import unknown_name
from desim.core.evaluator import Models, Statistics
from desim.core.intervals import Array
from desim.core.model import Model
from desim.core.report import Report
from desim.core.samples import Samples
from desim.core.statistics import Statistic, as_statistic, as_statistics
from desim.core.streams import resolve_seed
from surrogate.metamodels.base import Metamodel
from surrogate.storage import Arrays, Saveable, within


class Combined(Saveable):
    """A GGMM and a D-GGMM, with the calls of either. Each answers for its outputs.

    In a sample, a run's paths are independent of its scalar outputs.
    """

    capabilities = frozenset({"sample", "gradient"})
    simulated = 0
    simulates = False

    def __init__(self, scalars: Metamodel, paths: Any) -> None:
        self._parts = (scalars, paths)
        self.outputs = scalars.outputs + paths.outputs
        self.structure = scalars.structure
        reports = [part.report for part in self._parts]
        self.report = Report(
            "; ".join(report.title for report in reports),
            [row for report in reports for row in report.rows],
            list(dict.fromkeys(note for report in reports for note in report.notes)),
        )

    @property
    def parameters(self) -> list[str]:
        """With a fixed structure, the parameters that varied in training."""
        return self._parts[0].parameters

    def models(self, rows: Sequence[Mapping[str, Any]]) -> list[Model]:
        """With a fixed structure, designs to ask about without the model's code."""
        return self._parts[0].models(rows)

    def doubts(self, models: Models) -> list[str | None]:
        """For each model, why it is outside the training range; None if it is inside."""
        return self._parts[0].doubts(models)

    def estimate(self, models: Models, statistic: Statistics, **options: Any) -> Any:
        """Predict a statistic, or several."""
        statistics, single = as_statistics(statistic)
        found = [
            self._part(each).estimate(models, each, **options) for each in statistics
        ]
        return found[0] if single else found

    def gradient(
        self, models: Sequence[Model], statistic: str | Statistic, **options: Any
    ) -> tuple[Array, Array]:
        """The statistic and its gradient."""
        return self._part(as_statistic(statistic)).gradient(
            models, statistic, **options
        )

    def sample(
        self,
        models: Models,
        n: int,
        *,
        seed: int | None = None,
        length: int | None = None,
        **options: Any,
    ) -> Samples:
        """Generate replications of every output."""
        seed = resolve_seed(seed)
        first = self._parts[0].sample(models, n, seed=seed, **options)
        second = self._parts[1].sample(models, n, seed=seed, length=length, **options)
        return Samples(
            first.models[0] if first.single else first.models,
            {name: part[name] for part in (first, second) for name in part},
            seed=seed,
            common=first.common,
            lengths=second.lengths,
            start=first.start,
            engine=first.engine,
        )

    def calibrate(self, samples: Samples) -> Self:
        """A copy whose intervals come from these runs."""
        return type(self)(*(part.calibrate(samples) for part in self._parts))

    def update(self, samples: Samples) -> Self:
        """A new surrogate, trained on the earlier samples and these."""
        return type(self)(*(part.update(samples) for part in self._parts))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._parts))

    def _pilots(self, model: Model) -> bool:
        return self._parts[0]._pilots(model)

    def _part(self, statistic: Statistic) -> Metamodel:
        for part in self._parts:
            if statistic.output in part.outputs:
                return part
        raise unknown_name("output", statistic.output, self.outputs)

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        settings = {}
        arrays: Arrays = {}
        for name, part in zip(("scalars", "paths"), self._parts, strict=True):
            settings[name], own = part._state()
            arrays |= {f"{name}.{key}": array for key, array in own.items()}
        return settings, arrays

    @classmethod
    def _restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        from surrogate import DGGMM, GGMM

        return cls(
            GGMM._restore(settings["scalars"], within(arrays, "scalars.")),
            DGGMM._restore(settings["paths"], within(arrays, "paths.")),
        )
