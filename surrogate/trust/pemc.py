"""Prediction-enhanced Monte Carlo: a predictor as a control variate."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from desim.core.errors import (
    MissingValuesWarning,
    Unsupported,
    fraction,
    warn,
)
from desim.core.estimation import intervals
from desim.core.estimation.estimate import Estimate, estimate_of_runs
from desim.core.estimation.input_uncertainty import runs_of_data
from desim.core.estimation.statistics import (
    Mean,
    Probability,
    Statistic,
    as_statistic,
    hits_of,
)
from desim.core.evaluator import Models
from desim.core.global_state import seeded_globals
from desim.core.io.report import Report
from desim.core.limits import checked_size
from desim.core.model import Model, as_models
from desim.core.samples import Samples
from desim.core.streams import Streams, derive_seed, integer_seed, resolve_seed
from desim.core.types import Array
from desim.running.simulator import Simulator
from surrogate.encoding.batch import Batch
from surrogate.encoding.domain import OutOfRange
from surrogate.encoding.encoders import ParameterEncoder
from surrogate.encoding.trunk import Trunk
from surrogate.metamodels.data.simulation import training_runs
from surrogate.metamodels.heads.mean.ensemble import schedule
from surrogate.nn.mlp import EnsembleLinear
from surrogate.nn.training import checked_device, one_thread, seeded_torch

Features = Callable[[Any, Streams], ArrayLike]
Predictor = Callable[[Any, Array], ArrayLike]


class PEMC:
    """An unbiased estimate of a mean from few real runs and many cheap predictions.

    The estimate is the mean of (output - prediction) over real runs, plus the mean
    prediction over fresh draws of the features. A bad predictor only widens the
    interval. See Haas (2024).

    Args:
        statistic: An output's name, a ``Mean`` or a ``Probability``.
        features: ``features(model, streams)`` returns a few numbers about a run's
            random inputs, such as its durations, without simulating. It must draw
            them from ``streams`` as the run does.
        predictor: ``predictor(model, x)`` predicts the output of each row of features.
            ``PEMC.fit`` trains one.
        simulator: What makes the real runs. They must run on SimPy, since a compiled
            engine does not draw from ``streams``.
    """

    report: Report | None = None

    def __init__(
        self,
        statistic: str | Statistic,
        features: Features,
        predictor: Predictor,
        simulator: Simulator | None = None,
    ) -> None:
        self.statistic = as_statistic(statistic)
        if not isinstance(self.statistic, Mean | Probability):
            raise Unsupported(
                f"PEMC estimates a mean or a probability, not the {statistic}"
            )
        self.features, self.predictor = features, predictor
        self.simulator = Simulator(engine="simpy") if simulator is None else simulator

    @classmethod
    def fit(
        cls,
        statistic: str | Statistic,
        features: Features,
        models: Models,
        simulator: Simulator | None = None,
        *,
        n: int = 100,
        epochs: int | None = None,
        seed: int | None = None,
        device: str = "cpu",
    ) -> Self:
        """Train a network on the parameters and features of ``n`` runs of each model."""
        checked_device(device)
        listed, seed = as_models(models)[0], resolve_seed(seed)
        pemc = cls(statistic, features, lambda model, x: x[:, 0], simulator)
        runs = []
        for i, model in enumerate(listed):
            own = derive_seed(seed, "training", i)
            runs.append(
                pemc._coupled(training_runs(pemc.simulator, model, n, seed=own), own)
            )
        with seeded_torch(seed, device):
            network = _Network(listed, runs, epochs, device)
        row = {
            "statistic": str(pemc.statistic),
            "variance explained": network.explained,
        }
        pemc.predictor = network.predict
        pemc.report = Report("Predictor on held-out runs", [row])
        return pemc

    def estimate(
        self,
        model: Model,
        *,
        n: int = 100,
        draws: int | None = None,
        seed: int | None = None,
        level: float = 0.95,
    ) -> Estimate:
        """Estimate from ``n`` real runs and ``draws`` fresh draws, by default 30 n."""
        n, level = checked_size("n", n, least=2), fraction("level", level)
        draws = checked_size("draws", 30 * n if draws is None else draws, least=2)
        seed = resolve_seed(seed)
        samples = self.simulator.sample(model, n, seed=seed)
        if not np.isfinite(_outputs(samples, self.statistic.output)).all():
            # The fresh draws cannot tell which of them would give no number, so they
            # are no control for the runs that gave one.
            return self.statistic.of(samples, level=level)
        x, y = self._coupled(samples, seed)
        streams = Streams(derive_seed(seed, "fresh"))
        with seeded_globals(integer_seed(streams)):
            # Drawing on from one set of streams is as fresh as a new set, and cheaper.
            fresh = _stacked([self.features(model, streams) for _ in range(draws)])
        _check_alike(x, fresh)
        parts = y - self._predicted(model, x), self._predicted(model, fresh)
        value = sum(part.mean() for part in parts)
        variances = np.array([part.var(ddof=1) / len(part) for part in parts])
        total = float(variances.sum())
        # Welch's degrees of freedom for a sum of two means.
        free = (
            total**2 / (variances**2 / [len(y) - 1, draws - 1]).sum() if total else 1.0
        )
        # The skewness of the sum, as that of so many values with the same mean.
        third = sum(np.mean((p - p.mean()) ** 3) / len(p) ** 2 for p in parts)
        skewness = third / total**1.5 * math.sqrt(n) if total else 0.0
        reach = intervals.critical_values(n, skewness, level, groups=free + 1)
        data = runs_of_data([model], self.statistic.output)[0]
        inherited = (
            intervals.t_quantile(len(y), level) * y.std(ddof=1) / math.sqrt(data)
        )
        below, above = np.hypot(np.array(reach) * math.sqrt(total), inherited)
        return estimate_of_runs((value, value - below, value + above), n, level)

    def _coupled(self, samples: Samples, seed: int) -> tuple[Array, Array]:
        """The features and the outputs of the same replications."""
        model, n = samples.models[0], int(samples.counts[0])
        y = _outputs(samples, self.statistic.output)
        rows = []
        for replication in range(n):
            streams = Streams(seed, replication)
            with seeded_globals(integer_seed(streams)):
                rows.append(self.features(model, streams))
        known = np.isfinite(y)
        if not known.all():
            warn(
                f"{n - known.sum()} of {n} runs gave no number, and are left out",
                MissingValuesWarning,
            )
        if isinstance(self.statistic, Probability):
            y = hits_of(self.statistic, y)
        return _stacked(rows)[known], y[known]

    def _predicted(self, model: Model, x: Array) -> Array:
        found = np.asarray(self.predictor(model, x), dtype=float).reshape(-1)
        if len(found) != len(x) or not np.isfinite(found).all():
            raise ValueError(
                f"the predictor must give one finite number for each of {len(x)} rows"
            )
        return found


def _outputs(samples: Samples, output: str) -> Array:
    if samples.engine != "simpy":
        raise Unsupported(
            'PEMC needs runs that draw from streams: Simulator(engine="simpy")'
        )
    if samples[output].ndim > 1:
        raise Unsupported(f"{output!r} is a path; PEMC takes one number a run")
    return samples[output]


class _Network(nn.Module):
    """The trained predictor."""

    def __init__(
        self,
        models: Sequence[Model],
        runs: Sequence[tuple[Array, Array]],
        epochs: int | None,
        device: str,
    ) -> None:
        super().__init__()
        self.encoder = ParameterEncoder.fit(models)
        pairs = zip(models, runs, strict=True)
        x = _stacked([row for m, (own, _) in pairs for row in self._inputs(m, own)])
        y = np.concatenate([outputs for _, outputs in runs])
        if len(y) < 50:
            raise ValueError(
                f"{len(y)} runs are too few to train a predictor; use at least 50"
            )
        self.moments = [
            (each.mean(axis=0), each.std(axis=0) + 1e-12) for each in (x, y)
        ]
        inputs, targets = (
            torch.tensor((each - mean) / sd, dtype=torch.float32, device=device)
            for each, (mean, sd) in zip((x, y), self.moments, strict=True)
        )
        self.trunk = Trunk((x.shape[1], 0, 0), members=1, width=32)
        self.head = EnsembleLinear(1, 32, 1)
        held, train = torch.randperm(len(y)).tensor_split([len(y) // 8])

        def loss(rows: torch.Tensor) -> torch.Tensor:
            return (self(inputs[rows]) - targets[rows]).square().mean()

        self.to(device)
        schedule(len(train), epochs, steps=len(train) / 2 + 500, decay=0.01).run(
            self,
            lambda rows: loss(train[rows]),
            len(train),
            held_out=lambda: loss(held),
        )
        within = (
            np.mean([outputs.var() for _, outputs in runs]) / self.moments[1][1] ** 2
        )
        self.explained = 1 - float(loss(held).detach()) / (float(within) or 1.0)
        self.cpu()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.head(self.trunk(Batch.flat(x, OutOfRange())))[0, :, 0]

    def predict(self, model: Model, x: Array) -> Array:
        (centre, spread), (mean, sd) = self.moments
        inputs = torch.from_numpy((self._inputs(model, x) - centre) / spread)
        with one_thread(), torch.no_grad():
            scores = torch.cat([self(rows) for rows in inputs.split(2048)])
        return mean + sd * scores.double().numpy()

    def _inputs(self, model: Model, x: Array) -> Array:
        design = self.encoder.encode([model]).whole.numpy()
        return np.hstack([design.repeat(len(x), axis=0), x])


def _stacked(rows: Sequence[ArrayLike]) -> Array:
    try:
        x = np.array(rows, dtype=float).reshape(len(rows), -1)
    except (TypeError, ValueError):
        raise ValueError(
            "features must return the same count of numbers every time"
        ) from None
    if not np.isfinite(x).all():
        raise ValueError("features returned NaN or infinity")
    return x


def _check_alike(coupled: Array, fresh: Array) -> None:
    """The estimate is unbiased only if both sets of features have one distribution."""
    (n, first, a), (m, second, b) = (intervals.moments(x.T) for x in (coupled, fresh))
    error = np.sqrt(np.maximum(a, b) * (1 / n + 1 / m))
    if ((np.abs(first - second) > 8 * error) | ((b == 0) & (a > 0))).any():
        raise ValueError(
            "fresh features differ from those of real runs, which would bias the "
            "estimate; features must draw only from the streams that it is given"
        )
