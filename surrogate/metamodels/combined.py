"""One surrogate for a model that has both scalar outputs and paths."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import stats

from desim.core.errors import unknown_name
from desim.core.estimation.statistics import Statistic, as_statistic
from desim.core.evaluator import Models
from desim.core.io.files import PathLike
from desim.core.io.report import Report
from desim.core.model import Model
from desim.core.samples import Samples, generated, sound_paths
from desim.core.streams import derive_seed, own_seeds, replication_normals, resolve_seed
from desim.core.types import Array, Integers
from surrogate.encoding.domain import OutOfRange
from surrogate.encoding.pilots import shared_pilots
from surrogate.metamodels.answers import Answers
from surrogate.metamodels.base import Metamodel
from surrogate.metamodels.calibration import Errors, Prediction
from surrogate.metamodels.data.held_out import HeldOut
from surrogate.metamodels.ggmm import GGMM
from surrogate.metamodels.heads.paths.coupling import BLOCK, Coupling
from surrogate.metamodels.predictor import Generative, Predictor
from surrogate.nn.training import one_thread
from surrogate.storage import Arrays, within


class Combined(Predictor, Generative):
    """A GGMM and a D-GGMM, with the calls of either. Each answers for its outputs.

    In a sample, the ``coupling`` makes a run's scalar outputs suit its paths. One from a
    file of format 1 has none.
    """

    def __init__(
        self, scalars: Metamodel, paths: Any, coupling: Coupling | None
    ) -> None:
        self._parts, self._coupling = (scalars, paths), coupling
        self._encoder = scalars._encoder
        self._code = paths._code = scalars._code  # both learned from the same runs
        if self._code.runs is None:
            self._code.estimates = self._unchecked_estimates
        reports = [part.report for part in self._parts]
        self.report = Report(
            "; ".join(report.title for report in reports),
            [row for report in reports for row in report.rows],
            list(dict.fromkeys(note for report in reports for note in report.notes)),
        )

    @classmethod
    def of(cls, scalars: Metamodel, paths: Any) -> Self:
        """Join two parts that were just trained on the same runs."""
        assert scalars._record is not None
        samples = scalars._record.samples
        sound = np.all([sound_paths(samples, name) for name in paths.outputs], axis=0)
        if sound.sum() < 2:
            return cls(scalars, paths, None)
        values = [samples.table(name)[sound] for name in scalars.outputs]
        tables = [samples.table(name)[sound] for name in paths.outputs]
        means = cls(scalars, paths, None)._unchecked_estimates(samples.models).values()
        places = np.column_stack(
            [stats.rankdata(np.nan_to_num(m.value)) for m in means]
        )
        per_design = max(int(np.median(sound.sum(axis=1))), 1)
        coupling = Coupling.fit(
            np.column_stack(values), tables, places[sound.nonzero()[0]], per_design
        )
        return cls(scalars, paths, coupling)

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

    @shared_pilots()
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
        options: dict[str, Any] = {"seed": seed, "common": common}
        options["extrapolate"] = extrapolate
        made = paths.sample(models, n, start=start, length=length, **options)
        # Whole blocks are coupled, so that a run is the same however it is asked for.
        low, high = start - start % BLOCK, start + n + -(start + n) % BLOCK
        drawn = scalars.sample(models, high - low, start=low, **options)
        values = np.stack([drawn.table(name) for name in scalars.outputs], axis=2)
        if self._coupling is not None:
            known = range(start, start + n) if length is None else range(low, low)
            noise = replication_normals(derive_seed(seed, "ties"), low, high - low, 1)
            for i, found in enumerate(self._summaries(made, known, range(low, high))):
                values[i] = self._coupling.deal(values[i], found, noise)
        tables = np.moveaxis(values[:, start - low :][:, :n], 2, 0)
        outputs = {
            name: table[0] if made.single else table
            for name, table in zip(scalars.outputs, tables, strict=True)
        }
        samples = Samples(
            made.models[0] if made.single else made.models,
            outputs | dict(made),
            seed=seed,
            common=made.common,
            lengths=made.lengths,
            start=start,
            engine=made.engine,
        )
        return generated(samples, self)

    def _summaries(self, made: Samples, known: range, runs: range) -> Iterator[Array]:
        """For each model, summaries of the paths of some runs. ``made`` has the known."""
        paths, seed, m = self._parts[1], resolve_seed(made.seed), len(made.models)
        seeds = [seed] * m if made.common else own_seeds(made.models, seed)
        assert self._coupling is not None
        batch, summaries = paths._encoder.encode(made.models), self._coupling.summaries

        def more(i: int, begin: int, end: int) -> list[Array]:
            if begin == end:
                return []
            with one_thread(), torch.no_grad():
                own = batch.select(torch.tensor([i]))
                tables = paths._generate(own, [seeds[i]], begin, end - begin)
            for name, table in tables.items():
                if i in batch.out_of_range.absent.get(name, ()):
                    table[:] = np.nan
            return [summaries(table[0] for table in tables.values())]

        for i in range(m):
            found = more(i, runs.start, known.start)
            if known:
                found.append(summaries(made.table(name)[i] for name in made))
            yield np.concatenate(found + more(i, known.stop, runs.stop))

    def calibrate(self, samples: Samples) -> Self:
        """A copy whose intervals come from these runs."""
        scalars, paths = (part.calibrate(samples) for part in self._parts)
        return type(self)(scalars, paths, self._coupling)

    def update(self, samples: Samples, *, store: PathLike | None = None) -> Self:
        """A new surrogate, trained on the earlier samples and these."""
        with shared_pilots():
            return self.of(*(part.update(samples, store=store) for part in self._parts))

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
        if self._coupling is not None:
            arrays |= {f"coupling.{k}": x for k, x in vars(self._coupling).items()}
        return settings, arrays

    @classmethod
    def _restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        from surrogate.metamodels.dggmm import DGGMM  # numba is slow to import

        coupling = within(arrays, "coupling.")
        with shared_pilots():
            return cls(
                GGMM._restore(settings["scalars"], within(arrays, "scalars.")),
                DGGMM._restore(settings["paths"], within(arrays, "paths.")),
                Coupling(**coupling) if coupling else None,
            )
