"""One surrogate for a model that has both scalar outputs and paths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

from numpy.typing import ArrayLike

from desim.core.errors import unknown_name
from desim.core.estimation.statistics import Statistic, as_statistic
from desim.core.evaluator import Models
from desim.core.io.files import PathLike
from desim.core.io.report import Report
from desim.core.model import Model
from desim.core.samples import Samples, generated
from desim.core.streams import resolve_seed
from desim.core.types import Array, Integers
from surrogate.encoding.domain import OutOfRange
from surrogate.encoding.pilots import shared_pilots
from surrogate.metamodels.answers import Answers
from surrogate.metamodels.base import Metamodel
from surrogate.metamodels.calibration import Errors, Prediction
from surrogate.metamodels.data.held_out import HeldOut
from surrogate.metamodels.ggmm import GGMM
from surrogate.metamodels.predictor import Generative, Predictor
from surrogate.storage import Arrays, within


class Combined(Predictor, Generative):
    """A GGMM and a D-GGMM, with the calls of either. Each answers for its outputs.

    In a sample, a run's paths are independent of its scalar outputs.
    """

    def __init__(self, scalars: Metamodel, paths: Any) -> None:
        self._parts = (scalars, paths)
        self._encoder = scalars._encoder
        self._code = paths._code = scalars._code  # both learned from the same runs
        reports = [part.report for part in self._parts]
        self.report = Report(
            "; ".join(report.title for report in reports),
            [row for report in reports for row in report.rows],
            list(dict.fromkeys(note for report in reports for note in report.notes)),
        )

    @property
    def outputs(self) -> list[str]:
        """The outputs that it answers for."""
        return [name for part in self._parts for name in part.outputs]

    def gradient(
        self,
        models: Sequence[Model],
        statistic: str | Statistic,
        *,
        nudged: Sequence[Sequence[Model]],
        steps: ArrayLike,
    ) -> tuple[Array, Array]:
        """The statistic and its gradient, as from a ``GGMM``."""
        part = self._part(as_statistic(statistic))
        return part.gradient(models, statistic, nudged=nudged, steps=steps)

    def sample(
        self,
        models: Models,
        n: int,
        *,
        seed: int | None = None,
        start: int = 0,
        common: bool = True,
        extrapolate: bool = False,
        length: int | None = None,
    ) -> Samples:
        """Generate replications of every output."""
        seed, (scalars, paths) = resolve_seed(seed), self._parts
        options: dict[str, Any] = {"seed": seed, "start": start, "common": common}
        options["extrapolate"] = extrapolate
        first = scalars.sample(models, n, **options)
        second = paths.sample(models, n, length=length, **options)
        samples = Samples(
            first.models[0] if first.single else first.models,
            {name: part[name] for part in (first, second) for name in part},
            seed=seed,
            common=first.common,
            lengths=second.lengths,
            start=first.start,
            engine=first.engine,
        )
        return generated(samples, self)

    def calibrate(self, samples: Samples) -> Self:
        """A copy whose intervals come from these runs."""
        return type(self)(*(part.calibrate(samples) for part in self._parts))

    def update(self, samples: Samples, *, store: PathLike | None = None) -> Self:
        """A new surrogate, trained on the earlier samples and these."""
        with shared_pilots():
            return type(self)(
                *(part.update(samples, store=store) for part in self._parts)
            )

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._parts))

    def _answer(
        self, models: Sequence[Model], statistics: Sequence[Statistic]
    ) -> Answers:
        predictions: dict[Statistic, Prediction] = {}
        held_out: dict[Statistic, HeldOut] = {}
        out_of_range, encoder = OutOfRange(), None
        for part in dict.fromkeys(map(self._part, statistics)):
            if part._encoder != encoder:  # the parts' encoders are usually equal
                encoder, batch = part._encoder, part._encoder.encode(models)
            own = [each for each in statistics if each.output in part.outputs]
            found = part._answer_encoded(batch, own)
            predictions |= found.predictions
            held_out |= found.held_out
            out_of_range.absorb(found.out_of_range, range(len(models)))
            out_of_range.absent |= found.out_of_range.absent
        return Answers(predictions, held_out, out_of_range)

    def _correlations(
        self, models: Sequence[Model], statistic: Statistic, pairs: Integers
    ) -> Array:
        return self._part(statistic)._correlations(models, statistic, pairs)

    def _errors(self, statistic: Statistic) -> Errors:
        return self._part(statistic)._errors(statistic)

    def _reported(self) -> list[Statistic]:
        return [each for part in self._parts for each in part._reported()]

    def _trained_on(self) -> list[Model]:
        return self._parts[0]._trained_on()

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
        from surrogate.metamodels.dggmm import DGGMM  # numba is slow to import

        with shared_pilots():
            return cls(
                GGMM._restore(settings["scalars"], within(arrays, "scalars.")),
                DGGMM._restore(settings["paths"], within(arrays, "paths.")),
            )
