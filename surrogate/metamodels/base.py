"""The base class of GMM, GGMM and D-GGMM: training, calibration and saving."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from desim.core.errors import Unsupported, check_size, unknown_name, whole_number
from desim.core.estimation.statistics import Statistic, as_statistic
from desim.core.evaluator import Models, require
from desim.core.io.files import PathLike
from desim.core.io.report import Report
from desim.core.model import Model, as_models
from desim.core.samples import Samples, generated, pooled
from desim.core.sealed import create
from desim.core.streams import own_seeds, resolve_seed
from desim.core.types import Array, Integers
from surrogate.encoding.batch import Batch
from surrogate.encoding.domain import OutOfRange
from surrogate.encoding.encoders import encoder_from_dict, encoder_to_dict
from surrogate.metamodels.answers import Answers
from surrogate.metamodels.calibration import Errors, Prediction
from surrogate.metamodels.data.dataset import Dataset, checked_samples
from surrogate.metamodels.data.held_out import HeldOut
from surrogate.metamodels.data.infinite_designs import InfiniteDesigns
from surrogate.metamodels.data.labels import Labels
from surrogate.metamodels.data.spacing import points_between
from surrogate.metamodels.data.stored_training import StoredTraining
from surrogate.metamodels.data.training_record import TrainingRecord
from surrogate.metamodels.gradients import chained_gradient
from surrogate.metamodels.heads.mean.regression import Regression
from surrogate.metamodels.identity.check import CodeCheck
from surrogate.metamodels.predictor import Predictor
from surrogate.nn.training import one_thread, seeded_torch
from surrogate.storage import Arrays

MAX_UNCERTAINTY_RATIO = (
    3.0  # this much more uncertain than any known design is out of range
)


class Metamodel(Predictor):
    """A predictor that was trained as one piece.

    A subclass turns encoded models into *forecasts*: one row of numbers for each model
    and slot, from which it reads statistics and draws samples. The forecasts for the
    held-out designs are kept with their runs, so any statistic can be calibrated.
    """

    _held: HeldOut
    _regression: Regression
    _uncertainties: list[float]  # for each slot, the largest inside the training range
    _infinite: InfiniteDesigns | None = None
    _record: TrainingRecord | None = None
    _stored: StoredTraining | None = None  # in its place, after loading

    @property
    def outputs(self) -> list[str]:
        """The outputs that it answers for."""
        return list(self._held.labels.runs)

    def sample(
        self,
        models: Models,
        n: int,
        *,
        seed: int | None = None,
        start: int = 0,
        common: bool = True,
        extrapolate: bool = False,
    ) -> Samples:
        """Generate replications ``start`` to ``start + n - 1`` of each model.

        Runs have no interval to show an error, so a model outside the training range
        is refused, unless ``extrapolate`` is true.
        """
        require(self, "sample", "sampling")
        listed, single = as_models(models)
        n, start = whole_number("n", n, least=1), whole_number("start", start)
        check_size(len(listed), n)
        seed = resolve_seed(seed)
        self._code.require_unchanged(listed)
        seeds = [seed] * len(listed) if common else own_seeds(listed, seed)
        batch = self._encoder.encode(listed)
        outside = self._answer_encoded(batch, self._reported()).out_of_range
        object_to = outside.warn if extrapolate else outside.refuse
        object_to(listed, "the runs may be wrong")
        with one_thread(), torch.no_grad():
            tables = self._generate(batch, seeds, start, n)
        batch.out_of_range.warn_of_absent(tables)
        for name, rows in batch.out_of_range.absent.items():
            tables[name][rows] = np.nan
        samples = Samples(
            listed[0] if single else listed,
            {name: table[0] if single else table for name, table in tables.items()},
            seed=seed,
            common=common,
            start=start,
            engine="surrogate",
        )
        return generated(samples, self)

    def gradient(
        self,
        models: Sequence[Model],
        statistic: str | Statistic,
        *,
        nudged: Sequence[Sequence[Model]],
        steps: ArrayLike,
    ) -> tuple[Array, Array]:
        """The statistic, of shape (m,), and its gradient by autograd, of shape (m, d).

        ``nudged[i][j]`` is ``models[i]`` with variable ``j`` moved by the small, signed
        amount ``steps[i][j]``. The nudges give the derivative of the features.
        """
        require(self, "gradient", "a gradient")
        chosen = as_statistic(statistic)
        slot = self._slot(chosen)
        self._code.require_unchanged(models)
        with one_thread():
            return chained_gradient(
                self._encoder.encode,
                lambda batch: self._forecast(batch, [slot], [chosen])[:, 0],
                lambda forecast: self._read(forecast, chosen).value,
                models,
                nudged,
                np.asarray(steps, dtype=float),
            )

    def calibrate(self, samples: Samples) -> Self:
        """A copy whose intervals come from these runs of designs that it has not seen.

        A few dozen designs with many runs each give far tighter intervals than the
        noisy labels of a fit. The predictions stay the same.
        """
        labels = Labels.of_samples(checked_samples(samples), self.outputs)
        if self._record:
            self._record.refuse_own_runs(samples, self.outputs[0])
        self._code.require_unchanged(samples.models)
        batch = self._encoder.encode(samples.models)
        batch.out_of_range.warn(samples.models, "the intervals may be too wide")
        other = copy.copy(self)
        slots = range(self._held.forecasts.shape[1])
        forecasts, sizes = self._forecasts(batch, slots), self._held.rare_sizes
        other._hold(HeldOut(forecasts, labels, at_least_sd=False, rare_sizes=sizes))
        if self._code.runs is None:  # format 1: the intervals are now for today's code
            other._code = _recorded(samples)
        return other

    def update(self, samples: Samples, *, store: PathLike | None = None) -> Self:
        """A new surrogate, trained as this one was on its samples and these.

        A file does not hold the training runs, so after ``load`` pass the ``store`` that
        has them. An earlier ``calibrate`` does not carry over.
        """
        self._code.require_unchanged(checked_samples(samples).models)
        if self._record is not None:
            return self._record.retrain(pooled([self._record.samples, samples]))
        if self._stored is None:
            raise Unsupported(
                "a saved surrogate does not hold its training runs, and this one's were "
                "not all in a store, so it cannot be updated; make the runs with "
                "Simulator(store=...) and fit again"
            )
        if store is None:
            raise Unsupported(
                "a saved surrogate does not hold its training runs; pass store=, the "
                "folder that their Simulator(store=...) had"
            )
        both = pooled([self._stored.samples(store, samples.models), samples])
        return type(self).fit(both, **self._stored.fit_options())  # type: ignore[attr-defined]

    def __copy__(self) -> Self:
        return create(type(self), **vars(self))

    def __getstate__(self) -> dict[str, Any]:
        # A worker has no use for the training runs.
        return {**vars(self), "_record": None, "_stored": None}

    def __repr__(self) -> str:
        outputs = ", ".join(self.outputs)
        return f"<{type(self).__name__}: {self.structure} structure; {outputs}>"

    # What a subclass provides.

    def _slot(self, statistic: Statistic) -> int:
        """The slot that answers a statistic. Raises if none does."""
        raise NotImplementedError

    def _forecast(
        self, batch: Batch, slots: Sequence[int], statistics: Sequence[Statistic] = ()
    ) -> Tensor:
        """Forecasts of shape (m, slots, columns), in double precision.

        If ``statistics`` are given, columns that they do not need may be left out.
        """
        raise NotImplementedError

    def _read(self, forecast: Array, statistic: Statistic) -> Prediction:
        """A statistic from its slot's forecasts, (m, columns)."""
        raise NotImplementedError

    def _generate(
        self, batch: Batch, seeds: Sequence[int], start: int, n: int
    ) -> dict[str, Array]:
        """Each output's replications, (m, n) or (m, n, t), from each model's seed."""
        raise NotImplementedError

    def _method(self) -> str:
        """How it predicts, in a few words."""
        raise NotImplementedError

    def _own_state(self) -> tuple[dict[str, Any], Arrays]:
        raise NotImplementedError

    def _own_restore(self, settings: dict[str, Any], arrays: Arrays) -> None:
        raise NotImplementedError

    # What a subclass uses.

    @classmethod
    def _trained(
        cls,
        data: Dataset,
        seed: int,
        device: str,
        learn: Callable[[Self, Dataset], Tensor],
        options: dict[str, Any] | None = None,
    ) -> Self:
        """Make a metamodel. ``learn`` trains it and returns the held-out forecasts.

        ``options`` are the arguments of ``fit``, but for the samples and the device.
        """
        net, again = create(cls, _encoder=data.encoder), data.again
        net._record = TrainingRecord(
            data.samples,
            lambda s: cls._trained(again(s), seed, device, learn, options),
            options,
        )
        with seeded_torch(seed, device):
            forecasts = learn(net, data).detach().numpy()
            if len(data.train) < 0.7 * len(data.batch):
                # Too much to go unused. The errors of the weaker fit still stand.
                learn(net, data.whole())
        labels, sizes = data.labels.select(data.held), data.labels.rare_sizes()
        net._hold(
            HeldOut(
                forecasts,
                labels,
                at_least_sd=True,
                rare_sizes=sizes,
                learned_alike=True,
            )
        )
        net._code = _recorded(data.samples)
        net._infinite = InfiniteDesigns.of(data.samples, net.outputs, data.batch)
        net._uncertainties = net._uncertainties_inside(data.batch, seed)
        return net

    def _uncertainties_inside(self, training: Batch, seed: int) -> list[float]:
        """For each slot, how uncertain it gets at its training designs and between them."""
        statistics = self._reported()
        found = [p.uncertainty.max() for p in self._predictions(training, statistics)]
        if self.structure == "fixed":
            points = points_between(training.whole, np.random.default_rng(seed))
            between = self._predictions(Batch.flat(points, OutOfRange()), statistics)
            # Not the greatest: a few points fall in the holes of the training data.
            typical = [np.quantile(p.uncertainty, 0.9) for p in between]
            found = list(map(max, found, typical))
        return [float(each) for each in found]

    def _output_slot(self, statistic: Statistic) -> int:
        if statistic.output not in self.outputs:
            raise unknown_name("output", statistic.output, self.outputs)
        return self.outputs.index(statistic.output)

    def _forecasts(
        self, batch: Batch, slots: Sequence[int], statistics: Sequence[Statistic] = ()
    ) -> Array:
        """``_forecast`` for any number of models, as an array."""
        with one_thread(), torch.no_grad():
            parts = [self._forecast(part, slots, statistics) for part in batch.chunks()]
        return torch.cat(parts).numpy()

    def _hold(self, held: HeldOut) -> None:
        self._held = held
        title = f"{type(self).__name__} by {self._method()}"
        predictions = {each: self._held_prediction(each) for each in self._reported()}
        self.report = self._held.report(title, predictions)

    def _held_prediction(self, statistic: Statistic) -> Prediction:
        return self._read(self._held.forecasts[:, self._slot(statistic)], statistic)

    def _errors(self, statistic: Statistic) -> Errors:
        return self._held.errors(statistic, lambda: self._held_prediction(statistic))

    def _predictions(
        self, batch: Batch, statistics: Sequence[Statistic]
    ) -> list[Prediction]:
        own = [self._slot(each) for each in statistics]
        slots = sorted(set(own))
        forecasts = self._forecasts(batch, slots, statistics)
        return [
            self._read(forecasts[:, slots.index(slot)], statistic)
            for slot, statistic in zip(own, statistics, strict=True)
        ]

    def _answer(
        self, models: Sequence[Model], statistics: Sequence[Statistic]
    ) -> Answers:
        for statistic in statistics:
            self._slot(statistic)  # refuse before any costly encoding
        return self._answer_encoded(self._encoder.encode(models), statistics)

    def _answer_encoded(self, batch: Batch, statistics: Sequence[Statistic]) -> Answers:
        predictions = dict(
            zip(statistics, self._predictions(batch, statistics), strict=True)
        )
        if self._infinite:
            self._infinite.flag(batch)
        for statistic, prediction in predictions.items():
            absent = batch.out_of_range.absent.get(statistic.output, [])
            trained = self._uncertainties[self._slot(statistic)]
            most = max(self._errors(statistic).most, trained)
            unsure = np.flatnonzero(
                prediction.uncertainty > MAX_UNCERTAINTY_RATIO * most
            )
            for i in np.setdiff1d(unsure, absent).tolist():
                batch.out_of_range.add(i, "its mix of values is unlike any in training")
        return Answers(
            predictions, dict.fromkeys(predictions, self._held), batch.out_of_range
        )

    def _correlations(
        self, models: Sequence[Model], statistic: Statistic, pairs: Integers
    ) -> Array:
        batch = self._encoder.encode(models)
        (prediction,) = self._predictions(batch, [statistic])
        with one_thread(), torch.no_grad():
            posterior = self._regression.correlations(
                batch, self._slot(statistic), pairs
            )
        return self._errors(statistic).correlations(prediction, pairs, posterior)

    def _trained_on(self) -> list[Model]:
        return self._record.samples.models if self._record else []

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        own, arrays = self._own_state()
        held, held_arrays = self._held.state()
        settings = {
            "encoder": encoder_to_dict(self._encoder),
            "report": self.report.to_dict(),
            "held": held,
            "uncertainties": self._uncertainties,
            "own": own,
            **self._code.to_dict(),
        }
        record, stored = self._record, self._stored
        if record is not None and record.options is not None:
            stored = StoredTraining.of(record.samples, record.options)
        training, tables = stored.state() if stored else ({}, {})
        tables |= self._infinite.state() if self._infinite else {}
        return settings | training, arrays | held_arrays | tables

    @classmethod
    def _restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        net = create(cls, _encoder=encoder_from_dict(settings["encoder"]))
        net._held = HeldOut.restore(settings["held"], arrays)
        net._uncertainties = settings["uncertainties"]
        net._code = CodeCheck.from_dict(settings, net._unchecked_estimates)
        net._infinite = InfiniteDesigns.restore(arrays)
        net._stored = StoredTraining.restore(settings, arrays)
        net.report = Report(**settings["report"])
        with seeded_torch(0):  # making a network draws its first weights
            net._own_restore(settings["own"], arrays)
        return net


def judged_by(
    net: Metamodel,
    samples: Samples,
    independent: ArrayLike,
    shared: Mapping[str, float],
    retrain: Callable[[Samples], Any],
) -> Any:
    """A surrogate that learned from a cheaper model, with its errors on real runs.

    The errors are those of the ``independent`` designs. ``shared`` is as in ``Labels``.
    ``update`` will add to ``samples``, and call ``retrain``.
    """
    some, other = samples.select(independent), copy.copy(net)
    labels = Labels.of_samples(some, net.outputs)
    slots = range(net._held.forecasts.shape[1])
    forecasts = net._forecasts(net._encoder.encode(some.models), slots)
    labels = dataclasses.replace(labels, shared=dict(shared))
    sizes = net._held.rare_sizes
    other._hold(
        HeldOut(
            forecasts, labels, at_least_sd=True, rare_sizes=sizes, learned_alike=True
        )
    )
    other._record = TrainingRecord(samples, retrain)
    return other


def _recorded(samples: Samples) -> CodeCheck:
    """A check of the code that made the samples. Data from elsewhere has none."""
    if samples.engine in (None, "surrogate"):
        return CodeCheck()
    failed = {failure.index for failure in samples.failures}
    return CodeCheck.record(
        [m for i, m in enumerate(samples.models) if i not in failed]
    )
